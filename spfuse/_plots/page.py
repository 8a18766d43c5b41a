"""Arrange panels of different kinds in one figure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spfuse._plots.maps import given_axes

_WIDEST = 14.0  # inches


@dataclass(frozen=True)
class Band:
    """Panels in a grid across the whole page."""

    panels: Sequence[Callable[[Axes], None]]
    n_columns: int
    heights: Sequence[float]  # of each row, in inches
    width: float  # that the band would like, in inches
    legend: Callable[[Axes], None] | None = None  # drawn in place of panels, on a new page only
    widths: Sequence[float] | None = None  # of the columns, where they differ


def grid(panels: Sequence[Callable[[Axes], None]], most: int, width: float, height: float) -> Band:
    """Panels of one size, in even rows of at most ``most``."""
    n_rows = -(-len(panels) // most)
    n_columns = -(-len(panels) // n_rows)
    return Band(panels, n_columns, [height] * n_rows, width * n_columns)


def rows(panels: Sequence[tuple[Callable[[Axes], None], float]], height: float) -> list[Band]:
    """Panels, each with its width, side by side in as few bands as fit the page."""
    lines: list[list[tuple[Callable[[Axes], None], float]]] = [[]]
    for panel, width in panels:
        if lines[-1] and sum(used for _, used in lines[-1]) + width > _WIDEST:
            lines.append([])
        lines[-1].append((panel, width))
    columns = [list(zip(*line, strict=True)) for line in lines]
    return [Band(drawn, len(drawn), [height], sum(w), widths=w) for drawn, w in columns]


def draw_page(bands: Sequence[Band], ax: Any, figsize: tuple[float, float] | None) -> Figure:
    """Draw the bands one above another, or their panels on the given axes."""
    panels = [panel for band in bands for panel in band.panels]
    axes = given_axes(ax, len(panels))
    if axes is None:
        from matplotlib import pyplot

        heights = [sum(band.heights) for band in bands]
        size = figsize or (max(band.width for band in bands), sum(heights))
        page = pyplot.figure(figsize=size, dpi=130, layout="constrained")
        axes = []
        parts = np.ravel(page.subfigures(len(bands), 1, squeeze=False, height_ratios=heights))
        for part, band in zip(parts, bands, strict=True):
            cells = part.add_gridspec(
                len(band.heights),
                band.n_columns,
                height_ratios=band.heights,
                width_ratios=band.widths,
            )
            if band.legend is not None:
                band.legend(part.add_subplot(cells[0]))
            axes += [part.add_subplot(cells[index]) for index in range(len(band.panels))]
    for panel, one in zip(panels, axes, strict=True):
        panel(one)
    figure: Figure = axes[0].figure.figure  # past a subfigure, if there is one
    return figure
