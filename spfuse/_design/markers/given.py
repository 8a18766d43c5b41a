"""Read what a user gave for one effect: a map, change points or groups of levels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis
from spfuse._design.regions import MapReader
from spfuse._design.sites import Sites
from spfuse._errors import InputError, first_few
from spfuse._formula.scope import column
from spfuse._graph.ids import as_index
from spfuse._util.arrays import Ints


@dataclass(frozen=True, eq=False)
class Given:
    """The argument of ``oracle``, with the rows that it may refer to."""

    named: Mapping[Any, Any]  # by the name of a column or variable
    one_map: Any  # or else for every column
    table: pd.DataFrame
    rows: np.ndarray
    sites: Sites | None
    site_columns: Sequence[str]
    shared_times: set[str] = field(default_factory=set)  # that have both steps and a trend
    notes: list[str] = field(default_factory=list)  # on how it was read

    @property
    def reader(self) -> MapReader:
        assert self.sites is not None
        return MapReader(self.table, self.sites, self.rows)

    def along(self, name: str, axis: Axis, node: Ints, is_time: bool) -> np.ndarray:
        """A label for each period or level."""
        noun = "period" if is_time else "level"
        if name not in self.named:
            # With a value for each period, steps or a trend would leave nothing to the other.
            flat = axis.name in self.shared_times
            so = "it has no change points" if flat else f"each of its {noun}s has its own value"
            self.notes.append(f"Nothing was given for {name}, so {so}.")
            return np.zeros(len(axis), np.int32) if flat else np.arange(len(axis))
        spec = self.named[name]
        if isinstance(spec, pd.DataFrame) and {"segment", "group"} & set(spec):
            spec = spec["segment" if "segment" in spec else "group"]
        if isinstance(spec, str):
            values = column(self.table, spec, "The column of segments or groups").iloc[self.rows]
            labels = _labels_at(axis, node, values, noun)
        elif isinstance(spec, Mapping | pd.Series):
            keys, values = zip(*spec.items(), strict=True) if len(spec) else ((), ())
            labels = _labels_at(
                axis, axis.find(as_index(list(keys)), noun), pd.Series(values), noun
            )
        elif not pd.api.types.is_list_like(spec) or isinstance(spec, pd.DataFrame):
            example = "a list of change points" if is_time else "a list of groups of levels"
            raise InputError(
                f"For {name}, give {example}, a dict or Series of labels by {noun}, or the name "
                f"of a column, but got {spec!r}."
            )
        else:
            labels = _segments(axis, list(spec)) if is_time else _groups(axis, list(spec))
        return np.r_[0, np.cumsum(np.diff(labels) != 0)] if is_time else labels


def _labels_at(axis: Axis, at: Ints, values: pd.Series, noun: str) -> np.ndarray:
    codes = pd.factorize(values)[0]
    at, codes = at[(at >= 0) & (codes >= 0)], codes[(at >= 0) & (codes >= 0)]
    labels = np.full(len(axis), -1)
    labels[at] = codes
    bad = np.union1d(at[labels[at] != codes], np.flatnonzero(labels < 0))
    if len(bad):
        raise InputError(
            f"Each {noun} of {axis.name} needs exactly one label, but there is none or several for "
            f"{first_few(axis.texts[i] for i in bad)}."
        )
    return labels


def _segments(axis: Axis, change_points: list[Any]) -> np.ndarray:
    """Each segment starts at the first period that is not before its change point."""
    starts = np.searchsorted(axis.time, axis.times(change_points))
    outside = (starts == 0) | (starts == len(axis))
    if outside.any():
        raise InputError(
            f"Change points of {axis.name} must be after {axis.texts[0]} and not after "
            f"{axis.texts[-1]}, but got {change_points[int(outside.argmax())]}."
        )
    return np.searchsorted(np.sort(starts), np.arange(len(axis)), side="right")


def _groups(axis: Axis, groups: list[Any]) -> np.ndarray:
    """Levels that no group names stay alone."""
    labels = np.arange(len(axis))
    for number, group in enumerate(groups, len(axis)):
        if isinstance(group, Hashable) and not isinstance(group, tuple | frozenset):
            raise InputError(
                f"Give the merged levels of {axis.name} as a list of lists, such as "
                f"[{axis.values[:2].tolist()}], but got {groups!r}."
            )
        members = axis.find(list(group), "level", "Check its spelling.")
        if (labels[members] >= len(axis)).any():
            raise InputError(f"A level of {axis.name} in {list(group)} is also in another group.")
        labels[members] = number
    return labels
