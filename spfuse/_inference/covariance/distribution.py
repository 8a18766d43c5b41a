"""Standard errors and tests of an unpenalised fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, first_few, warn
from spfuse._formula.parse import linear_constraint
from spfuse._linalg.refit import Refit
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property
from spfuse._util.options import significance_level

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
    doubtful: Bools | None = None  # those whose robust variance rests on too little
    doubts: tuple[str, ...] = ()  # sentences on them

    @cached_property
    def bse(self) -> Floats:
        variance = np.where(self.fit.determined, self.fit.covariance.diagonal(), np.nan)
        return self.root(self.scale * variance)

    def errors(self, matrix: Any) -> Floats:
        """The standard errors of a sparse ``matrix @ params``; NaN for any not determined."""
        covariance = self.fit.covariance
        variance = replace(covariance, basis=sparse.csr_array(matrix @ covariance.basis)).diagonal()
        variance[abs(matrix) @ ~self.fit.determined > 0] = np.nan
        return self.root(self.scale * variance)

    def root(self, variance: Floats) -> Floats:
        """Standard errors; NaN, with a warning, where a robust variance is negative."""
        if self.doubtful is not None and (negative := variance < 0).any():
            warn(
                f"{negative.sum():,} of these robust variances are negative, and so have no "
                "standard error. With cov_type='conley', try a shorter cutoff or Bartlett's kernel."
            )
            return np.sqrt(np.where(negative, np.nan, variance))
        return np.sqrt(np.maximum(variance, 0))

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.fit.params / self.bse

    @property
    def pvalues(self) -> Floats:
        return self.two_sided(self.tvalues)

    def two_sided(self, t: Floats) -> Floats:
        from scipy.special import ndtr, stdtr

        return 2 * (stdtr(self.df_resid, -np.abs(t)) if self.use_t else ndtr(-np.abs(t)))

    def quantile(self, alpha: float) -> float:
        """The half width of a ``1 - alpha`` interval, in standard errors."""
        from scipy.special import ndtri, stdtrit

        level = 1 - significance_level(alpha) / 2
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
        sd = self.root(np.diag(covariance))
        t = (effect - null) / sd
        if self.use_t:
            return ContrastResults(effect=effect, t=t, sd=sd, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")

    def wald_test(self, hypotheses: object, use_f: bool) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults

        effect, null, covariance = self._contrasts(hypotheses)
        sd = self.root(np.diag(covariance))
        statistic, count = np.nan, len(effect)
        if (sd > 0).all():
            t, correlation = (effect - null) / sd, covariance / np.outer(sd, sd)
            solution, _, rank, _ = np.linalg.lstsq(correlation, t, rcond=1e-13)
            statistic, count = float(t @ solution), int(rank)
            if self.doubtful is not None and not self._supports(hypotheses, correlation):
                statistic = np.nan
        if use_f:
            return ContrastResults(F=statistic / count, df_denom=self.df_resid, df_num=count)
        return ContrastResults(
            statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
        )

    def _supports(self, hypotheses: object, correlation: Floats) -> bool:
        """Whether a robust covariance is positive in each direction that the hypotheses span."""
        matrix, _ = linear_constraint(hypotheses, list(self.names))
        spanned = np.linalg.matrix_rank(matrix @ self.fit.covariance.basis)
        if (positive := int((np.linalg.eigvalsh(correlation) > 1e-12).sum())) < spanned:
            warn(
                f"The robust covariance is positive in only {positive:,} of the {spanned:,} "
                "directions tested, so there is no joint test. Test fewer hypotheses at once."
            )
        return bool(positive >= spanned)

    def _contrasts(self, hypotheses: object) -> tuple[Floats, Floats, Floats]:
        """The estimate of each contrast, its value under the hypothesis, and their covariance."""
        matrix, null = linear_constraint(hypotheses, list(self.names))
        undetermined = matrix.any(axis=0) & ~self.fit.determined
        if undetermined.any():
            robust = " or its robust variance" * (self.doubtful is not None)
            raise InputError(
                f"The data do not determine {first_few(self.names[undetermined])}{robust}, so it "
                "cannot be tested."
            )
        covariance = self.scale * matrix @ self.fit.covariance.times(matrix.T)
        return matrix @ self.fit.params, null, covariance
