"""The inner steps of cut pursuit: split groups by a cut, pool those that meet, shrink matrices.

Node 0, and so group 0, is the ground, whose value is held at zero.
"""

from __future__ import annotations

import numpy as np

from spfuse._arrays import Bools, Floats, Ints
from spfuse._kernels.adjacency import find_root
from spfuse._kernels.jit import kernel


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
    capacity, so that a tie splits nothing. An arc to the ground resists a move upward.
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


@kernel
def read_usage(
    sister: Ints, capacity: Floats, residual: Floats, slack: float, usage: Floats
) -> None:
    """Record the flow on each arc of the network, as a share of its capacity."""
    for arc in range(len(sister)):
        if residual[arc] + residual[sister[arc]] > 0:
            share = (residual[sister[arc]] - residual[arc]) / (2 * capacity[arc])
            usage[arc] = min(max(share, -1.0 - slack), 1.0 + slack)


@kernel
def contract(
    start: Ints, column: Ints, entry: Floats, label: Ints, n_groups: int, first: int
) -> tuple[Ints, Ints, Floats]:
    """Sum the rows and the columns of a square CSR matrix over the groups that ``label`` gives.

    Each row of the result begins with its diagonal entry. Groups before ``first`` are emptied.
    """
    member = np.zeros(n_groups, np.int32)  # linked lists of nodes, counted from 1
    next_member = np.zeros(len(label), np.int32)
    for u in range(len(label)):
        next_member[u] = member[label[u]]
        member[label[u]] = u + 1

    new_start = np.zeros(n_groups + 1, np.int32)
    new_column = np.zeros(len(column) + n_groups, np.int32)
    new_entry = np.zeros(len(column) + n_groups, np.float64)
    place = np.zeros(n_groups, np.int32)
    size = 0
    for g in range(n_groups):
        place[g], new_column[size] = size, g
        size += 1
        u = member[g] - 1 if g >= first else -1
        while u >= 0:
            for k in range(start[u], start[u + 1]):
                h = label[column[k]]
                if h < first or entry[k] == 0:
                    continue
                if place[h] < new_start[g] or new_column[place[h]] != h:
                    place[h], new_column[size] = size, h
                    size += 1
                new_entry[place[h]] += entry[k]
            u = next_member[u] - 1
        new_start[g + 1] = size
    return new_start, new_column[:size], new_entry[:size]


@kernel
def pool(target: Floats, mass: Floats, upper: Ints, lower: Ints) -> tuple[Floats, Bools]:
    """Average groups, by ``mass``, until each ``upper`` is above its ``lower`` or joined to it.

    The pairs come in the order in which they meet. Returns the values and the pairs that joined.
    """
    value, weight = target.copy(), mass.copy()
    parent = np.zeros(len(value), np.int32)
    for g in range(len(value)):
        parent[g] = g
    joined = np.zeros(len(upper), np.bool_)
    changed = True
    while changed:
        changed = False
        for k in range(len(upper)):
            if value[parent[upper[k]]] > value[parent[lower[k]]] and not changed:
                continue
            a, b = find_root(parent, upper[k]), find_root(parent, lower[k])
            if a == b or value[a] > value[b]:
                continue
            a, b = min(a, b), max(a, b)
            total = weight[a] + weight[b]
            if a > 0:
                value[a] = (weight[a] * value[a] + weight[b] * value[b]) / total
            weight[a], parent[b] = total, a
            joined[k] = changed = True
        for g in range(len(value)):
            parent[g] = parent[parent[g]]
    for g in range(len(value)):
        value[g] = value[parent[g]]
    return value, joined
