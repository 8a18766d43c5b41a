"""Number every coefficient of a problem, and list the differences that the fused lasso pays for.

Every coefficient is a node. Node 0 is pinned, that is, fixed at zero: it stands for the pinned
nodes of every block, and a penalty on ``|value|`` is an edge to it. The global coefficients come
next, with no edges. Then each trend, as a polynomial and a bend at each possible knot, every bend
with an edge to node 0. Last come the nodes of each varying column.

The graph does not depend on the response, so folds and reweighted rows can share one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spfuse._core.problem import Problem
from spfuse._core.topology import Topology
from spfuse._errors import InputError
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

SITE, LEVEL, SIZE, TIME = range(4)  # the kinds of penalised difference


@dataclass(frozen=True, eq=False)
class PenaltyGraph:
    """N coefficients, and p penalised differences, several of which may share an edge."""

    places: tuple[Ints, ...]  # for each block (k, n_nodes): the coefficient of each value
    trend_starts: tuple[int, ...]  # a trend on T times has T - 1 coefficients
    column_of: Ints  # (N,) the model column that each belongs to, counting node 0 as one
    bridges: Ints  # (b, 2) as in ``Block``
    ends: Ints  # (p, 2), the lower node first
    weight: Floats  # (p,) for each unit of lam
    kind: Ints  # (p,)
    term: Ints  # (p,) 0 for maps and levels, then 1, 2, ... for each steps and each trend
    period: Ints  # (p,) the period of a map that has one, else -1

    @cached_property
    def _merged(self) -> tuple[Ints, np.ndarray]:
        size = len(self.column_of)
        keys, edge_of = np.unique(self.ends @ np.array([size, 1], np.int64), return_inverse=True)
        return np.column_stack(np.divmod(keys, size)).astype(np.int32), edge_of

    def graph(self, strength: Floats | Bools) -> Topology:
        """The edges that cost something when each difference is weighed by its ``strength``."""
        edges, edge_of = self._merged
        weight = np.asarray(np.bincount(edge_of, self.weight * strength, len(edges)), float)
        if not (paid := weight > 0).all():
            edges, weight = edges.compress(paid, axis=0), weight[paid]
        return Topology(len(self.column_of), edges, weight)

    @cached_property
    def whole_graph(self) -> Topology:
        """The graph at a strength of one, whose arcs every fold and Newton step can share."""
        return self.graph(np.ones(len(self.kind)))

    def differences(self, value: Floats) -> Floats:
        """Each difference between the coefficients in ``value``, times its weight."""
        return self.weight * (value[self.ends[:, 0]] - value[self.ends[:, 1]])

    @cached_property
    def neighbours(self) -> Topology:
        """The edges between sites or times, without those between levels or to node 0."""
        return self.graph((self.kind != LEVEL) & (self.ends[:, 0] > 0))

    @property
    def n_times(self) -> int:
        return int(self.term.max(initial=0))


def centred_column(problem: Problem) -> tuple[int, int] | None:
    """The block, and its column of ones, whose mean in each period is zero."""
    found = [
        (b, int(j))
        for b, block in enumerate(problem.blocks)
        if block.centred
        for j in np.flatnonzero((block.x == 1).all(axis=0))[:1]
    ]
    if len(found) > 1 or len(found) < sum(block.centred for block in problem.blocks):
        raise InputError(
            "The fused lasso can centre one intercept in each period, and no other column. "
            "Keep a single local(1, per=...) term."
        )
    return found[0] if found else None


def lay_out(problem: Problem, sparsity: float, standardize: bool) -> PenaltyGraph:
    """The layout of ``problem``. Only maps that are not centred pay for ``sparsity``."""
    sizes = [1] * (1 + problem.z.shape[1])
    rows: list[list[np.ndarray]] = []

    def pay(u: object, v: np.ndarray, *labels: object) -> None:
        """Add differences, given their weight, kind, term and period."""
        rows.append([np.broadcast_to(np.asarray(a), v.shape) for a in (u, v, *labels)])

    pay(0, np.zeros(0, int), 1.0, SITE, 0, -1)
    n_steps = sum(block.is_steps for block in problem.blocks)
    starts = []
    for t, trend in enumerate(problem.trends):
        first, count = sum(sizes), len(trend.position) - 1
        starts.append(first)
        powers = min(trend.order, count)
        sizes += [1] * powers + [count - powers] * (count > powers)
        pay(0, first + np.arange(powers, count), 1.0, TIME, 1 + n_steps + t, -1)

    places, bridges, steps_seen = [], [np.zeros((0, 2), np.int32)], 0
    for block in problem.blocks:
        graph, (u, v) = block.graph, block.graph.edges.T
        moves = np.ones(graph.n_nodes, np.bool_)
        moves[block.pinned] = False
        period = np.full(graph.n_nodes, -1) if block.period is None else block.period
        kind = SITE if block.level_edges is None else np.where(block.level_edges, LEVEL, SITE)
        steps_seen += block.is_steps
        role = (TIME, steps_seen) if block.is_steps else (kind, 0)
        mean_square = np.average(block.x**2, axis=0, weights=problem.weights)
        columns = []
        for scale in np.sqrt(np.where(standardize & (mean_square > 0), mean_square, 1.0)):
            place = np.where(moves, sum(sizes) + np.cumsum(moves) - 1, 0)
            sizes += [int(moves.sum())] * bool(moves.any())
            columns.append(place)
            pay(place[u], place[v], scale * graph.weight, *role, period[u])
            if sparsity > 0 and block.is_map and not block.centred:
                pay(0, place, scale * sparsity, SIZE, 0, period)
            bridges.append(place[block.bridges][moves[block.bridges].all(axis=1)])
        places.append(np.array(columns, np.int32))

    u, v, weight, kind, term, period = map(np.concatenate, zip(*rows, strict=True))
    real = u != v
    return PenaltyGraph(
        places=tuple(places),
        trend_starts=tuple(starts),
        column_of=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        bridges=np.concatenate(bridges).astype(np.int32),
        ends=np.sort(np.column_stack([u, v])[real], axis=1).astype(np.int32),
        weight=weight[real],
        kind=kind[real],
        term=term[real],
        period=period[real],
    )
