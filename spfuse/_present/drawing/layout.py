"""Positions for the nodes of a graph that has no coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from spfuse._core.topology import Topology
from spfuse._util.arrays import Floats, Ints

_PIVOTS = 30
_MOST_RELAXED = 200  # nodes in a component; Kamada and Kawai's method takes quadratic time


def chain_order(topology: Topology) -> Ints | None:
    """List the nodes from end to end if the graph is one path; else None."""
    degree = np.bincount(topology.edges.ravel(), minlength=topology.n_nodes)
    is_tree = len(topology.edges) == topology.n_nodes - 1 and not topology.component_of.any()
    if not is_tree or degree.max() > 2:
        return None
    order: Ints = csgraph.breadth_first_order(topology.adjacency(), degree.argmin())[0]
    return order


def graph_layout(topology: Topology) -> Floats:
    """Lay out each component with edges about one unit long, and set them in rows by size."""
    order = np.argsort(topology.component_of, kind="stable")
    adjacency = topology.adjacency()[order][:, order]
    ends = np.r_[0, np.bincount(topology.component_of).cumsum()]
    spans = sorted(map(slice, ends[:-1], ends[1:]), key=lambda span: span.start - span.stop)
    pieces = [_component_layout(adjacency[span, span]) for span in spans]
    sizes = np.array([np.ptp(piece, axis=0) + 1.5 for piece in pieces])
    width = max(sizes[:, 0].max(), 1.2 * np.sqrt(sizes.prod(axis=1).sum()))
    xy = np.empty((topology.n_nodes, 2))
    x = top = bottom = 0.0
    for span, piece, size in zip(spans, pieces, sizes, strict=True):
        if x + size[0] > width:
            x, top = 0.0, bottom
        xy[order[span]] = piece - piece.min(axis=0) + [x, top - size[1]]
        x, bottom = x + size[0], min(bottom, top - size[1])
    return xy


def _component_layout(adjacency: Any) -> Floats:
    """Scale the hop counts to a few far-apart pivots, then relax a small graph with springs."""
    n = adjacency.shape[0]
    if n <= 2:
        return np.column_stack([np.arange(n, dtype=float), np.zeros(n)])
    hops, nearest = [], np.full(n, np.inf)
    for _ in range(min(n, _PIVOTS)):
        hops.append(csgraph.dijkstra(adjacency, indices=nearest.argmax(), unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.column_stack(hops) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    xy = squares @ np.linalg.eigh(squares.T @ squares)[1][:, [-1, -2]]
    # Nodes with the same hop counts would hide one another.
    xy += np.random.default_rng(0).normal(scale=0.1 * xy.std() / np.sqrt(n), size=xy.shape)
    if n <= _MOST_RELAXED:
        import networkx as nx

        start = dict(enumerate(xy / xy.std()))
        relaxed = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(adjacency), pos=start)
        xy = np.array([relaxed[node] for node in range(n)])
    one, other = adjacency.nonzero()
    return np.asarray(xy / np.hypot(*(xy[one] - xy[other]).T).mean())
