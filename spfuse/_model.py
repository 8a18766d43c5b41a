"""The entry points: a model from a formula or from arrays, and its fits."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from spfuse._core.problem import Outcome
from spfuse._design.arrays import ArrayLayout, request_from_arrays
from spfuse._design.checks import as_table
from spfuse._design.design import Design, Request, build_design
from spfuse._design.noise import beyond_robustness, refuse_if_mixed, with_errors
from spfuse._design.oracle import given_partition
from spfuse._design.positions import SiteColumns
from spfuse._design.response import as_family
from spfuse._errors import InputError, warn
from spfuse._formula.parse import parse
from spfuse._formula.scope import callers_names
from spfuse._inference.covariance.request import covariance_request
from spfuse._inference.estimate.fitting import estimate
from spfuse._inference.estimate.naming import labelled, time_names
from spfuse._inference.thinning.caveats import thinning_notes
from spfuse._inference.thinning.options import Thinning, as_thinning, thin
from spfuse._methods.base import Method
from spfuse._methods.registry import as_method, check_method
from spfuse._results.results import FusedResults
from spfuse._util.run import Run

if TYPE_CHECKING:
    from collections.abc import Hashable, Iterator, Mapping, Sequence

    import pandas as pd
    from numpy.typing import ArrayLike

    from spfuse._graph.graph import Graph


def fuse(
    formula: str,
    data: pd.DataFrame,
    *,
    family: Any = "gaussian",
    site: Hashable | None = None,
    graph: Any = None,
    coords: Sequence[Hashable] | None = None,
    lonlat: Sequence[Hashable] | None = None,
    exposure: Hashable | None = None,
    offset: Hashable | None = None,
    weights: Hashable | None = None,
    dispersion: float | None = None,
    errors: str | None = None,
    missing: str = "drop",
) -> FusedModel:
    """Describe a regression whose coefficients may change from region to region.

    Parameters
    ----------
    formula : str
        A patsy formula with markers, such as ``"y ~ z + varying(1 + x)"``. Each column inside
        ``varying(...)`` is a level for each region plus a smooth field, where the data call for
        either. ``smooth(...)`` is the field alone, and ``local(...)`` the regions alone; the
        columns inside ``regimes(...)`` share one map of regions.
        A marker has an intercept only where ``1`` is written, and then absorbs the global one.
        ``steps(year)`` and ``trend(week, order=1)`` are effects of time, ``levels(job)`` and
        ``local(levels(job))`` merge categories, and ``local(1, per=week)`` has a map for each
        period. A model in which nothing varies over sites ignores them.
    data : DataFrame or GeoDataFrame
        One row for each site, or many. The model keeps its own copy.
    family : {"gaussian", "poisson", "binomial", "negative_binomial"}, or a statsmodels family
        The distribution of the response, with its default link. A binomial response is 0 or 1, a
        count out of ``exposure``, or written ``"successes + failures ~ ..."``.
    site : str, optional
        The column of site IDs. Without it, the index holds the IDs if there is a ``graph``, and
        otherwise each distinct location is a site.
    graph : Graph, optional
        Which sites are neighbours. Also a networkx graph, a libpysal Graph or W, a SciPy sparse
        matrix or a DataFrame of edges. Rows meet its nodes by ID, never by position. The default
        is contiguity for polygons, and else the Delaunay triangulation less its overlong edges.
    coords, lonlat : pair of str, optional
        The columns of planar coordinates, or of longitude and latitude in degrees. A
        GeoDataFrame needs neither.
    exposure : str, optional
        The column that counts are out of: a population or person-time, whose log is added to the
        linear predictor, or the binomial's number of trials.
    offset : str, optional
        A column that is added to the linear predictor.
    weights : str, optional
        A column of positive weights, inversely proportional to the variance of each row.
    dispersion : float, optional
        By default a method estimates how much more the counts vary than the family says, and
        allows for that in choosing regions. A number fixes it: 1 is the pure Poisson or binomial
        criterion. For the negative binomial it is alpha, in the variance ``mu + alpha * mu**2``.
    errors : {"independent", "robust", "spatial"}, optional
        "robust" is Student-t noise whose scale may differ over the map. It is the default for a
        Gaussian response with ``varying()`` or ``smooth()``; otherwise that is "independent".
        "spatial" lets Gaussian noise be correlated between neighbours, by an autoregression that
        is estimated along with the regions. Otherwise such noise shows up as extra regions.
    missing : {"drop", "raise"}
        Drop rows with missing values, with a warning that counts them, or refuse them.

    Returns
    -------
    FusedModel
        Call its `~FusedModel.fit` to find the regions.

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
    chosen = as_family(family, dispersion, exposure is not None)
    caller = callers_names()
    parsed = parse(formula, binomial=chosen.has_trials, caller=caller)
    site_columns = SiteColumns.from_options(site, coords, lonlat)
    table = as_table(data).copy()
    request = Request(parsed, table, site_columns, offset, weights, {}, chosen, exposure)
    design = with_errors(build_design(request, graph, missing, caller), errors)
    return FusedModel._of(replace(design, formula=formula), None, request.columns_used)


class FusedModel:
    """A regression whose coefficients may change from region to region, ready to be fitted.

    `fuse` makes one from a formula. This constructor takes arrays, and adds no intercept. Columns
    keep their pandas names; otherwise a column of ones is ``Intercept`` and the rest are ``z1``,
    ``z2``, ... in ``exog``, ``v1``, ... in ``varying``, ``s1``, ... in ``smooth``, ``x1``, ... in
    ``local`` and ``r1``, ... in ``regimes``.

    Parameters
    ----------
    endog : array_like, (n,)
        The response. A binomial one may have two columns: successes and failures.
    exog : array_like, (n, q), optional
        Columns with one coefficient everywhere.
    varying : array_like, (n, p), optional
        Columns that each have a level for each region plus a smooth field.
    smooth : array_like, (n, p), optional
        Columns that each have a smooth field alone.
    local : array_like, (n, p), optional
        Columns that each vary on their own map.
    regimes : array_like, (n, k), optional
        Columns that vary together, on one map.
    site : array_like, (n,), optional
        Each row's site ID. By default the index of the pandas arguments, or else 0, 1, ...
    coords, lonlat : array_like, (n, 2), optional
        Each row's planar coordinates, or its longitude and latitude in degrees.
    exposure, offset, weights : array_like, (n,), optional
        As in `fuse`, but the values themselves.
    family, graph, dispersion, errors, missing
        As in `fuse`.

    Examples
    --------
    >>> import spfuse as sf
    >>> y, ones = [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1], [1] * 8
    >>> sf.FusedModel(y, local=ones, graph=sf.Graph.lattice(1, 8))
    <FusedModel: y on arrays; 8 rows, 8 sites>
    """

    _design: Design
    _layout: ArrayLayout | None
    _columns: frozenset[Hashable]  # the names that it reads, which are all that a saved file keeps

    from_formula = staticmethod(fuse)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        varying: ArrayLike | None = None,
        smooth: ArrayLike | None = None,
        local: ArrayLike | None = None,
        regimes: ArrayLike | None = None,
        family: Any = "gaussian",
        site: ArrayLike | None = None,
        graph: Any = None,
        coords: ArrayLike | None = None,
        lonlat: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        dispersion: float | None = None,
        errors: str | None = None,
        missing: str = "drop",
    ) -> None:
        chosen = as_family(family, dispersion, exposure is not None)
        marked = varying, smooth, local, regimes
        if all(columns is None for columns in marked) and not isinstance(endog, str):
            raise InputError(
                "Nothing in the model varies. Give columns as varying=, smooth=, local= or "
                "regimes=."
            )
        request, self._layout = request_from_arrays(
            chosen,
            endog=endog,
            exog=exog,
            local=local,
            regimes=regimes,
            varying=varying,
            smooth=smooth,
            site=site,
            coords=coords,
            lonlat=lonlat,
            offset=offset,
            weights=weights,
            exposure=exposure,
        )
        self._design = with_errors(build_design(request, graph, missing, {}), errors)
        self._columns = request.columns_used

    @classmethod
    def _of(
        cls, design: Design, layout: ArrayLayout | None, columns: frozenset[Hashable]
    ) -> FusedModel:
        """The constructor for a design that is already built."""
        model = cls.__new__(cls)
        model._design, model._layout, model._columns = design, layout, columns
        return model

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._design.formula

    @property
    def graph(self) -> Graph | None:
        """The graph of the sites, given or built; None if nothing varies over sites."""
        site_map = self._design.schema.site_map
        return site_map.graph if site_map else None

    def fit(
        self,
        method: str | Method = "search",
        *,
        inference: str | Thinning = "refit",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> FusedResults:
        """Find the regions and estimate the coefficients.

        Parameters
        ----------
        method : {"search", "lasso", "scc", "rscc", "shade", "adaptive_tree"}, or an options object
            The estimator; a string stands for its defaults, which tune themselves. The search is
            for explaining, with a few regions and standard errors. The lasso is for predicting.
        inference : {"refit", "thinning"}, or Thinning
            How intervals are made. "refit" takes the regions as given, so its intervals are too
            narrow. "thinning" finds the regions on half of the information, and estimates without
            penalty on the other half, so its intervals allow for the search.
        cov_type : {"nonrobust", "quasi", "HC0", "HC1", "HC2", "HC3", "cluster", "conley"}
            The covariance estimator. For counts, "quasi" multiplies the family's own by the
            Pearson dispersion, as ``scale="X2"`` does in statsmodels' GLM.
        cov_kwds : dict, optional
            ``groups`` and ``use_correction`` for "cluster"; ``cutoff`` and ``kernel`` for
            "conley"; and ``use_t`` for those two and "HC0" to "HC3".
        seed : int
            The same seed gives the same result.
        n_jobs : int, optional
            The number of threads, or -1 for one on each core. By default one, or the workers of
            an enclosing ``joblib.parallel_config``, such as a Dask cluster.
        progress : "auto" or bool
            "auto" shows a bar after two seconds, in a terminal or a notebook.

        Returns
        -------
        FusedResults

        Examples
        --------
        >>> import spfuse as sf
        >>> data = {"y": [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1]}
        >>> model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(1, 8))
        >>> model.fit().params.round(1).to_dict()
        {'Intercept[0]': 0.1, 'Intercept[1]': 5.1}
        >>> model.fit(sf.FusedLasso(lam=2.0)).params.round(1).to_dict()
        {'Intercept[0]': 0.6, 'Intercept[1]': 4.6}
        """
        options = as_method(method)
        thinning = as_thinning(inference)
        cov = covariance_request(self._design, cov_type, cov_kwds)
        check_method(options, self._design.problem)

        problem = self._design.problem
        if thinning:
            refuse_if_mixed(
                problem, "Thinning", "Leave inference out, and call posterior() on the fit"
            )
        if self.graph is not None:
            options = options._labelled(self.graph.ids, self._design.schema.varying_columns)
        if options._needs_all_columns:
            self._design.check_unpenalised(True for _ in problem.blocks)
        with Run.of(seed, n_jobs, progress) as run:
            chosen, held = thin(self._design, thinning, run) if thinning else (problem, None)
            outcome = options._fit(chosen, replace(run, time_names=time_names(self._design.schema)))
        outcome = replace(outcome, notes=(*outcome.notes, *_caveats(self._design, outcome)))
        if held is not None:
            notes = (*outcome.notes, *thinning_notes(held, outcome.partition))
            outcome = replace(outcome, shrunken=None, loss_weights=None, convex=None, notes=notes)
        outcome = labelled(self._design.schema, outcome)
        return FusedResults(self, estimate(self._design, outcome, cov, options, held))

    def oracle(
        self,
        regions: Any,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> FusedResults:
        """Fit, without penalty, on regions that are known in advance.

        Parameters
        ----------
        regions : str, Series, dict or DataFrame
            One map for every varying column: the name of a column of the data, or a Series or
            dict of labels by site ID (by the data's index if there is no ``site``). Or a map for
            each: a DataFrame like ``result.regions``, or a dict from varying columns to maps.
            Regions need not be connected, and are renumbered from the largest.

            The dict may also name a variable of ``steps`` or ``trend``, with its change points,
            and one of ``levels``, with lists of the levels to merge: ``{"year": [1983], "wall":
            [["brick", "stone"]]}``. A variable that is not named is not fused.
        cov_type, cov_kwds
            As in `fit`.

        Returns
        -------
        FusedResults

        Examples
        --------
        >>> import spfuse as sf
        >>> data = {"y": [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1]}
        >>> model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(1, 8))
        >>> model.oracle(list("aaaabbbb")).params.round(1).tolist()
        [0.1, 5.1]
        """
        cov = covariance_request(self._design, cov_type, cov_kwds)
        partition, notes = given_partition(self._design, regions)
        outcome = Outcome("Given regions", partition, None, True, {}, {}, notes)
        return FusedResults(self, estimate(self._design, outcome, cov))

    def test_homogeneity(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        n_boot: int = 199,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Test that a coefficient is the same everywhere, allowing for the search.

        Under ``varying()`` it also tests for a border beyond the drift. Outliers, unequal scales
        and independent overdispersion are not taken for change.

        Parameters
        ----------
        columns : str or list of str, optional
            The varying columns or effects to test, each while the others may vary. By default all.
        n_boot : int
            The number of replicates. The least p-value is ``1 / (n_boot + 1)``.
        seed, n_jobs, progress
            As in `fit`.

        Returns
        -------
        DataFrame
            A row for each test, with its ``statistic``, ``pvalue`` and ``hypothesis``. That
            p-value is for "does it vary at all?". A model with ``varying()`` or ``smooth()`` also
            has ``border_statistic`` and ``border_pvalue``, for "is there a border beyond the
            drift?", which are NaN for every term but those of ``varying()``.
        """
        from spfuse._inference.bootstrap.homogeneity import homogeneity_table

        with Run.of(seed, n_jobs, progress) as run:
            return homogeneity_table(self._design, columns, n_boot, run)

    def __repr__(self) -> str:
        what = self._design.formula or f"{self._design.schema.response} on arrays"
        sites = "" if self.graph is None else f", {self.graph.n_nodes:,} sites"
        return f"<FusedModel: {what}; {len(self._design.rows):,} rows{sites}>"


def _caveats(design: Design, outcome: Outcome) -> Iterator[str]:
    """What the design implies for any method's fit."""
    problem = design.problem
    if problem.noise.is_robust:
        for note in beyond_robustness(design):
            warn(note)
            yield note
    if any(block.drifts for block in problem.blocks):
        return
    if outcome.shrunken is None:
        n_sites = design.sites.map.graph.n_nodes if design.sites else 0
        # A block with several copies of the map has its bridges in each; count those of the first.
        n_bridges = max((int((b.bridges[:, 0] < n_sites).sum()) for b in problem.blocks), default=0)
        if n_bridges:
            yield (
                f"Components of the graph with too few rows to be estimated alone ({n_bridges:,}) "
                "were each linked to the nearest site elsewhere, and may share its regions."
            )
    elif design.is_wide:
        kept = design.columns_in(bool(v.any()) for v in outcome.shrunken.values)
        if len(kept) >= len(problem.y):
            note = (
                f"This fit keeps {len(kept):,} columns for {len(problem.y):,} rows, so "
                "constant coefficients alone can fit any response. To select columns, use "
                "RegionSearch(select=True), 'rscc' or FusedLasso(sparsity=1)."
            )
            warn(note)
            yield note
