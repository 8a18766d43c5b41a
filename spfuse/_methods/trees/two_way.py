"""Choose the fused and the group penalty of a problem on chains, over a two-way grid.

The grid and GIC are from Zhong, Sang, Cook and Kellstedt, "Sparse spatially clustered coefficient
model via adaptive regularization", section 3.3.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spfuse._methods.trees.chains import Chains, orthonormal_rows, solve
from spfuse._util.arrays import Floats
from spfuse._util.parallel import Workers
from spfuse._util.run import Run

_RATIO = np.exp(-8 / 9)  # between neighbours on a grid, as in the paper
_CANDIDATES = 20  # the most along either side of a grid
_PATIENCE = 2  # candidates, or lines of them, that may fail to gain before a search ends
_GAIN = 2.0  # the least fall in a score that counts; scores are on the scale of a deviance
_EXPLORED = 0.25  # the df, as a share of the rows, that a line reaches before it may give up
_DEEP = 0.01  # the share of its top below which a lam_group that selects nothing is given up
_ROUGH = 1e-2, 3_000  # a candidate's relative gap, and its most iterations
_HELD_OUT = 5  # one row in this many

Score = Callable[[Floats], float]


class Candidate(NamedTuple):
    lam: float
    lam_group: float
    score: float
    df: int


@dataclass(frozen=True, eq=False)
class Gic:
    """n times the generalized information criterion of some values; NaN if they saturate."""

    chains: Chains

    def __call__(self, value: Floats) -> float:
        n, df = len(self.chains.target), self.chains.df(value)
        if df >= n:
            return np.nan
        price = np.log(n) * np.log(max(np.log(n), np.e))  # never below BIC's
        return _deviance(self.chains.residual(value), self.chains) + float(price * df)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The deviance at every fifth row along the first chain, of values fitted to the others."""

    chains: Chains
    train: Chains
    test: np.ndarray
    to_global: np.ndarray  # (q, rows of train): from residuals to coefficients on ``chains.basis``

    @classmethod
    def split(cls, chains: Chains) -> HeldOut:
        along = np.argsort(chains.place[0], kind="stable")
        test = np.zeros(len(along), np.bool_)
        test[along[min(_HELD_OUT, len(along)) // 2 :: _HELD_OUT]] = True
        basis = chains.basis[:, ~test]
        train = replace(
            chains,
            x=np.ascontiguousarray(chains.x[:, ~test]),
            target=chains.target[~test],
            basis=orthonormal_rows(basis),
            node=chains.node[~test],
        )
        return cls(chains, train, test, np.linalg.pinv(basis.T, 1e-10))

    def __call__(self, value: Floats) -> float:
        left = self.chains.partial_residual(value)
        left -= (self.to_global @ left[~self.test]) @ self.chains.basis
        return _deviance(left[self.test], self.chains)


def search(
    chains: Chains, given: tuple[float | None, float | None], score: Score, cap: float, run: Run
) -> tuple[list[Candidate], Floats]:
    """Try grids for whichever of lam and lam_group is not ``given``.

    Return the candidates, and rough values at the first best one with at most ``cap`` df. Lines of
    falling lam, one for each lam_group, share nothing, and those that threads run beyond the last
    one needed are thrown away, so the number of threads changes nothing.
    """
    lams, groups = map(_grid, given, chains.tops())
    tried: list[Candidate] = []
    leader, least, idle = np.zeros(chains.order.shape), np.inf, 0
    tasks = ((chains, [(lam, group) for lam in lams], score, cap) for group in groups)
    for line, best, value in Workers(run.n_jobs, (chains, score)).each(_line, tasks, ahead=1):
        tried += line
        run.progress.step(len(line))
        explored = value[chains.group > 0].any() or line[0].lam_group < _DEEP * groups[0]
        idle = 0 if best < least - _GAIN else idle + int(explored)
        if best < least:
            leader, least = value, best
        if idle == _PATIENCE:
            return tried, leader
    return tried, leader


def search_diagonal(chains: Chains, score: Score) -> tuple[Candidate, Floats]:
    """The best candidate with lam equal to lam_group, and rough values there."""
    lam_top, group_top = chains.tops()
    lams = _grid(None, max(lam_top, group_top))
    line, least, value = _line(chains, [(lam, lam) for lam in lams], score, np.inf)
    return next((one for one in line if one.score == least), line[0]), value


def _grid(given: float | None, top: float) -> Floats:
    if given is not None:
        return np.array([given], float)
    return top * (1 + 1e-9) * _RATIO ** np.arange(_CANDIDATES) if top > 0 else np.zeros(1)


def _line(
    chains: Chains, pairs: list[tuple[float, float]], score: Score, cap: float
) -> tuple[list[Candidate], float, Floats]:
    """Try ``pairs`` of penalties, each from the last. Return also the best score and values."""
    line: list[Candidate] = []
    value = leader = np.zeros(chains.order.shape)
    least, idle = np.inf, 0
    for lam, lam_group in pairs:
        value = solve(chains, lam, lam_group, value, *_ROUGH).value
        line.append(now := Candidate(float(lam), float(lam_group), score(value), chains.df(value)))
        if now.df > cap:
            break
        idle = 0 if now.score < least - _GAIN else idle + 1
        if now.score < least:
            leader, least = value, now.score
        if idle >= _PATIENCE and now.df > _EXPLORED * len(chains.target):
            break
    return line, least, leader


def _deviance(residual: Floats, chains: Chains) -> float:
    """``n·log(mean square)``, with a floor so that rounding error does not rank exact fits."""
    floor = max(1e-24 * float(np.mean(chains.target**2)), np.finfo(float).tiny)
    return len(residual) * float(np.log(max(float(np.mean(residual**2)), floor)))
