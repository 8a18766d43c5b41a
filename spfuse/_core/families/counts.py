"""Counts: Poisson and negative binomial."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from spfuse._core.families.base import TINY, Family, Observed, Split, Thinned, Thinner
from spfuse._errors import InputError
from spfuse._kernels import likelihood
from spfuse._kernels.likelihood import LARGEST_ETA
from spfuse._util.arrays import Bools, Floats

_LEAST_SIZE = 1e-3  # of a beta distribution; below this, a count goes whole to one part


class _Counts(Family):
    ratio = "rate ratio"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_ETA))

    def link(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, TINY))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 + self.alpha * mean)

    def validate(self, observed: Observed) -> None:
        validate_counts(observed)

    def for_solvers(
        self, y: Floats, size: Floats, weights: Floats, offset: Floats
    ) -> tuple[Floats, Floats, Floats]:
        return np.round(y), weights, offset + np.log(size)

    def cases(self, y: Floats, weights: Floats) -> float:
        return float(weights @ y)

    def sample(
        self,
        mean: Floats,
        weights: Floats,
        trials: Floats,
        resampled: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        """Poisson, mixed by a gamma or else rescaled, to have this family's variance."""
        inflation = self.dispersion * trials / weights * (1 + self.alpha * mean)
        excess, unit = np.maximum(inflation - 1, 1e-12), np.minimum(inflation, 1.0)
        return unit * rng.poisson(rng.gamma(mean / excess, excess) / unit)

    def _dealt(self, thinner: Thinner, size: Floats | None) -> tuple[Thinned, Thinned]:
        """Deal out each case. The counts are negative binomial of this ``size``, or Poisson."""
        first = deal(thinner.y, thinner.share, size, thinner.rng)
        one, two = (
            Thinned(y, replace(self, alpha=self.alpha / own), exposure=own)
            for y, own in ((first, thinner.share), (thinner.y - first, 1 - thinner.share))
        )
        return one, two


class Poisson(_Counts):
    name, code = "poisson", likelihood.POISSON
    regression, statsmodels, wider = "Poisson", ("Poisson", "Log"), "negative_binomial"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        eta = np.minimum(eta, LARGEST_ETA)
        return 2 * (special.xlogy(y, y) - y * (eta + 1) + np.exp(eta))

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        return special.xlogy(y, y) - y - special.gammaln(y + 1)

    def thin(self, thinner: Thinner) -> tuple[Thinned, Thinned, Split]:
        """Any excess variance is split too, or both parts would have it."""
        dispersion = thinner.dispersion() if self.estimates else max(self.dispersion, 1.0)
        size = thinner.mean() / (dispersion - 1) if dispersion > 1 else None
        return *self._dealt(thinner, size), Split(
            "cases", dispersion, not self.estimates, dispersion
        )


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    alpha: float = 1.0

    name, code = "negative_binomial", likelihood.NEGATIVE_BINOMIAL
    regression, statsmodels = "negative binomial", ("NegativeBinomial", "Log")

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        eta = np.minimum(eta, LARGEST_ETA)
        excess = np.log1p(self.alpha * y) - np.log1p(self.alpha * np.exp(eta))
        return 2 * (special.xlogy(y, y) - y * eta - (y + 1 / self.alpha) * excess)

    def saturated(self, y: Floats, trials: Floats) -> Floats:
        size = 1 / self.alpha
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return ways + special.xlogy(y, y / size) - (y + size) * np.log1p(y / size)

    def score_and_information(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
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

    def fixed(self, value: float) -> Family:
        return replace(self, alpha=value, estimates=False)

    def thin(self, thinner: Thinner) -> tuple[Thinned, Thinned, Split]:
        alpha = thinner.alpha() if self.estimates else self.alpha
        one, two = replace(self, alpha=alpha)._dealt(thinner, np.full(len(thinner.y), 1 / alpha))
        two = two._replace(family=two.family.fixed(two.family.alpha))
        return one, two, Split("cases", alpha, not self.estimates)


def validate_counts(observed: Observed) -> None:
    name, y, size_name, size, *_ = observed
    rule = f"Counts must be whole numbers of 0 or more, but column {name!r} has"
    remedy = "For a share or a rate, give the count, with what it is out of as exposure=."
    observed.refuse(y < 0, y, rule, "If that is a code for a missing value, make it NaN.")
    observed.refuse(not_whole(y), y, rule, remedy)
    column, remedy = f"column {size_name!r}", "Correct those rows, or drop them."
    observed.refuse(size < 0, size, f"Exposure cannot be negative, but {column} has", remedy)
    rule = f"Cases need an exposure, but {column} is 0 where {name!r} is"
    observed.refuse((size == 0) & (y > 0), y, rule, remedy)
    if not size.any():
        raise InputError(f"No rows are left: {column} is 0 in all of them.")


def not_whole(values: Floats) -> Bools:
    """Beyond the rounding error of a count that was worked out from a rate."""
    return ~np.isclose(values, np.round(values), rtol=1e-12, atol=1e-9)


def deal(counts: Floats, share: float, size: Floats | None, rng: np.random.Generator) -> Floats:
    """A binomial draw from each count; given a ``size``, a beta-binomial one."""
    chance: float | Floats = share
    if size is not None:
        size = np.maximum(size, _LEAST_SIZE)
        chance = rng.beta(share * size, (1 - share) * size)
    return np.asarray(rng.binomial(counts.astype(np.int64), chance), np.float64)
