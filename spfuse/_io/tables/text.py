"""Find the separator of a text file and split it into a grid."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._io.tables.grid import PADDING, Grid, Options, check_cells, quote

_SEPARATORS = "\t;|,"  # on a tie the comma loses: it is the likeliest to be part of a value
_SAMPLE_ROWS = 300
_END = "\x1e"  # a last row, which an unclosed quote swallows
_Split = tuple[np.ndarray, np.ndarray, np.ndarray]  # cells, and each row's width and first line


def split(text: str, options: Options) -> tuple[Grid, str]:
    """The grid of the file's rows, and the separator."""
    sep = options.sep
    if hint := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.I):
        sep, text = sep or hint[1], text[hint.end() - 1 :]
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
    check_cells(text.count("\n"))
    with _long_fields():
        sep = sep or _separator(text, options.header or 1)
        if sep in '"\r\n' or sep.isalnum():
            raise InputError(f"{sep!r} cannot be the separator. Name another, such as sep=';'.")
        if sep != " ":
            check_cells(text.count(sep))
        cells, widths, lines = _split_plain(text, sep) or _split_any(text, sep)
    for column in cells.T:
        joined = "".join(column.tolist())
        if any(mark in joined for mark in (*PADDING, '="')):
            value_of, values = pd.factorize(column)
            column[:] = np.array([_bare(value) for value in values], dtype=object)[value_of]
    return Grid(cells, lines, "line", widths=widths), sep


def _bare(field: str) -> str:
    """A field without padding, or the ="01001" that makes a spreadsheet keep an ID's zeros."""
    field = field.strip(PADDING)
    guarded = field.startswith('="') and field.endswith('"') and field[2:-1].isalnum()
    return field[2:-1] if guarded else field


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the csv module's limit on a field, which a polygon written as text can pass."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _reader(lines: list[str], sep: str) -> Any:
    ended = (line.strip(" ") + "\n" if sep == " " else line + "\n" for line in lines)
    return csv.reader(ended, delimiter=sep, skipinitialspace=True)


def _separator(text: str, first_line: int) -> str:
    """The separator under which the most rows have the same number of fields, two or more."""
    start = text[: 2**22].split("\n")[first_line - 1 :]
    lines = list(islice((line for line in start if line.strip()), _SAMPLE_ROWS))
    best, most = ",", 0
    for sep in _SEPARATORS:
        widths = [len(row) for row in _reader(lines, sep)]
        counts = Counter(width for width in widths if width > 1)
        agree = max(counts.values(), default=0)
        if agree > most and (widths[0] > 1 or 3 * counts.total() >= len(widths)):
            best, most = sep, agree
    if not most and len(lines) > 1:
        rows = list(_reader(lines, " "))
        numbers = any(re.fullmatch(r"[-+]?[\d.]+", field) for field in rows[-1])
        if numbers and len({len(row) for row in rows}) == 1:
            return " " if len(rows[0]) > 1 else best
    return best


def _split_plain(text: str, sep: str) -> _Split | None:
    """Split with pandas' fast parser, or give None unless each line is a well-quoted row.

    That parser pads short rows without a word, so the fields are counted here.
    """
    if sep == " " or not sep.isascii():
        return None
    data = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
    byte = np.frombuffer(data, dtype=np.uint8)
    ends, seps, quotes = (np.flatnonzero(byte == ord(mark)) for mark in ("\n", sep, '"'))
    if len(quotes):
        opening = np.isin(byte[quotes[::2] - 1], [ord(sep), ord("\n"), ord('"')])
        if not opening.all() or (np.searchsorted(quotes, ends) % 2).any():
            return None
        seps = seps[np.searchsorted(quotes, seps) % 2 == 0]
    widths = np.diff(np.searchsorted(seps, ends), prepend=0) + 1
    width = int(widths.max())
    check_cells(len(widths) * width)
    names = sep.join(map(str, range(width))).encode() + b"\n"
    try:
        frame = pd.read_csv(
            io.BytesIO(names + data), sep=sep, dtype=object, na_filter=False, skip_blank_lines=False
        )
    except pd.errors.ParserError:  # its buffer can overflow on a run of short rows
        return None
    return np.array(frame, order="F"), widths, np.arange(1, len(widths) + 1)


def _split_any(text: str, sep: str) -> _Split:
    """Split row by row, which allows line breaks in quotes and spaces before them."""
    lines = text.removesuffix("\n").split("\n")
    fields: list[str] = []
    counts, starts = [], [1]
    reader = _reader([*lines, _END], sep)
    for row in reader:
        if reader.line_num > starts[-1]:
            _check_quotes(row, sep, starts[-1], reader.line_num > len(lines))
        fields += row
        counts.append(len(row))
        starts.append(reader.line_num + 1)
    del fields[len(fields) - counts.pop() :]
    widths = np.array(counts)
    width = int(widths.max(initial=1))
    check_cells(len(widths) * width)
    cells = np.full((len(widths), width), "", dtype=object, order="F")
    cells[np.arange(width) < widths[:, None]] = np.array(fields, dtype=object)
    return cells, widths, np.array(starts[:-2])


def _check_quotes(row: list[str], sep: str, line: int, at_end: bool) -> None:
    """Refuse a row of several lines if a stray quote made it swallow other rows."""
    for field in row:
        parts = field.split("\n")
        swallowed = len(row) > 2 and all(part.count(sep) == len(row) - 1 for part in parts[1:-1])
        whole_rows = swallowed and field.count(sep) == (len(parts) - 1) * (len(row) - 1)
        if len(parts) > 1 and (whole_rows or (at_end and field is row[-1])):
            raise InputError(
                f"Line {line} opens a quote before {quote(parts[0])} and does not close it. "
                "Close the quote or remove it."
            )
