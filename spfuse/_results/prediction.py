"""Predictions with intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few, warn
from spfuse._formula.scope import numeric_column
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.predictive import Predictive
from spfuse._util.arrays import Floats
from spfuse._util.options import significance_level, true_or_false

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]


class Prediction:
    """Predictions and their intervals, from `FusedResults.get_prediction`. Names are statsmodels'.

    The mean is that of `FusedResults.predict`. The intervals are the posterior's, so they allow for
    the regions and the variances; one that would miss the mean is stretched to reach it.
    """

    def __init__(self, mean: pd.Series, predictive: Predictive | None) -> None:
        self._mean, self._predictive = mean, predictive

    @property
    def predicted_mean(self) -> pd.Series:
        """The prediction for each row."""
        return self._mean.copy()

    @property
    def se_mean(self) -> pd.Series:
        """The posterior standard deviation of each row's mean."""
        return self.summary_frame()["mean_se"]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the means, or for new observations.

        Parameters
        ----------
        obs : bool
            Whether they are for new observations.
        alpha : float
            Each has the probability ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        limits = _COLUMNS[4:] if true_or_false(obs, "obs") else _COLUMNS[2:4]
        return self.summary_frame(alpha)[limits].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and interval, and the interval of a new observation.

        Parameters
        ----------
        alpha : float
            Each interval has the probability ``1 - alpha``, or for a count at least that.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``, ``obs_ci_lower`` and
            ``obs_ci_upper``. A count's last two are NaN unless ``which`` was "mean". For a
            response of successes and failures they are shares: of a fitted row's own trials, and of
            one trial for a new row.
        """
        alpha, mean = significance_level(alpha), self._mean.to_numpy()
        table, tails = np.full((len(mean), len(_COLUMNS)), np.nan), [alpha / 2, 1 - alpha / 2]
        own, known = self._predictive, np.flatnonzero(~np.isnan(mean))
        if own:
            own.draws.check_tails(alpha)
        for rows, means, observations in own.chunks(known) if own else ():
            lower, upper = np.quantile(means, tails, axis=0)
            lower, upper = np.minimum(lower, mean[rows]), np.maximum(upper, mean[rows])
            least, most = np.quantile(observations, tails, axis=0, method="inverted_cdf")
            if own and own.fit.family.is_linear:
                least, most = np.minimum(least, lower), np.maximum(most, upper)
            table[rows, 1:] = np.column_stack(
                [means.std(axis=0, ddof=1), lower, upper, least, most]
            )
        table[:, 0] = mean
        return pd.DataFrame(table, self._mean.index, _COLUMNS)

    def __repr__(self) -> str:
        return f"<Prediction: {len(self._mean):,} rows; see summary_frame()>"


def new_weights(fit: Estimate, table: pd.DataFrame, weights: Any) -> Floats:
    """The new rows' weights, from a column's name or from numbers."""
    if weights is None:
        if (fit.design.problem.weights != fit.design.trials).any():
            warn(
                "The fit has weights, and the new rows are given a weight of 1, which sets the "
                "intervals of new observations. Pass weights=, a column's name or numbers."
            )
        return np.ones(len(table))
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        if not (weights.index.is_unique and table.index.isin(weights.index).all()):
            raise InputError("A Series of weights must have the index of the new rows.")
        weights = weights.reindex(table.index)
    if isinstance(weights, str):
        values = numeric_column(table, weights, "The weights column")
    else:
        try:
            values = np.broadcast_to(np.asarray(weights, float), len(table))
        except (TypeError, ValueError):
            raise InputError(
                "weights must name a column, or be one number, or one for each of the "
                f"{len(table):,} rows."
            ) from None
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"Weights must be positive and finite, but got {first_few(values[bad], 3)} at index "
            f"{first_few(table.index[bad], 3)}."
        )
    return values
