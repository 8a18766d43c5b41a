"""Programs of running sums that visit the windows of a scan.

Step k does ``sums[target[k]] = sums[source[k]] + value[site[k]]``; if ``window[k] >= 0``, that
slot then holds this window. Slot 0 stays empty.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Bools, Floats, Ints

Words = NDArray[np.int64]


@kernel
def window_sums(
    site: Ints, source: Ints, target: Ints, window: Ints, values: Floats, sums: Floats, out: Floats
) -> None:
    """Fill ``out`` (n_windows, k) from ``values`` (n_sites, k); ``sums`` (n_slots, k) is zero."""
    for step in range(len(site)):
        added, old, new, w = site[step], source[step], target[step], window[step]
        for j in range(values.shape[1]):
            sums[new, j] = sums[old, j] + values[added, j]
        if w >= 0:
            for j in range(values.shape[1]):
                out[w, j] = sums[new, j]


@kernel
def trace_members(site: Ints, source: Ints, target: Ints, step: int, members: Ints) -> None:
    """Fill ``members`` with the sites summed by ``step``, by following its sources back."""
    slot = target[step]
    for i in range(len(members)):
        while target[step] != slot:
            step -= 1
        members[i], slot = site[step], source[step]
        step -= 1


@kernel
def drop_repeats(
    site: Ints,
    source: Ints,
    target: Ints,
    radius: Floats,
    center: Ints,
    code: Words,
    table: Ints,
    is_window: Bools,
    needed: Bools,
) -> None:
    """Unmark repeated sets in ``is_window``, and mark in ``needed`` the steps that the rest use.

    A set is known by the exclusive or of its sites' random ``code`` (Zobrist hashing). ``table``
    is all -1, and its length is a power of two above the number of windows.
    """
    key = np.empty(len(site), np.int64)
    held = np.zeros(len(code) + 1, np.int64)
    mask = len(table) - 1
    for step in range(len(site)):
        key[step] = held[source[step]] ^ code[site[step]]
        held[target[step]] = key[step]
        if not is_window[step]:
            continue
        cell = key[step] & mask
        while table[cell] >= 0 and key[table[cell]] != key[step]:
            cell = (cell + 1) & mask
        rival = table[cell]
        if rival >= 0:
            # The smallest radius stands, then the first centre; rounding does not decide.
            if abs(radius[step] - radius[rival]) > 1e-9 * radius[rival]:
                wins = radius[step] < radius[rival]
            else:
                wins = center[step] < center[rival]
            if not wins:
                is_window[step] = False
                continue
            is_window[rival] = False
        table[cell] = step

    read_later = np.zeros(len(code) + 1, np.int64)
    for step in range(len(site) - 1, -1, -1):
        needed[step] = is_window[step] or read_later[target[step]] == 1
        if needed[step]:
            read_later[target[step]] = 0
            read_later[source[step]] = 1


@kernel
def connected_sets(
    adjacent: Words, weight: Floats, most_weight: float, added: Ints, size: Ints
) -> int:
    """Visit once each connected set that holds node 0 and weighs at most ``most_weight``.

    ``adjacent`` has each node's neighbours as bits. Set i is the last set of ``size[i] - 1``
    nodes with node ``added[i]``. Returns their number, or -1 if they overflow ``added``.
    """
    frontier = np.zeros(len(adjacent) + 1, np.int64)  # nodes still to be tried at each depth
    seen = np.zeros(len(adjacent) + 1, np.int64)  # members, their neighbours and nodes tried
    total = np.zeros(len(adjacent) + 1, np.float64)
    frontier[0] = seen[0] = 1
    depth = count = 0
    while depth >= 0:
        if frontier[depth] == 0:
            depth -= 1
            continue
        node = 0
        while not (frontier[depth] >> node) & 1:
            node += 1
        frontier[depth] &= frontier[depth] - 1
        if total[depth] + weight[node] > most_weight:
            continue
        if count == len(added):
            return -1
        frontier[depth + 1] = frontier[depth] | (adjacent[node] & ~seen[depth])
        seen[depth + 1] = seen[depth] | adjacent[node]
        total[depth + 1] = total[depth] + weight[node]
        depth += 1
        added[count], size[count] = node, depth
        count += 1
    return count
