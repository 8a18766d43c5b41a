"""The fused lasso of a signal on any graph, by divide and conquer over minimum cuts.

A piece of the graph is given its best common value. A minimum cut then tells exactly which of
its nodes lie above that value in the solution, and the two sides are solved apart, each keeping
the flow found so far. A piece that no cut divides is a region. See Chambolle and Darbon, "On
total variation minimization and surface evolution using parametric maximum flows".
"""

from __future__ import annotations

from spfuse._kernels.jit import leaf
from spfuse._kernels.maxflow import NONE, min_cut
from spfuse._kernels.scalars import unsigned
from spfuse._util.arrays import Bools, Floats, Ints


@leaf
def divide(
    nodes: Ints,
    pending: Ints,
    n_pending: int,
    budget: int,
    weight: Floats,
    value: Floats,
    start: Ints,
    head: Ints,
    sister: Ints,
    residual: Floats,
    terminal: Floats,
    work: Ints,
    above: Bools,
) -> int:
    """Divide pieces until about ``budget`` nodes have been cut. Return how many are left.

    A piece is a range of ``nodes``; ``pending`` (n, 2) is a stack of them. Throughout,
    ``terminal`` is ``weight * (y - value)`` less the flow out of the node.
    """
    while n_pending > 0 and budget > 0:
        n_pending -= 1
        first = pending[n_pending, 0]
        piece = nodes[first : pending[n_pending, 1]]
        budget -= len(piece)

        surplus = mass = 0.0
        for u in piece:
            surplus += terminal[u]
            mass += weight[u]
        if mass == 0:
            continue
        shift = surplus / mass
        for u in piece:
            value[u] += shift
            terminal[u] -= weight[u] * shift
        if len(piece) == 1:
            continue

        min_cut(piece, start, head, sister, residual, terminal, work, above)
        n_above = 0
        for u in piece:
            n_above += above[u]
        if 0 < n_above < len(piece):
            n_pending = _separate(
                piece, first, pending, n_pending, start, head, sister, residual, work, above
            )
    return n_pending


@leaf
def _separate(
    piece: Ints,
    first: int,
    pending: Ints,
    n_pending: int,
    start: Ints,
    head: Ints,
    sister: Ints,
    residual: Floats,
    work: Ints,
    above: Bools,
) -> int:
    """Close the cut arcs, and stack the connected parts that remain, each in its old order."""
    queue, part = 0, 1  # columns of the workspace
    for u in piece:
        work[u, part] = NONE
    done = size = 0
    for root in piece:
        if work[root, part] != NONE:
            continue
        pending[n_pending, 0] = pending[n_pending, 1] = first + size
        work[root, part], work[size, queue] = n_pending, root
        size += 1
        while done < size:
            u = work[done, queue]
            done += 1
            for arc in range(unsigned(start[u]), start[u + 1]):
                v = unsigned(head[arc])
                if above[v] != above[u]:
                    residual[arc] = residual[sister[arc]] = 0.0
                elif work[v, part] == NONE and residual[arc] + residual[sister[arc]] > 0:
                    work[v, part], work[size, queue] = n_pending, v
                    size += 1
        n_pending += 1
    for k in range(size):
        work[k, queue] = piece[k]
    for u in work[:size, queue]:
        piece[pending[work[u, part], 1] - first] = u
        pending[work[u, part], 1] += 1
    return n_pending
