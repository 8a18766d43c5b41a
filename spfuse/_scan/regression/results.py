"""What the coefficient scan returns: its clusters, and two sets of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spfuse._scan.regression.rows import Labels
from spfuse._scan.regression.search import Rows, Search, joint_fit
from spfuse._scan.results import ScanRecord, ScanResults, cluster_row, cluster_table
from spfuse._scan.sites import ScanSites
from spfuse._scan.windows.sums import Windows

if TYPE_CHECKING:
    from spfuse._present.summary.tables import Table


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    """What was scanned, and the estimates, as `RegressionScanResults` describes them."""

    formula: str
    adjusters: tuple[str, ...]
    staged: bool
    overlap: bool
    skipped: pd.DataFrame
    sequential_params: pd.Series
    params: pd.Series
    bse: pd.Series
    local_params: pd.DataFrame
    nobs: int
    df_resid: int


RowData = tuple[Rows, Windows, pd.Series, pd.Series]  # ending in fitted values and residuals


class RegressionScanResults(ScanResults):
    """The clusters of coefficients that `RegressionScan.fit` found, and their effects.

    Attributes
    ----------
    clusters : DataFrame
        In the order found, each stage ending with its first that is not significant: ``members``,
        ``size``, ``statistic`` (F), ``pvalue``, ``significant``, ``center``, ``radius``, ``stage``.
        The summary and the map number the rows from 1.
    sequential_params : Series
        The paper's estimates: the background's coefficients, and then each significant cluster's
        differences from them, such as ``x[cluster 1]``, as estimated when it was found.
    params, bse : Series
        The same coefficients refitted together, and their standard errors given the clusters.
    local_params : DataFrame
        The joint refit's coefficients at each site.
    fittedvalues, resid : Series
        Of the joint refit, on the data's index.
    nobs, df_resid : int
        The number of rows used, and that less the joint refit's coefficients.
    null : ndarray, (n_sim, len(clusters))
        The largest F of each replicate, in each cluster's test.
    n_windows, n_skipped : int
        The number of distinct windows, and of those that the first stage could not test.
    skipped : DataFrame
        For each stage, the windows that were ``too_small`` or ``collinear``.
    alpha : float
        The level at which a cluster is significant.
    """

    _class_name = "RegressionScanResults"
    _title = "Coefficient Scan Results"

    def __init__(self, record: ScanRecord, effects: ClusterEffects, data: RowData | None) -> None:
        super().__init__(record)
        self._formula, self._adjusters = effects.formula, effects.adjusters
        self._staged, self._overlap, self.skipped = effects.staged, effects.overlap, effects.skipped
        self.sequential_params, self.local_params = effects.sequential_params, effects.local_params
        self.params, self.bse = effects.params, effects.bse
        self.nobs, self.df_resid = effects.nobs, effects.df_resid
        if data is not None:
            self._rows, self._windows, self.fittedvalues, self.resid = data

    def _heading(self) -> list[str]:
        adjusted = [f"Adjusted for: {', '.join(self._adjusters)}"] if self._adjusters else []
        return [f"Formula: {self._formula}", *adjusted]

    def _header_rows(self) -> list[tuple[str, str]]:
        return [("No. Observations", f"{self.nobs:,}"), ("Df Residuals", f"{self.df_resid:,}")]

    def _columns(self) -> dict[str, list[str]]:
        tested = [self._test_name(i) for i in range(len(self.clusters))]
        return {"tested": tested} if self._staged else {}

    def _test_name(self, i: int) -> str:
        return ("slopes", "intercept")[self.clusters["stage"].iloc[i] - 1] if self._staged else ""

    def _tables(self) -> list[Table]:
        from spfuse._present.summary.cells import number
        from spfuse._present.summary.tables import Table

        estimates = zip(
            self.params.index, self.sequential_params, self.params, self.bse, strict=True
        )
        body = [[name, *map(number, values)] for name, *values in estimates]
        header = ["", "sequential", "joint refit", "std err"]
        return [Table("The background, and each cluster's difference", header, body, "lrrr")]

    def _notes(self) -> list[str]:
        notes = [
            "Errors are taken to be independent and normal; spatial correlation or outliers make "
            "p-values too small.",
            "Standard errors are the joint refit's. They take the clusters as given, and do not "
            "allow for the search.",
        ]
        if self._staged:
            notes.append(f"Each stage has its own level of {self.alpha:g}.")
        if later := self.skipped.iloc[1:].to_numpy().sum():
            notes.append(f"The intercept stage skipped {later:,} windows, as it cannot test them.")
        if self.params.isna().any():
            notes.append("An effect is nan in the joint refit where earlier clusters span it.")
        return notes


def results_of(
    formula: str,
    sites: ScanSites,
    labels: Labels,
    search: Search,
    skipped: pd.DataFrame,
    notes: Sequence[str],
) -> RegressionScanResults:
    """Refit the significant clusters of a finished search together, and report them all."""
    windows, rows, alpha = search.regressions.windows, search.rows, search.alpha
    staged, (small, collinear) = len(skipped) > 1, skipped.iloc[0]
    mode = "slopes, then intercepts" if staged else "all coefficients at once"
    clusters = [
        cluster_row(sites, windows, c.window, c.statistic, c.pvalue, alpha, stage=c.stage)
        for c in search.clusters
    ]
    record = ScanRecord(
        sites=sites,
        clusters=cluster_table(clusters),
        null=np.column_stack([cluster.null for cluster in search.clusters]),
        alpha=alpha,
        statistic="F",
        n_windows=windows.n_windows,
        n_skipped=int(small + collinear),
        skip_reason=f"{small:,} too small and {collinear:,} collinear" + " to test slopes" * staged,
        windows=windows.description,
        mode=f"{mode}; clusters {'may' if search.overlap else 'do not'} overlap",
        notes=tuple(dict.fromkeys([*sites.notes, *notes])),
    )

    found = {i: c for i, c in enumerate(search.clusters, 1) if c.significant}
    fit = joint_fit(rows, list(found.values()))
    names = [*labels.varying, *labels.adjusters]
    local = np.tile(fit.params[: len(labels.varying)], (sites.n_sites, 1))
    for i, cluster in found.items():
        width = len(cluster.effect)
        local[cluster.inside, :width] += np.nan_to_num(fit.params[len(names) :][:width])
        names += [f"{name}[cluster {i}]" for name in labels.varying[:width]]
    effects = ClusterEffects(
        formula=formula,
        adjusters=labels.adjusters,
        staged=staged,
        overlap=search.overlap,
        skipped=skipped,
        sequential_params=pd.Series(search.sequential_estimates(), names),
        params=pd.Series(fit.params, names),
        bse=pd.Series(fit.bse, names),
        local_params=pd.DataFrame(local, sites.ids, list(labels.varying)),
        nobs=len(rows.y),
        df_resid=fit.df_resid,
    )
    fitted = pd.Series(fit.fitted[labels.position], labels.index)
    resid = pd.Series((rows.y - fit.fitted)[labels.position], labels.index)
    return RegressionScanResults(record, effects, (rows, windows, fitted, resid))
