"""The maps of a posterior: what each is called, its colours, and how it is drawn."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from spfuse._design.markers.axes import Axis
from spfuse._design.markers.space import OverSites
from spfuse._present.drawing.canvas import Canvas, Chain
from spfuse._present.drawing.scales import Scale, centred_scale, exceedance_scale, with_muted
from spfuse._present.drawing.style import CAPTION, FAINT, PLAIN
from spfuse._present.figures import SitePanels
from spfuse._present.plots import effects, maps
from spfuse._present.plots.page import Panel
from spfuse._present.plots.stability import border_map, change_bars, on_seams
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._present.readings import contrast_reading, relative_readings
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property

_INSIDE = 1e-9  # keeps a probability within its class


class PosteriorPanels(SitePanels):
    """The fit's panels with the posterior mean for ``values``, on the posterior's scale.

    On the linear scale, counts are shown as the fit's are: as rates and ratios.
    """

    def __init__(self, summary: PosteriorSummary, cmap: Any = None) -> None:
        sites = summary.sites
        super().__init__(summary.fit, cmap, False, sites.per if sites.scale == "rate" else None)
        self.summary, self.tail = summary, (1 - summary.level) / 2
        if sites.scale == "relative":
            self.readings = relative_readings(summary.fit, self.readings)
        self.values = summary.mean.apply(lambda one: self._shown(one.name, one))
        self.exceedance_scale = exceedance_scale(self.tail)

    def _shown(self, name: Any, values: Any) -> Any:
        return self.readings[name].of(values) if self.summary.sites.scale == "linear" else values

    def table(self, name: str) -> pd.DataFrame:
        """Each node's estimate and limits, as they are shown."""
        lower, upper = (self._shown(name, one[name].to_numpy()) for one in self.summary.limits)
        return self.values[name].to_frame("estimate").assign(lower=lower, upper=upper)

    def threshold(self, name: str) -> float | None:
        value = self.summary.thresholds.get(name)
        return None if value is None else float(self._shown(name, np.array([value]))[0])

    def centre(self, name: str) -> float:
        """The column's threshold, or else the map's average, as it is shown."""
        value = self.threshold(name)
        return (
            float(self._shown(name, self._averages[[name]].to_numpy())[0])
            if value is None
            else value
        )

    @cached_property
    def _averages(self) -> pd.Series:
        sites = self.summary.sites
        return pd.Series(sites.scaled(sites.average[:, None]).mean(axis=0)[0], self.values.columns)

    def against(self, *names: str) -> str:
        """The threshold of these columns, in words."""
        value, *others = {self.threshold(name) for name in names}
        if others:
            return "its threshold"
        return "the average" if value is None else f"{value + 0.0:,.4g}"

    def exceeding(self, *names: str) -> str:
        words, (name, *others) = f"probability of exceeding {self.against(*names)}", names
        if others or name in self.summary.thresholds or self.summary.sites.scale == "relative":
            return words
        return f"{words}, {self.centre(name):,.3g}"

    def muting(self, *names: str) -> str:
        percent = self.summary.percent
        if self.summary.thresholds.keys() & set(names):
            return f"muted if its {percent} interval includes {self.against(*names)}"
        return f"muted if it may be average, at the {percent} level"

    def scale(self, names: Collection[str]) -> Scale:
        """Colours that diverge from the threshold, so that only the sites near it are pale.

        A relative risk diverges from one, whatever its threshold. The scale spans a typical
        interval at least, or a flat map would show its noise as a pattern.
        """
        table, name = pd.concat([self.table(one) for one in names]).dropna(), next(iter(names))
        ends = table[["lower", "upper"]].median().to_numpy().repeat(len(table) // 20 + 1)
        values, reading = np.r_[table["estimate"], ends], self.readings[name]
        is_relative = self.summary.sites.scale == "relative"
        scale = self._scale_of(values, name, not is_relative)
        is_risk = self._is_relative and reading.per == 1 and not reading.is_ratio
        centre, *others = {self.centre(one) for one in names}
        has_own = is_relative or is_risk or others or centre == scale.neutral
        log = isinstance(scale.norm, LogNorm)
        is_near = abs(centre - (values.min() + values.max()) / 2) < np.ptp(values)
        if not has_own and scale.constant is None and is_near and (centre > 0 or not log):
            scale = replace(centred_scale(values, centre, self._cmap, log=log), label=scale.label)
        return replace(scale, has_muted=True)

    def classed(self, names: str | list[str]) -> Floats:
        """The probabilities of exceedance, in the outer classes only where a site is not muted."""
        chance, summary = self.summary.exceedance[names].to_numpy(), self.summary
        inner = np.clip(chance, self.tail + _INSIDE, 1 - self.tail - _INSIDE)
        outer = np.where(np.isnan(chance), np.nan, chance > 0.5)
        return np.where(summary.uncertain[names].to_numpy(), inner, outer)

    def splits(self, name: str) -> bool:
        """Whether the column's map may have borders."""
        blocks = self.summary.fit.design.problem.blocks
        return any(blocks[b].splits for b, e in self._schema.maps.items() if name in e.site_columns)

    def seam_chances(self, canvas: Canvas, names: Sequence[str]) -> Floats:
        """The probability of a border at each seam; of several columns' maps, the greatest."""
        assert self._schema.site_map is not None
        chance = self.summary.borders[[self.summary.map_of[name] for name in names]].max(axis=1)
        return on_seams(chance.to_numpy(), self._schema.site_map.graph, self.drawable[0], canvas)

    def estimate_map(self, ax: Axes, name: str, title: str, scale: Scale) -> None:
        nodes, canvas = self.drawable[0], self.canvas
        table = self.table(name).iloc[nodes]
        values = table["estimate"].to_numpy()
        if isinstance(canvas, Chain):
            canvas.fill(ax, values, scale)
            canvas.band(ax, table["lower"].to_numpy(), table["upper"].to_numpy())
            below = f"with {self.summary.percent} intervals"
        else:
            uncertain: Bools = self.summary.uncertain[name].to_numpy()[nodes]
            canvas.fill(ax, *with_muted(values, uncertain, scale))
            below = self.muting(name)
        maps.add_key(ax, canvas, scale)
        _title(ax, f"{title}: {scale.label or 'posterior mean'}", below)

    def exceedance_map(self, ax: Axes, name: str, title: str) -> None:
        nodes, canvas, scale = self.drawable[0], self.canvas, self.exceedance_scale
        if canvas.has_colours:
            canvas.fill(ax, self.classed(name)[nodes], scale)
        else:
            canvas.fill(ax, self.summary.exceedance[name].to_numpy()[nodes], scale)
            ax.axhspan(self.tail, 1 - self.tail, color=FAINT, alpha=0.12, linewidth=0)
            ax.set_ylim(-0.03, 1.03)
        maps.add_key(ax, canvas, scale)
        _title(ax, title, self.exceeding(name))

    def border_map(self, ax: Axes, names: Sequence[str], title: str, more: str = "") -> None:
        border_map(ax, self.canvas, self.seam_chances(self.canvas, names), title)
        _title(ax, title, f"probability of a border{more}")

    def heat_maps(self, effect: OverSites, axis: Axis, name: str) -> dict[str, Panel]:
        """Sites by periods, in one order, for the estimate and for exceedance."""
        assert self._schema.site_map is not None
        found, title, scale = self.over_time(effect, axis, name)
        columns = list(found)
        values = self.values[columns].set_axis(axis.values, axis=1)
        order = effects.site_order(
            self._schema.site_map.graph._topology, values.fillna(0).to_numpy()
        )

        def draw(shown: Floats, scale: Scale, muted: Bools | None, below: str, ax: Axes) -> None:
            table = pd.DataFrame(shown, values.index, values.columns)
            effects.heat_map(ax, table, order, scale, title, muted)
            _title(ax, title, below)

        unit = scale.label.replace("\n", " ") or "posterior mean"
        muted, muting = self.summary.uncertain[columns].to_numpy(), self.muting(*columns)
        above = self.exceeding(*columns)
        return {
            "estimate": partial(draw, values.to_numpy(), scale, muted, f"{unit}; {muting}"),
            "exceedance": partial(draw, self.classed(columns), self.exceedance_scale, None, above),
        }


def effect_table(summary: PosteriorSummary, name: str) -> pd.DataFrame:
    """An effect as the fit's are shown. No two of its levels or periods are merged for certain."""
    table = summary.effects[name].rename(columns={"mean": "estimate"})
    return contrast_reading(summary.fit).of_table(table).assign(group=range(len(table)), segment=0)


def effect_panel(ax: Axes, summary: PosteriorSummary, name: str) -> None:
    profile = next(one for one in summary.fit.profiles if one.name == name)
    table, ratio = effect_table(summary, name), contrast_reading(summary.fit).label
    if profile.order is None:
        effects.level_effect(ax, table, profile.axis.ordered, ratio)
    else:
        effects.time_effect(ax, table, profile.order, ratio)
    _title(ax, f"{name}: posterior mean", f"with {summary.percent} intervals")


def change_panel(ax: Axes, summary: PosteriorSummary, name: str) -> None:
    change_bars(ax, chance := summary.effects[name]["change"], name)
    if chance.max() < 0.01:
        ax.text(0.5, 0.5, "under 1% in every period", transform=ax.transAxes, **CAPTION)
    _title(ax, name, "probability that a new segment starts")


def _title(ax: Axes, above: str, below: str) -> None:
    ax.set_title(f"{above}\n{below}", fontsize=9, **PLAIN)
