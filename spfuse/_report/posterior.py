"""What the report of a fit says and shows of its posterior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize, to_rgba

from spfuse._inference.posterior.tables import DISAGREE
from spfuse._present.drawing.canvas import Canvas, Chain
from spfuse._present.drawing.scales import Scale, colours_of, with_muted
from spfuse._present.drawing.style import GROUND
from spfuse._present.plots.stability import border_styles, chance_scale
from spfuse._present.posterior.panels import PosteriorPanels, effect_table
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._present.readings import contrast_reading
from spfuse._present.summary.cells import number, table
from spfuse._report import charts, maps
from spfuse._report.parts import Page, paragraph, scrolling, side_by_side
from spfuse._util.words import counted, listed

_LEAST_LISTED = 0.01  # the probability of a number of regions
_MOST_LISTED = 6


def posterior_parts(page: Page, summary: PosteriorSummary) -> Iterator[str]:
    draws, checks = summary.sites.draws, summary.posterior._diagnostics
    yield paragraph(
        f"From {len(draws):,} draws of the posterior, in {counted(draws.chains, 'chain')}."
        + " Its intervals allow for doubt about where any borders and changes are."
        * summary.fit.searched
    )
    if len(apart := checks.index[checks["watched"] & (checks["r_hat"] > DISAGREE)]):
        words = (
            f"The chains disagree on {listed(list(apart), 'and')}, so the figures there are rough."
        )
        yield paragraph(f"{words} More draws would help.", "caution")
    yield from _maps(page, summary)
    yield from _effects(page, summary)
    yield from _tables(summary)


def percent(chance: float) -> str:
    """Draws cannot show that anything is certain."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def _maps(page: Page, summary: PosteriorSummary) -> Iterator[str]:
    if page.canvas is None:
        return
    fit, sites = summary.fit, _SiteMaps(page, page.canvas, summary)
    rows, absent = [], fit.predictor.absent
    for effect in fit.design.schema.maps.values():
        if effect.per:
            periods = [f"{effect.per.name} {text}" for text in effect.per.texts]
            for name in effect.columns:
                columns, title, scale = sites.panels.over_time(effect, effect.per, name)
                rows.append(sites.row(list(columns), periods, title, scale))
        else:
            titled = sites.panels.titled([c for c in effect.site_columns if c not in absent])
            rows += [sites.row([name], [""], title, scale) for name, title, scale in titled]
    if rows:
        yield paragraph(
            "For each coefficient: its estimate, the probability that it exceeds a threshold, and "
            "the probability of a border between each pair of neighbours. A site that is muted may "
            f"lie on either side of the threshold. {maps.HOW_TO_USE}"
        )
        yield from rows


class _SiteMaps:
    """The maps of `Posterior.plot`, with a slider where there are several periods."""

    def __init__(self, page: Page, canvas: Canvas, summary: PosteriorSummary) -> None:
        self._page, self._canvas, self._summary = page, canvas, summary
        self.panels = PosteriorPanels(summary)
        self._nodes = self.panels.drawable[0]
        self._bordered: set[str] = set()

    def row(self, names: list[str], labels: Sequence[str], title: str, scale: Scale) -> str:
        panels, classes = self.panels, self.panels.exceedance_scale
        first = int(panels.values[names].std().fillna(0).to_numpy().argmax())

        def figure(title: str, frames: list[dict[str, Any]], key: str) -> str:
            return self._page.figure(title, {"frames": frames, "first": first}, key)

        means, chances = [], []
        for name, label in zip(names, labels, strict=True):
            texts, values = self._texts(name), panels.values[name].to_numpy()
            colours = colours_of(
                *with_muted(values, self._summary.uncertain[name].to_numpy(), scale)
            )
            means.append(self._frame(label, colours, texts))
            chances.append(self._frame(label, colours_of(panels.classed(name), classes), texts))
        above = panels.exceeding(*names)
        drawn = [
            figure(f"{title}: estimate, {panels.muting(*names)}", means, maps.colour_key(scale)),
            figure(f"{title}: {above}", chances, maps.colour_key(classes)),
        ]
        if isinstance(self._canvas, Chain) and len(names) == 1:
            along, reading = self._nodes[self._canvas.order], panels.readings[names[0]]
            own, texts = panels.table(names[0]).iloc[along], [texts[node] for node in along]
            drawn[0] = self._page.figure(
                title, charts.curve(own, texts, True, scale.label, reading.is_ratio)
            )
        shared = self._summary.map_of[names[0]]
        if shared not in self._bordered and panels.splits(names[0]):
            self._bordered.add(shared)
            frames = [self._borders(*one) for one in zip(names, labels, strict=True)]
            key = maps.colour_key(replace(chance_scale(), norm=Normalize(0, 1)))
            whose = shared if len(names) == 1 else title
            drawn.append(figure(f"{whose}: probability of a border", frames, key))
        return side_by_side(drawn, "threes")

    def _texts(self, name: str) -> list[str]:
        """For each node."""
        own, against = self.panels.table(name), self.panels.against(name)
        what = self.panels.readings[name].label.partition("\n")[0] or "posterior mean"
        texts = charts.estimate_texts(own, what, own["lower"] == own["upper"])
        return [
            "no data" if np.isnan(chance) else f"{text}\nabove {against}: {percent(chance)}"
            for text, chance in zip(texts, self._summary.exceedance[name].tolist(), strict=True)
        ]

    def _frame(self, label: str, colours: np.ndarray, texts: list[str]) -> dict[str, Any]:
        nodes = self._nodes
        shown = [texts[node] for node in nodes]
        return maps.frame(label, np.arange(len(nodes)), np.zeros_like(nodes), colours[nodes], shown)

    def _borders(self, name: str, label: str) -> dict[str, Any]:
        greatest = self._summary.border_at_sites(name)[self._nodes]
        texts, cell = np.unique(
            [f"its likeliest border: {percent(p)}" for p in greatest], return_inverse=True
        )
        ground = np.tile(to_rgba(GROUND), (len(texts), 1))
        frame = maps.frame(label, cell, np.zeros(len(texts), int), ground, texts.tolist())
        styles = border_styles(self.panels.seam_chances(self._canvas, [name]), len(self._nodes))
        return frame | {"lines": maps.lines(self._canvas, styles)}


def _effects(page: Page, summary: PosteriorSummary) -> Iterator[str]:
    reading, drawn = contrast_reading(summary.fit), []
    against = f"{reading.label} to" if reading.is_ratio else "difference from"
    for profile in (one for one in summary.fit.profiles if one.name in summary.effects):
        own = effect_table(summary, name := profile.name)
        if not profile.is_time and not profile.axis.ordered:
            own = own.sort_values("estimate", ascending=False, kind="stable")
        texts = charts.estimate_texts(own, reading.label or "posterior mean", own["sd"] == 0)
        if profile.is_time:
            spec = charts.curve(
                own, texts, not profile.order, f"{against} the start", reading.is_ratio
            )
        else:
            spec = charts.dots(own, texts, f"{against} the baseline (hollow)", reading.is_ratio)
        drawn.append(page.figure(f"{name}: posterior mean and {summary.percent} interval", spec))
        if profile.is_time:
            texts = [f"a new segment starts: {percent(chance)}" for chance in own["change"]]
            title = f"{name}: probability that a new segment starts"
            drawn.append(page.figure(title, charts.chance_bars(own["change"], texts)))
    if drawn:
        yield side_by_side(drawn)


def _tables(summary: PosteriorSummary) -> Iterator[str]:
    posterior = summary.posterior
    if len((counts := posterior.n_regions).columns):
        body = [_counts(str(name), own) for name, own in counts.items()]
        header = ["", "More than one", "Likeliest numbers"]
        yield scrolling(table("How many regions, segments or groups", header, body))
    if len(own := posterior.parameters(summary.level)):
        body = [[str(name), *map(number, row)] for name, row in own.iterrows()]
        title = f"Global coefficients and variances, with {summary.percent} intervals"
        yield scrolling(table(title, ["", *own.columns], body))
    checks = posterior._diagnostics[["r_hat", "ess"]].itertuples()
    body = [[name, f"{r_hat:.2f}", f"{ess:,.0f}"] for name, r_hat, ess in checks]
    yield scrolling(table("The chains", ["", "Split R-hat", "Effective draws"], body))
    yield paragraph(
        f"Chains agree where R-hat is under {DISAGREE}. A row of sites or effects gives the "
        "figure that 95% of a sample of them better.",
        "note",
    )


def _counts(name: str, chance: pd.Series) -> list[str]:
    likely = chance.nlargest(_MOST_LISTED)
    likely = likely[likely >= min(_LEAST_LISTED, likely.max())].sort_index()
    words = ", ".join(f"{count:,} ({percent(share)})" for count, share in likely.items())
    return [name, percent(chance[chance.index > 1].sum()), words]
