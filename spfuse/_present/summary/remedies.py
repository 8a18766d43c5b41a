"""The note on what a fit of constant pieces misses, with the call that allows for it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate

from spfuse._inference.estimate.correlation import correlation_notes, high_moran
from spfuse._inference.estimate.misfit import Misfit, misfit
from spfuse._inference.estimate.record import Estimate
from spfuse._util.words import counted, listed

OPENING = "This fit shows signs of "
_LONGEST_FORMULA = 160
_MARKER = re.compile(r"""("[^"]*"|'[^']*')|(?<![\w.])(?:local|regimes)(?=\()""")
_HAS_COPIES = re.compile(r"\bper\s*=|(?<![\w.])levels\(")


def residual_notes(fit: Estimate) -> tuple[list[str], list[str]]:
    """The note that goes first, if any; and those on correlation that it does not cover."""
    found = misfit(fit)
    rest = [] if found.drifting else list(correlation_notes(fit))
    return [" ".join(_sentences(fit, found))] if found else [], rest


def _sentences(fit: Estimate, found: Misfit) -> Iterator[str]:
    causes = [f"drift in {listed(found.drifting, 'and')}"] if found.drifting else []
    if found.wild:
        hidden = f", {found.hidden:,} of them in tiny regions" * bool(found.hidden)
        hidden = ", in a tiny region" if found.hidden == found.wild == 1 else hidden
        causes.append(f"outliers (at least {counted(found.wild, 'wild row')}{hidden})")
    if found.spread:
        causes.append(f"unequal variance (the noise's scale differs {found.spread:,.1f}-fold)")
    yield f"{OPENING}{', and of '.join(causes)}."
    if not found.drifting:
        yield "A search draws regions around such noise, so some of these may not be real."
        yield f"To allow for it, call {_call(fit.design.formula, robust=True)}."
        return
    yield "A search draws drift as steps, so some borders may not be real."
    if moran := high_moran(fit):
        yield f"Besides, the residuals of neighbouring sites are alike {moran}."
    add = "Intercept" in found.drifting and "Intercept" not in fit.design.schema.varying_columns
    formula = fit.design.formula and with_varying(fit.design.formula) + " + varying(1)" * add
    also = ", whose noise is robust" * bool(found.wild or found.spread)
    if formula and "varying(" in formula and len(formula) <= _LONGEST_FORMULA:
        yield f"To tell drift from borders, call {_call(formula, robust=False)}{also}."
    else:
        yield f"To tell drift from borders, fit a formula with those columns in varying(){also}."
    if fit.family.is_linear and "Intercept" in found.drifting:
        yield 'If it is only correlated noise, errors="spatial" also models that.'
    elif not fit.family.is_linear and moran and fit.cov.name != "conley":
        yield 'On these regions, cov_type="conley" gives standard errors that allow for it.'


def with_varying(formula: str) -> str:
    """The formula with varying() for each local() and regimes() that is one map of the sites."""
    formula = " ".join(formula.split())

    def swapped(match: re.Match[str]) -> str:
        rest = formula[match.end() :]
        depths = accumulate((c == "(") - (c == ")") for c in rest)
        end = next((i for i, depth in enumerate(depths) if depth == 0), len(rest))
        return match[0] if match[1] or _HAS_COPIES.search(rest[:end]) else "varying"

    return _MARKER.sub(swapped, formula)


def _call(formula: str | None, *, robust: bool) -> str:
    text = " ".join((formula or "").split())
    quoted = repr(text) if '"' in text or "\\" in text else f'"{text}"'
    first = f"{quoted}, " * (0 < len(text) <= _LONGEST_FORMULA)
    last = ', errors="robust"' * robust
    return f"{'fuse' if formula else 'FusedModel'}({first}...{last}).fit()"
