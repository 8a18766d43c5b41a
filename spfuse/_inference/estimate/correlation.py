"""The residuals of each site, and whether those of neighbours are alike."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spfuse._core.noise.spatial import SpatialNoise
from spfuse._inference.estimate.fields import intercept_may_drift
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.moran import Moran, moran
from spfuse._util.arrays import Floats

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


def site_residuals(fit: Estimate) -> dict[str, SiteResiduals]:
    """The Pearson "residuals"; then the "whitened" under spatial errors, or the "weighted" under
    robust ones. There are none without a map."""
    design = fit.design
    if design.sites is None:
        return {}
    node, y = design.sites.node_of_row[design.rows], design.problem.y
    error = y - fit.family.mean(fit.eta)
    inexact = bool(np.abs(error).max() > _PERFECT * np.abs(y).max())
    found = {"residuals": (node, fit.pearson())}
    if not fit.problem.noise.is_independent:
        rows = fit.rows
        found["whitened"] = (node[rows], fit.problem.whiten(error[rows]))
    if fit.mixed and fit.mixed.discount is not None:
        found["weighted"] = (node, fit.pearson() * fit.mixed.discount)
    graph, by_site = design.sites.map.graph._topology, {}
    for name, (at, resid) in found.items():
        near = SpatialNoise.on(graph, at, np.ones(len(at))).near
        by_site[name] = SiteResiduals(np.unique(at), inexact * (near.mean @ resid), near.lag)
    return by_site


def high_moran(fit: Estimate) -> str:
    """Moran's I in brackets, if it is high."""
    return _if_high(site_residuals(fit))


def _if_high(residuals: dict[str, SiteResiduals]) -> str:
    test = list(residuals.values())[-1].moran
    is_high = test.z_rand > _RARE_Z and test.statistic > _NOTABLE
    return f"(Moran's I {test.statistic:.2f}, z = {test.z_rand:.1f})" if is_high else ""


def correlation_notes(fit: Estimate) -> Iterator[str]:
    """What to do if the residuals of neighbouring sites are alike."""
    residuals = site_residuals(fit)
    if not residuals:
        return
    if not (figures := _if_high(residuals)):
        yield from _absorbed(fit, len(residuals["residuals"].nodes))
        return
    if fit.mixed:
        yield f"The residuals of neighbouring sites are alike {figures}. " + (
            "A term may be missing, or the map may change on a finer scale than its fields can "
            "follow. The intervals are then too narrow."
            if intercept_may_drift(fit)
            else "Drift or correlated noise can do that, and makes a search invent regions and "
            "intervals too narrow. To allow for it, put the intercept in varying() or smooth()."
        )
        return
    if "whitened" in residuals:
        yield (
            f"Even once whitened, the residuals of neighbouring sites are alike {figures}. A term "
            "may be missing; cov_type='conley' allows for what correlation is left."
        )
        return
    remedies = []
    if fit.family.is_linear:
        remedies.append('give errors="spatial" to fuse(), which models the correlation')
    elif fit.family.wider:
        remedies.append(f'use family="{fit.family.wider}", which expects more noise')
    if not fit.family.is_linear and fit.cov.name != "conley":
        remedies.append('fit with cov_type="conley", whose standard errors allow for it')
    cause = "Shrinkage or a missed border" if fit.shrunken else "A missed border"
    yield (
        f"The residuals of neighbouring sites are alike {figures}. {cause} can do that, and so can "
        "correlated noise, which makes a search invent regions and intervals too narrow."
        + f" For such noise, {', or '.join(remedies)}."
        * bool(remedies)
    )


def _absorbed(fit: Estimate, n_sites: int) -> Iterator[str]:
    """A note where the map of the intercept is so fine that the residuals cannot show anything."""
    if not fit.searched or not fit.family.is_linear or not fit.problem.noise.is_independent:
        return
    if intercept_may_drift(fit):
        return
    remedy = 'give errors="spatial" to fuse(), with the default method'
    if fit.mixed:
        remedy = "put the intercept in varying()"
    layout = fit.layout
    for effect, block, labels in zip(
        fit.design.schema.effects, layout.problem.blocks, layout.labels, strict=True
    ):
        if "Intercept" in effect.columns and block.period is None:
            regions = len(np.unique(labels[block.node]))
            if regions >= _FEWEST_ABSORBING and _ROWS_PER_REGION * regions > fit.nobs:
                yield (
                    f"The intercept has {regions:,} regions on {n_sites:,} sites. So fine a map "
                    "may be tracing correlated noise, and leaves none for Moran's I to show. "
                    f"To check, {remedy}."
                )
