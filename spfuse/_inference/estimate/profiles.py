"""The effects that are not over sites, with a value for each period or level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis
from spfuse._inference.covariance.distribution import Inference
from spfuse._inference.estimate.predictor import Predictor
from spfuse._linalg.parameters import Layout
from spfuse._util.arrays import Floats, Ints

_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Profile:
    """The estimate of one ``steps``, ``trend`` or ``levels``."""

    name: str
    axis: Axis
    order: int | None  # 0 for steps, and None for levels
    estimate: Floats
    group: Ints  # the segment of each period, or the group of each level
    params: np.ndarray  # the position of each group's parameter, or -1; a trend's own positions
    inference: Inference | None
    std_err: Floats | None

    @property
    def is_time(self) -> bool:
        return self.order is not None

    @property
    def change_points(self) -> list[Any]:
        return list(self.axis.values[np.flatnonzero(np.diff(self.group)) + 1].tolist())

    def table(self, alpha: float) -> pd.DataFrame:
        group = "segment" if self.is_time else "group"
        columns = {"estimate": self.estimate, group: self.group.astype(np.int64)}
        if self.inference is not None and self.std_err is not None:
            half = self.inference.quantile(alpha) * self.std_err
            columns["std_err"] = self.std_err
            columns |= {"lower": self.estimate - half, "upper": self.estimate + half}
        return pd.DataFrame(columns, self.axis.values.copy(), copy=True)


def profiles(
    predictor: Predictor, layout: Layout, units: Floats, inference: Inference | None
) -> list[Profile]:
    found = []
    for b, effect in predictor.schema.along.items():
        group, params, axis = layout.labels[b], layout.positions(b)[:, 0], effect.axis
        error = None if inference is None else np.append(inference.bse, 0.0)[params][group]
        order, estimate = effect.order, predictor.values[b][:, 0]
        found.append(Profile(axis.name, axis, order, estimate, group, params, inference, error))
    for t, trend in enumerate(predictor.schema.trends):
        group, params = trend.segments(layout.knots[t]), np.r_[layout.trend_spans[t]]
        error = None if inference is None else _curve_errors(inference, layout, units, t, params)
        name, curve = trend.name, predictor.curves[t]
        found.append(Profile(name, trend.axis, trend.order, curve, group, params, inference, error))
    return found


def _curve_errors(
    inference: Inference, layout: Layout, units: Floats, t: int, params: np.ndarray
) -> Floats:
    """The standard error of a trend at each time; NaN where it rests on an undetermined part."""
    fit = inference.fit
    own, size = replace(fit.covariance, basis=fit.covariance.basis[params]), len(params)
    starts = range(0, size, _CHUNK)
    covariance = np.hstack([own.times(np.eye(size, min(_CHUNK, size - i), -i)) for i in starts])
    curves = layout.curve(t, np.diag(1 / units[params]))
    variance = np.einsum("tm,tm->t", curves @ covariance, curves)
    variance[curves[:, ~fit.determined[params]].any(axis=1)] = np.nan
    return inference.root(inference.scale * variance)
