"""Read a column of numbers, however its locale writes them.

Cells are judged by their shape, with every digit but a leading zero written as 9. A million
cells have few shapes, so each pattern runs a few times and the rest is whole-column work.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._io.tables.grid import Column, Options

_NINES = str.maketrans("012345678", "9" * 9)
_PLAIN = {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2019": "'", "\xa0": " ", "\u202f": " "}
_PLAIN |= {"\u2009": " ", "\u221e": "inf"}
_PLAIN |= {chr(c): unicodedata.normalize("NFKC", chr(c)) for c in range(0xFF04, 0xFF1A)}
_SYMBOLS = "$€£¥₹%"
_EXACT_DIGITS = 15  # that a float holds


def _pattern(decimal: str, marks: str) -> re.Pattern[str]:
    """The shapes of numbers with this decimal mark and any one of these thousands marks."""
    point = re.escape(decimal)
    grouped = "".join(f"|9{{1,3}}(?:{re.escape(mark)}999)+" for mark in marks)
    if "," in marks:
        grouped += "|9{1,2}(?:,99)+,999"  # lakhs and crores
    size = f"(?:(?:[09]9*{grouped})(?:{point}9*)?|{point}9+)(?:e[-+]?9+)?"
    amount = f"(?:[{_SYMBOLS}] ?-?{size}|{size} ?[{_SYMBOLS}]|{size})"
    return re.compile(
        rf"(?!-.*[{_SYMBOLS}] ?-)[-+]?{amount}|{size}-|\((?!.*[{_SYMBOLS}] ?-){amount}\)"
        r"|[-+]?inf(?:inity)?",
        re.I,
    )


@dataclass(frozen=True)
class Shapes:
    """A column's cells, sorted into shapes."""

    column: Column
    text: str  # the cells, a line each, with plain digits, signs and spaces
    shapes: list[str]
    shape_of: np.ndarray  # (cells,) index into `shapes`

    @classmethod
    def of(cls, column: Column) -> Shapes:
        """Find the shapes of a column that has at least one cell."""
        text = column.joined
        if not text.isascii():
            for mark, plain in _PLAIN.items():
                text = text.replace(mark, plain)
        masked = ("\n" + text).replace("\n0", "\n\0").replace("\n-0", "\n-\0")
        masked = masked.translate(_NINES).replace("\0", "0")
        shape_of, shapes = pd.factorize(np.array(masked[1:].split("\n"), dtype=object))
        return cls(column, text, shapes.tolist(), shape_of)

    def match(self, pattern: str | re.Pattern[str]) -> np.ndarray:
        """For each cell, whether the pattern matches its whole shape."""
        test = re.compile(pattern).fullmatch
        return np.array([len(s) < 400 and bool(test(s)) for s in self.shapes])[self.shape_of]


class Numbers:
    """The cells of a column that can be numbers, with a decimal point or a decimal comma."""

    def __init__(self, shapes: Shapes, options: Options) -> None:
        self.shapes, self.column = shapes, shapes.column
        self.given = options.decimal or {".": ",", ",": "."}.get(options.thousands or "")
        self.fits = {}
        for decimal, other in (".,", ",."):
            marks = other + " '" if options.thousands is None else options.thousands
            allowed = self.given in (None, decimal)
            fits = shapes.match(_pattern(decimal, marks) if allowed else "(?!)")
            self.fits[decimal] = fits | self.column.stored
        self.valid = self.fits["."] | self.fits[","]

    def evidence(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        return {mark for mark, other in (".,", ",.") if (self.fits[mark] > self.fits[other]).any()}

    def read(self, sep: str | None, elsewhere: set[str], notes: list[str]) -> np.ndarray | None:
        """The values, or None for whole numbers too long to hold, which can only be IDs.

        `elsewhere` has the decimal marks that the table's other columns prove.
        """
        decimal = self.given or self._decimal(sep, elsewhere, notes)
        text = self._without_symbols(notes)
        for mark in (" ", "'", "," if decimal == "." else "."):
            text = text.replace(mark, "")
        text = text.replace(",", ".")
        if "(" in text or "-\n" in text or text.endswith("-"):
            text = re.sub(r"(?m)^(.+)-$", r"-\1", text).replace("(", "-").replace(")", "")
        same = text == self.column.joined
        cells = self.column.cells if same else np.array(text.split("\n"), dtype=object)
        if self.column.stored.any():
            cells = np.where(self.column.stored, self.column.cells, cells)
            text = "".join(cells)
        if any(mark in text for mark in ".eEnN"):
            return cells.astype(float)
        try:
            return cells.astype(np.int64)
        except OverflowError:
            return None

    def _without_symbols(self, notes: list[str]) -> str:
        text, column = self.shapes.text, self.column
        found = [symbol for symbol in _SYMBOLS if symbol in text]
        if not found:
            return text
        marked = self.shapes.match(f".*[{found[-1]}].*")
        zero = self.shapes.match("0")
        if len(found) > 1 or (found == ["%"] and not (marked | zero).all()):
            other = self.shapes.match(f".*[{found[0]}].*") if len(found) > 1 else ~(marked | zero)
            raise InputError(
                f"Column {column.name!r} mixes units: {column.first(marked)} and "
                f"{column.first(other)}. Write them all alike."
            )
        if found == ["%"]:
            notes.append(
                f"Column {column.name!r} has percentages, such as {column.first(marked)}. They "
                "are read as written, without the sign, and not divided by 100."
            )
        return text.replace(found[0], "")

    def _decimal(self, sep: str | None, elsewhere: set[str], notes: list[str]) -> str:
        """The decimal mark: by the column's own cells, else by the rest of the table."""
        column, own = self.column, self.evidence()
        if len(own) == 2:
            raise InputError(
                f"Column {column.name!r} mixes decimal points and commas: "
                f"{column.first(~self.fits[','])} and {column.first(~self.fits['.'])}. "
                "Write them all alike."
            )
        if own:
            return own.pop()
        unclear = self.shapes.match(".*[.,].*") & ~column.stored
        if not unclear.any():
            return "."
        has_comma = "," in self.shapes.text
        doubt = f"In column {column.name!r}, {column.first(unclear)} could have"
        remedy = "Say which mark is the decimal one: decimal='.' or decimal=','."
        if len(elsewhere) == 1:
            (decimal,) = elsewhere
            usual = {",": ".", ";": ","}.get(sep or "")
            sure = decimal == usual or has_comma == (decimal == ",")
        elif sep == "," or (sep != ";" and not has_comma):
            # A program that writes 1.500 does not write 3 without its decimals.
            uneven = not unclear.all() and "0\n" in "\n".join(column.cells[unclear]) + "\n"
            decimal, sure = ".", sep == "," and not has_comma and not uneven
        else:
            raise InputError(f"{doubt} three decimals or a thousands mark. {remedy}")
        if not sure:
            taken = "decimals" if has_comma == (decimal == ",") else "thousands"
            notes.append(f"{doubt} decimals or thousands, and is read as {taken}. {remedy}")
        return decimal


def is_exact(values: np.ndarray) -> bool:
    """Whether the values survive becoming floats, as they must to sit beside a missing one."""
    return values.dtype.kind == "f" or bool(np.abs(values).max() < 10**_EXACT_DIGITS)
