"""Replicates of a scan's maximum under the null, and p-values from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from spfuse._errors import warn
from spfuse._util.arrays import Floats
from spfuse._util.options import significance_level, whole_number
from spfuse._util.parallel import Workers
from spfuse._util.progress import Progress

Simulate = Callable[[np.random.Generator, int], np.ndarray]

_ROUNDING = 1e-9  # the same statistic, summed in another order, differs by less than this share


def check_test(n_sim: object, alpha: object, max_clusters: object) -> tuple[int, float, int | None]:
    """The options that every scan's ``fit`` has, with a warning if nothing could be significant."""
    n_sim, alpha = whole_number(n_sim, "n_sim"), significance_level(alpha)
    most = None if max_clusters is None else whole_number(max_clusters, "max_clusters")
    if 1 / (n_sim + 1) > alpha:
        warn(f"With n_sim={n_sim}, no p-value can be as low as alpha={alpha:g}. Raise n_sim.")
    return n_sim, alpha, most


def null_maxima(
    simulate: Simulate,
    n_sim: int,
    seed: np.random.SeedSequence,
    workers: Workers,
    progress: Progress,
    block: int = 64,
) -> Floats:
    """Stack ``n_sim`` replicates of ``simulate(rng, count)``, which returns (count, ...) maxima.

    Each block of replicates has a generator of its own, so the answer does not depend on
    the workers. Tests that need separate streams pass children of one ``SeedSequence``.
    """
    tasks = [
        # Unlike spawn(), this leaves the caller's sequence as it was.
        (np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, i)), min(block, left))
        for i, left in enumerate(range(n_sim, 0, -block))
    ]
    maxima: list[np.ndarray] = []
    progress.stage("Simulating", n_sim)
    for block_maxima in workers.each(_run_block, ((simulate, *task) for task in tasks)):
        maxima.append(block_maxima)
        progress.step(len(block_maxima))
    return np.concatenate(maxima, dtype=np.float64)


def _run_block(simulate: Simulate, seed: np.random.SeedSequence, count: int) -> np.ndarray:
    return simulate(np.random.default_rng(seed), count)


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
