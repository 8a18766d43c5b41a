"""Choose and arrange the panels that show a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spfuse._design.markers.axes import Axis
from spfuse._design.markers.space import OverSites
from spfuse._errors import InputError, first_few
from spfuse._present.drawing.scales import Scale
from spfuse._present.figures import MOST_PANELS, by_period, chosen_names, chosen_periods
from spfuse._present.plots.maps import map_grid
from spfuse._present.plots.page import Band, Panel, draw_page, grid
from spfuse._present.posterior.panels import PosteriorPanels, change_panel, effect_panel
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._util.options import choose, is_several

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("estimate", "exceedance", "borders")
_MOST_ROWS = 6  # with more columns than this, the default is their estimates alone

Row = dict[str, Panel]  # one column's panels, by kind


def posterior_figure(
    summary: PosteriorSummary,
    columns: str | Sequence[str] | None,
    kind: str | Sequence[str] | None,
    periods: Any,
    *,
    ax: Any,
    cmap: Any,
    figsize: tuple[float, float] | None,
) -> Figure:
    """A row of maps for each column; below them the maps by period, and then the effects."""
    fit, kinds, notes = summary.fit, _kinds(kind), []
    names = chosen_names(fit, columns)
    if columns is None and (absent := fit.predictor.absent):
        names = [name for name in names if name not in absent]
        notes.append(f"Zero everywhere in the fit, and not drawn: {first_few(absent)}.")
    timed, sites = by_period(fit, names, periods), PosteriorPanels(summary, cmap)
    titled = list(sites.titled([name for name in names if name in sites.values]))
    if kind is None and len(titled) > _MOST_ROWS:
        kinds = ["estimate"]
        notes.append("For maps of exceedance and of borders, give columns= or kind=.")

    wide: list[Band] = []
    for effect, axis, name in timed:
        if periods is None:
            wide += _over_time(sites, effect, axis, name, kinds)
        else:
            own = sites.over_time(effect, axis, name)[0]
            own = own[chosen_periods(axis, periods, sites.values[own].fillna(0).to_numpy())]
            scale = sites.scale(own)
            titled += [(column, column, scale) for column in own]
    wanted = KINDS if kind is None else kinds
    bands = [*_maps(sites, titled, kinds), *wide, *_effects(summary, names, wanted)]
    if not names:
        raise InputError(f"There is nothing to draw. {notes[0]} Name any of them in columns=.")
    if not bands and not set(names) & {*sites.values, *summary.effects}:
        raise InputError(
            f"The posterior has no effect of {first_few(names)} apart from the maps for each "
            "period, which share their level with it. The fit's own plot() draws that effect."
        )
    if not bands:
        raise InputError(
            f"There is nothing to draw of kind={kind!r} for {first_few(names)}: exceedance "
            "needs a map, and neither smooth() nor levels() has borders. Use kind='estimate'."
        )
    figure = draw_page(bands, ax, figsize)
    if notes and ax is None:
        figure.supxlabel(" ".join(notes), fontsize=9, color="0.25", parse_math=False)
    return figure


def _kinds(kind: str | Sequence[str] | None) -> list[str]:
    asked: Any = KINDS if kind is None else kind if is_several(kind) and len(kind) else [kind]
    for one in asked:
        choose("kind", one, KINDS)
    return list(dict.fromkeys(asked))


def _maps(
    sites: PosteriorPanels, titled: list[tuple[str, str, Scale]], kinds: list[str]
) -> list[Band]:
    rows: list[Row] = []
    bordered = set()
    for name, title, scale in titled:
        row: Row = {
            "estimate": partial(sites.estimate_map, name=name, title=title, scale=scale),
            "exceedance": partial(sites.exceedance_map, name=name, title=title),
        }
        if (shared := sites.summary.map_of[name]) not in bordered and sites.splits(name):
            bordered.add(shared)
            row["borders"] = partial(sites.border_map, names=[name], title=shared)
        rows.append(row)
    kinds = [kind for kind in kinds if any(kind in row for row in rows)]
    panels = [row[kind] for row in rows for kind in kinds if kind in row]
    if len(panels) > MOST_PANELS:
        raise InputError(
            f"{len(panels):,} maps are too many for one figure. Choose with columns= or kind=."
        )
    if len(kinds) < 2:
        across = map_grid(panels, sites.canvas).n_columns if panels else 0
        return [map_grid(panels, sites.canvas, across)] if panels else []
    cells = [row.get(kind) for row in rows for kind in kinds]
    return [map_grid(cells, sites.canvas, len(kinds))]


def _over_time(
    sites: PosteriorPanels, effect: OverSites, axis: Axis, name: str, kinds: list[str]
) -> list[Band]:
    """Sites by periods, as in the fit's plot, and one map of the borders of all the periods."""
    heat, bands = sites.heat_maps(effect, axis, name), []
    if panels := [heat[kind] for kind in kinds if kind in heat]:
        bands.append(Band(panels, 1, [4.2] * len(panels), 10.0))
    if "borders" in kinds:
        columns = np.reshape(effect.site_columns, (-1, len(axis)))[effect.columns.index(name)]
        more = f", in the {axis.name} where it is greatest"
        draw = partial(sites.border_map, names=list(columns), title=name, more=more)
        bands.append(map_grid([draw], sites.canvas, 3))
    return bands


def _effects(summary: PosteriorSummary, names: list[str], kinds: Sequence[str]) -> list[Band]:
    """Each effect of time above its changes, on one axis of time; then those of levels."""
    bands: list[Band] = []
    levels: list[Panel] = []
    for name in (name for name in names if name in summary.effects):
        row: Row = {"estimate": partial(effect_panel, summary=summary, name=name)}
        if "change" not in summary.effects[name]:
            levels += [row["estimate"]] * ("estimate" in kinds)
            continue
        row["borders"] = partial(change_panel, summary=summary, name=name)
        if own := [kind for kind in kinds if kind in row]:
            heights = [2.8 if kind == "estimate" else 1.9 for kind in own]
            bands.append(Band([row[kind] for kind in own], 1, heights, 7.0))
    return bands + ([grid(levels, 3, 4.8, 3.4)] if levels else [])
