"""Make a model on someone else's behalf."""

from collections.abc import Callable as _Callable
from typing import Any as _Any
from typing import TypeVar as _TypeVar

_T = _TypeVar("_T")


def _isolated(_function: _Callable[..., _T], /, *_arguments: _Any, **_options: _Any) -> _T:
    """Call from a frame with no ordinary names, as a formula can see those of its caller."""
    return _function(*_arguments, **_options)
