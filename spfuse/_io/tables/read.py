"""Read a table from a file, as people really save them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few, warn
from spfuse._io.maps import is_map, read_map
from spfuse._io.tables.cells import convert
from spfuse._io.tables.decode import decode, load
from spfuse._io.tables.grid import Column, Grid, Options, quote, trim
from spfuse._io.tables.layout import find_columns
from spfuse._io.tables.text import split
from spfuse._io.tables.workbook import read_parquet, read_sheet, unzip
from spfuse._util.options import check_path


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Iterable[str] = (),
    numbers: Iterable[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    missing: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, gzipped or not, or a map file.

    The format, encoding, separator, header and column types are found from the content. Where a
    file can be read in two ways, a message names the line, the value and the option that settles
    it. Rows that are left out, such as titles and totals, are named in a warning.

    Parameters
    ----------
    path : str or Path
        The file. A shapefile, GeoPackage or GeoJSON file gives a GeoDataFrame.
    text : list of str
        Columns to keep as written. IDs with leading zeros are kept without being listed.
    numbers : list of str
        Columns that must be numbers.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", ""}, optional
        The mark between thousands, or an empty string for none.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first with a table.
    header : int, optional
        The line or row that names the columns, counted from 1.
    missing : list of str
        More spellings of a missing value, such as ``"-999"``, for all columns.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates, booleans and text, in the file's order.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or past a limit, or a column of numbers has a word in it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spfuse as sf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "counties.csv")
    ...     _ = path.write_text("fips;share\\n01001;0,25\\n01003;-999\\n")
    ...     sf.read_table(path, missing=["-999"]).to_dict("list")
    {'fips': ['01001', '01003'], 'share': [0.25, nan]}
    """
    options = Options.of(
        text=text,
        numbers=numbers,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        dayfirst=dayfirst,
        sheet=sheet,
        header=header,
        missing=missing,
    )
    return read_with(path, options)


def read_with(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """`read_table`, but a doubt about a column that is not ``used`` only leaves it as text."""
    check_path(path)
    file = Path(os.path.expanduser(path))
    geographic = read_map(file) if is_map(file) else None
    try:
        if geographic is not None:
            return _retype(geographic, options)
        return _parse(load(file), options)
    except InputError as error:
        raise InputError(f"{file.name or file}: {error}") from error.__cause__


def _parse(data: bytes, options: Options) -> pd.DataFrame:
    sep = code_page = None
    unpacked = unzip(data) if data.startswith((b"PK\3\4", b"PK\5\6")) else data
    if unpacked is None:
        grid = read_sheet(data, options.sheet)
    elif options.sheet is not None:
        raise InputError(f"The file is not a workbook, so it has no sheet {options.sheet!r}.")
    elif unpacked.startswith(b"PAR1") and (unpacked.endswith(b"PAR1") or b"\0" in unpacked[:99]):
        return _retype(read_parquet(unpacked), options)
    else:
        content, code_page = decode(unpacked, options.encoding)
        grid, sep = split(content, options)
    columns = find_columns(grid, options)
    _check_named([column.name for column in columns], options)
    if code_page:
        _warn_of_code_page(columns, code_page, options)
    return pd.DataFrame(convert(columns, options, sep))


def _check_named(names: list[str], options: Options) -> None:
    for name in (*options.text, *options.numbers):
        if name not in names:
            raise InputError(
                f"There is no column {name!r}. The columns are {first_few(names, 20)}."
            )


def _warn_of_code_page(columns: list[Column], code_page: str, options: Options) -> None:
    """Show a value that depends on the guess, so that its reader can judge it."""
    examples = [
        column.first(np.array([not cell.isascii() for cell in column.cells]))
        for column in columns
        if options.matters(column.name) and not column.joined.isascii()
    ]
    examples += [f"{quote(c.name)} in the header" for c in columns if not c.name.isascii()]
    if examples:
        warn(
            f"The file is not UTF-8. It is read as {code_page}, which gives {examples[0]}. Pass "
            f"encoding={code_page!r} to confirm it, or another encoding if that looks wrong."
        )


def _retype(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Give the text of a file that stores types, and any column asked for, the usual reading."""
    _check_named(list(frame.columns), options)
    rows, columns = np.arange(1, len(frame) + 1), []
    for name in frame.columns:
        values = frame[name]
        numeric = values.dtype.kind in "iuf"
        words = values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string"
        if words or name in options.text or (name in options.numbers and not numeric):
            cells = [
                "" if absent else trim(str(value)).removesuffix(".0" if numeric else "")
                for value, absent in zip(values, values.isna(), strict=True)
            ]
            grid = Grid(np.array(cells, dtype=object)[:, None], rows, "row")
            columns.append(Column.of(name, grid, 0))
        elif numeric and options.missing:
            frame[name] = values.mask(values.isin(pd.to_numeric(options.missing, errors="coerce")))
    for name, converted in convert(columns, options, None).items():
        frame[name] = converted
    return frame
