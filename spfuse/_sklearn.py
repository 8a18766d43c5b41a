"""A scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._formula.writing import marker
from spfuse._model import fuse
from spfuse._util.isolated import _isolated
from spfuse._util.optional import require

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spfuse._methods.base import Method

try:
    from sklearn.base import BaseEstimator, RegressorMixin

    _BASES: Any = (RegressorMixin, BaseEstimator)
except ImportError:  # the name must still exist, to say what to install
    _BASES = ()


class FusedRegressor(*_BASES):  # type: ignore[misc]
    """`fuse` as a scikit-learn regressor, for pipelines and cross-validation.

    It needs the ``sklearn`` extra. Sites and locations travel as columns of X. Give earlier steps
    ``set_output(transform="pandas")`` and let them pass those columns through.

    Parameters
    ----------
    formula : str, optional
        The right side of a formula, such as ``"z + varying(1 + x)"``. A left side only names the
        response. By default the intercept and every column of X that has no other role are in
        ``local()``. The columns of an array are ``x0``, ``x1``, ... The caller's own functions are
        not in reach: apply them in an earlier step.
    method : str or options object, optional
        As in `FusedModel.fit`. The default is "lasso", the method for predicting; but "search" for
        a model with ``varying()``, ``smooth()`` or ``errors="robust"``, which no other fits.
    family, site, graph, coords, lonlat, exposure, offset, errors
        As in `fuse`.
    seed, n_jobs
        As in `FusedModel.fit`.

    Attributes
    ----------
    result_ : FusedResults
        The fit, with its regions and its summary.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray
        Their names, if X was a DataFrame.

    Examples
    --------
    >>> import spfuse as sf
    >>> counties = sf.datasets.load("nc_sids").data
    >>> X, y = counties[["lon", "lat"]], counties["NWBIR74"] / counties["BIR74"]
    >>> sf.FusedRegressor("local(1)", lonlat=("lon", "lat")).fit(X, y).predict(X).shape
    (100,)
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        method: str | Method | None = None,
        family: Any = "gaussian",
        site: Hashable | None = None,
        graph: Any = None,
        coords: Sequence[Hashable] | None = None,
        lonlat: Sequence[Hashable] | None = None,
        exposure: Hashable | None = None,
        offset: Hashable | None = None,
        errors: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        require("sklearn", "sklearn", "FusedRegressor")
        self.formula, self.method, self.family, self.errors = formula, method, family, errors
        self.site, self.graph, self.coords, self.lonlat = site, graph, coords, lonlat
        self.exposure, self.offset, self.seed, self.n_jobs = exposure, offset, seed, n_jobs

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> FusedRegressor:
        """Fit to the rows of X, which meet those of y by position. A missing value is an error.

        Parameters
        ----------
        X : DataFrame or array_like, (n, p)
            The columns of the formula, and those of the sites or locations.
        y : array_like, (n,)
            The response.
        sample_weight : array_like, (n,), optional
            Positive weights, inversely proportional to the variance of each row.

        Returns
        -------
        FusedRegressor
            This estimator, fitted.
        """
        table = _as_table(X)
        left, tilde, right = (self.formula or self._all_vary(table)).partition("~")
        named = left.strip() if tilde and left.strip().isidentifier() else "y"
        response, weights = _unused(named, table), _unused("sample_weight", table)
        rows = table.assign(**{response: _one_each(y, "y", len(table))})
        if sample_weight is not None:
            rows[weights] = _one_each(sample_weight, "sample_weight", len(table))
        roles = ("family", "site", "graph", "coords", "lonlat", "exposure", "offset", "errors")
        model = _isolated(
            fuse,
            f"{response} ~ {right if tilde else left}",
            rows,
            weights=None if sample_weight is None else weights,
            missing="raise",
            **{name: getattr(self, name) for name in roles},
        )
        default = "search" if model._design.problem.is_mixed else "lasso"
        method = default if self.method is None else self.method
        self.result_ = model.fit(method, seed=self.seed, n_jobs=self.n_jobs, progress=False)
        self.n_features_in_ = table.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.asarray(table.columns, dtype=object)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The expected response at each row of X, as `FusedResults.predict` gives it.

        Parameters
        ----------
        X : DataFrame or array_like, (n, p)
            New rows, with the columns that `fit` had.

        Returns
        -------
        ndarray, (n,)
        """
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        table = _as_table(X)
        if not isinstance(X, pd.DataFrame):
            if table.shape[1] != self.n_features_in_:
                raise InputError(
                    f"X has {table.shape[1]} columns, but the fit had {self.n_features_in_}."
                )
            table.columns = getattr(self, "feature_names_in_", table.columns)
        return self.result_.predict(table).to_numpy(copy=True)

    def _all_vary(self, table: pd.DataFrame) -> str:
        place = self.lonlat if self.coords is None else self.coords
        taken = {self.site, self.exposure, self.offset, *(() if place is None else place)}
        free = [c for c in table if c not in taken and table[c].dtype.name != "geometry"]
        return marker("local", free, intercept=True)


def _as_table(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    values = np.asarray(X)
    if values.ndim != 2:
        raise InputError(f"X must be a table or a dense matrix, but its shape is {values.shape}.")
    return pd.DataFrame(values).add_prefix("x").infer_objects()


def _one_each(values: Any, name: str, n_rows: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape not in ((n_rows,), (n_rows, 1)):
        raise InputError(
            f"{name} must have one value for each of the {n_rows:,} rows of X, but its shape is "
            f"{array.shape}."
        )
    return array.ravel()


def _unused(name: str, table: pd.DataFrame) -> str:
    return _unused(f"{name}_", table) if name in table.columns else name
