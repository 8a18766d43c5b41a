"""The family that a user names, and counts restated as solvers see them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.families.base import Binomial, Family, Gaussian, NegativeBinomial, Poisson
from spfuse._errors import InputError, first_few
from spfuse._kernels.likelihood import LARGEST_ETA
from spfuse._util.arrays import Bools, Floats
from spfuse._util.options import choose, positive_number

_BY_NAME: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Poisson(), Binomial(), NegativeBinomial())
}
# statsmodels' class: the family's name here, and the class of its default link.
_STATSMODELS = {
    "Gaussian": ("gaussian", "Identity"),
    "Poisson": ("poisson", "Log"),
    "Binomial": ("binomial", "Logit"),
    "NegativeBinomial": ("negative_binomial", "Log"),
}


def as_family(given: Any, dispersion: Any, has_exposure: bool) -> Family:
    """The family for a name or a statsmodels object, with its spread fixed if that is given."""
    if type(given).__module__.startswith("statsmodels."):
        family = _from_statsmodels(given)
    elif isinstance(given, type) and given.__name__ in _STATSMODELS:
        raise InputError(f"family must be an instance: write {given.__name__}(), with brackets.")
    else:
        choose("family", given, _BY_NAME)
        family = _BY_NAME[given]
    if isinstance(family, Gaussian) and has_exposure:
        raise InputError(
            "exposure is for counts, and must be None with family='gaussian'. Give "
            "family='poisson', or use offset= to add a known term."
        )
    if dispersion is None:
        return family
    if isinstance(family, Gaussian):
        raise InputError("dispersion is for counts: family='gaussian' estimates its own variance.")
    if not family.estimates:
        raise InputError("The family's alpha and dispersion= fix the same thing. Give one of them.")
    return _fixed(family, dispersion, "dispersion")


def _fixed(family: Family, value: Any, option: str) -> Family:
    value = positive_number(value, option)
    if isinstance(family, NegativeBinomial):
        return replace(family, alpha=value, estimates=False)
    return replace(family, dispersion=value, estimates=False)


def _from_statsmodels(given: Any) -> Family:
    kind = type(given).__name__
    if kind not in _STATSMODELS:
        raise InputError(f"family cannot be statsmodels' {kind}. Use {first_few(_STATSMODELS)}.")
    (name, link), used = _STATSMODELS[kind], type(given.link).__name__
    if used.lower() != link.lower():
        raise InputError(
            f"The {kind} family takes only its default link, {link}, but got {used}. "
            f"Give family={name!r}."
        )
    family = _BY_NAME[name]
    return _fixed(family, given.alpha, "alpha") if kind == "NegativeBinomial" else family


@dataclass(frozen=True, eq=False)
class Counts:
    """Each row's count and what it is out of: an exposure, or a number of trials."""

    family: Family
    name: str
    values: Floats
    size_name: Hashable | None  # None where each row has a size of one
    size: Floats

    def check(self, noun: str, labels: pd.Index) -> Bools:
        """Refuse impossible rows, which are named by ``labels``. Returns the rows of size zero."""

        def refuse(bad: Bools, values: Floats, rule: str, remedy: str) -> None:
            if bad.any():
                raise InputError(
                    f"{rule} {first_few(values[bad], 3)} at {noun} "
                    f"{first_few(labels[bad].unique(), 3)}. {remedy}"
                )

        y, size, binomial = self.values, self.size, isinstance(self.family, Binomial)
        rule = f"Counts must be whole numbers of 0 or more, but column {self.name!r} has"
        remedy = "For a share or a rate, give the count, with what it is out of as exposure=."
        refuse(y < 0, y, rule, "If that is a code for a missing value, make it NaN.")
        refuse(_not_whole(y), y, rule, remedy)
        if self.size_name is None:
            rule = f"A binomial response without trials is 0 or 1, but column {self.name!r} has"
            remedy = "Give the trials as exposure=, or write 'successes + failures ~ ...'."
            refuse((y > 1) & binomial, y, rule, remedy)
            return np.zeros(len(y), np.bool_)

        column, remedy = f"column {self.size_name!r}", "Correct those rows, or drop them."
        refuse(size < 0, size, f"Exposure cannot be negative, but {column} has", remedy)
        rule = f"Cases need an exposure, but {column} is 0 where {self.name!r} is"
        refuse((size == 0) & (y > 0), y, rule, remedy)
        if binomial:
            refuse(_not_whole(size), size, f"Trials are whole numbers, but {column} has", remedy)
            rule = f"There are more successes than the trials in {column}: {self.name!r} is"
            refuse(np.round(y) > np.round(size), y, rule, remedy)
        if not size.any():
            raise InputError(f"No rows are left: {column} is 0 in all of them.")
        return size == 0


def check_offset(offset: Floats, name: Hashable | None) -> None:
    """Refuse an offset that cannot be a log or a logit: its rows' means would overflow."""
    if np.ptp(offset) > LARGEST_ETA:
        raise InputError(
            f"The offset column {name!r} runs from {offset.min():,.6g} to {offset.max():,.6g}, "
            "too widely for a logarithm or a logit. If it is a population or a number of trials, "
            f"give it as exposure={name!r}."
        )


def for_solvers(
    family: Family, y: Floats, size: Floats, weights: Floats, offset: Floats
) -> tuple[Floats, Floats, Floats]:
    """The response, weights and offset, once trials or exposures are part of them."""
    if isinstance(family, Gaussian):
        return y, weights, offset
    if isinstance(family, Binomial):
        return np.round(y) / np.round(size), weights * np.round(size), offset
    return np.round(y), weights, offset + np.log(size)


def _not_whole(values: Floats) -> Bools:
    """Beyond the rounding error of a count that was worked out from a rate."""
    return ~np.isclose(values, np.round(values), rtol=1e-12, atol=1e-9)
