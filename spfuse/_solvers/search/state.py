"""One point of the search: a partition for each map, refitted and scored."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from spfuse._arrays import Floats, Ints
from spfuse._kernels.gram import cross_product, dense_gram, product
from spfuse._kernels.merging import misfit, sum_borders
from spfuse._solvers.search.space import Space
from spfuse._topology import Topology

# Pulls coefficients that the data leave open towards the constant-coefficient fit, and among maps
# that fit equally well prefers the one with the tamest coefficients.
_RIDGE = 1e-7
# Up to this many coefficients, dense algebra is the faster.
DENSE_LIMIT = 320


class State:
    """The least-squares fit on ``labels``: for each map, connected regions 0, 1, ...

    The coefficients stand in one vector: the global ones, then each map's, region by region.
    """

    def __init__(self, space: Space, labels: Sequence[Ints]) -> None:
        self.space = space
        self.labels = list(labels)
        self.counts = [int(label.max()) + 1 for label in labels]
        self.node_index = [
            np.empty((la.graph.n_nodes, la.x.shape[1]), np.int32) for la in space.layers
        ]
        self.spans: list[slice] = []  # for each map, the first coefficient of each region
        self.size = space.n_global
        for each, label, count in zip(space.maps, labels, self.counts, strict=True):
            self.spans.append(slice(self.size, self.size + count * each.width, each.width))
            for c in range(each.width):
                self.node_index[each.layer][:, each.first + c] = label * each.width + (
                    self.size + c
                )
            self.size += count * each.width

        index = np.empty(space.x.shape, np.int32)
        index[:, : space.n_global] = np.arange(space.n_global)
        for layer, at_node in zip(space.layers, self.node_index, strict=True):
            slots = slice(layer.first_slot, layer.first_slot + at_node.shape[1])
            index[:, slots] = at_node.take(layer.node, axis=0)
        moment = cross_product(space.x, index, space.weights * space.y, self.size)
        self.gram, self.beta = self._solve(index, moment)
        self.resid = space.y - product(space.x, index, self.beta)
        ridge = _RIDGE * self.beta @ self.beta
        self.rss = float(space.weights @ self.resid**2 + ridge) + space.rss_floor

    def _solve(self, index: Ints, moment: Floats) -> tuple[Any, Floats]:
        """The Gram matrix, dense or else in CSR form, and the coefficients."""
        x, weights = self.space.x, self.space.weights
        if self.size <= DENSE_LIMIT:
            gram = dense_gram(x, index, weights, self.size)
            gram.flat[:: self.size + 1] = gram.diagonal() * (1 + 1e-12) + _RIDGE
            return gram, lapack.dposv(gram, moment)[1]
        design = sparse.csr_matrix(
            (
                (x * np.sqrt(weights)[:, None]).ravel(),
                index.ravel(),
                np.arange(0, x.size + 1, x.shape[1]),
            ),
            shape=(len(x), self.size),
        )
        gram = design.T @ design
        gram = (gram + sparse.diags(gram.diagonal() * 1e-12 + _RIDGE)).tocsc()
        factor = splu(gram, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return gram.T, factor.solve(moment)

    @property
    def df(self) -> float:
        """Residual degrees of freedom; below zero where coefficients outnumber rows."""
        return float(len(self.resid) - self.size)

    @cached_property
    def borders(self) -> tuple[Ints, Floats]:
        """Each pair of neighbouring regions, by first coefficient, and its border's cost."""
        found = []
        for each in self.space.maps:
            graph = self.space.layers[each.layer].graph
            ends = self.node_index[each.layer][:, each.first].take(graph.edges)
            pairs, length = sum_borders(ends, graph.weight, self.size)
            found.append((pairs, each.boundary * length))
        return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])

    @cached_property
    def penalty(self) -> float:
        """What the borders and the regions cost."""
        regions = sum(m.kappa * k for m, k in zip(self.space.maps, self.counts, strict=True))
        return float(self.borders[1].sum() + regions)

    @cached_property
    def score(self) -> float:
        """What the search minimises."""
        return misfit(self.rss, self.df, float(len(self.resid))) + self.penalty

    def cells(self, layer: int) -> Ints:
        """The pieces of a layer on which all its maps are constant."""
        return overlay(
            self.space.layers[layer].graph, [self.labels[m] for m in self.space.maps_of(layer)]
        )


def overlay(graph: Topology, labels: Sequence[Ints]) -> Ints:
    """The connected pieces on which every one of ``labels`` is constant."""
    kept = np.ones(len(graph.edges), np.bool_)
    for label in labels:
        ends = label.take(graph.edges)
        kept &= ends[:, 0] == ends[:, 1]
    return graph.pieces(kept)
