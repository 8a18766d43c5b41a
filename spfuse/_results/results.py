"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._design.checks import as_table
from spfuse._errors import InputError
from spfuse._inference.estimate.fields import kinds_in_words
from spfuse._inference.estimate.fitting import refitted
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.predictive import Predictive
from spfuse._inference.posterior.sites import SiteDraws
from spfuse._inference.posterior.tables import checked_diagnostics
from spfuse._results.coefficients import FitCoefficients
from spfuse._results.diagnostics import Diagnostics
from spfuse._results.outputs import FitOutputs
from spfuse._results.posterior import Posterior
from spfuse._results.prediction import Prediction, new_weights
from spfuse._results.stability import Stability
from spfuse._results.statistics import FitStatistics
from spfuse._results.uncertainty import FitUncertainty
from spfuse._util.cached import cached_property
from spfuse._util.options import choose
from spfuse._util.run import Run

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph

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
        `structure`, `params`, `local_params`, `regions`, `effects`, `change_points`, `selected`,
        `variables`
    How sure it is
        `posterior`, `get_prediction`, `bse`, `conf_int`, `t_test`, `wald_test`, `contrasts`,
        `stability`
    How well it fits
        `fittedvalues`, `resid`, `rsquared`, `deviance`, `llf`, `aic`, `bic`, `diagnostics`,
        `outliers`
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

    def __init__(self, model: Any, estimate: Estimate) -> None:
        self._model, self._estimate = model, estimate

    @property
    def model(self) -> Any:
        """The `FusedModel` that was fitted."""
        return self._model

    @property
    def graph(self) -> Graph | None:
        """The graph of the sites, given or built; None if nothing varies over sites."""
        return self._estimate.graph

    @property
    def converged(self) -> bool:
        """Whether the method reached its tolerance."""
        return self._estimate.converged

    @property
    def tuning(self) -> pd.DataFrame:
        """What the method tried, one candidate to a row."""
        return pd.DataFrame(dict(self._estimate.outcome.tuning), copy=True)

    @property
    def details(self) -> dict[str, float | int | str]:
        """What the method settled on, such as its penalty and its optimality gap."""
        return dict(self._estimate.outcome.details)

    def diagnostics(self) -> Diagnostics:
        """Moran's I of the residuals, local collinearity, tiny regions and dispersion.

        Returns
        -------
        Diagnostics
        """
        return Diagnostics(self._estimate)

    def posterior(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Posterior:
        """Uncertainty for every site, border and change, which allows for the search.

        Markov chains start from this fit, and draw the regions, the coefficients, the fields and
        their variances. Regions that were given stay as they are. It warns if the chains disagree.

        Parameters
        ----------
        draws : int
            Over all the chains, after a warm-up. Beyond 1,000, a large map keeps only some of
            them, evenly spaced, so that its memory stays the same.
        chains : int
            The number of chains.
        seed, n_jobs, progress
            As in `FusedModel.fit`.

        Returns
        -------
        Posterior
        """
        from spfuse._inference.posterior.sampling import sample

        with Run.of(seed, n_jobs, progress) as run:
            sites = SiteDraws(self._estimate, sample(self._estimate, draws, chains, run))
        return Posterior(sites, checked_diagnostics(sites))

    def get_prediction(
        self,
        new: pd.DataFrame | Mapping[str, Any] | None = None,
        *,
        which: str = "mean",
        weights: Any = None,
        posterior: Posterior | None = None,
    ) -> Prediction:
        """Predict with intervals for the mean and for a new observation, at known and new sites.

        Parameters
        ----------
        new, which
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, or their column. Without ``new``, those of the fit.
        posterior : Posterior, optional
            Of this result. By default `posterior` is called once, and its draws are remembered.

        Returns
        -------
        Prediction
        """
        fit, mean = self._estimate, self.predict(new, which=which)
        trials = np.ones(len(mean))
        if new is None:
            order = fit.design.user_order
            table = fit.design.table.iloc[fit.design.rows[order]]
            if fit.design.schema.exposure is None:
                trials = fit.design.trials[order]
            if weights is None:
                weights = (fit.design.problem.weights / fit.design.trials)[order]
        else:
            table = self._new_table(new)
        weights = new_weights(fit, table, weights)
        draws = self._own_posterior(posterior)._draws
        if not len(table):
            return Prediction(mean, None)
        rows = fit.predictor.read(table, which)
        return Prediction(mean, Predictive(fit, draws, rows, which, weights, trials))

    def _own_posterior(self, given: Posterior | None) -> Posterior:
        if given is None:
            return self._default_posterior
        if not isinstance(given, Posterior) or given._fit is not self._estimate:
            raise InputError("posterior must be what this result's own posterior() returned.")
        return given

    @cached_property
    def _default_posterior(self) -> Posterior:
        return self.posterior()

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
            return Stability(*bootstrap_stability(self._estimate, n_boot, alpha, run))

    def refit(self) -> FusedResults:
        """The unpenalised fit on these regions. A result that is one already returns itself.

        Returns
        -------
        FusedResults
        """
        own = refitted(self._estimate)
        return self if own is self._estimate else FusedResults(self._model, own)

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
        return self._estimate.predictor.predict(self._new_table(new), which)

    def _new_table(self, new: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        layout = self._model._layout
        if layout is not None and isinstance(new, Mapping) and layout.names.keys() & new.keys():
            new = layout.table(new)
        return as_table(new, "new")

    def __repr__(self) -> str:
        fit, absent = self._estimate, self._estimate.predictor.absent
        kinds = kinds_in_words(fit)
        regions = [
            f"{name} {fit.layout.labels[b].max() + 1:,}"
            for b, effect in fit.design.schema.maps.items()
            for name in effect.subjects
            if name not in absent and name not in kinds
        ]
        if len(regions) > _MOST_IN_REPR:
            regions[_MOST_IN_REPR:] = [f"and {len(regions) - _MOST_IN_REPR:,} more"]
        parts = [fit.outcome.title, f"{self.nobs:,} rows"]
        parts += [f"{name}: {kind}" for name, kind in kinds.items()][:_MOST_IN_REPR]
        parts += [f"and {len(kinds) - _MOST_IN_REPR:,} more"] * (len(kinds) > _MOST_IN_REPR)
        parts += [f"regions: {', '.join(regions)}"] if regions else []
        parts += [f"{len(absent):,} absent"] if absent else []
        for profile in fit.profiles:
            noun = "segments" if profile.is_time else "groups"
            parts.append(f"{noun}: {profile.name} {profile.group.max() + 1:,}")
        return f"<FusedResults: {'; '.join(parts)}>"
