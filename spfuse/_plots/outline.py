"""The outline of a cloud of sites: their hull, less its bays and lakes, with a margin.

Every length is judged against the local spacing of the sites, so that sparse country stays whole
while a lake in crowded country stays open.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from contourpy import LineType, contour_generator
from scipy import ndimage
from scipy.spatial import Delaunay, KDTree

from spfuse._arrays import Bools, Floats

_PIXELS = 700  # along the longer side of the cloud
_FINEST = 5.0  # the least spacing, in pixels: finer detail would not be seen on a page
_NEIGHBOURS = 8
_WIDE = 1.25  # a triangle is suspect if its circumradius is this many spacings
_REMOTE = 1.2  # a place is remote at this many spacings from every site
_GAP = 4.0  # suspect triangles form a gap if they hold remote ground for this many sites
_MARGIN = 0.5  # in spacings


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


def outline(xy: Floats) -> list[Floats]:
    """Return closed rings around two or more distinct sites; holes wind the other way."""
    origin = xy.min(axis=0)
    pixel = np.ptp(xy, axis=0).max() / _PIXELS
    sites = (xy - origin) / pixel
    coarse = (sites // (_FINEST / 2)).astype(np.int64)
    sites = sites[np.unique(coarse[:, 0] * _PIXELS + coarse[:, 1], return_index=True)[1]]
    spacing = _local_spacing(sites)
    pad = np.ceil(_MARGIN * spacing.max()) + 4
    sites += pad

    spacing_at = np.zeros(np.ceil(sites.max(axis=0) + pad).astype(int))
    spacing_at[tuple(np.rint(sites).astype(int).T)] = spacing
    occupied = spacing_at > 0
    distance, nearest = ndimage.distance_transform_edt(~occupied, return_indices=True)
    blur = 2 * int(np.median(spacing)) + 1
    spacing_at = ndimage.uniform_filter(spacing_at[tuple(nearest)], blur)

    land = occupied | _hull_less_gaps(sites, spacing, distance, spacing_at)
    height = _MARGIN * spacing_at - ndimage.distance_transform_edt(~land)
    height = ndimage.gaussian_filter(height, 1.2)
    rings = contour_generator(z=height.T, line_type=LineType.Separate).lines(0.0)
    return [(np.asarray(ring) - pad) * pixel + origin for ring in rings]


def _local_spacing(sites: Floats) -> Floats:
    """Estimate the side of a site's share of the ground.

    The median over its neighbours keeps a lone outlier from claiming a huge disc.
    """
    k = min(_NEIGHBOURS, len(sites) - 1)
    distance, near = KDTree(sites).query(sites, k + 1)
    own = distance[:, -1] * np.sqrt(np.pi / (_NEIGHBOURS + 0.5))
    return np.clip(np.median(own[near], axis=1), _FINEST, _PIXELS / 3)


def _hull_less_gaps(sites: Floats, spacing: Floats, distance: Floats, spacing_at: Floats) -> Bools:
    """Mark the pixels in the hull, but for stretches of wide triangles too empty to be chance."""
    triangles = Triangles.around(sites)
    corners = triangles.mesh.simplices
    real = (corners < len(sites)).all(axis=1)
    radius = np.hypot(*(triangles.centres - triangles.mesh.points[corners[:, 0]]).T)
    wide = radius > _WIDE * spacing.take(corners, mode="clip").max(axis=1)

    pixels = np.indices(distance.shape, dtype=float).reshape(2, -1).T
    triangle_at = triangles.mesh.find_simplex(pixels).reshape(distance.shape)
    hull = real[triangle_at] & (triangle_at >= 0)
    stretch, _ = ndimage.label(hull & wide[triangle_at])
    remote = (distance > _REMOTE * spacing_at) / spacing_at**2
    is_gap = np.bincount(stretch.ravel(), remote.ravel()) > _GAP
    is_gap[0] = False
    return np.asarray(hull & ~is_gap[stretch])
