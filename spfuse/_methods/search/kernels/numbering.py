"""Which coefficient each node and row has, and where neighbours' coefficients differ.

The search does this for every partition that it tries. In numpy each would take several short
calls, and each call hands the GIL to another thread and then waits to get it back.
"""

from __future__ import annotations

from spfuse._kernels.jit import leaf
from spfuse._util.arrays import Bools, Ints


@leaf
def number_nodes(label: Ints, base: int, width: int, index: Ints, first: int) -> int:
    """Give each region ``width`` coefficients from ``base`` on, and return how many regions.

    Node u's go in ``index[u, first:first + width]``.
    """
    last = 0
    for u in range(len(label)):
        last = max(last, label[u])
        for c in range(width):
            index[u, first + c] = base + label[u] * width + c
    return last + 1


@leaf
def number_rows(node: Ints, node_index: Ints, index: Ints, first: int) -> None:
    """Copy the coefficients of each row's node into ``index``, from its column ``first`` on."""
    for i in range(len(node)):
        for c in range(node_index.shape[1]):
            index[i, first + c] = node_index[node[i], c]


@leaf
def find_cut(edges: Ints, labels: Ints, kept: Bools, cut: Ints, exposed: Bools) -> int:
    """Mark as ``kept`` the edges whose ends have the same row of ``labels`` (n_nodes, k).

    Lists the other edges in ``cut``, marks their ends as ``exposed``, and returns their number.
    """
    for u in range(len(exposed)):
        exposed[u] = False
    count = 0
    for e in range(len(edges)):
        u, v, differences = edges[e, 0], edges[e, 1], 0
        for c in range(labels.shape[1]):
            differences |= labels[u, c] ^ labels[v, c]
        kept[e] = differences == 0
        if differences:
            cut[count], exposed[u], exposed[v] = e, True, True
            count += 1
    return count
