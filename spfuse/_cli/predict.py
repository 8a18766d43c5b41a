"""``spfuse predict``."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from spfuse._cli.console import Console, emit
from spfuse._cli.folder import protect_inputs, with_ids
from spfuse._cli.inputs import map_path, positions_in, read_rows, read_shapes, words_in
from spfuse._cli.parser import given
from spfuse._cli.posterior import need_flag, sampled
from spfuse._errors import InputError
from spfuse._formula.scope import column
from spfuse._io.maps import unused_name
from spfuse._io.output import csv_text, write_csv
from spfuse._scan.results import ScanResults
from spfuse._storage.files import load
from spfuse._util.optional import require
from spfuse._util.options import significance_level


def run(options: Namespace, console: Console) -> None:
    need_flag(options, "intervals", "alpha", "weights", "draws")
    alpha = significance_level(0.05 if options.alpha is None else options.alpha)
    path = options.out
    if path is not None:
        path = path / "predictions.csv" if path.is_dir() else path
        protect_inputs(options, [path])
        if path.suffix.lower() != ".csv":
            raise InputError(f"Predictions are written as CSV, so {path} must end in .csv.")
    result = load(options.saved)
    if isinstance(result, ScanResults):
        raise InputError(f"{options.saved} holds a scan. Only a model from 'spfuse fit' predicts.")

    schema, encoder = result._estimate.predictor.schema, result._estimate.predictor.encoder
    place = schema.site_map.columns if schema.site_map else None
    used = words_in(*encoder.factors, *encoder.variables) | {*(options.keep or ())}
    named = [schema.offset, schema.exposure, options.weights]
    named += [place.site, *(place.coordinates or ())] if place else []
    used |= {str(name) for name in named if name is not None}
    # The few levels in new rows may all look like numbers, where those of the fit did not.
    factors = encoder.factors.values()
    text = [_column_of(f.code) for f in factors if _are_text(f.levels)]
    table = read_rows(options, used, place and place.site, [name for name in text if name])
    for name in options.keep or ():
        column(table, name)
    rows = _located(table, place and place.site, options) if map_path(options) else table
    if options.intervals:
        posterior = sampled(result, options)
        found = result.get_prediction(
            rows, **given(options, "which", "weights"), posterior=posterior
        )
        added = {"predicted": found.predicted_mean, **found.summary_frame(alpha)}
    else:
        added = {"predicted": result.predict(rows, **given(options, "which"))}

    copied = pd.DataFrame(table[[name for name in table if name in used]])
    for name, values in added.items():
        copied[unused_name(name, {name.lower() for name in copied})] = values
    if path is None:
        emit(csv_text(with_ids(copied)).replace("\r\n", "\n"), sys.stdout)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_csv(with_ids(copied), path)
        console.say(f"Predictions for {len(copied):,} rows written to {path}")


def _located(table: pd.DataFrame, site: Any, options: Namespace) -> pd.DataFrame:
    """The rows with their shapes, by which sites that the fit lacks find their neighbours."""
    if site is None:
        raise InputError("--map is joined by site ID, but this model was fitted without --site.")
    shapes = read_shapes(options.map, options, site)
    ids = column(table, site, "The site column").dropna()
    at = positions_in(shapes, ids, f"column {site!r}", options.map)
    geometry = shapes.iloc[at].set_axis(ids.index).reindex(table.index)
    geopandas = require("geopandas", "geo", "--map")
    return geopandas.GeoDataFrame(pd.DataFrame(table), geometry=geometry.array)


def _are_text(levels: pd.Index | None) -> bool:
    return levels is not None and levels.inferred_type == "string"


def _column_of(code: str) -> str | None:
    """The column behind ``g``, ``C(g, ...)`` or ``Q("g")``."""
    match = re.fullmatch(r"""(?:C\()?(?:Q\(["'](.*?)["']\)|(\w+))(?:\)|,.*)?""", code)
    return (match[1] or match[2]) if match else None
