"""Whether each varying column is absent, constant or varying."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spfuse._util.arrays import Floats


def status(values: Floats) -> str:
    """What one coefficient's values amount to. Methods fuse exactly, so nothing is rounded."""
    return "varying" if np.ptp(values) > 0 else "constant" if values.any() else "absent"


def variable_table(values: pd.DataFrame, regions: pd.DataFrame) -> pd.DataFrame:
    """A row for each column of the ``values`` and ``regions`` of the graph's nodes."""
    return pd.DataFrame(
        {
            "status": pd.Series([status(one) for one in values.to_numpy().T], values.columns, str),
            "regions": regions.nunique(),
            "zero_share": (values == 0).mean(),
            "min": values.min(),
            "median": values.median(),
            "max": values.max(),
        },
        values.columns,
    )
