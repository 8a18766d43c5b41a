"""The partition that a user gives: regions, change points and groups of levels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Partition
from spfuse._design.design import Design
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.levels import Levels, LocalLevels
from spfuse._design.markers.space import OverCopies, OverSites
from spfuse._design.markers.time import Steps, TrendEffect
from spfuse._design.regions import MapReader, legend
from spfuse._errors import InputError, first_few
from spfuse._formula.scope import column
from spfuse._graph.ids import as_index
from spfuse._util.arrays import Ints


def given_partition(design: Design, regions: Any) -> tuple[Partition, tuple[str, ...]]:
    """The user's partition, and sentences that say how it was read."""
    schema = design.schema
    given, one_map = _by_name(design, regions)
    notes: list[str] = []
    found = []
    for effect, block in zip(schema.effects, design.problem.blocks, strict=True):
        if isinstance(effect, OverSites):
            labels, said = _over_sites(design, effect, block.node, given, one_map)
        else:
            assert isinstance(effect, Steps | Levels)
            labels, said = _along(design, effect, block.node, given)
        found.append(np.unique(labels, return_inverse=True)[1].astype(np.int32))
        notes += said
    knots = []
    for effect_of_time, trend in zip(schema.trends, design.problem.trends, strict=True):
        labels, said = _along(design, effect_of_time, trend.node, given)
        knots.append(_knots(effect_of_time, labels, is_given=not said))
        notes += said
    return Partition(tuple(found), (), tuple(knots)), tuple(dict.fromkeys(notes))


def _by_name(design: Design, regions: Any) -> tuple[Mapping[Any, Any], Any]:
    """What is given under the name of a column or variable, or else the one map for all."""
    schema = design.schema
    variables = [e.axis.name for e in schema.effects if isinstance(e, Steps | Levels | LocalLevels)]
    variables += [trend.name for trend in schema.trends]
    names = dict.fromkeys([*variables, *schema.varying_columns, *schema.site_columns])
    if isinstance(regions, pd.DataFrame) and design.sites is not None:
        return dict(regions.items()), None
    if isinstance(regions, Mapping) and (not regions or any(key in names for key in regions)):
        unknown = [key for key in regions if key not in names]
        if unknown:
            raise InputError(
                f"Nothing in the model is named {first_few(unknown)}. What varies is "
                f"{first_few(names, 8)}."
            )
        return regions, None
    if design.sites is not None:
        return {}, regions
    if len(variables) > 1:
        raise InputError(f"Give a dict with an entry for each of {first_few(variables, 8)}.")
    return {variables[0]: regions}, None


def _over_sites(
    design: Design, effect: OverSites, node: Ints, given: Mapping[Any, Any], one_map: Any
) -> tuple[np.ndarray, tuple[str, ...]]:
    reader, names = MapReader(design), effect.subjects
    maps = [one_map] if one_map is not None else [given[name] for name in names if name in given]
    subject = "Regions" if one_map is not None else f"Regions of {', '.join(names)}"
    found: list[tuple[np.ndarray, list[Any]]]
    if not isinstance(effect, OverCopies):
        found = [reader.read(one) for one in maps]
    elif maps:
        found = [reader.read_copies(one, node, len(effect.axis)) for one in maps]
        subject = subject if effect.columns else ""  # regions are numbered across the levels
    else:
        found = _column_by_column(reader, effect, given)
    if not found:
        varying = first_few(design.schema.site_columns)
        lacking = next(name for name in effect.site_columns if name not in given)
        raise InputError(
            f"The regions have no column {lacking!r}. Give one for each varying column "
            f"({varying}), or one Series for all."
        )
    if any(not np.array_equal(labels, found[0][0]) for labels, _ in found):
        raise InputError(
            f"{first_few(effect.columns)} share one map in {effect.marker}(), but their regions "
            "differ. Give them the same regions, or use local()."
        )
    return found[0][0], legend(subject, found[0][1]) if subject else ()


def _column_by_column(
    reader: MapReader, effect: OverCopies, given: Mapping[Any, Any]
) -> list[tuple[np.ndarray, list[Any]]]:
    """Read a map for each period or level, from columns like those of ``result.regions``."""
    found: list[tuple[np.ndarray, list[Any]]] = []
    for names in np.reshape(effect.site_columns, (len(effect.columns) or 1, -1)).tolist():
        if not all(name in given for name in names):
            continue
        maps = [reader.read(given[name]) for name in names]
        size = len(maps[0][0])
        if isinstance(effect, LocalLevels):  # a label means the same at every level
            labels = [0] * size + [key[region] for regions, key in maps for region in regions]
            found.append((pd.factorize(pd.Series(labels, dtype=object))[0], []))
        else:
            found.append((np.concatenate([m + i * size for i, (m, _) in enumerate(maps)]), []))
    return found


def _along(
    design: Design, effect: Steps | Levels | TrendEffect, node: Ints, given: Mapping[Any, Any]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A label for each period or level."""
    axis, is_time = effect.axis, not isinstance(effect, Levels)
    noun = "period" if is_time else "level"
    name = effect.name if isinstance(effect, TrendEffect) else axis.name
    if name not in given:
        if any(t.axis.name == axis.name != t.name for t in design.schema.trends):
            # With a value for each period, either effect would leave nothing to the other.
            note = f"Nothing was given for {name}, so it has no change points."
            return np.zeros(len(axis), np.int32), (note,)
        note = f"Nothing was given for {name}, so each of its {noun}s has its own value."
        return np.arange(len(axis)), (note,)
    spec = given[name]
    if isinstance(spec, pd.DataFrame) and {"segment", "group"} & set(spec):
        spec = spec["segment" if "segment" in spec else "group"]
    if isinstance(spec, str):
        values = column(design.table, spec, "The column of segments or groups").iloc[design.rows]
        labels = _labels_at(axis, node, values, noun)
    elif isinstance(spec, Mapping | pd.Series):
        keys, values = zip(*spec.items(), strict=True) if len(spec) else ((), ())
        labels = _labels_at(axis, axis.find(as_index(list(keys)), noun), pd.Series(values), noun)
    elif not pd.api.types.is_list_like(spec) or isinstance(spec, pd.DataFrame):
        example = "a list of change points" if is_time else "a list of groups of levels"
        raise InputError(
            f"For {name}, give {example}, a dict or Series of labels by {noun}, or the name "
            f"of a column, but got {spec!r}."
        )
    else:
        labels = _segments(axis, list(spec)) if is_time else _groups(axis, list(spec))
    return (np.r_[0, np.cumsum(np.diff(labels) != 0)] if is_time else labels), ()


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


def _knots(effect: TrendEffect, labels: np.ndarray, is_given: bool) -> Ints:
    axis, shift = effect.axis, effect.knot_shift
    knots = np.flatnonzero(np.diff(labels)) + 1 - shift
    count = len(axis) - effect.order - 1
    inside = (knots >= 0) & (knots < count)
    if is_given and not inside.all():
        raise InputError(
            f"A trend of order {effect.order} in {axis.name} can bend only from "
            f"{axis.texts[shift]} to {axis.texts[shift + count - 1]}, but got "
            f"{axis.texts[knots[~inside][0] + shift]}."
        )
    return knots[inside].astype(np.int32)
