"""What is installed for the bridge to R."""

from __future__ import annotations

import pandas as pd

from spfuse.r._session import how_to_get, missing, r_version, rpy2_version, versions

_USES = {
    "R": "everything; has lm and glm",
    "rpy2": "everything",
    "genlasso": "paths and the fused lasso",
    "glmnet": "SCC",
    "mgcv": "varying(), smooth() and robust errors",
    "MASS": "negative binomial refits",
    "scanstatistics": "count scans",
    "coefclust": "the coefficient scan",
    "Spgr": "SHADE",
    "Matrix": "sparse matrices",
    "spdep": "graphs with weights",
    "reticulate": "calling spfuse from R",
}


class _Status(pd.DataFrame):
    """A DataFrame that prints each remedy in full, beneath its rows."""

    def __repr__(self) -> str:
        remedies = [f"{name}: {text}" for name, text in self.get("remedy", {}).items() if text]
        return "\n".join([self.drop(columns="remedy", errors="ignore").to_string(), *remedies])


def status() -> pd.DataFrame:
    """Say what is installed, and how to get the rest. It needs neither R nor rpy2.

    Returns
    -------
    DataFrame
        A row for R, rpy2 and each R package, with the columns ``installed``, ``version``,
        ``needed_for`` and ``remedy``. R packages count as missing until R can be started.
    """
    trouble = missing()
    found = {"R": r_version(), "rpy2": rpy2_version()} if trouble else versions([*_USES][2:])
    rows = {
        name: [bool(found.get(name)), found.get(name, ""), use, how_to_get(name)]
        for name, use in _USES.items()
    }
    table = _Status.from_dict(
        rows, "index", columns=["installed", "version", "needed_for", "remedy"]
    )
    table.loc[table["installed"], "remedy"] = ""
    if trouble and found["R"] and found["rpy2"]:
        table.loc["rpy2", "remedy"] = trouble
    return table
