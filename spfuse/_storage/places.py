"""Graphs, locations and outlines."""

from __future__ import annotations

from typing import Any

import numpy as np

from spfuse._core.topology import Topology
from spfuse._design.positions import Positions, SiteColumns
from spfuse._design.sites import SiteMap
from spfuse._graph.graph import Graph
from spfuse._graph.locations import Locations
from spfuse._storage.entries import Entry
from spfuse._storage.values import read_distinct, read_label, write_index, write_value
from spfuse._util.optional import require


def write_topology(topology: Topology) -> dict[str, Any]:
    return {"edges": topology.edges, "weights": topology.weight}


def read_topology(entry: Entry, n_nodes: int) -> Topology:
    """Parts that name the same arrays get the same object, which solvers rely on."""
    key = (n_nodes, entry["edges"]["array"].text(), entry["weights"]["array"].text())
    if key not in entry.archive.shared:
        edges = entry["edges"].indices(n_nodes, None, 2)
        low, high = edges.T.astype(np.int64)
        is_simple = (low < high).all() and np.diff(np.sort(low * n_nodes + high)).all()
        entry["edges"].must(is_simple, "list each pair once, with the lower node first")
        entry.archive.shared[key] = Topology(n_nodes, edges, entry["weights"].positive(len(edges)))
    return entry.archive.shared[key]


def write_graph(graph: Graph) -> dict[str, Any]:
    locations = write_locations(graph._locations)
    return {
        "ids": write_index(graph.ids),
        **write_topology(graph._topology),
        "locations": locations,
    }


def read_graph(entry: Entry) -> Graph:
    ids = read_distinct(entry["ids"])
    locations = entry["locations"].maybe(read_locations, len(ids))
    return Graph(ids, read_topology(entry, len(ids)), locations)


def write_locations(locations: Locations | None) -> dict[str, Any] | None:
    if locations is None:
        return None
    return {
        "xy": locations.xy,
        "lonlat": bool(locations.lonlat),
        "crs": None if locations.crs is None else locations.crs.to_wkt(),
        "outlines": None if locations.shapes is None else _write_outlines(locations.shapes),
    }


def read_locations(entry: Entry, count: int) -> Locations:
    crs = None
    if entry["crs"]:
        from pyproj import CRS

        crs = CRS.from_wkt(entry["crs"].text())
    shapes = entry["outlines"].maybe(_read_outlines, count)
    return Locations(entry["xy"].floats(count, 2), entry["lonlat"].flag(), shapes, crs)


def _write_outlines(shapes: np.ndarray) -> dict[str, Any]:
    import shapely

    parts, site = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        site = site[whole]
    kept = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    rings, polygon = shapely.get_rings(parts[kept], return_index=True)
    has_z = bool(shapely.has_z(shapes).all())
    points, ring = shapely.get_coordinates(rings, include_z=has_z, return_index=True)
    return {
        "points": points,
        "rings": np.searchsorted(ring, np.arange(len(rings) + 1)),
        "polygons": np.searchsorted(polygon, np.arange(kept.sum() + 1)),
        "sites": np.searchsorted(site[kept], np.arange(len(shapes) + 1)),
        "single": shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON,
    }


def _read_outlines(entry: Entry, count: int) -> np.ndarray:
    shapely = require("shapely", "geo", "Loading a result with polygons")
    points = entry["points"].floats(None, None)
    rings = entry["rings"].offsets(len(points))
    polygons = entry["polygons"].offsets(len(rings) - 1)
    sites = entry["sites"].offsets(len(polygons) - 1, count)
    shapes = points
    builders = (shapely.linearrings, shapely.polygons, shapely.multipolygons)
    for build, starts in zip(builders, (rings, polygons, sites), strict=True):
        entry.must(np.diff(starts).all(), "have no empty part")
        shapes = build(shapes, indices=np.repeat(np.arange(len(starts) - 1), np.diff(starts)))
    return np.where(entry["single"].bools(count), shapely.get_geometry(shapes, 0), shapes)


def write_site_map(site_map: SiteMap | None) -> dict[str, Any] | None:
    if site_map is None:
        return None
    columns, positions = site_map.columns, site_map.positions
    return {
        "site_column": write_value(columns.site),
        "coordinate_columns": columns.coordinates and list(map(write_value, columns.coordinates)),
        "lonlat": columns.lonlat,
        "has_ids": site_map.has_ids,
        "graph": write_graph(site_map.graph),
        "located": positions and positions.known,
        "locations": write_locations(positions.locations if positions else None),
    }


def read_site_map(entry: Entry) -> SiteMap:
    graph, positions, pair = read_graph(entry["graph"]), None, entry["coordinate_columns"]
    has_ids = entry["has_ids"].flag()
    if entry["located"] or not has_ids:
        known = entry["located"].bools(graph.n_nodes)
        entry["located"].must(known.any(), "mark a site")
        positions = Positions(known, read_locations(entry["locations"], int(known.sum())))
    coordinates = tuple(map(read_label, pair.each(2))) if pair else None
    columns = SiteColumns(read_label(entry["site_column"]), coordinates, entry["lonlat"].flag())
    return SiteMap(columns, graph, positions, has_ids)
