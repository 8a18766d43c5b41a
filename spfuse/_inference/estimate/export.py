"""A refit as statsmodels' own results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.design import Design
from spfuse._design.noise import refuse_if_mixed
from spfuse._errors import InputError
from spfuse._inference.estimate.fitting import refitted
from spfuse._inference.estimate.record import Estimate

_MOST_DENSE_CELLS = 250_000_000  # 2 GB, of which statsmodels makes several copies


def to_statsmodels(fit: Estimate) -> Any:
    refuse_if_mixed(fit.problem, "to_statsmodels()", "Use this result's own tests and intervals")
    design, layout, names = _fitted_design(fit), fit.layout, fit.names
    if fit.nobs * len(names) > _MOST_DENSE_CELLS:
        raise InputError(
            f"statsmodels needs a dense design, and {fit.nobs:,} rows by {len(names):,} "
            "parameters is too large. refit() gives the same estimates and tests without one."
        )
    kept, solved = layout.elimination()
    columns = (layout.design() @ solved)[design.user_order].toarray()
    index = design.by_row(design.size).index
    exog = pd.DataFrame(columns / fit.units[kept], index, names[kept])
    if fit.family.is_linear:
        theirs = _least_squares(fit, design, exog)
    else:
        theirs = _glm(refitted(fit), design, exog, kept)
    if fit.cov.is_robust and theirs.cov_type == "nonrobust":  # statsmodels has no such estimator
        own = refitted(fit)
        theirs._results.cov_params_default = own.inference.covariance()[kept][:, kept]
        theirs._results.cov_type, theirs._results.use_t = own.cov.name, own.inference.use_t
        theirs._results.cov_kwds = {"description": " ".join(own.cov.notes)}
        theirs._results._cache.clear()
    return theirs


def _fitted_design(fit: Estimate) -> Design:
    """The rows that the estimate was fitted to: after thinning, the part held back."""
    design = fit.design
    if fit.held is None:
        return design
    part, binomial = fit.held.part, fit.family.has_trials
    size = part.trials if binomial else part.exposure * design.size[part.rows]
    return replace(design, problem=part.problem, rows=design.rows[part.rows], size=size)


def _least_squares(fit: Estimate, design: Design, exog: pd.DataFrame) -> Any:
    from statsmodels.regression.linear_model import GLS, OLS, WLS

    problem = design.problem
    endog = design.by_row(problem.y - problem.offset).rename(design.schema.response)
    options = fit.cov.for_statsmodels(fit.rows[design.user_order])
    if not fit.problem.noise.is_independent:
        if fit.nobs**2 > _MOST_DENSE_CELLS / 4:
            raise InputError(
                f"statsmodels' GLS needs the dense covariance of all {fit.nobs:,} rows, which "
                "is too large. This result has the same estimates and tests without one."
            )
        root = np.linalg.inv(fit.problem.whiten(np.eye(fit.nobs)))[design.user_order]
        return GLS(endog, exog, root @ root.T, hasconst=design.has_constant).fit()
    own = fit.outcome.loss_weights
    if own is not None and np.ptp(own / problem.weights) > 1e-12:
        theirs = WLS(endog, exog, own[design.user_order], hasconst=design.has_constant).fit()
        theirs._results.cov_params_default = refitted(fit).inference.covariance()
        return theirs
    if (problem.weights == 1).all():
        model = OLS(endog, exog, hasconst=design.has_constant)
    else:
        model = WLS(endog, exog, problem.weights[design.user_order], hasconst=design.has_constant)
    if options or fit.held is None or fit.held.split.scale is None:
        return model.fit(**options)
    own_df, use_t = fit.inference.df_resid, fit.inference.use_t
    theirs = model.fit(cov_type="fixed scale", cov_kwds={"scale": fit.scale}, use_t=use_t)
    theirs._results.df_resid_inference = own_df
    return theirs


def _glm(fit: Estimate, design: Design, exog: pd.DataFrame, kept: np.ndarray) -> Any:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    problem, order = design.problem, design.user_order
    y = np.round(problem.y * design.trials) if fit.family.has_trials else problem.y
    endog = design.by_row(y).rename(design.schema.response)
    size, offset = design.size[order], problem.offset[order]
    kind, link = fit.family.statsmodels
    shape = {"alpha": fit.problem.family.alpha} if fit.family.alpha else {}
    family = getattr(families, kind)(getattr(families.links, link)(), **shape)
    options: dict[str, Any] = {"family": family, "hasconst": design.has_constant}
    if fit.family.has_trials:
        if (size != 1).any():
            endog = pd.concat([endog, (size - endog).rename("failures")], axis=1)
    elif design.schema.exposure is not None:
        options["exposure"], offset = size, offset - np.log(size)
    if design.schema.offset is not None or (fit.thinned and offset.any()):
        options["offset"] = offset
    if ((weights := (problem.weights / design.trials)[order]) != 1).any():
        options["var_weights"] = weights
    scale = None if fit.scale == 1 else fit.scale
    robust = fit.cov.for_statsmodels(fit.rows[order])
    return GLM(endog, exog, **options).fit(start_params=fit.params[kept], scale=scale, **robust)
