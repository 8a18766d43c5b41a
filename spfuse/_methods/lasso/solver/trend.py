"""Trend filtering: ``½ Σ weight (y - b)² + lam Σ |D b|``, with D from `difference_operator`.

An interior-point method comes close, and an active-set method then finds the exact knots. Every
step of either is one pass of a smoother, in linear time.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spfuse._errors import ConvergenceWarning, warn
from spfuse._linalg.splines import difference_operator
from spfuse._methods.lasso.kernels.smoother import smooth
from spfuse._util.arrays import Floats, Ints

_TOLERANCE = 1e-9  # on the duality gap, as a share of the objective
_INTERIOR_TOLERANCE = 1e-11
_ROUNDING = 1e-14
_MAX_NEWTON_STEPS = 200
_MAX_EXCHANGES = 500


@dataclass(frozen=True, eq=False)
class TrendFit:
    """The solution on T points, where D has ``m = T - order - 1`` rows."""

    values: Floats  # (T,)
    bends: Floats  # (m,) D @ values, free of the rounding of that product: zero but at knots
    dual: Floats  # (m,) within ±lam, with D.T @ dual = weight * (y - values)
    gap: float  # the duality gap, as a share of the objective

    @property
    def knots(self) -> Ints:
        """The rows of D that are not zero, as `spline_basis` takes them."""
        return np.flatnonzero(self.bends).astype(np.int32)

    @property
    def converged(self) -> bool:
        return self.gap <= _TOLERANCE


class _Pass(NamedTuple):
    values: Floats  # (T,)
    bends: Floats  # (m,)
    dual: Floats  # (m,)
    reach: Floats  # (m,) the size of the change in the fit that a unit bend makes


class _Series:
    """A series on its positions, ready for the smoother."""

    def __init__(self, y: Floats, weight: Floats, position: Floats, order: int) -> None:
        self.y, self.weight, self.root_weight = y, weight, np.sqrt(weight)
        self.n_bends = len(y) - order - 1
        self.stride = np.zeros((len(y), order))
        for k in range(1, order + 1):
            self.stride[:-k, k - 1] = (position[k:] - position[:-k]) / k

    def smooth(self, stiffness: Floats, price: Floats) -> _Pass:
        n, m = len(self.y), self.n_bends
        stiffness, price = np.append(stiffness, [np.inf] * (n - m)), np.append(price, [0] * (n - m))
        values, bends, dual, reach = np.empty((4, n))
        smooth(self.y, self.root_weight, self.stride, stiffness, price, values, bends, dual, reach)
        return _Pass(values, bends[:m], dual[:m], np.abs(reach[:m]))

    def on_knots(self, sign: Floats, lam: float) -> _Pass:
        """The optimum if the bends are zero where ``sign`` is, and elsewhere have that sign."""
        return self.smooth(np.where(sign == 0, np.inf, 0.0), lam * sign)

    def loss(self, values: Floats | float) -> float:
        return float(self.weight @ (self.y - values) ** 2) / 2


def solve_trend(y: Floats, weight: Floats, position: Floats, order: int, lam: float) -> TrendFit:
    """Solve on a finite ``y``, positive weights and strictly increasing positions.

    Warns if the duality gap stays above its tolerance.
    """
    m = len(y) - order - 1
    if m <= 0:
        return TrendFit(y.copy(), np.zeros(0), np.zeros(0), 0.0)
    raw_bends = difference_operator(position, order) @ y
    if lam == 0:
        return TrendFit(y.copy(), raw_bends, np.zeros(m), 0.0)

    # Without its polynomial, which is not penalised, rounding is relative to the rest of y.
    mean = weight @ y / weight.sum()
    series = _Series(y - mean, weight, position, order)
    noise = _ROUNDING * np.sqrt(series.loss(0.0))
    polynomial = series.on_knots(np.zeros(m), lam)
    series.y = series.y - polynomial.values
    ceiling = min(series.loss(0.0), lam * np.abs(raw_bends).sum())
    if ceiling == 0 or not _dual_violation(polynomial, lam, noise).any():
        return TrendFit(mean + polynomial.values, np.zeros(m), polynomial.dual.clip(-lam, lam), 0.0)

    fit = _exchange_knots(series, _interior_point(series, lam, ceiling), lam, noise)
    # The dual becomes feasible when it is scaled down by this share.
    over = 1 - lam / (lam + _dual_violation(fit, lam, noise).max())
    loss, penalty = series.loss(fit.values), lam * np.abs(fit.bends).sum()
    gap = float((over**2 * loss + over * penalty) / (loss + penalty)) if over else 0.0
    result = TrendFit(
        mean + polynomial.values + fit.values, fit.bends, fit.dual.clip(-lam, lam), gap
    )
    if not result.converged:
        warn(
            f"The trend filter stopped with a relative duality gap of {gap:.1e}. "
            "Try a lower order, or pool positions that nearly coincide.",
            ConvergenceWarning,
        )
    return result


def _interior_point(series: _Series, lam: float, ceiling: float) -> Floats:
    """Guess each bend's sign, by Mehrotra's predictor and corrector on the dual.

    ``ceiling`` bounds the objective. Row 0 of ``slack`` is ``lam - dual`` and row 1 is
    ``lam + dual``; their multipliers, ``part``, are the bend's positive and negative parts.
    """
    m = series.n_bends
    slack, part = np.full((2, m), float(lam)), np.full((2, m), ceiling / (m * lam))
    sign, infeasible = np.zeros(m), 1.0
    for _ in range(_MAX_NEWTON_STEPS):
        gap = np.vdot(slack, part)
        _, d_slack, d_part = _newton(series, slack, part, np.zeros((2, m)))
        step = _longest_step(slack, d_slack, part, d_part)
        centring = (np.vdot(slack + step * d_slack, part + step * d_part) / gap) ** 3
        target = centring * gap / (2 * m) - step * d_slack * d_part
        fit, d_slack, d_part = _newton(series, slack, part, target)
        step = 0.99 * _longest_step(slack, d_slack, part, d_part)
        if not step > 1e-8:
            break
        # At a knot the slack vanishes while its multiplier settles; elsewhere it is the reverse.
        binding = (d_slack / slack < d_part / part) & (slack < 1e-3 * lam)
        sign = binding[0] * 1.0 - binding[1]
        slack += step * d_slack
        part += step * d_part
        infeasible *= 1 - step
        objective = min(ceiling, series.loss(fit.values) + lam * np.abs(fit.bends).sum())
        if max(gap / objective, infeasible) < _INTERIOR_TOLERANCE:
            break
    return sign


def _newton(
    series: _Series, slack: Floats, part: Floats, target: Floats
) -> tuple[_Pass, Floats, Floats]:
    """The Newton step of ``slack`` and ``part`` towards ``slack * part = target``."""
    ratio, aim = part / slack, target / slack
    stiffness, free_bend = 1 / (ratio[0] + ratio[1]), aim[0] - aim[1]
    fit = series.smooth(stiffness, (slack[1] - slack[0]) / 2 - stiffness * free_bend)
    d_dual = stiffness * (fit.bends - free_bend)
    d_slack = np.stack([-d_dual, d_dual])
    return fit, d_slack, aim - part - ratio * d_slack


def _longest_step(slack: Floats, d_slack: Floats, part: Floats, d_part: Floats) -> float:
    """The longest step, up to 1, that leaves nothing negative."""
    return -1 / float(np.min([-1.0, (d_slack / slack).min(), (d_part / part).min()]))


def _exchange_knots(series: _Series, sign: Floats, lam: float, noise: float) -> _Pass:
    """Lawson and Hanson's active-set method, from a guess. Every bend keeps its dual's sign."""
    fit = series.on_knots(sign, lam)
    while (idle := (sign != 0) & (sign * fit.bends * fit.reach <= noise)).any():
        sign[idle] = 0
        fit = series.on_knots(sign, lam)

    trial, bends = fit, fit.bends
    for _ in range(_MAX_EXCHANGES):
        wrong = np.flatnonzero(sign * trial.bends < 0)
        if len(wrong):  # go towards the trial until a bend vanishes, and drop that knot
            share = bends[wrong] / (bends[wrong] - trial.bends[wrong])
            bends = bends + share.min() * (trial.bends - bends)
            dropped = wrong[share == share.min()]
            sign[dropped] = bends[dropped] = 0
        else:  # add a knot at each peak of the dual beyond its bound
            fit, bends = trial, trial.bends
            excess = np.pad(_dual_violation(fit, lam, noise), 1)
            if excess.max() <= _TOLERANCE * lam / 100:
                break
            peak = (excess[1:-1] > excess[:-2]) & (excess[1:-1] >= excess[2:])
            sign[peak] = np.sign(fit.dual[peak])
        trial = series.on_knots(sign, lam)
    return fit


def _dual_violation(fit: _Pass, lam: float, noise: float) -> Floats:
    """How far each dual is beyond its bound, rounding aside."""
    return np.maximum(np.abs(fit.dual) - lam - noise * fit.reach, 0.0)
