"""Cut the plane into one cell for each site: polygons, squares, Voronoi cells or pixels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from spfuse._present.drawing.outline import Triangles, outline
from spfuse._util.arrays import Floats, Ints

MOST_VECTOR_CELLS = 60_000  # above this, cells are smaller than the dots of a printed page
_RASTER_PIXELS = 1200
_MOST_WEDGES = 24


@dataclass(frozen=True)
class Cells:
    """Cells, held as the directed sides between them. Site -1 is the outside.

    Each cell lies to the left of its own sides, which form closed loops. So a side between two
    cells is listed twice, once for each.
    """

    vertices: Floats  # (v, 2)
    sides: Ints  # (s, 2) from one vertex to another
    inside: Ints  # (s,) the site whose cell the side bounds
    across: Ints  # (s,) the site on its other side
    clip: list[Floats] | None = None  # rings that trim the cells
    pixels: Ints | None = None  # (rows, columns) the site at each pixel, where cells are too many
    twinned: bool = True  # both listings of a side have the same two vertices

    @classmethod
    def from_shared_sides(cls, vertices: Floats, sides: Any, left: Any, right: Any) -> Cells:
        """Build from sides that are listed once, with the sites to their left and right."""
        inside, across = np.concatenate([left, right]), np.concatenate([right, left])
        kept = (inside >= 0) & (inside != across)
        return cls(vertices, np.vstack([sides, sides[:, ::-1]])[kept], inside[kept], across[kept])

    def loops(self, group_of: Ints) -> dict[int, list[Floats]]:
        """Dissolve the cells of each group into closed rings. ``group_of`` has a value per site."""
        rings: dict[int, list[Floats]] = {}
        for label, walk in self.walks(group_of):
            rings.setdefault(label, []).append(
                self.vertices[self.sides[np.append(walk, walk[0]), 0]]
            )
        return rings

    def walks(self, group_of: Ints) -> Iterator[tuple[int, np.ndarray]]:
        """For each ring of `loops`, its group and its sides in order."""
        group_of = np.append(group_of, -1)
        group = group_of[self.inside]
        kept = np.flatnonzero((group != group_of[self.across]) | (not self.twinned))
        (tail, head), group = self.sides[kept].T, group[kept]
        # At each vertex a group has as many sides in as out; any pairing fills the same area.
        following = np.empty(len(tail), np.intp)
        following[np.lexsort((head, group))] = np.lexsort((tail, group))
        successor = following.tolist()
        for side, label in enumerate(group.tolist()):
            walk = []
            while successor[side] >= 0:
                walk.append(side)
                successor[side], side = -1, successor[side]
            if walk:
                yield label, kept[walk]


def grid_cells(site_at: Ints, x: Floats, y: Floats) -> Cells:
    """Rectangles, from the site in each (row, column) and the lines between columns and rows."""
    vertices = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    corner = np.arange(len(vertices), dtype=np.int32).reshape(len(y), len(x))
    site = np.pad(site_at, 1, constant_values=-1)

    def upward_then_rightward(upward: Any, rightward: Any) -> Any:
        return np.concatenate([upward.ravel(), rightward.ravel()])

    tail = upward_then_rightward(corner[:-1], corner[:, :-1])
    head = upward_then_rightward(corner[1:], corner[:, 1:])
    left = upward_then_rightward(site[1:-1, :-1], site[1:, 1:-1])
    right = upward_then_rightward(site[1:-1, 1:], site[:-1, 1:-1])
    return Cells.from_shared_sides(vertices, np.column_stack([tail, head]), left, right)


def lattice_cells(xy: Floats) -> Cells | None:
    """Exact rectangles if the sites fill a regular grid, or a solid part of one; else None."""
    across, up = _ruler(xy[:, 0]), _ruler(xy[:, 1])
    if across is None or up is None:
        return None
    (column, x), (row, y) = across, up
    if (len(x) - 1) * (len(y) - 1) > 20 * len(xy):
        return None
    site_at = np.full((len(y) - 1, len(x) - 1), -1, np.int32)
    site_at[row, column] = np.arange(len(xy))
    full = site_at >= 0
    touching = (full[1:] & full[:-1]).sum() + (full[:, 1:] & full[:, :-1]).sum()
    if full.sum() < len(xy) or (full.mean() < 0.7 and touching < 1.4 * len(xy)):
        return None
    cells = grid_cells(site_at, x, y)
    return replace(cells, pixels=site_at) if len(xy) > MOST_VECTOR_CELLS else cells


def _ruler(values: Floats) -> tuple[Ints, Floats] | None:
    """Number evenly spaced values, some maybe absent, and give the lines between them."""
    gaps = np.diff(np.unique(values))
    span = np.ptp(values)
    gaps = gaps[gaps > 1e-7 * span]
    if not len(gaps):
        return None
    count = int(np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum())
    step = span / count
    position = (values - values.min()) / step
    if count > 2 * len(values) or np.abs(position - np.rint(position)).max() > 0.02:
        return None
    return np.rint(position).astype(np.int32), values.min() + step * (np.arange(count + 2) - 0.5)


def strip_cells(xy: Floats) -> Cells | None:
    """Slices of a ribbon if the sites lie on one line, or at one place; else None."""
    centre = xy.mean(axis=0)
    offset = xy - centre
    dx, dy = np.linalg.eigh(offset.T @ offset)[1][:, -1] if np.ptp(xy, axis=0).any() else (1, 0)
    turn = np.array([[dx, dy], [-dy, dx]])
    along, aside = turn @ offset.T
    if np.ptp(aside) > 1e-6 * np.ptp(along):
        return None
    places, counts = np.unique(along, return_counts=True)
    half_gap = np.median(np.diff(places)) / 2 if len(places) > 1 else 0.5
    lines = np.r_[places[0] - half_gap, (places[1:] + places[:-1]) / 2, places[-1] + half_gap]
    lines = np.interp(np.arange(len(xy) + 1), np.r_[0, counts.cumsum()], lines)
    half_width = max(half_gap, np.ptp(lines) / 20)
    order = np.argsort(along, kind="stable").astype(np.int32)
    cells = grid_cells(order[None], lines, np.array([-half_width, half_width]))
    return replace(cells, vertices=cells.vertices @ turn + centre)


def nearest_site_cells(xy: Floats, edges: Ints, zoom: int = 1) -> Cells:
    """Give each place within the outline to its nearest site.

    A map that can be enlarged keeps exact cells for ``zoom`` times as many sites as a page does.
    """
    rings = outline(xy, edges)
    if len(xy) > zoom * MOST_VECTOR_CELLS:
        return replace(_raster_cells(xy, np.vstack(rings)), clip=rings)
    centre, size = xy.mean(axis=0), np.ptp(xy, axis=0).max()
    triangles = Triangles.around(_spread_duplicates((xy - centre) / size))
    corners, beyond = triangles.mesh.simplices, triangles.mesh.neighbors
    here, k = np.nonzero(beyond > np.arange(len(beyond))[:, None])
    site = np.append(np.arange(len(xy)), [-1] * 4)
    cells = Cells.from_shared_sides(
        triangles.centres * size + centre,
        np.column_stack([beyond[here, k], here]),
        site[corners[here, (k + 1) % 3]],
        site[corners[here, (k + 2) % 3]],
    )
    return replace(cells, clip=rings)


def _spread_duplicates(xy: Floats) -> Floats:
    """Set sites that share a place on a tiny circle, so that they split its cell into wedges."""
    places, place_of, counts = np.unique(xy, axis=0, return_inverse=True, return_counts=True)
    if len(places) == len(xy):
        return xy
    place_of = place_of.ravel()
    rank = np.argsort(np.argsort(place_of, kind="stable")) - (counts.cumsum() - counts)[place_of]
    wedges = np.minimum(counts, _MOST_WEDGES)[place_of]
    angle = 2 * np.pi * (rank % wedges) / wedges
    radius = 0.01 * KDTree(places).query(xy, 2)[0][:, 1] * (wedges > 1)
    return np.asarray(xy + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


def _raster_cells(xy: Floats, extent: Floats) -> Cells:
    low, size = extent.min(axis=0), np.ptp(extent, axis=0)
    pixel = size.max() / _RASTER_PIXELS
    x, y = (low[i] + pixel * np.arange(np.ceil(size[i] / pixel) + 1) for i in (0, 1))
    site_at = np.full((len(y) - 1, len(x) - 1), -1, np.int32)
    column, row = ((xy - low) // pixel).astype(int).T
    site_at[row, column] = np.arange(len(xy))
    nearest = distance_transform_edt(site_at < 0, return_distances=False, return_indices=True)
    site_at = site_at[tuple(nearest)]
    return replace(grid_cells(site_at, x, y), pixels=site_at)


def polygon_cells(shapes: Any) -> Cells:
    """Cells from shapely polygons and multipolygons, one for each site; others get no cell."""
    import shapely

    parts, site_of_part = shapely.get_parts(shapes, return_index=True)
    parts, outer = shapely.get_parts(parts, return_index=True)  # multipolygons in collections
    site_of_part = site_of_part[outer]
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    unique, vertex = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    vertices = np.column_stack([unique.real, unique.imag])

    first = np.flatnonzero((ring_of[1:] == ring_of[:-1]) & (vertex[1:] != vertex[:-1]))
    sides = np.column_stack([vertex[first], vertex[first + 1]])
    is_shell = np.diff(part_of, prepend=-1) > 0
    backward = (shapely.is_ccw(rings) != is_shell)[ring_of[first]]
    sides[backward] = sides[backward, ::-1]
    inside = site_of_part[part_of[ring_of[first]]]

    # Neighbours need not share vertices, so look just across each side to see who is there.
    start, end = vertices[sides[:, 0]], vertices[sides[:, 1]]
    normal = (end - start)[:, ::-1] * [1, -1] / np.hypot(*(end - start).T)[:, None]
    probes = (start + end) / 2 + 1e-5 * np.ptp(vertices, axis=0).max() * normal
    part, side = shapely.STRtree(shapely.points(probes)).query(parts, predicate="contains")
    across = np.full(len(sides), -1)
    across[side] = site_of_part[part]
    return Cells(vertices, sides.astype(np.int32), inside, across, twinned=False)
