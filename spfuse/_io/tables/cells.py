"""Decide what each column holds: numbers, dates, booleans or text."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, warn
from spfuse._io.tables.dates import date_like, read_dates
from spfuse._io.tables.grid import Column, Options, quote
from spfuse._io.tables.numbers import Numbers, Shapes, is_exact

_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#WERT!"}
# Among words only these are missing: "None" or "-" may well be a category.
_MISSING_TEXT = {"NA", "N/A", "n/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
_MISSING_WORDS = {"na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "missing"}
_MISSING = {
    *_ERRORS,
    *_MISSING_TEXT,
    *(case(word) for word in _MISSING_WORDS for case in (str.lower, str.upper, str.title)),
    *("", "NaT", ".", "..", "...", "\u2026", "-", "--", "\u2013", "\u2014", "?"),
}
_TYPED = str.maketrans(
    "\t\xa0\u2009\u202f\u2018\u2019\u201c\u201d\u2010\u2011\u2013\u2014", "    ''\"\"----"
)
_TYPESET = re.compile(f"[{''.join(map(chr, _TYPED))}]|  ")
_NOT_WHOLE = re.compile(r"(?m)\d[A-Za-z]|\d[.,]([1-9]\d?|0[1-9])$")
_SERIAL_DAYS = (25569, 55153)  # a spreadsheet's day numbers for 1970 to 2050


def is_missing(cell: str) -> bool:
    """Whether a cell would be a missing value among numbers."""
    return cell in _MISSING


def convert(columns: list[Column], options: Options, sep: str | None) -> dict[str, Any]:
    """Each column's values, by name. A doubt about a column that is not used leaves it text."""
    readers = [_Reader(column, options) for column in columns]
    marks = set().union(*(reader.decimal_marks() for reader in readers))
    table = {}
    for reader in readers:
        name = reader.column.name
        try:
            values = reader.read(sep, marks)
        except InputError:
            if options.matters(name):
                raise
            values = reader.as_text(reader.empty)
        if options.matters(name):
            for note in reader.notes:
                warn(note)
        elif reader.notes:
            values = reader.as_text(reader.empty)
        table[name] = values[reader.column.cell_of]
    return table


def _among(cells: np.ndarray, spellings: set[str]) -> np.ndarray:
    return np.fromiter(map(spellings.__contains__, cells.tolist()), dtype=bool, count=len(cells))


class _Reader:
    """One column on its way to a type. `notes` gathers the warnings that it earns."""

    def __init__(self, column: Column, options: Options) -> None:
        self.column, self.options = column, options
        self.notes: list[str] = []
        empty = {"", *options.missing}
        self.absent = _among(column.cells, empty | _MISSING)
        self.empty = self.absent.copy()
        self.empty[self.absent] = _among(column.cells[self.absent], empty)
        self.numbers = None
        if column.name not in options.text and not self.absent.all():
            self.numbers = Numbers(Shapes.of(column.take(~self.absent)), options)

    def decimal_marks(self) -> set[str]:
        """The decimal marks that this column proves, if it is one of numbers."""
        if self.numbers is None or self.numbers.column.share(self.numbers.valid) < 0.5:
            return set()
        return self.numbers.evidence()

    def as_text(self, missing: np.ndarray) -> np.ndarray:
        """The cells as they are written."""
        return np.where(missing, np.nan, self.column.cells)

    def read(self, sep: str | None, marks: set[str]) -> Any:
        """The value of each distinct cell, as the narrowest type that loses nothing."""
        name, numbers = self.column.name, self.numbers
        if name in self.options.text:
            return self.as_text(self.empty)
        if self.absent.any():
            self._note_errors()
        if numbers is None:
            return np.full(len(self.absent), np.nan)
        shapes, valid = numbers.shapes, numbers.valid
        forced = name in self.options.numbers
        if not forced and self._are_codes(shapes):
            self._note_odd_codes(shapes)
            return self.as_text(self.absent)
        # As numbers, the sites 1.1 and 1.10 would be one, and 2A a stray word.
        is_id = name == self.options.ids and not forced
        if is_id and _NOT_WHOLE.search(shapes.text):
            return self.as_text(self.absent)
        if forced or shapes.column.share(valid) >= 0.5:
            self._refuse_strays(shapes.column, valid, "number")
            return self._as_numbers(numbers, numbers.read(sep, marks, self.notes), forced)
        dated = date_like(shapes)
        if shapes.column.share(dated) >= 0.5:
            self._refuse_strays(shapes.column, dated, "date")
            return self._spread(read_dates(shapes, self.options.dayfirst, self.notes))
        logical = shapes.match("(?i)true|false")
        if logical.all():
            truth = shapes.match("(?i)true")
            return self._spread(pd.array(truth, dtype="boolean") if self.absent.any() else truth)
        if shapes.column.share(logical) > 0.5:
            self._note_text("is read as text, not as true or false", shapes.column, ~logical)
        self._note_numbers_in_text(numbers)
        return np.where(self._missing_among_words(shapes), np.nan, self._respelled())

    def _spread(self, values: Any) -> Any:
        """Put the values of the cells that are present back among the missing ones."""
        if not self.absent.any():
            return values
        spread = pd.Series(values, index=np.flatnonzero(~self.absent))
        return spread.reindex(range(len(self.absent))).array

    @staticmethod
    def _are_codes(shapes: Shapes) -> bool:
        """Whether leading zeros mark the cells as IDs."""
        return bool(shapes.match("09+").any() and not shapes.match(r"-9+|-?[09]*[.,]9+").any())

    def _refuse_strays(self, column: Column, valid: np.ndarray, kind: str) -> None:
        if valid.all():
            return
        others = int(column.counts[~valid].sum()) - 1
        word = column.cells[np.argmin(valid)]
        given = kind == "number" and (self.options.decimal or self.options.thousands)
        raise InputError(
            f"Column {column.name!r} holds {kind}s, but {column.first(~valid)} is not one"
            f"{' with the decimal and thousands marks given' if given else ''}"
            f"{f' (nor are {others:,} more)' if others else ''}. Correct it, count it as missing "
            f"with missing=[{word[:60]!r}], or keep the column as text with text=[{column.name!r}]."
        )

    def _as_numbers(self, numbers: Numbers, values: np.ndarray | None, forced: bool) -> Any:
        column = numbers.column
        if values is None or (self.absent.any() and not is_exact(values)):
            if not forced:
                return self.as_text(self.absent)
            if values is None:
                raise InputError(
                    f"Column {column.name!r} has whole numbers too long to hold. Write them with "
                    f"an exponent, or keep them as text with text=[{column.name!r}]."
                )
        for spelling in self.options.missing:  # -999 also stands for -999.0
            with suppress(ValueError):
                if (coded := values == float(spelling)).any():
                    values = np.where(coded, np.nan, values)
        serial = (_SERIAL_DAYS[0] <= values) & (values <= _SERIAL_DAYS[1])
        named = re.search(r"(?i)(\b|_)(date|day|datum|fecha)(\b|_)", column.name)
        if named and not forced and serial.all():
            self.notes.append(
                f"Column {column.name!r} may hold a spreadsheet's serial numbers for dates, such "
                f"as {column.first(serial)}. They are read as numbers: format them as dates, or "
                f"confirm with numbers=[{column.name!r}]."
            )
        if not self.absent.any():
            return values
        spread = np.full(len(self.absent), np.nan)
        spread[~self.absent] = values
        return spread

    def _note_errors(self) -> None:
        column = self.column.take(self.absent & ~self.empty)
        if (errors := _among(column.cells, _ERRORS)).any():
            self.notes.append(
                f"Column {column.name!r} has spreadsheet errors ({column.counts[errors].sum():,} "
                f"in all), the first {column.first(errors)}. They are read as missing."
            )

    def _note_numbers_in_text(self, numbers: Numbers) -> None:
        """Warn of text that looks like spoilt measurements: "<0.5", "3.2 kg", or many words."""
        column = numbers.column
        measured = numbers.shapes.match(r"[^09]{0,7}[09]*[.,]9+[^09]{0,9}|[<>≤≥~] ?9+")
        suspect = numbers.valid | measured
        if not suspect.any():
            return
        if column.share(suspect) >= 0.25 or suspect.mean() > 0.5:
            self._note_text("is read as text, though it has figures", column, ~numbers.valid)

    def _note_text(self, outcome: str, column: Column, odd: np.ndarray) -> None:
        self.notes.append(
            f"Column {column.name!r} {outcome}, because of {column.first(odd)}. Correct such "
            f"cells, count them as missing with missing=[{column.cells[np.argmax(odd)][:60]!r}], "
            f"or confirm with text=[{column.name!r}]."
        )

    def _note_odd_codes(self, shapes: Shapes) -> None:
        """Warn if leading zeros make IDs of what may be numbers, with a word or a slip in them."""
        column, digits, padded = shapes.column, shapes.match("[09]9*"), shapes.match("09+")
        if column.share(digits) < 0.5:
            return
        width = min(map(len, column.cells[padded]))
        odd = shapes.match(f"[^09]+|[09]9{{0,{width - 2}}}")
        if odd.any():
            self.notes.append(
                f"Column {column.name!r} is read as text, for the leading zero of "
                f"{column.first(padded)}, but it also has {column.first(odd)}. Confirm with "
                f"text=[{column.name!r}], or pass numbers=[{column.name!r}]."
            )

    def _respelled(self) -> np.ndarray:
        """The cells, with one spelling for those that differ only in how they were typeset."""
        column = self.column
        if not _TYPESET.search(column.joined):
            return column.cells
        plain = re.sub(" {2,}", " ", column.joined.translate(_TYPED)).split("\n")
        group = pd.factorize(np.array(plain, dtype=object))[0]
        usual = pd.Series(column.counts).groupby(group).idxmax().to_numpy()[group]
        changed = column.cells != column.cells[usual]
        if changed.any():
            self.notes.append(
                f"In column {column.name!r}, {column.first(changed)} is read as "
                f"{quote(column.cells[usual][changed][0])}: they differ only in the kind of space, "
                f"quote or dash. Keep such values apart with text=[{column.name!r}]."
            )
        return column.cells[usual]

    def _missing_among_words(self, shapes: Shapes) -> np.ndarray:
        """Where a column of text is missing. Among codes, NA is Namibia or North America."""
        column = self.column
        missing = self.empty | _among(column.cells, _MISSING_TEXT | _ERRORS)
        code = (column.cells == "NA") & ~self.empty
        if code.any() and shapes.match("[A-Z]{2,5}").all():
            self.notes.append(
                f"In column {column.name!r}, {column.first(code)} is kept as a code like the "
                f"others. Confirm with text=[{column.name!r}], or pass missing=['NA']."
            )
            return missing & ~code
        return missing
