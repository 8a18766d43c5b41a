"""Read the formats that store types: xlsx workbooks and Parquet."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, SpfuseError, first_few, warn
from spfuse._io.tables.grid import Grid, check_bytes, check_cells, trim
from spfuse._util.optional import require

_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


@contextmanager
def _damage_reported(kind: str) -> Iterator[None]:
    """The readers of these formats raise errors of many types for a broken file."""
    try:
        yield
    except (SpfuseError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"The {kind} is damaged ({reason}). Save or copy it again.") from error


def unzip(data: bytes) -> bytes | None:
    """The only file in a zip archive, or None if the archive is a workbook."""
    with _damage_reported("workbook or zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in names:
            return None
        if len(names) != 1:
            raise InputError(
                f"The file is a zip of {first_few(names, 3) or 'nothing'}, not an xlsx workbook "
                "or one table. Unpack it, or save the table as CSV or xlsx."
            )
        with archive.open(names[0]) as member:
            return member.read(archive.getinfo(names[0]).file_size)


def read_sheet(data: bytes, sheet: str | int | None) -> Grid:
    """One sheet's cells: the one asked for, or the first visible one with a table."""
    openpyxl = require("openpyxl", "files", "Reading an xlsx workbook")
    with _damage_reported("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and charts it skips
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            for page in book.worksheets:
                page.reset_dimensions()  # many programs state a wrong size
            pages = _candidates(book.worksheets, sheet)
            grid = _grid(pages[0])
            with pages[0]._get_source() as source:
                uncomputed = _UNCOMPUTED.search(source.read())
    if len(pages) > 1:
        warn(
            f"Read sheet {pages[0].title!r} and not {first_few(p.title for p in pages[1:])}. "
            f"Pass sheet={pages[0].title!r} to confirm it, or another name."
        )
    if uncomputed:
        warn(
            f"Cell {uncomputed[1].decode()} has a formula but no saved result. Such cells are "
            "read as missing; open the workbook in a spreadsheet and save it to compute them."
        )
    return grid


def _candidates(pages: list[Any], sheet: str | int | None) -> list[Any]:
    """The sheets that could be meant, the likeliest first."""
    if sheet is None:
        filled = [page for page in pages if any(map(any, page.iter_rows(values_only=True)))]
        if not filled:
            raise InputError("The workbook is empty.")
        visible = [page for page in filled if page.sheet_state == "visible"] or filled
        return sorted(visible, key=_is_prose)
    named = [page for page in pages if page.title.strip().lower() == str(sheet).strip().lower()]
    if named:
        return named[:1]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(pages):
        return [pages[int(sheet) - 1]]
    raise InputError(
        f"There is no sheet {sheet!r}. The sheets, numbered from 1, are "
        f"{first_few((page.title for page in pages), 20)}."
    )


def _is_prose(page: Any) -> bool:
    """Whether a sheet starts as a cover or notes do, with no two rows of several cells."""
    rows = page.iter_rows(max_row=100, values_only=True)
    return sum(sum(value is not None for value in row) > 1 for row in rows) < 2


def _grid(page: Any) -> Grid:
    rows, lines, width = [], [], 1
    for line, cells in enumerate(page.iter_rows(), start=1):
        row = [(j, *_cell(cell)) for j, cell in enumerate(cells) if cell.value is not None]
        if row:
            rows.append(row)
            lines.append(line)
            width = max(width, row[-1][0] + 1)
            check_cells(len(rows) * width)
    text = np.full((len(rows), width), "", dtype=object)
    stored = np.zeros(text.shape, dtype=bool)
    for i, row in enumerate(rows):
        for j, value, is_number in row:
            text[i, j], stored[i, j] = value, is_number
    return Grid(text, np.array(lines), "row", stored=stored)


def _cell(cell: Any) -> tuple[str, bool]:
    """A cell as text, and whether it is stored as a number."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), False
    if isinstance(value, bool) or not isinstance(value, int | float):
        return trim(str(value)), False
    if abs(value) >= 2**63:
        return repr(float(value)), True
    if value == int(value):
        # A format such as 00000 is how a spreadsheet shows an ID's leading zeros.
        padded = re.fullmatch("0+", cell.number_format or "") and value >= 0
        return str(int(value)).zfill(len(cell.number_format) if padded else 0), True
    return repr(value), True


def read_parquet(data: bytes) -> pd.DataFrame:
    """A Parquet file's columns, with a named index among them."""
    parquet = require("pyarrow.parquet", "files", "Reading a Parquet file")
    arrow = require("pyarrow", "files", "Reading a Parquet file")
    with _damage_reported("Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        meta = file.metadata
        check_cells(meta.num_rows * meta.num_columns)
        check_bytes(sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups)))
        # A repeated value is stored once, so the stated size is only a lower bound.
        batches, size = [], 0
        for batch in file.iter_batches(batch_size=8192):
            size += batch.nbytes
            check_bytes(size)
            batches.append(batch)
        table = arrow.Table.from_batches(batches, file.schema_arrow)
        for j, field in enumerate(table.schema):
            if table.column_names.count(field.name) > 1:
                raise InputError(f"Several columns are named {field.name!r}. Rename all but one.")
            if arrow.types.is_decimal(field.type):
                table = table.set_column(j, field.name, table[j].cast("string").cast("float64"))
        frame = table.to_pandas(date_as_object=False)
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return frame.rename(columns=str)
