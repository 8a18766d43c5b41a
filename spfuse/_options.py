"""Checks of single options that several entry points take."""

from __future__ import annotations

from numbers import Integral

from spfuse._errors import InputError


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Refuse anything but an integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)
