"""What the report of a fit says and shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis
from spfuse._design.markers.space import OverSites
from spfuse._inference.estimate.fields import fitted_fields, kinds_in_words
from spfuse._inference.estimate.record import Estimate
from spfuse._present.drawing.canvas import Chain
from spfuse._present.drawing.scales import Scale, colours_of
from spfuse._present.figures import SitePanels
from spfuse._present.plots.tuning import tuning_curve
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._present.readings import contrast_reading
from spfuse._present.summary.findings import findings
from spfuse._present.summary.fits import note_on_intervals
from spfuse._present.summary.remedies import OPENING
from spfuse._report import charts, maps
from spfuse._report.parts import Page, paragraph, pictures, side_by_side, tables
from spfuse._report.posterior import posterior_parts
from spfuse._results.results import FusedResults
from spfuse._util.words import counted

_MOST_LISTED = 8


def describe_fit(
    page: Page, result: FusedResults, posterior: PosteriorSummary | None = None
) -> str:
    """Fill the page, and return a title for it."""
    fit = result._estimate
    summary = result.summary()
    page.section("", _opening(fit, summary._notes))
    page.section("Maps", _maps(page, fit))
    page.section("Effects", _effects(page, fit))
    if posterior:
        page.section("Posterior", posterior_parts(page, posterior))
    heading = "Why there are no intervals" if fit.shrunken else "How the intervals were made"
    page.section(heading, _intervals(fit, posterior is not None))
    page.section("Summary", [tables(summary)])
    page.section("Tuning", _tuning(page, result))
    page.section("Diagnostics", _diagnostics(result))
    over_time = any(profile.is_time for profile in fit.profiles)
    asked = ["where"] * (fit.graph is not None) + ["when"] * over_time
    response = fit.design.schema.response
    return f"{(' and '.join(asked) or 'how').capitalize()} the model of {response} changes"


def _opening(fit: Estimate, notes: list[str]) -> Iterator[str]:
    schema, kind = fit.design.schema, fit.family.regression
    text = f"A {kind} regression of {schema.response}, on {counted(int(fit.nobs), 'row')}"
    text += "." if fit.graph is None else f" at {counted(fit.graph.n_nodes, 'site')}."
    if fit.graph is not None:
        text += f" What may differ from place to place: {_listed(schema)}."
        text += (
            " A coefficient may drift smoothly, or jump at a border between regions."
            if kinds_in_words(fit)
            else " Sites that share a value form a region."
        )
    if fit.problem.noise.is_robust:
        text += " Rows far from the fit are given less weight."
    for profile in fit.profiles:
        if not profile.is_time:
            text += f" Several levels of {profile.name} may share one effect."
        elif profile.name == profile.axis.name:  # else it is a trend beside that variable's steps
            text += f" The overall level may change with {profile.name}."
    yield paragraph(f"{text} Method: {fit.outcome.title}.", "lead")
    yield paragraph(fit.design.formula or "", "formula")
    if fit.mixed:
        yield from (
            paragraph(f"{name}: {words[0].lower()}{words[1:]}") for name, words in findings(fit)
        )
    for note in notes:
        if note.startswith(f"[1] {OPENING}"):
            yield paragraph(note.removeprefix("[1] "), "caution")
    if not fit.converged:
        yield paragraph("The method stopped before it converged.", "omitted")


def _listed(schema: Any) -> str:
    names = [name for e in schema.maps.values() for name in e.subjects]
    more = f", and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(names[:_MOST_LISTED]) + more


def _maps(page: Page, fit: Estimate) -> Iterator[str]:
    if fit.graph is None:
        return
    sites, absent = _SiteMaps(page, fit), fit.predictor.absent
    drawn = []
    for effect in fit.design.schema.maps.values():
        if effect.per:
            drawn += [
                sites.by_period(effect, effect.per, c) for c in effect.columns if c not in absent
            ]
        else:
            names = [name for name in effect.site_columns if name not in absent]
            drawn += [sites.single(*one) for one in sites.panels.titled(names)]
    if drawn:
        what = "Each figure shows one coefficient of the regression"
        if fit.family.ratio:
            what += f", as a rate or a {contrast_reading(fit).label}; a ratio of 1 is no effect"
        if "Intercept" in fit.design.schema.varying_columns:
            what += ". The Intercept is the level that is left when the other terms are zero"
        if sites.panels.fields:
            what += ". Where one drifts, the colour is its region's level plus the drift"
        yield paragraph(f"{what}. Dark lines are borders between regions. {maps.HOW_TO_USE}")
        yield side_by_side(drawn)
        yield paragraph(sites.canvas.note, "note")
    if absent:
        yield paragraph(f"Zero everywhere, and so not mapped: {', '.join(absent)}.")


class _SiteMaps:
    """The columns of ``local_params`` on the scales of the static plots, with their intervals."""

    def __init__(self, page: Page, fit: Estimate) -> None:
        self._page, self._fit = page, fit
        self.panels = SitePanels(fit, None, True, None)
        self._nodes, graph, locations = self.panels.drawable
        unplaced = len(self.panels.values) - len(self._nodes)
        self.canvas = maps.add_geometry(page, graph, locations, unplaced)
        layout = fit.layout
        self._params = fit.by_node([layout.positions(b)[at] for b, at in enumerate(layout.labels)])
        # The position -1, of whatever is pinned at zero, finds the last row.
        self._limits, self._doubtful = None, np.zeros(layout.size + 1, np.bool_)
        if not fit.shrunken:
            self._limits = np.vstack([fit.inference.intervals(0.05), [0, 0]])
            if fit.inference.doubtful is not None:
                self._doubtful[:-1] = fit.inference.doubtful

    def single(self, name: str, title: str, scale: Scale) -> str:
        regions = counted(self.panels.regions[name].nunique(), "region")
        title += f": {self.panels.kinds.get(name, regions)}"
        if isinstance(self.canvas, Chain):
            table, texts = self._estimates(name, self._nodes[self.canvas.order])
            is_ratio = self.panels.readings[name].is_ratio
            return self._page.figure(title, charts.curve(table, texts, True, scale.label, is_ratio))
        values = self.panels.values[name]
        grey = scale.constant is None and bool((values == scale.neutral).any())
        title += f"; grey is {'one' if scale.neutral else 'zero'}" * grey
        spec = {"frames": [self._frame(name, "", scale, grey)], "first": 0}
        return self._page.figure(title, spec, maps.colour_key(scale))

    def by_period(self, effect: OverSites, axis: Axis, name: str) -> str:
        """A map with a slider, which starts at the period whose map varies most."""
        columns, title, scale = self.panels.over_time(effect, axis, name)
        frames = [
            self._frame(column, f"{axis.name} {text}", scale, False)
            for column, text in zip(columns, axis.texts, strict=True)
        ]
        first = int(self.panels.values[columns].to_numpy().std(axis=0).argmax())
        return self._page.figure(title, {"frames": frames, "first": first}, maps.colour_key(scale))

    def _frame(self, name: str, label: str, scale: Scale, grey: bool) -> dict[str, Any]:
        regions = self.panels.regions[name].to_numpy()
        alike = self._nodes if name in self.panels.fields else regions[self._nodes]
        _, first, cell = np.unique(alike, return_index=True, return_inverse=True)
        table, texts = self._estimates(name, self._nodes[first])
        values = table["estimate"].to_numpy()
        colours = colours_of(np.where(grey & (values == scale.neutral), np.nan, values), scale)
        return maps.frame(label, cell, regions[self._nodes[first]], colours, texts)

    def _estimates(self, name: str, nodes: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
        reading, params = self.panels.readings[name], self._params[name].to_numpy()[nodes]
        table = self.panels.values[name].iloc[nodes].to_frame("estimate")
        if self._limits is not None and name not in self.panels.fields:  # they are the level's
            lower, upper = self._limits[params].T
            table = table.assign(lower=reading.of(lower), upper=reading.of(upper))
        texts = charts.estimate_texts(table, reading.label.partition("\n")[0], params < 0)
        regions = self.panels.regions[name].to_numpy()
        size = np.bincount(regions)
        return table, [
            text
            + " (doubtful: see the notes)" * bool(doubtful)
            + f"\nregion {region}, of {counted(int(size[region]), 'site')}"
            for text, region, doubtful in zip(
                texts, regions[nodes], self._doubtful[params], strict=True
            )
        ]


def _effects(page: Page, fit: Estimate) -> Iterator[str]:
    reading, drawn = contrast_reading(fit), []
    against = f"{reading.label} to" if reading.is_ratio else "difference from"
    for profile in fit.profiles:
        table, name = reading.of_table(profile.table(0.05)), profile.axis.name
        if not profile.is_time and not profile.axis.ordered:
            table = table.sort_values(["estimate", "group"], ascending=[False, True], kind="stable")
        noun = "segment" if profile.is_time else "group"
        fixed = table.get("std_err", table["estimate"]) == 0
        texts = charts.estimate_texts(table, reading.label, fixed)
        texts = [f"{text}\n{noun} {g}" for text, g in zip(texts, table[noun], strict=True)]
        count = int(profile.group.max()) + 1
        if profile.is_time:
            unit = f"{against} the start"
            spec = charts.curve(table, texts, not profile.order, unit, reading.is_ratio)
            title = f"Trend in {name}: {counted(count - 1, 'bend')}"
            if not profile.order:
                title = f"Steps in {name}: {counted(count - 1, 'change point')}"
        else:
            spec = charts.dots(table, texts, f"{against} the baseline (hollow)", reading.is_ratio)
            title = f"{name}: {counted(len(table), 'level')} in {counted(count, 'group')}"
        drawn.append(page.figure(title, spec))
    if drawn:
        text = "Effects that are the same at every site. " * (fit.graph is not None)
        text += "Bands and bars are 95% intervals. " * (not fit.shrunken)
        yield paragraph(f"{text}Point at one for its figures; drag to zoom.")
        yield side_by_side(drawn)


def _intervals(fit: Estimate, has_posterior: bool) -> Iterator[str]:
    if has_posterior:
        yield paragraph("This is about the intervals outside the section on the posterior.")
    yield paragraph(note_on_intervals(fit))
    if not fit.shrunken:
        yield from map(paragraph, fit.cov.notes)
    if fitted_fields(fit):
        yield paragraph(
            "A map with drift or site effects shows no intervals. Those in the summary are for the "
            "regions' levels and the jumps between them, and not for single sites."
        )


def _tuning(page: Page, result: FusedResults) -> Iterator[str]:
    table = result.tuning
    if "best_score" in table:
        yield paragraph(
            "The search tries each map with and without borders and drift. Its score weighs "
            "misfit against how much each takes to describe, and lower is better."
            if kinds_in_words(result._estimate)
            else "The search merges regions and moves their borders, from several starts. Its "
            "score weighs misfit against the number of regions and the length of their borders."
        )
        yield side_by_side([page.figure("The score after each move", charts.search_scores(table))])
    elif "lam" in table and len(table) > 1:
        yield paragraph(
            "The larger the penalty lam, the simpler the fit. The curve scores each value that was "
            "tried, where lower is better, and the black dot is the one used."
        )
        count = table["penalty"].nunique() if "penalty" in table else 1
        yield pictures(lambda axes: tuning_curve(table, axes), count)
    else:
        yield paragraph("No penalty was tuned, so there is no curve to show.")


def _diagnostics(result: FusedResults) -> Iterator[str]:
    checks = result.diagnostics()
    shown = pictures(lambda axes: checks.plot(ax=axes), 2 if result.graph is None else 4)
    yield paragraph(
        "A residual is what the fit leaves unexplained. A pattern among the residuals is a sign "
        "that the model misses something, and that its intervals are too narrow."
    )
    yield shown
    yield tables(checks.summary())
