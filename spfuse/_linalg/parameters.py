"""The parameters of a partition, and coordinates in which they are free and well conditioned.

Parameters are the global coefficients; then for each block, column by column, one for each region
that is not pinned at zero; then for each trend its lower differences at the first time, and its
highest difference in each segment.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from spfuse._core.problem import Block, Partition, Problem, Trend
from spfuse._util.arrays import Bools, Floats, Ints


class Layout:
    """Where each region and segment of a partition stands among the parameters."""

    def __init__(self, problem: Problem, partition: Partition) -> None:
        self.problem, self.labels = problem, partition.labels
        self.knots = partition.knots or tuple(np.zeros(0, np.int32) for _ in problem.trends)
        zero = partition.pinned or (None,) * len(problem.blocks)
        # For each block, whether each region has parameters.
        self.free = [
            _free_regions(block, labels, held, problem.weights)
            for block, labels, held in zip(problem.blocks, self.labels, zero, strict=True)
        ]
        sizes = [problem.z.shape[1]]
        sizes += [b.x.shape[1] * f.sum() for b, f in zip(problem.blocks, self.free, strict=True)]
        sizes += [t.order + len(k) for t, k in zip(problem.trends, self.knots, strict=True)]
        spans = [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes).tolist()])]
        self.size: int = spans[-1].stop
        self.block_spans = spans[1 : 1 + len(problem.blocks)]
        self.trend_spans = spans[1 + len(problem.blocks) :]

    def positions(self, b: int) -> np.ndarray:
        """The (regions, k) position of each of a block's parameters; -1 where pinned at zero."""
        free, span = self.free[b], self.block_spans[b]
        width = self.problem.blocks[b].x.shape[1]
        position = np.full((len(free), width), -1)
        position[free] = np.arange(span.start, span.stop).reshape(width, -1).T
        return position

    def pack(self, coef: Floats, values: Sequence[Floats], curves: Sequence[Floats] = ()) -> Floats:
        """Parameters from the global coefficients, each block's values and each trend's curve."""
        parts = [coef]
        for value, labels, free in zip(values, self.labels, self.free, strict=True):
            parts.append(value[np.unique(labels, return_index=True)[1][free]].T.ravel())
        for trend, knots, curve in zip(self.problem.trends, self.knots, curves, strict=True):
            for k in range(1, trend.order + 1):
                curve = np.diff(curve) / _gaps(trend, k)
                parts.append(curve[:1])
            parts.append(curve[knots + 1])
        return np.concatenate(parts)

    def unpack(self, params: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """The inverse of ``pack``."""
        padded = np.append(params, 0.0)
        values = [padded[self.positions(b)][labels] for b, labels in enumerate(self.labels)]
        curves = [self.curve(t, params[span]) for t, span in enumerate(self.trend_spans)]
        return params[: self.problem.z.shape[1]], values, curves

    def curve(self, t: int, params: Floats) -> Floats:
        """A trend at each time, from its own parameters: (m,) gives (T,), and (m, j) (T, j)."""
        trend = self.problem.trends[t]
        lengths = np.diff(np.r_[0, self.knots[t] + 1, len(trend.position) - trend.order])
        curve = np.repeat(params[trend.order - 1 :], lengths, axis=0)
        for k in range(trend.order, 0, -1):
            first = params[k - 2 : k - 1] if k > 1 else np.zeros_like(params[:1])
            curve = np.concatenate([first, (curve.T * _gaps(trend, k)).T]).cumsum(axis=0)
        return curve

    def design(self) -> sparse.csr_array:
        """The (n, p) design with one column for each parameter."""
        parts = [sparse.csr_array(self.problem.z)]
        for b in range(len(self.labels)):
            parts += self._region_columns(b)
        for t, (trend, span) in enumerate(zip(self.problem.trends, self.trend_spans, strict=True)):
            curves = self.curve(t, np.eye(span.stop - span.start))
            parts.append(sparse.csr_array(curves)[trend.node])
        return sparse.csr_array(sparse.hstack(parts))

    def coordinates(self) -> Iterator[tuple[sparse.csr_array, sparse.csr_array]]:
        """For each run of parameters after the global ones: a sparse design in coordinates that
        no constraint binds, and the matrix that turns those coordinates into the parameters."""
        for b, block in enumerate(self.problem.blocks):
            for columns in self._region_columns(b):
                if block.centred:
                    contrasts = _contrasts(*self._periods_and_weights(b))
                    yield columns @ contrasts, contrasts
                else:
                    yield columns, _identity(columns.shape[1])
        for trend, knots in zip(self.problem.trends, self.knots, strict=True):
            splines, differences = _b_splines(trend, knots)
            yield splines[trend.node], differences

    def elimination(self) -> tuple[Bools, sparse.csr_array]:
        """The parameters left when the heaviest region of each centred period is solved for, and
        the matrix that gives all the parameters from those."""
        kept, matrix = np.ones(self.size, np.bool_), _identity(self.size)
        for b, block in enumerate(self.problem.blocks):
            if not block.centred:
                continue
            period, weight = self._periods_and_weights(b)
            order = np.lexsort((-weight, period))
            heaviest = order[np.searchsorted(period[order], period)]
            bound = np.flatnonzero(weight > 0)
            share = -weight[bound] / weight[heaviest[bound]]
            for position in self.positions(b)[self.free[b]].T:
                kept[position[heaviest[bound]]] = False
                entries = (share, (position[heaviest[bound]], position[bound]))
                matrix = matrix + sparse.csr_array(entries, shape=matrix.shape)
        return kept, matrix[:, np.flatnonzero(kept)]

    def _region_columns(self, b: int) -> list[sparse.csr_array]:
        """For each column of a block, its (n, free regions) design."""
        block, free = self.problem.blocks[b], self.free[b]
        region = self.labels[b][block.node]
        used = free[region]
        index = (np.cumsum(free) - 1)[region[used]].astype(np.int32)
        starts, shape = np.r_[0, np.cumsum(used)].astype(np.int32), (len(used), int(free.sum()))
        return [sparse.csr_array((x[used], index, starts), shape=shape) for x in block.x.T]

    def _periods_and_weights(self, b: int) -> tuple[np.ndarray, Floats]:
        period, weight = _regions(self.problem.blocks[b], self.labels[b], self.problem.weights)
        return period[self.free[b]], weight[self.free[b]]


def _regions(block: Block, labels: Ints, weights: Floats) -> tuple[np.ndarray, Floats]:
    """The period of each region of a centred block, and the weight of its rows."""
    assert block.period is not None
    period = np.zeros(labels.max() + 1, np.int64)
    period[labels] = block.period
    return period, np.bincount(labels[block.node], weights, len(period)).astype(np.float64)


def _free_regions(block: Block, labels: Ints, zero: Bools | None, weights: Floats) -> Bools:
    """Regions that neither the method, nor a pinned node, nor centring holds at zero."""
    free = np.ones(labels.max() + 1, np.bool_)
    free[labels[block.pinned]] = False
    if zero is not None:
        free[labels[zero]] = False
    if block.centred:
        period, weight = _regions(block, labels, weights)
        bound = free & (weight > 0)
        free &= ~(bound & (np.bincount(period, bound)[period] == 1))
    return free


def _contrasts(period: np.ndarray, weight: Floats) -> sparse.csr_array:
    """A basis of the values whose weighted mean is zero in each period.

    It is Haar's: a period's regions are paired, then the pairs, and so on, and each column sets one
    half against the other. So it is orthogonal under the weights, and sparse.
    """
    parts = [_identity(len(period))[:, np.flatnonzero(weight == 0)]]
    region = np.flatnonzero(weight > 0)
    region = region[np.argsort(period[region], kind="stable")]
    first = np.searchsorted(period[region], period[region])
    rank = np.arange(len(region)) - first
    while rank.any():
        pair, side = first + rank // 2, rank % 2
        mass = np.bincount(2 * pair + side, weight[region], 2 * len(region)).reshape(-1, 2)
        whole = mass[:, 1] > 0
        entries = ((1 - 2 * side) / mass[pair, side], (region, pair))
        halves = sparse.csr_array(entries, shape=(len(period), len(region)))
        parts.append(halves[:, np.flatnonzero(whole)])
        rank = rank // 2
    return sparse.csr_array(sparse.hstack(parts))


def _b_splines(trend: Trend, knots: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The (T, m) discrete B-splines that are zero at the first time, and their (m, m) parameters.

    Start from the indicators of the segments. Summing each spline gives a ramp from 0 to 1, and
    the differences of successive ramps are the splines of the next degree.
    """
    ends = np.r_[0, knots + 1, len(trend.position) - trend.order]
    splines = [(int(start), np.ones(stop - start)) for start, stop in pairwise(ends)]
    params = _identity(len(splines))
    for k in range(trend.order, 0, -1):
        gaps = _gaps(trend, k)
        sums = [(s + 1, np.cumsum(values * gaps[s : s + len(values)])) for s, values in splines]
        ramps = [(0, np.ones(1)), *((s, total / total[-1]) for s, total in sums)]
        splines = []
        for (start, rise), (later, fall) in pairwise([*ramps, (len(gaps) + 1, np.ones(1))]):
            values = np.ones(later + len(fall) - 1 - start)
            values[: len(rise)] = rise[: len(values)]
            values[later - start :] -= fall[:-1]
            splines.append((start, values))
        steps = _identity(len(splines))
        slopes = sparse.diags([1 / total[-1] for _, total in sums]) @ (steps[1:] - steps[:-1])
        params = sparse.csr_array(sparse.vstack([steps[:1], params @ slopes]))
    rows = np.concatenate([start + np.arange(len(values)) for start, values in splines])
    starts = np.r_[0, np.cumsum([len(values) for _, values in splines])]
    entries = np.concatenate([values for _, values in splines])
    basis = sparse.csc_array((entries, rows, starts), shape=(len(trend.position), len(splines)))
    return sparse.csr_array(basis[:, 1:]), params[1:, 1:]


def _gaps(trend: Trend, k: int) -> Floats:
    """What the k-th difference is divided by."""
    return (trend.position[k:] - trend.position[:-k]) / k


def _identity(size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), (size, size))
