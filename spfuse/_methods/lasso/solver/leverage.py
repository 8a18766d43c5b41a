"""Degrees of freedom and leverages of a fused fit, from the sparse Gram matrix of its groups."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spfuse._kernels.cholesky import Csr, factor, minimum_degree
from spfuse._kernels.factor import Factor
from spfuse._methods.lasso.kernels.descent import contract
from spfuse._methods.lasso.kernels.leverage import add_forms
from spfuse._methods.lasso.solver.stacked import Stacked, as_csr, indicators
from spfuse._util.arrays import Floats

_ENTRIES_PER_SOLVE = 2_000_000


class Span:
    """The fits that keep a solution's groups fused and its knots where they are.

    Its dimension is the degrees of freedom (Tibshirani and Taylor, "Degrees of freedom in lasso
    problems"), and the projection on it is the hat matrix of ALOCV.
    """

    def __init__(self, problem: Stacked, value: Floats, lam: float) -> None:
        region = problem.graph.regions(value) if lam > 0 else problem.components(lam)
        # Rows are sparse in the groups, if each time of a trend counts as one.
        group, self._curves = region.copy(), []
        for spline in problem.splines:
            group[spline.nodes] = group.max(initial=region.max()) + np.arange(
                1, len(spline.position)
            )
            # The bends' own columns are too nearly parallel to count.
            columns = spline.columns(np.flatnonzero(value[spline.bends]))[0]
            self._curves.append(sparse.csr_matrix(np.linalg.qr(columns)[0]))
        self._design, self._group, self._n_regions = problem.design, group, int(region.max()) + 1
        gram = contract(as_csr(problem.plain_gram), group, int(group.max()) + 1, 1)
        if problem.n_wide or problem.splines:
            wide, lift = problem.plain_wide @ indicators(group), self._lift()
            whole = lift.T @ (_as_matrix(gram) + wide.T @ wide) @ lift
            size = lift.shape[1]
            gram = contract(as_csr(whole), np.arange(size, dtype=np.int32), size, 1)
        self._gram, self._kept = gram, _independent(gram)
        self.df = len(self._kept)

    def _lift(self) -> sparse.csc_matrix:
        """From the values of the regions, then the coefficients of the curves, to the groups."""
        return sparse.block_diag([sparse.identity(self._n_regions), *self._curves], format="csc")

    def forms(self, mix: sparse.csr_matrix | None = None) -> Floats:
        """The leverage of each row of the design, or that each row of ``mix @ design`` has."""
        grouped = self._design @ indicators(self._group)[:, 1:]
        rows = grouped if mix is None else mix @ grouped
        form = np.zeros(rows.shape[0])
        if self.df == 0:
            return form
        gram = _as_matrix(self._gram)[self._kept][:, self._kept]
        unit = sparse.diags(gram.diagonal() ** -0.5)
        lift = self._lift()[1:, self._kept] @ unit
        solve = Factor(unit @ gram @ unit, supernodes=False).solve
        # Groups that no chain of rows links have no entry in the inverse, so they share a solve.
        links = abs(sparse.vstack([rows, grouped, lift.T], format="csr"))
        piece = connected_components(links.T @ links, directed=False)[1]
        order = np.argsort(piece, kind="stable")
        slot = np.zeros(len(piece), np.int32)
        slot[order] = np.arange(len(piece)) - np.searchsorted(piece[order], piece[order])
        width = max(1, _ENTRIES_PER_SOLVE // len(piece))
        for first in range(0, slot.max() + 1, width):
            units = 1.0 * (slot[:, None] == np.arange(first, min(first + width, slot.max() + 1)))
            inverse = np.ascontiguousarray((lift @ solve(lift.T @ units)).T)
            add_forms(rows.indptr, rows.indices, rows.data, slot - np.int32(first), inverse, form)
        return form


def _as_matrix(square: Csr) -> sparse.csr_matrix:
    return sparse.csr_matrix(square[::-1], shape=(len(square.start) - 1,) * 2, copy=True)


def _independent(gram: Csr) -> np.ndarray:
    """A largest set of independent columns: those whose pivots are more than damping."""
    order, diagonal = minimum_degree(gram.start, gram.column), gram.entry[gram.start[:-1]]
    unit = np.where(diagonal > 0, diagonal, 1.0)
    # The pivot of a dependent column is proportional to the damping; the others barely notice it.
    less, more = (factor(gram, damping * unit, order)[1] for damping in (1e-13, 1e-12))
    return np.sort(order[more < 4 * less])
