"""Which of R's functions answers for which kind of result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from spfuse._errors import InputError
from spfuse._genlasso.path import GenlassoPath
from spfuse._methods.registry import method_name
from spfuse._results.results import FusedResults
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.regression.results import RegressionScanResults
from spfuse.r._convex import check_lasso, check_scc
from spfuse.r._genlasso import check_path
from spfuse.r._mgcv import check_mixed
from spfuse.r._refit import check_refit
from spfuse.r._scans import check_coefficient_scan, check_count_scan
from spfuse.r._shade import check_shade

Check = Callable[[Any], pd.DataFrame]

# By the class of the result.
_BY_RESULT: dict[type, Check] = {
    GenlassoPath: check_path,
    CountScanResults: check_count_scan,
    RegressionScanResults: check_coefficient_scan,
}

# For a FusedResults that is penalised, by the registered name of its method.
_BY_METHOD: dict[str | None, Check] = {"lasso": check_lasso, "scc": check_scc, "shade": check_shade}


def crosscheck(x: object) -> pd.DataFrame:
    """Compute a result again in R, on the same data, and compare.

    Parameters
    ----------
    x : GenlassoPath, FusedResults or the result of a scan
        A path or a Gaussian fused lasso is checked against genlasso, SCC against glmnet, a fit with
        ``varying()``, ``smooth()`` or robust errors against mgcv, any other unpenalised fit against
        ``lm`` or ``glm``, a count scan against scanstatistics, and SHADE and the coefficient scan
        against their authors' packages.

    Returns
    -------
    DataFrame
        With the columns ``quantity``, ``spfuse``, ``R``, ``difference`` and ``agrees``. The row for
        an array shows the entry that differs most. ``attrs`` holds the ``versions`` used and any
        ``notes``, and both are printed beneath the table.

    Raises
    ------
    InputError
        If the result has no counterpart in R, or is too large for it.
    RUnavailableError
        If R, rpy2 or the R package is missing. The message says what to install.
    RError
        If R stops with an error. The message is R's.
    """
    for kind, check in _BY_RESULT.items():
        if isinstance(x, kind):
            return check(x)
    if not isinstance(x, FusedResults):
        raise InputError(
            f"This {type(x).__name__} has no counterpart in R. Pass the path from genlasso(), or "
            "the result of a model's fit() or oracle(), or of a scan's fit()."
        )
    outcome = x._estimate.outcome
    len(x._estimate.design.rows)  # which a fit saved without its data refuses
    if x._estimate.problem.is_mixed:
        return check_mixed(x)
    if outcome.shrunken is None:
        return check_refit(x)
    name = method_name(x._estimate.method)
    if name not in _BY_METHOD:
        raise InputError(
            f"This estimator ({outcome.title}) has no counterpart in R. Its refit() can be "
            "checked against lm or glm."
        )
    return _BY_METHOD[name](x)
