"""Bootstrap tests that a coefficient is the same everywhere: the terms, and the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spfuse._core.problem import Problem
from spfuse._design.design import Design, Schema
from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.borders import border_test
from spfuse._inference.bootstrap.marginal import FullFit, marginal_test
from spfuse._inference.bootstrap.searched import searched_test
from spfuse._inference.outliers import Screening
from spfuse._util.options import chosen_columns, whole_number
from spfuse._util.run import Run

_COLUMNS = ["statistic", "pvalue", "hypothesis"]
_BORDER_COLUMNS = ["border_statistic", "border_pvalue"]


def homogeneity_table(
    design: Design, columns: str | Sequence[str] | None, n_boot: int, run: Run
) -> pd.DataFrame:
    """Test each term that ``columns`` names, while the others may vary."""
    n_boot = whole_number(n_boot, "n_boot")
    names = _term_names(design)
    chosen = _chosen(names, columns)
    design.check_unpenalised(True for _ in design.problem.blocks)
    tests = _mixed_tests if design.problem.is_mixed else _piecewise_tests
    return tests(design, chosen, n_boot, run).set_axis([", ".join(names[t]) for t in chosen])


def _piecewise_tests(design: Design, terms: list[int], n_boot: int, run: Run) -> pd.DataFrame:
    run.progress.stage("Testing homogeneity", n_boot * len(terms))
    problem, rows = Screening.of(design.problem, run.seed).applied(design.problem), []
    for term in terms:
        hypothesis = _hypothesis(design.schema, problem, term)
        found = searched_test(hypothesis, design.trials, term, n_boot, run)
        rows.append((*found, hypothesis.words))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _mixed_tests(design: Design, terms: list[int], n_boot: int, run: Run) -> pd.DataFrame:
    blocks = design.problem.blocks
    bordered = {b for b, block in enumerate(blocks) if block.drifts and block.splits} & {*terms}
    full, rows = FullFit.of(design, run), []
    run.progress.stage("Testing homogeneity", n_boot * (len(terms) + len(bordered)))
    for term in terms:
        hypothesis = _hypothesis(design.schema, full.problem, term)
        found = marginal_test(full, hypothesis, term, n_boot, run)
        border = np.nan, np.nan
        if term in bordered:
            border = border_test(full, hypothesis, term, n_boot, run)
        rows.append((*found, hypothesis.words, *border))
    table = pd.DataFrame(rows, columns=_COLUMNS + _BORDER_COLUMNS)
    return table if any(block.drifts for block in blocks) else table[_COLUMNS]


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


def _hypothesis(schema: Schema, problem: Problem, term: int) -> Null:
    blocks, trends = list(problem.blocks), list(problem.trends)
    if (t := term - len(blocks)) >= 0:
        trend = trends.pop(t)
        return schema.trends[t].null(replace(problem, trends=tuple(trends)), trend)
    block = blocks.pop(term)
    return schema.effects[term].null(replace(problem, blocks=tuple(blocks)), block)
