"""Statistics for whether a term varies, and one p-value from all of them.

The best split has power against a sharp change. Score tests of a variance component, at several
scales, have it against drift and against many faint clusters. They use only products of different
nodes' scores, so independent overdispersion cannot raise them, nor can an estimate of the
dispersion absorb what they measure.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spfuse._core.problem import Block, Problem
from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.splits import Splitter, sums
from spfuse._methods.search.scaling import prepare
from spfuse._util.arrays import Floats, Ints

_ROUNDING = 1e-7  # statistics that are closer than this are tied


@dataclass(frozen=True, eq=False)
class Variation:
    """Measures one term's residuals."""

    block: Block
    splitter: Splitter

    @classmethod
    def of(cls, hypothesis: Null, rng: np.random.Generator) -> Variation:
        """On the term's graph, with the bridges and costs of edges that region search gives it."""
        problem, block = hypothesis.problem, hypothesis.block
        alone = Problem(problem.y, problem.weights, problem.offset, problem.z[:, :0], (block,))
        graph = prepare(alone, 1.0, 1).layers[0].tiling
        return cls(block, Splitter.on(graph, hypothesis.group, rng))

    def directions(self, problem: Problem, information: Floats) -> Floats:
        """The term's columns, whitened and orthonormal, for rows of this ``information``.

        Only the part that their rivals on the same map cannot imitate is kept, so that a change in
        a rival that the search missed is not taken for a change here. A rival that drifts has its
        field for that.
        """
        block = self.block
        alike = (b for b in problem.blocks if b.node is block.node and b.graph is block.graph)
        columns = np.hstack([*(b.x for b in alike if not b.drifts), block.x])
        columns = problem.whiten(columns * np.sqrt(information)[:, None])
        return np.linalg.qr(columns)[0][:, -block.x.shape[1] :]

    def statistics(self, directions: Floats, resid: Floats) -> Floats:
        """From whitened residuals: the best split's net gain, then each scale's statistic."""
        node, size = self.block.node, self.block.graph.n_nodes
        score = sums(node, directions * resid[:, None], size)
        information = sums(node, directions**2, size)
        centred = self.splitter.centred(score, information)
        scales = (_autocorrelation(scale.tile, centred) for scale in self.splitter.scales[1:])
        return np.array([self.splitter.best_gain(score, information), *scales])

    def nothing(self) -> Floats:
        """The statistics where the hypothesis fits exactly, and what is left is rounding."""
        return np.r_[-np.inf, np.zeros(len(self.splitter.scales) - 1)]


def fits_exactly(problem: Problem, resid: Floats) -> bool:
    """Whether weighted residuals are no more than rounding error."""
    spread = problem.weights @ (problem.y - np.average(problem.y, weights=problem.weights)) ** 2
    return bool(resid @ resid <= 1e-12 * spread or np.ptp(problem.y) == 0)


def monte_carlo_pvalue(observed: float, replicates: Iterable[float]) -> float:
    reached = [value >= observed - _ROUNDING for value in replicates]
    return (1 + sum(reached)) / (1 + len(reached))


def combined_pvalue(observed: Floats, replicates: Iterable[Floats]) -> float:
    """That of the more extreme of the split and the best scale.

    Each is standardised over the data and the replicates together. That treats them all alike, so
    the p-value allows for the choice.
    """
    values = np.array([observed, *replicates])
    extreme = _standardised(values[:, :1])[:, 0]
    if values.shape[1] > 1 and np.isfinite(observed[0]):
        best_scale = _standardised(values[:, 1:]).max(axis=1, keepdims=True)
        extreme = np.maximum(extreme, _standardised(best_scale)[:, 0])
    return monte_carlo_pvalue(extreme[0], extreme[1:])


def _standardised(values: Floats) -> Floats:
    """Each column's z-scores. What is minus infinity stays so, as does a constant column."""
    known = np.ma.masked_invalid(values)
    spread = np.ma.masked_less(known.std(axis=0), _ROUNDING)
    return np.asarray(((known - known.mean(axis=0)) / spread).filled(-np.inf))


def _autocorrelation(tile: Ints, score: Floats) -> float:
    """Moran's sum of products over the pairs of nodes that share a tile, studentised.

    Its variance is estimated from the same pairs, and so holds whatever each node's variance is.
    """
    square = (score**2).sum(axis=1, keepdims=True)
    totals = sums(tile.ravel(), np.tile(np.hstack([score, square]), (len(tile), 1)))
    products = (totals[:, :-1] ** 2).sum() - totals[:, -1].sum()
    own = len(tile) * (square**2).sum()
    variance = (totals[:, -1] ** 2).sum() - own
    return float(products / np.sqrt(2 * len(tile) * variance)) if variance > 1e-9 * own else 0.0
