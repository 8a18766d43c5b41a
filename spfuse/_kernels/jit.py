"""The one decorator that compiles every kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile ``function`` at its first call, cached on disk and free of the GIL."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
