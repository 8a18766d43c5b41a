"""Put each row on a node of the site graph, which is built here if the user gave none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.topology import Topology
from spfuse._design.positions import Positions, SiteColumns, geometry_of
from spfuse._errors import InputError, first_few
from spfuse._graph.convert import as_graph
from spfuse._graph.graph import Graph, default_graph
from spfuse._graph.ids import _match_spellings, id_order, match_ids
from spfuse._graph.locations import Locations
from spfuse._util.arrays import Bools, Floats, Ints

_NEIGHBOURS = 18  # two rings of neighbours on a planar map


@dataclass(frozen=True, eq=False)
class Placement:
    """The nodes that new rows take their coefficients from."""

    nodes: Ints  # (n, m)
    weights: Floats  # (n, m); a row sums to one, or to zero if it cannot be placed
    points: Floats | None = None  # (n, d) Cartesian, of rows at no known site; NaN for the others

    def take(self, rows: np.ndarray) -> Placement:
        points = None if self.points is None else self.points[rows]
        return Placement(self.nodes[rows], self.weights[rows], points)

    @property
    def is_new(self) -> np.ndarray:
        """The rows at no known site."""
        return (
            np.zeros(len(self.nodes), np.bool_)
            if self.points is None
            else ~np.isnan(self.points[:, 0])
        )


@dataclass(frozen=True, eq=False)
class SiteMap:
    """The sites, and how rows refer to them. Holds nothing that has a value for each row."""

    columns: SiteColumns
    graph: Graph
    positions: Positions | None  # of the nodes
    has_ids: bool  # False where sites are known only by their locations

    def place(self, table: pd.DataFrame) -> Placement:
        """Find known sites by ID, and the neighbours of the others by location."""
        node = np.full(len(table), -1)
        named = np.zeros(len(table), np.bool_)
        if self.has_ids and self.columns.has_ids(table):
            ids = self.columns.ids(table)
            node, named = self.find(ids, self.columns.id_source), ~np.asarray(ids.isna())
        where = self._read_positions(table)
        if where is None and not named.any():
            raise InputError(f"The new rows do not say where they are. {self._needs()}")
        lost = named & (node < 0) & (True if where is None else ~where.known)
        if lost.any():
            raise InputError(
                f"The fit lacks the sites {first_few(ids[lost].unique())} in "
                f"{self.columns.id_source}, and they cannot be located. {self._needs()}"
            )

        nodes = np.repeat(np.maximum(node, 0).astype(np.int32)[:, None], _NEIGHBOURS, axis=1)
        weights = np.zeros(nodes.shape)
        weights[node >= 0, 0] = 1.0
        points = None
        if where is not None and self.positions is not None:
            by_id = node >= 0
            unnamed_numbers = table.index.name is None and table.index.dtype.kind in "iu"
            if self.columns.site is None and unnamed_numbers:
                by_id &= ~_elsewhere(node, self.positions, where)
            rows = np.flatnonzero(where.known & ~by_id)
            if len(rows):
                distance, near = self.positions.locations.nearest(where.at(rows).xy, _NEIGHBOURS)
                nodes[rows, : near.shape[1]] = np.flatnonzero(self.positions.known)[near]
                weights[rows, : near.shape[1]] = _inverse_distance(distance)
                new = where.at(rows).cartesian[distance[:, 0] > 0]
                points = np.full((len(table), new.shape[1]), np.nan)
                points[rows[distance[:, 0] > 0]] = new
        return Placement(nodes, weights, points)

    def bridges(self, rows_at: np.ndarray, needed: int) -> Ints:
        """Link each component of fewer than ``needed`` rows to the nearest one that has enough."""
        if self.positions is None:
            return np.zeros((0, 2), np.int32)
        component = self.graph._topology.component_of
        enough = (np.bincount(component, rows_at) >= needed)[component]
        short = np.flatnonzero(~enough & self.positions.known)
        hosts = np.flatnonzero(enough & self.positions.known)
        if len(short) == 0 or len(hosts) == 0:
            return np.zeros((0, 2), np.int32)
        distance, nearest = self.positions.at(hosts).nearest(self.positions.at(short).xy, 1)
        best = _first_of_each(component[short], distance[:, 0])
        pairs = np.column_stack([short[best], hosts[nearest[best, 0]]])
        return np.sort(pairs, axis=1).astype(np.int32)

    def points(self) -> Floats | None:
        """Each site in Cartesian coordinates, or NaN where it has no location."""
        if self.positions is None:
            return None
        located = self.positions.locations.cartesian
        points = np.full((self.graph.n_nodes, located.shape[1]), np.nan)
        points[self.positions.known] = located
        return points

    def lengths(self) -> Floats | None:
        """The distance along each edge, or infinity where an end has no location."""
        if self.positions is None:
            return None
        edges, known = self.graph._topology.edges, self.positions.known
        locations, located = self.positions.locations, known[edges].all(axis=1)
        ends = locations.xy[(np.cumsum(known) - 1)[edges[located]]]
        length = np.full(len(edges), np.inf)
        length[located] = locations.distance(ends[:, 0], ends[:, 1])
        return length

    def drawable(self) -> tuple[np.ndarray, Graph, Locations | None]:
        """The nodes that a map can show, their graph and their locations."""
        own, everything = self.graph._locations, np.arange(self.graph.n_nodes)
        if self.positions is None or (own is not None and own.shapes is not None):
            return everything, self.graph, own
        known = self.positions.known
        if known.all():
            return everything, self.graph, self.positions.locations
        part = restricted(self.graph._topology, known)
        return everything[known], Graph(self.graph.ids[known], part), self.positions.locations

    def find(self, ids: pd.Index, source: str) -> np.ndarray:
        """The node of each ID, or -1."""
        codes, distinct = ids.factorize()
        node = self.graph.ids.get_indexer(distinct)
        if (node < 0).any():
            node[node < 0] = _match_spellings(distinct[node < 0], self.graph.ids, source)
        return np.append(node, -1)[codes]

    def _read_positions(self, table: pd.DataFrame) -> Positions | None:
        if self.positions is None:
            return None
        if self.columns.coordinates and all(name in table for name in self.columns.coordinates):
            return self.columns.positions(table)
        ours, theirs = self.positions.locations, geometry_of(table)
        if theirs is None or theirs.locations.crs is None:
            return theirs
        if ours.crs is None and not ours.lonlat:
            return None if theirs.locations.lonlat else theirs
        return geometry_of(table.to_crs(ours.crs or "EPSG:4326"))

    def _needs(self) -> str:
        ways = [f"the fit's site IDs in {self.columns.id_source}"] if self.has_ids else []
        if self.positions is None:
            return f"Give {ways[0]}; to predict at new sites, fit with coords= or lonlat=."
        return f"Give {', or '.join([*ways, f'locations in {self.columns.coordinate_source}'])}."


@dataclass(frozen=True, eq=False)
class Sites:
    """The user's rows on a site map."""

    map: SiteMap
    node_of_row: Ints  # for every row of the table; -1 where it does not say where it is
    shown: np.ndarray  # the node behind each row of ``local_params``
    shown_index: pd.Index
    notes: tuple[str, ...]


def find_sites(table: pd.DataFrame, columns: SiteColumns, user_graph: Any) -> Sites:
    """Match rows to the nodes of ``user_graph``, or to those of a graph built from their places."""
    where = columns.positions(table)
    if user_graph is None and where is None:
        raise InputError(
            "The model needs a map. Give coords=('x', 'y') or lonlat=('lon', 'lat'), a "
            "GeoDataFrame, or graph= with IDs that match the site column or the data's index."
        )
    node, notes = np.full(len(table), -1, np.int32), []
    if user_graph is not None:
        graph, ids = as_graph(user_graph), columns.ids(table)
        named = ~np.asarray(ids.isna())
        node[named], note = match_ids(ids[named], graph.ids, columns.id_source)
        notes += [note] if note else []
        node_ids = graph.ids
    else:
        assert where is not None
        node_ids = _name_nodes(table, columns, where, node)
    if (node < 0).all():
        raise InputError("No row says where it is: every site ID or location is missing.")

    positions = None
    if where is not None:
        positions, scattered = _node_positions(where, node, len(node_ids))
        if scattered and columns.site is not None:
            notes.append(
                f"The rows of {scattered:,} sites differ in location; each of these sites is "
                "placed at its most central row."
            )
    if user_graph is None:
        assert positions is not None
        graph = default_graph(node_ids, positions.locations)
    elif graph._locations is not None and _agrees(graph._locations, positions):
        positions = Positions(np.ones(graph.n_nodes, np.bool_), graph._locations)

    shown: np.ndarray
    if columns.site is None:
        shown, shown_index = node[node >= 0], table.index[node >= 0]
    else:
        shown = pd.unique(node[node >= 0]) if user_graph is None else np.arange(graph.n_nodes)
        shown_index = graph.ids[shown].rename(columns.site)
    site_map = SiteMap(
        columns, graph, positions, columns.site is not None or user_graph is not None
    )
    return Sites(site_map, node, shown, shown_index, tuple(notes))


def restricted(topology: Topology, kept: Bools) -> Topology:
    """The ``kept`` nodes, numbered anew, and the edges between them."""
    inside = kept[topology.edges].all(axis=1)
    edges = (np.cumsum(kept, dtype=np.int32) - 1)[topology.edges[inside]]
    return Topology(int(kept.sum()), edges, topology.weight[inside])


def _name_nodes(
    table: pd.DataFrame, columns: SiteColumns, where: Positions, node: Ints
) -> pd.Index:
    """Fill ``node`` with numbers that do not depend on the order of the rows; return the IDs."""
    if columns.site is not None:
        codes, distinct = columns.ids(table).factorize()
        located = np.unique(codes[where.known & (codes >= 0)])
        located = located[id_order(distinct[located])]
        number = np.full(len(distinct) + 1, -1)
        number[located] = np.arange(len(located))
        node[:] = number[codes]
        return distinct[located]

    keys = where.locations.xy
    if where.locations.shapes is not None:
        import shapely

        # A ring and the polygon inside it can share a centroid.
        keys = np.column_stack([keys, shapely.bounds(where.locations.shapes)])
    order = np.lexsort(keys.T[::-1])
    is_new = np.r_[True, (np.diff(keys[order], axis=0) != 0).any(axis=1)][: len(order)]
    rows = np.flatnonzero(where.known)[order]
    node[rows] = np.cumsum(is_new) - 1
    labels = columns.ids(table)
    if not labels.is_unique or labels.hasnans:
        return pd.RangeIndex(is_new.sum())
    return labels[rows[_first_of_each(node[rows], np.argsort(id_order(labels))[rows])]]


def _node_positions(where: Positions, node: Ints, n_nodes: int) -> tuple[Positions | None, int]:
    """Each node's location, and the number of nodes whose rows disagree about it."""
    rows = np.flatnonzero(where.known & (node >= 0))
    if len(rows) == 0:
        return None, 0
    at, (x, y) = node[rows], where.at(rows).xy.T
    chosen = np.full(n_nodes, -1)
    chosen[at] = np.arange(len(rows))
    scattered = np.unique(at[(x != x[chosen[at]]) | (y != y[chosen[at]])])
    if len(scattered):
        middle = pd.DataFrame({"x": x, "y": y}).groupby(at).transform("median")
        off_centre = np.hypot(x - middle["x"].to_numpy(), y - middle["y"].to_numpy())
        chosen[chosen >= 0] = _first_of_each(at, off_centre, x, y)
    return Positions(chosen >= 0, where.at(rows[chosen[chosen >= 0]])), len(scattered)


def _agrees(graphs: Locations, datas: Positions | None) -> bool:
    """Whether the graph's own locations, which cover every node, can stand for the data's."""
    if datas is None:
        return True
    if datas.locations.shapes is not None or graphs.lonlat != datas.locations.lonlat:
        return False
    return np.array_equal(graphs.xy[datas.known], datas.locations.xy)


def _elsewhere(node: np.ndarray, nodes: Positions, rows: Positions) -> Bools:
    """Rows that lie apart from the node that their index names: that index is only a row number."""
    both = np.flatnonzero((node >= 0) & rows.known & nodes.known[node])
    apart = np.zeros(len(node), np.bool_)
    apart[both] = (rows.at(both).xy != nodes.at(node[both]).xy).any(axis=1)
    return apart


def _first_of_each(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The position of the least ``keys`` in each group, by ascending group."""
    order = np.lexsort((*keys[::-1], group))
    return order[np.unique(group[order], return_index=True)[1]]


def _inverse_distance(distance: Floats) -> Floats:
    """Shepard's weights, which sum to one in each row; sites at distance zero take them all."""
    nearest = distance[:, :1]
    weights = np.divide(nearest, distance, out=np.ones_like(distance), where=distance > 0) ** 2
    return weights / weights.sum(axis=1, keepdims=True)
