"""The chances of borders, of changes, and of levels being apart."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure

from spfuse._errors import InputError
from spfuse._present.drawing.canvas import Canvas, canvas_for
from spfuse._present.drawing.scales import Scale
from spfuse._present.drawing.style import GROUND, LINE, PLAIN
from spfuse._present.geo import greatest_at_nodes
from spfuse._present.plots.effects import time_axis
from spfuse._present.plots.maps import add_key, colour_bar, map_grid
from spfuse._present.plots.page import Panel, draw_page, grid
from spfuse._util.arrays import Bools, Floats

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._graph.locations import Locations

_STEPS = np.linspace(0, 1, 21)  # of chance; the lowest is not drawn
_MOST_PANELS = 60
_MOST_NAMED = 30


def stability_figure(
    borders: Mapping[str, Floats],
    changes: Mapping[str, pd.Series],
    apart: Mapping[str, pd.DataFrame],
    sites: tuple[Graph, np.ndarray, Graph, Locations | None] | None,
    ax: Any,
    figsize: tuple[float, float] | None,
) -> Figure:
    """One panel for each entry.

    ``sites`` has the graph whose edges ``borders`` follow, and then the nodes that can be drawn,
    their graph and their locations.
    """
    if len(borders) > _MOST_PANELS:
        raise InputError(
            f"{len(borders):,} maps are too many for one figure. Choose with columns=."
        )
    bands = []
    panels: list[Panel] = []
    if borders and sites is not None:
        graph, nodes, drawn, locations = sites
        canvas = canvas_for(drawn, locations, unplaced=graph.n_nodes - len(nodes))
        for name, chance in borders.items():
            own = on_seams(chance, graph, nodes, canvas)
            panels.append(partial(border_map, canvas=canvas, chance=own, name=name))
        bands.append(map_grid(panels, canvas))
    panels = [partial(change_bars, chance=chance, name=name) for name, chance in changes.items()]
    panels += [partial(_pairs, chance=chance, name=name) for name, chance in apart.items()]
    if panels:
        bands.append(grid(panels, 2 if len(panels) == 4 else 3, max(4.2, 6 / len(panels)), 3.4))
    return draw_page(bands, ax, figsize)


def chance_scale() -> Scale:
    colours = colormaps["magma_r"](np.linspace(0.05, 0.95, len(_STEPS) - 1))
    cmap = ListedColormap([GROUND, *colours[1:]])
    return Scale(cmap, BoundaryNorm(_STEPS, cmap.N, clip=True))


def on_seams(chance: Floats, graph: Graph, nodes: np.ndarray, canvas: Canvas) -> Floats:
    """Each edge's chance, at the seams of a canvas that shows these ``nodes`` of the graph.

    Cells may touch where sites share no edge. A border passes there if it passes both.
    """
    edges, n_nodes = graph._topology.edges, graph.n_nodes
    seams, at_node = (
        nodes[np.column_stack(canvas.seams())],
        greatest_at_nodes(chance, edges, n_nodes),
    )
    code = np.array([n_nodes, 1], np.int64)
    edge = pd.Index(edges @ code).get_indexer(np.sort(seams, axis=1) @ code)
    return np.where(edge >= 0, np.append(chance, 0.0)[edge], at_node[seams].min(axis=1))


def border_styles(chance: Floats, n_sites: int) -> list[tuple[Bools, Any, float]]:
    """The seams at each step of chance, the least first, with their colour and width."""
    scale = chance_scale()
    step, widest = scale.norm(chance), float(np.clip(60 / np.sqrt(n_sites), 0.8, 3.0))
    return [
        (step == level, scale.cmap(level), widest * (0.4 + 0.6 * _STEPS[level + 1]))
        for level in np.unique(step[step > 0])
    ]


def border_map(ax: Axes, canvas: Canvas, chance: Floats, name: str) -> None:
    scale, count = chance_scale(), len(canvas.centres)
    if canvas.has_colours:
        canvas.paint(ax, np.zeros(count), Scale(ListedColormap([GROUND]), Normalize(0, 1)))
        for chosen, colour, width in (styles := border_styles(chance, count)):
            canvas.stroke(ax, chosen, color=colour, linewidth=width)
        if not styles:
            words = f"the chance is under {_STEPS[1]:.0%} everywhere"
            ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", fontsize=9, color="0.35")
    else:  # a chain, whose seams follow one another
        canvas.paint(ax, np.zeros(count), Scale(ListedColormap(["white"]), Normalize(0, 1)))
        _bars(ax, np.arange(0.5, len(chance), dtype=np.float64), chance)
    add_key(ax, canvas, scale)
    ax.set_title(f"{name}\nchance of a border", fontsize=10, **PLAIN)


def change_bars(ax: Axes, chance: pd.Series, name: str) -> None:
    x = time_axis(ax, chance.index)
    _bars(ax, x, chance.to_numpy())
    ax.set_xlim(1.5 * x[0] - 0.5 * x[1], 1.5 * x[-1] - 0.5 * x[-2])
    ax.set_title(f"{name}\nchance that a new segment starts", fontsize=10, **PLAIN)


def _bars(ax: Axes, x: Floats, chance: Floats) -> None:
    width = float(np.clip(150 / max(len(x), 1), 1, 8))
    ax.vlines(x[chance > 0], 0, chance[chance > 0], LINE, linewidth=width, zorder=3)
    ax.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 5))


def _pairs(ax: Axes, chance: pd.DataFrame, name: str) -> None:
    scale, at = chance_scale(), np.arange(0, len(chance), -(-len(chance) // _MOST_NAMED))
    ax.imshow(chance.to_numpy(), cmap=scale.cmap, norm=scale.norm, interpolation="nearest")
    names = [str(level) for level in chance.index[at]]
    ax.set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 30), **PLAIN)
    ax.set_yticks(at, names, **PLAIN)
    ax.tick_params(labelsize=8, length=0)
    ax.spines[:].set_visible(False)
    colour_bar(ax.inset_axes((1.04, 0.1, 0.04, 0.8)), scale, "vertical")
    ax.set_title(f"{name}\nchance that two levels are apart", fontsize=10, **PLAIN)
