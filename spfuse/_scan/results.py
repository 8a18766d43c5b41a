"""What every scan returns: the clusters found, the replicates, a summary and a map.

A scan makes a `cluster_row` for each cluster, and subclasses `ScanResults` to name itself and
to add header rows, columns, tables and notes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._results.outputs import Shareable
from spfuse._scan.sites import ScanSites
from spfuse._scan.windows.shapes import distance_unit
from spfuse._scan.windows.sums import Windows
from spfuse._util.arrays import Floats
from spfuse._util.optional import require
from spfuse._util.options import whole_number
from spfuse._util.words import counted, labels

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from spfuse._present.summary.tables import Table

FIRST_COLUMNS = ("members", "size", "statistic", "pvalue", "significant")


def cluster_row(
    sites: ScanSites,
    windows: Windows,
    w: int,
    statistic: float,
    pvalue: float,
    alpha: float,
    **more: Any,
) -> dict[str, Any]:
    """Window ``w`` as a row of ``clusters``; ``more`` are further columns, such as ``stage``."""
    row = {
        "members": sites.ids[windows.members(w)].tolist(),
        "size": int(windows.size[w]),
        "statistic": float(statistic),
        "pvalue": float(pvalue),
        "significant": bool(pvalue <= alpha),
    }
    if windows.center[w] >= 0:
        row["center"] = sites.ids[windows.center[w]]
    if not np.isnan(windows.radius[w]):
        row["radius"] = float(windows.radius[w])
    return row | more


def cluster_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The table of these rows, which has its first columns even if there are no rows."""
    table = pd.DataFrame(rows)
    others = [name for name in table if name not in FIRST_COLUMNS]
    types = {"members": object, "size": np.int64, "significant": bool}
    return table.reindex(columns=[*FIRST_COLUMNS, *others]).astype(types)


@dataclass(frozen=True, eq=False)
class ScanRecord:
    """What any scan found, as it comes from a search or from a file."""

    sites: ScanSites
    clusters: pd.DataFrame
    null: Floats
    alpha: float
    statistic: str  # its short name, for a column and an axis
    n_windows: int
    n_skipped: int
    skip_reason: str
    windows: str  # their description
    mode: str
    notes: tuple[str, ...]


class ScanResults(Shareable):
    """The clusters that a scan found, and how sure it is of them."""

    _class_name = "ScanResults"  # the public one, which a loaded result shows too
    _title = "Scan Results"

    def __init__(self, record: ScanRecord) -> None:
        self._record, self._sites, self._mode = record, record.sites, record.mode
        self.clusters, self.null, self.alpha = record.clusters, record.null, record.alpha
        self.n_windows, self.n_skipped = record.n_windows, record.n_skipped

    @property
    def n_sim(self) -> int:
        """The number of replicates behind each p-value."""
        return len(self.null)

    @property
    def membership(self) -> pd.Series:
        """The number, from 1, of the first significant cluster that holds each site; else 0."""
        number = np.zeros(self._sites.n_sites, np.int64)
        for i in np.flatnonzero(self.clusters["significant"])[::-1]:
            number[self._members(i)] = i + 1
        return pd.Series(number, self._sites.ids, name="cluster")

    def to_geodataframe(self) -> GeoDataFrame:
        """Each site's geometry and its `membership`. Needs the ``geo`` extra.

        Returns
        -------
        geopandas.GeoDataFrame
        """
        from spfuse._present.geo import site_geometry

        geopandas = require("geopandas", "geo", "to_geodataframe()")
        shapes, crs = site_geometry(self._sites.locations)
        return geopandas.GeoDataFrame(self.membership.to_frame(), geometry=shapes, crs=crs)

    def summary(self, *, max_members: int | None = 12) -> Summary:
        """Tabulate the scan and its clusters, as text, HTML or LaTeX.

        Parameters
        ----------
        max_members : int or None
            How many of each cluster's sites to name; None names all.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from spfuse._present.summary.tables import Table, TitledSummary, two_columns

        if max_members is not None:
            whole_number(max_members, "max_members")
        rows = [
            *self._header_rows(),
            ("Sites", f"{self._sites.n_sites:,}"),
            ("Distinct windows", f"{self.n_windows:,}"),
            ("Windows skipped", f"{self.n_skipped:,}"),
            ("Replicates", f"{self.n_sim:,}"),
            ("Significance level", f"{self.alpha:g}"),
            ("Significant clusters", f"{self.clusters['significant'].sum():,}"),
        ]
        half = (len(rows) + 1) // 2
        tables = [Table(self._title, None, two_columns(rows[:half], rows[half:]), "lrlr")]
        if len(self.clusters):
            columns = self._cluster_columns()
            cells = [list(row) for row in zip(*columns.values(), strict=True)]
            aligns = "l" + "r" * (len(columns) - 1)
            tables.append(Table("Clusters, in the order found", list(columns), cells, aligns))
            tables += self._tables()
            header, cells = self._extents(max_members)
            tables.append(Table("Where they are", header, cells, "l" * len(header)))
        notes = [*self._test_notes(), *self._notes(), *self._record.notes]
        heading = [*self._heading(), f"Mode: {self._mode}", f"Windows: {self._record.windows}"]
        return TitledSummary(tables, notes, heading)

    def plot(self, *, ax: Any = None, figsize: tuple[float, float] | None = None) -> Figure:
        """Map the clusters, beside their statistics and those of the replicates.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One Axes takes the map alone. A sequence has one for each panel: the map, the
            replicates of each stage, and the clusters' time spans where there are any.
        figsize : (float, float), optional
            Width and height of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.plots.scans import Cluster, scan_page

        periods, drawn = self._periods(), []
        for i, row in enumerate(self.clusters.to_dict("records")):
            span = None
            if periods is not None:
                span = (int(periods.get_loc(row["start"])), int(periods.get_loc(row["end"])))
            drawn.append(
                Cluster(
                    i + 1,
                    self._members(i),
                    row["statistic"],
                    row["pvalue"],
                    row["significant"],
                    self.null if self.null.ndim == 1 else self.null[:, i],
                    self._test_name(i),
                    span,
                )
            )
        return scan_page(
            drawn,
            self._sites.graph,
            self._sites.locations,
            statistic=self._record.statistic,
            alpha=self.alpha,
            periods=None if periods is None else pd.Index(labels(periods), name=periods.name),
            ax=ax,
            figsize=figsize,
        )

    def __repr__(self) -> str:
        found = int(self.clusters["significant"].sum())
        return (
            f"<{self._class_name}: {counted(found, 'significant cluster')} at "
            f"{self.alpha:g}, among {self.n_windows:,} windows; {self._mode}>"
        )

    def _heading(self) -> list[str]:
        """Lines above the mode, such as the formula."""
        return []

    def _header_rows(self) -> list[tuple[str, str]]:
        """Names and short values that open the summary's header."""
        return []

    def _columns(self) -> dict[str, list[str]]:
        """Further columns of the table of clusters, shown before the statistic."""
        return {}

    def _tables(self) -> list[Table]:
        """Further tables, shown under that of the clusters."""
        return []

    def _notes(self) -> list[str]:
        """What the reader must know of this kind of scan."""
        return []

    def _periods(self) -> pd.Index | None:
        """Every period in order, where clusters have a ``start`` and an ``end``."""
        return None

    def _test_name(self, i: int) -> str:
        """What cluster ``i`` was tested for. Clusters of one name share a panel of the plot."""
        return ""

    def _members(self, i: int) -> np.ndarray:
        return self._sites.numbers(self.clusters["members"].iloc[i])

    def _cluster_columns(self) -> dict[str, list[str]]:
        found, decimals = self.clusters, max(3, len(str(self.n_sim)))
        columns = {
            "": [str(i + 1) for i in range(len(found))],
            "sites": [f"{size:,}" for size in found["size"]],
            **self._columns(),
            self._record.statistic: [f"{value:,.3f}" for value in found["statistic"]],
            "p-value": [f"{value:.{decimals}f}" for value in found["pvalue"]],
        }
        if "gumbel_pvalue" in found:
            columns["Gumbel p"] = [f"{value:#.2g}" for value in found["gumbel_pvalue"]]
        return columns | {"significant": ["yes" if s else "no" for s in found["significant"]]}

    def _extents(self, max_members: int | None) -> tuple[list[str], list[list[str]]]:
        """Each cluster's centre, radius, periods and sites; the sites run on over several lines."""
        from spfuse._present.summary.tables import WIDTH, wrap_list

        found = self.clusters
        columns = {"": [str(i + 1) for i in range(len(found))]}
        if self._periods() is not None:
            ends = zip(labels(found["start"]), labels(found["end"]), strict=True)
            columns["periods"] = [a if a == b else f"{a} to {b}" for a, b in ends]
        if "center" in found:
            columns["center"] = labels(found["center"])
        if "radius" in found:
            unit = " km" * (distance_unit(self._sites.locations) == "km")
            columns["radius"] = [f"{float(f'{r:.4g}'):,.12g}{unit}" for r in found["radius"]]
        used = sum(max(map(len, [name, *cells])) + 2 for name, cells in columns.items())
        body = []
        for members, *cells in zip(found["members"], *columns.values(), strict=True):
            names = labels(members[:max_members])
            more = len(members) - len(names)
            text = ", ".join([*names, *[f"and {more:,} more"] * bool(more)])
            first, *rest = wrap_list(text, max(WIDTH - used, 30)) or [""]
            body += [[*cells, first], *([*[""] * len(cells), line] for line in rest)]
        return [*columns, "members"], body

    def _test_notes(self) -> list[str]:
        least = 1 / (self.n_sim + 1)
        notes = [
            "Each p-value compares the cluster with the best window of each replicate, so it "
            f"allows for the search. With {self.n_sim:,} replicates it cannot be below {least:.3g}."
        ]
        if self.clusters.empty:
            notes = ["No window departs from the null in the direction sought."]
        if least > self.alpha:
            notes.append(f"No cluster can be significant at {self.alpha:g}: raise n_sim.")
        if self.n_skipped:
            notes.append(
                f"The scan skipped {self.n_skipped:,} of the windows: {self._record.skip_reason}."
            )
        return notes
