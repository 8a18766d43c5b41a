"""Adjacency lists and connected pieces of an undirected graph."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._util.arrays import Bools, Ints


@kernel
def build_arcs(n_nodes: int, edges: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Turn ``edges`` (m, 2) into 2m arcs grouped by tail: ``start, head, sister, edge``."""
    start = np.zeros(n_nodes + 1, np.int32)
    for e in range(len(edges)):
        start[edges[e, 0] + 1] += 1
        start[edges[e, 1] + 1] += 1
    for u in range(n_nodes):
        start[u + 1] += start[u]
    free = start.copy()
    head = np.zeros(2 * len(edges), np.int32)
    sister = np.zeros(2 * len(edges), np.int32)
    edge = np.zeros(2 * len(edges), np.int32)
    for e in range(len(edges)):
        u, v = edges[e, 0], edges[e, 1]
        a, b = free[u], free[v]
        head[a], sister[a], edge[a] = v, b, e
        head[b], sister[b], edge[b] = u, a, e
        free[u] += 1
        free[v] += 1
    return start, head, sister, edge


@kernel
def connected_pieces(n_nodes: int, edges: Ints, kept: Bools) -> Ints:
    """Label the pieces that the ``kept`` edges join: 0, 1, ... in order of first node."""
    parent = np.zeros(n_nodes, np.int32)
    for u in range(n_nodes):
        parent[u] = u
    for e in range(len(edges)):
        if kept[e]:
            a, b = find_root(parent, edges[e, 0]), find_root(parent, edges[e, 1])
            parent[max(a, b)] = min(a, b)
    # A parent always precedes its children, so it holds its label when they are reached.
    count = 0
    for u in range(n_nodes):
        if parent[u] == u:
            parent[u] = count
            count += 1
        else:
            parent[u] = parent[parent[u]]
    return parent


@leaf
def find_root(parent: Ints, u: int) -> int:
    """The root of ``u`` in a union-find forest, halving the path on the way."""
    while parent[u] != u:
        parent[u] = parent[parent[u]]
        u = parent[u]
    return u
