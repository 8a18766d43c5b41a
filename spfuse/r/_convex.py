"""A Gaussian fused lasso against genlasso, and SCC against glmnet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spfuse._core.topology import Topology
from spfuse._errors import InputError
from spfuse._kernels.factor import Factor
from spfuse._linalg.splines import difference_operator
from spfuse._methods.lasso.penalties import Penalties
from spfuse._methods.lasso.solver.penalty_graph import lay_out
from spfuse._results.results import FusedResults
from spfuse._util.arrays import Bools, Floats
from spfuse.r._genlasso import TOLERANCE, Lasso, solve, verdict
from spfuse.r._reported import reported_pairs
from spfuse.r._session import call_r
from spfuse.r._table import check_cells, comparison

# Coordinate descent creeps on a tree's nearly collinear columns, and stops well short of rounding.
_GLMNET_TOLERANCE, _GLMNET_OBJECTIVE = 2e-3, 1e-5

# glmnet divides the loss by n. The unpenalised columns are projected out, and fitted afterwards.
_GLMNET = """function(y, free, X, lam) {
  base <- qr(free)
  rest <- qr.resid(base, X)
  left <- qr.resid(base, y)
  top <- max(0, abs(crossprod(rest, left)))
  theta <- numeric(ncol(X))
  if (lam < top) {
    lams <- c(exp(seq(log(top), log(max(lam, 1e-6 * top)), length.out = 30))[-30], lam)
    for (thresh in c(1e-14, 1e-11)) {
      fit <- suppressWarnings(glmnet::glmnet(
        cbind(rest, 0), left, lambda = lams / length(y), standardize = FALSE, intercept = FALSE,
        type.gaussian = "covariance", thresh = thresh, maxit = 2e7))
      if (fit$jerr == 0) break
    }
    if (fit$jerr != 0) stop("glmnet did not converge at this lam. Check a fit with a larger one.")
    theta <- fit$beta[seq_along(theta), ncol(fit$beta)]
  }
  level <- qr.coef(base, y - X %*% theta)
  list(level = ifelse(is.na(level), 0, level)[, 1], theta = unname(theta))
}"""


class _Stacked:
    """A fit's objective, with all its coefficients in one vector and lam inside the penalty."""

    def __init__(self, result: FusedResults) -> None:
        outcome, problem = result._estimate.outcome, result._estimate.design.problem
        if not result._estimate.family.is_linear:
            raise InputError(
                f"This {problem.family.name} fit has no counterpart in R: the comparison needs "
                "a sum of squares. Its refit() can be checked against glm."
            )
        assert outcome.convex is not None
        if outcome.trees:
            forest = outcome.trees[0].edges
            graph = Topology(problem.blocks[0].graph.n_nodes, forest, np.ones(len(forest)))
            problem = replace(
                problem, blocks=tuple(replace(b, graph=graph) for b in problem.blocks)
            )
        self.result, self.problem, self.convex = result, problem, outcome.convex
        self.layout = lay_out(problem, self.convex.sparsity, self.convex.standardize)
        self.size = len(self.layout.column_of)
        root, design = np.sqrt(problem.weights), self._design()
        self.lasso = Lasso(
            root * (problem.y - problem.offset),
            sparse.csr_array(sparse.diags(root) @ design)[:, 1:],
            self._penalty()[:, 1:],
        )
        self.seen: Bools = np.ravel(abs(self.lasso.X).sum(axis=0)) > 0
        coef, values, curves = result._estimate.layout.unpack(
            result.params.to_numpy() / result._estimate.units
        )
        self.reported = self.ours = self.join(coef, values, curves)
        if self.convex.minimiser is not None:
            minimiser = self.join(coef, self.convex.minimiser, curves)
            self.ours = np.where(self.seen, self.reported, minimiser)

    def _design(self) -> sparse.csr_array:
        problem, n = self.problem, len(self.problem.y)
        columns = [(np.full(n, 1 + j), z) for j, z in enumerate(problem.z.T)]
        for block, places in zip(problem.blocks, self.layout.places, strict=True):
            columns += zip(places[:, block.node], block.x.T, strict=True)
        for t, trend in enumerate(problem.trends):
            columns.append((self._times(t)[trend.node], np.ones(n)))
        place, entries = map(np.concatenate, zip(*columns, strict=True))
        rows = np.tile(np.arange(n), len(columns))
        return sparse.csr_array((entries, (rows, place)), shape=(n, self.size))

    def _penalty(self) -> sparse.csr_array:
        layout, details = self.layout, self.result.details
        lams = [float(v) for k, v in details.items() if k.split("[")[0] in ("lam", "time_lam")]
        lams = lams[:1] * (layout.n_times + 1 - len(lams)) + lams
        alpha = float(details["alpha"]) if "alpha" in details else None
        weight = layout.weight * Penalties(tuple(lams), alpha, self.convex.by_period).strength(
            layout
        )
        unit = sparse.csr_array(sparse.identity(self.size))
        rows = sparse.lil_array(unit[layout.ends[:, 1]] - unit[layout.ends[:, 0]])
        first = 0  # the layout lists the bends of the trends first
        for t, trend in enumerate(self.problem.trends):
            if (count := len(trend.position) - 1 - trend.order) > 0:
                bends = sparse.csr_array(difference_operator(trend.position, trend.order))
                rows[first : first + count] = bends @ unit[self._times(t)]
                first += count
        return sparse.csr_array(sparse.diags(weight) @ rows.tocsr())[np.flatnonzero(weight)]

    def _times(self, t: int) -> np.ndarray:
        """The coefficient of a trend at each time; at the first, the pinned node."""
        count = len(self.problem.trends[t].position) - 1
        return np.append(0, self.layout.trend_starts[t] + np.arange(count))

    def join(self, coef: Floats, values: Sequence[Floats], curves: Sequence[Floats]) -> Floats:
        vector = np.zeros(self.size)
        vector[1 : 1 + len(coef)] = coef
        for places, value in zip(self.layout.places, values, strict=True):
            vector[places] = value.T
        for t, curve in enumerate(curves):
            vector[self._times(t)] = curve
        return vector[1:]

    def centring(self) -> Floats | None:
        """A basis of the vectors in which each centred map has a mean of zero in each period."""
        means = []
        for block, places in zip(self.problem.blocks, self.layout.places, strict=True):
            if block.centred and block.period is not None:
                place = places[np.argmax((block.x == 1).all(axis=0))]
                at = (block.period[block.node], place[block.node])
                shape = (block.period.max() + 1, self.size)
                means.append(sparse.csr_array((self.problem.weights, at), shape=shape).toarray())
        return linalg.null_space(np.vstack(means)[:, 1:]) if means else None

    def table(
        self, theirs: Floats, package: str, notes: Sequence[str], tolerance: float, *share: float
    ) -> pd.DataFrame:
        """Compare with R's vector. Coefficients with no rows count only in the objective."""
        both = self.lasso.objective(np.column_stack([self.ours, theirs]), np.ones(2))
        allowed = self.lasso.allowed(both[1:], *share)
        vector = np.append(0.0, np.where(self.seen, theirs, self.reported))
        coef = vector[1 : 1 + self.problem.z.shape[1]]
        values = [vector[places].T for places in self.layout.places]
        curves = [vector[self._times(t)] for t in range(len(self.problem.trends))]
        params = self.result._estimate.units * self.result._estimate.layout.pack(
            coef, values, curves
        )
        eta = self.problem.linear_predictor(coef, values, curves)
        pairs: dict[str, tuple[Any, ...]] = {
            "params": (self.result.params, params),
            **reported_pairs(self.result, values, curves, self.result._estimate.design.by_row(eta)),
            "objective": (both[0], both[1], allowed),
            "objective as reported": (self.result.details["objective"], both[1], allowed),
        }
        notes = [*notes, *verdict(both[:1], both[1:], allowed)]
        if unseen := np.count_nonzero(~self.seen):
            notes.append(f"{unseen:,} coefficients have no data, and count only in the objective.")
        table = comparison(pairs, tolerance=tolerance, packages=[package], notes=notes)
        if set(table.quantity[~table.agrees]) == {"params", "local_params"}:
            table.attrs["notes"].append(
                "The coefficients differ, but the fit and the objective do not: the minimum is "
                "flat, or nearly so, between the two answers."
            )
        return table


def check_lasso(result: FusedResults) -> pd.DataFrame:
    """Solve the same problem, at the same penalties, with genlasso."""
    fit = _Stacked(result)
    lasso, ours = fit.lasso, fit.ours
    lasso.check_size(lasso.D.shape[0])
    if (basis := fit.centring()) is not None:
        lasso, ours = (
            Lasso(lasso.y, lasso.X @ basis, sparse.csr_array(lasso.D @ basis)),
            ours @ basis,
        )
    answer = solve(lasso, np.ones(1), ours[:, None])
    theirs = answer.coefs[:, 0] if basis is None else basis @ answer.coefs[:, 0]
    return fit.table(theirs, "genlasso", answer.notes, TOLERANCE)


def check_scc(result: FusedResults) -> pd.DataFrame:
    """Solve with glmnet, as a plain lasso in the differences along the forest."""
    fit = _Stacked(result)
    y, X, D = fit.lasso.y, fit.lasso.X, fit.lasso.D
    check_cells(max(X.shape), X.shape[1])
    # With one coefficient of each tree, the differences determine all the coefficients.
    tree_of = connected_components(D.T @ D, directed=False)[1]
    roots = np.unique(tree_of, return_index=True)[1]
    picked = sparse.csr_array(sparse.identity(X.shape[1]))[roots]
    factor = Factor(sparse.vstack([picked, D]), "COLAMD", pivoting=True)
    design = factor.solve(X.toarray().T, transposed=True).T
    found = call_r(
        _GLMNET, ["glmnet"], y=y, free=design[:, : len(roots)], X=design[:, len(roots) :], lam=1.0
    )
    theirs = factor.solve(np.append(found["level"], found["theta"]))
    return fit.table(theirs, "glmnet", (), _GLMNET_TOLERANCE, _GLMNET_OBJECTIVE)
