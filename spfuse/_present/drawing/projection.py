"""An equal-area map projection, chosen for the data."""

from __future__ import annotations

import numpy as np
from pyproj import Proj

from spfuse._util.arrays import Floats

_WIDEST_AZIMUTHAL = 75.0  # degrees from the centre; farther out, shapes are badly sheared


class Projection:
    """Lambert's azimuthal projection about the data's centre, or Equal Earth for a world map.

    With ``cut_at_antimeridian``, a world map ends at 180 degrees, where polygons are already cut;
    otherwise it ends in the data's widest gap.
    """

    def __init__(self, lonlat: Floats, *, cut_at_antimeridian: bool = False) -> None:
        lon, lat = lonlat.T
        around = np.unique(lon % 360)
        gaps = np.diff(around, append=around[0] + 360)
        self._meridian = float((around[gaps.argmax()] + gaps.max() / 2) % 360 - 180)
        parallel = (lat.min() + lat.max()) / 2
        if gaps.max() < 120:  # the data ring a pole, or the globe
            parallel = np.copysign(90.0, parallel)
        if gaps.max() < 30:
            self._meridian = 0.0
        phi, centre = np.radians(lat), np.radians(parallel)
        east = np.radians(lon - self._meridian)
        closeness = np.sin(phi) * np.sin(centre) + np.cos(phi) * np.cos(centre) * np.cos(east)
        world = closeness.min() < np.cos(np.radians(_WIDEST_AZIMUTHAL))
        if world and cut_at_antimeridian:
            self._meridian = 0.0 if lon.max() < 181 else 180.0
        kind = "+proj=eqearth +over" if world else f"+proj=laea +lat_0={parallel}"
        self._project = Proj(f"{kind} +ellps=WGS84 +units=km")

    def centred(self, lonlat: Floats) -> Floats:
        """Measure longitudes from the central meridian, so that they do not jump in the map."""
        east = lonlat[:, 0] - self._meridian
        east = np.where(np.abs(east) > 180 + 1e-6, (east + 180) % 360 - 180, east)
        return np.column_stack([east, lonlat[:, 1]])

    def __call__(self, centred: Floats) -> Floats:
        """Project centred degrees to kilometres."""
        east, north = centred[:, 0], np.clip(centred[:, 1], -90, 90)
        return np.column_stack(self._project(east.tolist(), north.tolist()))
