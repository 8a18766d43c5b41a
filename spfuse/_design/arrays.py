"""A model given as arrays, restated as a table and a formula so that it takes the same path."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.families import Family
from spfuse._design.design import Request
from spfuse._design.positions import SiteColumns
from spfuse._errors import InputError, first_few
from spfuse._formula.parse import SPATIAL_MARKERS, Call, Formula, Term
from spfuse._util.words import counted

_PREFIX = {"exog": "z", "local": "x", "regimes": "r", "varying": "v", "smooth": "s"}
_FIXED_NAMES = {
    "endog": ("y",),
    "site": ("site",),
    "offset": ("offset",),
    "weights": ("weights",),
    "exposure": ("exposure",),
    "coords": ("coord_x", "coord_y"),
    "lonlat": ("lon", "lat"),
}


@dataclass(frozen=True)
class ArrayLayout:
    """The names that the columns of each argument have in the table."""

    names: Mapping[str, tuple[str, ...]]

    def table(self, arrays: Mapping[str, Any]) -> pd.DataFrame:
        """Put arrays side by side, as the columns of the arguments that they are keyed by."""
        unknown = [key for key in arrays if key not in self.names]
        if unknown:
            raise InputError(
                f"The model was not given {first_few(unknown)}. Its arrays are "
                f"{first_few(self.names, 9)}."
            )
        index = _shared_index(arrays)
        columns: dict[str, Any] = {}
        for argument, values in arrays.items():
            frame, names = _as_frame(argument, values), self.names[argument]
            if frame.shape != (len(index), len(names)):
                raise InputError(
                    f"{argument} must have {len(index):,} rows and "
                    f"{counted(len(names), 'column')}, but its shape is {frame.shape}."
                )
            if set(frame.columns) == set(names):
                frame = frame[list(names)]
            columns |= {name: frame.iloc[:, j].array for j, name in enumerate(names)}
        return pd.DataFrame(columns, index=index, copy=True)


def request_from_arrays(family: Family, **given: Any) -> tuple[Request, ArrayLayout]:
    """Name the columns of the constructor's arrays, and write the formula that they amount to."""
    arrays = {argument: values for argument, values in given.items() if values is not None}
    if "endog" not in arrays or isinstance(arrays["endog"], str):
        raise InputError("endog must be an array of responses. For a formula, use spfuse.fuse.")
    names: dict[str, tuple[str, ...]] = {}
    for argument, values in arrays.items():
        names[argument] = _column_names(argument, values)
    if family.has_trials and (pair := _as_frame("endog", arrays["endog"])).shape[1] == 2:
        named = all(isinstance(name, str) for name in pair.columns)
        names["endog"] = tuple(pair.columns) if named else ("successes", "failures")
    design = [name for argument in ("endog", *_PREFIX) for name in names.get(argument, ())]
    if len(set(design)) < len(design):
        repeated = [name for name in dict.fromkeys(design) if design.count(name) > 1]
        raise InputError(
            f"The column {first_few(repeated)} is given twice. A column is the response, global "
            "or varying, and only one of them."
        )
    for argument in names.keys() - {"endog", *_PREFIX}:
        names[argument] = tuple(name + "_" * (name in design) for name in names[argument])

    def terms(argument: str) -> tuple[Term, ...]:
        return tuple((name,) for name in names.get(argument, ()))

    layout = ArrayLayout(names)
    table = layout.table(arrays)
    ones = "Intercept" in design and (table["Intercept"] == 1).all()

    def with_intercept(argument: str) -> tuple[Term, ...]:
        return tuple(() if ones and term == ("Intercept",) else term for term in terms(argument))

    calls = tuple(
        Call(marker, with_intercept(marker)) for marker in SPATIAL_MARKERS if terms(marker)
    )
    formula = Formula(names["endog"][0], with_intercept("exog"), calls, *names["endog"][1:])
    site, offset, weights = (names.get(key, [None])[0] for key in ("site", "offset", "weights"))
    site_columns = SiteColumns.from_options(site, names.get("coords"), names.get("lonlat"))
    code_of = {name: f"Q({name!r})" for name in design}
    exposure = names.get("exposure", [None])[0]
    return Request(formula, table, site_columns, offset, weights, code_of, family, exposure), layout


def _column_names(argument: str, values: Any) -> tuple[str, ...]:
    """pandas' names; else Intercept for a column of ones, and x1, x2, ... for the others."""
    frame = _as_frame(argument, values)
    if argument != "endog" and argument in _FIXED_NAMES:
        return _FIXED_NAMES[argument]
    if frame.shape[1] and all(isinstance(name, str) for name in frame.columns):
        return tuple(frame.columns[:1] if argument == "endog" else frame.columns)
    if argument == "endog":
        return _FIXED_NAMES[argument]
    ones = (frame == 1).all().to_numpy()
    numbers = np.cumsum(~ones)
    return tuple(
        "Intercept" if is_ones else f"{_PREFIX[argument]}{number}"
        for is_ones, number in zip(ones, numbers, strict=True)
    )


def _as_frame(argument: str, values: Any) -> pd.DataFrame:
    try:
        if not pd.api.types.is_list_like(values):
            raise ValueError(f"it is a {type(values).__name__}")
        return pd.DataFrame(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} must be an array of one or two dimensions: {error}."
        ) from None


def _shared_index(arrays: Mapping[str, Any]) -> pd.Index:
    labelled = {k: v.index for k, v in arrays.items() if isinstance(v, pd.Series | pd.DataFrame)}
    if not labelled:
        return pd.RangeIndex(len(_as_frame(*next(iter(arrays.items())))))
    first, index = next(iter(labelled.items()))
    for argument, other in labelled.items():
        if not other.equals(index):
            raise InputError(f"The indexes of {first} and {argument} differ. Align them first.")
    return index
