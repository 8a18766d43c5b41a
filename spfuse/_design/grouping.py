"""Grouping sites by k-means, into a few regions that a graph links."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spfuse._design.checks import as_table
from spfuse._design.positions import SiteColumns
from spfuse._errors import ConvergenceWarning, InputError, first_few, warn
from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import whole_number

_STARTS = 5
_MAX_ROUNDS = 1000


class SiteGroups(NamedTuple):
    """What `group_sites` returns."""

    labels: pd.Series
    graph: Graph
    centers: pd.DataFrame


def group_sites(
    data: pd.DataFrame,
    k: int,
    *,
    coords: tuple[Hashable, Hashable] | None = None,
    lonlat: tuple[Hashable, Hashable] | None = None,
    seed: int = 0,
) -> SiteGroups:
    """Group the rows by k-means on their locations, and link groups whose Voronoi cells touch.

    No group is empty, and the groups do not depend on the order of the rows.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. A GeoDataFrame needs neither ``coords`` nor ``lonlat``.
    k : int
        The number of groups, at most the number of distinct locations.
    coords, lonlat : pair of column names, optional
        Planar coordinates, or longitude and latitude in degrees, which are grouped on the globe.
    seed : int
        The same seed gives the same groups.

    Returns
    -------
    labels : pandas.Series
        Each row's group, on the index of ``data``: 0, 1, ... from west to east.
    graph : Graph
        A node for each group, placed at its centre.
    centers : pandas.DataFrame
        The coordinates of each group's centre.

    Examples
    --------
    >>> import spfuse as sf
    >>> counties = sf.datasets.load("nc_sids").data
    >>> labels, graph, centers = sf.group_sites(counties, 8, lonlat=("lon", "lat"))
    >>> graph.n_nodes
    8
    """
    table, k = as_table(data), whole_number(k, "k")
    rng = np.random.default_rng(whole_number(seed, "seed", least=0))
    columns = SiteColumns.from_options(None, coords, lonlat)
    where = columns.positions(table)
    if where is None:
        raise InputError("Grouping needs locations. Give coords=, lonlat= or a GeoDataFrame.")
    if not where.known.all():
        raise InputError(
            f"The location is missing in rows {first_few(table.index[~where.known])}. "
            "Fill or drop those rows."
        )
    globe, xy = where.locations.lonlat, where.locations.xy
    points, point_of, count = np.unique(
        _unit_vectors(xy) if globe else xy, axis=0, return_inverse=True, return_counts=True
    )
    if k > len(points):
        raise InputError(f"k is {k}, but there are only {len(points):,} distinct locations.")

    starts = (_lloyd(points, count, _spread(points, count, k, rng), globe) for _ in range(_STARTS))
    _, group, centers = min(starts, key=lambda start: start[0])
    if globe:
        east, north, up = centers.T
        centers = np.degrees([np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))]).T
    order = np.lexsort(centers.T[::-1])
    names = columns.coordinates or (("lon", "lat") if globe else ("x", "y"))
    frame = pd.DataFrame(centers[order], pd.RangeIndex(k, name="group"), list(names))
    labels = pd.Series(np.argsort(order)[group][point_of.ravel()], table.index, name="group")
    return SiteGroups(labels, Graph.delaunay(frame, lonlat=globe, prune=False), frame)


def _unit_vectors(lonlat: Floats) -> Floats:
    """Points on the unit sphere, rounded so that -180 is 180 and a pole is one place."""
    lon, lat = np.radians(lonlat).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return unit.round(12) + 0.0


def _spread(points: Floats, count: np.ndarray, k: int, rng: np.random.Generator) -> Floats:
    """Starting centres, as in Arthur and Vassilvitskii, "k-means++"."""
    centers, odds = np.empty((k, points.shape[1])), count.astype(np.float64)
    nearest = np.full(len(points), np.inf)
    for j in range(k):
        centers[j] = points[rng.choice(len(points), p=odds / odds.sum())]
        nearest = np.minimum(nearest, ((points - centers[j]) ** 2).sum(axis=1))
        odds = count * nearest
    return centers


def _lloyd(
    points: Floats, count: np.ndarray, centers: Floats, globe: bool
) -> tuple[float, np.ndarray, Floats]:
    """Move centres and points in turn. Returns the sum of squares, the groups and the centres."""
    k, previous = len(centers), None
    for _ in range(_MAX_ROUNDS):
        distance, group = KDTree(centers).query(points)
        for empty in np.flatnonzero(np.bincount(group, minlength=k) == 0):
            can_leave = np.bincount(group)[group] > 1
            group[np.argmax(np.where(can_leave, distance, -1))] = empty
        if previous is not None and np.array_equal(group, previous):
            break
        previous = group
        total = np.column_stack([np.bincount(group, count * axis) for axis in points.T])
        size = np.linalg.norm(total, axis=1) if globe else np.bincount(group, count)
        # Points that balance around the globe have no mean direction, so their centre stays.
        np.divide(total, size[:, None], out=centers, where=size[:, None] > 0)
    else:
        warn(f"k-means was still moving after {_MAX_ROUNDS:,} rounds.", ConvergenceWarning)
    return float(count @ distance**2), group, centers
