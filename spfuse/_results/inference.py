"""Standard errors and tests of an unpenalised fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spfuse._arrays import Floats
from spfuse._errors import InputError, first_few
from spfuse._formula.parse import linear_constraint
from spfuse._solvers.refit import Refit

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


@dataclass(frozen=True, eq=False)
class Inference:
    """The sampling distribution of a refit's parameters, given its regions."""

    fit: Refit
    names: pd.Index
    scale: float
    df_resid: float
    use_t: bool  # or else the normal distribution

    @cached_property
    def bse(self) -> Floats:
        variance = np.where(self.fit.determined, self.fit.covariance.diagonal(), np.nan)
        return np.sqrt(self.scale * variance)

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.fit.params / self.bse

    @property
    def pvalues(self) -> Floats:
        from scipy.special import ndtr, stdtr

        if not self.use_t:
            return 2 * ndtr(-np.abs(self.tvalues))
        return 2 * stdtr(self.df_resid, -np.abs(self.tvalues))

    def quantile(self, alpha: float) -> float:
        """The half width of a ``1 - alpha`` interval, in standard errors."""
        from scipy.special import ndtri, stdtrit

        if not isinstance(alpha, float) or not 0 < alpha < 1:
            raise InputError(
                f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, but got {alpha!r}."
            )
        level = 1 - alpha / 2
        return float(stdtrit(self.df_resid, level) if self.use_t else ndtri(level))

    def intervals(self, alpha: float) -> Floats:
        return self.fit.params[:, None] + np.outer(self.quantile(alpha) * self.bse, [-1, 1])

    def covariance(self) -> Floats:
        matrix = self.scale * self.fit.covariance.times(np.eye(len(self.names)))
        matrix[~self.fit.determined] = np.nan
        return (matrix + matrix.T) / 2

    def t_test(self, hypotheses: object) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults

        effect, null, covariance = self._contrasts(hypotheses)
        sd = np.sqrt(np.diag(covariance))
        t = (effect - null) / sd
        if self.use_t:
            return ContrastResults(effect=effect, t=t, sd=sd, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")

    def wald_test(self, hypotheses: object, use_f: bool) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults

        effect, null, covariance = self._contrasts(hypotheses)
        sd = np.sqrt(np.diag(covariance))
        statistic, count = np.nan, len(effect)
        if (sd > 0).all():
            t, correlation = (effect - null) / sd, covariance / np.outer(sd, sd)
            solution, _, rank, _ = np.linalg.lstsq(correlation, t, rcond=1e-13)
            statistic, count = float(t @ solution), int(rank)
        if use_f:
            return ContrastResults(F=statistic / count, df_denom=self.df_resid, df_num=count)
        return ContrastResults(
            statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
        )

    def _contrasts(self, hypotheses: object) -> tuple[Floats, Floats, Floats]:
        """The estimate of each contrast, its value under the hypothesis, and their covariance."""
        matrix, null = linear_constraint(hypotheses, list(self.names))
        undetermined = matrix.any(axis=0) & ~self.fit.determined
        if undetermined.any():
            raise InputError(
                f"The data do not determine {first_few(self.names[undetermined])}, so it cannot "
                "be tested."
            )
        covariance = self.scale * matrix @ self.fit.covariance.times(matrix.T)
        return matrix @ self.fit.params, null, covariance
