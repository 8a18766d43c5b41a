"""The scans for clusters of counts, in space or in space and time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.checks import as_table, check_table
from spfuse._errors import InputError
from spfuse._formula.scope import column
from spfuse._scan.counts.data import MODELS, CountTable, check_options, read_rows
from spfuse._scan.counts.kernels import GIVEN_TOTAL, SCORE_TEST
from spfuse._scan.counts.periods import read_periods
from spfuse._scan.counts.results import CountDesign, CountScanResults, CountTables
from spfuse._scan.counts.search import CountSearch
from spfuse._scan.montecarlo import check_test, gumbel_pvalue, monte_carlo_pvalue, null_maxima
from spfuse._scan.results import ScanRecord, cluster_row, cluster_table
from spfuse._scan.sites import ScanSites
from spfuse._scan.windows.shapes import build_windows
from spfuse._util.arrays import Floats
from spfuse._util.options import choose
from spfuse._util.parallel import Workers
from spfuse._util.run import Run


def scan_counts(
    cases: Hashable,
    data: pd.DataFrame,
    *,
    site: Hashable | None = None,
    time: Hashable | None = None,
    coords: Sequence[Hashable] | None = None,
    lonlat: Sequence[Hashable] | None = None,
    graph: Any = None,
    model: str = "poisson",
    population: Hashable | None = None,
    expected: Any = None,
    dispersion: float | str | None = None,
    direction: str = "high",
    windows: str = "prospective",
    max_duration: Any = None,
    max_radius: float | None = None,
    max_sites: int | None = None,
    max_share: float | None = None,
    shape: str = "circle",
    zones: Any = None,
    missing: str = "drop",
) -> CountScan:
    """Describe a test for places, and runs of periods, with too many or too few cases.

    Parameters
    ----------
    cases : str
        The column of counts.
    data : DataFrame or GeoDataFrame
        Rows that share a site and a period are added up.
    site, coords, lonlat, graph
        As in `fuse`. The graph is used for flexible zones, and for distance if there are no
        coordinates.
    time : str, optional
        The column of periods: numbers, dates, periods or an ordered Categorical. Without it the
        scan is purely spatial.
    model : {"poisson", "expectation", "negative_binomial", "permutation", "bernoulli"}
        "poisson" shares the total out by ``expected`` if that is given, and else equally among the
        periods and by ``population`` within each. "expectation" (Poisson) and "negative_binomial"
        take ``expected`` as known means. "permutation" needs only the cases, and tests for an
        interaction of space and time. "bernoulli" takes the cases as out of ``population``.
    population : str, optional
        The column of people at risk; for "bernoulli", of cases and controls together, and one a
        row by default.
    expected : str, Series, array or fitted model, optional
        Each row's expected count. A Series, or a fitted spfuse or statsmodels model, is matched
        to the rows by index.
    dispersion : float or str, optional
        For "negative_binomial", the alpha of a variance of ``mean + alpha * mean**2``, or a column
        of them. The default is that of the model given as ``expected``.
    direction : {"high", "low", "both"}
        Which departures count.
    windows : {"prospective", "retrospective"}
        Scan the runs of periods that end in the last one, or all runs.
    max_duration : int, str or Timedelta, optional
        The longest run: a number of periods, or with dates a length of time such as ``"28D"``.
    max_radius, max_sites, shape, zones
        The windows in space, as in `scan`.
    max_share : float, optional
        The largest share in a window of the ``population``, or without one of the expected cases.
        It is 0.5 if no cap and no ``zones`` are given.
    missing : {"drop", "raise"}
        Drop rows with missing values, with a warning that counts them, or refuse them.

    Returns
    -------
    CountScan
        Call its `~CountScan.fit` to run the test.

    Examples
    --------
    >>> import spfuse as sf
    >>> towns = {"x": range(6), "y": [0] * 6, "people": [900] * 6, "ill": [9, 8, 31, 28, 7, 10]}
    >>> result = sf.scan_counts("ill", towns, coords=("x", "y"), population="people").fit()
    >>> result.clusters["significant"].tolist()[0]
    True
    """
    choose("model", model, MODELS)
    choose("direction", direction, ("high", "low", "both"))
    choose("windows", windows, ("prospective", "retrospective"))
    check_options(model, time, population, expected, dispersion)
    table = as_table(data)
    check_table(table, missing)
    place = {"site": site, "coords": coords, "lonlat": lonlat, "graph": graph}
    rows = read_rows(
        table,
        place,
        cases,
        model=model,
        time=time,
        population=population,
        expected=expected,
        dispersion=dispersion,
        missing=missing,
    )
    periods, period = read_periods(
        None if time is None else column(table, time, "The time column")[rows.used],
        len(rows.counts),
        prospective=windows == "prospective",
        max_duration=max_duration,
    )
    counts = CountTable(rows, period, periods, model)
    candidates = build_windows(
        rows.sites,
        max_radius=max_radius,
        max_sites=max_sites,
        max_share=max_share,
        population=counts.site_weight,
        shape=shape,
        zones=zones,
    )
    search = CountSearch(counts.null, candidates, periods, direction)
    mode = "purely spatial" if time is None else windows
    return CountScan(rows.name, rows.sites, search, mode, counts.notes)


class CountScan:
    """A scan for clusters of counts, ready to be fitted. `scan_counts` makes it."""

    def __init__(
        self, name: str, sites: ScanSites, search: CountSearch, mode: str, notes: Sequence[str]
    ) -> None:
        self._name, self._sites, self._search = name, sites, search
        self._mode, self._notes = mode, notes

    def fit(
        self,
        *,
        n_sim: int = 999,
        seed: int = 0,
        alpha: float = 0.05,
        max_clusters: int | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> CountScanResults:
        """Find clusters that share no site, from the most likely until one is not significant.

        Parameters
        ----------
        n_sim : int
            The number of replicates with no cluster. No p-value is below ``1 / (n_sim + 1)``.
        seed : int
            The same seed gives the same result, whatever ``n_jobs`` is.
        alpha : float
            A cluster is significant if its Monte Carlo p-value is at most this.
        max_clusters : int, optional
            The most clusters to list.
        n_jobs : int, optional
            The number of threads, or -1 for one on each core. By default one, or the workers of
            an enclosing ``joblib.parallel_config``, such as a Dask cluster.
        progress : "auto" or bool
            "auto" shows a bar after two seconds, in a terminal or a notebook.

        Returns
        -------
        CountScanResults
        """
        n_sim, alpha, max_clusters = check_test(n_sim, alpha, max_clusters)
        search = self._search
        with Run.of(seed, n_jobs, progress) as run:
            statistic, best_run = search.observe()
            skipped = int(np.isnan(statistic).sum())
            if skipped == len(statistic):
                raise InputError(
                    f"None of the {skipped:,} windows can be tested: in the periods scanned, each "
                    "expects no cases or all of them. Change the windows or max_duration."
                )
            stream, workers = np.random.SeedSequence(run.seed), Workers(run.n_jobs, search)
            null = null_maxima(search.simulate, n_sim, stream, workers, run.progress, search.block)

        clusters = []
        for w in self._disjoint(statistic):
            pvalue = monte_carlo_pvalue(statistic[w], null)
            more = self._describe(w, best_run[w])
            more["gumbel_pvalue"] = float(gumbel_pvalue(statistic[w], null))
            clusters.append(
                cluster_row(self._sites, search.windows, w, statistic[w], pvalue, alpha, **more)
            )
            if pvalue > alpha or len(clusters) == max_clusters:
                break
        model, windows = search.null, search.windows
        record = ScanRecord(
            sites=self._sites,
            clusters=cluster_table(clusters),
            null=np.asarray(null, np.float64),
            alpha=alpha,
            statistic="Score z" if model.cells == SCORE_TEST else "Log LR",
            n_windows=windows.n_windows,
            n_skipped=skipped,
            skip_reason="they are expected to hold none of the cases, or all",
            windows=windows.description,
            mode=self._mode,
            notes=tuple(dict.fromkeys([*self._sites.notes, *self._notes])),
        )
        sought = search.direction, model.cells >= GIVEN_TOTAL, search.periods
        design = CountDesign(self._name, model.title, model.total, *sought)
        tables = model.observed, model.expected, model.values, model.means
        return CountScanResults(record, design, CountTables(windows, type(model), *tables))

    def _disjoint(self, statistic: Floats) -> Iterator[int]:
        """The best window, then the best that shares no site with it, and so on."""
        windows, free = self._search.windows, ~np.isnan(statistic)
        taken = np.zeros(self._sites.n_sites, np.bool_)
        while free.any():
            tied = np.flatnonzero(free & (statistic == statistic[free].max()))
            yield (w := int(tied[windows.size[tied].argmin()]))
            taken[windows.members(w)] = True
            free &= ~windows.touching(taken)

    def _describe(self, w: int, run: int) -> dict[str, Any]:
        null, periods = self._search.null, self._search.periods
        first, last = periods.first[run], periods.last[run]
        inside = self._search.windows.members(w), slice(first, last + 1)
        observed, expected = float(null.observed[inside].sum()), float(null.expected[inside].sum())
        when = {}
        if periods.axis is not None:
            times = periods.axis.values
            when = {"start": times[first], "end": times[last], "duration": periods.duration(run)}
        risk = null.relative_risk(observed, expected)
        return {**when, "observed": round(observed), "expected": expected, "relative_risk": risk}

    def __repr__(self) -> str:
        search = self._search
        return (
            f"<CountScan: {self._name}, {search.null.title}, {self._mode}; "
            f"{self._sites.n_sites:,} sites, {search.windows.n_windows:,} windows>"
        )
