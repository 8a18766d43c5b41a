"""Choose the fused lasso's lam by k-fold cross-validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spfuse._arrays import Floats
from spfuse._methods.base import Run
from spfuse._parallel import run_all
from spfuse._solvers.pursuit import ROUGH, Iterate, fully_fused, solve
from spfuse._solvers.stacked import Stacked
from spfuse._solvers.ties import interpolate, settle

_LEAST_EXPLORED = 50  # regions: a curve may rise before the first real border comes in
_FLAT = 1e-4  # a relative change in error that no user would notice


@dataclass(frozen=True, eq=False)
class Curve:
    """The held-out error at each lam tried, largest lam first."""

    lam: Floats
    error: Floats  # the mean of weight times squared error
    standard_error: Floats

    @property
    def best(self) -> int:
        return int(np.argmin(self.error))


def cross_validate(problem: Stacked, lams: Floats, n_folds: int, run: Run) -> Curve:
    """Walk down ``lams`` in every fold at once, until the error has clearly turned up.

    Folds are random sets of rows. A held-out row's node stays in the graph, without data.
    """
    n = len(problem.target)
    fold_of = np.random.default_rng(run.seed).permutation(n) % n_folds
    held_out = [fold_of == fold for fold in range(n_folds)]
    folds = [(problem.rows(~held), problem.rows(held)) for held in held_out]
    iterates = [fully_fused(training) for training, _ in folds]

    run.progress.stage("Cross-validating lam")
    error: list[float] = []
    standard_error: list[float] = []
    for lam in lams:
        tasks = [(*fold, lam, start) for fold, start in zip(folds, iterates, strict=True)]
        results = run_all(_score, tasks, run.n_jobs)
        iterates = [iterate for iterate, _ in results]
        losses = np.concatenate([loss for _, loss in results])
        error.append(losses.mean())
        standard_error.append(losses.std() / np.sqrt(n))
        run.progress.step()
        added = problem.graph.regions(iterates[0].value).max() - problem.graph.component_of.max()
        room = np.count_nonzero(folds[0][0].information) - problem.graph.component_of.max()
        if added >= min(_LEAST_EXPLORED, n / 4, room / 2) and _has_turned(error):
            break
    return Curve(lams[: len(error)], np.array(error), np.array(standard_error))


def _score(training: Stacked, test: Stacked, lam: float, start: Iterate) -> tuple[Iterate, Floats]:
    """Fit one fold, with lam in proportion to its rows, and return each held-out row's loss."""
    lam *= len(training.target) / (len(training.target) + len(test.target))
    iterate = solve(training, lam, start, ROUGH)
    value = interpolate(training, settle(training, iterate.value, lam))
    return iterate, test.residual(value) ** 2


def _has_turned(error: list[float]) -> bool:
    """Whether the error has risen twice running, or stopped changing."""
    if len(error) >= 3 and error[-1] > error[-2] > error[-3]:
        return True
    return len(error) >= 4 and bool(np.ptp(error[-4:]) <= _FLAT * error[-1])
