"""What a fit shows its user, beside the same quantities from R's coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spfuse._results.results import FusedResults
from spfuse._util.arrays import Floats


def reported_pairs(
    result: FusedResults, values: Sequence[Floats], curves: Sequence[Floats], fitted: pd.Series
) -> dict[str, tuple[Any, ...]]:
    """Pair ``local_params``, the effects and ``fittedvalues`` with R's blocks, trends and fit."""
    pairs: dict[str, tuple[Any, ...]] = {}
    fit = result._estimate
    if fit.graph is not None:
        pairs["local_params"] = (result.local_params, fit.by_site(fit.by_node(values)))
    effects = [
        (fit.predictor.values[b].ravel(), values[b].ravel()) for b in fit.design.schema.along
    ]
    effects += zip(fit.predictor.curves, curves, strict=True)
    if effects:
        pairs["effects"] = tuple(map(np.concatenate, zip(*effects, strict=True)))
    pairs["fittedvalues"] = (result.fittedvalues, fitted)
    return pairs
