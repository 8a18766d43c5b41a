"""What a summary says."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from spfuse._arrays import Floats
from spfuse._errors import InputError
from spfuse._results.tables import Table, TitledSummary

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults

_FLAG = " (!)"


def summarise(result: FusedResults, alpha: float, max_regions: int | None) -> TitledSummary:
    if max_regions is not None and (not isinstance(max_regions, Integral) or max_regions < 1):
        raise InputError(
            f"max_regions must be a positive integer, or None for all, but got {max_regions!r}."
        )
    estimates = _Estimates(result, alpha)
    tables = [_header(result)]
    n_global = len(result._design.schema.global_columns)
    if n_global:
        body = [[estimates.name(i), *estimates.cells(i)] for i in range(n_global)]
        tables.append(_table("Global coefficients", ["", *estimates.header], body))
    tables += [_overview(result), _regions(result, estimates, max_regions)]

    is_cut = any(labels.max() >= (max_regions or np.inf) for labels in result._predictor.labels)
    notes = [f"[{i}] {note}" for i, note in enumerate(_notes(result, is_cut), start=1)]
    formula = result.model.formula
    heading = [] if formula is None else [f"Formula: {' '.join(formula.split())}"]
    return TitledSummary(tables, [*heading, "Notes:", *notes])


class _Estimates:
    """The cells of each parameter's row."""

    def __init__(self, result: FusedResults, alpha: float) -> None:
        self._result, self.header = result, ["coef"]
        self._inference = None if result._shrunken else result._inference
        if self._inference is not None:
            self._limits = self._inference.intervals(alpha)
            self._t, self._p = self._inference.tvalues, self._inference.pvalues
            self.header += ["std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]

    def name(self, i: int) -> str:
        flagged = self._inference is not None and not self._inference.fit.determined[i]
        return self._result._names[i] + _FLAG * bool(flagged)

    def cells(self, i: int) -> list[str]:
        coef = _number(self._result._params[i])
        if self._inference is None or np.isnan(self._inference.bse[i]):
            return [coef] + [""] * (len(self.header) - 1)
        t = f"{self._t[i]:.2f}" if abs(self._t[i]) < 1e5 else f"{self._t[i]:.1e}"
        error, limits = _number(self._inference.bse[i]), map(_number, self._limits[i])
        return [coef, error, t, f"{self._p[i]:.3f}", *limits]


def _header(result: FusedResults) -> Table:
    design, graph = result._design, result.graph
    with_data = len(np.unique(design.sites.node_of_row[design.rows]))
    left = [
        ("Dep. Variable", design.schema.response),
        ("Method", result._outcome.title),
        ("Family", "Gaussian"),
        ("No. Observations", _count(result.nobs)),
        ("Sites", _count(graph.n_nodes)),
        ("Sites without data", _count(graph.n_nodes - with_data)),
        ("Edges", _count(graph.n_edges)),
        ("Components", _count(graph.n_components)),
        ("Islands", _count(len(graph.islands))),
    ]
    right = [
        ("R-squared", f"{result.rsquared:.3f}"),
        ("Residual std. dev.", _number(np.sqrt(result.scale))),
        ("Log-Likelihood", f"{result.llf:,.1f}"),
        ("AIC", f"{result.aic:,.1f}"),
        ("BIC", f"{result.bic:,.1f}"),
        ("Df Model", _count(result.df_model)),
        ("Df Residuals", _count(result.df_resid)),
        ("Covariance Type", "none" if result._shrunken else "nonrobust"),
        ("Converged", "yes" if result.converged else "NO"),
    ]
    for i, (name, value) in enumerate(result.details.items()):
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        (right if i % 2 else left).append((name, text))
    body = [
        [a and f"{a}:", b, c and f" {c}:", d]
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return Table("Fused Regression Results", None, body, "lrlr")


def _overview(result: FusedResults) -> Table:
    body = []
    predictor = result._predictor
    for effect, values, labels in zip(
        predictor.schema.effects, predictor.values, predictor.labels, strict=True
    ):
        size = np.bincount(labels)
        for name, column in zip(effect.columns, values.T, strict=True):
            spread = map(_number, np.quantile(column, [0, 0.5, 1]))
            body.append([name, effect.marker, _count(len(size)), _share(size), *spread])
    header = ["", "marker", "regions", "largest", "min", "median", "max"]
    return _table("Varying coefficients, over sites", header, body)


def _regions(result: FusedResults, estimates: _Estimates, max_regions: int | None) -> Table:
    body = []
    schema = result._design.schema
    start = len(schema.global_columns)
    for effect, labels in zip(schema.effects, result._predictor.labels, strict=True):
        size = np.bincount(labels)
        listed = min(len(size), max_regions or len(size))
        for _ in effect.columns:
            for i, sites in enumerate(size[:listed], start):
                body.append([estimates.name(i), _count(sites), *estimates.cells(i)])
            if listed < len(size):
                rest = result._params[start + listed : start + len(size)]
                body += _remainder(rest, size[listed:], len(estimates.header))
            start += len(size)
    return _table("Coefficients by region", ["", "sites", *estimates.header], body)


def _remainder(params: Floats, size: np.ndarray, width: int) -> list[list[str]]:
    """Rows that stand for the regions not listed: how many, their sites, and their range."""
    blank = [""] * (width - 1)
    if len(params) == 1:
        return [["  1 more", _count(size[0]), _number(params[0]), *blank]]
    label = f"  {len(params):,} more: min"
    return [
        [label, _count(size.sum()), _number(params.min()), *blank],
        ["max".rjust(len(label)), "", _number(params.max()), *blank],
    ]


def _notes(result: FusedResults, is_cut: bool) -> Iterator[str]:
    if result._shrunken:
        yield (
            "These estimates are shrunken, and have no standard errors. refit() gives the "
            "unpenalised fit on the same regions, with standard errors."
        )
    else:
        yield "Standard errors and intervals come from least squares and take the regions as " + (
            "given. The regions were chosen on the same data, so the intervals are too narrow "
            "and the p-values too small."
            if result._searched
            else "given. If the regions were chosen by looking at these data, the intervals are "
            "too narrow."
        )
        undetermined = int((~result._fit.determined).sum())
        if undetermined:
            yield (
                f"The data do not determine {undetermined:,} of the coefficients, marked{_FLAG}: "
                "a region has too few rows, or a column does not vary within it. They take the "
                "values nearest the constant-coefficient fit, and have no standard errors."
            )
        if result.df_resid <= 0:
            yield "There are as many coefficients as rows, so none has a standard error."
    if not result.converged:
        yield "The method stopped before it converged; see details and tuning."
    if is_cut:
        yield "Only the largest regions are listed; summary(max_regions=None) lists all."
    yield from result._design.notes
    yield from result._outcome.notes


def _table(title: str, header: list[str], body: list[list[str]]) -> Table:
    return Table(title, header, body, "l" + "r" * (len(header) - 1))


def _share(size: np.ndarray) -> str:
    """The largest region's share of the sites, never rounded up to all of them."""
    return f"{100 * size.max() // size.sum()}%"


def _count(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"


def _number(value: float) -> str:
    """Four decimals where those show two to eight digits, so that columns line up."""
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:.3e}" if abs(value) >= 1e4 else f"{value:.2e}"
