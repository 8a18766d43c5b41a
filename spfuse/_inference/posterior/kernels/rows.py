"""The likelihood as the sampler sees it: row by row, with any correlation as a sparse term."""

from __future__ import annotations

import math
from typing import NamedTuple

from spfuse._kernels.cholesky import Csr
from spfuse._kernels.jit import inlined, leaf
from spfuse._kernels.likelihood import (
    BINOMIAL,
    GAUSSIAN,
    LARGEST_ETA,
    POISSON,
    log_likelihood,
)
from spfuse._util.arrays import Floats, Ints

STUDENT = -1  # beside the families' codes
# The entries of `Rows.parameters`. Student's density is a mixture, as in `mixed.student`.
PRECISION, ALPHA, NU, TAME, WILD, WILD_SQUARE = range(6)


class Rows(NamedTuple):
    """Correlated noise adds ``-precision * m'Cm / 2`` to the rows' own log-likelihoods, where m
    adds up ``share * residual`` in each ``group`` and C is the ``coupling``."""

    family: int
    parameters: Floats
    y: Floats
    weight: Floats  # times the precision, is one over a row's squared scale
    eta: Floats
    group: Ints  # empty for independent noise
    share: Floats
    coupling: Csr
    pull: Floats  # Cm


@inlined
def row_loglik(rows: Rows, i: int, eta: float) -> float:
    """Row i's own log-likelihood, without the terms that are free of ``eta`` and of nu."""
    p = rows.parameters
    weight = rows.weight[i] * p[PRECISION]
    if rows.family != STUDENT:
        return weight * log_likelihood(rows.family, p[ALPHA], rows.y[i], eta)
    e = weight * (rows.y[i] - eta) ** 2
    return math.log(_tame(p, e) + p[WILD] / (p[WILD_SQUARE] + e))


@inlined
def score_and_information(rows: Rows, i: int, eta: float) -> tuple[float, float]:
    """Row i's score in ``eta``, and a positive curvature for Newton's method."""
    p, y = rows.parameters, rows.y[i]
    weight = rows.weight[i] * p[PRECISION]
    if rows.family == GAUSSIAN:
        shared = p[PRECISION] * rows.share[i] * rows.pull[rows.group[i]] if len(rows.group) else 0.0
        return weight * (y - eta) + shared, weight
    if rows.family == STUDENT:
        e = weight * (y - eta) ** 2
        tame, wild = _tame(p, e), p[WILD] / (p[WILD_SQUARE] + e)
        own = tame * (1 + 1 / p[NU]) / (1 + e / p[NU]) + wild * 2 / (p[WILD_SQUARE] + e)
        weight *= own / (tame + wild)
        return weight * (y - eta), weight
    mean = math.exp(min(eta, LARGEST_ETA))
    if rows.family == POISSON:
        return weight * (y - mean), weight * mean
    if rows.family == BINOMIAL:
        return weight * (y - mean / (1 + mean)), weight * mean / (1 + mean) ** 2
    spread = 1 + p[ALPHA] * mean
    return weight * (y - mean) / spread, weight * mean * (1 + p[ALPHA] * y) / spread**2


@inlined
def _tame(p: Floats, e: float) -> float:
    exponent = e if math.isinf(p[NU]) else (p[NU] + 1) * math.log1p(e / p[NU])
    return p[TAME] * math.exp(-exponent / 2)


@leaf
def evaluate(rows: Rows, eta: Floats, score: Floats) -> float:
    """Move to ``eta``, and return its log-likelihood. ``score`` is filled, unless it is empty."""
    total = 0.0
    rows.pull[:] = 0.0
    for i in range(len(eta)):
        rows.eta[i] = eta[i]
        total += row_loglik(rows, i, eta[i])
    for i in range(len(rows.group)):
        total += _couple(rows, i, rows.y[i] - eta[i])
    for i in range(len(score)):
        score[i] = score_and_information(rows, i, eta[i])[0]
    return total


@inlined
def shift(rows: Rows, i: int, amount: float) -> float:
    """Add to row i's linear predictor, and return the change in the log-likelihood."""
    before = rows.eta[i]
    rows.eta[i] = before + amount
    change = row_loglik(rows, i, before + amount) - row_loglik(rows, i, before)
    return change + _couple(rows, i, -amount) if len(rows.group) else change


@inlined
def _couple(rows: Rows, i: int, resid: float) -> float:
    """Add to row i's residual in the correlated term, and return that term's change."""
    group, amount = rows.group[i], rows.share[i] * resid
    start, column, entry = rows.coupling
    before = rows.pull[group]
    for a in range(start[group], start[group + 1]):
        rows.pull[column[a]] += entry[a] * amount
    return -rows.parameters[PRECISION] * amount * (before + rows.pull[group]) / 2
