"""The table that every cross-check returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._util import VERSION
from spfuse.r._session import versions

COLUMNS = ["quantity", "spfuse", "R", "difference", "agrees"]
_MOST_CELLS = 30_000_000


class Comparison(pd.DataFrame):
    """A DataFrame that prints the notes and versions in its ``attrs`` beneath its rows."""

    def __repr__(self) -> str:
        return "\n".join([self.to_string(), *self._footer()])

    def _repr_html_(self) -> str:
        return self.to_html() + "".join(f"<p>{escape(line)}</p>" for line in self._footer())

    def _footer(self) -> list[str]:
        used = ", ".join(f"{name} {v}" for name, v in self.attrs.get("versions", {}).items())
        return [*self.attrs.get("notes", []), f"Versions: {used}"]


def comparison(
    pairs: Mapping[str, tuple[Any, ...]],
    *,
    tolerance: float,
    packages: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> pd.DataFrame:
    """Compare named quantities, a row for each.

    Parameters
    ----------
    pairs : mapping
        For each quantity ``(ours, theirs)``, or ``(ours, theirs, allowed)`` with the absolute
        difference that is allowed, in all or for each entry.
        Both are scalars, both arrays or both sets. The row for
        arrays shows the entry that differs most. That for sets shows their sizes, and how many
        members are in only one.
    tolerance : float
        The difference allowed elsewhere, as a share of the largest size on R's side.
    packages : iterable of str
        The R packages used, for ``attrs["versions"]``.
    notes : iterable of str
        Sentences for ``attrs["notes"]``.
    """
    rows = [(name, *_compare(tolerance, *pair)) for name, pair in pairs.items()]
    table = Comparison(rows, columns=COLUMNS)
    table.attrs["versions"] = {"spfuse": VERSION, **versions(packages)}
    table.attrs["notes"] = list(notes)
    return table


def check_cells(rows: int, columns: int) -> None:
    """Refuse a dense matrix that R would take very long over."""
    if rows * columns > _MOST_CELLS:
        raise InputError(
            f"This is too large to check: R needs a dense matrix of {rows:,} rows by {columns:,} "
            "columns. Check the same model on part of the data."
        )


def _compare(
    tolerance: float, ours: Any, theirs: Any, allowed: Any = None
) -> tuple[float, float, float, bool]:
    if isinstance(ours, AbstractSet):
        return len(ours), len(theirs), len(ours ^ theirs), ours == theirs
    a, b = np.ravel(np.asarray(ours, dtype=float)), np.ravel(np.asarray(theirs, dtype=float))
    if a.size != b.size or a.size == 0:
        return a.size, b.size, abs(a.size - b.size), a.size == b.size
    if allowed is None:
        allowed = tolerance * np.abs(b[np.isfinite(b)]).max(initial=0.0)
    with np.errstate(invalid="ignore"):
        gap = np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.abs(a - b))
    within = (gap == 0) | (gap <= np.ravel(allowed))
    # A NaN on one side alone counts as the largest gap.
    worst = int(np.argmax(gap if within.all() else np.where(within, 0.0, gap)))
    return a[worst], b[worst], gap[worst], bool(within.all())
