"""From the regions that a method found to an estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spfuse._core.problem import Outcome
from spfuse._design.design import Design
from spfuse._errors import ConvergenceWarning, first_few, warn
from spfuse._inference.covariance.request import CovRequest
from spfuse._inference.estimate.naming import numbered, param_names, param_units
from spfuse._inference.estimate.predictor import Predictor
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.thinning.splitting import HeldBack
from spfuse._linalg.glm import maximum_likelihood
from spfuse._linalg.mixed.estimate import mixed_estimate
from spfuse._linalg.parameters import Layout
from spfuse._methods.base import Method


def estimate(
    design: Design,
    outcome: Outcome,
    cov: CovRequest,
    method: Method | None = None,
    held: HeldBack | None = None,
) -> Estimate:
    """The method's own estimate if it is shrunken, and else the unpenalised fit on its regions."""
    outcome = replace(outcome, partition=numbered(design, outcome.partition))
    problem = held.part.problem if held else design.problem
    problem = replace(problem, noise=outcome.noise or problem.noise)
    layout, shrunken = Layout(problem, outcome.partition), outcome.shrunken
    family = problem.family if held else outcome.family or problem.family
    units = param_units(design.schema, layout)
    refit, unbounded = None, np.zeros(layout.size, np.bool_)
    if shrunken is None:
        design.check_unpenalised(bool(free.any()) for free in layout.free)
    mixed = mixed_estimate(problem, outcome.partition, outcome.mixed) if problem.is_mixed else None
    is_maximum = True
    if mixed:
        outcome, family = replace(outcome, mixed=None), mixed.family
        problem, unbounded, is_maximum = (
            replace(problem, family=family),
            mixed.unbounded,
            mixed.converged,
        )
        refit, df, params = mixed.refit.in_units(units), mixed.edf, mixed.refit.params
    elif shrunken is None or outcome.loss_weights is not None:
        start = replace(problem, family=replace(problem.family, alpha=family.alpha))
        best = maximum_likelihood(start, outcome.partition, outcome.loss_weights)
        problem, family, unbounded = best.problem, best.problem.family, best.unbounded
        refit, df, params = best.fit.in_units(units), float(best.fit.rank), best.fit.params
        is_maximum = best.converged
        if held is not None:
            family = replace(design.problem.family, alpha=family.alpha * held.part.exposure)
    if unbounded.any():
        names = param_names(design.schema, layout)[unbounded]
        warn(
            f"No finite estimate is best for {first_few(names, 3)}, as "
            f"the rows{' held back' if held else ''} have no cases, or one outcome. Such "
            "estimates are given extreme values and no standard errors."
        )
    if not is_maximum:
        warn("The fit on the regions stopped short of its maximum.", ConvergenceWarning)
    if shrunken is None:
        coef, values, curves = layout.unpack(params)
    else:
        coef, values, curves = shrunken.coef, list(shrunken.values), list(shrunken.curves)
        params, df = layout.pack(coef, values, curves), df if refit else float(shrunken.df)
    params, labels = units * params, outcome.partition.labels
    refit = refit and replace(refit, params=params)
    predictor = Predictor(
        design.schema,
        coef,
        tuple(values),
        labels,
        tuple(curves),
        refit is None,
        family,
        mixed.fields if mixed else (),
    )
    found = (
        predictor,
        params,
        refit,
        df,
        unbounded,
        bool(outcome.converged and is_maximum),
        mixed.noise if mixed else None,
    )
    return Estimate(design, outcome, cov, method, held, problem, *found)


def refitted(fit: Estimate) -> Estimate:
    """The unpenalised fit on the same regions."""
    if fit.outcome.shrunken is None:
        return fit
    outcome = replace(fit.outcome, title=f"{fit.outcome.title}, refitted", shrunken=None)
    return estimate(fit.design, outcome, fit.cov, fit.method)
