"""The test of homogeneity in a mixed model, which is too slow to search in every replicate.

The whole model is searched once. Each hypothesis keeps the other terms' regions, and estimates the
variances again. A replicate draws new fields, site effects and noise at those variances, and its
residuals come from the same marginal precision as the data's, so nothing is fitted to it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse

from spfuse._core.noise.base import Noise
from spfuse._core.problem import Partition, Problem
from spfuse._design.design import Design
from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.resample import Scatter, replicates, stream
from spfuse._inference.bootstrap.variation import Variation, combined_pvalue, fits_exactly
from spfuse._inference.outliers import Screening
from spfuse._linalg.mixed.conditional import Conditional
from spfuse._linalg.mixed.model import Variances
from spfuse._linalg.mixed.reml import Fixed, MixedFit, Reml
from spfuse._linalg.mixed.selection import with_all_fields
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.drift.candidates import Judge
from spfuse._methods.search.drift.driver import find_structure
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.options import RegionSearch
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property
from spfuse._util.run import Run

T = TypeVar("T")

_PROBES = 16  # random vectors, which give the trace of a precision
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class FullFit:
    """The default search's regions, under normal noise once the outliers are screened out."""

    judge: Judge
    partition: Partition
    border_evidence: Mapping[int, float]  # of each map that has borders
    variances: Variances
    trials: Floats

    @classmethod
    def of(cls, design: Design, run: Run) -> FullFit:
        """Every column that may drift keeps a field, however faint. One that failed to pay its
        price could still pass for a change in another column."""
        run.progress.stage("Searching for regions")
        problem, rng = design.problem, np.random.default_rng(run.seed)
        boundary, rounds = RegionSearch.boundary, RegionSearch.max_rounds
        settings = Settings(boundary, 1, rounds, False, True, rng, run.progress.step)
        curved = [block.drifts for block in problem.blocks]
        judge = Judge(problem, settings, curved)
        found = find_structure(judge, settings)
        at = replace(found.fit.variances, eta=found.fit.eta)
        if problem.noise.is_robust:
            screened = replace(problem, y=Screening.about(judge.reml, found.fit).y, noise=Noise())
            judge = Judge(screened, settings, curved)
            at = replace(at, nu=np.inf, discount=np.ones(len(problem.y)))
        start = with_all_fields(judge.model, at)
        start = replace(start, site=at.site or start.site)
        fit = judge.reml.settle(_fixed(judge.reml, problem, found.partition), start)
        kept = {b: own for b, own in found.margins.items() if found.partition.labels[b].any()}
        kept = {b: own for b, own in kept.items() if own > 0}
        return cls(judge, found.partition, kept, replace(fit.variances, eta=fit.eta), design.trials)

    @property
    def problem(self) -> Problem:
        return self.judge.model.problem

    def fixed(self, hypothesis: Null, term: int) -> Fixed:
        """The columns under a hypothesis: the other terms' regions, and what it adds to them."""
        found, n_blocks = self.partition, len(self.problem.blocks)
        kept = [b for b in range(n_blocks) if b != term]
        added = [block.graph.component_of for block in hypothesis.problem.blocks[len(kept) :]]
        partition = Partition(
            (*(found.labels[b] for b in kept), *added),
            (*(found.pinned[b] for b in kept), *(np.zeros(len(a), np.bool_) for a in added)),
            tuple(knots for t, knots in enumerate(found.knots, n_blocks) if t != term),
        )
        return _fixed(self.judge.reml, hypothesis.problem, partition)

    def without_field(self, term: int) -> Variances:
        """A start at which a term has no drift. Independent site effects stay, as noise."""
        model, at = self.judge.model, self.variances
        site = at.site
        if term == model.intercept:
            site = with_all_fields(model, replace(at, site=())).site
        return replace(at, fields={b: m for b, m in at.fields.items() if b != term}, site=site)


@dataclass(frozen=True, eq=False)
class NullModel:
    """A fit under a hypothesis, as a linear model of the working response."""

    fit: MixedFit
    trials: Floats

    @property
    def observed(self) -> Floats:
        return self.fit.given.fit + self.fit.given.resid

    @property
    def is_exact(self) -> bool:
        problem = self.fit.given.model.problem
        resid = problem.whiten(self.fit.given.resid)
        return problem.family.is_linear and fits_exactly(problem, resid)

    def draw(self, rng: np.random.Generator) -> Floats:
        """A new working response, less the levels, which its residuals do not depend on."""
        given, drawn = self.fit.given, self._noise(rng)
        for span in self.fit.spans.values():
            drawn += given.columns[:, span] @ rng.normal(0.0, np.sqrt(given.prior[span]))
        return drawn + _site_effects(given, rng) if given.sites else drawn

    def _noise(self, rng: np.random.Generator) -> Floats:
        given, family = self.fit.given, self.fit.variances.family
        if family.is_linear:
            return rng.choice([-1.0, 1.0], len(given.resid)) * self._unshrunken
        problem, eta = replace(given.model.problem, family=family), self.fit.eta
        counts = Scatter(problem, eta, len(eta), self.trials).draw(rng)
        score = problem.weights * family.score_and_information(counts, eta)[0]
        return score / (family.dispersion * given.weights)

    @cached_property
    def _unshrunken(self) -> Floats:
        """The residuals, with the variance of the noise, for the wild bootstrap."""
        given = self.fit.given
        return given.resid / np.sqrt(1 - np.minimum(given.weights * given.variance, _MOST_LEVERAGE))


def marginal_test(
    full: FullFit, hypothesis: Null, term: int, n_boot: int, run: Run
) -> tuple[float, float]:
    """The best split's net gain, and the p-value, for a term with neither borders nor drift."""
    rng = stream(run.seed, term)
    variation = Variation.of(hypothesis, rng)
    fit = full.judge.reml.settle(full.fixed(hypothesis, term), full.without_field(term))
    null, given, node = NullModel(fit, full.trials), fit.given, hypothesis.block.node
    if null.is_exact:
        return -np.inf, 1.0
    root = np.sqrt(given.weights)
    directions = variation.directions(hypothesis.problem, given.weights / full.problem.weights)
    # Fields and site effects take a share of each node's information.
    signs = rng.choice([-1.0, 1.0], (node.max() + 1, _PROBES))[node]
    probes = signs * (directions[:, 0] / root)[:, None]
    share = max(float(np.vdot(probes, given.precision(probes))) / _PROBES, 1e-12)
    measure = partial(_statistics, variation, given, directions, root * np.sqrt(share))
    observed = measure(null.observed)
    drawn = replicates(partial(measured_draw, measure, null), n_boot, run, term)
    return observed[0], combined_pvalue(observed, drawn)


def measured_draw(measure: Callable[[Floats], T], null: NullModel, rng: np.random.Generator) -> T:
    return measure(null.draw(rng))


def _statistics(
    variation: Variation, given: Conditional, directions: Floats, scale: Floats, response: Floats
) -> Floats:
    return variation.statistics(directions, given.precision(response) / scale)


def _fixed(reml: Reml, problem: Problem, partition: Partition) -> Fixed:
    """The global columns and those of the regions, with priors that are all but flat."""
    parts = (columns.toarray() for columns, _ in Layout(problem, partition).coordinates())
    columns = np.hstack([np.linalg.qr(problem.z)[0], *parts])
    columns /= np.maximum(np.abs(columns).max(axis=0, initial=0), 1e-100)
    return Fixed(columns, np.full(columns.shape[1], reml.model.flat_sd**2))


def _site_effects(given: Conditional, rng: np.random.Generator) -> Floats:
    """Each row's, drawn from their prior: its covariance times a draw whose covariance is its
    precision, ``a I + b L``, to which each site and each edge add a part."""
    sites, model = given.sites, given.model
    assert sites is not None
    size = len(sites.loading)
    drawn = np.sqrt(sites.a) * rng.standard_normal(size)
    if sites.b:
        edges = sparse.triu(-model.roughness[0], 1).tocoo()
        flow = rng.normal(0.0, np.sqrt(sites.b * edges.data))
        drawn += np.bincount(edges.row, flow, size) - np.bincount(edges.col, flow, size)
    return sites.prior.solve(drawn / sites.loading)[model.map.node]
