"""Replicates of a scan's maximum under the null, and p-values from them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from spfuse._arrays import Floats
from spfuse._errors import InputError
from spfuse._options import whole_number
from spfuse._parallel import run_all
from spfuse._progress import Progress

Simulate = Callable[[np.random.Generator, int], np.ndarray]

_ROUNDING = 1e-9  # the same statistic, summed in another order, differs by less than this share
_BLOCKS_A_WORKER = 4  # between updates of the progress bar


def null_maxima(
    simulate: Simulate,
    n_sim: int,
    seed: int | np.random.SeedSequence,
    n_jobs: int,
    progress: Progress | bool | str,
    block: int = 64,
) -> Floats:
    """Stack ``n_sim`` replicates of ``simulate(rng, count)``, which returns (count, ...) maxima.

    Each block of replicates has a generator of its own, so the answer does not depend on
    ``n_jobs``. Tests that need separate streams pass children of one ``SeedSequence``.
    ``progress`` is a bar that is already open, or the user's option.
    """
    n_sim = whole_number(n_sim, "n_sim")
    if not isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(whole_number(seed, "seed", 0))
    n_jobs = _workers(n_jobs)
    tasks = [
        # Unlike spawn(), this leaves the caller's sequence as it was.
        (np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, i)), min(block, left))
        for i, left in enumerate(range(n_sim, 0, -block))
    ]
    at_once = 1 if n_jobs == 1 else _BLOCKS_A_WORKER * n_jobs
    maxima: list[np.ndarray] = []
    with nullcontext(progress) if isinstance(progress, Progress) else Progress(progress) as bar:
        bar.stage("Simulating", n_sim)
        for first in range(0, len(tasks), at_once):
            some = tasks[first : first + at_once]
            maxima += run_all(partial(_run_block, simulate), some, n_jobs)
            bar.step(sum(count for _, count in some))
    return np.concatenate(maxima, dtype=np.float64)


def _run_block(simulate: Simulate, seed: np.random.SeedSequence, count: int) -> np.ndarray:
    return simulate(np.random.default_rng(seed), count)


def _workers(n_jobs: object) -> int:
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool):
        if n_jobs == -1:
            from joblib import cpu_count

            return int(cpu_count())
        if int(n_jobs) >= 1:
            return int(n_jobs)
    raise InputError(f"n_jobs must be a positive integer or -1, but got {n_jobs!r}.")


def monte_carlo_pvalue(observed: Any, null: Floats) -> Any:
    """The share of the replicates, and the data, that reach ``observed`` (a number or array)."""
    observed = np.asarray(observed, np.float64)
    reached = observed * (1 - _ROUNDING * np.sign(observed))
    below = np.searchsorted(np.sort(null), reached)
    return np.where(np.isnan(observed), np.nan, (1 + len(null) - below) / (1 + len(null)))[()]


def gumbel_pvalue(observed: Any, null: Floats) -> Any:
    """The upper tail of the Gumbel law with the replicates' mean and variance.

    It is NaN where the replicates do not vary.
    """
    observed = np.asarray(observed, np.float64)
    if not np.isfinite(null).all() or np.ptp(null) <= _ROUNDING * np.abs(null).max():
        return np.full(observed.shape, np.nan)[()]
    scale = np.std(null, ddof=1) * np.sqrt(6) / np.pi
    mode = np.mean(null) - np.euler_gamma * scale
    with np.errstate(over="ignore"):
        return -np.expm1(-np.exp((mode - observed) / scale))
