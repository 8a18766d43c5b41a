"""Minimum spanning forests of a graph, and the chains that a depth-first walk makes of them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from spfuse._core.problem import Block
from spfuse._core.topology import Topology
from spfuse._kernels.trees import spanning_forest, subtree_sums
from spfuse._methods.trees.kernels import preorder
from spfuse._util.arrays import Floats, Ints


def edge_lengths(block: Block) -> Floats:
    """The distance along each edge; without locations, one over its weight."""
    return 1 / block.graph.weight if block.length is None else block.length


def minimum_forest(graph: Topology, *lengths: Floats) -> Topology:
    """The spanning forest of least total length, with edges of weight one.

    Each of ``lengths`` (m,) breaks the ties of the one before it, and the nodes' numbers break
    the last. They are compared in 32 bits of mantissa, so that rounding error breaks none.
    """
    u, v = graph.edges.T
    keys = [np.ldexp(np.round(m * 2.0**32), e) for m, e in map(np.frexp, lengths)]
    order = np.lexsort((v, u, *keys[::-1]))
    # Ranks are distinct and positive: the forest is unique, and no edge reads as absent.
    rank = np.arange(1.0, len(order) + 1)
    ranked = sparse.csr_matrix((rank, (u[order], v[order])), shape=(graph.n_nodes,) * 2)
    kept = np.sort(order[minimum_spanning_tree(ranked).data.astype(np.intp) - 1])
    return Topology(graph.n_nodes, graph.edges[kept], np.ones(len(kept)))


def depth_first_order(forest: Topology) -> Ints:
    """The nodes as a depth-first walk meets them, one tree after another.

    A walk starts at its tree's lowest node and takes small branches first, which keeps its jumps
    short. Along it, any values vary at most twice as much as on the tree (Padilla, Sharpnack,
    Scott and Tibshirani, "The DFS fused lasso").
    """
    start, head, sister, _ = forest.arcs
    order, up = spanning_forest(start, head, sister)
    size = subtree_sums(order, up, head, np.ones(forest.n_nodes)).astype(np.int32)
    return preorder(np.argsort(-size, kind="stable").astype(np.int32), up, head, size)
