"""A likelihood with a group MCP along a forest in each block, minimised by GIST."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spfuse._core.problem import Problem
from spfuse._core.topology import Topology
from spfuse._kernels.trees import spanning_forest, subtree_sums
from spfuse._methods.adaptive_tree.kernels import Model, gist, loss_and_gradient, path_sums
from spfuse._util.arrays import Floats

_ALIASED = 1e-11  # a column with less than this share of its square left is a global one
_CELLS_PER_CALL = 50_000_000  # about a second, after which Python can see Ctrl-C


@dataclass(frozen=True, eq=False)
class ForestFit:
    """Coefficients, and the forests along which they were fused."""

    coef: Floats  # (q,)
    values: tuple[Floats, ...]  # for each block (n_nodes, k)
    forests: tuple[Topology, ...] = ()
    iterations: int = 0
    converged: bool = True


class Loss:
    """Minus the mean log-likelihood of a problem, with its curvature at one linear predictor.

    The global columns, and those of unpinned blocks pooled over their nodes, are replaced by a
    basis that is orthonormal under that curvature.
    """

    def __init__(self, problem: Problem, eta: Floats) -> None:
        self.problem, blocks, n = problem, problem.blocks, len(problem.y)
        self.weights = problem.weights / n
        family = problem.family
        self.curvature = self.weights * family.score_and_information(family.mean(eta), eta)[1]
        self.pooled = np.hstack([problem.z, *(b.x for b in blocks if not b.has_baseline)])
        weighted = np.sqrt(self.curvature)[:, None] * self.pooled
        length = np.maximum(np.linalg.norm(weighted, axis=0), 1e-150)
        _, singular, right = np.linalg.svd(weighted / length, full_matrices=False)
        kept = singular > 1e-13
        self.to_pooled = right[kept].T / singular[kept] / length[:, None]
        self.basis = np.ascontiguousarray((self.pooled @ self.to_pooled).T)

        self.first = np.cumsum([0, *(b.graph.n_nodes for b in blocks)])  # of each block's nodes
        self.node = np.zeros((len(blocks), n), np.int32)
        self.x = np.zeros((len(blocks), max((b.x.shape[1] for b in blocks), default=1), n))
        for b, block in enumerate(blocks):
            self.node[b], self.x[b, : block.x.shape[1]] = block.node + self.first[b], block.x.T
        self.information = self._by_node(self.x**2).sum(axis=1)  # (m,)
        shape = (len(self.basis), self.first[-1], self.x.shape[1])
        self.overlap = np.reshape([self._by_node(self.x * column) for column in self.basis], shape)

    def _by_node(self, cells: Floats) -> Floats:
        """(m, p) sums over each node's rows, weighted by the curvature."""
        columns = (cells * self.curvature).transpose(1, 0, 2)
        sums = [np.bincount(self.node.ravel(), one.ravel(), self.first[-1]) for one in columns]
        return np.column_stack(sums)


class ForestFusion:
    """Minimises ``loss + Σ mcp(‖difference along an edge‖; the block's lam)``.

    The unknowns are the differences along the edges, and the value at each root. A pinned node must
    be the lowest of its tree, and so its root. Two fixed changes of coordinates leave the objective
    as it is and make GIST fast: the global columns are taken out of the others, and each step is
    divided by the curvature along it.
    """

    def __init__(self, loss: Loss, forests: Sequence[Topology], gamma: float) -> None:
        self._loss, self._forests, self._gamma = loss, tuple(forests), float(gamma)
        problem, m = loss.problem, int(loss.first[-1])
        shifted = [forest.edges + first for forest, first in zip(forests, loss.first, strict=False)]
        edges = np.vstack([np.zeros((0, 2)), *shifted]).astype(np.int32)
        start, head, sister, _ = Topology(m, edges, np.ones(len(edges))).arcs
        order, up = spanning_forest(start, head, sister)
        self._walk = (order, up, head)
        self._child = np.flatnonzero(up >= 0)
        self._parent = head[up[self._child]]
        self._block = np.searchsorted(loss.first, self._child, side="right") - 1

        overlap = np.zeros_like(loss.overlap)
        for k, j in np.ndindex(overlap.shape[::2]):
            overlap[k, :, j] = subtree_sums(*self._walk, loss.overlap[k, :, j].copy())
        whole = subtree_sums(*self._walk, loss.information.astype(np.float64))
        left = whole - (overlap**2).sum(axis=(0, 2))
        scale = np.where(left > _ALIASED * whole, left, 0.0)
        for block, first in zip(problem.blocks, loss.first, strict=False):
            scale[first : first + block.graph.n_nodes] /= block.x.shape[1]
            scale[first + block.pinned] = 0.0
        self._scale = np.r_[scale, np.ones(len(overlap))]
        family, rows = problem.family, (problem.y, loss.weights, problem.offset, loss.basis)
        self._model = Model(
            family.code or 0,
            float(family.alpha),
            *rows,
            loss.node,
            loss.x,
            order,
            up,
            head,
            overlap,
        )

    def solve(self, start: ForestFit, lams: Sequence[float], tol: float, most: int) -> ForestFit:
        """A local minimum, reached from ``start`` in at ``most`` iterations.

        ``tol`` bounds each gradient in units of its standard deviation, at a dispersion of one.
        """
        theta, lam, model = self._coordinates(start), np.zeros(len(self._scale)), self._model
        lam[self._child] = np.take(lams, self._block)
        at_once = max(_CELLS_PER_CALL // (model.x.size + model.basis.size + 20 * len(model.y)), 20)
        tol, done, converged = tol / np.sqrt(len(model.y)), 0, False
        while done < most and not converged:
            steps = min(at_once, most - done)
            taken, converged = gist(model, theta, lam, self._gamma, self._scale, tol, steps)
            done += taken
            if taken < steps:
                break
        return ForestFit(*self._coefficients(theta), self._forests, done, converged)

    def largest_lam(self, b: int, free: ForestFit, fused: ForestFit) -> float:
        """The least lam that holds block b as it is in ``fused``, and shrinks all of ``free``."""
        apart = self._coordinates(free)
        gradient = np.zeros_like(apart)
        loss_and_gradient(self._model, self._coordinates(fused), gradient)
        both = np.stack([gradient, apart / self._gamma])[:, self._child[self._block == b]]
        return float(np.linalg.norm(both, axis=2).max(initial=0.0))

    def _coordinates(self, estimate: ForestFit) -> Floats:
        loss, overlap = self._loss, self._model.overlap
        r, m, p = overlap.shape
        theta = np.zeros((m + r, p))
        for first, value in zip(loss.first, estimate.values, strict=False):
            theta[first : first + len(value), : value.shape[1]] = value
        theta[self._child] -= theta[self._parent]
        theta[m:, 0] = loss.basis @ (loss.curvature * (loss.problem.z @ estimate.coef))
        theta[m:, 0] += np.einsum("kuj,uj->k", overlap, theta[:m])
        theta[self._scale == 0] = 0.0  # these rows no longer move the fit
        return theta

    def _coefficients(self, theta: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        loss, m = self._loss, len(self._model.order)
        pooled = theta[m:, 0] - np.einsum("kuj,uj->k", self._model.overlap, theta[:m])
        coef, shared = np.split(loss.to_pooled @ pooled, [loss.problem.z.shape[1]])
        stacked = np.column_stack([path_sums(*self._walk, step.copy()) for step in theta[:m].T])
        values = []
        for block, first in zip(loss.problem.blocks, loss.first, strict=False):
            value = stacked[first : first + block.graph.n_nodes, : block.x.shape[1]].copy()
            if not block.has_baseline:
                own, shared = np.split(shared, [value.shape[1]])
                value += own
            values.append(value)
        return coef, tuple(values)
