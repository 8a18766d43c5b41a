"""Sparse least squares by LSQR: Paige and Saunders' iteration on a bidiagonal form.

scipy's holds the GIL. With the filling of nodes without data, it did so for a third of each fold's
fit, which kept cross-validation from gaining on threads.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.cholesky import Csr
from spfuse._kernels.jit import kernel, leaf
from spfuse._util.arrays import Floats

_PRECISION = 1e-15
_WORST_CONDITION = 1e10  # beyond this, more steps would only fit rounding error


@kernel
def lsqr(matrix: Csr, target: Floats, n_columns: int, most: int) -> Floats:
    """The x of least norm that minimises ``‖target - matrix @ x‖``, in at ``most`` steps."""
    start, column, entry = matrix
    x, direction = np.zeros(n_columns, np.float64), np.zeros(n_columns, np.float64)
    left, right = target.copy(), x.copy()
    beta = whole = miss = _normalise(left)
    alpha = diagonal = square = inverse_square = 0.0
    for step in range(most + 1):
        # The next pair of orthonormal vectors.
        if step:
            for i in range(len(left)):
                total = -alpha * left[i]
                for k in range(np.uint32(start[i]), np.uint32(start[i + 1])):
                    total += entry[k] * right[np.uint32(column[k])]
                left[i] = total
            beta = _normalise(left)
            square += alpha * alpha + beta * beta
        for j in range(n_columns):
            right[j] *= -beta
        for i in range(len(left)):
            for k in range(np.uint32(start[i]), np.uint32(start[i + 1])):
                right[np.uint32(column[k])] += entry[k] * left[i]
        alpha = _normalise(right)

        # A rotation clears beta from the bidiagonal matrix, and gives the next term of x.
        rho = math.sqrt(diagonal * diagonal + beta * beta) if step else 1.0
        cos, sin = (diagonal / rho, beta / rho) if step else (-1.0, 1.0)
        x_square = 0.0
        for j in range(n_columns):
            move = direction[j] / rho
            x[j] += cos * miss * move
            direction[j] = right[j] - sin * alpha * move
            x_square, inverse_square = x_square + x[j] * x[j], inverse_square + move * move
        diagonal, miss = -cos * alpha, sin * miss

        is_fitted = miss <= _PRECISION * (whole + math.sqrt(square * x_square))
        is_least = abs(diagonal) <= _PRECISION * math.sqrt(square)
        if is_fitted or is_least or math.sqrt(square * inverse_square) >= _WORST_CONDITION:
            break
    return x


@leaf
def _normalise(vector: Floats) -> float:
    """Scale ``vector`` to a norm of one, unless it is zero. Return the norm that it had."""
    square = 0.0
    for i in range(len(vector)):
        square += vector[i] * vector[i]
    norm = math.sqrt(square)
    for i in range(len(vector) if norm > 0 else 0):
        vector[i] /= norm
    return norm
