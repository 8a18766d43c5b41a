"""A fit with fields or robust noise, against mgcv's gam on the same regions.

The two use different bases and each estimates its own variances, so they are held to agree within
a fraction of a standard error. The standard errors are R's, which no fault of ours can widen.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._inference.estimate.record import Estimate
from spfuse._linalg.mixed import student
from spfuse._linalg.mixed.model import MixedModel
from spfuse._results.results import FusedResults
from spfuse._util.arrays import Floats
from spfuse.r._session import call_r
from spfuse.r._table import check_cells, comparison

# In standard errors: for a parameter, for the root mean square over a map, and for any one site.
_PARAMETER, _MAP, _SITE = 0.5, 0.75, 2.5
_BSE = 0.25  # of a standard error, by which ours may differ from it
_UNEVEN = 2.0  # the factor on all those where each side smooths the noise's scale in its own way
_FEWEST_KNOTS, _KNOTS = 30, 100  # for a field; a rough one has twice as many
_MOST_COLUMNS = 1_200
_UNBOUNDED = 10.0  # a standard error on a link's scale, beyond which gam's estimate has run off
# The smoothnesses that mgcv's "gp" basis has, and its codes for their stationary forms.
_MATERN = {0.5: -2, 1.5: -3, 2.5: -4, 3.5: -5}

# A smooth with `by = x` is built by hand, so that it is centred over the sites as ours are.
_FIT = """function(y, X, w, off, family, alpha, scale, node, points, fields, sites, uneven, k,
                 wide) {
  pivoted <- qr(X * sqrt(w), tol = 1e-10)
  kept <- sort(pivoted$pivot[seq_len(pivoted$rank)])
  columns <- if (length(kept)) list(X = X[, kept, drop = FALSE]) else list()
  penalties <- bases <- list()
  if (!is.null(points)) at <- setNames(as.data.frame(points), c("a", "b", "c"))
  for (field in fields) {
    term <- mgcv::s(a, b, c, bs = "gp", k = k, m = field$m)
    smooth <- mgcv::smoothCon(term, at[unique(node), ], absorb.cons = TRUE)[[1]]
    penalty <- eigen(smooth$S[[1]], symmetric = TRUE)
    used <- penalty$values > 1e-10 * penalty$values[1]
    root <- t(t(penalty$vectors[, used, drop = FALSE]) / sqrt(penalty$values[used]))
    basis <- mgcv::PredictMat(smooth, at) %*% root
    name <- paste0("F", length(bases))
    bases[[name]] <- basis / sqrt(mean((basis[node, ] * as.vector(field$x))^2) * ncol(basis))
    columns[[name]] <- bases[[name]][node, , drop = FALSE] * as.vector(field$x)
    penalties[[name]] <- list(diag(ncol(basis)))
  }
  if (length(sites)) {
    bases$Z <- diag(nrow(points))
    columns$Z <- bases$Z[node, ]
    penalties$Z <- sites
  }
  law <- switch(family, gaussian = gaussian(), binomial = quasibinomial(),
                if (isTRUE(alpha > 0)) mgcv::negbin(1 / alpha) else quasipoisson())
  data <- c(columns, list(y = y, off = off))
  design <- do.call(cbind, columns)
  n <- length(y)
  # gam refuses more coefficients than rows, so each penalised one gets a row of almost no weight.
  extra <- if (wide) ncol(design) - length(kept) else 0
  if (wide) {
    owner <- rep(names(columns), vapply(columns, ncol, 0))
    rows <- cbind(matrix(0, extra, length(kept)), diag(extra))
    for (name in names(columns))
      data[[name]] <- rbind(columns[[name]], rows[, owner == name, drop = FALSE])
    data$y <- c(y, rep(mean(y), extra))
    data$off <- c(off, rep(law$linkfun(mean(y)), extra))
  }
  model <- reformulate(c("0", names(columns), "offset(off)"), "y")
  precision <- 1
  for (pass in seq_len(if (uneven) 3 else 1)) {
    if (pass > 1) {
      left <- pmax(1 - fit$hat[seq_len(n)], 0.05)
      spread <- data.frame(at[node, ], square = w * (y - fitted(fit)[seq_len(n)])^2 / left)
      if (wide) scale <- mean(spread$square)
      spread$square <- pmax(spread$square / mean(spread$square), 1e-8)
      variance <- mgcv::gam(square ~ s(a, b, c, bs = "gp", k = min(k, 50), m = -3), Gamma("log"),
                            spread, method = "REML")
      precision <- 1 / fitted(variance)
    }
    data$weight <- c(w * precision, rep(1e-10 * mean(w), extra))
    fit <- mgcv::gam(model, law, data, weights = weight, method = "REML", scale = scale,
                     paraPen = if (length(penalties)) penalties)
  }
  V <- if (scale > 0 || !length(penalties)) fit$Vp else fit$Vp * fit$reml.scale / fit$sig2
  list(coef = unname(coef(fit)), V = unname(V), kept = kept, bases = unname(bases),
       eta = unname(fit$linear.predictors[seq_len(n)]),
       se = sqrt(pmax(rowSums((design %*% V) * design), 0)))
}"""


def check_mixed(result: FusedResults) -> pd.DataFrame:
    """Fit the same regions, fields and site effects with gam."""
    fit = result._estimate
    assert fit.mixed is not None
    solved = fit.layout.elimination()[1].toarray()
    columns = fit.layout.design() @ solved
    size = np.abs(columns).max(axis=0, initial=0)
    size[size == 0] = 1.0
    owners, arguments = _random_effects(fit, len(size))
    problem, discount = fit.problem, fit.mixed.discount
    scale = fit.mixed.scale / (1 + 1 / fit.mixed.nu)  # where a row that is fitted exactly weighs 1
    r = call_r(
        _FIT,
        ["mgcv"],
        y=problem.y,
        X=columns / size,
        w=problem.weights * (1.0 if discount is None else discount),
        off=problem.offset,
        family=fit.family.name,
        alpha=result.alpha,
        scale=-1.0 if fit.family.is_linear and not arguments["wide"] else scale,
        **arguments,
    )
    # Weighted least squares takes Student's weights as known, which overstates the information.
    inflation = 1 / student.efficiency(fit.mixed.nu)
    r["V"], r["se"] = inflation * r["V"], np.sqrt(inflation) * r["se"]
    to_params = np.zeros((len(solved), len(r["coef"])))
    to_params[:, : len(r["kept"])] = (solved / size)[:, r["kept"].astype(int) - 1]

    slack = _UNEVEN if arguments["uneven"] else 1.0
    pairs = _parameters(result, r, fit.units[:, None] * to_params)
    if fit.graph is not None:
        theirs, se = _maps(fit, r, to_params, owners)
        for name, ours in result.local_params.items():
            pairs |= _closeness(f"local_params[{name}]", ours, theirs[name], se[name])
    by_row = fit.design.by_row
    rate = result.fittedvalues.to_numpy() / by_row(fit.design.trials).to_numpy()
    fitted = pd.Series(fit.family.link(rate)), by_row(r["eta"]), by_row(_bounded(fit, r["se"]))
    pairs |= _closeness("fittedvalues" if fit.family.is_linear else "link(fittedvalues)", *fitted)
    pairs = {name: (a, b, slack * allowed) for name, (a, b, allowed) in pairs.items()}
    return comparison(pairs, tolerance=0.0, packages=["mgcv"], notes=_notes(fit, arguments, r))


def _random_effects(fit: Estimate, fixed: int) -> tuple[list[int], dict[str, Any]]:
    """The block of each penalised term, in gam's order, and the arguments that describe them."""
    assert fit.mixed is not None
    model = MixedModel(fit.problem)
    fields = {b: field for b, field in enumerate(fit.predictor.fields) if field}
    drifting = [b for b, field in fields.items() if field.drift_sd]
    with_sites = [b for b, field in fields.items() if field.site_sd]
    uneven = fit.mixed.scale_ratio > 1 + 1e-6
    arguments: dict[str, Any] = {"fields": [], "sites": [], "uneven": uneven}
    arguments |= dict.fromkeys(("node", "points", "k"))
    width = fixed
    if drifting or with_sites or uneven:
        points = model.points - model.points[model.observed].mean(axis=0)
        is_rough = any(fields[b].smoothness < 2 for b in drifting)
        k = min(len(np.unique(points[model.observed], axis=0)) - 1, _KNOTS * (1 + is_rough))
        if drifting and not with_sites:
            k = min(k, max((fit.nobs - fixed - 1) // len(drifting), _FEWEST_KNOTS))
        width += k * len(drifting) + len(points) * len(with_sites)
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        arguments |= {"node": model.map.node + 1, "points": points, "k": k}
    if width > _MOST_COLUMNS:
        raise InputError(
            f"This is too large to check: gam needs {width:,} dense columns, and takes many "
            f"minutes over more than {_MOST_COLUMNS:,}. Check the same model on part of the map."
        )
    if not width:
        raise InputError("This fit is zero everywhere, so it has no counterpart in R.")
    check_cells(fit.nobs, width)
    arguments["wide"] = width > fixed and width >= fit.nobs
    for b in drifting:
        nu = min(_MATERN, key=lambda nu: abs(np.log(nu / fields[b].smoothness)))
        shape = np.array([_MATERN[nu], fields[b].range / np.sqrt(8 * nu), 1.0])
        arguments["fields"].append({"x": fit.problem.blocks[b].x[:, 0], "m": shape})
    for b in with_sites:
        arguments["sites"] = [np.eye(len(model.points))]
        arguments["sites"] += [model.roughness[0].toarray()] if fields[b].carry else []
    return drifting + with_sites, arguments


def _parameters(
    result: FusedResults, r: dict[str, Any], to_params: Floats
) -> dict[str, tuple[Any, ...]]:
    """A level under a field means little alone, so those are compared as jumps from region 0."""
    fit = result._estimate
    assert fit.refit is not None
    contrasts, is_level = np.eye(fit.layout.size), np.zeros(fit.layout.size, np.bool_)
    positions = fit.layout.unpack(np.arange(fit.layout.size, dtype=float))[1]
    for block, position in zip(fit.problem.blocks, positions, strict=True):
        if block.drifts:
            own = np.unique(position).astype(int)
            contrasts[own, own[0]] -= 1
            is_level[own] = True
    theirs, se = _combined(contrasts @ to_params, r)
    known = ~np.isnan(_bounded(fit, se / fit.units)) & (se > 0)
    known &= ~contrasts[:, ~fit.refit.determined].any(axis=1)
    ours = contrasts @ np.nan_to_num(result.params.to_numpy())
    covariance = np.nan_to_num(result.cov_params().to_numpy(), posinf=0.0)
    bse = np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))
    pairs: dict[str, tuple[Any, ...]] = {}
    for name, own in (("params", known & ~is_level), ("jumps", known & is_level)):
        if own.any():
            rounding = 1e-8 * np.abs(theirs[own]).max()
            pairs[name] = (ours[own], theirs[own], _PARAMETER * se[own] + rounding)
            pairs[f"bse of {name}"] = (bse[own], se[own], _BSE * se[own] + rounding)
    return pairs


def _maps(
    fit: Estimate, r: dict[str, Any], to_params: Floats, owners: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """gam's ``local_params``, and their standard errors: NaN where the data determine none."""
    assert fit.refit is not None
    fixed, width = len(r["kept"]), to_params.shape[1]
    levels = [fit.layout.unpack(column)[1] for column in to_params.T[:fixed]]
    unknown = fit.layout.unpack(np.where(fit.refit.determined, 0.0, 1.0))[1]
    starts = fixed + np.cumsum([0, *(basis.shape[1] for basis in r["bases"])])
    values, errors = [], []
    for b, lost in enumerate(unknown):
        weights = np.zeros((lost.size, width))
        for j, level in enumerate(levels):
            weights[:, j] = level[b].ravel()
        for term in np.flatnonzero(np.equal(owners, b)):
            weights[:, starts[term] : starts[term + 1]] = r["bases"][term]
        value, se = (part.reshape(lost.shape) for part in _combined(weights, r))
        unit = np.abs(fit.problem.blocks[b].x).mean(axis=0)
        values.append(value)
        errors.append(np.where((lost != 0) | np.isnan(_bounded(fit, se * unit)), np.nan, se))
    return fit.by_site(fit.by_node(values)), fit.by_site(fit.by_node(errors))


def _combined(weights: Floats, r: dict[str, Any]) -> tuple[Floats, Floats]:
    """Linear combinations of gam's coefficients, and their standard errors."""
    return weights @ r["coef"], np.sqrt(np.maximum(((weights @ r["V"]) * weights).sum(axis=1), 0))


def _bounded(fit: Estimate, se: Floats) -> Floats:
    """NaN where no finite estimate is best, as in a region without cases."""
    return se if fit.family.is_linear else np.where(se < _UNBOUNDED, se, np.nan)


def _closeness(
    name: str, ours: pd.Series, theirs: pd.Series, errors: pd.Series
) -> dict[str, tuple[Any, ...]]:
    known = errors.notna().to_numpy()
    if not known.any():
        return {}
    a, b, se = (one.to_numpy()[known] for one in (ours, theirs, errors))
    se = se + 1e-8 * np.abs(b).max() + 1e-300
    with np.errstate(over="ignore"):
        gap = np.sqrt(np.mean(((a - b) / se) ** 2))
    return {name: (a, b, _SITE * se), f"{name}, RMS gap / se": (gap, 0.0, _MAP)}


def _notes(fit: Estimate, arguments: dict[str, Any], r: dict[str, Any]) -> Iterator[str]:
    assert fit.mixed is not None and fit.refit is not None
    yield "R fitted the same regions with mgcv's gam, and estimated the variances by REML."
    yield (
        f"In units of R's standard errors, an estimate may differ by {_PARAMETER}, and a map or "
        f"the fitted values by {_MAP} in root mean square (RMS) and {_SITE} at any one place. A "
        f"standard error may differ by {_BSE:.0%}."
    )
    yield (
        "The choice of borders, and of which columns drift, has no counterpart in R and is not "
        "checked."
    )
    if arguments["fields"]:
        yield (
            f"The bases differ: each field is mgcv's Gaussian process of rank {arguments['k']}, "
            "with our range and the nearest Matérn smoothness that it has."
        )
    if arguments["sites"]:
        kind = "a Markov random field" if len(arguments["sites"]) > 1 else "independent"
        yield f"The site effects are {kind}, as ours are."
    if fit.mixed.discount is not None:
        yield "Robust noise is given to gam as our weights for the rows, which are not checked."
    if arguments["uneven"]:
        yield (
            "The noise's scale differs over the map. R smoothed its own squared residuals, so "
            f"each tolerance is {_UNEVEN:g} times as wide."
        )
    if not fit.family.is_linear:
        yield "gam took the dispersion as given."
    elif arguments["wide"]:
        yield "With more coefficients than rows, gam cannot estimate the noise's scale by REML."
    if not fit.refit.determined.all() or np.isnan(_bounded(fit, r["se"])).any():
        yield "Estimates that the data do not determine, or do not keep finite, are left out."
