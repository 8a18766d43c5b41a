"""The family that a user names."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from spfuse._core.families import FAMILIES, Family
from spfuse._errors import InputError, first_few
from spfuse._kernels.likelihood import LARGEST_ETA
from spfuse._util.arrays import Floats
from spfuse._util.options import choose, positive_number

_STATSMODELS = {family.statsmodels[0]: family for family in FAMILIES.values()}


def as_family(given: Any, dispersion: Any, has_exposure: bool) -> Family:
    """The family for a name or a statsmodels object, with its spread fixed if that is given."""
    if type(given).__module__.startswith("statsmodels."):
        family = _from_statsmodels(given)
    elif isinstance(given, type) and given.__name__ in _STATSMODELS:
        raise InputError(f"family must be an instance: write {given.__name__}(), with brackets.")
    else:
        choose("family", given, FAMILIES)
        family = FAMILIES[given]
    if family.has_scale and has_exposure:
        raise InputError(
            f"exposure is for counts, and must be None with family={family.name!r}. Give "
            "family='poisson', or use offset= to add a known term."
        )
    if dispersion is None:
        return family
    if family.has_scale:
        raise InputError(
            f"dispersion is for counts: family={family.name!r} estimates its own variance."
        )
    if not family.estimates:
        raise InputError("The family's alpha and dispersion= fix the same thing. Give one of them.")
    return family.fixed(positive_number(dispersion, "dispersion"))


def _from_statsmodels(given: Any) -> Family:
    kind = type(given).__name__
    if kind not in _STATSMODELS:
        raise InputError(f"family cannot be statsmodels' {kind}. Use {first_few(_STATSMODELS)}.")
    family, used = _STATSMODELS[kind], type(given.link).__name__
    if used.lower() != (link := family.statsmodels[1]).lower():
        raise InputError(
            f"The {kind} family takes only its default link, {link}, but got {used}. "
            f"Give family={family.name!r}."
        )
    return family.fixed(positive_number(given.alpha, "alpha")) if family.alpha else family


def check_offset(offset: Floats, name: Hashable | None) -> None:
    """Refuse an offset that cannot be a log or a logit: its rows' means would overflow."""
    if np.ptp(offset) > LARGEST_ETA:
        raise InputError(
            f"The offset column {name!r} runs from {offset.min():,.6g} to {offset.max():,.6g}, "
            "too widely for a logarithm or a logit. If it is a population or a number of trials, "
            f"give it as exposure={name!r}."
        )
