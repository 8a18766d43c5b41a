"""Effects of time: ``steps()`` and ``trend()``."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from spfuse._core.problem import Block, Trend
from spfuse._core.topology import Topology
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import Effect, FittedRows, NewRows, at_nodes
from spfuse._design.sites import Placement
from spfuse._formula.encoder import refuse_infinite
from spfuse._util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Steps(Effect):
    """``steps(year)``: constant between change points, and zero in the first period."""

    axis: Axis

    def block(self, rows: FittedRows) -> Block:
        graph = Topology.chain(len(self.axis))
        return Block(self.x(rows), rows.codes(self.axis), graph, pinned=np.zeros(1, np.int32))

    def number(self, labels: Ints, zero: Bools) -> Ints:
        """In order of time."""
        return np.r_[0, np.cumsum(np.diff(np.where(zero, -1, labels)) != 0)].astype(np.int32)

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

    def _orders(self, knots: Ints) -> list[int]:
        return [*range(1, self.order + 1), *[self.order] * len(knots)]


def _new_times(axis: Axis, rows: NewRows) -> Floats:
    time = axis.times(rows.labels[axis.name])
    refuse_infinite(axis.name, time, np.ones(len(time), np.bool_), rows.table.index)
    return time
