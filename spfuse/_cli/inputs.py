"""Read the user's table, map and graph, and join them by ID."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from spfuse._cli.parser import given
from spfuse._errors import InputError, first_few, warn
from spfuse._formula.scope import column
from spfuse._graph.graph import Graph, default_graph
from spfuse._graph.ids import match_ids
from spfuse._graph.locations import Locations
from spfuse._graph.readers import map_sites
from spfuse._io.maps import is_map, read_map
from spfuse._io.tables.grid import Options
from spfuse._io.tables.read import read_with

if TYPE_CHECKING:
    from geopandas import GeoSeries

_READING = ("encoding", "sep", "decimal", "thousands", "dayfirst", "sheet", "header")
_COLUMNS = ("site", "exposure", "offset", "weights", "time", "population", "expected")


def words_in(*formulas: str | None) -> set[str]:
    """Every word and quoted text in the formulas: all that could name a column."""
    text = " ".join(formula or "" for formula in formulas)
    quoted = re.findall(r"""(["'])(.*?)\1""", text)
    return {*re.findall(r"[^\W\d]\w*", text), *(name for _, name in quoted)}


def read_rows(
    options: Namespace, used: set[str], site: Any, text: Iterable[str] = ()
) -> pd.DataFrame:
    """The table, with its rows numbered from 1. Only doubts about ``used`` columns are raised."""
    reading = given(options, *_READING)
    reading["text"] = [*(options.text or ()), *text]
    reading |= {"numbers": options.numbers, "missing": options.missing_values}
    if options.layer is not None and map_path(options) is None:
        if not is_map(options.data):
            raise InputError("--layer names a layer of a map. Give the map with --map.")
        reading["sheet"] = options.layer
    with _rewording(" layer=", " sheet=" if map_path(options) else " layer="):
        table = read_with(options.data, Options.of(used=used, ids=site, **reading))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def read_inputs(
    options: Namespace, also_used: str | None = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and the arguments that say where its rows are."""
    shapes_from = map_path(options)
    if options.site is None and (options.map or options.graph):
        raise InputError("Rows meet a map or a graph by ID. Name the column of IDs with --site.")
    used = words_in(options.formula, getattr(options, "adjust", None)) | {options.formula}
    used |= {*given(options, *_COLUMNS).values(), *(options.coords or options.lonlat or ())}
    used |= {name for name in (options.dispersion, also_used) if isinstance(name, str)}
    table = read_rows(options, used, options.site)

    graph = None
    if options.graph is not None and options.graph != shapes_from:
        if is_map(options.graph):
            graph = Graph.read(options.graph, id_column=options.map_id or options.site)
        else:
            with _rewording("name the file's encoding, such as .*", "save the file as UTF-8."):
                graph = Graph.read(options.graph)
    if shapes_from is not None:
        shapes = read_shapes(shapes_from, options, options.site)
        locations = Locations.from_geometry(shapes)
        if graph is None:
            ids = column(table, options.site, "The site column").dropna()
            positions_in(shapes, ids, f"column {options.site!r}", shapes_from)
            graph = default_graph(shapes.index, locations)
        else:
            at = positions_in(shapes, graph.ids, options.graph.name, shapes_from)
            graph = Graph(graph.ids, graph._topology, locations.take(at))
    return table, {**given(options, "site", "coords", "lonlat"), "graph": graph}


def map_path(options: Namespace) -> Path | None:
    """The file of shapes: ``--map``, or else ``--graph`` if that is a map."""
    graph = getattr(options, "graph", None)
    path = options.map or (graph if graph is not None and is_map(graph) else None)
    if path is None and options.map_id is not None:
        raise InputError("--map-id names a column of a map. Give the map with --map.")
    return path


def read_shapes(path: Path, options: Namespace, site: str) -> GeoSeries:
    """A shape for each ID of the map."""
    if path.is_file() and not is_map(path):
        raise InputError(
            f"{path} is not a map. --map takes a shapefile (.shp, or zipped), a GeoPackage or "
            "GeoJSON; a list of neighbours goes in --graph."
        )
    frame = read_map(path, options.layer)
    fields = frame.columns.drop(frame.geometry.name)
    wanted = options.map_id or site
    # A shapefile cuts names to ten letters, and often has them in capitals.
    alike = [name for name in fields if name.lower() in (wanted.lower(), wanted.lower()[:10])]
    if wanted not in fields and len(alike) != 1:
        raise InputError(
            f"The map {path} has no column {wanted!r}. Name its column of IDs with --map-id: it "
            f"has {first_few(fields, 15) or 'none'}."
        )
    return map_sites(frame, wanted if wanted in fields else alike[0])


def positions_in(shapes: GeoSeries, ids: Any, what: str, path: Path) -> Any:
    """Where each of ``ids`` is among the shapes."""
    try:
        position, note = match_ids(ids, shapes.index, what, "map")
    except InputError as error:
        raise InputError(f"{error} Its IDs are {shapes.index.name!r} in {path.name}.") from None
    if note:
        warn(note)
    return position


@contextmanager
def _rewording(remedy: str, ours: str) -> Iterator[None]:
    """Replace a remedy whose flag would apply to another of the files."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(remedy, ours, str(error))) from None
