"""Choose the knots of a trend by the search's own score."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg

from spfuse._core.problem import Trend
from spfuse._linalg.irls import Response, irls
from spfuse._linalg.splines import spline_basis
from spfuse._methods.search.kernels.merging import misfit
from spfuse._util.arrays import Floats, Ints

_MOST_STARTING_KNOTS = 150
_MOST_PAIRS = 40_000_000  # of a time and a candidate knot; past this, candidates are thinned


def choose_knots(
    trend: Trend, response: Response, df: float, dispersion: float, cost: float
) -> tuple[Ints, Floats]:
    """The knots that minimise the misfit plus ``cost`` for each, and the fitted curve.

    ``df`` is the residual degrees of freedom with no knots, and ``dispersion`` is as in `misfit`.
    """
    if not dispersion:
        return _least_squares_knots(
            trend, response.weights, response.y - response.offset, df, 0.0, cost
        )

    # The deviance is taken as quadratic around each time's own estimate, and then around the curve.
    curve, found = _fit_curve(trend, response, None, np.zeros(len(trend.position))), []
    for _ in range(3):
        working = response.working(curve[trend.node])
        knots, curve = _least_squares_knots(trend, *working, df, dispersion, cost)
        curve = _fit_curve(trend, response, knots, curve)
        score = response.deviance(curve[trend.node]) / (2 * dispersion) + cost * len(knots)
        found.append((score, knots, curve))
    return min(found, key=lambda fit: fit[0])[1:]


def _fit_curve(trend: Trend, response: Response, knots: Ints | None, guess: Floats) -> Floats:
    """The spline of least deviance or, without ``knots``, a shrunken value for each time."""
    ridge, basis = 0.5, None
    if knots is not None:
        columns = spline_basis(trend.position, trend.order, knots)
        ridge, basis = 1e-6, np.linalg.qr(np.column_stack([np.ones(len(guess)), columns]))[0]

    def solve(weights: Floats, target: Floats) -> Floats:
        mass = np.bincount(trend.node, weights) + ridge
        mean = np.bincount(trend.node, weights * target) / mass
        if basis is None:
            return mean
        root = np.sqrt(mass)
        return basis @ np.linalg.lstsq(basis * root[:, None], mean * root, rcond=None)[0]

    def penalty(curve: Floats) -> float:
        return ridge * float(curve @ curve)

    start = np.zeros(len(guess))
    curve, _ = irls(
        response, solve, lambda c: c[trend.node], start, guess[trend.node], 0.01, penalty
    )
    return curve


def _least_squares_knots(
    trend: Trend, weights: Floats, y: Floats, df: float, dispersion: float, cost: float
) -> tuple[Ints, Floats]:
    """Add, remove and move knots one at a time.

    This starts from none and from a dense grid, since a wave needs several before any one pays.
    """
    mass = np.bincount(trend.node, weights)
    mean = np.bincount(trend.node, weights * y) / mass
    spread = weights @ (y - np.average(y, weights=weights)) ** 2
    within = float(weights @ (y - mean[trend.node]) ** 2 + 1e-12 * spread) + 1e-300

    def score(between: float, n_knots: int) -> float:
        return (
            misfit(within + max(between, 0.0), df - n_knots, float(len(y)), dispersion)
            + cost * n_knots
        )

    n_places = max(len(mass) - trend.order - 1, 0)
    n_start = int(min(n_places // 2, df / 4, _MOST_STARTING_KNOTS))
    grid = np.linspace(0, n_places - 1, max(n_start, 0) + 2)[1:-1].round().astype(np.int32)
    candidates = _Candidates(trend, np.sqrt(mass))
    fits = [_Spline(candidates, mean, start) for start in (grid[:0], grid)]
    for fit in fits:
        fit.improve(score)
    best = min(fits, key=lambda fit: score(fit.rss, len(fit.knots)))
    return np.sort(best.knots).astype(np.int32), mean - best.resid / candidates.root


class _Candidates:
    """The basis function of every possible knot, times the root of each time's weight."""

    def __init__(self, trend: Trend, root: Floats) -> None:
        self.order, self.root = trend.order, root
        self.position = (trend.position - trend.position[0]) / np.ptp(trend.position)
        n_places = max(len(root) - trend.order - 1, 0)
        self.knots = np.arange(n_places, dtype=np.int32)[:: 1 + n_places * len(root) // _MOST_PAIRS]
        chunks = np.array_split(self.knots, 1 + len(self.knots) // 64)
        self.square = np.concatenate([(self.columns(c) ** 2).sum(axis=0) for c in chunks])

    def polynomials(self) -> Floats:
        powers = spline_basis(self.position, self.order, self.knots[:0])
        return self.root[:, None] * np.column_stack([np.ones(len(powers)), powers])

    def columns(self, knots: Ints) -> Floats:
        return self.root[:, None] * spline_basis(self.position, self.order, knots)[:, self.order :]

    def products(self, v: Floats) -> Floats:
        """Each candidate's inner product with ``v``, by undoing the differences one at a time."""
        v = self.root * v
        for k in range(self.order + 1):
            if k:
                v = v * (self.position[k:] - self.position[:-k]) / k
            v = np.cumsum(v[::-1])[-2::-1]
        return v[self.knots]


class _Spline:
    """A least-squares spline, as a QR factorisation that follows its knots."""

    def __init__(self, candidates: _Candidates, mean: Floats, knots: Ints) -> None:
        self.candidates, self.target = candidates, candidates.root * mean
        self.knots = list(knots)
        self.n_powers = candidates.order + 1
        basis = np.hstack([candidates.polynomials(), candidates.columns(knots)])
        self.q, self.r = linalg.qr(basis, mode="economic")
        # The squared length of the part of each candidate that the basis does not span.
        self.novel = candidates.square - sum(candidates.products(v) ** 2 for v in self.q.T)
        self._fit()

    def improve(self, score: Callable[[float, int], float]) -> None:
        while True:
            before = score(self.rss, len(self.knots))
            for knot in list(self.knots):
                self._move(knot)
            while self._add_best(score) or self._drop_worst(score):
                pass
            if score(self.rss, len(self.knots)) > before - 1e-6:
                for pair in pairwise(sorted(self.knots)):
                    self._replace_pair(pair, score)
            if score(self.rss, len(self.knots)) > before - 1e-6:
                return

    def _add_best(self, score: Callable[[float, int], float]) -> bool:
        knot, gain = self._best_candidate(self.resid, self.novel)
        count, before = len(self.knots), score(self.rss, len(self.knots)) - 1e-6
        if gain == 0 or score(self.rss - gain, count + 1) >= before:
            return False
        self._insert(knot)
        if score(self.rss, count + 1) >= before:  # the forecast was rounding error
            self._delete(knot)
        return len(self.knots) > count

    def _drop_worst(self, score: Callable[[float, int], float]) -> bool:
        if not self.knots:
            return False
        inverse = linalg.solve_triangular(self.r, np.eye(len(self.r)))[self.n_powers :]
        loss = (inverse @ (self.q.T @ self.target)) ** 2 / (inverse**2).sum(axis=1)
        count = len(self.knots)
        if score(self.rss + loss.min(), count - 1) >= score(self.rss, count) - 1e-6:
            return False
        self._delete(self.knots[int(loss.argmin())])
        return True

    def _replace_pair(self, pair: tuple[int, int], score: Callable[[float, int], float]) -> None:
        """Put one knot in place of two that straddle a bend, if that scores better."""
        if not set(pair) <= set(self.knots):
            return
        own = np.linalg.qr(np.column_stack([self._own_direction(knot) for knot in pair]))[0]
        share = own.T @ self.target
        novel = self.novel + sum(self.candidates.products(v) ** 2 for v in own.T)
        other, gain = self._best_candidate(self.resid + own @ share, novel)
        count, before = len(self.knots), score(self.rss, len(self.knots)) - 1e-6
        if gain > 0 and score(self.rss + share @ share - gain, count - 1) < before:
            self._insert(other)
            for knot in pair:
                self._delete(knot)

    def _move(self, knot: int) -> None:
        """Put a knot wherever it does most, given the others."""
        own = self._own_direction(knot)
        share = own @ self.target
        novel = self.novel + self.candidates.products(own) ** 2
        other, gain = self._best_candidate(self.resid + share * own, novel)
        if other != knot and gain > share**2 * (1 + 1e-6):
            before = self.rss
            self._delete(knot)
            self._insert(other)
            if self.rss >= before:
                self._delete(other)
                self._insert(knot)

    def _best_candidate(self, resid: Floats, novel: Floats) -> tuple[int, float]:
        usable = novel > 1e-13 * self.candidates.square
        if not usable.any():
            return -1, 0.0
        gain = self.candidates.products(resid) ** 2 / np.where(usable, novel, np.inf)
        gain[np.isin(self.candidates.knots, self.knots)] = 0.0
        return int(self.candidates.knots[gain.argmax()]), float(gain.max())

    def _own_direction(self, knot: int) -> Floats:
        """The unit vector that the basis would lose with this knot."""
        pick = np.zeros(len(self.r))
        pick[self.n_powers + self.knots.index(knot)] = 1.0
        own = self.q @ linalg.solve_triangular(self.r, pick, trans="T")
        return own / np.linalg.norm(own)

    def _insert(self, knot: int) -> None:
        column = self.candidates.columns(np.array([knot], np.int32))[:, 0]
        along = np.zeros(len(self.r))
        for _ in range(2):  # the second pass restores orthogonality
            part = self.q.T @ column
            column, along = column - self.q @ part, along + part
        length = np.linalg.norm(column)
        self.q = np.column_stack([self.q, column / length])
        self.r = np.block([[self.r, along[:, None]], [np.zeros(len(along)), length]])
        self.knots.append(knot)
        self.novel -= self.candidates.products(self.q[:, -1]) ** 2
        self._fit()

    def _delete(self, knot: int) -> None:
        self.novel += self.candidates.products(self._own_direction(knot)) ** 2
        q, r = linalg.qr_delete(self.q, self.r, self.n_powers + self.knots.index(knot), 1, "col")
        self.q, self.r = q[:, : r.shape[1]], r[: r.shape[1]]
        self.knots.remove(knot)
        self._fit()

    def _fit(self) -> None:
        self.resid = self.target - self.q @ (self.q.T @ self.target)
        self.rss = float(self.resid @ self.resid)
