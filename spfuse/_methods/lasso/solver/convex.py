"""The convex fit of a whole problem, solved again and again as its penalties change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from spfuse._core.problem import Problem
from spfuse._core.topology import Topology
from spfuse._linalg.splines import difference_operator
from spfuse._methods.criteria import left_out_residuals
from spfuse._methods.lasso.solver.bends import solve_with_trends
from spfuse._methods.lasso.solver.duality import duality_gap
from spfuse._methods.lasso.solver.leverage import Span
from spfuse._methods.lasso.solver.penalty_graph import PenaltyGraph
from spfuse._methods.lasso.solver.pursuit import EXACT, Iterate, fully_fused, largest_lam
from spfuse._methods.lasso.solver.rows import Rows, build_rows, centre
from spfuse._methods.lasso.solver.stacked import Spline, Stacked
from spfuse._methods.lasso.solver.ties import interpolate, settle
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

Coefficients = tuple[Floats, tuple[Floats, ...], tuple[Floats, ...]]  # coef, values, curves
_Fit = TypeVar("_Fit", bound="ConvexFit")


@dataclass(frozen=True, eq=False)
class _Part:
    """Rows and coefficients that can be solved apart from the others, and their solution."""

    nodes: Bools  # (N,)
    stacked: Stacked
    iterate: Iterate
    lam: float  # 1, as the edges' weights hold the penalties; 0 if nothing is penalised
    tolerance: float = np.inf

    @cached_property
    def at_solution(self) -> Stacked:
        return self.stacked.on_bends(self.iterate.value != 0)

    @cached_property
    def value(self) -> Floats:
        return settle(self.at_solution, self.iterate.value, self.lam)

    @cached_property
    def span(self) -> Span:
        return Span(self.stacked, self.value, self.lam)

    @cached_property
    def leverage(self) -> Floats:
        return self.span.forms()

    def solved(self, graph: Topology, tolerance: float) -> _Part:
        weight = graph.weight if self.nodes.all() else graph.weight[self.nodes[graph.edges[:, 1]]]
        if tolerance >= self.tolerance and np.array_equal(weight, self.stacked.graph.weight):
            return self
        stacked = self.stacked.on_graph(replace(self.stacked.graph, weight=weight))
        iterate = solve_with_trends(stacked, self.lam, self.iterate, tolerance)
        return replace(self, stacked=stacked, iterate=iterate, tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class ConvexFit:
    """A solution, and the warm start for the next. ``strength`` is each difference's lam."""

    problem: Problem
    layout: PenaltyGraph
    rows: Rows
    paid: Bools  # (p,) the differences whose strength is not zero
    parts: tuple[_Part, ...]

    @classmethod
    def fused(cls, problem: Problem, layout: PenaltyGraph, paid: Bools) -> ConvexFit:
        """The solution when every difference that is ``paid`` for is zero."""
        return cls._started(problem, layout, paid, build_rows(problem, layout))

    @classmethod
    def _started(
        cls: type[_Fit],
        problem: Problem,
        layout: PenaltyGraph,
        paid: Bools,
        rows: Rows,
        start: tuple[_Part, ...] = (),
    ) -> _Fit:
        """The least squares on ``rows``, at the values of ``start`` if it has as many parts."""
        graph = layout.whole_graph if paid.all() else layout.graph(paid)
        # A trend that pays nothing is a free value at each time.
        splines = tuple(
            Spline(first, trend.position, trend.order)
            for trend, first in zip(problem.trends, layout.trend_starts, strict=True)
            if trend.order < len(trend.position) - 1 and first + trend.order in graph.edges[:, 1]
        )
        lam = float(paid.any())
        graph = graph if lam else layout.neighbours
        whole = Stacked(rows.design, rows.target, graph, layout.column_of, layout.bridges, splines)
        whole = replace(whole, n_wide=rows.n_wide)
        pieces = [(np.ones(graph.n_nodes, np.bool_), whole)]
        if rows.separable and not rows.centred[1:].all():
            n, pinned = len(problem.y), np.arange(graph.n_nodes) == 0
            cuts = [(slice(n), rows.centred | pinned), (slice(n, None), ~rows.centred)]
            pieces = [(nodes, whole.part(kept, nodes)) for kept, nodes in cuts]
        parts = tuple(
            _Part(
                nodes, own, start[k].iterate if len(start) == len(pieces) else fully_fused(own), lam
            )
            for k, (nodes, own) in enumerate(pieces)
        )
        return cls(problem, layout, rows, paid, parts)

    def solved(self, strength: Floats, tolerance: float = EXACT) -> ConvexFit:
        """The solution at other penalties. A part whose penalties are unchanged is kept."""
        paid = strength > 0
        fit = (
            self if np.array_equal(paid, self.paid) else self.fused(self.problem, self.layout, paid)
        )
        return fit._minimised(strength, tolerance)

    def _minimised(self: _Fit, strength: Floats, tolerance: float) -> _Fit:
        graph = self.layout.graph(strength) if self.paid.any() else self.layout.neighbours
        return replace(self, parts=tuple(part.solved(graph, tolerance) for part in self.parts))

    def on_rows(self, problem: Problem) -> ConvexFit:
        """This solution as the start for the same terms on other, or reweighted, rows."""
        rows = build_rows(problem, self.layout)
        return self._started(problem, self.layout, self.paid, rows, self.parts)

    def largest_lam(self, strength: Floats) -> float:
        """The least multiple of ``strength`` that keeps a fully fused solution from splitting."""
        graph, largest = self.layout.graph(strength), 0.0
        for part in self.parts:
            kept = part.nodes[graph.edges[:, 1]]
            if kept.any():
                index = (np.cumsum(part.nodes) - 1).astype(np.int32)
                own = Topology(int(index[-1]) + 1, index[graph.edges[kept]], graph.weight[kept])
                largest = max(largest, largest_lam(part.stacked, part.iterate.value, own))
        return largest

    def estimate(self, interpolated: bool = False) -> Coefficients:
        """The coefficients. Nodes with no data may be ``interpolated``, rather than optimal."""
        value = np.zeros(len(self.layout.column_of))
        for part in self.parts:
            value[part.nodes] = part.at_solution.expanded(part.value)
        if interpolated:
            free = np.bincount(self.rows.design.indices, minlength=len(value)) == 0
            value = interpolate(self.layout.neighbours, value, free)
        return self._split(value)

    def _split(self, value: Floats) -> Coefficients:
        values = tuple(value[places].T.copy() for places in self.layout.places)
        centre(self.problem, values)
        curves = tuple(
            np.append(0.0, value[first : first + len(trend.position) - 1])
            for trend, first in zip(self.problem.trends, self.layout.trend_starts, strict=True)
        )
        return value[1 : 1 + self.problem.z.shape[1]], values, curves

    @cached_property
    def _bent(self) -> Floats:
        """The coefficients, with each trend's bends in their places."""
        value = np.zeros(len(self.layout.column_of))
        for part in self.parts:
            value[part.nodes] = part.value
        return self._with_bends(value)

    def _with_bends(self, value: Floats) -> Floats:
        for trend, first in zip(self.problem.trends, self.layout.trend_starts, strict=True):
            bends = slice(first + trend.order, first + len(trend.position) - 1)
            if bends.start < bends.stop and bends.start not in self.layout.ends[self.paid, 1]:
                curve = np.append(0.0, value[first : bends.stop])
                value[bends] = difference_operator(trend.position, trend.order) @ curve
        return value

    def knots(self) -> tuple[Ints, ...]:
        return tuple(
            np.flatnonzero(self._bent[first + t.order : first + len(t.position) - 1]).astype("i4")
            for t, first in zip(self.problem.trends, self.layout.trend_starts, strict=True)
        )

    def penalty(self, strength: Floats) -> float:
        return float(strength @ np.abs(self.layout.differences(self._bent)))

    @cached_property
    def eta(self) -> Floats:
        """The linear predictor."""
        return self.problem.linear_predictor(*self.estimate())

    def residual(self) -> Floats:
        """Each row's residual, times the root of its weight."""
        return self.rows.root * (self.problem.y - self.eta)

    def losses(self, leverage: Floats | None = None) -> Floats:
        """Each row's weighted deviance; given its ``leverage``, roughly as if it were left out."""
        problem, eta = self.problem, self.eta
        if leverage is None:
            return problem.weights * problem.family.deviance(problem.y, eta)
        working = self.residual() / self.rows.root
        left_out = left_out_residuals(working, leverage)
        undefined = np.isnan(left_out)
        eta = np.where(undefined, eta, eta + working - left_out)
        return np.where(
            undefined, np.nan, problem.weights * problem.family.deviance(problem.y, eta)
        )

    @property
    def rounding(self) -> float:
        """An objective that cannot be told from zero.

        A residual is only as exact as the terms that cancel in it, which may dwarf the response.
        """
        terms = (
            abs(p.stacked.design) @ np.abs(p.at_solution.expanded(p.value)) for p in self.parts
        )
        return 1e-26 * float(sum(size @ size for size in (self.rows.target, *terms)))

    def unbounded(self, strength: Floats) -> int:
        """How many rows have no finite best fit. Least squares always has one."""
        return 0

    def gap(self) -> float:
        """An upper bound on how far the objective is above its minimum."""
        return sum(
            duality_gap(part.at_solution, part.lam, replace(part.iterate, value=part.value))
            for part in self.parts
        )

    @property
    def df(self) -> int:
        """The degrees of freedom, to which the free level of a centred map does not add."""
        return sum(part.span.df for part in self.parts) - self.rows.means.shape[1]

    def leverage(self) -> Floats:
        """The derivative of each row's fit in its own response."""
        means, n = self.rows.means, len(self.problem.y)
        own = np.concatenate([part.leverage for part in self.parts])
        if means.shape[1] == 0:
            return own
        # A response enters its own row and its period's mean, which the free level counts twice.
        if len(self.parts) > 1:
            both = own[:n] + means.power(2) @ own[n:]
        else:
            both = self.parts[0].span.forms(sparse.hstack([sparse.identity(n), means], "csr"))
        # Without a row that is a region by itself, nothing says what the map is there.
        return np.where(own[:n] > 1 - 1e-9, 1.0, both - means.data**2)
