"""Estimate a mixed model's variances by restricted maximum likelihood.

One iteration is a Newton step for the coefficients, a step of average-information REML (Gilmour,
Thompson and Cullis) for the log variances, and an update of Student's weights. For counts the
likelihood is Laplace's approximation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spfuse._linalg.irls import Response
from spfuse._linalg.mixed import student
from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.conditional import Conditional
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property

# Weak priors keep the range and the smoothness in bounds where the data say nothing of them.
CENTRE, _PRIOR_PRECISION = Matern(0.0, np.log(0.5), np.log(1.5)), np.array([0, 1 / 1.5**2, 1.0])
_LOWEST, _HIGHEST = np.log([1e-9, 0.01, 0.2]), np.log([1e9, 10.0, 8.0])
_SITE_RATIO, _SITE_RATIO_PRECISION = np.log(0.1), 1 / 2.0**2  # of a over b
_FAINT = 0.04  # a mode's signal over its noise, below which it is left out
_FEWEST_MODES = 16
_LEAST_SCALE = 1e-9  # of the constant fit's
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Fixed:
    """The columns that are no field's. The prior variance of each of the ``groups`` of columns is
    raised to the mean square of their coefficients, so that a huge jump is not shrunken."""

    columns: Floats
    prior: Floats
    groups: Sequence[slice] = ()
    base: Floats | None = None  # the fit that they add to; by default the constant one


@dataclass(frozen=True, eq=False)
class MixedFit:
    """The coefficients at some variances."""

    variances: Variances
    given: Conditional
    spans: Mapping[int, slice]  # the modes of each block's field, among the coefficients
    eta: Floats
    evidence: float  # the log marginal likelihood, less the price of each variance that is not zero
    converged: bool = False

    def field(self, b: int) -> Floats:
        """A block's field at each node, with any site effects, for a column of mean square one."""
        model, values = self.given.model, np.zeros(self.given.model.map.graph.n_nodes)
        if b in self.spans:
            coef = self.given.coef[self.spans[b]]
            values += model.basis.modes[:, : len(coef)] @ coef
        return (
            values + self.given.site_values if b == model.intercept and self.given.sites else values
        )

    def field_evidence(self, b: int) -> float:
        """The log Bayes factor for a field at these variances, by Savage and Dickey's ratio."""
        span, given = self.spans[b], self.given
        sd = np.sqrt(given.prior[span])
        root = given.root[span] / sd[:, None]
        values, vectors = np.linalg.eigh(root @ root.T)
        values = np.maximum(values, 1e-15)
        return (
            float((vectors.T @ (given.coef[span] / sd)) ** 2 @ (1 / values) + np.log(values).sum())
            / 2
        )

    def is_truncated(self, b: int) -> bool:
        """Whether the data could tell finer detail of a field than its modes have."""
        return (
            b in self.spans
            and self.spans[b].stop - self.spans[b].start == self.given.model.basis.size
        )


class Reml:
    """Fits one model, on whatever fixed columns it is given."""

    def __init__(self, model: MixedModel) -> None:
        self.model, self._problem = model, model.problem

    @cached_property
    def _spread(self) -> student.Spread:
        return student.Spread(self.model)

    def precisions(self, at: Variances) -> Floats:
        """One over each row's squared scale."""
        plain = self._problem.weights / (at.scale * at.family.dispersion)
        return plain * np.exp(-self._spread.modes @ at.spread) if len(at.spread) else plain

    def at(self, fixed: Fixed, at: Variances, least: Mapping[int, int] | None = None) -> MixedFit:
        """One Newton step for the coefficients. Each field has at ``least`` so many modes."""
        model, problem = self.model, self._problem
        base = model.constant.eta if fixed.base is None else fixed.base
        precision = self.precisions(at)
        response = Response(at.family, problem.y, precision * at.discount, base)
        weights, target = response.working(at.eta - base)
        priors, spans, width = [fixed.prior], {}, len(fixed.prior)
        for b, matern in at.fields.items():
            variance = model.basis.spectrum(matern)[0]
            signal = variance * (weights @ model.column(b)[:, 0] ** 2)
            needed = max(int((signal > _FAINT).sum()), _FEWEST_MODES, (least or {}).get(b, 0))
            priors.append(np.maximum(variance[: -(-needed // 8) * 8], 1e-200))
            spans[b] = slice(width, width := width + len(priors[-1]))
        columns = np.empty((len(base), width))
        columns[:, : len(fixed.prior)] = fixed.columns
        for b, span in spans.items():
            modes = model.basis.modes[:, : span.stop - span.start][model.map.node]
            np.multiply(modes, model.column(b), out=columns[:, span])
        given = Conditional(model, columns, np.concatenate(priors), at.site, weights, target)

        eta = base + given.fit
        if not at.family.is_linear:
            eta = at.eta + np.clip(eta - at.eta, -3, 3)
            loglik = -float(precision @ at.family.deviance(problem.y, eta)) / 2
            loglik += (
                float(at.family.saturated(problem.y, np.ones(len(eta))) @ precision)
                if at.family.alpha
                else 0.0
            )
        elif problem.noise.is_robust:
            e = precision * (given.resid**2 + given.variance)
            loglik = (
                student.log_density(e, at.nu)[0].sum() + (np.log(precision).sum() + given.edf) / 2
            )
        else:
            loglik = float(np.log(precision / (2 * np.pi)).sum() - precision @ given.resid**2) / 2
        price = (
            model.entry_price * (len(at.fields) + (len(at.site) > 1))
            + bool(at.site)
            + (at.nu < np.inf)
        )
        price += sum(_PRIOR_PRECISION @ np.subtract(m, CENTRE) ** 2 for m in at.fields.values()) / 2
        if len(at.site) > 1:
            price += _SITE_RATIO_PRECISION * (at.site[0] - at.site[1] - _SITE_RATIO) ** 2 / 2
        if len(at.spread):
            price += self._spread.step(at.spread, e, at.nu)[1]
        return MixedFit(at, given, spans, eta, loglik - (given.penalty + given.logdet) / 2 - price)

    def settle(
        self, fixed: Fixed, at: Variances, tolerance: float = 0.1, goal: float = -np.inf
    ) -> MixedFit:
        """Iterate until a step would gain less than ``tolerance``, or cannot reach ``goal``."""
        least: dict[int, int] = {}
        radius, last, before = 1.5, np.zeros(0), -np.inf
        for turn in range(_MOST_STEPS):
            fit = self.at(fixed, at, least)
            least = {b: span.stop - span.start for b, span in fit.spans.items()}
            score, information = self._score_and_information(fit)
            if len(last) and score @ last < 0:  # it overshot
                radius = min(radius, np.abs(last).max()) * 0.6
            last = _bounded_step(score, information, radius)
            radius = min(1.2 * radius, 1.5)
            hope, change = abs(score @ last), abs(fit.evidence - before)
            prior = fixed.prior.copy()
            for group in fixed.groups:
                prior[group] = max(prior[group][0], np.mean(fit.given.coef[group] ** 2) / 2)
            new = self._moved(fit, last)
            same = new.nu == at.nu and len(new.spread) == len(at.spread)
            if hope < tolerance and change < tolerance and (same or turn > 20):
                return replace(fit, converged=True)
            if turn > 1 and fit.evidence + 8 * (hope + change) < goal:
                break
            at, before, fixed = new, fit.evidence, replace(fixed, prior=prior)
        return fit

    def _score_and_information(self, fit: MixedFit) -> tuple[Floats, Floats]:
        """In the log of the scale if it is free, of each field's parameters, and of a and b."""
        at, given, model = fit.variances, fit.given, self.model
        scores, curvature, directions = [], [], []  # each direction is dV/dθ times P y
        if at.family.is_linear:
            score = (given.weights @ given.resid**2 + given.edf - len(given.resid)) / 2
            at_floor = at.scale <= _LEAST_SCALE * model.constant.scale
            scores.append(max(score, 0.0) if at_floor else score)
            curvature.append(0.0)
            directions.append(given.resid)
        for b, span in fit.spans.items():
            matern, coef = np.array(at.fields[b]), given.coef[span]
            slopes = model.basis.spectrum(at.fields[b])[1][: len(coef)]
            excess = coef**2 / given.prior[span] + given.unexplained[span] - 1
            own = excess @ slopes / 2 - _PRIOR_PRECISION * (matern - CENTRE)
            stuck = np.where(own > 0, matern >= _HIGHEST, matern <= _LOWEST) & [False, True, True]
            scores += list(own * ~stuck)
            curvature += list(_PRIOR_PRECISION + 1e6 * stuck)
            directions += list((given.columns[:, span] @ (slopes * coef[:, None])).T)
        if sites := given.sites:
            u, root, node = given.site_values, given.site_root, model.map.node
            square = u @ u + sites.given.variances.sum() + np.vdot(root, root)
            by_a = sites.a * (sites.prior.variances.sum() - square) / 2
            shared = sites.a * sites.prior.solve(u)
            scores.append(by_a)
            directions.append(-shared[node])
            if sites.b:
                edf = (sites.total @ given.weights) @ sites.given.variances
                edf -= np.vdot(root, given.site_precision(root))
                scores.append((edf - u @ given.site_precision(u)) / 2 - by_a)
                directions.append((shared - u)[node])
            curvature += [0.0] * len(at.site)
        if not scores:
            return np.zeros(0), np.zeros((0, 0))
        stacked = np.array(directions).T
        score, information = (
            np.array(scores),
            stacked.T @ given.precision(stacked) / 2 + np.diag(curvature),
        )
        if len(at.site) > 1:
            ratio = np.array([1.0, -1.0])
            score[-2:] -= _SITE_RATIO_PRECISION * (ratio @ at.site - _SITE_RATIO) * ratio
            information[-2:, -2:] += _SITE_RATIO_PRECISION * np.outer(ratio, ratio)
        return score, information

    def _moved(self, fit: MixedFit, step: Floats) -> Variances:
        at, given, model = fit.variances, fit.given, self.model
        scale, rest = at.scale, step
        if at.family.is_linear:
            scale, rest = (
                max(scale * np.exp(step[0]), _LEAST_SCALE * model.constant.scale),
                step[1:],
            )
        fields = {}
        for b in fit.spans:
            moved, rest = at.fields[b] + rest[:3], rest[3:]
            fields[b] = Matern(moved[0], *np.clip(moved, _LOWEST, _HIGHEST)[1:])
        new = replace(at, scale=scale, fields=fields, site=tuple(at.site + rest), eta=fit.eta)
        if not self._problem.noise.is_robust:
            return new
        square = given.resid**2 + given.variance
        nu, factor = student.degrees(square * self.precisions(new), at.nu)
        new = replace(new, nu=nu, scale=max(scale * factor, _LEAST_SCALE * model.constant.scale))
        if model.can_drift:
            spread = self._spread.step(at.spread, square * self.precisions(new), nu)[0]
            new = replace(new, spread=spread)
        return replace(new, discount=student.log_density(square * self.precisions(new), nu)[1])


def _bounded_step(score: Floats, information: Floats, radius: float) -> Floats:
    """Newton's step, damped as Levenberg's until no log variance moves by more than ``radius``."""
    if not len(score):
        return score
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    damping = 0.02
    for _ in range(100):
        step = vectors @ (vectors.T @ score / (np.maximum(values, 0) + damping))
        if np.abs(step).max() <= radius:
            break
        damping *= 2
    return step
