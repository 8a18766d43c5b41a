"""Split a problem into two independent problems with the same coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.families.base import Split, Thinned
from spfuse._core.problem import Problem
from spfuse._util.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the information in a problem."""

    problem: Problem
    rows: np.ndarray  # the rows of the whole problem that it has, rising
    trials: Floats  # what its response is a share of: ones, but for the binomial
    exposure: float = 1.0  # what the whole problem's expected counts are multiplied by


@dataclass(frozen=True, eq=False)
class HeldBack:
    """The part that a thinned result is estimated on, and how it was made."""

    part: Part
    share: float  # that chose the regions
    split: Split
    notes: tuple[str, ...] | None = None  # on outliers and the scale; None if it was not screened


def part_of(problem: Problem, thinned: Thinned) -> Part:
    """The problem with one part of its response."""
    problem, trials = replace(problem, y=thinned.y, family=thinned.family), thinned.trials
    if thinned.exposure != 1:
        problem = replace(problem, offset=problem.offset + np.log(thinned.exposure))
    if trials is None:
        return Part(problem, np.arange(len(problem.y)), np.ones(len(problem.y)), thinned.exposure)
    kept = trials > 0
    return Part(replace(problem, weights=trials).take(kept), np.flatnonzero(kept), trials[kept])


def split_rows(problem: Problem, trials: Floats, first: Floats) -> tuple[Part, Part]:
    """The rows where ``first`` is one, and the others."""
    one, two = (
        Part(problem.take(kept), np.flatnonzero(kept), trials[kept])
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
