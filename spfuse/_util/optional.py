"""Import what an extra provides."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from spfuse._errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that says "<purpose> needs <module>" and how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}. In a clone of spfuse, run: "
            f'pip install ".[{extra}]"'
        ) from error
