"""Checks of single options, so that every entry point refuses a bad one in the same words."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from spfuse._errors import InputError, first_few
from spfuse._util.words import listed


def choose(option: str, value: object, accepted: Collection[str]) -> None:
    """Refuse anything but one of the ``accepted`` words."""
    if not isinstance(value, str) or value not in accepted:
        choices = listed([repr(word) for word in accepted], "or")
        raise InputError(f"{option} must be {choices}, but got {value!r}.")


def chosen_columns(columns: Any, known: Collection[str], what: str, remedy: str = "") -> list[str]:
    """One name or several, as a list. Refuses an empty one, and any name that is not ``known``."""
    asked = list(columns) if is_several(columns) else [columns]
    if not asked or not all(isinstance(name, str) and name in known for name in asked):
        rule = f"columns must be among the {what}, {first_few(known, 10)}"
        raise InputError(f"{rule}, but got {columns!r}. {remedy}".strip())
    return asked


def true_or_false(value: object, name: str) -> bool:
    """Refuse anything but a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but got {value!r:.60}.")
    return bool(value)


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Refuse anything but an integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    """Refuse anything but a finite number above 0."""
    if not (is_number(value) and 0 < value < math.inf):
        raise InputError(f"{name} must be a positive number, but got {value!r}.")
    return float(value)


def proportion(value: Any, name: str, example: float) -> float:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{name} must be between 0 and 1, such as {example}, but got {value!r}.")
    return float(value)


def significance_level(alpha: object) -> float:
    """Refuse an ``alpha`` that cannot be the level of a test."""
    return proportion(alpha, "alpha", 0.05)


def check_path(path: object) -> None:
    """Refuse anything but the path of a file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, but got a {type(path).__name__}.")


def is_several(value: object) -> bool:
    """Whether an option holds several values. A string is one."""
    return isinstance(value, Iterable) and not isinstance(value, str)


def is_number(value: object) -> bool:
    """Whether it is a real number, and not a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def non_negative(value: Any, name: str) -> None:
    """Refuse anything but a finite number that is at least zero."""
    if not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{name} must be one finite number of at least 0, but got {value!r}.")


def grid_values(option: Any, name: str) -> tuple[float, ...]:
    """The checked values of an option that is None, a number or a sequence of numbers."""
    if option is None:
        return ()
    several = is_several(option)
    values = list(option) if several else [option]
    if not values:
        raise InputError(f"{name} is empty. Give at least one value, or None.")
    for value in values:
        non_negative(value, f"each value of {name}" if several else name)
    return tuple(map(float, values))


def freeze_grids(method: object, *names: str) -> None:
    """Check these options of a frozen method, and keep each sequence as a tuple of its own."""
    for name in names:
        option = getattr(method, name)
        if (values := grid_values(option, name)) and not is_number(option):
            object.__setattr__(method, name, values)
