"""Border moves by alpha-expansion in a band around each region.

Boykov, Veksler and Zabih, Fast approximate energy minimization via graph cuts.
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._kernels.likelihood import log_likelihood
from spfuse._kernels.maxflow import min_cut
from spfuse._util.arrays import Bools, Floats, Ints


@kernel
def expand_groups(
    group_start: Ints,
    members: Ints,
    columns: Ints,
    index: Ints,
    beta: Floats,
    boundary: Floats,
    x: Floats,
    precision: Floats,
    family: int,
    alpha: float,
    y: Floats,
    eta: Floats,
    row_start: Ints,
    rows: Ints,
    start: Ints,
    head: Ints,
    sister: Ints,
    arc_weight: Floats,
    pinned: Bools,
    exposed: Bools,
    depth: int,
    origin: Ints,
    residual: Floats,
    work: Ints,
) -> int:
    """Let each group of nodes in turn take over the nearby nodes that lower the score most.

    Node u has coefficient ``beta[index[u, c]]`` for column c, and an edge whose ends differ
    there costs ``boundary[c]`` times its weight. The nodes of a group agree on ``columns``, and
    a node that joins takes all of those coefficients at once. With ``beta`` fixed, the best set
    to join within ``depth`` steps is a minimum cut. Steps count from the group's ``exposed``
    nodes, those on a border, or from the nodes ``origin`` if there are any. The ``pinned`` nodes
    stay as they are.

    Updates ``index``, ``eta`` and ``exposed``, and returns the number of nodes moved.
    ``residual`` holds a zero for each arc, before and after.
    """
    n = len(index)
    visited = np.zeros(n, np.int32)  # 1 + the last group that looked at the node
    in_band = np.zeros(n, np.bool_)
    joins = np.zeros(n, np.bool_)
    band = np.zeros(n, np.int32)
    gain = np.zeros(n)
    mismatch = np.zeros(n)  # what a unit edge from the node to the group costs
    before = index.copy()
    moved = 0

    for group in range(len(group_start) - 1):
        frontier = members[group_start[group] : group_start[group + 1]]
        if len(frontier) == 0:
            continue
        target = before[frontier[0]]
        if len(origin):
            frontier = origin

        # Grow the band through the nodes whose loss in fit their edges could make up for.
        size = 0
        for step in range(depth):
            ring = size
            for v in frontier:
                if step == 0 and len(origin) == 0 and not exposed[v]:
                    continue
                for arc in range(start[v], start[v + 1]):
                    u = head[arc]
                    if visited[u] == group + 1:
                        continue
                    visited[u] = group + 1
                    cost = 0.0
                    for c in columns:
                        if index[u, c] != target[c]:
                            cost += boundary[c]
                    mismatch[u] = cost
                    if cost == 0.0 or pinned[u]:
                        continue
                    fit = degree = 0.0
                    for at in range(row_start[u], row_start[u + 1]):
                        i, shift = rows[at], 0.0
                        for c in columns:
                            shift += x[i, c] * (beta[target[c]] - beta[index[u, c]])
                        now = log_likelihood(family, alpha, y[i], eta[i])
                        fit += precision[i] * (
                            log_likelihood(family, alpha, y[i], eta[i] + shift) - now
                        )
                    for out in range(start[u], start[u + 1]):
                        degree += arc_weight[out]
                    if fit + cost * degree > 0.0:
                        gain[u], in_band[u], band[size] = fit, True, u
                        size += 1
            frontier = band[ring:size]

        # Write each edge's four costs as a gain at each end and a capacity between them.
        hopeful = False
        for u in band[:size]:
            for arc in range(start[u], start[u + 1]):
                v = head[arc]
                neither = only_u = 0.0
                for c in columns:
                    if index[u, c] != index[v, c]:
                        neither += boundary[c]
                    if index[v, c] != target[c]:
                        only_u += boundary[c]
                if in_band[v]:
                    capacity = max(0.5 * (only_u + mismatch[u] - neither), 0.0)
                    residual[arc] = arc_weight[arc] * capacity
                    only_u -= capacity
                gain[u] += arc_weight[arc] * (neither - only_u)
            gain[u] -= 1e-9  # a tie leaves the node where it is
            hopeful = hopeful or gain[u] > 0.0

        if hopeful:
            min_cut(band[:size], start, head, sister, residual, gain, work, joins)
        for u in band[:size]:
            in_band[u] = False
            for arc in range(start[u], start[u + 1]):
                residual[arc] = 0.0
            if hopeful and joins[u]:
                moved += 1
                exposed[u] = True
                for arc in range(start[u], start[u + 1]):
                    exposed[head[arc]] = True
                for c in columns:
                    change = beta[target[c]] - beta[index[u, c]]
                    for at in range(row_start[u], row_start[u + 1]):
                        eta[rows[at]] += x[rows[at], c] * change
                    index[u, c] = target[c]
    return moved
