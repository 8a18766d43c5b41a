"""Renumber a large problem, so that neighbours on the map are neighbours in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spfuse._core.problem import Block, Partition, Problem
from spfuse._core.topology import Topology
from spfuse._kernels.tiles import tile_graph
from spfuse._util.arrays import Ints

# A graph with fewer nodes fits in a processor's cache in any order.
_FEWEST_NODES = 5_000
_TILE = 64


@dataclass(frozen=True, eq=False)
class Renumbered:
    """A problem in a new order, with the new number of each old node, block by block."""

    problem: Problem
    places: tuple[Ints, ...]

    def restore(self, partition: Partition) -> Partition:
        """A partition of the new problem, as one of the old."""
        labels = tuple(new[at] for new, at in zip(partition.labels, self.places, strict=True))
        zero = tuple(new[at] for new, at in zip(partition.pinned, self.places, strict=True))
        return replace(partition, labels=labels, pinned=zero)


def renumbered(problem: Problem) -> Renumbered:
    """Order the largest graph's nodes by small tiles, and the rows by those nodes."""
    blocks = problem.blocks
    places = [np.arange(block.graph.n_nodes, dtype=np.int32) for block in blocks]
    largest = max(blocks, key=lambda block: block.graph.n_nodes, default=None)
    if largest is None or not problem.noise.is_independent or not _gains(largest.graph):
        return Renumbered(problem, tuple(places))

    order = _tile_by_tile(largest.graph)
    place = np.argsort(order).astype(np.int32)
    edges = np.sort(place[largest.graph.edges], axis=1)
    by_end = np.argsort(edges[:, 0], kind="stable")
    graph = Topology(len(order), edges[by_end], largest.graph.weight[by_end])
    rows = np.argsort(place[largest.node], kind="stable")
    nodes: dict[tuple[int, int], Ints] = {}  # blocks that shared their nodes must still do so

    def moved(block: Block) -> Block:
        own = block.graph is largest.graph
        node = place[block.node[rows]] if own else block.node[rows]
        node = nodes.setdefault((id(block.graph), id(block.node)), node)
        block = replace(block, x=block.x[rows], node=node)
        if not own:
            return block
        return replace(
            block,
            graph=graph,
            bridges=place[block.bridges],
            pinned=place[block.pinned],
            level_edges=None if block.level_edges is None else block.level_edges[by_end],
            period=None if block.period is None else block.period[order],
            length=None if block.length is None else block.length[by_end],
            points=None if block.points is None else block.points[order],
        )

    new = replace(
        problem,
        y=problem.y[rows],
        weights=problem.weights[rows],
        offset=problem.offset[rows],
        z=problem.z[rows],
        blocks=tuple(map(moved, blocks)),
        trends=tuple(replace(trend, node=trend.node[rows]) for trend in problem.trends),
    )
    pairs = zip(blocks, places, strict=True)
    return Renumbered(new, tuple(place if b.graph is largest.graph else at for b, at in pairs))


def _gains(graph: Topology) -> bool:
    """A chain is in order already, and a chain of periods must stay so."""
    return len(graph.edges) >= graph.n_nodes >= _FEWEST_NODES


def _tile_by_tile(graph: Topology) -> np.ndarray:
    """The nodes of one compact tile after another, in a sweep across the graph."""
    start, head = graph.arcs[:2]
    links = sparse.csr_matrix((np.ones(len(head), np.int8), head, start), (graph.n_nodes,) * 2)
    sweep = np.ascontiguousarray(reverse_cuthill_mckee(links, symmetric_mode=True), np.int32)
    rank = np.argsort(sweep)
    return np.lexsort((rank, rank[tile_graph(start, head, sweep, _TILE)]))
