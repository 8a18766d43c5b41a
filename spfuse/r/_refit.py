"""An unpenalised fit and its standard errors, against lm and glm."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._results.results import FusedResults
from spfuse.r._reported import reported_pairs
from spfuse.r._session import call_r
from spfuse.r._table import check_cells, comparison

_TOLERANCE = 1e-6

# `to_params` turns the coefficients of X into the parameters that the result reports.
_FIT = """function(y, X, w, loss_w, off, trials, family, alpha, quasi, to_params) {
  pivoted <- qr(X * sqrt(w), tol = 1e-10)
  kept <- sort(pivoted$pivot[seq_len(pivoted$rank)])
  X <- X[, kept, drop = FALSE]
  to_params <- to_params[, kept, drop = FALSE]
  model <- if (length(kept)) y ~ 0 + X + offset(off) else y ~ 0 + offset(off)
  df <- length(y) - length(kept)
  if (family == "gaussian") {
    fit <- lm(model, weights = loss_w, tol = 1e-12)
    deviance <- sum(w * resid(fit)^2)
    scale <- deviance / df
    llf <- sum(dnorm(resid(fit), 0, sqrt(deviance / length(y) / w), log = TRUE))
  } else {
    law <- switch(family, poisson = poisson(), binomial = binomial(),
                  MASS::negative.binomial(1 / alpha))
    control <- glm.control(epsilon = 1e-12, maxit = 100)
    fit <- suppressWarnings(glm(model, law, weights = w, control = control))
    # glm's covariance is that of its last step but one, so take one more.
    fit <- suppressWarnings(glm(model, law, weights = w, control = control, start = coef(fit)))
    deviance <- deviance(fit)
    scale <- if (quasi) sum(resid(fit, "pearson")^2) / df else 1
    negative <- function(a) sum(w * dnbinom(y, 1 / a, mu = fitted(fit), log = TRUE))
    llf <- switch(family,
      poisson = sum(w * dpois(y, fitted(fit), log = TRUE)),
      binomial = sum(w / trials * dbinom(round(y * trials), trials, fitted(fit), log = TRUE)),
      negative(alpha))
    if (!is.null(alpha))
      alpha <- exp(optimize(function(a) negative(exp(a)), c(-14, 7), maximum = TRUE,
                            tol = 1e-9)$maximum)
  }
  V <- if (length(kept)) suppressWarnings(summary(fit))$cov.unscaled else matrix(0, 0, 0)
  if (any(loss_w != w)) V <- V %*% crossprod(X * (loss_w / sqrt(w))) %*% V
  params <- drop(to_params %*% as.numeric(coef(fit)))
  bse <- sqrt(scale * rowSums((to_params %*% V) * to_params))
  t_df <- if (family != "gaussian") Inf else if (df > 0) df else NA
  list(params = params, bse = bse, pvalues = 2 * pt(-abs(params / bse), t_df),
       half = qt(0.975, t_df) * bse, fitted = unname(fitted(fit)), deviance = deviance,
       llf = llf, df = df, alpha = alpha)
}"""


def check_refit(result: FusedResults) -> pd.DataFrame:
    """Fit the same regions with lm or glm."""
    fit = result._estimate
    design, layout, problem = fit.design, fit.layout, fit.design.problem
    if fit.thinned or not problem.noise.is_independent:
        what = "inference='thinning'" if fit.thinned else f"errors={problem.noise.name!r}"
        raise InputError(
            f"A fit with {what} has no counterpart in lm or glm. Check the same fit without it, "
            "or compare this one with its to_statsmodels()."
        )
    check_cells(max(result.nobs, layout.size), layout.size)
    solved = layout.elimination()[1]
    own = fit.outcome.loss_weights if fit.family.is_linear else None
    packages = [] if result.alpha is None else ["MASS"]
    r = call_r(
        _FIT,
        packages,
        y=problem.y,
        X=(layout.design() @ solved).toarray(),
        w=problem.weights,
        loss_w=problem.weights if own is None else own,
        off=problem.offset,
        trials=design.trials,
        family=fit.family.name,
        alpha=result.alpha,
        quasi=fit.cov.name == "quasi",
        to_params=fit.units[:, None] * solved.toarray(),
    )

    assert fit.refit is not None
    known = fit.refit.determined
    params, bse = r["params"][known], r["bse"][known]
    # Each parameter is held to its own size, so that a large one hides no error in a small one.
    rounding = 1e-10 * np.abs(params).max(initial=0.0)
    allowed = _TOLERANCE * (np.abs(params) + np.nan_to_num(bse, posinf=0.0)) + rounding
    _, values, curves = layout.unpack(np.where(known, r["params"], result.params) / fit.units)
    pairs: dict[str, tuple[Any, ...]] = {
        "params": (result.params[known], params, allowed),
        **reported_pairs(result, values, curves, design.by_row(r["fitted"] * design.trials)),
        "df_resid": (result.df_resid, r["df"], 0),
    }
    notes = [f"R fitted the same regions with {'lm' if fit.family.is_linear else 'glm'}."]
    noiseless = fit.family.is_linear and r["deviance"][0] <= 1e-22 * problem.weights @ problem.y**2
    if noiseless:
        notes.append("The fit is exact, so its standard errors are not compared.")
    elif fit.cov.name not in ("nonrobust", "quasi"):
        notes.append(f"Base R has no {fit.cov.name} standard errors, so they are not compared.")
    else:
        limits = params[:, None] + np.outer(r["half"][known], [-1, 1])
        pairs |= {
            "bse": (result.bse[known], bse, 10 * _TOLERANCE * bse),
            "pvalues": (result.pvalues[known], r["pvalues"][known], 10 * _TOLERANCE),
            "conf_int": (result.conf_int()[known], limits, np.repeat(20 * allowed, 2)),
            "deviance": (result.deviance, r["deviance"], _slack(result, r["deviance"])),
            "llf": (result.llf, r["llf"], _TOLERANCE * (np.abs(r["llf"]) + result.nobs)),
        }
    if result.alpha is not None and problem.family.estimates:
        pairs["alpha"] = (result.alpha, r["alpha"], 1e-4 * r["alpha"] + 1e-5)
        notes.append("glm took alpha as given; R's alpha is the most likely one for glm's means.")
    if own is not None and (own != problem.weights).any():
        notes.append("The method weights the rows, so R's errors are a sandwich around lm's fit.")
    if not known.all():
        notes.append(f"{np.sum(~known):,} parameters that the data do not determine are left out.")
    return comparison(pairs, tolerance=_TOLERANCE, packages=packages, notes=notes)


def _slack(result: FusedResults, deviance: np.ndarray) -> np.ndarray:
    """A fit to counts may stop anywhere on its way to a deviance of zero."""
    return _TOLERANCE * (deviance + (0 if result._estimate.family.is_linear else result.nobs))
