"""The fused lasso with trends: cut pursuit on a working set of knots that grows as needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spfuse._linalg.splines import spline_basis
from spfuse._methods.lasso.solver.pursuit import EXACT, Iterate, solve
from spfuse._methods.lasso.solver.stacked import Spline, Stacked, indicators
from spfuse._methods.lasso.solver.trend import solve_trend
from spfuse._util.arrays import Bools, Floats

_MAX_ROUNDS = 200


def solve_with_trends(problem: Stacked, lam: float, start: Iterate, tolerance: float) -> Iterate:
    """As `solve`, with every bend free to enter."""
    if not problem.splines:
        return solve(problem, lam, start, tolerance)
    value = start.value
    for spline in problem.splines:
        value = _filter(problem, spline, lam, value)
    iterate, working = replace(start, value=value), value != 0
    for _ in range(_MAX_ROUNDS):
        problem = problem.on_bends(working)
        iterate = solve(problem, lam, iterate, tolerance)
        pull = np.abs(problem.whole_pull(problem.residual(iterate.value)))
        missed = np.zeros(len(pull), np.bool_)
        for spline in problem.splines:
            excess = pull[spline.bends] / (lam * _weight(problem, spline)) - 1
            excess[working[spline.bends]] = 0.0
            # Knots are sensitive to the pull, which varies little from one time to the next.
            missed[spline.bends] = _peaks(excess) & (excess > max(tolerance**2, 10 * EXACT))
        if not missed.any():
            break
        working = working | missed
    return iterate


def _weight(problem: Stacked, spline: Spline) -> float:
    """The weight of each of a trend's bends."""
    return float(problem.graph.weight[np.argmax(problem.graph.edges[:, 1] == spline.bends.start)])


def _peaks(excess: Floats) -> Bools:
    padded = np.pad(excess, 1)
    return (excess >= padded[:-2]) & (excess >= padded[2:])


def _filter(problem: Stacked, spline: Spline, lam: float, value: Floats) -> Floats:
    """Refit one trend to what the rest leaves, by the trend filter, if that is an improvement.

    The filter's curve has a level too, which goes to a column that can stand for a constant.
    Where nothing else is correlated with time, this finds the very knots.
    """
    now = problem.on_bends(value != 0)
    residual, times = now.residual(value), problem.design[:, spline.nodes]
    root = np.asarray(times.sum(axis=1)).ravel()
    columns = problem.columns(indicators(problem.column_of)).tocsc()
    matches = np.flatnonzero(np.isclose(columns.T @ root, root @ root, rtol=1e-9, atol=0))
    level = next((c for c in matches if (columns[:, c].toarray().ravel() >= root).all()), None)
    if level is None:
        return value
    first = columns[:, level].toarray().ravel() - root
    weight = np.append(first @ first, times.T @ root)
    weight = np.maximum(weight, 1e-9 * weight.max(initial=1e-300))
    curve = np.append(0.0, (now.basis @ value)[spline.nodes])
    signal = curve + np.append(first @ residual, times.T @ residual) / weight
    fit = solve_trend(signal, weight, spline.position, spline.order, lam * _weight(problem, spline))

    head = slice(spline.order + 1)
    powers = spline_basis(spline.position[head], spline.order, np.zeros(0, np.int32))[1:]
    proposal = value + fit.values[0] * (problem.column_of == level)
    proposal[spline.nodes] = np.append(
        np.linalg.solve(powers, fit.values[head][1:] - fit.values[0]), fit.bends
    )
    better = problem.on_bends(proposal != 0).objective(proposal, lam) < now.objective(value, lam)
    return proposal if better else value
