"""Coefficients that each lie along their own chain, under a fused and a group penalty.

Column j adds ``x[j, i] * value[j, place[j, i]]`` to row i, and pays

    Σ capacity[j, k] |value[j, k + 1] - value[j, k]|  +  group[j] ‖value[j]‖.

See Zhong, Sang, Cook and Kellstedt, "Sparse spatially clustered coefficient model via adaptive
regularization", section 3.
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._kernels.scalars import int64
from spfuse._kernels.trees import denoise_chain
from spfuse._util.arrays import Floats, Ints

_NOISE = 1e-14  # a step this small, relative to the values, is rounding error
_RELAX = 1.8  # any multiple of a step below 2 converges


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
def fuse(target: Floats, capacity: Floats, fused: Floats) -> float:
    """Minimise ``½‖target - fused‖² + Σ capacity·|step|`` in ``fused``, and return its norm.

    ``fused`` arrives as a guess, of which only the signs of the steps matter. Given the flows at
    its ends, each of its stretches is a problem by itself, and is most often solved by its mean.
    Where a step then has the wrong sign, the stretch takes in the one before.
    """
    size = len(target)
    # No flow exceeds the total pull, and a capacity far above it would swamp the sums.
    most = _absolute_sum(target)
    first, inflow, spare = int64(0), 0.0, 2 * size
    while first < size:
        end = first + _run(fused[first:])
        outflow = _flow(fused, capacity, end, most)
        while True:
            stretch = slice(first, end)
            _denoise(target[stretch], capacity[stretch], inflow, outflow, most, fused[stretch])
            spare -= end - first
            if inflow == 0 or np.sign(inflow) * (fused[first] - fused[first - 1]) > _NOISE * most:
                break
            first -= 1
            while first > 0 and fused[first - 1] == fused[first]:
                first -= 1
            if spare < 0:  # a bad guess: start afresh, so that the time stays linear
                first, end, outflow = 0, size, 0.0
            inflow = _flow(fused, capacity, first, most)
        first, inflow = end, outflow
    return np.sqrt(_dot(fused, fused))


@leaf
def _run(value: Floats) -> int:
    """How many values at the start are equal."""
    for k in range(len(value)):
        if value[k] != value[0]:
            return max(k, 1)
    return len(value)


@leaf
def _flow(value: Floats, capacity: Floats, k: int, most: float) -> float:
    """The penalty's slope in the step up to ``value[k]``; zero at the ends of the chain."""
    if k == 0 or k == len(value):
        return 0.0
    return min(capacity[k - 1], most) * (1.0 if value[k] > value[k - 1] else -1.0)


@kernel
def _denoise(
    target: Floats, capacity: Floats, inflow: float, outflow: float, most: float, fused: Floats
) -> None:
    """Solve a stretch of a chain, given the penalty's slopes in the steps into and out of it."""
    size, total = len(target), outflow - inflow
    for k in range(size):
        total += target[k]
    mean, flow, holds = total / size, inflow, True
    for k in range(size - 1):
        flow += mean - target[k]
        holds &= abs(flow) <= capacity[k]
    if holds:
        for k in range(size):
            fused[k] = mean
        return
    ones, capped = np.empty(size, np.float64), np.empty(size, np.float64)
    for k in range(size):
        fused[k], ones[k], capped[k] = target[k], 1.0, min(capacity[k], most)
    fused[0] -= inflow
    fused[size - 1] += outflow
    value = denoise_chain(fused, ones, capped, _NOISE * most)
    for k in range(size):
        fused[k] = value[k]


@leaf
def _absolute_sum(a: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += abs(a[k])
    return total


@leaf
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def loads(
    columns: Ints,
    x: Floats,
    place: Ints,
    capacity: Floats,
    group: Floats,
    dual: Floats,
    value: Floats,
) -> Floats:
    """For each of ``columns``, a multiple of its penalties that holds its pull.

    It is at most 1 if they do as they are. A row of ``value`` is that column's guess for
    `fuse`: at the minimum, the pull that fusion leaves is a multiple of the values.
    """
    size = capacity.shape[1]
    load, pull = np.zeros(len(columns), np.float64), np.zeros(size, np.float64)
    for c in range(len(columns)):
        j, fused = columns[c], value[c].copy()
        for k in range(size):
            pull[k] = 0.0
        _add_pull(x[j], place[j], dual, pull)
        if group[j] == 0:
            flow = 0.0
            for k in range(size):
                flow += pull[k]
                if capacity[j, k] > 0:
                    load[c] = max(load[c], abs(flow) / capacity[j, k])
            continue
        load[c] = np.sqrt(_dot(pull, pull)) / group[j]
        if load[c] > 1:
            load[c] = fuse(pull, capacity[j], fused) / group[j]
        if load[c] > 1 + 1e-12:
            # What fusion leaves is convex and falling in the multiple, so a chord bounds it.
            for k in range(size):
                pull[k] /= load[c]
            left = min(fuse(pull, capacity[j], fused) / group[j], 1.0) * load[c]
            load[c] = 1 + (load[c] - 1) ** 2 / (2 * load[c] - 1 - left)
    return load


@kernel
def primal_dual(
    x: Floats,
    place: Ints,
    capacity: Floats,
    group: Floats,
    target: Floats,
    stride: Floats,
    root: Floats,
    basis: Floats,
    value: Floats,
    dual: Floats,
    iterations: int,
) -> None:
    """Update ``value`` (p, N) and ``dual`` (n,), which tends to the residual, by proximal steps.

    Column j steps by ``stride[j]``, and row i by ``root[i]²``. ``dual`` stays orthogonal to the
    global columns, which the orthonormal rows of ``basis`` span once scaled by ``root``. See
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging". Every step but the last is over-relaxed, so the values end exactly fused.
    """
    (p, n), size = x.shape, value.shape[1]
    fused, pull = value.copy(), np.empty(size, np.float64)
    left, change = target.copy(), np.empty(n, np.float64)
    for j in range(p):
        _subtract(x[j], place[j], value[j], 1.0, left)
    for remaining in range(iterations, 0, -1):
        relax = _RELAX if remaining > 1 else 1.0

        # The penalty's proximal map: fuse along the chain, then shrink the whole column.
        for i in range(n):
            change[i] = target[i] - left[i]
        for j in range(p):
            now, shape, stiffness = value[j], fused[j], 1 / stride[j]
            for k in range(size):
                pull[k] = stiffness * now[k]
            _add_pull(x[j], place[j], dual, pull)
            norm = fuse(pull, capacity[j], shape)
            share = stride[j] * (1 - group[j] / norm) if norm > group[j] else 0.0
            if share > 0:
                _subtract(x[j], place[j], shape, share, change)
            for k in range(size):
                now[k] = (1 - relax) * now[k] + relax * share * shape[k]

        # The dual moves towards the residual that a step twice as long would leave.
        for i in range(n):
            ahead = left[i] + 2 * change[i]
            left[i] += relax * change[i]
            change[i] = root[i] * (ahead - dual[i])
        for q in range(len(basis)):
            along = _dot(basis[q], change)
            for i in range(n):
                change[i] -= along * basis[q, i]
        for i in range(n):
            dual[i] += relax * root[i] * change[i]


@leaf
def _subtract(x: Floats, place: Ints, value: Floats, share: float, left: Floats) -> None:
    """Take a ``share`` of one column's fit from ``left``."""
    for i in range(len(x)):
        left[i] -= share * x[i] * value[np.uint32(place[i])]


@leaf
def _add_pull(x: Floats, place: Ints, residual: Floats, pull: Floats) -> None:
    for i in range(len(x)):
        pull[np.uint32(place[i])] += x[i] * residual[i]
