"""The generalized lasso as R's genlasso solves it, and a path checked against that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spfuse._errors import InputError
from spfuse._genlasso.loss import reduce_loss
from spfuse._genlasso.path import GenlassoPath
from spfuse._util.arrays import Floats
from spfuse.r._session import RError, call_r
from spfuse.r._table import check_cells, comparison

TOLERANCE = 1e-5  # of the largest coefficient
_SAME_OBJECTIVE = 1e-7
_SLACK = 1e-5  # it moves the solution by about its square
_PULL = 0.1  # the root of the ridge, for columns of unit length
_MOST_SECONDS = 120
_MOST_LAMS, _LAMS_IF_SINGULAR = 200, 4

_GENLASSO = """function(y, X, D, on_graph, lams, steps) {
  if (nrow(D) == 0 || max(lams) == 0) {
    beta <- if (is.null(X)) y else qr.solve(X, y)
    return(list(beta = matrix(beta, length(beta), length(lams)), knots = numeric(), df = numeric()))
  }
  path <- suppressWarnings(
    if (on_graph) genlasso::fusedlasso(y, D = Matrix::Matrix(D, sparse = TRUE),
                                       maxsteps = steps, minlam = min(lams))
    else genlasso::genlasso(y, X, D, maxsteps = steps, minlam = min(lams)))
  if (!path$completepath && min(path$lambda) > min(lams))
    stop("genlasso did not reach the smallest lam in ", steps, " steps")
  beta <- sapply(lams, function(lam) coef(path, lambda = lam)$beta)
  if (anyNA(beta)) stop("genlasso returned missing coefficients")
  list(beta = matrix(beta, ncol = length(lams)), knots = path$lambda, df = path$df)
}"""


@dataclass(frozen=True, eq=False)
class Lasso:
    """``½·|y - X b|² + lam·Σ|D b|``, with any weights already inside y and X."""

    y: Floats
    X: Any  # dense or sparse
    D: sparse.csr_array

    def objective(self, coefs: Floats, lams: Floats) -> Floats:
        """At each column of ``coefs``, with its own lam."""
        loss = ((self.y[:, None] - self.X @ coefs) ** 2).sum(axis=0) / 2
        return loss + lams * np.abs(self.D @ coefs).sum(axis=0)

    def allowed(self, objective: Floats, share: float = _SAME_OBJECTIVE) -> Floats:
        """How far another objective may be from this one and count as the same."""
        return share * objective + 1e-13 * np.sqrt(self.y @ self.y * (objective + self.y @ self.y))

    @property
    def is_signal(self) -> bool:
        n, p = self.X.shape
        return n == p and (sparse.csr_array(self.X) - sparse.identity(n)).count_nonzero() == 0

    @property
    def on_graph(self) -> bool:
        """Whether it is large, and one that genlasso's quicker ``fusedlasso`` takes."""
        D = self.D
        plain = D.shape[0] > 300 and (np.diff(D.indptr) == 2).all() and np.ptp(abs(D.data)) == 0
        return bool(plain and not D.sum(axis=1).any() and self.is_signal)

    def check_size(self, steps: int, dense: bool = False) -> None:
        """Refuse a problem on which genlasso, taking this many steps, would run for very long."""
        (n, p), m = self.X.shape, self.D.shape[0]
        # Rough seconds: a step updates dense factors, or on a graph solves a sparse system.
        quick = self.on_graph and not dense
        seconds = 5e-6 * steps * m if quick else 6e-8 * (steps + p) * max(m, p) ** 2
        if seconds > _MOST_SECONDS:
            raise InputError(
                f"This is too large to check against genlasso, which traces the path one step at a "
                f"time: {p:,} coefficients and {m:,} penalised differences could take it "
                f"{seconds / 60:,.0f} minutes. Check the same model on fewer sites, or a path that "
                "stops early. A refit() can be checked against lm."
            )
        check_cells(max(n, m), p)


@dataclass(frozen=True, eq=False)
class Answer:
    """What genlasso found."""

    coefs: Floats  # (p, k), for each lam
    knots: Floats
    df: Floats
    notes: tuple[str, ...] = ()  # how the problem was changed for it, so that its knots differ


def solve(lasso: Lasso, lams: Floats, ours: Floats) -> Answer:
    """Solve at each lam. Where genlasso fails or loses to ``ours``, break ties and try again."""
    mine = lasso.objective(ours, lams)

    def excess(answer: Answer) -> float:
        return float((lasso.objective(answer.coefs, lams) - mine - lasso.allowed(mine)).max())

    first = None
    try:
        first = _solve_any_rank(lasso, lams, ours, 0.0)
        if excess(first) <= 0:
            return first
        worse = (lasso.objective(first.coefs, lams) - mine).max()
        why = f"its objective was up to {worse:.3g} above that of spfuse"
    except RError as error:
        why = f"it failed ({error})"
    try:
        lasso.check_size(lasso.D.shape[0], dense=True)
        second = _solve_any_rank(lasso, lams, ours, _SLACK)
    except (RError, InputError):
        if first is None:
            raise
        return first
    if first is not None and excess(second) >= excess(first) / 2:
        return first
    note = (
        f"genlasso was run twice. At first {why}, as happens with ties or redundant penalty rows. "
        f"Then each row got a slack variable, of weight {_SLACK:g}, which makes them independent. "
        "Both objectives are those of the original problem."
    )
    # Slack changes which dual is taken, and so the knots. No tie comes before the first.
    knots = np.zeros(0) if first is None else first.knots[:1]
    return replace(second, knots=knots, notes=(*second.notes, note))


def _solve_any_rank(lasso: Lasso, lams: Floats, ours: Floats, slack: float) -> Answer:
    """Give genlasso a design of full rank. Its own ridge would bias the answer, but one centred
    on ``ours`` does not: a point is its own proximal point exactly when it is a minimum."""
    if lasso.is_signal and not slack:
        return _run(lasso.y, None, lasso.D.toarray(), lams, slack, lasso.on_graph)
    X = lasso.X.toarray() if sparse.issparse(lasso.X) else lasso.X
    length = np.linalg.norm(X, axis=0)
    length[length == 0] = np.median(length[length > 0]) if length.any() else 1.0
    X, D = X / length, lasso.D.toarray() / length
    blind = _PULL * linalg.null_space(np.linalg.qr(X, mode="r"), rcond=1e-10).T
    if not len(blind):
        answer = _run(lasso.y, X, D, lams, slack)
        return replace(answer, coefs=answer.coefs / length[:, None])
    X, targets = np.vstack([X, blind]), ours.T * length @ blind.T
    coefs = [
        _run(np.append(lasso.y, t), X, D, lams[[k]], slack).coefs for k, t in enumerate(targets)
    ]
    note = (
        f"The design leaves {len(blind):,} directions free, so genlasso needs a ridge. It was put "
        "on those alone and centred on the estimate, which R returns only if it is a minimum."
    )
    return Answer(np.hstack(coefs) / length[:, None], np.zeros(0), np.zeros(0), (note,))


def _run(
    y: Floats, X: Floats | None, D: Floats, lams: Floats, slack: float, on_graph: bool = False
) -> Answer:
    m, p = D.shape
    if X is not None:  # the same loss, in as few rows as can hold it
        basis, X = np.linalg.qr(X)
        y = basis.T @ y
    # genlasso's tolerances are absolute, so the response and the penalty go in units of their own.
    unit, size = float(y.std() or 1.0), float(np.abs(D).max(initial=0.0) or 1.0)
    if slack:
        # Relative to the rows of D X⁻¹, by which genlasso judges the rank.
        reach = np.linalg.norm(linalg.solve_triangular(X, D.T, trans="T"), axis=0)
        loose = np.diag(slack * np.where(reach > 0, reach, size))
        y, X, D = np.append(y, np.zeros(m)), linalg.block_diag(X, np.eye(m)), np.hstack([D, loose])
    if m and not on_graph:
        # genlasso fails when under two rows are left inside their bounds. These two always are.
        y, D = np.append(y, np.zeros(2)), linalg.block_diag(D, size * np.eye(2))
        X = None if X is None else linalg.block_diag(X, np.eye(2))
    found = call_r(
        _GENLASSO,
        ["genlasso"],
        y=y / unit,
        X=X,
        D=D / size,
        on_graph=on_graph,
        lams=lams * size / unit,
        steps=2000 + 20 * m,
    )
    return Answer(found["beta"][:p] * unit, found["knots"] * unit / size, found["df"])


def verdict(ours: Floats, theirs: Floats, allowed: Floats) -> Iterator[str]:
    """Say which side's objective is the better, if they differ."""
    if (ours - theirs > allowed).any():
        yield "R's objective is the lower, so the estimate of spfuse is not the minimum."
    elif (theirs - ours > allowed).any():
        yield "The objective of spfuse is the lower, so it is R that stopped short of the minimum."


def check_path(path: GenlassoPath) -> pd.DataFrame:
    """Compare the knots, their degrees of freedom, and the solutions along the path."""
    data, end = path._tracer.data, float(path._events.end)
    lasso = Lasso(np.sqrt(data.weights) * data.y, data.weighted_design(), data.penalty)
    knots = np.asarray(path.lambdas, dtype=float)
    singular = bool(path.ridge) and data.ridge is None
    lasso.check_size(len(knots) * (2 if singular else 1))
    if path.ridge and not singular:  # the user's ridge is part of the problem
        root, response, _ = reduce_loss(data)
        lasso = Lasso(response, np.diag(root) if root.ndim == 1 else root, data.penalty)

    ends = np.unique(np.append(knots[knots > end], end))
    lams = (ends[1:] + ends[:-1]) / 2 if len(ends) > 1 else ends
    most = _LAMS_IF_SINGULAR if singular else _MOST_LAMS
    lams = lams[np.unique(np.linspace(0, len(lams) - 1, most + 2).round().astype(int)[1:-1])]
    lams = lams if singular else np.union1d(lams, ends[[0, -1]])
    ours = path.coef(lams)
    answer = solve(lasso, lams, ours)

    pairs: dict[str, tuple[Any, ...]] = {}
    notes = [f"The solutions were compared at {len(lams):,} values of lam.", *answer.notes]
    if len(knots) and len(answer.knots):
        pairs["largest knot"] = (knots[0], answer.knots[0])
        floor = max(end * (1 + 1e-6), 1e-6 * knots[0])
        mine, theirs = knots > floor, answer.knots > floor
        if answer.notes or (abs(np.diff(knots[mine])) <= 1e-9 * knots[mine][1:]).any():
            notes.append("The dual path need not be unique here, so only the first knot is shown.")
        else:
            pairs["number of knots"] = (mine.sum(), theirs.sum(), 0)
            if mine.any() and mine.sum() == theirs.sum():
                pairs["knots"] = (knots[mine], answer.knots[theirs])
                pairs["df"] = (path.df[mine], answer.df[theirs], 0)
    at_ours, at_theirs = lasso.objective(ours, lams), lasso.objective(answer.coefs, lams)
    allowed = lasso.allowed(at_theirs)
    pairs["coefficients"] = (ours, answer.coefs)
    pairs["fitted values"] = (path.predict(lams), data.design @ answer.coefs)
    pairs["objective"] = (at_ours, at_theirs, allowed)
    notes += verdict(at_ours, at_theirs, allowed)
    return comparison(pairs, tolerance=TOLERANCE, packages=["genlasso"], notes=notes)
