"""Windows that grow around a centre: circles, ellipses and squares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from spfuse._graph.graph import Graph
from spfuse._graph.locations import Locations
from spfuse._scan.windows.sums import Steps
from spfuse._util.arrays import Floats, Ints

TIE = 1e-9  # distances that differ by less than this share are equal
_LEAST_CURVATURE_RADIUS_KM = 6335.0
_CELLS = 250_000  # pairs of sites held at once
# Each ratio of an ellipse's axes, and the number of directions tried, as in Kulldorff, Huang,
# Pickle and Duczmal, "An elliptic spatial scan statistic".
_ELLIPSES = ((1.0, 1), (1.5, 4), (2.0, 6), (3.0, 9), (4.0, 12), (5.0, 15))


@dataclass(frozen=True, eq=False)
class Caps:
    """What no window may exceed. A cap that does not apply is infinite."""

    radius: float
    sites: float
    weight: float
    site_weight: Floats  # (n_sites,)

    def exceeded(self, near: np.ndarray) -> np.ndarray:
        """Whether the sites up to each column of ``near`` are too many, or too heavy."""
        over = np.broadcast_to(np.arange(near.shape[1]) >= self.sites, near.shape)
        if np.isfinite(self.weight):
            return over | (np.cumsum(self.site_weight[near], axis=1) > self.weight)
        return over


class Grower:
    """Ranks the sites around any centres: by their locations, or else by steps on the graph."""

    def __init__(
        self, locations: Locations | None, graph: Graph | None, caps: Caps, shape: str
    ) -> None:
        self._locations, self._caps, self._shape = locations, caps, shape
        self._n_sites = len(caps.site_weight)
        self._rounding = 0.0
        if locations is None:
            assert graph is not None
            self._links = graph.to_sparse()
        else:
            self._tree = KDTree(locations.cartesian)
            # Far from the origin, the coordinates' own rounding outweighs a share of the distance.
            self._rounding = 8 * float(np.spacing(np.abs(locations.cartesian).max()))

    def steps(self, centres: Ints) -> Iterator[Steps]:
        """The windows around ``centres``, some centres at a time."""
        if self._locations is None:
            batch = max(1, _CELLS // self._n_sites)
            for some in np.split(centres, range(batch, len(centres), batch)):
                hops = dijkstra(self._links, indices=some, unweighted=True, limit=self._caps.radius)
                yield self._grow(some, np.broadcast_to(np.arange(self._n_sites), hops.shape), hops)
            return
        for ratio, n_angles in _ELLIPSES if self._shape == "ellipse" else _ELLIPSES[:1]:
            for some, near, reached in self._candidates(centres, ratio):
                for distance in self._distances(some, near, reached, ratio, n_angles):
                    yield self._grow(some, near, distance)

    def _candidates(
        self, centres: Ints, ratio: float
    ) -> Iterator[tuple[Ints, np.ndarray, np.ndarray]]:
        """Some centres, their nearest sites by chord, and which of those a window might reach."""
        assert self._locations is not None
        points, caps, n = self._locations.cartesian, self._caps, self._n_sites
        corner = np.sqrt(2) if self._shape == "square" else 1.0
        count = min(n, (ratio * corner) ** 2 * caps.sites + 8)
        count = min(count, 1.25 * n * ratio * corner * caps.weight / caps.site_weight.sum() + 8)
        limit = self._widened(caps.radius * corner)
        if np.isfinite(limit):
            held = self._tree.query_ball_point(points[centres], limit, return_length=True)
            count = min(count, held.max() + 1)
        count, first = max(2, int(count)), 0
        while first < len(centres):
            some = centres[first : first + max(1, _CELLS // count)]
            # The tree's bound is strict, and on squares. Beyond it, it gives inf and site n.
            bound = self._widened(limit) + 1e-100
            chord, near = self._tree.query(points[some], count, distance_upper_bound=bound)
            near = np.minimum(near, n - 1)
            # The nearest sites that break a cap all lie in the window of this radius.
            breaking = np.where(caps.exceeded(near), chord, np.inf).min(axis=1)
            if self._locations.lonlat:
                breaking = _longest_arc(breaking)
            reach = self._widened(np.minimum(breaking * ratio, caps.radius) * corner)
            reached = chord <= reach[:, None]
            if count < n and reached[:, -1].any():
                count = min(n, 3 * count // 2 + 1)
                continue
            width = reached.sum(axis=1).max()
            yield some, near[:, :width], reached[:, :width]
            first += len(some)

    def _distances(
        self, centres: Ints, near: np.ndarray, reached: np.ndarray, ratio: float, n_angles: int
    ) -> Iterator[Floats]:
        """For each direction, the radius at which each site enters; infinite if it never does."""
        assert self._locations is not None
        xy = self._locations.xy
        start, end = np.repeat(centres, reached.sum(axis=1)), near[reached].astype(np.int32)
        distance = np.full(near.shape, np.inf)
        if self._shape != "square" and ratio == 1:
            distance[reached] = self._locations.between(start, end)
            yield distance
            return
        east, north = self._locations.offsets(xy[start], xy[end])
        for angle in np.arange(n_angles) * np.pi / n_angles:
            along = north * np.cos(angle) + east * np.sin(angle)
            across = ratio * (east * np.cos(angle) - north * np.sin(angle))
            if self._shape == "square":
                distance[reached] = np.maximum(np.abs(along), np.abs(across))
            else:
                distance[reached] = np.hypot(along, across)
            yield distance

    def _grow(self, centres: Ints, near: np.ndarray, distance: Floats) -> Steps:
        """Add sites by distance; a window ends wherever the next site is farther."""
        order = np.argsort(distance, axis=1, kind="stable")
        near, distance = (np.take_along_axis(a, order, axis=1) for a in (near, distance))
        closes = np.isfinite(distance) & (distance <= self._widened(self._caps.radius))
        closes &= ~self._caps.exceeded(near)
        closes[:, :-1] &= distance[:, 1:] > self._widened(distance[:, :-1])
        size = np.broadcast_to(np.arange(1, near.shape[1] + 1, dtype=np.int32), near.shape)
        length = (size * closes).max(axis=1)
        used = size <= length[:, None]
        center = np.repeat(centres, length)
        return Steps.nested(near[used], size[used], closes[used], center, distance[used])

    def _widened(self, distance: Floats | float) -> Floats:
        return np.asarray(distance) * (1 + TIE) + self._rounding


def _longest_arc(chord: Floats) -> Floats:
    """A bound on the geodesic over a chord: the arc on the ellipsoid's tightest curve."""
    half = chord / (2 * _LEAST_CURVATURE_RADIUS_KM)
    arc = 2 * _LEAST_CURVATURE_RADIUS_KM * np.arcsin(np.minimum(half, 1))
    return np.where(half < 0.9, arc, np.inf)
