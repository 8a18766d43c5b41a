"""From the user's choice of shape and caps to the windows of a scan."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few, warn
from spfuse._graph.graph import Graph
from spfuse._graph.ids import match_ids
from spfuse._graph.locations import Locations
from spfuse._scan.sites import ScanSites
from spfuse._scan.windows.kernels import connected_sets
from spfuse._scan.windows.nested import TIE, Caps, Grower
from spfuse._scan.windows.sums import Steps, Windows
from spfuse._util.arrays import Floats, Ints
from spfuse._util.options import choose, is_number, positive_number, whole_number
from spfuse._util.words import counted

_NOUNS = {
    "circle": "circles",
    "ellipse": "ellipses",
    "square": "squares",
    "flexible": "flexible zones",
}
_MOST_STEPS = 15_000_000  # about 800 MB while repeats are removed
_MOST_FLEXIBLE = 62  # sites around one centre: the bits of a word
_SAMPLE = 16  # centres from which the number of windows is foretold
_CENTRAL = 32  # sites tried as the centre of a circle that holds all


def build_windows(
    sites: ScanSites | Locations | None,
    graph: Graph | None = None,
    *,
    max_radius: float | None = None,
    max_sites: int | None = None,
    max_share: float | None = None,
    population: Floats | None = None,
    shape: str = "circle",
    zones: Any = None,
) -> Windows:
    """List each distinct window that keeps within every cap.

    ``population`` (n_sites,) is what ``max_share`` is a share of; without it, sites are counted.
    With no cap and no ``zones``, the share is a half. With no locations, distance is the number
    of steps on the graph.
    """
    locations = sites.locations if isinstance(sites, ScanSites) else sites
    if isinstance(sites, ScanSites):
        graph = sites.graph
    choose("shape", shape, _NOUNS)
    if graph is None and (locations is None or shape == "flexible"):
        raise InputError(f"These {_NOUNS[shape]} need a graph of the sites. Give graph=.")
    ids = pd.RangeIndex(len(locations or ())) if graph is None else graph.ids
    if zones is None and max_radius is None and max_sites is None and max_share is None:
        max_share = 0.5
    caps = _caps(len(ids), max_radius, max_sites, max_share, population)
    limits = _limits(caps, locations, max_share, population is not None)

    if zones is not None:
        if shape != "circle" or max_radius is not None:
            raise InputError("zones lists the windows itself. Leave out shape and max_radius.")
        parts, noun = [_listed(zones, ids, caps)], "given zones"
    else:
        noun = _NOUNS[shape]
        if locations is None and shape in ("ellipse", "square"):
            raise InputError(f"shape={shape!r} needs locations. Give coords= or lonlat=.")
        if max_radius is not None:
            _check_radius(caps.radius, locations, shape)
        parts = _around_centres(locations, graph, caps, shape, limits)
    description = f"{noun} of up to {limits}" if limits else noun
    if not any(part.is_window.any() for part in parts):
        raise InputError(
            f"There are no {description}: even the smallest is over a cap, as sites at one "
            "distance enter together. Raise max_sites or max_share."
        )
    windows = Windows.from_steps(parts, len(ids), description)
    outside = np.ones(len(ids), np.bool_)
    outside[windows.site] = False
    if outside.any():
        description += f"; none holds {first_few(ids[outside])}"
    return replace(windows, description=description, shape=shape if zones is None else None)


def _caps(n_sites: int, radius: Any, count: Any, share: Any, population: Floats | None) -> Caps:
    if share is not None and not (is_number(share) and 0 < share <= 1):
        raise InputError(
            f"max_share must be above 0 and at most 1, such as 0.5 for a half, but got {share!r}."
        )
    weight = np.ones(n_sites) if population is None else np.array(population, np.float64)
    if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
        raise InputError("The population must be finite, nowhere negative and somewhere positive.")
    return Caps(
        np.inf if radius is None else positive_number(radius, "max_radius"),
        np.inf if count is None else whole_number(count, "max_sites"),
        np.inf if share is None else float(share * weight.sum() * (1 + TIE)),
        weight,
    )


def distance_unit(locations: Locations | None) -> str:
    """What a radius is measured in."""
    if locations is None:
        return "graph steps"
    return "km" if locations.lonlat else "coordinate units"


def _limits(caps: Caps, locations: Locations | None, share: float | None, people: bool) -> str:
    limits = []
    if np.isfinite(caps.radius):
        limits.append(f"{caps.radius:,.6g} {distance_unit(locations)} in radius")
    if np.isfinite(caps.sites):
        limits.append(counted(int(caps.sites), "site"))
    if share is not None:
        limits.append(f"{100 * share:.4g}% of the {'population' if people else 'sites'}")
    return " and ".join(limits)


def _check_radius(radius: float, locations: Locations | None, shape: str) -> None:
    """Catch a radius in the wrong units."""
    if locations is None:
        if radius < 1:
            raise InputError(
                f"max_radius={radius:g} holds no second site: with no coordinates it counts steps "
                "on the graph, and neighbours are 1 apart. Raise it, or give coords= or lonlat=."
            )
        return
    from scipy.spatial import KDTree

    places = locations.take(np.unique(locations.xy, axis=0, return_index=True)[1])
    xy, points = places.xy, places.cartesian
    if len(xy) == 1:
        raise InputError("All the sites are at one location. Check the coordinates.")
    gaps = places.distance(xy, xy[KDTree(points).query(points, 2)[1][:, 1]])
    off_centre = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
    span = places.distance(xy[off_centre.argmax()], xy).max()
    facts = (
        f"It is in {distance_unit(locations)}: the nearest two sites are {gaps.min():,.4g} apart, "
        f"a typical site is {np.median(gaps):,.4g} from the next, and the farthest are about "
        f"{float(f'{span:.3g}'):,.12g} apart."
    )
    reach = radius * (1 + TIE)
    if reach * (np.sqrt(2) if shape == "square" else 1) < gaps.min():
        raise InputError(
            f"max_radius={radius:g} holds no second site. {facts} Raise it, or scan single sites "
            "with max_sites=1."
        )
    central = xy[np.argsort(off_centre)[:_CENTRAL]]
    if 2 * reach >= span and any(places.distance(c, xy).max() <= reach for c in central):
        warn(
            f"max_radius={radius:g} holds all {len(locations):,} sites. {facts} Lower it, or cap "
            "the windows with max_share."
        )


def _around_centres(
    locations: Locations | None, graph: Graph | None, caps: Caps, shape: str, limits: str
) -> list[Steps]:
    n_sites = len(caps.site_weight)
    flexible = shape == "flexible"
    # The share caps each flexible zone, and not the circle that it is drawn from.
    grower = Grower(locations, graph, replace(caps, weight=np.inf) if flexible else caps, shape)

    def gather(centres: Ints) -> list[Steps]:
        steps, parts, total = grower.steps(centres), [], 0
        for part in _connected(steps, graph, caps) if flexible else steps:
            total += _MOST_STEPS if part is None else len(part.site)
            if part is None or total * n_sites / len(centres) > _MOST_STEPS:
                advice = "max_sites, such as 10" if flexible else "max_sites or max_radius"
                raise InputError(
                    f"There are too many {_NOUNS[shape]} of up to {limits} around {n_sites:,} "
                    f"sites: over {_MOST_STEPS:,}. Give a smaller {advice}."
                )
            parts.append(part)
        return parts

    if n_sites > 50 * _SAMPLE:
        gather(np.linspace(0, n_sites - 1, _SAMPLE).astype(np.int32))
    return gather(np.arange(n_sites, dtype=np.int32))


def _connected(circles: Iterable[Steps], graph: Graph | None, caps: Caps) -> Iterator[Steps | None]:
    """The connected sets that hold each centre, within its largest circle; None if too many.

    See Tango and Takahashi, "A flexibly shaped spatial scan statistic for detecting clusters".
    """
    assert graph is not None
    arcs = graph._topology.arcs
    neighbours = [row.tolist() for row in np.split(arcs.head, arcs.start[1:-1])]
    added, size = np.empty((2, _MOST_STEPS), np.int32)
    for part in circles:
        starts = np.flatnonzero(part.size == 1)
        for centre, near in zip(part.center[starts], np.split(part.site, starts)[1:], strict=True):
            if len(near) > _MOST_FLEXIBLE:
                yield None
                return
            near = np.r_[centre, near[near != centre]]
            bit = {site: 1 << i for i, site in enumerate(near.tolist())}
            adjacent = np.array([sum(bit.get(j, 0) for j in neighbours[i]) for i in bit], np.int64)
            count = connected_sets(adjacent, caps.site_weight[near], caps.weight, added, size)
            if count < 0:
                yield None
                return
            depth = size[:count].copy()
            center, radius = np.full(count, centre), np.full(count, np.nan)
            yield Steps(near[added[:count]], depth - 1, depth, depth > 0, depth, center, radius)


def _listed(zones: Any, ids: pd.Index, caps: Caps) -> Steps:
    """The user's own zones, less those over a cap."""
    zones = zones.values() if isinstance(zones, Mapping) else zones
    example = "zones must be a list of lists of site IDs, such as [['a', 'b'], ['b', 'c']]"
    if not pd.api.types.is_list_like(zones):
        raise InputError(f"{example}, but got {zones!r}.")
    lists = []
    for position, zone in enumerate(zones):
        if not pd.api.types.is_list_like(zone) or not len(members := list(zone)):
            raise InputError(f"{example}, but zone {position} is {zone!r}.")
        lists.append(members)
    if not lists:
        raise InputError(f"{example}, but it is empty.")
    named = pd.Index([site for members in lists for site in members], tupleize_cols=False)
    try:
        number = match_ids(named, ids, "zones")[0]
    except InputError as error:
        if not (unknown := named.unique().difference(ids, sort=False)).size:
            raise
        raise InputError(
            f"zones names sites that have no usable rows: {first_few(unknown)}. The data's sites "
            f"are {first_few(ids, 3)}. Correct or remove them."
        ) from error
    zone_of = np.repeat(np.arange(len(lists)), [len(members) for members in lists])
    zone_of, site = np.divmod(np.unique(zone_of * len(ids) + number), len(ids))
    length = np.bincount(zone_of)
    size = np.arange(1, len(site) + 1) - (np.cumsum(length) - length)[zone_of]
    allowed = (length <= caps.sites) & (np.bincount(zone_of, caps.site_weight[site]) <= caps.weight)
    is_window = (size == length[zone_of]) & allowed[zone_of]
    center, radius = np.full(len(site), -1, np.int32), np.full(len(site), np.nan)
    return Steps.nested(site, size, is_window, center, radius)
