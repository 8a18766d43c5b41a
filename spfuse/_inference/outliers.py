"""Screen a Gaussian response for outliers and for a scale that differs over the map.

Least squares gives a wild row, or a noisy corner of the map, a region of its own, and then neither
shows in its residuals. So they are measured about a search under robust noise. Heavy tails and an
unequal scale must each pay a price there, so normal noise nearly always passes unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from spfuse._core.noise.base import RobustNoise
from spfuse._core.problem import Problem
from spfuse._linalg.mixed.reml import MixedFit, Reml
from spfuse._methods.search.drift.candidates import Judge
from spfuse._methods.search.drift.driver import find_structure
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.options import RegionSearch
from spfuse._util.arrays import Bools, Floats
from spfuse._util.robust import mad_sd

_ROUNDS = 2  # the maps need only be good enough to leave noise
# The search's cost grows with the square of its regions. Beyond this many rows, borders are made
# dearer as their length grows, which gives up only regions too faint to pass for outliers.
_MANY_ROWS = 2_000
_CHANCE = 0.05  # that normal noise has any row beyond the limit
_DISCOUNTED = 0.5  # of an exact fit's weight, below which Student's t doubts a row
# Student's likelihood grows without bound where many rows are fitted exactly. Beyond these limits,
# on the outliers' share and on `Screening.scale_ratio`, it has done that and describes no noise.
_MOST_OUTLIERS, _MOST_RATIO = 0.25, 1e3
_FEWEST_ROWS = 20
_PERFECT = 1e-9  # a scale as a share of the response, below which it is rounding error


@dataclass(frozen=True, eq=False)
class Screening:
    """What makes the noise nearly normal, and of one variance."""

    y: Floats  # (n,) with each outlier replaced by its robust fit
    precision: Floats  # (n,) a factor on the rows' weights, which is smooth over the map
    outliers: Bools  # (n,)
    is_measured: bool = True  # or else the rows could not be screened, and are as they were

    @classmethod
    def of(cls, problem: Problem, seed: int, select: bool = False) -> Screening:
        """Counts, and rows too few to show their tails, pass unchanged."""
        if not problem.family.is_linear or len(problem.y) < _FEWEST_ROWS:
            return cls.unchanged(problem)
        rng = np.random.default_rng(seed)
        boundary = RegionSearch.boundary * max(np.sqrt(len(problem.y) / _MANY_ROWS), 1.0)
        settings = Settings(boundary, 1, _ROUNDS, select, True, rng, lambda: None)
        robust = replace(problem, noise=RobustNoise())
        judge = Judge(robust, settings, [False] * len(problem.blocks))
        return cls.about(judge.reml, find_structure(judge, settings).fit)

    @classmethod
    def about(cls, reml: Reml, fit: MixedFit) -> Screening:
        """From a fit that is already made."""
        problem, at = reml.model.problem, fit.variances
        if not problem.noise.is_robust:
            return cls.unchanged(problem)
        precision = reml.precisions(at) * at.scale
        resid = np.sqrt(precision) * (problem.y - fit.eta)
        scale, limit = mad_sd(resid), -special.ndtri(_CHANCE / 2 / len(resid))
        outliers = (np.abs(resid) > limit * scale) & (at.discount < _DISCOUNTED * (1 + 1 / at.nu))
        rounding = _PERFECT * float(np.sqrt(np.mean(precision * problem.y**2)))
        is_tied = np.unique(problem.y, return_counts=True)[1].max() > len(resid) / 2
        if scale <= rounding or is_tied or outliers.mean() > _MOST_OUTLIERS:
            return cls.unchanged(problem)
        factor = precision / problem.weights if len(at.spread) else np.ones(len(resid))
        found = cls(np.where(outliers, fit.eta, problem.y), factor, outliers)
        return found if found.scale_ratio < _MOST_RATIO else cls.unchanged(problem)

    @classmethod
    def unchanged(cls, problem: Problem) -> Screening:
        return cls(problem.y, np.ones(len(problem.y)), np.zeros(len(problem.y), np.bool_), False)

    @property
    def scale_ratio(self) -> float:
        """The noise's scale at its 95th percentile over that at its 5th."""
        low, high = np.quantile(self.precision, [0.05, 0.95])
        return float(np.sqrt(high / low))

    def applied(self, problem: Problem) -> Problem:
        """The screened problem. Correlated noise is tied to the weights, so there they stay."""
        weights = problem.weights * (self.precision if problem.noise.is_independent else 1.0)
        return replace(problem, y=self.y, weights=weights)
