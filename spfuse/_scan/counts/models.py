"""What each count model expects with no cluster, and how it draws tables of that kind.

Tables are (sites, periods), and drawn tables are (sites, periods, replicates).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import sparse

from spfuse._scan.counts import kernels as count_scan
from spfuse._scan.counts.draws import LARGEST_INVERTED, deal_periods, invert_poisson
from spfuse._util.arrays import Floats, Ints

# Cases for each cell, beyond which it is faster to draw each cell than to deal each case.
_MOST_DEALT = 20


class NullModel(ABC):
    """A table of counts, and its distribution where there is no cluster."""

    title: ClassVar[str]
    cells: ClassVar[int]  # which statistic the kernel computes
    odds = 1.0  # non-cases over cases, where there are trials

    def __init__(self, observed: Floats, expected: Floats) -> None:
        self.observed, self.expected = observed, expected
        self.total = float(observed.sum())
        # What the scan adds up, and its mean.
        self.values, self.means = observed, expected

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """``count`` tables like `values`."""

    def statistic(self, score: Floats) -> Floats:
        """The statistic that is reported for the kernel's score."""
        return score

    def relative_risk(self, observed: float, expected: float) -> float:
        """Observed over expected; if the total is held fixed, over the same ratio outside."""
        if self.cells < count_scan.GIVEN_TOTAL:
            return observed / expected
        outside = (self.total - observed) / (self.total - expected)
        return observed / expected / outside if outside > 0 else np.inf


class ExpectationPoisson(NullModel):
    """Independent Poisson counts with known means (Neill, Moore, Sabhnani and Daniel 2005)."""

    title = "expectation-based Poisson"
    cells = count_scan.KNOWN_MEAN

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return _poisson(rng, self.expected.ravel(), count).reshape(*self.expected.shape, count)


class PopulationPoisson(NullModel):
    """Poisson counts in proportion to ``at_risk``, given their total (Kulldorff 1997)."""

    title = "population-based Poisson"
    cells = count_scan.GIVEN_TOTAL

    def __init__(self, observed: Floats, at_risk: Floats) -> None:
        super().__init__(observed, at_risk * (observed.sum() / at_risk.sum()))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Multinomial tables, as Poisson ones that fall a little short and are then topped up.

        Given its total a Poisson table is multinomial, and so is the sum of two such tables.
        """
        total, share = round(self.total), self.expected.ravel() / self.total
        margin = 2 * total**0.5
        if margin < len(share):
            drawn = _poisson(rng, share * max(total - margin, 0), count)
            short = total - drawn.sum(axis=0).astype(np.int64)
            replicate = np.repeat(np.arange(count), np.maximum(short, 0))
            np.add.at(drawn, (rng.choice(len(share), len(replicate), p=share), replicate), 1.0)
            afresh = np.flatnonzero(short < 0)
        else:
            drawn, afresh = np.zeros((len(share), count)), np.arange(count)
        if len(afresh):
            possible = np.flatnonzero(share)  # the last cell takes what rounding leaves
            drawn[np.ix_(possible, afresh)] = rng.multinomial(total, share[possible], len(afresh)).T
        return drawn.reshape(*self.expected.shape, count)


class Permutation(NullModel):
    """Cases' times shuffled among their sites (Kulldorff, Heffernan and others 2005)."""

    title = "space-time permutation"
    cells = count_scan.GIVEN_TOTAL

    def __init__(self, observed: Floats) -> None:
        self._by_site, self._by_period = observed.sum(axis=1), observed.sum(axis=0)
        super().__init__(observed, np.outer(self._by_site, self._by_period) / observed.sum())

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        by_site, by_period = self._by_site.astype(np.int64), self._by_period.astype(np.int64)
        if self.total <= _MOST_DEALT * self.observed.size:
            dealt = np.zeros((count, *self.observed.shape))
            periods = np.repeat(np.arange(len(by_period), dtype=np.int32), by_period)
            deal_periods(rng, by_site.astype(np.int32), periods, dealt)
            return dealt.transpose(1, 2, 0)
        drawn = np.zeros((*self.observed.shape, count))
        for r in range(count):
            left = by_site.copy()
            for period, cases in enumerate(by_period):
                drawn[:, period, r] = taken = rng.multivariate_hypergeometric(left, cases)
                left -= taken
        return drawn


class Bernoulli(NullModel):
    """Cases placed at random among the ``trials`` (Kulldorff 1997)."""

    title = "Bernoulli"
    cells = count_scan.GIVEN_TRIALS

    def __init__(self, observed: Floats, trials: Floats) -> None:
        super().__init__(observed, trials * (observed.sum() / trials.sum()))
        self._trials = np.round(trials).astype(np.int64).ravel()
        self.odds = float(trials.sum() - self.total) / self.total

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        drawn = rng.multivariate_hypergeometric(self._trials, round(self.total), count)
        return drawn.T.astype(np.float64).reshape(*self.observed.shape, count)


class ExpectationNegativeBinomial(NullModel):
    """The score test for a hot spot in overdispersed counts (Tango, Takahashi and Kohriyama 2011).

    Each row counts by its mean over its variance, ``1 / (1 + alpha * mean)``. Rows stay apart
    until they are drawn, since a sum of negative binomials is not one.
    """

    title = "expectation-based negative binomial"
    cells = count_scan.SCORE_TEST

    def __init__(
        self, shape: tuple[int, int], cell: Ints, counts: Floats, means: Floats, alpha: Floats
    ) -> None:
        order = np.lexsort((alpha, means, cell))  # so that the draws ignore the rows' order
        cell, counts, means, alpha = cell[order], counts[order], means[order], alpha[order]
        size, rows = shape[0] * shape[1], len(cell)
        totals = (np.asarray(np.bincount(cell, v, size), np.float64) for v in (counts, means))
        super().__init__(*(total.reshape(shape) for total in totals))
        weight = 1 / (1 + alpha * means)
        self._gather = sparse.csr_matrix((weight, (cell, np.arange(rows))), (size, rows))
        self._row_means, self._alpha = means[:, None], alpha[:, None]
        self.values = (self._gather @ counts).reshape(shape)
        self.means = (self._gather @ means).reshape(shape)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        rates = rng.gamma(1 / self._alpha, self._alpha * self._row_means, (len(self._alpha), count))
        return np.asarray(self._gather @ rng.poisson(rates)).reshape(*self.means.shape, count)

    def statistic(self, score: Floats) -> Floats:
        return np.sqrt(2 * score)


def _poisson(rng: np.random.Generator, means: Floats, count: int) -> Floats:
    """Poisson counts, (cells, count)."""
    drawn, large = np.zeros((len(means), count)), means > LARGEST_INVERTED
    invert_poisson(np.where(large, 0.0, means), rng.random(drawn.shape), drawn)
    if large.any():
        drawn[large] = rng.poisson(means[large, None], (large.sum(), count))
    return drawn
