"""The borders that a search nearly chose, and the chance of each choice.

No small move of a chain can add or remove a border that pays only as a curve: the field has bent
to do without it, and halfway there it costs its edges. So whole borders are weighed here, each with
the variances estimated again, and chains run under each in proportion.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import dijkstra

from spfuse._linalg.mixed.selection import with_all_fields
from spfuse._methods.search.drift.borders import Borders
from spfuse._methods.search.drift.candidates import Candidate, Judge
from spfuse._methods.search.drift.splits import best_split
from spfuse._util.arrays import Ints

_ERROR, _LARGEST_ERROR = 0.2, 8.0  # the sd of a score's error: as a share of the price, and at most
_LEAST_ODDS = 0.03
_TRAILING = 14.0  # a rival that scores less by this much is given up
_SLACK = 5.0  # what polishing a border may add to its score
_MOST_RIVALS = 4
_CORRIDOR = 3  # steps from a curve, within which a site may change sides
_CHEAPER = 2.0  # what curves must save on the edges' price, for a chain to need help with them


def rivals(judge: Judge, fitted: Candidate) -> list[tuple[float, Candidate]]:
    """The fit and then its rivals, with their chances. None is likelier than the fit."""
    curved = [b for b, terrain in judge.terrains.items() if terrain.points is not None]
    first = judge.redrawn(fitted) if curved else fitted
    if first is not fitted:
        first = judge.settled(first.maps, fitted.fit.variances)
    found = [
        (_odds(other, first, b), other)
        for b in curved
        for other in _others(judge, first, b)
        if abs(_saving(other.maps[b]) - _saving(first.maps[b])) > _CHEAPER
        and other.maps[b].count != first.maps[b].count
    ]
    found = sorted((one for one in found if one[0] > _LEAST_ODDS), key=lambda one: -one[0])
    found = [(1.0, first), *found[:_MOST_RIVALS]]
    return [(odds / sum(each for each, _ in found), one) for odds, one in found]


def _odds(other: Candidate, first: Candidate, b: int) -> float:
    """A curve's price only approximates the sum over all curves like it, the worse the more it
    bends. If a score is out by a normal error of sd s, the mean of its logistic is about that of
    the score over √(1 + π s² / 8)."""
    error = min(_ERROR * abs(other.maps[b].price - first.maps[b].price), _LARGEST_ERROR)
    return float(np.exp(min(other.score - first.score, 0.0) / np.sqrt(1 + np.pi * error**2 / 8)))


def _others(judge: Judge, one: Candidate, b: int) -> Iterator[Candidate]:
    """A map with one border more, with one less, and with none."""
    own, at, goal = one.maps[b], one.fit.variances, one.score - _TRAILING
    split = best_split(judge, one, b)
    if split and split[1] > -_TRAILING - _SLACK * bool(one.fit.spans):
        other = judge.settled({**one.maps, b: split[0]}, judge.forgiving(at), goal=goal - _SLACK)
        if other.score > goal - _SLACK:
            again = judge.settled(judge.redrawn(other, only=b).maps, other.fit.variances)
            yield max(other, again, key=lambda each: each.score)
    fewer = [judge.weakest(one, b)[0], judge.constant_maps()[b]][: min(own.count - 1, 2)]
    for borders in fewer:
        start = with_all_fields(judge.model, at, [b])
        yield judge.settled({**one.maps, b: borders}, start, tolerance=0.3, goal=goal)


def _saving(own: Borders) -> float:
    return float((own.terrain.graph.weight - own.rate)[own.cut].sum())


def corridor_sides(own: Borders) -> Ints:
    """For the inner nodes of each region that has a curve for a border, that region; else -1."""
    graph, sides = own.terrain.graph, np.full(len(own.labels), -1, np.int32)
    ends = own.labels[graph.edges[own.cut]]
    saved = np.bincount(ends.ravel(), (graph.weight - own.rate)[own.cut].repeat(2), own.count)
    if not (is_curved := saved > _CHEAPER).any():
        return sides
    rim = np.unique(graph.edges[own.cut])
    depth = dijkstra(graph.adjacency(), indices=rim, unweighted=True, min_only=True)
    deepest = np.zeros(own.count)
    np.maximum.at(deepest, own.labels, depth)
    inner = is_curved[own.labels] & (depth >= np.minimum(deepest, _CORRIDOR)[own.labels])
    sides[inner] = own.labels[inner]
    return sides
