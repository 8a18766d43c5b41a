"""Unpenalised maximum likelihood on given regions, as a series of sparse least-squares refits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from spfuse._core.problem import Partition, Problem, alternate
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
class Maximum:
    """The maximum of the likelihood, or a finite point as good where that is at infinity."""

    fit: Refit  # its covariance is the inverse of the expected information
    problem: Problem  # with the negative binomial's alpha and the noise as estimated
    unbounded: Bools  # (p,) those that rest on perfectly fitted rows, and so are not determined
    converged: bool


def maximum_likelihood(
    problem: Problem, partition: Partition, loss_weights: Floats | None = None
) -> Maximum:
    """Fit the parameters of `Layout`, in turns with those of the noise or a free alpha."""
    layout = Layout(problem, partition)
    if not problem.family.is_linear:
        return _generalised(problem, layout, partition)

    def update(used: Problem, fit: Refit) -> Problem | None:
        if used.noise.is_independent:
            return None
        new = used.reestimated(used.linear_predictor(*layout.unpack(fit.params)), 0)
        return None if new.noise.is_near(used.noise, 1e-6) else new

    least_squares = partial(reweighted_refit, partition=partition, weights=loss_weights)
    problem, fit, converged = alternate(problem, least_squares, update, _MOST_ROUNDS)
    return Maximum(fit, problem, np.zeros(layout.size, np.bool_), converged)


def _generalised(problem: Problem, layout: Layout, partition: Partition) -> Maximum:
    """Each least-squares problem is for the step and not for the parameters, so that a direction
    whose information has vanished stays where it got to."""
    y, weights = problem.y, problem.weights
    bare, total = replace(problem, offset=np.zeros(len(y))), float(weights @ y + weights.mean())
    params, previous = np.zeros(layout.size), -np.inf

    def predict(beta: Floats) -> Floats:
        return bare.linear_predictor(*layout.unpack(beta))

    def solve(working: Floats, target: Floats) -> Floats:
        nonlocal params
        step = refit(bare, partition, response=target - predict(params), weights=working)
        params = params + step.params
        return params

    def descend(used: Problem) -> bool:
        nonlocal params
        own = replace(response, family=used.family)
        params, converged = irls(own, solve, predict, params, predict(params), _TOLERANCE * total)
        return converged

    def update(used: Problem, _: bool) -> Problem | None:
        nonlocal previous
        if not (used.family.alpha and used.family.estimates):
            return None
        eta, before = used.offset + predict(params), previous
        previous = float(weights @ used.family.log_density(y, eta, np.ones(len(y))))
        return None if previous - before <= 1e-11 * total else used.reestimated(eta, 0)

    response = Response(problem.family, y, weights, problem.offset)
    solve(*response.working(response.first_guess()))
    problem, converged, settled = alternate(problem, descend, update, _MOST_ROUNDS)
    eta, bare = problem.offset + predict(params), replace(bare, family=problem.family)
    fit, unbounded = _information(bare, partition, eta, _PERFECT * total)
    return Maximum(replace(fit, params=params), problem, unbounded, converged and settled)


def _information(
    problem: Problem, partition: Partition, eta: Floats, negligible: float
) -> tuple[Refit, Bools]:
    """The covariance at ``eta``, and the parameters that owe their variance to perfect rows."""
    family, y = problem.family, problem.y
    information = problem.weights * np.maximum(family.information(eta), 1e-100)
    at_limit = (y == 0) | (y == family.largest)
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
