"""The merge move."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spfuse._methods.search.kernels.merging import grow_window, merge_greedily, sum_borders
from spfuse._methods.search.state import DENSE_LIMIT, State
from spfuse._util.arrays import Floats, Ints


def merge(state: State, threshold: float = 1.0) -> State:
    """Merge neighbours while the fit lost is under ``threshold`` times the penalty saved."""
    pairs, border = state.borders
    if not len(pairs):
        return state
    merger = _Merger(state, threshold)
    if sparse.issparse(state.gram):
        root = merger.merge_by_windows()
    else:
        root = merger.merge_within(np.arange(state.size), merger.gram, pairs.copy(), border.copy())
    if np.array_equal(root, np.arange(state.size)):
        return state
    labels = []
    for span, label in zip(state.spans, state.labels, strict=True):
        survives = root[span] == np.arange(span.start, span.stop, span.step)
        rank = survives.cumsum(dtype=np.int32) - 1
        labels.append(rank[(root[span] - span.start) // span.step].take(label))
    return State(state.space, labels, state.fit)


class _Merger:
    """The running estimate of one merge move. A region goes by its first coefficient."""

    def __init__(self, state: State, threshold: float) -> None:
        self.state, self.threshold = state, threshold
        self.beta, self.rss, self.df = state.beta.copy(), state.rss, state.df
        self.gram = state.gram
        if state.space.dispersion:
            extra = _missing_curvature(state)
            self.gram = self.gram + (sparse.diags if sparse.issparse(self.gram) else np.diag)(extra)
        self.width = np.zeros(state.size, np.int32)
        self.width[: state.space.n_global] = 1
        self.kappa, self.sites = np.zeros(state.size), np.zeros(state.size)
        for each, label, span in zip(state.space.maps, state.labels, state.spans, strict=True):
            self.width[span], self.kappa[span] = each.width, each.kappa
            self.sites[span] = np.bincount(label) / each.min_size
            self.sites[span.start] += each.has_pinned
            self.kappa[span.start] -= each.zero_kappa

    def merge_within(self, at: np.ndarray, gram: np.ndarray, pairs: Ints, border: Floats) -> Ints:
        """Merge among the coefficients ``at``, the rest held fixed. Returns each one's new root."""
        beta, sites = self.beta[at], self.sites[at]
        parent, self.rss, self.df = merge_greedily(
            _inverse(gram), beta, self.width[at], sites, self.kappa[at], pairs, border,
            self.threshold, self.rss, self.df,
            float(len(self.state.fit)), self.state.space.dispersion,
        )  # fmt: skip
        self.beta[at], self.sites[at] = beta, sites
        return at[parent]

    def merge_by_windows(self) -> Ints:
        """Merge one neighbourhood at a time, so that no large matrix is inverted.

        Holding the other coefficients fixed can only overstate what a merge loses.
        """
        pairs, border = self.state.borders
        root = np.arange(self.state.size, dtype=np.int32)
        for window in self._windows():
            at = np.unique(root[window])
            place = np.full(len(root), -1, np.int32)
            place[at] = np.arange(len(at))
            place = place[root]
            members = np.flatnonzero(place >= 0)
            rows = self.gram[members]
            i, j = np.repeat(place[members], np.diff(rows.indptr)), place[rows.indices]
            gram = np.bincount((i * len(at) + j)[j >= 0], rows.data[j >= 0], len(at) ** 2)
            ends = place[pairs]
            inside = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
            near = sum_borders(ends[inside], border[inside], len(at))
            root[members] = self.merge_within(at, gram.reshape(len(at), -1), *near)[place[members]]
        return root

    def _windows(self) -> Iterator[np.ndarray]:
        """Sets of nearby coefficients, such that each pair of neighbouring regions is in one."""
        pairs, gram = self.state.borders[0], self.state.gram.tocoo()
        region = np.maximum.accumulate(np.where(self.width > 0, np.arange(self.state.size), 0))
        tail = np.concatenate([region[gram.row], pairs[:, 0], pairs[:, 1]])
        head = np.concatenate([region[gram.col], pairs[:, 1], pairs[:, 0]])
        links = sparse.csr_matrix((np.ones(len(tail), np.bool_), (tail, head)), shape=gram.shape)
        pending = np.ones(len(pairs), np.bool_)
        while pending.any():
            chosen = grow_window(
                links.indptr, links.indices, pairs, pending, self.width, DENSE_LIMIT
            )
            pending &= ~(chosen[pairs[:, 0]] & chosen[pairs[:, 1]])
            yield np.flatnonzero(chosen[region])


def _missing_curvature(state: State) -> Floats:
    """What to add to the Gram matrix's diagonal, where a quadratic understates a merge's loss.

    A region with no cases has a flat likelihood at its own estimate, so it would seem to merge
    with anything for nothing. Each region is tried exactly at its best-informed neighbour's
    coefficients, and given the curvature that accounts for that loss.
    """
    space, response = state.space, state.space.response
    pairs = np.vstack([state.borders[0], state.borders[0][:, ::-1]])
    pairs = pairs[np.argsort(state.gram.diagonal()[pairs[:, 1]], kind="stable")]
    partner = np.arange(state.size)
    partner[pairs[:, 0]] = pairs[:, 1]
    eta = response.offset + state.fit
    now, extra = response.family.deviance(response.y, eta), np.zeros(state.size)
    for each, span in zip(space.maps, state.spans, strict=True):
        own = np.arange(span.start, span.stop, span.step)[:, None] + np.arange(each.width)
        step = state.beta[partner[own[:, :1]] + np.arange(each.width)] - state.beta[own]
        head = state.node_index[each.layer][space.layers[each.layer].node, each.first]
        region = (head - span.start) // each.width
        shift = np.einsum("ik,ik->i", space.x[:, space.slots(each)], step[region])
        loss = response.weights * (response.family.deviance(response.y, eta + shift) - now)
        exact = np.bincount(region, loss, len(own))
        missing = exact - 2 * np.bincount(region, state.weights * shift**2, len(own))
        extra[own] = (np.clip(missing, 0.0, 1e12) / ((step**2).sum(axis=1) + 1e-6))[:, None]
    return extra


def _inverse(gram: Floats) -> Floats:
    upper = lapack.dpotri(lapack.dpotrf(gram)[0], overwrite_c=True)[0]
    inverse = np.ascontiguousarray(upper + upper.T)
    inverse.flat[:: len(gram) + 1] *= 0.5
    return inverse
