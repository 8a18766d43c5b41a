"""One map's regions and the price of their borders, and the moves that change them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._methods.search.drift import curves
from spfuse._methods.search.drift.contrast import Contrast
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

_FRAGMENT = 0.2  # of the largest piece on its side of a border, below which a piece changes sides
_BLURS = (2, 4, 8, 16)  # steps of a lazy random walk
_TELLING = 2.0  # the least that blurring would lose, were the border sharp
_OVERFIT = 0.25  # of its price: a curve gains half a unit from noise for each parameter
_TEMPER = 5.0  # a curve is its family's best, whose score is out by about this much


@dataclass(frozen=True, eq=False)
class Terrain:
    """What a map's borders are drawn on."""

    graph: Topology  # whose weights are the price of cutting each edge
    points: Floats | None  # None if borders are priced edge by edge alone
    n_sites: int  # with data
    kappa: float  # the price of a region
    min_size: int

    @cached_property
    def links(self) -> sparse.csr_matrix:
        return self.graph.adjacency(self.graph.weight)


class Drawn(NamedTuple):
    """A map with one border drawn through a contrast's nodes."""

    borders: Borders
    net: float  # the border's gain, less the price of the whole map
    inside: Bools


@dataclass(frozen=True, eq=False)
class Borders:
    """Connected regions. A curve's price is shared out among the edges that it cuts."""

    terrain: Terrain
    labels: Ints
    rate: Floats  # (m,) the price of each edge, if it is cut

    @classmethod
    def of(cls, terrain: Terrain, labels: np.ndarray) -> Borders:
        return cls(terrain, terrain.graph.regions(labels), terrain.graph.weight)

    @cached_property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def cut(self) -> Bools:
        return np.not_equal(*self.labels[self.terrain.graph.edges.T])

    @property
    def price(self) -> float:
        return float(self.rate[self.cut].sum()) + self.terrain.kappa * (self.count - 1)

    def pairs(self) -> tuple[Ints, Floats]:
        """The regions that touch, and the price of each such border."""
        ends = np.sort(self.labels[self.terrain.graph.edges[self.cut]], axis=1)
        keys, pair = np.unique(ends @ np.array([self.count, 1]), return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, self.count)).astype(np.int32)
        return pairs, np.asarray(np.bincount(pair, self.rate[self.cut], len(keys)), float)

    def merged(self, root: np.ndarray) -> Borders:
        """With each region joined to its ``root``."""
        return replace(self, labels=self.terrain.graph.regions(root[self.labels]))

    def redrawn(self, contrast: Contrast, inside: Bools, is_new: bool) -> Drawn:
        """The best border near that of ``inside``. Unless it ``is_new``, it may stay as it is."""
        found = self._options(contrast, inside, is_new)
        return max(
            found,
            key=lambda one: one.net + 0.01 * (one.borders is self),
            default=Drawn(self, -np.inf, inside),
        )

    def agreed(self, contrast: Contrast, inside: Bools) -> Borders:
        """A curve as the good curves near it vote, which misplaces fewer sites than the best."""
        found = self._options(contrast, inside, False)
        best = max(found, key=lambda one: one.net)
        graph, within = self.terrain.graph, np.zeros(len(self.labels), np.bool_)
        within[contrast.nodes] = True
        own = best.borders.cut & within[graph.edges].all(axis=1)
        if (price := best.borders.rate[own].sum()) >= graph.weight[own].sum():
            return best.borders
        share = np.exp([(one.net - best.net) / _TEMPER for one in found])
        voted = self._divided(
            contrast.nodes, share @ [one.inside for one in found] > share.sum() / 2, price
        )
        return voted[0] if voted and voted[0].count == best.borders.count else best.borders

    def sharpness(self, contrast: Contrast, inside: Bools, price: float) -> float:
        """What a border gains over its best blur, beyond its fit to the noise. NaN if blurring
        could lose little, as where two regions barely touch."""
        links = self.terrain.links[contrast.nodes][:, contrast.nodes]
        degree, blurs = np.ravel(links.sum(axis=1)) + 1e-300, [inside.astype(np.float64)]
        for _ in range(max(_BLURS)):
            blurs.append((blurs[-1] + links @ blurs[-1] / degree) / 2)
        sharp, *blurred = contrast.gain(np.column_stack([blurs[k] for k in (0, *_BLURS)]))
        pair = np.column_stack([blurs[0], blurs[_BLURS[1]] - blurs[0]])
        whole, edge = np.einsum("ij,ij->j", pair, contrast.times(pair))
        can_tell = sharp * edge > _TELLING * whole
        return float(sharp - max(blurred) - _OVERFIT * price) if can_tell else np.nan

    def _options(self, contrast: Contrast, inside: Bools, is_new: bool) -> list[Drawn]:
        terrain, nodes = self.terrain, contrast.nodes
        links = terrain.links[nodes][:, nodes]
        loose = curves.relaxed(contrast, inside, links)
        options: list[tuple[Bools, float]] = [(inside, np.inf), (loose, np.inf)]
        is_alike = 0.5 < loose.sum() / inside.sum() < 2 and not loose.all()
        start = loose if is_new and is_alike else inside
        cut = np.column_stack(sparse.triu(links).nonzero())
        cut = cut[start[cut[:, 0]] != start[cut[:, 1]]]
        if terrain.points is not None and len(cut) > 3:
            options += curves.fitted_curves(
                contrast, start, terrain.points[nodes], cut, terrain.n_sites
            )
        found = [] if is_new else [(self, inside)]
        found += filter(None, (self._divided(nodes, *option, is_new) for option in options))
        if not found:
            return []
        gains = contrast.gain(np.column_stack([side for _, side in found]).astype(np.float64))
        return [
            Drawn(one, float(gain) - one.price, side)
            for (one, side), gain in zip(found, gains, strict=True)
        ]

    def _divided(
        self, nodes: np.ndarray, inside: Bools, price: float, is_new: bool = False
    ) -> tuple[Borders, Bools] | None:
        """With a border through ``nodes``, less its fragments; None if a region is then too small.

        A border that ``is_new`` crosses any others there, and else it takes their place.
        """
        graph, labels, inside = self.terrain.graph, self.labels.copy(), inside.copy()
        first = self.count + 2 * self.labels[nodes] * is_new
        for side in (True, False):
            labels[nodes] = first + inside
            piece = graph.regions(labels)[nodes]
            size = np.bincount(piece)[piece]
            inside ^= (inside == side) & (size < _FRAGMENT * size[inside == side].max(initial=0))
        labels[nodes] = first + inside
        new = graph.regions(labels)
        if not np.ptp(1 * inside) or np.bincount(new)[new[nodes]].min() < self.terrain.min_size:
            return None
        ends = labels[graph.edges.T]
        own, rate = (ends >= self.count).all(axis=0) & (ends[0] != ends[1]), self.rate.copy()
        own &= ~(self.cut & is_new)
        rate[own] = graph.weight[own] * min(price / max(graph.weight[own].sum(), 1e-300), 1.0)
        return Borders(self.terrain, new, rate), inside
