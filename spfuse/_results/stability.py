"""How often each border, change and column comes back when the fit is repeated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._design.design import Schema
from spfuse._design.markers.axes import Axis
from spfuse._errors import first_few
from spfuse._formula.parse import FIELD_MARKERS
from spfuse._util.options import chosen_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_LINES = 12  # of the repr's table


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What came back in the bootstrap refits of `FusedResults.stability`.

    Each refit sees the fit, plus what the fit left over on random tiles, plus new noise. So a
    border that was missed can appear, and one that only just paid for itself often goes. The
    chances describe this fit's method on data like these; they are not p-values.

    Attributes
    ----------
    borders : DataFrame
        Each edge's chance of being a border, by ``source`` and ``target`` site ID, with a column
        for each map. The columns of one ``regimes()`` share a map, named like ``"Intercept, x"``.
    changes : dict of Series
        For each ``steps`` or ``trend``, each period's chance of starting a new segment.
    apart : dict of DataFrame
        For each ``levels``, the chance that two levels are in different groups.
    selected : Series
        The chance that a column of ``local_params``, or an effect, is not zero everywhere.
    varies : Series
        The chance that a map or effect has any border, change or distinct level. It is high for a
        change that is sure to exist even if no one place for it is. Drift does not count.
    lower, upper : DataFrame
        Percentile bands for ``local_params``, site by site, with any field.
    n_boot : int
        The number of refits.
    alpha : float
        The bands hold the middle ``1 - alpha`` of them.
    """

    borders: pd.DataFrame
    changes: dict[str, pd.Series]
    apart: dict[str, pd.DataFrame]
    selected: pd.Series
    varies: pd.Series
    lower: pd.DataFrame
    upper: pd.DataFrame
    n_boot: int
    alpha: float
    _schema: Schema

    def plot(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw the chance of each border, of each change, and of each pair of levels being apart.

        Parameters
        ----------
        columns : str or list of str, optional
            Names from the index of ``varies``. By default all, but for columns that were never
            selected; maps for each period are then averaged into one.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel.
        figsize : (float, float), optional
            Width and height of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from spfuse._present.plots.stability import stability_figure

        maps = self._drawn_by_default() if columns is None else {**self.borders}
        tables: dict[str, Any] = {**maps, **self.changes, **self.apart}
        asked = chosen_columns(tables if columns is None else columns, tables, "maps and effects")
        site_map = self._schema.site_map
        return stability_figure(
            {name: maps[name].to_numpy() for name in asked if name in maps},
            {name: self.changes[name] for name in asked if name in self.changes},
            {name: self.apart[name] for name in asked if name in self.apart},
            (site_map.graph, *site_map.drawable()) if site_map else None,
            ax,
            figsize,
        )

    def _drawn_by_default(self) -> dict[str, pd.Series]:
        maps = {}
        for effect in self._schema.maps.values():
            if effect.per:
                name = f"{', '.join(effect.columns)}, mean over {effect.per.name}"
                maps[name] = self.borders[effect.map_names].mean(axis=1)
            else:
                shown = self.selected[effect.site_columns].any() or not self.selected.any()
                maps |= {name: self.borders[name] for name in effect.map_names if shown}
        return maps

    def __repr__(self) -> str:
        likely = {
            name: f"{(chance > 0.5).sum():,} of {len(chance):,} edges"
            for name, chance in self.borders.items()
        }
        for name, chance in self.changes.items():
            texts = np.array(Axis(name, chance.index, None, False).texts)[chance > 0.5]
            likely[name] = first_few(texts).replace("'", "") or "no period"
        for name, pairs in self.apart.items():
            chances = pairs.to_numpy()[np.triu_indices(len(pairs), 1)]
            likely[name] = f"{(chances > 0.5).sum():,} of {len(chances):,} pairs"
        shown = self.varies.sort_values(ascending=False, kind="stable").index[:_MOST_LINES]
        table = pd.DataFrame({"varies": self.varies, "likely changes": likely})
        table = table.loc[self.varies.index[self.varies.index.isin(shown)]]
        lines = [
            f"Stability in {self.n_boot:,} bootstrap refits",
            table.to_string(float_format="{:.0%}".format),
        ]
        if len(table) < len(self.varies):
            lines.append(f"and {len(self.varies) - len(table):,} more, which vary no more often")
        lines.append("A likely change is a border or change point in over half of the refits")
        if any(effect.marker in FIELD_MARKERS for effect in self._schema.effects):
            lines.append("Drift does not count as a change here, but is in the bands")
        if self.lower.shape[1]:
            lines.append(f"{100 * (1 - self.alpha):g}% bands for local_params: lower, upper")
        return "\n".join(lines)
