"""The forms in which a result leaves: summaries, plots, files and other packages' objects."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from spfuse._errors import InputError
from spfuse._inference.estimate.export import to_statsmodels
from spfuse._inference.estimate.record import Estimate
from spfuse._present.posterior.summary import PosteriorSummary, Threshold
from spfuse._results.posterior import Posterior

if TYPE_CHECKING:
    from pathlib import Path

    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Shareable(ABC):
    """What fits and scans both offer."""

    @abstractmethod
    def summary(self) -> Summary:
        """Tables of the result, as text, HTML or LaTeX."""

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write a file that `spfuse.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str or Path
            By convention it ends in ``.spfuse``. If the write fails, an older file stays whole.
        data : bool
            Whether to keep the rows, in the columns that were used. A fit saved without them still
            predicts, but has no residuals.
        """
        from spfuse._storage.files import save

        save(self, path, data)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
        """Write one HTML file that works offline, with maps that zoom. Needs the ``report`` extra.

        Parameters
        ----------
        path : str or Path
            The file to write. If the write fails, an older file stays whole.
        title : str, optional
            The page's heading.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from spfuse._report.page import write_report

        return write_report(self, path, title)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


class FitOutputs(Shareable):
    """The part of `FusedResults` that presents it."""

    _estimate: Estimate

    @abstractmethod
    def _own_posterior(self, given: Posterior | None) -> Posterior:
        """The default posterior, or the one given if it is of this result."""

    def _posterior_summary(
        self, posterior: Posterior | bool | None, threshold: Threshold
    ) -> PosteriorSummary | None:
        if posterior is None or posterior is False:
            if threshold is not None:
                raise InputError(
                    f"threshold={threshold!r:.60} needs a posterior. Add posterior=True."
                )
            return None
        own = self._own_posterior(None if posterior is True else posterior)
        return PosteriorSummary(own, threshold, 0.95)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        posterior: Posterior | bool | None = None,
        threshold: float | Mapping[str, float] | None = None,
    ) -> Path:
        """Write one HTML file that works offline, with maps that zoom. Needs the ``report`` extra.

        Parameters
        ----------
        path : str or Path
            The file to write. If the write fails, an older file stays whole.
        title : str, optional
            The page's heading.
        posterior : Posterior or True, optional
            Add the maps of `Posterior.plot`, the probabilities of changes and of each number of
            regions, and the chains' diagnostics. True stands for the default posterior.
        threshold : float or dict, optional
            The ``value`` of `Posterior.plot`.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from spfuse._report.page import write_report

        return write_report(self, path, title, self._posterior_summary(posterior, threshold))

    def to_geodataframe(
        self,
        *,
        dissolve: str | bool | None = None,
        posterior: Posterior | bool | None = None,
        threshold: float | Mapping[str, float] | None = None,
    ) -> GeoDataFrame:
        """Each site's geometry, estimates and regions. Needs the ``geo`` extra.

        A column with a field has its ``_level`` and ``_field``, and no standard error or limits.

        Parameters
        ----------
        dissolve : str or True, optional
            Give a row for each region of this varying column; with True, for each part of the map
            that no border crosses. A column with a field then has its level, and the mean, least
            and greatest of its sites' values.
        posterior : Posterior or True, optional
            Add the columns of `Posterior.to_frame`, on that posterior's scale. True stands for the
            default posterior.
        threshold : float or dict, optional
            The ``value`` of `Posterior.to_frame`.

        Returns
        -------
        geopandas.GeoDataFrame
        """
        from spfuse._present.geo import dissolved, geodataframe

        if dissolve is not None and dissolve is not False:
            if threshold is not None or (posterior is not None and posterior is not False):
                raise InputError(
                    "A posterior is by site, since its regions differ from draw to draw. Leave out "
                    "dissolve=, or use posterior.average(sites) for the sites of a region."
                )
            return dissolved(self._estimate, dissolve)
        summary = self._posterior_summary(posterior, threshold)
        return geodataframe(self._estimate, summary.fields() if summary else None)

    def to_statsmodels(self) -> Any:
        """`refit` as statsmodels' GLM results; if Gaussian, OLS or WLS of the response less offset.

        This builds the dense design, with a column for each of `params`. Where maps are centred,
        the heaviest region of each period is left out, as the others determine it. A thinned
        result gives the fit to the part held back.

        Returns
        -------
        RegressionResults or GLMResults
            With ``errors="spatial"``, those of GLS.
        """
        return to_statsmodels(self._estimate)

    def summary(
        self,
        *,
        alpha: float = 0.05,
        max_regions: int | None = 8,
        per: float | None = None,
    ) -> Summary:
        """Tables of the fit, as text, HTML or LaTeX.

        With fields or robust noise, it opens with what was found for each column, and each jump.

        Parameters
        ----------
        alpha : float
            Intervals have the nominal level ``1 - alpha``.
        max_regions : int or None
            List at most this many regions of each column, from the largest, and twice as many
            segments or groups of levels. None lists all, and gives each absent column a row.
        per : float, optional
            Rates are for this much exposure. The default is a power of ten that suits them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from spfuse._present.summary.fits import summarise

        return summarise(self._estimate, alpha, max_regions, per)

    def plot(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        periods: int | Sequence[Any] | None = None,
        ax: Any = None,
        cmap: Any = None,
        borders: bool = True,
        figsize: tuple[float, float] | None = None,
        per: float | None = None,
    ) -> Figure:
        """Draw all that varies: maps with their borders, effects of time, and effects of levels.

        A map is of the whole coefficient: the regions' levels, plus any field.
        Maps for each period appear as a heat map of sites by periods, under the effect of time.
        ``regimes()`` appears as one map of its groups, with their coefficients beside it.
        For counts, intercepts are drawn as `rates` and all else as `ratios`.

        Parameters
        ----------
        columns : str or list of str, optional
            Which varying columns, columns of `local_params` or `effects` to draw. By default all
            but the columns that are zero everywhere. Grey marks the regions that are zero.
            A column of ``regimes()`` that is named here gets a map of its values.
        periods : list or int, optional
            Draw small maps of these periods, on one colour scale, in place of the heat map. A
            count splits time into that many stretches, and takes the map that varies most in each.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel.
        cmap : str or Colormap, optional
            The colours of the maps.
        borders : bool
            Whether to draw the borders between regions.
        figsize : (float, float), optional
            Width and height of a new figure, in inches.
        per : float, optional
            As in `summary`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.figures import result_figure

        return result_figure(
            self._estimate,
            columns,
            periods,
            ax=ax,
            cmap=cmap,
            borders=borders,
            figsize=figsize,
            per=per,
        )

    def plot_tuning(self, ax: Any = None) -> Figure:
        """Draw the tuning criterion against lam, from `tuning`.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each penalty that was tuned.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.plots.tuning import tuning_curve

        table = pd.DataFrame(dict(self._estimate.outcome.tuning))
        if "lam" not in table or len(table) < 2:
            raise InputError(
                f"This fit ({self._estimate.outcome.title}) tuned no lam, so it has no tuning "
                "curve. fit('lasso') has one; the table `tuning` lists what any method tried."
            )
        return tuning_curve(table, ax=ax)
