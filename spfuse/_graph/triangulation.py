"""The edges of the Delaunay triangulation of distinct points, on a plane or a globe."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from spfuse._graph.edges import distinct_pairs
from spfuse._util.arrays import Floats

# Four points on one circle, as on any grid, can be triangulated in two ways. This slight
# distortion makes the choice, where rounding error would otherwise make it.
_TIE_BREAKER = np.eye(2) + 1e-6 * np.array([[1 / np.e, 1.0], [0.0, 0.0]])
# Widths below this share of the map's extent are rounding error.
_FLAT = 1e-9


def triangulate_plane(xy: Floats) -> np.ndarray:
    """Edges (m, 2) that connect the points (n, 2). Points on a line make a chain."""
    xy = xy - (xy.min(axis=0) + xy.max(axis=0)) / 2
    xy /= np.abs(xy).max() or 1.0
    along, across = _principal_coordinates(xy).T
    if len(xy) < 3 or np.ptp(across) < 10 * _FLAT:
        order = np.argsort(along)
        return np.column_stack([order[:-1], order[1:]])
    triangles = Delaunay(xy @ _TIE_BREAKER).simplices

    # Rounding can dent a straight stretch of the hull, which then gains triangles of no area.
    a, b, c = xy[triangles.T]
    twice_area = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0])
    side = np.column_stack([np.hypot(*(q - p).T) for p, q in ((a, b), (b, c), (c, a))])
    flat = np.flatnonzero(twice_area < _FLAT * side.max(axis=1))
    flat = flat[side[flat].min(axis=1) > 100 * _FLAT]
    longest = side[flat].argmax(axis=1)
    spanning = np.column_stack([triangles[flat, longest], triangles[flat, (longest + 1) % 3]])
    pairs, key = _sides(triangles, xy), np.array([len(xy), 1], dtype=np.int64)
    return pairs[~np.isin(pairs @ key, np.sort(spanning, axis=1) @ key)]


def triangulate_globe(lonlat: Floats) -> np.ndarray:
    """Edges (m, 2) that connect the points (n, 2), given in degrees."""
    lon, lat = np.radians(lonlat).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    if len(unit) <= 3:
        return np.column_stack(np.triu_indices(len(unit), 1))
    axes = np.linalg.svd(unit - unit.mean(axis=0), full_matrices=False)[2]
    extent = np.ptp(unit @ axes.T, axis=0)
    if extent[2] < 1e-14 + 1e-12 * extent[0] and extent[0] > 1e-6:
        return _around_circle(unit @ axes[:2].T)

    centre = unit.mean(axis=0)
    if (unit @ centre).min() < 0.1:
        # No small cap holds the points. The triangles are the faces of their convex hull.
        return _sides(ConvexHull(unit).simplices, unit)
    # Stereographic projection keeps circles, hence the triangulation, and unlike the hull it
    # keeps its precision on a map of one town.
    frame = np.linalg.svd(centre[None])[2]
    return triangulate_plane(unit @ frame[1:].T / (1 + np.abs(unit @ frame[0]))[:, None])


def _principal_coordinates(xy: Floats) -> Floats:
    centred = xy - xy.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def _around_circle(xy: Floats) -> np.ndarray:
    """Link points on a meridian, a parallel or any other circle, but not across half of it."""
    angle = np.arctan2(xy[:, 1], xy[:, 0])
    order = np.argsort(angle)
    gap = np.diff(angle[order], append=angle.min() + 2 * np.pi)
    return np.column_stack([order, np.roll(order, -1)])[gap <= np.pi]


def _sides(triangles: np.ndarray, points: Floats) -> np.ndarray:
    """Each side once, and edges for the points that Qhull left out as too close to others."""
    pairs = [triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)]
    used = np.bincount(triangles.ravel(), minlength=len(points)) > 0
    if not used.all():
        corners, left_out = np.flatnonzero(used), np.flatnonzero(~used)
        corner = corners[KDTree(points[corners]).query(points[left_out])[1]]
        near = KDTree(points).query(points[left_out], min(5, len(points)))[1]
        pairs += [np.column_stack([left_out, other]) for other in (corner, *near.T)]
    return distinct_pairs(np.vstack(pairs), len(points))
