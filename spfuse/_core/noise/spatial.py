"""Gaussian noise that is correlated between neighbouring sites."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.interpolate import BarycentricInterpolator

from spfuse._core.noise.base import Coupling, Noise
from spfuse._core.topology import Topology
from spfuse._kernels.factor import Factor
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

LARGEST_RHO = 0.995
# The fewest contrasts within sites from which their variance is told apart from that between sites.
_FEWEST_WITHIN = 20
_DETERMINANT_POINTS = 20


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The rows' sites, and the weights W with which each site averages its neighbours."""

    site: Ints  # (n,); every site has a row
    weights: Floats  # (n,) of the rows
    adjacency: sparse.csr_matrix  # (s, s), symmetric
    _log_dets: dict[float, float] = field(default_factory=dict, repr=False)

    @cached_property
    def site_weight(self) -> Floats:
        return np.asarray(np.bincount(self.site, self.weights), float)

    @cached_property
    def mean(self) -> sparse.csr_matrix:
        """(s, n): takes rows to their sites' weighted means."""
        share = self.weights / self.site_weight[self.site]
        return sparse.csr_matrix((share, (self.site, np.arange(len(self.site)))))

    @cached_property
    def lag(self) -> sparse.csr_matrix:
        """W, whose rows add up to one, or to zero at a site with no neighbours."""
        degree = np.ravel(self.adjacency.sum(axis=1))
        return sparse.csr_matrix(sparse.diags(1 / np.where(degree > 0, degree, 1)) @ self.adjacency)

    def factor(self, rho: float) -> Factor:
        """The sparse LU factors of I - rho W, which is diagonally dominant."""
        return Factor(sparse.identity(self.lag.shape[0]) - rho * self.lag)

    def log_det(self, rho: float) -> float:
        """log det(I - rho W)."""
        if rho not in self._log_dets:
            self._log_dets[rho] = self.factor(rho).logdet()
        return self._log_dets[rho]

    @cached_property
    def log_det_curve(self) -> Any:
        """`log_det` as a function of artanh(rho), in which it is smooth enough to interpolate."""
        angles = np.pi * np.arange(_DETERMINANT_POINTS + 1) / _DETERMINANT_POINTS
        points = np.arctanh(LARGEST_RHO) * np.cos(angles)
        curve = BarycentricInterpolator(points, [self.log_det(np.tanh(t)) for t in points])
        # Chebyshev's weights are known, and scipy's own come from a random ordering.
        curve.wi = (-1.0) ** np.arange(len(points)) * np.where(np.sin(angles) < 1e-9, 0.5, 1.0)
        return curve


@dataclass(frozen=True, eq=False)
class SpatialNoise(Noise):
    """A simultaneous autoregression of the sites' mean errors u: ``u = rho W u + innovation``.

    In units of the error variance, a site's innovation has the variance ``1 / (its rows' weight) +
    site_variance``, and the rows' departures from their site's mean are as if independent. With
    one row at each site, ``site_variance`` is zero and this is the usual spatial error model.
    """

    near: Neighbourhood
    rho: float = 0.0
    site_variance: float = 0.0

    name, adjective, is_independent = "spatial", "spatially correlated", False

    @classmethod
    def on(cls, graph: Topology, node: Ints, weights: Floats) -> SpatialNoise:
        """Independent errors, on the nodes of ``graph`` that have rows."""
        used, site = np.unique(node, return_inverse=True)
        adjacency = graph.adjacency(graph.weight)[used][:, used]
        return cls(Neighbourhood(site.astype(np.int32), weights, adjacency))

    @property
    def n_parameters(self) -> int:
        """Rho, and ``site_variance`` if enough sites have several rows."""
        return 1 + (len(self.near.site) - len(self.near.site_weight) >= _FEWEST_WITHIN)

    @cached_property
    def _inflation(self) -> Floats:
        return 1 + self.site_variance * self.near.site_weight

    @cached_property
    def _filter(self) -> sparse.csr_matrix:
        """(s, n): what whitening adds to each row of a site, before the rows' weights."""
        same = sparse.identity(len(self._inflation))
        filtered = sparse.diags(self._inflation**-0.5) @ (same - self.rho * self.near.lag)
        return sparse.csr_matrix((filtered - same) @ self.near.mean)

    def whiten(self, rows: Any, weights: Floats) -> Any:
        root = np.sqrt(weights)
        if sparse.issparse(rows):
            rows = sparse.csr_matrix(rows)
            return sparse.diags(root) @ (rows + (self._filter @ rows)[self.near.site])
        return ((rows + (self._filter @ rows)[self.near.site]).T * root).T

    def precision_times(self, resid: Floats, weights: Floats) -> Floats:
        weighted = np.sqrt(weights) * self.whiten(resid, weights)
        return weighted + self._filter.T @ np.bincount(self.near.site, weighted)

    def conditional_precision(self, weights: Floats) -> Floats:
        return weights * np.maximum(self.shared_precision, 1.0)[self.near.site]

    @cached_property
    def shared_precision(self) -> Floats:
        """For each site, the precision of a shift of all its rows, over their weight."""
        near = self.near
        own = near.site_weight / self._inflation
        return (own + self.rho**2 * (near.lag.power(2).T @ own)) / near.site_weight

    def coupling(self) -> Coupling:
        near = self.near
        filtered = sparse.identity(len(self._inflation)) - self.rho * near.lag
        between = filtered.T @ sparse.diags(near.site_weight / self._inflation) @ filtered
        matrix = sparse.csr_matrix(between - sparse.diags(near.site_weight))
        return Coupling(near.site, near.weights / near.site_weight[near.site], matrix)

    def colour(self, white: Floats, weights: Floats) -> Floats:
        near, rows = self.near, white / np.sqrt(weights)
        mean = near.mean @ rows
        return rows + (near.factor(self.rho).solve(mean * self._inflation**0.5) - mean)[near.site]

    @property
    def log_det(self) -> float:
        return self.near.log_det(self.rho) - float(np.log(self._inflation).sum()) / 2

    def describe(self, scale: float) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        between = [("Site variance", f"{self.site_variance * scale:.4g}")] * (self.n_parameters > 1)
        return [("Errors", self.name), ("rho", f"{self.rho:.3f}")], between

    def rounded(self) -> SpatialNoise:
        typical = self.near.site_weight.mean()
        ratio = float(f"{self.site_variance * typical:.3g}")
        return replace(self, rho=round(self.rho, 3), site_variance=float(ratio / typical))

    def is_near(self, other: SpatialNoise, tolerance: float) -> bool:
        """Whether the two give a shift of the whole map, or of one site, much the same variance."""
        shift = np.log((1 - self.rho) / (1 - other.rho))
        return bool(
            abs(shift) + np.abs(np.log(self._inflation / other._inflation)).mean() < tolerance
        )

    def estimated(self, resid: Floats) -> SpatialNoise:
        near, n = self.near, len(resid)
        mean = near.mean @ resid
        lagged, within = near.lag @ mean, float(near.weights @ (resid - mean[near.site]) ** 2)
        if not mean.any():
            return SpatialNoise(near)

        def best_rho(site_variance: float) -> tuple[float, float]:
            inflation = 1 + site_variance * near.site_weight
            own = near.site_weight / inflation
            a, b, c = own @ mean**2, own @ (mean * lagged), own @ lagged**2

            def loss(angle: float) -> float:
                rho = np.tanh(angle)
                return n / 2 * np.log(within + a - 2 * rho * b + rho**2 * c) - curve(angle)

            angle, least = _minimum(loss, -np.arctanh(LARGEST_RHO), np.arctanh(LARGEST_RHO))
            return float(np.tanh(angle)), least + float(np.log(inflation).sum()) / 2

        curve, site_variance = near.log_det_curve, 0.0
        if self.n_parameters > 1:
            typical = near.site_weight.mean()
            log_ratio, _ = _minimum(lambda t: best_rho(np.expm1(t) / typical)[1], 0.0, 16.0)
            site_variance = float(np.expm1(log_ratio) / typical)
        return replace(self, rho=best_rho(site_variance)[0], site_variance=site_variance)


def _minimum(function: Any, low: float, high: float) -> tuple[float, float]:
    best = optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9})
    return float(best.x), float(best.fun)
