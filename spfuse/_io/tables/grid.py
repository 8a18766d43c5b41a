"""What the stages of reading a table share: the options, the raw cells and a column of them."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._util import limits as _limits
from spfuse._util.cached import cached_property
from spfuse._util.options import is_several

# White space, and the invisible marks that pasting and fixed-width exports leave.
PADDING = " \t\r\n\v\f\0\x1a\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, and the columns that matter (`used`; None for all)."""

    text: tuple[str, ...]
    numbers: tuple[str, ...]
    missing: tuple[str, ...]
    sep: str | None
    encoding: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None
    header: int | None = None
    used: Collection[str] | None = None
    ids: str | None = None  # a column of site IDs, which are numbers only if they are whole ones

    @classmethod
    def of(cls, text: Any, numbers: Any, missing: Any, sep: Any = None, **rest: Any) -> Options:
        """From the options as a user writes them."""
        sep = "\t" if sep in ("\\t", "tab") else sep
        return cls(_strings(text), _strings(numbers), _strings(missing), sep, **rest)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', but got {self.decimal!r}.")
        if self.thousands not in (None, "", ".", ",", " ", "'"):
            raise InputError(
                f'thousands must be a point, a comma, a space or "\'", but got {self.thousands!r}.'
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands are both {self.decimal!r}. They must differ.")
        if self.sep is not None and (
            not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n\0'
        ):
            raise InputError(f"sep must be one character, such as ';', but got {self.sep!r}.")
        if self.header is not None and not (
            isinstance(self.header, int | np.integer) and self.header >= 1
        ):
            raise InputError(
                f"header must be a line number, counted from 1, but got {self.header!r}."
            )
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True or False, but got {self.dayfirst!r}.")
        if both := sorted(set(self.text) & set(self.numbers)):
            raise InputError(f"Column {both[0]!r} cannot be both text and numbers.")

    def matters(self, name: str) -> bool:
        """Whether a doubt about this column is worth a refusal or a warning."""
        return self.used is None or name in self.used or name in self.numbers


@dataclass(frozen=True)
class Grid:
    """A file's rows as trimmed text, before any is known to be the header."""

    cells: np.ndarray  # (rows, columns) of str, "" where empty
    lines: np.ndarray  # (rows,) where each starts in the file, from 1
    unit: str  # what `lines` counts: "line" or "row"
    widths: np.ndarray | None = None  # (rows,) fields in each row of a text file
    stored: np.ndarray | None = None  # (rows, columns) True where a workbook holds a number

    def rows(self, keep: np.ndarray | slice) -> Grid:
        """The grid of some of the rows."""
        widths, stored = (None if a is None else a[keep] for a in (self.widths, self.stored))
        return Grid(self.cells[keep], self.lines[keep], self.unit, widths, stored)

    def show(self, row: int) -> str:
        """Name a row and quote its start."""
        content = ", ".join(filter(None, self.cells[row]))
        return f"{self.unit} {self.lines[row]} ({quote(content)})"


@dataclass(frozen=True)
class Column:
    """The distinct cells of one column, in order, each with the place where it first comes."""

    name: str
    cells: np.ndarray  # of str
    lines: np.ndarray
    unit: str
    stored: np.ndarray  # True where the file holds a number, which no locale can alter
    counts: np.ndarray  # of the rows that have each cell
    cell_of: np.ndarray | None = None  # (rows,) index into `cells`; None for part of a column

    @classmethod
    def of(cls, name: str, grid: Grid, position: int) -> Column:
        """One column of a grid."""
        cells = grid.cells[:, position]
        stored = np.zeros(len(cells), bool) if grid.stored is None else grid.stored[:, position]
        cell_of = pd.factorize(cells)[0]
        if stored.any():  # the number 1.234 and the text "1.234" may differ
            cell_of = pd.factorize(2 * cell_of + stored)[0]
        first = np.flatnonzero(np.diff(np.maximum.accumulate(cell_of), prepend=-1))
        counts = np.bincount(cell_of)
        return cls(name, cells[first], grid.lines[first], grid.unit, stored[first], counts, cell_of)

    def take(self, keep: np.ndarray) -> Column:
        """The cells where `keep` is True."""
        if keep.all():
            return self
        cells, lines, stored = self.cells[keep], self.lines[keep], self.stored[keep]
        return Column(self.name, cells, lines, self.unit, stored, self.counts[keep])

    def share(self, where: np.ndarray) -> float:
        """The share of the rows whose cell has `where` True."""
        return float(self.counts[where].sum() / self.counts.sum())

    @cached_property
    def joined(self) -> str:
        """A cell a line, so that one string operation serves the whole column."""
        text = "\n".join(self.cells.tolist())
        if text.count("\n") >= len(self.cells):
            text = "\n".join(cell.replace("\n", "\r") for cell in self.cells)
        return text

    def first(self, where: np.ndarray) -> str:
        """Quote the first cell where `where` is True, with its place."""
        at = int(np.argmax(where))
        return f"{quote(self.cells[at])} on {self.unit} {self.lines[at]}"


def quote(value: str) -> str:
    """A value for a message, cut short if it is long."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def trim(cell: str) -> str:
    """A cell without padding, its accents in their composed form."""
    return unicodedata.normalize("NFC", cell.strip(PADDING))


def _strings(values: Any) -> tuple[str, ...]:
    """One value or several, as the cells that they must match."""
    if values is None:
        return ()
    return tuple(trim(str(value)) for value in (values if is_several(values) else [values]))


def check_cells(count: int) -> None:
    """Refuse a table of too many cells."""
    remedy = "Keep only the rows and columns that the model needs."
    _limits.refuse_over(count, _limits.TABLE_CELLS, "The number of cells in the table", remedy)


def check_bytes(count: int) -> None:
    """Refuse a file that is too large, or that unpacks to too much."""
    remedy = "Keep only the rows and columns that the model needs."
    _limits.refuse_over(count, _limits.TABLE_BYTES, "The table's unpacked size in bytes", remedy)
