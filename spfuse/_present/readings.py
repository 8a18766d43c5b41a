"""The scale on which a figure shows each coefficient: as it is, as a rate or as a ratio."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from spfuse._core.families import Family, Poisson
from spfuse._inference.estimate.rates import baseline, rate_unit
from spfuse._inference.estimate.record import Estimate
from spfuse._util.arrays import Floats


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


def contrast_reading(fit: Estimate) -> Reading:
    """For any coefficient but an intercept."""
    if not fit.family.ratio:
        return Reading(fit.family)
    return Reading(Poisson(), fit.family.ratio, is_ratio=True)


def relative_readings(fit: Estimate, own: dict[str, Reading]) -> dict[str, Reading]:
    """For the columns of `site_readings`, where each is set against the map's average."""
    if not fit.family.ratio:
        return dict.fromkeys(own, Reading(fit.family, "difference from the map's average"))
    risk = Reading(Poisson(), "relative risk", is_ratio=True)
    ratio = replace(risk, label=f"{fit.family.ratio} over the map's average")
    return {name: ratio if reading.is_ratio else risk for name, reading in own.items()}


def site_readings(fit: Estimate, per: float | None) -> dict[str, Reading]:
    """For each column of ``local_params``."""
    schema = fit.design.schema
    readings = dict.fromkeys(schema.site_columns, contrast_reading(fit))
    if not fit.family.ratio and per is None:
        return readings
    per, unit = rate_unit(fit, per)
    rate = Reading(fit.family, f"{unit}\n{baseline(fit)}".strip(), per)
    for effect in schema.maps.values():
        if "Intercept" in effect.columns and not effect.is_centred:
            copies = len(effect.site_columns) // len(effect.columns)
            first = copies * effect.columns.index("Intercept")
            readings |= dict.fromkeys(effect.site_columns[first : first + copies], rate)
    return readings
