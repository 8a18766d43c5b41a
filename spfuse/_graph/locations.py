"""Where the nodes of a graph are: on a plane, or on the WGS84 ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spfuse._errors import InputError, first_few
from spfuse._graph.geodesics import short_geodesics
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property
from spfuse._util.optional import require

_EQUATORIAL_RADIUS_KM = 6378.137
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_SHORT_KM = 1000.0
# Chords and geodesics rank near-ties differently, so a few more candidates are measured.
SPARE_CANDIDATES = 4


@dataclass(frozen=True, eq=False)
class Locations:
    """A point for each node, and its polygon where it has one."""

    xy: Floats  # (n, 2); longitude then latitude, in degrees, if ``lonlat``
    lonlat: bool
    shapes: np.ndarray | None = None  # (n,) shapely polygons
    crs: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "xy", _checked(self.xy, self.lonlat))

    def __len__(self) -> int:
        return len(self.xy)

    @classmethod
    def from_geometry(cls, frame: Any, lonlat: bool | None = None) -> Locations:
        """Read a GeoSeries or GeoDataFrame. Its CRS, if any, says whether it is in degrees."""
        shapely = require("shapely", "geo", "Reading shapes")
        try:
            geometry = frame.geometry
        except AttributeError:
            raise InputError(
                f"Expected a GeoSeries, or a GeoDataFrame with an active geometry column, but got "
                f"a {type(frame).__name__} without one."
            ) from None
        shapes, crs = np.array(geometry.array, dtype=object), geometry.crs
        absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
        if absent.any():
            raise InputError(
                f"The geometry is missing or empty at {first_few(geometry.index[absent])}. "
                "Fill or drop those rows."
            )
        if crs is not None and lonlat is not None and lonlat != crs.is_geographic:
            raise InputError(f"lonlat={lonlat} contradicts the CRS, {crs.name}. Leave lonlat out.")
        lonlat = bool(lonlat if crs is None else crs.is_geographic)
        centres = shapely.centroid(shapes)
        if lonlat:
            # The centroid of a shape cut at the antimeridian is on the far side of the globe.
            west, _, east, _ = shapely.bounds(shapes).T
            for cut in np.flatnonzero(east - west > 180):
                parts = shapely.get_parts(shapes[cut])
                centres[cut] = parts[np.argmax(shapely.area(parts))].centroid
        polygons = bool((shapely.get_dimensions(shapes) == 2).all())
        return cls(shapely.get_coordinates(centres), lonlat, shapes if polygons else None, crs)

    def take(self, index: np.ndarray) -> Locations:
        """The locations at the positions, or under the mask, ``index``."""
        shapes = None if self.shapes is None else self.shapes[index]
        return Locations(self.xy[index], self.lonlat, shapes, self.crs)

    @cached_property
    def cartesian(self) -> Floats:
        """Points whose straight-line distances mean something: (n, 2), or (n, 3) in km."""
        if not self.lonlat:
            return self.xy
        lon, lat = np.radians(self.xy).T
        normal = _EQUATORIAL_RADIUS_KM / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        from_axis, height = normal * np.cos(lat), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.column_stack([from_axis * np.cos(lon), from_axis * np.sin(lon), height])

    def distance(self, start: Floats, end: Floats) -> Floats:
        """Distances between points (..., 2) of this kind: planar, or geodesic in km."""
        start, end = np.broadcast_arrays(start, end)
        if not self.lonlat:
            return np.hypot(start[..., 0] - end[..., 0], start[..., 1] - end[..., 1])
        return _geodesics(start.reshape(-1, 2), end.reshape(-1, 2))[1].reshape(start.shape[:-1])

    def between(self, start: Ints, end: Ints) -> Floats:
        """As `distance`, for many pairs of nodes: faster, and the same to 0.2 mm on the Earth."""
        if not self.lonlat:
            return self.distance(self.xy[start], self.xy[end])
        squash = 1 / (1 - _ECCENTRICITY_SQUARED)
        km = short_geodesics(self.cartesian, start, end, _EQUATORIAL_RADIUS_KM, squash)
        if (far := km > _SHORT_KM).any():
            km[far] = self.distance(self.xy[start[far]], self.xy[end[far]])
        return km

    def offsets(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """How far east and north each ``end`` (m, 2) is, on a map true to scale from ``start``."""
        if not self.lonlat:
            return end[:, 0] - start[:, 0], end[:, 1] - start[:, 1]
        bearing, km = _geodesics(start, end)
        return km * np.sin(bearing), km * np.cos(bearing)

    def nearest(self, xy: Floats, k: int) -> tuple[Floats, Ints]:
        """Distance to, and index of, the k nearest nodes to each of ``xy``, nearest first.

        Both are (len(xy), min(k, n)).
        """
        targets = Locations(xy, self.lonlat)
        count = min(k + SPARE_CANDIDATES * self.lonlat, len(self))
        distance, index = KDTree(self.cartesian).query(targets.cartesian, np.arange(1, count + 1))
        if self.lonlat:
            distance = self.distance(targets.xy[:, None], self.xy[index])
            order = np.argsort(distance, axis=1, kind="stable")[:, :k]
            distance, index = (np.take_along_axis(a, order, axis=1) for a in (distance, index))
        return distance, index.astype(np.int32)


def _checked(values: Any, lonlat: bool) -> Floats:
    try:
        xy = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"Coordinates must be numbers, with none missing: {error}.") from None
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"Coordinates must have two columns, but their shape is {xy.shape}.")
    unusable = np.flatnonzero(~np.isfinite(xy).all(axis=1))
    if len(unusable):
        raise InputError(
            f"Coordinates are missing or infinite at positions {first_few(unusable)}. "
            "Fill or drop those sites."
        )
    if lonlat:
        lon, lat = xy.T
        swapped = (np.abs(lon) <= 90).all() and (np.abs(lat) <= 360).all()
        remedy = (
            "The columns look swapped: give longitude first, then latitude."
            if swapped
            else "Check that the columns are not swapped, and give projected coordinates as planar."
        )
        for name, degrees, limit in (("Latitude", lat, 90), ("Longitude", lon, 360)):
            outside = degrees[np.abs(degrees) > limit]
            if len(outside):
                raise InputError(f"{name} {outside[0]:g} is outside -{limit} to {limit}. {remedy}")
    return xy


def _geodesics(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The bearing in radians and the length in km, from each ``start`` (m, 2) to its ``end``."""
    from pyproj import Geod

    # pyproj tries an array of one as a number, which numpy has deprecated.
    ends = (*start[0], *end[0]) if len(start) == 1 else (*start.T, *end.T)
    bearing, _, metres = Geod(ellps="WGS84").inv(*ends)
    return np.radians(np.atleast_1d(bearing)), np.atleast_1d(metres) / 1000
