"""The one place that runs work in parallel."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def run_all(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int) -> list[T]:
    """Call ``function(*task)`` for each task, and return the results in the tasks' order.

    Workers are threads, since kernels release the GIL, unless ``joblib.parallel_config`` names
    another backend. So ``function`` must pickle, draw no random numbers but from its arguments,
    and return all that it produces.
    """
    if n_jobs == 1:
        return [function(*task) for task in tasks]
    from joblib import Parallel, delayed

    return Parallel(n_jobs=n_jobs, prefer="threads")(delayed(function)(*task) for task in tasks)
