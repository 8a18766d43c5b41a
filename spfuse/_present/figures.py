"""Choose the panels that show a result."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spfuse._design.markers.axes import Axis
from spfuse._design.markers.space import OverSites
from spfuse._errors import InputError, first_few
from spfuse._inference.estimate.fields import fitted_fields, kinds_in_words
from spfuse._inference.estimate.profiles import Profile
from spfuse._inference.estimate.record import Estimate
from spfuse._present.drawing.canvas import Canvas, canvas_for
from spfuse._present.drawing.scales import Scale, field_scale
from spfuse._present.plots import effects, maps
from spfuse._present.plots.groups import MOST_ROWS, group_coefficients, group_colours, group_map
from spfuse._present.plots.page import Band, draw_page, grid, rows
from spfuse._present.readings import Reading, contrast_reading, site_readings
from spfuse._present.summary.groups import Groups, site_groups
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property
from spfuse._util.options import chosen_columns
from spfuse._util.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_PANELS = 60
_NEAR_ONE = 0.25
_MOST_BORDERED = 20  # regions in a small map; with more, the borders hide the colours


def result_figure(
    fit: Estimate, columns: str | Sequence[str] | None, periods: Any, **options: Any
) -> Figure:
    """The columns asked for; or else all but the absent ones, with a line that says so."""
    absent = fit.predictor.absent if columns is None else []
    names = [name for name in chosen_names(fit, columns) if name not in absent]
    if not names:
        raise InputError(
            f"Nothing was selected, so there is nothing to draw: {first_few(absent)} came out zero "
            "everywhere. summary() has the rest of the fit."
        )
    grouped = site_groups(fit) if columns is None else []
    figure = _figure(fit, names, grouped, periods, **options)
    if absent and options.get("ax") is None:
        total = len(fit.design.schema.varying_columns)
        words = (
            f"Selected columns only. Zero everywhere, and not drawn: {len(absent):,} of {total:,}"
        )
        figure.supxlabel(words, fontsize=9, color="0.25")
    return figure


def _figure(
    fit: Estimate,
    names: list[str],
    grouped: list[Groups],
    periods: Any,
    *,
    ax: Any = None,
    cmap: Any = None,
    borders: bool = True,
    figsize: tuple[float, float] | None = None,
    per: float | None = None,
) -> Figure:
    """Maps and effects side by side; below them, each set of maps by period under its trend."""
    schema, sites = fit.design.schema, SitePanels(fit, cmap, borders, per)
    draw_profile = partial(_profile, contrast_reading(fit))
    profiles = {p.name: p for p in fit.profiles if p.name in names}
    timed = by_period(fit, names, periods)
    plain = {c for e in schema.effects if not e.per for c in e.columns}
    if set(names) <= plain and not grouped:
        return sites.plain_figure(names, ax, figsize)

    lower = []
    for effect, axis, name in timed:
        own = [key for key, p in profiles.items() if p.is_time and p.axis.name == axis.name]
        above = [draw_profile(profiles.pop(key)) for key in own]
        lower += sites.by_period(effect, axis, name, above, periods)
    in_groups = {name for groups in grouped for name in groups.columns}
    mapped = [name for name in names if name in sites.values and name not in in_groups]
    if len(mapped) > MOST_PANELS:
        raise InputError(f"{len(mapped):,} maps are too many for one figure. Choose with columns=.")
    panels = [*sites.maps(mapped), *map(draw_profile, profiles.values())]
    leading: list[Band] = []
    for groups in grouped:
        beside, tall = sites.group_panels(fit, groups)
        if len(grouped) == 1 and not panels and not lower and isinstance(ax, Axes):
            beside = beside[:1]  # one Axes takes the map alone
        if groups is grouped[-1] and len(panels) == 1 and len(groups.columns) <= 2:
            beside.append((panels.pop(), 4.2))
        leading += rows(beside, tall)
    if not panels:
        return draw_page([*leading, *lower], ax, figsize)
    height = 3.6 * float(np.clip(sites.canvas.shape, 0.55, 1.2)) + 1.0 if mapped else 3.4
    width = 6.5 if len(panels) == 1 else 4.0 if mapped else 4.8
    upper = grid(panels, 2 if len(panels) == 4 else 3 if len(panels) < 10 else 4, width, height)
    return draw_page([*leading, upper, *lower], ax, figsize)


def chosen_names(fit: Estimate, columns: str | Sequence[str] | None) -> list[str]:
    """The design columns, level columns and variables to draw."""
    schema = fit.design.schema
    parts: dict[str, list[str]] = {}
    for effect in schema.maps.values():
        parts |= {name: [name] for name in effect.columns}
        if effect.baseline:
            parts[effect.baseline.name] = effect.site_columns
    parts |= {profile.name: [profile.name] for profile in fit.profiles}
    known = dict.fromkeys([*parts, *schema.site_columns])
    asked = chosen_columns(
        parts if columns is None else columns, known, "varying columns and effects"
    )
    return [part for name in asked for part in parts.get(name, [name])]


def by_period(fit: Estimate, names: list[str], periods: Any) -> list[tuple[OverSites, Axis, str]]:
    """Those of the columns that have a map for each period, which ``periods`` chooses among."""
    effects = fit.design.schema.maps.values()
    found = [(e, e.per, name) for e in effects if e.per for name in e.columns if name in names]
    if periods is not None and not found:
        raise InputError("periods= needs a map for each period, as from local(1, per=week).")
    return found


def _profile(reading: Reading, profile: Profile) -> Callable[[Axes], None]:
    table, ratio = reading.of_table(profile.table(0.05)), reading.label
    if profile.order is None:
        return partial(effects.level_effect, table=table, ordered=profile.axis.ordered, ratio=ratio)
    return partial(effects.time_effect, table=table, order=profile.order, ratio=ratio)


class SitePanels:
    """Makes the panels of whatever varies over sites."""

    def __init__(self, fit: Estimate, cmap: Any, borders: bool, per: float | None) -> None:
        self.readings, self.regions = site_readings(fit, per), fit.node_regions()
        self.values = fit.node_values().apply(lambda one: self.readings[one.name].of(one))
        self._schema, self._cmap, self._borders = fit.design.schema, cmap, borders
        self.kinds, self.fields = kinds_in_words(fit), fitted_fields(fit)
        # Where the exposure is an expected count, a rate is a relative risk, and one is neutral.
        self._is_relative = (
            bool(fit.family.ratio)
            and fit.design.schema.exposure is not None
            and not fit.family.has_trials
            and abs(fit.design.overall_rate - 1) < _NEAR_ONE
        )

    @cached_property
    def drawable(self) -> Any:
        assert self._schema.site_map is not None
        return self._schema.site_map.drawable()

    @cached_property
    def canvas(self) -> Canvas:
        nodes, graph, locations = self.drawable
        return canvas_for(graph, locations, unplaced=len(self.values) - len(nodes))

    def plain_figure(self, names: list[str], ax: Any, figsize: Any) -> Figure:
        nodes, graph, locations = self.drawable
        return maps.coefficient_maps(
            self.values[names].iloc[nodes],
            self.regions[names].iloc[nodes],
            graph,
            locations,
            ax=ax,
            cmap=self._cmap,
            borders=self._borders,
            figsize=figsize,
            grey_zero=True,
            scales=[self.scale([name]) for name in names],
            unplaced=len(self.values) - len(nodes),
            kinds=self.kinds,
        )

    def maps(self, names: Sequence[str]) -> list[Callable[[Axes], None]]:
        return [self._map(*one, key=True) for one in self.titled(names)]

    def titled(self, names: Sequence[str]) -> Iterator[tuple[str, str, Scale]]:
        """Each column with its title and its scale, which the levels of one factor share."""
        effects = {name: e for e in self._schema.maps.values() for name in e.site_columns}
        for name in names:
            baseline, alike = effects[name].alike(name)
            against = "over" if self.readings[name].is_ratio else "less"
            title = name + f" {against} {baseline}" * bool(effects[name].baseline)
            yield name, title, self.scale(alike)

    def group_panels(
        self, fit: Estimate, groups: Groups
    ) -> tuple[list[tuple[Callable[[Axes], None], float]], float]:
        """The map and then each coefficient, with their widths; and the height that suits them."""
        nodes, graph, _ = self.drawable
        assert fit.graph is not None
        colours = group_colours(groups.labels, fit.graph._topology, self._cmap)
        count, patches = len(groups.size), int(groups.patches.sum())
        title = counted(count, "group") + groups.subject
        title += f", in {patches:,} patches" * (patches > count)
        draw = partial(
            group_map,
            canvas=self.canvas,
            topology=graph._topology,
            labels=groups.labels[nodes],
            colours=colours,
            title=title,
            borders=self._borders,
        )
        height = max(3.8, 1 + 0.16 * min(count, MOST_ROWS))
        width = float(np.clip((height - 0.5) / self.canvas.shape, 3, 7))
        panels: list[tuple[Callable[[Axes], None], float]] = [(draw, width)]
        for j, name in enumerate(groups.columns):
            table, named = groups.coefficient(fit, j), j == 0 or len(groups.columns) > 3
            reading = self.readings[name]
            dots = partial(
                group_coefficients,
                table=reading.of_table(table),
                colours=colours,
                name=name,
                named=named,
                unit=reading.label,
                is_ratio=reading.is_ratio,
            )
            panels.append((dots, 2.1))
        return panels, height

    def over_time(self, effect: OverSites, axis: Axis, name: str) -> tuple[np.ndarray, str, Scale]:
        """The column of each period's map, a title, and one scale for them all."""
        columns = np.reshape(effect.site_columns, (-1, len(axis)))[effect.columns.index(name)]
        title = f"{name} by site and {axis.name}" + ", about each period's mean" * effect.is_centred
        own = self.values[columns]
        varied = (own.max() > own.min()).to_numpy()  # zero maps squeeze a scale
        scale = self.scale(columns[varied] if effect.is_centred and varied.any() else columns)
        return columns, title, scale

    def by_period(
        self,
        effect: OverSites,
        axis: Axis,
        name: str,
        above: list[Callable[[Axes], None]],
        periods: Any,
    ) -> list[Band]:
        columns, title, scale = self.over_time(effect, axis, name)
        values = self.values[columns].set_axis(axis.values, axis=1)
        if label := self.readings[columns[0]].label:
            title += ": " + label.replace("\n", " ")
        if periods is None:
            assert self._schema.site_map is not None
            order = effects.site_order(self._schema.site_map.graph._topology, values.to_numpy())
            heat = partial(effects.heat_map, values=values, order=order, scale=scale, title=title)
            return [Band([*above, heat], 1, [2.3] * len(above) + [4.9], 10.0)]

        chosen = chosen_periods(axis, periods, values.to_numpy())
        scale = self.scale(columns[chosen])
        panels = [
            self._map(columns[t], f"{axis.name} {axis.texts[t]}", scale, key=False) for t in chosen
        ]
        shape = float(np.clip(self.canvas.shape, 0.3, 1.3))
        small = grid(panels, max(4, int(np.sqrt(len(panels))) + 1), 2.6, 2.4 * shape + 0.4)
        key = partial(maps.shared_key, canvas=self.canvas, scale=scale, title=title)
        marked = [partial(_marked, panel, axis.values, chosen) for panel in above]
        return [
            *(Band([panel], 1, [2.3], 6.5) for panel in marked),
            small,
            Band([], 1, [0.9], 5.0, key),
        ]

    def scale(self, names: Collection[str]) -> Scale:
        values = self.values[list(names)].to_numpy().ravel()
        return self._scale_of(values, next(iter(names)), bool(self.fields.keys() & set(names)))

    def _scale_of(self, values: Floats, name: str, is_field: bool) -> Scale:
        reading = self.readings[name]
        scale = maps.checked_scale(values, self._cmap, ratios=reading.is_ratio)
        if is_field:
            linear, is_risk = reading.family.is_linear, self._is_relative and reading.per == 1
            log = not (linear or reading.family.has_trials)
            has_neutral = linear or reading.is_ratio or is_risk
            scale = field_scale(values, self._cmap, log=log, has_neutral=has_neutral)
        return replace(scale, label=reading.label)

    def _map(self, name: str, title: str, scale: Scale, key: bool) -> Callable[[Axes], None]:
        nodes = self.drawable[0]
        is_small = not key  # small maps share one key
        crowded = is_small and self.regions[name].max() >= _MOST_BORDERED
        return partial(
            maps.draw_map,
            canvas=self.canvas,
            name=title,
            values=self.values[name].to_numpy()[nodes],
            regions=self.regions[name].to_numpy()[nodes],
            scale=scale,
            borders=self._borders and not crowded,
            key=key,
            grey_zero=key,
            kind=self.kinds.get(name, ""),
        )


def _marked(panel: Callable[[Axes], None], periods: pd.Index, chosen: np.ndarray, ax: Axes) -> None:
    """A time effect, with a line at each period that is mapped."""
    panel(ax)
    for x in effects.time_axis(ax, periods)[chosen]:
        ax.axvline(x, color="0.3", linewidth=0.7, linestyle="dotted")


def chosen_periods(axis: Axis, periods: Any, values: Floats) -> np.ndarray:
    """The periods asked for; for a count, the one whose map varies most in each stretch of time."""
    if isinstance(periods, Integral) and not isinstance(periods, bool) and int(periods) > 0:
        spread = values.std(axis=0)
        stretches = np.array_split(np.arange(len(axis)), min(int(periods), len(axis)))
        chosen = np.array([stretch[spread[stretch].argmax()] for stretch in stretches])
    elif pd.api.types.is_list_like(periods) and len(periods):
        chosen = axis.find(list(periods), "period", "Choose among those.")
    else:
        chosen = np.array([-1])
    if (chosen < 0).any() or len(chosen) > MOST_PANELS:
        raise InputError(
            f"periods must be a count, or a list of values of {axis.name}, for 1 to {MOST_PANELS} "
            f"maps, but got {periods!r}."
        )
    return chosen
