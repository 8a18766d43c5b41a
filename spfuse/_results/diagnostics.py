"""Checks of a fit: correlated residuals, local collinearity, tiny regions and dispersion."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, ndtr

from spfuse._inference.estimate.contrasts import region_names
from spfuse._inference.estimate.correlation import site_residuals
from spfuse._inference.estimate.fields import fitted_fields
from spfuse._inference.estimate.record import Estimate
from spfuse._present.summary.cells import count, number, table
from spfuse._present.summary.families import dispersion_notes
from spfuse._present.summary.mixed import robust_sd
from spfuse._present.summary.remedies import residual_notes
from spfuse._present.summary.tables import Table, TitledSummary
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


_COLLINEAR = 30  # the usual limit for a condition number on columns of unit length
_SINGULAR = 1e-14
_ROWS_PER_COEFFICIENT = 5
_MOST_LISTED = 5


class Diagnostics:
    """Checks of a fit, from `FusedResults.diagnostics`. Print it, or call `plot`.

    Examples
    --------
    >>> import spfuse as sf
    >>> data = {"y": [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1]}
    >>> model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(1, 8))
    >>> model.fit().diagnostics().tiny_regions["rows"].tolist()
    [4, 4]
    """

    def __init__(self, fit: Estimate) -> None:
        self._fit, self._sites = fit, site_residuals(fit)

    @property
    def moran(self) -> pd.DataFrame:
        """Moran's I of `site_resid`, on the row-standardised graph of the sites with data.

        The row "residuals" is joined by "whitened" under ``errors="spatial"``, and under robust
        noise by "weighted", in which wild rows count as little as in the fit. Without a map there
        are no rows. Beside ``I`` and its ``expected`` value stand z and two-sided p-values, under
        normality (``z_norm``, ``p_norm``) and under randomisation (``z_rand``, ``p_rand``).
        A search takes up some correlation as regions, so I understates that of the noise.
        """
        tests = [one.moran for one in self._sites.values()]
        table = pd.DataFrame(tests, list(self._sites), ["I", "expected", "z_norm", "z_rand"], float)
        table.insert(3, "p_norm", 2 * ndtr(-table["z_norm"].abs()))
        return table.assign(p_rand=2 * ndtr(-table["z_rand"].abs()))

    @property
    def site_resid(self) -> pd.Series:
        """The mean Pearson residual of each site that has rows, by its ID in the graph."""
        graph = self._fit.graph
        if graph is None:
            return pd.Series(dtype=float)
        sites = self._sites["residuals"]
        return pd.Series(sites.values, graph.ids[sites.nodes], copy=True)

    @property
    def collinearity(self) -> pd.DataFrame:
        """A row for each cell of the overlay of the maps, from the one with the most rows.

        It has the cell's region of each varying column, as named in ``params``; its ``sites`` and
        ``rows``; and the ``condition`` number of those columns there, weighted and scaled to unit
        length. Above 30 their coefficients are hard to tell apart on the cell's own rows. It is
        infinite where they are dependent, and NaN where there are fewer rows than columns.
        """
        return self._cells.copy()

    @property
    def tiny_regions(self) -> pd.DataFrame:
        """Regions, segments and groups with under five rows for each coefficient of their own.

        The columns are the ``term``, its ``size`` in sites, periods or levels, and its ``rows``.
        """
        fit, found = self._fit, []
        layout = fit.layout
        for b, (block, labels) in enumerate(zip(layout.problem.blocks, layout.labels, strict=True)):
            size = np.bincount(labels)
            rows = np.bincount(labels[block.node], minlength=len(size))
            terms, names = region_names(fit, b)
            tiny = np.flatnonzero(layout.free[b] & (rows < _ROWS_PER_COEFFICIENT * len(terms)))
            for term, own in zip(terms, names, strict=True):
                found += [(own[r], term, size[r], rows[r]) for r in tiny]
        table = pd.DataFrame(found, columns=["region", "term", "size", "rows"])
        return table.set_index("region").sort_values("rows", kind="stable")

    @property
    def dispersion(self) -> pd.Series:
        """The Pearson ``dispersion``, ``pearson_chi2``, ``df_resid``, and a one-sided ``pvalue``.

        That is the chance of so large a dispersion if counts vary as the family says. It is NaN
        for a Gaussian or binary response, for which there is nothing to test.
        """
        fit = self._fit
        testable = not (fit.family.has_scale or fit.is_binary) and fit.df_resid > 0
        return pd.Series(
            {
                "dispersion": fit.dispersion,
                "pearson_chi2": fit.pearson_chi2,
                "df_resid": fit.df_resid,
                "pvalue": chdtrc(fit.df_resid, fit.pearson_chi2) if testable else np.nan,
            }
        )

    def summary(self) -> Summary:
        """The checks and what they suggest, as text, HTML or LaTeX.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return TitledSummary(self._tables(), self._notes())

    def plot(self, *, ax: Any = None, figsize: tuple[float, float] | None = None) -> Figure:
        """Draw a map of `site_resid`, its Moran scatter, residuals against the fit, and a Q-Q plot.

        Without a map, only the last two are drawn.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Where to draw, one for each panel.
        figsize : (float, float), optional
            Width and height of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.drawing.canvas import canvas_for
        from spfuse._present.plots import residuals
        from spfuse._present.plots.page import draw_page, grid

        fit, bands = self._fit, []
        if fit.design.sites is not None:
            site_map, sites = fit.design.sites.map, self._sites["residuals"]
            nodes, graph, locations = site_map.drawable()
            values = np.full(site_map.graph.n_nodes, np.nan)
            values[sites.nodes] = sites.values
            canvas = canvas_for(graph, locations, unplaced=len(values) - len(nodes))
            title = "Pearson residuals" + ", site means" * (len(sites.nodes) < fit.nobs)
            centred, linked = sites.values - sites.values.mean(), np.diff(sites.lag.indptr) > 0
            pair = [
                partial(residuals.residual_map, canvas=canvas, values=values[nodes], title=title),
                partial(
                    residuals.moran_scatter,
                    values=centred[linked],
                    lagged=(sites.lag @ centred)[linked],
                    statistic=sites.moran.statistic,
                ),
            ]
            bands.append(grid(pair, 2, 4.4, 4.0))
        gaussian, order = fit.family.is_linear, fit.design.user_order
        pair = [
            partial(
                residuals.against_fit,
                fitted=fit.eta[order],
                resid=fit.pearson()[order],
                label="fitted value" if gaussian else "linear predictor, with any exposure",
            ),
            partial(
                residuals.normal_quantiles,
                resid=(np.sign(fit.pearson()) * np.sqrt(fit.deviances()))[order],
                label="Pearson residual" if gaussian else "deviance residual",
            ),
        ]
        return draw_page([*bands, grid(pair, 2, 4.4, 3.4)], ax, figsize)

    def __repr__(self) -> str:
        return str(self.summary().as_text())

    @cached_property
    def _cells(self) -> pd.DataFrame:
        fit = self._fit
        layout, design = fit.layout, fit.design
        blocks, effects = design.problem.blocks, enumerate(design.schema.effects)
        used = [b for b, e in effects if e.columns and (layout.free[b].any() or e.per)]
        if not used or design.sites is None:
            return pd.DataFrame(columns=["sites", "rows", "condition"])
        regions = np.column_stack([layout.labels[b][blocks[b].node] for b in used])
        overlay, cell, rows = np.unique(regions, axis=0, return_inverse=True, return_counts=True)
        cell, site = cell.ravel(), design.sites.node_of_row[design.rows]
        named = {
            term: np.array(names, dtype=object)[region]
            for b, region in zip(used, overlay.T, strict=True)
            for term, names in zip(*region_names(fit, b), strict=True)
        }
        weights = design.problem.weights * fit.family.information(fit.eta)
        x = np.hstack([blocks[b].x for b in used]) * np.sqrt(weights)[:, None]
        measures = {
            "sites": pd.Series(site).groupby(cell).nunique().to_numpy(),
            "rows": rows,
            "condition": _condition_numbers(x, cell, rows),
        }
        # A column of the data may itself be called "rows".
        columns = {f"{k} region" if k in measures else k: v for k, v in named.items()} | measures
        table = pd.DataFrame(columns).sort_values("rows", ascending=False, kind="stable")
        return table.reset_index(drop=True).rename_axis("cell")

    def _tables(self) -> Iterator[Table]:
        condition, tiny = self._cells["condition"].astype(float), self.tiny_regions
        dispersion, body = self.dispersion, []
        for name, test in self.moran.iterrows():
            figures = f"{test['I']:.3f} (expected {test['expected']:.3f}, z = {test['z_rand']:.2f}"
            figures += f", p = {test['p_rand']:.3f})"
            body.append([f"Moran's I, {name}:", "undefined" if np.isnan(test["I"]) else figures])
        if condition.notna().any():
            above = f"{(condition > _COLLINEAR).sum():,} of {condition.count():,} cells"
            largest = f"largest {condition.max():,.1f}"
            body.append(["Local condition number:", f"{largest}; above {_COLLINEAR} in {above}"])
        body.append(["Coefficients of tiny regions:", f"{len(tiny):,}"])
        chance = "" if np.isnan(dispersion["pvalue"]) else f" (p = {dispersion['pvalue']:.3f})"
        what = "Residual variance" if self._fit.family.is_linear else "Pearson dispersion"
        body.append([f"{what}:", number(dispersion["dispersion"]) + chance])
        if self._fit.problem.noise.is_robust:
            body.append(["The same, from the MAD:", number(robust_sd(self._fit) ** 2)])
        yield Table("Diagnostics", None, body, "lr")

        worst = condition[condition > _COLLINEAR].nlargest(_MOST_LISTED).index
        if len(worst):
            body = [
                [shorten(", ".join(names), 44), count(sites), count(rows), f"{value:,.1f}"]
                for *names, sites, rows, value in self._cells.loc[worst].to_numpy()
            ]
            yield table("The most collinear cells", ["", "sites", "rows", "condition"], body)
        if len(tiny):
            listed = tiny[["size", "rows"]].head(_MOST_LISTED)
            body = [[name, count(size), count(rows)] for name, size, rows in listed.itertuples()]
            if len(tiny) > len(listed):
                body.append([f"  {len(tiny) - len(listed):,} more", "", ""])
            yield table("Tiny regions", ["", "size", "rows"], body)

    def _notes(self) -> Iterator[str]:
        fit, condition = self._fit, self._cells["condition"].astype(float)
        for notes in residual_notes(fit):
            yield from notes
        if not self._sites:
            yield "Nothing varies over sites, so there is no Moran's I or local collinearity."
        elif fitted_fields(fit):
            yield "A field takes up correlation, so a Moran's I below its expected value is usual."
        elif fit.searched:
            yield "A search takes up some correlation as regions, so Moran's I understates it."
        else:
            yield "Moran's I is tested as in esda, with no allowance for the fit."
        if (condition > _COLLINEAR).any():
            markers = "its marker" if fit.mixed else "local() or regimes()"
            yield (
                "In a collinear cell, one coefficient can stand in for another. Centre the "
                f"columns, or take one of them out of {markers}."
            )
        if unrated := int(condition.isna().sum()):
            yield f"Cells with fewer rows than columns have no condition number: {unrated:,} here."
        if len(self.tiny_regions):
            yield (
                f"A tiny region has under {_ROWS_PER_COEFFICIENT} rows for each coefficient, and "
                "may only fit an outlier."
            )
        yield from dispersion_notes(fit)


def _condition_numbers(x: Floats, cell: np.ndarray, rows: np.ndarray) -> Floats:
    """For each cell, that of its rows of ``x`` once each column has unit length."""
    n, width = x.shape
    enough = np.flatnonzero(rows >= width)
    total = sparse.csr_matrix((np.ones(n), (cell, np.arange(n))))[enough]
    gram = np.stack([total @ (x * column[:, None]) for column in x.T], axis=1)
    length = np.sqrt(np.einsum("cjj->cj", gram))
    length = np.where(length > 0, length, 1.0)
    spectrum = np.linalg.eigvalsh(gram / length[:, :, None] / length[:, None, :])
    regular = spectrum[:, 0] > _SINGULAR * spectrum[:, -1]
    condition = np.full(len(rows), np.nan)
    condition[enough] = np.inf
    condition[enough[regular]] = np.sqrt(spectrum[regular, -1] / spectrum[regular, 0])
    return condition
