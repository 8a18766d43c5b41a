"""Graph files: GAL, GWT and CSV edge lists. IDs are read as text, so leading zeros survive."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spfuse._errors import InputError, warn

_Lines = Iterator[tuple[int, list[str]]]  # the number and the fields of each line that has any
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_COLUMN_NAME = re.compile(
    r"(from|to|source|target|src|dst|origin|dest|destination|focal|neighbou?r)(_?id)?", re.I
)


class Listing(NamedTuple):
    """The arguments of ``Graph.from_edges``."""

    pairs: list
    ids: list | None
    weights: list[float] | None


def read_listing(path: str | os.PathLike[str]) -> Listing:
    """Parse a file according to its suffix. IDs become integers if that loses nothing."""
    path = Path(path)
    parse = {".gal": _gal, ".gwt": _gwt, ".csv": _csv}.get(path.suffix.lower())
    if parse is None:
        raise InputError("A graph file must end in .gal, .gwt or .csv.")
    try:
        text = path.read_text(encoding="utf-8-sig").splitlines()
        rows = csv.reader(text, skipinitialspace=True) if parse is _csv else map(str.split, text)
        lines = [(at, [f.strip() for f in row]) for at, row in enumerate(rows, 1) if any(row)]
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"It is not plain UTF-8 text ({error}). Save it as such.") from None
    if not lines:
        raise InputError("It is empty.")
    pairs, ids, weights = parse(iter(lines))
    if all(map(_PLAIN_INTEGER.fullmatch, ids or {end for pair in pairs for end in pair})):
        pairs = [(_integer(a), _integer(b)) for a, b in pairs]
        ids = ids and [int(node) for node in ids]
    return Listing(pairs, ids, weights)


def _gal(lines: _Lines) -> Listing:
    """After the header, each node has a line 'ID count' and then a line of its neighbours."""
    n_nodes = _header(lines)
    ids: list[str] = []
    pairs: list[tuple[str, str]] = []
    for at, fields in lines:
        if len(fields) != 2 or not fields[1].isdecimal():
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


def _csv(lines: _Lines) -> Listing:
    """Each line is 'ID,ID' or 'ID,ID,weight'. The first is a header unless it reads as an edge."""
    first, *rest = lines
    at, fields = first
    if len(fields) not in (2, 3) or "" in fields:
        raise _malformed(at, fields, "two ID columns and perhaps a weight, with commas between")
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
    for at, fields in lines:
        if len(fields) != width or "" in fields or not all(map(_is_number, fields[2:])):
            raise _malformed(at, fields, "two IDs and a weight" if width == 3 else "two IDs")
        pairs.append((fields[0], fields[1]))
        weights += map(float, fields[2:])
    return Listing(pairs, None, weights or None)


def _header(lines: _Lines) -> int:
    """The number of nodes, from 'n' or from '0 n layer id_column'."""
    at, fields = next(lines)
    count = fields[1] if len(fields) > 1 and fields[0] == "0" else " ".join(fields)
    if not count.isdecimal():
        raise _malformed(at, fields, "a header: the number of nodes, or '0 number layer column'")
    return int(count)


def _malformed(at: int, fields: list[str], expected: str) -> InputError:
    return InputError(f"Line {at} should hold {expected}, but reads {' '.join(fields)[:80]!r}.")


def _integer(text: str) -> int | str:
    return int(text) if _PLAIN_INTEGER.fullmatch(text) else text


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
