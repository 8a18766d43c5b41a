"""Draw responses like the data's, and run the replicates of a bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from spfuse._core.families.base import Binomial, Gaussian
from spfuse._core.problem import Problem
from spfuse._errors import InputError
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property
from spfuse._util.parallel import Workers
from spfuse._util.run import Run

T = TypeVar("T")

# Sets these streams apart from default_rng(seed) and its children, which may have made the data.
_BOOTSTRAP = 0xB007


def stream(seed: int, *key: int) -> np.random.Generator:
    """A generator that depends on the seed and the key alone."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_BOOTSTRAP, *key)))


def replicates(
    function: Callable[[np.random.Generator], T], count: int, run: Run, *key: int
) -> Iterator[T]:
    """Yield ``function(rng)`` for each replicate, in order, holding only a few at a time."""
    tasks = ((stream(run.seed, *key, i),) for i in range(count))
    return run.progress.counted(Workers(run.n_jobs, function).each(function, tasks))


@dataclass(frozen=True, eq=False)
class Noise:
    """The scatter of the data about a fit."""

    problem: Problem  # with the family's dispersion and the errors as estimated
    eta: Floats  # the fit's linear predictor
    df_resid: float
    trials: Floats

    def __post_init__(self) -> None:
        if self.df_resid < 1:
            raise InputError(
                "The fit has as many coefficients as rows, which leaves no noise for a bootstrap "
                "to imitate. Use fewer varying terms, or a larger penalty."
            )

    def draw(self, rng: np.random.Generator, eta: Floats | None = None) -> Floats:
        """A new response, were the fit the truth, or else the linear predictor ``eta``."""
        problem, family = self.problem, self.problem.family
        mean = family.mean(self.eta if eta is None else eta)
        if isinstance(family, Gaussian):
            white = rng.choice(self._innovations, len(mean))
            if problem.errors is not None:
                return mean + problem.errors.colour(white)
            return mean + white / np.sqrt(problem.weights)
        inflation = family.dispersion * self.trials / problem.weights
        if isinstance(family, Binomial):
            return _shares(mean, self.trials, inflation, rng)
        return _counts(mean, inflation * (1 + family.alpha * mean), rng)

    @cached_property
    def _innovations(self) -> Floats:
        """Gaussian residuals, made independent and of the errors' own variance."""
        problem, resid = self.problem, self.problem.y - self.eta
        white = problem.errors.whiten(resid) if problem.errors else resid * np.sqrt(problem.weights)
        return (white - white.mean()) * np.sqrt(len(white) / self.df_resid)


def _counts(mean: Floats, inflation: Floats, rng: np.random.Generator) -> Floats:
    """Counts of variance ``inflation * mean``: Poisson, mixed by a gamma or else rescaled."""
    excess = np.maximum(inflation - 1, 1e-12)
    unit = np.minimum(inflation, 1.0)
    return unit * rng.poisson(rng.gamma(mean / excess, excess) / unit)


def _shares(mean: Floats, trials: Floats, inflation: Floats, rng: np.random.Generator) -> Floats:
    """Beta-binomial shares, with ``inflation`` times the binomial variance where that can be."""
    correlation = np.clip((inflation - 1) / np.maximum(trials - 1, 1), 1e-12, 0.99)
    size = 1 / correlation - 1
    chance = rng.beta(mean * size + 1e-12, (1 - mean) * size + 1e-12)
    return rng.binomial(trials.astype(np.int64), chance) / trials
