"""A fused lasso with a design, as one sparse least-squares problem on one graph.

Every coefficient is a node. Node 0 is the ground, which is held at zero, so that a penalty on
``|value|`` is an edge like any other; the global coefficients come next, with no edges; then
each varying column's nodes. The objective is

    ½ ‖target - design @ value‖² + lam · Σ edge weight · |difference|
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spfuse._arrays import Bools, Floats, Ints
from spfuse._problem import Problem
from spfuse._topology import Topology


@dataclass(frozen=True, eq=False)
class Penalty:
    """What one varying column pays, for each unit of lam. Edges of weight zero are dropped."""

    edges: Ints  # (m, 2), the lower node first
    difference: Floats  # (m,) the weight of each |difference|
    size: Floats  # (n_nodes,) the weight of each |value|


@dataclass(frozen=True, eq=False)
class Stacked:
    """The problem in the module's docstring. Rows are scaled by the roots of their weights."""

    design: sparse.csr_matrix  # (n, N)
    target: Floats  # (n,)
    graph: Topology  # on the N coefficients
    column_of: Ints  # (N,) the model column that each belongs to, counting the ground as one
    bridges: Ints  # (b, 2) as in ``Block``

    def rows(self, kept: Bools) -> Stacked:
        """The same problem on some of the rows."""
        return replace(self, design=self.design[kept], target=self.target[kept])

    @cached_property
    def gram(self) -> sparse.csr_matrix:
        return (self.design.T @ self.design).tocsr()

    @cached_property
    def information(self) -> Floats:
        """The Gram matrix's diagonal, which is zero at a coefficient that no row depends on."""
        return self.gram.diagonal()

    @cached_property
    def typical_information(self) -> Floats:
        """For each coefficient, the mean ``information`` in its column: a positive unit."""
        mean = np.bincount(self.column_of, self.information) / np.bincount(self.column_of)
        return np.where(mean > 0, mean, 1.0)[self.column_of]

    @cached_property
    def constant_fit(self) -> Floats:
        """The least-squares values when no column varies."""
        columns = (self.design @ indicators(self.column_of)).toarray()[:, 1:]
        norm = np.linalg.norm(columns, axis=0)
        norm[norm == 0] = 1.0
        coef = np.linalg.lstsq(columns / norm, self.target, rcond=1e-10)[0] / norm
        return np.append(0.0, coef)[self.column_of]

    @cached_property
    def rounding(self) -> float:
        """An objective that cannot be told from zero."""
        return 1e-26 * float(self.target @ self.target)

    def components(self, lam: float) -> Ints:
        """Label the sets of nodes that can move together at no penalty. 0 is the ground's."""
        return self.graph.component_of if lam > 0 else np.arange(self.graph.n_nodes, dtype=np.int32)

    def residual(self, value: Floats) -> Floats:
        return self.target - self.design @ value

    def variation(self, value: Floats) -> float:
        """The penalty, for each unit of lam."""
        u, v = self.graph.edges.T
        return float(self.graph.weight @ np.abs(value[u] - value[v]))

    def objective(self, value: Floats, lam: float) -> float:
        residual = self.residual(value)
        return float(residual @ residual) / 2 + lam * self.variation(value)


def indicators(label: Ints) -> sparse.csr_matrix:
    """The matrix with a row for each item, a column for each label, and ones where they match."""
    return sparse.csr_matrix((np.ones(len(label)), label, np.arange(len(label) + 1)))


def stack(problem: Problem, penalties: Sequence[Penalty]) -> Stacked:
    """Stack ``problem``, given a penalty for each column of each block, in order."""
    n, q = problem.z.shape
    entries = [*problem.z.T]
    places = [np.full(n, 1 + j) for j in range(q)]
    sizes = [1] * (1 + q)
    edges, bridges = [np.zeros((0, 2), np.int32)], [np.zeros((0, 2), np.int32)]
    weights = [np.zeros(0)]
    columns = [(block, x) for block in problem.blocks for x in block.x.T]
    for (block, x), penalty in zip(columns, penalties, strict=True):
        first, count = sum(sizes), block.graph.n_nodes
        entries.append(x)
        places.append(first + block.node)
        sizes.append(count)
        to_ground = np.column_stack([np.zeros(count, int), first + np.arange(count)])
        edges += [first + penalty.edges, to_ground]
        weights += [penalty.difference, penalty.size]
        bridges.append(first + block.bridges)

    root = np.sqrt(problem.weights)
    design = sparse.csr_matrix(
        (
            (np.column_stack(entries) * root[:, None]).ravel(),
            np.column_stack(places).ravel(),
            np.arange(n + 1) * len(entries),
        ),
        shape=(n, sum(sizes)),
    )
    weight = np.concatenate(weights)
    paid = weight > 0
    return Stacked(
        design=design,
        target=root * (problem.y - problem.offset),
        graph=Topology(sum(sizes), np.concatenate(edges)[paid].astype(np.int32), weight[paid]),
        column_of=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        bridges=np.concatenate(bridges).astype(np.int32),
    )


def unstack(problem: Problem, value: Floats) -> tuple[Floats, tuple[Floats, ...]]:
    """The global coefficients, and each block's (n_nodes, k) values."""
    shapes = [(block.x.shape[1], block.graph.n_nodes) for block in problem.blocks]
    ends = np.cumsum([problem.z.shape[1], *(k * count for k, count in shapes)])
    coef, *parts = np.split(value[1:], ends[:-1])
    return coef, tuple(p.reshape(s).T.copy() for p, s in zip(parts, shapes, strict=True))
