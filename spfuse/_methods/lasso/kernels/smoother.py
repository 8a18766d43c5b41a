"""A square-root information smoother for discrete splines.

The state at point i is the value there and its first ``order`` scaled divided differences. Each
grows by ``stride`` times the next, and the last by the bend at i, which is row i of the
difference operator. Working on states avoids that operator's normal equations, whose condition
number grows as the length to the power ``2 order + 2``.
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats


@kernel
def smooth(
    y: Floats,
    root_weight: Floats,
    stride: Floats,
    stiffness: Floats,
    price: Floats,
    value: Floats,
    bend: Floats,
    dual: Floats,
    reach: Floats,
) -> None:
    """Minimise ``½ Σ weight (y - value)² + Σ (½ stiffness bend² + price bend)``.

    ``stride`` is (n, order), and all else is (n,). An infinite stiffness forbids the bend. Fills
    ``value``, ``bend``, ``dual`` (how fast the rest of the cost falls as the bend grows) and
    ``reach`` (the root of its curvature). See Bierman, Factorization Methods for Discrete
    Sequential Estimation.
    """
    n, order = stride.shape
    size = order + 1
    # The cost of all later points is ½ |R state - z|² + slope·state. Here R is lower triangular,
    # so that only its last row meets the bend, and ``root`` is [R z].
    root, slope, row = np.zeros((size, size + 1)), np.zeros(size), np.zeros(size + 1)
    last_row = np.empty((n, size + 1))
    for i in range(n - 1, -1, -1):
        # Minimise over the bend.
        for j in range(size + 1):
            last_row[i, j] = root[order, j]
        dual[i], reach[i] = slope[order], root[order, order]
        if stiffness[i] < np.inf:
            curvature = reach[i] * reach[i] + stiffness[i]
            shrink = np.sqrt(stiffness[i] / curvature)
            share = (price[i] + slope[order]) * reach[i] / curvature
            for j in range(order):
                slope[j] -= share * root[order, j]
            slope[order] = slope[order] * shrink * shrink - price[i] * reach[i] ** 2 / curvature
            for j in range(size + 1):
                root[order, j] *= shrink

        # Step back one point.
        for j in range(order, 0, -1):
            slope[j] += stride[i, j - 1] * slope[j - 1]
            for k in range(j - 1, size):
                root[k, j] += stride[i, j - 1] * root[k, j - 1]
        for j in range(order, 0, -1):
            _rotate(root[j], root[j - 1], j)

        # Take in its observation.
        row[0], row[size] = root_weight[i], root_weight[i] * y[i]
        _rotate(root[0], row, 0)

    # Solve R'R state = R'z - slope for the first state.
    state = np.empty(size)
    for j in range(order, -1, -1):
        for k in range(j + 1, size):
            slope[j] -= root[k, j] * slope[k]
        slope[j] /= root[j, j]
    for j in range(size):
        total = root[j, size] - slope[j]
        for k in range(j):
            total -= root[j, k] * state[k]
        state[j] = total / root[j, j]

    for i in range(n):
        value[i] = state[0]
        for j in range(order):
            state[j] += stride[i, j] * state[j + 1]
        misfit = last_row[i, size]
        for j in range(size):
            misfit -= last_row[i, j] * state[j]
        dual[i] = reach[i] * misfit - dual[i]
        bend[i] = 0.0
        if stiffness[i] < np.inf:
            bend[i] = (dual[i] - price[i]) / (reach[i] * reach[i] + stiffness[i])
            dual[i] = price[i] + stiffness[i] * bend[i]
            state[order] += bend[i]


@kernel
def _rotate(kept: Floats, cleared: Floats, column: int) -> None:
    """Apply the Givens rotation of two rows that makes ``cleared[column]`` zero."""
    length = np.sqrt(kept[column] * kept[column] + cleared[column] * cleared[column])
    if length > 0:
        cosine, sine = kept[column] / length, cleared[column] / length
        for j in range(len(kept)):
            upper, lower = kept[j], cleared[j]
            kept[j], cleared[j] = cosine * upper + sine * lower, cosine * lower - sine * upper
        cleared[column] = 0.0
