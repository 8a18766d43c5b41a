"""A bootstrap test that a coefficient is the same everywhere.

One procedure is run on the data and on each replicate: search for the other terms' regions with
the tested term held constant, then find the best split of the tested term. Replicates are drawn
from the data's fit in that first step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.families.base import Gaussian
from spfuse._core.problem import Block, Problem
from spfuse._core.topology import Topology, chain_edges
from spfuse._design.design import Design
from spfuse._design.markers.levels import Levels, LocalLevels
from spfuse._design.markers.space import PerPeriod
from spfuse._design.markers.time import Steps
from spfuse._inference.bootstrap.resample import Noise, replicates, stream
from spfuse._inference.bootstrap.splits import Splitter
from spfuse._linalg.parameters import Layout
from spfuse._linalg.splines import spline_basis
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.options import RegionSearch
from spfuse._methods.search.scaling import prepare
from spfuse._methods.search.stages import find_regions
from spfuse._util.arrays import Floats, Ints
from spfuse._util.options import chosen_columns, whole_number
from spfuse._util.run import Run

# The other terms' maps need only be good enough to leave noise, and are searched for many times.
_ROUNDS = 1
_ROUNDING = 1e-7  # statistics that are closer than this are tied


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """That one term does not vary."""

    words: str
    null: Problem  # with the term held constant
    block: Block  # the term's columns and graph
    group: Ints  # (n_nodes,) the nodes that share a value under the hypothesis
    rivals: Floats  # (n, r) the other columns that vary over the same nodes


def homogeneity_table(
    design: Design, columns: str | Sequence[str] | None, n_boot: int, run: Run
) -> pd.DataFrame:
    """Test each term that ``columns`` names, while the others may vary."""
    n_boot = whole_number(n_boot, "n_boot")
    names = _term_names(design)
    chosen = _chosen(names, columns)
    design.check_unpenalised(True for _ in design.problem.blocks)
    run.progress.stage("Testing homogeneity", n_boot * len(chosen))
    rows = []
    for term in chosen:
        hypothesis = _hypothesis(design, term)
        rng = stream(run.seed, term)
        splitter = Splitter.on(_graph(hypothesis), hypothesis.group, rng)
        noise = _null_fit(hypothesis.null, design.trials, rng)
        observed = _statistic(hypothesis, splitter, noise)
        replicate = partial(_replicate, hypothesis, splitter, noise)
        reached = sum(
            value >= observed - _ROUNDING for value in replicates(replicate, n_boot, run, term)
        )
        rows.append((observed, (1 + reached) / (1 + n_boot), hypothesis.words))
    index = [", ".join(names[term]) for term in chosen]
    return pd.DataFrame(rows, index, ["statistic", "pvalue", "hypothesis"])


def _term_names(design: Design) -> list[tuple[str, ...]]:
    """What the user calls each block, and then each trend."""
    schema = design.schema
    names: list[tuple[str, ...]] = []
    plain = {c for e in schema.effects if not isinstance(e, PerPeriod) for c in e.columns}
    for effect in schema.effects:
        if isinstance(effect, Steps | Levels | LocalLevels):
            names.append((effect.axis.name,))
        elif isinstance(effect, PerPeriod) and plain & set(effect.columns):
            names.append(tuple(f"{c}[{effect.axis.name}]" for c in effect.columns))
        else:
            names.append(effect.columns)
    return [*names, *((trend.name,) for trend in schema.trends)]


def _chosen(names: list[tuple[str, ...]], columns: str | Sequence[str] | None) -> list[int]:
    if columns is None:
        return list(range(len(names)))
    spellings = [(*own, ", ".join(own)) for own in names]
    known = dict.fromkeys(name for own in spellings for name in own)
    remedy = "To test another column, put it inside local()."
    asked = chosen_columns(columns, known, "varying columns and effects", remedy)
    terms = (term for name in asked for term, own in enumerate(spellings) if name in own)
    return list(dict.fromkeys(terms))


def _hypothesis(design: Design, term: int) -> _Hypothesis:
    problem = design.problem
    if term >= len(problem.blocks):
        return _no_knots(problem, term - len(problem.blocks))
    effect, block = design.schema.effects[term], problem.blocks[term]
    others = problem.blocks[:term] + problem.blocks[term + 1 :]
    null, group = replace(problem, blocks=others), np.zeros(block.graph.n_nodes, np.int32)
    rivals = np.hstack([block.x[:, :0], *(b.x for b in others if b.node is block.node)])
    if isinstance(effect, Steps):
        words = "no change over time"
    elif isinstance(effect, Levels):
        words = "all levels alike"
    elif isinstance(effect, PerPeriod):
        assert block.period is not None
        words, group = "same everywhere in each period", block.period
        if not block.centred:
            apart = Topology(len(effect.axis), chain_edges(1), np.ones(0))
            null = replace(null, blocks=(*others, Block(block.x, group[block.node], apart)))
    elif isinstance(effect, LocalLevels):
        words, levels = "each level same everywhere", np.arange(len(effect.axis), dtype=np.int32)
        group = levels.repeat(len(block.pinned))
        dummies = group[block.node, None] == levels[1:]
        null = replace(null, z=np.hstack([problem.z, dummies]))
        block = replace(block, x=block.x * dummies.any(axis=1, keepdims=True))
    else:
        words, null = "same everywhere", replace(null, z=np.hstack([problem.z, block.x]))
    return _Hypothesis(words, null, block, group, rivals)


def _no_knots(problem: Problem, t: int) -> _Hypothesis:
    """A trend is one polynomial. Any knot would leave runs of residuals of one sign."""
    trend, block = problem.trends[t], problem.trends[t].on_chain()
    powers = np.linalg.qr(spline_basis(trend.position, trend.order, np.zeros(0, np.int32)))[0]
    others = problem.trends[:t] + problem.trends[t + 1 :]
    null = replace(problem, z=np.hstack([problem.z, powers[trend.node]]), trends=others)
    return _Hypothesis("no knots", null, block, block.graph.component_of, block.x[:, :0])


def _graph(hypothesis: _Hypothesis) -> Topology:
    """The term's graph, with the bridges and the costs of edges that region search gives it."""
    alone = replace(hypothesis.null, blocks=(hypothesis.block,), trends=())
    return prepare(alone, 1.0, 1).layers[0].tiling


def _null_fit(null: Problem, trials: Floats, rng: np.random.Generator) -> Noise:
    """Search for the regions of the terms that may vary."""
    settings = Settings(RegionSearch.boundary, 1, _ROUNDS, False, True, rng, lambda: None)
    found = find_regions(null, settings)
    offset = null.offset + sum(found.parts)
    for block, part in zip(null.blocks, found.parts, strict=False):
        if block.centred:
            offset -= block.period_means(part, null.weights)
    null = replace(null, family=found.family, errors=found.errors)
    rest = prepare(replace(null, offset=offset, blocks=(), trends=()), 1.0, 1)
    eta = offset + rest.unit * rest.x @ rest.constant
    df_resid = len(eta) - Layout(null, found.partition).size
    family = null.family.estimated(null.y, eta, null.weights, df_resid)
    return Noise(replace(null, family=family), eta, max(df_resid, 1), trials)


def _statistic(hypothesis: _Hypothesis, splitter: Splitter, noise: Noise) -> float:
    """The net gain of the best split, from the residuals of a fit under the hypothesis."""
    problem, block = noise.problem, hypothesis.block
    family, columns = problem.family, np.hstack([hypothesis.rivals, block.x])
    if problem.errors is None:
        root = np.sqrt(problem.weights * family.information(noise.eta))
        resid = family.pearson(problem.y, noise.eta, problem.weights)
        columns = columns * root[:, None]
    else:
        resid = problem.errors.whiten(problem.y - noise.eta)
        columns = problem.errors.whiten(columns)
    variance = family.dispersion
    if isinstance(family, Gaussian):
        variance = float(resid @ resid) / noise.df_resid
        spread = problem.weights @ (problem.y - np.average(problem.y, weights=problem.weights)) ** 2
        if resid @ resid <= 1e-12 * spread or np.ptp(problem.y) == 0:
            return -np.inf  # the hypothesis fits exactly, and what is left is rounding

    # Only the part of the columns that their rivals cannot imitate is used, so that a change in a
    # rival that the search missed is not taken for a change here.
    own = np.linalg.qr(columns)[0][:, hypothesis.rivals.shape[1] :]
    size = block.graph.n_nodes
    score = np.column_stack([np.bincount(block.node, x * resid, size) for x in own.T])
    information: Any = np.column_stack([np.bincount(block.node, x * x, size) for x in own.T])
    return splitter.best_gain(score / np.sqrt(variance), information)


def _replicate(
    hypothesis: _Hypothesis, splitter: Splitter, noise: Noise, rng: np.random.Generator
) -> float:
    null = replace(hypothesis.null, y=noise.draw(rng))
    return _statistic(hypothesis, splitter, _null_fit(null, noise.trials, rng))
