"""Minimum s-t cuts on part of a graph, with flow that can be reused.

Nodes form trees, and only a root holds a surplus or a deficit. A tree with a deficit hangs
itself from a neighbour nearer to a surplus, and passes the deficit on to the new root, breaking
at each arc that fills. Small amounts thus pool, and travel far together. This mirrors the
highest-label variant in Hochbaum, "The pseudoflow algorithm: a new algorithm for the
maximum-flow problem".
"""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._kernels.scalars import int64, unsigned
from spfuse._util.arrays import Bools, Floats, Ints

# The first half of the workspace has a row for each node.
_LABEL = 0  # 0 at a surplus; rises by at most 1 along an arc with room, and never towards a root
_PARENT = 1
_DOWN = 2  # the arc from the parent
_CHILD = 3  # the first of a doubly linked list
_NEXT = 4  # the next sibling; for a root, the next in its queue
_PREVIOUS = 5
_CURRENT = 6  # no arc before this one leads to a lower label
_COLUMNS = 8  # padded, so that a row never straddles two cache lines

# The second half has a row for each label.
_COUNT = 0  # of the nodes that have it
_FIRST, _LAST = 1, 2  # the queue of its roots that have a deficit

NONE = 2**31 - 1


@kernel
def flow_workspace(n_nodes: int) -> np.ndarray:
    """Scratch space for any number of calls of ``min_cut`` on a graph of up to ``n_nodes``."""
    return np.empty((2 * (n_nodes + 2), _COLUMNS), np.uint32)


@leaf
def min_cut(
    nodes: Ints,
    start: Ints,
    head: Ints,
    sister: Ints,
    residual: Floats,
    terminal: Floats,
    work: Ints,
    source_side: Bools,
) -> None:
    """Push a maximum flow through ``nodes``, and mark the smallest source side of a minimum cut.

    ``residual`` is each arc's spare capacity, and is zero both ways on arcs that leave
    ``nodes``. ``terminal`` is each node's surplus if positive, and its deficit if negative. Both
    are left as what remains after the flow, so a caller may adjust them and call again. No
    surplus grows, but deficits may move. Nothing is allocated, or changed outside ``nodes``.
    """
    levels = work[len(work) // 2 :]
    for label in range(2):
        levels[label, _COUNT], levels[label, _FIRST] = 0, NONE
    for node in nodes:
        u = unsigned(node)
        work[u, _LABEL] = terminal[u] < 0
        work[u, _PARENT] = work[u, _CHILD] = NONE
        work[u, _CURRENT] = start[u]
        levels[work[u, _LABEL], _COUNT] += 1
        if terminal[u] < 0:
            _enqueue(u, work, levels)

    label = highest = int64(1)
    while label >= 0:
        root = levels[label, _FIRST]
        if root == NONE:
            label -= 1
            continue
        levels[label, _FIRST] = work[root, _NEXT]
        if label > 0 and levels[label - 1, _COUNT] == 0:
            _retire(root, work, levels)
            continue
        if label == highest:
            highest += 1
            levels[highest, _COUNT], levels[highest, _FIRST] = 0, NONE
        u = _find_inlet(root, label, start, head, sister, residual, work, levels)
        if u == NONE:
            _enqueue(root, work, levels)
            label += 1
        else:
            _graft(u, head, sister, work)
            _draw(root, sister, residual, terminal, work, levels)

    _mark_reach(nodes, start, head, residual, terminal, work, source_side)


@leaf
def _find_inlet(
    root: int,
    label: int,
    start: Ints,
    head: Ints,
    sister: Ints,
    residual: Floats,
    work: Ints,
    levels: Ints,
) -> int:
    """A node at the root's label that a lower one can feed, against its current arc; or NONE.

    The search is depth-first, and raises the label of each node that it is done with.
    """
    u = root
    while True:
        for arc in range(work[u, _CURRENT], start[u + 1]):
            v = unsigned(head[arc])
            if work[v, _LABEL] == label - 1 and residual[unsigned(sister[arc])] > 0:
                work[u, _CURRENT] = arc
                return u
        child = work[u, _CHILD]
        while child == NONE or work[child, _LABEL] != label:
            if child != NONE:
                child = work[child, _NEXT]
                continue
            work[u, _LABEL], work[u, _CURRENT] = label + 1, start[u]
            levels[label, _COUNT] -= 1
            levels[label + 1, _COUNT] += 1
            if u == root:
                return unsigned(NONE)
            u, child = work[u, _PARENT], work[u, _NEXT]
        u = child


@leaf
def _graft(u: int, head: Ints, sister: Ints, work: Ints) -> None:
    """Hang the tree of ``u`` by the current arc of ``u``, reversing the path to its old root."""
    parent, arc = unsigned(head[work[u, _CURRENT]]), unsigned(sister[work[u, _CURRENT]])
    while True:
        old_parent, old_arc = work[u, _PARENT], work[u, _DOWN]
        if old_parent != NONE:
            _detach(u, work)
        sibling = work[parent, _CHILD]
        work[u, _PARENT], work[u, _DOWN] = parent, arc
        work[u, _NEXT], work[u, _PREVIOUS], work[parent, _CHILD] = sibling, NONE, u
        if sibling != NONE:
            work[sibling, _PREVIOUS] = u
        if old_parent == NONE:
            return
        u, parent, arc = old_parent, u, unsigned(sister[old_arc])


@leaf
def _draw(
    u: int, sister: Ints, residual: Floats, terminal: Floats, work: Ints, levels: Ints
) -> None:
    """Fill the deficit of ``u`` from its root. What an arc cannot bring stays, at a new root."""
    had = 0.0
    while terminal[u] < 0 and work[u, _PARENT] != NONE:
        parent, arc = work[u, _PARENT], work[u, _DOWN]
        amount, had = min(-terminal[u], residual[arc]), terminal[parent]
        residual[arc] -= amount
        residual[unsigned(sister[arc])] += amount
        terminal[u] += amount
        terminal[parent] -= amount
        if terminal[u] < 0:
            _detach(u, work)
            _enqueue(u, work, levels)
        u = parent
    if terminal[u] < 0 <= had:
        _enqueue(u, work, levels)


@leaf
def _retire(root: int, work: Ints, levels: Ints) -> None:
    """Set aside a tree that no surplus can reach, as no node has the label below it."""
    u = root
    while u != NONE:
        child = work[u, _CHILD]
        if child != NONE:
            work[u, _CHILD], u = work[child, _NEXT], child
        else:
            levels[work[u, _LABEL], _COUNT] -= 1
            work[u, _LABEL], u = len(levels), work[u, _PARENT]


@leaf
def _mark_reach(
    nodes: Ints,
    start: Ints,
    head: Ints,
    residual: Floats,
    terminal: Floats,
    work: Ints,
    reached: Bools,
) -> None:
    """Mark the nodes to which some surplus could still flow."""
    top = unsigned(NONE)
    for node in nodes:
        u = unsigned(node)
        reached[u] = terminal[u] > 0
        if reached[u]:
            work[u, _NEXT], top = top, u
    while top != NONE:
        u, top = top, work[top, _NEXT]
        for arc in range(unsigned(start[u]), start[u + 1]):
            v = unsigned(head[arc])
            if residual[arc] > 0 and not reached[v]:
                reached[v], work[v, _NEXT], top = True, top, v


@leaf
def _detach(u: int, work: Ints) -> None:
    """Make ``u`` a root."""
    before, after = work[u, _PREVIOUS], work[u, _NEXT]
    if before == NONE:
        work[work[u, _PARENT], _CHILD] = after
    else:
        work[before, _NEXT] = after
    if after != NONE:
        work[after, _PREVIOUS] = before
    work[u, _PARENT] = NONE


@leaf
def _enqueue(root: int, work: Ints, levels: Ints) -> None:
    """Put a root that has a deficit last in the queue of its label."""
    label = work[root, _LABEL]
    if levels[label, _FIRST] == NONE:
        levels[label, _FIRST] = root
    else:
        work[levels[label, _LAST], _NEXT] = root
    levels[label, _LAST], work[root, _NEXT] = root, NONE
