"""Refuse effects of periods and levels that other terms already contain.

Everything works on sums within groups, so no matrix of dummies is ever made.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np

from spfuse._design.checks import COLLINEAR, check_candidates, check_rank
from spfuse._design.markers.base import Effect, FittedRows
from spfuse._design.markers.time import TrendEffect
from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Floats, Ints


def check_effects(
    rows: FittedRows, effects: Sequence[Effect], trends: Sequence[TrendEffect]
) -> bool:
    """Refuse terms that the data cannot tell apart. Returns whether the model has a constant."""
    columns, names = rows.design, list(rows.names)
    for trend in trends:  # no penalty touches a trend's polynomial
        time = trend.axis.time - trend.axis.time[0]
        powers = (time / time[-1])[:, None] ** np.arange(1, trend.order + 1)
        columns = np.hstack([columns, powers[rows.codes(trend.axis)]])
        names += [f"trend({trend.axis.name})"] * trend.order
    if len(rows.names) < len(columns):
        has_constant = check_rank(columns, names)
    else:  # only a method that selects can fit this, and it may leave out any varying column
        varying = {name for effect in effects for name in effect.columns} - {"Intercept"}
        fixed = np.array([name not in varying for name in names])
        fixed |= np.ptp(columns, axis=0) <= COLLINEAR * np.abs(columns[0])
        has_constant = check_candidates(columns, names, fixed)
        columns, names = columns[:, fixed], list(compress(names, fixed))

    grouped = [(_written(e), rows.codes(e.baseline), e) for e in effects if e.baseline]
    for written, codes, _ in grouped:
        _refuse_spanned(written, codes, columns, names)
    for (one, codes, _), (other, others, _) in combinations(grouped, 2):
        if _is_function_of(codes, others) and _is_function_of(others, codes):
            raise InputError(f"{one} and {other} group the rows alike. Keep one of them.")

    maps = [
        (effect.per, effect.columns) for effect in effects if effect.per and not effect.is_centred
    ]
    for name, axis in {per.name: per for per, _ in maps}.items():
        own = [column for per, its in maps if per.name == name for column in its]
        period = rows.codes(axis)
        _refuse_absorbed(name, period, [c for c in own if c in names], columns, names)
        for written, codes, effect in grouped if "Intercept" in own else ():
            if not effect.kind.is_map and _is_function_of(codes, period):
                raise InputError(_absorbed(written, name, ["Intercept"]))
    return has_constant


def _written(effect: Effect) -> str:
    (name,) = effect.subjects
    return f"local(levels({name}))" if effect.marker == "local" else f"{effect.marker}({name})"


def _is_function_of(codes: Ints, groups: Ints) -> bool:
    of_group = np.zeros(groups.max() + 1, codes.dtype)
    of_group[groups] = codes
    return bool((of_group[groups] == codes).all())


def _refuse_spanned(written: str, codes: Ints, columns: Floats, names: Sequence[str]) -> None:
    """Refuse an effect if the columns span the indicator of each of its levels but the first."""
    count = np.bincount(codes)
    if len(count) - 1 > columns.shape[1]:
        return
    basis, triangle = np.linalg.qr(columns / np.linalg.norm(columns, axis=0))
    sums = np.array([np.bincount(codes, column) for column in basis.T])
    cosines = (sums / np.sqrt(count))[:, 1:]
    if ((cosines**2).sum(axis=0) > 1 - COLLINEAR).all():
        share = np.abs(np.linalg.solve(triangle, cosines)).max(axis=1)
        others = [name for name, s in zip(names, share, strict=True) if s > 1e-6 * share.max()]
        raise InputError(
            f"{written} is confounded with {first_few(others)}, which can already give each of its "
            "values any effect. Remove one of them from the formula."
        )


def _refuse_absorbed(
    per: str, period: Ints, own: Sequence[str], columns: Floats, names: Sequence[str]
) -> None:
    """Refuse other columns that are, within each period, a combination of the ``own`` ones."""
    others = [name for name in names if name not in own]
    order = np.argsort([name not in own for name in names], kind="stable")
    rest = (columns / np.linalg.norm(columns, axis=0)).T[order]
    sizes = [np.bincount(period, column**2) for column in rest[: len(own)]]
    for j, size in enumerate(sizes):  # Gram-Schmidt, in every period at once
        square = np.bincount(period, rest[j] ** 2)
        square[square <= COLLINEAR**2 * size] = np.inf
        for later in rest[j + 1 :]:
            later -= rest[j] * (np.bincount(period, rest[j] * later) / square)[period]
    if others:
        left = np.abs(np.diag(np.asarray(np.linalg.qr(rest[len(own) :].T, mode="r"))))
        if (left < COLLINEAR).any():
            raise InputError(_absorbed(others[int(np.argmax(left < COLLINEAR))], per, own))


def _absorbed(term: str, per: str, own: Sequence[str]) -> str:
    return (
        f"{term} is confounded with the maps of {', '.join(own)} for each {per}, which already "
        f"give each period its own value. Remove it; or, beside an intercept, add steps({per}) or "
        f"trend({per}), which centres the maps."
    )
