"""The residuals of each site, and whether those of neighbours are alike."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from spfuse._core.families.base import Poisson
from spfuse._core.noise.spatial import SpatialErrors
from spfuse._inference.moran import Moran, moran
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults

# Moran's I is high if chance would give it once in a hundred, and it is large enough to matter.
_RARE_Z = 2.326
_NOTABLE = 0.05
_ROWS_PER_REGION = 3  # with fewer, an intercept's map can take up all the correlation
_FEWEST_ABSORBING = 10
_PERFECT = 1e-12  # residuals as a share of the response, below which they are rounding error


@dataclass(frozen=True, eq=False)
class SiteResiduals:
    """The mean residual of each site that has rows, on the graph of those sites."""

    nodes: np.ndarray
    values: Floats
    lag: sparse.csr_matrix

    @property
    def moran(self) -> Moran:
        return moran(self.values, self.lag)


def site_residuals(result: FusedResults) -> dict[str, SiteResiduals]:
    """The Pearson "residuals" and, with spatial errors, the "whitened"; none without a map."""
    design, errors = result._design, result._problem.errors
    if design.sites is None:
        return {}
    node, y = design.sites.node_of_row[design.rows], design.problem.y
    error = y - result._family.mean(result._fitted)
    inexact = bool(np.abs(error).max() > _PERFECT * np.abs(y).max())
    found = {"residuals": (node, result._pearson())}
    if errors is not None:
        rows = result._problem_rows
        found["whitened"] = (node[rows], errors.whiten(error[rows]))
    graph, by_site = design.sites.map.graph._topology, {}
    for name, (at, resid) in found.items():
        near = SpatialErrors.on(graph, at, np.ones(len(at))).near
        by_site[name] = SiteResiduals(np.unique(at), inexact * (near.mean @ resid), near.lag)
    return by_site


def correlation_notes(result: FusedResults) -> Iterator[str]:
    """What to do if the residuals of neighbouring sites are alike."""
    residuals = site_residuals(result)
    if not residuals:
        return
    test = residuals.get("whitened", residuals["residuals"]).moran
    if not (test.z_rand > _RARE_Z and test.statistic > _NOTABLE):
        yield from _absorbed(result, len(residuals["residuals"].nodes))
        return
    figures = f"(Moran's I {test.statistic:.2f}, z = {test.z_rand:.1f})"
    if "whitened" in residuals:
        yield (
            f"Even once whitened, the residuals of neighbouring sites are alike {figures}. A term "
            "may be missing; cov_type='conley' allows for what correlation is left."
        )
        return
    remedies = []
    if result._is_gaussian:
        remedies.append('give errors="spatial" to fuse(), which models the correlation')
    elif isinstance(result._family, Poisson):
        remedies.append('use family="negative_binomial", which expects more noise')
    if not result._is_gaussian and result._cov.name != "conley":
        remedies.append('fit with cov_type="conley", whose standard errors allow for it')
    cause = "Shrinkage or a missed border" if result._shrunken else "A missed border"
    yield (
        f"The residuals of neighbouring sites are alike {figures}. {cause} can do that, and so can "
        "correlated noise, which makes a search invent regions and intervals too narrow."
        + f" For such noise, {', or '.join(remedies)}."
        * bool(remedies)
    )


def _absorbed(result: FusedResults, n_sites: int) -> Iterator[str]:
    """A note where the map of the intercept is so fine that the residuals cannot show anything."""
    if not result._searched or not result._is_gaussian or result._problem.errors is not None:
        return
    layout = result._layout
    for effect, block, labels in zip(
        result._design.schema.effects, layout.problem.blocks, layout.labels, strict=True
    ):
        if "Intercept" in effect.columns and block.period is None:
            regions = len(np.unique(labels[block.node]))
            if regions >= _FEWEST_ABSORBING and _ROWS_PER_REGION * regions > result.nobs:
                yield (
                    f"The intercept has {regions:,} regions on {n_sites:,} sites. So fine a map "
                    "may be tracing correlated noise, and leaves none for Moran's I to show. "
                    'To check, give errors="spatial" to fuse(), with the default method.'
                )
