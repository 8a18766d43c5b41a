"""What the formula layer hands to a method, and what the method hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from spfuse._core.families.base import Family, Gaussian
from spfuse._core.noise.spatial import SpatialErrors
from spfuse._core.topology import Topology
from spfuse._util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Block:
    """Design columns whose coefficients vary, on one map, over the nodes of a graph.

    Row i adds ``x[i] @ value[node[i]]`` to the linear predictor. ``local(1 + x)`` makes two
    blocks of one column, and ``regimes(1 + x)`` one block of two. Blocks that vary over the
    same nodes hold the very same ``node`` and ``graph`` objects.

    ``bridges`` link each component that has too few rows to be estimated alone to its nearest
    node elsewhere. They carry no convex penalty; they say whose coefficients it may borrow.

    ``pinned`` nodes, such as a first period or a baseline level, are held at zero, and so is any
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

    @property
    def is_steps(self) -> bool:
        """Whether it is an effect of time: pinned at its start, and with no levels."""
        return len(self.pinned) > 0 and self.level_edges is None

    @property
    def is_map(self) -> bool:
        """Whether it varies over sites."""
        if self.level_edges is not None:
            return not self.level_edges.all()
        return not self.is_steps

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
    errors: SpatialErrors | None = None  # None if independent; it holds the same weights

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


@dataclass(frozen=True, eq=False)
class Partition:
    """The regions that a method found. The estimate is the unpenalised fit on them."""

    labels: tuple[Ints, ...]  # for each block (n_nodes,): 0, 1, ... with none unused
    zero: tuple[Bools, ...] = ()  # for each block (n_nodes,): in a region held at zero; () if none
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
    errors: SpatialErrors | None = None  # as estimated with the regions
    options: object = None  # the method itself, where a check must set the same fit up again
