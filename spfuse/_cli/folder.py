"""The folder of results, which holds the files of one run and never replaces an input."""

from __future__ import annotations

import json
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from spfuse._cli.console import Console
from spfuse._cli.parser import given
from spfuse._errors import FileError, InputError, MissingExtraError
from spfuse._io.atomic import replacing
from spfuse._io.maps import unused_name, write_map
from spfuse._io.output import write_csv, write_text
from spfuse._util import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spfuse._graph.locations import Locations

Writer = Callable[[Path], object]
_RECORD = "spfuse-run.json"
_TABLES = ("coefficients", "regions", "effects", "clusters")
_MAPS = tuple(
    f"{name}.{suffix}" for name in ("regions", "dissolved") for suffix in ("geojson", "gpkg")
)
_NAMES = ("summary.txt", "map.png", "report.html", "model.spfuse", *_MAPS)
_NAMES += tuple(f"{name}.csv" for name in _TABLES)
# Only a run that writes these claims their names; for any other they may be the user's own files.
POSTERIOR_FILES = (
    *(f"posterior_{name}.csv" for name in ("sites", "borders", "effects", "regions")),
    *("posterior_parameters.csv", "posterior_diagnostics.csv"),
    *("posterior_borders.geojson", "posterior_borders.gpkg", "posterior.png"),
)
_OF_SOME_FITS = ("structure.csv", "outliers.csv", *POSTERIOR_FILES)


def check_folder(options: Namespace, files: Iterable[str] = ()) -> None:
    """Refuse, before any long work, a folder that cannot take the results and these ``files``."""
    folder, names = options.out, (*_NAMES, *files)
    protect_inputs(options, (folder / name for name in (*names, *_earlier_files(folder), _RECORD)))
    check_writable(folder)
    ours = _earlier_files(folder)
    if foreign := [name for name in names if (folder / name).exists() and name not in ours]:
        raise InputError(
            f"{folder / foreign[0]} is not from an earlier run, and the results would replace it "
            "or be mistaken for it. Move it, or choose another folder with --out."
        )


def check_writable(folder: Path) -> None:
    """Try the folder, or the nearest above it that exists, and leave nothing behind."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryDirectory(prefix=".spfuse-", dir=nearest).cleanup()
    except OSError as error:
        raise FileError(
            f"Cannot write in the folder {folder}: {error.strerror}. Choose another with --out."
        ) from None


def protect_inputs(options: Namespace, outputs: Iterable[Path]) -> None:
    inputs = given(options, "data", "graph", "map", "saved").values()
    for output in filter(os.path.exists, outputs):
        if any(os.path.exists(path) and os.path.samefile(path, output) for path in inputs):
            raise InputError(f"{output} is an input, and would be overwritten. Change --out.")


def write_results(
    result: Any,
    tables: Mapping[str, pd.DataFrame],
    maps: Mapping[str, Callable[[], Any]],
    locations: Locations | None,
    options: Namespace,
    console: Console,
    more: Mapping[str, Writer] | None = None,
    postscript: str = "",
) -> None:
    """Print the summary, and replace an earlier run's files once all the new ones are ready.

    ``more`` writes further files, or one of the usual ones in another way.
    """
    summary = console.reworded(str(result.summary())) + postscript
    console.say(summary)
    writers: dict[str, Writer] = {"summary.txt": partial(write_text, summary + "\n")}
    writers |= {f"{name}.csv": partial(write_csv, table) for name, table in tables.items()}
    if locations is not None:
        suffix = options.map_format or ("geojson" if locations.lonlat else "gpkg")
        writers |= {f"{name}.{suffix}": partial(_write_map, make) for name, make in maps.items()}
    writers["map.png"] = lambda path: save_figure(draw(result), [path])
    writers["report.html"] = lambda path: result.report(path, title=options.title)
    writers["model.spfuse"] = lambda path: result.save(path, data=not options.no_data)
    writers |= more or {}

    folder, written, skipped = options.out, [], []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".spfuse-", dir=folder) as scratch:
        for name, write in writers.items():
            try:
                write(Path(scratch, name))
                written.append(name)
            except (InputError, MissingExtraError) as error:
                console.warning(f"{name} was not written. {error}")
                skipped.append(name)
        for name in _earlier_files(folder):
            (folder / name).unlink(missing_ok=True)
        record = {"version": VERSION, "arguments": options.arguments}
        record |= {"written": written, "skipped": skipped}
        write_text(json.dumps(record, indent=2) + "\n", folder / _RECORD)
        for name in written:
            os.replace(Path(scratch, name), folder / name)
    console.say(f"\nWritten to {folder}: {', '.join(written)}")


def with_ids(table: pd.DataFrame, default: str = "site") -> pd.DataFrame:
    """The table with its index as first columns, under names that no other column has."""
    taken = {str(name).lower() for name in table.columns}
    names = [unused_name(str(name or default), taken) for name in table.index.names]
    return table.rename_axis(names).reset_index()


def stacked(effects: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several effects, one under another."""
    parts = [part.set_axis(part.index.astype(str)) for part in effects.values()]
    return pd.concat(parts, keys=list(effects), names=["variable", "value"]).reset_index()


def draw(result: Any, **options: Any) -> Figure:
    import matplotlib

    matplotlib.use("agg")  # no window is opened, so no display is needed
    return result.plot(**options)


def save_figure(figure: Figure, paths: Iterable[Path]) -> None:
    from matplotlib import pyplot

    for path in paths:
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=200)
    pyplot.close(figure)


def _write_map(make: Callable[[], Any], path: Path) -> None:
    write_map(with_ids(make()), path)


def _earlier_files(folder: Path) -> list[str]:
    """The names that the last run in this folder took, whether or not it could write them."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        taken = [*record["written"], *record["skipped"]]
        return [name for name in (*_NAMES, *_OF_SOME_FITS) if name in taken]
    except (OSError, ValueError, LookupError, TypeError):
        return []
