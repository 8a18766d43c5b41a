"""A scan's clusters on a map, against the replicates, and in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from spfuse._present.drawing.canvas import Canvas, canvas_for
from spfuse._present.drawing.scales import Scale
from spfuse._present.drawing.style import CAPTION, GROUND, PLAIN, light_axes, named_ticks
from spfuse._present.plots.page import Panel, draw_panels, new_page
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from spfuse._graph.graph import Graph
    from spfuse._graph.locations import Locations

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_GREY = "#6e6e6e"
_MOST_LISTED = 10  # clusters in the legend
_FAR = 8.0  # a statistic this many times the replicates' calls for a logarithmic axis


@dataclass(frozen=True, eq=False)
class Cluster:
    """What is drawn of one cluster."""

    number: int
    members: np.ndarray
    statistic: float
    pvalue: float
    significant: bool
    null: Floats  # the replicates that it was tested against
    test: str  # clusters of one test share a panel
    span: tuple[int, int] | None  # its first and last period

    @property
    def colour(self) -> str:
        return cluster_colours(self.number, self.significant)[0]

    @property
    def tint(self) -> tuple[float, float, float]:
        return cluster_colours(self.number, self.significant)[1]


def cluster_colours(number: int, significant: bool) -> tuple[str, tuple[float, float, float]]:
    """The colour of a cluster's outline, and the paler one that fills it."""
    colour = _COLOURS[(number - 1) % len(_COLOURS)] if significant else _GREY
    red, green, blue = 1 - (1 - np.array(to_rgb(colour))) * (0.18 + 0.37 * significant)
    return colour, (red, green, blue)


def scan_page(
    clusters: Sequence[Cluster],
    graph: Graph,
    locations: Locations | None,
    *,
    statistic: str,
    alpha: float,
    periods: pd.Index | None,
    ax: Any,
    figsize: tuple[float, float] | None,
) -> Figure:
    """The map on the left; on the right, a panel for each test and one for the time spans."""
    canvas = canvas_for(graph, locations)
    panels: list[Panel] = [partial(_map, canvas, clusters, alpha)]
    for test in dict.fromkeys(cluster.test for cluster in clusters):
        panels.append(partial(_null, [c for c in clusters if c.test == test], statistic, alpha))
    if periods is not None and clusters:
        panels.append(partial(_spans, clusters, periods))
    if isinstance(ax, Axes):
        panels = panels[:1]
    if ax is None:
        ax = _new_axes(len(panels) - 1, canvas.shape, figsize)
    return draw_panels(panels, ax)


def _new_axes(n_beside: int, shape: float, figsize: tuple[float, float] | None) -> list[Axes]:
    width = float(np.clip(4.6 / np.sqrt(shape), 4.4, 7.0))
    height = max(min(width * shape, 5.5) + 1.1, 2.2 * n_beside)
    page = new_page(figsize or (width + 4.2 * bool(n_beside), height))
    if not n_beside:
        return [page.add_subplot()]
    left, right = page.subfigures(1, 2, squeeze=False, width_ratios=[width, 4.2])[0]
    on_map = left.add_subplot()
    beside = right.subplots(n_beside, squeeze=False, gridspec_kw={"hspace": 0.08})[:, 0]
    if n_beside == 1:
        beside[0].set_box_aspect(0.8)
    return [on_map, *beside]


def _map(canvas: Canvas, clusters: Sequence[Cluster], alpha: float, ax: Axes) -> None:
    """Where clusters overlap, the significant and then the earlier lies on top."""
    layers = sorted(clusters, key=lambda c: (c.significant, -c.number))
    shown = np.zeros(len(canvas.centres))
    for cluster in layers:
        shown[cluster.members] = cluster.number
    colours = ListedColormap([to_rgb(GROUND), *(cluster.tint for cluster in clusters)])
    canvas.paint(ax, shown, Scale(colours, Normalize(-0.5, len(clusters) + 0.5)))
    if len(shown) <= 1_000 and canvas.has_colours:
        canvas.borders(ax, np.arange(len(shown)), color=(0, 0, 0, 0.13), linewidth=0.3)
    for cluster in layers:
        inside = np.isin(np.arange(len(shown)), cluster.members)
        canvas.borders(ax, inside, color=cluster.colour, linewidth=0.7 + 0.8 * cluster.significant)
    taken: list[int] = []
    for cluster in layers[::-1]:
        _number(ax, canvas, cluster, shown, taken)

    found = sum(cluster.significant for cluster in clusters)
    title = f"{found or 'No'} significant cluster{'s' * (found > 1)} at {100 * alpha:g}%"
    ax.set_title(title, fontsize=10)
    _legend(ax, clusters, canvas)


def _number(ax: Axes, canvas: Canvas, cluster: Cluster, shown: Floats, taken: list[int]) -> None:
    """Number the cluster at the middle of its visible part; beside it, if it would be hidden."""
    placed = cluster.members[np.isfinite(canvas.centres[cluster.members, 0])]
    if not len(placed):
        return
    choices = (placed[shown[placed] == cluster.number], np.setdiff1d(placed, taken), placed)
    sites = next(choice for choice in choices if len(choice))
    xy = canvas.centres[sites]
    site = int(sites[np.hypot(*(xy - xy.mean(axis=0)).T).argmin()])
    is_small = len(sites) < 0.008 * len(shown)
    shift = np.array([14 * (is_small + taken.count(site)), 14 * is_small])
    gaps = canvas.centres[site] - canvas.centres[(shown > 0) & (shown != cluster.number)]
    gaps = gaps[np.hypot(*gaps.T) > 0]
    away = (gaps / (gaps**2).sum(axis=1, keepdims=True)).sum(axis=0)  # from the other clusters
    shift = np.where(away < 0, -shift, shift)
    taken.append(site)
    leader = {"arrowstyle": "-", "color": cluster.colour, "linewidth": 0.7, "shrinkB": 0}
    ax.annotate(
        str(cluster.number),
        tuple(canvas.centres[site]),
        tuple(shift),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8,
        fontweight="bold" if cluster.significant else "normal",
        bbox={"boxstyle": "circle,pad=0.2", "fc": "white", "ec": cluster.colour, "lw": 0.8},
        arrowprops=leader if shift.any() else None,
        zorder=6,
    )


def _legend(ax: Axes, clusters: Sequence[Cluster], canvas: Canvas) -> None:
    handles = []
    for cluster in clusters[:_MOST_LISTED]:
        size = len(cluster.members)
        label = str(cluster.number) + f" ({cluster.test})" * bool(cluster.test)
        label += f": {size:,} site{'s' * (size > 1)}, p = {cluster.pvalue:.3g}"
        label += ", not significant" * (not cluster.significant)
        handles.append(Patch(facecolor=cluster.tint, edgecolor=cluster.colour, label=label))
    if len(clusters) > _MOST_LISTED:
        handles.append(Patch(visible=False, label=f"and {len(clusters) - _MOST_LISTED} more"))
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=2.5 if canvas.has_axes else 0.5,
            ncols=2 if len(handles) > 4 else 1,
            columnspacing=1.2,
            frameon=False,
            fontsize=8,
            title=canvas.note or None,
            title_fontsize=7.5,
        )


def _null(clusters: Sequence[Cluster], statistic: str, alpha: float, ax: Axes) -> None:
    """The first cluster's replicates, with a line at each cluster's statistic."""
    null = clusters[0].null
    finite = null[np.isfinite(null)]
    observed = np.array([cluster.statistic for cluster in clusters])
    top = np.r_[finite, observed[np.isfinite(observed)], 0].max()
    n_bins = int(np.clip(np.sqrt(len(finite)), 5, 30))
    if len(finite) and finite.min() > 0 and top > _FAR * finite.max():
        edges = np.exp(np.histogram_bin_edges(np.log(finite), n_bins // 2))
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if top < 1e3 * edges[0] else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        statistic += " (log scale)"
    else:
        edges = np.histogram_bin_edges(finite, n_bins)
    counts = np.histogram(np.clip(finite, edges[0], edges[-1]), edges)[0]
    ax.stairs(counts, edges, fill=True, color="#c9cdd1")
    ax.set_ylim(0, 1.3 * max(counts.max(), 1))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))

    caption = "Grey: the best window of each replicate"
    if (allowed := int(alpha * (len(null) + 1) + 1e-9)) >= 1:
        ax.axvline(np.sort(null)[-allowed], ymax=0.78, color="black", linewidth=0.8, linestyle=":")
        caption += f"; dotted: the {100 * alpha:g}% level"
    for rank, i in enumerate(np.argsort(observed)):
        cluster, at, height = clusters[i], min(observed[i], top), 0.92 - 0.06 * (rank % 3)
        style = "-" if cluster.significant else "--"
        ax.axvline(at, ymax=height, color=cluster.colour, linewidth=1.4, linestyle=style)
        ax.annotate(
            str(cluster.number) + " (infinite)" * bool(np.isinf(observed[i])),
            (at, height),
            xycoords=ax.get_xaxis_transform(),
            ha="center",
            va="bottom",
            fontsize=8,
            color=cluster.colour,
            fontweight="bold",
        )
    title = f"{clusters[0].test.capitalize() or 'Clusters'} against {len(null):,} replicates"
    ax.set_title(title, fontsize=10, pad=15, **PLAIN)
    ax.annotate(caption, (0.5, 1), (0, 4), "axes fraction", "offset points", **CAPTION)
    ax.set_xlabel(statistic, fontsize=9, **PLAIN)
    ax.set_ylabel("Replicates", fontsize=9)
    light_axes(ax)


def _spans(clusters: Sequence[Cluster], periods: pd.Index, ax: Axes) -> None:
    for cluster in clusters:
        assert cluster.span is not None
        first, last = cluster.span
        style: dict[str, Any] = {"color": cluster.tint, "edgecolor": cluster.colour}
        ax.barh(cluster.number, last - first + 1, 0.6, first - 0.5, clip_on=False, **style)
    ax.set(xlim=(-0.5, len(periods) - 0.5), ylim=(len(clusters) + 0.6, 0.4))
    n_ticks = int(np.clip(40 // (max(map(len, periods)) + 2), 2, 8))
    ax.xaxis.set_major_locator(MaxNLocator(n_ticks, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(named_ticks(periods))
    ax.set_yticks(range(1, len(clusters) + 1, -(-len(clusters) // _MOST_LISTED)))
    ax.set_title("When", fontsize=10)
    ax.set_xlabel(str(periods.name), fontsize=9, **PLAIN)
    ax.set_ylabel("Cluster", fontsize=9)
    light_axes(ax)
