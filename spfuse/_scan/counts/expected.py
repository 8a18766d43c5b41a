"""Expected counts from a column, a Series or a fitted model, lined up with the data's rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Floats

_PREDICT = "For rows that the model was not fitted to, pass expected=result.predict(data)."


@dataclass(frozen=True, eq=False)
class Expected:
    """Each row's mean, NaN where it has none."""

    name: str
    mean: Floats
    alpha: Floats | None = None  # if a negative binomial: the variance is mean + alpha * mean²
    response: Floats | None = None  # the counts that a model was fitted to

    def check_response(self, counts: Floats, name: str, index: pd.Index) -> None:
        """Refuse a model whose rows share only their labels with the data's."""
        if self.response is None:
            return
        differs = np.abs(self.response - counts) > 1e-6 * (1 + np.abs(counts))
        if differs.any():
            raise InputError(
                f"The model given as expected= was fitted to other values than column {name!r} "
                f"has at index {first_few(index[differs], 3)}. {_PREDICT}"
            )


def read_expected(given: Any, index: pd.Index) -> Expected:
    """Read anything but a column's name."""
    if hasattr(given, "fit") and not hasattr(given, "params"):
        raise InputError("expected is a model that is not fitted. Pass the result of its fit().")
    if not hasattr(given, "fittedvalues"):
        labels = given.index if isinstance(given, pd.Series) else None
        try:
            mean = pd.Series(given).to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(
                "expected must be a column's name, a number for each row, or a fitted spfuse or "
                f"statsmodels model, but got a {type(given).__name__} that is none of these."
            ) from None
        return Expected("expected", mean[_positions(labels, len(mean), index)])

    read = _from_spfuse if type(given).__module__.startswith("spfuse.") else _from_statsmodels
    labels, mean, alpha, response = read(given)
    at = _positions(labels, len(mean), index)
    alpha = None if alpha is None else np.broadcast_to(alpha, mean.shape)[at]
    return Expected("fitted values", mean[at], alpha, response[at])


def _from_spfuse(result: Any) -> tuple[pd.Index | None, Floats, Any, Floats]:
    design = result._estimate.design
    response = design.by_row(design.problem.y * design.trials)
    return response.index, (response - result.resid).to_numpy(), result.alpha, response.to_numpy()


def _from_statsmodels(result: Any) -> tuple[pd.Index | None, Floats, Any, Floats]:
    # Not fittedvalues, which for the discrete models is the linear predictor.
    model, mean = result.model, np.asarray(result.predict(), np.float64)
    trials = getattr(model, "n_trials", 1)
    alpha = getattr(getattr(model, "family", None), "alpha", None)
    kind = getattr(model, "loglike_method", "")
    if kind == "geometric":
        alpha = 1.0
    elif kind.startswith("nb"):
        alpha = np.asarray(result.params)[-1] * mean ** (float(kind[2:]) - 2)
    return model.data.row_labels, mean * trials, alpha, np.asarray(model.endog) * trials


def _positions(labels: pd.Index | None, length: int, index: pd.Index) -> Any:
    """Where each row of the data is among ``length`` values: by label if they have labels."""
    if labels is None:
        if length != len(index):
            raise InputError(
                f"expected has {length:,} values and no index, but the data has {len(index):,} "
                "rows. Give a column's name, or a Series on the data's index."
            )
        return np.arange(length)
    if labels.equals(index):
        return np.arange(length)
    if not (labels.is_unique and index.is_unique):
        raise InputError(
            "expected is matched to the data by index, but the two indexes differ and have "
            "repeated labels. Call reset_index(drop=True) on the data before fitting."
        )
    at = labels.get_indexer(index)
    if (at < 0).any():
        raise InputError(
            f"expected has no value for index {first_few(index[at < 0], 3)} of the data. Drop "
            f"any rows that the fit dropped. {_PREDICT}"
        )
    return at
