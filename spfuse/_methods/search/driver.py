"""The search itself: starts, redraws and crossings, each polished by borders and merges.

Borders and merges alone stop at the first map that no small change improves. Three larger
moves get past that:

start
    Cut the graph into random tiles, each with its own regression. Tiles that lie within one true
    region fit well and swallow those that straddle a border. The result, a map that all columns
    share, is then merged column by column.
redraw
    Forget one column's map, and grow it again from random tiles while the others keep theirs.
    This mends the commonest fault, a border drawn for the wrong one of two correlated columns.
cross
    Overlay two solutions and merge, which keeps the better of the two in each place.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.topology import Topology
from spfuse._kernels.tiles import tile_graph
from spfuse._methods.search.borders import move_borders
from spfuse._methods.search.merge import merge
from spfuse._methods.search.scaling import GraphColumns, MapPenalty, ScaledProblem
from spfuse._methods.search.state import State, overlay, regions
from spfuse._util.arrays import Ints

# Tile sizes, as places on a log scale from the smallest useful tile (0) to the largest (1).
_START_SCALES = (0.0, 0.5, 1.0)
_REDRAW_SCALES = (0.5, 0.2, 0.8, 0.0, 1.0)
# Tiles are given softer borders than the score's, so that they can leave their random shapes.
_SOFT = 0.6
_MOST_POLISHES = 200  # where counts are huge, rounding alone can keep a score moving


@dataclass(frozen=True)
class Trial:
    """One large move, and where it left the search."""

    move: str
    score: float  # of the move's own solution
    best_score: float  # after crossing that with the best so far
    n_regions: int  # of the best so far


@dataclass(frozen=True)
class Settings:
    """What a search runs with."""

    boundary: float
    min_size: int
    max_rounds: int
    select: bool
    contiguous: bool
    rng: np.random.Generator
    tick: Callable[[], None]  # called after each large move


@dataclass(frozen=True, eq=False)
class LocalMinimum:
    """Where a search ended."""

    state: State
    converged: bool  # whether the last rounds found nothing of note
    trials: list[Trial]


def search(space: ScaledProblem, labels: Sequence[Ints] | None, settings: Settings) -> LocalMinimum:
    """Improve on ``labels``, or on constant maps."""
    rng, max_rounds = settings.rng, settings.max_rounds
    best = State(space, [_constant(space, m) for m in space.maps] if labels is None else labels)
    trials: list[Trial] = []

    def consider(move: str, other: State) -> None:
        nonlocal best
        best = _cross(best, other)
        shift = space.log_scale
        trials.append(Trial(move, other.score + shift, best.score + shift, sum(best.counts)))
        settings.tick()

    consider("constant" if labels is None else "resume", polish(best))
    if not space.maps or max_rounds == 0:
        return LocalMinimum(best, True, trials)
    for scale in _START_SCALES:
        consider("start", _start(space, scale, rng))

    quiet, patience = 0, 2 if len(space.maps) > 1 else 4
    for turn in range(max_rounds):
        before = best.score
        for m in range(len(space.maps)):
            consider("redraw", _redraw(best, m, _REDRAW_SCALES[turn % len(_REDRAW_SCALES)], rng))
        # A round is quiet if it gains less than one edge of border, or a hundredth of all borders.
        quiet = quiet + 1 if before - best.score < max(1.0, 0.01 * best.penalty) else 0
        if quiet >= patience:
            break
    consider("dissolve", _dissolve(best))
    # Two merges can pay together where neither does alone.
    for threshold in 1.5, 3.0:
        consider("coarsen", polish(merge(best, threshold)))
    return LocalMinimum(best, quiet >= patience, trials)


def polish(state: State) -> State:
    """Merge and move borders in turn until the score stops falling."""
    state = merge(state)
    for _ in range(_MOST_POLISHES):
        moved = merge(move_borders(state))
        if moved.score > state.score - 1e-3 * max(state.penalty - 1000.0, 1e-3):
            return moved if moved.score < state.score else state
        state = moved
    return state


def _constant(space: ScaledProblem, each: MapPenalty) -> Ints:
    component = space.layers[each.layer].graph.component_of
    return np.zeros_like(component) if each.has_pinned else component


def _start(space: ScaledProblem, scale: float, rng: np.random.Generator) -> State:
    shared = space.shared()
    state = State(shared, [tiled(shared, each, scale, rng) for each in shared.maps])
    for _ in range(4):
        state = move_borders(state, _SOFT)
    state = move_borders(move_borders(merge(state, 0.5)))
    zero = [(label == 0) & m.has_pinned for m, label in zip(shared.maps, state.labels, strict=True)]
    labels = [regions(space, m, [state.labels[m.layer]], zero[m.layer]) for m in space.maps]
    return _settle(State(space, labels, state.fit), (0.25, 0.5))


def _redraw(best: State, m: int, scale: float, rng: np.random.Generator) -> State:
    labels = list(best.labels)
    labels[m] = tiled(best.space, best.space.maps[m], scale, rng)
    state = State(best.space, labels, best.fit)
    for _ in range(3):
        state = move_borders(state, _SOFT)
    return _settle(state, (0.25, 0.5))


def _dissolve(best: State) -> State:
    """Merge away every tiny region at once. A few of them can fit each other's errors."""
    space = best.space
    least = [max(m.min_size, round(_smallest_tile(space.layers[m.layer]))) for m in space.maps]
    maps = tuple(replace(m, min_size=size) for m, size in zip(space.maps, least, strict=True))
    state = State(space, merge(State(replace(space, maps=maps), best.labels)).labels)
    return polish(move_borders(move_borders(state)))


def _smallest_tile(layer: GraphColumns) -> float:
    """The nodes that hold five rows for each coefficient."""
    return max(5 * layer.x.shape[1] * layer.graph.n_nodes / len(layer.node), 1.0)


def _cross(best: State, other: State) -> State:
    space = best.space
    labels = [
        regions(space, each, [one, two], (one == 0) & (two == 0))
        for each, one, two in zip(space.maps, best.labels, other.labels, strict=True)
    ]
    options = [best, other]
    if sum(int(label.max()) + 1 for label in labels) > max(sum(best.counts), sum(other.counts)):
        options.append(_settle(State(space, labels, best.fit), (0.5,)))
    return min(options, key=lambda state: state.score)


def _settle(state: State, thresholds: Sequence[float]) -> State:
    """Polish, making the clearest merges first so that borders can move before the close calls."""
    for threshold in thresholds:
        state = move_borders(merge(state, threshold))
    return polish(state)


def tiled(space: ScaledProblem, each: MapPenalty, scale: float, rng: np.random.Generator) -> Ints:
    """From the smallest useful tile up to an eighth of the graph or more."""
    layer = space.layers[each.layer]
    graph = layer.tiling
    smallest = _smallest_tile(layer)
    largest = max(np.bincount(graph.component_of).max() / 8, 4 * smallest)
    ball = round(float(smallest ** (1 - scale) * largest**scale))
    return regions(space, each, [tiles(graph, ball, rng)])


def tiles(graph: Topology, ball: int, rng: np.random.Generator) -> Ints:
    """Label random compact tiles of about ``ball`` nodes."""
    order = rng.permutation(graph.n_nodes).astype(np.int32)
    return overlay(graph, [tile_graph(graph.arcs.start, graph.arcs.head, order, ball)])
