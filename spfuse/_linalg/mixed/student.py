"""Student-t noise whose scale may differ over the map.

Each row enters through ``e``, its expected squared residual over its squared scale. That gives a
variational bound on the marginal likelihood, which is exact for normal noise. One row in n may also
be wild, from a wide Cauchy distribution, so that a gross error does not make all the tails heavy.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.model import MixedModel
from spfuse._util.arrays import Floats

_DEGREES = np.array([2, 2.5, 3, 3.5, 4, 5, 6, 8, 11, 16, 30, np.inf])
_WILD_SCALE = 10.0
_SPREAD_MODES = 64
_SPREAD_RANGES = (0.25, 0.5, 1.0)
_SPREAD_SDS = np.geomspace(0.1, 4, 16)


def log_density(e: Floats, nu: float) -> tuple[Floats, Floats]:
    """Each row's log-density at a scale of one, and its weight."""
    if np.isinf(nu):
        tame, weight = -(e + np.log(2 * np.pi)) / 2, np.ones_like(e)
    else:
        constant = -special.betaln(nu / 2, 0.5) - np.log(nu) / 2
        tame, weight = constant - (nu + 1) / 2 * np.log1p(e / nu), (nu + 1) / (nu + e)
    wild = -np.log(np.pi * _WILD_SCALE * len(e)) - np.log1p(e / _WILD_SCALE**2)
    log = np.logaddexp(tame, wild)
    return log, np.exp(tame - log) * weight + np.exp(wild - log) * 2 / (_WILD_SCALE**2 + e)


def efficiency(nu: float) -> float:
    """A row's Fisher information for its mean, over its expected weight."""
    return 1.0 if np.isinf(nu) else (nu + 1) / (nu + 3)


def degrees(e: Floats, nu: float) -> tuple[float, float]:
    """A step up the likelihood along a ladder of degrees of freedom, and the factor on the squared
    scale that goes with it. Tails are heavy only if that gains more than one, as in AIC."""

    def profile(at: int) -> tuple[float, float]:
        own, factor = _DEGREES[at], 1.0
        for _ in range(2):
            excess = float(np.mean(log_density(e / factor, own)[1] * e / factor))
            factor *= np.clip(excess, 0.1, 10) ** (1 + 3 / own)
        value = log_density(e / factor, own)[0].sum() - len(e) * np.log(factor) / 2
        return float(value) - bool(own < np.inf), float(factor)

    now = int(np.searchsorted(_DEGREES, nu))
    rungs = {now, max(now - 1, 0), min(now + 1, len(_DEGREES) - 1), len(_DEGREES) - 1}
    tried = {at: profile(at) for at in sorted(rungs | ({4, 7} if np.isinf(nu) else set()))}
    best = max(tried, key=lambda at: tried[at][0] + 0.05 * (at == now))
    return float(_DEGREES[best]), tried[best][1] / tried[now][1]


class Spread:
    """A smooth field in the log of the noise's variance, kept where it pays its price."""

    def __init__(self, model: MixedModel) -> None:
        self._price, basis = 2 * model.entry_price, model.basis  # for its sd and its range
        self.modes = np.ascontiguousarray(basis.modes[:, :_SPREAD_MODES])[model.map.node]
        self._gram = self.modes.T @ self.modes
        self._priors = []
        for reach in _SPREAD_RANGES:
            sd = np.sqrt(basis.spectrum(Matern(0.0, np.log(reach), np.log(2)))[0][:_SPREAD_MODES])
            values, vectors = np.linalg.eigh(self._gram * np.outer(sd, sd))
            self._priors.append((np.maximum(values, 0), sd[:, None] * vectors))

    def step(self, coef: Floats, e: Floats, nu: float, shared: Floats) -> tuple[Floats, float]:
        """A step of Fisher scoring under the most likely prior, and what the field then costs."""
        information = 0.5 / (1 + 3 / nu)
        excess = log_density(e, nu)[1] * e + shared
        score = self.modes.T @ (excess - excess.mean()) / 2
        now = coef if len(coef) else np.zeros(len(score))
        moment, best = score + information * self._gram @ now, (self._price, np.zeros(0), 0.0)
        for values, root in self._priors:
            signal, own = _SPREAD_SDS[:, None] ** 2, root.T @ moment
            shrink = signal / (1 + signal * information * values)
            occam = np.log1p(signal * information * values).sum(axis=1) / 2
            gain = shrink @ own**2 / 2 - occam
            if gain[at := gain.argmax()] > best[0]:
                white = shrink[at] * own
                best = gain[at], root @ white, occam[at] + white @ white / signal[at, 0] / 2
        if not len(best[1]):
            return best[1], 0.0
        change = best[1] - now
        return now + change / max(np.abs(self.modes @ change).max() / 1.5, 1), best[2] + self._price
