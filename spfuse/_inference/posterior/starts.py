"""Where chains start: the fit's own regions and variances, and any rival borders."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.problem import Partition, Problem
from spfuse._inference.estimate.record import Estimate
from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.estimate import fixed_levels
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.reml import LEAST_SCALE, Reml
from spfuse._methods.search.drift.candidates import Candidate
from spfuse._methods.search.drift.rivals import corridor_sides, rivals
from spfuse._methods.search.options import RegionSearch
from spfuse._util.arrays import Ints


@dataclass(frozen=True, eq=False)
class Start:
    """One set of curves, which its chains keep, and the rest of a first state."""

    chance: float
    partition: Partition
    sides: dict[int, Ints]  # by block, as `Ground.side`
    variances: Variances


def starts(fit: Estimate) -> tuple[MixedModel, RegionSearch, list[Start]]:
    """The model, the search whose prices are its prior, and the starts, the fit's own first.

    Only what a saved file keeps is read, so a loaded fit has the same posterior.
    """
    search = fit.method if isinstance(fit.method, RegionSearch) else RegionSearch()
    problem, partition = _problem(fit), fit.outcome.partition
    if fit.searched and (problem.is_mixed or search.price == "curves"):
        judge = search._judge(problem)
        weighed = rivals(judge, judge.adopted(partition, _variances(fit, judge.model)))
        return judge.model, search, [_start(partition, *one) for one in weighed]
    at = _variances(fit, model := MixedModel(problem))
    if problem.is_mixed:  # for the map of the noise's scale, which an estimate does not keep
        at = Reml(model).settle(fixed_levels(model, partition)[2], at).variances
    return model, search, [Start(1.0, partition, {}, at)]


def _start(fitted: Partition, chance: float, one: Candidate) -> Start:
    labels = [one.maps[b].labels if b in one.maps else own for b, own in enumerate(fitted.labels)]
    sides = {b: corridor_sides(own) for b, own in one.maps.items()}
    variances = replace(one.fit.variances, eta=one.fit.eta)
    return Start(chance, replace(fitted, labels=tuple(labels)), sides, variances)


def _problem(fit: Estimate) -> Problem:
    """All of the rows, with the dispersion and any correlation as estimated about the fit."""
    if fit.mixed:
        return fit.problem
    problem = fit.design.problem
    problem = replace(problem, family=replace(problem.family, alpha=fit.family.alpha))
    return problem.reestimated(fit.eta, len(problem.y) - fit.df)


def _variances(fit: Estimate, model: MixedModel) -> Variances:
    problem, mixed, scale = model.problem, fit.mixed, 1.0
    if problem.family.is_linear:
        white = problem.standardised(fit.eta)
        scale = mixed.scale if mixed else float(white @ white) / max(len(white) - fit.df, 1)
        scale = max(scale, LEAST_SCALE * model.constant.scale)
    ones, eta = np.ones(len(fit.eta)), fit.eta
    if fit.unbounded.any():  # those rows would have no curvature, so stop at about half a case
        most = np.log1p(2 * model.information.sum())
        eta = eta.clip(model.constant.eta - most, model.constant.eta + most)
    plain = Variances(problem.family, scale, {}, (), np.inf, np.zeros(0), eta, ones)
    if mixed is None:
        return plain
    fields, site = {}, plain.site
    for b in model.drifting:
        field = fit.predictor.field(b)
        assert field is not None
        if field.drift_sd:
            own = field.drift_sd * model.unit[b][0], field.range / model.basis.extent
            fields[b] = Matern(*np.log([*own, field.smoothness]))
        if field.site_sd:
            degree = model.typical_degree if field.carry else 1.0
            shares = [1 - field.carry, field.carry / degree][: 1 + bool(field.carry)]
            site = tuple(np.log(shares) - 2 * np.log(field.site_sd))
    discount = ones if mixed.discount is None else mixed.discount * (1 + 1 / mixed.nu)
    return replace(plain, fields=fields, site=site, nu=mixed.nu, discount=discount)
