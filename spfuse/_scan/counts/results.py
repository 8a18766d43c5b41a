"""What a scan of counts returns."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spfuse._scan.counts.kernels import GIVEN_TOTAL, SCORE_TEST
from spfuse._scan.counts.search import CountSearch
from spfuse._scan.results import ScanResults

_RUNS = {
    "prospective": "Only runs of periods that end in the last one were scanned.",
    "retrospective": "Runs of periods were scanned wherever they end.",
}


class CountScanResults(ScanResults):
    """The clusters of counts that `CountScan.fit` found, and how sure it is of them.

    Attributes
    ----------
    clusters : DataFrame
        A row for each cluster, ending with the first that is not significant: ``members``,
        ``size``, ``statistic``, ``pvalue``, ``significant``, ``observed``, ``expected``,
        ``relative_risk`` and ``gumbel_pvalue``; ``center`` and ``radius`` where the shape has
        them; and ``start``, ``end`` and ``duration`` in a space-time scan. The summary and the
        map number the rows from 1.
    null : ndarray, (n_sim,)
        The largest statistic of each replicate.
    n_windows, n_skipped : int
        The number of distinct sets of sites, and of those that could not be tested.
    alpha : float
        The level at which a cluster is significant.
    """

    _class_name = "CountScanResults"
    _title = "Count Scan Results"
    _skip_reason = "they are expected to hold none of the cases, or all"

    def __init__(self, name: str, search: CountSearch, **found: Any) -> None:
        super().__init__(windows=search.windows, **found)
        null, self._search = search.null, search
        self._name, self._model, self._total = name, null.title, null.total
        self._times, self._direction = search.periods, search.direction
        self._given_total = null.cells >= GIVEN_TOTAL
        self._statistic = "Score z" if null.cells == SCORE_TEST else "Log LR"

    def _heading(self) -> list[str]:
        return [f"Model: {self._model}"]

    def _header_rows(self) -> list[tuple[str, str]]:
        rates = "high or low" if self._direction == "both" else self._direction
        rows = [("Counts", self._name), ("Cases", f"{self._total:,.0f}"), ("Rates sought", rates)]
        if self._times.axis is not None:
            longest = self._times.duration(slice(None)).max()
            rows += [("Periods", f"{len(self._times):,}"), ("Longest run", f"{longest:,}")]
        return rows

    def _columns(self) -> dict[str, list[str]]:
        return {
            "observed": [f"{value:,}" for value in self.clusters["observed"]],
            "expected": [f"{value:,.2f}" for value in self.clusters["expected"]],
            "RR": [f"{value:,.2f}" for value in self.clusters["relative_risk"]],
        }

    def _notes(self) -> list[str]:
        risk = "RR, the relative risk, is observed over expected"
        notes = [f"{risk}, divided by the same ratio outside." if self._given_total else f"{risk}."]
        notes.append("Gumbel p extends the replicates' tail, and is approximate.")
        if len(self.clusters) > 1:
            notes.append(
                "Later clusters share no site with earlier ones. They face the same replicates, "
                "so their p-values are conservative."
            )
        return [*notes, _RUNS[self._mode]] if self._mode in _RUNS else notes

    def _periods(self) -> pd.Index | None:
        return None if self._times.axis is None else self._times.axis.values
