"""A stretch of a generalized lasso path whose penalty is a graph.

Row e of D is ``size[e] * (b[ends[e, 1]] - b[ends[e, 0]])``; an end equal to p is pinned: its
value is zero. The interior rows cut the nodes into groups, and the least duals in a group come from
its Laplacian (Arnold and Tibshirani, 2016). One sparse Cholesky factor holds all the Laplacians, on
the pattern of the whole graph, and changes by rank one at a knot (Davis and Hager, 1999). A group
that does not touch the pinned node is anchored to it at one node, to be nonsingular.

Nodes are numbered in the order of elimination. The arguments travel in three bundles:
``graph`` is ``ends, size, start, head, edge``; ``factor`` is ``column, below, entry, anchor,
group``, where a group is named by one of its nodes; ``nodes`` (2, p) is y and weight.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

Arcs = tuple[Ints, Floats, Ints, Ints, Ints]
Factor = tuple[Ints, Ints, Floats, Floats, Ints]
_BALANCED = 1e-14


@kernel
def _modify(factor: Factor, work: Floats, u: int, v: int, size: float, add: bool) -> None:
    """Add or take away an edge in the factor, along one path of the elimination tree."""
    column, below, entry, _, group = factor
    p = len(group) - 1
    work[u], work[v] = size, -size
    j = min(u, v)
    while j < p:
        at, end = column[j], column[j + 1]
        x, work[j] = work[j], 0.0
        if x != 0 and (group[j] == group[u] or group[j] == group[v]):
            old = entry[at]
            square = old * old + x * x if add else (old - x) * (old + x)
            entry[at] = new = math.sqrt(square) if square > 0 else np.nan
            c, s = (old / new, x / new) if add else (new / old, x / old)
            for q in range(at + 1, end):
                a, b = entry[q], work[below[q]]
                entry[q] = c * a + s * b if add else (a - s * b) / c
                work[below[q]] = c * b - s * (a if add else entry[q])
        j = int64(below[at + 1]) if at + 1 < end else p


@kernel
def _gather(graph: Arcs, group: Ints, sign: Floats, root: int) -> tuple[Ints, bool]:
    """Name ``root``'s group after it; return its nodes in order, and whether it is pinned."""
    _, _, start, head, edge = graph
    p = len(group) - 1
    members = np.empty(p, np.int32)
    members[0], group[root] = root, -1
    count, done, low, high, pinned = 1, 0, root, root, False
    while done < count:
        u = members[done]
        done += 1
        low, high = min(low, u), max(high, u)
        for arc in range(start[u], start[u + 1]):
            v = head[arc]
            if sign[edge[arc]] == 0:
                if v == p:
                    pinned = True
                elif group[v] != -1:
                    members[count], group[v] = v, -1
                    count += 1
    count = 0
    for u in range(low, high + 1):
        if group[u] == -1:
            members[count], group[u] = u, root
            count += 1
    return members[:count], pinned


@kernel
def _refactor(graph: Arcs, factor: Factor, work: Floats, sign: Floats, members: Ints) -> None:
    """Build a group's part of the factor afresh, by additions alone."""
    _, size, start, head, edge = graph
    column, _, entry, anchor, _ = factor
    for u in members:
        for q in range(column[u], column[u + 1]):
            entry[q] = 0.0
    for k in range(len(members)):
        u, add = int64(members[k]), k >= 0
        if anchor[u] > 0:
            _modify(factor, work, u, len(anchor), anchor[u], add)
        for arc in range(start[u], start[u + 1]):
            if sign[edge[arc]] == 0 and head[arc] > u:
                _modify(factor, work, u, int64(head[arc]), size[edge[arc]], add)


@kernel
def _solve_group(
    graph: Arcs,
    factor: Factor,
    nodes: Floats,
    sign: Floats,
    members: Ints,
    pinned: bool,
    scratch: Floats,
    line: Floats,
) -> bool:
    """Set a group's value and the lines of its rows, and say whether the duals balance."""
    ends, size, start, head, edge = graph
    column, below, entry, _, _ = factor
    coef, force, sweep, level = scratch[0], scratch[1], scratch[2], scratch[3]
    mass = total = pull = 0.0
    for u in members:
        push = 0.0
        for arc in range(start[u], start[u + 1]):
            e = edge[arc]
            push += sign[e] * (size[e] if ends[e, 1] == u else -size[e])
            if sign[e] == 0:
                line[e, 0] = line[e, 1] = 0.0
        force[u, 1] = push
        mass, total, pull = mass + nodes[1, u], total + nodes[1, u] * nodes[0, u], pull + push
    value, slope = (0.0, 0.0) if pinned else (total / mass, pull / mass)
    scale0 = scale1 = 0.0
    for u in members:
        coef[u, 0], coef[u, 1] = value, slope
        scale0 += nodes[1, u] * (abs(nodes[0, u]) + abs(value))
        scale1 += abs(force[u, 1])
        force[u, 0] = nodes[1, u] * (nodes[0, u] - value)
        force[u, 1] -= nodes[1, u] * slope
    for u in members:
        for arc in range(start[u], start[u + 1]):
            e = edge[arc]
            if sign[e] != 0:
                for part in range(2):
                    line[e, part] = size[e] * (coef[ends[e, 1], part] - coef[ends[e, 0], part])

    for _ in range(4):  # iterative refinement: each round carries off the force that is left
        for u in members:
            sweep[u, 0], sweep[u, 1] = force[u, 0], force[u, 1]
        for u in members:
            x, z = sweep[u, 0] / entry[column[u]], sweep[u, 1] / entry[column[u]]
            sweep[u, 0], sweep[u, 1] = x, z
            for q in range(column[u] + 1, column[u + 1]):
                sweep[below[q], 0] -= entry[q] * x
                sweep[below[q], 1] -= entry[q] * z
        for k in range(len(members) - 1, -1, -1):
            u = members[k]
            x, z = sweep[u, 0], sweep[u, 1]
            for q in range(column[u] + 1, column[u + 1]):
                x -= entry[q] * level[below[q], 0]
                z -= entry[q] * level[below[q], 1]
            level[u, 0], level[u, 1] = x / entry[column[u]], z / entry[column[u]]
        left0 = left1 = 0.0
        for u in members:
            for arc in range(start[u], start[u + 1]):
                e = edge[arc]
                if sign[e] == 0 and head[arc] > u:
                    for part in range(2):
                        dual = size[e] * (level[ends[e, 1], part] - level[ends[e, 0], part])
                        line[e, part] += dual
                        force[ends[e, 1], part] -= size[e] * dual
                        force[ends[e, 0], part] += size[e] * dual
            left0, left1 = left0 + abs(force[u, 0]), left1 + abs(force[u, 1])
        for u in members:
            level[u, 0] = level[u, 1] = 0.0
        if left0 <= _BALANCED * scale0 and left1 <= _BALANCED * scale1:
            return True
    return False


@kernel
def solve_graph(
    graph: Arcs,
    factor: Factor,
    nodes: Floats,
    sign: Floats,
    changed: int,
    root: int,
    work: Floats,
    scratch: Floats,
    line: Floats,
) -> int:
    """Renew the groups at the ends of the row ``changed``; if it is -1, build that of ``root``.

    Returns the change in the number of free groups. ``scratch`` (4, p + 1, 2) starts with the
    coefficients; its last plane and ``work`` (p + 1) are zero between calls.
    """
    ends, size, start, _, edge = graph
    anchor, group = factor[3], factor[4]
    p, fresh = len(anchor), changed < 0
    u = root if fresh else int64(min(ends[changed, 0], ends[changed, 1]))
    v = p if fresh else int64(max(ends[changed, 0], ends[changed, 1]))
    if v < p:
        group[v] = v
    pieces = [_gather(graph, group, sign, u)]
    if v < p and group[v] == v:
        pieces.append(_gather(graph, group, sign, v))

    # Additions come before removals, so that the matrix is never singular.
    joins, freed = not fresh and sign[changed] == 0, 0
    if joins:
        _modify(factor, work, u, v, size[changed], joins)
    for members, pinned in pieces:
        anchored = pinned
        for t in members:
            if anchor[t] > 0:
                if anchored:
                    _modify(factor, work, int64(t), p, anchor[t], not anchored)
                    anchor[t] = 0.0
                    freed -= 1
                anchored = True
        if not anchored:
            t = group[members[0]]
            anchor[t] = abs(size[edge[start[t]]]) if start[t] < start[t + 1] else 1.0
            _modify(factor, work, int64(t), p, anchor[t], not anchored)
            freed += 1
    if not fresh and not joins:
        _modify(factor, work, u, v, size[changed], joins)
    for members, pinned in pieces:
        if fresh or not _solve_group(graph, factor, nodes, sign, members, pinned, scratch, line):
            _refactor(graph, factor, work, sign, members)
            _solve_group(graph, factor, nodes, sign, members, pinned, scratch, line)
    return freed
