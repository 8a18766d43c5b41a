"""The outline of a cloud of sites: their hull, less its bays and lakes, with a margin.

Every length is judged against the local spacing of the sites, so that sparse country stays whole
while a lake in crowded country stays open. Water too narrow to tell from the sites alone shows
in the graph, as near sites that are joined only by a long way round.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from contourpy import LineType, contour_generator
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, KDTree

from spfuse._util.arrays import Bools, Floats, Ints

_PIXELS = 700  # along the longer side of the cloud
_FINEST = 5.0  # the least spacing, in pixels: finer detail would not be seen on a page
_NEIGHBOURS = 8  # for one site's estimate of the spacing
_POOLED = 9  # estimates whose median is taken
_USUAL = 1.1  # the 90% point of circumradius over spacing, for sites scattered at random
_WIDE = 1.15  # a triangle is suspect if its circumradius is this many usual ones
_REMOTE = 1.15  # a place is remote at this many usual circumradii from every site
# How much remote ground, in sites' shares, makes a gap. Random scatter seldom leaves more than 5.
_LAKE = 7.0
_BAY = 3.5  # lower, since a false bay is only a dent in the shore
_MARGIN = 0.4  # in spacings
_PINHOLE = 0.002  # a hole below this share of the land is filled
_DETOUR = 3.0  # a path this many times the straight line goes round something
_SLIGHT_DETOUR = 1.6  # enough to carry that water on, to the head of its bay
_CONTIGUOUS = 0.85  # a contiguity graph has at least this share of its edges among Delaunay's
_MOST_CUT = 0.05  # a graph that cuts more of the triangles than this is too sparse to show water
_MOST_ROUTED = 5_000  # among more sites, a gap as narrow as their spacing would not be seen


@dataclass(frozen=True)
class Triangles:
    """A Delaunay triangulation of n sites and, numbered from n, four far points around them.

    The far points close every site's Voronoi cell, and let collinear sites be triangulated.
    """

    mesh: Delaunay
    centres: Floats  # (t, 2) circumcentres

    @classmethod
    def around(cls, xy: Floats) -> Triangles:
        corners = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]])
        far = xy.mean(axis=0) + 8 * np.ptp(xy, axis=0).max() * corners
        mesh = Delaunay(np.vstack([xy, far]))
        # Each facet is a plane through a paraboloid, and its slope gives the circumcentre.
        planes = mesh.equations
        return cls(mesh, planes[:, :2] / (-2 * mesh.paraboloid_scale * planes[:, 2:3]))


def outline(xy: Floats, edges: Ints) -> list[Floats]:
    """Return closed rings around two or more distinct sites; holes wind the other way."""
    origin = xy.min(axis=0)
    pixel = np.ptp(xy, axis=0).max() / _PIXELS
    coarse = ((xy - origin) / pixel // (_FINEST / 2)).astype(np.int64)
    kept = np.unique(coarse[:, 0] * _PIXELS + coarse[:, 1], return_index=True)[1]
    sites = (xy[kept] - origin) / pixel
    spacing = _local_spacing(sites)
    pad = np.ceil(_MARGIN * spacing.max()) + 4
    sites += pad

    spacing_at = np.zeros(np.ceil(sites.max(axis=0) + pad).astype(int))
    spacing_at[tuple(np.rint(sites).astype(int).T)] = spacing
    occupied = spacing_at > 0
    distance, nearest = ndimage.distance_transform_edt(~occupied, return_indices=True)
    blur = 2 * int(np.median(spacing)) + 1
    spacing_at = ndimage.uniform_filter(spacing_at[tuple(nearest)], blur)

    triangles = Triangles.around(sites)
    corners = triangles.mesh.simplices
    real = (corners < len(sites)).all(axis=1)
    detour = np.ones(len(real))
    if len(xy) <= _MOST_ROUTED:
        detour[real] = _detours(xy, edges, kept[corners[real]])
    pixels = np.indices(distance.shape, dtype=float).reshape(2, -1).T
    triangle_at = triangles.mesh.find_simplex(pixels).reshape(distance.shape)
    channel = detour[triangle_at] > _SLIGHT_DETOUR
    channel &= _patch_total(channel, detour[triangle_at] > _DETOUR) > 0
    hull = real[triangle_at]
    wide, usual = _wide_triangles(triangles, real, spacing)
    stretches = hull & wide[triangle_at]
    remote = (distance > _REMOTE * usual * spacing_at) / (usual * spacing_at) ** 2
    gaps = channel | (stretches & (_patch_total(stretches, remote) > _BAY))

    # The shore is where this height is zero. It keeps closer to the sites beside known water.
    margin = _MARGIN * np.maximum(np.where(channel, spacing_at / 2, spacing_at), _FINEST)
    height = margin - ndimage.distance_transform_edt(~(occupied | (hull & ~gaps)))
    height = ndimage.gaussian_filter(height, 1.2)
    water = height <= 0
    small = _patch_total(water, water) < _PINHOLE * np.count_nonzero(~water)
    by_chance = _patch_total(water, remote) < _LAKE
    known = (_patch_total(water, channel / spacing_at**2) > _BAY) | (_patch_total(water, ~hull) > 0)
    height[water & (small | by_chance) & ~known] = 1.0
    rings = contour_generator(z=height.T, line_type=LineType.Separate).lines(0.0)
    return [(np.asarray(ring) - pad) * pixel + origin for ring in rings]


def _local_spacing(sites: Floats) -> Floats:
    """Estimate the side of a site's share of the ground.

    Pooling over neighbours keeps a site on a shore, or a lone outlier, from claiming too much.
    """
    distance, near = KDTree(sites).query(sites, min(_POOLED, len(sites)))
    own = distance[:, min(_NEIGHBOURS, len(sites) - 1)] * np.sqrt(np.pi / _NEIGHBOURS)
    return np.clip(np.median(own[near], axis=1), _FINEST, _PIXELS / 3)


def _detours(xy: Floats, edges: Ints, corners: Ints) -> Floats:
    """Give each triangle's largest ratio, over its sides, of the graph's path to the side.

    Only a contiguity graph is believed. A nearest-neighbour graph or a tree has detours by chance.
    """
    n = len(xy)
    one, other = corners.ravel().astype(np.int64), np.roll(corners, 1, axis=1).ravel()
    sides = np.minimum(one, other) * n + np.maximum(one, other)
    links = edges[np.isin(edges, corners).all(axis=1)] @ np.array([n, 1], np.int64)
    if np.isin(links, sides).sum() < _CONTIGUOUS * len(links):
        return np.ones(len(corners))
    length = np.hypot(*(xy[edges[:, 0]] - xy[edges[:, 1]]).T) + np.finfo(float).tiny
    graph = sparse.csr_matrix((length, tuple(edges.T)), (n, n))
    graph += graph.T
    straight = np.hypot(*(xy[one] - xy[other]).T)
    ratio = np.ones(len(sides))
    unlinked = np.flatnonzero(~np.isin(sides, links))
    unlinked = unlinked[np.argsort(straight[unlinked])]
    for start in range(0, len(unlinked), 200):
        batch = unlinked[start : start + 200]
        path = dijkstra(graph, indices=one[batch], limit=_DETOUR * straight[batch].max())
        ratio[batch] = path[np.arange(len(batch)), other[batch]] / straight[batch]
    detour: Floats = ratio.reshape(-1, 3).max(axis=1)
    too_sparse = np.count_nonzero(detour > _DETOUR) > _MOST_CUT * len(corners)
    return np.ones(len(corners)) if too_sparse else detour


def _wide_triangles(triangles: Triangles, real: Bools, spacing: Floats) -> tuple[Bools, float]:
    """Mark the suspect triangles, and give the usual circumradius in spacings."""
    corners = triangles.mesh.simplices
    radius = np.hypot(*(triangles.centres - triangles.mesh.points[corners[:, 0]]).T)
    radius /= spacing.take(corners, mode="clip").max(axis=1)
    # Clumped sites leave larger gaps by chance than random ones do.
    usual = max(_USUAL, float(np.quantile(radius[real], 0.9))) if real.sum() > 500 else _USUAL
    return radius > _WIDE * usual, usual


def _patch_total(mask: Bools, amount: Floats | Bools) -> Floats:
    """Give each marked pixel the sum of ``amount`` over its connected patch."""
    patch, _ = ndimage.label(mask)
    return np.asarray(np.bincount(patch.ravel(), amount.ravel().astype(float))[patch], dtype=float)
