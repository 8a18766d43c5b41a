"""What stays fixed while a mixed model's variances and regions change, and those variances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spfuse._core.families import Family
from spfuse._core.problem import Block, Problem
from spfuse._kernels.factor import Cholesky
from spfuse._linalg.irls import Response, dense_fit
from spfuse._linalg.mixed import embedding
from spfuse._linalg.mixed.basis import Basis, Matern
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property
from spfuse._util.robust import mad_sd

FEWEST_SITES = 10  # with data, from which a field's three parameters can be told from noise
_SPARE_ROWS = 25
_LEAST_PRICE = 2.7  # half the 1% point of the likelihood ratio for a variance at its bound
_WILD = 6.0  # robust standard deviations, beyond which the first fit discounts a row


@dataclass(frozen=True, eq=False)
class Variances:
    """All that is estimated beside the coefficients, and where the last fit left the rows."""

    family: Family
    scale: float  # the square of the noise's scale, at a weight of one; 1 for counts
    fields: Mapping[int, Matern]  # by block, for columns of mean square one
    site: tuple[float, ...]  # the logs of a, or of a and b, in the site effects' precision aI + bL
    nu: float  # Student's degrees of freedom
    spread: Floats  # the coefficients of the modes in the log of the noise's variance
    eta: Floats  # (n,)
    discount: Floats  # (n,) Student's weights


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A problem, with the geometry of its map."""

    problem: Problem

    @cached_property
    def sites(self) -> Block | None:
        """A block on the sites."""
        return next((b for b in self.problem.blocks if b.kind.is_single_map), None)

    @property
    def map(self) -> Block:
        assert self.sites is not None
        return self.sites

    @cached_property
    def points(self) -> Floats:
        return embedding.embedded(self.map)

    @cached_property
    def observed(self) -> np.ndarray:
        return np.zeros(0, int) if self.sites is None else np.unique(self.sites.node)

    @cached_property
    def site_totals(self) -> sparse.csr_matrix:
        """(n_nodes, n): adds up each site's rows."""
        node = self.map.node
        entries = np.ones(len(node)), (node, np.arange(len(node)))
        return sparse.csr_matrix(entries, (self.map.graph.n_nodes, len(node)))

    @property
    def has_site_effects(self) -> bool:
        """Whether independent site effects can be told from the noise."""
        problem = self.problem
        binary = problem.family.has_trials and bool(np.isin(problem.y, (0, 1)).all())
        known_noise = not (problem.family.has_scale or problem.family.alpha or binary)
        return self.intercept is not None and (self.has_repeats or known_noise)

    @cached_property
    def basis(self) -> Basis:
        """On a small map, a field with a mode for each row could not be told from the noise."""
        rows = len(self.problem.y)
        return Basis.on(self.points, self.observed, max(rows // 2, rows - _SPARE_ROWS))

    @property
    def can_drift(self) -> bool:
        if len(self.observed) < FEWEST_SITES:
            return False
        has_map = len(self.map.graph.edges) > 0 or embedding.is_located(self.map)
        return has_map and len(self.basis.surfaces.knots) >= FEWEST_SITES

    @cached_property
    def drifting(self) -> list[int]:
        """The blocks that may have a field."""
        return [b for b, block in enumerate(self.problem.blocks) if block.drifts and self.can_drift]

    @cached_property
    def intercept(self) -> int | None:
        """The one of those that also takes the site effects."""
        return next((b for b in self.drifting if (self.problem.blocks[b].x == 1).all()), None)

    @property
    def has_repeats(self) -> bool:
        """Whether enough sites have several rows for a site's effect to differ from its noise."""
        return len(self.problem.y) >= 1.5 * len(self.observed)

    @cached_property
    def bridges(self) -> Ints:
        return embedding.bridges(self.map.graph, self.points)

    def bridged(self, block: Block) -> Block:
        """A field spans the whole map, so its islands are linked too."""
        return replace(block, bridges=self.bridges) if block.drifts else block

    @cached_property
    def roughness(self) -> tuple[sparse.csr_matrix, Ints]:
        """The Laplacian L, and an order to factor it in. As in Brownian motion, the variance of a
        difference between neighbours grows with their distance."""
        graph = self.map.graph
        length = np.linalg.norm(np.subtract(*self.points[graph.edges.T]), axis=1)
        typical = (np.median(length) if len(length) else 0.0) or 1.0
        weight = typical / np.maximum(length, 0.1 * typical)
        matrix = embedding.laplacian(
            graph, weight * graph.weight / max(graph.weight.mean(), 1e-300)
        )
        return matrix, Cholesky.ordering(matrix)

    @cached_property
    def typical_degree(self) -> float:
        """The median of L's diagonal: how hard a site's neighbours pull on its effect."""
        return float(np.median(self.roughness[0].diagonal()))

    @cached_property
    def unit(self) -> list[Floats]:
        """For each block, the root mean square of each column."""
        roots = (np.sqrt(np.mean(block.x**2, axis=0)) for block in self.problem.blocks)
        return [np.where(root > 0, root, 1.0) for root in roots]

    def column(self, b: int) -> Floats:
        """A block's (n, k) columns, of mean square one."""
        return self.problem.blocks[b].x / self.unit[b]

    @cached_property
    def pooled(self) -> Floats:
        """Orthogonal columns that span the constant fit."""
        problem = self.problem
        maps = (b.x for b in problem.blocks if not (b.has_baseline or b.centred))
        columns = np.hstack([problem.z, *maps])
        if columns.shape[1] >= len(columns):  # candidates, of which few will be selected
            columns = np.hstack(
                [
                    problem.z,
                    *(b.x for b in problem.blocks if (b.x == 1).all() and not b.has_baseline),
                ]
            )
        return np.linalg.qr(columns)[0] * np.sqrt(len(columns))

    @cached_property
    def constant(self) -> Variances:
        """The constant fit, which under robust noise discounts wild rows."""
        problem, x = self.problem, self.pooled
        response = Response(problem.family, problem.y, problem.weights, problem.offset)
        eta, discount, scale = problem.offset + x @ dense_fit(response, x), np.ones(len(x)), 1.0
        if problem.family.is_linear:
            root = np.sqrt(problem.weights)
            scale = float(np.mean((root * (problem.y - eta)) ** 2))
            if problem.noise.is_robust:
                eta = problem.offset + np.median(problem.y - problem.offset)
            for _ in range(8 * problem.noise.is_robust):
                size = np.abs(root * (problem.y - eta))
                # Where most rows are fitted exactly, the rest are a region and not outliers.
                typical = mad_sd(size)
                if typical <= 1e-9 * (tail := np.quantile(size, 0.99, method="lower")):
                    typical = tail
                if typical > 0:
                    scale = float(typical**2)
                    discount = (_WILD * typical / np.maximum(size, _WILD * typical)) ** 3
                weighted = Response(
                    problem.family, problem.y, problem.weights * discount, problem.offset
                )
                eta = problem.offset + x @ dense_fit(weighted, x)
            rounding = 1e-11 * float(np.median(np.abs(root * problem.y)))
            scale = max(scale, rounding**2) or 1.0
        return Variances(problem.family, scale, {}, (), np.inf, np.zeros(0), eta, discount)

    @cached_property
    def magnitude(self) -> float:
        """The spread of the linear predictor about the constant fit; for counts, a log's unit."""
        problem, typical = self.problem, np.median(self.problem.weights)
        if not problem.family.is_linear:
            return 1.0
        if problem.noise.is_robust or not np.ptp(problem.weights):
            return float(np.sqrt(self.constant.scale / typical))
        square = np.average(
            (problem.y - self.constant.eta) ** 2, weights=np.minimum(problem.weights, typical)
        )
        return float(np.sqrt(square)) or 1.0

    @property
    def flat_sd(self) -> float:
        """The prior standard deviation of a coefficient that is all but free. On the scale of a
        link it keeps a group without cases finite."""
        return 1e3 * self.magnitude if self.problem.family.is_linear else 10.0

    @property
    def information(self) -> Floats:
        """Each row's under the constant fit; for Poisson counts, its expected cases."""
        return self.problem.weights * self.problem.family.information(self.constant.eta)

    @property
    def entry_price(self) -> float:
        """What a variance must gain in log-likelihood to be other than zero: BIC's price, but on a
        small map still what chance gives about once in a hundred."""
        return max(0.5 * float(np.log(max(len(self.observed), 1))), _LEAST_PRICE)

    def field_price(self, others: int) -> float:
        """A field's, beside so many others. Once anything drifts, more drift is no surprise."""
        return self.entry_price / (2 if others else 1)
