"""From edges as people list them to edges as solvers need them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.topology import Topology
from spfuse._errors import InputError, first_few, warn
from spfuse._graph.ids import as_index, id_order, match_ids, node_ids
from spfuse._util.arrays import Floats, Ints


def undirected(ids: pd.Index, pairs: np.ndarray, weights: Any = None) -> Topology:
    """Keep each pair of positions once, sorted, without loops or edges of weight zero.

    An edge listed with several different weights takes their mean, with a warning.
    """
    n, pairs = len(ids), np.asarray(pairs).reshape(-1, 2)
    if weights is None:
        edges = distinct_pairs(pairs, n)
        return Topology(n, edges, np.ones(len(edges)))
    weight = _checked(weights, ids, *pairs.T)
    real = (pairs[:, 0] != pairs[:, 1]) & (weight > 0)
    key, weight = _merge_listings(_keys(pairs[real], n), weight[real], ids)
    return Topology(n, _pairs(key, n), weight)


def distinct_pairs(pairs: np.ndarray, n: int) -> Ints:
    """Each unordered pair of different positions below n, once and in ascending order."""
    key = np.sort(_keys(pairs, n)[pairs[:, 0] != pairs[:, 1]])
    return _pairs(key[np.diff(key, prepend=-1) > 0], n)


def number_pairs(pairs: Any, ids: Any, weights: Any) -> tuple[pd.Index, Topology]:
    """Read pairs of IDs, or triples that end in a weight. Without ``ids``, nodes are sorted."""
    table = _edge_table(pairs)
    if table.shape[1] == 3:
        if weights is not None:
            raise InputError("The edges have a third column, of weights. Drop it or weights=.")
        weights = table.iloc[:, 2]
    ends = as_index(table.iloc[:, 0]).append(as_index(table.iloc[:, 1])).rename(None)
    if ids is None:
        ids = ends.dropna().unique()
        ids = ids[id_order(ids)]
    ids = node_ids(ids)
    position, note = match_ids(ends, ids, "the edge list")
    if note:
        warn(note)
    return ids, undirected(ids, position.reshape(2, -1).T, weights)


def _keys(pairs: np.ndarray, n: int) -> np.ndarray:
    return np.minimum(*pairs.T).astype(np.int64) * n + np.maximum(*pairs.T)


def _pairs(key: np.ndarray, n: int) -> Ints:
    return np.column_stack(np.divmod(key, n)).astype(np.int32)


def _edge_table(pairs: Any) -> pd.DataFrame:
    rule = "Each edge must be a pair of IDs, or a pair and a weight"
    if not pd.api.types.is_list_like(pairs):
        raise InputError(f"{rule}, but the edges are a {type(pairs).__name__}.")
    if isinstance(pairs, pd.DataFrame) or (isinstance(pairs, np.ndarray) and pairs.ndim == 2):
        table = pd.DataFrame(pairs)
    else:
        rows = list(pairs)
        for row in rows:
            if not pd.api.types.is_list_like(row) or len(row) != len(rows[0]):
                raise InputError(f"{rule}, all alike, but one is {row!r}.")
        table = pd.DataFrame([tuple(row) for row in rows] or np.zeros((0, 2), int))
    if table.shape[1] not in (2, 3):
        raise InputError(
            f"{rule}, but the table has {table.shape[1]} columns. Select those columns, or pass "
            "an adjacency matrix as a SciPy sparse matrix."
        )
    return table


def _checked(weights: Any, ids: pd.Index, first: np.ndarray, second: np.ndarray) -> Floats:
    try:
        weight = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Edge weights must be numbers: {error}.") from None
    if weight.shape != first.shape:
        raise InputError(f"Got {weight.size:,} weights for {len(first):,} edges. Give one each.")
    bad = np.flatnonzero(~np.isfinite(weight) | (weight < 0))
    if len(bad):
        ends = first_few(ids[[first[bad[0]], second[bad[0]]]])
        raise InputError(
            f"Edge weights must be finite and not negative, but edge ({ends}) has "
            f"{weight[bad[0]]:g}. Correct it, or give it weight 0 to leave it out."
        )
    return weight


def _merge_listings(key: np.ndarray, weight: Floats, ids: pd.Index) -> tuple[np.ndarray, Floats]:
    order = np.lexsort((weight, key))
    key, weight = key[order], weight[order]
    key, start, count = np.unique(key, return_index=True, return_counts=True)
    if len(key) == 0:
        return key, weight
    low, high = weight[start], weight[start + count - 1]
    conflict = np.flatnonzero(high - low > 1e-9 * high)
    if len(conflict):
        ends = first_few(ids[list(divmod(key[conflict[0]], len(ids)))])
        warn(
            f"Edges listed with different weights take their mean: {len(conflict):,} in all, "
            f"such as ({ends}) with {low[conflict[0]]:g} and {high[conflict[0]]:g}."
        )
    return key, np.where(low == high, low, np.add.reduceat(weight, start) / count)
