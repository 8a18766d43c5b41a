"""Split R-hat and the bulk effective sample size, of rank-normalised draws.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC".
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special, stats

from spfuse._util.arrays import Floats


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """For (quantities, chains, draws). One that changes only by rounding has 1, and its length."""
    half = draws.shape[2] // 2
    split = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    total = split.shape[1] * half
    ranks = stats.rankdata(split.reshape(len(split), total), axis=1).reshape(split.shape)
    scores = special.ndtri((ranks - 3 / 8) / (total + 1 / 4))
    means = scores.mean(axis=2)
    power = np.abs(fft.rfft(scores - means[:, :, None], 2 * fft.next_fast_len(half))) ** 2
    covariance = fft.irfft(power.mean(axis=1))[:, :half] / half
    within = covariance[:, 0] * half / (half - 1)
    pooled = covariance[:, 0] + means.var(axis=1, ddof=1)
    is_constant = np.ptp(split, axis=(1, 2)) <= 1e-14 * np.abs(split).max(axis=(1, 2))
    pooled[is_constant] = 1.0

    # Geyer's initial monotone sequence: sums of pairs of autocorrelations, while they are positive.
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1.0
    pairs = correlation[:, : half // 2 * 2].reshape(len(split), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    rhat = np.sqrt(pooled / np.maximum(within, 1e-12))
    ess = total / np.maximum(time, 1 / np.log10(max(total, 10)))
    return np.where(is_constant, 1.0, rhat), np.where(is_constant, total, ess)
