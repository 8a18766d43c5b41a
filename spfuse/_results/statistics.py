"""The unpenalised fit, and fitted values, residuals and measures of fit, for any family."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spfuse._core.families.base import Binomial, Family, Gaussian, NegativeBinomial
from spfuse._core.problem import Outcome, Problem
from spfuse._design.design import Design
from spfuse._errors import ConvergenceWarning, first_few, warn
from spfuse._linalg.glm import maximum_likelihood, null_deviance
from spfuse._linalg.refit import Refit
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property

if TYPE_CHECKING:
    from spfuse._inference.thinning.options import HeldBack


class FitStatistics:
    """The part of `FusedResults` that fits the rows, and measures how well."""

    _design: Design
    _problem: Problem  # what the estimate was fitted to, with its family and errors as estimated
    _held: HeldBack | None
    _outcome: Outcome
    _names: pd.Index
    _unbounded: Bools
    _converged: bool
    _family: Family  # of the user's response
    _fitted: Floats  # the linear predictor, with the offset and the log of the exposure
    _df: float
    _cov_type: str

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response at each row that was used, offset and exposure included.

        For a binomial response without ``exposure``, this is the probability of a success.
        """
        return self._fitted_on("mean")

    @property
    def resid(self) -> pd.Series:
        """The response less its expected value; for the binomial, in successes."""
        error = self._design.problem.y - self._family.mean(self._fitted)
        return self._design.by_row(error * self._design.trials)

    @property
    def resid_response(self) -> pd.Series:
        """`resid`, under its name in statsmodels' GLM."""
        return self.resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation at a dispersion of one."""
        return self._design.by_row(self._pearson())

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of each row's part of the `deviance`, with the sign of `resid`."""
        return self._design.by_row(np.sign(self._pearson()) * np.sqrt(self._deviances()))

    @cached_property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._fitted)

    @property
    def df_model(self) -> float:
        """The number of free coefficients, less one for a constant. Borders are not counted."""
        return self._df - self._design.has_constant

    @cached_property
    def df_resid(self) -> float:
        """`nobs`, or the rows that thinning held back, less the number of free coefficients."""
        return len(self._problem.y) - self._df

    @cached_property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        problem, mean = self._design.problem, self._family.mean(self._fitted)
        return float((problem.weights * self._design.trials) @ (problem.y - mean) ** 2)

    @cached_property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a perfect fit; `ssr` for a Gaussian response."""
        return float(self._deviances().sum())

    @cached_property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`; with spatial errors, once whitened."""
        errors, resid = self._problem.errors, self._design.problem.y - self._fitted
        return float(np.sum((errors.whiten(resid) if errors else self._pearson()) ** 2))

    @property
    def dispersion(self) -> float:
        """`pearson_chi2` for each degree of freedom: over one if counts are overdispersed."""
        return self.pearson_chi2 / (self.nobs - self._df) if self.nobs > self._df else np.nan

    @property
    def alpha(self) -> float | None:
        """The negative binomial's variance is ``mean + alpha * mean**2``. Else None."""
        return self._family.alpha if isinstance(self._family, NegativeBinomial) else None

    @cached_property
    def rho(self) -> float | None:
        """With ``errors="spatial"``, how much of its neighbours' mean error a site takes on."""
        return self._problem.errors.rho if self._problem.errors else None

    @cached_property
    def scale(self) -> float:
        """What multiplies the covariance: `dispersion` if Gaussian or "quasi", and else one.

        After thinning, it is the variance or the dispersion of the part held back.
        """
        held, quasi = self._held, self._cov_type == "quasi"
        if held is not None and held.scale is not None and not quasi:
            return held.scale
        if not (self._is_gaussian or quasi):
            return 1.0
        if held is None:
            return self.dispersion
        problem, eta = self._problem, self._fitted[held.part.rows] + np.log(held.part.exposure)
        resid = problem.family.pearson(problem.y, eta, problem.weights)
        resid = problem.errors.whiten(problem.y - eta) if problem.errors else resid
        return float(resid @ resid) / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def rsquared(self) -> float:
        """The share of the deviance explained, beyond a constant if the model has one."""
        problem = replace(self._design.problem, family=self._family)
        total = null_deviance(problem, self._design.has_constant)
        return 1 - self.deviance / total if total > (0 if self._is_gaussian else 1e-6) else np.nan

    @cached_property
    def llf(self) -> float:
        """The log-likelihood; for a Gaussian response, at the variance that maximises it."""
        problem, trials = self._design.problem, self._design.trials
        if not self._is_gaussian:
            density = self._family.log_density(problem.y, self._fitted, trials)
            return float((problem.weights / trials) @ density)
        if self.ssr == 0:
            return np.inf
        errors, variance = self._problem.errors, self.pearson_chi2 / self.nobs
        log_det = np.log(problem.weights).sum() + (2 * errors.log_det if errors else 0.0)
        return float(log_det - self.nobs * (np.log(2 * np.pi * variance) + 1)) / 2

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._df

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._df

    @property
    def _is_gaussian(self) -> bool:
        return isinstance(self._family, Gaussian)

    @property
    def _is_binary(self) -> bool:
        return isinstance(self._family, Binomial) and bool((self._design.size == 1).all())

    def _maximise(self) -> Refit:
        """The unpenalised fit, with a warning if it is not a finite maximum."""
        problem, outcome, held = self._problem, self._outcome, self._held
        start = replace(problem, family=replace(problem.family, alpha=self._family.alpha))
        best = maximum_likelihood(start, outcome.partition, outcome.loss_weights)
        self._family, self._unbounded = best.family, best.unbounded
        self._problem = replace(problem, family=best.family, errors=best.errors)
        if held is not None:
            alpha = best.family.alpha * held.part.exposure
            self._family = replace(self._design.problem.family, alpha=alpha)
        if best.unbounded.any():
            warn(
                f"No finite estimate is best for {first_few(self._names[best.unbounded], 3)}, as "
                f"the rows{' held back' if held else ''} have no cases, or one outcome. Such "
                "estimates are given extreme values and no standard errors."
            )
        if not best.converged:
            self._converged = False
            warn("The fit on the regions stopped short of its maximum.", ConvergenceWarning)
        return best.fit

    def _fitted_on(self, which: str) -> pd.Series:
        design, eta = self._design, self._fitted
        if not isinstance(self._family, Binomial):
            eta = eta - np.log(design.size)
        exposure = None if design.schema.exposure is None else design.size
        return design.by_row(self._family.on_scale(which, eta, exposure))

    def _pearson(self) -> Floats:
        problem = self._design.problem
        return self._family.pearson(problem.y, self._fitted, problem.weights)

    def _deviances(self) -> Floats:
        problem = self._design.problem
        return problem.weights * np.maximum(self._family.deviance(problem.y, self._fitted), 0)
