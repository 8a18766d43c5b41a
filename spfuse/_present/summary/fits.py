"""What a summary says."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

import numpy as np

from spfuse._inference.estimate.record import Estimate
from spfuse._inference.thinning.splitting import HeldBack
from spfuse._present.summary.cells import FLAG, Estimates, count, table
from spfuse._present.summary.families import dispersion_notes, family_rows, rate_tables
from spfuse._present.summary.findings import opening_tables
from spfuse._present.summary.mixed import interval_note, mixed_notes
from spfuse._present.summary.remedies import OPENING, residual_notes
from spfuse._present.summary.sections import effect_notes, effect_tables
from spfuse._present.summary.tables import Table, TitledSummary, two_columns
from spfuse._util.options import significance_level, whole_number

_LONGEST_FORMULA = 210  # three lines


def wording_of(fit: Estimate) -> tuple[list[list[str]], tuple[str, ...]]:
    """The parts of a summary that only the rows can tell, which a file without them keeps."""
    return fit.wording or (_header(fit), tuple(_fit_notes(fit)))


def note_on_intervals(fit: Estimate) -> str:
    """The note that says how the intervals were made, or why there are none."""
    notes = fit.wording[1] if fit.wording else _estimate_notes(fit)
    return next((note for note in notes if not note.startswith(OPENING)), "")


def summarise(
    fit: Estimate, alpha: float, max_regions: int | None, per: float | None
) -> TitledSummary:
    alpha = significance_level(alpha)
    if max_regions is not None:
        whole_number(max_regions, "max_regions")
    estimates = Estimates(fit, alpha, max_regions)
    header, first = wording_of(fit)
    tables = list(opening_tables(estimates, alpha, per)) if fit.mixed else []
    tables.append(Table("Fused Regression Results", None, header, "lrlr"))
    if names := fit.design.schema.global_columns:
        body = [[estimates.flagged(name, i), *estimates.cells(i)] for i, name in enumerate(names)]
        tables.append(table("Global coefficients", ["", *estimates.header], body))
    tables += effect_tables(estimates)
    if fit.family.ratio or per is not None:
        tables += rate_tables(estimates, per, alpha)

    formula = fit.design.formula
    if formula is not None and max_regions is not None:
        formula = textwrap.shorten(formula, _LONGEST_FORMULA, placeholder=" ...")
    heading = [] if formula is None else [f"Formula: {' '.join(formula.split())}"]
    return TitledSummary(tables, _notes(fit, estimates, first), heading)


def _header(fit: Estimate) -> list[list[str]]:
    design = fit.design
    left = [
        ("Dep. Variable", design.schema.response),
        ("Method", fit.outcome.title),
        ("Family", fit.family.name.replace("_", " ").capitalize()),
        ("No. Observations", count(fit.nobs)),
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
        *family_rows(fit),
        ("Log-Likelihood", f"{fit.llf:,.1f}"),
        ("AIC", f"{fit.criterion(2):,.1f}"),
        ("BIC", f"{fit.criterion(np.log(fit.nobs)):,.1f}"),
        ("Effective df", count(fit.df)) if fit.mixed else ("Df Model", count(fit.df_model)),
        ("Df Residuals", count(fit.df_resid)),
        ("Covariance Type", "none" if fit.shrunken else "model" if fit.mixed else fit.cov.name),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    of_noise = fit.problem.noise.describe(fit.dispersion)
    left, right = left + of_noise[0], right + of_noise[1]
    if held := fit.held:
        left += [("Inference", "thinning"), ("Held back", _percent(1 - held.share))]
    for name, value in fit.outcome.details.items():
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        min(left, right, key=len).append((name, text))
    return two_columns(left, right)


def _fit_notes(fit: Estimate) -> Iterator[str]:
    misfit, correlation = residual_notes(fit)
    yield from misfit
    yield from _estimate_notes(fit)
    yield from dispersion_notes(fit)
    yield from correlation
    if not fit.converged:
        yield "The method stopped before it converged; see details and tuning."


def _estimate_notes(fit: Estimate) -> Iterator[str]:
    if fit.shrunken:
        yield (
            "These estimates are shrunken, and have no standard errors. refit() gives the "
            "unpenalised fit on the same regions, with standard errors."
        )
        if empty := int((abs(fit.layout.design()).sum(axis=0) == 0).sum()):
            yield (
                f"No row bears on {empty:,} of the {len(fit.names):,} coefficients. They take "
                "their values from their neighbours, and Df Model does not count them."
            )
    else:
        what = "segments and groups" if fit.graph is None else "regions"
        what = "regions, segments and groups" if fit.profiles and fit.graph else what
        how = "least squares" if fit.family.is_linear else "maximum likelihood"
        how = f"generalised {how} at this rho," if fit.rho is not None else how
        if fit.mixed:
            yield interval_note(fit, what)
            yield from mixed_notes(fit)
        elif fit.held:
            yield from _thinning_notes(fit, fit.held, what, how)
        else:
            yield f"Standard errors and intervals come from {how} and take the {what} as " + (
                "given. They were chosen on the same data, so the intervals are too narrow "
                "and the p-values too small. posterior() and inference='thinning' allow for the "
                "search."
                if fit.searched
                else "given. If they were chosen by looking at these data, the intervals are "
                "too narrow."
            )
        if fit.outcome.loss_weights is not None:
            if not np.array_equal(fit.outcome.loss_weights, fit.design.problem.weights):
                yield "Each row is weighted by one over the number of rows at its site."
            if fit.outcome.shrunken is not None:
                yield (
                    "The estimates are penalised, and have the standard errors of the unpenalised "
                    f"fit on the same {what}, which refit() gives."
                )
        assert fit.refit is not None
        undetermined = int((~fit.refit.determined & ~fit.unbounded).sum())
        if undetermined:
            yield (
                f"The data do not determine {undetermined:,} of the coefficients, marked{FLAG}: "
                "a region has too few rows, or a column does not vary within it. They take the "
                "values nearest the constant-coefficient fit, and have no standard errors."
            )
        if fit.unbounded.any():
            yield (
                f"No finite value is best for {fit.unbounded.sum():,} of the coefficients, "
                f"marked{FLAG}: they rest on rows that have no cases, or one outcome. They are "
                "given extreme values that fit those rows, and have no standard errors."
            )
        if np.isnan(fit.scale):
            yield "There are as many coefficients as rows, so none has a standard error."
        yield from fit.cov.notes


def _notes(fit: Estimate, estimates: Estimates, first: tuple[str, ...]) -> Iterator[str]:
    yield from first
    yield from effect_notes(estimates)
    if estimates.is_cut:
        yield "Only the largest regions or changes are listed; summary(max_regions=None) lists all."
    yield from fit.design.notes
    yield from fit.outcome.notes
    if fit.wording:
        yield "This fit was saved without its data, so it has no residuals or diagnostics."


def _thinning_notes(fit: Estimate, held: HeldBack, what: str, how: str) -> Iterator[str]:
    split, noise = held.split, fit.problem.noise.adjective
    dealt = "information" if split.unit == "noise" else split.unit
    yield (
        f"Thinning chose the {what} on {_percent(held.share)} of the {dealt}. Estimates and "
        f"intervals come from {how} on the other {_percent(1 - held.share)}, so they allow for the "
        f"search. The intervals cover the best coefficients for the {what} found, which need not "
        "be the true ones: thinning can miss a change that a plain fit finds, so one region is no "
        "evidence that a coefficient is constant. Measures of fit are against all the data."
    )
    source = "as given" if split.is_given else "estimated from all the data"
    if split.unit == "rows":
        note = f"The {len(held.part.rows):,} rows held back are taken as independent of the others."
        if fit.family.is_linear:
            source = source if split.is_given else "estimated from them"
            note += f" The noise variance is {fit.scale:.4g}, {source}."
        yield note
    elif split.unit == "noise":
        yield (
            f"The split takes the noise as {noise} and Gaussian, with a variance of "
            f"{split.spread:.4g}, {source}."
        )
    elif fit.family.alpha > 0:
        yield f"The split takes the counts as independent, with alpha {split.spread:.4g}, {source}."
    else:
        source = "as they showed no more" if split.spread == 1 and not split.is_given else source
        yield (
            "The split and the intervals take the counts as independent, with a dispersion of "
            f"{split.spread:.4g}, {source}."
        )
    if split.unit != "rows" and fit.cov.name not in ("nonrobust", "quasi"):
        yield (
            f"cov_type={fit.cov.name!r} changes only the standard errors. If the noise is not "
            "as the split takes it, the two parts are not independent."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
