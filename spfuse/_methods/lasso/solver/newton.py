"""The convex fit under any family, by proximal Newton steps.

Each step is the least-squares fit on reweighted rows. The solution that is kept is always that of
a whole step, never a damped one, so its regions are fused exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spfuse._core.families import Binomial
from spfuse._core.problem import Problem
from spfuse._linalg.irls import Response, irls
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.duality import dual_point
from spfuse._methods.lasso.solver.penalty_graph import PenaltyGraph
from spfuse._methods.lasso.solver.pursuit import EXACT
from spfuse._methods.lasso.solver.rows import Working, build_rows
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property

_NUDGE = 1e-8  # of a case, at most, in place of none
_LAST_FALL = 1e-11  # of the objective, in an exact fit
_LAST_ROUGH_FALL = 1e-3  # what is left after such a Newton step is far smaller still


def fused_fit(problem: Problem, layout: PenaltyGraph) -> ConvexFit:
    """The solution with every difference at zero, of the kind that the family needs."""
    kind = ConvexFit if problem.family.is_linear else NewtonFit
    return kind.fused(problem, layout, np.ones(len(layout.kind), np.bool_))


class NewtonFit(ConvexFit):
    """A solution for half the deviance, whose ``rows`` are those of the last Newton step."""

    @classmethod
    def fused(cls, problem: Problem, layout: PenaltyGraph, paid: Bools) -> NewtonFit:
        def step(working: Working, _: NewtonFit | None = None) -> NewtonFit:
            return cls._started(problem, layout, paid, build_rows(problem, layout, working))

        response = _nudged(problem)
        first = step(response.working(response.first_guess()))
        return first._descended(step, np.zeros(len(paid)), _LAST_FALL)

    def solved(self, strength: Floats, tolerance: float = EXACT) -> NewtonFit:
        def step(working: Working, last: NewtonFit) -> NewtonFit:
            return last._reweighted(last.problem, working)._minimised(strength, tolerance)

        paid = strength > 0
        same = np.array_equal(paid, self.paid)
        start = self if same else self.fused(self.problem, self.layout, paid)
        fall = _LAST_ROUGH_FALL if tolerance > EXACT else _LAST_FALL
        return start._descended(step, strength, fall)

    def on_rows(self, problem: Problem) -> NewtonFit:
        fit = problem.linear_predictor(*self.estimate()) - problem.offset
        return self._reweighted(problem, _nudged(problem).working(fit))

    def _reweighted(self, problem: Problem, working: Working) -> NewtonFit:
        rows = build_rows(problem, self.layout, working)
        return self._started(problem, self.layout, self.paid, rows, self.parts)

    def _descended(
        self, step: Callable[[Working, NewtonFit], NewtonFit], strength: Floats, fall: float
    ) -> NewtonFit:
        """Take steps from here, until one gains less than ``fall`` of the objective.

        A rough fit ends after the first, if the deviance was as good as quadratic along it.
        """
        response, n, start = _nudged(self.problem), len(self.problem.y), self._point

        def penalty(at: Floats) -> float:
            return 2 * float(strength @ np.abs(at[n:]))

        def deviances(at: Floats) -> Floats:
            return response.weights * response.family.deviance(response.y, response.offset + at[:n])

        # A start far from the data says little of the size of the objective at the end.
        before = deviances(start)
        enough = fall * abs(min(before.sum() + penalty(start), n)) + self._noise(start[:n])
        weights, target = response.working(start[:n])
        last = step((weights, target), self)
        if fall > _LAST_FALL:
            expected = weights * ((target - last._point[:n]) ** 2 - (target - start[:n]) ** 2)
            if np.abs(deviances(last._point) - before - expected).sum() <= enough / 2:
                return last
        taken = [last]

        def solve(weights: Floats, target: Floats) -> Floats:
            nonlocal last
            last = taken.pop() if taken else step((weights, target), last)
            return last._point

        irls(response, solve, lambda at: at[:n], start, start[:n], enough, penalty)
        return last

    @cached_property
    def _point(self) -> Floats:
        """The rows' fits, then the differences: all that the objective depends on.

        Ties between solutions change neither, so they need not be settled.
        """
        (part,) = self.parts
        value = part.iterate.value
        eta = self.problem.linear_predictor(*self._split(part.at_solution.expanded(value)))
        differences = self.layout.differences(self._with_bends(value.copy()))
        return np.append(eta - self.problem.offset, differences)

    def _noise(self, fit: Floats) -> float:
        """The rounding error of the deviance, whose terms nearly cancel."""
        problem = self.problem
        return 1e-14 * float((problem.weights * problem.y) @ (1 + np.abs(problem.offset + fit)))

    @property
    def rounding(self) -> float:
        moved = self.problem.weights @ np.abs(_nudged(self.problem).y - self.problem.y)
        return 10 * (float(moved) + self._noise(self.eta - self.problem.offset))

    def largest_lam(self, strength: Floats) -> float:
        return super().largest_lam(strength) if self.losses().sum() > self.rounding else 0.0

    def residual(self) -> Floats:
        """Each row's working residual, times the root of its working weight."""
        return self.rows.target[: len(self.eta)] - self.rows.root * (self.eta - self.problem.offset)

    def gap(self) -> float:
        """Whether a dual point is feasible does not depend on the loss, so the last step's serves.

        Each row adds its Fenchel-Young gap: half the deviance of the mean that the point implies.
        """
        (part,), problem, n = self.parts, self.problem, len(self.problem.y)
        dual, slack = dual_point(
            part.at_solution, part.lam, replace(part.iterate, value=part.value)
        )
        dual = self.rows.root * (dual[:n] + self.rows.means @ dual[n:])
        family, weights, eta = problem.family, problem.weights, self.eta
        implied = problem.y - dual / weights
        if family.alpha > 0:  # as a function of eta, its loss is a binomial's
            trials, eta = problem.y + 1 / family.alpha, eta + np.log(family.alpha)
            family, weights, implied = Binomial(), weights * trials, implied / trials
        possible = np.clip(implied, 0.0, family.largest)
        if weights @ np.abs(implied - possible) > self.rounding:
            return np.inf
        return max(float(weights @ family.deviance(possible, eta)) / 2 + slack, 0.0)

    def unbounded(self, strength: Floats) -> int:
        """Such rows are held only by the nudge, so a step without it takes them much further."""
        problem = self.problem
        nudge = np.abs(_nudged(problem).y - problem.y)
        extreme = np.abs(problem.y - problem.family.mean(self.eta)) < 1e5 * nudge
        if not extreme.any():
            return 0
        response = Response(problem.family, problem.y, problem.weights, problem.offset)
        free = self._reweighted(problem, response.working(self.eta - problem.offset))
        moved = np.abs(free._minimised(strength, EXACT).eta - self.eta)
        return int(np.count_nonzero(extreme & (moved > 0.5)))


def _nudged(problem: Problem) -> Response:
    """The response, moved a hair from the ends of its range so that a minimiser always exists."""
    y, weights = problem.y, problem.weights
    if problem.family.has_trials:
        nudge = _NUDGE / np.maximum(weights, 1.0)
        return Response(problem.family, np.clip(y, nudge, 1 - nudge), weights, problem.offset)
    exposure = np.exp(np.maximum(problem.offset - problem.offset.max(), -300.0))
    expected = exposure * max(weights @ y, 0.5) / (weights @ exposure)
    nudged = np.where(y > 0, y, _NUDGE * np.minimum(expected, 1.0))
    return Response(problem.family, nudged, weights, problem.offset)
