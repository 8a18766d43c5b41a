"""Arrange panels of different kinds in one figure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spfuse._errors import InputError

Panel = Callable[[Axes], None]
_WIDEST = 14.0  # inches


@dataclass(frozen=True)
class Band:
    """Panels in a grid across the whole page."""

    panels: Sequence[Panel | None]  # None leaves a gap
    n_columns: int
    heights: Sequence[float]  # of each row, in inches
    width: float  # that the band would like, in inches
    legend: Panel | None = None  # drawn in place of panels, on a new page only
    widths: Sequence[float] | None = None  # of the columns, where they differ


def grid(panels: Sequence[Panel | None], most: int, width: float, height: float) -> Band:
    """Panels of one size, in even rows of at most ``most``."""
    n_rows = -(-len(panels) // most)
    n_columns = -(-len(panels) // n_rows)
    return Band(panels, n_columns, [height] * n_rows, width * n_columns)


def rows(panels: Sequence[tuple[Panel, float]], height: float) -> list[Band]:
    """Panels, each with its width, side by side in as few bands as fit the page."""
    lines: list[list[tuple[Panel, float]]] = [[]]
    for panel, width in panels:
        if lines[-1] and sum(used for _, used in lines[-1]) + width > _WIDEST:
            lines.append([])
        lines[-1].append((panel, width))
    columns = [list(zip(*line, strict=True)) for line in lines]
    return [Band(drawn, len(drawn), [height], sum(w), widths=w) for drawn, w in columns]


def draw_page(bands: Sequence[Band], ax: Any, figsize: tuple[float, float] | None) -> Figure:
    """Draw the bands one above another, or their panels on the given axes."""
    panels = [panel for band in bands for panel in band.panels if panel]
    return draw_panels(panels, _new_axes(bands, figsize) if ax is None else ax)


def draw_panels(panels: Sequence[Panel], ax: Any) -> Figure:
    """Draw each panel on its own Axes; ``ax`` may be the user's."""
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != len(panels) or not all(isinstance(a, Axes) for a in axes):
        raise InputError(
            f"ax must hold one matplotlib Axes for each of the {len(panels)} panel(s) drawn; "
            f"it holds {sum(isinstance(a, Axes) for a in axes)}."
        )
    for panel, one in zip(panels, axes, strict=True):
        panel(one)
    figure: Figure = axes[0].figure.figure  # past a subfigure, if there is one
    return figure


def new_page(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, dpi=130, layout="constrained")


def _new_axes(bands: Sequence[Band], figsize: tuple[float, float] | None) -> list[Axes]:
    heights = [sum(band.heights) for band in bands]
    page = new_page(figsize or (max(band.width for band in bands), sum(heights)))
    parts = np.ravel(page.subfigures(len(bands), 1, squeeze=False, height_ratios=heights))
    axes = []
    for part, band in zip(parts, bands, strict=True):
        cells = part.add_gridspec(
            len(band.heights), band.n_columns, height_ratios=band.heights, width_ratios=band.widths
        )
        if band.legend is not None:
            band.legend(part.add_subplot(cells[0]))
        axes += [part.add_subplot(cells[at]) for at, panel in enumerate(band.panels) if panel]
    return axes
