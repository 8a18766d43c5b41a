"""Standard errors, intervals and tests, with their labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from spfuse._inference.estimate.contrasts import contrast_table
from spfuse._inference.estimate.rates import rate_table, ratio_table
from spfuse._inference.estimate.record import Estimate
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class FitUncertainty:
    """The part of `FusedResults` that says how sure the estimate is."""

    _estimate: Estimate

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that the data do not determine."""
        return self._by_param(self._estimate.inference.bse)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._by_param(self._estimate.inference.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._by_param(self._estimate.inference.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            Intervals have the nominal level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        return pd.DataFrame(self._estimate.inference.intervals(alpha), self._estimate.names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(
            self._estimate.inference.covariance(), self._estimate.names, self._estimate.names
        )

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"x1[0] = x1[1], z = 0"``, a matrix R for ``R @ params = 0``, or a
            pair ``(R, q)`` for ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._estimate.inference.t_test(r_matrix)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            An F test, or else a chi-square one. By default F where `t_test` uses Student's t.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._estimate.inference.wald_test(
            r_matrix, self._estimate.inference.use_t if use_f is None else use_f
        )

    def rates(self, *, per: float = 1.0, alpha: float = 0.05) -> pd.DataFrame:
        """Each intercept of a model of counts, as a rate.

        It is the rate in the first period, at baseline levels, with other columns at zero. Under
        ``varying()`` and ``smooth()`` it is a region's level, where the field is zero.

        Parameters
        ----------
        per : float
            The rate is for this many units of exposure, or this many trials.
        alpha : float
            Intervals have the nominal level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The ``rate`` and, unless the fit is shrunken, its ``lower`` and ``upper`` limits.
        """
        return rate_table(self._estimate, per, alpha)

    def ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Rate ratios, or for the binomial odds ratios.

        Each region of the intercept is set against region 0, each segment or level against its
        baseline, and any other coefficient is for one more unit of its column. Under
        ``varying()`` and ``smooth()`` these are ratios of levels, without the fields.

        Parameters
        ----------
        alpha : float
            Intervals have the nominal level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The ``ratio`` and, unless the fit is shrunken, its ``lower`` and ``upper`` limits.
        """
        return ratio_table(self._estimate, alpha)

    def contrasts(self, *, alpha: float = 0.05, adjust: str = "holm") -> pd.DataFrame:
        """The difference across each border, at each change point and between groups of levels.

        Parameters
        ----------
        alpha : float
            Intervals have the nominal level ``1 - alpha``.
        adjust : str
            How p-values allow for there being many: a method of statsmodels' ``multipletests``.
            No method allows for the search; for that, fit with ``inference="thinning"``, which is
            for models without fields or robust noise.

        Returns
        -------
        DataFrame
            A row for each contrast: its ``term``, ``difference``, ``std_err``, ``lower``,
            ``upper``, ``pvalue`` and ``pvalue_adjusted``.
        """
        return contrast_table(self._estimate, alpha, adjust)

    def _by_param(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._estimate.names, copy=True)
