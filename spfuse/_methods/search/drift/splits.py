"""Propose a new border through one region, or across several.

A field that was fitted without the border has bent to follow it, so under that field only a nearly
exact guess gains anything. Guesses are therefore made with the column's field taken out, and under
a stiff one, and are then drawn again under ever more pliable fields.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spfuse._linalg.mixed.basis import spread_out
from spfuse._methods.search.drift.borders import Borders, Drawn
from spfuse._methods.search.drift.candidates import LENIENT, Candidate, Judge
from spfuse._methods.search.drift.contrast import Contrast
from spfuse._methods.search.drift.curves import flattened
from spfuse._util.arrays import Bools, Floats

_MOST_REGIONS = 6  # of a map's regions, the largest, are searched in each round
_FEWEST_SITES = 8
_DIRECTIONS, _CENTRES = 12, 48
_QUANTILES = np.r_[0.02, 0.05, np.linspace(0.1, 0.9, 17), 0.95, 0.98]
_DISCS = np.geomspace(0.015, 0.5, 9)
_SMOOTHING_MODES = (10, 40, 160)
_MOST_CELLS = 4_000_000  # of the candidates that are scored at once
_PROMISING = 4.0  # the least gain of a second guess that is worth drawing as a curve


def best_split(judge: Judge, one: Candidate, b: int) -> tuple[Borders, float] | None:
    """The map with its best new border, and what that gains beyond its price."""
    own, options = one.maps[b], []
    size = np.bincount(own.labels)
    regions = np.argsort(-size, kind="stable")[:_MOST_REGIONS]
    drifts = b in one.fit.spans
    stages = [*(judge.stiffened(one, b, bare) for bare in (True, False) if drifts), one]
    regions = regions[size[regions] >= max(_FEWEST_SITES, 2 * own.terrain.min_size)]
    parts = [np.flatnonzero(own.labels == region) for region in regions]
    if len(parts) > 1 and drifts:  # half of a border that crosses another may not pay alone
        parts.append(np.sort(np.concatenate(parts)))
    for nodes in parts:
        for contrasts in zip(*(judge.contrasts(stage, b, nodes) for stage in stages), strict=True):
            options += _through(judge, own, list(contrasts), stages[-1].fit.field(b)[nodes])
    if not options:
        return None
    new, net = max(options, key=lambda option: option[1])
    return new, net + own.price


def _through(
    judge: Judge, own: Borders, contrasts: list[Contrast], field: Floats
) -> list[tuple[Borders, float]]:
    """The last of the ``contrasts`` is the fit's. Before it: under no field, and a stiff one."""

    def drawn(contrast: Contrast, inside: Bools) -> list[Drawn]:
        found = own.redrawn(contrast, inside, is_new=True)
        return [found] if np.isfinite(found.net) else []

    def guesses(contrast: Contrast) -> list[Bools]:
        found = _guesses(judge, own, contrast, field)
        return [
            inside for rank, (gain, inside) in enumerate(found[:2]) if not rank or gain > _PROMISING
        ]

    starts = guesses(contrasts[0])
    if len(contrasts) == 1:
        return [one[:2] for inside in starts for one in drawn(contrasts[0], inside)]
    bare, stiff, fitted = contrasts
    starts = [one.inside for inside in starts for one in drawn(bare, inside)] + guesses(stiff)
    found = [one for inside in _distinct(starts) for one in drawn(stiff, inside)]
    if not found:
        return []

    def net(one: Drawn) -> float:
        return float(fitted.gain(one.inside[:, None].astype(np.float64))[0]) - one.borders.price

    best = max(found, key=lambda one: one.net + net(one))
    best = max([best, *drawn(stiff, best.inside)], key=lambda one: one.net)
    return [(one.borders, net(one)) for one in (*found, best, *drawn(fitted, best.inside))]


def _distinct(sets: list[Bools]) -> Iterator[Bools]:
    for i, one in enumerate(sets):
        smaller = min(one.sum(), (~one).sum())
        if all(
            min((one != other).sum(), (one == other).sum()) > 0.05 * smaller for other in sets[:i]
        ):
            yield one


def _guesses(
    judge: Judge, own: Borders, contrast: Contrast, field: Floats
) -> list[tuple[float, Bools]]:
    """The best straight cut, disc and level set, with their gains, the best first."""
    nodes = contrast.nodes
    flat = flattened(judge.model.points[nodes], judge.model.points[nodes])
    angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    lines = [flat @ [np.cos(angle), np.sin(angle)] for angle in angles]
    pool = flat[:: max(len(flat) // 1000, 1)]
    discs = [np.hypot(*(flat - centre).T) for centre in pool[spread_out(pool, _CENTRES)]]
    modes = judge.model.basis.modes[nodes, : _SMOOTHING_MODES[-1]]
    coef = contrast.score @ modes
    heights = [modes[:, :m] @ coef[:m] for m in _SMOOTHING_MODES] + [field] * bool(field.any())
    # A level set follows the noise, so it is ranked with a price on its length.
    links = sparse.triu(own.terrain.links[nodes][:, nodes]).tocoo() * (LENIENT / 2)
    families = (
        (lines, _QUANTILES, None),
        (discs, _DISCS, None),
        (heights, _QUANTILES, links.tocoo()),
    )
    found = (max(_batches(contrast, *family), key=lambda one: one[0]) for family in families)
    return sorted(found, key=lambda one: -one[0])


def _batches(
    contrast: Contrast, heights: list[Floats], shares: Floats, links: sparse.coo_matrix | None
) -> Iterator[tuple[float, Bools]]:
    """The best set below a quantile of one of the ``heights``, in each batch of those."""
    n = len(contrast.nodes)
    places = np.unique(np.clip((shares * n).astype(int), 0, n - 2))
    batch = max(_MOST_CELLS // (n * len(places)), 1)
    for first in range(0, len(heights), batch):
        own = np.array(heights[first : first + batch]).T
        sets = (own[:, :, None] <= np.sort(own, axis=0)[places].T).reshape(n, -1)
        gain = np.where(sets.all(axis=0), -np.inf, contrast.gain(sets.astype(np.float64)))
        if links is not None:
            gain -= links.data @ (sets[links.row] != sets[links.col])
        yield float(gain.max()), sets[:, gain.argmax()].copy()
