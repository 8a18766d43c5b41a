"""What a fit shows its user, beside the same quantities from R's coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.markers.space import OverSites
from spfuse._results.results import FusedResults
from spfuse._util.arrays import Floats


def reported_pairs(
    result: FusedResults, values: Sequence[Floats], curves: Sequence[Floats], fitted: pd.Series
) -> dict[str, tuple[Any, ...]]:
    """Pair ``local_params``, the effects and ``fittedvalues`` with R's blocks, trends and fit."""
    pairs: dict[str, tuple[Any, ...]] = {}
    blocks = list(zip(result._design.schema.effects, result._predictor.values, values, strict=True))
    maps = [effect.by_site(theirs) for effect, _, theirs in blocks if isinstance(effect, OverSites)]
    if maps:
        pairs["local_params"] = (result.local_params, result._by_site(result._by_node(maps)))
    effects = [(a.ravel(), b.ravel()) for e, a, b in blocks if not isinstance(e, OverSites)]
    effects += zip(result._predictor.curves, curves, strict=True)
    if effects:
        pairs["effects"] = tuple(map(np.concatenate, zip(*effects, strict=True)))
    pairs["fittedvalues"] = (result.fittedvalues, fitted)
    return pairs
