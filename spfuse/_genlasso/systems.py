"""The linear algebra between two knots, with one route for each kind of penalty.

A state is a sign for each row of D: zero in the interior, where ``D @ coef`` is zero, and else the
side of the boundary that the row's dual is on. In one state everything is linear in lam.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg, sparse

from spfuse._genlasso.kernels.banded import band_leverage, factor_band, solve_band
from spfuse._genlasso.kernels.dense import insert_row, remove_row, solve_dense
from spfuse._genlasso.kernels.graph import solve_graph
from spfuse._kernels.adjacency import build_arcs, connected_pieces
from spfuse._kernels.factor import Factor
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

_WIDEST_BAND = 16


class System(ABC):
    """Minimises ``|response - root @ b|² / 2 + lam * |penalty @ b|₁`` in one state at a time.

    A one-dimensional ``root`` is a diagonal. ``line`` (m, 2) is as `next_event` reads it.
    """

    route: str
    df: int
    precision = 1e-13  # of penalty @ b, relative to b
    most_updates = 30  # to reach another state; beyond this, a new factorisation is quicker
    settled = False  # whether the last `seek` ran to its end, with nothing moved since

    def __init__(self, penalty: sparse.csr_array, root: Floats, response: Floats) -> None:
        self.penalty, self.root, self.response = penalty, root, response
        self.sign = np.zeros(penalty.shape[0])
        self.line = np.zeros((penalty.shape[0], 2))

    @abstractmethod
    def reset(self, sign: Floats) -> None:
        """Enter a state from scratch."""

    @abstractmethod
    def flip(self, row: int, sign: float) -> None:
        """Move one row onto the boundary, or off it."""

    @abstractmethod
    def coef(self, sign: Floats, lam: float) -> Floats:
        """The coefficients in a state."""

    @abstractmethod
    def variance(self, sign: Floats) -> Floats:
        """The variance of each coefficient in a state's unpenalised fit, at unit noise."""

    def seek(self, sign: Floats) -> None:
        """Enter a state by the quicker way."""
        changed = np.flatnonzero(sign != self.sign)
        near = self.settled and len(changed) <= self.most_updates
        self.settled = False  # an interrupt may leave the factors half updated
        if near:
            for row in changed.tolist():
                if self.sign[row]:
                    self.flip(row, 0.0)
                if sign[row]:
                    self.flip(row, sign[row])
        else:
            self.reset(sign)
        self.settled = True

    def dual(self, sign: Floats, lam: float) -> Floats:
        self.seek(sign)
        return np.where(sign == 0, self.line[:, 0] - lam * self.line[:, 1], lam * sign)


class DenseSystem(System):
    """Any penalty and any design, by updated orthogonal factors."""

    route = "general"

    def __init__(self, penalty: sparse.csr_array, root: Floats, response: Floats) -> None:
        super().__init__(penalty, np.diag(root) if root.ndim == 1 else root, response)
        self._dense = np.ascontiguousarray(penalty.toarray())
        self._coef = np.zeros((len(root), 2))
        self._single = np.flatnonzero(np.diff(penalty.indptr) == 1)

    def reset(self, sign: Floats) -> None:
        self.sign = sign.copy()
        (m, p), inside = self._dense.shape, np.flatnonzero(sign == 0)
        basis, left, upper, rank = np.eye(p), np.zeros((p + 1, m)), np.zeros((p + 1, p)), 0
        if len(inside):
            # Rows of one length decide the rank, so that a lightly weighted row still counts.
            rows = self._dense[inside]
            unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
            q, r, _ = linalg.qr(unit.T, pivoting=True)
            rank = int(np.count_nonzero(np.abs(np.diag(r)) > 1e-11))
            basis = np.ascontiguousarray(q.T[::-1])
            q, r = linalg.qr(rows @ basis[p - rank :].T, mode="economic")
            left[p - rank : p, inside], upper[p - rank : p, p - rank :] = q.T, r
        loss = np.linalg.qr(np.column_stack([self.root @ basis.T, self.response]), mode="r")
        self._factors, self.df = (basis, np.ascontiguousarray(loss), left, upper), p - rank
        self._solve()

    def flip(self, row: int, sign: float) -> None:
        self.sign[row] = sign
        if sign:
            self.df = remove_row(*self._factors, self.df, row)
        else:
            self.df = insert_row(*self._factors, self.df, row, self._dense[row])
        self._solve()

    def _solve(self) -> None:
        solve_dense(*self._factors, self.df, self._dense, self.sign, self._coef, self.line)

    def coef(self, sign: Floats, lam: float) -> Floats:
        self.seek(sign)
        coef = self._coef[:, 0] - lam * self._coef[:, 1]
        if k := self.df:
            # The rotations mix columns of all scales; a Newton step gives small ones their digits.
            basis, loss = self._factors[:2]
            force = self.root.T @ (self.response - self.root @ coef) - lam * (sign @ self._dense)
            coef += linalg.cho_solve((loss[:k, :k], False), basis[:k] @ force) @ basis[:k]
        pinned = self._single[sign[self._single] == 0]
        coef[self.penalty.indices[self.penalty.indptr[pinned]]] = 0.0
        return coef

    def variance(self, sign: Floats) -> Floats:
        return np.square(self.whitened(sign)).sum(axis=0)

    def whitened(self, sign: Floats) -> Floats:
        """A root (df, p) of the covariance of the coefficients in a state's unpenalised fit."""
        self.seek(sign)
        k, (basis, loss) = self.df, self._factors[:2]
        return linalg.solve_triangular(loss[:k, :k], basis[:k], trans="T") if k else basis[:0]


class BandedSystem(System):
    """A banded penalty on a signal, by banded QR of the stretch that a knot affects."""

    route = "banded"
    precision = 1e-14  # differences over long stretches are small, and found in twice the precision
    most_updates = 0

    def __init__(self, penalty: sparse.csr_array, root: Floats, response: Floats) -> None:
        super().__init__(penalty, root, response)
        first, last = _ends(penalty)
        entries = penalty.tocoo()
        band = np.zeros((len(first), (last - first).max() + 1))
        band[entries.row, entries.col - first[entries.row]] = entries.data
        self._band = band, first, last
        length = np.abs(band).sum(axis=1)
        self._stiffness = float(length.max() / length.min() * root.max() / root.min())

    def reset(self, sign: Floats) -> None:
        self.sign = sign.copy()
        self._nodes = np.array([self.response / self.root, self.root**2, 1 / self.root])
        self._coef = np.zeros((len(self.root), 4))
        self._coef[:, 0] = self._nodes[0]
        self.df = len(self.root) - int(np.count_nonzero(sign == 0))
        self._solve(-1)

    def flip(self, row: int, sign: float) -> None:
        self.sign[row] = sign
        self.df += 1 if sign else -1
        self._solve(row)

    def _solve(self, row: int) -> None:
        solve_band(*self._band, self._nodes, self._stiffness, self.sign, row, self._coef, self.line)

    def coef(self, sign: Floats, lam: float) -> Floats:
        self.seek(sign)
        return self._coef[:, 0] - lam * self._coef[:, 1]

    def variance(self, sign: Floats) -> Floats:
        _, first, last = self._band
        _, _, turns, span = factor_band(*self._band, self._nodes[2], sign, 0, len(sign))
        share = np.ones(len(self.root))
        share[first[0] : last[-1] + 1] = band_leverage(turns, span)
        return share / self.root**2


class GraphSystem(System):
    """Differences along edges, and single entries, on a signal: solved one group at a time."""

    route = "graph"

    def __init__(self, penalty: sparse.csr_array, root: Floats, response: Floats) -> None:
        super().__init__(penalty, root, response)
        first, last = _ends(penalty)
        self._ends = np.column_stack([np.where(first == last, len(root), first), last])
        self._ends = self._ends.astype(np.int32)
        self._size = penalty.data[penalty.indptr[1:] - 1]
        self._transposed = penalty.T.tocsr()

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints]:
        """Each node's place in a minimum-degree order, and the pattern of the Cholesky factor."""
        p, unit = len(self.root), self.penalty.sign()
        place, column, below = Factor(unit.T @ unit + 1e-9 * sparse.identity(p)).pattern()
        return np.append(place, p).astype(np.int32), column, below

    def reset(self, sign: Floats) -> None:
        self.sign = sign.copy()
        p, (place, column, below) = len(self.root), self._pattern
        ends = place[self._ends]
        start, head, _, edge = build_arcs(p + 1, ends)
        self._graph = ends, self._size, start, head, edge
        group = np.full(p + 1, p, np.int32)
        self._factor = column, below, np.zeros(len(below)), np.zeros(p), group
        self._nodes = np.zeros((2, p))
        self._nodes[:, place[:p]] = self.response / self.root, self.root**2
        self._work = np.zeros(p + 1), np.zeros((4, p + 1, 2)), self.line
        self.df = 0
        for node in range(p):
            if group[node] == p:
                self._solve(-1, node)

    def flip(self, row: int, sign: float) -> None:
        self.sign[row] = sign
        self._solve(row, 0)

    def _solve(self, row: int, node: int) -> None:
        state = self._graph, self._factor, self._nodes, self.sign
        self.df += solve_graph(*state, row, node, *self._work)

    def _groups(self, sign: Floats) -> tuple[Ints, Floats]:
        """Each node's group, and each group's weight: infinite for the pinned one."""
        group = connected_pieces(len(self.root) + 1, self._ends, sign == 0)
        mass = np.bincount(group, np.append(self.root**2, np.inf))
        return group[:-1], np.asarray(mass, np.float64)

    def coef(self, sign: Floats, lam: float) -> Floats:
        group, mass = self._groups(sign)
        total = np.bincount(group, self.root * self.response, len(mass))
        pull = np.bincount(group, self._transposed @ sign, len(mass))
        return ((total - lam * pull) / mass)[group] + 0.0  # no negative zeros

    def variance(self, sign: Floats) -> Floats:
        group, mass = self._groups(sign)
        return (1 / mass)[group]


class ChainSystem(GraphSystem):
    """Equal links between consecutive nodes, whose knots all come from one pass of a heap."""

    route = "chain"


def recognise(penalty: sparse.csr_array, root: Floats) -> type[System]:
    """The quickest route for a penalty, which has sorted indices and no zeros or empty rows."""
    m, p = penalty.shape
    if root.ndim == 2:
        return DenseSystem
    first, last = _ends(penalty)
    count = np.diff(penalty.indptr)
    head, tail = penalty.data[penalty.indptr[:-1]], penalty.data[penalty.indptr[1:] - 1]
    if ((count == 1) | ((count == 2) & (head == -tail))).all():
        linked = 0 < m == p - 1 and (last == first + 1).all() and len(np.unique(first)) == m
        return ChainSystem if linked and np.ptp(np.abs(tail)) == 0 else GraphSystem
    rising = (np.diff(first) > 0).all() and (np.diff(last) > 0).all()
    covered = (first[1:] <= last[:-1] + 1).all()
    narrow = (last - first).max() < _WIDEST_BAND
    return BandedSystem if rising and covered and narrow else DenseSystem


def _ends(penalty: sparse.csr_array) -> tuple[Ints, Ints]:
    """The first and the last column of each row."""
    columns = penalty.indices.astype(np.int32)
    return columns[penalty.indptr[:-1]], columns[penalty.indptr[1:] - 1]
