"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Outcome
from spfuse._design.checks import as_table
from spfuse._design.markers.space import OverSites
from spfuse._inference.covariance.request import CovRequest
from spfuse._inference.estimate.naming import numbered, param_names, param_units
from spfuse._inference.estimate.predictor import Predictor
from spfuse._linalg.parameters import Layout
from spfuse._methods.base import Method
from spfuse._results.coefficients import FitCoefficients
from spfuse._results.outputs import FitOutputs
from spfuse._results.stability import Stability
from spfuse._results.statistics import FitStatistics
from spfuse._results.uncertainty import FitUncertainty
from spfuse._util.options import choose
from spfuse._util.run import Run

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._inference.thinning.options import HeldBack
    from spfuse._model import FusedModel
    from spfuse._present.summary.fits import Wording
    from spfuse._results.diagnostics import Diagnostics

_MOST_IN_REPR = 10


class FusedResults(FitCoefficients, FitUncertainty, FitStatistics, FitOutputs):
    """Regions and their coefficients, from `FusedModel.fit` or `FusedModel.oracle`.

    Names are statsmodels' wherever it has one. `params`, `local_params`, `fittedvalues` and
    `predict` describe the same estimate. Standard errors and tests take the regions as given; a
    shrunken fit has none, but its `refit` does. SHADE's penalised estimate has those of its refit.
    With ``inference="thinning"`` the estimate is a refit on the part of the data held back, while
    residuals and measures of fit set it against all the data.

    Notes
    -----
    What was found
        `params`, `local_params`, `regions`, `effects`, `change_points`, `selected`, `variables`
    How sure it is
        `bse`, `conf_int`, `t_test`, `wald_test`, `contrasts`, `stability`
    How well it fits
        `fittedvalues`, `resid`, `rsquared`, `deviance`, `llf`, `aic`, `bic`, `diagnostics`
    How it was found
        `converged`, `details`, `tuning`, `plot_tuning`
    Counts
        `rates`, `ratios`, `dispersion`, `alpha`
    Using it
        `summary`, `plot`, `predict`, `refit`, `report`, `save`, `to_geodataframe`, `to_statsmodels`

    Examples
    --------
    >>> import spfuse as sf
    >>> data = {"y": [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1]}
    >>> model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(1, 8))
    >>> result = model.fit()
    >>> result.regions["Intercept"].tolist()
    [0, 0, 0, 0, 1, 1, 1, 1]
    >>> result.conf_int().round(1).to_numpy().tolist()
    [[0.0, 0.2], [5.0, 5.2]]
    """

    _has_rows = True  # False if it was saved without its data
    _wording: Wording | None = None  # and then, what its summary said of them

    def __init__(
        self,
        model: FusedModel,
        outcome: Outcome,
        cov: CovRequest,
        method: Method | None,
        held: HeldBack | None = None,
    ) -> None:
        design = model._design
        problem, schema = design.problem, design.schema
        partition = numbered(design, outcome.partition)
        self._set_up(model, replace(outcome, partition=partition), cov, method, held)
        layout = self._layout
        if outcome.shrunken is None:
            design.check_unpenalised(bool(free.any()) for free in layout.free)
            fit = self._maximise()
            coef, values, curves = layout.unpack(fit.params)
            self._fit = fit.in_units(self._units)
            self._params, self._df = self._fit.params, float(fit.rank)
        else:
            shrunken = outcome.shrunken
            coef, values, curves = shrunken.coef, list(shrunken.values), list(shrunken.curves)
            self._params = self._units * layout.pack(coef, values, curves)
            self._df = float(shrunken.df)
            if outcome.loss_weights is not None:
                fit = self._maximise()
                self._fit = replace(fit.in_units(self._units), params=self._params)
                self._df = float(fit.rank)
        self._predictor = Predictor(
            schema,
            coef,
            tuple(values),
            partition.labels,
            tuple(curves),
            self._shrunken,
            self._family,
        )
        self._fitted = problem.linear_predictor(coef, values, curves)

    def _set_up(
        self,
        model: FusedModel,
        outcome: Outcome,
        cov: CovRequest,
        method: Method | None,
        held: HeldBack | None = None,
    ) -> None:
        """All but the estimate, from an outcome whose regions are numbered for the reader."""
        design = model._design
        problem, schema = design.problem, design.schema
        self._model, self._design, self._method = model, design, method
        self._searched, self._thinned = method is not None, held is not None
        self._held, used = held, held.part.problem if held else problem
        self._problem = replace(used, errors=outcome.errors or used.errors)
        self._problem_rows = held.part.rows if held else np.arange(len(problem.y))
        self._outcome = outcome
        self._layout = layout = Layout(used, outcome.partition)
        self._names, self._units = param_names(schema, layout), param_units(schema, layout)
        self._cov, self._cov_type = cov, cov.name
        self._family = used.family if held else outcome.family or used.family
        self._unbounded, self._converged = np.zeros(layout.size, np.bool_), outcome.converged

    @property
    def model(self) -> FusedModel:
        """The model that was fitted."""
        return self._model

    @property
    def graph(self) -> Graph | None:
        """The graph of the sites, given or built; None if nothing varies over sites."""
        return self._model.graph

    @property
    def converged(self) -> bool:
        """Whether the method reached its tolerance."""
        return bool(self._converged)

    @property
    def tuning(self) -> pd.DataFrame:
        """What the method tried, one candidate to a row."""
        return pd.DataFrame(dict(self._outcome.tuning), copy=True)

    @property
    def details(self) -> dict[str, float | int | str]:
        """What the method settled on, such as its penalty and its optimality gap."""
        return dict(self._outcome.details)

    def diagnostics(self) -> Diagnostics:
        """Moran's I of the residuals, local collinearity, tiny regions and dispersion.

        Returns
        -------
        Diagnostics
        """
        from spfuse._results.diagnostics import Diagnostics

        return Diagnostics(self)

    def stability(
        self,
        *,
        n_boot: int = 100,
        alpha: float = 0.05,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Stability:
        """Repeat the fit on bootstrap samples, to see which borders and changes come back.

        Parameters
        ----------
        n_boot : int
            The number of refits.
        alpha : float
            The bands for `local_params` hold the middle ``1 - alpha`` of the refits.
        seed, n_jobs, progress
            As in `FusedModel.fit`.

        Returns
        -------
        Stability
        """
        from spfuse._inference.bootstrap.refits import bootstrap_stability

        with Run.of(seed, n_jobs, progress) as run:
            return Stability(*bootstrap_stability(self, n_boot, alpha, run))

    def refit(self) -> FusedResults:
        """The unpenalised fit on these regions. A result that is one already returns itself.

        Returns
        -------
        FusedResults
        """
        if self._outcome.shrunken is None:
            return self
        outcome = replace(self._outcome, title=f"{self._outcome.title}, refitted", shrunken=None)
        return FusedResults(self._model, outcome, self._cov, self._method)

    def predict(
        self, new: pd.DataFrame | Mapping[str, Any] | None = None, *, which: str = "mean"
    ) -> pd.Series:
        """Predict the response at new rows; without them, return `fittedvalues`.

        A row at a known site takes its coefficients. A row elsewhere looks to its nearest sites,
        weighted by inverse squared distance: it joins the region with the most weight or, in a
        shrunken fit, takes their weighted mean. A new period takes the step that it falls in, or
        continues a trend's polynomial. An unseen level, or period of ``per=``, is an error.

        Parameters
        ----------
        new : DataFrame, optional
            The columns of the formula, any offset and exposure, and site IDs or locations. Columns
            that are zero everywhere are not read. For a model made from arrays, a dict such as
            ``{"local": x, "coords": xy}``.
        which : {"mean", "rate", "linear"}
            The expected response; that for one unit of exposure or one trial; or the linear
            predictor, which is the log or logit of the rate. Only "mean" reads the exposure.

        Returns
        -------
        Series
            On the index of ``new``; NaN, with a warning, where a value is missing.
        """
        choose("which", which, ("mean", "rate", "linear"))
        if new is None:
            return self._fitted_on(which)
        layout = self._model._layout
        if layout is not None and isinstance(new, Mapping) and layout.names.keys() & new.keys():
            new = layout.table(new)
        return self._predictor.predict(as_table(new, "new"), which)

    def __repr__(self) -> str:
        pairs = zip(self._design.schema.effects, self._layout.labels, strict=True)
        absent = self._predictor.absent
        regions = [
            f"{name} {labels.max() + 1:,}"
            for effect, labels in pairs
            if isinstance(effect, OverSites)
            for name in effect.subjects
            if name not in absent
        ]
        if len(regions) > _MOST_IN_REPR:
            regions[_MOST_IN_REPR:] = [f"and {len(regions) - _MOST_IN_REPR:,} more"]
        parts = [self._outcome.title, f"{self.nobs:,} rows"]
        parts += [f"regions: {', '.join(regions)}"] if regions else []
        parts += [f"{len(absent):,} absent"] if absent else []
        for profile in self._profiles:
            noun = "segments" if profile.is_time else "groups"
            parts.append(f"{noun}: {profile.name} {profile.group.max() + 1:,}")
        return f"<FusedResults: {'; '.join(parts)}>"
