"""The pieces that a report is made of. Each takes plain text, and escapes it."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from html import escape
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spfuse._errors import InputError
from spfuse._present.drawing.canvas import Canvas


@dataclass
class Page:
    """A report in the making: its sections, and the data that its script draws."""

    sections: list[tuple[str, str]] = field(default_factory=list)  # headings, and their HTML
    figures: list[dict[str, Any]] = field(default_factory=list)
    geometry: dict[str, Any] | None = None
    canvas: Canvas | None = None  # that the geometry was made from

    def section(self, heading: str, parts: Iterable[str]) -> None:
        """Add the parts, if any. Where the result cannot give the rest, the page says why."""
        made = []
        try:
            for part in parts:
                made.append(part)
        except InputError as error:
            made.append(paragraph(f"Left out of this report. {error}", "omitted"))
        if made:
            self.sections.append((heading, "\n".join(made)))

    def figure(self, title: str, spec: dict[str, Any], below: str = "") -> str:
        """A figure that the script draws from ``spec``. ``below`` is HTML."""
        self.figures.append(spec)
        plot = f'<div class="plot" data-figure="{len(self.figures) - 1}"></div>'
        return f"<figure><figcaption>{escape(title)}</figcaption>{plot}{below}</figure>"


def paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""


def side_by_side(figures: Iterable[str], kind: str = "") -> str:
    return f'<div class="{f"figures {kind}".strip()}">{"".join(figures)}</div>'


def scrolling(table: Any) -> str:
    """A table that scrolls by itself on a narrow screen."""
    return f'<div class="scroll" tabindex="0">{table.as_html()}</div>'


def tables(summary: Any) -> str:
    """A summary's tables and its notes."""
    shown = map(scrolling, summary.tables)
    return "\n".join([*shown, *(paragraph(note, "note") for note in summary._notes)])


def pictures(draw: Callable[[list[Axes]], object], count: int, skip: int = 0) -> str:
    """The panels of a static plot after the first ``skip``, each an image, so that they reflow."""
    figures = [Figure((4.8, 3.7), layout="constrained") for _ in range(count)]
    axes = [figure.add_subplot() for figure in figures]
    draw(axes)
    images = []
    for figure, ax in zip(figures[skip:], axes[skip:], strict=True):
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=170, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        words = escape(ax.get_title() or f"{ax.get_ylabel()} against {ax.get_xlabel()}")
        images.append(f'<img src="{source}" alt="{words}">')
    return side_by_side(images)
