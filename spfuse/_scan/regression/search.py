"""Find clusters of coefficients one after another, and estimate their effects. Arrays only."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from spfuse._design.checks import COLLINEAR
from spfuse._scan.montecarlo import monte_carlo_pvalue
from spfuse._scan.regression.statistics import Hypothesis, WindowRegressions
from spfuse._util.arrays import Bools, Floats, Ints

# Residuals this much shorter than the response are rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows, sorted by site."""

    y: Floats
    design: Floats  # (rows, m): the columns that may differ in a window, and then the adjusters
    root_weight: Floats
    site: Ints
    n_sites: int

    @property
    def weighted(self) -> Floats:
        return self.design * self.root_weight[:, None]

    def is_fitted_exactly(self, residual: Floats) -> bool:
        length = np.linalg.norm(self.y * self.root_weight)
        return bool(np.linalg.norm(residual) <= _ROUNDING * length)


@dataclass(frozen=True, eq=False)
class Cluster:
    """The best window of one step."""

    window: int
    stage: int
    inside: Bools  # (sites,)
    statistic: float
    pvalue: float
    significant: bool
    null: Floats  # the largest F of each replicate
    effect: Floats  # the change of the leading columns' coefficients, as estimated at this step


@dataclass(eq=False)
class Search:
    """The sequential search of sections 2.3 and 3, which `run` takes through one stage at a time.

    ``simulate(test, allowed)`` draws the largest F of each replicate.
    """

    rows: Rows
    regressions: WindowRegressions
    simulate: Callable[[Hypothesis, Bools], Floats]
    alpha: float
    overlap: bool
    max_clusters: int | None
    clusters: list[Cluster] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    exact: bool = False  # whether the clusters have left nothing to explain

    def __post_init__(self) -> None:
        self._y = self.rows.y * self.rows.root_weight  # less the effects found so far
        self._open = np.ones(self.regressions.windows.n_windows, np.bool_)

    def run(self, stage: int, test: Hypothesis) -> None:
        """Add clusters up to the first that is not significant."""
        windows = self.regressions.windows
        testable = ~np.logical_or(*self.regressions.untestable(test))
        null, count = None, 0
        while not self.exact:
            allowed = testable & self._open
            if count == self.max_clusters or not allowed.any():
                reason = (
                    f"max_clusters={count} was reached" if allowed.any() else "no window is left"
                )
                self.notes.append(f"The {test.name} test stopped because {reason}.")
                return
            # Taking out an effect changes no window's null distribution, so replicates are drawn
            # again only where a cluster rules out the windows that touch it.
            if null is None or not self.overlap:
                null = self.simulate(test, allowed)
            residual = self.regressions.residual(self._y)
            statistics = np.where(allowed, self.regressions.statistics(residual, test), -1.0)
            # Rounding must not choose between equal windows, such as one and its complement.
            tied = np.flatnonzero(statistics >= statistics.max() * (1 - 1e-10))
            best = int(tied[np.argmin(windows.size[tied])])
            inside = np.zeros(self.rows.n_sites, np.bool_)
            inside[windows.members(best)] = True
            columns = cluster_columns(self.rows, inside, test.width)
            effect = _least_squares(self.regressions.residual(columns), residual)
            statistic = float(statistics[best])
            pvalue = float(monte_carlo_pvalue(statistic, null))
            significant = pvalue <= self.alpha
            self.clusters.append(
                Cluster(best, stage, inside, statistic, pvalue, significant, null, effect)
            )
            if not significant:
                return
            count += 1
            self._y = self._y - columns @ effect
            self.exact = self.rows.is_fitted_exactly(self.regressions.residual(self._y))
            self._open[best if self.overlap else windows.touching(inside)] = False

    def sequential_estimates(self) -> Floats:
        """The background's coefficients once every effect is taken out, and then the effects."""
        effects = [cluster.effect for cluster in self.clusters if cluster.significant]
        return np.concatenate([_least_squares(self.rows.weighted, self._y), *effects])


@dataclass(frozen=True, eq=False)
class JointFit:
    """Weighted least squares on the background and all clusters at once."""

    params: Floats  # NaN for a column that the earlier ones span
    bse: Floats
    fitted: Floats
    df_resid: int


def cluster_columns(rows: Rows, inside: Bools, width: int) -> Floats:
    """The leading weighted columns, set to zero outside a cluster."""
    return rows.design[:, :width] * (rows.root_weight * inside[rows.site])[:, None]


def joint_fit(rows: Rows, clusters: Sequence[Cluster]) -> JointFit:
    added = [cluster_columns(rows, cluster.inside, len(cluster.effect)) for cluster in clusters]
    design, y = np.column_stack([rows.weighted, *added]), rows.y * rows.root_weight
    length = np.linalg.norm(design, axis=0)
    kept = np.arange(len(length))
    while True:  # overlapping clusters can add up to another one
        basis, triangle = np.linalg.qr(design[:, kept] / length[kept])
        spanned = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
        if not len(spanned):
            break
        kept = np.delete(kept, spanned[0])
    kept = kept[: len(y)]
    inverse = np.linalg.inv(triangle[:, : len(kept)]) / length[kept, None]
    fitted, df_resid = basis @ (basis.T @ y), len(y) - len(kept)
    sigma = np.linalg.norm(y - fitted) / np.sqrt(df_resid) if df_resid else np.nan
    params, bse = np.full((2, len(length)), np.nan)
    params[kept], bse[kept] = inverse @ (basis.T @ y), sigma * np.linalg.norm(inverse, axis=1)
    return JointFit(params, bse, fitted / rows.root_weight, df_resid)


def _least_squares(design: Floats, y: Floats) -> Floats:
    basis, triangle = np.linalg.qr(design)
    return np.linalg.solve(triangle, basis.T @ y)
