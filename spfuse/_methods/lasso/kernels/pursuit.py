"""The steps of cut pursuit that visit every edge or row, such as loading a cut's network.

Node 0, and so group 0, is pinned: its value is fixed at zero.
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Bools, Floats, Ints


@kernel
def load_network(
    value: Floats,
    pull: Floats,
    start: Ints,
    head: Ints,
    capacity: Floats,
    usage: Floats,
    slack: float,
) -> tuple[Floats, Floats]:
    """The ``residual`` and ``terminal`` capacities whose minimum cut is the steepest split.

    An arc between unequal values is saturated downhill and leaves the network. An arc inside a
    group starts with the flow ``usage * capacity``, and may carry ``1 + slack`` times its
    capacity, so that a tie splits nothing. An arc to node 0 resists a move upward.
    """
    residual = np.zeros(len(head), np.float64)
    terminal = np.zeros(len(value), np.float64)
    for u in range(1, len(value)):
        excess = pull[u]
        for arc in range(start[u], start[u + 1]):
            v = head[arc]
            if value[u] != value[v]:
                usage[arc] = 1.0 if value[u] > value[v] else -1.0
            elif v == 0:
                usage[arc] = 1.0 + slack
            else:
                residual[arc] = max(1.0 + slack - usage[arc], 0.0) * capacity[arc]
            excess -= usage[arc] * capacity[arc]
        terminal[u] = excess
    return residual, terminal


@leaf
def flow_on_forest(
    order: Ints,
    up: Ints,
    head: Ints,
    sister: Ints,
    residual: Floats,
    terminal: Floats,
    rises: Bools,
) -> None:
    """``min_cut`` on the forest that ``spanning_forest`` describes, in two sweeps.

    Each node passes to its parent all that fits. What stays behind a full arc can go nowhere else.
    """
    for k in range(len(order) - 1, -1, -1):
        u = order[k]
        arc = up[u]
        if arc >= 0:
            amount = min(max(terminal[u], -residual[sister[arc]]), residual[arc])
            residual[arc] -= amount
            residual[sister[arc]] += amount
            terminal[u] -= amount
            terminal[head[arc]] += amount
    for u in order:
        arc = up[u]
        rises[u] = terminal[u] > 0 or (arc >= 0 and rises[head[arc]] and residual[sister[arc]] > 0)


@leaf
def read_usage(
    sister: Ints, capacity: Floats, residual: Floats, slack: float, usage: Floats
) -> None:
    """Record the flow on each arc of the network, as a share of its capacity."""
    for arc in range(len(sister)):
        if residual[arc] + residual[sister[arc]] > 0:
            share = (residual[sister[arc]] - residual[arc]) / (2 * capacity[arc])
            usage[arc] = min(max(share, -1.0 - slack), 1.0 + slack)


@kernel
def order_neighbours(
    value: Floats, side: np.ndarray, start: Ints, head: Ints, edge: Ints, capacity: Floats
) -> tuple[Floats, Floats, Bools]:
    """Compare neighbours by ``value``, then by ``side``. Each arc has a ``capacity``.

    Return the penalty's slope at each node, 1 for each arc that leads down, and the level edges.
    """
    slope, down = np.zeros(len(value), np.float64), np.zeros(len(head), np.float64)
    level = np.zeros(len(head) // 2, np.bool_)
    for u in range(len(value)):
        total = 0.0
        for arc in range(start[u], start[u + 1]):
            v = head[arc]
            gap = (value[u] - value[v]) + (value[u] == value[v]) * (side[u] - side[v])
            total += capacity[arc] * (int64(gap > 0) - int64(gap < 0))
            down[arc], level[edge[arc]] = gap > 0, gap == 0
        slope[u] = total
    return slope, down, level


@leaf
def variation(value: Floats, edges: Ints, weight: Floats) -> float:
    """The weighted sum of the absolute differences along ``edges``."""
    total = 0.0
    for e in range(len(edges)):
        total += weight[e] * abs(value[edges[e, 0]] - value[edges[e, 1]])
    return total


@leaf
def subtract_fit(start: Ints, column: Ints, entry: Floats, value: Floats, left: Floats) -> None:
    """Take a sparse design times ``value`` from ``left``."""
    for i in range(len(left)):
        fit = 0.0
        for k in range(np.uint32(start[i]), np.uint32(start[i + 1])):
            fit += entry[k] * value[np.uint32(column[k])]
        left[i] -= fit


@leaf
def add_pull(start: Ints, column: Ints, entry: Floats, residual: Floats, pull: Floats) -> None:
    """Add a sparse design, transposed, times ``residual`` to ``pull``."""
    for i in range(len(residual)):
        for k in range(np.uint32(start[i]), np.uint32(start[i + 1])):
            pull[np.uint32(column[k])] += entry[k] * residual[i]


@leaf
def splits(value: Floats, side: np.ndarray, edges: Ints) -> bool:
    """Whether any neighbours with one ``value`` are on different sides."""
    for e in range(len(edges)):
        u, v = edges[e, 0], edges[e, 1]
        if side[u] != side[v] and value[u] == value[v]:
            return True
    return False
