"""Successes out of trials, as a share, with the trials in the row's weight."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from spfuse._core.families.base import TINY, Family, Observed, Split, Thinned, Thinner
from spfuse._core.families.counts import deal, not_whole, validate_counts
from spfuse._kernels import likelihood
from spfuse._util.arrays import Floats


class Binomial(Family):
    name, code = "binomial", likelihood.BINOMIAL
    regression, statsmodels, ratio = "logistic", ("Binomial", "Logit"), "odds ratio"
    largest, has_trials = 1.0, True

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
        error, variance = self.score_and_information(
            y, eta
        )  # which stay exact where the mean rounds to one
        return error * np.sqrt(weights / np.maximum(variance, TINY))

    def score_and_information(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        success, failure = special.expit(eta), special.expit(-eta)
        return y * failure - (1 - y) * success, success * failure

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        binary = ((y == 0) | (y == 1)).all()  # which cannot show overdispersion
        return self if binary else super().estimated(y, eta, weights, df_resid)

    def validate(self, observed: Observed) -> None:
        validate_counts(observed)
        name, y, size_name, size, *_ = observed
        if size_name is None:
            rule = f"A binomial response without trials is 0 or 1, but column {name!r} has"
            remedy = "Give the trials as exposure=, or write 'successes + failures ~ ...'."
            observed.refuse(y > 1, y, rule, remedy)
        column, remedy = f"column {size_name!r}", "Correct those rows, or drop them."
        observed.refuse(
            not_whole(size), size, f"Trials are whole numbers, but {column} has", remedy
        )
        rule = f"There are more successes than the trials in {column}: {name!r} is"
        observed.refuse(np.round(y) > np.round(size), y, rule, remedy)

    def for_solvers(
        self, y: Floats, size: Floats, weights: Floats, offset: Floats
    ) -> tuple[Floats, Floats, Floats]:
        return np.round(y) / np.round(size), weights * np.round(size), offset

    def cases(self, y: Floats, weights: Floats) -> float:
        """Those of the rarer outcome."""
        return float(min(weights @ y, weights.sum() - weights @ y))

    def sample(
        self,
        mean: Floats,
        weights: Floats,
        trials: Floats,
        resampled: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        """Beta-binomial shares, with this family's variance where that can be."""
        inflation = self.dispersion * trials / weights
        size = 1 / np.clip((inflation - 1) / np.maximum(trials - 1, 1), 1e-12, 0.99) - 1
        chance = rng.beta(mean * size + 1e-12, (1 - mean) * size + 1e-12)
        return rng.binomial(trials.astype(np.int64), chance) / trials

    def thin(self, thinner: Thinner) -> tuple[Thinned, Thinned, Split]:
        """Draw some of each row's trials, without replacement.

        If overdispersed, successes and failures are each dealt by a beta share. The four counts are
        then Dirichlet-multinomial, so given how many trials each part has, they are independent.
        """
        trials, share, rng = thinner.trials, thinner.share, thinner.rng
        dispersion = thinner.dispersion() if self.estimates else max(self.dispersion, 1.0)
        wins = np.round(thinner.y * trials)
        if dispersion > 1:
            size = (trials - 1) / (dispersion - 1) - 1
            won = deal(wins, share, size * thinner.mean(), rng)
            first = won + deal(trials - wins, share, size * (1 - thinner.mean()), rng)
        else:
            counts = wins, trials - wins, (first := thinner.allot(trials))
            if trials.max() < 1e9:  # numpy's limit
                won = np.asarray(rng.hypergeometric(*(c.astype(np.int64) for c in counts)), float)
            else:  # dealing each trial on its own is the same draw, but for how many each part gets
                won, lost = (deal(c, first.sum() / trials.sum(), None, rng) for c in counts[:2])
                first = won + lost
        one, two = (
            Thinned(y / np.maximum(own, 1), self, own)
            for y, own in ((won, first), (wins - won, trials - first))
        )
        return one, two, Split("trials", dispersion, not self.estimates, dispersion)
