"""Reduce weighted data to a square, nonsingular least-squares loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from spfuse._kernels.factor import Factor
from spfuse._util.arrays import Floats

_RIDGE = 3e-9  # of the median curvature: about where its bias equals the rounding it amplifies


@dataclass(frozen=True, eq=False)
class Data:
    """A checked problem. The design is sparse only if no row has more than one entry."""

    y: Floats
    design: sparse.csr_array | Floats
    weights: Floats
    penalty: sparse.csr_array  # with sorted indices and no stored zeros
    ridge: float | None

    def weighted_design(self) -> sparse.csr_array | Floats:
        scaled = sparse.diags(np.sqrt(self.weights)) @ self.design
        return sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled


def reduce_loss(data: Data) -> tuple[Floats, Floats, float]:
    """``root, response, ridge`` such that the loss is ``|response - root @ b|² / 2`` + a constant.

    A diagonal ``root`` comes as a vector. The ridge acts only in the directions that the data do
    not see, and pulls towards the least-squares solution with the smallest ``|D @ b|₂``.
    """
    design, y = data.weighted_design(), np.sqrt(data.weights) * data.y
    return (_diagonal if sparse.issparse(design) else _square)(design, y, data)


def _diagonal(design: sparse.csr_array, y: Floats, data: Data) -> tuple[Floats, Floats, float]:
    curvature = np.asarray((design**2).sum(axis=0)).ravel()
    seen = curvature > 0
    target = design.T @ y / np.where(seen, curvature, 1.0)
    ridge = 0.0
    if not seen.all():
        ridge = data.ridge or _RIDGE * float(np.median(curvature[seen]) if seen.any() else 1.0)
        centre = target[seen].mean() if seen.any() else 0.0
        target[~seen] = centre
        blind = data.penalty[:, np.flatnonzero(~seen)]
        gram = blind.T @ blind
        guard = np.where(gram.diagonal() > 0, 1e-14 * gram.diagonal(), 1.0)
        factor = Factor(gram + sparse.diags(guard), "COLAMD", pivoting=True)
        target[~seen] -= factor.solve(blind.T @ (data.penalty @ target))
    root = np.sqrt(np.where(seen, curvature, ridge))
    return root, root * target, ridge


def _square(design: Floats, y: Floats, data: Data) -> tuple[Floats, Floats, float]:
    # Columns of one length decide the rank, so that it does not depend on their units.
    p, length = design.shape[1], np.linalg.norm(design, axis=0)
    length[length == 0] = 1.0
    rotated, upper, order = linalg.qr_multiply(design / length, y, pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(upper)) > 1e-10)
    root = np.zeros((rank, p))
    root[:, order] = upper[:rank] * length[order]
    response = rotated[:rank]
    if rank == p:
        return root, response, 0.0

    blind = linalg.qr(root.T)[0][:, rank:]
    curvature = float(np.median(linalg.svdvals(root)) ** 2) if rank else 1.0
    ridge = data.ridge or _RIDGE * curvature
    shortest = np.linalg.lstsq(root, response, rcond=0)[0]
    # The last rows settle the directions that the penalty does not see either.
    guard = 1e-6 * np.abs(data.penalty.data).max(initial=0.0) * np.eye(p - rank)
    goal = np.append(-(data.penalty @ shortest), np.zeros(p - rank))
    centre = np.linalg.lstsq(np.vstack([data.penalty @ blind, guard]), goal, rcond=None)[0]
    weight = np.sqrt(ridge)
    return np.vstack([root, weight * blind.T]), np.append(response, weight * centre), ridge
