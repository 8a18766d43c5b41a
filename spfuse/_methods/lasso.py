"""The convex fused lasso, as an estimator."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real

import numpy as np

from spfuse._arrays import Floats
from spfuse._errors import ConvergenceWarning, InputError, first_few, warn
from spfuse._methods.base import Method, Run
from spfuse._methods.folds import cross_validate
from spfuse._problem import Outcome, Partition, Problem, Shrunken
from spfuse._solvers.duality import duality_gap
from spfuse._solvers.pursuit import ROUGH, Iterate, fully_fused, largest_lam, solve
from spfuse._solvers.stacked import Penalty, Stacked, stack, unstack
from spfuse._solvers.ties import degrees_of_freedom, interpolate, settle

_CRITERIA = ("cv",)
_RATIO = 0.6  # of each candidate for lam to the one before
_CANDIDATES = 35
_CONVERGED = 1e-6  # the duality gap, relative to the objective


@dataclass(frozen=True)
class FusedLasso(Method):
    """The convex fused lasso on the whole graph: the estimator to use for prediction.

    It minimises ``½·Σ weight·(y - fit)²`` plus, for each varying column,
    ``lam·scale·(Σ edge weight·|difference| + sparsity·Σ |value|)``. The solution is exact, and
    comes with a duality gap that bounds its distance from the minimum.

    Parameters
    ----------
    lam : float, optional
        The strength of the penalty, at least 0. By default ``criterion`` chooses it, and sites
        with no data then take the mean of the sites around them, which predicts better than the
        median that minimises the penalty.
    sparsity : float, default 0
        The penalty on each site's ``|value|``, relative to that on a difference. Above 0, some
        regions are set to exactly zero.
    criterion : {"cv"}, default "cv"
        How to choose ``lam``: by the least squared error in k-fold cross-validation.
    standardize : bool, default True
        Whether a column's ``scale`` is its root mean square, so that the fit does not depend on
        its units. Otherwise ``scale`` is 1, as in R's genlasso.
    folds : int, default 5
        The number of folds. They are drawn from the ``seed`` given to ``fit``.

    See Also
    --------
    fused_lasso : The same penalty on a signal, with no design.
    """

    lam: float | None = None
    _: KW_ONLY
    sparsity: float = 0.0
    criterion: str = "cv"
    standardize: bool = True
    folds: int = 5

    def __post_init__(self) -> None:
        if self.lam is not None:
            check_penalty(self.lam, "lam")
        check_penalty(self.sparsity, "sparsity")
        if self.criterion not in _CRITERIA:
            raise InputError(
                f"criterion must be one of {first_few(_CRITERIA)}, but is {self.criterion!r}."
            )
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, but is {self.standardize!r}.")
        if not isinstance(self.folds, Integral) or self.folds < 2:
            raise InputError(f"folds must be a whole number of at least 2, but is {self.folds!r}.")

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        stacked = stack(problem, self._penalties(problem))
        fused = fully_fused(stacked)
        lam_max = largest_lam(stacked, fused)
        lams = lam_max * _RATIO ** np.arange(_CANDIDATES)
        tuning: dict[str, np.ndarray] = {}
        notes: tuple[str, ...] = ()
        if self.lam is not None:
            lam = float(self.lam)
        elif lam_max == 0:
            lam = 1.0
            notes = ("No value of lam changes this fit, so there was nothing to tune.",)
        else:
            lam, tuning, notes = self._tune(stacked, lams, run)

        # Above lam_max the solution no longer changes, but rounding error would still grow.
        solved_at = min(lam, 2 * lam_max)
        iterate = _walk_down(stacked, fused, lams[1:], solved_at, run) if lam_max else fused
        value = settle(stacked, iterate.value, lam)
        objective = stacked.objective(value, lam)
        gap = duality_gap(stacked, solved_at, replace(iterate, value=value))
        converged = gap <= _CONVERGED * objective + stacked.rounding
        if not converged:
            warn(
                f"The fused lasso stopped with a duality gap of {gap:.3g} on an objective of "
                f"{objective:.3g}. Centre the varying columns, or use a larger lam.",
                ConvergenceWarning,
            )

        df = degrees_of_freedom(stacked, value, lam)
        if self.lam is None:
            value = interpolate(stacked, value)
        coef, values = unstack(problem, value)
        labels = tuple(b.graph.regions(v) for b, v in zip(problem.blocks, values, strict=True))
        return Outcome(
            title="Fused lasso",
            partition=Partition(labels),
            shrunken=Shrunken(coef, values, df),
            converged=converged,
            tuning=tuning or {"lam": np.array([lam]), "chosen": np.array([True])},
            details={"lam": lam, "lam_max": lam_max, "objective": objective, "gap": gap},
            notes=notes,
        )

    def _penalties(self, problem: Problem) -> list[Penalty]:
        penalties = []
        for block in problem.blocks:
            graph = block.graph
            mean_square = np.average(block.x**2, axis=0, weights=problem.weights)
            for scale in np.sqrt(np.where(self.standardize & (mean_square > 0), mean_square, 1.0)):
                size = np.full(graph.n_nodes, scale * self.sparsity)
                penalties.append(Penalty(graph.edges, scale * graph.weight, size))
        return penalties

    def _tune(
        self, problem: Stacked, lams: Floats, run: Run
    ) -> tuple[float, dict[str, np.ndarray], tuple[str, ...]]:
        """The chosen lam, the table of what was tried, and notes for the summary."""
        if len(problem.target) < self.folds:
            raise InputError(
                f"{self.folds}-fold cross-validation needs at least {self.folds} rows, but there "
                f"are {len(problem.target)}. Give FusedLasso a lam, or fewer folds."
            )
        curve = cross_validate(problem, lams, self.folds, run)
        table = {
            "lam": curve.lam,
            "cv_mse": curve.error,
            "cv_se": curve.standard_error,
            "chosen": np.arange(len(curve.lam)) == curve.best,
        }
        note = f"lam was chosen from {len(curve.lam)} values by {self.folds}-fold cross-validation."
        if curve.best == len(curve.lam) - 1:
            note += " The smallest was the best, so the data ask for little or no fusion."
        return float(curve.lam[curve.best]), table, (note,)


def check_penalty(value: object, name: str) -> None:
    """Refuse anything but a finite number that is at least zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be one finite number of at least 0, but is {value!r}.")


def _walk_down(problem: Stacked, start: Iterate, lams: Floats, lam: float, run: Run) -> Iterate:
    """Solve at ``lam`` by way of the larger ``lams``, which is quicker than going straight."""
    stops = lams[(lams > lam) & (lam > 0)]
    run.progress.stage("Fitting the fused lasso", len(stops) + 1)
    for stop in stops:
        start = solve(problem, stop, start, ROUGH)
        run.progress.step()
    iterate = solve(problem, lam, start)
    run.progress.step()
    return iterate
