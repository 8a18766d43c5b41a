"""Student-t noise whose scale may differ over the map.

Each row enters through ``e``, its expected squared residual over its squared scale. That gives a
variational bound on the marginal likelihood, which is exact for normal noise. With a chance of
1/n², a row is instead from a wide Cauchy, so that a gross error does not make all the tails heavy.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.model import MixedModel
from spfuse._util.arrays import Floats

_DEGREES = np.array([2, 2.5, 3, 3.5, 4, 5, 6, 8, 11, 16, 30, np.inf])
WILD_SCALE = 10.0
_SPREAD_MODES = 64
_SPREAD_RANGES = (0.25, 0.5, 1.0)
_SPREAD_SDS = np.geomspace(0.1, 4, 16)


def log_density(e: Floats, nu: float) -> tuple[Floats, Floats]:
    """Each row's log-density at a scale of one, and its weight."""
    if np.isinf(nu):
        tame, weight = log_peak(nu) - e / 2, np.ones_like(e)
    else:
        tame, weight = log_peak(nu) - (nu + 1) / 2 * np.log1p(e / nu), (nu + 1) / (nu + e)
    wild = -np.log(np.pi * WILD_SCALE * len(e) ** 2) - np.log1p(e / WILD_SCALE**2)
    log = np.logaddexp(tame, wild)
    return log, np.exp(tame - log) * weight + np.exp(wild - log) * 2 / (WILD_SCALE**2 + e)


def log_peak(nu: float) -> float:
    """The log of Student's density at zero."""
    if np.isinf(nu):
        return -float(np.log(2 * np.pi)) / 2
    return -float(special.betaln(nu / 2, 0.5) + np.log(nu) / 2)


def efficiency(nu: float) -> float:
    """A row's Fisher information for its mean, over its expected weight."""
    return 1.0 if np.isinf(nu) else (nu + 1) / (nu + 3)


def degrees(e: Floats, nu: float, price: float) -> tuple[float, float]:
    """A step up the likelihood along a ladder of degrees of freedom, and the factor on the squared
    scale that goes with it. Tails are heavy only if that gains more than its ``price``."""

    def profile(at: int) -> tuple[float, float]:
        own, factor = _DEGREES[at], 1.0
        for _ in range(2):
            excess = float(np.mean(log_density(e / factor, own)[1] * e / factor))
            factor *= np.clip(excess, 0.1, 10) ** (1 + 3 / own)
        value = log_density(e / factor, own)[0].sum() - len(e) * np.log(factor) / 2
        return float(value) - price * bool(own < np.inf), float(factor)

    now = int(np.searchsorted(_DEGREES, nu))
    rungs = {now, max(now - 1, 0), min(now + 1, len(_DEGREES) - 1), len(_DEGREES) - 1}
    tried = {at: profile(at) for at in sorted(rungs | ({4, 7} if np.isinf(nu) else set()))}
    best = max(tried, key=lambda at: tried[at][0] + 0.05 * (at == now))
    return float(_DEGREES[best]), tried[best][1] / tried[now][1]


class Spread:
    """A smooth field in the log of the noise's variance, kept where it pays its price."""

    def __init__(self, model: MixedModel) -> None:
        self._price, basis = model.entry_price + np.log(len(_SPREAD_RANGES)), model.basis
        self.modes = np.ascontiguousarray(basis.modes[:, :_SPREAD_MODES])[model.map.node]
        self._gram = self.modes.T @ self.modes
        self._priors = []
        for reach in _SPREAD_RANGES:
            sd = np.sqrt(basis.spectrum(Matern(0.0, np.log(reach), np.log(2)))[0][:_SPREAD_MODES])
            values, vectors = np.linalg.eigh(self._gram * np.outer(sd, sd))
            self._priors.append((np.maximum(values, 0), sd[:, None] * vectors, vectors.T / sd))

    def cost(self, coef: Floats, nu: float) -> float:
        """What these coefficients take from the log marginal likelihood, under their best prior."""
        signal, costs = _SPREAD_SDS**2, []
        for values, _, whiten in self._priors:
            occam = np.log1p(np.outer(signal * _information(nu), values)).sum(axis=1)
            costs.append(np.min(occam + np.sum((whiten @ coef) ** 2) / signal) / 2)
        return float(min(costs)) + self._price

    def step(self, coef: Floats, e: Floats, nu: float, shared: Floats) -> Floats:
        """A step of Fisher scoring under the most likely prior; no coefficients if it does not pay.

        ``shared`` is what correlated site effects add to twice each row's score.
        """
        excess, information = log_density(e, nu)[1] * e + shared, _information(nu)
        now = coef if len(coef) else np.zeros(len(self._gram))
        moment = self.modes.T @ (excess - excess.mean()) / 2 + information * self._gram @ now
        most, best, signal = self._price, np.zeros(0), _SPREAD_SDS[:, None] ** 2
        for values, root, _ in self._priors:
            own, ratio = root.T @ moment, 1 + signal * information * values
            gain = (signal * own**2 / ratio - np.log(ratio)).sum(axis=1) / 2
            if gain[at := gain.argmax()] > most:
                most, best = gain[at], root @ (signal[at] * own / ratio[at])
        if not len(best):
            return best
        return now + (best - now) / max(np.abs(self.modes @ (best - now)).max() / 1.5, 1)


def _information(nu: float) -> float:
    """A row's Fisher information for the log of its variance."""
    return 0.5 / (1 + 3 / nu)
