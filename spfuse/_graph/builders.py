"""The graph that a model uses when it is given locations alone."""

from __future__ import annotations

import pandas as pd

from spfuse._graph.edges import undirected
from spfuse._graph.graph import Graph
from spfuse._graph.ids import node_ids
from spfuse._graph.locations import Locations
from spfuse._graph.points import delaunay_pairs
from spfuse._graph.polygons import contiguity_pairs


def default_graph(ids: pd.Index, locations: Locations) -> Graph:
    """Queen contiguity for polygons; else the Delaunay triangulation less its overlong edges."""
    ids = node_ids(ids, len(locations))
    if locations.shapes is None:
        pairs = delaunay_pairs(ids, locations, prune=True)
    else:
        pairs = contiguity_pairs(locations, rook=False)
    return Graph(ids, undirected(ids, pairs), locations)
