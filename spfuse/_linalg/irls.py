"""Newton's method for any family, as a series of weighted least-squares problems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spfuse._core.families import Family
from spfuse._util.arrays import Floats

_MOST_STEPS = 100
_MOST_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class Response:
    """The rows that a likelihood is made of."""

    family: Family
    y: Floats
    weights: Floats
    offset: Floats

    def deviance(self, fit: Floats) -> float:
        """The deviance at the linear predictor ``offset + fit``."""
        return float(self.weights @ self.family.deviance(self.y, self.offset + fit))

    def working(self, fit: Floats) -> tuple[Floats, Floats]:
        """The weights and the target of the least squares that match the deviance at ``fit``."""
        score, information = self.family.score_and_information(self.y, self.offset + fit)
        if not self.family.is_linear:  # in a tail, the information vanishes before the score
            information = np.maximum(information, 1e-6 * np.abs(score) + 1e-200)
        return self.weights * information, fit + score / information

    def first_guess(self) -> Floats:
        """A fit half way from the mean of the response to each row's own value."""
        middle = (self.weights @ self.y + 0.5) / (self.weights.sum() + 1.0)
        return self.family.link((self.y + middle) / 2) - self.offset


def irls(
    response: Response,
    solve: Callable[[Floats, Floats], Floats],
    predict: Callable[[Floats], Floats],
    beta: Floats,
    guess: Floats,
    tolerance: float,
    penalty: Callable[[Floats], float] = lambda _: 0.0,
) -> tuple[Floats, bool]:
    """Minimise ``deviance(predict(beta)) + penalty(beta)``, for a convex penalty.

    ``solve(weights, target)`` minimises the weighted sum of squares plus the same penalty. The
    first step expands the deviance at ``guess``, a fit for each row. Each step is halved back
    towards the last ``beta`` until the objective falls. Returns the minimiser, and whether the
    last fall was within ``tolerance``.
    """
    if response.family.is_linear:
        return solve(response.weights, response.y - response.offset), True
    fit = predict(beta)
    objective = response.deviance(fit) + penalty(beta)
    for step in range(_MOST_STEPS):
        new = solve(*response.working(fit if step else guess))
        new_fit = predict(new)
        for _ in range(_MOST_HALVINGS if step else 1):
            fall = objective - response.deviance(new_fit) - penalty(new)
            if fall > -tolerance:
                beta, fit, objective = new, new_fit, objective - fall
                break
            new, new_fit = (new + beta) / 2, (new_fit + fit) / 2
        if step and abs(fall) <= tolerance:
            return beta, True
    return beta, False


def dense_fit(response: Response, x: Floats) -> Floats:
    """The unpenalised coefficients of a few dense columns ``x`` (n, p), to start a method from."""

    def solve(weights: Floats, target: Floats) -> Floats:
        root = np.sqrt(weights)
        return np.asarray(np.linalg.lstsq(x * root[:, None], target * root, rcond=None)[0], float)

    return irls(response, solve, x.dot, np.zeros(x.shape[1]), response.first_guess(), 1e-6)[0]
