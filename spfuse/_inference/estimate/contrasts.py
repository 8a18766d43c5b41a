"""The differences between regions that touch, successive segments, and groups of levels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, warn
from spfuse._inference.estimate.record import Estimate

_ADJUSTMENTS = "'holm', 'bonferroni', 'fdr_bh' or another method of statsmodels' multipletests"
# The term, the names of the two sides, and the positions of their parameters or -1.
_SIDES = ["term", "first", "second", "i", "j"]
_Pair = tuple[str, str, str, int, int]


def contrast_table(fit: Estimate, alpha: float, adjust: str) -> pd.DataFrame:
    """A row for each difference. The p-values are adjusted for all the rows together."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(adjust, str) or adjust.lower() not in multitest_alias:
        raise InputError(f"adjust must be {_ADJUSTMENTS}, but got {adjust!r}.")
    pairs = _differences(fit, pd.DataFrame(list(_pairs(fit)), columns=_SIDES), alpha)
    difference, error = pairs["difference"].to_numpy(), pairs["std_err"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = fit.inference.two_sided(difference / error)
    adjusted, tested = np.full(len(pairs), np.nan), ~np.isnan(pvalue)
    if tested.any():
        adjusted[tested] = multipletests(pvalue[tested], alpha, adjust)[1]
    if len(pairs) and fit.searched and not fit.thinned:
        remedy = "fit with inference='thinning'"
        if fit.mixed:
            remedy = "give these regions to oracle() on other data"
        warn(
            "These differences were found by searching the same data, so they are overstated, and "
            "their intervals and p-values are not valid under any adjustment. For valid ones, "
            f"{remedy}."
        )
    table = pairs.assign(pvalue=pvalue, pvalue_adjusted=adjusted)
    names = [f"{b} - {a}" for a, b in zip(pairs["first"], pairs["second"], strict=True)]
    return table.drop(columns=["first", "second"]).set_axis(pd.Index(names, name="contrast"))


def jump_table(fit: Estimate, alpha: float) -> pd.DataFrame:
    """The difference across each border of the single maps, with the ``sites`` of its smaller side.

    A region that touches no other, such as an island, is set against region 0.
    """
    rows = []
    for b, block in enumerate(fit.layout.problem.blocks):
        if block.kind.is_single_map:
            size, touching = np.bincount(fit.layout.labels[b]), _touching(fit, b)
            apart = np.setdiff1d(np.arange(1, len(size)), touching)
            sides = np.vstack([touching, np.column_stack([0 * apart, apart])])
            rows += [(*pair, size[other]) for pair, other in _between(fit, b, sides)]
    return _differences(fit, pd.DataFrame(rows, columns=[*_SIDES, "sites"]), alpha)


def _differences(fit: Estimate, pairs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    quantile = fit.inference.quantile(alpha)
    # The position -1, of what is pinned at zero, is a last row of zeros.
    pick = sparse.eye(len(fit.names) + 1, len(fit.names), format="csr")
    matrix = pick[pairs["j"].to_numpy(np.intp)] - pick[pairs["i"].to_numpy(np.intp)]
    difference, error = matrix @ fit.params, fit.inference.errors(matrix)
    return pairs.drop(columns=["i", "j"]).assign(
        difference=difference,
        std_err=error,
        lower=difference - quantile * error,
        upper=difference + quantile * error,
    )


def _touching(fit: Estimate, b: int) -> np.ndarray:
    sides = np.sort(fit.layout.labels[b][fit.layout.problem.blocks[b].graph.edges], axis=1)
    return np.unique(sides[sides[:, 0] != sides[:, 1]], axis=0)


def _between(fit: Estimate, b: int, sides: np.ndarray) -> Iterator[tuple[_Pair, int]]:
    """For each column, the pairs of these regions that differ, each with its second region."""
    for term, names, position in zip(*region_names(fit, b), fit.layout.positions(b).T, strict=True):
        for one, other in sides:
            if position[one] != position[other]:
                yield (term, names[one], names[other], position[one], position[other]), other


def _pairs(fit: Estimate) -> Iterator[_Pair]:
    layout, schema = fit.layout, fit.design.schema
    for b in range(len(layout.labels)):
        yield from (pair for pair, _ in _between(fit, b, _touching(fit, b)))
    for trend, span in zip(schema.trends, layout.trend_spans, strict=True):
        for i in range(span.start + trend.order - 1, span.stop - 1):
            yield trend.name, fit.names[i], fit.names[i + 1], i, i + 1


def region_names(fit: Estimate, b: int) -> tuple[list[str], list[list[str]]]:
    """A block's columns, or else its variable, and for each the names of all its regions."""
    effect, labels = fit.design.schema.effects[b], fit.layout.labels[b]
    terms = list(effect.subjects)
    return terms, np.reshape(effect.param_names(labels), (len(terms), -1)).tolist()
