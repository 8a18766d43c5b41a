"""Which columns say where a row is, and reading them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._formula.encoder import refuse_infinite
from spfuse._formula.scope import column, numeric_column
from spfuse._graph.ids import as_index
from spfuse._graph.locations import Locations
from spfuse._util.arrays import Bools


@dataclass(frozen=True, eq=False)
class Positions:
    """The locations of those rows, or nodes, that have one."""

    known: Bools  # (n,)
    locations: Locations  # one for each True in ``known``

    def at(self, members: np.ndarray) -> Locations:
        """The locations of ``members``, all of which must be known."""
        return self.locations.take(np.cumsum(self.known)[members] - 1)


@dataclass(frozen=True)
class SiteColumns:
    """The names of the site column and of the coordinates, as far as there are any."""

    site: Hashable | None
    coordinates: tuple[Hashable, ...] | None
    lonlat: bool

    @classmethod
    def from_options(cls, site: Any, coords: Any, lonlat: Any) -> SiteColumns:
        if coords is not None and lonlat is not None:
            raise InputError("Give either coords (planar) or lonlat (degrees), not both.")
        option, pair = ("coords", coords) if lonlat is None else ("lonlat", lonlat)
        if pair is not None and not (isinstance(pair, tuple | list | pd.Index) and len(pair) == 2):
            got = repr(pair) if isinstance(pair, str | tuple) else f"a {type(pair).__name__}"
            raise InputError(
                f"{option} must be a pair of column names, such as ('x', 'y'), but got {got}."
            )
        if pair is not None and str(pair[0]) == str(pair[1]):
            raise InputError(f"{option} names {pair[0]!r} twice. Give two different columns.")
        return cls(site, None if pair is None else tuple(pair), lonlat is not None)

    @property
    def id_source(self) -> str:
        return "the data's index" if self.site is None else f"column {self.site!r}"

    @property
    def coordinate_source(self) -> str:
        return "geometry" if self.coordinates is None else "/".join(map(str, self.coordinates))

    def ids(self, table: pd.DataFrame) -> pd.Index:
        if self.site is None:
            return as_index(table.index)
        if isinstance(self.site, Hashable) and self.site not in table and self.has_ids(table):
            return as_index(table.index.get_level_values(self.site))
        column(table, self.site, "The site column")
        return as_index(table[self.site])

    def has_ids(self, table: pd.DataFrame) -> bool:
        return self.site is None or self.site in table or self.site in table.index.names

    def positions(self, table: pd.DataFrame) -> Positions | None:
        """Each row's location, from the coordinates or else from the geometry."""
        geometry = geometry_of(table)
        if self.coordinates is None:
            return geometry
        xy = np.column_stack([numeric_column(table, c, "The coordinate") for c in self.coordinates])
        known = ~np.isnan(xy).any(axis=1)
        refuse_infinite(self.coordinate_source, xy, known, table.index)
        points = Locations(xy[known] + 0.0, self.lonlat)  # -0.0 is the same place as 0.0
        if geometry is not None and geometry.known[known].all():
            drawn = geometry.at(np.flatnonzero(known))
            if _outlines(drawn, points):
                points = replace(points, shapes=drawn.shapes, crs=drawn.crs)
        return Positions(known, points)


def geometry_of(table: pd.DataFrame) -> Positions | None:
    """The locations in a GeoDataFrame's active geometry."""
    if getattr(type(table), "active_geometry_name", None) is None:
        return None
    if table.active_geometry_name not in table.columns:
        return None
    known = ~(table.geometry.isna() | table.geometry.is_empty).to_numpy()
    return Positions(known, Locations.from_geometry(table.geometry[known])) if known.any() else None


def _outlines(drawn: Locations, points: Locations) -> bool:
    """Whether ``drawn`` has polygons, in the same coordinate system as ``points``."""
    if drawn.shapes is None or len(points) == 0:
        return False
    import shapely

    low, high = shapely.total_bounds(drawn.shapes).reshape(2, 2)
    return bool(((points.xy >= low) & (points.xy <= high)).all())
