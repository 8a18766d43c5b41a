"""The colours, axes and lettering that all pictures share.

The user's text is kept as it is written: a column may be named $a_b$, or _x.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from spfuse._util.words import labels

LINE = "#2166ac"
FAINT = "#8c8c8c"
GROUND = "#f4f4f1"  # a map on which nothing is marked

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CAPTION: dict[str, Any] = {"ha": "center", "fontsize": 7.5, "color": "0.35", **PLAIN}


def light_axes(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set(linewidth=0.5, color=FAINT)
    ax.tick_params(labelsize=8, width=0.5, length=2.5, color=FAINT)


def named_ticks(names: Any) -> FuncFormatter:
    """Write ``names[i]`` at position i. A formatter cannot set `PLAIN`, so it escapes instead."""

    def name(position: float, _: object) -> str:
        if position % 1 or not 0 <= position < len(names):
            return ""
        return labels([names[int(position)]])[0].replace("$", r"\$")

    return FuncFormatter(name)


def plain_legend(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """A legend of the labelled artists, or of ``handles`` even if a label starts with _."""
    handles = handles or ax.get_legend_handles_labels()[0]
    legend = ax.legend(handles, ["label"] * len(handles), frameon=False, fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
