"""Checks of single options that several entry points take."""

from __future__ import annotations

from numbers import Integral, Real

from spfuse._errors import InputError


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Refuse anything but an integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def significance_level(alpha: object) -> float:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 0.05, but got {alpha!r}.")
    return float(alpha)
