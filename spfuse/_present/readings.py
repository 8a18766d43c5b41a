"""The scale on which a figure shows each coefficient: as it is, as a rate or as a ratio."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from spfuse._core.families.base import Family, Poisson
from spfuse._design.markers.space import OverSites, PerPeriod
from spfuse._inference.estimate.rates import baseline, rate_unit, ratio_name
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults


@dataclass(frozen=True)
class Reading:
    """A coefficient is shown as ``per * family.mean(coefficient)``."""

    family: Family
    label: str = ""
    per: float = 1.0
    is_ratio: bool = False

    def of(self, values: Any) -> Floats:
        return self.per * self.family.mean(values)

    def of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        names = table.columns.intersection(["estimate", "lower", "upper"])
        return table.assign(**{name: self.of(table[name].to_numpy()) for name in names})


def contrast_reading(result: FusedResults) -> Reading:
    """For any coefficient but an intercept."""
    if result._is_gaussian:
        return Reading(result._family)
    return Reading(Poisson(), ratio_name(result), is_ratio=True)


def site_readings(result: FusedResults, per: float | None) -> dict[str, Reading]:
    """For each column of ``local_params``."""
    schema = result._design.schema
    readings = dict.fromkeys(schema.site_columns, contrast_reading(result))
    if result._is_gaussian and per is None:
        return readings
    per, unit = rate_unit(result, per)
    rate = Reading(result._family, f"{unit}\n{baseline(result)}".strip(), per)
    for effect in schema.effects:
        if not isinstance(effect, OverSites) or "Intercept" not in effect.columns:
            continue
        if not (isinstance(effect, PerPeriod) and effect.centred):
            copies = len(effect.site_columns) // len(effect.columns)
            first = copies * effect.columns.index("Intercept")
            readings |= dict.fromkeys(effect.site_columns[first : first + copies], rate)
    return readings
