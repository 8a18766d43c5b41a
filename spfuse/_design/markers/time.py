"""Effects of time: ``steps()`` and ``trend()``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from spfuse._core.problem import Block, Kind, Problem, Trend
from spfuse._core.topology import Topology
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import AlongAxis, FittedRows, NewRows, Null, at_nodes
from spfuse._design.markers.given import Given
from spfuse._design.sites import Placement
from spfuse._errors import InputError
from spfuse._formula.encoder import refuse_infinite
from spfuse._linalg.splines import spline_basis
from spfuse._util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Steps(AlongAxis):
    """``steps(year)``: constant between change points, and zero in the first period."""

    kind, order, _unchanged = Kind.STEPS, 0, "no change over time"

    def block(self, rows: FittedRows) -> Block:
        graph, first = Topology.chain(len(self.axis)), np.zeros(1, np.int32)
        return Block(self.x(rows), rows.codes(self.axis), graph, pinned=first, kind=self.kind)

    def number(self, labels: Ints, pinned: Bools) -> Ints:
        """In order of time."""
        return np.r_[0, np.cumsum(np.diff(np.where(pinned, -1, labels)) != 0)].astype(np.int32)

    def param_names(self, labels: Ints) -> list[str]:
        starts = np.unique(labels, return_index=True)[1]
        return [f"{self.axis.name}[{self.axis.texts[start]}]" for start in starts]

    def place(self, rows: NewRows) -> Placement:
        """Each row is in the last period that is not after it, or else in the first."""
        time = _new_times(self.axis, rows)
        period = np.searchsorted(self.axis.time[1:], time, side="right")
        return at_nodes(np.where(np.isnan(time), -1, period))


@dataclass(frozen=True, eq=False)
class TrendEffect:
    """``trend(week, order=1)``: a piecewise polynomial that is zero in the first period."""

    axis: Axis
    order: int
    name: str  # in results: the variable's, unless its steps have taken that

    marker = "trend"

    @property
    def gap(self) -> float:
        """The user's time in one unit of the problem's."""
        return float(np.median(np.diff(self.axis.time)))

    def trend(self, rows: FittedRows) -> Trend:
        position = (self.axis.time - self.axis.time[0]) / self.gap
        return Trend(rows.codes(self.axis), position, self.order)

    @property
    def knot_shift(self) -> int:
        """From a knot's number to the period at the middle of the times that it spans."""
        return 1 + self.order // 2

    def segments(self, knots: Ints) -> Ints:
        """The segment of each period."""
        periods = np.arange(len(self.axis))
        return np.searchsorted(knots + self.knot_shift, periods, side="right").astype(np.int32)

    def param_names(self, knots: Ints) -> list[str]:
        starts = [0] * self.order + list(knots + self.knot_shift)
        words = [{1: "slope", 2: "curvature"}.get(k, f"derivative{k}") for k in self._orders(knots)]
        pairs = zip(words, starts, strict=True)
        return [f"{self.axis.name}.{word}[{self.axis.texts[start]}]" for word, start in pairs]

    def param_units(self, knots: Ints) -> Floats:
        """What turns each parameter from the problem's time into the user's."""
        return self.gap ** -np.array(self._orders(knots), dtype=np.float64)

    def place(self, rows: NewRows) -> Placement:
        """Lagrange's weights on the ``order + 1`` periods that end with the row's, or the next."""
        time, known = _new_times(self.axis, rows), self.axis.time
        last = np.clip(np.searchsorted(known, time), self.order, len(known) - 1)
        nodes = (last[:, None] - np.arange(self.order + 1)).astype(np.int32)
        at, weights = known[nodes], np.ones(nodes.shape)
        for i, j in permutations(range(self.order + 1), 2):
            weights[:, i] *= (time - at[:, j]) / (at[:, i] - at[:, j])
        return Placement(nodes, weights)

    def null(self, rest: Problem, trend: Trend) -> Null:
        """It is one polynomial. Any knot would leave runs of residuals of one sign."""
        powers = np.linalg.qr(spline_basis(trend.position, trend.order, np.zeros(0, np.int32)))[0]
        block, z = trend.on_chain(), np.hstack([rest.z, powers[trend.node]])
        return Null("no knots", replace(rest, z=z), block, block.graph.component_of)

    def oracle(self, given: Given, node: Ints) -> Ints:
        """The knots that the user gave."""
        axis, shift = self.axis, self.knot_shift
        knots = np.flatnonzero(np.diff(given.along(self.name, axis, node, True))) + 1 - shift
        count = len(axis) - self.order - 1
        inside = (knots >= 0) & (knots < count)
        if self.name in given.named and not inside.all():
            raise InputError(
                f"A trend of order {self.order} in {axis.name} can bend only from "
                f"{axis.texts[shift]} to {axis.texts[shift + count - 1]}, but got "
                f"{axis.texts[knots[~inside][0] + shift]}."
            )
        return knots[inside].astype(np.int32)

    def _orders(self, knots: Ints) -> list[int]:
        return [*range(1, self.order + 1), *[self.order] * len(knots)]


def _new_times(axis: Axis, rows: NewRows) -> Floats:
    time = axis.times(rows.labels[axis.name])
    refuse_infinite(axis.name, time, np.ones(len(time), np.bool_), rows.table.index)
    return time
