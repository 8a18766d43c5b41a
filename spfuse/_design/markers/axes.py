"""The periods or levels of a variable, in order, and the way to them from any rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few
from spfuse._formula.encoder import sorted_levels
from spfuse._formula.parse import Call
from spfuse._formula.scope import not_numbers
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Axis:
    """The distinct values that the fitted rows have."""

    name: str
    values: pd.Index
    categories: pd.Index | None  # of a Categorical, with those that have no rows
    ordered: bool  # whether it is an ordered Categorical

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Axis:
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = column.cat.remove_unused_categories().cat.categories
            return cls(name, used.rename(name), column.cat.categories, bool(column.cat.ordered))
        if column.dtype == object:
            values = pd.Index(sorted_levels(name, column), tupleize_cols=False)
        else:
            values = pd.Index(column.drop_duplicates().sort_values())
        return cls(name, values.rename(name), None, False)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def texts(self) -> list[str]:
        """Each value as a name shows it."""
        if self.values.dtype.kind == "f":
            return [str(value).removesuffix(".0") for value in self.values]
        values = self.values
        if isinstance(values, pd.DatetimeIndex) and (values == values.normalize()).all():
            return list(values.strftime("%Y-%m-%d"))
        return [str(value) for value in self.values]

    @property
    def notes(self) -> list[str]:
        if self.categories is None or len(self.categories) == len(self):
            return []
        unused = self.categories[~self.categories.isin(self.values)]
        return [f"Categories of {self.name} without rows are left out: {first_few(unused)}."]

    def find(self, column: Any, noun: str, remedy: str = "Recode or drop those rows.") -> Ints:
        """The position of each value, or -1 where it is missing. An unknown one is an error."""
        codes, distinct = pd.factorize(pd.Series(column))
        distinct = pd.Index(list(distinct), tupleize_cols=False)
        position = self.values.get_indexer(distinct)
        if (position < 0).any():
            unknown = [str(v) if hasattr(v, "year") else v for v in distinct[position < 0]]
            raise InputError(
                f"{self.name} has the {noun} {first_few(unknown)}, which is not among those of "
                f"the fit: {first_few(self.texts, 8)}. {remedy}"
            )
        return np.append(position, -1).astype(np.int32)[codes]

    @cached_property
    def time(self) -> Floats:
        """The time of each period, in `unit`."""
        return self.times(self.values)

    @property
    def unit(self) -> str:
        """What one unit of `times` is."""
        if self.ordered:
            return "category"
        return {"number": f"unit of {self.name}", "period": "period"}.get(self._kind, "day")

    @cached_property
    def _kind(self) -> str:
        return _kind_of_time(self.values)

    def times(self, column: Any) -> Floats:
        """Values of this variable, fitted or not, as numbers; NaN where missing."""
        codes, distinct = pd.factorize(pd.Series(column))
        values = pd.Index(list(distinct), tupleize_cols=False)
        return np.append(self._numbers(values) if len(values) else [], np.nan)[codes]

    def _numbers(self, values: pd.Index) -> Floats:
        if self.ordered:
            assert self.categories is not None
            everything = Axis(self.name, self.categories, None, True)
            return everything.find(values, "period").astype(np.float64)
        kind, found = self._kind, _kind_of_time(values)
        try:
            if kind != found and (kind == "number" or found != "label"):
                raise TypeError(f"it now holds {first_few(map(str, values), 3)}")
            if kind == "number":
                return values.to_numpy(np.float64)
            if kind == "period":
                return pd.PeriodIndex(values, dtype=self.values.dtype).asi8.astype(np.float64)
            read = pd.to_datetime if kind == "date" else pd.to_timedelta
            return ((read(values) - read(self.values[:1])[0]) / _DAY).to_numpy(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.name} held {kind}s such as {self.texts[0]} in the fit, but {error}. "
                "Give values of the same kind."
            ) from None


def level_axis(name: str, column: pd.Series) -> Axis:
    axis = Axis.of(name, column)
    if len(axis) < 2:
        raise InputError(
            f"{name} is constant: its only level is {first_few(axis.values)}. "
            "Remove it from the formula."
        )
    return axis


def ordered_axis(name: str, column: pd.Series, user: object) -> Axis:
    """The periods in the order of time, which ``user`` needs."""
    axis = Axis.of(name, column)
    if not axis.ordered and _kind_of_time(axis.values) == "label":
        raise InputError(
            f"{user} needs periods that have an order, but {not_numbers(axis.values)}. Make {name} "
            "numbers, dates (pd.to_datetime), periods or an ordered Categorical."
        )
    if not axis.ordered and axis.categories is not None:  # times that happen to be categories
        axis = Axis(name, axis.values.sort_values(), axis.categories, False)
    return axis


def time_axis(name: str, column: pd.Series, call: Call) -> Axis:
    axis = ordered_axis(name, column, call)
    if len(axis) < call.order + 2:
        remedy = "Lower the order, or remove it." if call.order else "Remove it."
        raise InputError(
            f"{call} needs at least {call.order + 2} distinct periods, but {name} has "
            f"{len(axis)}: {first_few(axis.texts)}. {remedy}"
        )
    if not (np.diff(axis.time) > 0).all():
        raise InputError(f"The periods of {name} are too large to tell apart. Subtract the first.")
    return axis


def _kind_of_time(values: pd.Index) -> str:
    found = pd.api.types.infer_dtype(values)
    if found in ("integer", "floating", "mixed-integer-float", "boolean"):
        return "number"
    if found.startswith("date"):
        return "date"
    return {"timedelta": "duration", "timedelta64": "duration", "period": "period"}.get(
        found, "label"
    )
