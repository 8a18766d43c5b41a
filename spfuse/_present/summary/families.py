"""What a summary says of the family: measures of fit, dispersion, rates and ratios."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from spfuse._core.families.base import NegativeBinomial, Poisson
from spfuse._inference.estimate.rates import (
    baseline,
    intercept_positions,
    rate_table,
    rate_unit,
    ratio_name,
    ratios_and_positions,
)
from spfuse._present.summary.cells import Estimates, number, table
from spfuse._present.summary.tables import Table

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults

# A dispersion is clearly above one if it widens intervals by 5%, and chance would rarely give it.
_NOTABLE = 1.05**2
_RARELY = 0.01


def rate_tables(estimates: Estimates, per: float | None, alpha: float) -> Iterator[Table]:
    """The rates and ratios of the coefficients that the other tables have listed."""
    result = estimates.result
    per, unit = rate_unit(result, per)
    ratios, behind = ratios_and_positions(result, alpha)
    title = f"Intercept as a {unit} {baseline(result)}".strip()
    for heading, frame, positions in (
        (title, rate_table(result, per, alpha), intercept_positions(result)),
        (f"{ratio_name(result).capitalize()}s", ratios, behind),
    ):
        body = [
            [estimates.flagged(name, i), *(_cell(v, result._unbounded[i]) for v in row)]
            for name, i, row in zip(frame.index, positions, frame.to_numpy(), strict=True)
            if i in estimates.shown
        ]
        if body:
            yield table(heading, ["", frame.columns[0], *estimates.header[4:]], body)


def family_rows(result: FusedResults) -> Iterator[tuple[str, str]]:
    """The measures of fit at the head of a summary."""
    if result._is_gaussian:
        yield "R-squared", f"{result.rsquared:.3f}"
        yield "Residual std. dev.", number(np.sqrt(result.dispersion))
        return
    yield "Deviance", f"{result.deviance:,.1f}"
    yield "Deviance explained", f"{round(result.rsquared, 3) + 0.0:.3f}"
    yield "Pearson dispersion", f"{result.dispersion:,.3f}"
    if result.alpha is not None:
        yield "Alpha", f"{result.alpha:.4g}" + " (fixed)" * (not result._family.estimates)
    if result._searched:
        used = result._outcome.family or result._design.problem.family
        if isinstance(used, NegativeBinomial):
            dealt = result._held.share if result._held and result._held.unit == "cases" else 1.0
            yield "Alpha in tuning", f"{used.alpha * dealt:.4g}"
        else:
            fixed = not result._design.problem.family.estimates
            yield "Dispersion in tuning", f"{used.dispersion:,.3f}" + " (fixed)" * fixed


def dispersion_notes(result: FusedResults) -> Iterator[str]:
    from scipy.special import chdtrc

    if result._is_gaussian or result._shrunken or np.isnan(dispersion := result.dispersion):
        return
    factor = f"{np.sqrt(dispersion):,.2f}"
    unlikely = chdtrc(result.nobs - result._df, result.pearson_chi2) < _RARELY
    if result._cov_type == "quasi":
        factor, where = f"{np.sqrt(result.scale):,.2f}", " of the part held back" * result._thinned
        root = f"the root of the Pearson dispersion{where}"
        yield f"Standard errors are multiplied by {factor}, {root}."
    elif result._held and result._held.spread and not result._held.is_given:
        return  # thinning has measured the spread of the noise, and allowed for it
    elif (
        dispersion > _NOTABLE
        and unlikely
        and not result._is_binary
        and result._cov_type == "nonrobust"
        and result.scale == 1
    ):
        other = ", or use family='negative_binomial'" * isinstance(result._family, Poisson)
        yield (
            f"The counts vary {dispersion:,.2f} times as much as the family says, so the intervals "
            f"are too narrow by a factor of {factor} on that account alone. To widen them, fit "
            f"with cov_type='quasi'{other}."
        )


def _cell(value: float, unbounded: bool) -> str:
    return "" if np.isnan(value) else number(round(value, 4) if unbounded else value)
