"""The scan for clusters of regression coefficients."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.checks import as_table, check_table
from spfuse._errors import InputError, warn
from spfuse._formula.scope import callers_names, numeric_column
from spfuse._scan.montecarlo import check_test, null_maxima
from spfuse._scan.regression.results import RegressionScanResults, results_of
from spfuse._scan.regression.rows import Labels, Regression
from spfuse._scan.regression.search import Rows, Search
from spfuse._scan.regression.statistics import Hypothesis, WindowRegressions
from spfuse._scan.sites import ScanSites, complete_rows
from spfuse._scan.windows.shapes import build_windows
from spfuse._scan.windows.sums import Windows
from spfuse._util.arrays import Bools, Floats
from spfuse._util.options import true_or_false
from spfuse._util.parallel import Workers
from spfuse._util.run import Run


def scan(
    formula: str,
    data: pd.DataFrame,
    *,
    site: Hashable | None = None,
    coords: Sequence[Hashable] | None = None,
    lonlat: Sequence[Hashable] | None = None,
    graph: Any = None,
    max_radius: float | None = None,
    max_sites: int | None = None,
    max_share: float | None = None,
    population: Hashable | None = None,
    shape: str = "circle",
    zones: Any = None,
    adjust: str | Sequence[str] | None = None,
    weights: Hashable | None = None,
    missing: str = "drop",
) -> RegressionScan:
    """Describe a test for clusters of sites in which a regression's coefficients differ.

    The method of Lee, Gangnon and Zhu, "Cluster detection of spatial regression coefficients". It
    takes the errors to be independent and normal.

    Parameters
    ----------
    formula : str
        A patsy formula without markers, such as ``"y ~ x1 + x2"``. Every coefficient may differ in
        a cluster.
    data : DataFrame or GeoDataFrame
        One row for each site, or many.
    site, coords, lonlat, graph
        As in `fuse`. The graph is used for flexible zones, and for distance if there are no
        coordinates.
    max_radius : float, optional
        The largest window: in kilometres with ``lonlat``, and else in the coordinates' units.
    max_sites : int, optional
        The most sites in a window.
    max_share : float, optional
        The largest share of the sites, or of the ``population``, in a window. It is 0.5 if no cap
        and no ``zones`` are given.
    population : str, optional
        The column that ``max_share`` is a share of, summed over each site's rows.
    shape : {"circle", "ellipse", "square", "flexible"}
        Flexible zones are the connected sets on the graph within each circle.
    zones : list of lists of site IDs, optional
        The windows themselves, in place of a shape.
    adjust : str or list of str, optional
        Terms with one coefficient everywhere: ``"z + C(g)"``, or a list of columns.
    weights : str, optional
        A column of positive weights, inversely proportional to the variance of each row.
    missing : {"drop", "raise"}
        Drop rows with missing values, with a warning that counts them, or refuse them.

    Returns
    -------
    RegressionScan
        Call its `~RegressionScan.fit` to run the test.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(effects=(2, 2), sigma=0.2)
    >>> model = sf.scan("y ~ x", sim.data, site="site", coords=("sx", "sy"), max_radius=0.2)
    >>> model.fit().clusters.loc[:, ["center", "size", "pvalue"]].iloc[0].tolist()
    [312.0, 29.0, 0.001]
    """
    table = as_table(data)
    check_table(table, missing)
    regression = Regression(formula, adjust, weights, table, callers_names())
    absent, people = dict(regression.missing), None
    if population is not None:
        people = numeric_column(table, population, "The population column")
        absent[str(population)] = np.isnan(people)
    place = {"site": site, "coords": coords, "lonlat": lonlat, "graph": graph}
    kept, sites, notes = complete_rows(table, place, absent, missing)
    rows, labels = regression.rows(kept, sites)
    if people is not None:
        people = np.bincount(sites.site_of_row, people[kept], sites.n_sites).astype(np.float64)
    windows = build_windows(
        sites,
        max_radius=max_radius,
        max_sites=max_sites,
        max_share=max_share,
        population=people,
        shape=shape,
        zones=zones,
    )
    return RegressionScan(formula, rows, labels, sites, windows, notes)


class RegressionScan:
    """A scan for clusters of coefficients, ready to be fitted. `scan` makes it."""

    def __init__(
        self,
        formula: str,
        rows: Rows,
        labels: Labels,
        sites: ScanSites,
        windows: Windows,
        notes: Sequence[str],
    ) -> None:
        self._formula, self._rows, self._labels = formula, rows, labels
        self._sites, self._notes = sites, notes
        p = len(self._labels.varying)
        self._regressions = WindowRegressions(rows.weighted, p, rows.site, rows.n_sites, windows)
        if rows.is_fitted_exactly(self._regressions.residual(rows.y * rows.root_weight)):
            raise InputError(
                f"{formula!r} fits the data exactly with no cluster, so there is nothing to test. "
                "Check that the response is not constant, or computed from the other columns."
            )

    def fit(
        self,
        *,
        n_sim: int = 999,
        stages: int = 1,
        seed: int = 0,
        alpha: float = 0.05,
        overlap: bool = True,
        max_clusters: int | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> RegressionScanResults:
        """Find clusters one after another, until one is not significant.

        Parameters
        ----------
        n_sim : int
            The number of replicates with no cluster. No p-value is below ``1 / (n_sim + 1)``.
        stages : {1, 2}
            1 tests all the coefficients at once. 2 tests the slopes, with the intercept free to
            differ, and then the intercept alone.
        seed : int
            The same seed gives the same result, whatever ``n_jobs`` is.
        alpha : float
            A cluster is significant if its p-value is at most this. Each stage has this level.
        overlap : bool
            Whether a cluster may share sites with those found before it.
        max_clusters : int, optional
            The most significant clusters in each stage.
        n_jobs : int, optional
            The number of threads, or -1 for one on each core. By default one, or the workers of
            an enclosing ``joblib.parallel_config``, such as a Dask cluster.
        progress : "auto" or bool
            "auto" shows a bar after two seconds, in a terminal or a notebook.

        Returns
        -------
        RegressionScanResults
        """
        tests = self._tests(stages)
        overlap = true_or_false(overlap, "overlap")
        n_sim, alpha, max_clusters = check_test(n_sim, alpha, max_clusters)
        skipped, engine = self._skipped(tests), self._regressions
        with Run.of(seed, n_jobs, progress) as run:
            streams, workers = np.random.SeedSequence(run.seed), Workers(run.n_jobs, engine)

            def simulate(test: Hypothesis, allowed: Bools) -> Floats:
                block = partial(engine.simulate, test, np.packbits(allowed))
                return null_maxima(block, n_sim, streams.spawn(1)[0], workers, run.progress)

            search = Search(self._rows, engine, simulate, alpha, overlap, max_clusters)
            for stage, test in enumerate(tests, 1):
                search.run(stage, test)
        notes = [*self._notes, *search.notes]
        if search.exact:
            notes.append("The search stopped because the clusters fit the data exactly.")
            warn(notes[-1])
        return results_of(self._formula, self._sites, self._labels, search, skipped, notes)

    def _tests(self, stages: object) -> list[Hypothesis]:
        p = len(self._labels.varying)
        if isinstance(stages, bool) or stages not in (1, 2):
            raise InputError(
                "stages must be 1, to test all coefficients at once, or 2, to test slopes and then "
                f"intercepts, but got {stages!r}."
            )
        if stages == 1:
            return [Hypothesis("simultaneous", 0, p)]
        if p < 2 or not self._labels.has_intercept:
            raise InputError(
                f"stages=2 needs an intercept and at least one slope, but the formula is "
                f"{self._formula!r}. Use stages=1."
            )
        return [Hypothesis("slope", 1, p), Hypothesis("intercept", 0, 1)]

    def _skipped(self, tests: Sequence[Hypothesis]) -> pd.DataFrame:
        """Count the windows that each stage cannot test, and refuse a stage that can test none."""
        total, counts = self._regressions.windows.n_windows, []
        for test in tests:
            small, collinear = (int(mask.sum()) for mask in self._regressions.untestable(test))
            if small + collinear == total:
                raise InputError(
                    f"None of the {total:,} windows can be tested: {small:,} have fewer than "
                    f"{test.width} rows inside or outside, and in {collinear:,} the columns are "
                    "collinear. Allow larger windows, or drop terms that are constant within "
                    "windows and adjusters that single out sites."
                )
            counts.append((small, collinear))
        stage = pd.RangeIndex(1, len(tests) + 1, name="stage")
        return pd.DataFrame(counts, stage, ["too_small", "collinear"])

    def __repr__(self) -> str:
        return (
            f"<RegressionScan: {self._formula}; {len(self._rows.y):,} rows, "
            f"{self._rows.n_sites:,} sites, {self._regressions.windows.n_windows:,} windows>"
        )
