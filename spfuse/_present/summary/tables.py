"""A statsmodels Summary whose tables have titles, and in which the user's text stays text.

statsmodels' own rendering escapes no HTML and little LaTeX, and joins all the tables of a LaTeX
summary as if they had the same columns.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from spfuse._io.output import as_cell

WIDTH = 78
_GAP = 2
_MOST_PADDING = 6
_MINUS = re.compile(r"--|-[\d,]+\.?\d*")  # our own cells that start with a dash
_LATEX = str.maketrans(
    {
        **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
        **{symbol: f"${symbol}$" for symbol in "<>|"},
        **{symbol: f"{{{symbol}}}" for symbol in "[]*"},  # else an option of the \\ before them
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        '"': "''",
        "\n": " ",  # a blank line would end the table's cell
    }
)


class Table(SimpleTable):
    """Cells of text. ``aligns`` has an l or an r for each column; ``subtitle`` lists names."""

    def __init__(
        self,
        title: str,
        header: Sequence[str] | None,
        body: Sequence[Sequence[str]],
        aligns: str,
        subtitle: str = "",
    ) -> None:
        super().__init__(body, header, title=title, data_aligns=aligns)
        self._aligns, self._has_header, self._subtitle = aligns, header is not None, subtitle

    def _widths(self) -> list[int]:
        return [max(map(len, cells)) for cells in zip(*self.data, strict=True)]

    def as_text(self, width: int = 0, **csv_format: object) -> str:
        if csv_format:
            return super().as_text(**csv_format)
        widths = self._widths()
        spare = max(0, width - sum(widths) - _GAP * (len(widths) - 1))
        right = [j for j, align in enumerate(self._aligns) if align == "r"]
        if self._has_header:  # a table of few columns stays narrow, so that the eye can cross it
            spare = min(spare, _MOST_PADDING * len(right))
        for turn in range(spare if right else 0):
            widths[right[-1 - turn % len(right)]] += 1
        lines = [
            (" " * _GAP).join(
                cell.ljust(size) if align == "l" else cell.rjust(size)
                for cell, size, align in zip(row, widths, self._aligns, strict=True)
            )
            for row in self.data
        ]
        width = len(lines[0])
        if self._has_header:
            lines.insert(1, "-" * width)
        title = self.title if self._has_header or not right else self.title.center(width)
        above = [title, *wrap_list(self._subtitle, width)]
        return "\n".join(line.rstrip() for line in [*above, "=" * width, *lines, "=" * width])

    def as_html(self, **_: object) -> str:
        caption = "<br/>".join(html.escape(text) for text in (self.title, self._subtitle) if text)
        lines = ['<table class="simpletable">', f"<caption>{caption}</caption>"]
        for i, row in enumerate(self.data):
            cells = []
            for cell, align in zip(row, self._aligns, strict=True):
                tag = "th" if align == "l" or (i == 0 and self._has_header) else "td"
                side = "left" if align == "l" else "right"
                cells.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_csv(self, **_: object) -> str:
        return _csv([*([text] for text in (self.title, self._subtitle) if text), *self.data])

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self.data]
        if self._has_header:
            rows.insert(1, r"\midrule")
        across = rf"\multicolumn{{{len(self._aligns)}}}{{l}}"
        title = rf"{across}{{\textbf{{{_latex(self.title)}}}}} \\"
        for line in wrap_list(self._subtitle, WIDTH):
            title += "\n" + rf"{across}{{{_latex(line)}}} \\"
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", title, r"\toprule", *rows, r"\bottomrule"]
        tabular = "\n".join([*lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular


class Sentences(Table):
    """Names, each with a text. A browser breaks its lines; in other forms they are broken here."""

    def __init__(self, title: str, entries: Sequence[tuple[str, str]]) -> None:
        width = max(WIDTH - _GAP - max(len(name) for name, _ in entries), WIDTH // 2)
        body = [
            ["" if i else name, line.ljust(width)]
            for name, text in entries
            for i, line in enumerate(textwrap.wrap(text, width, break_on_hyphens=False))
        ]
        super().__init__(title, None, body, "ll")
        self._entries = entries

    def as_html(self, **_: object) -> str:
        style = 'style="text-align: left; vertical-align: top; white-space: normal"'
        rows = (
            f"<tr><th {style}>{html.escape(name)}</th><td {style}>{html.escape(text)}</td></tr>"
            for name, text in self._entries
        )
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return "\n".join(['<table class="simpletable">', caption, *rows, "</table>"])

    def as_csv(self, **_: object) -> str:
        return _csv([[self.title], *self._entries])


class TitledSummary(Summary):
    """Titled tables, a heading and numbered notes. The LaTeX needs booktabs."""

    def __init__(
        self, tables: Iterable[Table], notes: Iterable[str], heading: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        numbered = (f"[{i}] {note}" for i, note in enumerate(notes, start=1))
        self.add_extra_txt([*heading, "Notes:", *numbered])

    def as_text(self) -> str:
        width = max(WIDTH, *(sum(t._widths()) + _GAP * (len(t._aligns) - 1) for t in self.tables))
        notes = "\n".join(
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._notes
        )
        return "\n\n".join([*(table.as_text(width) for table in self.tables), notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [rf"\noindent {_latex(note)}" for note in self._notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([note] for note in self._notes)
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines()


def two_columns(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> list[list[str]]:
    """The cells at the head of a summary: two lists of names and values, side by side."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return [[a and f"{a}:", b, c and f" {c}:", d] for (a, b), (c, d) in pairs]


def wrap_list(text: str, width: int) -> list[str]:
    """Break lines only after commas, so that a name such as New York stays whole."""
    lines = textwrap.wrap(re.sub("(?<!,) ", "\0", text), width, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _csv(rows: Iterable[Sequence[str]]) -> str:
    """Quoting every cell keeps it whole even in a spreadsheet that splits at semicolons."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        cells = map(str.strip, row)
        writer.writerow(cell if _MINUS.fullmatch(cell) else as_cell(cell) for cell in cells)
    return text.getvalue().removesuffix("\n")


def _latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", text.translate(_LATEX))
