"""Covariances that take the noise from the residuals, without ever forming a dense design."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spfuse._core.problem import Partition, Problem
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import Covariance, refit
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property

_DENSE_ENTRIES = 2_000_000
# Shares of a variance: one that is rounding error, and what may be left out of a count of units.
_ROUNDING = 1e-10
_NEGLECTED = 0.01


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A robust covariance, and how far each parameter's variance can be trusted."""

    covariance: Covariance
    effective: Floats  # (p,) the number of independent units that the estimate rests on
    void: Bools  # (p,) where the variance is zero to rounding error, negative or undefined


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit as unweighted least squares: row i has the score ``design[i] * resid[i]``."""

    design: sparse.csr_matrix  # (n, f), in the coordinates of ``bread``
    resid: Floats
    bread: Covariance

    @classmethod
    def at(
        cls, problem: Problem, partition: Partition, params: Floats, loss_weights: Floats | None
    ) -> Regression:
        """Rows are whitened, under the observed information at ``params``."""
        layout, family = Layout(problem, partition), problem.family
        eta = problem.linear_predictor(*layout.unpack(params))
        weights = problem.weights if loss_weights is None else loss_weights
        score, information = family.score_and_information(problem.y, eta)
        information = np.maximum(information, 1e-100)
        bread = refit(problem, partition, weights=weights * information).covariance
        whiten = partial(problem.noise.whiten, weights=weights * information)
        design = sparse.csr_matrix(whiten(design_in(layout, bread.basis)))
        return cls(design, whiten(score / information), bread)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix. A run of columns bears only on the rows that have any."""
        by_column, leverage = self.design.tocsc(), np.zeros(len(self.resid))
        size = by_column.shape[1]
        for run in self._runs(size):
            own = by_column[:, run]
            rows = np.unique(own.indices)
            inverse = self.bread.solve(np.eye(size, own.shape[1], -run.start))
            leverage[rows] += np.ravel(own[rows].multiply(self.design[rows] @ inverse).sum(axis=1))
        return leverage

    def sandwich(
        self, unit: np.ndarray, kernel: Any = None, *, factor: float = 1.0, power: int = 0
    ) -> Sandwich:
        """The covariance if rows of one ``unit`` are correlated, and units as ``kernel`` allows.

        It is multiplied by ``factor``, and each squared residual is divided by one less its
        leverage to the ``power``. With s the units' shares of an estimate's variance under
        independence, the estimate rests on ``1 / (s' kernel s)`` units: m, if m have equal shares.
        """
        n, resid = len(self.resid), self.resid
        exact = np.zeros(n, np.bool_)
        if power:
            exact = self.leverage > 1 - _ROUNDING
            resid = resid / np.where(exact, np.inf, 1 - self.leverage) ** (power / 2)
        count = int(unit.max()) + 1 if kernel is None else kernel.shape[0]
        total = sparse.csr_matrix((np.ones(n), (unit, np.arange(n))), (count, n))
        scores = total @ sparse.diags(resid) @ self.design
        meat = scores.T @ (scores if kernel is None else kernel @ scores)
        covariance = replace(self.bread, meat=sparse.csr_array(factor * meat))

        size = self.bread.basis.shape[0]
        effective, floor, unseen = np.zeros(size), np.zeros(size), np.zeros(size, np.bool_)
        for run in self._runs(size):
            influence = (self.design @ self.bread.solve(self.bread.basis[run].toarray().T)) ** 2
            whole = np.maximum(influence.sum(axis=0), 1e-300)
            effective[run] = _effective(total @ influence / whole, kernel)
            unseen[run] = influence[exact].sum(axis=0) > _ROUNDING * whole
            floor[run] = _ROUNDING**2 * whole * np.mean(self.resid**2)
            floor[run] += _ROUNDING * (resid**2 @ influence)
        return Sandwich(covariance, effective, unseen | (covariance.diagonal() <= floor))

    def _runs(self, size: int) -> Iterator[slice]:
        width = max(1, _DENSE_ENTRIES // max(self.design.shape))
        return (slice(start, min(start + width, size)) for start in range(0, size, width))


def _effective(shares: Floats, kernel: Any) -> Floats:
    if kernel is None:
        overlap = np.einsum("ij,ij->j", shares, shares)
    else:
        large = sparse.csr_matrix(np.where(shares > _NEGLECTED / len(shares), shares, 0).T)
        overlap = np.ravel((large @ kernel).multiply(large).sum(axis=1))
    return 1 / np.maximum(overlap, 1 / len(shares))


def design_in(layout: Layout, basis: sparse.csr_array) -> sparse.csr_matrix:
    """The design times a refit's ``basis``, which past the global columns only rescales the
    layout's own coordinates. Going through those keeps a trend's columns sparse."""
    problem, by_column = layout.problem, sparse.csc_matrix(basis)
    start, bare = problem.z.shape[1], replace(problem, offset=np.zeros(len(problem.y)))
    dense = [bare.linear_predictor(*layout.unpack(one)) for one in by_column[:, :start].T.toarray()]
    parts = [sparse.csr_matrix(np.reshape(dense, (start, len(problem.y))).T)]
    for columns, matrix in layout.coordinates():
        if width := columns.shape[1]:
            own = by_column[:, start : start + width]
            scale = np.ravel(abs(own).sum(axis=0)) / np.ravel(abs(matrix).sum(axis=0))
            parts.append(columns @ sparse.diags(scale))
            start += width
    return sparse.csr_matrix(sparse.hstack(parts))
