"""Read a column of dates, never guessing whether the day or the month comes first."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._io.tables.numbers import Shapes

# These match shapes, in which a digit is 9, or 0 at the start of a cell.
_TIME = r"(?:(?:T|,? )99?:99(?::99(?:\.9+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]99(?::?99)?))?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}\.?"
_YEAR_FIRST = r"9999(?:-99?-|/99?/|\.99?\.)99?" + _TIME
_YEAR_LAST = r"(?:[09]9?(?:-99?-|/99?/|\. ?99?\. ?)9999|[09]9?/99?/99|[09]9\.99\.99)" + _TIME
_NAMED = rf"(?:[09]9?[- ]{_MONTH}[- ](?:99)?99|{_MONTH} 99?,? 9999)" + _TIME
_ZONED = r".*:99.*(?:Z|UTC|[-+]99(?::?99)?)"
_PARTS = re.compile(r"(\d+)\D+(\d+)\D+(\d+)(.*)")
_LAST_OF_CENTURY = 68  # as in POSIX: 68 is 2068, and 69 is 1969


def date_like(shapes: Shapes) -> np.ndarray:
    """For each cell, whether it is written as a date."""
    return shapes.match(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}")


def read_dates(shapes: Shapes, dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    """The dates of a column whose cells are all written as dates. Times with a zone go to UTC."""
    column = shapes.column
    cells = np.array(shapes.text.split("\n"), dtype=object)
    year_last = shapes.match(_YEAR_LAST)
    if year_last.any():
        cells[year_last] = _year_first(shapes, year_last, cells[year_last], dayfirst)
    short = shapes.match(rf"[09]9?(?:[/.]99?[/.]|[- ]{_MONTH}[- ])99{_TIME}")
    if short.any():
        notes.append(
            f"Column {column.name!r} has years of two digits, such as {column.first(short)}. "
            "Their century is a guess; write four digits to be sure."
        )
    zoned = shapes.match(_ZONED)
    if zoned.any() and not zoned.all():
        raise InputError(
            f"Column {column.name!r} has times with a zone ({column.first(zoned)}) and without "
            f"({column.first(~zoned)}). Write them all alike."
        )
    value_of, values = pd.factorize(cells)
    plain = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    dates = pd.Series(plain.as_unit("us"), copy=True)
    if (rest := dates.isna().to_numpy()).any():
        # A month over 12 must fail here, not be taken for the day.
        rest = rest & [not re.match(r"\d{4}\D(1[3-9]|[2-9]\d)", value) for value in values]
        spelled = pd.to_datetime(values[rest], format="mixed", errors="coerce", utc=True)
        dates[rest] = spelled.as_unit("us")
    result = pd.DatetimeIndex(dates)[value_of]
    if result.hasnans:
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise InputError(
            f"In column {column.name!r}, {column.first(result.isna())} is not a date{order}. "
            f"Correct it, or keep the column as text with text=[{column.name!r}]."
        )
    return result if zoned.any() else result.tz_localize(None)


def _year_first(
    shapes: Shapes, where: np.ndarray, cells: np.ndarray, dayfirst: bool | None
) -> np.ndarray:
    """Rewrite dates such as 31/01/2024, the `cells` at `where`, as 2024-01-31."""
    column = shapes.column.take(where)
    value_of, values = pd.factorize(cells)
    parts = [_PARTS.findall(value)[0] for value in values]
    first, second = (np.array([int(part[k]) for part in parts])[value_of] for k in (0, 1))
    if dayfirst is None:
        days, months = first > 12, second > 12
        if days.any() and months.any():
            raise InputError(
                f"Column {column.name!r} has the day first in {column.first(days)} and the month "
                f"first in {column.first(months)}. Write them all alike."
            )
        dotted = shapes.match(r"[09]9?\..*")[where].all()  # no country writes month.day.year
        if not (days.any() or months.any() or dotted or (first == second).all()):
            raise InputError(
                f"In column {column.name!r}, {column.first(first != second)} could have the day "
                "or the month first, and no date settles it. Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = not months.any()
    written = []
    for one, two, year, time in parts:
        day, month = (one, two) if dayfirst else (two, one)
        if len(year) == 2:
            year = ("20" if int(year) <= _LAST_OF_CENTURY else "19") + year
        written.append(f"{year}-{month:0>2}-{day:0>2}{time.lstrip(',')}")
    return np.array(written, dtype=object)[value_of]
