"""A refit as statsmodels' own results."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._core.families.base import Binomial, NegativeBinomial
from spfuse._design.design import Design
from spfuse._errors import InputError

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults

_MOST_DENSE_CELLS = 250_000_000  # 2 GB, of which statsmodels makes several copies


def to_statsmodels(result: FusedResults) -> Any:
    design, layout, names = _fitted_design(result), result._layout, result._names
    if result.nobs * len(names) > _MOST_DENSE_CELLS:
        raise InputError(
            f"statsmodels needs a dense design, and {result.nobs:,} rows by {len(names):,} "
            "parameters is too large. refit() gives the same estimates and tests without one."
        )
    kept, solved = layout.elimination()
    columns = (layout.design() @ solved)[design.user_order].toarray()
    index = design.by_row(design.size).index
    exog = pd.DataFrame(columns / result._units[kept], index, names[kept])
    if result._is_gaussian:
        fit = _least_squares(result, design, exog)
    else:
        fit = _glm(result.refit(), design, exog, kept)
    if result._cov.is_robust and fit.cov_type == "nonrobust":  # statsmodels has no such estimator
        own = result.refit()
        fit._results.cov_params_default = own.cov_params().to_numpy()[kept][:, kept]
        fit._results.cov_type, fit._results.use_t = own._cov_type, own._inference.use_t
        fit._results.cov_kwds = {"description": " ".join(own._cov.notes)}
        fit._results._cache.clear()
    return fit


def _fitted_design(result: FusedResults) -> Design:
    """The rows that the estimate was fitted to: after thinning, the part held back."""
    design = result._design
    if result._held is None:
        return design
    part, binomial = result._held.part, isinstance(result._family, Binomial)
    size = part.trials if binomial else part.exposure * design.size[part.rows]
    return replace(design, problem=part.problem, rows=design.rows[part.rows], size=size)


def _least_squares(result: FusedResults, design: Design, exog: pd.DataFrame) -> Any:
    from statsmodels.regression.linear_model import GLS, OLS, WLS

    problem = design.problem
    endog = design.by_row(problem.y - problem.offset).rename(design.schema.response)
    options = result._cov.for_statsmodels(result._problem_rows[design.user_order])
    if errors := result._problem.errors:
        if result.nobs**2 > _MOST_DENSE_CELLS / 4:
            raise InputError(
                f"statsmodels' GLS needs the dense covariance of all {result.nobs:,} rows, which "
                "is too large. This result has the same estimates and tests without one."
            )
        root = np.linalg.inv(errors.whiten(np.eye(result.nobs)))[design.user_order]
        return GLS(endog, exog, root @ root.T, hasconst=design.has_constant).fit()
    own = result._outcome.loss_weights
    if own is not None and np.ptp(own / problem.weights) > 1e-12:
        fit = WLS(endog, exog, own[design.user_order], hasconst=design.has_constant).fit()
        fit._results.cov_params_default = result.refit().cov_params().to_numpy()
        return fit
    if (problem.weights == 1).all():
        model = OLS(endog, exog, hasconst=design.has_constant)
    else:
        model = WLS(endog, exog, problem.weights[design.user_order], hasconst=design.has_constant)
    if options or result._held is None or result._held.scale is None:
        return model.fit(**options)
    own_df, use_t = result._inference.df_resid, result._inference.use_t
    fit = model.fit(cov_type="fixed scale", cov_kwds={"scale": result.scale}, use_t=use_t)
    fit._results.df_resid_inference = own_df
    return fit


def _glm(result: FusedResults, design: Design, exog: pd.DataFrame, kept: np.ndarray) -> Any:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    problem, order = design.problem, design.user_order
    endog = design.by_row(np.round(problem.y * design.trials)).rename(design.schema.response)
    size, offset = design.size[order], problem.offset[order]
    options: dict[str, Any] = {"family": families.Poisson(), "hasconst": design.has_constant}
    if isinstance(result._family, Binomial):
        options["family"] = families.Binomial()
        if (size != 1).any():
            endog = pd.concat([endog, (size - endog).rename("failures")], axis=1)
    elif design.schema.exposure is not None:
        options["exposure"], offset = size, offset - np.log(size)
    if isinstance(result._family, NegativeBinomial):
        options["family"] = families.NegativeBinomial(alpha=result._problem.family.alpha)
    if design.schema.offset is not None or (result._thinned and offset.any()):
        options["offset"] = offset
    if ((weights := (problem.weights / design.trials)[order]) != 1).any():
        options["var_weights"] = weights
    scale = None if result.scale == 1 else result.scale
    robust = result._cov.for_statsmodels(result._problem_rows[order])
    return GLM(endog, exog, **options).fit(start_params=result._params[kept], scale=scale, **robust)
