"""The names that ``fit(method=...)`` accepts, and which of them can fit a model.

The command reads the names for its help, so importing this module must not import numpy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from spfuse._errors import InputError
from spfuse._util.words import listed

if TYPE_CHECKING:
    from spfuse._core.problem import Problem
    from spfuse._methods.base import Method

# Name: the public class of its options, imported on first use. Saved files hold these names.
METHODS = {
    "search": "RegionSearch",
    "lasso": "FusedLasso",
    "scc": "SCC",
    "rscc": "RSCC",
    "shade": "Shade",
    "adaptive_tree": "AdaptiveTree",
}


def method_class(name: str) -> type:
    """The class of the options of a registered method."""
    return getattr(import_module("spfuse"), METHODS[name])


def method_name(method: object) -> str | None:
    """The name under which the class of these options is registered, if it is."""
    return next((name for name in METHODS if isinstance(method, method_class(name))), None)


def as_method(method: object) -> Method:
    """An options object as it is, or the defaults of the method that a string names."""
    from spfuse._methods.base import Method

    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return method_class(method)()
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if isinstance(method, str) and method == "thinning":
        raise InputError("Thinning is not a method, and works with any. Give inference='thinning'.")
    names = ", ".join(map(repr, METHODS))
    objects = ", ".join(f"{options}(...)" for options in METHODS.values())
    raise InputError(
        f"method must be one of {names}, or an options object ({objects}), but got {method!r}."
    )


def check_method(method: Method, problem: Problem) -> None:
    """Refuse a model that the method cannot fit, and name the methods that fit all of it."""
    from spfuse._methods.support import PIECEWISE

    support, name = method._support, type(method).__name__
    if not (lacking := support.lacks(problem)):
        return
    able = [repr(other) for other in METHODS if not as_method(other)._support.lacks(problem)]
    message = f"{name} cannot fit {listed(lacking, 'or')}. Use method={listed(able, 'or')}."
    if not set(PIECEWISE) <= set(support.markers):
        message += f" {name} is for {support.describe()}."
    if not problem.noise.is_independent:
        message += " Or leave errors out, and give cov_type='conley' to the fit."
    raise InputError(message)
