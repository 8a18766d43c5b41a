"""The opening of a mixed model's summary: what was found for each column, and each jump."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spfuse._design.markers.space import OverSites
from spfuse._inference.estimate.contrasts import jump_table
from spfuse._inference.estimate.rates import as_ratio
from spfuse._inference.estimate.record import Estimate
from spfuse._linalg.mixed.estimate import Field
from spfuse._present.readings import Reading, site_readings
from spfuse._present.summary.cells import Estimates, count, number, table
from spfuse._present.summary.tables import Sentences, Table
from spfuse._util.arrays import Floats
from spfuse._util.words import counted, listed

_MOST_SIZES = 4  # regions whose sizes a sentence gives


def opening_tables(estimates: Estimates, alpha: float, per: float | None) -> Iterator[Table]:
    fit = estimates.fit
    if found := list(findings(fit, alpha, per)):
        yield Sentences("What was found", found)
    jumps = jump_table(fit, alpha)
    shown = [
        own.loc[own["sites"].nlargest(estimates.listed(len(own))).index.sort_values()]
        for _, own in jumps.groupby("term", sort=False)
    ]
    if not shown:
        return
    jumps, limits = pd.concat(shown), estimates.header[4:]
    names = (jumps["second"] + " - " + jumps["first"]).tolist()
    figures = jumps[["difference", "std_err", "lower", "upper"]].to_numpy()
    body = [[name, *map(_cell, row)] for name, row in zip(names, figures, strict=True)]
    yield table("Jumps at borders", ["", "jump", "std err", *limits], body)
    if fit.family.ratio:
        names = (jumps["second"] + " / " + jumps["first"]).tolist()
        ratios = as_ratio(figures[:, [0, 2, 3]])
        body = [[name, *map(_cell, row)] for name, row in zip(names, ratios, strict=True)]
        yield table(f"Jumps at borders, as {fit.family.ratio}s", ["", "ratio", *limits], body)


def findings(
    fit: Estimate, alpha: float = 0.05, per: float | None = None
) -> Iterator[tuple[str, str]]:
    """Each column or effect that may vary, with a few sentences on it."""
    readings, jumps, absent = site_readings(fit, per), jump_table(fit, alpha), fit.predictor.absent
    for b, effect in fit.design.schema.maps.items():
        if not effect.kind.is_single_map:
            yield from _copies(fit, b, effect)
            continue
        size, field = np.bincount(fit.predictor.labels[b]), fit.predictor.field(b)
        for name, levels in zip(effect.columns, fit.predictor.values[b].T, strict=True):
            if name in absent:
                continue
            reading, parts = readings[name], []
            if len(size) > 1:
                parts.append(_borders(fit, size, jumps[jumps["term"] == name], alpha))
            if field and field.values.any():
                parts += _field(fit, field, reading.of(levels + field.values), reading, len(size))
            elif len(size) > 1:
                parts.append(f"Constant within each, {_span(reading.of(levels), reading)}.")
            else:
                parts.append(f"Constant at {_short(reading.of(levels)[0])}{_unit(reading)}.")
            yield name, " ".join(parts)
    for profile in fit.profiles:
        pieces = int(profile.group.max()) + 1
        if profile.is_time:
            noun = "bend" if profile.order else "change point"
            yield profile.name, f"{counted(pieces - 1, noun)}." if pieces > 1 else f"No {noun}."
        else:
            yield profile.name, f"{len(profile.axis):,} levels in {counted(pieces, 'group')}."


def _copies(fit: Estimate, b: int, effect: OverSites) -> Iterator[tuple[str, str]]:
    axis = effect.per or effect.baseline
    assert axis is not None
    maps = fit.predictor.labels[b].reshape(len(axis), -1)
    varied = int((np.ptp(maps, axis=1) > 0).sum())
    for name in effect.subjects:
        yield name, f"A map for each {axis.name}, with borders in {varied:,} of {len(axis):,}."


def _borders(fit: Estimate, size: np.ndarray, jumps: pd.DataFrame, alpha: float) -> str:
    sizes = f"{size.min():,} to {size.max():,}"
    if len(size) <= _MOST_SIZES:
        sizes = listed([count(one) for one in size], "and")
    text = "A border between" if len(size) == 2 else f"Borders between {len(size):,}"
    text += f" regions of {sizes} sites"
    if jumps.empty:
        return f"{text}."
    ratio = bool(fit.family.ratio)
    shown, by = (as_ratio, "a factor of ") if ratio else (np.asarray, "")
    if len(jumps) > 1:
        ends = shown(np.quantile(jumps["difference"].abs(), [0, 1]))
        return f"{text}, with jumps of {by}{' to '.join(_apart(ends))}."
    figures = shown(jumps[["difference", "lower", "upper"]].to_numpy()[0])
    text += f". It jumps by {by}{_short(figures[0])}"
    if not np.isnan(figures).any():
        text += f" ({100 * (1 - alpha):g}% interval {' to '.join(_apart(figures[1:]))})"
    return text + (" into the smaller." if size[0] > size[-1] else ".")


def _field(
    fit: Estimate, field: Field, whole: Floats, reading: Reading, regions: int
) -> Iterator[str]:
    span, scale = _span(whole, reading), ""
    if fit.family.ratio:
        scale = f" on the {'logit' if fit.family.has_trials else 'log'} scale"
    if field.drift_sd:
        reach = f"over a range of {_distance(fit, field.range)}"
        if regions == 1:
            yield f"Drifts {span}, {reach}."
        else:
            yield f"It also drifts, with sd {_short(field.whole_sd)}{scale}, {reach}."
    if field.site_sd:
        effects = "site effects" if field.carry else "independent site effects"
        effects += f" of sd {_short(field.site_sd)}{scale}"
        effects += ", which are alike between neighbours" * bool(field.carry)
        if field.drift_sd:
            yield (
                f"That includes {effects}." if regions == 1 or field.carry else f"It has {effects}."
            )
        else:
            yield f"{'Drifts on a fine scale, as' if field.carry else 'No drift, but'} {effects}."
    if regions > 1 or not field.drift_sd:
        yield f"In all it runs {span}."


def _distance(fit: Estimate, reach: float) -> str:
    site_map = fit.design.schema.site_map
    if site_map is None or site_map.positions is None:
        return f"{_short(reach, 2)} edges"
    unit = "km" if site_map.positions.locations.lonlat else "in the coordinates' units"
    return f"{_short(reach, 2)} {unit}"


def _span(values: Floats, reading: Reading) -> str:
    return f"from {' to '.join(_apart(np.quantile(values, [0, 1])))}{_unit(reading)}"


def _unit(reading: Reading) -> str:
    return f" ({' '.join(reading.label.split())})" * bool(reading.label)


def _apart(ends: Floats) -> list[str]:
    """Two numbers, with digits enough to show how far apart they are."""
    gap, size = abs(ends[1] - ends[0]), np.abs(ends).max()
    digits = int(np.clip(np.ceil(np.log10(size / gap)) + 1, 3, 10)) if 0 < gap < np.inf else 3
    return [_short(end, digits) for end in ends]


def _short(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0
    if not 1e-4 <= abs(rounded) < 1e9:
        return f"{rounded:.{digits}g}"
    return f"{rounded:,.{max(digits - 1 - int(np.floor(np.log10(abs(rounded)))), 0)}f}"


def _cell(value: float) -> str:
    return "" if np.isnan(value) else number(value)
