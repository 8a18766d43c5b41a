"""The knots of a generalized lasso path: the next one for any penalty, all of them for a chain."""

from __future__ import annotations

import heapq

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

FINISHED, INACCURATE = -1, -2
_TIE = 2e-14  # knots this close, relatively, are one knot
ACCURACY = 5e-8


@kernel
def next_event(
    line: Floats, sign: Floats, noise: Floats, lam: float, last: int, last_sign: float
) -> tuple[int, float]:
    """The next row to hit or leave the boundary at or below ``lam``, and its knot.

    Row i follows ``line[i, 0] - lam * line[i, 1]``: its dual where ``sign[i]`` is zero, else its
    entry of D @ coef. ``noise`` (m, 3) is the rounding error of each, and the most that the entry
    may have of the wrong sign. The row ``last`` has just changed from ``last_sign``, and cannot
    change back. Ties go to the first row, which is Murty's rule against cycling. In place of a row
    comes FINISHED, or INACCURATE if the optimality conditions fail at ``lam``. Algorithm 2 of
    Tibshirani and Taylor (2011).
    """
    chosen, knot = FINISHED, 0.0
    for i in range(len(sign)):
        start, slope = line[i, 0], line[i, 1]
        if sign[i] == 0:
            excess = abs(start - lam * slope) - lam * (1 + ACCURACY) - 100 * noise[i, 0]
            gap, rate = abs(start), 1 + (slope if start > 0 else -slope)
            real = gap > noise[i, 0] and (i != last or start * last_sign < 0)
        else:
            gap, rate = -sign[i] * start, -sign[i] * slope
            excess = gap - lam * rate - noise[i, 2] - 10 * _TIE * abs(gap)
            real = gap > noise[i, 1] and i != last
        if last >= 0 and not excess <= 0:
            return INACCURATE, lam
        if real and gap > knot * rate * (1 + _TIE) and knot < lam:
            chosen, knot = i, (lam if gap >= lam * rate * (1 - _TIE) else gap / rate)
    return chosen, knot


@kernel
def merge_chain(y: Floats, weight: Floats, noise: float) -> tuple[Ints, Floats]:
    """The links of a chain in the order that they fuse as lam rises from zero, and their knots.

    With equal links, fused runs never part (Friedman, Hastie, Hoefling and Tibshirani, 2007), so
    a heap of meeting times finds the path in O(n log n). A run's value is
    ``(total - lam * pull) / mass``, kept at its first node. Gaps within ``noise`` are ties.
    """
    n = len(y)
    rise = np.zeros(n + 1)  # the sign of the step into each node
    for u in range(1, n):
        if abs(y[u] - y[u - 1]) > noise:
            rise[u] = 1.0 if y[u] > y[u - 1] else -1.0
    total, mass = y * weight, weight.copy()
    other_end = np.zeros(n, np.int32)
    due = np.zeros(n)  # when the step into each node closes; -1 once it has
    heap = [(0.0, 0)]
    heap.pop()
    for u in range(n):
        other_end[u] = u
    for u in range(1, n):
        if rise[u] != 0:
            due[u] = _meeting(u, 0.0, total, mass, rise, other_end, noise)
        heapq.heappush(heap, (due[u], u))

    link, knot, count = np.zeros(n - 1, np.int32), np.zeros(n - 1), 0
    while count < n - 1:
        lam, u = heapq.heappop(heap)
        if lam != due[u]:
            continue
        link[count], knot[count], due[u] = u - 1, lam, -1.0
        count += 1
        first, last = other_end[u - 1], other_end[u]
        other_end[first], other_end[last] = last, first
        total[first] += total[u]
        mass[first] += mass[u]
        for v in (int64(first), int64(last + 1)):
            if 0 < v < n and rise[v] != 0:
                due[v] = _meeting(v, lam, total, mass, rise, other_end, noise)
                heapq.heappush(heap, (due[v], v))
    return link, knot


@kernel
def _meeting(
    u: int, lam: float, total: Floats, mass: Floats, rise: Floats, other_end: Ints, noise: float
) -> float:
    """When the run that starts at node ``u`` meets the one before it, ``lam`` at the earliest."""
    left = other_end[u - 1]
    gap = rise[u] * (total[u] / mass[u] - total[left] / mass[left])
    rate = rise[u] * (
        (rise[u] - rise[other_end[u] + 1]) / mass[u] - (rise[left] - rise[u]) / mass[left]
    )
    if gap - lam * rate <= noise:
        return lam
    return gap / rate if rate > 0 else np.inf
