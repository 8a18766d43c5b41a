"""Colour scales that readers with any colour vision can follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from spfuse._util.arrays import Floats

_MISSING = "#d4d4d4"
_CONSTANT = "#b9cfdd"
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
