"""One block's connected regions as a chain changes them, and the moves of single nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spfuse._inference.posterior.kernels.rows import Rows, shift
from spfuse._inference.posterior.kernels.uniform import uniform
from spfuse._kernels.jit import inlined, kernel, leaf
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Bools, Floats, Ints


class Ground(NamedTuple):
    """A block's graph and rows, and the prior on its regions.

    That is ``exp(-price of the cut edges - kappa * regions)``, and normal for each region's level.
    No region may have nodes of two ``side``s, which keeps a border within a corridor.
    """

    start: Ints  # of each node's arcs
    head: Ints
    tail: Ints
    price: Floats  # of each arc's edge
    row_start: Ints  # of each node's rows
    rows: Ints
    x: Floats  # (n, k)
    side: Ints  # -1 for a node that may go anywhere
    pinned: Bools  # nodes whose region has a level of zero
    guide: Ints  # the regions that the chain started from
    guide_arcs: Ints  # the arcs between those
    guide_size: Ints  # (n_nodes,) that of each node's region there
    rate: Floats  # the chance in a sweep that a node of a large region starts a split or a merge
    kappa: float
    variance: float  # of a level about the block's mean
    min_size: int
    is_forest: bool


class Regions(NamedTuple):
    """Each node's label; by label, the regions' figures; and room to work in."""

    label: Ints
    level: Floats  # (labels, k)
    size: Ints
    anchors: Ints  # how many of its nodes have a side
    side: Ints
    pinned: Bools
    mean: Floats  # (k,) of the levels' prior
    counters: np.ndarray  # the labels in use, and the last mark
    mark: np.ndarray  # (n_nodes,)
    queue: Ints
    members: Ints
    jump: Floats  # (k,)
    mode: Floats  # (k,) of the proposal for a jump
    root: Floats  # (k, k) the lower Cholesky factor of its precision
    score: Floats
    information: Floats


@kernel
def regions_of(ground: Ground, label: Ints, level: Floats, mean: Floats, spare: int) -> Regions:
    """With room for so many new regions. It shares ``label``, and copies ``level``."""
    n, (count, k) = len(label), level.shape
    room = count + spare
    own = Regions(
        label,
        np.zeros((room, k)),
        np.zeros(room, np.int32),
        np.zeros(room, np.int32),
        np.zeros(room, np.int32),
        np.zeros(room, np.bool_),
        mean,
        np.zeros(2, np.int64),
        np.zeros(n, np.int64),
        np.zeros(n, np.int32),
        np.zeros(n, np.int32),
        np.zeros(k),
        np.zeros(k),
        np.zeros((k, k)),
        np.zeros(k),
        np.zeros((k, k)),
    )
    own.counters[0] = count
    for region in range(count):
        for c in range(k):
            own.level[region, c] = level[region, c]
    for node in range(n):
        _enter(ground, own, node, label[node])
        own.pinned[label[node]] |= ground.pinned[node]
    return own


@kernel
def renumber(own: Regions) -> Floats:
    """Number the regions 0, 1, ... by their first nodes, and return their levels."""
    new, level, count = np.full(len(own.size), -1, np.int32), np.zeros(own.level.shape), 0
    for node in range(len(own.label)):
        old = own.label[node]
        if new[old] < 0:
            new[old] = count
            for c in range(len(own.jump)):
                level[count, c] = own.level[old, c]
            count += 1
        own.label[node] = new[old]
    return level[:count].copy()


@inlined
def _enter(ground: Ground, own: Regions, node: int, region: int) -> None:
    own.label[node] = region
    own.size[region] += 1
    if ground.side[node] >= 0:
        own.anchors[region] += 1
        own.side[region] = ground.side[node]


@inlined
def relabel(ground: Ground, own: Regions, node: int, region: int) -> None:
    own.size[own.label[node]] -= 1
    own.anchors[own.label[node]] -= ground.side[node] >= 0
    _enter(ground, own, node, region)


@inlined
def new_mark(own: Regions) -> int:
    """A number that no node is marked with, nor with the two below it."""
    own.counters[1] += 3
    return own.counters[1]


@inlined
def along_jump(ground: Ground, row: int, jump: Floats) -> float:
    total = 0.0
    for c in range(len(jump)):
        total += ground.x[row, c] * jump[c]
    return total


@inlined
def shift_node(rows: Rows, ground: Ground, node: int, jump: Floats, factor: float) -> float:
    """Add ``factor * jump`` to a node's coefficients; return the change in the log-likelihood."""
    change = 0.0
    for at in range(ground.row_start[node], ground.row_start[node + 1]):
        row = ground.rows[at]
        change += shift(rows, row, factor * along_jump(ground, row, jump))
    return change


@leaf
def is_connected(ground: Ground, own: Regions, region: int, lost: int) -> bool:
    """Whether a region is still in one piece, now that it has lost the first ``members``."""
    seen = new_mark(own)
    sought, missing = seen - 1, 0
    for at in range(lost):
        node = own.members[at]
        for arc in range(ground.start[node], ground.start[node + 1]):
            other = ground.head[arc]
            if own.label[other] == region and own.mark[other] != sought:
                own.mark[other], own.queue[0] = sought, other
                missing += 1
    own.mark[own.queue[0]] = seen
    done, found = 0, 1
    while done < found and missing > 1:
        node = own.queue[done]
        done += 1
        for arc in range(ground.start[node], ground.start[node + 1]):
            other = ground.head[arc]
            if own.label[other] == region and own.mark[other] != seen:
                missing -= own.mark[other] == sought
                own.mark[other], own.queue[found] = seen, other
                found += 1
    return missing <= 1


@leaf
def flip_nodes(rows: Rows, ground: Ground, own: Regions, rng: np.ndarray) -> None:
    """Offer each node on a border the region of a random neighbour, by Metropolis and Hastings."""
    for node in range(len(own.label)):
        first, last, old = ground.start[node], ground.start[node + 1], own.label[node]
        alike = 0
        for arc in range(first, last):
            alike += own.label[ground.head[arc]] == old
        if alike == last - first or ground.pinned[node] or own.size[old] <= ground.min_size:
            continue
        new = own.label[ground.head[first + int(uniform(rng) * (last - first))]]
        side = ground.side[node]
        if new == old or (side >= 0 and own.anchors[new] > 0 and own.side[new] != side):
            continue
        ratio, unlike = 0.0, 0
        for arc in range(first, last):
            region = own.label[ground.head[arc]]
            unlike += region == new
            ratio += ground.price[arc] * ((region == new) - (region == old) * 1.0)
        for c in range(len(own.jump)):
            own.jump[c] = own.level[new, c] - own.level[old, c]
        ratio += shift_node(rows, ground, node, own.jump, 1.0)
        if uniform(rng) * unlike < alike * math.exp(min(ratio, 50.0)):
            relabel(ground, own, node, new)
            own.members[0] = node
            if is_connected(ground, own, old, int64(1)):
                continue
            relabel(ground, own, node, old)
        shift_node(rows, ground, node, own.jump, -1.0)
