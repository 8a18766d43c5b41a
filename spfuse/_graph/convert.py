"""Other libraries' graphs as ours. None of those libraries is imported here."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError
from spfuse._graph.edges import undirected
from spfuse._graph.graph import Graph
from spfuse._graph.ids import node_ids


def as_graph(obj: Any) -> Graph:
    """Convert whatever ``graph=`` accepts."""
    if isinstance(obj, Graph):
        return obj
    if isinstance(obj, pd.DataFrame):
        return Graph.from_edges(obj)
    if sparse.issparse(obj):
        return _from_matrix(obj, None)
    kinds = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(obj).__mro__}
    if ("networkx", "Graph") in kinds:
        return Graph.from_edges(obj.edges(data="weight", default=1.0), ids=list(obj))
    if ("libpysal", "Graph") in kinds:
        return _from_libpysal(obj.sparse, obj.unique_ids, obj.transformation)
    if ("libpysal", "W") in kinds:
        return _from_libpysal(obj.sparse, obj.id_order, obj.transform)
    raise InputError(
        "A graph must be an spfuse Graph, a networkx graph, a libpysal Graph or W, a SciPy sparse "
        f"matrix or a DataFrame of edges, but got a {type(obj).__name__}. For pairs of IDs use "
        "Graph.from_edges(pairs), and for a file Graph.read(path)."
    )


def _from_matrix(matrix: Any, ids: Any) -> Graph:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"An adjacency matrix must be square, but its shape is {matrix.shape}.")
    ids = node_ids(ids, matrix.shape[0])
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    return Graph(ids, undirected(ids, np.column_stack([entries.row, entries.col]), entries.data))


def _from_libpysal(matrix: Any, ids: Any, transformation: str) -> Graph:
    """Undo row standardisation, which would make a border cheaper where sites have many links."""
    if transformation.upper() != "R":
        return _from_matrix(matrix, ids)
    rows = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    rows.eliminate_zeros()
    degree = np.diff(rows.indptr)
    rows.data *= np.repeat(degree, degree)
    rows.data[np.abs(rows.data - 1) < 1e-9] = 1.0
    directions = (rows != 0).astype(np.float64)
    return _from_matrix((rows + rows.T).multiply((directions + directions.T).power(-1)), ids)
