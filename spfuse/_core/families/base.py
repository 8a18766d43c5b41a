"""The distributions of the response, as solvers see them.

A binomial response is a share of successes, with the trials in the row's weight. Exposure is part
of the offset.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from spfuse._kernels import likelihood
from spfuse._kernels.likelihood import LARGEST_ETA
from spfuse._util.arrays import Floats

_TINY = 1e-200


@dataclass(frozen=True)
class Family(ABC):
    """A variance function and a link. A row's variance is ``dispersion * variance / weight``."""

    dispersion: float = 1.0
    alpha: float = 0.0  # the negative binomial's variance is mu + alpha * mu²
    estimates: bool = True  # whether `estimated` may change those two

    name: ClassVar[str]
    code: ClassVar[int]  # its number in the kernels

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link, which never overflows."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """The linear predictor that gives ``mean``."""

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance of a row of weight one, at a dispersion of one."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Twice the log-likelihood that each row of weight one loses against a perfect fit."""

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The slope and minus the curvature, in ``eta``, of each row's log-likelihood."""
        mean = self.mean(eta)
        return y - mean, self.variance(mean)

    def information(self, eta: Floats) -> Floats:
        """The expected value of `newton`'s curvature."""
        return self.newton(self.mean(eta), eta)[1]

    def log_density(self, y: Floats, eta: Floats, trials: Floats) -> Floats:
        """The whole log-likelihood of each row, at a weight and dispersion of one."""
        return self.saturated(y, trials) - trials * self.deviance(y, eta) / 2

    @abstractmethod
    def saturated(self, y: Floats, trials: Floats) -> Floats:
        """`log_density` at a perfect fit."""

    def on_scale(self, which: str, eta: Floats, exposure: Floats | None) -> Floats:
        """The "mean", "rate" or "linear" predictor, from an ``eta`` that leaves out exposure."""
        if which == "linear":
            return eta
        return self.mean(eta) * (1.0 if which == "rate" or exposure is None else exposure)

    def pearson(self, y: Floats, eta: Floats, weights: Floats) -> Floats:
        """Residuals over their standard deviations at a dispersion of one."""
        mean = self.mean(eta)
        return (y - mean) * np.sqrt(weights / np.maximum(self.variance(mean), _TINY))

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        """This family with the spread of a fit: Pearson's dispersion, but never under one."""
        if not self.estimates or df_resid < 1:
            return self
        chi2 = float(np.sum(self.pearson(y, eta, weights) ** 2))
        return replace(self, dispersion=max(chi2 / df_resid, 1.0))


class Gaussian(Family):
    """Solvers profile its variance out, so they leave ``dispersion`` at one."""

    name, code = "gaussian", likelihood.GAUSSIAN

    def mean(self, eta: Floats) -> Floats:
        return eta

    def link(self, mean: Floats) -> Floats:
        return mean

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        return np.full(len(y), -np.log(2 * np.pi) / 2)

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        return self


class Binomial(Family):
    name, code = "binomial", likelihood.BINOMIAL

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        perfect = special.xlogy(y, y) + special.xlog1py(1 - y, -y)
        return 2 * (perfect + np.logaddexp(0.0, eta) - y * eta)

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        ways = -special.betaln(trials * y + 1, trials * (1 - y) + 1) - np.log1p(trials)
        return ways + trials * (special.xlogy(y, y) + special.xlog1py(1 - y, -y))

    def pearson(self, y: Floats, eta: Floats, weights: Floats) -> Floats:
        error, variance = self.newton(y, eta)  # which stay exact where the mean rounds to one
        return error * np.sqrt(weights / np.maximum(variance, _TINY))

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        success, failure = special.expit(eta), special.expit(-eta)
        return y * failure - (1 - y) * success, success * failure

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        binary = ((y == 0) | (y == 1)).all()  # which cannot show overdispersion
        return self if binary else super().estimated(y, eta, weights, df_resid)


class _LogLink(Family):
    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_ETA))

    def link(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, _TINY))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 + self.alpha * mean)


class Poisson(_LogLink):
    name, code = "poisson", likelihood.POISSON

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        eta = np.minimum(eta, LARGEST_ETA)
        return 2 * (special.xlogy(y, y) - y * (eta + 1) + np.exp(eta))

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        return special.xlogy(y, y) - y - special.gammaln(y + 1)


@dataclass(frozen=True)
class NegativeBinomial(_LogLink):
    alpha: float = 1.0

    name = "negative_binomial"
    code = likelihood.NEGATIVE_BINOMIAL

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        eta = np.minimum(eta, LARGEST_ETA)
        excess = np.log1p(self.alpha * y) - np.log1p(self.alpha * np.exp(eta))
        return 2 * (special.xlogy(y, y) - y * eta - (y + 1 / self.alpha) * excess)

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        size = 1 / self.alpha
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return ways + special.xlogy(y, y / size) - (y + size) * np.log1p(y / size)

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        spread = 1 + self.alpha * mean
        return (y - mean) / spread, mean * (1 + self.alpha * y) / spread**2

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        """Alpha by maximum likelihood, with the means held fixed."""
        if not self.estimates:
            return self
        mean = self.mean(eta)

        def loss(log_alpha: float) -> float:
            size = np.exp(-log_alpha)
            ways = -special.betaln(size, y + 1) - np.log(size + y)
            return -float(weights @ (ways - (y + size) * np.log1p(mean / size) + y * log_alpha))

        best = optimize.minimize_scalar(loss, bounds=(-14.0, 7.0), options={"xatol": 1e-8})
        return replace(self, alpha=float(np.exp(best.x)))
