"""Edges between points: nearest neighbours, a radius, or a triangulation.

Each rule links distinct places, taken in order of position, and then hands the links on to the
sites at those places in order of ID. So no graph depends on the order of the points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spfuse._graph.ids import id_order
from spfuse._graph.locations import SPARE_CANDIDATES, Locations
from spfuse._graph.pruning import drop_overlong
from spfuse._graph.triangulation import triangulate_globe, triangulate_plane
from spfuse._util.arrays import Floats

# Positions are told apart to one part in this many of the map's extent, or of a full turn.
_STEPS = 2.0**32
# A site is linked to at most this many of the sites at a neighbouring place.
_LINKS_PER_PLACE = 3


@dataclass(frozen=True, eq=False)
class _Places:
    """Distinct positions. The sites at place p are ``sites[start[p] : start[p] + size[p]]``."""

    locations: Locations
    steps: Floats  # (n_places, 2) whole numbers, the same in any unit
    sites: np.ndarray
    start: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, ids: pd.Index, locations: Locations) -> _Places:
        steps = _whole_steps(locations)
        key = (steps[:, 0].astype(np.uint64) << np.uint64(32)) | steps[:, 1].astype(np.uint64)
        by_id = id_order(ids)
        sites = by_id[np.argsort(key[by_id], kind="stable")]
        _, start, size = np.unique(key[sites], return_index=True, return_counts=True)
        return cls(locations.take(sites[start]), steps[sites[start]], sites, start, size)

    def site_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """Link the sites within each place, and across each pair of linked places.

        Each site at the fuller place takes a few at the other in rotation, so the number of
        edges grows with the number of sites and not with its square.
        """
        shared = np.flatnonzero(self.size > 1)
        if len(shared) == 0:
            return self.sites[pairs]
        pairs = np.vstack([np.sort(pairs, axis=1), np.column_stack([shared, shared])])
        swap = self.size[pairs[:, 0]] < self.size[pairs[:, 1]]
        full, other = np.where(swap[:, None], pairs[:, ::-1], pairs).T
        count = self.size[full] * np.minimum(self.size[other], _LINKS_PER_PLACE)
        link = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        full, other = np.repeat(full, count), np.repeat(other, count)
        shift, member = np.divmod(link, self.size[full])
        partner = (member + shift) % self.size[other]
        return self.sites[np.column_stack([self.start[full] + member, self.start[other] + partner])]


def delaunay_pairs(ids: pd.Index, locations: Locations, *, prune: bool) -> np.ndarray:
    """The sides of the Delaunay triangles, less the overlong ones if ``prune``."""
    places = _Places.of(ids, locations)
    if locations.lonlat:
        points = places.locations.cartesian
        pairs = triangulate_globe(places.locations.xy)
    else:
        points = places.steps / _STEPS
        pairs = triangulate_plane(points)
    return places.site_pairs(drop_overlong(points, pairs) if prune else pairs)


def knn_pairs(ids: pd.Index, locations: Locations, k: int) -> np.ndarray:
    """Each place with the k nearest others, and with any that tie with the k-th."""
    places = _Places.of(ids, locations)
    where, n = places.locations, len(places.size)
    k = min(k, n - 1)
    found, open_ = [], np.arange(n)
    count = k + SPARE_CANDIDATES  # a place is its own nearest
    while len(open_):
        distance, index = where.nearest(where.xy[open_], count)
        within = distance <= _with_slack(distance[:, [k]], where)
        more_ties = within[:, -1] & (count < n)
        row, column = np.nonzero(within & ~more_ties[:, None])
        found.append(np.column_stack([open_[row], index[row, column]]))
        open_, count = open_[more_ties], 2 * count
    return places.site_pairs(np.vstack(found))


def radius_pairs(ids: pd.Index, locations: Locations, r: float) -> np.ndarray:
    """The places at most r apart."""
    places = _Places.of(ids, locations)
    where = places.locations
    reach = _with_slack(np.array(r), where)
    pairs = KDTree(where.cartesian).query_pairs(float(reach), output_type="ndarray")
    if where.lonlat:  # the tree measured chords, which are shorter than geodesics
        pairs = pairs[where.distance(where.xy[pairs[:, 0]], where.xy[pairs[:, 1]]) <= reach]
    return places.site_pairs(pairs)


def _with_slack(distance: Floats, locations: Locations) -> Floats:
    """Stretch a distance just enough that rounding in the coordinates breaks no tie."""
    return distance * (1 + 1e-9) + 8 * np.finfo(float).eps * np.abs(locations.cartesian).max()


def _whole_steps(locations: Locations) -> Floats:
    """Round positions to whole numbers below ``_STEPS``."""
    if locations.lonlat:
        lon, lat = locations.xy.T
        lon = np.where(np.abs(lat) == 90, 0, lon)
        return np.rint(np.column_stack([lon, lat + 90]) * (_STEPS / 360)) % _STEPS
    xy = locations.xy - locations.xy.min(axis=0)
    return np.rint(xy / (xy.max() or 1.0) * (_STEPS - 2**12))
