"""The spread of the noise, measured apart from whatever the coefficients do.

A region search takes out the sharp changes. Its regions are then cut along small random tiles,
each with its own coefficients, which takes out smooth and faint changes too. The tiles do not
depend on the response, so they use up exactly their degrees of freedom. The borders do depend
on it, and flatter the rows along them, so those rows are left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from spfuse._core.problem import Partition, Problem
from spfuse._design.checks import COLLINEAR
from spfuse._errors import InputError
from spfuse._linalg.glm import maximum_likelihood
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import refit
from spfuse._methods.search.driver import tiles
from spfuse._methods.search.options import RegionSearch
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.run import Run

# What a tile has for each coefficient, so that tiles take about a fifth of the degrees of freedom.
_ROWS = 5
_CASES = 10
_FEWEST_DF = 10
_LEAST_INNER = 0.5  # the share of the rows that must be left without those on borders
_MOST_UNSELECTED = 10  # with more varying columns than this, the search selects among them
_LEVEL = 0.05  # of the test that counts vary more than their family says
_LOG_ALPHAS = (-14.0, 7.0)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A region search on all the data, which is used only to describe their noise."""

    problem: Problem  # with the errors and the negative binomial's alpha as estimated
    partition: Partition
    mean: Floats  # (n,)

    @classmethod
    def of(cls, problem: Problem, run: Run) -> Pilot:
        outcome = RegionSearch(select=has_many_columns(problem))._fit(problem, run)
        family = replace(problem.family, alpha=(outcome.family or problem.family).alpha)
        problem = replace(problem, family=family, noise=outcome.noise or problem.noise)
        best = maximum_likelihood(problem, outcome.partition)
        eta = _predictor(problem, outcome.partition, best.fit.params)
        return cls(best.problem, outcome.partition, family.mean(eta))

    def variance(self, rng: np.random.Generator) -> tuple[float, int]:
        """The variance of a Gaussian row, or innovation, of weight one; and its estimate's df."""
        problem, eta, df = self._tiled_fit(rng)
        return _chi2(problem, eta) / df, df

    def dispersion(self, rng: np.random.Generator) -> float:
        """Pearson's dispersion if it is significantly above one, and else one."""
        problem, eta, df = self._tiled_fit(rng)
        chi2 = _chi2(problem, eta)
        return chi2 / df if special.chdtrc(df, chi2) < _LEVEL else 1.0

    def alpha(self, rng: np.random.Generator) -> float:
        """The negative binomial's alpha that makes Pearson's dispersion one.

        Maximum likelihood would not allow for the tiles' degrees of freedom.
        """
        problem, eta, df = self._tiled_fit(rng)

        def excess(log_alpha: float) -> float:
            return _chi2(replace(problem, family=problem.family.fixed(np.exp(log_alpha))), eta) - df

        low, high = _LOG_ALPHAS
        if excess(low) <= 0 or excess(high) >= 0:
            return float(np.exp(low if excess(low) <= 0 else high))
        return float(np.exp(optimize.brentq(excess, low, high)))

    def _tiled_fit(self, rng: np.random.Generator) -> tuple[Problem, Floats, int]:
        """The rows used, their linear predictor, and the residual degrees of freedom.

        Where rows are few, those on borders are kept, and then the tiles are given up.
        """
        whole = replace(self.problem, family=replace(self.problem.family, estimates=False))
        tiled, inner = self._tiled(rng), self._inner_rows()
        attempts = [(whole, tiled), (whole, self.partition)]
        can_trim = whole.noise.is_independent and _LEAST_INNER <= inner.mean() < 1
        if can_trim and determines(trimmed := whole.take(inner)):
            attempts.insert(0, (trimmed, tiled))
        for problem, partition in attempts:
            if problem.family.is_linear:
                fit = refit(problem, partition)
            else:
                fit = maximum_likelihood(problem, partition).fit
            if (df := len(problem.y) - fit.rank) >= _FEWEST_DF:
                return problem, _predictor(problem, partition, fit.params), df
        remedy = "Give it as inference=Thinning(variance=...)."
        if not problem.family.is_linear:
            remedy = "Give it to the model as dispersion=."
        raise InputError(
            f"Thinning needs the spread of the noise, and {len(problem.y):,} rows leave only "
            f"{df:,} degrees of freedom to estimate it; {_FEWEST_DF} are needed. {remedy}"
        )

    def _inner_rows(self) -> Bools:
        """The rows at nodes whose neighbours are all in the same region."""
        inner = np.ones(len(self.problem.y), np.bool_)
        for block, labels in zip(self.problem.blocks, self.partition.labels, strict=True):
            edges = block.graph.edges
            inner &= ~np.isin(block.node, edges[labels[edges[:, 0]] != labels[edges[:, 1]]])
        return inner

    def _tiled(self, rng: np.random.Generator) -> Partition:
        """The search's regions and segments, cut into tiles. Absent columns stay absent."""
        problem, layout = self.problem, Layout(self.problem, self.partition)
        used = [
            bool(free.any() or block.has_baseline or block.centred)
            for block, free in zip(problem.blocks, layout.free, strict=True)
        ]
        width = len(problem.trends)
        width += sum(b.x.shape[1] for b, kept in zip(problem.blocks, used, strict=True) if kept)
        cases = problem.family.cases(problem.y, problem.weights)
        n_tiles = max(min(len(problem.y) / _ROWS, cases / _CASES) / max(width, 1), 1.0)

        tiling: dict[int, Ints] = {}  # blocks on one graph share their tiles
        labels, zero = [], []
        for block, label, kept in zip(problem.blocks, layout.labels, used, strict=True):
            graph = block.graph
            if id(graph) not in tiling:
                # Balls overlap, so a tile ends with about half of its ball.
                ball = max(round(2 * len(np.unique(block.node)) / n_tiles), 1)
                tiling[id(graph)] = tiles(graph, ball, rng)
            pairs = label.astype(np.int64) * graph.n_nodes + tiling[id(graph)] * kept
            labels.append(np.unique(pairs, return_inverse=True)[1].astype(np.int32))
            zero.append(np.full(graph.n_nodes, not kept))
        knots = []
        for trend, found in zip(problem.trends, layout.knots, strict=True):
            gap = max(round(len(trend.position) / n_tiles), 1)
            even = np.arange(gap - 1, len(trend.position) - trend.order - 1, gap)
            knots.append(np.union1d(found, even).astype(np.int32))
        return Partition(tuple(labels), tuple(zero), tuple(knots))


def has_many_columns(problem: Problem) -> bool:
    """Whether a search that only describes the noise should select among the varying columns."""
    width = sum(block.x.shape[1] for block in problem.blocks)
    return width > _MOST_UNSELECTED or 2 * (width + problem.z.shape[1]) > len(problem.y)


def determines(problem: Problem) -> bool:
    """Whether the rows determine the constant fit, as those of a whole design always do."""
    columns = [problem.z, *(b.x for b in problem.blocks if not (b.has_baseline or b.centred))]
    matrix = np.column_stack(columns)
    if matrix.shape[1] == 0:
        return True
    length = np.linalg.norm(matrix, axis=0)
    return bool(length.all() and np.linalg.matrix_rank(matrix / length, COLLINEAR) == len(length))


def _chi2(problem: Problem, eta: Floats) -> float:
    return float(np.sum(problem.standardised(eta) ** 2))


def _predictor(problem: Problem, partition: Partition, params: Floats) -> Floats:
    return problem.linear_predictor(*Layout(problem, partition).unpack(params))
