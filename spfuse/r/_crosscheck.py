"""Which of R's functions answers for which kind of result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from spfuse._errors import InputError
from spfuse._methods.shade import Shade
from spfuse._results.results import FusedResults
from spfuse._scan.counts_results import CountScanResults
from spfuse._scan.regression_results import RegressionScanResults
from spfuse.r._scans import check_coefficient_scan, check_count_scan
from spfuse.r._shade import check_shade

Check = Callable[[Any], pd.DataFrame]

# By the class of the result.
_BY_RESULT: dict[type, Check] = {
    CountScanResults: check_count_scan,
    RegressionScanResults: check_coefficient_scan,
}

# For a FusedResults that is not a refit, by the class of its method.
_BY_METHOD: dict[type, Check] = {
    Shade: check_shade,
}


def crosscheck(x: object) -> pd.DataFrame:
    """Compute a result again in R, and compare."""
    for kind, check in _BY_RESULT.items():
        if isinstance(x, kind):
            return check(x)
    if isinstance(x, FusedResults) and type(x.method) in _BY_METHOD:
        return _BY_METHOD[type(x.method)](x)
    raise InputError(f"A {type(x).__name__} has no counterpart in R.")
