"""Find the table in a grid: its header, and the titles and footers around it."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from spfuse._errors import InputError, warn
from spfuse._io.tables.cells import is_missing
from spfuse._io.tables.grid import Column, Grid, Options, quote

_SAMPLE_ROWS = 200
_MOST_NOTES = 50  # rows above or below a table
_FIGURE = re.compile(r"[-+−(]?[$€£]?[.,]?\d[-+\d.,/:'\s]*([eET][-+\d:.Z]+)?[)%]?")  # noqa: RUF001
_YEAR = re.compile(r"(1[89]|2[01])\d\d([-/]\d\d){0,2}")
_TOTAL = re.compile(
    r"((grand |overall )?total(s|e| general| général)?|totaal|sum|summe|(ins)?gesamt"
    r"|итого|合计|合計):?",
    re.I,
)
_NOTE = re.compile(r"[*#©†`]|(sources?|notes?|quelle|fuente|exported|generated)\b", re.I)
_RULE = re.compile("[-=\u2013\u2014]{2,}")  # a line under the names, or a dash for "no unit"
_UNIT = re.compile(r"[(\[].*[)\]]")


def find_columns(grid: Grid, options: Options) -> list[Column]:
    """The named columns of the table, with a warning for each row that is left out."""
    blank = np.arange(len(grid.cells))
    for column in grid.cells.T:
        blank = blank[column[blank] == ""]
    if len(blank):
        grid = grid.rows(np.delete(np.arange(len(grid.cells)), blank))
    if not len(grid.cells):
        raise InputError("The file is empty.")
    numeric = _numeric_columns(grid)
    top = _header(grid, numeric) if options.header is None else _given_header(grid, options.header)
    start = top + 1 + _has_units(grid, top, numeric)
    stop = _end(grid, top, start)
    if start >= stop:
        raise InputError(f"There are no rows of data below the header, {grid.show(top)}.")
    body = grid.rows(slice(start, stop))
    _check_widths(grid, top, body)
    names = _names(grid, top, body, options)
    if top and options.header is None:
        warn(
            f"Skipped {_span(grid, 0, top)} above the header, which is taken to be "
            f"{grid.show(top)}. Pass header={grid.lines[top]} to confirm it, or another number."
        )
    if start > top + 1:
        warn(f"Skipped {grid.show(top + 1)} below the header: it holds units or labels, not data.")
    if stop < len(grid.cells):
        warn(f"Skipped {_span(grid, stop, len(grid.cells))} below the table, as totals or notes.")
    return [Column.of(name, body, j) for j, name in names.items()]


def _span(grid: Grid, start: int, stop: int) -> str:
    more = f" to {grid.show(stop - 1)}" if stop - start > 1 else ""
    return grid.show(start) + more


def _numeric_columns(grid: Grid) -> list[int]:
    """The columns that hold mostly figures or dates."""
    found = []
    for j, column in enumerate(grid.cells[1:_SAMPLE_ROWS].T):
        present = [cell for cell in column if not is_missing(cell)]
        if present and 2 * sum(bool(_FIGURE.fullmatch(cell)) for cell in present) >= len(present):
            found.append(j)
    return found


def _is_wordy(row: np.ndarray, numeric: list[int]) -> bool:
    """Whether a row has words, and no figure, where the rows of data have figures."""
    words = [cell for cell in row[numeric] if not is_missing(cell)]
    return bool(words) and not any(_FIGURE.fullmatch(cell) for cell in words)


def _given_header(grid: Grid, line: int) -> int:
    at = np.flatnonzero(grid.lines == line)
    if not len(at):
        raise InputError(f"header={line} names a {grid.unit} that is blank or past the end.")
    return int(at[0])


def _header(grid: Grid, numeric: list[int]) -> int:
    """The first row as full as the data, or a later one that names the columns better."""
    cells = grid.cells[:_SAMPLE_ROWS]
    filled = (cells != "").sum(axis=1)
    typical = np.quantile(filled, 0.75, method="higher")
    top = int(np.argmax(2 * filled > typical))
    if top == 1 and filled[0] == 1 == typical - 1 and not cells[0, 0]:
        top = 0 if not _is_wordy(cells[1], numeric) else 1  # an unnamed index and one column
    for row in range(top + 1, min(len(cells) - 1, _MOST_NOTES)):
        if _is_wordy(cells[row], numeric):
            names, rival = (len(set(cells[i]) - {""}) for i in (top, row))
            unnamed_index = not cells[top, 0] and names == filled[top] == rival - 1
            after_gap = grid.lines[row] > grid.lines[row - 1] + 1
            labels = all(not is_missing(cell) for cell in cells[row, numeric])
            if labels and ((rival > names and not unnamed_index) or (after_gap and rival >= names)):
                top = row
        elif filled[row] >= typical > 2:
            break
    figures = [cell for cell in cells[top, numeric] if not is_missing(cell)]
    if (
        figures
        and all(map(_FIGURE.fullmatch, figures))
        and not all(map(_YEAR.fullmatch, figures) if len(figures) > 1 else [False])
    ):
        raise InputError(
            f"The table seems to have no header: {grid.show(top)} holds numbers, not names. "
            f"Add a row of names, or pass header={grid.lines[top]} if these are the names."
        )
    return top


def _has_units(grid: Grid, top: int, numeric: list[int]) -> bool:
    """Whether the row below the header labels the columns. One stray word is not enough."""
    if top + 2 >= len(grid.cells):
        return False
    if _RULE.fullmatch("".join(grid.cells[top + 1])):
        return True
    if not _is_wordy(grid.cells[top + 1], numeric):
        return False
    words = [cell for cell in grid.cells[top + 1, numeric] if not is_missing(cell)]
    return not any(re.search(r"\d\d|\d[.,]\d", word) for word in words) and (
        len(words) > 1 or bool(_UNIT.fullmatch(words[0]))
    )


def _end(grid: Grid, top: int, start: int) -> int:
    """The row after the last row of data."""
    stop = len(grid.cells)
    named = int((grid.cells[top] != "").sum())
    if named < 2:
        return stop
    for row in range(stop - 1, max(start, stop - _MOST_NOTES), -1):
        at = np.flatnonzero(grid.cells[row] != "")
        label = grid.cells[row, at[0]]
        if _TOTAL.fullmatch(label) and not (grid.cells[start:row, at[0]] == label).any():
            stop = row
            continue
        short = grid.widths is not None and grid.widths[row] < named
        if not (len(at) == 1 or short or 2 * len(at) <= named) or _FIGURE.fullmatch(label):
            break
        after_gap = grid.lines[row] > grid.lines[row - 1] + 1
        sentence = len(at) == 1 and (short or label.count(" ") >= 4)
        if _NOTE.match(label) or sentence or (after_gap and (short or len(at) == 1)):
            stop = row
    return stop


def _check_widths(grid: Grid, top: int, body: Grid) -> None:
    """Refuse a row whose values cannot be matched to the names."""
    if grid.widths is None or body.widths is None:
        return
    width = grid.widths[top]
    needed = np.flatnonzero(grid.cells[top] != "")[-1] + 1
    usual = np.bincount(body.widths).argmax()
    # One separator too many shifts values even when the field that spills over is empty.
    ragged = (body.widths < needed) | ((body.widths > max(width, usual)) & (usual >= needed))
    ragged |= (body.cells[:, width:] != "").any(axis=1)
    if ragged.any():
        row, others = int(np.argmax(ragged)), int(ragged.sum()) - 1
        remedy = (
            "Add the missing fields, empty if need be"
            if body.widths[row] < needed
            else "Name every column and quote any value that holds the separator"
        )
        if (body.widths == width + 1).all():
            remedy += " (R leaves its row names unnamed, unless row.names=FALSE)"
        raise InputError(
            f"The header on line {grid.lines[top]} has {width} fields, but {body.show(row)} has "
            f"{body.widths[row]}{f', and {others + 1:,} lines differ in all' if others else ''}. "
            f"{remedy}; or, if the header or separator is another, pass it as header=N or sep=';'."
        )


def _names(grid: Grid, top: int, body: Grid, options: Options) -> dict[int, str]:
    """A distinct name for each column, by position, but for those with no name and no value."""
    given = [re.sub(r"\s*\n\s*|\xa0", " ", cell) for cell in grid.cells[top]]
    counts, taken = Counter(given), set(given)
    place = f"{grid.unit} {grid.lines[top]}"
    names = {}
    for j, name in enumerate(given):
        if name and counts[name] == 1:
            names[j] = name
            continue
        if name and options.matters(name):
            positions = " and ".join(str(k + 1) for k, other in enumerate(given) if other == name)
            raise InputError(
                f"Columns {positions} are each named {quote(name)} on {place}. Rename all but one."
            )
        if name or (body.cells[:, j] != "").any():
            made = f"{name or 'column'}_{j + 1}"
            while made in taken:
                made += "_"
            taken.add(made)
            names[j] = made
            if options.used is None:
                warn(f"Column {j + 1} has values but no name on {place}. It is named {made!r}.")
    return names
