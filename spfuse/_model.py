"""The entry points: a model from a formula or from arrays, and its fits."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from spfuse._design.arrays import ArrayLayout, request_from_arrays
from spfuse._design.checks import choose
from spfuse._design.design import Design, Request, as_table, build_design
from spfuse._design.oracle import given_partition
from spfuse._design.positions import SiteColumns
from spfuse._errors import InputError, warn
from spfuse._formula.parse import parse
from spfuse._formula.scope import callers_names
from spfuse._methods.base import Method, Run
from spfuse._methods.registry import as_method
from spfuse._problem import Outcome
from spfuse._progress import Progress
from spfuse._results.naming import labelled
from spfuse._results.results import FusedResults

if TYPE_CHECKING:
    from collections.abc import Hashable, Sequence

    import pandas as pd
    from numpy.typing import ArrayLike

    from spfuse._graph.graph import Graph


def fuse(
    formula: str,
    data: pd.DataFrame,
    *,
    family: str = "gaussian",
    site: Hashable | None = None,
    graph: Any = None,
    coords: Sequence[Hashable] | None = None,
    lonlat: Sequence[Hashable] | None = None,
    exposure: Hashable | None = None,
    offset: Hashable | None = None,
    weights: Hashable | None = None,
    missing: str = "drop",
) -> FusedModel:
    """Describe a regression whose coefficients may change from region to region.

    Parameters
    ----------
    formula : str
        A patsy formula with markers, such as ``"y ~ z + local(1 + x)"``. Each column inside
        ``local(...)`` has its own map of regions, and those inside ``regimes(...)`` share one.
        A marker has an intercept only where ``1`` is written, and then absorbs the global one.
        ``steps(year)`` and ``trend(week, order=1)`` are effects of time, ``levels(job)`` and
        ``local(levels(job))`` merge categories, and ``local(1, per=week)`` has a map for each
        period. A model without ``local`` or ``regimes`` needs no sites, and ignores any.
    data : DataFrame or GeoDataFrame
        One row for each site, or many. The model keeps its own copy.
    family : {"gaussian"}
        The distribution of the response.
    site : str, optional
        The column of site IDs. Without it, the index holds the IDs if there is a `graph`, and
        otherwise each distinct location is a site.
    graph : Graph, optional
        Which sites are neighbours. Also a networkx graph, a libpysal Graph or W, a SciPy sparse
        matrix or a DataFrame of edges. Rows meet its nodes by ID, never by position. The default
        is contiguity for polygons, and else the Delaunay triangulation less its overlong edges.
    coords, lonlat : pair of str, optional
        The columns of planar coordinates, or of longitude and latitude in degrees. A
        GeoDataFrame needs neither.
    exposure : str, optional
        The exposure of counts. The Gaussian family has none.
    offset : str, optional
        A column that is added to the linear predictor.
    weights : str, optional
        A column of positive weights, inversely proportional to the variance of each row.
    missing : {"drop", "raise"}
        Drop rows with missing values, with a warning that counts them, or refuse them.

    Returns
    -------
    FusedModel

    Examples
    --------
    >>> import spfuse as sf
    >>> us = sf.datasets.load("us_turnout")
    >>> model = sf.fuse(
    ...     "turnout ~ income + local(1 + center(college))",
    ...     us.data, site="fips", graph=us.graph, lonlat=("lon", "lat"),
    ... )
    >>> model.fit().local_params.columns.tolist()
    ['Intercept', 'center(college)']
    """
    _check_family(family, exposure)
    parsed = parse(formula)
    site_columns = SiteColumns.from_options(site, coords, lonlat)
    request = Request(parsed, as_table(data).copy(), site_columns, offset, weights, {})
    model = FusedModel.__new__(FusedModel)
    model._design = build_design(request, graph, missing, callers_names())
    model._formula, model._layout = formula, None
    return model


class FusedModel:
    """A regression whose coefficients may change from region to region, ready to be fitted.

    `fuse` makes one from a formula. This constructor takes arrays, and adds no intercept. Columns
    keep their pandas names; otherwise a column of ones is ``Intercept`` and the rest are ``z1``,
    ``z2``, ... in `exog`, ``x1``, ... in `local` and ``r1``, ... in `regimes`.

    Parameters
    ----------
    endog : array_like, (n,)
        The response.
    exog : array_like, (n, q), optional
        Columns with one coefficient everywhere.
    local : array_like, (n, p), optional
        Columns that each vary on their own map.
    regimes : array_like, (n, k), optional
        Columns that vary together, on one map.
    site, offset, weights, exposure : array_like, (n,), optional
    coords, lonlat : array_like, (n, 2), optional
        As in `fuse`, but the values themselves. Without `site`, the IDs are the index of the
        pandas arguments, or else 0, 1, ...
    family, graph, missing
        As in `fuse`.
    """

    _design: Design
    _formula: str | None
    _layout: ArrayLayout | None

    from_formula = staticmethod(fuse)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        local: ArrayLike | None = None,
        regimes: ArrayLike | None = None,
        family: str = "gaussian",
        site: ArrayLike | None = None,
        graph: Any = None,
        coords: ArrayLike | None = None,
        lonlat: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        _check_family(family, exposure)
        if local is None and regimes is None and not isinstance(endog, str):
            raise InputError("Nothing in the model varies. Give columns as local= or regimes=.")
        request, self._layout = request_from_arrays(
            endog=endog,
            exog=exog,
            local=local,
            regimes=regimes,
            site=site,
            coords=coords,
            lonlat=lonlat,
            offset=offset,
            weights=weights,
        )
        self._design, self._formula = build_design(request, graph, missing, {}), None

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._formula

    @property
    def graph(self) -> Graph | None:
        """The graph of the sites, given or built; None if nothing varies over sites."""
        site_map = self._design.schema.site_map
        return site_map.graph if site_map else None

    def fit(
        self,
        method: str | Method = "search",
        *,
        inference: str = "refit",
        cov_type: str = "nonrobust",
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | str = "auto",
    ) -> FusedResults:
        """Find the regions and estimate the coefficients.

        Parameters
        ----------
        method : {"search", "lasso", "scc", "rscc", "shade"}, or an options object such as Shade
            The estimator; a string stands for its defaults, which tune themselves. The search is
            for explaining, with a few regions and standard errors. The lasso is for predicting.
        inference : {"refit"}
            How intervals are made: from the unpenalised fit, taking the regions as given.
        cov_type : {"nonrobust"}
            The covariance estimator.
        seed : int
            The same seed gives the same result.
        n_jobs : int
            The number of threads, or -1 for one on each core.
        progress : "auto" or bool
            "auto" shows a bar after two seconds, in a terminal or a notebook.

        Returns
        -------
        FusedResults
        """
        options = as_method(method)
        choose("inference", inference, ("refit",))
        choose("cov_type", cov_type, ("nonrobust",))
        if not _is_integer(seed) or seed < 0:
            raise InputError(f"seed must be an integer of 0 or more, but got {seed!r}.")
        if not _is_integer(n_jobs) or (n_jobs < 1 and n_jobs != -1):
            raise InputError(f"n_jobs must be a positive integer or -1, but got {n_jobs!r}.")
        if n_jobs == -1:
            from joblib import cpu_count

            n_jobs = cpu_count()

        problem = self._design.problem
        if self.graph is not None:
            options = options._labelled(self.graph.ids, self._design.schema.varying_columns)
        if options._needs_all_columns:
            self._design.check_unpenalised(True for _ in problem.blocks)
        with Progress(progress) as bar:
            outcome = options._fit(problem, Run(int(seed), int(n_jobs), bar))
        if self._design.is_wide and outcome.shrunken is not None:
            kept = self._design.columns_in(bool(v.any()) for v in outcome.shrunken.values)
            if len(kept) >= len(problem.y):
                note = (
                    f"This fit keeps {len(kept):,} columns for {len(problem.y):,} rows, so "
                    "constant coefficients alone can fit any response. To select columns, use "
                    "RegionSearch(select=True), 'rscc' or FusedLasso(sparsity=1)."
                )
                warn(note)
                outcome = replace(outcome, notes=(*outcome.notes, note))
        n_sites = self.graph.n_nodes if self.graph is not None else 0
        # A block with several copies of the map has its bridges in each; count those of the first.
        n_bridges = max((int((b.bridges[:, 0] < n_sites).sum()) for b in problem.blocks), default=0)
        if n_bridges and outcome.shrunken is None:
            note = (
                f"Components of the graph with too few rows to be estimated alone ({n_bridges:,}) "
                "were each linked to the nearest site elsewhere, and may share its regions."
            )
            outcome = replace(outcome, notes=(*outcome.notes, note))
        return FusedResults(self, labelled(self._design.schema, outcome))

    def oracle(self, regions: Any) -> FusedResults:
        """Fit, without penalty, on regions that are known in advance.

        Parameters
        ----------
        regions : str, Series, dict or DataFrame
            One map for every varying column: the name of a column of the data, or a Series or
            dict of labels by site ID (by the data's index if there is no `site`). Or a map for
            each: a DataFrame like ``result.regions``, or a dict from varying columns to maps.
            Regions need not be connected, and are renumbered from the largest.

            The dict may also name a variable of ``steps`` or ``trend``, with its change points,
            and one of ``levels``, with lists of the levels to merge: ``{"year": [1983], "wall":
            [["brick", "stone"]]}``. A variable that is not named is not fused.

        Returns
        -------
        FusedResults
        """
        partition, notes = given_partition(self._design, regions)
        outcome = Outcome("Given regions", partition, None, True, {}, {}, notes)
        return FusedResults(self, outcome, searched=False)

    def __repr__(self) -> str:
        what = self._formula or f"{self._design.schema.response} on arrays"
        sites = "" if self.graph is None else f", {self.graph.n_nodes:,} sites"
        return f"<FusedModel: {what}; {len(self._design.rows):,} rows{sites}>"


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_family(family: object, exposure: object) -> None:
    choose("family", family, ("gaussian",))
    if exposure is not None:
        raise InputError(
            "exposure is for counts, and must be None with family='gaussian'. Use offset= to add "
            "a known term, or weights= for rows of unequal precision."
        )
