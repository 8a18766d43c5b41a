"""The periods of a scan, and the runs of them that a cluster may last."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis, ordered_axis
from spfuse._errors import InputError
from spfuse._util.arrays import Floats, Ints
from spfuse._util.options import whole_number


@dataclass(frozen=True, eq=False)
class Periods:
    """The times that have rows. A run is from period ``first`` to ``last``, both included."""

    axis: Axis | None  # None in a purely spatial scan, which has one period
    position: Floats  # of each period on the calendar, so that gaps count
    first: Ints  # (runs,), shortest runs first
    last: Ints

    def __len__(self) -> int:
        return len(self.position)

    def duration(self, run: Any) -> Any:
        """How many periods a run lasts, those without rows included."""
        return (self.position[self.last[run]] - self.position[self.first[run]] + 1).astype(int)

    @property
    def notes(self) -> list[str]:
        gaps = int(self.position[-1]) + 1 - len(self)
        if self.axis is None or not gaps:
            return []
        return [
            f"Periods of {self.axis.name} without rows: {gaps:,}. They count towards a duration, "
            "but no cases are expected in them."
        ]


def read_periods(
    column: pd.Series | None, n_rows: int, *, prospective: bool, max_duration: Any
) -> tuple[Periods, Ints]:
    """The periods and their runs, and the period of each row."""
    if column is None:
        if max_duration is not None or not prospective:
            option = "max_duration" if prospective else "windows='retrospective'"
            raise InputError(f"{option} is for a space-time scan. Name the periods with time=.")
        only = np.zeros(1, np.int32)
        return Periods(None, np.zeros(1), only, only), np.zeros(n_rows, np.int32)

    axis = ordered_axis(str(column.name), column, "A space-time scan")
    position = _calendar(axis)
    clock, reach = _reach(axis, position, max_duration)
    ends = np.arange(len(axis))[-1 if prospective else 0 :]
    earliest = np.searchsorted(clock, clock[ends] - reach, side="right")
    first = np.concatenate([np.arange(a, b + 1) for a, b in zip(earliest, ends, strict=True)])
    last = np.repeat(ends, ends - earliest + 1)
    order = np.argsort(last - first, kind="stable")
    periods = Periods(axis, position, first[order].astype(np.int32), last[order].astype(np.int32))
    return periods, axis.find(column, "period")


def _calendar(axis: Axis) -> Floats:
    """Number the periods from zero, in steps of the shortest time between two of them."""
    time = axis.time
    if len(time) == 1:
        return np.zeros(1)
    if not axis.ordered and pd.api.types.infer_dtype(axis.values).startswith("date"):
        dates = pd.DatetimeIndex(axis.values)
        months = np.asarray(12 * dates.year + dates.month, np.float64)
        if np.diff(months).all() and (dates.day.nunique() == 1 or dates.is_month_end.all()):
            time = months  # which differ in length
    steps = np.diff(time)
    return np.append(0.0, np.cumsum(np.round(steps / (1 if axis.ordered else steps.min()))))


def _reach(axis: Axis, position: Floats, max_duration: Any) -> tuple[Floats, float]:
    """A clock, and the time on it that a run's first and last period must be less than apart."""
    if max_duration is None:
        return position, np.inf
    if not isinstance(max_duration, str | timedelta | np.timedelta64):
        return position, whole_number(max_duration, "max_duration")
    if axis.unit != "day":
        raise InputError(
            f"max_duration={max_duration!r} needs dates, but {axis.name} holds values such as "
            f"{axis.texts[0]}. Give a number of periods."
        )
    try:
        has_unit = not str(max_duration).strip().isdigit()
        days = pd.Timedelta(max_duration) / pd.Timedelta(days=1) if has_unit else np.nan
    except ValueError:
        days = np.nan
    if not days > 0:
        raise InputError(
            "max_duration must be a number of periods or a length of time such as '28D', but got "
            f"{max_duration!r}."
        )
    return axis.time, days * (1 - 1e-9)
