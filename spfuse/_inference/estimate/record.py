"""The record of an estimate, which results, storage and the bootstrap all read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spfuse._core.families import Family
from spfuse._core.problem import Outcome, Problem
from spfuse._design.design import Design
from spfuse._errors import InputError
from spfuse._graph.graph import Graph
from spfuse._inference.covariance.distribution import Inference
from spfuse._inference.covariance.request import CovRequest, robust_distribution
from spfuse._inference.estimate.naming import param_names, param_units
from spfuse._inference.estimate.predictor import Predictor
from spfuse._inference.estimate.profiles import Profile, profiles
from spfuse._inference.thinning.splitting import HeldBack
from spfuse._linalg.glm import maximum_likelihood, null_deviance
from spfuse._linalg.mixed.estimate import MixedNoise
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import Refit
from spfuse._linalg.sandwich import Regression
from spfuse._methods.base import Method
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property


@dataclass(frozen=True, eq=False)
class Estimate:
    """The coefficients on a method's regions. All else is worked out from it on first use."""

    design: Design
    outcome: Outcome  # with its regions numbered for the reader
    cov: CovRequest
    method: Method | None  # None if the regions were given
    held: HeldBack | None
    problem: Problem  # what it was fitted to, with the family and the noise as estimated
    predictor: Predictor
    params: Floats  # in the user's units
    refit: Refit | None  # with the covariance of ``params``, if they have one
    df: float
    unbounded: Bools  # the parameters for which no finite value is best
    converged: bool
    mixed: MixedNoise | None  # where it has fields or robust noise

    @property
    def family(self) -> Family:
        """That of the user's whole response."""
        return self.predictor.family

    @property
    def graph(self) -> Graph | None:
        return self.design.sites.map.graph if self.design.sites else None

    @property
    def shrunken(self) -> bool:
        """Whether it is shrunken so that it has no standard errors."""
        return self.refit is None

    @cached_property
    def searched(self) -> bool:
        return self.method is not None

    @cached_property
    def thinned(self) -> bool:
        return self.held is not None

    @cached_property
    def wording(self) -> tuple[list[list[str]], tuple[str, ...]] | None:
        """The head and the notes of its summary, where it has no rows to tell them from."""
        return None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.problem, self.outcome.partition)

    @cached_property
    def names(self) -> pd.Index:
        return param_names(self.design.schema, self.layout)

    @cached_property
    def units(self) -> Floats:
        return param_units(self.design.schema, self.layout)

    @cached_property
    def profiles(self) -> list[Profile]:
        inference = None if self.shrunken else self.inference
        return profiles(self.predictor, self.layout, self.units, inference)

    def node_values(self) -> pd.DataFrame:
        return self.by_node(self.predictor.whole)

    def node_regions(self) -> pd.DataFrame:
        maps, labels = self.design.schema.maps, self.predictor.labels
        return self.site_frame([e.regions_by_site(labels[b]) for b, e in maps.items()]).astype(
            np.int64
        )

    def by_node(self, values: Sequence[np.ndarray]) -> pd.DataFrame:
        """The (n_nodes, k) values of every block, under the columns of ``local_params``."""
        return self.site_frame([e.by_site(values[b]) for b, e in self.design.schema.maps.items()])

    def site_frame(self, parts: list[np.ndarray]) -> pd.DataFrame:
        if self.graph is None:
            return pd.DataFrame()
        return pd.DataFrame(np.hstack(parts), self.graph.ids, self.design.schema.site_columns)

    def by_site(self, by_node: pd.DataFrame) -> pd.DataFrame:
        """A table by node, on the index of ``local_params``."""
        if sites := self.design.sites:
            return by_node.iloc[sites.shown].set_axis(sites.shown_index.copy())
        return pd.DataFrame(index=None if self.wording else self.design.by_row(self.eta).index)

    @cached_property
    def eta(self) -> Floats:
        """The linear predictor of every row, with the offset and the log of the exposure."""
        own = self.predictor
        return self.design.problem.linear_predictor(own.coef, own.whole, own.curves)

    @property
    def rows(self) -> np.ndarray:
        """Which rows of the design are those of ``problem``."""
        return self.held.part.rows if self.held else np.arange(len(self.problem.y))

    @property
    def is_binary(self) -> bool:
        return self.family.has_trials and bool((self.design.size == 1).all())

    def pearson(self) -> Floats:
        return self.family.pearson(self.design.problem.y, self.eta, self.design.problem.weights)

    def deviances(self) -> Floats:
        whole = self.design.problem
        return whole.weights * np.maximum(self.family.deviance(whole.y, self.eta), 0)

    # The measures of fit are described in `FusedResults`.

    @cached_property
    def nobs(self) -> int:
        return len(self.design.problem.y)

    @property
    def df_model(self) -> float:
        return self.df - self.design.has_constant

    @cached_property
    def df_resid(self) -> float:
        return len(self.problem.y) - self.df

    @cached_property
    def ssr(self) -> float:
        whole, mean = self.design.problem, self.family.mean(self.eta)
        return float((whole.weights * self.design.trials) @ (whole.y - mean) ** 2)

    @cached_property
    def deviance(self) -> float:
        return float(self.deviances().sum())

    @cached_property
    def pearson_chi2(self) -> float:
        whole = replace(self.design.problem, family=self.family, noise=self.problem.noise)
        return float(np.sum(whole.standardised(self.eta) ** 2))

    @property
    def dispersion(self) -> float:
        return self.pearson_chi2 / (self.nobs - self.df) if self.nobs > self.df else np.nan

    @cached_property
    def rho(self) -> float | None:
        return self.problem.noise.rho

    @cached_property
    def scale(self) -> float:
        if self.mixed:
            return self.mixed.scale
        held, quasi = self.held, self.cov.name == "quasi"
        if held is not None and held.split.scale is not None and not quasi:
            return held.split.scale
        if not (self.family.has_scale or quasi):
            return 1.0
        if held is None:
            return self.dispersion
        resid = self.problem.standardised(self.eta[self.rows] + np.log(held.part.exposure))
        return float(resid @ resid) / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def rsquared(self) -> float:
        whole = replace(self.design.problem, family=self.family)
        total = null_deviance(whole, self.design.has_constant)
        return (
            1 - self.deviance / total if total > (0 if self.family.has_scale else 1e-6) else np.nan
        )

    @cached_property
    def llf(self) -> float:
        if self.mixed and self.mixed.discount is not None:
            return self.mixed.llf
        whole, trials = self.design.problem, self.design.trials
        own = self.family.log_likelihood(
            whole.y, self.eta, whole.weights, trials, self.pearson_chi2
        )
        return own + self.problem.noise.log_det

    def criterion(self, price: float) -> float:
        """Minus twice the log-likelihood, plus a price for each coefficient."""
        return -2 * self.llf + float(price) * self.df

    @cached_property
    def inference(self) -> Inference:
        """The sampling distribution of the parameters."""
        if self.refit is None:
            raise InputError(
                "A shrunken estimate has no standard errors, intervals or tests. Call refit() for "
                "the unpenalised fit on the same regions, which has them."
            )
        has_scale, outcome = self.family.has_scale, self.outcome
        plain = Inference(self.refit, self.names, self.scale, self.df_resid, has_scale)
        if self.cov.is_robust and len(self.names):
            given, params = (self.problem, outcome.partition), self.params / self.units
            if outcome.shrunken is not None:
                params = maximum_likelihood(*given, outcome.loss_weights).fit.params
            regression = Regression.at(*given, params, outcome.loss_weights)
            corrected = self.family.is_linear
            return robust_distribution(
                self.cov, plain, regression, self.rows, self.units, corrected
            )
        if self.held and (split := self.held.split).scale and has_scale:
            # The variance does not come from this fit's residuals, nor do its degrees of freedom.
            return replace(plain, df_resid=split.df or self.df_resid, use_t=split.df is not None)
        return plain
