"""A stretch of a generalized lasso path whose penalty is banded, as in trend filtering.

Row i of D holds ``band[i]`` from column ``first[i]`` to ``last[i]``, and both ends rise strictly
with i. The loss is ``sum(weight * (y - b)²) / 2``. The interior rows are factored by Givens
rotations, never through D D', whose condition is the square of one that is already n^(order + 1).
"""

from __future__ import annotations

import numpy as np

from spfuse._genlasso.kernels.dense import givens
from spfuse._kernels.jit import kernel
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

_WELL_CONDITIONED, _ILL_CONDITIONED = 1e6, 1e10
_SPLIT = 2.0**27 + 1


@kernel
def factor_band(
    band: Floats, first: Ints, last: Ints, scale: Floats, sign: Floats, lo: int, hi: int
) -> tuple[Ints, Floats, Floats, Ints]:
    """QR of the interior rows among ``lo:hi``, transposed, with node t times ``scale[t]``.

    Returns those rows, the band of R with its diagonal inverted, each node's rotations, and the
    range of R's rows that they act on. Nodes count from ``first[lo]``.
    """
    width, n = band.shape[1], last[hi - 1] + 1 - first[lo]
    rows, r = np.zeros(hi - lo, np.int32), 0
    for i in range(lo, hi):
        if sign[i] == 0:
            rows[r] = i
            r += 1
    upper, turns = np.zeros((r, width)), np.zeros((n, 2 * width))
    span, new = np.zeros((n, 2), np.int32), np.zeros(width)
    a = b = 0
    for t in range(n):
        node = first[lo] + t
        while b < r and first[rows[b]] <= node:
            b += 1
        while a < b and last[rows[a]] < node:
            a += 1
        span[t, 0], span[t, 1] = a, b
        for j in range(a, b):
            new[j - a] = band[rows[j], node - first[rows[j]]] * scale[node]
        for j in range(a, b):
            c, s = givens(upper[j, 0], new[j - a])
            turns[t, 2 * (j - a)], turns[t, 2 * (j - a) + 1] = c, s
            for q in range(b - j):
                x, z = upper[j, q], new[j - a + q]
                upper[j, q], new[j - a + q] = c * x + s * z, c * z - s * x
    for j in range(r):
        upper[j, 0] = 1 / upper[j, 0]
    return rows[:r], upper, turns, span


@kernel
def _solve(upper: Floats, turns: Floats, span: Ints, f: Floats, g: Floats) -> None:
    """Overwrite two columns of ``f, g`` with the ``b, u`` of ``b + A u = f`` and ``A'b = g``."""
    r, width = upper.shape
    held = np.zeros((r, 2))
    for t in range(len(f)):
        x, z, a = f[t, 0], f[t, 1], span[t, 0]
        for j in range(a, span[t, 1]):
            c, s = turns[t, 2 * (j - a)], turns[t, 2 * (j - a) + 1]
            held[j, 0], x = c * held[j, 0] + s * x, c * x - s * held[j, 0]
            held[j, 1], z = c * held[j, 1] + s * z, c * z - s * held[j, 1]
        f[t, 0], f[t, 1] = x, z
    for j in range(r):
        x, z = g[j, 0], g[j, 1]
        for q in range(1, min(width, j + 1)):
            x -= upper[j - q, q] * held[j - q, 0]
            z -= upper[j - q, q] * held[j - q, 1]
        x, z = x * upper[j, 0], z * upper[j, 0]
        g[j, 0], g[j, 1], held[j, 0], held[j, 1] = held[j, 0] - x, held[j, 1] - z, x, z
    for j in range(r - 1, -1, -1):
        x, z = g[j, 0], g[j, 1]
        for q in range(1, min(width, r - j)):
            x -= upper[j, q] * g[j + q, 0]
            z -= upper[j, q] * g[j + q, 1]
        g[j, 0], g[j, 1] = x * upper[j, 0], z * upper[j, 0]
    for t in range(len(f) - 1, -1, -1):
        x, z, a = f[t, 0], f[t, 1], span[t, 0]
        for j in range(span[t, 1] - 1, a - 1, -1):
            c, s = turns[t, 2 * (j - a)], turns[t, 2 * (j - a) + 1]
            held[j, 0], x = c * held[j, 0] - s * x, c * x + s * held[j, 0]
            held[j, 1], z = c * held[j, 1] - s * z, c * z + s * held[j, 1]
        f[t, 0], f[t, 1] = x, z


@kernel
def _add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """Add ``a * b`` to ``total + error`` in twice the precision (Ogita, Rump and Oishi, 2005)."""
    a_high, b_high = _SPLIT * a - (_SPLIT * a - a), _SPLIT * b - (_SPLIT * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    error += a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    new = total + product
    part = new - total
    return new, error + (total - (new - part)) + (product - part)


@kernel
def _difference(band: Floats, first: Ints, last: Ints, coef: Floats, i: int, part: int) -> float:
    """Row ``i`` of D times a column of ``coef`` and its low-order digits, without cancellation."""
    total = error = 0.0
    for t in range(first[i], last[i] + 1):
        entry = band[i, t - first[i]]
        total, error = _add_product(total, error + entry * coef[t, part + 2], entry, coef[t, part])
    return total + error


@kernel
def solve_band(
    band: Floats,
    first: Ints,
    last: Ints,
    nodes: Floats,
    stiffness: float,
    sign: Floats,
    changed: int,
    coef: Floats,
    line: Floats,
) -> None:
    """Renew ``coef`` and ``line`` as far as the row ``changed`` reaches; everywhere if it is -1.

    ``nodes`` (3, p) holds y, weight and weight^-½. ``coef`` (p, 4) is an intercept and a slope
    against -lam, then the low-order digits of each: an ill-conditioned stretch is refined with
    residuals in twice the precision, as its differences are far smaller than its values.
    """
    m, width = band.shape
    y, weight, scale = nodes[0], nodes[1], nodes[2]
    lo, hi = (changed, changed + 1) if changed >= 0 else (0, m)
    i = lo - 1
    while i >= 0 and last[i] >= first[lo]:
        lo, i = (i if sign[i] == 0 else lo), i - 1
    below, i = i + 1, hi
    while i < m and first[i] <= last[hi - 1]:
        hi, i = (i + 1 if sign[i] == 0 else hi), i + 1
    above, start, stop = i, first[lo], last[hi - 1] + 1

    rows, upper, turns, span = factor_band(band, first, last, scale, sign, lo, hi)
    f, g = np.zeros((stop - start, 2)), np.zeros((len(rows), 2))
    for i in range(below, above):
        if sign[i] != 0:
            for t in range(max(first[i], start), min(last[i] + 1, stop)):
                f[t - start, 1] += sign[i] * band[i, t - first[i]] * scale[t]
    for t in range(start, stop):
        f[t - start, 0] = weight[t] * y[t] * scale[t]
    _solve(upper, turns, span, f, g)
    for t in range(start, stop):
        coef[t, 0], coef[t, 1] = f[t - start, 0] * scale[t], f[t - start, 1] * scale[t]
        coef[t, 2] = coef[t, 3] = 0.0
    for j in range(len(rows)):
        line[rows[j], 0], line[rows[j], 1] = g[j, 0], g[j, 1]

    run = longest = 0
    for i in range(lo, hi):
        run = run + 1 if sign[i] == 0 else 0
        longest = max(longest, run)
    condition = stiffness * float(longest) ** (width - 1)
    refine = changed < 0 or condition > _WELL_CONDITIONED
    for _ in range(4 if condition > _ILL_CONDITIONED else 1 if refine else 0):
        for part in range(2):
            i = below
            for t in range(start, stop):
                total = weight[t] * y[t] if part == 0 else 0.0
                total, error = _add_product(
                    total, -weight[t] * coef[t, part + 2], -weight[t], coef[t, part]
                )
                while last[i] < t:
                    i += 1
                for e in range(i, above):
                    if first[e] > t:
                        break
                    dual = line[e, part] if sign[e] == 0 else -sign[e] * part
                    total, error = _add_product(total, error, -band[e, t - first[e]], dual)
                f[t - start, part] = (total + error) * scale[t]
            for j in range(len(rows)):
                g[j, part] = -_difference(band, first, last, coef, int64(rows[j]), part)
        _solve(upper, turns, span, f, g)
        for part in range(2):
            for t in range(start, stop):
                low = coef[t, part + 2] + f[t - start, part] * scale[t]
                high = coef[t, part] + low
                coef[t, part], coef[t, part + 2] = high, low - (high - coef[t, part])
            for j in range(len(rows)):
                line[rows[j], part] += g[j, part]
    for i in range(below, above):
        if sign[i] != 0:
            for part in range(2):
                line[i, part] = _difference(band, first, last, coef, i, part)


@kernel
def band_leverage(turns: Floats, span: Ints) -> Floats:
    """The diagonal of the projection that ``factor_band``'s rows annihilate.

    It is the variance of each node when unit noise, put in for the residuals, goes back through
    the rotations. The rows of R in play share a small ring of covariances with the node.
    """
    width = turns.shape[1] // 2
    leverage, cov = np.zeros(len(span)), np.zeros((width + 1, width + 1))
    entered = span[-1, 1]
    for t in range(len(span) - 1, -1, -1):
        a = span[t, 0]
        for j in range(a, entered):
            for q in range(width + 1):
                cov[j % width, q] = cov[q, j % width] = 0.0
        entered = a
        for q in range(width):
            cov[width, q] = cov[q, width] = 0.0
        cov[width, width] = 1.0
        for j in range(span[t, 1] - 1, a - 1, -1):
            c, s, slot = turns[t, 2 * (j - a)], turns[t, 2 * (j - a) + 1], j % width
            for q in range(width + 1):
                x, z = cov[slot, q], cov[width, q]
                cov[slot, q], cov[width, q] = c * x - s * z, c * z + s * x
            for q in range(width + 1):
                x, z = cov[q, slot], cov[q, width]
                cov[q, slot], cov[q, width] = c * x - s * z, c * z + s * x
        leverage[t] = cov[width, width]
    return leverage
