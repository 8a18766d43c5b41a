"""Plain values to and from R's vectors and lists. Callers hold the session."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spfuse._errors import InputError

# R's missing integer and missing logical.
NA_INTEGER = np.iinfo(np.int32).min


def encode(value: Any) -> Any:
    """Make an R object of None, a scalar, an array, a Series, a list or a dict.

    A list of scalars becomes a vector, any other list a list, and a dict a named list. An array
    keeps its shape. An R object passes through.
    """
    from rpy2 import rinterface as r

    if isinstance(value, r.Sexp):
        return value
    if value is None:
        return r.NULL
    if isinstance(value, Mapping):
        named = r.ListSexpVector([encode(item) for item in value.values()])
        if value:
            named.do_slot_assign("names", _text(list(value)))
        return named
    if isinstance(value, list | tuple):
        if not all(np.isscalar(item) for item in value):
            return r.ListSexpVector([encode(item) for item in value])
        if any(isinstance(item, str) for item in value):
            return _text(value)
    array = np.asarray(value)
    vector = _vector(array.ravel(order="F"))
    if array.ndim > 1:
        vector.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return vector


def decode(value: Any) -> Any:
    """Copy an R vector or list into Python. Numbers with an NA become floats with a NaN."""
    kind = value.typeof.name
    if kind == "NILSXP":
        return None
    attributes = set(value.list_attrs())
    if kind == "VECSXP":
        items = [decode(item) for item in _plain(value)]
        if "names" not in attributes:
            return items
        return dict(zip(value.do_slot("names"), items, strict=True))
    if kind == "STRSXP":
        return [item if isinstance(item, str) else None for item in _plain(value)]
    if kind not in ("REALSXP", "INTSXP", "LGLSXP"):
        raise InputError(f"An R object of class {value.rclass[0]!r} has no counterpart in Python.")
    array = np.empty(0, dtype=float if kind == "REALSXP" else np.int32)
    if len(value):
        array = np.frombuffer(_plain(value).memoryview().tobytes(order="A"), dtype=array.dtype)
    if kind == "REALSXP":
        # R's NA is a signalling NaN, on which numpy's arithmetic warns.
        array = np.where(np.isnan(array), np.nan, array)
    elif (array == NA_INTEGER).any():
        array = np.where(array == NA_INTEGER, np.nan, array)
    else:
        array = array.astype(bool if kind == "LGLSXP" else np.int64)
    return array.reshape(tuple(value.do_slot("dim")), order="F") if "dim" in attributes else array


def _plain(value: Any) -> Any:
    """Shed rpy2's high-level class, whose items would pass through the global rules."""
    from rpy2 import rinterface as r

    return r.conversion._cdata_to_rinterface(value.__sexp__._cdata)


def _vector(flat: np.ndarray) -> Any:
    from rpy2 import rinterface as r

    if flat.dtype.kind in "OUT":
        return _text(flat.tolist())
    if flat.dtype.kind not in "biuf":
        raise InputError(f"Values of type {flat.dtype} cannot be sent to R.")
    if flat.dtype.kind == "b":
        return r.BoolSexpVector(flat.tolist())
    if flat.dtype.kind == "f" or ((flat <= NA_INTEGER) | (flat >= -NA_INTEGER)).any():
        vector, flat = r.FloatSexpVector, flat.astype(np.float64)
    else:
        vector, flat = r.IntSexpVector, flat.astype(np.int32)
    return vector.from_memoryview(memoryview(flat.data)) if len(flat) else vector([])


def _text(items: Any) -> Any:
    from rpy2 import rinterface as r

    if odd := [item for item in items if not (item is None or np.isscalar(item))]:
        raise InputError(f"A {type(odd[0]).__name__} cannot be sent to R.")
    strings = [None if item is None else str(item) for item in items]
    for item in strings:
        if item is not None and "\0" in item:
            raise InputError(f"R cannot hold the NUL character in {item!r}. Remove it.")
    return r.StrSexpVector([r.NA_Character if item is None else item for item in strings])
