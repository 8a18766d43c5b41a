"""A graph as solvers see it: numbered nodes and arrays, with no IDs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spfuse._kernels.adjacency import build_arcs, connected_pieces
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property


def chain_edges(count: int) -> Ints:
    return (np.arange(count - 1)[:, None] + [0, 1]).astype(np.int32)


class Arcs(NamedTuple):
    """Each edge in both directions. The arcs out of node u are ``start[u]:start[u + 1]``."""

    start: Ints  # (n_nodes + 1,)
    head: Ints  # (2m,) the node that the arc enters
    sister: Ints  # (2m,) the same edge in the other direction
    edge: Ints  # (2m,) its row in ``Topology.edges``


@dataclass(frozen=True, eq=False)
class Topology:
    """An undirected graph on nodes 0, 1, ..., with no loops and no repeated edges.

    The arrays are C-contiguous and stay flagged as writeable, though nothing writes to them:
    numba would compile every kernel a second time for read-only arrays.
    """

    n_nodes: int
    edges: Ints  # (m, 2), the lower node first
    weight: Floats  # (m,), positive

    @classmethod
    def chain(cls, count: int) -> Topology:
        """Nodes in a row, with edges of weight one."""
        return cls(count, chain_edges(count), np.ones(count - 1))

    def adjacency(self, weight: Floats | None = None) -> sparse.csr_matrix:
        """The symmetric matrix with each edge's ``weight``, which by default is one."""
        weight = np.ones(len(self.edges)) if weight is None else weight
        upper = sparse.csr_matrix((weight, self.edges.T), (self.n_nodes,) * 2)
        return upper + upper.T

    @cached_property
    def arcs(self) -> Arcs:
        return Arcs(*build_arcs(self.n_nodes, self.edges))

    @cached_property
    def component_of(self) -> Ints:
        """Each node's connected component."""
        return self.pieces(np.ones(len(self.edges), np.bool_))

    def pieces(self, kept: Bools) -> Ints:
        """Label the pieces that the ``kept`` edges join: 0, 1, ... in order of first node."""
        return connected_pieces(self.n_nodes, self.edges, kept)

    def regions(self, values: np.ndarray) -> Ints:
        """Label the connected pieces on which ``values`` (n_nodes, ...) is exactly constant."""
        same = values[self.edges[:, 0]] == values[self.edges[:, 1]]
        return self.pieces(same.all(axis=tuple(range(1, same.ndim))))
