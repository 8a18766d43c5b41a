"""What a scan of counts returns."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from spfuse._scan.counts.models import NullModel
from spfuse._scan.counts.periods import Periods
from spfuse._scan.results import ScanRecord, ScanResults
from spfuse._scan.windows.sums import Windows
from spfuse._util.arrays import Floats

_RUNS = {
    "prospective": "Only runs of periods that end in the last one were scanned.",
    "retrospective": "Runs of periods were scanned wherever they end.",
}


@dataclass(frozen=True, eq=False)
class CountDesign:
    """Which counts were scanned, under which model, and for what."""

    name: str
    model: str  # its title
    total: float
    direction: str
    given_total: bool
    periods: Periods


@dataclass(frozen=True, eq=False)
class CountTables:
    """The windows, and a `NullModel`'s tables: enough to score the data again, but not to draw."""

    windows: Windows
    model: type[NullModel]
    observed: Floats
    expected: Floats
    values: Floats
    means: Floats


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

    def __init__(self, record: ScanRecord, design: CountDesign, tables: CountTables | None) -> None:
        super().__init__(record)
        self._design, self._times = design, design.periods
        if tables is not None:
            self._counts = tables

    def _heading(self) -> list[str]:
        return [f"Model: {self._design.model}"]

    def _header_rows(self) -> list[tuple[str, str]]:
        design = self._design
        rates = "high or low" if design.direction == "both" else design.direction
        rows = [("Counts", design.name), ("Cases", f"{design.total:,.0f}"), ("Rates sought", rates)]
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
        risk += ", divided by the same ratio outside" * self._design.given_total
        notes = [f"{risk}.", "Gumbel p extends the replicates' tail, and is approximate."]
        if len(self.clusters) > 1:
            notes.append(
                "Later clusters share no site with earlier ones. They face the same replicates, "
                "so their p-values are conservative."
            )
        return [*notes, _RUNS[self._mode]] if self._mode in _RUNS else notes

    def _periods(self) -> pd.Index | None:
        return None if self._times.axis is None else self._times.axis.values
