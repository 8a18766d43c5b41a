"""The exact fused lasso of a signal: ``½ Σ weight (y - b)² + lam Σ edge weight |difference|``."""

from __future__ import annotations

import numpy as np

from spfuse._core.topology import Topology
from spfuse._genlasso.kernels.divide import divide
from spfuse._kernels.maxflow import flow_workspace
from spfuse._kernels.trees import denoise_chain, denoise_forest, spanning_forest, taut_string
from spfuse._methods.lasso.solver.ties import fill_free
from spfuse._util.arrays import Floats

_NODES_PER_CALL = 200_000  # between two chances for Ctrl-C


def denoise(y: Floats, weight: Floats, graph: Topology, lam: float) -> Floats:
    """Solve on a finite ``y``, with weights that are at least zero and not all zero.

    A node of weight zero takes the middle of its optimal range, or the mean of ``y`` if its
    whole component is without weight.
    """
    mean = float(weight @ y / weight.sum())
    free = weight == 0
    value = y.copy() if lam == 0 or len(graph.edges) == 0 else _solve(y, weight, graph, lam, mean)
    if free.any():
        value[free] = mean
        value = fill_free(graph, value, free)
    return value


def _solve(y: Floats, weight: Floats, graph: Topology, lam: float, mean: float) -> Floats:
    """One solution, by the quickest method that the graph allows."""
    n, m = graph.n_nodes, len(graph.edges)
    complete = weight.min() > 0
    seen = y if complete else y[weight > 0]
    noise = float(64 * np.finfo(float).eps * max(seen.max() - mean, mean - seen.min()))
    chain = complete and _is_path(graph)
    if chain and taut_string(y, weight, graph.weight, lam, mean, noise, value := np.empty(n)):
        return value

    # Centring keeps rounding relative to the spread of y. No flow exceeds the total pull,
    # so capping capacities there changes nothing, and a huge lam swamps no sum.
    centred = y - mean
    capacity = lam * graph.weight
    np.minimum(capacity, weight @ np.abs(centred), out=capacity)
    if chain:
        value = denoise_chain(centred, weight, capacity, noise)
    elif m < n and m + graph.component_of.max() + 1 == n:
        start, head, sister, edge = graph.arcs
        order, up = spanning_forest(start, head, sister)
        value = denoise_forest(centred, weight, order, up, head, capacity[edge], noise)
    else:
        value = _by_cuts(centred, weight, graph, capacity, noise)
    value += mean
    return value


def _is_path(graph: Topology) -> bool:
    """Whether edge i joins nodes i and i + 1: so it is if each starts where the last one ends."""
    low, high = graph.edges.T
    return len(low) == graph.n_nodes - 1 and np.array_equal(low[1:], high[:-1])


def _by_cuts(y: Floats, weight: Floats, graph: Topology, capacity: Floats, noise: float) -> Floats:
    n, (u, v) = graph.n_nodes, graph.edges.T
    start, head, sister, edge = graph.arcs
    residual, terminal = capacity[edge], weight * y

    nodes = np.argsort(graph.component_of, kind="stable").astype(np.int32)
    ends = np.cumsum(np.bincount(graph.component_of))
    count = len(ends)
    pending = np.zeros((n, 2), np.int32)
    pending[1:count, 0], pending[:count, 1] = ends[:-1], ends
    value = np.zeros(n)
    network = start, head, sister, residual, terminal, flow_workspace(n), np.zeros(n, np.bool_)
    while count:
        count = divide(nodes, pending, count, _NODES_PER_CALL, weight, value, *network)

    # Rounding can break an exact tie, leaving one region as two that differ in the last bits.
    region = graph.pieces(np.abs(value[u] - value[v]) <= noise)
    shared = np.zeros(n)
    shared[region] = value
    return shared[region]
