"""Split a region in two, or merge two: reversible jumps, after Green.

An arc is drawn. If its ends are in one region, a piece is grown from its tail
and offered a level of its own, so a new region can be a single node or half of the old one. If they
are in two, the tail's region is offered to the head's, and the split that would undo that is
replayed to find its chance. Both moves work from the merged state.
"""

from __future__ import annotations

import math

import numpy as np

from spfuse._inference.posterior.kernels.regions import (
    Ground,
    Regions,
    along_jump,
    flip_nodes,
    is_connected,
    new_mark,
    regions_of,
    relabel,
    renumber,
    shift_node,
)
from spfuse._inference.posterior.kernels.rows import Rows, score_and_information
from spfuse._inference.posterior.kernels.uniform import normal, uniform
from spfuse._kernels.jit import inlined, kernel, leaf
from spfuse._kernels.likelihood import GAUSSIAN
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

_SMALL = 8  # each node of a region this small is tried in every sweep, so that specks come and go
_ARCS_PER_TRY = 64  # of the guide
_FLIP_SWEEPS = 2
_GUIDED_SIZE = 30.0  # a larger region of the guide is tried less often, in proportion
_GUIDED, _SURE = 4.0, 10.0  # log odds of joining a piece: what the guide adds, and the most
_BALANCED = 0.1  # the share of a region above which the rest of it moves the other way


@kernel
def sweep(
    rows: Rows, ground: Ground, label: Ints, level: Floats, mean: Floats, rng: np.ndarray
) -> Floats:
    """Update one block's ``label`` and the rows in place, and return the regions' new levels."""
    n, arcs = len(label), ground.guide_arcs
    guided = min(len(arcs), 2 + len(arcs) // _ARCS_PER_TRY)
    own = regions_of(ground, label, level, mean, n + guided)
    for _ in range(_FLIP_SWEEPS * (len(level) > 1)):
        flip_nodes(rows, ground, own, rng)
    for node in range(n):
        first, degree = ground.start[node], ground.start[node + 1] - ground.start[node]
        if degree and (own.size[label[node]] <= _SMALL or uniform(rng) < ground.rate[node]):
            # The most nodes in a piece has a heavy tail, so that a try costs log n on average.
            arc, most, reluctance = (
                first + int(uniform(rng) * degree),
                1 / uniform(rng),
                uniform(rng),
            )
            if ground.is_forest and uniform(rng) < 0.75:  # one cut edge splits a region
                most, reluctance = 4 * most**2, -1.0
            _split_or_merge(rows, ground, own, arc, int(min(most, n)), reluctance, 0.0, rng)
    for _ in range(guided):
        arc = int64(arcs[int(uniform(rng) * len(arcs))])
        size = ground.guide_size[ground.tail[arc]]
        if uniform(rng) * size < _GUIDED_SIZE:
            _split_or_merge(rows, ground, own, arc, 2 * size, uniform(rng), _GUIDED, rng)
    return renumber(own)


@leaf
def _split_or_merge(
    rows: Rows,
    ground: Ground,
    own: Regions,
    arc: int,
    most: int,
    reluctance: float,
    trust: float,
    rng: np.ndarray,
) -> None:
    piece, rest = int64(own.label[ground.tail[arc]]), int64(own.label[ground.head[arc]])
    merging, chance = piece != rest, 0.0
    if merging:
        is_walled = own.anchors[piece] * own.anchors[rest] and own.side[piece] != own.side[rest]
        if own.size[piece] > most or own.pinned[piece] or is_walled:
            return
        size = _collect(ground, own, ground.tail[arc], int64(0))
    else:
        size, chance = _grow(rows, ground, own, arc, most, reluctance, trust, rng)
        if min(size, own.size[rest] - size) < ground.min_size:
            return
        piece = own.counters[0]
        for at in range(size):
            relabel(ground, own, own.members[at], piece)

    # The piece moves by (1 - share) * jump and the rest by -share * jump, so their mean stays.
    share, count = size / (size + own.size[rest]), size
    if share < _BALANCED or own.pinned[rest]:
        share = 0.0
    else:
        count = _collect(ground, own, ground.head[arc], size)
    k, gain = len(own.jump), 0.0
    if merging:
        for c in range(k):
            own.jump[c] = own.level[piece, c] - own.level[rest, c]
        gain = -_shift_members(rows, ground, own, size, count, share, -1.0)
        chance = _grow(rows, ground, own, arc, most, reluctance, trust, rng)[1]
    chance += _propose_jump(rows, ground, own, size, count, share, not merging, rng)
    if not merging:
        gain = _shift_members(rows, ground, own, size, count, share, 1.0)

    # The log of the posterior odds of the split, over its chance of being proposed.
    odds = gain - chance - ground.kappa - k * math.log(ground.variance) / 2
    if not trust and size <= _SMALL < size + own.size[rest]:  # the merge is tried more often
        odds -= math.log(ground.rate[ground.tail[arc]])
    for at in range(size):
        node = own.members[at]
        for out in range(ground.start[node], ground.start[node + 1]):
            odds -= ground.price[out] * (own.label[ground.head[out]] == rest)
    for c in range(k):
        merged = own.level[rest, c] + merging * share * own.jump[c] - own.mean[c]
        lower = merged - share * own.jump[c]
        odds -= ((lower + own.jump[c]) ** 2 + lower**2 - merged**2) / (2 * ground.variance)

    accepted = math.log(uniform(rng)) < (-odds if merging else odds)
    accepted = accepted and (merging or is_connected(ground, own, rest, size))
    sign = -1.0 if merging else 1.0
    if accepted:
        own.counters[0] += not merging
        for c in range(k):
            own.level[rest, c] -= sign * share * own.jump[c]
            own.level[piece, c] = own.level[rest, c] + own.jump[c]
    else:
        _shift_members(rows, ground, own, size, count, share, -sign)
    for at in range(size * (accepted == merging)):
        relabel(ground, own, own.members[at], rest)


@leaf
def _collect(ground: Ground, own: Regions, seed: int, first: int) -> int:
    """List the nodes connected to ``seed`` in its region, from ``members[first]`` on."""
    seen, found = new_mark(own), first + 1
    own.members[first], own.mark[seed] = seed, seen
    while first < found:
        node = own.members[first]
        first += 1
        for arc in range(ground.start[node], ground.start[node + 1]):
            other = ground.head[arc]
            if own.label[other] == own.label[seed] and own.mark[other] != seen:
                own.members[found], own.mark[other] = other, seen
                found += 1
    return found


@leaf
def _grow(
    rows: Rows,
    ground: Ground,
    own: Regions,
    arc: int,
    most: int,
    reluctance: float,
    trust: float,
    rng: np.ndarray,
) -> tuple[int, float]:
    """Grow a piece into ``members``, and return its size and the log of its chance.

    Each node that it touches is asked once, and joins by its data's evidence for the piece's jump
    so far and by the price of its edges. If the arc's ends are apart, the answers are known.
    """
    seed, partner = ground.tail[arc], ground.head[arc]
    piece, rest, inside = own.label[seed], own.label[partner], new_mark(own)
    outside, waiting = inside - 1, inside - 2
    own.mark[partner], own.queue[0] = outside, seed
    own.score[:], own.information[:] = 0.0, 0.0
    size, done, found, chance, is_greedy = 0, 0, 1, 0.0, reluctance < 0
    while done < found and size < most:
        node = own.queue[done]
        done += 1
        joins = not ground.pinned[node]
        if joins and node != seed:
            odds = trust if ground.guide[node] == ground.guide[seed] else -trust
            odds += _SURE if is_greedy else _evidence(rows, ground, own, node)
            for out in range(ground.start[node], ground.start[node + 1]):
                other = ground.head[out]
                if own.mark[other] == inside:
                    odds += ground.price[out]
                elif own.mark[other] == outside:
                    odds -= ground.price[out]
                elif own.label[other] == piece or own.label[other] == rest:
                    odds -= ground.price[out] * reluctance
            joining = 1 / (1 + math.exp(-min(max(odds, -_SURE), _SURE)))
            joins = own.label[node] == piece if piece != rest else uniform(rng) < joining
            chance += math.log(joining if joins else 1 - joining)
        own.mark[node] = inside if joins else outside
        if not joins:
            continue
        own.members[size] = node
        size += 1
        if size < most and not is_greedy:
            _add_node(rows, ground, own, node, 1.0, False)
            _solve(ground, own)
        for out in range(ground.start[node], ground.start[node + 1]):
            other = ground.head[out]
            if own.mark[other] < waiting and (
                own.label[other] == piece or own.label[other] == rest
            ):
                own.mark[other], own.queue[found] = waiting, other
                found += 1
    return size, chance


@inlined
def _evidence(rows: Rows, ground: Ground, own: Regions, node: int) -> float:
    """About what a node's log-likelihood would gain from a jump of ``mode``."""
    gain = 0.0
    for at in range(ground.row_start[node], ground.row_start[node + 1]):
        row = ground.rows[at]
        score, information = score_and_information(rows, row, rows.eta[row])
        step = along_jump(ground, row, own.mode)
        gain += step * (score - information * step / 2)
    return gain


@inlined
def _add_node(
    rows: Rows, ground: Ground, own: Regions, node: int, factor: float, ahead: bool
) -> None:
    """Add to the normal equations of a jump, of which this node takes ``factor``. They are those of
    Newton's step from no jump, or if ``ahead`` from one of ``mode``."""
    for at in range(ground.row_start[node], ground.row_start[node + 1]):
        row = ground.rows[at]
        step = factor * along_jump(ground, row, own.mode) if ahead else 0.0
        score, information = score_and_information(rows, row, rows.eta[row] + step)
        if rows.family > GAUSSIAN:  # on a link, no row asks to move by more than two
            information = max(information, abs(score) / 2)
        for c in range(len(own.score)):
            x = factor * ground.x[row, c]
            own.score[c] += x * (score + information * step)
            for d in range(c + 1):
                own.information[c, d] += information * x * factor * ground.x[row, d]


@inlined
def _solve(ground: Ground, own: Regions) -> None:
    """Solve the normal equations, under the levels' prior, for ``root`` and ``mode``."""
    root, mode = own.root, own.mode
    for c in range(len(mode)):
        mode[c] = own.score[c]
        for d in range(c + 1):
            entry = own.information[c, d]
            for e in range(d):
                entry -= root[c, e] * root[d, e]
            if d < c:
                root[c, d] = entry / root[d, d]
                mode[c] -= root[c, d] * mode[d]
            else:
                root[c, c] = math.sqrt(max(entry, 0.0) + 1 / ground.variance)
        mode[c] /= root[c, c]
    _back_substitute(root, mode)


@inlined
def _back_substitute(root: Floats, vector: Floats) -> None:
    for c in range(len(vector) - 1, -1, -1):
        for d in range(c + 1, len(vector)):
            vector[c] -= root[d, c] * vector[d]
        vector[c] /= root[c, c]


@leaf
def _propose_jump(
    rows: Rows,
    ground: Ground,
    own: Regions,
    size: int,
    count: int,
    share: float,
    draws: bool,
    rng: np.ndarray,
) -> float:
    """The log-density of ``jump`` under Laplace's approximation, from which it first ``draws``."""
    k = len(own.jump)
    for step in range(1 if rows.family == GAUSSIAN else 3):
        own.score[:], own.information[:] = 0.0, 0.0
        for at in range(count):
            _add_node(rows, ground, own, own.members[at], (at < size) - share, step > 0)
        _solve(ground, own)
        twice_gain = 0.0
        for c in range(k):
            twice_gain += own.score[c] * own.mode[c]
        if twice_gain < 2:
            break
    if draws:
        for c in range(k):
            own.jump[c] = normal(rng)
        _back_substitute(own.root, own.jump)
        for c in range(k):
            own.jump[c] += own.mode[c]
    density = 0.0
    for c in range(k):
        white = 0.0
        for d in range(c, k):
            white += own.root[d, c] * (own.jump[d] - own.mode[d])
        density += math.log(own.root[c, c]) - white**2 / 2
    return density


@leaf
def _shift_members(
    rows: Rows, ground: Ground, own: Regions, size: int, count: int, share: float, sign: float
) -> float:
    change = 0.0
    for at in range(count):
        change += shift_node(rows, ground, own.members[at], own.jump, sign * ((at < size) - share))
    return change
