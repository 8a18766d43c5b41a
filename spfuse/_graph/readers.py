"""Graph files: GAL, GWT and edge lists. IDs are read as text, so leading zeros survive."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import normalize

from spfuse._errors import InputError, first_few, warn
from spfuse._io.output import from_cell
from spfuse._io.tables.decode import decode, load
from spfuse._util.limits import MAP_NODES, refuse_over

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

_Line = tuple[int, list[str]]  # the number and the fields of a line that has any
_Lines = Iterator[_Line]
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_COUNT = re.compile(r"[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[+-]?[0-9]+)?|[+-]?inf|nan", re.I)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_COLUMN_NAME = re.compile(
    r"(from|to|source|target|src|dst|origin|dest|destination|focal|neighbou?r)([_ ]?id)?", re.I
)
_WEIGHT_NAME = re.compile(r"w|wt|weights?", re.I)
_EDGE_LISTS = (".csv", ".tsv", ".txt")
_SEPARATORS = "\t;,| "  # a later one may be part of a field: a decimal comma, or a space
_SAMPLE = 200  # lines from which the separator is chosen


class Listing(NamedTuple):
    """The arguments of ``Graph.from_edges``."""

    pairs: list
    ids: list | None
    weights: list[float] | None


def read_listing(path: Path, encoding: str | None) -> Listing:
    """Parse a file according to its suffix. IDs become integers if that loses nothing."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (".gal", ".gwt", *_EDGE_LISTS):
        raise InputError(
            "A graph file must end in .gal, .gwt, .csv, .tsv or .txt, or be a map: .shp, .gpkg, "
            ".geojson or a zipped shapefile."
        )
    text, code_page = decode(load(path), encoding)
    text = normalize("NFC", text)  # as in tables, so that accents match however they were typed
    if suffix in _EDGE_LISTS:
        lines = _delimited(text)
    else:
        rows = enumerate(map(str.split, io.StringIO(text, newline=None)), 1)
        lines = [(at, fields) for at, fields in rows if fields]
    if not lines:
        raise InputError("It is empty.")
    pairs, ids, weights = {".gal": _gal, ".gwt": _gwt}.get(suffix, _edge_list)(iter(lines))
    names = ids or list({end for pair in pairs for end in pair})
    if code_page and (doubtful := sorted(name for name in names if not name.isascii())):
        warn(
            f"{path.name} is not UTF-8. It is read as {code_page}, which gives the IDs "
            f"{first_few(doubtful, 3)}. If they look wrong, save it as UTF-8."
        )
    typed = dict(zip(names, typed_ids(names), strict=True))
    pairs = [(typed.get(a, a), typed.get(b, b)) for a, b in pairs]
    return Listing(pairs, ids and [typed[node] for node in ids], weights)


def typed_ids(names: Collection[str]) -> list:
    """Integers if all the names are written as plain integers; else the names."""
    return list(map(int, names) if all(map(_PLAIN_INTEGER.fullmatch, names)) else names)


def map_sites(frame: GeoDataFrame, id_column: str | None) -> GeoSeries:
    """One shape for each ID of a map. Without a column, the IDs are 0, 1, ..."""
    shapes, fields = frame.geometry, frame.columns.drop(frame.geometry.name)
    if id_column is not None:
        if id_column not in fields:
            raise InputError(f"The map has no column {id_column!r}, only {first_few(fields, 15)}.")
        ids = frame[id_column].map(
            lambda v: (normalize("NFC", v.strip()) or None) if isinstance(v, str) else v
        )
        shapes = shapes.set_axis(ids)
    unusable = shapes.index.isna() | shapes.isna().to_numpy() | shapes.is_empty.to_numpy()
    if unusable.any():
        warn(
            f"Features of the map that lack an ID or a shape are left out: {unusable.sum():,} of "
            f"{len(shapes):,}, with the IDs {first_few(shapes.index[unusable])}."
        )
        shapes = shapes[~unusable]
    if shapes.empty:
        raise InputError(f"No feature of the map has both a shape and an ID in {id_column!r}.")
    if not shapes.index.is_unique:
        repeated = shapes.index[shapes.index.duplicated()].unique()
        warn(f"Features that share a {id_column!r} are merged into one: {first_few(repeated)}.")
        shapes = shapes.make_valid().to_frame("shape").dissolve(level=0, sort=False).geometry
    return shapes


def _gal(lines: _Lines) -> Listing:
    """After the header, each node has a line 'ID count' and then a line of its neighbours."""
    n_nodes = _header(lines)
    ids: list[str] = []
    pairs: list[tuple[str, str]] = []
    for at, fields in lines:
        if len(fields) != 2 or not _COUNT.fullmatch(fields[1]):
            raise _malformed(at, fields, "an ID and its number of neighbours")
        node, count = fields[0], int(fields[1])
        ids.append(node)
        if count:
            at, neighbours = next(lines, (at + 1, []))
            if len(neighbours) != count:
                raise _malformed(at, neighbours, f"the {count} neighbours of {node}")
            pairs += [(node, other) for other in neighbours]
    if len(ids) != n_nodes:
        raise InputError(f"The header promises {n_nodes:,} nodes, but it lists {len(ids):,}.")
    return Listing(pairs, ids, None)


def _gwt(lines: _Lines) -> Listing:
    """After the header, each line is 'ID ID weight'."""
    n_nodes = _header(lines)
    listing = _edge_rows(lines, 3)
    named = len({end for pair in listing.pairs for end in pair})
    if named > n_nodes:
        raise InputError(f"The header promises {n_nodes:,} nodes, but it lists {named:,}.")
    if named < n_nodes:
        warn(
            f"The GWT header counts {n_nodes:,} nodes, but the edges name only {named:,}. To add "
            "the islands, use Graph.from_edges(graph.edges, ids=...)."
        )
    return listing


def _delimited(text: str) -> list[_Line]:
    """Split at the first separator that makes two to four fields of most of the lines."""
    text = re.sub(r"\Asep=.(?=[\r\n])", "", text)  # Excel's hint

    def split(separator: str) -> _Lines:
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        for row in rows:
            fields = [from_cell(field.strip()) for field in row]
            while fields and not fields[-1]:
                fields.pop()
            if fields:
                yield rows.line_num, fields

    def suits(separator: str) -> bool:
        try:
            fits = [2 <= len(fields) <= 4 for _, fields in islice(split(separator), _SAMPLE)]
        except csv.Error:
            return False
        return 2 * sum(fits) > len(fits) or all(fits[-2:])

    try:
        return list(split(next(filter(suits, _SEPARATORS), ",")))
    except csv.Error as error:
        raise InputError(f"It is not a list of edges ({error}). Check its quotes.") from None


def _edge_columns(lines: list[_Line]) -> list[_Line]:
    """Drop titles above a header, its repeats, and row numbers; and put a named weight last."""
    for start, (_, header) in enumerate(lines[:10]):
        ends = [at for at, name in enumerate(header) if _COLUMN_NAME.fullmatch(name)]
        if len(ends) == 2 and all(len(above) < 2 for _, above in lines[:start]):
            break
    else:
        start = next((i for i, (_, fields) in enumerate(lines) if len(fields) > 1), 0)
        if start:
            warn(f"Line {lines[0][0]}, {lines[0][1][0][:80]!r}, was skipped as a title.")
        header, ends = lines[start][1], []
    rest = [line for line in lines[start + 1 :] if not ends or line[1] != header]
    named = [at for at, name in enumerate(header) if name or at]  # pandas and R name no index
    named.sort(key=lambda at: bool(ends and _WEIGHT_NAME.fullmatch(header[at])))
    if ends and named[:2] != ends:
        raise _malformed(lines[start][0], header, "two ID columns and then perhaps a weight")
    if named == list(range(len(header))) or len(named) < 2:
        return [lines[start], *rest]
    for at, fields in rest:
        if len(fields) != len(header):
            raise _malformed(at, fields, f"{len(header)} fields")
    return [(at, [fields[i] for i in named]) for at, fields in [lines[start], *rest]]


def _edge_list(lines: _Lines) -> Listing:
    """Each line is 'ID,ID' or 'ID,ID,weight'. The first is a header unless it reads as an edge."""
    first, *rest = _edge_columns(list(lines))
    at, fields = first
    if len(fields) not in (2, 3) or "" in fields:
        raise _malformed(at, fields, "two ID columns and perhaps a weight")
    listing = _edge_rows(iter(rest), len(fields))
    later = {end for pair in listing.pairs for end in pair}
    if len(fields) == 3:
        is_edge = _is_number(fields[2])
    else:
        is_edge = all(map(_is_number, fields)) or not later.isdisjoint(fields)
    if is_edge:
        return _edge_rows(iter([first, *rest]), len(fields))
    ids_are_text = not all(map(_is_number, later))
    if len(fields) == 2 and ids_are_text and not all(map(_COLUMN_NAME.fullmatch, fields)):
        warn(
            f"Line {at}, {','.join(fields)!r}, was read as a header, but could be an edge whose "
            "IDs do not recur. If it is an edge, put the line 'from,to' above it; if it is a "
            "header, write it as 'from,to'."
        )
    return listing


def _edge_rows(lines: _Lines, width: int) -> Listing:
    pairs: list[tuple[str, str]] = []
    weights: list[float] = []
    doubtful: tuple[int, str] | None = None
    has_decimal_comma = False
    for at, fields in lines:
        if len(fields) != width or "" in fields or not all(map(_is_number, fields[2:])):
            raise _malformed(at, fields, "two IDs and a weight" if width == 3 else "two IDs")
        pairs.append((fields[0], fields[1]))
        if width == 3 and _THOUSANDS.fullmatch(fields[2]):
            doubtful = doubtful or (at, fields[2])
        elif width == 3:
            has_decimal_comma |= "," in fields[2]
        weights += (float(field.replace(",", ".")) for field in fields[2:])
    if doubtful and not has_decimal_comma:
        raise InputError(
            f"In line {doubtful[0]}, the comma of {doubtful[1]!r} could mark decimals or "
            "thousands. Write the weights with a decimal point and no other mark."
        )
    return Listing(pairs, None, weights or None)


def _header(lines: _Lines) -> int:
    """The number of nodes, from 'n' or from '0 n layer id_column'."""
    at, fields = next(lines)
    count = fields[1] if len(fields) > 1 and fields[0] == "0" else " ".join(fields)
    if not _COUNT.fullmatch(count):
        raise _malformed(at, fields, "a header: the number of nodes, or '0 number layer column'")
    refuse_over(int(count), MAP_NODES, "The header's number of nodes", "Correct the header.")
    return int(count)


def _malformed(at: int, fields: list[str], expected: str) -> InputError:
    return InputError(f"Line {at} should hold {expected}, but reads {' '.join(fields)[:80]!r}.")


def _is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None
