"""Least squares at each site plus a concave penalty on pairs of sites, by ADMM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spfuse._kernels.adjacency import connected_pieces
from spfuse._kernels.factor import Factor
from spfuse._methods.shade.kernels import times_blocks_and_low_rank, update_pairs
from spfuse._util.arrays import Floats, Ints

# A pull towards the last iterate, which changes no solution. It keeps a step definite where
# neither rows nor pairs determine a coefficient.
_PROXIMAL = 1e-6
_PATIENCE = 2000  # iterations after which the step doubles, and again at four times as many
_SMOOTHING = 0.25  # the ridge penalty on an edge, for the start of a site with few rows


class SiteLoss:
    """``½·Σ weight·(y - z @ coef - x @ beta[site])²``, with ``coef`` profiled out.

    Every site has a row. ``beta`` (n, p) is measured from ``pooled``, the fit of one group, so
    that a large common level costs no accuracy.
    """

    def __init__(self, y: Floats, z: Floats, x: Floats, site: Ints, weight: Floats) -> None:
        self.rows = np.bincount(site)
        self.n, self.p, self.q = len(self.rows), x.shape[1], z.shape[1]
        self._site, root = site, np.sqrt(weight)
        self._x, z = root[:, None] * x, root[:, None] * z

        design = np.hstack([z, self._x])
        length = np.linalg.norm(design, axis=0)
        length[length == 0] = 1.0
        design /= length
        constant = np.linalg.lstsq(design, root * y, rcond=None)[0]
        self._y = root * y - design @ constant
        self._coef, self.pooled = np.split(constant / length, [self.q])
        self.rounding = 1e-10 * float(np.linalg.norm(root * y)) / np.sqrt(self.n)
        self.size = length[self.q :] / np.sqrt(self.n)  # of each varying column

        self._basis, singular, turn = np.linalg.svd(design[:, : self.q], full_matrices=False)
        kept = singular > 1e-12  # a fold may lose the only rows of a global column
        self._basis = self._basis[:, kept]
        self._to_coef = turn[kept].T / singular[kept] / length[: self.q, None]

        total = sparse.csr_array((np.ones(len(y)), (site, np.arange(len(y)))))
        self.gram = np.stack([total @ (c[:, None] * self._x) for c in self._x.T], axis=1)
        cross = np.stack([total @ (c[:, None] * self._basis) for c in self._x.T], axis=1)
        self.cross = cross.reshape(self.n * self.p, self._basis.shape[1])
        self._less_cross = -self.cross
        self._moment = total @ (self._y[:, None] * self._x)

    def gradient(self, beta: Floats) -> Floats:
        curved = times_blocks_and_low_rank(self.gram, self._less_cross, self.cross, beta)
        return curved - self._moment

    def profile(self, beta: Floats) -> tuple[Floats, float]:
        """The best global coefficients at ``beta``, and the weighted sum of squares there."""
        left = self._y - np.einsum("ik,ik->i", self._x, beta[self._site])
        along = self._basis.T @ left
        left -= self._basis @ along
        return self._coef + self._to_coef @ along, float(left @ left)

    def inverse(
        self, ridge: Floats, laplacian: Any, step: float = 1.0
    ) -> Callable[[Floats], Floats]:
        """A solver for the Hessian plus a ``ridge`` (n, p) plus a sparse (np, np) ``laplacian``.

        None stands for the Laplacian of all pairs, ``n·I - 11'``, and the matrix is then block
        diagonal less a part of rank p + q. Woodbury's identity handles the part of low rank.
        ``step`` multiplies the Laplacian.
        """
        n, p = self.n, self.p
        blocks = self.gram + ridge[:, :, None] * np.eye(p)
        if laplacian is None:
            blocks = np.linalg.inv(blocks + step * n * np.eye(p))
            side = np.hstack([self.cross, np.tile(np.sqrt(step) * np.eye(p), (n, 1))])
            solved = (blocks @ side.reshape(n, p, -1)).reshape(side.shape)
            return partial(times_blocks_and_low_rank, blocks, _woodbury(side, solved), solved)
        diagonal = sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1)), shape=(n * p, n * p))
        factor = Factor(sparse.csc_array(diagonal) + step * laplacian)
        solved = factor.solve(self.cross) if self.cross.size else self.cross
        left = _woodbury(self.cross, solved)
        return lambda v: (factor.solve(v.ravel()) + left @ (solved.T @ v.ravel())).reshape(n, p)

    def start(self, edges: Ints) -> Floats:
        """Each site's own least squares, with the global coefficients shared.

        A site with at most 2p rows is pulled, with the weight of one row, to the larger
        neighbour that fits its rows best, or else to a ridge fusion along ``edges``. That fusion
        also settles whatever a larger site's rows do not determine.
        """
        unit = np.tile(self.size**2, (self.n, 1))
        fusion = _laplacian(self.n, edges, _SMOOTHING * self.size**2)
        smooth = self.inverse(1e-3 * unit, fusion)(self._moment)
        is_large = self.rows > 2 * self.p
        pull = np.where(is_large, _PROXIMAL, 1 / self.rows)
        alone = self.inverse(pull[:, None] * unit, 0 * fusion)
        own = smooth - alone(self.gradient(smooth))

        # A blend of two groups could lie beyond the penalty's reach of both.
        arcs = np.vstack([edges, edges[:, ::-1]])
        small, large = arcs[~is_large[arcs[:, 0]] & is_large[arcs[:, 1]]].T
        move = own[large] - own[small]
        slope = self.gradient(own)[small] + np.einsum("ikc,ic->ik", self.gram[small], move) / 2
        order = np.argsort(np.einsum("ik,ik->i", slope, move), kind="stable")
        best = order[np.unique(small[order], return_index=True)[1]]
        smooth[small[best]] = own[large[best]]
        return smooth - alone(self.gradient(smooth))


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where ADMM stopped, from which it can go on."""

    beta: Floats  # (n, p)
    dual: Floats  # (m, p)
    force: Floats  # (n, p): the signed sum of each site's multipliers
    label: Ints  # (n,): sites that a chain of zero differences joins share one
    iterations: int = 0
    converged: bool = False

    @property
    def n_groups(self) -> int:
        return int(self.label.max()) + 1

    def grouped(self) -> Floats:
        """``beta`` averaged over each group."""
        sums = np.column_stack([np.bincount(self.label, column) for column in self.beta.T])
        return (sums / np.bincount(self.label)[:, None])[self.label]


class PairwiseFusion:
    """Minimises ``loss + Σ penalty(‖beta[i] - beta[j]‖; weight·lam)`` over ``pairs`` (m, 2).

    The iterates are those of section 2.3 of Wang, Zhu and Zhang, "Spatial heterogeneity automatic
    detection and estimation", at a step of one. Their equation 9 is solved for the change in
    beta, whose right side needs only the gradient and the last two sums of multipliers. That step
    can cycle on a concave penalty, so a long run goes on with a larger one.
    """

    def __init__(
        self, loss: SiteLoss, pairs: Ints, weight: Floats, gamma: float, is_mcp: bool
    ) -> None:
        self._loss, self._pairs, self._weight = loss, pairs, weight
        self._shape = (float(gamma), is_mcp)
        self._inverse = self._inverse_at(1.0)

    def _inverse_at(self, step: float) -> Callable[[Floats], Floats]:
        loss = self._loss
        complete = len(self._pairs) == loss.n * (loss.n - 1) // 2
        laplacian = None if complete else _laplacian(loss.n, self._pairs, np.ones(loss.p))
        return loss.inverse(np.tile(_PROXIMAL * loss.size**2, (loss.n, 1)), laplacian, step)

    def begin(self, beta: Floats) -> Iterate:
        """The state at ``beta`` with its own differences and no multipliers."""
        dual = np.zeros((len(self._pairs), self._loss.p))
        return Iterate(beta, dual, np.zeros_like(beta), np.arange(len(beta), dtype=np.int32))

    def solve(self, state: Iterate, lam: float, tolerance: float, max_iter: int) -> Iterate:
        """Go on from ``state`` until no primal or dual residual exceeds ``tolerance``.

        Both are measured in the units of the response.
        """
        loss, pairs = self._loss, self._pairs
        beta, dual, force = state.beta.copy(), state.dual.copy(), state.force.copy()
        fused, before = np.zeros(len(pairs), np.bool_), np.empty_like(force)
        slope, gap = loss.gradient(beta) + force, tolerance / loss.size.max()
        iterations, converged = 0, False
        step, inverse, terms = 1.0, self._inverse, (pairs, self._weight, lam, *self._shape)
        while iterations < max_iter and not converged:
            if iterations in (_PATIENCE, 4 * _PATIENCE):
                step, inverse, dual = 2 * step, self._inverse_at(2 * step), dual / 2
            beta -= inverse(slope)
            force, before = before, force
            primal = update_pairs(beta, *terms, step, dual, fused, force)
            slope = loss.gradient(beta) + force
            converged = bool(primal <= gap and np.abs(slope / loss.size).max() <= tolerance)
            slope += force - before
            iterations += 1
        label = connected_pieces(loss.n, pairs, fused)
        return Iterate(beta, step * dual, force, label, iterations, converged)


def _woodbury(side: Floats, solved: Floats) -> Floats:
    """L such that ``inv(B - side @ side.T) = inv(B) + L @ solved.T``, for solved = inv(B) side."""
    if not side.size:
        return solved
    return np.ascontiguousarray(solved @ linalg.inv(np.eye(side.shape[1]) - side.T @ solved))


def _laplacian(n: int, pairs: Ints, strength: Floats) -> sparse.csc_array:
    """The Hessian of ``½·Σ strength[k]·(beta[i, k] - beta[j, k])²`` over the pairs."""
    links = sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(n, n))
    degree = sparse.diags(np.bincount(pairs.ravel(), minlength=n).astype(np.float64))
    return sparse.csc_array(sparse.kron(degree - links - links.T, sparse.diags(strength), "csc"))
