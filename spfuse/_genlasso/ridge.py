"""The generalized ridge on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spfuse._errors import InputError, warn
from spfuse._genlasso.inputs import read_data
from spfuse._genlasso.ridge_solver import Ridge
from spfuse._util.arrays import Floats
from spfuse._util.options import non_negative

_MAX_COLUMNS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class RidgeFit:
    """What `genridge` returns.

    Attributes
    ----------
    coef, fittedvalues : numpy.ndarray
        The coefficients, and ``X @ coef``.
    lam, df : float
        The penalty, and the trace of the hat matrix there.
    loo_mse : float
        The mean of the weighted squared leave-one-out errors; NaN if a row has leverage 1.
    tuning : pandas.DataFrame
        ``lam``, ``df``, ``loo_mse`` and ``chosen`` for each value tried.
    """

    coef: Floats
    fittedvalues: Floats
    lam: float
    df: float
    loo_mse: float
    tuning: pd.DataFrame

    def __repr__(self) -> str:
        return f"<RidgeFit: lam {self.lam:.4g}, df {self.df:.4g}, loo_mse {self.loo_mse:.4g}>"


def genridge(
    y: ArrayLike,
    X: Any = None,
    *,
    D: Any,
    lam: float | None = None,
    weights: ArrayLike | None = None,
) -> RidgeFit:
    """Fit the generalized ridge, which smooths the differences that the lasso would fuse.

    Minimises ``Σ weight·(y - X b)² + lam·Σ (D b)²``. It uses one dense decomposition, so the time
    grows as the cube of the number of coefficients, which may be up to 5,000.

    Parameters
    ----------
    y : array_like
        The response.
    X : array_like or sparse matrix, optional
        The design, by default the identity. No intercept is added.
    D : array_like or sparse matrix
        The penalty matrix, with a column for each coefficient. See `spfuse.penalties`.
    lam : float, optional
        The strength of the penalty. By default, the value of least exact leave-one-out error.
    weights : array_like, optional
        A row of weight zero has no data, and its ``y`` may be missing.

    Returns
    -------
    RidgeFit
        With ``coef``, ``fittedvalues``, ``lam``, ``df``, ``loo_mse`` and ``tuning``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.genridge([0, 3], D=sf.penalties.chain(2), lam=1).coef.round(9)
    array([1., 2.])
    """
    if lam is not None:
        non_negative(lam, "lam")
    data = read_data(y, X, D, weights, None)
    p = data.design.shape[1]
    if p > _MAX_COLUMNS:
        raise InputError(
            f"genridge takes up to {_MAX_COLUMNS:,} coefficients, but there are {p:,}. "
            "Pool the sites with group_sites."
        )
    used = np.flatnonzero(data.weights)
    design = sparse.csr_array(data.weighted_design()[used]).toarray()
    ridge = Ridge.of((np.sqrt(data.weights) * data.y)[used], design, data.penalty.toarray())
    if free := p - len(ridge.loss):
        warn(
            f"Neither X nor D determines {free:,} of the {p:,} directions of the coefficients, "
            "so these are one solution of many. Drop empty or repeated columns."
        )

    lams = ridge.lams() if lam is None else np.array([float(lam)])
    df, error = ridge.assess(lams)
    if lam is None and np.isnan(error).all():
        raise InputError(
            "The leave-one-out error is undefined, because some row has an unpenalised "
            "coefficient to itself. Give a lam, or penalise that coefficient."
        )
    best = int(np.nanargmin(error)) if lam is None else 0
    coef, tuning = ridge.coef(lams[best]), pd.DataFrame({"lam": lams, "df": df, "loo_mse": error})
    tuning["chosen"] = np.arange(len(lams)) == best
    fitted = data.design @ coef
    return RidgeFit(coef, fitted, float(lams[best]), float(df[best]), float(error[best]), tuning)
