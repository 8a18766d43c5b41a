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
CENTRE, RANGE_SD, SMOOTHNESS_SD = Matern(0.0, np.log(0.5), np.log(1.5)), 1.5, 1.0
_REACH_SD, _RATIO_SD = 0.5, 1.5
_LOWEST, _HIGHEST = np.log([1e-300, 0.01, 0.2]), np.log([1e300, 10.0, 8.0])
# A mode's signal over its noise, below which it is left out: of the intercept, and of a slope. What
# is left out of the intercept is correlated noise, which a border could fit; of a slope it is not.
_FAINT = 0.08, 0.16
_FEWEST_MODES = 16
LEAST_SCALE = 1e-9  # of the constant fit's
_MOST_STEPS, _PATIENCE = 80, 4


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
        self._tail_price = float(np.log(len(model.problem.y))) / 2

    @cached_property
    def _spread(self) -> student.Spread:
        return student.Spread(self.model)

    def precisions(self, at: Variances) -> Floats:
        """One over each row's squared scale."""
        plain = self._problem.weights / (at.scale * at.family.dispersion)
        return plain * np.exp(-self._spread.modes @ at.spread) if len(at.spread) else plain

    def loading(self, at: Variances) -> Floats:
        """Correlated site effects are the noise's own correlation, and so share its scale."""
        if len(at.site) > 1 and len(at.spread):
            return np.exp(self.model.basis.modes[:, : len(at.spread)] @ at.spread / 2)
        return np.ones(self.model.map.graph.n_nodes if at.site else 0)

    def at(self, fixed: Fixed, at: Variances, least: Mapping[int, int] | None = None) -> MixedFit:
        """One Newton step for the coefficients. Each field has at ``least`` so many modes."""
        model, problem = self.model, self._problem
        base = model.constant.eta if fixed.base is None else fixed.base
        precision = self.precisions(at)
        weights, target = precision * at.discount, problem.y - base
        if not at.family.is_linear:
            weights, target = Response(at.family, problem.y, weights, base).working(at.eta - base)
        priors, spans, width = [fixed.prior], {}, len(fixed.prior)
        loading, bearing = self.loading(at), weights
        if at.site:  # which are noise too, to a fine mode
            own = np.exp(at.site) @ [1, 2][: len(at.site)]
            shared = np.bincount(model.map.node, weights, len(loading)) * loading**2 / own
            bearing = weights / (1 + shared[model.map.node])
        for b, matern in at.fields.items():
            variance = model.basis.spectrum(matern)[0]
            signal = variance * (bearing @ model.column(b)[:, 0] ** 2)
            needed = int((signal > _FAINT[b != model.intercept]).sum())
            needed = max(needed, _FEWEST_MODES, (least or {}).get(b, 0))
            priors.append(np.maximum(variance[: -(-needed // 8) * 8], 1e-200))
            spans[b] = slice(width, width := width + len(priors[-1]))
        columns = np.empty((len(base), width))
        columns[:, : len(fixed.prior)] = fixed.columns
        for b, span in spans.items():
            modes = model.basis.modes[:, : span.stop - span.start][model.map.node]
            np.multiply(modes, model.column(b), out=columns[:, span])
        given = Conditional(
            model, columns, np.concatenate(priors), at.site, loading, weights, target
        )

        eta = base + given.fit
        if not at.family.is_linear:
            eta = at.eta + np.clip(eta - at.eta, -3, 3)
            loglik = -float(precision @ at.family.deviance(problem.y, eta)) / 2
        elif problem.noise.is_robust:
            e = precision * (given.resid**2 + given.variance)
            loglik = (
                student.log_density(e, at.nu)[0].sum() + (np.log(precision).sum() + given.edf) / 2
            )
        else:
            loglik = float(np.log(precision / (2 * np.pi)).sum() - precision @ given.resid**2) / 2
        price = sum(map(model.field_price, range(len(at.fields) + (len(at.site) > 1))))
        price += (
            bool(at.site)
            + self._tail_price * (at.nu < np.inf)
            + np.sum(self._hyperprior(at)[1] ** 2) / 2
        )
        if len(at.spread):
            price += self._spread.cost(at.spread, at.nu)
        return MixedFit(at, given, spans, eta, loglik - (given.penalty + given.logdet) / 2 - price)

    def settle(
        self, fixed: Fixed, at: Variances, tolerance: float = 0.1, goal: float = -np.inf
    ) -> MixedFit:
        """Iterate until steps gain less than ``tolerance``, or cannot reach ``goal``."""
        least: dict[int, int] = {}
        radius, last, before, stalled, best = 1.5, np.zeros(0), -np.inf, 0, None
        for turn in range(_MOST_STEPS):
            fit = self.at(fixed, at, least)
            least = {b: span.stop - span.start for b, span in fit.spans.items()}
            # The steps do not climb the evidence exactly, so they may circle its summit.
            stalled = stalled + 1 if best and fit.evidence < best.evidence + tolerance else 0
            best = fit if best is None or fit.evidence > best.evidence else best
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
            if (hope < tolerance and change < tolerance and same) or stalled >= _PATIENCE:
                return replace(best, converged=True)
            if turn > 1 and fit.evidence + 8 * (hope + change) < goal:
                break
            at, before, fixed = new, fit.evidence, replace(fixed, prior=prior)
        assert best is not None
        return best

    def _hyperprior(self, at: Variances) -> tuple[Floats, Floats]:
        """Combinations of the log variances that are standard normal, and their present values."""
        linear = at.family.is_linear
        now = np.hstack([[np.log(at.scale)] * linear, *at.fields.values(), at.site])
        unit, rows, centres = np.eye(len(now)), [np.zeros(len(now))], [0.0]
        for first in range(linear, linear + 3 * len(at.fields), 3):
            rows += [unit[first + 1] / RANGE_SD, unit[first + 2] / SMOOTHNESS_SD]
            centres += [CENTRE.range / RANGE_SD, CENTRE.smoothness / SMOOTHNESS_SD]
        if len(at.site) > 1:
            # Site effects reach about as far as the finest mode, and leave the rest to the field.
            finest = self.model.basis.size / len(self.model.observed)
            rows.append((unit[-2] - unit[-1]) / _REACH_SD)
            centres.append(np.log(finest / 4) / _REACH_SD)
            if linear:  # some of the noise is a row's own, or no row could be an outlier
                rows.append((unit[0] + unit[-1]) / _RATIO_SD)
                centres.append(np.log(np.median(self._problem.weights)) / _RATIO_SD)
        return np.array(rows), np.array(rows) @ now - centres

    def _score_and_information(self, fit: MixedFit) -> tuple[Floats, Floats]:
        """In the log of the scale if it is free, of each field's parameters, and of a and b."""
        at, given, model = fit.variances, fit.given, self.model
        scores, bounded, directions = [], [], []  # each direction is dV/dθ times P y
        if at.family.is_linear:
            score = (given.weights @ given.resid**2 + given.edf - len(given.resid)) / 2
            scores.append(score)
            bounded.append(-float(at.scale <= LEAST_SCALE * model.constant.scale))
            directions.append(given.resid)
        for b, span in fit.spans.items():
            matern, coef = np.array(at.fields[b]), given.coef[span]
            slopes = model.basis.spectrum(at.fields[b])[1][: len(coef)]
            excess = coef**2 / given.prior[span] + given.unexplained[span] - 1
            own = excess @ slopes / 2
            scores += list(own)
            bounded += list(1.0 * (matern >= _HIGHEST) - (matern <= _LOWEST))
            directions += list((given.columns[:, span] @ (slopes * coef[:, None])).T)
        if sites := given.sites:
            u, root, node = given.site_values, given.site_root, model.map.node
            square = u**2 + sites.given.variances + np.einsum("ij,ij->i", root, root)
            by_a = sites.a * (sites.prior.variances - square) @ sites.loading**-2 / 2
            shared = sites.a * sites.prior.solve(u / sites.loading**2)
            scores.append(by_a)
            directions.append(-shared[node])
            if sites.b:
                edf = (sites.total @ given.weights) @ sites.given.variances
                edf -= np.vdot(root, sites.prior.times(root))
                scores.append((edf - given.site_penalty) / 2 - by_a)
                directions.append((shared - u)[node])
            bounded += [0.0] * len(at.site)
        if not scores:
            return np.zeros(0), np.zeros((0, 0))
        stacked, (rows, z) = np.array(directions).T, self._hyperprior(at)
        score = np.array(scores) - z @ rows
        free = score * bounded <= 0  # or else it presses against its bound
        information = stacked.T @ given.precision(stacked) / 2 + rows.T @ rows
        return score * free, information * np.outer(free, free)

    def _moved(self, fit: MixedFit, step: Floats) -> Variances:
        at, given, model = fit.variances, fit.given, self.model
        scale, rest = at.scale, step
        if at.family.is_linear:
            scale, rest = (
                max(scale * np.exp(step[0]), LEAST_SCALE * model.constant.scale),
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
        nu, factor = student.degrees(square * self.precisions(new), at.nu, self._tail_price)
        new = replace(new, nu=nu, scale=max(scale * factor, LEAST_SCALE * model.constant.scale))
        if model.can_drift:
            e = square * self.precisions(at)
            new = replace(new, spread=self._spread.step(at.spread, e, at.nu, _shared(given)))
        return replace(new, discount=student.log_density(square * self.precisions(new), nu)[1])


def _shared(given: Conditional) -> Floats:
    """What correlated site effects add to twice each row's score for the log of its variance."""
    if given.sites is None or not given.sites.b:
        return np.zeros(len(given.resid))
    node = given.model.map.node
    dense = np.einsum("ij,ij->i", given.influence, given.site_root[node])
    return given.weights * (
        given.resid * given.site_values[node] + dense - given.sites.given.variances[node]
    )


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
