"""Panels that show a fit's residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from spfuse._present.drawing.canvas import Canvas
from spfuse._present.drawing.scales import colour_scale
from spfuse._present.drawing.style import FAINT, light_axes
from spfuse._present.plots.maps import add_key
from spfuse._util.arrays import Floats

_POINT, _LINE = "#2f6690", "#b5442e"
_MOST_VECTOR_POINTS = 5_000


def residual_map(ax: Axes, canvas: Canvas, values: Floats, title: str) -> None:
    """``values`` has an entry for each node, and is NaN where it has no rows."""
    scale = colour_scale(values)
    canvas.fill(ax, values, scale)
    ax.set_title(title, fontsize=10)
    add_key(ax, canvas, scale)


def moran_scatter(ax: Axes, values: Floats, lagged: Floats, statistic: float) -> None:
    """Each site against its neighbours, about a line whose slope is Moran's I."""
    ax.axvline(0, color=FAINT, linewidth=0.6)
    ax.axhline(0, color=FAINT, linewidth=0.6)
    if np.isfinite(statistic):
        ax.axline((0, 0), slope=statistic, color=_LINE, linewidth=1.2, zorder=3)
    title = f"Moran's I = {statistic:.3f}".replace("-", "\N{MINUS SIGN}")
    _points(ax, values, lagged, title, "residual at the site", "mean of its neighbours")


def against_fit(ax: Axes, fitted: Floats, resid: Floats, label: str) -> None:
    ax.axhline(0, color=_LINE, linewidth=1.2, zorder=3)
    _points(ax, fitted, resid, "Residuals against the fit", label, "Pearson residual")


def normal_quantiles(ax: Axes, resid: Floats, label: str) -> None:
    """Sorted residuals against a normal sample's, about the line through the quartiles."""
    low, high = np.quantile(resid, [0.25, 0.75])
    slope = (high - low) / (2 * ndtri(0.75))
    ax.axline((0, (low + high) / 2), slope=slope, color=_LINE, linewidth=1.2, zorder=3)
    normal = ndtri((np.arange(len(resid)) + 0.5) / len(resid))
    _points(ax, normal, np.sort(resid), "Normal Q-Q", "normal quantile", label)


def _points(ax: Axes, x: Floats, y: Floats, title: str, xlabel: str, ylabel: str) -> None:
    many = len(x) > _MOST_VECTOR_POINTS
    style: dict[str, Any] = {"markersize": 1.5 if many else 3.5, "markeredgewidth": 0}
    ax.plot(x, y, "o", color=_POINT, alpha=0.3 if many else 0.6, rasterized=many, **style)
    ax.set_title(title, fontsize=10)
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    light_axes(ax)
