"""Held-out errors of the fused lasso, in random folds, spatial blocks or single rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from spfuse._core.problem import Problem
from spfuse._core.topology import Topology
from spfuse._errors import InputError
from spfuse._methods.criteria import graph_folds, random_folds
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.pursuit import ROUGH
from spfuse._util.arrays import Floats, Ints
from spfuse._util.parallel import Workers, run_here
from spfuse._util.run import Run


class Folds:
    """A fit without each fold, kept from one penalty to the next.

    A held-out row's node stays in the graph, without data.
    """

    def __init__(self, whole: ConvexFit, criterion: str, n_folds: int, run: Run) -> None:
        problem = whole.problem
        if criterion == "cv":
            self._fold_of = random_folds(len(problem.y), n_folds, run.seed)
        else:
            self._fold_of = graph_folds(*_sites(problem), n_folds, run.seed)
        held = [self._fold_of == fold for fold in range(n_folds)]
        self._tests = [problem.take(rows) for rows in held]
        trainings = ((problem.take(~rows), whole.layout, whole.paid) for rows in held)
        self._fits = run_here(whole.fused, trainings, run.n_jobs)
        self._workers = Workers(run.n_jobs, (whole, self._fits, self._tests))

    def solved(
        self, whole: ConvexFit, strength: Floats, tolerance: float
    ) -> tuple[ConvexFit, float, Floats]:
        """The fit to all rows and its df; and each row's weighted deviance when held out.

        The fit to all rows is one more task beside the folds', so that no worker waits for it.
        """
        tasks: list[tuple[Any, ...]] = [(_solve, whole, strength, tolerance)]
        tasks += [(_refit, *fold, strength) for fold in zip(self._fits, self._tests, strict=True)]
        (whole, df), *refits = self._workers.each(_call, tasks)
        loss = np.zeros(len(self._fold_of))
        for fold, (fit, own) in enumerate(refits):
            self._fits[fold], loss[self._fold_of == fold] = fit, own
        return whole, df, loss


class SingleRows:
    """Leave-one-out, with the methods of `Folds`. Each fit is exact, and starts from the whole."""

    def __init__(self, whole: ConvexFit, run: Run) -> None:
        if len(whole.problem.y) < 2:
            raise InputError("Leave-one-out needs at least 2 rows. Give FusedLasso a lam.")
        self._workers = Workers(run.n_jobs, whole)

    def solved(
        self, whole: ConvexFit, strength: Floats, tolerance: float
    ) -> tuple[ConvexFit, float, Floats]:
        whole, df = _solve(whole, strength, tolerance)
        tasks = ((whole, strength, row) for row in range(len(whole.problem.y)))
        return whole, df, np.concatenate(list(self._workers.each(_without, tasks)))


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _solve(start: ConvexFit, strength: Floats, tolerance: float) -> tuple[ConvexFit, float]:
    fit = start.solved(strength, tolerance)
    return fit, fit.df


def _refit(start: ConvexFit, test: Problem, strength: Floats) -> tuple[ConvexFit, Floats]:
    """Fit one fold, with penalties in proportion to its rows."""
    n = len(start.problem.y)
    fit = start.solved(strength * n / (n + len(test.y)), ROUGH)
    return fit, _loss(fit, test)


def _without(whole: ConvexFit, strength: Floats, row: int) -> Floats:
    held = np.arange(len(whole.problem.y)) == row
    fit = whole.on_rows(whole.problem.take(~held)).solved(strength)
    return _loss(fit, whole.problem.take(held))


def _loss(fit: ConvexFit, test: Problem) -> Floats:
    eta = test.linear_predictor(*fit.estimate(interpolated=True))
    return test.weights * test.family.deviance(test.y, eta)


def _sites(problem: Problem) -> tuple[Topology, Ints]:
    """The graph of sites, or else of times, and each row's node. Levels and periods collapse."""
    blocks = [b for b in problem.blocks if b.is_map] or [b for b in problem.blocks if b.is_steps]
    if not blocks and not problem.trends:
        raise InputError(
            "criterion='spatial' needs a term that varies over sites or times. Use 'cv'."
        )
    if not blocks:
        chain = problem.trends[0].on_chain()
        return chain.graph, chain.node
    block = blocks[0]
    site = np.arange(block.graph.n_nodes, dtype=np.int32)
    if block.level_edges is not None:
        site = block.graph.pieces(block.level_edges)
    if block.period is not None:
        order = np.argsort(block.period, kind="stable")
        first = order[np.searchsorted(block.period[order], block.period)]
        rank = np.argsort(order) - np.argsort(order)[first]
        site = np.unique(site[order[rank]], return_inverse=True)[1].astype(np.int32)
    edges = np.unique(np.sort(site[block.graph.edges], axis=1), axis=0)
    edges = edges[edges[:, 0] < edges[:, 1]]
    graph = Topology(int(site.max()) + 1, edges.astype(np.int32), np.ones(len(edges)))
    return graph, site[block.node]
