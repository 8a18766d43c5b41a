"""One column of a table, to and from an R vector. Callers hold the session."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from spfuse._errors import InputError, first_few
from spfuse.r._session import call_r, evaluate

_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("s")
_NAIVE = "GMT"  # R has no times without a zone, so this one stands for none

_VECTOR = """function(x, absent, kind, extra) {
  x[absent] <- NA
  switch(kind, plain = x, date = .Date(x), time = .POSIXct(x, extra),
    duration = .difftime(x, "secs"),
    structure(x, levels = as.character(extra), class = c(if (kind == "ordered") kind, "factor")))
}"""

_PARTS = """function(x) {
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (inherits(x, "difftime")) units(x) <- "secs"
  known <- c("ordered", "factor", "Date", "POSIXct", "difftime", "integer64")
  kind <- if (length(dim(x)) > 1) "matrix" else c(intersect(known, class(x)), typeof(x))[1]
  plain <- kind %in% c(known, "logical", "integer", "double", "character")
  list(kind = kind, values = if (plain) as.vector(unclass(x)), levels = levels(x),
       zone = attr(x, "tzone"))
}"""


def labels(values: pd.Index, what: str, remedy: str) -> np.ndarray:
    """The values as text, which must tell them apart."""
    text = pd.Index([str(value) for value in values], dtype=object)
    if not text.is_unique:
        repeated = first_few(text[text.duplicated()].unique())
        raise InputError(f"{what} repeats {repeated}, but R needs distinct labels. {remedy}")
    return text.to_numpy()


def column_to_r(column: pd.Series) -> Any:
    """An R vector of the nearest type, with NA for every kind of missing value."""
    absent, what = column.isna().to_numpy(), f"The column {column.name!r}"
    found, kind = infer_dtype(column[~absent]), "plain"
    extra: Any = None
    values: Any
    if found == "categorical":
        kind = "ordered" if column.cat.ordered else "factor"
        values = column.cat.codes.to_numpy(np.int64) + 1
        extra = labels(column.cat.categories, what, "Rename its categories.")
    elif found in ("datetime64", "datetime", "date"):
        times = pd.to_datetime(column)
        zone = times.dt.tz
        times = times.dt.tz_localize("UTC") if zone is None else times
        values = (times - _EPOCH).dt.total_seconds().to_numpy()
        kind, values = ("date", values / 86_400) if found == "date" else ("time", values)
        # A bare offset from UTC has no name in R.
        extra = _NAIVE if zone is None else getattr(zone, "key", getattr(zone, "zone", "UTC"))
    elif found in ("timedelta64", "timedelta"):
        kind, values = "duration", pd.to_timedelta(column).dt.total_seconds().to_numpy()
    elif found in ("string", "empty"):
        values = column.to_numpy(object, na_value="")
    elif found in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        if found == "integer" and any(abs(int(v)) > 2**53 for v in column[~absent]):
            raise InputError(f"{what} has integers too long for R's numbers. Convert it to text.")
        values = np.zeros(len(column), {"boolean": bool, "integer": np.int64}.get(found, float))
        values[~absent] = column[~absent].to_numpy(values.dtype)
    else:
        raise InputError(
            f"{what} holds values of type {column.dtype} ({found}), which R's vectors cannot. "
            "Drop it, or convert it to numbers or text."
        )
    return evaluate(_VECTOR, x=values, absent=absent, kind=kind, extra=extra)


def column_from_r(vector: Any, what: str) -> pd.Series:
    """A Series. Integers and logicals that have an NA take pandas' nullable types."""
    parts = call_r(_PARTS, x=vector)
    kind, values = parts["kind"][0], parts["values"]
    if values is None or kind == "integer64":
        raise InputError(
            f"{what} is an R {kind}, which has no counterpart in a table. Drop it, or convert it "
            "to numbers or text; for an sf object, use sf::st_drop_geometry()."
        )
    if kind in ("factor", "ordered"):
        codes = np.nan_to_num(values).astype(np.int64)
        levels = np.array([None, *parts["levels"]], dtype=object)
        named = [level for level in levels if level is not None]
        return pd.Series(pd.Categorical(levels[codes], named, ordered=kind == "ordered"))
    if kind in ("Date", "POSIXct", "difftime"):
        ticks = np.round(values * (86_400e6 if kind == "Date" else 1e6))
        spans = np.nan_to_num(ticks, posinf=0, neginf=0).astype(np.int64).astype("m8[us]")
        spans[~np.isfinite(ticks)] = np.timedelta64("NaT", "us")
        if kind == "difftime":
            return pd.Series(spans)
        times, zone = pd.Series(np.datetime64(0, "us") + spans), (parts["zone"] or [""])[0]
        if kind == "Date" or zone == _NAIVE:
            return times
        return times.dt.tz_localize("UTC").dt.tz_convert(zone or "UTC")
    if kind in ("logical", "integer") and values.dtype.kind == "f":
        return pd.Series(values).astype("boolean" if kind == "logical" else "Int64")
    return pd.Series(values)
