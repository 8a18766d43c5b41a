"""Ways to split a problem into two independent problems with the same coefficients.

Each returns the part that chooses the regions, which has the given ``share`` of the information,
and the part held back. Splitting a response follows Neufeld, Dharamshi, Gao and Witten, "Data
thinning for convolution-closed distributions".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.families.base import NegativeBinomial
from spfuse._core.problem import Problem
from spfuse._methods.lasso.solver.rows import take_rows
from spfuse._util.arrays import Floats, Ints

_LEAST_SIZE = 1e-3  # of a beta distribution; below this, a count goes whole to one part


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the information in a problem."""

    problem: Problem
    rows: np.ndarray  # the rows of the whole problem that it has, rising
    trials: Floats  # what its response is a share of: ones, but for the binomial
    exposure: float = 1.0  # what the whole problem's expected counts are multiplied by


def split_gaussian(
    problem: Problem, share: float, variance: float, rng: np.random.Generator
) -> tuple[Part, Part]:
    """``y + t e`` and ``y - e / t``, where e is a copy of the noise.

    Their covariance is ``var(y) - var(e) = 0``, and their variances are that of y over each share.
    """
    n, t = len(problem.y), np.sqrt((1 - share) / share)
    white = np.sqrt(variance) * rng.standard_normal(n)
    noise = problem.errors.colour(white) if problem.errors else white / np.sqrt(problem.weights)
    first, second = (
        Part(replace(problem, y=problem.y + times * noise), np.arange(n), np.ones(n))
        for times in (t, -1 / t)
    )
    return first, second


def split_counts(
    problem: Problem, share: float, size: Floats | None, rng: np.random.Generator
) -> tuple[Part, Part]:
    """Deal out each case. The counts are negative binomial of this ``size``, or else Poisson."""
    n, family = len(problem.y), problem.family
    dealt = _deal(problem.y, share, size, rng)

    def part(y: Floats, own: float) -> Part:
        spread = family.alpha / own if isinstance(family, NegativeBinomial) else 0.0
        offset = problem.offset + np.log(own)
        thinned = replace(problem, y=y, offset=offset, family=replace(family, alpha=spread))
        return Part(thinned, np.arange(n), np.ones(n), own)

    return part(dealt, share), part(problem.y - dealt, 1 - share)


def split_trials(
    problem: Problem, trials: Floats, first: Floats, rng: np.random.Generator
) -> tuple[Part, Part]:
    """Draw ``first`` of each row's binomial trials, without replacement."""
    wins = np.round(problem.y * trials)
    counts = (wins, trials - wins, first)
    if trials.max() < 1e9:  # numpy's limit
        dealt = rng.hypergeometric(*(count.astype(np.int64) for count in counts)).astype(np.float64)
    else:  # dealing each trial on its own is the same draw, but for how many each part gets
        dealt, lost = (_deal(count, first.sum() / trials.sum(), None, rng) for count in counts[:2])
        first = dealt + lost
    return _binomial(problem, dealt, first), _binomial(problem, wins - dealt, trials - first)


def split_beta_trials(
    problem: Problem,
    trials: Floats,
    share: float,
    chance: Floats,
    dispersion: float,
    rng: np.random.Generator,
) -> tuple[Part, Part]:
    """Split beta-binomial rows, whose trials succeed with the mean ``chance``.

    Successes and failures are each dealt by a beta share. The four counts are then Dirichlet-
    multinomial, so given how many trials each part has, the parts are independent.
    """
    size = (trials - 1) / (dispersion - 1) - 1
    wins = np.round(problem.y * trials)
    won = _deal(wins, share, size * chance, rng)
    first = won + _deal(trials - wins, share, size * (1 - chance), rng)
    return _binomial(problem, won, first), _binomial(problem, wins - won, trials - first)


def split_rows(problem: Problem, trials: Floats, first: Floats) -> tuple[Part, Part]:
    """The rows where ``first`` is one, and the others."""
    one, two = (
        Part(take_rows(problem, kept), np.flatnonzero(kept), trials[kept])
        for kept in (first > 0, first == 0)
    )
    return one, two


def allot(units: Floats, share: float, strata: list[Ints], rng: np.random.Generator) -> Floats:
    """How many of each row's ``units`` go to the first part, by systematic sampling.

    Each stratum of the first kind, and each of its cells with the later kinds, gets its ``share``
    to within one unit.
    """
    keys = [rng.permutation(int(stratum.max()) + 1)[stratum] for stratum in strata[:1]]
    cell = strata[0].astype(np.int64)
    for stratum in strata[1:]:
        cell = np.unique(cell * (int(stratum.max()) + 1) + stratum, return_inverse=True)[1]
        keys.append(rng.permutation(int(cell.max()) + 1)[cell])
    order = np.lexsort([rng.permutation(len(units)), *keys[::-1]])
    first = np.empty(len(units))
    first[order] = np.diff(np.floor(share * np.cumsum(units[order]) + rng.random()), prepend=0.0)
    return first


def _deal(counts: Floats, share: float, size: Floats | None, rng: np.random.Generator) -> Floats:
    """A binomial draw from each count; given a ``size``, a beta-binomial one."""
    chance: float | Floats = share
    if size is not None:
        size = np.maximum(size, _LEAST_SIZE)
        chance = rng.beta(share * size, (1 - share) * size)
    return np.asarray(rng.binomial(counts.astype(np.int64), chance), np.float64)


def _binomial(problem: Problem, wins: Floats, trials: Floats) -> Part:
    kept = trials > 0
    part = replace(take_rows(problem, kept), y=wins[kept] / trials[kept], weights=trials[kept])
    return Part(part, np.flatnonzero(kept), trials[kept])
