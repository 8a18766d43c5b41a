"""The public graph type."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._errors import InputError
from spfuse._graph.edges import number_pairs, undirected
from spfuse._graph.ids import match_ids, node_ids
from spfuse._graph.locations import Locations
from spfuse._graph.points import delaunay_pairs, knn_pairs, radius_pairs
from spfuse._graph.polygons import contiguity_pairs
from spfuse._graph.readers import map_sites, read_listing
from spfuse._graph.writers import write_graph
from spfuse._io.maps import is_map, read_map
from spfuse._util.options import check_path, positive_number, whole_number

if TYPE_CHECKING:
    import networkx


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Which sites are neighbours: an immutable, undirected graph with IDs and edge weights.

    Build one with `from_edges`, `lattice`, `chain`, `knn`, `radius`, `delaunay`, `contiguity`
    or `read`. Two graphs are equal if they have the same IDs, edges and weights, in any order.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.Graph.from_edges([("A", "B"), ("C", "D")], ids=list("ABCDE"))
    <Graph: 5 nodes, 2 edges, 3 components, 1 island>
    """

    _ids: pd.Index
    _topology: Topology  # node i is ids[i]
    _locations: Locations | None = None

    def __init__(
        self, ids: pd.Index, topology: Topology | None = None, locations: Locations | None = None, /
    ) -> None:
        if not isinstance(topology, Topology):
            raise InputError("Build a Graph with a constructor such as Graph.from_edges(pairs).")
        vars(self).update(_ids=ids, _topology=topology, _locations=locations)

    @classmethod
    def from_edges(
        cls, pairs: Any, ids: Iterable[Hashable] | None = None, weights: Any = None
    ) -> Graph:
        """Build a graph from pairs of IDs.

        An edge counts once, however often and in whichever direction it is listed. A pair that
        joins a node to itself is no edge.

        Parameters
        ----------
        pairs : iterable of pairs, array or DataFrame
            The two ends of each edge, and optionally its weight as a third item or column.
        ids : sequence, optional
            Every node, islands included. By default, the IDs in ``pairs``, sorted.
        weights : array_like, optional
            A weight for each pair, by default 1. A pair of weight 0 is no edge. An edge listed
            with different weights takes their mean, with a warning.

        Returns
        -------
        Graph
            With its nodes in the order of ``ids``.
        """
        return cls(*number_pairs(pairs, ids, weights))

    @classmethod
    def lattice(cls, rows: int, cols: int) -> Graph:
        """Build a grid in which each cell is linked to those above, below and beside it.

        Parameters
        ----------
        rows, cols : int
            The grid's shape. IDs run 0, 1, ... row by row, and maps draw row 0 at the top.

        Returns
        -------
        Graph
            With a location for each cell.

        Examples
        --------
        >>> import spfuse as sf
        >>> sf.Graph.lattice(2, 3).neighbors(1).tolist()
        [0, 2, 4]
        """
        rows, cols = whole_number(rows, "rows"), whole_number(cols, "cols")
        ids, cell = pd.RangeIndex(rows * cols), np.arange(rows * cols).reshape(rows, cols)
        across = np.column_stack([cell[:, :-1].ravel(), cell[:, 1:].ravel()])
        down = np.column_stack([cell[:-1].ravel(), cell[1:].ravel()])
        row, col = np.divmod(cell.ravel(), cols)
        locations = Locations(np.column_stack([col, rows - 1 - row]), lonlat=False)
        return cls(ids, undirected(ids, np.vstack([across, down])), locations)

    @classmethod
    def chain(cls, nodes: int | Iterable[Hashable]) -> Graph:
        """Build a path in which each node is linked to the next.

        Parameters
        ----------
        nodes : int or sequence
            The IDs in order, or their number for IDs 0, 1, ...

        Returns
        -------
        Graph
            With no locations.
        """
        listed = pd.api.types.is_list_like(nodes)
        ids = (
            node_ids(nodes) if listed else pd.RangeIndex(whole_number(nodes, "The number of nodes"))
        )
        return cls(ids, undirected(ids, np.arange(len(ids) - 1)[:, None] + np.arange(2)))

    @classmethod
    def knn(
        cls,
        coords: Any,
        k: int,
        *,
        ids: Iterable[Hashable] | None = None,
        lonlat: bool | None = None,
    ) -> Graph:
        """Link two points if either is among the other's ``k`` nearest.

        Parameters
        ----------
        coords : array of shape (n, 2), two-column DataFrame, GeoDataFrame or GeoSeries
            The points. Polygons stand at their centroids.
        k : int
            The number of neighbouring locations. All that tie for the last place are linked.
        ids : sequence, optional
            An ID for each point. By default the index of ``coords``, or 0, 1, ...
        lonlat : bool, optional
            Whether the columns are longitude and latitude in degrees, as in `delaunay`.

        Returns
        -------
        Graph
            With the points as its locations.
        """
        index, locations = _sites(coords, ids, lonlat)
        if whole_number(k, "k") >= len(index):
            raise InputError(f"k must be below the number of points, {len(index):,}, but got {k}.")
        return cls(index, undirected(index, knn_pairs(index, locations, int(k))), locations)

    @classmethod
    def radius(
        cls,
        coords: Any,
        r: float,
        *,
        ids: Iterable[Hashable] | None = None,
        lonlat: bool | None = None,
    ) -> Graph:
        """Link the points that are at most ``r`` apart.

        Parameters
        ----------
        coords : array of shape (n, 2), two-column DataFrame, GeoDataFrame or GeoSeries
            The points. Polygons stand at their centroids.
        r : float
            In the unit of planar coordinates, or in kilometres for longitude and latitude.
        ids : sequence, optional
            An ID for each point. By default the index of ``coords``, or 0, 1, ...
        lonlat : bool, optional
            Whether the columns are longitude and latitude in degrees, as in `delaunay`.

        Returns
        -------
        Graph
            With the points as its locations. A point with none in reach is an island.
        """
        r = positive_number(r, "r")
        index, locations = _sites(coords, ids, lonlat)
        return cls(index, undirected(index, radius_pairs(index, locations, r)), locations)

    @classmethod
    def delaunay(
        cls,
        coords: Any,
        *,
        ids: Iterable[Hashable] | None = None,
        lonlat: bool | None = None,
        prune: bool = True,
    ) -> Graph:
        """Link points by their Delaunay triangulation. The graph is always connected.

        Parameters
        ----------
        coords : array of shape (n, 2), two-column DataFrame, GeoDataFrame or GeoSeries
            The points. Polygons stand at their centroids.
        ids : sequence, optional
            An ID for each point. By default the index of ``coords``, or 0, 1, ...
        lonlat : bool, optional
            Whether the columns are longitude and latitude in degrees. By default the CRS
            decides, and coordinates without one are planar.
        prune : bool, default True
            Drop edges that are far longer than is usual at both their ends, such as those
            along the hull or across a bay.

        Returns
        -------
        Graph
            With the points as its locations.

        Examples
        --------
        >>> import spfuse as sf
        >>> sf.Graph.delaunay([(0, 0), (1, 0), (0, 1)], ids=["A", "B", "C"])
        <Graph: 3 nodes, 3 edges, 1 component, 0 islands>
        """
        index, locations = _sites(coords, ids, lonlat)
        pairs = delaunay_pairs(index, locations, prune=prune)
        return cls(index, undirected(index, pairs), locations)

    @classmethod
    def contiguity(
        cls, polygons: Any, *, ids: Iterable[Hashable] | None = None, rook: bool = False
    ) -> Graph:
        """Link polygons that touch or overlap.

        Parameters
        ----------
        polygons : GeoDataFrame or GeoSeries
            A polygon or multipolygon for each site.
        ids : sequence, optional
            An ID for each polygon. By default the index.
        rook : bool, default False
            Require a shared stretch of border. By default a shared corner is enough (queen).

        Returns
        -------
        Graph
            With the polygons as its locations. One that touches no other is an island.
        """
        locations = Locations.from_geometry(polygons)
        index = node_ids(polygons.index if ids is None else ids, len(locations))
        return cls(index, undirected(index, contiguity_pairs(locations, rook=rook)), locations)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        id_column: str | None = None,
        layer: str | None = None,
        encoding: str | None = None,
    ) -> Graph:
        """Read a GAL file, a GWT file, a list of edges or a map.

        In the first three, IDs are integers if all are written as plain integers, and otherwise
        text, so leading zeros are kept. A third column is the edge's weight. A map needs the
        ``geo`` extra, and gives `contiguity` for polygons and else `delaunay`.

        Parameters
        ----------
        path : str or path-like
            Ends in ``.gal``, ``.gwt``, ``.csv``, ``.tsv`` or ``.txt``; or for a map, in ``.shp``,
            ``.zip``, ``.gpkg`` or ``.geojson``.
        id_column : str, optional
            The map's column of IDs. Without it they are 0, 1, ... in the order of the file.
        layer : str, optional
            The layer of a map that has several.
        encoding : str, optional
            Of a text file, where it cannot be detected.

        Returns
        -------
        Graph
            With locations only if the file is a map.
        """
        check_path(path)
        if is_map(path):
            shapes = map_sites(read_map(path, layer), id_column)
            return default_graph(shapes.index, Locations.from_geometry(shapes))
        try:
            if id_column is not None or layer is not None:
                raise InputError("It is not a map, so id_column and layer do not apply.")
            return cls.from_edges(*read_listing(Path(path).expanduser(), encoding))
        except InputError as error:
            raise InputError(f"Cannot read a graph from {os.fspath(path)!r}. {error}") from None

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a GAL file, a GWT file or a CSV list of edges, which `read` reads back.

        Islands and leading zeros are kept, and locations are not. Any other loss, such as that
        of the weights in a GAL file, gives a warning.

        Parameters
        ----------
        path : str or path-like
            Ends in ``.gal``, ``.gwt`` or ``.csv``. If the write fails, an older file stays whole.
        """
        write_graph(self._ids, self.to_sparse(), path)

    @property
    def ids(self) -> pd.Index:
        """The ID of each node."""
        return self._ids.view()

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self._topology.n_nodes

    @property
    def n_edges(self) -> int:
        """The number of edges, each counted once."""
        return len(self._topology.edges)

    @property
    def edges(self) -> pd.DataFrame:
        """A row for each edge, with columns ``source``, ``target`` and ``weight``."""
        source, target = (self._ids[end] for end in self._topology.edges.T)
        return pd.DataFrame({"source": source, "target": target, "weight": self._topology.weight})

    @property
    def n_components(self) -> int:
        """The number of connected components, islands included."""
        return int(self._topology.component_of.max()) + 1

    @property
    def components(self) -> pd.Series:
        """Each node's connected component: 0, 1, ... in order of first node."""
        return pd.Series(self._topology.component_of.astype(np.int64), self.ids, name="component")

    @property
    def islands(self) -> pd.Index:
        """The IDs of the nodes that have no neighbour."""
        return self._ids[np.bincount(self._topology.edges.ravel(), minlength=self.n_nodes) == 0]

    def neighbors(self, node: Hashable) -> pd.Index:
        """Return the nodes that are linked to one node.

        Parameters
        ----------
        node : hashable
            The node's ID.

        Returns
        -------
        pandas.Index
            Their IDs, in the order of `ids`.
        """
        (at,), _ = match_ids([node], self._ids, "the call to neighbors()")
        arcs = self._topology.arcs
        return self._ids[np.sort(arcs.head[arcs.start[at] : arcs.start[at + 1]])]

    def to_sparse(self) -> sparse.csr_array:
        """Return the symmetric matrix of edge weights.

        Returns
        -------
        scipy.sparse.csr_array
            With rows and columns in the order of `ids`.
        """
        first, second = self._topology.edges.T
        upper = sparse.csr_array((self._topology.weight, (first, second)), (self.n_nodes,) * 2)
        return upper + upper.T

    def to_networkx(self) -> networkx.Graph:
        """Return the same graph for networkx.

        Returns
        -------
        networkx.Graph
            On the same IDs, with a ``weight`` on each edge.
        """
        import networkx

        graph = networkx.Graph()
        graph.add_nodes_from(self._ids)
        graph.add_weighted_edges_from(self.edges.itertuples(index=False, name=None))
        return graph

    def __repr__(self) -> str:
        counts = {
            "node": self.n_nodes,
            "edge": self.n_edges,
            "component": self.n_components,
            "island": len(self.islands),
        }
        parts = (f"{count:,} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())
        return f"<Graph: {', '.join(parts)}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        position = self._ids.get_indexer(other._ids)
        if self.n_nodes != other.n_nodes or (position < 0).any():
            return False
        return (self.to_sparse()[position][:, position] != other.to_sparse()).nnz == 0

    def __hash__(self) -> int:
        return hash((self.n_nodes, self.n_edges))


def _sites(coords: Any, ids: Any, lonlat: bool | None) -> tuple[pd.Index, Locations]:
    """Read the arguments that the point constructors share."""
    if lonlat is not None and not isinstance(lonlat, bool | np.bool_):
        raise InputError(
            f"Here lonlat must be True or False, but got {lonlat!r}. Select the two columns, "
            "as in data[['lon', 'lat']], and pass lonlat=True."
        )
    if hasattr(type(coords), "geometry"):
        locations = Locations.from_geometry(coords, lonlat)
    else:
        locations = Locations(coords, bool(lonlat))
    if ids is None and isinstance(coords, pd.DataFrame | pd.Series):
        ids = coords.index
    return node_ids(ids, len(locations)), locations


def default_graph(ids: pd.Index, locations: Locations) -> Graph:
    """Queen contiguity for polygons; else the Delaunay triangulation less its overlong edges."""
    ids = node_ids(ids, len(locations))
    if locations.shapes is None:
        pairs = delaunay_pairs(ids, locations, prune=True)
    else:
        pairs = contiguity_pairs(locations, rook=False)
    return Graph(ids, undirected(ids, pairs), locations)
