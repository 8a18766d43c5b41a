"""The fixed data of a search: scaled columns, graphs and penalties."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.noise.base import Noise
from spfuse._core.problem import Block, Problem
from spfuse._core.topology import Topology
from spfuse._linalg.irls import Response, dense_fit
from spfuse._methods.search.kernels.gram import group_members
from spfuse._util.arrays import Bools, Floats, Ints

# A planar map has at most six neighbours a site on average.
_PLANAR_DEGREE = 6.0


@dataclass(frozen=True, eq=False)
class GraphColumns:
    """The columns that vary over one graph."""

    graph: Topology  # with the bridges, and with weights scaled as the score uses them
    tiling: Topology  # the part of it along which tiles grow
    pinned: Bools  # (n_nodes,) fixed at zero
    node: Ints  # (n,)
    x: Floats  # (n, k)
    first_slot: int  # where ``x`` begins in ``ScaledProblem.x``
    row_start: Ints  # node u has the rows ``rows[row_start[u]:row_start[u + 1]]``
    rows: Ints
    arc_weight: Floats


@dataclass(frozen=True)
class MapPenalty:
    """Columns of a layer that share one partition, and what the score charges for it."""

    layer: int
    first: int  # its first column in the layer
    width: int
    boundary: float  # for each cut edge
    kappa: float  # for each region
    min_size: int
    has_pinned: bool  # whether label 0 means zero. That label is free, and need not be connected
    optional: bool = False  # whether any region may take label 0, and not just its neighbours
    entry: float = 0.0  # for not being zero everywhere
    contiguous: bool = True  # whether a region must be connected

    @property
    def zero_kappa(self) -> float:
        """For each patch of zero in a map that is not all zero: it has a place, but no value."""
        return self.kappa / 2 if self.optional else 0.0


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """A problem freed of its units, with one map for each block."""

    response: Response  # with the constant-coefficient fit taken out
    dispersion: float  # 0 where the variance is profiled out
    x: Floats  # (n, slots): the global columns, then each layer's; of mean square 1
    constant: Floats  # (slots,) the constant-coefficient fit, from which the search measures
    unit: float  # of the linear predictor
    n_global: int
    layers: tuple[GraphColumns, ...]
    maps: tuple[MapPenalty, ...]
    rss_floor: float  # below this, a fit is exact to rounding
    log_scale: float  # what the score lacks of -loglik in the user's units
    noise: Noise

    def maps_of(self, layer: int) -> list[int]:
        return [m for m, each in enumerate(self.maps) if each.layer == layer]

    def slots(self, each: MapPenalty) -> slice:
        """A map's columns of ``x``."""
        first = self.layers[each.layer].first_slot + each.first
        return slice(first, first + each.width)

    def scattered(self, maps: Sequence[bool]) -> ScaledProblem:
        """The same problem, where the regions of the flagged maps need not be connected."""
        pairs = zip(self.maps, maps, strict=True)
        return replace(self, maps=tuple(replace(m, contiguous=not flag) for m, flag in pairs))

    def shared(self) -> ScaledProblem:
        """The same problem with one map for all the columns of each layer."""
        maps = []
        for at, layer in enumerate(self.layers):
            width = layer.x.shape[1]
            kappa = region_penalty(width, len(self.x))
            own = self.maps[self.maps_of(at)[0]]
            maps.append(MapPenalty(at, 0, width, own.boundary, kappa, 1, bool(layer.pinned.any())))
        return replace(self, maps=tuple(maps))


def region_penalty(width: int, n_rows: int) -> float:
    """BIC's ½ log n for each coefficient, but at least the log n of saying where a region is."""
    return 0.5 * max(width, 2) * float(np.log(n_rows))


def is_optional(block: Block) -> bool:
    """Whether selection may set a block to zero. An intercept's zero is an accident of units."""
    return not block.has_baseline and not (np.ptp(block.x, axis=0) == 0).any()


def prepare(
    problem: Problem, boundary: float, min_size: int, n_candidates: int = 0
) -> ScaledProblem:
    """Scale a problem that has no trends, and gather the blocks that share a graph into layers.

    If its optional blocks were picked from ``n_candidates``, they may be zero, and each that is
    not pays the log of that number.
    """
    n = len(problem.y)
    weights = problem.weights / problem.weights.mean()
    by_graph: dict[tuple[int, int], list[int]] = {}
    for b, block in enumerate(problem.blocks):
        by_graph.setdefault((id(block.graph), id(block.node)), []).append(b)

    layers: list[GraphColumns] = []
    maps: dict[int, MapPenalty] = {}
    pooled = [True] * problem.z.shape[1]
    for members in by_graph.values():
        first, has_pinned = 0, len(problem.blocks[members[0]].pinned) > 0
        for b in members:
            width = problem.blocks[b].x.shape[1]
            kappa, least = region_penalty(width, n), 1 if has_pinned else min_size
            maps[b] = MapPenalty(len(layers), first, width, boundary, kappa, least, has_pinned)
            if n_candidates and is_optional(problem.blocks[b]):
                maps[b] = replace(
                    maps[b], has_pinned=True, optional=True, entry=np.log(n_candidates)
                )
            first += width
        x = _scaled(np.hstack([problem.blocks[b].x for b in members]), weights)
        layers.append(_layer(problem.blocks[members[0]], x, len(pooled)))
        pooled += [not has_pinned] * first

    x = np.hstack([_scaled(problem.z, weights), *(layer.x for layer in layers)])
    response = Response(problem.family, problem.y, problem.weights, problem.offset)
    constant = np.zeros(len(pooled))
    constant[pooled] = dense_fit(response, x[:, pooled])
    base = problem.offset + x @ constant
    if problem.family.is_linear:
        resid = problem.y - base
        floor = 1e-6 * _root_mean_square(problem.y - problem.offset, weights)
        unit, dispersion = max(_root_mean_square(resid, weights), floor) or 1.0, 0.0
        log_scale = float(n * np.log(unit**2 * 2 * np.pi * np.e) - np.log(weights).sum()) / 2
        log_scale -= problem.noise.log_det
        if problem.noise.is_independent:
            weights = weights.astype(np.float32).astype(np.float64)
        response = Response(problem.family, _snapped(resid / unit), weights, np.zeros(n))
    else:
        unit, dispersion, log_scale = 1.0, problem.family.dispersion, 0.0
        response = replace(response, offset=_snapped(base))
    return ScaledProblem(
        response=response,
        dispersion=dispersion,
        x=_snapped(x),
        constant=_snapped(constant / unit),
        unit=unit,
        n_global=problem.z.shape[1],
        layers=tuple(replace(layer, x=_snapped(layer.x)) for layer in layers),
        maps=tuple(maps[b] for b in range(len(maps))),
        rss_floor=1e-9 * n,
        log_scale=log_scale,
        noise=problem.noise,
    )


def priced_graph(block: Block) -> Topology:
    """The block's graph with its bridges, weighted by the cost of cutting each edge."""
    edges = np.vstack([block.graph.edges, np.sort(block.bridges, axis=1)]).astype(np.int32)
    weight = np.concatenate([_edge_costs(block), np.ones(len(block.bridges))])
    return Topology(block.graph.n_nodes, edges, weight)


def _layer(block: Block, x: Floats, first_slot: int) -> GraphColumns:
    graph = tiling = priced_graph(block)
    n_nodes, edges, weight = graph.n_nodes, graph.edges, graph.weight
    if block.level_edges is not None and not block.level_edges.all():
        spatial = np.concatenate([~block.level_edges, np.ones(len(block.bridges), np.bool_)])
        tiling = Topology(n_nodes, edges[spatial], weight[spatial])
    pinned = np.zeros(n_nodes, np.bool_)
    pinned[block.pinned] = True
    row_start, rows = group_members(block.node, n_nodes)
    arc_weight = weight[graph.arcs.edge]
    return GraphColumns(
        graph, tiling, pinned, block.node, x, first_slot, row_start, rows, arc_weight
    )


def _edge_costs(block: Block) -> Floats:
    """What cutting each edge costs, as a multiple of ``boundary``."""
    graph = block.graph
    levels = (
        np.zeros(len(graph.edges), np.bool_) if block.level_edges is None else block.level_edges
    )
    cost = graph.weight.copy()
    if not levels.all():
        # On a denser graph than a planar one, isolating a site should cost no more than there.
        degree = 2 * np.count_nonzero(~levels) / graph.n_nodes
        cost[~levels] /= cost[~levels].mean() * max(1.0, degree / _PLANAR_DEGREE)
    if levels.any():
        # Setting a level apart costs the log of its choices of partner, once over all the sites.
        degree = 2 * np.count_nonzero(levels) / graph.n_nodes
        n_sites = graph.pieces(levels).max() + 1
        cost[levels] = np.log(degree + 1) / np.log(3) / degree / n_sites
    return cost


def _root_mean_square(v: Floats, weights: Floats) -> float:
    return float(np.sqrt(weights @ v**2 / len(v)))


def _scaled(x: Floats, weights: Floats) -> Floats:
    scale = np.sqrt(weights @ x**2 / len(x))
    return x / np.where(scale > 0, scale, 1.0)


def _snapped(v: Floats) -> Floats:
    """Round off the last digits, where a change of units shows and could tip a tie."""
    return np.ascontiguousarray(np.round(v * 2.0**26) / 2.0**26)
