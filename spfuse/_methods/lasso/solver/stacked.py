"""A fused lasso with a design, as one sparse least-squares problem on one graph.

With coefficients numbered as in `layout`, the objective is

    ½ ‖target - design @ basis @ value‖² + lam · Σ edge weight · |difference|

where ``basis`` turns each trend's polynomial and bends into its curve, and is otherwise the
identity. A bend's column is dense, so ``basis`` holds only those in a working set.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._kernels.cholesky import Csr
from spfuse._kernels.trees import spanning_forest
from spfuse._linalg.splines import spline_basis
from spfuse._methods.lasso.kernels.pursuit import add_pull, subtract_fit, variation
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

_DAMPING = 1e-12
_FEW = 50  # components, whose dense Gram matrix costs less than one sparse solve


@dataclass(frozen=True, eq=False)
class Spline:
    """A trend's T - 1 coefficients: ``order`` powers, then the bends.

    In the design, the same columns stand for the curve at each time but the first.
    """

    first: int
    position: Floats  # (T,)
    order: int  # less than T - 1

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + len(self.position) - 1)

    @property
    def bends(self) -> slice:
        return slice(self.first + self.order, self.nodes.stop)

    def columns(self, knots: np.ndarray) -> tuple[Floats, np.ndarray]:
        """The basis on ``knots`` at each time but the first, and the coefficient of each column."""
        own = self.first + np.append(np.arange(self.order), self.order + knots)
        return spline_basis(self.position, self.order, knots)[1:], own

    def pull(self, on_curve: Floats) -> Floats:
        """The whole basis, transposed, times ``on_curve``: by repeated sums, in linear time."""
        pull = np.cumsum(on_curve[::-1])[::-1]
        for k in range(1, self.order + 1):
            stride = (self.position[k:] - self.position[:-k]) / k
            pull[k - 1 :] = np.cumsum((pull[k - 1 :] * stride)[::-1])[::-1]
        return pull


@dataclass(frozen=True, eq=False)
class Stacked:
    """The problem in the module's docstring. Rows are scaled by the roots of their weights."""

    design: sparse.csr_matrix  # (n, N)
    target: Floats  # (n,)
    graph: Topology  # on the N coefficients
    column_of: Ints  # (N,) as in ``PenaltyGraph``
    bridges: Ints  # (b, 2) as in ``Block``
    splines: tuple[Spline, ...] = ()
    working: Bools | None = None  # (N,) the bends that may be other than zero; None for none
    n_wide: int = 0  # the last rows, which have too many entries to go in the Gram matrix

    def on_graph(self, graph: Topology) -> Stacked:
        """The same problem with other weights on the very same edges."""
        other = copy(self)  # with all that it has cached
        vars(other)["graph"] = graph
        vars(graph).update(arcs=self.graph.arcs, component_of=self.graph.component_of)
        return other

    def on_bends(self, working: Bools) -> Stacked:
        """The same problem with another working set."""
        if not self.splines:
            return self
        other = replace(self, working=working)
        vars(other).update(plain_gram=self.plain_gram, constant_fit=self.constant_fit)
        return other

    @cached_property
    def basis(self) -> sparse.csr_matrix:
        size = self.graph.n_nodes
        plain, basis = np.ones(size), sparse.csr_matrix((size, size))
        for spline in self.splines:
            plain[spline.nodes] = 0.0
            knots = np.flatnonzero(() if self.working is None else self.working[spline.bends])
            columns, own = spline.columns(knots)
            time, k = np.nonzero(columns)
            entries = columns[time, k], (spline.first + time, own[k])
            basis += sparse.csr_matrix(entries, shape=basis.shape)
        return (basis + sparse.diags(plain)).tocsr()

    @cached_property
    def plain_gram(self) -> sparse.csr_matrix:
        narrow = self.design[: -self.n_wide] if self.n_wide else self.design
        return (narrow.T @ narrow).tocsr()

    @cached_property
    def plain_wide(self) -> sparse.csr_matrix:
        return self.design[len(self.target) - self.n_wide :]

    @cached_property
    def wide(self) -> sparse.csr_matrix:
        return self.plain_wide @ self.basis if self.splines else self.plain_wide

    @cached_property
    def gram(self) -> sparse.csr_matrix:
        if not self.splines:
            return self.plain_gram
        return (self.basis.T @ (self.plain_gram @ self.basis)).tocsr()

    @cached_property
    def forest(self) -> tuple[Ints, Ints] | None:
        """The graph as `spanning_forest` gives it, if it has no cycle."""
        graph = self.graph
        if len(graph.edges) + graph.component_of.max() >= graph.n_nodes:
            return None
        return spanning_forest(*graph.arcs[:3])

    @cached_property
    def gram_arrays(self) -> Csr:
        return as_csr(self.gram)

    @cached_property
    def information(self) -> Floats:
        """The Gram matrix's diagonal, which is zero at a coefficient that no row depends on."""
        if not self.n_wide:
            return self.gram.diagonal()
        wide = self.wide
        return self.gram.diagonal() + np.bincount(wide.indices, wide.data**2, wide.shape[1])

    @cached_property
    def typical_information(self) -> Floats:
        """For each coefficient, the mean ``information`` in its column: a positive unit."""
        mean = np.bincount(self.column_of, self.information) / np.bincount(self.column_of)
        return np.where(mean > 0, mean, 1.0)[self.column_of]

    @cached_property
    def damping(self) -> Floats:
        """What keeps a Newton system regular where the data leave a direction free."""
        return _DAMPING * np.where(self.information > 0, self.information, self.typical_information)

    @cached_property
    def design_arrays(self) -> Csr:
        return as_csr(self.design)

    @cached_property
    def constant_fit(self) -> Floats:
        """The least-squares values when no column varies and no trend bends."""
        columns = self.columns(indicators(self.column_of)).toarray()[:, 1:]
        norm = np.linalg.norm(columns, axis=0)
        norm[norm == 0] = 1.0
        coef = np.linalg.lstsq(columns / norm, self.target, rcond=1e-10)[0] / norm
        return np.append(0.0, coef * columns.any(axis=0))[self.column_of]

    @cached_property
    def rounding(self) -> float:
        """An objective that cannot be told from zero."""
        return 1e-26 * float(self.target @ self.target)

    def components(self, lam: float) -> Ints:
        """Label the sets of nodes that can move together at no penalty. 0 is pinned."""
        return self.graph.component_of if lam > 0 else np.arange(self.graph.n_nodes, dtype=np.int32)

    def component_columns(self, lam: float) -> tuple[sparse.csr_matrix, Floats]:
        """How the fit changes when each of the `components` moves by one unit, and those units.

        The pinned component cannot move, so its column is empty.
        """
        return self._fused_columns if lam > 0 else self._moved(self.components(lam))

    @cached_property
    def _fused_columns(self) -> tuple[sparse.csr_matrix, Floats]:
        return self._moved(self.graph.component_of)

    @cached_property
    def pins_components(self) -> bool:
        """Whether the data clearly settle each component's level. With many, it is not checked."""
        columns = self._fused_columns[0]
        if columns.shape[1] > _FEW:
            return False
        spectrum = np.linalg.eigvalsh((columns.T @ columns).toarray()[1:, 1:])
        return bool((spectrum > 1e-6 * spectrum.max(initial=0.0)).all())

    def _moved(self, component: Ints) -> tuple[sparse.csr_matrix, Floats]:
        unit = np.sqrt(np.bincount(component, self.typical_information))
        move = indicators(component)
        move.data = np.where(component == 0, 0.0, 1 / unit[component])
        return self.columns(move), unit

    def columns(self, moves: sparse.csr_matrix) -> sparse.csr_matrix:
        """How the fit changes along each column of ``moves`` (N, K)."""
        return self.design @ (self.basis @ moves if self.splines else moves)

    def expanded(self, value: Floats) -> Floats:
        """The values, with each trend's curve in place of its polynomial and bends."""
        return self.basis @ value if self.splines else value

    def residual(self, value: Floats) -> Floats:
        left = self.target.copy()
        subtract_fit(*self.design_arrays, self.expanded(value), left)
        return left

    def _plain_pull(self, residual: Floats) -> Floats:
        pull = np.zeros(self.graph.n_nodes)
        add_pull(*self.design_arrays, residual, pull)
        return pull

    def pull(self, residual: Floats) -> Floats:
        """The loss's downward slope in each coefficient; zero for bends that are not working."""
        pull = self._plain_pull(residual)
        return self.basis.T @ pull if self.splines else pull

    def whole_pull(self, residual: Floats) -> Floats:
        """The same slope, for every bend."""
        pull = self._plain_pull(residual)
        for spline in self.splines:
            pull[spline.nodes] = spline.pull(pull[spline.nodes])
        return pull

    def variation(self, value: Floats) -> float:
        """The penalty, for each unit of lam."""
        return variation(value, self.graph.edges, self.graph.weight)

    def objective(self, value: Floats, lam: float) -> float:
        residual = self.residual(value)
        return float(residual @ residual) / 2 + lam * self.variation(value)

    def part(self, rows: slice, nodes: Bools) -> Stacked:
        """The problem on ``rows``, and on the ``nodes``: whole columns, and the pinned node."""
        index = (np.cumsum(nodes) - 1).astype(np.int32)
        kept = nodes[self.graph.edges[:, 1]]
        return Stacked(
            self.design[rows][:, nodes],
            self.target[rows],
            Topology(int(nodes.sum()), index[self.graph.edges[kept]], self.graph.weight[kept]),
            np.unique(self.column_of[nodes], return_inverse=True)[1].astype(np.int32),
            index[self.bridges[nodes[self.bridges[:, 0]]]],
            tuple(replace(s, first=int(index[s.first])) for s in self.splines if nodes[s.first]),
        )


def as_csr(matrix: sparse.spmatrix) -> Csr:
    """The arrays of ``matrix``, as kernels take them."""
    matrix = matrix.tocsr()
    start, column = (np.asarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
    return Csr(start, column, matrix.data)


def indicators(label: Ints) -> sparse.csr_matrix:
    """The matrix with a row for each item, a column for each label, and ones where they match."""
    return sparse.csr_matrix((np.ones(len(label)), label, np.arange(len(label) + 1)))
