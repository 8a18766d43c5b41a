"""The fused lasso along a chain for each column, with a group lasso on whole columns.

A primal-dual method runs on a working set of columns. A column outside it is zero, and joins when
it fails its optimality condition. A duality gap says when to stop.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spfuse._methods.lasso.solver.ties import least_squares
from spfuse._methods.trees.kernels import loads, primal_dual
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

_BATCH = 20  # iterations between two looks at the gap
_SETTLING = 300  # iterations, after which the step adapts half as fast
_WINDOW = 300  # the fewest iterations that are averaged
_STALLED = 0.3  # the share of the gap that a window without progress leaves
_FEWEST_JOINING = 5
_ROUNDING = 1e-24  # of a sum of squares

_Columns = tuple[Floats, Ints, Floats, Floats]  # x, place, capacity and group of a working set


@dataclass(frozen=True, eq=False)
class Chains:
    """``½‖target - global fit - Σ x·value‖² + lam·Σ weight·|step| + lam_group·Σ group·‖value‖``.

    A column's values are held in the order of its chain.
    """

    x: Floats  # (p, n)
    target: Floats  # (n,)
    basis: Floats  # (q, n) orthonormal rows that span the global columns
    node: Ints  # (n,)
    order: Ints  # (p, N) the nodes along each chain
    weight: Floats  # (p, N) of the step to the next node; 0 at the end of a component
    group: Floats  # (p,) 0 for a column that is never selected out

    @cached_property
    def place(self) -> Ints:
        """(p, n): where each row is on each chain."""
        return np.argsort(self.order, axis=1).astype(np.int32).take(self.node, axis=1)

    @cached_property
    def reach(self) -> Floats:
        """(p, n): a diagonal bound on the products of rows in each column; x² at lone rows."""
        size = np.abs(self.x)
        return size * np.array([np.bincount(self.node, own).take(self.node) for own in size])

    def by_node(self, value: Floats) -> Floats:
        """Values (p, N) in the order of the nodes."""
        ordered = np.empty_like(value)
        np.put_along_axis(ordered, self.order, value, axis=1)
        return ordered

    def partial_residual(self, value: Floats) -> Floats:
        """What is left for the global columns to fit."""
        left = self.target.copy()
        for j in np.flatnonzero(value.any(axis=1)):
            left -= self.x[j] * value[j][self.place[j]]
        return left

    def residual(self, value: Floats) -> Floats:
        left = self.partial_residual(value)
        return left - (self.basis @ left) @ self.basis

    def pull(self, j: int, residual: Floats) -> Floats:
        """The negative gradient of the loss in column j."""
        total = np.bincount(self.place[j], self.x[j] * residual, self.order.shape[1])
        return np.asarray(total, np.float64)

    def df(self, value: Floats) -> int:
        """The global columns, and each stretch of a chain that has rows and is not zero."""
        count = len(self.basis)
        for j in np.flatnonzero(value.any(axis=1)):
            stretch = _stretches((np.diff(value[j]) != 0) | (self.weight[j, :-1] == 0))
            seen = self.place[j][self.x[j] != 0]
            count += int(np.count_nonzero(np.bincount(stretch[seen[value[j][seen] != 0]])))
        # The level of a column with no group penalty is among the global columns too.
        return count - int(value[self.group == 0].any(axis=1).sum())

    def tops(self) -> tuple[float, float]:
        """Where grids start: the lams that each penalty alone needs to hold the empty fit.

        They are the least lam that keeps a column from splitting, and the least lam_group that
        keeps every column at zero.
        """
        residual = _Penalised(self, 1.0, 1.0).balanced(self.residual(np.zeros(self.order.shape)))
        if residual @ residual <= _ROUNDING * (self.target @ self.target):
            return 0.0, 0.0
        lam = lam_group = 0.0
        for j, weight in enumerate(self.weight):
            pull, component = self.pull(j, residual), _stretches(weight[:-1] == 0)
            level = np.bincount(component, pull) / np.bincount(component)
            lam = max(lam, _greatest_load(pull - level[component], weight))
            if self.group[j] > 0:
                lam_group = max(lam_group, float(np.linalg.norm(pull) / self.group[j]))
        return lam, lam_group


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit at one pair of penalties, and the warm start for another."""

    value: Floats  # (p, N)
    objective: float
    gap: float  # an upper bound on how far the objective is above its minimum
    converged: bool


def solve(
    chains: Chains, lam: float, lam_group: float, start: Floats, tolerance: float, limit: int
) -> Solution:
    """Minimise from ``start``, to a gap of ``tolerance`` times the objective or ``limit`` steps."""
    problem, value = _Penalised(chains, lam, lam_group), start.copy()
    floor = _ROUNDING * float(chains.target @ chains.target)
    everything, dual = np.arange(len(value), dtype=np.int32), chains.residual(value)
    while True:
        objective = problem.objective(value, everything)
        bound, share, load = problem.bound(dual, value, everything)
        gap = max(objective - bound, 0.0)
        converged = gap <= tolerance * objective + floor
        if converged or problem.spent >= limit:
            return Solution(value, objective, gap, bool(converged))

        working = value.any(axis=1) | problem.free
        failing = np.flatnonzero(~working & (load > 1))
        room = max(_FEWEST_JOINING, int(working.sum()))
        working[failing[np.argsort(-load[failing], kind="stable")[:room]]] = True
        # While columns are still joining, there is no use in solving to the end.
        aim = max(tolerance, 0.1 * gap / objective if len(failing) else 0.0)
        if not problem.spent:
            dual *= np.sqrt(share)  # the residual is too large, and its feasible multiple too small
        problem.descend(value, dual, everything[working], aim, limit)


class _Penalised:
    """Chains at one pair of penalties."""

    def __init__(self, chains: Chains, lam: float, lam_group: float) -> None:
        self._chains = chains
        self._capacity, self._group = lam * chains.weight, lam_group * chains.group
        self.free: Bools = self._group == 0
        self.spent = 0  # iterations
        self._step = 0.0  # the columns' mean, once it is set

    def objective(self, value: Floats, columns: Ints) -> float:
        """The objective if these ``columns`` have this ``value``, and the rest are zero."""
        chains, left, penalty = self._chains, self._chains.target.copy(), 0.0
        for j, own in zip(columns, value, strict=True):
            if own.any():
                left -= chains.x[j] * own.take(chains.place[j])
                penalty += self._capacity[j, :-1] @ np.abs(own[1:] - own[:-1])
                penalty += self._group[j] * np.sqrt(own @ own)
        left -= (chains.basis @ left) @ chains.basis
        return float(left @ left / 2 + penalty)

    def descend(
        self, value: Floats, dual: Floats, columns: Ints, tolerance: float, limit: int
    ) -> None:
        """Improve the ``columns`` of ``value``, and ``dual``, in place."""
        chains, own = self._chains, value[columns]
        x, reach = chains.x[columns], chains.reach[columns]
        arrays = x, chains.place[columns], self._capacity[columns], self._group[columns]
        floor = _ROUNDING * float(chains.target @ chains.target)
        window, gap = _Window(own, dual), np.inf
        while self.spent < limit:
            window.add(gap, max(_WINDOW, self.spent / 5) / _BATCH)
            self._iterate(arrays, reach, own, dual)
            objective = self.objective(own, columns)
            gap = objective - self.bound(dual, own, columns)[0]
            if gap <= tolerance * objective + floor:
                break
            if 2 * own.any(axis=1).sum() + _FEWEST_JOINING < len(columns):
                break  # most of the working set has left
        value[columns] = own

    def _iterate(self, arrays: _Columns, reach: Floats, value: Floats, dual: Floats) -> None:
        """Run one batch of iterations, and adapt the step.

        Longer steps in the values need shorter ones in the dual, and the best trade has both move
        equally far in their own norms. With small penalties, that step is far longer than a
        gradient method could take.
        """
        size = np.linalg.norm(value, axis=1)
        if not self._step:
            safe = 1 / (float(reach.mean()) * len(value) or 1.0)
            self._step = max(float(size.mean() / (2 * np.linalg.norm(dual) or np.inf)), safe)
        # The group penalty is less curved at a larger column, so that takes more of the step.
        stride = self._step * (3 + (size / size.mean() if size.any() else size + 1)) / 4
        drag = stride @ reach
        root = 1 / np.sqrt(1 + drag)
        basis = np.ascontiguousarray(np.linalg.qr((self._chains.basis * root).T)[0].T)
        dual -= (self._chains.basis @ dual) @ self._chains.basis  # rounding error would build up
        moved, turned = value.copy(), dual.copy()
        primal_dual(*arrays, self._chains.target, stride, root, basis, value, dual, _BATCH)
        self.spent += _BATCH

        moved -= value
        primal_move = np.einsum("jk,jk->j", moved, moved) @ (1 / stride)
        dual_move = drag @ (turned - dual) ** 2
        # A step that followed rounding error would grow without end.
        if min(primal_move, dual_move) > _ROUNDING * (size**2 @ (1 / stride) + drag @ dual**2):
            ratio = np.clip(np.log(primal_move) - np.log(dual_move), -9.0, 9.0)
            self._step *= float(np.exp(ratio / 4 / (1 + self.spent / _SETTLING)))

    def bound(self, dual: Floats, value: Floats, columns: Ints) -> tuple[float, float, Floats]:
        """A lower bound on the objective if only ``columns`` could move.

        Return also the multiple of ``dual`` that gives it, and the load on each of the columns.
        That multiple is at most one over the greatest load.
        """
        dual = self.balanced(dual)
        chains = self._chains
        load = loads(columns, chains.x, chains.place, self._capacity, self._group, dual, value)
        square, along = float(dual @ dual), float(dual @ self._centred_target)
        share = min(max(along, 0.0) / square, 1 / load.max(initial=1.0)) if square else 0.0
        return float(share * along - share**2 * square / 2), share, load

    def balanced(self, residual: Floats) -> Floats:
        """The part of ``residual`` that no move free of all penalty can fit."""
        if self._unpaid is None:
            return residual
        return residual - self._unpaid @ least_squares(self._unpaid, residual)

    @cached_property
    def _centred_target(self) -> Floats:
        return self._chains.residual(np.zeros((0, 0)))

    @cached_property
    def _unpaid(self) -> sparse.csr_matrix | None:
        """The global columns and each free column's components, if those add anything."""
        chains, n = self._chains, len(self._chains.target)
        parts = [sparse.csr_matrix(chains.basis.T)]
        for j in np.flatnonzero(self.free):
            component = _stretches(self._capacity[j, :-1] == 0)[chains.place[j]]
            if chains.group[j] > 0 or component.any():
                norm = np.sqrt(np.bincount(component, chains.x[j] ** 2))[component]
                unit = chains.x[j] / np.where(norm > 0, norm, 1.0)
                parts.append(sparse.csr_matrix((unit, component, np.arange(n + 1))))
        return sparse.hstack(parts, format="csr") if len(parts) > 1 else None


class _Window:
    """Moves arrays to the mean of their recent iterates, if the gap has stalled over those.

    Where the objective is nearly linear, iterates circle the minimum.
    """

    def __init__(self, *arrays: Floats) -> None:
        self._arrays, self._sums = arrays, [np.zeros_like(array) for array in arrays]
        self._count, self._least, self._before = 0, np.inf, np.inf

    def add(self, gap: float, length: float) -> None:
        """Record the arrays as they are now. A window ends at ``length`` records."""
        self._count, self._least = self._count + 1, min(self._least, gap)
        for array, total in zip(self._arrays, self._sums, strict=True):
            total += array
        if self._count < length:
            return
        for array, total in zip(self._arrays, self._sums, strict=True):
            if self._least > _STALLED * self._before:
                array[:] = total / self._count
            total[:] = 0.0
        self._count, self._least, self._before = 0, np.inf, self._least


def orthonormal_rows(rows: Floats) -> Floats:
    """An orthonormal basis of the span of ``rows``, each of which has a norm of about one."""
    _, size, basis = np.linalg.svd(rows, full_matrices=False)
    return np.ascontiguousarray(basis[size > 1e-12])


def _stretches(cut: Bools) -> np.ndarray:
    """Number the stretches of a chain between the steps that are ``cut``."""
    return np.concatenate([[0], np.cumsum(cut)])


def _greatest_load(pull: Floats, capacity: Floats) -> float:
    """The greatest flow along a chain, as a multiple of its capacity, for a balanced ``pull``."""
    paid = capacity > 0
    return float((np.abs(np.cumsum(pull))[paid] / capacity[paid]).max(initial=0.0))
