"""SHADE along a grid of lam: its start, default grids, criteria and warm starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spfuse._core.problem import Problem
from spfuse._methods.shade.admm import Iterate, PairwiseFusion, SiteLoss
from spfuse._methods.shade.pair_weights import Neighbours, PairWeights
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

_PSIS = np.array([0.1, 0.5, 1.0, 3.0])  # the paper's
_N_LAMS = 25
_ROUGH = 0.1  # the tolerance of a candidate, where the chosen fit has `tol`
_EXACT = 1e-3  # residuals below this tolerance all count as a perfect fit


def site_weights(weights: Floats, site: Ints) -> Floats:
    """Each row's weight over the number of rows at its site."""
    return weights / np.bincount(site)[site]


def folds_within(site: Ints, n_folds: int, seed: int) -> Ints:
    """Deal each site's rows out to the folds. A site's only row is in none, marked -1."""
    order = np.lexsort((np.random.default_rng(seed).random(len(site)), site))
    dealt = order[np.bincount(site)[site[order]] > 1]
    fold = np.full(len(site), -1, np.int32)
    fold[dealt] = np.arange(len(dealt)) % n_folds
    return fold


@dataclass(frozen=True, eq=False)
class Sample:
    """The ``used`` rows of a problem, with each varying column divided by its ``scale``."""

    problem: Problem
    neighbours: Neighbours
    scale: Floats  # (p,)
    given_start: Floats | None  # (n, p), in the user's units
    used: Bools  # (n_rows,)

    @cached_property
    def loss(self) -> SiteLoss:
        problem, used = self.problem, self.used
        site, x = self.neighbours.site[used], problem.blocks[0].x[used] / self.scale
        weight = site_weights(problem.weights[used], site)
        return SiteLoss((problem.y - problem.offset)[used], problem.z[used], x, site, weight)

    @cached_property
    def start(self) -> Floats:
        if self.given_start is None:
            return self.loss.start(self.neighbours.edges)
        return np.ascontiguousarray(self.given_start * self.scale - self.loss.pooled)

    @cached_property
    def spread(self) -> float:
        """The root mean square distance between the starts of two sites, or else their noise."""
        between = float(np.sqrt(2 * self.start.var(axis=0).sum()))
        return max(between, self._noise, self.loss.rounding / self.loss.size.max()) or 1.0

    @cached_property
    def _noise(self) -> float:
        """About how far noise alone puts two sites' own estimates apart."""
        loss = self.loss
        rows = loss.rows.sum()
        variance = loss.profile(self.start)[1] / max(rows - loss.n * loss.p - loss.q, rows / 4)
        return float(np.sqrt(2 * variance * (loss.size**-2).sum()))

    def default_lams(self) -> Floats:
        """From a lam that fuses little more than ties to one whose penalty reaches every pair."""
        least = max(self._noise / 6, self.spread / 1000)
        return np.geomspace(least, 2 * self.spread, _N_LAMS)

    def default_psis(self, kind: str, is_large: bool) -> Floats:
        """The paper's grid, in units of the starts' spread and of the distance between sites."""
        unit = 1.0 if kind == "sp" else self.spread
        if kind == "distance":
            places = np.unique(np.asarray(self.neighbours.points), axis=0)
            if len(places) > 1:
                unit *= float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
        return (np.append(_PSIS, 2.0) if is_large else _PSIS) / unit  # small ones cost too much

    def weights(self, kind: str) -> PairWeights:
        return PairWeights(kind, self.neighbours, self.start)

    def tolerance(self, relative: float) -> float:
        """A tolerance in the units of the response."""
        typical = max(self._noise, self.spread / 10) * self.loss.size.min()
        return max(relative * typical, self.loss.rounding * 1e-4)

    def path(
        self, solver: PairwiseFusion, lams: Floats, tol: float, max_iter: int
    ) -> Iterator[Iterate]:
        """Fits at rising ``lams``, each started from the last; rough ones if there are several."""
        state = solver.begin(self.start)
        tolerance = self.tolerance(max(tol, _ROUGH) if len(lams) > 1 else tol)
        for lam in lams:
            state = solver.solve(state, float(lam), tolerance, max_iter)
            yield state

    def estimate(self, state: Iterate) -> tuple[Floats, Floats]:
        """The global coefficients, and those of each site (n, p) in the user's units."""
        beta = state.grouped()
        return self.loss.profile(beta)[0], (beta + self.loss.pooled) / self.scale

    def df(self, state: Iterate) -> int:
        return state.n_groups * self.loss.p + self.loss.q

    def bic(self, state: Iterate, c0: float) -> float:
        """The modified BIC, equation 12 of the paper."""
        loss, n = self.loss, self.loss.n
        squares = max(loss.profile(state.grouped())[1] / n, self.tolerance(_EXACT) ** 2)
        cost = c0 * np.log(np.log(max(n * loss.p + loss.q, 3))) * np.log(n) / n
        return float(np.log(squares) + cost * self.df(state))

    def held_out(self, state: Iterate) -> float:
        """The sum of squared errors on the rows not used, weighted as in the whole sample."""
        problem, site, rows = self.problem, self.neighbours.site, ~self.used
        coef, beta = self.estimate(state)
        varying = np.einsum("ik,ik->i", problem.blocks[0].x[rows], beta[site[rows]])
        error = (problem.y - problem.offset)[rows] - problem.z[rows] @ coef - varying
        return float(site_weights(problem.weights, site)[rows] @ error**2)
