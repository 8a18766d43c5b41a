"""The decorators that compile every kernel."""

from __future__ import annotations

import ast
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile ``function`` at its first call, cached on disk and free of the GIL.

    A kernel may call other kernels by name, but cannot take one as an argument: the C wrapper
    that this would need is left out, to save compile time.
    """
    return _compile(function, _OPTIONS)


def leaf(function: F) -> F:
    """A `kernel` that allocates and returns no array, and calls only other leaves.

    It needs no reference counts, which are atomic, and in a small helper cost more than its work.
    """
    return _compile(function, _OPTIONS | {"_nrt": False})


def inlined(function: F) -> F:
    """A `leaf` that is built into its callers, which would otherwise copy its tuples of arrays."""
    return _compile(function, _OPTIONS | {"_nrt": False, "forceinline": True})


def _compile(function: F, options: dict[str, Any]) -> F:
    compiled = numba.njit(**options)(function)
    if is_jitted(compiled):  # not under NUMBA_DISABLE_JIT
        _NOTICE.watch(compiled, cached=_enable_cache(compiled, function))
    return cast(F, compiled)


def _enable_cache(compiled: Any, function: Callable[..., Any]) -> bool:
    """Cache ``compiled`` on disk, and say whether that is possible.

    numba builds callees and constants into a kernel, yet checks only the kernel's own file for
    changes. It names the cache files after the function, so we put a stamp of every source that
    matters into that name while it chooses them.
    """
    name = function.__qualname__
    try:
        function.__qualname__ = f"{name}.{_stamp(function.__module__)}"
        compiled.enable_caching()
    except (OSError, RuntimeError):  # no source to stamp, or nowhere to write
        return False
    finally:
        function.__qualname__ = name
    return True


@cache
def _stamp(module: str) -> str:
    """Hash the source of ``module`` and of all that it imports from its package, at any depth."""
    digests: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests:
            digests[name], imported = _read(name)
            waiting.extend(imported)
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:12]


@cache
def _read(name: str) -> tuple[bytes, list[str]]:
    """Return a digest of a loaded module's source, and the package's modules that it imports."""
    module = sys.modules.get(name)
    path = getattr(module, "__file__", None)
    if module is None or path is None or not path.endswith(".py"):
        raise FileNotFoundError(f"{name} has no source file")
    with open(path, "rb") as file:
        source = file.read()
    imported: list[str] = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            imported += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            base = "." * statement.level + (statement.module or "")
            base = resolve_name(base, module.__package__)
            members = [f"{base}.{alias.name}" for alias in statement.names]
            imported += [member if member in sys.modules else base for member in members]
    package = name.partition(".")[0]
    return hashlib.sha256(source).digest(), [m for m in imported if m.partition(".")[0] == package]


class _CompileNotice(event.Listener):
    """Explains the wait at a process's first compile. A load from the cache raises no event."""

    def __init__(self) -> None:
        self._cached: dict[object, bool] = {}
        self._given = False

    def watch(self, compiled: object, *, cached: bool) -> None:
        self._cached[compiled] = cached

    def on_start(self, event: Any) -> None:
        cached = self._cached.get(event.data["dispatcher"])
        if cached is None or self._given:
            return
        self._given = True
        outlook = (
            "this happens once, and later runs load them from disk"
            if cached
            else "set NUMBA_CACHE_DIR to a writable folder so that this happens only once"
        )
        with suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed
            sys.stderr.write(f"spfuse: compiling numerical kernels; {outlook}.\n")
            sys.stderr.flush()

    def on_end(self, event: Any) -> None:
        """Say nothing more; numba requires this method."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
