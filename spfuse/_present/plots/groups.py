"""One map of groups of sites, and their coefficients in the same colours."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from spfuse._core.topology import Topology
from spfuse._present.drawing.canvas import Canvas
from spfuse._present.drawing.scales import Scale, ratio_limits, ratio_ticks
from spfuse._present.drawing.style import CAPTION, FAINT, PLAIN, light_axes
from spfuse._present.plots.maps import checked_scale
from spfuse._util.arrays import Floats, Ints

# Paul Tol's "muted" scheme, whose colours stay distinct under the common colour blindnesses.
_MUTED = ["#8ce", "#c67", "#dc7", "#173", "#328", "#4a9", "#825", "#993", "#a49"]
_MOST_IN_PALETTE = 20
_MOST_NUMBERS = 120  # on one map
_SPACING = 0.036  # between numbers, as a share of the map's longer side
MOST_ROWS = 25  # groups in a panel of coefficients


def group_colours(labels: Ints, topology: Topology, cmap: Any = None) -> Floats:
    """A colour for each group. Once they run out, each takes the one that it touches least."""
    count = int(labels.max()) + 1
    if cmap is None:
        palette = to_rgba_array(_MUTED)
    elif (given := checked_scale(np.arange(2.0), cmap).cmap).N <= _MOST_IN_PALETTE:
        palette = given(np.arange(given.N))
    else:
        palette = given(np.linspace(0, 1, min(count, len(_MUTED))))
    pairs = labels[topology.edges]
    earlier, later = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).T
    start = np.searchsorted(np.sort(later), np.arange(count + 1))
    earlier, chosen = earlier[np.argsort(later)], np.arange(count) % len(palette)
    for g in range(len(palette), count):
        touched = np.bincount(chosen[earlier[start[g] : start[g + 1]]], minlength=len(palette))
        chosen[g] = (g + np.roll(touched, -g).argmin()) % len(palette)
    return np.asarray(palette[chosen])


def group_map(
    ax: Axes,
    canvas: Canvas,
    topology: Topology,
    labels: Ints,
    colours: Floats,
    title: str,
    borders: bool,
) -> None:
    """Colour each site by its group, and write the group's number on its patches."""
    scale = Scale(ListedColormap(colours), Normalize(-0.5, len(colours) - 0.5))
    canvas.paint(ax, labels.astype(np.float64), scale)
    if borders:
        canvas.borders(ax, labels)
    numbered = _numbered_sites(canvas, topology, labels)
    box = {"boxstyle": "round,pad=0.18,rounding_size=0.5", "fc": "white", "lw": 0, "alpha": 0.85}
    size = 9 if len(numbered) <= 15 else 7.5 if len(numbered) <= 40 else 6
    for site in numbered:
        x, y = canvas.centres[site]
        ax.text(x, y, str(labels[site]), ha="center", va="center", size=size, bbox=box, zorder=5)
    ax.set_title(title, fontsize=10, **PLAIN)

    notes = [canvas.note] * bool(canvas.note)
    if len(np.unique(colours, axis=0)) < len(colours):
        notes.append("Colours repeat: go by the numbers")
    if bare := len(np.unique(labels)) - len(np.unique(labels[numbered])):
        notes.append(f"No room for the numbers of {bare:,} of the groups")
    if notes:
        text, drop = "\n".join(notes), (0, -22 if canvas.has_axes else -4)
        ax.annotate(text, (0.5, 0), drop, "axes fraction", "offset points", va="top", **CAPTION)


def _numbered_sites(canvas: Canvas, topology: Topology, labels: Ints) -> list[int]:
    """A site well inside each patch that has room: first each group's largest, then the rest."""
    placed = np.flatnonzero(np.isfinite(canvas.centres).all(axis=1))
    xy, patch = canvas.centres[placed], topology.regions(labels)[placed]
    span = np.ptp(xy, axis=0)
    xy = xy / np.where(span > 0, span, 1) * [1, canvas.shape] / max(1, canvas.shape)
    size = np.bincount(patch)
    order = np.unique(patch, return_index=True)[1]
    order = order[np.argsort(-size[patch[order]], kind="stable")]
    order = order[np.argsort(pd.Index(labels[placed][order]).duplicated(), kind="stable")]

    ends = topology.edges[labels[topology.edges[:, 0]] != labels[topology.edges[:, 1]]]
    rim = xy[np.isin(placed, ends)]
    depth = KDTree(rim).query(xy)[0] if len(rim) else np.zeros(len(xy))
    chosen: list[int] = []
    for one in patch[order[:_MOST_NUMBERS]]:
        sites = np.flatnonzero(patch == one)
        if chosen:
            sites = sites[KDTree(xy[chosen]).query(xy[sites])[0] >= _SPACING]
        if len(sites):
            off_centre = np.hypot(*(xy[sites] - xy[patch == one].mean(axis=0)).T)
            chosen.append(sites[np.argmax(depth[sites] - 1.5 * off_centre)])
    return list(placed[chosen])


def group_coefficients(
    ax: Axes,
    table: pd.DataFrame,
    colours: Floats,
    name: str,
    named: bool,
    unit: str = "",
    is_ratio: bool = False,
) -> None:
    """A dot for each of the largest groups, on its interval; hollow if the data leave it open."""
    total, table = len(table), table.iloc[:MOST_ROWS]
    y, colours = np.arange(len(table)), colours[: len(table)]
    faces = colours.copy()
    note = ""
    if "lower" in table:
        ax.hlines(y, table["lower"], table["upper"], colours.tolist(), linewidth=2.2)
        faces[table["lower"].isna()] = 1.0
        note = "95% intervals" + "\nhollow: not determined" * bool(table["lower"].isna().any())
    area = 42 if len(table) <= 12 else 22
    ax.scatter(table["estimate"], y, area, faces, edgecolors="0.2", linewidths=0.5, zorder=3)
    ax.margins(x=0.15)
    low, high = ax.get_xlim()
    if is_ratio or low < 0 < high:
        ax.axvline(is_ratio, color=FAINT, linewidth=0.5)
    ax.set_yticks(y, [f"{g} ({sites:,})" * named for g, sites in enumerate(table["sites"])])
    if named:
        cut = f": the {len(table)} largest of {total:,}" * (len(table) < total)
        ax.set_ylabel(f"group (sites){cut}", fontsize=8)
    spare = 0.6 + max(0, 5 - len(table)) / 2  # keeps a few groups close enough to compare
    ax.set_ylim(len(table) - 1 + spare, -spare)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.xaxis.get_offset_text().set_fontsize(8)
    ax.grid(axis="y", color="0.92", linewidth=0.5)
    ax.set_axisbelow(True)
    ax.set_title(name, fontsize=10 if len(name) <= 20 else 8, **PLAIN)
    ax.set_xlabel("\n".join([*textwrap.wrap(unit, 28), note]).strip(), fontsize=8, **PLAIN)
    if is_ratio:
        ax.set(xscale="log", xlim=ratio_limits(table))
        ratio_ticks(ax.xaxis)
    light_axes(ax)
