"""Unpenalised least squares on given regions, without ever forming a dense design.

Parameters are the global coefficients, then for each block, column by column, one for each region.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from spfuse._arrays import Bools, Floats, Ints
from spfuse._problem import Partition, Problem

# An eigenvalue of the unit-diagonal Gram matrix below this cannot be told from rounding error.
_SINGULAR = 1e-12
# An entry of a unit null vector below this is rounding error.
_NEGLIGIBLE = 1e-7
_MAX_REFINEMENTS = 10
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Covariance:
    """A generalised inverse of X'WX, as ``basis @ inverse(gram) @ basis.T``.

    Only entries of parameters that the data determine have a meaning.
    """

    basis: sparse.csr_array  # (p, p)
    gram: sparse.csc_array  # (p, p), positive definite

    def __getstate__(self) -> dict[str, Any]:
        return {"basis": self.basis, "gram": self.gram}  # a factorisation does not pickle

    @cached_property
    def _factor(self) -> Any:
        return _factorise(self.gram)

    def solve(self, vectors: Floats) -> Floats:
        """``inverse(gram) @ vectors``."""
        return self._factor.solve(vectors)

    def times(self, vectors: Floats) -> Floats:
        """This matrix times ``vectors``, which is (p,) or (p, m)."""
        return self.basis @ self.solve(self.basis.T @ vectors)

    def diagonal(self) -> Floats:
        parts = []
        for start in range(0, self.basis.shape[0], _CHUNK):
            rows = self.basis[start : start + _CHUNK].toarray().T
            parts.append(np.einsum("ij,ij->j", rows, self.solve(rows)))
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Refit:
    """The least-squares fit on a partition."""

    params: Floats  # (p,)
    determined: Bools  # (p,); the others are as near as they can be to the constant fit
    rank: int
    covariance: Covariance  # for noise of variance 1 / weight


def region_counts(partition: Partition) -> list[int]:
    return [int(labels.max()) + 1 for labels in partition.labels]


def pooled_design(problem: Problem) -> Floats:
    """The design with constant coefficients: the global columns, then each block's."""
    return np.hstack([problem.z, *(block.x for block in problem.blocks)])


def region_design(problem: Problem, partition: Partition) -> sparse.csr_array:
    """The (n, p) design with one column for each parameter."""
    return _scatter(pooled_design(problem), problem, partition)


def column_of_param(problem: Problem, partition: Partition) -> np.ndarray:
    """For each parameter, its column of the pooled design."""
    widths = [block.x.shape[1] for block in problem.blocks]
    copies = np.r_[np.ones(problem.z.shape[1], int), np.repeat(region_counts(partition), widths)]
    return np.repeat(np.arange(len(copies)), copies)


def pack(coef: Floats, values: Sequence[Floats], partition: Partition) -> Floats:
    """Parameters from the global coefficients and each block's (n_nodes, k) values."""
    parts = [coef]
    for value, labels in zip(values, partition.labels, strict=True):
        parts.append(value[np.unique(labels, return_index=True)[1]].T.ravel())
    return np.concatenate(parts)


def unpack(params: Floats, problem: Problem, partition: Partition) -> tuple[Floats, list[Floats]]:
    """The inverse of ``pack``."""
    start, values = problem.z.shape[1], []
    for block, labels, count in zip(
        problem.blocks, partition.labels, region_counts(partition), strict=True
    ):
        stop = start + count * block.x.shape[1]
        values.append(params[start:stop].reshape(-1, count).T[labels])
        start = stop
    return params[: problem.z.shape[1]], values


def refit(problem: Problem, partition: Partition) -> Refit:
    """Minimise the weighted sum of squares over coefficients that are constant on each region.

    1. Replace the global columns by an orthonormal basis of their part that is orthogonal to
       the pooled varying columns, and scale every column to unit length.
    2. Find the null space of the Gram matrix, and patch that matrix there to make it definite.
    3. Solve the normal equations from the constant fit, and refine on the true residuals, which
       regains the accuracy that squaring the design lost.
    4. Move along the null space to the solution nearest the constant fit.
    """
    root_weight = np.sqrt(problem.weights)
    target = root_weight * (problem.y - problem.offset)
    pooled = root_weight[:, None] * pooled_design(problem)
    source = column_of_param(problem, partition)
    length = np.linalg.norm(pooled, axis=0)[source]

    constant, to_basis = _pooled_fit(pooled, target, problem.z.shape[1])
    n_global = to_basis.shape[1]
    pooled[:, :n_global] = pooled @ to_basis
    design = _scatter(pooled, problem, partition)
    del pooled

    gram = design.T @ design
    diagonal = gram.diagonal()
    scale = _diagonal(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    gram = sparse.csc_array(scale @ gram @ scale)
    others = sparse.eye(len(source), format="csc")[:, n_global:]
    basis = sparse.csr_array(sparse.hstack([sparse.csr_array(to_basis[source]), others]) @ scale)

    null, definite = _complete(gram, n_global)
    covariance = Covariance(basis, definite)
    params, previous = constant[source], np.inf
    for _ in range(_MAX_REFINEMENTS):
        residual = problem.y - problem.linear_predictor(*unpack(params, problem, partition))
        step = covariance.solve(scale @ (design.T @ (root_weight * residual)))
        size = np.abs(step).max()
        if size >= previous / 2:
            break
        params, previous = params + basis @ step, size

    determined = np.ones(len(source), np.bool_)
    if null.shape[1]:
        # In units of each column's pooled length, so that "nearest" does not depend on units.
        free = _unit_columns(_diagonal(length) @ basis @ null)
        determined[free.indices] = False
        change = length * (params - constant[source])
        params -= free @ _factorise(free.T @ free).solve(free.T @ change) / length
    return Refit(params, determined, len(source) - null.shape[1], covariance)


def _scatter(pooled: Floats, problem: Problem, partition: Partition) -> sparse.csr_array:
    """Move each entry of a pooled design to the column of its row's region."""
    n_rows, width = pooled.shape
    index = np.empty((n_rows, width), np.int32)
    column = start = problem.z.shape[1]
    index[:, :column] = np.arange(column)
    for block, labels, count in zip(
        problem.blocks, partition.labels, region_counts(partition), strict=True
    ):
        region: Ints = labels[block.node]
        for _ in range(block.x.shape[1]):
            index[:, column] = start + region
            column, start = column + 1, start + count
    row_start = np.arange(0, index.size + 1, width)
    return sparse.csr_array((pooled.ravel(), index.ravel(), row_start), shape=(n_rows, start))


def _pooled_fit(pooled: Floats, target: Floats, n_global: int) -> tuple[Floats, Floats]:
    """The constant coefficients, and the (width, n_global) map to step 1's orthonormal basis."""
    width = pooled.shape[1]
    order = np.roll(np.arange(width), -n_global)
    triangle = np.asarray(np.linalg.qr(np.column_stack([pooled[:, order], target]), mode="r"))
    right = np.column_stack([triangle[:width, width], np.eye(width)[:, width - n_global :]])
    solved = np.empty_like(right)
    solved[order] = linalg.solve_triangular(triangle[:width, :width], right)
    return solved[:, 0], solved[:, 1:]


def _complete(gram: sparse.csc_array, n_global: int) -> tuple[sparse.csc_array, sparse.csc_array]:
    """A basis of the null space, and a definite matrix whose inverse is a generalised inverse.

    Global columns touch every region, so they are handled last, through their Schur complement.
    """
    local, cross = gram[n_global:, n_global:], gram[n_global:, :n_global].toarray()
    local_null = _null_space(local)
    local_patch = local_null @ local_null.T
    if n_global == 0:
        return local_null, sparse.csc_array(gram + local_patch)
    explained = _factorise(local + local_patch).solve(cross)
    schur = gram[:n_global, :n_global].toarray() - cross.T @ explained
    eigenvalues, vectors = linalg.eigh(schur, np.eye(n_global) + explained.T @ explained)
    aliased = np.linalg.qr(vectors[:, eigenvalues < _SINGULAR])[0]
    null = sparse.bmat(
        [[sparse.coo_array(aliased), None], [sparse.coo_array(-explained @ aliased), local_null]]
    )
    patch = sparse.block_diag([sparse.coo_array(aliased @ aliased.T), local_patch])
    return sparse.csc_array(null), sparse.csc_array(gram + patch)


def _null_space(gram: sparse.csc_array) -> sparse.csc_array:
    """An orthonormal basis of the null space.

    Inverse iteration on a few vectors shows which parameters are involved. These fall into small
    unconnected groups, such as the coefficients of one tiny region, which are decomposed densely.
    """
    size = gram.shape[0]
    shift = 100 * _SINGULAR
    factor = _factorise(gram + _diagonal(np.full(size, shift)))
    probes = np.random.default_rng(0).standard_normal((size, 4))
    for _ in range(6):
        probes = shift * factor.solve(probes)
    suspects = np.flatnonzero(np.abs(probes).max(axis=1) > _NEGLIGIBLE / 100)
    if len(suspects) == 0:
        return sparse.csc_array((size, 0))

    group = connected_components(gram[suspects][:, suspects], directed=False)[1]
    order = np.argsort(group, kind="stable")
    suspects, group_size = suspects[order], np.bincount(group)[group[order]]
    bases = []
    for width in np.unique(group_size):
        members = suspects[group_size == width]
        entries = sparse.coo_array(gram[members][:, members])
        stack = np.zeros((len(members) // width, width, width))
        stack[entries.row // width, entries.row % width, entries.col % width] = entries.data
        eigenvalues, eigenvectors = np.linalg.eigh(stack)
        which, vector = np.nonzero(eigenvalues < _SINGULAR * np.maximum(eigenvalues[:, -1:], 1))
        rows = members.reshape(-1, width)[which].ravel()
        starts = np.arange(0, len(rows) + 1, width)
        values = eigenvectors[which, :, vector].ravel()
        bases.append(sparse.csc_array((values, rows, starts), shape=(size, len(which))))
    return sparse.csc_array(sparse.hstack(bases))


def _unit_columns(matrix: Any) -> sparse.csc_array:
    """Scale each column to unit length, and remove entries that are rounding error."""
    lengths = np.sqrt(np.ravel(matrix.multiply(matrix).sum(axis=0)))
    unit = sparse.csc_array(matrix @ _diagonal(1 / lengths))
    unit.data[np.abs(unit.data) < _NEGLIGIBLE] = 0
    unit.eliminate_zeros()
    return unit


def _diagonal(values: Floats) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))


def _factorise(definite: Any) -> Any:
    matrix = sparse.csc_matrix(definite)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
