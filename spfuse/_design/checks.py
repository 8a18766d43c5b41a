"""Checks on rows and columns, none of which depends on their units."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few, warn
from spfuse._util.arrays import Bools, Floats
from spfuse._util.options import choose

# The sine of a column's angle to the others, below which it adds nothing but rounding error.
COLLINEAR = 1e-9
# Belsley's condition index of 30, the usual mark of strong collinearity, is reached by a column
# and an intercept where the column's standard deviation is 2/30 of its mean.
_LEAST_SPREAD = 2 / 30
_MOST_ADVISED = 5
_LARGEST = 1e100  # beyond this, and below its inverse, sums of squares leave the range of floats


def as_table(data: Any, what: str = "data") -> pd.DataFrame:
    """A DataFrame as it is, or one made from a dict of columns or a structured array."""
    if isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            table = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of {what}: {error}.") from None
    else:
        raise InputError(
            f"{what} must be a pandas DataFrame or a dict of columns, but got a "
            f"{type(data).__name__}."
        )
    return table


def check_table(table: pd.DataFrame, missing: str) -> None:
    """Refuse a table without rows, or an unknown policy for its missing values."""
    choose("missing", missing, ("drop", "raise"))
    if len(table) == 0:
        raise InputError("The data have no rows.")


def usable_rows(
    missing: Mapping[str, Bools], policy: str, index: pd.Index
) -> tuple[Bools, str | None]:
    """The rows with nothing missing, and a sentence on the others."""
    dropped = np.logical_or.reduce(list(missing.values()))
    if not dropped.any():
        return ~dropped, None
    counts = ", ".join(f"{rows.sum():,} in {name}" for name, rows in missing.items() if rows.any())
    what = f"{dropped.sum():,} of {len(dropped):,} rows"
    if policy == "raise":
        raise InputError(
            f"Values are missing or undefined in {what} ({counts}), at index "
            f"{first_few(index[dropped])}. Fill them, or pass missing='drop'."
        )
    if dropped.all():
        raise InputError(f"No rows are left: values are missing or undefined in all ({counts}).")
    return ~dropped, f"Dropped {what} with missing or undefined values ({counts})."


def check_weights(weights: Floats, name: Hashable, index: pd.Index) -> None:
    bad = weights <= 0
    if bad.any():
        raise InputError(
            f"Weights must be positive, but column {name!r} has {first_few(weights[bad], 3)} at "
            f"index {first_few(index[bad], 3)}. Drop the rows that should not count."
        )


def check_magnitude(columns: Floats, names: Sequence[str]) -> None:
    for name, size in zip(names, np.abs(columns).max(axis=0), strict=True):
        if size > _LARGEST or 0 < size < 1 / _LARGEST:
            raise InputError(f"{name} is of size {size:.0e}, too extreme to square. Rescale it.")


def check_rank(design: Floats, names: Sequence[str]) -> bool:
    """Refuse constant and collinear columns. Returns whether the design holds a constant."""
    length = np.linalg.norm(design, axis=0)
    if not length.all():
        zero = [name for name, size in zip(names, length, strict=True) if size == 0]
        raise InputError(
            f"These columns are constant at zero: {first_few(zero)}. Remove them from the "
            "formula, or merge the levels that have no rows."
        )
    ones = np.full(len(design), len(design) ** -0.5)
    triangle = np.asarray(np.linalg.qr(np.column_stack([design / length, ones]), mode="r"))
    triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
    *spanned, has_constant = np.abs(np.diag(triangle)) < COLLINEAR
    if not any(spanned):
        return bool(has_constant)

    j = spanned.index(True)
    share = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
    others = [names[i] for i in np.flatnonzero(share > 1e-6 * share.max()).tolist()]
    for i in (j, *map(names.index, others)):
        if names[i] != "Intercept" and np.ptp(design[:, i]) <= COLLINEAR * abs(design[0, i]):
            raise InputError(
                f"The column {names[i]!r} is constant, so it repeats the intercept. Remove it."
            )
    raise InputError(
        f"The column {names[j]!r} is collinear with {first_few(others, 8)}. "
        "Remove one of them from the formula."
    )


def check_candidates(design: Floats, names: Sequence[str], fixed: Bools) -> bool:
    """`check_rank` for too few rows, with which any column is collinear with enough others.

    Only the ``fixed`` columns, with one or two of the rest, are held to it.
    """

    def check(*others: int) -> bool:
        at = [*np.flatnonzero(fixed), *others]
        return check_rank(design[:, at], [names[i] for i in at])

    for j in np.flatnonzero(~design.any(axis=0)).tolist():
        check(j)
    has_constant, rest = check(), np.flatnonzero(~fixed)
    unit = design / np.linalg.norm(design, axis=0)
    basis = np.linalg.qr(unit[:, fixed])[0]
    left = unit[:, rest].T - (unit[:, rest].T @ basis) @ basis.T
    for j, length in enumerate(np.linalg.norm(left, axis=1)):
        if length < 2 * COLLINEAR:
            check(rest[j])
        left[j] /= length
        for i in np.flatnonzero(np.abs(left[:j] @ left[j]) > 1 - COLLINEAR):
            check(rest[i], rest[j])
    return has_constant


def centring_advice(columns: Floats, names: Sequence[str], weights: Floats) -> str | None:
    """Warn of varying columns that a varying intercept could stand in for."""
    mean = np.average(columns, axis=0, weights=weights)
    spread = np.sqrt(np.average((columns - mean) ** 2, axis=0, weights=weights))
    if not (spread <= COLLINEAR * np.abs(mean)).any():
        return None
    flat = (spread > COLLINEAR * np.abs(mean)) & (spread < _LEAST_SPREAD * np.abs(mean))
    culprits = [name for name, is_flat in zip(names, flat, strict=True) if is_flat]
    if not culprits:
        return None
    more = len(culprits) - _MOST_ADVISED
    listed = ", ".join(culprits[:_MOST_ADVISED]) + f" and {more:,} more" * (more > 0)
    advice = (
        f"Nearly collinear with the varying intercept: {listed}. Their maps are hard "
        f"to tell apart; consider center({culprits[0]})."
    )
    warn(advice)
    return advice
