"""What the formula layer hands to a method, and what the method hands back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from spfuse._core.families import Family, Gaussian
from spfuse._core.noise.base import Noise
from spfuse._core.topology import Topology
from spfuse._util.arrays import Bools, Floats, Ints

T = TypeVar("T")


class Kind(Enum):
    """What the nodes of a block are. The values are their names in saved files."""

    SITES = "sites"
    SITES_PER_PERIOD = "sites_per_period"
    LEVELS_BY_SITE = "levels_by_site"
    LEVELS = "levels"
    STEPS = "steps"

    @property
    def is_map(self) -> bool:
        return self not in (Kind.STEPS, Kind.LEVELS)

    @property
    def is_single_map(self) -> bool:
        return self is Kind.SITES


@dataclass(frozen=True, eq=False)
class Block:
    """Design columns whose coefficients vary, on one map, over the nodes of a graph.

    Row i adds ``x[i] @ value[node[i]]`` to the linear predictor. ``local(1 + x)`` makes two
    blocks of one column, and ``regimes(1 + x)`` one block of two. Blocks that vary over the
    same nodes hold the very same ``node`` and ``graph`` objects.

    ``bridges`` link each component that has too few rows to be estimated alone to its nearest
    node elsewhere. They carry no convex penalty; they say whose coefficients it may borrow.

    ``pinned`` nodes, such as a first period or a baseline level, are fixed at zero, and so is any
    region that has one. ``level_edges`` marks the edges that join two levels of a factor rather
    than two sites or periods. Where the graph is one copy of the map for each period, ``period``
    says which copy each node is in; if the block is also ``centred``, each period's values have a
    weighted mean of zero over its rows, which leaves the period's level to another term.
    """

    x: Floats  # (n, k)
    node: Ints  # (n,); a node may have many rows or none
    graph: Topology
    bridges: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int32))  # (b, 2)
    pinned: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    level_edges: Bools | None = None  # (m,)
    period: Ints | None = None  # (n_nodes,)
    centred: bool = False
    length: Floats | None = None  # (m,) of the edges of a single map, if its sites have locations
    points: Floats | None = None  # (n_nodes, d) Cartesian, of the same; NaN where not known
    kind: Kind = Kind.SITES
    drifts: bool = False  # whether a smooth field is added to its regions' values
    splits: bool = True  # whether it may have more than one region

    @property
    def is_steps(self) -> bool:
        return self.kind is Kind.STEPS

    @property
    def is_map(self) -> bool:
        return self.kind.is_map

    @property
    def has_baseline(self) -> bool:
        """Whether its values are differences from a first period or level, which is pinned."""
        return self.kind not in (Kind.SITES, Kind.SITES_PER_PERIOD)

    def period_means(self, by_row: Floats, weights: Floats) -> Floats:
        """For each row, the weighted mean of ``by_row`` over the rows of its period."""
        assert self.period is not None
        period = self.period[self.node]
        return (np.bincount(period, weights * by_row) / np.bincount(period, weights))[period]


@dataclass(frozen=True, eq=False)
class Trend:
    """A piecewise polynomial in time, zero at the first time. Row i adds ``value[node[i]]``.

    Its penalty is on the rows of the difference operator of ``order + 1`` on ``position``
    (Tibshirani, "Adaptive piecewise polynomial estimation via trend filtering"). Row j spans
    the times j to j + order + 1, and is called a knot where it is not zero.
    """

    node: Ints  # (n,); every time has a row
    position: Floats  # (T,) rising, in units of the median gap between times
    order: int  # 1 or more: order 0 is a block on a chain

    def on_chain(self) -> Block:
        """A block with a value for each time."""
        return Block(np.ones((len(self.node), 1)), self.node, Topology.chain(len(self.position)))


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression ``y ~ offset + z @ coef + blocks + trends``, with finite, C-contiguous arrays.

    Rows and nodes come in an order that does not depend on the order of the user's rows.
    """

    y: Floats  # (n,)
    weights: Floats  # (n,), positive
    offset: Floats  # (n,)
    z: Floats  # (n, q): the global columns, unpenalised and of full rank
    blocks: tuple[Block, ...]
    trends: tuple[Trend, ...] = ()
    family: Family = field(default_factory=Gaussian)
    noise: Noise = field(default_factory=Noise)

    def linear_predictor(
        self, coef: Floats, values: Sequence[Floats], curves: Sequence[Floats] = ()
    ) -> Floats:
        """The fit of each row, from global ``coef`` and the values of each block and trend."""
        eta = self.offset + self.z @ coef
        for block, value in zip(self.blocks, values, strict=True):
            eta += np.einsum("ik,ik->i", block.x, value[block.node])
        for trend, curve in zip(self.trends, curves, strict=True):
            eta += curve[trend.node]
        return eta

    @property
    def is_mixed(self) -> bool:
        """Whether it has fields or heavy tails, and so variances beyond those of least squares."""
        return self.noise.is_robust or any(block.drifts for block in self.blocks)

    def whiten(self, rows: Any) -> Any:
        """Columns or residuals as they would be were the noise independent and of one variance."""
        return self.noise.whiten(rows, self.weights)

    def standardised(self, eta: Floats) -> Floats:
        """Pearson's residuals, whitened."""
        return self.whiten(self.family.pearson(self.y, eta, np.ones(len(eta))))

    def reestimated(self, eta: Floats, df_resid: float) -> Problem:
        """A copy with the family's dispersion and the noise's parameters estimated about a fit."""
        family = self.family.estimated(self.y, eta, self.weights, df_resid)
        return replace(self, family=family, noise=self.noise.estimated(self.y - eta))

    def take(self, kept: Bools) -> Problem:
        """The problem on some of its rows. Every node and time stays."""
        return replace(
            self,
            y=self.y[kept],
            weights=self.weights[kept],
            offset=self.offset[kept],
            z=self.z[kept],
            blocks=tuple(replace(b, x=b.x[kept], node=b.node[kept]) for b in self.blocks),
            trends=tuple(replace(t, node=t.node[kept]) for t in self.trends),
        )


def alternate(
    problem: Problem,
    fit: Callable[[Problem], T],
    update: Callable[[Problem, T], Problem | None],
    most: int,
) -> tuple[Problem, T, bool]:
    """Fit the coefficients, then the dispersion and the noise, in turn until ``update`` gives None.

    Returns the last fit, with the problem that it was made under, and whether the two settled.
    """
    for _ in range(most - 1):
        if (updated := update(problem, last := fit(problem))) is None:
            return problem, last, True
        problem = updated
    return problem, fit(problem), False


@dataclass(frozen=True, eq=False)
class Partition:
    """The regions that a method found. The estimate is the unpenalised fit on them."""

    labels: tuple[Ints, ...]  # for each block (n_nodes,): 0, 1, ... with none unused
    pinned: tuple[Bools, ...] = ()  # for each block (n_nodes,): in a region fixed at zero
    knots: tuple[Ints, ...] = ()  # for each trend, rising


@dataclass(frozen=True, eq=False)
class Shrunken:
    """A penalised estimate, constant on each region."""

    coef: Floats  # (q,)
    values: tuple[Floats, ...]  # for each block (n_nodes, k)
    df: float  # degrees of freedom
    curves: tuple[Floats, ...] = ()  # for each trend (T,)


@dataclass(frozen=True, eq=False)
class Tree:
    """The forest or chains that a method fused a block along, and the weights of its penalties."""

    edges: Ints  # (m, 2)
    weight: Floats  # (m,) of each absolute difference
    group: float = 0.0  # of the norm of all the block's values


@dataclass(frozen=True, eq=False)
class Convex:
    """What it takes, beside the lams in its details, to write down a fused lasso's objective."""

    sparsity: float
    standardize: bool
    by_period: tuple[float, ...]  # the lam of each period's map, if each has its own
    minimiser: tuple[Floats, ...] | None  # each block's values, if the estimate's are interpolated


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method returns."""

    title: str  # the estimator's name in a summary
    partition: Partition
    shrunken: Shrunken | None  # None where the estimate is the refit on the partition
    converged: bool
    tuning: Mapping[str, Sequence[object] | np.ndarray]  # columns of a table of what was tried
    details: Mapping[str, float | int | str]  # the chosen penalty, the optimality gap, ...
    notes: tuple[str, ...] = ()  # sentences for the foot of the summary
    family: Family | None = None  # with the dispersion that tuning allowed for, if it estimated one
    trees: tuple[Tree, ...] = ()  # for each block; () where the whole graph was used
    # (n,) the weights of its own loss, for a method whose estimate has the distribution of the
    # refit under them. Even a shrunken estimate then has standard errors.
    loss_weights: Floats | None = None
    convex: Convex | None = None
    noise: Noise | None = None  # as estimated with the regions
    options: object = None  # the method itself, where a check must set the same fit up again
    mixed: Any = None  # the variances that a search under a mixed model found
