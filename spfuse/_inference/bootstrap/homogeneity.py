"""A bootstrap test that a coefficient is the same everywhere.

One procedure is run on the data and on each replicate: search for the other terms' regions with
the tested term held constant, then find the best split of the tested term. Replicates are drawn
from the data's fit in that first step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Problem
from spfuse._core.topology import Topology
from spfuse._design.design import Design
from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.resample import Scatter, replicates, stream
from spfuse._inference.bootstrap.splits import Splitter
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.options import RegionSearch
from spfuse._methods.search.scaling import prepare
from spfuse._methods.search.stages import find_regions
from spfuse._util.arrays import Floats
from spfuse._util.options import chosen_columns, whole_number
from spfuse._util.run import Run

# The other terms' maps need only be good enough to leave noise, and are searched for many times.
_ROUNDS = 1
_ROUNDING = 1e-7  # statistics that are closer than this are tied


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
        scatter = _null_fit(hypothesis.problem, design.trials, rng)
        observed = _statistic(hypothesis, splitter, scatter)
        replicate = partial(_replicate, hypothesis, splitter, scatter)
        reached = sum(
            value >= observed - _ROUNDING for value in replicates(replicate, n_boot, run, term)
        )
        rows.append((observed, (1 + reached) / (1 + n_boot), hypothesis.words))
    index = [", ".join(names[term]) for term in chosen]
    return pd.DataFrame(rows, index, ["statistic", "pvalue", "hypothesis"])


def _term_names(design: Design) -> list[tuple[str, ...]]:
    """What the user calls each block, and then each trend."""
    schema = design.schema
    plain = {c for e in schema.effects if not e.per for c in e.columns}
    names = [
        tuple(f"{c}[{e.per.name}]" for c in e.columns)
        if e.per and plain & set(e.columns)
        else e.subjects
        for e in schema.effects
    ]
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


def _hypothesis(design: Design, term: int) -> Null:
    problem, blocks, trends = (
        design.problem,
        list(design.problem.blocks),
        list(design.problem.trends),
    )
    if (t := term - len(blocks)) >= 0:
        trend = trends.pop(t)
        return design.schema.trends[t].null(replace(problem, trends=tuple(trends)), trend)
    block = blocks.pop(term)
    return design.schema.effects[term].null(replace(problem, blocks=tuple(blocks)), block)


def _graph(hypothesis: Null) -> Topology:
    """The term's graph, with the bridges and the costs of edges that region search gives it."""
    alone = replace(hypothesis.problem, blocks=(hypothesis.block,), trends=())
    return prepare(alone, 1.0, 1).layers[0].tiling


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
    return Scatter(replace(null, family=family), eta, max(df_resid, 1), trials)


def _statistic(hypothesis: Null, splitter: Splitter, scatter: Scatter) -> float:
    """The net gain of the best split, from the residuals of a fit under the hypothesis."""
    problem, block = scatter.problem, hypothesis.block
    rivals = [b.x for b in problem.blocks if b.node is block.node and b.graph is block.graph]
    family, columns = problem.family, np.hstack([*rivals, block.x])
    columns = problem.whiten(columns * np.sqrt(family.information(scatter.eta))[:, None])
    resid = problem.standardised(scatter.eta)
    variance = family.dispersion
    if family.is_linear:
        variance = float(resid @ resid) / scatter.df_resid
        spread = problem.weights @ (problem.y - np.average(problem.y, weights=problem.weights)) ** 2
        if resid @ resid <= 1e-12 * spread or np.ptp(problem.y) == 0:
            return -np.inf  # the hypothesis fits exactly, and what is left is rounding

    # Only the part of the columns that their rivals cannot imitate is used, so that a change in a
    # rival that the search missed is not taken for a change here.
    own = np.linalg.qr(columns)[0][:, sum(x.shape[1] for x in rivals) :]
    size = block.graph.n_nodes
    score = np.column_stack([np.bincount(block.node, x * resid, size) for x in own.T])
    information: Any = np.column_stack([np.bincount(block.node, x * x, size) for x in own.T])
    return splitter.best_gain(score / np.sqrt(variance), information)


def _replicate(
    hypothesis: Null, splitter: Splitter, scatter: Scatter, rng: np.random.Generator
) -> float:
    null = replace(hypothesis.problem, y=scatter.draw(rng))
    return _statistic(hypothesis, splitter, _null_fit(null, scatter.trials, rng))
