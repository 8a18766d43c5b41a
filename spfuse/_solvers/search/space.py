"""The fixed data of a search: scaled columns, graphs and penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._arrays import Floats, Ints
from spfuse._kernels.gram import group_members
from spfuse._problem import Block, Problem
from spfuse._topology import Topology

# A planar map has at most six neighbours a site on average.
_PLANAR_DEGREE = 6.0


@dataclass(frozen=True, eq=False)
class Layer:
    """The columns that vary over one graph."""

    graph: Topology  # with the bridges, and with weights scaled as the score uses them
    node: Ints  # (n,)
    x: Floats  # (n, k)
    first_slot: int  # where ``x`` begins in ``Space.x``
    row_start: Ints  # node u has the rows ``rows[row_start[u]:row_start[u + 1]]``
    rows: Ints
    arc_weight: Floats


@dataclass(frozen=True)
class Map:
    """Columns of a layer that share one partition, and what the score charges for it."""

    layer: int
    first: int  # its first column in the layer
    width: int
    boundary: float  # for each cut edge
    kappa: float  # for each region


@dataclass(frozen=True, eq=False)
class Space:
    """A problem freed of its units, with one map for each block."""

    y: Floats  # (n,), less the offset and the constant-coefficient fit
    weights: Floats  # (n,), of mean 1
    x: Floats  # (n, slots): the global columns, then each layer's; of mean square 1
    n_global: int
    layers: tuple[Layer, ...]
    maps: tuple[Map, ...]
    min_size: int
    rss_floor: float  # below this, a fit is exact to rounding
    log_scale: float  # -loglik in the user's units, less n/2 log(RSS / n) in these

    def maps_of(self, layer: int) -> list[int]:
        return [m for m, each in enumerate(self.maps) if each.layer == layer]

    def shared(self) -> Space:
        """The same problem with one map for all the columns of each layer."""
        maps = []
        for at, layer in enumerate(self.layers):
            boundary = max(self.maps[m].boundary for m in self.maps_of(at))
            width = layer.x.shape[1]
            maps.append(Map(at, 0, width, boundary, region_penalty(width, len(self.y))))
        return replace(self, maps=tuple(maps), min_size=1)


def region_penalty(width: int, n_rows: int) -> float:
    """BIC's ½ log n for each coefficient, but at least the log n of saying where a region is."""
    return 0.5 * max(width, 2) * float(np.log(n_rows))


def prepare(problem: Problem, boundary: float, min_size: int) -> Space:
    """Scale a problem, and gather the blocks that share a graph into layers."""
    n = len(problem.y)
    weights = problem.weights / problem.weights.mean()
    by_graph: dict[tuple[int, int], list[int]] = {}
    for b, block in enumerate(problem.blocks):
        by_graph.setdefault((id(block.graph), id(block.node)), []).append(b)

    layers: list[Layer] = []
    maps: dict[int, Map] = {}
    slot = problem.z.shape[1]
    for members in by_graph.values():
        first = 0
        for b in members:
            width = problem.blocks[b].x.shape[1]
            maps[b] = Map(len(layers), first, width, boundary, region_penalty(width, n))
            first += width
        x = _scaled(np.hstack([problem.blocks[b].x for b in members]), weights)
        layers.append(_layer(problem.blocks[members[0]], x, slot))
        slot += first

    x = np.hstack([_scaled(problem.z, weights), *(layer.x for layer in layers)])
    y = problem.y - problem.offset
    root = np.sqrt(weights)
    resid = y - x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]
    unit = max(_root_mean_square(resid, weights), 1e-8 * _root_mean_square(y, weights)) or 1.0
    log_scale = n * (np.log(unit) + 0.5 * np.log(2 * np.pi * np.e)) - 0.5 * np.log(weights).sum()
    return Space(
        y=_snapped(resid / unit),
        weights=weights.astype(np.float32).astype(np.float64),
        x=np.ascontiguousarray(x),
        n_global=problem.z.shape[1],
        layers=tuple(layers),
        maps=tuple(maps[b] for b in range(len(maps))),
        min_size=min_size,
        rss_floor=1e-9 * n,
        log_scale=float(log_scale),
    )


def _layer(block: Block, x: Floats, first_slot: int) -> Layer:
    graph = block.graph
    weight = graph.weight / graph.weight.mean() if len(graph.edges) else graph.weight
    # On a denser graph than a planar one, isolating a site should cost no more than there.
    weight = weight / max(1.0, 2 * len(weight) / graph.n_nodes / _PLANAR_DEGREE)
    graph = Topology(
        graph.n_nodes,
        np.vstack([graph.edges, np.sort(block.bridges, axis=1)]).astype(np.int32),
        np.concatenate([weight, np.ones(len(block.bridges))]),
    )
    row_start, rows = group_members(block.node, graph.n_nodes)
    return Layer(graph, block.node, x, first_slot, row_start, rows, graph.weight[graph.arcs.edge])


def _root_mean_square(v: Floats, weights: Floats) -> float:
    return float(np.sqrt(weights @ v**2 / len(v)))


def _scaled(x: Floats, weights: Floats) -> Floats:
    scale = np.sqrt(weights @ x**2 / len(x))
    return _snapped(x / np.where(scale > 0, scale, 1.0))


def _snapped(v: Floats) -> Floats:
    """Round off the last digits, where a change of units shows and could tip a tie."""
    return np.ascontiguousarray(np.round(v * 2.0**26) / 2.0**26)
