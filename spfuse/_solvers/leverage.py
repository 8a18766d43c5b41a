"""Degrees of freedom and leverages of a fused fit, from the sparse Gram matrix of its groups."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spfuse._arrays import Floats
from spfuse._kernels.leverage import add_forms
from spfuse._solvers.pursuit import factorize
from spfuse._solvers.stacked import Stacked, indicators

_ENTRIES_PER_SOLVE = 2_000_000


class Span:
    """The fits that keep a solution's groups fused and its knots where they are.

    Its dimension is the degrees of freedom (Tibshirani and Taylor, "Degrees of freedom in lasso
    problems"), and the projection on it is the hat matrix of ALOCV.
    """

    def __init__(self, problem: Stacked, value: Floats, lam: float) -> None:
        region = problem.graph.regions(value) if lam > 0 else problem.components(lam)
        plain = np.arange(len(value)) > 0
        curves = []
        for spline in problem.splines:
            plain[spline.nodes] = False
            # The bends' own columns are too nearly parallel to count.
            basis = np.linalg.qr(spline.columns(np.flatnonzero(value[spline.bends]))[0])[0]
            times = sparse.identity(len(value), format="csc")[:, spline.nodes]
            curves.append(times @ sparse.csc_matrix(basis))
        groups = sparse.diags(1.0 * (plain & (region > 0))) @ indicators(region)
        moves = sparse.hstack([groups, *curves], format="csr")
        gram = moves.T @ (problem.plain_gram @ moves)
        norm = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        seen = np.flatnonzero(norm)
        unit = sparse.identity(len(norm), format="csc")[:, seen] @ sparse.diags(1 / norm[seen])
        self._moves, self._gram = moves @ unit, (unit.T @ gram @ unit).tocsc()
        self._kept = _independent(self._gram)
        self.df = len(self._kept)

    def forms(self, rows: sparse.csr_matrix) -> Floats:
        """The leverage that each of ``rows`` would have, as a row of the problem's design."""
        form = np.zeros(rows.shape[0])
        if self.df == 0:
            return form
        gram = self._gram[self._kept][:, self._kept].tocsc()
        rows = (rows @ self._moves.tocsc()[:, self._kept]).tocsr()
        # Groups that no chain of rows links have no entry in the inverse, so they share a solve.
        piece = connected_components(abs(gram) + abs(rows).T @ abs(rows), directed=False)[1]
        order = np.argsort(piece, kind="stable")
        slot = np.zeros(self.df, np.int32)
        slot[order] = np.arange(self.df) - np.searchsorted(piece[order], piece[order])
        factor, width = factorize(gram), max(1, _ENTRIES_PER_SOLVE // self.df)
        for first in range(0, slot.max() + 1, width):
            slots = np.arange(first, min(first + width, slot.max() + 1))
            inverse = np.ascontiguousarray(factor.solve(1.0 * (slot[:, None] == slots)).T)
            add_forms(rows.indptr, rows.indices, rows.data, slot - np.int32(first), inverse, form)
        return form


def _independent(gram: sparse.csc_matrix) -> np.ndarray:
    """A largest set of independent columns: those whose pivots are more than damping."""
    size = gram.shape[0]
    if size == 0:
        return np.zeros(0, int)
    # The pivot of a dependent column is proportional to the damping; the others barely notice it.
    less, more = (
        factorize(gram + damping * sparse.identity(size, format="csc"))
        for damping in (1e-13, 1e-12)
    )
    return np.flatnonzero(more.U.diagonal()[more.perm_c] < 4 * less.U.diagonal()[less.perm_c])
