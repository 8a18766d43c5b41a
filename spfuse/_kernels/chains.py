"""Coefficients that each lie along their own chain, under a fused and a group penalty.

Column j adds ``x[j, i] * value[j, place[j, i]]`` to row i, and pays

    Σ capacity[j, k] |value[j, k + 1] - value[j, k]|  +  group[j] ‖value[j]‖.

See Zhong, Sang, Cook and Kellstedt, "Sparse spatially clustered coefficient model via adaptive
regularization", section 3.
"""

from __future__ import annotations

import numpy as np

from spfuse._arrays import Floats, Ints
from spfuse._kernels.jit import kernel
from spfuse._kernels.trees import denoise_chain

_NOISE = 1e-14  # a step this small, relative to the values, is rounding error
_RELAX = 0.95  # each iteration first tries this share of the last curvature
_MARGIN = 1.3  # a curvature that proves too low rises to this multiple of what was met


@kernel
def preorder(largest_first: Ints, up: Ints, head: Ints, size: Ints) -> Ints:
    """A forest's nodes in depth-first order, given them by falling ``size`` of their subtrees."""
    n = len(size)
    order = np.zeros(n, np.int32)
    end = np.zeros(n + 1, np.int32)  # of the stretch left to a node's children; last, to roots
    end[n] = n
    for u in largest_first:
        parent = n if up[u] < 0 else head[up[u]]
        end[u] = end[parent]
        end[parent] -= size[u]
        order[end[parent]] = u
    return order


@kernel
def fused_pull(
    x: Floats, place: Ints, capacity: Floats, residual: Floats, point: Floats, curvature: float
) -> tuple[Floats, float]:
    """One column's gradient step from ``point`` and its chain's proximal map; and the norm."""
    size = len(point)
    target = np.empty(size, np.float64)
    ones = np.empty(size, np.float64)
    for k in range(size):
        target[k], ones[k] = curvature * point[k], 1.0
    for i in range(len(x)):
        target[place[i]] += x[i] * residual[i]
    total = 0.0
    for k in range(size):
        total += abs(target[k])
    # No flow exceeds the total pull, and a capacity far above it would swamp the sums.
    capped = np.empty(size, np.float64)
    for k in range(size):
        capped[k] = min(capacity[k], total)
    fused = denoise_chain(target, ones, capped, _NOISE * total)
    square = 0.0
    for k in range(size):
        square += fused[k] * fused[k]
    return fused, np.sqrt(square)


@kernel
def accelerate(
    x: Floats,
    place: Ints,
    capacity: Floats,
    group: Floats,
    basis: Floats,
    values: Floats,
    residuals: Floats,
    momentum: float,
    curvature: float,
    iterations: int,
) -> tuple[float, float]:
    """Accelerated proximal gradient steps on ``½‖residual‖²`` plus the penalties.

    ``values`` (2, p, N) and ``residuals`` (2, n) hold this iterate and the last, and are updated.
    Residuals stay orthogonal to the rows of ``basis``, which fits the global columns exactly.
    The step is one over ``curvature``, found by backtracking: along piecewise-constant moves it
    is far below the Lipschitz constant. Momentum restarts when it points uphill (O'Donoghue and
    Candès, "Adaptive restart for accelerated gradient schemes").
    """
    p, n = x.shape
    size = values.shape[2]
    point = np.empty(size, np.float64)
    proposal = np.empty((p, size), np.float64)
    residual = np.empty(n, np.float64)
    change = np.empty(n, np.float64)
    for _ in range(iterations):
        following = (1 + np.sqrt(1 + 4 * momentum * momentum)) / 2
        ahead = (momentum - 1) / following
        for i in range(n):
            residual[i] = residuals[0, i] + ahead * (residuals[0, i] - residuals[1, i])
            change[i] = 0.0

        # The proximal map: fuse along the chain, then shrink the whole column.
        moved = uphill = 0.0
        for j in range(p):
            for k in range(size):
                point[k] = values[0, j, k] + ahead * (values[0, j, k] - values[1, j, k])
            fused, norm = fused_pull(x[j], place[j], capacity[j], residual, point, curvature)
            shrink = (1 - group[j] / norm) / curvature if norm > group[j] else 0.0
            for k in range(size):
                proposal[j, k] = shrink * fused[k]
                point[k] = proposal[j, k] - point[k]
                moved += point[k] * point[k]
                uphill -= point[k] * (proposal[j, k] - values[0, j, k])
            for i in range(n):
                change[i] += x[j, i] * point[place[j, i]]

        for q in range(len(basis)):
            along = 0.0
            for i in range(n):
                along += basis[q, i] * change[i]
            for i in range(n):
                change[i] -= along * basis[q, i]
        met = 0.0
        for i in range(n):
            met += change[i] * change[i]
        if met > curvature * moved:
            curvature = _MARGIN * met / moved
            continue

        for j in range(p):
            for k in range(size):
                values[1, j, k], values[0, j, k] = values[0, j, k], proposal[j, k]
        for i in range(n):
            residuals[1, i], residuals[0, i] = residuals[0, i], residual[i] - change[i]
        momentum = 1.0 if uphill > 0 else following
        if met > 0:
            curvature *= _RELAX
    return momentum, curvature
