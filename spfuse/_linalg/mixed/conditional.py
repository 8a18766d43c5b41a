"""The Gaussian distribution of all the coefficients, given the variances and the rows' weights.

The site effects are sparse and eliminated first. That leaves a dense system in the fixed columns
and the modes, whose order does not grow with the map.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from spfuse._kernels.factor import Cholesky
from spfuse._linalg.mixed.model import MixedModel
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property


class SitePrecision:
    """``(a I + b L) / (loading loading') + diag(rows)``, where L is the graph's Laplacian."""

    def __init__(
        self, own: Floats, loading: Floats, rough: Any = None, order: Ints | None = None
    ) -> None:
        self._own, self._loading, self._rough, self._factor = own, loading, rough, None
        if rough is not None:
            self._factor = Cholesky(
                rough, own, Cholesky.ordering(rough) if order is None else order
            )

    @classmethod
    def of(
        cls, model: MixedModel, a: float, b: float, loading: Floats, rows: Floats
    ) -> SitePrecision:
        rough = (b * model.roughness[0], model.roughness[1]) if b else ()
        return cls(a + rows * loading**2, loading, *rough)

    def within(self, nodes: np.ndarray) -> SitePrecision:
        """That of some sites, given all the others."""
        return SitePrecision(self._own[nodes], self._loading[nodes], self._rough[nodes][:, nodes])

    @property
    def is_diagonal(self) -> bool:
        return self._factor is None

    def solve(self, vectors: Floats) -> Floats:
        if self._factor is None:
            return (vectors.T * self.variances).T
        return (self._factor.solve((vectors.T * self._loading).T).T * self._loading).T

    def times(self, vectors: Floats) -> Floats:
        plain = (vectors.T / self._loading).T
        product = (plain.T * self._own).T + (0 if self._rough is None else self._rough @ plain)
        return (product.T / self._loading).T

    def inverse_root(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """R, or its transpose, times a vector, where R·Rᵀ is the covariance."""
        if self._factor is None:
            return vector * np.sqrt(self.variances)
        if transposed:
            return self._factor.inverse_root(vector * self._loading, transposed=True)
        return self._factor.inverse_root(vector) * self._loading

    def logdet(self) -> float:
        """Less the part that the loadings give."""
        return self._factor.logdet() if self._factor else float(np.log(self._own).sum())

    @cached_property
    def variances(self) -> Floats:
        return self._loading**2 * (
            self._factor.inverse_diagonal() if self._factor else 1 / self._own
        )


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """An effect for each site, of precision ``a I + b L``: Leroux's conditional autoregression.

    Each is multiplied by its ``loading``, so that it is as much larger as the noise is there.
    """

    a: float
    b: float
    loading: Floats
    prior: SitePrecision
    given: SitePrecision  # the rows and the other coefficients
    total: sparse.csr_matrix  # (n_nodes, n) adds up each site's rows


class Conditional:
    """``target = columns @ coef + site effects + noise``, where the noise has these precisions."""

    def __init__(
        self,
        model: MixedModel,
        columns: Floats,
        prior: Floats,
        site: tuple[float, ...],
        loading: Floats,
        weights: Floats,
        target: Floats,
    ) -> None:
        self.model, self.columns, self.prior, self.weights = model, columns, prior, weights
        root, sd = np.sqrt(weights), np.sqrt(prior)
        scaled = columns * root[:, None]
        gram, self.sites = scaled.T @ scaled, None
        if site:
            a, b = np.r_[np.exp(site), 0.0][:2]
            node, size, total = model.map.node, model.map.graph.n_nodes, model.site_totals
            given = SitePrecision.of(model, a, b, loading, total @ weights)
            self.sites = SiteEffects(
                a, b, loading, SitePrecision.of(model, a, b, loading, np.zeros(size)), given, total
            )
            sums = total.multiply(root).tocsr() @ scaled
            self._absorbed = given.solve(sums)
            gram -= sums.T @ self._absorbed
        del scaled

        # In units of each coefficient's prior, the precision is the identity plus the data's.
        gram *= np.outer(sd, sd)
        diagonal = np.maximum(gram.diagonal(), 0.0)
        for jitter in (1e-13, 1e-10, 1e-7, 1e-4):
            np.fill_diagonal(gram, 1 + diagonal * (1 + jitter))
            upper, failed = lapack.dpotrf(gram, clean=True)
            if not failed:
                break
        self.logdet = 2 * float(np.log(upper.diagonal()).sum())
        inverse = lapack.dtrtri(upper)[0] if len(sd) else upper
        self.unexplained = np.einsum("ij,ij->i", inverse, inverse)  # posterior over prior variance
        self._conditioning = float(((1 + diagonal) * self.unexplained).max(initial=0))
        self.root = np.asfortranarray(sd[:, None] * inverse)  # the covariance is root @ root.T
        self.whitened = self.root.T @ (columns.T @ self.noise_precision(target))
        self.coef = self.root @ self.whitened
        self.fit = columns @ self.coef
        self.penalty = float(self.coef**2 @ (1 / prior))
        self.site_values, self.site_penalty = np.zeros(0), 0.0
        if self.sites:
            self.site_values = u = given.solve(total @ (weights * (target - self.fit)))
            self.fit = self.fit + u[node]
            self.site_penalty = float(u @ self.sites.prior.times(u))
            self.penalty += self.site_penalty
            self.logdet += given.logdet() - self.sites.prior.logdet()
        self.resid = target - self.fit

    def noise_precision(self, rows: Floats) -> Floats:
        """The precision of the noise and the site effects together, times ``rows``."""
        weighted = (rows.T * self.weights).T
        if self.sites is None:
            return weighted
        shared = self.sites.given.solve(self.sites.total @ weighted)[self.model.map.node]
        return weighted - (shared.T * self.weights).T

    def precision(self, rows: Floats) -> Floats:
        """The marginal precision of the response, with every coefficient integrated out."""
        explained = self.root @ (
            self.root.T @ (self.columns.T @ (own := self.noise_precision(rows)))
        )
        return own - self.noise_precision(self.columns @ explained)

    @cached_property
    def influence(self) -> Floats:
        """(n, M): the covariance of the rows' fits through the dense coefficients is its square."""
        left = self.columns - self._absorbed[self.model.map.node] if self.sites else self.columns
        if not left.shape[1]:
            return left
        # Single precision is twice as fast, and enough unless the prior dwarfs the noise.
        if self._conditioning < 1e7:
            return blas.strmm(
                1.0,
                self.root.astype(np.float32),
                left.astype(np.float32).T,
                trans_a=True,
                overwrite_b=True,
            ).T
        return blas.dtrmm(1.0, self.root, left.T, trans_a=True).T

    @cached_property
    def variance(self) -> Floats:
        """That of each row's fit."""
        dense = np.einsum("ij,ij->i", self.influence, self.influence).astype(np.float64)
        return dense + self.sites.given.variances[self.model.map.node] if self.sites else dense

    @cached_property
    def site_root(self) -> Floats:
        """(n_nodes, M): as `influence`, for the site effects."""
        return self._absorbed @ self.root

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        if self.sites is None:
            return float(len(self.prior) - self.unexplained.sum())
        return float(self.weights @ self.variance)
