"""What a summary says."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spfuse._core.families.base import NegativeBinomial
from spfuse._inference.estimate.correlation import correlation_notes
from spfuse._present.summary.cells import FLAG, Estimates, count, table
from spfuse._present.summary.families import dispersion_notes, family_rows, rate_tables
from spfuse._present.summary.sections import effect_notes, effect_tables
from spfuse._present.summary.tables import Table, TitledSummary, two_columns
from spfuse._util.options import significance_level, whole_number

if TYPE_CHECKING:
    from spfuse._inference.thinning.options import HeldBack
    from spfuse._results.results import FusedResults

_LONGEST_FORMULA = 210  # three lines


class Wording(NamedTuple):
    """The parts of a summary that only the rows can tell, which a file without them keeps."""

    header: list[list[str]]
    notes: tuple[str, ...]


def wording_of(result: FusedResults) -> Wording:
    return result._wording or Wording(_header(result), tuple(_fit_notes(result)))


def summarise(
    result: FusedResults, alpha: float, max_regions: int | None, per: float | None
) -> TitledSummary:
    alpha = significance_level(alpha)
    if max_regions is not None:
        whole_number(max_regions, "max_regions")
    estimates = Estimates(result, alpha, max_regions)
    header, first = wording_of(result)
    tables = [Table("Fused Regression Results", None, header, "lrlr")]
    if names := result._design.schema.global_columns:
        body = [[estimates.flagged(name, i), *estimates.cells(i)] for i, name in enumerate(names)]
        tables.append(table("Global coefficients", ["", *estimates.header], body))
    tables += effect_tables(estimates)
    if not result._is_gaussian or per is not None:
        tables += rate_tables(estimates, per, alpha)

    formula = result.model.formula
    if formula is not None and max_regions is not None:
        formula = textwrap.shorten(formula, _LONGEST_FORMULA, placeholder=" ...")
    heading = [] if formula is None else [f"Formula: {' '.join(formula.split())}"]
    return TitledSummary(tables, _notes(result, estimates, first), heading)


def _header(result: FusedResults) -> list[list[str]]:
    design = result._design
    left = [
        ("Dep. Variable", design.schema.response),
        ("Method", result._outcome.title),
        ("Family", result._family.name.replace("_", " ").capitalize()),
        ("No. Observations", count(result.nobs)),
    ]
    if design.sites is not None:
        graph = design.sites.map.graph
        with_data = len(np.unique(design.sites.node_of_row[design.rows]))
        left += [
            ("Sites", count(graph.n_nodes)),
            ("Sites without data", count(graph.n_nodes - with_data)),
            ("Edges", count(graph.n_edges)),
            ("Components", count(graph.n_components)),
            ("Islands", count(len(graph.islands))),
        ]
    if design.schema.exposure is not None:
        left.insert(3, ("Exposure", str(design.schema.exposure)))
    right = [
        *family_rows(result),
        ("Log-Likelihood", f"{result.llf:,.1f}"),
        ("AIC", f"{result.aic:,.1f}"),
        ("BIC", f"{result.bic:,.1f}"),
        ("Df Model", count(result.df_model)),
        ("Df Residuals", count(result.df_resid)),
        ("Covariance Type", "none" if result._shrunken else result._cov_type),
        ("Converged", "yes" if result.converged else "NO"),
    ]
    if errors := result._problem.errors:
        left += [("Errors", "spatial"), ("rho", f"{errors.rho:.3f}")]
        if errors.n_parameters > 1:
            right.append(("Site variance", f"{errors.site_variance * result.dispersion:.4g}"))
    if held := result._held:
        left += [("Inference", "thinning"), ("Held back", _percent(1 - held.share))]
    for name, value in result.details.items():
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        min(left, right, key=len).append((name, text))
    return two_columns(left, right)


def _fit_notes(result: FusedResults) -> Iterator[str]:
    if result._shrunken:
        yield (
            "These estimates are shrunken, and have no standard errors. refit() gives the "
            "unpenalised fit on the same regions, with standard errors."
        )
        if empty := int((abs(result._layout.design()).sum(axis=0) == 0).sum()):
            yield (
                f"No row bears on {empty:,} of the {len(result._names):,} coefficients. They take "
                "their values from their neighbours, and Df Model does not count them."
            )
    else:
        what = "segments and groups" if result.graph is None else "regions"
        what = "regions, segments and groups" if result._profiles and result.graph else what
        how = "least squares" if result._is_gaussian else "maximum likelihood"
        how = f"generalised {how} at this rho," if result._problem.errors else how
        if result._held:
            yield from _thinning_notes(result, result._held, what, how)
        else:
            yield f"Standard errors and intervals come from {how} and take the {what} as " + (
                "given. They were chosen on the same data, so the intervals are too narrow "
                "and the p-values too small. inference='thinning' allows for the search."
                if result._searched
                else "given. If they were chosen by looking at these data, the intervals are "
                "too narrow."
            )
        if result._outcome.loss_weights is not None:
            if not np.array_equal(result._outcome.loss_weights, result._design.problem.weights):
                yield "Each row is weighted by one over the number of rows at its site."
            if result._outcome.shrunken is not None:
                yield (
                    "The estimates are penalised, and have the standard errors of the unpenalised "
                    f"fit on the same {what}, which refit() gives."
                )
        undetermined = int((~result._fit.determined & ~result._unbounded).sum())
        if undetermined:
            yield (
                f"The data do not determine {undetermined:,} of the coefficients, marked{FLAG}: "
                "a region has too few rows, or a column does not vary within it. They take the "
                "values nearest the constant-coefficient fit, and have no standard errors."
            )
        if result._unbounded.any():
            yield (
                f"No finite value is best for {result._unbounded.sum():,} of the coefficients, "
                f"marked{FLAG}: they rest on rows that have no cases, or one outcome. They are "
                "given extreme values that fit those rows, and have no standard errors."
            )
        if np.isnan(result.scale):
            yield "There are as many coefficients as rows, so none has a standard error."
    if not result._shrunken:
        yield from result._cov.notes
    yield from dispersion_notes(result)
    yield from correlation_notes(result)
    if not result.converged:
        yield "The method stopped before it converged; see details and tuning."


def _notes(result: FusedResults, estimates: Estimates, first: tuple[str, ...]) -> Iterator[str]:
    yield from first
    yield from effect_notes(estimates)
    if estimates.is_cut:
        yield "Only the largest regions or changes are listed; summary(max_regions=None) lists all."
    yield from result._design.notes
    yield from result._outcome.notes
    if not result._has_rows:
        yield "This fit was saved without its data, so it has no residuals or diagnostics."


def _thinning_notes(result: FusedResults, held: HeldBack, what: str, how: str) -> Iterator[str]:
    dealt = "information" if held.unit == "noise" else held.unit
    yield (
        f"Thinning chose the {what} on {_percent(held.share)} of the {dealt}. Estimates and "
        f"intervals come from {how} on the other {_percent(1 - held.share)}, so they allow for the "
        f"search. The intervals cover the best coefficients for the {what} found, which need not "
        "be the true ones: thinning can miss a change that a plain fit finds, so one region is no "
        "evidence that a coefficient is constant. Measures of fit are against all the data."
    )
    source = "as given" if held.is_given else "estimated from all the data"
    if held.unit == "rows":
        note = f"The {len(held.part.rows):,} rows held back are taken as independent of the others."
        if result._is_gaussian:
            source = source if held.is_given else "estimated from them"
            note += f" The noise variance is {result.scale:.4g}, {source}."
        yield note
    elif held.unit == "noise":
        noise = "spatially correlated" if result._problem.errors else "independent"
        yield (
            f"The split takes the noise as {noise} and Gaussian, with a variance of "
            f"{held.spread:.4g}, {source}."
        )
    elif isinstance(result._family, NegativeBinomial):
        yield f"The split takes the counts as independent, with alpha {held.spread:.4g}, {source}."
    else:
        source = "as they showed no more" if held.spread == 1 and not held.is_given else source
        yield (
            "The split and the intervals take the counts as independent, with a dispersion of "
            f"{held.spread:.4g}, {source}."
        )
    if held.unit != "rows" and result._cov_type not in ("nonrobust", "quasi"):
        yield (
            f"cov_type={result._cov_type!r} changes only the standard errors. If the noise is not "
            "as the split takes it, the two parts are not independent."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
