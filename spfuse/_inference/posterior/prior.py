"""The prior on regions and levels, and the units in which a chain holds its coefficients.

A chain's coefficients are departures from the constant fit, for columns of mean square one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.problem import Block
from spfuse._core.topology import Topology
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.components import GlobalTerm, TrendTerm
from spfuse._inference.posterior.kernels.regions import Ground
from spfuse._inference.posterior.starts import Start
from spfuse._linalg.mixed.model import MixedModel
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.kernels.gram import group_members
from spfuse._methods.search.options import RegionSearch
from spfuse._methods.search.scaling import priced_graph
from spfuse._util.arrays import Bools, Floats, Ints

_MOST_KNOTS = 500  # of a trend that are tried, beside the fit's
_KNOT_TRIES = 6
_TRIES, _NODES_PER_TRY = 16, 64  # splits and merges in a sweep: at least, and on a large map


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """What does not depend on the start."""

    graph: Topology  # whose weights are the price of cutting each edge
    x: Floats
    unit: Floats  # (k,) what the user's columns were divided by
    constant: Floats  # (k,) the constant fit, in the user's units
    pinned: Bools
    moves: bool  # whether its regions may change
    kappa: float
    variance: float  # of a level about the block's mean
    mean_variance: float  # of that mean
    cell: Ints  # the pieces that no start divides
    # Where a first period's or level's value is moved to, if it is sampled as free: a column of the
    # global ones (-1) or of a block.
    baseline: tuple[int, int] | None


class Prior:
    """One fit's, for all of its starts."""

    def __init__(
        self, fit: Estimate, model: MixedModel, search: RegionSearch, starts: Sequence[Start]
    ) -> None:
        problem = model.problem
        self.model, self.min_size = model, int(search.min_size)
        # Columns that selection removed stay at zero.
        absent = [search.select and not values.any() for values in fit.predictor.values]
        self._maps = [
            b
            for b, one in enumerate(problem.blocks)
            if not (one.has_baseline or one.centred or absent[b])
        ]
        self.coef, constants = self._constant_fit()
        self.blocks = [
            self._block(fit, search, b, constants[b], absent[b], starts) for b in range(len(absent))
        ]
        values = [
            np.broadcast_to(own.constant, (own.graph.n_nodes, len(own.unit))) for own in self.blocks
        ]
        self.base = replace(problem, trends=()).linear_predictor(self.coef, values)
        n, (basis, upper) = len(problem.y), np.linalg.qr(problem.z)
        self.to_coef = np.linalg.inv(upper) * np.sqrt(n)  # from the global term's coefficients
        flat = np.full(len(upper), self.model.flat_sd**2)
        self.global_term = GlobalTerm(
            basis * np.sqrt(n), np.arange(n, dtype=np.int32), np.ones(n), flat
        )
        self.trends = [self._trend(fit, t) for t in range(len(problem.trends))]

    def ground(self, b: int, start: Start, score: Floats, information: Floats) -> Ground:
        """A block's prior for the kernels, which are guided by the start's regions and its rows."""
        own, node = self.blocks[b], self.model.problem.blocks[b].node
        graph, labels = own.graph, start.partition.labels[b]
        if own.moves:
            labels = graph.regions(labels)
        arcs, tail = graph.arcs, graph.arcs.head[graph.arcs.sister]
        misfit = sum(
            np.bincount(node, score * x, graph.n_nodes) ** 2
            / (np.bincount(node, information * x**2, graph.n_nodes) + 1 / own.variance)
            for x in own.x.T
        )
        # Half of the tries go to the nodes by their evidence for a level of their own.
        is_forest = len(graph.edges) + int(graph.component_of.max()) < graph.n_nodes
        tries = max(graph.n_nodes / _NODES_PER_TRY, _TRIES * (1 + 2 * is_forest))
        evidence = np.exp(np.minimum(misfit / 2, own.kappa))
        rate = np.minimum(tries * (1 / graph.n_nodes + evidence / evidence.sum()) / 2, 1.0)
        return Ground(
            arcs.start,
            arcs.head,
            tail,
            graph.weight[arcs.edge],
            *group_members(node, graph.n_nodes),
            own.x,
            start.sides.get(b, np.full(graph.n_nodes, -1, np.int32)),
            own.pinned,
            np.array(labels, np.int32),
            np.flatnonzero(labels[tail] != labels[arcs.head]).astype(np.int32),
            np.bincount(labels)[labels].astype(np.int32),
            rate,
            own.kappa,
            own.variance,
            self.min_size if self.model.problem.blocks[b].is_map else 1,
            is_forest,
        )

    def _constant_fit(self) -> tuple[Floats, list[Floats]]:
        model, problem = self.model, self.model.problem
        columns = np.hstack([problem.z, *(problem.blocks[b].x for b in self._maps)])
        size = np.linalg.norm(columns, axis=0) + 1e-300
        coef = (
            np.linalg.lstsq(columns / size, model.constant.eta - problem.offset, rcond=None)[0]
            / size
        )
        constants, at = [np.zeros(block.x.shape[1]) for block in problem.blocks], problem.z.shape[1]
        for b in self._maps:
            constants[b] = coef[at : (at := at + len(constants[b]))]
        return coef[: problem.z.shape[1]], constants

    def _block(
        self,
        fit: Estimate,
        search: RegionSearch,
        b: int,
        constant: Floats,
        is_absent: bool,
        starts: Sequence[Start],
    ) -> BlockPrior:
        model, block = self.model, self.model.problem.blocks[b]
        graph = priced_graph(model.bridged(block))
        graph = replace(graph, weight=search.boundary * graph.weight)
        baseline = self._same_column(block) if len(block.pinned) == 1 and not is_absent else None
        pinned = np.full(graph.n_nodes, is_absent)
        pinned[block.pinned] = baseline is None
        # As in the search, a jump is about the model's magnitude, unless fitted ones are larger.
        variance = max(
            model.magnitude**2 / 2, float(self._fitted(fit, b, constant).var(axis=0).max())
        )
        overlay = np.column_stack([start.partition.labels[b] for start in starts])
        return BlockPrior(
            graph,
            np.ascontiguousarray(model.column(b)),
            model.unit[b],
            constant,
            pinned,
            bool(fit.searched and block.splits and not is_absent and len(graph.edges)),
            float(np.log(max(len(np.unique(block.node)), 3))),
            variance,
            (10 * self.model.flat_sd) ** 2 if b in self._maps else 1e-12 * variance,
            graph.regions(overlay) if fit.searched else overlay[:, 0].astype(np.int32),
            baseline,
        )

    def _fitted(self, fit: Estimate, b: int, constant: Floats) -> Floats:
        """The fit's levels. One that has no finite estimate is taken to have half a case."""
        model, labels = self.model, fit.predictor.labels[b]
        levels = (
            fit.predictor.values[b][np.unique(labels, return_index=True)[1]] - constant
        ) * model.unit[b]
        if not fit.unbounded.any():
            return levels
        region = labels[model.problem.blocks[b].node]
        most = np.log1p(2 * np.bincount(region, model.information, len(levels)))[:, None]
        is_unbounded = np.append(fit.unbounded, False)[fit.layout.positions(b)]
        return np.where(is_unbounded, levels.clip(-most, most), levels)

    def _same_column(self, block: Block) -> tuple[int, int] | None:
        """A column with a constant of its own that equals this block's."""
        problem = self.model.problem
        for b, x in [(-1, problem.z), *((b, problem.blocks[b].x) for b in self._maps)]:
            if block.x.shape[1] == 1 and (same := (x == block.x).all(axis=0)).any():
                return b, int(same.argmax())
        return None

    def _trend(self, fit: Estimate, t: int) -> TrendTerm:
        """A knot's column is scaled by the part of it that no polynomial explains."""
        problem, fitted = self.model.problem, fit.layout.knots[t]
        trend = problem.trends[t]
        order, count = trend.order, len(trend.position) - trend.order - 1
        tried = np.linspace(0, count - 1, min(count, _MOST_KNOTS) * fit.searched).round()
        knots = np.union1d(fitted, tried).astype(np.int32)
        alone = replace(problem, blocks=(), trends=(trend,))
        layout = Layout(alone, replace(fit.outcome.partition, labels=(), pinned=(), knots=(knots,)))
        basis = layout.curve(0, np.eye(order + len(knots)))
        basis[:, order - 1 :] = basis[:, order - 1 :][:, ::-1].cumsum(axis=1)[:, ::-1]
        basis /= np.abs(basis).max(axis=0)
        powers = np.linalg.qr(np.c_[np.ones(len(basis)), basis[:, :order]])[0]
        basis[:, order:] /= (basis - powers @ (powers.T @ basis))[:, order:].std(axis=0)
        prior = np.r_[
            np.full(order, self.model.flat_sd**2), np.full(len(knots), self.model.magnitude**2)
        ]
        tries = _KNOT_TRIES * bool(fit.searched and len(knots))
        ones, price = np.ones(len(trend.node)), float(np.log(3 * max(len(knots), 3)))
        return TrendTerm(
            basis, trend.node, ones, np.isin(knots, fitted), prior, knots, price, tries
        )
