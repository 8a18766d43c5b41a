"""Coordinates for every node of a map, and links that leave no component apart."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from spfuse._core.problem import Block
from spfuse._core.topology import Topology
from spfuse._kernels.factor import Factor
from spfuse._util.arrays import Bools, Floats, Ints

_LANDMARKS = 24
_FLAT = 0.1  # of the first axis's variance, below which an axis only bends the picture


def laplacian(graph: Topology, weight: Floats) -> sparse.csr_matrix:
    links = graph.adjacency(weight)
    return sparse.csr_matrix(sparse.diags(np.ravel(links.sum(axis=1))) - links)


def is_located(block: Block) -> bool:
    return block.points is not None and not np.isnan(block.points).all()


def embedded(block: Block) -> Floats:
    """The nodes' points. One without any is amid its neighbours, and a bare graph is laid out."""
    if block.points is None or not is_located(block):
        return _laid_out(block.graph)
    points, lost = block.points.copy(), np.isnan(block.points[:, 0])
    if lost.any():
        centre = points[~lost].mean(axis=0)
        rows = laplacian(block.graph, np.ones(len(block.graph.edges)))[lost]
        own = Factor(rows[:, lost] + 1e-9 * sparse.identity(lost.sum()))
        points[lost] = centre - own.solve(rows[:, ~lost] @ (points[~lost] - centre))
    return points


def bridges(graph: Topology, points: Floats) -> Ints:
    """Link each component to the nearest site of the larger ones, to make the map one piece."""
    component = graph.component_of
    order = np.argsort(-np.bincount(component), kind="stable")
    rank = np.argsort(order)[component]
    links, start = [np.zeros((0, 2), np.int32)], 1
    while start < len(order):  # in batches that double, so that many islands need few trees
        hosts, guests = (
            np.flatnonzero(rank < start),
            np.flatnonzero((rank >= start) & (rank < 2 * start)),
        )
        distance, nearest = KDTree(points[hosts]).query(points[guests])
        by_distance = np.lexsort((distance, rank[guests]))
        best = by_distance[np.unique(rank[guests][by_distance], return_index=True)[1]]
        links.append(np.column_stack([guests[best], hosts[nearest[best]]]).astype(np.int32))
        start *= 2
    return np.sort(np.vstack(links), axis=1)


def _laid_out(graph: Topology) -> Floats:
    """Each component by its path lengths, in edges. The others lie in a ring around the largest."""
    links, component = graph.adjacency(), graph.component_of
    size, points = np.bincount(component), np.zeros((graph.n_nodes, 3))
    for c in np.flatnonzero(size > 1):
        own: Bools = component == c
        points[own] = _landmark_scaling(links[own][:, own])
    if len(size) > 1:
        radius = np.zeros(len(size))
        np.maximum.at(radius, component, np.linalg.norm(points, axis=1) + 1)
        others = np.arange(len(size)) != size.argmax()
        arc = np.cumsum(2 * radius * others) - radius * others
        angle = 2 * np.pi * arc / (2 * radius @ others)
        ring = max(radius.max() + 2 * radius[others].max(), radius @ others / np.pi) * others
        points[:, :2] += (ring * [np.cos(angle), np.sin(angle)]).T[component]
    return points


def _landmark_scaling(links: sparse.csr_matrix) -> Floats:
    """de Silva and Tenenbaum, "Sparse multidimensional scaling using landmark points"."""
    nearest, marks = dijkstra(links, indices=0), []
    squares: list[Floats] = []
    for _ in range(min(_LANDMARKS, links.shape[0])):
        marks.append(int(nearest.argmax()))
        hops = dijkstra(links, indices=marks[-1])
        nearest = np.minimum(nearest, hops) if squares else hops
        squares.append(hops**2)
    square = np.array(squares)
    square -= square[:, marks].mean(axis=1, keepdims=True)
    square -= square.mean(axis=0)
    values, vectors = np.linalg.eigh(-square[:, marks] / 2)
    kept = np.flatnonzero(values > _FLAT * values[-1])[::-1][:3]
    points = np.zeros((links.shape[0], 3))
    points[:, : len(kept)] = -square.T @ (vectors[:, kept] / np.sqrt(values[kept])) / 2
    return points - points.mean(axis=0)
