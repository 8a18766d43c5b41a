"""The best way to cut a graph in two, however little it gains.

Region search reports no border unless one pays for itself, so on most data without borders its
gain is exactly zero, and can rank nothing. This search always returns a split. It also looks at
coarse scales, where a long border is charged by the tile and not by the edge: there are far fewer
such borders, so a faint change over a wide area can stand out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spfuse._core.topology import Topology
from spfuse._methods.search.driver import tiles
from spfuse._util.arrays import Floats, Ints

_TILINGS = 12  # at each scale; their average is a smooth window
_SCALE_RATIO = 4.0  # of the tiles' sizes, at most, from one scale to the next
_FEWEST_TILES = 4
_FREE_PLACES = 10
_EDGE_COST = float(np.log(3))  # as in region search
# A tile has about six neighbours, so five ways to go on. At log(3), borders between small tiles
# would gain from noise all over a large map, and drown the coarse scales.
_SIDE_COST = float(np.log(5))


@dataclass(frozen=True, eq=False)
class _Scale:
    tile: Ints  # (tilings, n_nodes); no two tilings share a number
    edge_cost: float  # of one edge of border
    place_cost: float  # of saying where the split is


@dataclass(frozen=True, eq=False)
class Splitter:
    """Searches one graph. Before the split, each ``group`` of nodes has a value of its own."""

    graph: Topology
    group: Ints  # (n_nodes,)
    scales: tuple[_Scale, ...]

    @classmethod
    def on(cls, graph: Topology, group: Ints, rng: np.random.Generator) -> Splitter:
        largest = max(np.bincount(graph.component_of).max() / _FEWEST_TILES, 1.0)
        count = 1 + int(np.ceil(np.log(largest) / np.log(_SCALE_RATIO)))
        sizes = np.unique(np.geomspace(1, largest, count).round().astype(int))
        return cls(graph, group, tuple(_scale(graph, int(size), rng) for size in sizes))

    def best_gain(self, score: Floats, information: Floats) -> float:
        """The most log-likelihood that a split gains, to second order, less what it costs.

        Both arguments are (n_nodes, k): the slope and minus the curvature of the log-likelihood
        in each node's coefficients, whose columns are taken as orthogonal.
        """
        score, share = self.centred(score, information), self._share(information)
        return max(self._sweep(scale, score, information, share) for scale in self.scales)

    def centred(self, score: Floats, information: Floats) -> Floats:
        """The scores once each group's own value is fitted."""
        return score - self._share(information) * sums(self.group, score)[self.group]

    def _share(self, information: Floats) -> Floats:
        total = sums(self.group, information)[self.group]
        return information / np.where(total > 0, total, 1.0)

    def _sweep(self, scale: _Scale, score: Floats, information: Floats, share: Floats) -> float:
        """Rank the nodes by their smoothed scores, and try every threshold."""
        height = _smoothed(scale.tile, score, information)
        order = np.argsort(height, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))

        # A set with the share s of a group's information I has the variance I s (1 - s).
        before = _earlier_in_group(share[order], self.group[order])
        variance = np.cumsum(information[order] * (1 - 2 * before - share[order]), axis=0)
        variance[variance <= 1e-9 * information.sum(axis=0)] = np.inf
        gain = (np.cumsum(score[order], axis=0) ** 2 / variance).sum(axis=1) / 2

        one, other = rank[self.graph.edges.T]
        opened = np.bincount(np.minimum(one, other), self.graph.weight, len(order))
        closed = np.bincount(np.maximum(one, other), self.graph.weight, len(order))
        net = (gain - scale.edge_cost * np.cumsum(opened - closed))[:-1]
        splits = np.diff(height[order]) > 1e-9 * np.abs(height).max()
        splits &= np.isfinite(variance[:-1]).any(axis=1)
        return float(net[splits].max(initial=-np.inf)) - scale.place_cost


def _scale(graph: Topology, size: int, rng: np.random.Generator) -> _Scale:
    if size == 1:
        alone = np.arange(graph.n_nodes, dtype=np.int32)
        # On a large map some single nodes always pay for their edges by chance, and together they
        # would drown every other scale. So cutting one off costs nearly as much as its place.
        degree = max(2 * graph.weight.sum() / graph.n_nodes, 1.0)
        edge_cost = max(_EDGE_COST, float(np.log(graph.n_nodes / _FREE_PLACES) / degree))
        return _Scale(alone[None], edge_cost, float(np.log(graph.n_nodes)))
    tilings, n_tiles, n_sides, n_cut = [], 0, 0, 0
    for _ in range(_TILINGS):
        tile = tiles(graph, size, rng)
        ends = np.sort(tile[graph.edges], axis=1).astype(np.int64)
        cut = ends[ends[:, 0] != ends[:, 1]]
        n_cut, n_sides = n_cut + len(cut), n_sides + len(np.unique(cut @ [graph.n_nodes, 1]))
        tilings.append(tile + n_tiles)
        n_tiles += int(tile.max()) + 1
    edge_cost = _SIDE_COST * n_sides / max(n_cut, 1)
    return _Scale(np.array(tilings), edge_cost, float(np.log(n_tiles / _TILINGS)))


def _smoothed(tile: Ints, score: Floats, information: Floats) -> Floats:
    """The sum of the z-scores of each node's tiles, in the direction in which they vary most."""
    both = sums(tile.ravel(), np.tile(np.hstack([score, information]), (len(tile), 1)))
    width = score.shape[1]
    field = (both[:, :width] / np.sqrt(both[:, width:] + 1e-12))[tile].sum(axis=0)
    return field[:, 0] if width == 1 else field @ np.linalg.eigh(field.T @ field)[1][:, -1]


def _earlier_in_group(values: Floats, group: Ints) -> Floats:
    """For each row, the sum of the rows before it that are in its group."""
    order = np.argsort(group, kind="stable")
    running = np.cumsum(values[order], axis=0) - values[order]
    earlier = np.empty_like(running)
    earlier[order] = running - running[np.searchsorted(group[order], group[order])]
    return earlier


def sums(label: Ints, values: Floats, size: int = 0) -> Floats:
    """The rows of ``values`` added up by label, for at least ``size`` labels."""
    return np.column_stack([np.bincount(label, column, size) for column in values.T])
