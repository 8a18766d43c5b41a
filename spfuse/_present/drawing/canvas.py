"""Canvases: a graph's geometry, computed once, on which any values and borders can be drawn.

    canvas = canvas_for(graph, locations)
    canvas.fill(ax, values, colour_scale(values))
    canvas.borders(ax, labels)

Values and labels are arrays with an entry for each graph node, in node order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from spfuse._present.drawing.layout import chain_order, graph_layout
from spfuse._present.drawing.projection import Projection
from spfuse._present.drawing.scales import Scale
from spfuse._present.drawing.style import FAINT, LINE, light_axes, named_ticks
from spfuse._present.drawing.tessellation import (
    Cells,
    lattice_cells,
    nearest_site_cells,
    polygon_cells,
    strip_cells,
)
from spfuse._util.arrays import Floats, Ints

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._graph.locations import Locations

_INK = "#1c1c1c"
_MOST_ELONGATED = 12.0  # beyond this ratio of ranges, the axes are taken to differ in units
_STRETCHED_SHAPE = 0.6


class Canvas(ABC):
    """Where a graph's nodes lie on the page."""

    centres: Floats  # (n, 2) a point of each node on the axes, or NaN
    shape = _STRETCHED_SHAPE  # height over width
    note = ""  # what the reader must be told of this picture
    has_axes = False  # whether ticks are drawn
    has_colours = True  # whether values are shown by colour, and so need a key

    @abstractmethod
    def fill(self, ax: Axes, values: Floats, scale: Scale) -> None:
        """Frame ``ax`` and colour each node by its value; NaN is grey."""

    @abstractmethod
    def seams(self) -> tuple[Ints, Ints]:
        """Return the nodes on either side of each place where a border could run."""

    @abstractmethod
    def stroke(self, ax: Axes, chosen: Any, *, color: Any, linewidth: float | None) -> None:
        """Draw the seams marked in ``chosen``; with no ``linewidth``, thinner for more ink."""

    def paint(self, ax: Axes, values: Floats, scale: Scale) -> None:
        """As `fill`, for values that are only labels, and so must be shown by colour."""
        self.fill(ax, values, scale)

    def borders(
        self, ax: Axes, labels: Any, *, color: Any = _INK, linewidth: float | None = None
    ) -> None:
        """Draw a line wherever neighbours differ in label."""
        one, other = self.seams()
        self.stroke(ax, labels[one] != labels[other], color=color, linewidth=linewidth)


def canvas_for(
    graph: Graph, locations: Locations | None, *, unplaced: int = 0, zoom: int = 1
) -> Canvas:
    """Choose the most faithful picture that the locations allow.

    ``unplaced`` counts further sites that the caller left out for want of a location.
    ``zoom`` is as in `nearest_site_cells`.
    """
    topology = graph._topology
    if locations is None:
        order = chain_order(topology)
        if order is not None:
            return Chain(order, graph.ids)
        return Schematic(graph_layout(topology), topology.edges)
    canvas = _polygon_map(locations)
    if canvas is None:
        canvas = (_globe_map if locations.lonlat else _plane_map)(
            locations.xy, topology.edges, zoom
        )
    else:
        unplaced += len(locations) - len(np.unique(canvas.cells.inside))
    if unplaced:
        canvas.note = (
            f"Not drawn: {unplaced:,} {'site' if unplaced == 1 else 'sites'} with no location"
        )
    return canvas


def _polygon_map(locations: Locations) -> CellMap | None:
    if locations.shapes is None:
        return None
    import shapely

    shapes = np.where(shapely.area(locations.shapes) > 0, locations.shapes, np.array(None))
    if shapely.is_missing(shapes).all():
        return None
    inner = shapely.point_on_surface(shapes)
    centres = np.column_stack([shapely.get_x(inner), shapely.get_y(inner)])
    if not locations.lonlat:
        return CellMap(polygon_cells(shapes), centres)
    cells = polygon_cells(shapely.segmentize(shapes, 2.0))  # parallels become curves
    project = Projection(cells.vertices, cut_at_antimeridian=True)
    known = np.isfinite(centres[:, 0])
    centres[known] = project(project.centred(centres[known]))
    return CellMap(replace(cells, vertices=project(project.centred(cells.vertices))), centres)


def _globe_map(lonlat: Floats, edges: Ints, zoom: int) -> CellMap:
    project = Projection(lonlat)
    lonlat = project.centred(lonlat)
    cells, xy = lattice_cells(lonlat), project(lonlat)
    if cells is not None and cells.pixels is None:
        return CellMap(replace(cells, vertices=project(cells.vertices)), xy)
    return CellMap(strip_cells(xy) or nearest_site_cells(xy, edges, zoom), xy)


def _plane_map(xy: Floats, edges: Ints, zoom: int) -> CellMap:
    width, height = np.ptp(xy, axis=0)
    elongated = 0 < _MOST_ELONGATED * min(width, height) < max(width, height)
    stretch = np.array([1.0, _STRETCHED_SHAPE * width / height if elongated else 1.0])
    if cells := lattice_cells(xy):
        lengths = np.hypot(*np.diff(cells.vertices[cells.sides], axis=1)[:, 0].T)
        square = np.allclose(lengths, lengths[0], rtol=1e-3, atol=0)
        return CellMap(cells, xy, 1.0 if square else stretch[1])
    if cells := strip_cells(xy):
        return CellMap(cells, xy)
    cells = nearest_site_cells(xy * stretch, edges, zoom)
    clip = cells.clip and [ring / stretch for ring in cells.clip]
    return CellMap(replace(cells, vertices=cells.vertices / stretch, clip=clip), xy, stretch[1])


class CellMap(Canvas):
    """Filled cells. ``aspect`` is the length on the page of a unit of y over a unit of x."""

    def __init__(self, cells: Cells, centres: Floats, aspect: float = 1.0) -> None:
        self.cells, self.centres, self.aspect = cells, centres, aspect
        self._between = np.flatnonzero(
            (cells.across >= 0) & ((cells.inside < cells.across) | (not cells.twinned))
        )
        if cells.clip:
            self._coast = _rings(cells.clip)
        else:
            self._coast = _segments(cells.vertices[cells.sides[cells.across < 0]])
        self.corners = _corners(self._coast.vertices)
        width, height = np.ptp(self.corners, axis=0)
        self.shape, self.has_axes = aspect * height / width, aspect != 1

    def fill(self, ax: Axes, values: Floats, scale: Scale) -> None:
        cells = self.cells
        layer: Any
        if cells.pixels is None:
            # Cells of one value make one shape, which is light and has no seams inside. Its edge,
            # in its own colour, covers the hairline that antialiasing leaves between shapes.
            levels, level_of = np.unique(values, return_inverse=True)
            loops = cells.loops(level_of.astype(np.int32))
            layer = PathCollection(
                [_rings(rings) for rings in loops.values()],
                array=levels[list(loops)],
                cmap=scale.cmap,
                norm=scale.norm,
                edgecolors="face",
                linewidths=0.3,
                joinstyle="round",
                snap=False,
            )
            ax.add_collection(layer, autolim=False)
        else:
            colours = scale.cmap(scale.norm(np.ma.masked_invalid(values)), bytes=True)
            image = np.vstack([colours, np.zeros(4, np.uint8)])[cells.pixels]
            (left, bottom), (right, top) = cells.vertices[[0, -1]]
            layer = ax.imshow(image, origin="lower", extent=(left, right, bottom, top))
        self._trim(ax, layer)
        _draw(ax, self._coast, FAINT, 0.4)
        _frame(ax, self.corners, self.aspect, ticks=self.has_axes)

    def seams(self) -> tuple[Ints, Ints]:
        return self.cells.inside[self._between], self.cells.across[self._between]

    def stroke(self, ax: Axes, chosen: Any, *, color: Any, linewidth: float | None) -> None:
        ends = self.cells.vertices[self.cells.sides[self._between[chosen]]]
        if linewidth is None:
            seen = np.clip(ends, *self.corners) / np.ptp(self.corners, axis=0)
            length = np.hypot(*(seen[:, 1] - seen[:, 0]).T).sum() / (2 - self.cells.twinned)
            linewidth = float(min(2.8 / (1 + length) ** 0.7, 0.8))
        self._trim(ax, _draw(ax, _segments(ends), color, linewidth))

    def _trim(self, ax: Axes, artist: Any) -> None:
        if self.cells.clip:
            artist.set_clip_path(self._coast, ax.transData)


class Schematic(Canvas):
    """Dots joined by lines; a border is a bar across an edge."""

    note = "Schematic: a layout of the graph, as the sites have no coordinates"

    def __init__(self, xy: Floats, edges: Ints) -> None:
        self.centres, self._edges = xy, edges
        self.corners = _corners(xy) + np.array([[-0.4], [0.4]])
        width, height = np.ptp(self.corners, axis=0)
        self.shape = height / width
        self._dot = float(
            np.clip(min(130 / np.sqrt(len(xy)), 2 + 60 / max(width, height)), 1, 12)
        )  # diameter in points

    def fill(self, ax: Axes, values: Floats, scale: Scale) -> None:
        _draw(ax, _segments(self.centres[self._edges]), "#bdbdbd", self._dot / 14)
        ax.scatter(
            self.centres[:, 0],
            self.centres[:, 1],
            c=values,
            s=self._dot**2,
            cmap=scale.cmap,
            norm=scale.norm,
            edgecolors=FAINT,
            linewidths=self._dot / 25,
            plotnonfinite=True,
            zorder=3,
        )
        _frame(ax, self.corners, 1.0, ticks=False)

    def seams(self) -> tuple[Ints, Ints]:
        return self._edges[:, 0], self._edges[:, 1]

    def stroke(self, ax: Axes, chosen: Any, *, color: Any, linewidth: float | None) -> None:
        ends = self.centres[self._edges[chosen]]
        middle, bar = ends.mean(axis=1), (ends[:, 1] - ends[:, 0])[:, ::-1] * [0.2, -0.2]
        bars = _segments(np.stack([middle - bar, middle + bar], axis=1))
        _draw(ax, bars, color, linewidth or min(1.0, self._dot / 5)).set_zorder(4)


class Chain(Canvas):
    """A step plot along a chain; the height shows the value, so colour is not needed."""

    shape = 0.45
    has_axes = True
    has_colours = False

    def __init__(self, order: Ints, ids: Any) -> None:
        self.order, self._ids = order, ids
        self.centres = np.column_stack([np.argsort(order), np.full(len(order), 0.5)])
        self._lines = np.arange(len(order) + 1) - 0.5

    def fill(self, ax: Axes, values: Floats, scale: Scale) -> None:
        heights = np.repeat(values[self.order], 2)
        ax.plot(np.repeat(self._lines, 2)[1:-1], heights, color=LINE, linewidth=1.6, zorder=3)
        if np.any(values < 0) and np.any(values > 0):
            ax.axhline(0, color=FAINT, linewidth=0.5)
        self._name_nodes(ax)

    def band(self, ax: Axes, lower: Floats, upper: Floats) -> None:
        """Shade each node's interval."""
        low, high = (np.repeat(one[self.order], 2) for one in (lower, upper))
        ax.fill_between(
            np.repeat(self._lines, 2)[1:-1], low, high, color=LINE, alpha=0.22, linewidth=0
        )

    def paint(self, ax: Axes, values: Floats, scale: Scale) -> None:
        strip = values[None, self.order]
        ax.pcolormesh(self._lines, [0, 1], strip, cmap=scale.cmap, norm=scale.norm, rasterized=True)
        ax.set_yticks([])
        self._name_nodes(ax)

    def _name_nodes(self, ax: Axes) -> None:
        ax.set_xlim(self._lines[0], self._lines[-1])
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.xaxis.set_major_formatter(named_ticks(self._ids[self.order]))
        light_axes(ax)

    def seams(self) -> tuple[Ints, Ints]:
        return self.order[:-1], self.order[1:]

    def stroke(self, ax: Axes, chosen: Any, *, color: Any, linewidth: float | None) -> None:
        at = np.flatnonzero(chosen) + 0.5
        width = linewidth or 0.6 / np.sqrt(1 + len(at) / 10)
        ax.vlines(at, 0, 1, color, "dotted", linewidth=width, transform=ax.get_xaxis_transform())


def _corners(xy: Any) -> Floats:
    return np.array([xy.min(axis=0), xy.max(axis=0)])


def _rings(rings: list[Floats]) -> Path:
    ends = np.cumsum([len(ring) for ring in rings])
    codes = np.full(ends[-1], Path.LINETO)
    codes[ends - 1] = Path.CLOSEPOLY
    codes[0] = codes[ends[:-1]] = Path.MOVETO
    return Path(np.concatenate(rings), codes)


def _segments(ends: Floats) -> Path:
    """One path of (s, 2, 2) separate segments, which draws far faster than a path for each."""
    return Path(ends.reshape(-1, 2), np.tile([Path.MOVETO, Path.LINETO], len(ends)))


def _draw(ax: Axes, path: Path, color: Any, linewidth: float) -> PathPatch:
    line = PathPatch(path, fill=False, edgecolor=color, linewidth=linewidth, zorder=2)
    line.set(capstyle="round", joinstyle="round", snap=False, in_layout=False)
    ax.add_artist(line)
    return line


def _frame(ax: Axes, corners: Floats, aspect: float, *, ticks: bool) -> None:
    low, high = corners + 0.01 * np.ptp(corners, axis=0) * [[-1], [1]]
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
    if ticks:
        light_axes(ax)
    else:
        ax.set_axis_off()
