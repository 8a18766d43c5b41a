"""Colour scales that readers with any colour vision can follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize, to_rgba
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullLocator,
)

from spfuse._util.arrays import Bools, Floats

_MISSING = "#d4d4d4"
_CONSTANT = "#b9cfdd"
_VEIL, _SEEN = "#e0e0e0", 0.3  # a muted colour is this grey, with this share of its own
_ABOUT_THRESHOLD = "PuOr_r"  # red and blue are kept for either side of no effect
_LEANING = (0.1, 0.2)  # of exceedance; 0.2 and 0.8 are the usual limits on disease maps
_ENDS: tuple[Literal["neither", "min", "max", "both"], ...] = ("neither", "min", "max", "both")
_TAIL = 0.02  # the share of sites at each end that may lie off the scale
_WIDEST = np.log(1e7)  # a ratio beyond this stands for zero or infinity, and sets no scale


@dataclass(frozen=True)
class Scale:
    """How values become colours. One scale can serve many maps, to make them comparable."""

    cmap: Colormap
    norm: Normalize
    extend: Literal["neither", "min", "max", "both"] = "neither"
    constant: float | None = None  # the value, if there is only one
    label: str = ""  # what the values are, such as "rate ratio"
    neutral: float = 0.0  # the value that means no effect
    breaks: tuple[float, ...] = ()  # between its classes, if it has a few
    has_muted: bool = False  # whether some sites are muted, so that its key must show those colours

    @property
    def everywhere(self) -> str:
        """What stands in place of a key, where there is only one value."""
        assert self.constant is not None
        if np.isnan(self.constant):
            return "no estimate"
        return f"{self.constant:.4g} everywhere".replace("-", "\N{MINUS SIGN}")


def colour_scale(values: Floats, cmap: str | Colormap | None = None) -> Scale:
    """Choose a scale: diverging about zero where the sign changes, else sequential."""
    finite = values[np.isfinite(values)]
    least, most = (finite.min(), finite.max()) if finite.size else (np.nan, np.nan)
    if not most - least > 1e-12 * max(abs(least), abs(most)):
        flat = ListedColormap([_CONSTANT]).with_extremes(bad=_MISSING)
        return Scale(flat, Normalize(0, 1), constant=float(least))
    low, high = _bulk(finite)
    diverging = least < 0 < most
    if diverging:
        high = max(-low, high)
        low = -high
    if cmap is None:
        # The darkest ends are kept for values off the scale; borders would be lost on them.
        whole, start, stop = ("RdBu_r", 0.11, 0.89) if diverging else ("YlGnBu", 0.13, 0.8)
        ramp = colormaps[whole]
        colours: Colormap = ListedColormap(ramp(np.linspace(start, stop, 255)), whole)
        colours = colours.with_extremes(under=ramp(0.0), over=ramp(1.0))
    else:
        colours = colormaps.get_cmap(cmap)
    extend = _ENDS[int(least < low) + 2 * int(most > high)]
    return Scale(colours.with_extremes(bad=_MISSING), Normalize(low, high), extend)


def ratio_scale(ratios: Floats, cmap: str | Colormap | None = None) -> Scale:
    """A logarithmic scale, diverging about one where the ratios lie on both sides of it."""
    logs = np.log(np.maximum(ratios, 1e-300))
    usual = logs[np.abs(logs) < _WIDEST]
    if not len(usual) or np.ptp(usual) == 0:
        usual = logs
    scale = replace(colour_scale(usual, cmap), neutral=1.0)
    if scale.constant is not None:
        return replace(scale, constant=float(np.exp(scale.constant)))
    low, high = float(scale.norm.vmin or 0), float(scale.norm.vmax or 0)
    extend = _ENDS[int(logs.min() < low) + 2 * int(logs.max() > high)]
    return replace(scale, norm=LogNorm(np.exp(low), np.exp(high)), extend=extend)


def field_scale(
    values: Floats, cmap: str | Colormap | None, *, log: bool, has_neutral: bool
) -> Scale:
    """A scale that spans a continuous field and no more, so that its gradients show.

    If it ``has_neutral``, the colours diverge from zero, or on a ``log`` scale from one.
    """
    shown = np.log(np.maximum(values, 1e-300)) if log else values
    scale = colour_scale(shown if has_neutral else shown - shown.min(), cmap)
    if scale.constant is not None:
        return replace(scale, constant=float(values[0]))
    (low, high), colours = _bulk(shown), scale.cmap
    if has_neutral and shown.min() < 0 < shown.max():
        part = ListedColormap(colours(scale.norm(np.linspace(low, high, 255))))
        under, over = colours(
            scale.norm(np.array([low, high]) + (high - low) * np.array([-0.1, 0.1]))
        )
        colours = part.with_extremes(under=under, over=over, bad=_MISSING)
    extend = _ENDS[int(shown.min() < low) + 2 * int(shown.max() > high)]
    norm = LogNorm(np.exp(low), np.exp(high)) if log else Normalize(low, high)
    return Scale(colours, norm, extend, neutral=float(log))


def centred_scale(
    values: Floats, centre: float, cmap: str | Colormap | None, *, log: bool
) -> Scale:
    """As `field_scale`, diverging from a threshold among the values or near them."""
    away = np.log(np.maximum(values / centre, 1e-300)) if log else values - centre
    beside = np.ptp(_bulk(away)) * np.array([-0.05, 0.05])  # so that it has both sides
    away = np.r_[away, beside.repeat(len(away) // 20 + 1)]
    away = np.exp(away) if log else away
    scale = field_scale(away, _ABOUT_THRESHOLD if cmap is None else cmap, log=log, has_neutral=True)
    ends = np.array([scale.norm.vmin, scale.norm.vmax])
    return replace(scale, norm=LogNorm(*(ends * centre)) if log else Normalize(*(ends + centre)))


def exceedance_scale(tail: float) -> Scale:
    """Classes of probability about a half. Only those within ``tail`` of 0 or 1 are not muted."""
    low = [tail, *(one for one in _LEANING if one > tail + 0.01)]
    breaks = np.round([0, *low, *(1 - one for one in low[::-1]), 1], 12)
    away = np.array([0.39, 0.17, 0.09][: len(low)])
    ramp = colormaps[_ABOUT_THRESHOLD]
    colours = ListedColormap([*ramp(0.5 + 1.1 * -away), "#efefef", *ramp(0.5 + 0.9 * away[::-1])])
    norm = BoundaryNorm(breaks, colours.N, clip=True)
    return Scale(colours.with_extremes(bad=_MISSING), norm, breaks=tuple(breaks))


def colours_of(values: Floats, scale: Scale) -> Floats:
    return np.asarray(scale.cmap(scale.norm(np.ma.masked_invalid(values))))


def muted(colours: Floats) -> Floats:
    return np.asarray(_SEEN * colours + (1 - _SEEN) * np.array(to_rgba(_VEIL)))


def with_muted(values: Floats, is_muted: Bools, scale: Scale) -> tuple[Floats, Scale]:
    """Values and a scale that draw as these do, but for the muted ones."""
    colours = colours_of(values.ravel(), scale)
    colours[is_muted.ravel()] = muted(colours[is_muted.ravel()])
    _, first, code = np.unique(
        colours @ 256.0 ** np.arange(4), return_index=True, return_inverse=True
    )
    own = Scale(ListedColormap(colours[first]), Normalize(-0.5, len(first) - 0.5))
    return code.reshape(values.shape).astype(np.float64), own


def ratio_locator(low: float, high: float) -> Locator:
    if high < 2 * low:
        return MaxNLocator(4, steps=[1, 2, 5, 10])
    if high < 6 * low:
        # Even steps leave the low end bare, which the logarithm stretches.
        uneven = LogLocator(subs=(1, 1.5, 2, 3, 5, 7), numticks=12)
        ticks = np.asarray(uneven.tick_values(low, high))
        enough = np.count_nonzero((low <= ticks) & (ticks <= high)) >= 3
        return uneven if enough else MaxNLocator(5, steps=[1, 2, 5, 10])
    return LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,), numticks=7)


def key_locator(scale: Scale) -> Locator:
    """Where a colour bar is marked."""
    if scale.breaks:
        return FixedLocator(scale.breaks[1:-1])
    if isinstance(scale.norm, LogNorm):
        return ratio_locator(float(scale.norm.vmin or 0), float(scale.norm.vmax or 0))
    return MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])


def ratio_ticks(axis: Any) -> None:
    """Mark a logarithmic axis with a few plain numbers."""
    axis.set_major_locator(ratio_locator(*axis.get_view_interval()))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}" if x < 1e7 else f"{x:.0e}"))
    axis.set_minor_locator(NullLocator())


def ratio_limits(table: Any) -> tuple[float, float]:
    """A range for ratios that takes in one, and that no estimate without bounds can stretch."""
    logs = np.log(np.maximum(table["estimate"].to_numpy(), 1e-300))
    bounded = table["lower"].notna() if "lower" in table else np.abs(logs) < _WIDEST
    logs = np.append(logs[bounded] if logs[bounded].any() else logs, 0.0)
    reach = max(np.ptp(logs) / 2, 1.0)
    if "lower" in table:
        ends = np.log(np.maximum(table[["lower", "upper"]].dropna().to_numpy().ravel(), 1e-300))
        logs = np.append(logs, np.clip(ends, logs.min() - reach, logs.max() + reach))
    margin = 0.06 * np.ptp(logs) or 0.4
    return float(np.exp(logs.min() - margin)), float(np.exp(logs.max() + margin))


def _bulk(values: Floats) -> tuple[float, float]:
    """Return the range of the values, less the few far enough out to wash out the rest."""
    low = np.quantile(values, _TAIL, method="lower")
    high = np.quantile(values, 1 - _TAIL, method="higher")
    if low < high:
        reach = (high - low) / 4
        values = values[(values >= low - reach) & (values <= high + reach)]
    return float(values.min()), float(values.max())
