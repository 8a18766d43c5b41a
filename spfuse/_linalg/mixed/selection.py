"""Which variances are other than zero. Each must pay its price in marginal likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spfuse._linalg.mixed.basis import MOST_KNOTS, Matern
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.reml import CENTRE, Fixed, MixedFit, Reml

_SURE = 12.0  # a field with more evidence than this beyond its price is not tried without
_SCREENED_MODES = 96
_SCREENED_RANGES = np.log([0.1, 0.25, 0.5, 1.2])
_NOTABLE = 0.1  # a relative change in the dispersion that is worth fitting again for


def with_all_fields(
    model: MixedModel, at: Variances, blocks: Iterable[int] | None = None
) -> Variances:
    """A start at which these blocks have fields, and by default all, with any site effects."""
    sd = np.log(0.4 * model.magnitude)
    added = [b for b in (model.drifting if blocks is None else blocks) if b in model.drifting]
    fields = {b: CENTRE._replace(sd=sd) for b in added} | dict(at.fields)
    site = (-2 * sd,) if blocks is None and model.has_site_effects else at.site
    return replace(at, fields=fields, site=site)


def selected(reml: Reml, fixed: Fixed, fit: MixedFit, add: bool) -> MixedFit:
    """Drop the fields and site effects that do not pay; and if ``add``, try those that are out."""
    model, price = reml.model, reml.model.field_price(len(fit.spans))

    def tried(goal: float, **changes: object) -> MixedFit:
        return reml.settle(fixed, replace(fit.variances, **changes), goal=goal)  # type: ignore[arg-type]

    def better(**changes: object) -> MixedFit:
        return max(fit, tried(fit.evidence, **changes), key=lambda one: one.evidence)

    evidence = {b: fit.field_evidence(b) for b in fit.spans}
    if idle := [b for b in evidence if evidence[b] < price / 2]:
        fit = better(fields={b: m for b, m in fit.variances.fields.items() if b not in idle})
    for b in sorted(fit.spans, key=evidence.__getitem__):
        if fit.field_evidence(b) < price + _SURE:
            fit = better(fields={c: m for c, m in fit.variances.fields.items() if c != b})
    if fit.given.sites and fit.given.site_penalty < 4 * _SURE:
        fit = better(site=())
    if not add:
        return fit
    before = fit
    for b in model.drifting:
        if b not in fit.spans and (screened := screen(fit, b))[0] > price / 2:
            fit = better(fields={**fit.variances.fields, b: screened[1]})
    if model.intercept is not None:
        noise = np.log(
            np.median(fit.given.weights) * len(fit.eta) / len(model.observed)
        )  # a site's own precision
        if not fit.variances.site and model.has_site_effects:
            fit = better(site=(noise + 1,))
        is_fine = fit.is_truncated(model.intercept) and len(model.observed) > MOST_KNOTS
        may_be_correlated = len(model.map.graph.edges) and (is_fine or len(fit.variances.spread))
        if len(fit.variances.site) < 2 and may_be_correlated:
            site = noise - 1 + np.log(model.basis.size / len(model.observed) / 4), noise - 1
            fit = better(
                site=site, scale=fit.variances.scale / (1 + model.problem.family.is_linear)
            )
    return fit if fit is before else selected(reml, fixed, fit, add=False)


def screen(fit: MixedFit, b: int) -> tuple[float, Matern]:
    """The most that a field would gain for a block that has none, at the other variances."""
    model = fit.given.model
    modes = model.basis.modes[:, :_SCREENED_MODES][model.map.node] * model.column(b)
    score, information = (
        modes.T @ (fit.given.weights * fit.given.resid),
        modes.T @ fit.given.precision(modes),
    )
    best = (0.0, CENTRE)
    for reach in _SCREENED_RANGES:
        sd = np.sqrt(model.basis.spectrum(CENTRE._replace(range=reach))[0][: len(score)])
        values, vectors = np.linalg.eigh(information * np.outer(sd, sd))
        variance = np.geomspace(0.1, 1e4, 24)[:, None] / max(values[-1], 1e-300)
        signal = variance * np.maximum(values, 0)
        gain = (variance * (vectors.T @ (sd * score)) ** 2 / (1 + signal) - np.log1p(signal)).sum(
            axis=1
        ) / 2
        if gain.max() > best[0]:
            best = (
                float(gain.max()),
                CENTRE._replace(sd=np.log(variance[gain.argmax(), 0]) / 2, range=reach),
            )
    return best


def redispersed(fit: MixedFit) -> Variances | None:
    """The variances with the dispersion of counts estimated again; None if it hardly changes.

    With one row a site, the site effects are that dispersion.
    """
    at, model = fit.variances, fit.given.model
    problem, old = model.problem, at.family
    if old.is_linear or (model.has_site_effects and not model.has_repeats):
        return None
    new = old.estimated(problem.y, fit.eta, problem.weights, len(problem.y) - fit.given.edf)
    before, after = (f.dispersion * f.variance(f.mean(fit.eta)).sum() for f in (old, new))
    return replace(at, family=new, eta=fit.eta) if abs(after - before) > _NOTABLE * before else None
