"""The scan of counts over every window and run of periods, with replicates innermost.

Each likelihood ratio is half the deviance of a table with one, two or four cells: the cases
inside the window, then the cases outside it, then the non-cases inside and outside. Every cell
departs from its expected value by the window's excess, up to sign.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats, Ints

# How many cells the table has. With none, the score is half the square of a z statistic.
SCORE_TEST, KNOWN_MEAN, GIVEN_TOTAL, GIVEN_TRIALS = 0, 1, 2, 4
# An excess, or a remainder, below this share of what it is measured from is rounding error.
_ROUNDING = 1e-10


@kernel
def _half_deviance(expected: float, excess: float) -> float:
    count = expected + excess
    if count <= _ROUNDING * expected:
        return expected
    return count * math.log(count / expected) - excess


@kernel
def _score(cells: int, excess: float, expected: float, total: float, odds: float) -> float:
    if abs(excess) <= _ROUNDING * expected:
        return 0.0
    if cells == SCORE_TEST:
        return excess * excess / (2 * expected)
    score = _half_deviance(expected, excess)
    if cells >= GIVEN_TOTAL:
        score += _half_deviance(total - expected, -excess)
    if cells == GIVEN_TRIALS:
        score += _half_deviance(odds * expected, -excess)
        score += _half_deviance(odds * (total - expected), excess)
    return score


@kernel
def _curvatures(cells: int, expected: float, total: float, odds: float) -> tuple[float, float]:
    """Bounds on score / excess², for an excess above zero and for one below.

    A cell's half deviance is at most excess² / (2·expected) if it gains, and twice that if it
    loses.
    """
    along, against = 1 / expected, 0.0
    if cells == SCORE_TEST:
        return along / 2, along / 2
    if cells >= GIVEN_TOTAL:
        against = 1 / (total - expected)
    if cells == GIVEN_TRIALS:
        along, against = along + against / odds, against + along / odds
    return along / 2 + against, along + against / 2


@kernel
def scan_steps(
    site: Ints,
    source: Ints,
    target: Ints,
    window: Ints,
    near: Ints,
    far: Ints,
    counts: Floats,
    means: Floats,
    count_sums: Floats,
    mean_sums: Floats,
    cells: int,
    total: float,
    odds: float,
    high: bool,
    low: bool,
    best: Floats,
    window_score: Floats,
    window_run: Ints,
) -> None:
    """Raise ``best`` (replicates) to the top score of the windows that these steps build.

    ``counts`` (sites, depth, replicates) and ``means`` (sites, depth) hold at ``[i, j]`` the sum
    over the last ``j`` periods, so run ``p`` is ``[far[p]]`` less ``[near[p]]``. The two ``sums``
    are the same by slot, and carry over between calls. ``odds`` is non-cases over cases.

    If ``window_score`` is not empty there is one replicate, and each window's own top score and
    its run are recorded instead. A window with no run to test keeps the run that it had.
    """
    depth, width = counts.shape[1], counts.shape[2]
    flat_counts = counts.reshape(len(counts), depth * width)
    flat_sums = count_sums.reshape(len(count_sums), depth * width)
    recording = len(window_score) > 0
    for k in range(len(site)):
        # Grow the window by one site. Two loops, as one that may alias is not vectorised.
        i, old, new = site[k], source[k], target[k]
        if old != new:
            for j in range(depth * width):
                flat_sums[new, j] = flat_sums[old, j] + flat_counts[i, j]
        else:
            for j in range(depth * width):
                flat_sums[new, j] += flat_counts[i, j]
        for j in range(depth):
            mean_sums[new, j] = mean_sums[old, j] + means[i, j]
        if window[k] < 0:
            continue

        for p in range(len(near)):
            a, b = near[p], far[p]
            expected = mean_sums[new, b] - mean_sums[new, a]
            if expected <= 0 or (cells >= GIVEN_TOTAL and expected >= total * (1 - _ROUNDING)):
                continue
            if recording and window_run[window[k]] < 0:
                window_run[window[k]] = p
            above, below = _curvatures(cells, expected, total, odds)
            above, below = above * high, below * low

            # Most runs can beat no replicate's best, which shows without a logarithm.
            promising = False
            for r in range(width):
                excess = count_sums[new, b, r] - count_sums[new, a, r] - expected
                promising |= excess * excess * (above if excess > 0 else below) > best[r]
            if not promising:
                continue

            scored, score = np.nan, 0.0
            for r in range(width):
                excess = count_sums[new, b, r] - count_sums[new, a, r] - expected
                if excess * excess * (above if excess > 0 else below) > best[r]:
                    if excess != scored:  # rare events repeat one count
                        scored, score = excess, _score(cells, excess, expected, total, odds)
                    if score > best[r]:
                        best[r] = score
                        if recording:
                            window_run[window[k]] = p
        if recording:
            window_score[window[k]], best[0] = best[0], 0.0
