"""SHADE against its authors' package, Spgr."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._methods.shade.options import Shade
from spfuse._results.results import FusedResults
from spfuse.r._session import call_r
from spfuse.r._table import comparison

_TOLERANCE = 1e-3  # both sides stop an iteration; spfuse at `tol`, in a residual and not an error
_MOST_SITES = 200  # Spgr works on all pairs of sites at once

_FIT = """function(site, y, z, x, weights, start, lam, gamma) {
  shared <- list(indexy = site, y = y, x = x, weights = weights, betam0 = start, lam = lam,
                 gam = gamma, maxiter = 50000, tolabs = 1e-8, tolrel = 1e-7)
  fit <- if (is.null(z)) do.call(Spgr::Spgrrx, shared)
         else do.call(Spgr::Spgrr, c(shared, list(z = z)))
  list(beta = fit$beta, eta = fit$eta, group = fit$group, converged = fit$flag == 0)
}"""


def check_shade(result: FusedResults) -> pd.DataFrame:
    """The groups and coefficients, beside Spgr's at the same pair weights and lam."""
    method, problem = cast(Shade, result._estimate.outcome.options), result._estimate.design.problem
    details = result.details
    sample = method._sample(problem)
    nodes, site = sample.neighbours.nodes, sample.neighbours.site
    lacking = {
        "the MCP penalty": method.penalty != "scad",
        "row weights": (problem.weights != 1).any(),
        f"over {_MOST_SITES} sites": len(nodes) > _MOST_SITES,
    }
    if found := [name for name, applies in lacking.items() if applies]:
        raise InputError(
            f"SHADE with {' and '.join(found)} has no counterpart in R: Spgr fits SCAD to "
            "unweighted rows, on all pairs of sites at once."
        )
    shrunken = result._estimate.outcome.shrunken
    assert shrunken is not None
    beta, psi = shrunken.values[0][nodes], float(details.get("psi", 0.0))
    weights = sample.weights(method.weights).pairs(psi, 0.0)[1]
    weights[weights < method._cutoffs(sample)[0][psi]] = 0
    if result.tuning["lam"].nunique() > 1:
        start = beta * sample.scale
        note = (
            "This fit ends a path of warm starts, and the objective is not convex. So Spgr began "
            "at spfuse's estimate: agreement shows that it is stationary, not how it was tuned."
        )
    else:
        start = sample.start + sample.loss.pooled
        note = "Spgr had the same start, pair weights and lam, and tight tolerances."
    order = np.argsort(site, kind="stable")
    theirs = call_r(
        _FIT,
        ["Spgr"],
        site=site[order] + 1,
        y=(problem.y - problem.offset)[order],
        z=problem.z[order] if problem.z.shape[1] else None,
        x=problem.blocks[0].x[order] / sample.scale,
        weights=weights,
        start=start,
        lam=float(details["lam"]),
        gamma=float(method.gamma),
    )
    label, group = result._estimate.outcome.partition.labels[0][nodes], theirs["group"].ravel()
    pairs = {
        "groups": (len(set(label)), len(set(group))),
        "pairs of sites in one group": (_together(label), _together(group)),
        "local coefficients": (beta, theirs["beta"] / sample.scale),
    }
    if problem.z.shape[1]:
        pairs["global coefficients"] = shrunken.coef, theirs["eta"]
    notes = [note] if theirs["converged"][0] else [note, "Spgr stopped before it converged."]
    return comparison(pairs, tolerance=_TOLERANCE, packages=["Spgr"], notes=notes)


def _together(label: np.ndarray) -> set[tuple[int, int]]:
    return {(i, j) for i, j in np.argwhere(np.triu(label[:, None] == label, 1)).tolist()}
