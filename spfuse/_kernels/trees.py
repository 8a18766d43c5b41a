"""The fused lasso of a signal on chains and forests, and flows along a spanning forest.

Both dynamic programs pass, from each node to its parent, the derivative of the least cost of
everything below it. That is an increasing piecewise-linear function clipped to plus or minus
the edge's capacity, kept as knots where its slope changes. See Johnson, "A dynamic programming
algorithm for the fused lasso and L0-segmentation", and Kolmogorov, Pock and Rolinek, "Total
variation on a tree".
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._util.arrays import Bools, Floats, Ints

_NONE = -1
_READS = 8  # of each node, at which a taut string costs as much as the dynamic program


@kernel
def spanning_forest(start: Ints, head: Ints, sister: Ints) -> tuple[Ints, Ints]:
    """The nodes in breadth-first order, and each one's arc to its parent (-1 at a root)."""
    n = len(start) - 1
    order = np.zeros(n, np.int32)
    up = np.zeros(n, np.int32)
    seen = np.zeros(n, np.bool_)
    done = size = 0
    for root in range(n):
        if not seen[root]:
            seen[root], up[root], order[size] = True, _NONE, root
            size += 1
        while done < size:
            u = order[done]
            done += 1
            for arc in range(start[u], start[u + 1]):
                v = head[arc]
                if not seen[v]:
                    seen[v], up[v], order[size] = True, sister[arc], v
                    size += 1
    return order, up


@kernel
def subtree_sums(order: Ints, up: Ints, head: Ints, amount: Floats) -> Floats:
    """What each node sends to its parent, when every ``amount`` is carried to its root."""
    total = amount.copy()
    for k in range(len(order) - 1, -1, -1):
        u = order[k]
        if up[u] != _NONE:
            total[head[up[u]]] += total[u]
    return total


@leaf
def taut_string(
    y: Floats,
    weight: Floats,
    edge_weight: Floats,
    lam: float,
    centre: float,
    noise: float,
    value: Floats,
) -> bool:
    """Try to solve ``denoise_chain``'s problem into ``value``, and say whether it was done.

    A run of equal values grows while some level keeps every flow in it within its capacity. It
    then ends at the edge that bound it, and the nodes beyond are read again. That is quick on
    noisy data but quadratic on smooth data, so this gives up after O(n) reads. Sums are taken
    about ``centre``. See Condat, "A direct algorithm for 1-D total variation denoising".
    """
    n = len(y)
    first = reads = 0
    inflow, before = 0.0, np.inf
    while reads <= _READS * first + n:
        low, high, low_end, high_end = -np.inf, np.inf, first, first
        total, mass = inflow, 0.0
        for i in range(first, n):
            total += weight[i] * (y[i] - centre)
            mass += weight[i]
            limit, share = lam * edge_weight[i] if i < n - 1 else 0.0, 1 / mass
            least, most = (total - limit) * share, (total + limit) * share
            if least > high or most < low:
                break
            low_end, high_end = i if least >= low else low_end, i if most <= high else high_end
            low, high = max(low, least), min(high, most)
        reads += i - first

        level, last, sign = (high, high_end, -1.0) if least > high else (low, low_end, 1.0)
        if abs(level - before) > noise:
            before = level
        for i in range(first, last + 1):
            value[i] = before + centre
        if last == n - 1:
            return True
        first, inflow = last + 1, sign * lam * edge_weight[last]
    return False


@kernel
def denoise_chain(y: Floats, weight: Floats, capacity: Floats, noise: float) -> Floats:
    """Minimise ``½ Σ weight (y - b)² + Σ capacity[i] |b[i + 1] - b[i]|``, for weights above 0.

    A step no larger than ``noise`` is an exact tie that rounding broke, and is not taken.
    """
    n = len(y)
    knot = np.empty(2 * n, np.float64)  # a double-ended queue, in left:right
    bend = np.empty(2 * n, np.float64)
    low = np.empty(n, np.float64)
    value = np.empty(n, np.float64)  # the upper clip, until the backward pass
    left = right = n
    before = 0.0
    for i in range(n):
        limit = capacity[i] if i < n - 1 else 0.0

        slope, level = weight[i], limit - before - weight[i] * y[i]
        while left < right and slope * knot[left] + level < 0:
            slope += bend[left]
            level -= bend[left] * knot[left]
            left += 1
        low[i], low_slope = -level / slope, slope

        slope, level = weight[i], before - limit - weight[i] * y[i]
        while left < right and slope * knot[right - 1] + level > 0:
            right -= 1
            slope -= bend[right]
            level += bend[right] * knot[right]
        value[i] = -level / slope

        left -= 1
        knot[left], bend[left] = low[i], low_slope
        knot[right], bend[right] = value[i], -slope
        right += 1
        before = limit

    for i in range(n - 2, -1, -1):
        value[i] = _follow(value[i + 1], low[i], value[i], noise)
    return value


@kernel
def denoise_forest(
    y: Floats, weight: Floats, order: Ints, up: Ints, head: Ints, capacity: Floats, noise: float
) -> Floats:
    """The same on a forest, with a ``capacity`` for each arc. Weights may be zero.

    Side 0 clips the derivative from below, and side 1 does the same to its mirror image. Node u
    makes knots 2u and 2u + 1, and every knot sits in one heap for each side.
    """
    n = len(y)
    key = np.zeros((2, 2 * n), np.float64)  # the knot's position, as each side sees it
    child = np.zeros((2, 2 * n, 2), np.int64)
    bend = np.zeros(2 * n, np.float64)
    spent = np.zeros(2 * n, np.bool_)
    heap = np.zeros((2, n), np.int64)
    floor = np.zeros((2, n), np.float64)  # the sum of the children's derivatives, far out
    heap[:] = _NONE
    child[:] = _NONE

    for k in range(n - 1, -1, -1):
        u = order[k]
        limit = 0.0 if up[u] == _NONE else capacity[up[u]]
        for side in range(2):
            sign = 1 - 2 * side
            level = limit + floor[side, u] - sign * weight[u] * y[u]
            heap[side, u], position, slope = _clip(
                heap[side, u], weight[u], level, sign, key[side], child[side], bend, spent
            )
            made = 2 * u + side
            key[side, made], key[1 - side, made], bend[made] = position, -position, sign * slope
            spent[made] = position == -np.inf
            if not spent[made]:
                floor[side, u] = -limit
        if up[u] != _NONE:
            v = head[up[u]]
            for side in range(2):
                top = heap[side, u]
                for made in range(2 * u, 2 * u + 2):
                    if not spent[made]:
                        top = _meld(top, made, key[side], child[side])
                heap[side, v] = _meld(top, heap[side, v], key[side], child[side])
                floor[side, v] += floor[side, u]

    value = np.zeros(n, np.float64)
    for u in order:
        above = 0.0 if up[u] == _NONE else value[head[up[u]]]
        value[u] = _follow(above, key[0, 2 * u], key[0, 2 * u + 1], noise)
    return value


@kernel
def _follow(parent: float, low: float, high: float, noise: float) -> float:
    """A node's value: its parent's, clipped to its own range."""
    return low if parent < low - noise else high if parent > high + noise else parent


@kernel
def _clip(
    top: int,
    slope: float,
    level: float,
    sign: int,
    key: Floats,
    child: np.ndarray,
    bend: Floats,
    spent: Bools,
) -> tuple[int, float, float]:
    """Pop knots until ``slope * x + level`` reaches 0. Return the heap, that x, and the slope."""
    passed, ahead = -np.inf, np.inf
    while top != _NONE:
        if not spent[top]:
            if slope * key[top] + level >= 0:
                ahead = key[top]
                break
            passed = key[top]
            slope += sign * bend[top]
            level -= sign * bend[top] * passed
            spent[top] = True
        top = _meld(child[top, 0], child[top, 1], key, child)
    # On a flat stretch the root is lost to rounding, and any point of the stretch will do.
    return top, min(max(-level / slope, passed), ahead) if slope > 0 else passed, slope


@kernel
def _meld(a: int, b: int, key: Floats, child: np.ndarray) -> int:
    """Join two skew heaps, and return the top: the knot with the least key."""
    if a == _NONE or b == _NONE:
        return max(a, b)
    if key[b] < key[a]:
        a, b = b, a
    top = a
    while b != _NONE:
        rest = child[a, 1]
        child[a, 1] = child[a, 0]
        if rest == _NONE or key[b] < key[rest]:
            rest, b = b, rest
        child[a, 0] = rest
        a = rest
    return top
