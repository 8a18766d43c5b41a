"""A normal approximation to the coefficients, given the regions and the variances.

A chain moves in the coordinates that would make it standard normal, and corrects by the true
likelihood. So the approximation affects how fast a chain mixes and never where it goes. Under
normal noise it is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from spfuse._inference.posterior.kernels.rows import Rows, evaluate
from spfuse._inference.posterior.working import Levels, WorkingModel
from spfuse._linalg.mixed.conditional import SitePrecision
from spfuse._methods.search.kernels.gram import cross_product, product
from spfuse._util.arrays import Floats


class Hyper(NamedTuple):
    """What the coefficients' distribution depends on, beside the regions."""

    states: Sequence[Any]  # of the terms
    variances: Floats  # of all their coefficients
    site: Floats | None
    scale: float


@dataclass(frozen=True, eq=False)
class Point:
    """The coefficients at some standard coordinates."""

    white: Floats  # those in use: of the terms, the levels, then the site effects
    coef: Floats  # of all the terms
    levels: Floats
    site: Floats | None
    eta: Floats
    score: Floats
    log_density: float  # of ``white``, up to what the variances do not change

    @property
    def evidence(self) -> float:
        """That over a standard normal's. Were the approximation exact, it would be the log of the
        marginal likelihood."""
        return self.log_density + float(self.white @ self.white) / 2


class Approximation:
    """The factors of the ``last`` one are used again, where they would be the same."""

    def __init__(
        self, working: WorkingModel, levels: Levels, hyper: Hyper, last: Approximation | None = None
    ) -> None:
        self.working, self.levels, self.hyper = working, levels, hyper
        self.used = used = hyper.variances > 0
        self._precision = 1 / hyper.variances[used]
        pairs = zip(working.terms, working.spans, strict=True)
        self._terms = [(term, span) for term, span in pairs if used[span.start]]
        self.size, self._gain = len(self._precision) + levels.size, working.gain(hyper.scale)
        is_same = last and last.levels is levels and last.hyper.variances is hyper.variances
        self._dense: tuple[Floats, Floats, float] = (
            last._dense if last and is_same and last._gain == self._gain else self._factorise()
        )
        self._lower, self._mean, self._constant = self._dense
        self._sites: SitePrecision | None = None
        if (sites := working.sites) and hyper.site is not None:
            self._weights = working.weights * (working.scale / hyper.scale)
            self._site_variance, self._shape = sites.variance(hyper.site), sites.shape
            is_same = last and last.hyper.site is hyper.site and last.hyper.scale == hyper.scale
            self._sites = last._sites if last and is_same else None
            self._sites = self._sites or sites.given(working.prior.model, hyper.site, self._weights)
            prior = sites.shape.logdet() - len(sites.loading) * np.log(self._site_variance)
            self._constant += (prior - self._sites.logdet()) / 2

    def _factorise(self) -> tuple[Floats, Floats, float]:
        """For the terms and the levels: the lower Cholesky factor of their precision, their mean in
        standard coordinates, and the log of their prior's constant times the Jacobian."""
        levels, used, gain, size, m = (
            self.levels,
            self.used,
            self._gain,
            self.size,
            len(self._precision),
        )
        for jitter in (1e-13, 1e-10, 1e-7, 1e-4, 1.0):
            matrix = np.empty((size, size), order="F")
            np.multiply(self.working.gram_of(used), gain, out=matrix[:m, :m])
            matrix[m:, :m] = gain * levels.cross[:, used]
            matrix[m:, m:] = gain * levels.gram + levels.precision
            diagonal = matrix.ravel("K")[:: size + 1]
            diagonal *= 1 + jitter
            diagonal[:m] += self._precision
            lower, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        moment = np.concatenate(
            [gain * levels.term_moment[used], gain * levels.moment + levels.pull]
        )
        constant = np.log(self._precision).sum() / 2 - np.log(lower.diagonal()).sum()
        return lower, blas.dtrsv(lower, moment, lower=True), float(constant)

    @property
    def dimension(self) -> int:
        return self.size + (self.working.prior.model.map.graph.n_nodes if self._sites else 0)

    def standardised(
        self, coef: Floats, levels: Floats, site: Floats | None, eta: Floats
    ) -> Floats:
        """The inverse of `point`."""
        both = np.concatenate([coef[self.used], levels])
        white = blas.dtrmv(self._lower, both, lower=True, trans=True) - self._mean
        if self._sites is None or site is None:
            return white
        model = self.working.prior.model
        excess = site - self._site_mean(eta - self.working.prior.base - site[model.map.node])
        return np.r_[white, self._sites.inverse_root(self._sites.times(excess), transposed=True)]

    def point(self, white: Floats, rows: Rows) -> Point:
        working, own, m = self.working, self.levels, len(self._precision)
        both = blas.dtrsv(self._lower, white[: self.size] + self._mean, lower=True, trans=True)
        coef, levels, site = np.zeros(len(self.used)), both[m:], None
        coef[self.used] = both[:m]
        fit = own.offset + product(working.x, own.slot, np.concatenate([levels, [0.0]]))
        for term, span in self._terms:
            fit += term.times(coef[span])
        penalty = both[:m] ** 2 @ self._precision + levels @ (own.precision @ levels - 2 * own.pull)
        if self._sites:
            site = self._site_mean(fit) + self._sites.inverse_root(white[self.size :])
            fit += site[working.prior.model.map.node]
            penalty += site @ self._shape.times(site) / self._site_variance
        fit += working.prior.base
        loglik = evaluate(rows, fit, score := np.empty(len(fit)))
        return Point(white, coef, levels, site, fit, score, loglik - penalty / 2 + self._constant)

    def gradient(self, at: Point) -> Floats:
        """That of the log-density in the standard coordinates."""
        working, own, score, by_site = self.working, self.levels, at.score, np.zeros(0)
        if self._sites and at.site is not None:
            model = working.prior.model
            by_site = model.site_totals @ score - self._shape.times(at.site) / self._site_variance
            score = score - self._weights * self._sites.solve(by_site)[model.map.node]
            by_site = self._sites.inverse_root(by_site, transposed=True)
        by_term = np.zeros(len(self.used))
        for term, span in self._terms:
            by_term[span] = term.transposed_times(score)
        by_level = cross_product(working.x, own.slot, score, own.size + 1)[:-1]
        both = np.concatenate(
            [
                by_term[self.used] - at.coef[self.used] * self._precision,
                by_level - own.precision @ at.levels + own.pull,
            ]
        )
        return np.concatenate([blas.dtrsv(self._lower, both, lower=True), by_site])

    def _site_mean(self, fit: Floats) -> Floats:
        assert self._sites is not None
        totals = self.working.prior.model.site_totals
        return self._sites.solve(totals @ (self._weights * (self.working.target - fit)))
