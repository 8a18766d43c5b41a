"""What a summary says of the family: measures of fit, dispersion, rates and ratios."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spfuse._inference.estimate.fields import fitted_fields, intercept_may_drift
from spfuse._inference.estimate.rates import (
    baseline,
    intercept_positions,
    rate_table,
    rate_unit,
    ratios_and_positions,
)
from spfuse._inference.estimate.record import Estimate
from spfuse._present.summary.cells import Estimates, number, table
from spfuse._present.summary.mixed import robust_rows
from spfuse._present.summary.tables import Table

# A dispersion is clearly above one if it widens intervals by 5%, and chance would rarely give it.
_NOTABLE = 1.05**2
_RARELY = 0.01


def rate_tables(estimates: Estimates, per: float | None, alpha: float) -> Iterator[Table]:
    """The rates and ratios of the coefficients that the other tables have listed."""
    fit = estimates.fit
    per, unit = rate_unit(fit, per)
    ratios, behind = ratios_and_positions(fit, alpha)
    title = f"Intercept as a {unit} {baseline(fit)}".strip()
    fields, where = fitted_fields(fit), ", where the field is 0"
    for heading, frame, positions in (
        (
            title + where * ("Intercept" in fields),
            rate_table(fit, per, alpha),
            intercept_positions(fit),
        ),
        (f"{fit.family.ratio.capitalize()}s" + where * bool(fields), ratios, behind),
    ):
        body = [
            [estimates.flagged(name, i), *(_cell(v, fit.unbounded[i]) for v in row)]
            for name, i, row in zip(frame.index, positions, frame.to_numpy(), strict=True)
            if i in estimates.shown
        ]
        if body:
            yield table(heading, ["", frame.columns[0], *estimates.header[4:]], body)


def family_rows(fit: Estimate) -> Iterator[tuple[str, str]]:
    """The measures of fit at the head of a summary."""
    if fit.problem.noise.is_robust:
        yield from robust_rows(fit)
        return
    if fit.family.is_linear:
        yield "R-squared", f"{fit.rsquared:.3f}"
        yield "Residual std. dev.", number(np.sqrt(fit.dispersion))
        return
    yield "Deviance", f"{fit.deviance:,.1f}"
    yield "Deviance explained", f"{round(fit.rsquared, 3) + 0.0:.3f}"
    yield "Pearson dispersion", f"{fit.dispersion:,.3f}"
    if fit.family.alpha:
        yield "Alpha", f"{fit.family.alpha:.4g}" + " (fixed)" * (not fit.family.estimates)
    if fit.mixed:
        if not fit.family.alpha:
            yield "Dispersion in the fit", f"{fit.mixed.scale:,.3f}"
    elif fit.searched:
        used = fit.outcome.family or fit.design.problem.family
        if used.alpha > 0:
            dealt = fit.held.share if fit.held and fit.held.split.unit == "cases" else 1.0
            yield "Alpha in tuning", f"{used.alpha * dealt:.4g}"
        else:
            fixed = not fit.design.problem.family.estimates
            yield "Dispersion in tuning", f"{used.dispersion:,.3f}" + " (fixed)" * fixed


def dispersion_notes(fit: Estimate) -> Iterator[str]:
    from scipy.special import chdtrc

    if fit.family.has_scale or fit.shrunken or np.isnan(dispersion := fit.dispersion):
        return
    factor = f"{np.sqrt(dispersion):,.2f}"
    unlikely = chdtrc(fit.nobs - fit.df, fit.pearson_chi2) < _RARELY
    if fit.mixed:
        excess = chdtrc(fit.nobs - fit.df, fit.pearson_chi2 / fit.scale) < _RARELY
        yield from _beyond_fields(fit, excess and dispersion > _NOTABLE * fit.scale)
    elif fit.cov.name == "quasi":
        factor, where = f"{np.sqrt(fit.scale):,.2f}", " of the part held back" * fit.thinned
        root = f"the root of the Pearson dispersion{where}"
        yield f"Standard errors are multiplied by {factor}, {root}."
    elif fit.held and fit.held.split.spread and not fit.held.split.is_given:
        return  # thinning has measured the spread of the noise, and allowed for it
    elif (
        dispersion > _NOTABLE
        and unlikely
        and not fit.is_binary
        and fit.cov.name == "nonrobust"
        and fit.scale == 1
    ):
        other = f", or use family={fit.family.wider!r}" * bool(fit.family.wider)
        yield (
            f"The counts vary {dispersion:,.2f} times as much as the family says, so the intervals "
            f"are too narrow by a factor of {factor} on that account alone. To widen them, fit "
            f"with cov_type='quasi'{other}."
        )


def _beyond_fields(fit: Estimate, is_excessive: bool) -> Iterator[str]:
    """A mixed model has its dispersion in the fit, and takes no ``cov_type``."""
    if fit.is_binary:
        return
    if fit.scale > _NOTABLE:
        yield (
            f"The fit and its intervals take the counts to vary {fit.scale:,.2f} times as much as "
            "the family says."
        )
    if is_excessive:
        remedies = [] if intercept_may_drift(fit) else ["put the intercept in varying()"]
        remedies += [f"use family={fit.family.wider!r}"] * bool(fit.family.wider)
        yield (
            f"The counts vary {fit.dispersion / fit.scale:,.2f} times as much as the fit allows "
            "for, so the intervals may be too narrow."
            + f" To allow for more, {', or '.join(remedies)}."
            * bool(remedies)
        )


def _cell(value: float, unbounded: bool) -> str:
    return "" if np.isnan(value) else number(round(value, 4) if unbounded else value)
