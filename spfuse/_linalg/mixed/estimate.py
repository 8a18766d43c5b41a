"""A mixed model's estimate on given regions, in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spfuse._core.families import Family
from spfuse._core.problem import Partition, Problem
from spfuse._linalg.glm import maximum_likelihood
from spfuse._linalg.mixed import embedding, student
from spfuse._linalg.mixed.basis import Surface
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.reml import Fixed, MixedFit, Reml
from spfuse._linalg.mixed.selection import redispersed, screen, selected, with_all_fields
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import Covariance, Refit, refit
from spfuse._linalg.sandwich import design_in
from spfuse._util.arrays import Bools, Floats

# The prior standard deviation of a region's departure from the constant fit, in the model's
# magnitude. On the scale of a link it keeps a region without cases finite, and is otherwise flat.
_FLAT, _FLAT_ON_A_LINK = 1e4, 10.0
_MOST_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Found:
    """What a search hands on."""

    model: MixedModel
    variances: Variances
    margins: Mapping[int, float]  # the evidence for each map's borders
    converged: bool = True  # whether the variances settled


@dataclass(frozen=True, eq=False)
class Field:
    """What is added to the regions' levels of one column. All is zero where nothing is."""

    values: Floats  # (n_nodes,) the smooth part and the site effects
    site: Floats  # (n_nodes,) the site effects
    surface: Surface | None  # the smooth part anywhere, if there is one and sites have locations
    carry: float  # the share of its neighbours' site effects that a new site takes
    drift_sd: float
    range: float  # NaN without a smooth part or correlated site effects
    smoothness: float  # NaN without a smooth part
    site_sd: float
    evidence: float  # the log Bayes factor for drift, less its price; NaN if it was not tried

    @property
    def whole_sd(self) -> float:
        """That of the drift, of which correlated site effects are a part."""
        return float(np.hypot(self.drift_sd, self.site_sd * bool(self.carry)))


@dataclass(frozen=True, eq=False)
class MixedNoise:
    """The noise about a mixed model's fit, and the evidence for borders."""

    scale: float  # the square of its typical scale; for counts, the dispersion
    nu: float  # Student's degrees of freedom; infinite for normal tails
    scale_ratio: float  # of the 95th to the 5th percentile of the scale over the rows
    llf: float  # the log-likelihood given the fields
    border_evidence: tuple[float, ...]  # for each block, as `Field.evidence`
    discount: Floats | None  # (n,) each row's weight, where an exact fit has 1; None unless robust


@dataclass(frozen=True, eq=False)
class MixedEstimate:
    refit: Refit  # the global coefficients and the levels, with a covariance in units of the scale
    family: Family
    fields: tuple[Field | None, ...]  # for each block; None unless it drifts
    noise: MixedNoise
    edf: float
    unbounded: Bools  # the parameters for which no finite value is best
    converged: bool


def mixed_estimate(problem: Problem, partition: Partition, found: Found | None) -> MixedEstimate:
    """Generalised least squares for the levels, and the best linear predictor of the fields.

    The variances are those that a search ``found``, or are else chosen here.
    """
    model = found.model if found else MixedModel(problem)
    reml, layout = Reml(model), Layout(problem, partition)
    start, size, fixed = fixed_levels(model, partition)
    at, converged = (found.variances, found.converged) if found else _chosen(reml, fixed)
    for _ in range(_MOST_NEWTON_STEPS):
        fit = reml.at(fixed, at)
        if at.family.is_linear or np.abs(fit.eta - at.eta).max() < 1e-8:
            break
        at = replace(at, eta=fit.eta)
    else:
        converged = False

    root, scale = fit.given.root[: len(size)], at.scale * at.family.dispersion
    sd = np.linalg.norm(root, axis=1)
    gram = np.linalg.inv(root @ root.T / np.outer(sd, sd) + 1e-14 * np.eye(len(sd)))
    gram *= scale * student.efficiency(at.nu)
    basis = sparse.csr_array(start.covariance.basis @ sparse.diags(sd / size))
    params = start.params + start.covariance.basis @ (fit.given.coef[: len(size)] / size)
    covariance = Covariance(basis, sparse.csc_array((gram + gram.T) / 2))
    fields = tuple(
        _field(reml, fixed, fit, b) if block.drifts else None
        for b, block in enumerate(problem.blocks)
    )
    margins = tuple((found.margins if found else {}).get(b, np.nan) for b in range(len(fields)))
    unbounded = np.zeros(layout.size, np.bool_)
    if not at.family.is_linear:  # no field makes up for rows without cases, so ask without any
        plain = replace(problem, family=replace(at.family, estimates=False))
        unbounded = maximum_likelihood(plain, partition).unbounded
    levels = Refit(params, start.determined & ~unbounded, start.rank, covariance)
    edf = max(fit.given.edf, start.rank) if unbounded.any() else fit.given.edf
    return MixedEstimate(
        levels, at.family, fields, _noise(reml, fit, margins), edf, unbounded, converged
    )


def fixed_levels(model: MixedModel, partition: Partition) -> tuple[Refit, Floats, Fixed]:
    """The constant fit as parameters on these regions; and the columns of departures from it, with
    a flat prior, and what each was divided by."""
    problem, layout = model.problem, Layout(model.problem, partition)
    start = refit(problem, partition, response=model.constant.eta)
    columns = design_in(layout, start.covariance.basis).toarray()
    size = np.abs(columns).max(axis=0, initial=0)
    size[size == 0] = 1.0
    flat = _FLAT * model.magnitude if problem.family.is_linear else _FLAT_ON_A_LINK
    base = problem.linear_predictor(*layout.unpack(start.params))
    fixed = Fixed(columns / size, np.full(len(size), flat**2), base=base)
    return start, size, fixed


def _chosen(reml: Reml, fixed: Fixed) -> tuple[Variances, bool]:
    fit = reml.settle(fixed, with_all_fields(reml.model, reml.model.constant))
    for _ in range(3):
        fit = selected(reml, fixed, fit, add=True)
        if (at := redispersed(fit)) is None:
            break
        fit = reml.settle(fixed, at)
    fit = reml.settle(fixed, fit.variances, tolerance=0.01)
    return fit.variances, fit.converged


def _field(reml: Reml, fixed: Fixed, fit: MixedFit, b: int) -> Field:
    given, model = fit.given, fit.given.model
    unit, values = float(model.unit[b][0]), fit.field(b)
    site, site_sd, carry = np.zeros(len(values)), 0.0, 0.0
    if b == model.intercept and (sites := given.sites):
        site, seen = given.site_values, model.observed
        site_sd = float(np.sqrt(site[seen].var() + sites.given.variances[seen].mean()))
        pull = sites.b * model.typical_degree if sites.b else 0.0
        carry = pull / (sites.a + pull)
    surface, drift_sd, reach, smoothness, evidence = None, 0.0, np.nan, np.nan, np.nan
    if b in fit.spans:
        sd, reach, smoothness = np.exp(fit.variances.fields[b])
        drift_sd, reach = sd / unit, reach * model.basis.extent
        others = {c: matern for c, matern in fit.variances.fields.items() if c != b}
        start = replace(fit.variances, fields=others, discount=model.constant.discount)
        evidence = max(fit.evidence - reml.settle(fixed, start, tolerance=0.3).evidence, 0.0)
        if embedding.is_located(model.map):
            surface = model.basis.surface(given.coef[fit.spans[b]] / unit)
    elif carry:  # the site effects are all of the drift, and decay as exp(-√(a / b)) a step
        step = np.median(
            np.linalg.norm(np.subtract(*model.points[model.map.graph.edges.T]), axis=1)
        )
        reach = 2 * step * np.exp((fit.variances.site[1] - fit.variances.site[0]) / 2)
    elif b in model.drifting:
        evidence = min(screen(fit, b)[0] - model.field_price(len(fit.spans)), 0.0)
    figures = map(float, (carry, drift_sd, reach, smoothness, site_sd, evidence))
    return Field(values / unit, site, surface, *figures)


def _noise(reml: Reml, fit: MixedFit, margins: tuple[float, ...]) -> MixedNoise:
    at, problem, discount = fit.variances, reml.model.problem, None
    precision, llf = reml.precisions(at), np.nan
    e = precision * (problem.y - fit.eta) ** 2
    if problem.noise.is_robust:
        llf = float(student.log_density(e, at.nu)[0].sum() + np.log(precision).sum() / 2)
        discount = np.minimum(at.discount / (1 + 1 / at.nu), 1.0)
    low, high = np.quantile(precision / problem.weights, [0.05, 0.95])
    return MixedNoise(
        at.scale * at.family.dispersion, at.nu, float(np.sqrt(high / low)), llf, margins, discount
    )
