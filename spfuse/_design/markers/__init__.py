"""What each marker of a formula means.

A marker makes effects. An effect is a block or a trend with labels: it builds its part of the
problem, numbers and names its parameters, and finds the nodes of new rows.
"""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from spfuse._design.markers.axes import Axis, level_axis, time_axis
from spfuse._design.markers.base import Effect
from spfuse._design.markers.levels import Levels, LocalLevels
from spfuse._design.markers.space import Drifting, OverSites, PerPeriod
from spfuse._design.markers.time import Steps, TrendEffect
from spfuse._errors import InputError
from spfuse._formula.parse import FIELD_MARKERS, Call, Formula


def effects_of(
    call: Call, columns: tuple[str, ...], labels: Mapping[str, pd.Series], formula: Formula
) -> tuple[list[Effect], list[TrendEffect]]:
    """The effects of one marker, from its design columns and the fitted rows' ``labels``."""
    if call.name == "levels":
        return [Levels("levels", (), level_axis(v, labels[v])) for v in call.variables], []
    if call.is_spatial:
        return _over_sites(call, columns, labels, formula), []
    axes = [time_axis(name, labels[name], call) for name in call.variables]
    if call.order == 0:
        return [Steps(call.name, (), axis) for axis in axes], []
    stepped = {v for c in formula.calls if c.is_time and c.order == 0 for v in c.variables}
    names = [f"trend({a.name})" if a.name in stepped else a.name for a in axes]
    return [], [TrendEffect(a, call.order, name) for a, name in zip(axes, names, strict=True)]


def _over_sites(
    call: Call, columns: tuple[str, ...], labels: Mapping[str, pd.Series], formula: Formula
) -> list[Effect]:
    if call.terms and not columns:
        raise InputError(f"{call} adds no column to the other terms. Remove it, or them.")
    groups = [columns] if call.name == "regimes" else [(name,) for name in columns]
    if call.name in FIELD_MARKERS:
        return [Drifting(call.name, group) for group in groups]
    if call.per is None:
        return [
            *(OverSites(call.name, group) for group in groups),
            *(LocalLevels("local", (), level_axis(v, labels[v])) for v in call.variables),
        ]
    periods = Axis.of(call.per, labels[call.per])
    timed = [c for c in formula.calls if c.is_time and call.per in c.variables]
    centred = bool(timed) and () in call.terms
    if centred and len(groups[0]) > 1:
        raise InputError(
            f"{timed[0]} is confounded with {call}, whose maps already give each period its own "
            "level. Write local() for regimes(), which centres the intercept's maps, or remove "
            f"{timed[0]}."
        )
    return [
        PerPeriod(call.name, group, periods, centred and group == ("Intercept",))
        for group in groups
    ]
