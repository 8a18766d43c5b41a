"""Differences on uneven times, and the discrete splines that they annihilate."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spfuse._util.arrays import Floats, Ints


def difference_operator(position: Floats, order: int) -> sparse.csr_matrix:
    """The (T - order - 1, T) matrix whose product is zero on polynomials of degree ``order``.

    On times one apart, it takes plain differences ``order + 1`` times.
    """
    operator = sparse.identity(len(position), format="csr")
    for k in range(order + 1):
        if k:
            operator = sparse.diags(k / (position[k:] - position[:-k])) @ operator
        operator = operator[1:] - operator[:-1]
    return sparse.csr_matrix(operator)


def spline_basis(position: Floats, order: int, knots: Ints) -> Floats:
    """The (T, order + len(knots)) falling factorial basis, without its constant.

    Its columns are zero at the first time: the polynomials, then one for each knot, on which
    `difference_operator` gives one in that knot's row and zero in the others.
    """
    powers = np.cumprod((position[:, None] - position[:order]) / np.arange(1, order + 1), axis=1)
    bends = (np.arange(len(position))[:, None] > knots + order).astype(np.float64)
    for k in range(1, order + 1):
        bends *= (position[:, None] - position[knots + k]) / k
    return np.hstack([powers, bends])


def interpolate(position: Floats, values: Floats, order: int, at: Floats) -> Floats:
    """Read a discrete spline between or beyond its positions.

    Each point takes the polynomial through the next position and the ``order`` before it.
    """
    order = min(order, len(position) - 1)
    last = np.searchsorted(position, at).clip(order, len(position) - 1)
    window = last - np.arange(order + 1)[:, None]
    node, table = position[window], values[window]
    for k in range(1, order + 1):  # Neville's scheme
        share = (at - node[:-k]) / (node[k:] - node[:-k])
        table = table[:-1] + share * np.diff(table, axis=0)
    return table[0]
