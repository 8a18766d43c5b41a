"""Unpenalised maximum likelihood on given regions, as a series of sparse least-squares refits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spfuse._core.families.base import Binomial, Family, Gaussian, NegativeBinomial
from spfuse._core.noise.spatial import SpatialErrors
from spfuse._core.problem import Partition, Problem
from spfuse._linalg.irls import Response, irls
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import Refit, refit, reweighted_refit
from spfuse._util.arrays import Bools, Floats

# As shares of the total count: the fall in deviance that ends Newton's method, and the expected
# count below which a row without cases is fitted perfectly.
_TOLERANCE = 1e-13
_PERFECT = 1e-9
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Estimate:
    """The maximum of the likelihood, or a finite point as good where that is at infinity."""

    fit: Refit  # its covariance is the inverse of the expected information
    family: Family  # with the negative binomial's alpha
    unbounded: Bools  # (p,) those that rest on perfectly fitted rows, and so are not determined
    converged: bool
    errors: SpatialErrors | None = None


def maximum_likelihood(
    problem: Problem, partition: Partition, loss_weights: Floats | None = None
) -> Estimate:
    """Fit the parameters of `Layout`, in turns with the negative binomial's alpha if it is free.

    Each least-squares problem is for the step and not for the parameters, so that a direction
    whose information has vanished stays where it got to.
    """
    family, layout = problem.family, Layout(problem, partition)
    if problem.errors is not None:
        return _with_spatial_errors(problem, layout, partition)
    if isinstance(family, Gaussian):
        fit = reweighted_refit(problem, partition, loss_weights)
        return Estimate(fit, family, np.zeros(layout.size, np.bool_), True)
    y, weights = problem.y, problem.weights
    bare, total = replace(problem, offset=np.zeros(len(y))), float(weights @ y + weights.mean())
    params = np.zeros(layout.size)

    def predict(beta: Floats) -> Floats:
        return bare.linear_predictor(*layout.unpack(beta))

    def solve(working: Floats, target: Floats) -> Floats:
        nonlocal params
        step = refit(bare, partition, response=target - predict(params), weights=working)
        params = params + step.params
        return params

    response = Response(family, y, weights, problem.offset)
    guess, previous = response.first_guess(), -np.inf
    start = solve(*response.working(guess))
    for _ in range(_MOST_ROUNDS):
        response = replace(response, family=family)
        params, converged = irls(
            response, solve, predict, start, predict(start), _TOLERANCE * total
        )
        start, eta = params, problem.offset + predict(params)
        if not (isinstance(family, NegativeBinomial) and family.estimates):
            break
        llf = float(weights @ family.log_density(y, eta, np.ones(len(y))))
        if llf - previous <= 1e-11 * total:
            break
        family, previous = family.estimated(y, eta, weights, len(y) - layout.size), llf
    else:
        converged = False
    fit, unbounded = _information(replace(bare, family=family), partition, eta, _PERFECT * total)
    return Estimate(replace(fit, params=params), family, unbounded, converged)


def _with_spatial_errors(problem: Problem, layout: Layout, partition: Partition) -> Estimate:
    """Generalised least squares and the errors' parameters in turn, from the problem's own."""
    assert problem.errors is not None
    errors = problem.errors
    for _ in range(_MOST_ROUNDS):
        fit, used = refit(replace(problem, errors=errors), partition), errors
        errors = used.estimated(problem.y - problem.linear_predictor(*layout.unpack(fit.params)))
        if converged := errors.is_near(used, 1e-6):
            break
    return Estimate(fit, problem.family, np.zeros(layout.size, np.bool_), converged, used)


def _information(
    problem: Problem, partition: Partition, eta: Floats, negligible: float
) -> tuple[Refit, Bools]:
    """The covariance at ``eta``, and the parameters that owe their variance to perfect rows."""
    family, y = problem.family, problem.y
    information = problem.weights * np.maximum(family.information(eta), 1e-100)
    at_limit = (y == 0) | ((y == 1) & isinstance(family, Binomial))
    perfect = at_limit & (problem.weights * np.abs(y - family.mean(eta)) < negligible)
    if not perfect.any():
        fit = refit(problem, partition, response=np.zeros(len(y)), weights=information)
        return fit, np.zeros(len(fit.params), np.bool_)

    noise = sparse.diags(perfect / information)
    fit = refit(problem, partition, response=np.zeros(len(y)), weights=information, noise=noise)
    covariance = replace(fit.covariance, meat=None)
    determined = fit.determined & (fit.covariance.diagonal() < 0.5 * covariance.diagonal())
    # Under equal weights, what is still undetermined is so for want of rows.
    plain = refit(problem, partition, weights=np.ones(len(y)))
    return Refit(fit.params, determined, plain.rank, covariance), plain.determined & ~determined


def null_deviance(problem: Problem, has_constant: bool) -> float:
    """The deviance of the offset alone, or with one constant."""
    response = Response(problem.family, problem.y, problem.weights, problem.offset)
    ones = np.ones(len(problem.y))
    if not has_constant:
        return response.deviance(0 * ones)

    def solve(weights: Floats, target: Floats) -> Floats:
        return np.atleast_1d(np.average(target, weights=weights))

    guess, tolerance = response.first_guess(), 1e-12 * problem.weights @ (1 + np.abs(problem.y))
    start = solve(*response.working(guess))
    level, _ = irls(response, solve, lambda b: b * ones, start, start * ones, float(tolerance))
    return response.deviance(level * ones)
