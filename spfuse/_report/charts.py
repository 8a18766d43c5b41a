"""Plotly charts of effects, and of the search. Plotly reads tags in text, so all is escaped."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from spfuse._present.drawing.scales import ratio_limits, ratio_locator
from spfuse._present.summary.cells import number
from spfuse._util.words import counted, labels

_LINE, _BAND, _MERGED, _BASELINE = "#2166ac", "rgba(33,102,172,0.22)", "#b35806", "#4d4d4d"
_MOST_TICKS = 6
_MOST_NAMED = 60
_MOST_MARKED = 60


def estimate_texts(table: pd.DataFrame, what: str, fixed: Any) -> list[str]:
    """For each row, a line on its estimate and one on its interval. ``fixed`` rows have none."""
    texts = [f"{what or 'estimate'}: {number(value)}" for value in table["estimate"].tolist()]
    if "lower" not in table:
        return texts
    limits = zip(table["lower"].tolist(), table["upper"].tolist(), fixed, strict=True)
    return [f"{text}\n{_interval(*row)}" for text, row in zip(texts, limits, strict=True)]


def _interval(lower: float, upper: float, fixed: bool) -> str:
    if fixed:
        return "held fixed, so no interval"
    if np.isnan(lower):
        return "no interval: the data do not determine it"
    return f"95% interval: {number(lower)} to {number(upper)}"


def curve(
    table: pd.DataFrame, texts: Sequence[str], steps: bool, unit: str, is_ratio: bool
) -> dict[str, Any]:
    """Estimates along the table's index, in their band."""
    x, across = _positions(table.index)
    line = {"shape": "hvh" if steps else "linear", "color": _LINE}
    data: list[dict[str, Any]] = []
    if "lower" in table:
        # A band is cut where an interval is missing, and never bridges the gap.
        known = table["lower"].notna().to_numpy()
        for run in np.split(np.arange(len(table)), np.flatnonzero(np.diff(known)) + 1):
            edge: dict[str, Any] = {"x": [x[i] for i in run], "mode": "lines", "hoverinfo": "skip"}
            edge |= {"line": line | {"width": 0}, "fillcolor": _BAND}
            if known[run[0]]:
                data.append(edge | {"y": _numbers(table["lower"].iloc[run])})
                data.append(edge | {"y": _numbers(table["upper"].iloc[run]), "fill": "tonexty"})
    mode = "lines+markers" if len(table) <= _MOST_MARKED else "lines"
    points = {"x": x, "y": _numbers(table["estimate"]), "mode": mode, "marker": {"size": 4}}
    data.append(points | {"line": line} | _hover(table.index, texts))
    layout = {"xaxis": across, "yaxis": _values(table, unit, is_ratio), "hovermode": "x"}
    return {"data": data, "layout": layout}


def dots(table: pd.DataFrame, texts: Sequence[str], unit: str, is_ratio: bool) -> dict[str, Any]:
    """A dot on its interval for each level; the baseline's are hollow."""
    group = table["group"]
    colours = np.where(group == 0, _BASELINE, np.where(group.duplicated(False), _MERGED, _LINE))
    marker = {"color": colours.tolist(), "size": 9}
    marker["symbol"] = np.where(group == 0, "circle-open", "circle").tolist()
    y = list(range(len(table)))
    trace = {"x": _numbers(table["estimate"]), "y": y, "mode": "markers", "marker": marker}
    if "lower" in table:
        trace["error_x"] = {
            "array": _numbers(table["upper"] - table["estimate"]),
            "arrayminus": _numbers(table["estimate"] - table["lower"]),
            "color": "#8c8c8c",
            "width": 0,
        }
    layout = {
        "xaxis": _values(table, unit, is_ratio),
        "yaxis": _named(table.index, _MOST_NAMED) | {"range": [len(table) - 0.5, -0.5]},
        "height": 130 + 20 * min(max(len(table), 5), _MOST_NAMED),
        "hovermode": "y",
    }
    return {"data": [trace | _hover(table.index, texts)], "layout": layout}


def chance_bars(chance: pd.Series, texts: Sequence[str]) -> dict[str, Any]:
    """A bar for each period's probability."""
    x, across = _positions(chance.index)
    marker = {"color": _LINE, "line": {"color": _LINE, "width": 1}}  # so that a thin one shows
    bars = {"type": "bar", "x": x, "y": _numbers(chance), "marker": marker}
    layout = {"xaxis": across, "yaxis": _title("probability") | {"range": [0, 1.02]}}
    return {"data": [bars | _hover(chance.index, texts)], "layout": layout | {"hovermode": "x"}}


def search_scores(table: pd.DataFrame) -> dict[str, Any]:
    """A dot for the map that each move gave, and a line for the best map so far."""
    moves = pd.RangeIndex(1, len(table) + 1, name="move")
    texts = [
        f"{move}: {score:,.2f}\nbest so far: {best:,.2f}, with {counted(count, 'region')}"
        for move, score, best, count in table[["move", "score", "best_score", "n_regions"]].values
    ]
    x, across = _positions(moves)
    best: dict[str, Any] = {"x": x, "y": _numbers(table["best_score"]), "name": "best so far"}
    best |= {"mode": "lines", "line": {"shape": "hv", "color": _LINE}, "hoverinfo": "skip"}
    tried: dict[str, Any] = {"x": x, "y": _numbers(table["score"]), "name": "this move"}
    tried |= {"mode": "markers", "marker": {"color": _MERGED}} | _hover(moves, texts)
    layout = {"xaxis": across, "yaxis": _title("score (lower is better)")}
    return {"data": [best, tried], "layout": layout | {"showlegend": True, "hovermode": "x"}}


def _plain(text: str) -> str:
    return escape(text, quote=False).replace("\n", "<br>")


def _title(text: str) -> dict[str, Any]:
    return {"title": {"text": _plain(text), "standoff": 10}}


def _hover(index: pd.Index, texts: Sequence[str]) -> dict[str, Any]:
    prefix = "" if index.name is None else f"{index.name} "
    pairs = zip(labels(index), texts, strict=True)
    return {"hoverinfo": "text", "hovertext": [_plain(f"{prefix}{a}\n{b}") for a, b in pairs]}


def _numbers(values: pd.Series) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.astype(float).tolist()]


def _positions(index: pd.Index) -> tuple[list[Any], dict[str, Any]]:
    """Where each period lies, and its axis."""
    axis = _title("site" if index.name is None else str(index.name)) | {"zeroline": False}
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.is_monotonic_increasing and pd.api.types.infer_dtype(index).startswith("date"):
        return labels(pd.to_datetime(index).tz_localize(None)), axis | {"type": "date"}
    if index.is_monotonic_increasing and index.dtype.kind in "iuf":
        if len(index) <= _MOST_TICKS:
            axis["tickvals"] = index.tolist()
        return index.tolist(), axis
    return list(range(len(index))), axis | _named(index, _MOST_TICKS)


def _named(index: pd.Index, most: int) -> dict[str, Any]:
    at = list(range(0, len(index), -(-len(index) // most)))
    names = [_plain(name) for name in labels(index[at])]
    return {"tickvals": at, "ticktext": names, "zeroline": False}


def _values(table: pd.DataFrame, unit: str, is_ratio: bool) -> dict[str, Any]:
    if not is_ratio:
        return _title(unit)
    low, high = ratio_limits(table)
    ticks = [float(tick) for tick in ratio_locator(low, high).tick_values(low, high) if tick > 0]
    axis = {"type": "log", "range": np.log10([low, high]).tolist(), "tickvals": ticks}
    return _title(unit) | axis | {"ticktext": [f"{tick:,.6g}" for tick in ticks]}
