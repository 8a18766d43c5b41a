"""The criteria that choose a penalty, the folds that some of them need, and the rule that picks.

ALOCV is from Wang, Zhou, Lu, Maleki and Mirrokni, "Approximate leave-one-out for fast parameter
tuning in high dimensions". Residuals are always scaled by the roots of the rows' weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spfuse._core.topology import Topology
from spfuse._errors import InputError
from spfuse._kernels.tiles import tile_graph
from spfuse._util.arrays import Floats, Ints
from spfuse._util.options import choose, is_number

CRITERIA = ("alocv", "gcv", "loo", "cv", "spatial", "aic", "bic")
REFITTED = ("loo", "cv", "spatial")  # the others need only the fit on all rows
TITLES = {
    "alocv": "approximate leave-one-out error",
    "gcv": "generalized cross-validation",
    "loo": "leave-one-out error",
    "cv": "cross-validation",
    "spatial": "spatial-block cross-validation",
    "aic": "AIC",
    "bic": "BIC",
    "gic": "GIC",
}
_SATURATED = 1e-7  # a leverage this near to 1 is 1
_BLOCKS_PER_FOLD = 5


def check_criterion(criterion: object, max_df: object) -> None:
    """Refuse an unknown criterion, or a bad cap."""
    choose("criterion", criterion, CRITERIA)
    check_cap(max_df)


def check_cap(max_df: Any) -> None:
    """Refuse a cap on the degrees of freedom that is not a positive number. It may be infinite."""
    if max_df is not None and not (is_number(max_df) and max_df > 0):
        raise InputError(f"max_df must be a positive number or None, but got {max_df!r}.")


def column_name(criterion: str, gaussian: bool = True) -> str:
    """The criterion's column in a tuning table. Its standard error, if any, is ``<name>_se``."""
    loss = "mse" if gaussian else "deviance"
    return f"{criterion}_{loss}" if criterion in REFITTED else criterion


def left_out_residuals(residual: Floats, leverage: Floats) -> Floats:
    """Each row's residual had it been left out, with the groups unchanged; NaN at leverage 1."""
    return residual / np.where(leverage < 1 - _SATURATED, 1 - leverage, np.nan)


def score(criterion: str, residual: Floats, df: float, leverage: Floats | None = None) -> float:
    """A criterion that needs no refits, or NaN where it is undefined. ALOCV needs ``leverage``.

    AIC and BIC profile out the variance and drop constants: ``n·log(RSS / n) + price·df``.
    """
    if criterion == "alocv":
        assert leverage is not None
        return float(np.mean(left_out_residuals(residual, leverage) ** 2))
    return score_losses(criterion, residual**2, df)


def score_losses(criterion: str, loss: Floats, df: float, dispersion: float | None = None) -> float:
    """The same from each row's deviance, which for ALOCV is that with the row left out.

    With a ``dispersion``, AIC and BIC are ``deviance / dispersion + price·df``.
    """
    n, mean = len(loss), float(np.mean(loss))
    if criterion == "alocv":
        return mean
    if df >= n * (1 - _SATURATED):
        return np.nan
    if criterion == "gcv":
        return mean / (1 - df / n) ** 2
    price = {"aic": 2.0, "bic": np.log(n)}[criterion]
    misfit = mean / dispersion if dispersion else np.log(max(mean, np.finfo(float).tiny))
    return float(n * misfit + price * df)


def df_cap(criterion: str, n: int, max_df: float | None) -> float:
    """The most degrees of freedom that may be picked: ``max_df``, or else a guard.

    As a fit nears saturation, ``log(RSS)`` falls without bound while the price of df stays finite,
    so AIC and BIC would always end there, and GCV, a ratio of two vanishing terms, often does.
    They are held to n / 2, up to which the residuals keep as many degrees of freedom as the fit.
    """
    if max_df is not None:
        return float(max_df)
    return n / 2 if criterion in ("aic", "bic", "gcv") else np.inf


def remarks(criterion: str, value: Floats, df: Floats, cap: float) -> np.ndarray:
    """For each candidate, why it cannot be picked, or an empty string: a table's ``note``."""
    cause = "a row has leverage 1" if criterion == "alocv" else "the fit is saturated"
    capped = np.where(np.asarray(df) > cap, f"df above the cap of {cap:g}", "")
    return np.where(np.isnan(value), f"undefined: {cause}", capped).astype(object)


def pick(criterion: str, value: Floats, df: Floats, cap: float) -> int:
    """The index of the least defined value with ``df <= cap``; of equal ones, the first."""
    value, df = np.asarray(value, float), np.asarray(df, float)
    if not (df <= cap).any():
        raise InputError(
            f"Every candidate has more than {cap:g} degrees of freedom; the fewest is "
            f"{df.min():g}. Raise max_df, or try a larger lam."
        )
    allowed = np.flatnonzero((df <= cap) & ~np.isnan(value))
    if not len(allowed):
        raise InputError(
            f"The criterion {criterion!r} is undefined at every candidate, because "
            + (
                "some row has a coefficient to itself (a leverage of 1). Use 'gcv' or 'cv'."
                if criterion == "alocv"
                else "there are no more rows than degrees of freedom. Use 'cv', or give a lam."
            )
        )
    return int(allowed[np.argmin(value[allowed])])


def random_folds(n: int, n_folds: int, seed: int) -> Ints:
    """The fold of each of n rows, in folds whose sizes differ by at most one."""
    if n < n_folds:
        raise InputError(
            f"{n_folds}-fold cross-validation needs at least {n_folds} rows, but there are {n}. "
            "Give a lam, or fewer folds."
        )
    return (np.random.default_rng(seed).permutation(n) % n_folds).astype(np.int32)


def graph_folds(graph: Topology, node: Ints, n_folds: int, seed: int) -> Ints:
    """The fold of each row, given its ``node``: compact tiles of the graph, about five a fold."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(graph.n_nodes).astype(np.int32)
    # Balls overlap, so a tile ends with about half of its ball.
    ball = max(1, 2 * graph.n_nodes // (_BLOCKS_PER_FOLD * n_folds))
    tile = tile_graph(graph.arcs.start, graph.arcs.head, order, ball)[node]
    return _deal(tile if len(np.unique(tile)) >= n_folds else node, n_folds, rng)


def coordinate_folds(coords: Floats, n_folds: int, seed: int) -> Ints:
    """The fold of each row of ``coords`` (n, d): boxes with equal shares of the distinct points."""
    points, point_of = np.unique(coords.reshape(len(coords), -1), axis=0, return_inverse=True)
    box = np.zeros(len(points), np.int64)
    pending = [(np.arange(len(points)), 0, min(len(points), _BLOCKS_PER_FOLD * n_folds))]
    while pending:
        members, first, count = pending.pop()
        box[members] = first
        if count > 1:
            along = points[members, np.argmax(np.ptp(points[members], axis=0))]
            half = count // 2
            low, high = np.split(
                members[np.argsort(along, kind="stable")], [len(members) * half // count]
            )
            pending += [(low, first, half), (high, first + half, count - half)]
    return _deal(box[point_of.ravel()], n_folds, np.random.default_rng(seed))


def _deal(block_of: np.ndarray, n_folds: int, rng: np.random.Generator) -> Ints:
    """Hand whole blocks, in random order, each to the fold that has the fewest rows so far."""
    _, block_of, size = np.unique(block_of, return_inverse=True, return_counts=True)
    if len(size) < n_folds:
        raise InputError(
            f"{n_folds} spatial folds need at least {n_folds} sites with data, but there are "
            f"{len(size)}. Use fewer folds, or another criterion."
        )
    fold, load = np.zeros(len(size), np.int32), np.zeros(n_folds)
    for block in rng.permutation(len(size)):
        fold[block] = np.argmin(load)
        load[fold[block]] += size[block]
    return fold[block_of]
