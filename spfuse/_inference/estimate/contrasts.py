"""The differences between regions that touch, successive segments, and groups of levels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, warn
from spfuse._inference.estimate.record import Estimate

_ADJUSTMENTS = "'holm', 'bonferroni', 'fdr_bh' or another method of statsmodels' multipletests"


def contrast_table(fit: Estimate, alpha: float, adjust: str) -> pd.DataFrame:
    """A row for each difference. The p-values are adjusted for all the rows together."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(adjust, str) or adjust.lower() not in multitest_alias:
        raise InputError(f"adjust must be {_ADJUSTMENTS}, but got {adjust!r}.")
    inference = fit.inference
    quantile = inference.quantile(alpha)
    pairs = pd.DataFrame(list(_pairs(fit)), columns=["term", "first", "second", "i", "j"])
    # The position -1, of what is pinned at zero, is a last row of zeros.
    pick = sparse.eye(len(fit.names) + 1, len(fit.names), format="csr")
    matrix = pick[pairs["j"].to_numpy(np.intp)] - pick[pairs["i"].to_numpy(np.intp)]
    difference, error = matrix @ fit.params, inference.errors(matrix)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = inference.two_sided(difference / error)
    adjusted, tested = np.full(len(pairs), np.nan), ~np.isnan(pvalue)
    if tested.any():
        adjusted[tested] = multipletests(pvalue[tested], alpha, adjust)[1]
    if len(pairs) and fit.searched and not fit.thinned:
        warn(
            "These differences were found by searching the same data, so they are overstated, and "
            "their intervals and p-values are not valid under any adjustment. For valid ones, fit "
            "with inference='thinning'."
        )
    table = pairs[["term", "first", "second"]].assign(
        difference=difference,
        std_err=error,
        lower=difference - quantile * error,
        upper=difference + quantile * error,
        pvalue=pvalue,
        pvalue_adjusted=adjusted,
    )
    names = [f"{b} - {a}" for a, b in zip(pairs["first"], pairs["second"], strict=True)]
    return table.drop(columns=["first", "second"]).set_axis(pd.Index(names, name="contrast"))


def _pairs(fit: Estimate) -> Iterator[tuple[str, str, str, int, int]]:
    """The term, the names of the two sides, and the positions of their parameters or -1."""
    layout, schema = fit.layout, fit.design.schema
    for b, block in enumerate(layout.problem.blocks):
        labels = layout.labels[b]
        sides = np.sort(labels[block.graph.edges], axis=1)
        touching = np.unique(sides[sides[:, 0] != sides[:, 1]], axis=0)
        for term, names, position in zip(*region_names(fit, b), layout.positions(b).T, strict=True):
            for one, other in touching:
                if position[one] != position[other]:
                    yield term, names[one], names[other], position[one], position[other]
    for trend, span in zip(schema.trends, layout.trend_spans, strict=True):
        for i in range(span.start + trend.order - 1, span.stop - 1):
            yield trend.name, fit.names[i], fit.names[i + 1], i, i + 1


def region_names(fit: Estimate, b: int) -> tuple[list[str], list[list[str]]]:
    """A block's columns, or else its variable, and for each the names of all its regions."""
    effect, labels = fit.design.schema.effects[b], fit.layout.labels[b]
    terms = list(effect.subjects)
    return terms, np.reshape(effect.param_names(labels), (len(terms), -1)).tolist()
