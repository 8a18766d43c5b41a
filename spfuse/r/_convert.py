"""Data frames, graphs and matrices, to and from R."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, first_few
from spfuse._graph.graph import Graph
from spfuse.r._columns import column_from_r, column_to_r, labels
from spfuse.r._session import call_r, evaluate, session
from spfuse.r._values import decode, encode

_FRAME = """function(columns, names, rows, n) structure(
  as.list(columns), names = as.character(names), class = "data.frame",
  row.names = if (is.null(rows)) .set_row_names(n) else rows)"""

_FRAME_PARTS = """function(x) list(
  names = names(x), n = nrow(x), rows = if (.row_names_info(x) > 0) attr(x, "row.names"))"""

_NB = """function(from, to, ids, weight) {
  from <- factor(from, seq_along(ids))
  nb <- lapply(unname(split(to, from)), function(v) if (length(v)) v else 0L)
  nb <- structure(nb, class = "nb", region.id = ids, sym = TRUE)
  if (is.null(weight)) return(nb)
  suppressWarnings(spdep::nb2listw(nb, unname(split(weight, from)), "B", zero.policy = TRUE))
}"""

# A listw's own weights, before any style standardised them, are its "glist".
_NB_PARTS = """function(x) {
  general <- if (inherits(x, "listw")) attr(x$weights, "glist")
  nb <- if (inherits(x, "listw")) x$neighbours else x
  to <- lapply(unclass(nb), function(v) v[v != 0])
  ids <- attr(nb, "region.id")
  weight <- NULL
  if (is.list(general)) weight <- unlist(general[lengths(to) > 0])
  else if (!is.null(general)) {
    weight <- unlist(x$weights[lengths(to) > 0])
    if (x$style != "B") stop("This listw has standardised general weights. Use style = 'B'.")
  }
  list(from = rep(seq_along(to), lengths(to)), to = as.integer(unlist(to)), weight = weight,
       n = length(to), ids = if (is.null(ids)) seq_along(to) else as.vector(ids))
}"""

_SPARSE = "function(i, j, x, dims) Matrix::sparseMatrix(i, j, x = x, dims = dims)"

_SPARSE_PARTS = """function(x) {
  for (kind in c("dMatrix", "generalMatrix", "CsparseMatrix")) x <- methods::as(x, kind)
  list(x = x@x, i = x@i, p = x@p, dims = dim(x))
}"""


def to_r(value: Any) -> Any:
    """Copy a Python object into R.

    Parameters
    ----------
    value : DataFrame, Series, Graph, sparse matrix, array, scalar, list or dict
        A DataFrame becomes a ``data.frame``, with factors, dates and missing values. A `Graph`
        becomes spdep's ``nb``, or its ``listw`` if edges have weights. A sparse matrix becomes a
        ``dgCMatrix``.

    Returns
    -------
    rpy2.rinterface.Sexp
        Ready to pass to any R function through rpy2.
    """
    with session():
        if isinstance(value, pd.DataFrame):
            return _frame_to_r(value)
        if isinstance(value, pd.Series | pd.Index | pd.Categorical):
            return column_to_r(pd.Series(value))
        if isinstance(value, Graph):
            return _graph_to_r(value)
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            if np.iscomplexobj(entries):
                raise InputError("A sparse matrix of complex numbers cannot be sent to R.")
            i, j, x = entries.row + 1, entries.col + 1, entries.data.astype(float)
            return evaluate(_SPARSE, ["Matrix"], i=i, j=j, x=x, dims=entries.shape)
        if isinstance(value, dict):
            return encode({name: to_r(item) for name, item in value.items()})
        if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
            return encode([to_r(item) for item in value])
        return encode(value)


def from_r(value: Any) -> Any:
    """Copy an R object into Python: the reverse of `to_r`.

    Parameters
    ----------
    value : rpy2 object
        A ``data.frame``, an ``nb`` or ``listw``, a sparse ``Matrix``, a vector, a matrix or a list.

    Returns
    -------
    DataFrame, Graph, scipy.sparse.csc_array, Series, numpy.ndarray, dict or list
        A vector gives a Series, a matrix an array, and a list a dict if it has names.
    """
    with session() as r:
        if not isinstance(value, r.Sexp):
            raise InputError(f"from_r needs an rpy2 object, but got a {type(value).__name__}.")
        kind, classes = value.typeof.name, set(value.rclass)
        if "data.frame" in classes:
            return _frame_from_r(value)
        if classes & {"nb", "listw"}:
            return _graph_from_r(value)
        if kind == "S4SXP" and call_r('function(x) methods::is(x, "Matrix")', x=value)[0]:
            parts = call_r(_SPARSE_PARTS, ["Matrix"], x=value)
            return sparse.csc_array((parts["x"], parts["i"], parts["p"]), tuple(parts["dims"]))
        if kind == "NILSXP" or "array" in classes:
            return decode(value)
        if kind == "VECSXP" and "POSIXlt" not in classes:
            items = [from_r(item) for item in _items(value)]
            names = call_r("function(x) names(x)", x=value)
            return items if names is None else dict(zip(names, items, strict=True))
        return column_from_r(value, "The object")


def _items(value: Any) -> list[Any]:
    return list(evaluate("function(x) unclass(x)", x=value))


def _frame_to_r(frame: pd.DataFrame) -> Any:
    index, rows = frame.index, None
    if not index.equals(pd.RangeIndex(len(index))):
        rows = _identifiers(index, "The index", "Call reset_index() first.")
    columns = [column_to_r(frame.iloc[:, j]) for j in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    return evaluate(_FRAME, columns=columns, names=names, rows=rows, n=len(frame))


def _frame_from_r(value: Any) -> pd.DataFrame:
    parts = call_r(_FRAME_PARTS, x=value)
    names = parts["names"] or []
    pairs = zip(_items(value), names, strict=True)
    columns = [column_from_r(column, f"The column {name!r}") for column, name in pairs]
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(parts["n"][0]))
    frame = frame.set_axis(names, axis=1)
    return frame if parts["rows"] is None else frame.set_axis(parts["rows"])


def _identifiers(index: pd.Index, what: str, remedy: str) -> Any:
    """Row names or region IDs, which R holds as integers or as text."""
    if index.dtype.kind in "iu" and index.is_unique and (abs(index) < 2**31 - 1).all():
        return index.to_numpy(np.int64)
    return labels(index, what, remedy)


def _graph_to_r(graph: Graph) -> Any:
    links = graph.to_sparse().sorted_indices().tocoo()
    weighted = bool((links.data != 1).any())
    return evaluate(
        _NB,
        ["spdep"] * weighted,
        to=links.col + 1,
        ids=_identifiers(graph.ids, "The graph", "Give it IDs of one type."),
        weight=links.data if weighted else None,
        **{"from": links.row + 1},
    )


def _graph_from_r(value: Any) -> Graph:
    parts = call_r(_NB_PARTS, x=value)
    ids, n = pd.Index(parts["ids"]), parts["n"][0]
    if len(ids) != n:
        raise InputError(
            f"The neighbour list has {n:,} regions, but {len(ids):,} IDs in region.id."
        )
    if (outside := ~((parts["to"] >= 1) & (parts["to"] <= n))).any():
        raise InputError(
            f"The neighbour list has {n:,} regions, but names {first_few(parts['to'][outside])}."
        )
    pairs = pd.DataFrame({"source": ids[parts["from"] - 1], "target": ids[parts["to"] - 1]})
    return Graph.from_edges(pairs, ids=ids, weights=parts["weight"])
