"""The forms in which a posterior leaves: a figure, a table and a map."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from spfuse._present import geo
from spfuse._present.posterior.summary import PosteriorSummary, Sampled, Threshold
from spfuse._util.options import true_or_false

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure


class PosteriorOutputs:
    """The part of `Posterior` that presents it."""

    def _summary(self, value: Threshold, level: float) -> PosteriorSummary:
        return PosteriorSummary(cast(Sampled, self), value, level)

    def plot(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        kind: str | Sequence[str] | None = None,
        value: float | Mapping[str, float] | None = None,
        level: float = 0.95,
        periods: int | Sequence[Any] | None = None,
        ax: Any = None,
        cmap: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Map each column's estimate, its probability of exceeding a value, and its borders.

        A site is muted where its interval includes that value. Each ``steps`` or ``trend`` is drawn
        in its band, above each period's probability of a change. On the linear scale, counts are
        drawn as in `FusedResults.plot`: the mean of the logarithm or logit, as a rate or a ratio.

        Parameters
        ----------
        columns : str or list of str, optional
            As in `FusedResults.plot`.
        kind : {"estimate", "exceedance", "borders"} or a list of them, optional
            Which panels; changes in time count as borders. By default all three, but for more than
            six columns, the estimates alone.
        value : float or dict, optional
            As in `exceedance`, and so on this posterior's scale: for a relative risk above 1.5,
            use ``relative().plot(value=1.5)``. A column without one has the map's average.
        level : float
            The probability in the intervals. With 0.6, the sites that are not muted are those whose
            probability of exceedance is above 0.8 or below 0.2.
        periods : list or int, optional
            As in `FusedResults.plot`: maps of these periods, in place of the heat maps.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel, row by row.
        cmap : str or Colormap, optional
            The colours of the estimates.
        figsize : (float, float), optional
            Width and height of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.posterior.figure import posterior_figure

        summary = self._summary(value, level)
        return posterior_figure(summary, columns, kind, periods, ax=ax, cmap=cmap, figsize=figsize)

    def to_frame(
        self, value: float | Mapping[str, float] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """All that is said of each site, in one table on the index of ``local_params``.

        Parameters
        ----------
        value : float or dict, optional
            As in `exceedance`. A column without one has the map's average.
        level : float
            The probability in the intervals.

        Returns
        -------
        DataFrame
            For each column ``x``: ``x_post_mean``, ``x_post_sd``, ``x_post_lower``,
            ``x_post_upper``, ``x_exceedance``, and ``x_border``, the greatest probability of a
            border among the site's edges.
        """
        summary = self._summary(value, level)
        return summary.fit.by_site(summary.node_table())

    def to_geodataframe(
        self,
        value: float | Mapping[str, float] | None = None,
        *,
        level: float = 0.95,
        borders: bool = False,
    ) -> GeoDataFrame:
        """`to_frame` with each site's geometry, or `borders` as lines. Needs the ``geo`` extra.

        Parameters
        ----------
        value, level
            As in `to_frame`.
        borders : bool
            Give a row for each edge. Its line is the boundary that the two polygons share. Where
            ``is_boundary`` is False, it links one site to the other, and the border crosses it.

        Returns
        -------
        geopandas.GeoDataFrame
        """
        summary = self._summary(value, level)
        if true_or_false(borders, "borders"):
            return geo.edge_lines(summary.fit, summary.borders)
        return geo.located(summary.fit, summary.node_table())
