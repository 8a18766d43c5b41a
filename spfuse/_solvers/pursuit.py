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
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spfuse._arrays import Floats, Ints
from spfuse._kernels.adjacency import connected_pieces
from spfuse._kernels.divide import gather
from spfuse._kernels.maxflow import flow_workspace, min_cut
from spfuse._kernels.pursuit import contract, load_network, pool, read_usage
from spfuse._solvers.stacked import Stacked, indicators
from spfuse._topology import Topology

EXACT = 1e-10  # the relative excess over an edge's capacity that counts as rounding error
ROUGH = 0.1  # enough to compare values of lam, or to start from
_DAMPING = 1e-12  # keeps the Newton system regular where the data leave a direction free
_OVERSHOOT = 1 + 1e-9  # so that groups that meet at the very end of a step are joined
_MAX_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Iterate:
    """A solution at one lam, and the warm start for another."""

    value: Floats  # (N,)
    usage: Floats  # (2m,) the flow on each arc, as a share of its capacity


class _Csr(NamedTuple):
    start: Ints
    column: Ints
    entry: Floats


class _Groups(NamedTuple):
    """The objective as a function of K groups' values. Group 0 holds the ground."""

    label: Ints  # (N,) each node's group
    value: Floats  # (K,)
    slope: Floats  # (K,) the gradient, penalty included
    damping: Floats  # (K,)
    gram: _Csr  # (K, K)
    above: _Csr  # (K, K), with an entry where the row's group lies above its neighbour

    def joined(self, label: Ints) -> _Groups:
        """The problem once the groups with one ``label``, which share a value, are one."""
        count = int(label.max()) + 1
        value = np.zeros(count)
        value[label] = self.value
        slope = np.bincount(label, self.slope).astype(float)
        slope[0] = 0.0
        return _Groups(
            label[self.label],
            value,
            slope,
            np.bincount(label, self.damping).astype(float),
            _Csr(*contract(*self.gram, label, count, 1)),
            _Csr(*contract(*self.above, label, count, 0)),
        )

    @property
    def mass(self) -> Floats:
        """The damped diagonal of the Gram matrix."""
        return self.gram.entry[self.gram.start[:-1]] + self.damping


def fully_fused(problem: Stacked) -> Iterate:
    """The solution at any lam from ``largest_lam`` up: one value for each component."""
    graph = problem.graph
    value = np.where(graph.component_of == 0, 0.0, problem.constant_fit)
    for _ in range(3):  # repeats undo the damping
        value, _ = _descend(_group(problem, value, np.zeros(graph.n_nodes, np.int8), 1.0))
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
        side = _steepest_split(graph, np.zeros(graph.n_nodes), pull, lam, usage, EXACT)


def solve(problem: Stacked, lam: float, start: Iterate, tolerance: float = EXACT) -> Iterate:
    """Minimise from ``start``, until no edge needs over ``1 + tolerance`` times its capacity.

    It also stops when rounds gain next to nothing. ``duality_gap`` tells how near it came.
    """
    graph = problem.graph
    usage = np.clip(start.usage, -1.0, 1.0)
    side = np.zeros(graph.n_nodes, np.int8)
    value, idle = start.value, 0
    u, v = graph.edges.T
    for _ in range(_MAX_ROUNDS):
        value, gain = _descend(_group(problem, value, side, lam), bool(side.any()))
        residual, penalty = problem.residual(value), lam * problem.variation(value)
        negligible = tolerance**2 * penalty + 1e-16 * (residual @ residual + penalty)
        idle = idle + 1 if gain <= negligible + 1e-4 * problem.rounding else 0
        if idle and side.any() and tolerance > EXACT:
            break
        if lam > 0:
            pull = problem.pull(residual)
            side = _steepest_split(graph, value, pull, lam, usage, tolerance)
        if not ((value[u] == value[v]) & (side[u] != side[v])).any():
            side[:] = 0
            if idle or tolerance > EXACT:
                break
        if idle == 3:
            break
    return Iterate(value, usage)


def _steepest_split(
    graph: Topology, value: Floats, pull: Floats, lam: float, usage: Floats, slack: float
) -> np.ndarray:
    """Rank the nodes of each group: those of higher rank should rise. Updates ``usage``."""
    start, head, sister, edge = graph.arcs
    capacity = lam * graph.weight[edge]
    residual, terminal = load_network(value, pull, start, head, capacity, usage, slack)
    work, rises = flow_workspace(graph.n_nodes), np.zeros(graph.n_nodes, np.bool_)
    nodes = np.arange(1, graph.n_nodes, dtype=np.int32)
    gather(nodes, start, head, sister, residual, terminal, work)
    min_cut(nodes, start, head, sister, residual, terminal, work, rises)
    side = rises.astype(np.int8)

    # The ground cannot rise, so what is fused to it needs a second cut, to see what should fall.
    held = np.flatnonzero(value[head[: start[1]]] == 0)
    if len(held):
        terminal[head[held]] += 2 * (1 + slack) * capacity[held]
        nodes = nodes[graph.regions(value)[1:] == 0]
        min_cut(nodes, start, head, sister, residual, terminal, work, rises)
        side[nodes[~rises[nodes]]] = -1
    read_usage(sister, capacity, residual, slack, usage)
    return side


def _group(problem: Stacked, value: Floats, side: np.ndarray, lam: float) -> _Groups:
    """Group the neighbours that agree in ``value`` and in ``side``; with no penalty, none."""
    graph = problem.graph
    start, head, _, edge = graph.arcs
    u, v = graph.edges.T
    gap = value[u] - value[v]
    sign = np.sign(np.where(gap == 0, side[u] - side[v], gap))
    force = lam * graph.weight * sign
    slope = np.bincount(u, force, graph.n_nodes) - np.bincount(v, force, graph.n_nodes)
    ordered = lam > 0
    gram = problem.gram
    nodes = _Groups(
        np.arange(graph.n_nodes, dtype=np.int32),
        value,
        slope - problem.pull(problem.residual(value)),
        _DAMPING
        * np.where(problem.information > 0, problem.information, problem.typical_information),
        _Csr(gram.indptr, gram.indices, gram.data),
        _Csr(start, head, 1.0 * (ordered & (np.where(head == v[edge], 1, -1) * sign[edge] > 0))),
    )
    groups = nodes.joined(graph.pieces((sign == 0) & ordered))
    if not problem.n_wide:
        return groups
    # A wide row has only one entry for each group, so its products are now affordable.
    wide, count = problem.wide @ indicators(groups.label), len(groups.value)
    gram = (sparse.csr_matrix(groups.gram[::-1], shape=(count, count)) + wide.T @ wide).tocsr()
    same = np.arange(count, dtype=np.int32)
    return groups._replace(
        gram=_Csr(*contract(gram.indptr, gram.indices, gram.data, same, count, 1))
    )


def _descend(groups: _Groups, just_split: bool = False) -> tuple[Floats, float]:
    """Minimise over the groups' values. Return the nodes' values and the fall in the objective."""
    gain = 0.0
    if just_split:
        # A Newton step may close every split at once; a gradient step is sure to open them.
        groups, gain = _advance(groups, -groups.slope / groups.mass)
    while True:
        count = len(groups.value)
        groups, fall = _advance(groups, _OVERSHOOT * _newton_step(groups))
        gain += fall
        if len(groups.value) == count:
            return groups.value[groups.label], gain


def _newton_step(groups: _Groups) -> Floats:
    start, column, entry = groups.gram
    entry = entry.copy()
    entry[start[:-1]] = groups.mass
    hessian = sparse.csc_matrix((entry, column.copy(), start), shape=(len(groups.value),) * 2)
    return factorize(hessian).solve(-groups.slope)


def factorize(matrix: sparse.csc_matrix) -> SuperLU:
    """Factor a positive definite matrix. Ours are too sparse for supernodes to pay."""
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)


def _advance(groups: _Groups, step: Floats) -> tuple[_Groups, float]:
    """Go as far along ``step`` as pays, joining groups that meet. Return the objective's fall."""
    count, mass = len(step), groups.mass
    start, column, entry = groups.gram
    gram = sparse.csr_matrix((entry, column, start), shape=(count, count))
    upper = np.repeat(np.arange(count, dtype=np.int32), np.diff(groups.above.start))
    lower = groups.above.column
    closing = step[lower] - step[upper]
    meeting = np.full(len(upper), np.inf)
    np.divide(groups.value[upper] - groups.value[lower], closing, meeting, where=closing > 0)
    order = np.argsort(meeting)
    upper, lower, meeting = upper[order], lower[order], meeting[order]

    # Up to the first meeting the objective is quadratic along the step, so that far is safe.
    descent, curvature = -groups.slope @ step, step @ (gram @ step)
    safe = min(1.0, _OVERSHOOT * meeting[0])
    if curvature > 1.5 * descent > 0:
        safe = min(safe, descent / curvature)
    length, best = 1.0, None
    while True:
        value, joined = pool(groups.value + length * step, mass, upper, lower)
        move = value - groups.value
        bend = gram @ move
        fall = -float(move @ (groups.slope + bend / 2))
        if best is not None and fall <= best[0] and best[0] > 0:
            break
        best = fall, value, bend, joined
        if length <= safe:
            break
        length = max(
            min(length / 2, meeting[(np.searchsorted(meeting, length) * 2) // 3 - 1]), safe
        )

    fall, value, bend, joined = best
    groups = groups._replace(value=value, slope=groups.slope + bend)
    if joined.any():
        groups = groups.joined(connected_pieces(count, np.column_stack([upper, lower]), joined))
    return groups, fall
