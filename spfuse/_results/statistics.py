"""Fitted values, residuals and measures of fit, for any family."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spfuse._inference.estimate.record import Estimate


class FitStatistics:
    """The part of `FusedResults` that measures how well it fits."""

    _estimate: Estimate

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response at each row that was used, offset and exposure included.

        For a binomial response without ``exposure``, this is the probability of a success.
        """
        return self._fitted_on("mean")

    @property
    def resid(self) -> pd.Series:
        """The response less its expected value; for the binomial, in successes."""
        fit, design = self._estimate, self._estimate.design
        return design.by_row((design.problem.y - fit.family.mean(fit.eta)) * design.trials)

    @property
    def resid_response(self) -> pd.Series:
        """`resid`, under its name in statsmodels' GLM."""
        return self.resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation at a dispersion of one."""
        return self._estimate.design.by_row(self._estimate.pearson())

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of each row's part of the `deviance`, with the sign of `resid`."""
        fit = self._estimate
        return fit.design.by_row(np.sign(fit.pearson()) * np.sqrt(fit.deviances()))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.nobs

    @property
    def df_model(self) -> float:
        """The number of free coefficients, less one for a constant. Borders are not counted.

        A field counts by its effective degrees of freedom.
        """
        return self._estimate.df_model

    @property
    def df_resid(self) -> float:
        """`nobs`, or the rows that thinning held back, less the number of free coefficients."""
        return self._estimate.df_resid

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._estimate.ssr

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a perfect fit; `ssr` for a Gaussian response."""
        return self._estimate.deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`; with spatial errors, once whitened."""
        return self._estimate.pearson_chi2

    @property
    def dispersion(self) -> float:
        """`pearson_chi2` for each degree of freedom: over one if counts are overdispersed."""
        return self._estimate.dispersion

    @property
    def alpha(self) -> float | None:
        """The negative binomial's variance is ``mean + alpha * mean**2``. Else None."""
        return self._estimate.family.alpha or None

    @property
    def rho(self) -> float | None:
        """With ``errors="spatial"``, how much of its neighbours' mean error a site takes on."""
        return self._estimate.rho

    @property
    def scale(self) -> float:
        """What multiplies the covariance: `dispersion` if Gaussian or "quasi", and else one.

        After thinning, it is the variance or the dispersion of the part held back. With fields or
        robust noise it is estimated in the fit; for Student's t, it is the square of the scale.
        """
        return self._estimate.scale

    @property
    def rsquared(self) -> float:
        """The share of the deviance explained, beyond a constant if the model has one.

        It counts every row in full, even under robust noise.
        """
        return self._estimate.rsquared

    @property
    def llf(self) -> float:
        """The log-likelihood; for a Gaussian response, at the variance that maximises it.

        It takes any fields as known, and under robust noise is Student's.
        """
        return self._estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion; with fields, the conditional one, on effective df."""
        return self._estimate.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return self._estimate.criterion(np.log(self.nobs))

    def _fitted_on(self, which: str) -> pd.Series:
        design, eta = self._estimate.design, self._estimate.eta
        if not self._estimate.family.has_trials:
            eta = eta - np.log(design.size)
        exposure = None if design.schema.exposure is None else design.size
        return design.by_row(self._estimate.family.on_scale(which, eta, exposure))
