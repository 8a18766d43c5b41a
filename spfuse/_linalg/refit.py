"""Unpenalised least squares on given regions, without ever forming a dense design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spfuse._core.problem import Partition, Problem
from spfuse._kernels.factor import Factor
from spfuse._linalg.parameters import Layout
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property

# An eigenvalue of the unit-diagonal Gram matrix below this cannot be told from rounding error.
_SINGULAR = 1e-12
# An entry of a unit null vector below this is rounding error.
_NEGLIGIBLE = 1e-7
_MAX_REFINEMENTS = 10
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Covariance:
    """A generalised inverse of X'WX, as ``basis @ inverse(gram) @ basis.T``.

    With ``meat``, the inverse is replaced by the sandwich ``inverse @ meat @ inverse``.
    Only entries of parameters that the data determine have a meaning.
    """

    basis: sparse.csr_array  # (p, f), where f is p less the number of constraints
    gram: sparse.csc_array  # (f, f), positive definite
    meat: sparse.csr_array | None = None  # (f, f), the covariance of the scores

    def __getstate__(self) -> dict[str, Any]:
        # A factorisation does not pickle.
        return {"basis": self.basis, "gram": self.gram, "meat": self.meat}

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.gram)

    def solve(self, vectors: Floats) -> Floats:
        """``inverse(gram) @ vectors``."""
        return self._factor.solve(vectors) if len(vectors) else vectors

    def times(self, vectors: Floats) -> Floats:
        """This matrix times ``vectors``, which is (p,) or (p, m)."""
        return self.basis @ self._middle(self.basis.T @ vectors)

    def _middle(self, vectors: Floats) -> Floats:
        solved = self.solve(vectors)
        return solved if self.meat is None else self.solve(self.meat @ solved)

    def diagonal(self) -> Floats:
        parts = [np.zeros(0)]
        for start in range(0, self.basis.shape[0], _CHUNK):
            rows = self.basis[start : start + _CHUNK].toarray().T
            parts.append(np.einsum("ij,ij->j", rows, self._middle(rows)))
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Refit:
    """The least-squares fit on a partition."""

    params: Floats  # (p,)
    determined: Bools  # (p,); the others are as near as they can be to the constant fit
    rank: int
    covariance: Covariance  # for noise of variance 1 / weight

    def in_units(self, units: Floats) -> Refit:
        """The same fit, with each parameter multiplied by its entry of ``units``."""
        basis = sparse.csr_array(_diagonal(units) @ self.covariance.basis)
        covariance = replace(self.covariance, basis=basis)
        return Refit(units * self.params, self.determined, self.rank, covariance)


def refit(
    problem: Problem,
    partition: Partition,
    *,
    response: Floats | None = None,
    weights: Floats | None = None,
    noise: Any = None,
) -> Refit:
    """Minimise the weighted sum of squares over the parameters of `Layout`.

    A working ``response`` and ``weights`` replace the problem's in the sum of squares. Centred
    blocks keep the problem's own weights in their constraint. Given ``noise``, the sparse (n, n)
    covariance of the rows' errors, the parameters' covariance is a sandwich around it. Under
    correlated noise this is generalised least squares.

    1. Replace the global columns by an orthonormal basis of their part that is orthogonal to
       the pooled varying columns, and scale every column to unit length.
    2. Find the null space of the Gram matrix, and patch that matrix there to make it definite.
    3. Solve the normal equations from the constant fit, and refine on the true residuals, which
       regains the accuracy that squaring the design lost.
    4. Move along the null space to the solution nearest the constant fit.
    """
    layout, n_global = Layout(problem, partition), problem.z.shape[1]
    response = problem.y if response is None else response
    weights = problem.weights if weights is None else weights
    whiten = partial(problem.noise.whiten, weights=weights)
    pooled, source, length = _pool(layout, whiten)
    constant, to_basis = _pooled_fit(pooled, whiten(response - problem.offset), n_global)
    parts, to_params = [sparse.csr_array(pooled @ to_basis)], [sparse.csr_array((n_global, 0))]
    del pooled
    for columns, matrix in layout.coordinates():
        parts.append(whiten(columns))
        to_params.append(matrix)
    design = sparse.csr_array(sparse.hstack(parts, format="csr"))
    del parts
    constant = np.append(constant, 0.0)[source]
    to_basis = np.vstack([to_basis, np.zeros(n_global)])[source]
    basis = sparse.hstack([sparse.csr_array(to_basis), sparse.block_diag(to_params)])

    gram = design.T @ design
    diagonal = gram.diagonal()
    scale = _diagonal(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    gram = sparse.csc_array(scale @ gram @ scale)
    basis = sparse.csr_array(basis @ scale)

    null, definite = _complete(gram, n_global)
    meat = None
    if noise is not None:
        scores = _diagonal(np.sqrt(weights)) @ design @ scale
        meat = sparse.csr_array(scores.T @ noise @ scores)
    covariance = Covariance(basis, definite, meat)
    params, previous = constant, np.inf
    for _ in range(_MAX_REFINEMENTS):
        residual = response - problem.linear_predictor(*layout.unpack(params))
        step = covariance.solve(scale @ (design.T @ whiten(residual)))
        size = np.abs(step).max(initial=0)
        if size >= previous / 2:
            break
        params, previous = params + basis @ step, size

    determined = np.ones(layout.size, np.bool_)
    if null.shape[1]:
        # In units of each column's pooled length, so that "nearest" does not depend on units.
        free = _unit_columns(_diagonal(length) @ basis @ null)
        determined[free.indices] = False
        change = length * (params - constant)
        params = params - free @ Factor(free.T @ free).solve(free.T @ change) / length
    return Refit(params, determined, gram.shape[0] - null.shape[1], covariance)


def reweighted_refit(problem: Problem, partition: Partition, weights: Floats | None) -> Refit:
    """The refit under other ``weights``, while the noise keeps the problem's own variances."""
    noise = None if weights is None else _diagonal(1 / problem.weights)
    return refit(problem, partition, weights=weights, noise=noise)


def _pool(layout: Layout, whiten: Callable[[Floats], Floats]) -> tuple[Floats, np.ndarray, Floats]:
    """The weighted design of the constant fit; each parameter's column of it, or -1; and a length
    for each parameter that scales as its column does.

    Only a block that nothing holds at zero or centres can be constant. The others start from zero.
    """
    problem = layout.problem
    columns, ones = [whiten(column) for column in problem.z.T], np.ones(len(problem.y))
    source, length = np.full(layout.size, -1), np.full(layout.size, np.linalg.norm(whiten(ones)))
    source[: len(columns)] = np.arange(len(columns))
    length[: len(columns)] = [np.linalg.norm(column) for column in columns]
    for b, (block, free) in enumerate(zip(problem.blocks, layout.free, strict=True)):
        for x, position in zip(block.x.T, layout.positions(b)[free].T, strict=True):
            length[position] = np.linalg.norm(whiten(x))
            if free.all() and not block.centred:
                source[position] = len(columns)
                columns.append(whiten(x))
    return np.reshape(columns, (len(columns), len(ones))).T, source, length


def _pooled_fit(pooled: Floats, target: Floats, n_global: int) -> tuple[Floats, Floats]:
    """The constant coefficients, and the (width, n_global) map to step 1's orthonormal basis."""
    width = pooled.shape[1]
    if width == 0:
        return np.zeros(0), np.zeros((0, 0))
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
    if gram.shape[0] == n_global:
        return sparse.csc_array((n_global, 0)), gram
    local, cross = gram[n_global:, n_global:], gram[n_global:, :n_global].toarray()
    local_null = _null_space(local)
    local_patch = local_null @ local_null.T
    if n_global == 0:
        return local_null, sparse.csc_array(gram + local_patch)
    explained = Factor(local + local_patch).solve(cross)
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
    factor = Factor(gram + _diagonal(np.full(size, shift)))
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
    size = len(values)
    index = np.arange(size + 1, dtype=np.int32)
    return sparse.csr_array((values, index[:-1], index), shape=(size, size))
