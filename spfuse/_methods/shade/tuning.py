"""Choose SHADE's psi and lam: a line of fits for each psi, and the best fit of all the lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spfuse._errors import InputError
from spfuse._methods.shade.admm import Iterate, PairwiseFusion
from spfuse._methods.shade.path import Sample, folds_within, site_weights
from spfuse._util.arrays import Floats
from spfuse._util.parallel import run_all
from spfuse._util.run import Run


class Settings(NamedTuple):
    """The options of ``Shade`` that tuning reads."""

    weights: str
    penalty: str
    gamma: float
    criterion: str
    c0: float
    folds: int
    tol: float
    max_iter: int


@dataclass
class Line:
    """The fits at one psi."""

    rows: list[dict[str, Any]]  # of the tuning table
    best: int
    state: Iterate  # at the best lam
    dropped: float  # Σ weight² over the pairs left out
    solver: PairwiseFusion
    is_rough: bool


def tune(
    method: Settings, sample: Sample, cutoffs: dict[float, float], lams: Floats, run: Run
) -> tuple[Line, list[dict[str, Any]], int]:
    """The best line, the rows of all the lines, and how many other fits did not converge."""
    errors: Sequence[Floats | None] = [None] * len(cutoffs)
    unfinished = 0
    if method.criterion == "cv" and len(cutoffs) * len(lams) > 1:
        errors, unfinished = _cross_validate(method, sample, cutoffs, lams, run)

    run.progress.stage("Fitting SHADE", len(cutoffs) * len(lams))
    tasks = [
        (method, sample, psi, cutoff, lams, error, run)
        for (psi, cutoff), error in zip(cutoffs.items(), errors, strict=True)
    ]
    lines = run_all(_line, tasks, run.n_jobs)
    while (line := min(lines, key=lambda line: _rank(line.rows[line.best]))).is_rough:
        _finish(method, sample, line)
    rows = [row for each in lines for row in each.rows]
    for row in rows:
        row["chosen"] = row is line.rows[line.best]
    return line, rows, unfinished + sum(not (row["converged"] or row["chosen"]) for row in rows)


def _solver(
    method: Settings, sample: Sample, psi: float, cutoff: float
) -> tuple[PairwiseFusion, float]:
    pairs, weight, dropped = sample.weights(method.weights).pairs(psi, cutoff)
    solver = PairwiseFusion(sample.loss, pairs, weight, method.gamma, method.penalty == "mcp")
    return solver, dropped


def _line(
    method: Settings,
    sample: Sample,
    psi: float,
    cutoff: float,
    lams: Floats,
    cv: Floats | None,
    run: Run,
) -> Line:
    solver, dropped = _solver(method, sample, psi, cutoff)
    rows: list[dict[str, Any]] = []
    best, kept = 0, solver.begin(sample.start)
    for k, state in enumerate(sample.path(solver, lams, method.tol, method.max_iter)):
        row: dict[str, Any] = {} if method.weights == "equal" else {"psi": psi}
        row |= {"lam": float(lams[k]), **_describe(method, sample, state)}
        row |= {} if cv is None else {"cv_mse": cv[k]}
        too_many = len(lams) > 1 and cv is None and row["df"] > len(sample.used) / 2
        rows.append(row | {"note": "df above half the rows" if too_many else ""})
        if _rank(rows[k]) <= _rank(rows[best]):
            best, kept = k, state
        run.progress.step()
    return Line(rows, best, kept, dropped, solver, is_rough=len(lams) > 1)


def _finish(method: Settings, sample: Sample, line: Line) -> None:
    """Take the best fit of a line to the full tolerance."""
    row, tolerance = line.rows[line.best], sample.tolerance(method.tol)
    line.state = line.solver.solve(line.state, row["lam"], tolerance, method.max_iter)
    line.is_rough = False
    row |= _describe(method, sample, line.state)


def _describe(method: Settings, sample: Sample, state: Iterate) -> dict[str, Any]:
    return {
        "groups": state.n_groups,
        "df": sample.df(state),
        "bic": sample.bic(state, method.c0),
        "iterations": state.iterations,
        "converged": state.converged,
    }


def _cross_validate(
    method: Settings, sample: Sample, cutoffs: dict[float, float], lams: Floats, run: Run
) -> tuple[list[Floats], int]:
    """For each psi, the mean held-out error at each lam; and how many fits did not converge."""
    site = sample.neighbours.site
    fold = folds_within(site, method.folds, run.seed)
    if fold.max() < 0:
        raise InputError(
            "criterion='cv' holds out rows within sites, but no site has two. Use 'bic'."
        )
    parts = [replace(sample, used=fold != k) for k in range(fold.max() + 1)]
    tasks = [(method, part, *line, lams, run) for line in cutoffs.items() for part in parts]
    run.progress.stage("Cross-validating SHADE", len(tasks) * len(lams))
    found = np.reshape(run_all(_fold, tasks, run.n_jobs), (len(cutoffs), -1, len(lams), 2))
    total = site_weights(sample.problem.weights, site)[fold >= 0].sum()
    return list(found[..., 0].sum(axis=1) / total), int(found[..., 1].sum())


def _fold(
    method: Settings, part: Sample, psi: float, cutoff: float, lams: Floats, run: Run
) -> list[tuple[float, bool]]:
    found = []
    for state in part.path(
        _solver(method, part, psi, cutoff)[0], lams, method.tol, method.max_iter
    ):
        found.append((part.held_out(state), not state.converged))
        run.progress.step()
    return found


def _rank(row: dict[str, Any]) -> tuple[float, float]:
    """The order of candidates, best first. Of those with too many groups, the fewest is best."""
    return row["df"] if row["note"] else 0, row.get("cv_mse", row["bic"])
