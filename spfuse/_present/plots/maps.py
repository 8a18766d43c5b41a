"""One map for each varying coefficient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from spfuse._errors import InputError
from spfuse._present.drawing.canvas import Canvas, canvas_for
from spfuse._present.drawing.scales import (
    Scale,
    colour_scale,
    key_locator,
    muted,
    ratio_scale,
    ratio_ticks,
)
from spfuse._present.drawing.style import CAPTION, PLAIN
from spfuse._present.plots.page import Band, Panel, draw_page, grid
from spfuse._util.arrays import Floats
from spfuse._util.words import counted

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._graph.locations import Locations

_PANEL_AREA = 14.0  # square inches
_LEAST_IN_ROW = 3.3  # inches across, for the longer titles of a fixed row


def coefficient_maps(
    values: pd.DataFrame,
    regions: pd.DataFrame,
    graph: Graph,
    locations: Locations | None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    cmap: str | Colormap | None = None,
    borders: bool = True,
    figsize: tuple[float, float] | None = None,
    unplaced: int = 0,
    grey_zero: bool = False,
    scales: Sequence[Scale] = (),
    kinds: Mapping[str, str] | None = None,
) -> Figure:
    """Draw each column of ``values`` with the borders of its ``regions``.

    Parameters
    ----------
    values, regions : DataFrame
        A row for each graph node, in node order, and a column for each varying coefficient.
    graph : Graph
        The sites and their links.
    locations : Locations or None
        Where the nodes are. With None, the graph is drawn as a schematic, or a chain as steps.
    ax : Axes or sequence of Axes, optional
        One for each column. By default a new pyplot figure is made.
    cmap : str or Colormap, optional
        Replaces the default colours. Its middle is zero where the sign changes.
    borders : bool
        Whether to draw the borders between regions.
    figsize : (float, float), optional
        Width and height of a new figure, in inches.
    unplaced : int
        How many further sites have no location, and so are not in the frames. The map says so.
    grey_zero : bool
        Whether to draw exact zeros in grey, apart from the colour scale.
    scales : sequence of Scale, optional
        One for each column, in place of those chosen from its values.
    kinds : dict, optional
        For some columns, what the title says in place of the number of regions.
    """
    if values.shape[1] == 0:
        raise InputError("There is nothing to map: put a term in local() or regimes().")
    columns = values.to_numpy(dtype=float, na_value=np.nan).T
    scales = scales or [checked_scale(column, cmap) for column in columns]
    canvas = canvas_for(graph, locations, unplaced=unplaced)
    draw = partial(draw_map, canvas=canvas, borders=borders, key=True, grey_zero=grey_zero)
    panels = [
        partial(
            draw,
            name=str(name),
            values=column,
            regions=regions[name],
            scale=scale,
            kind=(kinds or {}).get(name, ""),
        )
        for name, column, scale in zip(values.columns, columns, scales, strict=True)
    ]
    return draw_page([map_grid(panels, canvas)], ax, figsize)


def checked_scale(values: Floats, cmap: str | Colormap | None, *, ratios: bool = False) -> Scale:
    try:
        return (ratio_scale if ratios else colour_scale)(values, cmap)
    except ValueError as error:
        raise InputError(f"cmap={cmap!r} is not a matplotlib colormap; try 'viridis'.") from error


def draw_map(
    ax: Axes,
    canvas: Canvas,
    name: str,
    values: Floats,
    regions: Any,
    scale: Scale,
    *,
    borders: bool,
    key: bool,
    grey_zero: bool = False,
    kind: str = "",
) -> None:
    """One map, with or without its own key. Its title gives its ``kind``, or counts its regions."""
    labels, distinct = pd.factorize(regions)
    zero = (values == scale.neutral) & (grey_zero and canvas.has_colours and scale.constant is None)
    canvas.fill(ax, np.where(zero, np.nan, values), scale)
    if borders:
        canvas.borders(ax, labels)
    kind = kind or counted(len(distinct), "region")
    kind += f"; grey is {'one' if scale.neutral else 'zero'}" * bool(zero.any())
    title = _title(name, kind) + f"\n{scale.label}" * bool(scale.label and key)
    ax.set_title(title, fontsize=10 if key else 9, **PLAIN)
    if key:
        add_key(ax, canvas, scale)


def map_grid(panels: Sequence[Panel | None], canvas: Canvas, across: int = 0) -> Band:
    """Maps of the canvas's shape, with room for their titles and keys; ``across`` fixes a row."""
    count, shape = max(len(panels), across), float(np.clip(canvas.shape, 0.12, 2.0))
    fitting = 1 if shape < 0.35 else 3 if shape > 0.75 else 2
    most = across or max(fitting, round(np.sqrt(count * (shape + 0.25))))
    n_columns = grid(panels, most, 0, 0).n_columns
    width = min(np.sqrt(_PANEL_AREA * (1.8 if count == 1 else 1) / shape), 8, 15 / n_columns)
    # To spare, as the layout engine leaves no room for the trimmings of a map that only just fits.
    trimmings = 1.1 + 0.2 * bool(canvas.note) + 0.2 * canvas.has_axes
    return grid(
        panels, most, max(width, _LEAST_IN_ROW * bool(across)) + 0.2, width * shape + trimmings
    )


def add_key(ax: Axes, canvas: Canvas, scale: Scale) -> None:
    """Put under the map its colour bar, or its one value, and the canvas's note."""
    fractions: Any = ax.transAxes
    below = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, fractions)
    place = blended_transform_factory(fractions, below)  # x in axes, y in inches
    top = -0.34 if canvas.has_axes else -0.08
    if scale.constant is not None:
        ax.text(0.5, top, scale.everywhere, transform=place, ha="center", va="top", fontsize=9)
    elif canvas.has_colours:
        left, width = (0.08, 0.84) if scale.breaks else (0.17, 0.66)
        bar = ax.inset_axes((left, top - 0.1, width, 0.1), transform=place)
        colour_bar(bar, scale, "horizontal")
    if canvas.note:
        drop = 0.35 if scale.constant is None else 0.2
        ax.text(0.5, top - drop, canvas.note, transform=place, va="top", **CAPTION)


def shared_key(ax: Axes, canvas: Canvas, scale: Scale, title: str) -> None:
    """Fill ``ax`` with the key of several maps that have one scale."""
    ax.set_axis_off()
    if scale.constant is not None:
        title += f": {scale.everywhere}"
    elif canvas.has_colours:
        colour_bar(ax.inset_axes((0.3, 0.6, 0.4, 0.2)), scale, "horizontal")
    ax.set_title(title, fontsize=9, y=0.8, **PLAIN)
    ax.text(0.5, 0, canvas.note, **CAPTION)


def colour_bar(ax: Axes, scale: Scale, orientation: str) -> None:
    bar = ax.figure.colorbar(
        ScalarMappable(scale.norm, scale.cmap),
        cax=ax,
        orientation=orientation,
        extend=scale.extend,
        ticks=key_locator(scale),
        format="%g" if scale.breaks else None,
    )
    if isinstance(scale.norm, LogNorm):
        ratio_ticks(bar.ax.xaxis if orientation == "horizontal" else bar.ax.yaxis)
    if scale.breaks:
        bar.minorticks_off()
    if scale.has_muted:
        _muted_strip(bar.ax, scale, orientation == "horizontal")
    bar.ax.spines["outline"].set_linewidth(0.4)
    bar.ax.tick_params(labelsize=8, width=0.4, length=2.5)
    for axis in (bar.ax.xaxis, bar.ax.yaxis):
        axis.get_offset_text().set_fontsize(8)


def _muted_strip(bar: Axes, scale: Scale, is_horizontal: bool) -> None:
    """Along half of a colour bar, the same colours as muted sites have them."""
    colours = muted(scale.cmap(np.linspace(0, 1, 128)))
    strip = bar.inset_axes((0, 0.5, 1, 0.5) if is_horizontal else (0, 0, 0.5, 1), zorder=2)
    strip.imshow(colours[None] if is_horizontal else colours[::-1, None], aspect="auto")
    strip.set_axis_off()


def _title(name: str, count: str) -> str:
    return f"{name}: {count}" if len(name) <= 30 else f"{name}\n{count}"
