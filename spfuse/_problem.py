"""What the formula layer hands to a method, and what the method hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from spfuse._arrays import Floats, Ints
from spfuse._topology import Topology


@dataclass(frozen=True, eq=False)
class Block:
    """Design columns whose coefficients vary, on one map, over the nodes of a graph.

    Row i adds ``x[i] @ value[node[i]]`` to the linear predictor. ``local(1 + x)`` makes two
    blocks of one column, and ``regimes(1 + x)`` one block of two. Blocks that vary over the
    same nodes hold the very same ``node`` and ``graph`` objects.

    ``bridges`` link each component that has too few rows to be estimated alone to its nearest
    node elsewhere. They carry no convex penalty; they say whose coefficients it may borrow.
    """

    x: Floats  # (n, k)
    node: Ints  # (n,); a node may have many rows or none
    graph: Topology
    bridges: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int32))  # (b, 2)


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression ``y ~ offset + z @ coef + blocks``, with finite, C-contiguous arrays.

    Rows and nodes come in an order that does not depend on the order of the user's rows.
    """

    y: Floats  # (n,)
    weights: Floats  # (n,), positive
    offset: Floats  # (n,)
    z: Floats  # (n, q): the global columns, unpenalised and of full rank
    blocks: tuple[Block, ...]

    def linear_predictor(self, coef: Floats, values: Sequence[Floats]) -> Floats:
        """The fit of each row, from global ``coef`` and each block's (n_nodes, k) values."""
        eta = self.offset + self.z @ coef
        for block, value in zip(self.blocks, values, strict=True):
            eta += np.einsum("ik,ik->i", block.x, value[block.node])
        return eta


@dataclass(frozen=True, eq=False)
class Partition:
    """The regions that a method found. The estimate is the unpenalised fit on them."""

    labels: tuple[Ints, ...]  # for each block (n_nodes,): 0, 1, ... with none unused


@dataclass(frozen=True, eq=False)
class Shrunken:
    """A penalised estimate, constant on each region."""

    coef: Floats  # (q,)
    values: tuple[Floats, ...]  # for each block (n_nodes, k)
    df: float  # degrees of freedom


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
