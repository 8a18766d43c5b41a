"""Panels for effects of time, effects of levels, and maps that change from period to period."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.sparse import csgraph

from spfuse._core.topology import Topology
from spfuse._present.drawing.scales import Scale, ratio_limits, ratio_ticks, with_muted
from spfuse._present.drawing.style import FAINT, LINE, PLAIN, light_axes, named_ticks
from spfuse._present.plots.maps import colour_bar
from spfuse._util.arrays import Bools, Floats

_MERGED = "#b35806"
_MOST_NAMED = 40
_MOST_MARKED = 60


def time_effect(ax: Axes, table: pd.DataFrame, order: int, ratio: str = "") -> None:
    """Draw a table of ``result.effects`` as steps, or as a curve with a dot at each knot.

    ``ratio`` names the kind of ratio that the table holds, if it does not hold differences.
    """
    x, y = time_axis(ax, table.index), table["estimate"].to_numpy()
    starts = np.flatnonzero(np.diff(table["segment"])) + 1
    edges = _cell_edges(x)

    def spread(column: str) -> Floats:
        return np.repeat(table[column].to_numpy(), 1 if order else 2)

    along = x if order else np.repeat(edges, 2)[1:-1]
    ax.axhline(bool(ratio), color=FAINT, linewidth=0.5)
    ax.plot(along, spread("estimate"), color=LINE, linewidth=1.5)
    if "lower" in table:
        band: dict[str, Any] = {"color": LINE, "alpha": 0.22, "linewidth": 0}
        ax.fill_between(along, spread("lower"), spread("upper"), **band)
    if order and len(starts) <= _MOST_MARKED:
        ax.plot(x[starts], y[starts], "o", color=LINE, markersize=3)
    ax.set_xlim(edges[0], edges[-1])
    count = f"{len(starts):,} {'knot' if order else 'change point'}{'s' * (len(starts) != 1)}"
    _title(ax, f"{'Trend' if order else 'Steps'} in {table.index.name}: {count}", table)
    ax.set_ylabel(f"{ratio} to the start" if ratio else "change since the start", fontsize=8)
    if ratio:
        ax.set(yscale="log", ylim=ratio_limits(table))
        ratio_ticks(ax.yaxis)


def level_effect(ax: Axes, table: pd.DataFrame, ordered: bool, ratio: str = "") -> None:
    """Draw a dot for each level. A line joins merged levels, and the baseline's are hollow."""
    if not ordered:
        table = table.sort_values(["estimate", "group"], ascending=[False, True], kind="stable")
    y = np.arange(len(table))
    ax.axvline(bool(ratio), color=FAINT, linewidth=0.5)
    groups = pd.factorize(table["group"])[0]
    for i in range(groups.max() + 1):
        rows, at = table[groups == i], y[groups == i]
        is_baseline = rows["group"].iloc[0] == 0
        colour = "0.3" if is_baseline else _MERGED if len(rows) > 1 else LINE
        if "lower" in table:
            ax.hlines(at, rows["lower"], rows["upper"], colour, linewidth=1)
        face = "white" if is_baseline else colour
        size = 5 if len(table) <= _MOST_NAMED else 2
        ax.plot(rows["estimate"], at, "o-", color=colour, mfc=face, ms=size, linewidth=2)
    _name_rows(ax, table.index)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    against = f"{ratio} to" if ratio else "difference from"
    ax.set_xlabel(f"{against} the baseline (hollow)", fontsize=8)
    if ratio:
        ax.set(xscale="log", xlim=ratio_limits(table))
        ratio_ticks(ax.xaxis)
    count = f"{groups.max() + 1:,} group{'s' * int(groups.max() > 0)}"
    _title(ax, f"{table.index.name}: {len(table):,} levels in {count}", table)
    light_axes(ax)


def heat_map(
    ax: Axes,
    values: pd.DataFrame,
    order: np.ndarray,
    scale: Scale,
    title: str,
    muted: Bools | None = None,
) -> None:
    """Draw a row for each site, in the ``order`` of `site_order`, and a column for each period."""
    values = values.iloc[order]
    shown, own = values.to_numpy(), scale
    if muted is not None:
        shown, own = with_muted(shown, muted[order], scale)
    edges = _cell_edges(time_axis(ax, values.columns))
    rows = np.arange(len(values) + 1) - 0.5
    ax.pcolormesh(edges, rows, shown, cmap=own.cmap, norm=own.norm, rasterized=True)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(rows[-1], rows[0]))
    _name_rows(ax, values.index)
    ax.set_ylabel(f"{len(values):,} sites, neighbours together", fontsize=8)
    if scale.constant is None:
        colour_bar(ax.inset_axes((1.012, 0.1, 0.016, 0.8)), scale, "vertical")
    else:
        title += f": {scale.everywhere}"
    ax.set_title(title, fontsize=10, **PLAIN)


def site_order(topology: Topology, values: Floats) -> np.ndarray:
    """Walk the spanning forest that links each site to the neighbours most like it."""
    n, (one, other) = topology.n_nodes, topology.edges.T
    distance = np.zeros(len(one))
    for column in values.T:
        distance += np.abs(column[one] - column[other])
    distance += distance.max(initial=0) or 1.0  # a zero would be no edge
    forest = csgraph.minimum_spanning_tree(sparse.csr_matrix((distance, (one, other)), (n, n)))
    forest = forest.tocoo()
    # Joining the runs of sites along the shortest links first keeps each likely region in one run.
    runs, run_of = [[site] for site in range(n)], np.arange(n)
    for link in np.argsort(forest.data, kind="stable"):
        u, v = sorted((forest.row[link], forest.col[link]), key=lambda s: -len(runs[run_of[s]]))
        long, short = runs[run_of[u]], runs[run_of[v]]
        at_end = 2 * long.index(u) >= len(long) - 1
        if (2 * short.index(v) >= len(short)) == at_end:
            short.reverse()
        long[len(long) * at_end : len(long) * at_end] = short
        run_of[short] = run_of[u]
        short.clear()
    return np.array([site for run in sorted(runs, key=len, reverse=True) for site in run])


def time_axis(ax: Axes, periods: pd.Index) -> Floats:
    """Label the horizontal axis with ``periods``, and return where each lies on it."""
    ax.set_xlabel(str(periods.name), fontsize=9, **PLAIN)
    light_axes(ax)
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    if pd.api.types.infer_dtype(periods).startswith("date") and periods.is_monotonic_increasing:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.xaxis.get_offset_text().set_fontsize(8)
        return np.asarray(dates.date2num(pd.to_datetime(periods).tz_localize(None)))
    if periods.dtype.kind in "iuf" and periods.is_monotonic_increasing:
        x = periods.to_numpy(np.float64)
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (x % 1).any())
        )
        ax.ticklabel_format(axis="x", useOffset=False)
        return x
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(named_ticks(periods))
    return np.arange(len(periods), dtype=np.float64)


def _cell_edges(x: Floats) -> Floats:
    """Each period reaches from just before its own time to just before the next one's."""
    half = np.diff(x).min() / 2 if len(x) > 1 else 0.5
    return np.r_[x - half, x[-1] + half]


def _name_rows(ax: Axes, names: pd.Index) -> None:
    ax.set_yticks(np.arange(0, len(names), 1 if len(names) <= _MOST_NAMED else len(names) // 12))
    ax.yaxis.set_major_formatter(named_ticks(names))


def _title(ax: Axes, text: str, table: pd.DataFrame) -> None:
    if "lower" in table:
        text += "\nwith 95% intervals" + ", where determined" * bool(table["lower"].isna().any())
    ax.set_title(text, fontsize=10, **PLAIN)
