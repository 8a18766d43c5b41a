"""The test of homogeneity where every term is piecewise constant, and a search is quick.

One procedure is run on the data and on each replicate: search for the other terms' regions with
the tested term held constant, then measure how the residuals vary over the tested term's graph.
Replicates are drawn from the data's fit in that first step.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spfuse._core.problem import Problem
from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.resample import Scatter, SignedScatter, replicates, stream
from spfuse._inference.bootstrap.variation import Variation, combined_pvalue, fits_exactly
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.options import RegionSearch
from spfuse._methods.search.scaling import prepare
from spfuse._methods.search.stages import find_regions
from spfuse._util.arrays import Floats
from spfuse._util.run import Run

# The other terms' maps need only be good enough to leave noise, and are searched for many times.
_ROUNDS = 1


def searched_test(
    hypothesis: Null, trials: Floats, term: int, n_boot: int, run: Run
) -> tuple[float, float]:
    """The best split's net gain, and the p-value."""
    rng = stream(run.seed, term)
    variation = Variation.of(hypothesis, rng)
    scatter = _null_fit(hypothesis.problem, trials, rng)
    observed = _statistics(variation, scatter)
    replicate = partial(_replicate, hypothesis.problem, variation, scatter)
    return observed[0], combined_pvalue(observed, replicates(replicate, n_boot, run, term))


def _null_fit(null: Problem, trials: Floats, rng: np.random.Generator) -> Scatter:
    """Search for the regions of the terms that may vary."""
    settings = Settings(RegionSearch.boundary, 1, _ROUNDS, False, True, rng, lambda: None)
    found = find_regions(null, settings)
    offset = null.offset + sum(found.parts)
    for block, part in zip(null.blocks, found.parts, strict=False):
        if block.centred:
            offset -= block.period_means(part, null.weights)
    null = replace(null, family=found.family, noise=found.noise)
    rest = prepare(replace(null, offset=offset, blocks=(), trends=()), 1.0, 1)
    eta = offset + rest.unit * rest.x @ rest.constant
    df_resid = len(eta) - Layout(null, found.partition).size
    family = null.family.estimated(null.y, eta, null.weights, df_resid)
    kind = SignedScatter if family.is_linear else Scatter
    return kind(replace(null, family=family), eta, max(df_resid, 1), trials)


def _statistics(variation: Variation, scatter: Scatter) -> Floats:
    problem, family = scatter.problem, scatter.problem.family
    resid, variance = problem.standardised(scatter.eta), family.dispersion
    if family.is_linear:
        if fits_exactly(problem, resid):
            return variation.nothing()
        variance = float(resid @ resid) / scatter.df_resid
    directions = variation.directions(problem, family.information(scatter.eta))
    return variation.statistics(directions, resid / np.sqrt(variance))


def _replicate(
    null: Problem, variation: Variation, scatter: Scatter, rng: np.random.Generator
) -> Floats:
    drawn = replace(null, y=scatter.draw(rng))
    return _statistics(variation, _null_fit(drawn, scatter.trials, rng))
