"""Draw responses like the data's, and run the replicates of a bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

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
class Scatter:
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
        problem = self.problem

        def resampled() -> Floats:
            white = rng.choice(self._innovations, len(problem.y))
            return problem.noise.colour(white, problem.weights)

        mean = problem.family.mean(self.eta if eta is None else eta)
        return problem.family.sample(mean, problem.weights, self.trials, resampled, rng)

    @cached_property
    def _innovations(self) -> Floats:
        """The residuals, made independent and of the errors' own variance."""
        white = self.problem.standardised(self.eta)
        return (white - white.mean()) * np.sqrt(len(white) / self.df_resid)


class SignedScatter(Scatter):
    """The wild bootstrap. Each row keeps the size of its residual, and so its place's scale."""

    def draw(self, rng: np.random.Generator, eta: Floats | None = None) -> Floats:
        problem = self.problem
        white = problem.standardised(self.eta) * np.sqrt(len(self.eta) / self.df_resid)
        noise = problem.noise.colour(rng.choice([-1.0, 1.0], len(white)) * white, problem.weights)
        return (self.eta if eta is None else eta) + noise
