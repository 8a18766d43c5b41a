"""A scale that outliers do not move."""

from __future__ import annotations

import numpy as np

from spfuse._util.arrays import Floats

_MAD = 1.4826  # a normal's standard deviation, in median absolute deviations


def mad_sd(resid: Floats) -> float:
    """The median absolute residual, as a normal's standard deviation."""
    return _MAD * float(np.median(np.abs(resid)))
