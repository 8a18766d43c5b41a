"""Sums over regions, taken as those over fixed cells and the few nodes that stray from them."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats, Ints


@kernel
def majority(cell: Ints, label: Ints, n_cells: int) -> Ints:
    """The label of most of each cell, if one has over half of it: Boyer and Moore's vote."""
    winner, lead = np.zeros(n_cells, np.int32), np.zeros(n_cells, np.int64)
    for i in range(len(cell)):
        if lead[cell[i]] == 0:
            winner[cell[i]] = label[i]
        lead[cell[i]] += 1 if winner[cell[i]] == label[i] else -1
    return winner


@kernel
def level_cross(
    slot: Ints, x: Floats, columns: Floats, cell: Ints, cell_sums: Floats, size: int
) -> Floats:
    """X'columns, where row i of X has ``x[i, c]`` in column ``slot[i, c]``; from that product for
    the design of the cells."""
    main = majority(cell.ravel(), slot.ravel(), len(cell_sums))
    cross = np.zeros((size, columns.shape[1]))
    for at in range(len(main)):
        for j in range(columns.shape[1]):
            cross[main[at], j] += cell_sums[at, j]
    for i in range(len(x)):
        for c in range(x.shape[1]):
            own, usual = slot[i, c], main[cell[i, c]]
            if own != usual:
                for j in range(columns.shape[1]):
                    cross[own, j] += x[i, c] * columns[i, j]
                    cross[usual, j] -= x[i, c] * columns[i, j]
    return cross


@kernel
def departures(
    cell: Ints, label: Ints, n_cells: int, edges: Ints, cuts: Ints
) -> tuple[Ints, np.ndarray]:
    """Each cell's main region, and the nodes that are in another. Cut edges count in ``cuts``."""
    main = majority(cell, label, n_cells)
    for e in range(len(edges)):
        cuts[e] += label[edges[e, 0]] != label[edges[e, 1]]
    strays, count = np.zeros(len(label), np.int32), 0
    for node in range(len(label)):
        if label[node] != main[cell[node]]:
            strays[count] = node
            count += 1
    return main, strays[:count].copy()
