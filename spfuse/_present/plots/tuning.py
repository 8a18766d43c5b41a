"""The curve of a tuning criterion against lam."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._methods.criteria import TITLES, column_name
from spfuse._present.drawing.scales import ratio_ticks
from spfuse._present.drawing.style import light_axes, plain_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINES = ("alpha", "lam_group", "psi", "period")  # columns with a line for each value
_MOST_LABELLED = 10
_MOST_MARKED = 60
_HEADROOM = 4.0  # the height of a trimmed axis, over that of the median point


def tuning_curve(table: pd.DataFrame, ax: Axes | list[Axes] | None = None) -> Figure:
    """Draw a tuning table: ``lam``, a criterion's column, ``df`` and ``chosen``.

    Optional columns: ``<criterion>_se``, drawn as a band; ``alpha`` or ``period``, a line for each
    value; ``note``, which says why a point could not be picked; and ``penalty``, which names the
    lam that a row varied. Each penalty gets a panel; on a single ``ax`` only the first is drawn.
    """
    known = [(c, name) for c in TITLES for name in (column_name(c), column_name(c, False), c)]
    names = [(c, name) for c, name in known if name in table]
    if not names or "lam" not in table:
        raise InputError("This fit tuned no lam, so it has no tuning curve. Leave lam unset.")
    parts = list(table.groupby("penalty", sort=False)) if "penalty" in table else [("", table)]
    if ax is None:
        import matplotlib.pyplot as plt

        size = (1.2 + 5.2 * len(parts), 4.2)
        axes = plt.subplots(1, len(parts), figsize=size, layout="constrained", squeeze=False)[1][0]
    else:
        axes = ax if isinstance(ax, list) else [ax]
    for panel, (penalty, part) in zip(axes, parts, strict=False):
        _draw(panel, part, *names[0], str(penalty) or "lam")
    return axes[0].figure


def _draw(ax: Axes, table: pd.DataFrame, criterion: str, column: str, lam: str) -> None:
    key = next((k for k in _LINES if k in table and table[k].nunique() > 1), None)
    lines = list(table.groupby(key, observed=True)) if key else [(None, table)]
    many = len(lines) > _MOST_LABELLED
    for value, line in lines:
        line = line.sort_values("lam")
        style: dict[str, Any] = {"color": "C0", "alpha": 0.3, "linewidth": 0.8}
        if not many:
            marker = "." if len(line) <= _MOST_MARKED else ""
            text = (
                str(value).removesuffix(" 00:00:00") if key in (None, "period") else f"{value:.3g}"
            )
            style = {"marker": marker, "label": f"{key} = {text}" if key else None}
        (drawn,) = ax.plot(line["lam"], line[column], **style)
        if f"{criterion}_se" in line and (line["chosen"].any() and not many):
            middle, error = line[column], line[f"{criterion}_se"]
            band: dict[str, Any] = {"color": drawn.get_color(), "alpha": 0.15, "linewidth": 0}
            ax.fill_between(line["lam"], middle - error, middle + error, label="± 1 s.e.", **band)

    _mark_excluded(ax, table, column)
    if key != "period" and f"{criterion}_se" not in table:
        _trim(ax, table, column)
    chosen = table[table["chosen"].astype(bool)]
    label = f"chosen, for each {key}"
    if len(chosen) == 1:
        label = f"chosen: {lam} = {chosen['lam'].iloc[0]:.3g}"
        label += f", {key} = {chosen[key].iloc[0]:.3g}" if key not in (None, "period") else ""
        label += f", df = {chosen['df'].iloc[0]:.4g}" if "df" in chosen else ""
    ax.plot(chosen["lam"], chosen[column], "o", color="black", ms=4 if many else 7, label=label)

    positive = table["lam"][table["lam"] > 0]
    if len(positive) == len(table):
        ax.set_xscale("log")
        ratio_ticks(ax.xaxis)
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    title = TITLES[criterion]
    title += " error" if title.endswith("tion") else ""
    title = title.replace("error", "deviance") if column.endswith("deviance") else title
    ax.set(xlabel=lam, ylabel=title[0].upper() + title[1:])
    light_axes(ax)
    plain_legend(ax)


def _trim(ax: Axes, table: pd.DataFrame, column: str) -> None:
    """Cut off the few values so high that they would flatten the curve about its minimum."""
    values = table[column][np.isfinite(table[column])]
    low, span = values.min(), values.max() - values.min()
    usual = max(values.median(), values[table["chosen"].astype(bool)].max()) - low
    height = max(_HEADROOM * usual, 0.02 * span)
    if span > 2 * height:
        ax.set_ylim(low - 0.06 * height, low + height)
        lams, where = table["lam"][table[column] > low + height], ax.get_xaxis_transform()
        label = f"off the scale, up to {values.max():.5g}"
        style: dict[str, Any] = {"color": "0.45", "ms": 4, "transform": where, "clip_on": False}
        ax.plot(lams, np.full(len(lams), 1.02), "^", label=label, **style)


def _mark_excluded(ax: Axes, table: pd.DataFrame, column: str) -> None:
    """Cross out the points that could not be picked; those with no value, along the foot."""
    undefined = table[column].isna()
    note = table["note"].fillna("") if "note" in table else pd.Series("", table.index)
    note = note.where((note != "") | ~undefined, "undefined")
    for text, rows in table[note != ""].groupby(note):
        if rows[column].isna().all():
            foot = np.full(len(rows), 0.02)
            where = ax.get_xaxis_transform()
            ax.plot(rows["lam"], foot, "|", color="C3", transform=where, label=text)
        else:
            ax.plot(rows["lam"], rows[column], "x", color="0.45", ms=5, label=text)
