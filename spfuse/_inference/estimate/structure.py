"""What each varying column amounts to, and the rows that a robust fit discounts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._inference.estimate.record import Estimate

OUTLYING = 0.1  # a row with less than this share of the greatest weight is an outlier
_KINDS = np.array([["constant", "borders"], ["drift", "both"]], object)
_MEASURES = ["drift_sd", "range", "smoothness", "site_sd", "drift_evidence", "border_evidence"]


def structure_table(fit: Estimate) -> pd.DataFrame:
    """A row for each column of ``local_params``."""
    rows, drifts, regions = [], [], fit.node_regions().nunique().astype(np.int64)
    for b, effect in fit.design.schema.maps.items():
        field = fit.predictor.field(b)
        row = [0.0, np.nan, np.nan, 0.0, np.nan]
        if field:
            row = [field.whole_sd, field.range, field.smoothness, field.site_sd, field.evidence]
        row.append(fit.mixed.border_evidence[b] if fit.mixed else np.nan)
        rows += [row] * len(effect.site_columns)
        drifts += [row[0] > 0] * len(effect.site_columns)
    table = pd.DataFrame(rows, regions.index, _MEASURES, float)
    table.insert(0, "regions", regions)
    table.insert(0, "kind", _KINDS[np.array(drifts, int), (regions > 1).to_numpy(int)])
    return table


def outlier_table(fit: Estimate) -> pd.DataFrame:
    """The most discounted row first."""
    if fit.mixed is None or not (fit.wording or fit.mixed.discount is not None):
        raise InputError(
            "Only a fit with errors='robust' discounts rows. Give that to fuse(), for a Gaussian "
            "response; or look at resid_pearson."
        )
    design = fit.design
    resid = design.by_row(design.problem.y - fit.eta)
    assert fit.mixed.discount is not None
    table = pd.DataFrame({"weight": design.by_row(fit.mixed.discount).to_numpy(), "resid": resid})
    return table[table["weight"].to_numpy() < OUTLYING].sort_values("weight", kind="stable")
