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
        # Rows are sparse in the groups, if each time of a trend counts as one.
        group, lifts = region.copy(), [sparse.identity(region.max() + 1)]
        for spline in problem.splines:
            group[spline.nodes] = group.max(initial=region.max()) + np.arange(
                1, len(spline.position)
            )
            # The bends' own columns are too nearly parallel to count.
            columns = spline.columns(np.flatnonzero(value[spline.bends]))[0]
            lifts.append(sparse.csr_matrix(np.linalg.qr(columns)[0]))
        self._design, self._groups = problem.design, indicators(group)[:, 1:]
        lift = sparse.block_diag(lifts, format="csc")[1:, 1:]
        gram = self._groups.T @ problem.plain_gram @ self._groups
        if problem.n_wide:
            wide = problem.plain_wide @ self._groups
            gram = gram + wide.T @ wide
        gram = lift.T @ gram @ lift
        norm = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        seen = np.flatnonzero(norm)
        unit = sparse.csc_matrix(
            (1 / norm[seen], seen, np.arange(len(seen) + 1)), shape=(len(norm), len(seen))
        )
        gram = (unit.T @ gram @ unit).tocsc()
        kept = _independent(gram)
        self._lift, self._gram, self.df = (lift @ unit)[:, kept], gram[:, kept][kept], len(kept)

    def forms(self, mix: sparse.csr_matrix | None = None) -> Floats:
        """The leverage of each row of the design, or that each row of ``mix @ design`` has."""
        grouped = self._design @ self._groups
        rows, lift = grouped if mix is None else mix @ grouped, self._lift
        form = np.zeros(rows.shape[0])
        if self.df == 0:
            return form
        # Groups that no chain of rows links have no entry in the inverse, so they share a solve.
        links = abs(sparse.vstack([rows, grouped, lift.T], format="csr"))
        piece = connected_components(links.T @ links, directed=False)[1]
        order = np.argsort(piece, kind="stable")
        slot = np.zeros(len(piece), np.int32)
        slot[order] = np.arange(len(piece)) - np.searchsorted(piece[order], piece[order])
        factor, width = factorize(self._gram.tocsc()), max(1, _ENTRIES_PER_SOLVE // len(piece))
        for first in range(0, slot.max() + 1, width):
            units = 1.0 * (slot[:, None] == np.arange(first, min(first + width, slot.max() + 1)))
            inverse = np.ascontiguousarray((lift @ factor.solve(lift.T @ units)).T)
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
