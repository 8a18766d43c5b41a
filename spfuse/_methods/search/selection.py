"""Choose which of many columns are not zero everywhere.

Searching a hundred maps at once would be slow, and their tiles would be too large to tell
anything. So columns enter a few at a time, by a cheap screen of the residuals, and the score
decides which stay.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.problem import Block, Kind, Problem
from spfuse._methods.search.driver import LocalMinimum, Settings, Trial, polish, search, tiles
from spfuse._methods.search.scaling import is_optional, prepare
from spfuse._methods.search.state import State
from spfuse._util.arrays import Floats, Ints

# The screen's tiles, in rows. The finest sees a slope that changes sign from region to region;
# the coarser ones see a weak slope, or a column that is itself smooth.
_SCREEN_ROWS = (12, 100, np.inf)
_TILINGS = 4


@dataclass(frozen=True, eq=False)
class Selection:
    """A search on some of a problem's blocks. The others are zero."""

    blocks: list[int]
    searched: LocalMinimum

    @property
    def labels(self) -> dict[int, Ints]:
        return dict(zip(self.blocks, self.searched.state.labels, strict=True))

    @property
    def score(self) -> float:
        return self.searched.state.score + self.searched.state.space.log_scale


def select_blocks(problem: Problem, settings: Settings, start: Selection | None) -> Selection:
    """Search on the blocks worth keeping, which without ``settings.select`` is all of them."""
    candidates = [
        b for b, block in enumerate(problem.blocks) if settings.select and is_optional(block)
    ]
    required = [b for b in range(len(problem.blocks)) if b not in candidates]
    trials: list[Trial] = []

    def run(blocks: list[int], labels: Mapping[int, Ints] | None) -> Selection:
        part = replace(problem, blocks=tuple(problem.blocks[b] for b in blocks))
        space = prepare(part, settings.boundary, settings.min_size, len(candidates))
        known = None
        if labels is not None:
            sizes = [block.graph.n_nodes for block in part.blocks]
            known = [
                labels.get(b, np.zeros(n, np.int32)) for b, n in zip(blocks, sizes, strict=True)
            ]
        searched = search(space, known, settings)
        trials.extend(searched.trials)
        return Selection(blocks, searched)

    best = run(required, None) if start is None else run(start.blocks, start.labels)
    while settings.max_rounds:
        unused = [b for b in candidates if b not in best.blocks]
        if not unused:
            break
        entering = _screen(problem, unused, best, settings.rng)
        trial = run(sorted(best.blocks + entering), best.labels)
        while (kept := _kept(trial)) != trial.blocks:
            smaller = run(kept, trial.labels)
            if smaller.score > trial.score + 1e-3:
                break
            trial = smaller
        if trial.score > best.score - 1e-3:
            break
        best = trial
    if not settings.contiguous:
        # Connected regions are the easier to find, and the best start for scattered ones.
        state, blocks = best.searched.state, [problem.blocks[b] for b in best.blocks]
        over_sites = [block.kind is Kind.SITES for block in blocks]
        best = Selection(
            best.blocks, search(state.space.scattered(over_sites), state.labels, settings)
        )
        trials.extend(best.searched.trials)
    return Selection(best.blocks, replace(best.searched, trials=trials))


def _kept(selection: Selection) -> list[int]:
    """The blocks less those that are zero or, if none is, less the one that is missed least."""
    state = selection.searched.state
    optional = [m for m, each in enumerate(state.space.maps) if each.optional]
    leaving = [m for m in optional if state.counts[m] == 1]
    if optional and not leaving:

        def score_without(m: int) -> float:
            labels = [label * (at != m) for at, label in enumerate(state.labels)]
            return polish(State(state.space, labels, state.fit)).score

        leaving = [min(optional, key=score_without)]
    return [b for m, b in enumerate(selection.blocks) if m not in leaving]


def _screen(
    problem: Problem, unused: list[int], best: Selection, rng: np.random.Generator
) -> list[int]:
    """The most promising blocks at each size of tile; more of them as the model grows."""
    state, first = best.searched.state, problem.blocks[unused[0]]
    weights, target = state.space.response.working(state.fit)
    resid = target - state.fit
    entering: list[int] = []
    for rows in _SCREEN_ROWS:
        if np.isfinite(rows):
            ball = max(1, round(rows * first.graph.n_nodes / len(resid)))
            tilings = [tiles(first.graph, ball, rng)[first.node] for _ in range(_TILINGS)]
        else:
            tilings = [np.zeros(len(resid), np.int32)]
        evidence = sum(
            np.array([_evidence(problem.blocks[b], resid, weights, tile) for b in unused])
            for tile in tilings
        )
        ranked = [unused[j] for j in np.argsort(-np.round(evidence, 4), kind="stable")]
        quota = max(3 if rows == _SCREEN_ROWS[0] else 1, len(best.blocks) // 3)
        entering += [b for b in ranked[:quota] if b not in entering]
    return entering


def _evidence(block: Block, resid: Floats, weights: Floats, tile: Ints) -> float:
    """The likelihood ratio for a slope in each tile, beside the tile's own mean and variance.

    The means absorb whatever smooth effect is still missing, and the variances keep a tile that
    straddles a border from counting for much.
    """
    mass = np.maximum(np.bincount(tile, weights), 1e-300)

    def centred(v: Floats) -> Floats:
        return v - (np.bincount(tile, weights * v) / mass)[tile]

    r, total = centred(resid), 0.0
    for column in block.x.T:
        x = centred(column)
        xx = np.bincount(tile, weights * x * x) + 1e-12 * np.bincount(tile, weights * column**2)
        xr, rr = np.bincount(tile, weights * x * r), np.bincount(tile, weights * r * r)
        share = np.minimum(xr**2 / np.maximum(xx * rr, 1e-300), 0.999)
        total -= np.maximum(np.bincount(tile) - 2.5, 0.0) @ np.log1p(-share)
    return total
