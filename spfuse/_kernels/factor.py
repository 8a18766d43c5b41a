"""The package's one way into SuperLU, for sparse systems that are solved from Python."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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
