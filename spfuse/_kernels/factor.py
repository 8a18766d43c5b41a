"""The factors of sparse systems that are solved from Python, and the one way into SuperLU."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spfuse._kernels import cholesky
from spfuse._util.arrays import Floats, Ints


class Factor:
    """The sparse LU factors of a square matrix, by default in a minimum-degree order.

    Without ``pivoting`` the pivots stay on the diagonal, so the matrix must be positive definite
    or diagonally dominant. ``supernodes`` do not pay where the factors are very sparse.
    """

    def __init__(
        self,
        matrix: Any,
        ordering: str = "MMD_AT_PLUS_A",
        *,
        pivoting: bool = False,
        supernodes: bool = True,
    ) -> None:
        own = sparse.csc_matrix(matrix, copy=True)  # splu sorts the entries in place
        own.indices, own.indptr = own.indices.astype(np.intc), own.indptr.astype(np.intc)
        settings: dict[str, Any] = {} if supernodes else {"relax": 1, "panel_size": 1}
        if not pivoting:
            settings |= {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        self._lu = splu(own, ordering, **settings)

    def solve(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        """The inverse, or its transpose, times ``vectors``."""
        return self._lu.solve(vectors, "T" if transposed else "N")

    def logdet(self) -> float:
        """The logarithm of the determinant, for a factor without ``pivoting``."""
        return float(np.log(self._lu.U.diagonal()).sum())

    def pattern(self) -> tuple[Ints, Ints, Ints]:
        """Each column's place in the order, and the lower factor's column starts and rows."""
        lower = self._lu.L.tocsc()
        lower.eliminate_zeros()
        lower.sort_indices()
        return self._lu.perm_c, lower.indptr.astype(np.int32), lower.indices.astype(np.int32)


class Cholesky:
    """L·D·Lᵀ of a semidefinite ``matrix`` plus a positive ``diagonal``, in an ``order`` that is
    kept from one such sum to the next. Unlike `Factor`, it gives the inverse's diagonal."""

    def __init__(self, matrix: Any, diagonal: Floats, order: Ints) -> None:
        self._order = order
        self._upper, self._pivot = cholesky.factor(kernel_rows(matrix), diagonal, order)

    @staticmethod
    def ordering(matrix: Any) -> Ints:
        links = sparse.csr_matrix(matrix - sparse.diags(matrix.diagonal()))
        links.eliminate_zeros()
        return cholesky.minimum_degree(*kernel_rows(links)[:2])

    def solve(self, vectors: Floats) -> Floats:
        work = np.ascontiguousarray(vectors[self._order].reshape(len(vectors), -1), np.float64)
        cholesky.substitute_many(self._upper, self._pivot, work)
        solved = np.empty_like(work)
        solved[self._order] = work
        return solved.reshape(vectors.shape)

    def inverse_root(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """R, or its transpose, times a vector, where R·Rᵀ is the inverse."""
        work, product = vector[self._order], np.empty(len(vector))
        cholesky.inverse_root(self._upper, self._pivot, work, transposed)
        product[self._order] = work
        return product

    def logdet(self) -> float:
        return float(np.log(self._pivot).sum())

    def inverse_diagonal(self) -> Floats:
        diagonal = np.empty(len(self._order))
        diagonal[self._order] = cholesky.inverse_diagonal(self._upper, self._pivot)
        return diagonal


def kernel_rows(matrix: Any) -> cholesky.Csr:
    """A CSR matrix as the kernels take it."""
    return cholesky.Csr(
        matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    )
