"""Dropping the overlong edges of a triangulation."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from spfuse._util.arrays import Bools, Floats

# Among points scattered uniformly, about one inner edge in a thousand exceeds this ratio.
_OVERLONG = 3.0
# Long edges inflate the spacing along a shore, so it is measured again once some have gone.
_ROUNDS = 2
# Lengths are compared by level: the logarithm, rounded to this step so that ties stay ties.
_LOG_STEP = 1e-5


def drop_overlong(points: Floats, pairs: np.ndarray) -> np.ndarray:
    """Drop the edges that are overlong for the spacing at both their ends.

    The spacing at a point is the median, over it and its neighbours, of the median length of
    their edges. An edge from a town to the countryside is thus judged by the countryside. Each
    point keeps its two shortest edges, and the shortest edges that rejoin any pieces stay too.
    """
    n = len(points)
    if n <= 3:
        return pairs
    length = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    level = np.rint(np.log(length / length.min()) / _LOG_STEP).astype(np.int64)
    ranked, start, degree = _sort_by_node(pairs.ravel(), level.repeat(2), n)
    essential = level <= ranked[start + np.minimum(degree - 1, 1)][pairs].max(axis=1)
    kept = np.ones(len(pairs), dtype=np.bool_)
    for _ in range(_ROUNDS):
        ends = pairs[kept]
        own = _median_by_node(ends.ravel(), level[kept].repeat(2), n)
        spacing = _median_by_node(
            np.append(ends, np.arange(n)), np.append(own[ends[:, ::-1]], own), n
        )
        limit = spacing[pairs].max(axis=1) + np.log(_OVERLONG) / _LOG_STEP
        kept &= essential | (level < limit)
    return pairs[_rejoined(pairs, level, kept, n)]


def _sort_by_node(node: np.ndarray, level: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """Levels in ascending order within each node, with each node's start and count."""
    count = np.bincount(node, minlength=n)
    ranked = np.sort((node.astype(np.int64) << 32) | level) & (2**32 - 1)
    return ranked, np.cumsum(count) - count, count


def _median_by_node(node: np.ndarray, level: np.ndarray, n: int) -> np.ndarray:
    ranked, start, count = _sort_by_node(node, level, n)
    return ranked[start + count // 2]


def _rejoined(pairs: np.ndarray, level: np.ndarray, kept: Bools, n: int) -> Bools:
    """Add to ``kept`` a minimum spanning tree over the pieces that it leaves."""
    links = sparse.csr_matrix((np.ones(kept.sum()), pairs[kept].T), (n, n))
    n_pieces, piece = connected_components(links, directed=False)
    ends = np.sort(piece[pairs], axis=1)
    crossing = np.flatnonzero(ends[:, 0] != ends[:, 1])
    crossing = crossing[np.argsort(level[crossing], kind="stable")]
    between, rank = np.unique(ends[crossing], axis=0, return_index=True)
    tree = minimum_spanning_tree(sparse.csr_matrix((rank + 1.0, between.T), (n_pieces, n_pieces)))
    kept = kept.copy()
    kept[crossing[tree.data.astype(np.int64) - 1]] = True
    return kept
