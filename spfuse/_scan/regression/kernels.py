"""The loops of the coefficient scan (Lee, Gangnon and Zhu, appendix A).

Let Q be an orthonormal basis of the null model's columns whose first p columns, V, span those that
may differ in a window. With V_c the rows of V in window c, letting them differ lowers the residual
sum of squares by ``|inv(L) u|**2``, where ``u = V_c' residual`` and L is the Cholesky factor of
``V_c'V_c - (V_c'Q)(V_c'Q)'``. L does not depend on the response, so all replicates share it.

Two of the kernels run the steps of a set of windows: step k sets slot ``target[k]`` to slot
``source[k]`` plus the value of ``site[k]``, which completes window ``window[k]`` if that is not -1.
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._util.arrays import Bools, Floats, Ints

# A pivot below this share of the window's sum of squares has lost too many digits to be used.
_LEAST_PIVOT = 1e-10
# The share of the residual sum of squares below which a window's fit counts as exact.
_EXACT_FIT = 1e-14


@kernel
def factor_windows(
    site: Ints,
    source: Ints,
    target: Ints,
    window: Ints,
    n_slots: int,
    moments: Floats,
    inverse: Floats,
    rank: Ints,
) -> None:
    """Fill in inv(L) for every window, as far as its columns are independent.

    ``moments`` (sites, p, m) holds V'Q of each site. ``inverse`` (windows, p (p + 1) / 2) receives
    the lower triangle row by row, and ``rank`` (windows,) the number of rows that exist.
    """
    p, m = moments.shape[1], moments.shape[2]
    sums = np.zeros((n_slots, p, m))
    lower = np.zeros((p, p))
    for k in range(len(site)):
        s, t, w = source[k], target[k], window[k]
        for i in range(p):
            for j in range(m):
                sums[t, i, j] = sums[s, i, j] + moments[site[k], i, j]
        if w < 0:
            continue
        trace = 0.0
        for i in range(p):
            trace += sums[t, i, i]
        for i in range(p):
            entry = 0.0
            for j in range(i + 1):
                entry = sums[t, i, j]
                for a in range(m):
                    entry -= sums[t, i, a] * sums[t, j, a]
                for a in range(j):
                    entry -= lower[i, a] * lower[j, a]
                if j < i:
                    lower[i, j] = entry / lower[j, j]
            if entry <= _LEAST_PIVOT * trace:
                break
            lower[i, i] = np.sqrt(entry)
            row = i * (i + 1) // 2
            for j in range(i + 1):
                entry = 1.0 if j == i else 0.0
                for a in range(j, i):
                    entry -= lower[i, a] * inverse[w, a * (a + 1) // 2 + j]
                inverse[w, row + j] = entry / lower[i, i]
            rank[w] = i + 1


@leaf
def window_ratios(sums: Floats, inverse: Floats, first: int, ratios: Floats) -> None:
    """Fill in each window's (tested drop) / (what is left), from its u in ``sums`` (windows, p)."""
    for w in range(len(sums)):
        tested, left = 0.0, 1.0
        for i in range(sums.shape[1]):
            z = 0.0
            for j in range(i + 1):
                z += inverse[w, i * (i + 1) // 2 + j] * sums[w, j]
            left -= z * z
            if i >= first:
                tested += z * z
        ratios[w] = tested / max(left, _EXACT_FIT)


@kernel
def largest_ratios(
    site: Ints,
    source: Ints,
    target: Ints,
    window: Ints,
    n_slots: int,
    scores: Floats,
    inverse: Floats,
    allowed: Bools,
    first: int,
) -> Floats:
    """For each replicate, the most over the allowed windows of (tested drop) / (what is left).

    ``scores`` (sites, p, replicates) holds V'residual of each site, for residuals of length one.
    Columns before ``first`` differ in the window under both hypotheses; the rest are tested.
    """
    p, count = scores.shape[1], scores.shape[2]
    sums = np.zeros((n_slots, p, count))
    best = np.zeros(count)
    z, tested, untested = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(len(site)):
        s, t, w, added = source[k], target[k], window[k], site[k]
        for i in range(p):
            if s == t:  # on its own, so that the compiler sees no overlap and vectorises it
                for r in range(count):
                    sums[t, i, r] += scores[added, i, r]
            else:
                for r in range(count):
                    sums[t, i, r] = sums[s, i, r] + scores[added, i, r]
        if w < 0 or not allowed[w]:
            continue
        for i in range(p):
            row = i * (i + 1) // 2
            for j in range(i):
                entry = inverse[w, row + j]
                for r in range(count):
                    z[r] += entry * sums[t, j, r]
            entry = inverse[w, row + i]
            drop = untested if i < first else tested
            for r in range(count):
                drop[r] += (z[r] + entry * sums[t, i, r]) ** 2
                z[r] = 0.0
        for r in range(count):
            ratio = tested[r] / max(1.0 - untested[r] - tested[r], _EXACT_FIT)
            best[r] = max(best[r], ratio)
            tested[r], untested[r] = 0.0, 0.0
    return best
