"""How well an estimate recovers the true regions and coefficients."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spfuse._errors import InputError, first_few
from spfuse._genlasso.inputs import read_matrix
from spfuse._genlasso.signal import read_series
from spfuse._util.options import non_negative

__all__ = ["EdgeAccuracy", "adjusted_rand", "change_point_f1", "estimation_error", "ieda"]


def __dir__() -> list[str]:
    return __all__


class EdgeAccuracy(NamedTuple):
    """How well the zero differences were found. Each figure is between 0 and 1.

    Attributes
    ----------
    ieda : float
        The harmonic mean of the other two.
    sensitivity : float
        The share of the true zeros that are estimated as zero; NaN if there is none.
    ppv : float
        The share of the estimated zeros that are true; NaN if there is none.
    """

    ieda: float
    sensitivity: float
    ppv: float


def ieda(truth: ArrayLike, estimate: ArrayLike, D: Any, *, tol: float = 1e-9) -> EdgeAccuracy:
    """Return the index of edge detection accuracy of Rahardiantoro and Sakamoto.

    It is the F1 score of finding the rows of ``D`` on which the coefficients give zero. Most
    edges of a map lie inside regions, so fusing everything scores well: read it beside
    `adjusted_rand`.

    Parameters
    ----------
    truth, estimate : array_like
        The coefficients, in the order of the columns of ``D``. If both are Series, ``estimate``
        is first put in the order of ``truth``.
    D : array_like or sparse matrix
        The differences to judge, such as ``penalties.graph(graph)``.
    tol : float, default 1e-9
        A difference is zero if it is at most this share of the largest coefficient, with each
        row of ``D`` scaled to a largest entry of 1.

    Returns
    -------
    EdgeAccuracy
        The index, with the sensitivity and the positive predictive value that it is made of.

    Examples
    --------
    >>> from spfuse import penalties
    >>> ieda([0, 0, 0, 1], [0, 0, 2, 3], penalties.chain(4))
    EdgeAccuracy(ieda=0.6666666666666666, sensitivity=0.5, ppv=1.0)
    """
    non_negative(tol, "tol")
    matrix = read_matrix(D, "D")
    width = abs(matrix).max(axis=1).toarray().ravel()

    def zeros(values: ArrayLike, name: str) -> np.ndarray:
        coef = read_series(values, name, matrix.shape[1])
        return np.abs(matrix @ coef) <= tol * width * np.abs(coef).max()

    true, found = zeros(truth, "truth"), zeros(_aligned(estimate, truth), "estimate")
    hits, n_true, n_found = int((true & found).sum()), int(true.sum()), int(found.sum())
    return EdgeAccuracy(
        2 * hits / (n_true + n_found) if n_true + n_found else 1.0,
        hits / n_true if n_true else np.nan,
        hits / n_found if n_found else np.nan,
    )


def adjusted_rand(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the adjusted Rand index of Hubert and Arabie: 1 for equal partitions, 0 by chance.

    Parameters
    ----------
    truth, estimate : array_like
        A label of any kind for each site. Two Series are matched by index.

    Returns
    -------
    float
        At most 1, and below 0 if they agree less than by chance.

    Examples
    --------
    >>> adjusted_rand([0, 0, 1, 1], ["b", "b", "a", "a"])
    1.0
    """
    first, second = _codes(truth, "truth"), _codes(_aligned(estimate, truth), "estimate")
    n = len(first)
    if len(second) != n:
        raise InputError(f"truth has {n:,} labels and estimate {len(second):,}. Give one a site.")
    both, one, other = (
        _pairs_within(first * n + second),
        _pairs_within(first),
        _pairs_within(second),
    )
    if both == one == other:
        return 1.0
    total = n * (n - 1) // 2
    return 2 * (both * total - one * other) / ((one + other) * total - 2 * one * other)


def change_point_f1(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the harmonic mean of the precision and the recall of the change points found.

    Only the very period counts as a hit. The score is 1 where there is none and none is found.

    Parameters
    ----------
    truth, estimate : array_like
        The first period of each new segment, as in ``result.change_points["year"]``.

    Returns
    -------
    float
        Between 0 and 1.

    Examples
    --------
    >>> change_point_f1([5, 15], [5, 14, 15])
    0.8
    """
    for name, periods in (("truth", truth), ("estimate", estimate)):
        if np.ndim(periods) != 1 or pd.Series(periods, dtype=object).isna().any():
            raise InputError(
                f"{name} must be a list of periods with none missing, such as "
                f"result.change_points['year'], but got {periods!r}."
            )
    true, found = (set(pd.Index(periods)) for periods in (truth, estimate))
    return 2 * len(true & found) / (len(true) + len(found)) if true or found else 1.0


def estimation_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the root mean squared error of the coefficients, over all sites and variables.

    It is the EE of Zhong, Sang, Cook and Kellstedt. Variables that are rightly zero count in the
    mean, so compare it only between fits with the same number of candidates.

    Parameters
    ----------
    truth, estimate : array_like
        A row for each site and a column for each variable, as in ``result.local_params``. Two
        pandas objects are matched by their labels.

    Returns
    -------
    float
        In the units of the coefficients.

    Examples
    --------
    >>> estimation_error([[1, 0], [1, 0]], [[1, 0], [2, 0]])
    0.5
    """
    estimate = _aligned(estimate, truth)
    if isinstance(truth, pd.DataFrame) and isinstance(estimate, pd.DataFrame):
        estimate = _aligned(estimate.T, truth.T, "columns").T
    try:
        true, found = np.asarray(truth, np.float64), np.asarray(estimate, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"truth and estimate must hold numbers: {error}.") from None
    if true.shape != found.shape or not true.size:
        raise InputError(
            f"truth and estimate must have one shape, and not be empty, but have {true.shape} "
            f"and {found.shape}."
        )
    if not (np.isfinite(true) & np.isfinite(found)).all():
        raise InputError("truth and estimate must be finite. Fill or drop the sites that are not.")
    return float(np.sqrt(np.mean((found - true) ** 2)))


def _aligned(estimate: Any, truth: Any, what: str = "IDs") -> Any:
    labelled = all(isinstance(one, pd.Series | pd.DataFrame) for one in (truth, estimate))
    if not labelled or estimate.index.equals(truth.index):
        return estimate
    odd = truth.index.symmetric_difference(estimate.index, sort=False)
    if len(odd) or not (truth.index.is_unique and estimate.index.is_unique):
        fault = f"only one has {first_few(odd)}" if len(odd) else "some repeat"
        raise InputError(f"truth and estimate must have the same {what}, once each, but {fault}.")
    return estimate.reindex(truth.index)


def _codes(labels: Any, name: str) -> np.ndarray:
    if np.ndim(labels) != 1 or not len(labels):
        raise InputError(f"{name} must be one column of labels, but has shape {np.shape(labels)}.")
    codes = pd.Series(labels).factorize()[0].astype(np.int64)
    if (codes < 0).any():
        raise InputError(f"{name} lacks {(codes < 0).sum():,} labels. Fill or drop those sites.")
    return codes


def _pairs_within(codes: np.ndarray) -> int:
    size = np.unique(codes, return_counts=True)[1]
    return int((size * (size - 1) // 2).sum())
