"""Tables of counts under no cluster, with replicates innermost."""

from __future__ import annotations

import math

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats, Ints

# Inversion costs a step for each unit of the mean; beyond this, rejection sampling is faster.
LARGEST_INVERTED = 64.0


@kernel
def invert_poisson(means: Floats, uniform: Floats, counts: Floats) -> None:
    """Add to ``counts`` (cells, replicates) the Poisson quantiles at ``uniform``.

    One walk up a cell's distribution function serves all its replicates. No mean may be above
    `LARGEST_INVERTED`.
    """
    width = uniform.shape[1]
    for cell in range(len(means)):
        mass = math.exp(-means[cell])
        below, k, unfinished = mass, 0, True
        while unfinished and mass > 1e-40:  # rounding can keep the sum short of one
            unfinished = False
            for r in range(width):
                beyond = uniform[cell, r] >= below
                counts[cell, r] += 1.0 if beyond else 0.0
                unfinished |= beyond
            k += 1
            mass *= means[cell] / k
            below += mass


@kernel
def deal_periods(rng: np.random.Generator, site_cases: Ints, periods: Ints, counts: Floats) -> None:
    """Deal the cases' ``periods`` out to the sites, into ``counts`` (replicates, sites, periods).

    This is Fisher and Yates's shuffle, tallied as it goes; ``periods`` is left shuffled.
    """
    for r in range(len(counts)):
        left = len(periods)
        for i in range(len(site_cases)):
            for _ in range(site_cases[i]):
                j = int(rng.random() * left)
                left -= 1
                periods[j], periods[left] = periods[left], periods[j]
                counts[r, i, periods[left]] += 1.0
