"""Random tilings of a graph into compact connected pieces."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Ints


@kernel
def tile_graph(start: Ints, head: Ints, order: Ints, ball: int) -> Ints:
    """Name each node's tile by the tile's centre.

    Nodes are visited in ``order``. One that no centre has covered becomes a centre and covers
    the ``ball`` nodes nearest to it. Each node then joins the centre that is fewest steps away.
    """
    n = len(order)
    tile = np.zeros(n, np.int32)
    covered_by = np.zeros(n, np.int32)
    queue = np.zeros(n, np.int32)
    for u in range(n):
        tile[u] = covered_by[u] = -1

    for centre in order:
        if covered_by[centre] >= 0:
            continue
        tile[centre] = covered_by[centre] = queue[0] = centre
        done, size = 0, 1
        while done < size:
            u = queue[done]
            done += 1
            for arc in range(start[u], start[u + 1]):
                if size < ball and covered_by[head[arc]] != centre:
                    covered_by[head[arc]] = centre
                    queue[size] = head[arc]
                    size += 1

    done = size = 0
    for u in order:
        if tile[u] >= 0:
            queue[size] = u
            size += 1
    while done < size:
        u = queue[done]
        done += 1
        for arc in range(start[u], start[u + 1]):
            if tile[head[arc]] < 0:
                tile[head[arc]] = tile[u]
                queue[size] = head[arc]
                size += 1
    return tile
