"""Coefficients along a solution path."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from spfuse._present.drawing.scales import ratio_ticks
from spfuse._present.drawing.style import light_axes, plain_legend
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELLED = 10
_MOST_DRAWN = 2000


def coefficient_paths(
    lams: Floats, coefs: Floats, names: list[str] | None, mark: float | None, ax: Axes | None
) -> Figure:
    """Draw a line for each row of ``coefs``: named if they are few, else coloured by position."""
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    if ax is None:
        ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    ax.set_xscale("log")
    first = len(ax.lines)
    if len(coefs) <= _MOST_LABELLED:
        for j, coef in enumerate(coefs):
            ax.plot(lams, coef, label=names[j] if names else f"coefficient {j}")
    else:
        drawn = np.arange(0, len(coefs), 1 + (len(coefs) - 1) // _MOST_DRAWN)
        segments = [np.column_stack([lams, coefs[j]]) for j in drawn]
        lines = LineCollection(segments, array=drawn, linewidths=0.7, alpha=0.8)
        ax.add_collection(lines)
        ax.autoscale_view()
        label = "Position of the coefficient"
        if len(drawn) < len(coefs):
            label += f" ({len(drawn):,} of {len(coefs):,} drawn)"
        ax.figure.colorbar(lines, ax=ax, label=label)
    if mark is not None:
        ax.axvline(mark, color="black", linestyle="--", linewidth=1, label=f"lam = {mark:.3g}")
    if mark is not None or len(coefs) <= _MOST_LABELLED:
        plain_legend(ax, list(ax.lines)[first:])
    ratio_ticks(ax.xaxis)
    ax.set(xlabel="lam", ylabel="Coefficient")
    light_axes(ax)
    return cast("Figure", ax.figure)
