"""GIST for a likelihood with a group MCP on the edges of a forest.

See Gong, Zhang, Lu, Huang and Ye, "A general iterative shrinkage and thresholding algorithm for
non-convex regularized optimization problems". The coordinates ``theta`` (m + r, p) have a row for
each of m nodes, which is its values less its parent's, and then one for each of r global columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._kernels.likelihood import BINOMIAL, GAUSSIAN, LARGEST_ETA, log_likelihood
from spfuse._kernels.trees import subtree_sums
from spfuse._methods.shade.kernels import kept_share
from spfuse._util.arrays import Floats, Ints

_SIGMA = 1e-5  # the share of the expected fall that the line search demands
_ROUNDING = 1e-15
_RHO_RANGE = (1e-8, 1e30)


class Model(NamedTuple):
    """A loss in the coordinates of a forest."""

    family: int
    alpha: float
    y: Floats  # (n,)
    weights: Floats  # (n,)
    offset: Floats  # (n,)
    basis: Floats  # (r, n) the global columns
    node: Ints  # (blocks, n) among the nodes of all blocks
    x: Floats  # (blocks, p, n), padded with zeros
    order: Ints  # (m,) parents before children
    up: Ints  # (m,) each node's arc to its parent, or -1
    head: Ints  # the node that each arc enters
    overlap: Floats  # (r, m, p) how much of each global column is taken out of a node's columns


@kernel
def path_sums(order: Ints, up: Ints, head: Ints, step: Floats) -> Floats:
    """Each node's sum of ``step`` from its root down: the transpose of `subtree_sums`."""
    total = step.copy()
    for u in order:
        if up[u] >= 0:
            total[u] += total[head[up[u]]]
    return total


@kernel
def mcp(norm: float, lam: float, gamma: float) -> float:
    """Zhang's minimax concave penalty."""
    norm = min(norm, gamma * lam)
    return norm * (lam - norm / (2 * gamma))


@kernel
def mcp_share(norm: float, lam: float, gamma: float, step: float) -> float:
    """The t / norm at which ``½·step·(t - norm)² + mcp(t)`` is least, for any step above 0."""
    if gamma * step > 1:
        return kept_share(norm, lam, gamma, True, step)
    return 1.0 if step * norm**2 > gamma * lam**2 else 0.0


@kernel
def loss_and_gradient(model: Model, theta: Floats, gradient: Floats) -> tuple[float, float]:
    """Minus the log-likelihood and the size of its terms. Fills ``gradient``, in linear time."""
    (r, m, p), (blocks, n) = model.overlap.shape, model.node.shape
    y, weights, basis, x, node = model.y, model.weights, model.basis, model.x, model.node
    overlap, family, alpha = model.overlap, model.family, model.alpha
    eta, column = model.offset.copy(), np.zeros(m, np.float64)
    for k in range(r):
        coef = theta[m + k, 0]
        for u in range(m):
            for j in range(p):
                coef -= overlap[k, u, j] * theta[u, j]
        for i in range(n):
            eta[i] += basis[k, i] * coef
    for j in range(p):
        for u in range(m):
            column[u] = theta[u, j]
        value = path_sums(model.order, model.up, model.head, column)
        for b in range(blocks):
            for i in range(n):
                eta[i] += x[b, j, i] * value[node[b, i]]

    loss = size = 0.0
    slope = eta  # overwritten row by row
    for i in range(n):
        term = weights[i] * log_likelihood(family, alpha, y[i], eta[i])
        loss, size = loss - term, size + abs(term)
        slope[i] = weights[i] * _negative_score(family, alpha, y[i], eta[i])

    for j in range(p):
        column[:] = 0.0
        for b in range(blocks):
            for i in range(n):
                column[node[b, i]] += x[b, j, i] * slope[i]
        below = subtree_sums(model.order, model.up, model.head, column)
        for u in range(m):
            gradient[u, j] = below[u]
    for k in range(r):
        total = 0.0
        for i in range(n):
            total += basis[k, i] * slope[i]
        gradient[m + k, 0] = total
        for u in range(m):
            for j in range(p):
                gradient[u, j] -= overlap[k, u, j] * total
    return loss, size


@kernel
def _negative_score(family: int, alpha: float, y: float, eta: float) -> float:
    """The slope in ``eta`` of minus a row's log-likelihood. Poisson rows have an alpha of 0."""
    if family == GAUSSIAN:
        return eta - y
    mean = math.exp(min(eta, LARGEST_ETA))
    return mean / (1 + mean) - y if family == BINOMIAL else (mean - y) / (1 + alpha * mean)


@kernel
def gist(
    model: Model, theta: Floats, lam: Floats, gamma: float, scale: Floats, tol: float, most: int
) -> tuple[int, bool]:
    """Move ``theta`` towards a local minimum of ``loss + Σ mcp(‖theta[u]‖; lam[u])``.

    Row u takes steps of ``1 / (rho·scale[u])``, and stays where its scale is 0. It has converged
    when no row's proximal gradient exceeds ``tol·√scale``. Returns the iterations, and whether so.
    """
    rows, p = theta.shape
    new = theta.copy()
    gradient, new_gradient = np.zeros((rows, p), np.float64), np.zeros((rows, p), np.float64)
    objective, size = loss_and_gradient(model, theta, gradient)
    for u in range(rows):
        objective += mcp(_norm(theta, u), lam[u], gamma)

    rho = 1.0
    for iteration in range(1, most + 1):
        while True:
            penalty = moved = largest = 0.0
            for u in range(rows):
                if scale[u] > 0:
                    for j in range(p):
                        new[u, j] = theta[u, j] - gradient[u, j] / (rho * scale[u])
                    norm, squared = _norm(new, u), 0.0
                    # A long step must not erase a change that stays where its penalty is flat.
                    is_flat = rho < 1 and min(norm, _norm(theta, u)) > gamma * lam[u]
                    share = 1.0 if is_flat else mcp_share(norm, lam[u], gamma, rho * scale[u])
                    for j in range(p):
                        new[u, j] *= share
                        squared += scale[u] * (new[u, j] - theta[u, j]) ** 2
                    moved, largest = moved + squared, max(largest, squared)
                penalty += mcp(_norm(new, u), lam[u], gamma)
            loss, new_size = loss_and_gradient(model, new, new_gradient)
            rounding = _ROUNDING * (size + penalty) * math.sqrt(len(model.y))
            if loss + penalty <= objective - _SIGMA / 2 * rho * moved + rounding:
                break
            rho *= 2
            if rho > _RHO_RANGE[1]:
                return iteration, False

        bend = 0.0
        for u in range(rows):
            for j in range(p):
                bend += (new[u, j] - theta[u, j]) * (new_gradient[u, j] - gradient[u, j])
                theta[u, j], gradient[u, j] = new[u, j], new_gradient[u, j]
        objective, size = loss + penalty, new_size
        if rho * math.sqrt(largest) <= tol:
            return iteration, True
        rho = max(bend / moved, _RHO_RANGE[0])  # Barzilai and Borwein's first try
    return most, False


@kernel
def _norm(theta: Floats, u: int) -> float:
    squared = 0.0
    for j in range(theta.shape[1]):
        squared += theta[u, j] ** 2
    return math.sqrt(squared)
