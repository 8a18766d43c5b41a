"""Check the arrays of a generalized lasso, and copy them into one form."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, first_few
from spfuse._genlasso.loss import Data
from spfuse._genlasso.signal import read_numbers
from spfuse._genlasso.tracing import Stop
from spfuse._util.arrays import Floats
from spfuse._util.options import non_negative, positive_number, whole_number


def read_data(y: Any, X: Any, D: Any, weights: Any, ridge: float | None) -> Data:
    if ridge is not None:
        positive_number(ridge, "ridge")
    labelled = [a for a in (y, X, weights) if isinstance(a, pd.Series | pd.DataFrame)]
    if any(len(a) == len(labelled[0]) and not a.index.equals(labelled[0].index) for a in labelled):
        raise InputError("y, X and weights have different indexes. Align them, or pass arrays.")
    response = _vector(y, "y")
    n = len(response)
    weight = np.ones(n) if weights is None else _vector(weights, "weights")
    if len(weight) != n:
        raise InputError(f"weights has {len(weight):,} values, but y has {n:,}.")
    usable = np.isfinite(weight) & (weight >= 0)
    _refuse(~usable, "weights is negative or not finite", "Use 0 for no data.")
    if not weight.any():
        raise InputError("No row has a positive weight, so there is nothing to fit.")
    _refuse(~np.isfinite(response) & (weight > 0), "y is not finite", "Give them a weight of 0.")
    response[weight == 0] = 0.0

    design = sparse.csr_array(sparse.identity(n)) if X is None else read_matrix(X, "X")
    if design.shape[0] != n:
        raise InputError(f"X has {design.shape[0]:,} rows, but y has {n:,} values.")
    penalty = read_matrix(D, "D")
    if penalty.shape[1] != design.shape[1]:
        need = f"y has {n:,} values" if X is None else f"X has {design.shape[1]:,} columns"
        raise InputError(
            f"D has {penalty.shape[1]:,} columns, but {need}. "
            "D needs a column for each coefficient and a row for each penalised combination."
        )
    separable = np.diff(design.indptr).max() <= 1
    return Data(response, design if separable else design.toarray(), weight, penalty, ridge)


def read_matrix(values: Any, name: str) -> sparse.csr_array:
    """A finite matrix, copied, with sorted indices and no stored zeros."""
    if not sparse.issparse(values):
        values = read_numbers(values, name)
    elif np.iscomplexobj(values):
        raise InputError(f"{name} must hold real numbers, but some are complex.")
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError(
            f"{name} must be a matrix with at least one column, but has shape {values.shape}."
        )
    matrix = sparse.csr_array(values, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (finite := np.isfinite(matrix.data)).all():
        entries = matrix.tocoo()
        where = zip(entries.row[~finite].tolist(), entries.col[~finite].tolist(), strict=True)
        raise InputError(
            f"{name} is not finite at (row, column) {first_few(where)}. Fill or drop those rows."
        )
    return matrix


def read_stop(min_lam: float, max_df: float | None, max_steps: int | None) -> Stop:
    non_negative(min_lam, "min_lam")
    if max_df is not None:
        non_negative(max_df, "max_df")
    if max_steps is not None:
        whole_number(max_steps, "max_steps", 1)
    return Stop(float(min_lam), np.inf if max_df is None else max_df, max_steps or np.inf)


def read_lams(values: Any) -> Floats:
    lams = read_numbers(values, "lam")
    if lams.ndim > 1:
        raise InputError(f"lam must be a number or a list of them, but has shape {lams.shape}.")
    if not (usable := np.isfinite(lams) & (lams >= 0)).all():
        raise InputError(f"lam must be finite and at least 0, but got {first_few(lams[~usable])}.")
    return lams


def _vector(values: Any, name: str) -> Floats:
    vector = read_numbers(values, name)
    if vector.size == 0 or vector.shape not in ((vector.size,), (vector.size, 1)):
        raise InputError(
            f"{name} must be a vector of at least one number, but has shape {vector.shape}. "
            "Flatten an image with ravel()."
        )
    return vector.flatten()


def _refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"{problem} in the rows {first_few(np.flatnonzero(bad))}. {remedy}")
