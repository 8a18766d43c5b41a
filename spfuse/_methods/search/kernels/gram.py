"""Normal equations of a design whose row i has ``x[i, s]`` in column ``index[i, s]``."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats, Ints


@kernel
def group_members(group_of: Ints, n_groups: int) -> tuple[Ints, Ints]:
    """Counting sort: group g holds ``members[start[g]:start[g + 1]]``, in rising order."""
    start = np.zeros(n_groups + 1, np.int32)
    for g in group_of:
        start[g + 1] += 1
    for g in range(n_groups):
        start[g + 1] += start[g]
    free = start.copy()
    members = np.zeros(len(group_of), np.int32)
    for i in range(len(group_of)):
        members[free[group_of[i]]] = i
        free[group_of[i]] += 1
    return start, members


@kernel
def dense_gram(x: Floats, index: Ints, weights: Floats, size: int) -> Floats:
    """X'WX as a dense (size, size) matrix."""
    gram = np.zeros((size, size))
    for i in range(len(x)):
        for s in range(x.shape[1]):
            wx = weights[i] * x[i, s]
            for t in range(x.shape[1]):
                gram[index[i, s], index[i, t]] += wx * x[i, t]
    return gram


@kernel
def cross_product(x: Floats, index: Ints, v: Floats, size: int) -> Floats:
    """X'v."""
    out = np.zeros(size)
    for i in range(len(x)):
        for s in range(x.shape[1]):
            out[index[i, s]] += x[i, s] * v[i]
    return out


@kernel
def product(x: Floats, index: Ints, beta: Floats) -> Floats:
    """X beta."""
    out = np.zeros(len(x))
    for i in range(len(x)):
        for s in range(x.shape[1]):
            out[i] += x[i, s] * beta[index[i, s]]
    return out
