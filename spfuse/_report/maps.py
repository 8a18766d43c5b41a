"""Maps for the browser: one copy of a canvas's geometry, and what each map paints on it."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from spfuse._present.drawing.canvas import Canvas, CellMap, Chain, Schematic, canvas_for
from spfuse._present.drawing.scales import Scale, key_locator, muted
from spfuse._present.drawing.tessellation import Cells, grid_cells
from spfuse._report.parts import Page, paragraph
from spfuse._util.arrays import Bools, Floats
from spfuse._util.words import labels

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._graph.locations import Locations

HOW_TO_USE = (
    "Point at a site, or tap it, for its figures. Scroll or press + to zoom, and drag to move."
)
_ZOOM = 4  # see nearest_site_cells
_STEPS = 2**22  # coordinates are whole steps of the longer side: a metre, across a continent
_DOT_SIDES, _DOT_RADIUS = 12, 0.22  # a site in a schematic, whose edges are about one unit long
_STOPS = 32


def add_geometry(page: Page, graph: Graph, locations: Locations | None, unplaced: int) -> Canvas:
    """Give the page the cells of the sites, as rings of sides that know who lies across them."""
    page.canvas = canvas = canvas_for(graph, locations, unplaced=unplaced, zoom=_ZOOM)
    cells = _cells(canvas)
    corners = canvas.corners if isinstance(canvas, CellMap | Schematic) else cells.vertices[[0, -1]]
    stretch = np.array([1.0, canvas.aspect if isinstance(canvas, CellMap) else 1.0])
    size = np.ptp(corners, axis=0) * stretch

    def steps(xy: Floats) -> list[list[int]]:
        whole = np.rint((xy - corners[0]) * stretch * (_STEPS / size.max())).astype(np.int64)
        return [_differences(column) for column in whole.T]

    sites, walks = zip(*cells.walks(np.arange(graph.n_nodes, dtype=np.int32)), strict=True)
    sides, clip = np.concatenate(walks), cells.clip or []
    page.geometry = {
        "names": labels(graph.ids),
        "size": (size * _STEPS / size.max()).tolist(),
        "ringSite": _differences(np.array(sites)),
        "ringLength": [len(walk) for walk in walks],
        "xy": steps(cells.vertices[cells.sides[sides, 0]]),
        "across": _differences(cells.across[sides]),
        "clip": [steps(ring) for ring in clip],
        "links": None,
    }
    notes = [canvas.note]
    if isinstance(canvas, Schematic):
        ends = np.column_stack(canvas.seams()).ravel()
        page.geometry["links"] = {"sites": ends.tolist(), "xy": steps(canvas.centres[ends])}
    elif isinstance(canvas, Chain):
        notes.append("The sites have no coordinates, and are shown in the order of their chain")
    elif cells.clip:
        notes.append("Each place has the colour of its nearest site")
        if hidden := graph.n_nodes - len(set(sites)):
            notes.append(f"Too close to others to be drawn: {hidden:,} of the sites")
    if stretch[1] != 1:
        notes.append("The two axes are not to one scale")
    canvas.note = "".join(f"{note}. " for note in notes if note).strip()
    return canvas


def _cells(canvas: Canvas) -> Cells:
    if isinstance(canvas, CellMap):
        return canvas.cells
    count = len(canvas.centres)
    if isinstance(canvas, Chain):
        return grid_cells(canvas.order[None], np.arange(count + 1.0), np.array([0, count / 6]))
    angle = np.linspace(0, 2 * np.pi, _DOT_SIDES, endpoint=False)
    dots = canvas.centres[:, None] + _DOT_RADIUS * np.column_stack([np.cos(angle), np.sin(angle)])
    corner = np.arange(count * _DOT_SIDES, dtype=np.int32).reshape(count, -1)
    sides = np.column_stack([corner.ravel(), np.roll(corner, -1, axis=1).ravel()])
    inside = corner.ravel() // _DOT_SIDES
    return Cells(dots.reshape(-1, 2), sides, inside, np.full_like(inside, -1))


def _differences(values: np.ndarray) -> list[int]:
    """Small numbers, which compress well; the script sums them again."""
    return list(np.diff(values, prepend=0).tolist())


def frame(
    label: str, category: np.ndarray, region: np.ndarray, colours: Floats, texts: Sequence[str]
) -> dict[str, Any]:
    """One picture. Each site is in a ``category``, which has a region, a colour and a text."""
    return {
        "label": label,
        "cell": category.ravel().tolist(),
        "region": region.tolist(),
        "colour": _hex(colours),
        "text": list(texts),
    }


def lines(canvas: Canvas, styles: Sequence[tuple[Bools, Any, float]]) -> list[dict[str, Any]]:
    """A frame's own lines: for each colour and width, the pairs of sites that they run between."""
    pairs = np.sort(np.column_stack(canvas.seams()), axis=1)
    return [
        {
            "pairs": np.unique(pairs[chosen], axis=0).tolist(),
            "colour": _hex(np.array([colour]))[0],
            "width": round(width, 2),
        }
        for chosen, colour, width in styles
    ]


def colour_key(scale: Scale) -> str:
    """The colour bar, with a darker tip at an end that some values lie beyond."""
    words = paragraph(scale.label.replace("\n", " "), "unit")
    if scale.constant is not None:
        return paragraph(f"{scale.constant:.4g} everywhere", "unit") + words
    if scale.breaks:
        return _classes_key(scale) + words
    low, high = float(scale.norm.vmin or 0), float(scale.norm.vmax or 0)
    ticks = "".join(
        _tick(scale.norm(tick), tick)
        for tick in key_locator(scale).tick_values(low, high)
        if low <= tick <= high
    )
    under, *stops, over = _hex(scale.cmap(np.r_[-1, np.linspace(0, 1, _STOPS), 2]))
    tips = "".join(
        f'<i class="{end}" style="background:{colour}"></i>'
        for end, colour in (("min", under), ("max", over))
        if scale.extend in (end, "both")
    )
    ramp = f"background:linear-gradient(to right,{','.join(stops)})"
    if scale.has_muted:
        faint = ",".join(_hex(muted(scale.cmap(np.linspace(0, 1, _STOPS)))))
        ramp += f" bottom/100% 50% no-repeat,linear-gradient(to right,{faint})"
    return f'<div class="key" style="{ramp}">{tips}{ticks}</div>{words}'


def _classes_key(scale: Scale) -> str:
    count = len(scale.breaks) - 1
    stops = ",".join(
        f"{colour} {i / count:.2%} {(i + 1) / count:.2%}"
        for i, colour in enumerate(_hex(scale.cmap(np.arange(count))))
    )
    ticks = "".join(_tick(i / count, scale.breaks[i]) for i in range(1, count))
    return f'<div class="key" style="background:linear-gradient(to right,{stops})">{ticks}</div>'


def _tick(share: float, value: float) -> str:
    return f'<span style="left:{100 * share:.2f}%">{value + 0.0:,.6g}</span>'


def swatches(entries: Sequence[tuple[Any, str]]) -> str:
    """A key of colours, each with its words."""
    items = (
        f'<li><i style="background:{_hex(np.array([colour]))[0]}"></i>{escape(text)}</li>'
        for colour, text in entries
    )
    return f'<ul class="swatches">{"".join(items)}</ul>'


def _hex(colours: Floats) -> list[str]:
    codes = np.rint(255 * colours[:, :3]).astype(np.int64) @ [1 << 16, 1 << 8, 1]
    return [f"#{code:06x}" for code in codes.tolist()]
