"""The Python side of the R package. Plain lists and dicts come in and go out.

R has already evaluated the formula. The formula written here holds only markers and safe column
names, and R's names are put back in all that is shown.
"""

from __future__ import annotations

import contextlib
import inspect
import keyword
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import spfuse as sf

Plain = dict[str, Any]

_ALIAS = re.compile(r"(?<![A-Za-z0-9_])V\d+_+")
_SAFE = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_MARKERS = {
    kind: kind for kind in ("varying", "smooth", "local", "regimes", "steps", "trend", "levels")
}
_METHODS = {
    "search": "RegionSearch",
    "lasso": "FusedLasso",
    "scc": "SCC",
    "rscc": "RSCC",
    "shade": "Shade",
    "adaptive_tree": "AdaptiveTree",
}
_DAY = 86_400


class Names:
    """Safe column names for R's, of the same length so that summaries stay aligned."""

    def __init__(self) -> None:
        self._alias: dict[str, str] = {}
        self._original: dict[str, str] = {}

    def safe(self, name: str) -> str:
        reserved = keyword.iskeyword(name) or name in ("Intercept", "geometry")
        if _SAFE.fullmatch(name) and not _ALIAS.match(name) and not reserved:
            return name
        if name not in self._alias:
            self._alias[name] = f"V{len(self._alias)}_".ljust(len(name), "_")
            self._original[self._alias[name]] = name
        return self._alias[name]

    def shown(self, text: str) -> str:
        return _ALIAS.sub(lambda found: self._original.get(found[0], found[0]), text)

    def label(self, name: Any) -> str:
        """A parameter's or a column's name as R writes it."""
        if isinstance(name, tuple):
            return ":".join(map(self.label, name))
        return self.shown(re.sub(r"^Intercept\b", "(Intercept)", str(name)))


@dataclass(frozen=True)
class Handle:
    """A result, as R holds it."""

    result: Any
    names: Names


def call(name: str, arguments: Plain) -> Plain:
    """Run one function for R, and return its value or error with its warnings."""
    handle = arguments.pop("handle", None) or Handle(None, Names())
    reply: Plain = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.SpfuseWarning)
        try:
            reply["value"] = globals()[name](handle.result, handle.names, **arguments)
        except Exception as error:
            kind = "" if isinstance(error, sf.SpfuseError) else f"{type(error).__name__}: "
            reply["error"] = handle.names.shown(f"{kind}{error}")
            reply["bad_input"] = isinstance(error, sf.InputError)
    reply["warnings"] = [handle.names.shown(str(warning.message)) for warning in caught]
    return reply


def _read_column(column: Plain) -> Any:
    kind, values = column["kind"], np.array(column["values"], np.float64, ndmin=1)
    if kind == "number":
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            is_whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        return values.astype(np.int64) if is_whole else np.where(np.isnan(values), np.nan, values)
    if kind == "date":
        return pd.to_datetime(values, unit="D")
    if kind == "time":
        times = pd.to_datetime(values, unit="s", utc=True)
        return times.tz_convert(column["zone"] or "UTC")
    codes = np.nan_to_num(values, nan=0).astype(np.int64) - 1
    labels = pd.Categorical.from_codes(codes, column["levels"], ordered=kind == "ordered")
    return np.asarray(labels, object) if kind == "text" else labels


def _read_table(table: Plain, names: Names) -> pd.DataFrame:
    pairs = zip(table["names"], table["columns"], strict=True)
    columns = {names.safe(name): _read_column(column) for name, column in pairs}
    frame = pd.DataFrame(columns, index=_read_column(table["index"]))
    if "shapes" not in table:
        return frame
    try:
        import geopandas
    except ImportError:
        raise sf.SpfuseError(
            'An sf object needs geopandas. Run pip install ".[geo]" in the checkout of spfuse.'
        ) from None
    shapes = geopandas.GeoSeries.from_wkb(table["shapes"], frame.index, table.get("crs"))
    return geopandas.GeoDataFrame(frame, geometry=shapes)


def _read_start(table: Plain, ids: pd.Index, names: Names) -> pd.DataFrame:
    """A table like ``coef(fit, "local")``, whose row names are the sites' IDs as text."""
    start = _read_table(table, names).rename(columns={names.safe("(Intercept)"): "Intercept"})
    return start.rename(index=str).rename(index={str(site): site for site in ids})


def _read_options(value: Any) -> Any:
    """R writes whole numbers as doubles, where Python's counts must be integers."""
    if isinstance(value, dict):
        return {key: _read_options(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_read_options(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _read_places(roles: Plain | None, graph: Plain | None, names: Names) -> Plain:
    arguments: Plain = {
        role: names.safe(name) if isinstance(name, str) else tuple(map(names.safe, name))
        for role, name in (roles or {}).items()
    }
    if graph is not None:
        parts = {part: _read_column(column) for part, column in graph.items()}
        ids = parts.pop("ids", None)
        arguments["graph"] = sf.Graph.from_edges(pd.DataFrame(parts), ids=ids)
    return arguments


def _write_marker(marker: Plain, names: Names) -> str:
    kind = _MARKERS[marker["kind"]]
    variables = [names.safe(name) for name in marker["variables"]]
    if kind == "local":
        variables = [f"levels({name})" for name in variables]
    terms = ["1"] * marker["intercept"] + [*map(names.safe, marker["columns"]), *variables]
    option = "" if marker["per"] is None else f", per={names.safe(marker['per'])}"
    if marker["order"] is not None:
        option = f", order={int(marker['order'])}"
    return f"{kind}({' + '.join(terms)}{option})"


def _write_formula(layout: Plain, names: Names) -> str:
    terms = ["0"] * (not layout["intercept"]) + [*map(names.safe, layout["columns"])]
    terms += [_write_marker(marker, names) for marker in layout["markers"]]
    return f"{' + '.join(map(names.safe, layout['response']))} ~ {' + '.join(terms) or '1'}"


def _write_column(values: Any) -> Plain:
    series = pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = series.infer_objects()
    column: Plain = {"kind": "plain", "missing": series.isna().tolist()}
    if series.dtype.kind == "M":
        zone = series.dt.tz
        seconds = (series - pd.Timestamp(0, tz=zone)).dt.total_seconds()
        if zone is None:
            return column | {"kind": "date", "values": (seconds / _DAY).tolist()}
        return column | {"kind": "time", "values": seconds.tolist(), "zone": str(zone)}
    if series.dtype.kind in "iuf":
        return column | {"values": series.to_numpy(np.float64, na_value=np.nan).tolist()}
    if series.dtype.kind == "b":
        return column | {"values": series.tolist()}
    if len(series) and isinstance(series.iloc[0], list):
        return {"kind": "list", "values": [_write_column(members) for members in series]}
    return column | {"values": [str(value) for value in series]}


def _write_series(series: pd.Series, label: Any = str) -> Plain:
    return _write_column(series) | {"index": [label(name) for name in series.index]}


def _write_frame(frame: pd.DataFrame, names: Names, label: Any = str) -> Plain:
    return {
        "names": [names.label(name) for name in frame.columns],
        "columns": [_write_column(column) for _, column in frame.items()],
        "index": [label(name) for name in frame.index],
    }


def fuse(
    _: None,
    names: Names,
    *,
    table: Plain,
    layout: Plain,
    roles: Plain | None,
    graph: Plain | None,
    model: Plain,
    method: Any,
    options: Plain | None,
    start: Plain | None,
    fitting: Plain,
) -> Handle:
    if not isinstance(method, str) or method not in _METHODS:
        raise sf.InputError(f"method must be one of {', '.join(_METHODS)}, but got {method!r}.")
    estimator = getattr(sf, _METHODS[method])(**_read_options(options or {}))
    data, places = _read_table(table, names), _read_places(roles, graph, names)
    described = sf.fuse(_write_formula(layout, names), data, **places, **model)
    if start is not None and described.graph is not None:
        estimator = replace(estimator, start=_read_start(start, described.graph.ids, names))
    return Handle(described.fit(estimator, **_read_options(fitting)), names)


def scan(
    _: None,
    names: Names,
    *,
    table: Plain,
    layout: Plain | None,
    roles: Plain | None,
    graph: Plain | None,
    options: Plain,
) -> Handle:
    data, arguments = _read_table(table, names), _read_places(roles, graph, names)
    describe: Any = sf.scan_counts
    if layout is not None:
        describe = sf.scan
        arguments["formula"] = _write_formula(layout, names)
        arguments["adjust"] = [names.safe(name) for name in layout["adjust"]] or None
    fitting = _read_options(options)
    of_model = fitting.keys() & inspect.signature(describe).parameters.keys()
    described = describe(data=data, **arguments, **{key: fitting.pop(key) for key in of_model})
    return Handle(described.fit(**fitting), names)


def refit(result: Any, names: Names) -> Handle:
    return Handle(result.refit(), names)


def estimates(result: Any, names: Names) -> Plain:
    numbers = {name: float(getattr(result, name)) for name in ("nobs", "llf", "aic", "deviance")}
    frames = {
        "local": _write_frame(result.local_params, names),
        "regions": _write_frame(result.regions, names),
        "structure": _write_frame(result.structure, names, names.label),
        "tuning": _write_frame(result.tuning, names),
    }
    with contextlib.suppress(sf.InputError):  # only a robust fit has them
        frames["outliers"] = _write_frame(result.outliers, names)
    return {
        "series": {
            "coefficients": _write_series(result.params, names.label),
            "fitted.values": _write_series(result.fittedvalues),
            "residuals": _write_series(result.resid),
        },
        "frames": frames,
        "change_points": {
            names.shown(name): _write_column(periods)
            for name, periods in result.change_points.items()
        },
        "numbers": numbers | {"converged": bool(result.converged)},
    }


def clusters(result: Any, names: Names) -> Plain:
    params = getattr(result, "params", None)
    return {
        "clusters": _write_frame(result.clusters, names),
        "membership": _write_series(result.membership),
        "coefficients": None if params is None else _write_series(params, names.label),
    }


def limits(result: Any, names: Names, *, alpha: float) -> Plain:
    return _write_frame(result.conf_int(alpha), names, names.label)


def covariance(result: Any, names: Names) -> Plain:
    return _write_frame(result.cov_params(), names, names.label)


def predict(result: Any, names: Names, *, table: Plain | None, which: str) -> Plain:
    new = None if table is None else _read_table(table, names)
    return _write_series(result.predict(new, which=which))


def intervals(
    result: Any,
    names: Names,
    *,
    table: Plain | None,
    which: str,
    is_new: bool,
    alpha: float,
    weights: Plain | None,
    draws: Handle | None,
) -> Plain:
    new = None if table is None else _read_table(table, names)
    # Only the interval of a new observation depends on its weight.
    given = _read_column(weights) if weights else None if is_new else 1.0
    found = result.get_prediction(new, which=which, weights=given, posterior=draws and draws.result)
    limits = found.conf_int(is_new, alpha)
    columns = {"fit": found.predicted_mean, "lwr": limits[0], "upr": limits[1]}
    return _write_frame(pd.DataFrame(columns), names)


def posterior(result: Any, names: Names, *, options: Plain) -> Handle:
    return Handle(result.posterior(**_read_options(options)), names)


def rescaled(draws: Any, names: Names, *, scale: str, per: float) -> Handle:
    if scale != "linear":
        draws = draws.rates(per) if scale == "rate" else draws.relative()
    return Handle(draws, names)


def _read_threshold(threshold: Any, draws: Any, names: Names) -> Any:
    if not isinstance(threshold, dict):
        return threshold
    columns = {names.label(name): name for name in draws.mean}
    return {columns.get(name, name): value for name, value in threshold.items()}


def _long(table: pd.DataFrame, names: Names, terms: Any, fields: list[str]) -> Plain:
    """A table that has ``fields`` for one term after another, with a row for each term instead."""
    long = table.index.to_frame(index=False).iloc[np.tile(np.arange(len(table)), len(terms))]
    long["term"] = np.repeat([names.label(term) for term in terms], len(table))
    values = table.to_numpy(float).reshape(len(table), len(terms), len(fields))
    long[fields] = values.swapaxes(0, 1).reshape(-1, len(fields))
    return _write_frame(long.reset_index(drop=True), names)


def posterior_tables(draws: Any, names: Names, *, threshold: Any, level: float) -> Plain:
    terms, borders, counts = draws.mean.columns, draws.borders, draws.n_regions
    value, changes = _read_threshold(threshold, draws, names), draws.changes
    sites = draws.to_frame(value, level=level) if len(terms) else pd.DataFrame()
    fields = ["mean", "sd", "lower", "upper", "exceedance", "border"]
    effects = {}
    for name, table in draws.effects(level).items():
        own = table.assign(change=changes[name]) if name in changes else table
        effects[names.shown(name)] = _write_frame(own.rename_axis("value").reset_index(), names)
    tables = {
        "sites": _long(sites.rename_axis("site"), names, terms, fields),
        "borders": _long(borders, names, borders.columns, ["probability"]),
        "n_regions": _long(counts, names, counts.columns, ["probability"]),
        "parameters": _write_frame(draws.parameters(level), names, names.label),
        "diagnostics": _write_frame(draws.diagnostics, names, names.label),
    }
    return {"tables": tables, "effects": effects, "text": names.shown(repr(draws))}


def over_sites(draws: Any, names: Names, *, method: str, sets: list[Any], level: float) -> Plain:
    weights = [None if one is None else pd.Series(one, draws.mean.index, float) for one in sets]
    return _write_frame(getattr(draws, method)(*weights, level=level), names, names.label)


def summary(result: Any, names: Names, *, options: Plain | None) -> str:
    return names.shown(str(result.summary(**_read_options(options or {}))))


def draw(result: Any, names: Names, *, file: str, dpi: float, options: Plain | None) -> list[int]:
    """Write a result's plot as RGBA bytes, and return its height and width in pixels."""
    from matplotlib import pyplot
    from matplotlib.text import Text

    pyplot.switch_backend("Agg")
    options = _read_options(options or {})
    if "columns" in options:
        options["columns"] = [
            "Intercept" if name == "(Intercept)" else names.safe(name)
            for name in np.atleast_1d(options["columns"]).tolist()
        ]
    if "value" in options:
        options["value"] = _read_threshold(options["value"], result, names)
    figure = result.plot(**options)
    try:
        for text in figure.findobj(Text):
            if _ALIAS.search(text.get_text()):
                text.set(text=names.shown(text.get_text()), parse_math=False)
        figure.set_dpi(dpi)
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())
        pixels.tofile(file)
        return list(pixels.shape[:2])
    finally:
        pyplot.close(figure)
