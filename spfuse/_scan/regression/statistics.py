"""The F statistics of the coefficient scan, for the data and for replicates. Arrays only."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from spfuse._scan.regression.kernels import factor_windows, largest_ratios, window_ratios
from spfuse._util.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from spfuse._scan.windows.sums import Windows

_ROWS_AT_ONCE = 8192  # of noise, so that memory does not grow with rows times replicates


@dataclass(frozen=True)
class Hypothesis:
    """Columns before ``width`` differ in a window, and those from ``first`` on are tested."""

    name: str
    first: int
    width: int


class WindowRegressions:
    """What all responses share: the null model's basis, and a factor for each window.

    ``design`` (rows, m) has full rank and is already multiplied by the root of the weights. Its
    first ``p`` columns may differ in a window. ``site`` (rows,) numbers the site of each row.
    """

    def __init__(self, design: Floats, p: int, site: Ints, n_sites: int, windows: Windows) -> None:
        n_rows, m = design.shape
        self.windows = windows
        self.basis = np.linalg.qr(design)[0]
        self._p = p
        # Row s * p + i holds column i of the basis at the rows of site s.
        at = (site[:, None].astype(np.int64) * p + np.arange(p)).ravel()
        self._gather = sparse.csc_array(
            (self.basis[:, :p].ravel(), at, np.arange(n_rows + 1) * p), (n_sites * p, n_rows)
        )
        self._moments = self._gather @ self.basis
        self._blocks = [
            (self._gather[:, i : i + _ROWS_AT_ONCE].tocsr(), self.basis[i : i + _ROWS_AT_ONCE])
            for i in range(0, n_rows, _ROWS_AT_ONCE)
        ]
        self._steps = (windows.site, windows.source, windows.target, windows.window)
        self._inverse = np.zeros((windows.n_windows, p * (p + 1) // 2))
        self._rank = np.zeros(windows.n_windows, np.int32)
        moments = np.ascontiguousarray(self._moments).reshape(n_sites, p, m)
        factor_windows(*self._steps, windows.n_slots, moments, self._inverse, self._rank)
        inside = windows.sums(np.bincount(site, minlength=n_sites).astype(np.float64))
        self._fewest_rows = np.minimum(inside, n_rows - inside).astype(np.int32)

    def residual(self, y: Floats) -> Floats:
        """What the null model leaves of a weighted response."""
        return y - self.basis @ (self.basis.T @ y)

    def degrees_of_freedom(self, test: Hypothesis) -> tuple[int, int]:
        n_rows, m = self.basis.shape
        return test.width - test.first, n_rows - m - test.width

    def untestable(self, test: Hypothesis) -> tuple[Bools, Bools]:
        """The windows with too few rows inside or outside, and the others that are collinear."""
        small = self._fewest_rows < test.width
        return small, ~small & (self._rank < test.width)

    def statistics(self, residual: Floats, test: Hypothesis) -> Floats:
        """The F statistic of every window. Those of untestable windows mean nothing."""
        scores = (self._gather @ (residual / np.linalg.norm(residual))).reshape(-1, self._p)
        ratios = np.empty(len(self._rank))
        window_ratios(self.windows.sums(scores[:, : test.width]), self._inverse, test.first, ratios)
        df_num, df_denom = self.degrees_of_freedom(test)
        ratios *= df_denom / df_num
        return ratios

    def maxima(self, scores: Floats, test: Hypothesis, allowed: Bools) -> Floats:
        """The largest F of each replicate, from (sites, p, replicates) scores of unit residuals."""
        scores = np.ascontiguousarray(scores[:, : test.width])
        ratios = largest_ratios(
            *self._steps, self.windows.n_slots, scores, self._inverse, allowed, test.first
        )
        df_num, df_denom = self.degrees_of_freedom(test)
        return ratios * (df_denom / df_num)

    def simulate(
        self, test: Hypothesis, allowed_bits: np.ndarray, rng: np.random.Generator, count: int
    ) -> Floats:
        """The largest F of each of ``count`` replicates with no cluster.

        The allowed windows come packed, since they travel to a cluster with every task.
        """
        allowed = np.unpackbits(allowed_bits, count=len(self._rank)).view(np.bool_)
        return self.maxima(self.null_scores(rng, count), test, allowed)

    def null_scores(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw the scores of ``count`` responses with no cluster.

        F depends on neither the null model's coefficients nor its variance, so standard normal
        noise gives the very distribution of the paper's parametric bootstrap.
        """
        scores = np.zeros((len(self._moments), count))
        fitted, squares = np.zeros((self.basis.shape[1], count)), np.zeros(count)
        for gather, basis in self._blocks:
            noise = rng.standard_normal((len(basis), count))
            scores += gather @ noise
            fitted += basis.T @ noise
            squares += np.einsum("ir,ir->r", noise, noise)
        scores -= self._moments @ fitted
        scores /= np.sqrt(squares - np.einsum("jr,jr->r", fitted, fitted))
        return scores.reshape(-1, self._p, count)
