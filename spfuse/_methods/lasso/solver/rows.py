"""The rows of the least-squares problem, in which a centred map needs no constraint.

A map's penalty ignores its level in each period. So let that level be free: it then absorbs the
period's mean residual, and the n rows measure only the loss within periods. One more row for
each period, its weighted mean, measures the rest, and the centred map has no part in it.
Subtracting each period's mean from the free map gives the constrained solution exactly.

A Newton step has working weights, while the centring keeps the problem's own. The map's mean under
the working weights is then not zero, so it enters its period's row, which makes that row wide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spfuse._core.problem import Problem
from spfuse._methods.lasso.solver.penalty_graph import PenaltyGraph, centred_column
from spfuse._methods.lasso.solver.stacked import indicators
from spfuse._util.arrays import Bools, Floats

Working = tuple[Floats, Floats]  # the weights and the target of a Newton step


@dataclass(frozen=True, eq=False)
class Rows:
    """The n rows of a problem, then one for each of the P periods that it centres."""

    design: sparse.csr_matrix  # (n + P, N)
    target: Floats  # (n + P,)
    means: sparse.csr_matrix  # (n, P) orthonormal columns, one for each period that has rows
    centred: Bools  # (N,) the coefficients of the centred map's block
    root: Floats  # (n,) of the weights that the rows are scaled by
    n_wide: int = 0  # as in ``Stacked``

    @property
    def separable(self) -> bool:
        """Whether the periods' means involve only other terms, and the n rows only that block."""
        n, n_periods = self.means.shape
        used = self.design.indices
        split = self.design.indptr[n]
        inside = self.centred[used[:split]].all() and not self.centred[used[split:]].any()
        return bool(n_periods and inside and not self.n_wide)


def build_rows(problem: Problem, layout: PenaltyGraph, working: Working | None = None) -> Rows:
    """Scale the rows by the roots of their weights, with trends as a column for each time."""
    n, size = len(problem.y), len(layout.column_of)
    terms = [(z, np.full(n, 1 + j)) for j, z in enumerate(problem.z.T)]
    for trend, first in zip(problem.trends, layout.trend_starts, strict=True):
        terms.append((np.ones(n), np.where(trend.node > 0, first + trend.node - 1, 0)))
    which, free_level = centred_column(problem), -1
    for b, (block, places) in enumerate(zip(problem.blocks, layout.places, strict=True)):
        if which is not None and b == which[0]:
            free_level = len(terms) + which[1]
        terms += [(x, place[block.node]) for x, place in zip(block.x.T, places, strict=True)]

    weights, target = working or (problem.weights, problem.y - problem.offset)
    root = np.sqrt(weights)
    target, centred = root * target, np.zeros(size, np.bool_)

    def matrix(terms: list[tuple[Floats, np.ndarray]]) -> sparse.csr_matrix:
        if not terms:
            return sparse.csr_matrix((n, size))
        x, place = (np.column_stack(part) for part in zip(*terms, strict=True))
        entries = (x * (place > 0) * root[:, None]).ravel()
        starts = np.arange(n + 1) * len(terms)
        design = sparse.csr_matrix((entries, place.ravel(), starts), shape=(n, size))
        design.eliminate_zeros()
        return design

    if which is None:
        return Rows(matrix(terms), target, sparse.csr_matrix((n, 0)), centred, root)
    block = problem.blocks[which[0]]
    assert block.period is not None
    centred[layout.places[which[0]]] = True
    _, leader, period = np.unique(block.period[block.node], return_index=True, return_inverse=True)
    means = indicators(period.astype(np.int32))
    total = np.bincount(period, weights)[period]
    means.data = root / np.sqrt(total)
    # The free level absorbs whatever is constant in each period.
    within = [
        term
        for t, term in enumerate(terms)
        if t == free_level or any((part != part[leader][period]).any() for part in term)
    ]
    between = terms[:free_level] + terms[free_level + 1 :]
    if working:
        own = problem.weights / np.bincount(period, problem.weights)[period]
        excess = 1 - own * total / weights
        between.append((np.where(np.abs(excess) > 1e-14, excess, 0.0), terms[free_level][1]))
    design = sparse.vstack([matrix(within), means.T @ matrix(between)], format="csr")
    n_wide = len(leader) if working else 0
    return Rows(design, np.append(target, means.T @ target), means, centred, root, n_wide)


def centre(problem: Problem, values: tuple[Floats, ...]) -> None:
    """Take each period's weighted mean off the centred map in ``values``."""
    if (which := centred_column(problem)) is not None:
        block, value = problem.blocks[which[0]], values[which[0]][:, which[1]]
        period = block.period
        assert period is not None
        weight = np.bincount(block.node, problem.weights, len(value))
        weight[np.bincount(period, weight)[period] == 0] = 1.0
        # From one of its values first, so that a flat map is exactly zero.
        base = np.zeros(period.max() + 1)
        base[period] = value
        value -= base[period]
        value -= np.bincount(period, weight * value)[period] / np.bincount(period, weight)[period]
