"""Moran's I on a row-standardised graph, with its moments under the two usual null hypotheses.

See Cliff and Ord, "Spatial Processes: Models and Applications".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spfuse._util.arrays import Floats


class Moran(NamedTuple):
    """NaN where there are under four sites, no neighbours, or no variation."""

    statistic: float
    expected: float
    z_norm: float  # if the values are independent and normal
    z_rand: float  # if every arrangement of the values is as likely


def moran(values: Floats, lag: sparse.csr_matrix) -> Moran:
    """Each row of ``lag`` adds up to one, or to zero at an island, which still counts as a site."""
    n, centred = float(len(values)), values - values.mean()
    squares, s0 = float(centred @ centred), float(lag.sum())
    if n < 4 or s0 == 0 or not squares > 0:
        return Moran(np.nan, np.nan, np.nan, np.nan)
    centred = centred / np.sqrt(squares)
    statistic, expected = n / s0 * float(centred @ (lag @ centred)), -1 / (n - 1)

    both = lag + lag.T
    s1, s2 = float(both.data @ both.data) / 2, float(np.sum(np.ravel(both.sum(axis=1)) ** 2))
    normal = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2)
    kurtosis = n * float(np.sum(centred**4))
    permuted = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    permuted -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    permuted /= (n - 1) * (n - 2) * (n - 3) * s0**2
    z_norm, z_rand = (
        (statistic - expected) / np.sqrt(variance) if variance > 1e-12 / n else np.nan
        for variance in (normal - expected**2, permuted - expected**2)
    )
    return Moran(statistic, expected, z_norm, z_rand)
