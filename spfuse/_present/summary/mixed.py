"""What the head and the notes of a summary say of fields and of robust noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spfuse._inference.estimate.fields import fitted_fields
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.estimate.structure import OUTLYING
from spfuse._present.summary.cells import number
from spfuse._util.robust import mad_sd
from spfuse._util.words import counted, listed


def robust_sd(fit: Estimate) -> float:
    """The residuals' median absolute value, as a normal's standard deviation."""
    if fit.df_resid <= 0:
        return np.nan
    return mad_sd(fit.pearson()) * float(np.sqrt(fit.nobs / fit.df_resid))


def robust_rows(fit: Estimate) -> Iterator[tuple[str, str]]:
    """The measures of fit under Student's noise, none of which one wild row can move far."""
    noise, problem = fit.mixed, fit.problem
    assert noise is not None
    assert noise.discount is not None
    weights, y = problem.weights * noise.discount, problem.y - problem.offset
    total = weights @ (y - fit.design.has_constant * np.average(y, weights=weights)) ** 2
    share = 1 - weights @ (problem.y - fit.eta) ** 2 / total if total > 0 else np.nan
    yield "R-squared (robust)", f"{share:.3f}"
    yield "Residual sd (MAD)", number(robust_sd(fit))
    yield "Noise scale", number(np.sqrt(noise.scale))
    yield "Noise tails", "normal" if np.isinf(noise.nu) else f"t on {noise.nu:g} df"
    is_even = noise.scale_ratio < 1.005
    yield "Scale over the map", "constant" if is_even else f"{noise.scale_ratio:,.1f}-fold"
    yield "Outliers", f"{_outliers(fit):,}"


def interval_note(fit: Estimate, what: str) -> str:
    """How the intervals were made, and what they take as given."""
    assert fit.mixed is not None
    how = "generalised least squares" if fit.family.is_linear else "Laplace's approximation"
    if fit.mixed.discount is not None:
        how += " under the noise as fitted"
    text = f"Standard errors and intervals come from {how}."
    text += " They allow for the fields, but take" if fitted_fields(fit) else " They take"
    text += f" the {what} and the estimated variances as given, so they are somewhat too narrow."
    text += " posterior() allows for those, site by site." * fit.searched
    if not (any(labels.any() for labels in fit.layout.labels) or any(map(len, fit.layout.knots))):
        return text
    if fit.searched:
        return f"{text} A jump was kept because it is large, so a faint one is overstated."
    return f"{text} They are more so if the {what} were chosen by looking at these data."


def mixed_notes(fit: Estimate) -> Iterator[str]:
    assert fit.mixed is not None
    if fields := fitted_fields(fit):
        ranged = any(field.drift_sd for field in fields.values())
        yield (
            f"For {listed(list(fields), 'and')}, a region's coef is a level, about a field whose "
            "mean over all the sites is zero. Its interval is not one for any site's coefficient: "
            "that is the level plus the field, and is in local_params."
            + " At a field's range, its correlation has fallen to about 0.13."
            * ranged
        )
    if fit.mixed.discount is not None:
        text = "The robust R-squared weighs the rows as the fit does."
        if fit.mixed.scale_ratio >= 1.005:
            text += " The scale over the map is its 95th percentile over its 5th."
        if wild := _outliers(fit):
            text += f" result.outliers lists the {counted(wild, 'row')} given little weight."
        yield text
    given = "the fields and " * bool(fields)
    yield (
        f"The log-likelihood takes {given}the variances as known. AIC and BIC charge for "
        "the effective degrees of freedom, and not for borders or variances, so they flatter "
        "flexible fits. result.structure has the evidence for drift and for borders."
    )


def _outliers(fit: Estimate) -> int:
    assert fit.mixed is not None
    return 0 if fit.mixed.discount is None else int((fit.mixed.discount < OUTLYING).sum())
