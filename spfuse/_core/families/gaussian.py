"""The normal distribution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spfuse._core.families.base import Family, Observed, Split, Thinned, Thinner
from spfuse._kernels import likelihood
from spfuse._util.arrays import Floats


class Gaussian(Family):
    """Solvers profile its variance out, so they leave ``dispersion`` at one."""

    name, code = "gaussian", likelihood.GAUSSIAN
    regression, statsmodels = "linear", ("Gaussian", "Identity")
    is_linear = has_scale = True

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

    def log_likelihood(
        self, y: Floats, eta: Floats, weights: Floats, trials: Floats, chi2: float
    ) -> float:
        if chi2 == 0:
            return np.inf
        return float(np.log(weights).sum() - len(y) * (np.log(2 * np.pi * chi2 / len(y)) + 1)) / 2

    def validate(self, observed: Observed) -> None:
        """Any finite number will do."""

    def sample(
        self,
        mean: Floats,
        weights: Floats,
        trials: Floats,
        resampled: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        return mean + resampled()

    def thin(self, thinner: Thinner) -> tuple[Thinned, Thinned, Split]:
        """``y + t e`` and ``y - e / t``, where e is a copy of the noise.

        Their covariance is ``var(y) - var(e) = 0``, and their variances are y's over each share.
        """
        y, share, given, rng = thinner.y, thinner.share, thinner.given_variance, thinner.rng
        # Its own stream, so that the added noise is the same whether or not the variance is given.
        tiling = np.random.default_rng(rng.integers(2**63))
        variance, df = thinner.variance(tiling) if given is None else (given, None)
        noise = thinner.colour(np.sqrt(variance) * rng.standard_normal(len(y)))
        t = np.sqrt((1 - share) / share)
        split = Split("noise", variance, given is not None, variance / (1 - share), df)
        return Thinned(y + t * noise, self), Thinned(y - noise / t, self), split
