"""Orthogonal factors of a generalized lasso, updated as rows of D leave and join the interior.

The loss is ``|z - R b|² / 2``. With I the interior rows and k their nullity:

- ``basis`` (p, p) has orthonormal rows, of which the first k span the null space of D_I;
- ``loss`` (p, p + 1) is the upper triangular factor of ``[R @ basis.T, z]``;
- ``D_I @ basis.T = left[k:p].T @ upper[k:p]``, with ``left`` (p + 1, m) orthonormal and zero on the
  boundary, and ``upper`` (p + 1, p) triangular. Their last rows are scratch.

Ranks depend on D alone, so a badly scaled design cannot upset them. An update takes O(p² + mp),
by the Givens rotations of Golub and Van Loan, Matrix Computations, section 6.5.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats

_DEPENDENT = 1e-10  # the sine of an angle that counts as zero


@kernel
def givens(a: float, b: float) -> tuple[float, float]:
    """The cosine and sine that turn ``(a, b)`` onto its first axis."""
    length = math.sqrt(a * a + b * b)
    return (a / length, b / length) if length > 0 else (1.0, 0.0)


@kernel
def _turn(first: Floats, second: Floats, c: float, s: float) -> None:
    for t in range(len(first)):
        first[t], second[t] = c * first[t] + s * second[t], c * second[t] - s * first[t]


@kernel
def _turn_basis(basis: Floats, loss: Floats, j: int, c: float, s: float) -> None:
    """Rotate directions ``j + 1`` and ``j``, and make ``loss`` triangular again."""
    _turn(basis[j + 1], basis[j], c, s)
    for t in range(j + 2):
        a, b = loss[t, j + 1], loss[t, j]
        loss[t, j + 1], loss[t, j] = c * a + s * b, c * b - s * a
    c, s = givens(loss[j, j], loss[j + 1, j])
    _turn(loss[j, j:], loss[j + 1, j:], c, s)
    loss[j + 1, j] = 0.0


@kernel
def remove_row(basis: Floats, loss: Floats, left: Floats, upper: Floats, k: int, i: int) -> int:
    """Take row ``i`` out of the interior, and return the new nullity."""
    p = len(basis)
    spare = left[p]
    spare.fill(0.0)
    upper[p].fill(0.0)
    spare[i] = length = 1.0
    for _ in range(2):  # Gram-Schmidt, twice, for the part of row i that the others can replace
        overlap = np.dot(np.dot(left[k:p], spare), left[k:p])
        for t in range(len(spare)):
            spare[t] -= overlap[t]
        length = math.sqrt(np.dot(spare, spare))
        if length <= _DEPENDENT:
            break
        for t in range(len(spare)):
            spare[t] /= length
    if length > 0.5:
        for j in range(p - 1, k - 1, -1):
            c, s = givens(spare[i], left[j, i])
            _turn(spare, left[j], c, s)
            _turn(upper[p, j:], upper[j, j:], c, s)
            left[j, i] = 0.0
        return k

    for j in range(p - 2, k - 1, -1):
        c, s = givens(left[j, i], left[j + 1, i])
        _turn(left[j], left[j + 1], c, s)
        _turn(upper[j, j:], upper[j + 1, j:], c, s)
        left[j + 1, i] = 0.0
    for j in range(p - 2, k - 1, -1):
        c, s = givens(upper[j + 1, j + 1], upper[j + 1, j])
        for t in range(k + 1, j + 2):
            a, b = upper[t, j + 1], upper[t, j]
            upper[t, j + 1], upper[t, j] = c * a + s * b, c * b - s * a
        upper[j + 1, j] = 0.0
        _turn_basis(basis, loss, j, c, s)
    return k + 1


@kernel
def insert_row(
    basis: Floats, loss: Floats, left: Floats, upper: Floats, k: int, i: int, row: Floats
) -> int:
    """Put row ``i`` of D, which is ``row``, into the interior, and return the new nullity."""
    p = len(basis)
    new = np.dot(basis, row)
    left[p].fill(0.0)
    left[p, i] = 1.0
    if np.dot(new[:k], new[:k]) > _DEPENDENT**2 * np.dot(row, row):
        for j in range(k - 1):
            c, s = givens(new[j + 1], new[j])
            new[j + 1], new[j] = c * new[j + 1] + s * new[j], 0.0
            _turn_basis(basis, loss, j, c, s)
        k -= 1
        left[k].fill(0.0)
        upper[k].fill(0.0)
    for j in range(k, p):
        c, s = givens(upper[j, j], new[j])
        _turn(upper[j, j:], new[j:], c, s)
        _turn(left[j], left[p], c, s)
    return k


@kernel
def _solve_transposed(upper: Floats, x: Floats, start: int, stop: int) -> None:
    """Forward substitution by rows ``start:stop``; later entries of ``x`` keep the remainder."""
    for j in range(start, stop):
        x[j] = value = x[j] / upper[j, j]
        rest, row = x[j + 1 :], upper[j, j + 1 :]
        for t in range(len(rest)):
            rest[t] -= value * row[t]


@kernel
def solve_dense(
    basis: Floats,
    loss: Floats,
    left: Floats,
    upper: Floats,
    k: int,
    penalty: Floats,
    sign: Floats,
    coef: Floats,
    line: Floats,
) -> None:
    """Fill ``coef`` (p, 2) and ``line`` (m, 2), each to be read as ``[:, 0] - lam * [:, 1]``."""
    p = len(basis)
    for part in range(2):
        # Entries below k become the free coordinates; the rest, the force that the duals balance.
        if part == 0:
            x = np.zeros(p)
            for j in range(p):
                if j < k:
                    x[j] = loss[j, p]
                else:
                    for t in range(j, p):
                        x[t] += loss[j, t] * loss[j, p]
        else:
            x = np.dot(basis, np.dot(sign, penalty))
            _solve_transposed(loss, x, 0, k)
        for j in range(k - 1, -1, -1):
            for t in range(j + 1, k):
                x[j] -= loss[j, t] * x[t]
            x[j] /= loss[j, j]
        _solve_transposed(upper, x, k, p)
        value, dual = np.dot(x[:k], basis[:k]), np.dot(x[k:], left[k:p])
        difference = np.dot(penalty, value)
        for j in range(p):
            coef[j, part] = value[j]
        for i in range(len(sign)):
            line[i, part] = dual[i] if sign[i] == 0 else difference[i]
