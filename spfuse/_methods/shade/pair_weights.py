"""The weight of each pair of sites, made a band of sites at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from spfuse._core.problem import Block
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

KINDS = ("equal", "sp", "reg", "reg_sp", "distance")
_BAND = 1_000_000  # pairs held at once while weights are made


class Neighbours:
    """The sites of a block that have rows, numbered from 0, and how far apart they are.

    Bridges count as edges, and paths may pass through sites without rows.
    """

    def __init__(self, block: Block) -> None:
        self.nodes, site = np.unique(block.node, return_inverse=True)
        self.site = site.astype(np.int32)  # of each row
        self.points = None if block.points is None else block.points[self.nodes]
        size, links = block.graph.n_nodes, np.vstack([block.graph.edges, block.bridges])
        one_way = sparse.csr_matrix((np.ones(len(links)), tuple(links.T)), shape=(size, size))
        self._adjacency = one_way + one_way.T
        self._site_of = np.full(size, -1, np.int32)
        self._site_of[self.nodes] = np.arange(len(self.nodes))
        ends = self._site_of[links]
        self.edges = ends[(ends >= 0).all(axis=1)]

    def bands(self) -> Iterator[slice]:
        height = max(_BAND // len(self._site_of), 1)
        return (slice(top, top + height) for top in range(0, len(self.nodes), height))

    def order(self, band: slice) -> Floats:
        """The fewest edges from each site of ``band`` to every site."""
        return np.nan_to_num(self._hops(band), posinf=self.order_across)

    @cached_property
    def order_across(self) -> float:
        """The order between components: one more than any within one, and at least 2.

        It is 0 where all sites with rows are in one component.
        """
        if np.ptp(connected_components(self._adjacency)[1][self.nodes]) == 0:
            return 0.0
        return 1 + max(h[np.isfinite(h)].max(initial=1) for h in map(self._hops, self.bands()))

    def spread_out(self, label: Ints) -> Ints:
        """Label every node. Ring by ring, one without rows takes its neighbours' commonest label.

        Ties, and components without rows, go to the larger group.
        """
        preference = np.bincount(label) / (len(label) + 1)
        full = np.where(self._site_of < 0, -1, label[self._site_of]).astype(np.int32)
        while len(ring := np.flatnonzero((full < 0) & (self._adjacency @ (full >= 0) > 0))):
            for node, around in [(u, full[self._adjacency[u].indices]) for u in ring]:
                groups, votes = np.unique(around[around >= 0], return_counts=True)
                full[node] = groups[np.argmax(votes + preference[groups])]
        full[full < 0] = np.argmax(preference)
        return full

    def _hops(self, band: slice) -> Floats:
        return dijkstra(self._adjacency, indices=self.nodes[band], unweighted=True)[:, self.nodes]


@dataclass(frozen=True, eq=False)
class PairWeights:
    """Weights ``exp(-psi·separation)``, for the ``kind`` of separation that one of KINDS names."""

    kind: str
    neighbours: Neighbours
    start: Floats  # (n, p)

    def counts(self, psis: Floats, cutoff: float) -> np.ndarray:
        """For each psi, the number of pairs whose weight is at least ``cutoff``."""
        counts = np.zeros(len(psis), np.int64)
        for _, separation in self._separations():
            counts += [np.count_nonzero(np.exp(-psi * separation) >= cutoff) for psi in psis]
        return counts

    def pairs(self, psi: float, cutoff: float) -> tuple[Ints, Floats, float]:
        """The pairs of weight ``cutoff`` or more, their weights, and the others' Σ weight²."""
        pairs, weights, dropped = [], [], 0.0
        for ends, separation in self._separations():
            weight = np.exp(-psi * separation)
            kept = weight >= cutoff
            pairs.append(ends[kept])
            weights.append(weight[kept])
            dropped += float(np.square(weight[~kept]).sum())
        return np.concatenate(pairs), np.concatenate(weights), dropped

    def _separations(self) -> Iterator[tuple[Ints, Floats]]:
        index, points = np.arange(len(self.start)), self.neighbours.points
        for band in self.neighbours.bands():
            later = index[band, None] < index
            separation = np.full(later.shape, float(self.kind != "equal"))
            if self.kind in ("sp", "reg_sp"):
                separation *= self.neighbours.order(band) - 1
            if self.kind in ("reg", "reg_sp", "distance"):
                separation *= cdist(self.start[band], self.start)
            if self.kind == "distance":
                separation *= cdist(points[band], points)  # type: ignore[index]
            ends = np.argwhere(later) + np.array([band.start, 0])
            yield np.ascontiguousarray(ends, np.int32), separation[later]
