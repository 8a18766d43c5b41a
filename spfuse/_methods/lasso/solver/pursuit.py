"""The exact fused lasso with a design, by cut pursuit with Newton steps.

The values are constant on groups of nodes. While neighbouring groups keep their order the
objective is quadratic in the groups' values, so each round

1. takes Newton steps, joining the groups that meet, until a whole step fits, and then
2. splits groups along a minimum cut, which finds the steepest way down that is left.

The objective falls at every step, and when nothing splits, the cut's flow proves optimality.
The splitting is from Landrieu and Obozinski, "Cut pursuit: fast algorithms to learn piecewise
constant functions on general weighted graphs".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._kernels.cholesky import Csr
from spfuse._kernels.maxflow import flow_workspace, min_cut
from spfuse._methods.lasso.kernels.descent import Groups, descend, join
from spfuse._methods.lasso.kernels.pursuit import (
    flow_on_forest,
    load_network,
    order_neighbours,
    read_usage,
    splits,
)
from spfuse._methods.lasso.solver.stacked import Stacked, as_csr, indicators
from spfuse._util.arrays import Floats, Ints

EXACT = 1e-10  # the relative excess over an edge's capacity that counts as rounding error
ROUGH = 0.1  # enough to compare values of lam, or to start from
_MAX_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Iterate:
    """A solution at one lam, and the warm start for another."""

    value: Floats  # (N,)
    usage: Floats  # (2m,) the flow on each arc, as a share of its capacity


def fully_fused(problem: Stacked) -> Iterate:
    """The solution at any lam from ``largest_lam`` up: one value for each component."""
    graph = problem.graph
    value = np.where(graph.component_of == 0, 0.0, problem.constant_fit)
    side, capacity = np.zeros(graph.n_nodes, np.int8), graph.weight.take(graph.arcs.edge)
    for _ in range(3):  # repeats undo the damping
        value, _ = _descend(problem, value, problem.pull(problem.residual(value)), side, capacity)
    return Iterate(value, np.zeros(2 * len(graph.edges)))


def largest_lam(problem: Stacked, fused: Floats, graph: Topology) -> float:
    """The least lam at which no edge of ``graph`` splits from ``fused``, by Dinkelbach's method.

    It is the greatest ratio, over sets of nodes, of the data's pull on the set to the weight of
    the edges that hold it. Each cut at one ratio finds sets with a greater one.
    """
    residual = problem.residual(fused)
    pull = problem.whole_pull(residual) * (np.diff(graph.arcs.start) > 0)
    negligible = (pull**2 <= problem.information * problem.rounding).all()
    if negligible or residual @ residual <= problem.rounding:
        return 0.0
    u, v = graph.edges.T
    usage, side = np.zeros(2 * len(u)), np.sign(pull).astype(np.int8)
    side[0], lam = 0, 0.0
    while True:
        cut = side[u] != side[v]
        piece = graph.pieces(~cut)
        hold = sum(
            np.bincount(piece[end[cut]], graph.weight[cut], piece.max() + 1) for end in (u, v)
        )
        ratio = np.abs(np.bincount(piece, pull))[1:] / np.where(hold > 0, hold, np.inf)[1:]
        if ratio.max(initial=0.0) <= lam:
            return lam
        lam = float(ratio.max())
        capacity = lam * graph.weight.take(graph.arcs.edge)
        side = _steepest_split(graph, np.zeros(graph.n_nodes), pull, capacity, usage, EXACT)


def solve(problem: Stacked, lam: float, start: Iterate, tolerance: float = EXACT) -> Iterate:
    """Minimise from ``start``, until no edge needs over ``1 + tolerance`` times its capacity.

    It also stops when rounds gain next to nothing. ``duality_gap`` tells how near it came.
    """
    graph = problem.graph
    usage = np.clip(start.usage, -1.0, 1.0)
    side = np.zeros(graph.n_nodes, np.int8)
    value, idle = start.value, 0
    capacity = lam * graph.weight.take(graph.arcs.edge)
    pull = problem.pull(problem.residual(value))
    for _ in range(_MAX_ROUNDS):
        value, gain = _descend(problem, value, pull, side, capacity)
        residual, penalty = problem.residual(value), lam * problem.variation(value)
        negligible = tolerance**2 * penalty + 1e-16 * (residual @ residual + penalty)
        idle = idle + 1 if gain <= negligible + 1e-4 * problem.rounding else 0
        if idle and side.any() and tolerance > EXACT:
            break
        pull = problem.pull(residual)
        if lam > 0:
            side = _steepest_split(graph, value, pull, capacity, usage, tolerance, problem.forest)
        if not splits(value, side, graph.edges):
            side[:] = 0
            if idle or tolerance > EXACT:
                break
        if idle == 3:
            break
    return Iterate(value, usage)


def _steepest_split(
    graph: Topology,
    value: Floats,
    pull: Floats,
    capacity: Floats,
    usage: Floats,
    slack: float,
    forest: tuple[Ints, Ints] | None = None,
) -> np.ndarray:
    """Rank the nodes of each group: those of higher rank should rise. Updates ``usage``."""
    start, head, sister, _ = graph.arcs
    residual, terminal = load_network(value, pull, start, head, capacity, usage, slack)
    work, rises = flow_workspace(graph.n_nodes), np.zeros(graph.n_nodes, np.bool_)
    nodes = np.arange(1, graph.n_nodes, dtype=np.int32)
    if forest:
        flow_on_forest(*forest, head, sister, residual, terminal, rises)
    else:
        min_cut(nodes, start, head, sister, residual, terminal, work, rises)
    side = rises.astype(np.int8)

    # Node 0 cannot rise, so what is fused to it needs a second cut, to see what should fall.
    pinned = np.flatnonzero(value[head[: start[1]]] == 0)
    if len(pinned):
        terminal[head[pinned]] += 2 * (1 + slack) * capacity[pinned]
        nodes = nodes[graph.regions(value)[1:] == 0]
        min_cut(nodes, start, head, sister, residual, terminal, work, rises)
        side[nodes[~rises[nodes]]] = -1
    read_usage(sister, capacity, residual, slack, usage)
    return side


def _descend(
    problem: Stacked, value: Floats, pull: Floats, side: np.ndarray, capacity: Floats
) -> tuple[Floats, float]:
    """Minimise over groups: the neighbours that agree in ``value`` and in ``side``.

    With no penalty, each node is a group. Return the nodes' values and the objective's fall.
    """
    graph = problem.graph
    start, head, _, edge = graph.arcs
    slope, down, level = order_neighbours(value, side, start, head, edge, capacity)
    if not capacity.any():
        down[:] = level[:] = 0
    label, gram = graph.pieces(level), problem.gram_arrays
    nodes = Groups(value, slope - pull, problem.damping, gram, Csr(start, head, down))
    if not problem.n_wide:
        return descend(nodes, label, bool(side.any()))

    # A wide row has only one entry for each group, so its products are affordable once they join.
    groups = join(nodes, label)
    wide, count = problem.wide @ indicators(label), len(groups.value)
    whole = sparse.csr_matrix(groups.gram[::-1], shape=(count, count)) + wide.T @ wide
    same = np.arange(count, dtype=np.int32)
    value, gain = descend(groups._replace(gram=as_csr(whole)), same, bool(side.any()))
    return value.take(label), gain
