"""What a model of the noise provides, with independence as its plain case."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from spfuse._util.arrays import Floats, Ints


class Coupling(NamedTuple):
    """The term ``m' matrix m``, where m adds up ``share * residual`` in each ``group`` of rows."""

    group: Ints  # (n,)
    share: Floats  # (n,)
    matrix: sparse.csr_matrix


class Noise:
    """Rows that are independent, with variances inversely proportional to their weights."""

    name: ClassVar[str] = "independent"  # as given to ``errors=``
    adjective: ClassVar[str] = "independent"
    is_independent: ClassVar[bool] = True  # whether any subset of the rows has this same model
    is_robust: ClassVar[bool] = False  # whether its tails are heavy and its scale may vary
    rho: float | None = None  # a correlation between neighbours

    def whiten(self, rows: Any, weights: Floats) -> Any:
        """L times a vector or a dense or sparse matrix, where L'L is the errors' precision."""
        root = np.sqrt(weights)
        return sparse.diags(root) @ rows if sparse.issparse(rows) else (rows.T * root).T

    def colour(self, white: Floats, weights: Floats) -> Floats:
        """The inverse of `whiten`, for a vector."""
        return white / np.sqrt(weights)

    def precision_times(self, resid: Floats, weights: Floats) -> Floats:
        """L'L times a vector, for ``weights`` that may be any multiple of the rows' own."""
        return weights * resid

    def conditional_precision(self, weights: Floats) -> Floats:
        """Each row's share of the precision of a shift of its site, given all other sites."""
        return weights

    def coupling(self) -> Coupling | None:
        """What the correlation adds to the precision of independent rows."""
        return None

    @property
    def log_det(self) -> float:
        """log det L, less the part that the weights give."""
        return 0.0

    def estimated(self, resid: Floats) -> Noise:
        """The parameters of greatest likelihood, with the coefficients held fixed."""
        return self

    def rounded(self) -> Noise:
        """Without the last digits, where a change of units shows and could tip a tie."""
        return self

    def is_near(self, other: Any, tolerance: float) -> bool:
        """Whether another estimate of the same model is much the same."""
        return True

    def describe(self, scale: float) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """Rows for the left and the right of a summary's head, given the residual variance."""
        return [], []


class RobustNoise(Noise):
    """Independent Student-t noise. Its parameters are estimated with a mixed model's variances."""

    name, is_robust = "robust", True
