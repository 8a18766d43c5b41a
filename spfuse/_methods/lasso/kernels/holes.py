"""Values for the nodes of a graph that have no data."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._kernels.maxflow import min_cut
from spfuse._util.arrays import Bools, Floats, Ints

_TIE = 1e-10  # sums of edge weights this close, relatively, are equal


@kernel
def mean_differences(value: Floats, edges: Ints, weight: Floats) -> Floats:
    """For each node, the weighted mean of its neighbours' values less its own; 0 with none."""
    total, degree = np.zeros(len(value), np.float64), np.zeros(len(value), np.float64)
    for e in range(len(edges)):
        u, v = np.uint32(edges[e, 0]), np.uint32(edges[e, 1])
        flow = weight[e] * (value[v] - value[u])
        total[u], degree[u] = total[u] + flow, degree[u] + weight[e]
        total[v], degree[v] = total[v] - flow, degree[v] + weight[e]
    for k in range(len(value)):
        total[k] /= degree[k] if degree[k] > 0 else 1.0
    return total


@kernel
def lowest_fill(
    value: Floats,
    free: Bools,
    start: Ints,
    head: Ints,
    sister: Ints,
    edge: Ints,
    weight: Floats,
    work: Ints,
) -> Floats:
    """The lowest values of least total variation for the ``free`` nodes, the others being fixed.

    Each takes one of the values around its hole. A connected piece whose nodes share a range of
    those is cut into the nodes above the middle and the rest, until each range is one value.
    A hole with nothing around it gets infinity. ``work`` is for ``min_cut``.
    """
    n = len(value)
    low, high = value.copy(), value.copy()
    for u in range(n):
        if free[u]:
            low[u], high[u] = -np.inf, np.inf
    residual, terminal = np.zeros(len(head), np.float64), np.zeros(n, np.float64)
    nodes, inside, above = np.zeros(n, np.int32), np.zeros(n, np.bool_), np.zeros(n, np.bool_)
    for root in range(n):
        while low[root] < high[root]:
            # The root's piece, and the values around it, as far as they are in its range.
            floor, ceiling = low[root], high[root]
            nodes[0], inside[root] = root, True
            least, most, total = np.inf, -np.inf, 0.0
            done, size, count = 0, 1, 0
            while done < size:
                for arc in range(start[nodes[done]], start[nodes[done] + 1]):
                    v = head[arc]
                    if low[v] != floor or high[v] != ceiling:
                        around = min(max(low[v], floor), ceiling)
                        least, most = min(least, around), max(most, around)
                        total, count = total + around, count + 1
                    elif not inside[v]:
                        nodes[size], inside[v] = v, True
                        size += 1
                done += 1
            piece, under, over = nodes[:size], least, most

            if least < most:
                middle = max(total / count, least) if total / count < most else least
                for u in piece:
                    terminal[u] = 0.0
                    for arc in range(start[u], start[u + 1]):
                        v, capacity = head[arc], weight[edge[arc]]
                        residual[arc] = residual[sister[arc]] = capacity * inside[v]
                        terminal[u] -= _TIE * capacity
                        around = min(max(low[v], floor), ceiling)
                        if not inside[v] and around > middle:
                            terminal[u], over = terminal[u] + capacity, min(over, around)
                        elif not inside[v]:
                            terminal[u], under = terminal[u] - capacity, max(under, around)
                min_cut(piece, start, head, sister, residual, terminal, work, above)
            for u in piece:
                low[u], high[u] = (over, most) if least < most and above[u] else (least, under)
                inside[u] = False
    return low
