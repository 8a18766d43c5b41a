"""The dispersion, or the negative binomial's alpha, that the fused lasso works with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spfuse._core.families import Family
from spfuse._core.problem import Problem, alternate
from spfuse._methods.lasso.penalties import Penalties, Tuner, largest_lams
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.newton import fused_fit
from spfuse._util.run import Run

_MOST_TURNS = 4
_MOST_SPENT = 0.2  # of the residual df: regions chosen to fit noise absorb more than their df
_SETTLED = 0.2  # a relative change in alpha too small to change the fit that it is measured on


def with_dispersion(fused: ConvexFit, run: Run) -> ConvexFit:
    """The fused fit, under the family with the spread about a flexible fit.

    About the fused fit, every real change would count as spread. The flexible fit has all its lams
    lowered together until GCV is least, which needs no dispersion. A new alpha changes that fit,
    so the two take turns.
    """
    family = _estimated_family(fused)
    if family == fused.problem.family and not family.alpha:
        return fused
    run.progress.stage("Estimating the dispersion")
    settled = False

    def fit(problem: Problem) -> ConvexFit:
        return fused if problem is fused.problem else fused_fit(problem, fused.layout)

    def update(problem: Problem, last: ConvexFit) -> Problem | None:
        nonlocal settled
        if settled:
            return None
        before, new = problem.family.alpha, _estimated_family(_flexible(last, run))
        settled = abs(new.alpha - before) <= _SETTLED * before
        return replace(problem, family=new)

    start = replace(fused.problem, family=family) if family.alpha else fused.problem
    return alternate(start, fit, update, _MOST_TURNS + 1)[1]


def _estimated_family(fit: ConvexFit) -> Family:
    problem = fit.problem
    return problem.family.estimated(problem.y, fit.eta, problem.weights, len(problem.y) - fit.df)


def _flexible(fused: ConvexFit, run: Run) -> ConvexFit:
    penalties = Penalties((1.0,) * (fused.layout.n_times + 1))
    tops = largest_lams(fused, penalties)
    if not tops.any():
        return fused
    most = fused.df + _MOST_SPENT * (len(fused.problem.y) - fused.df)
    tuner = Tuner(fused, "gcv", most, 0, False, run, rough=True)
    grids = {int(term): tuner.grid(tops[term], int(term))[::2] for term in np.flatnonzero(tops)}
    penalties = tuner.together(penalties, grids)
    return tuner.fit.solved(penalties.strength(fused.layout))
