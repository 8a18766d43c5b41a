"""Colour scales that readers with any colour vision can follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from spfuse._arrays import Floats

_MISSING = "#d4d4d4"
_CONSTANT = "#b9cfdd"
_TAIL = 0.02  # the share of sites at each end that may lie off the scale


@dataclass(frozen=True)
class Scale:
    """How values become colours. One scale can serve many maps, to make them comparable."""

    cmap: Colormap
    norm: Normalize
    extend: Literal["neither", "min", "max", "both"] = "neither"
    constant: float | None = None  # the value, if there is only one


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
    ends: tuple[Literal["neither", "min", "max", "both"], ...] = ("neither", "min", "max", "both")
    extend = ends[int(least < low) + 2 * int(most > high)]
    return Scale(colours.with_extremes(bad=_MISSING), Normalize(low, high), extend)


def _bulk(values: Floats) -> tuple[float, float]:
    """Return the range of the values, less the few far enough out to wash out the rest."""
    low = np.quantile(values, _TAIL, method="lower")
    high = np.quantile(values, 1 - _TAIL, method="higher")
    if low < high:
        reach = (high - low) / 4
        values = values[(values >= low - reach) & (values <= high + reach)]
    return float(values.min()), float(values.max())
