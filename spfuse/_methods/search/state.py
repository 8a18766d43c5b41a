"""One point of the search: a partition for each map, refitted and scored."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spfuse._core.topology import Topology
from spfuse._kernels.factor import Factor
from spfuse._linalg.irls import irls
from spfuse._methods.search.kernels.gram import cross_product, dense_gram, product
from spfuse._methods.search.kernels.merging import misfit, sum_borders
from spfuse._methods.search.kernels.numbering import find_cut, number_nodes, number_rows
from spfuse._methods.search.scaling import MapPenalty, ScaledProblem
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

# Pulls coefficients that the data leave open towards the constant-coefficient fit, and among maps
# that fit equally well prefers the one with the tamest coefficients.
_RIDGE = 1e-7
# On the scale of a link, a prior with a standard deviation of ten keeps empty regions finite.
_COUNT_RIDGE = 0.01
# A ridge that no data can move holds a coefficient at zero, so that every move treats it alike.
_PIN = 1e30
# Up to this many coefficients, dense algebra is the faster.
DENSE_LIMIT = 320
# Up to this many regions that need not be connected, each is tried with all others and all sites.
FEW_REGIONS = 64


class Cut(NamedTuple):
    """Where neighbours differ."""

    kept: Bools  # (m,) the edges whose ends agree
    edges: Ints  # the numbers of the others
    exposed: Bools  # (n_nodes,) their ends

    @classmethod
    def of(cls, graph: Topology, labels: Ints) -> Cut:
        """From ``labels`` (n_nodes, k)."""
        kept, cut = np.empty(len(graph.edges), np.bool_), np.empty(len(graph.edges), np.int32)
        exposed = np.empty(graph.n_nodes, np.bool_)
        count = find_cut(graph.edges, labels, kept, cut, exposed)
        return cls(kept, cut[:count].copy(), exposed)


class State:
    """The best fit on ``labels``: for each map, regions 0, 1, ...

    The coefficients stand in one vector: the global ones, then each map's, region by region.
    A ``guess`` at each row's fit saves Newton steps.
    """

    def __init__(
        self, space: ScaledProblem, labels: Sequence[Ints], guess: Floats | None = None
    ) -> None:
        self.space = space
        self.labels = list(labels)
        self.counts: list[int] = []
        self.spans: list[slice] = []  # for each map, the first coefficient of each region
        self.size = space.n_global
        self.node_index = [
            np.empty((layer.graph.n_nodes, layer.x.shape[1]), np.int32) for layer in space.layers
        ]
        for each, label in zip(space.maps, labels, strict=True):
            label, index = np.ascontiguousarray(label, np.int32), self.node_index[each.layer]
            count = int(number_nodes(label, self.size, each.width, index, each.first))
            self.counts.append(count)
            self.spans.append(slice(self.size, self.size + count * each.width, each.width))
            self.size += count * each.width

        self._estimate(np.zeros(len(space.x)) if guess is None else guess)

    def _estimate(self, guess: Floats) -> None:
        space, index = self.space, self._row_index()
        weak = _COUNT_RIDGE if space.dispersion else _RIDGE
        ridge, centre = np.full(self.size, weak), np.zeros(self.size)
        for each, span in zip(space.maps, self.spans, strict=True):
            if each.has_pinned:
                pinned = slice(span.start, span.start + each.width)
                ridge[pinned], centre[pinned] = _PIN, -space.constant[space.slots(each)]
        free = ridge < _PIN

        def solve(weights: Floats, target: Floats) -> Floats:
            weighted = space.noise.precision_times(target, weights)
            moment = cross_product(space.x, index, weighted, self.size) + ridge * centre
            self.gram, beta = self._solve(index, weights, moment, ridge)
            self.weights = weights
            return np.where(free, beta, centre)

        def penalty(beta: Floats) -> float:
            return weak * float(beta[free] @ beta[free])

        predict = partial(product, space.x, index)
        tolerance = 0.01 * space.dispersion
        self.beta, _ = irls(space.response, solve, predict, centre, guess, tolerance, penalty)
        self.fit = predict(self.beta)
        if space.noise.is_independent:
            deviance = space.response.deviance(self.fit)
        else:
            resid = space.response.y - self.fit
            deviance = float(resid @ space.noise.precision_times(resid, self.weights))
        self.rss = deviance + penalty(self.beta) + space.rss_floor
        self.df = float(len(self.fit) - np.count_nonzero(free))  # below zero in a crowded start

    def _row_index(self) -> Ints:
        """The coefficient that multiplies each entry of ``space.x``."""
        space = self.space
        index = np.empty(space.x.shape, np.int32)
        index[:, : space.n_global] = np.arange(space.n_global)
        for layer, at_node in zip(space.layers, self.node_index, strict=True):
            number_rows(layer.node, at_node, index, layer.first_slot)
        return index

    def _solve(
        self, index: Ints, weights: Floats, moment: Floats, ridge: Floats
    ) -> tuple[Any, Floats]:
        """The Gram matrix, dense or else in CSR form, and the coefficients."""
        if self.size <= DENSE_LIMIT:
            if self.space.noise.is_independent:
                gram = dense_gram(self.space.x, index, weights, self.size)
            else:
                gram = self._sparse_gram(index, weights).toarray(order="C")
            gram.flat[:: self.size + 1] = gram.diagonal() * (1 + 1e-12) + ridge
            return gram, lapack.dposv(gram, moment)[1] if self.size else moment
        gram = self._sparse_gram(index, weights)
        gram = (gram + sparse.diags(gram.diagonal() * 1e-12 + ridge)).tocsc()
        gram.sort_indices()
        return gram.T, Factor(gram, "COLAMD").solve(moment)

    def _sparse_gram(self, index: Ints, weights: Floats) -> Any:
        x = self.space.x
        layout = x.ravel(), index.ravel(), np.arange(len(x) + 1) * x.shape[1]
        design = self.space.noise.whiten(sparse.csr_matrix(layout, (len(x), self.size)), weights)
        return design.T @ design

    @cached_property
    def cut(self) -> list[Cut]:
        """For each layer, the borders of all its maps together."""
        layers = zip(self.space.layers, self.node_index, strict=True)
        return [Cut.of(layer.graph, index) for layer, index in layers]

    @cached_property
    def borders(self) -> tuple[Ints, Floats]:
        """Each pair of neighbouring regions, by first coefficient, and its border's cost."""
        pairs, costs = [np.zeros((0, 2), np.int32)], [np.zeros(0)]
        sides = [
            (index.take(layer.graph.edges.take(cut.edges, 0), 0), layer.graph.weight[cut.edges])
            for layer, index, cut in zip(self.space.layers, self.node_index, self.cut, strict=True)
        ]
        for each, span in zip(self.space.maps, self.spans, strict=True):
            ends, weight = sides[each.layer]
            ends = np.ascontiguousarray(ends[:, :, each.first])
            if each.optional or not each.contiguous:
                distant = self._distant_pairs(each, span)
                ends, weight = np.vstack([ends, distant]), np.append(weight, np.zeros(len(distant)))
            neighbours, length = sum_borders(ends, weight, self.size)
            pairs.append(neighbours)
            costs.append(each.boundary * length)
        return np.concatenate(pairs), np.concatenate(costs)

    def _distant_pairs(self, each: MapPenalty, span: slice) -> Ints:
        """Regions that may merge though they share no border."""
        heads = np.arange(span.start, span.stop, span.step, dtype=np.int32)
        if not each.contiguous and len(heads) <= FEW_REGIONS:
            return heads[np.column_stack(np.triu_indices(len(heads), 1))]
        pairs = [np.column_stack([heads[:1].repeat(len(heads)), heads])] if each.optional else []
        for c in range(0 if each.contiguous else each.width):
            ranked = heads[np.argsort(self.beta[heads + c])]
            pairs.append(np.column_stack([ranked[:-1], ranked[1:]]))
        return np.concatenate(pairs)

    @cached_property
    def penalty(self) -> float:
        """What the borders and the regions cost."""
        total = float(self.borders[1].sum())
        for each, label, count in zip(self.space.maps, self.labels, self.counts, strict=True):
            total += each.kappa * (count - each.has_pinned)
            if count == 1 or (each.contiguous and not each.optional):
                continue
            patch = overlay(self.space.layers[each.layer].graph, [label])
            if each.optional:
                total += each.entry + each.zero_kappa * len(np.unique(patch[label == 0]))
            if not each.contiguous:  # each further patch picks a label unlike its neighbour's
                total += max(patch.max() + 1 - count, 0) * np.log(count - 1)
        return total

    @cached_property
    def score(self) -> float:
        """What the search minimises."""
        return misfit(self.rss, self.df, float(len(self.fit)), self.space.dispersion) + self.penalty

    def cells(self, layer: int) -> Ints:
        """The pieces of a layer on which all its maps are constant."""
        return self.space.layers[layer].graph.pieces(self.cut[layer].kept)

    def contribution(self, slots: slice) -> Floats:
        """What some columns add to each row's fit, in the user's units."""
        space = self.space
        coef = self.beta[self._row_index()[:, slots]] + space.constant[slots]
        return space.unit * np.einsum("ik,ik->i", space.x[:, slots], coef)


def overlay(graph: Topology, labels: Sequence[Ints]) -> Ints:
    """The connected pieces on which every one of ``labels`` is constant."""
    table = np.stack(labels, axis=1) if len(labels) > 1 else labels[0].reshape(-1, 1)
    return graph.pieces(Cut.of(graph, np.ascontiguousarray(table, np.int32)).kept)


def regions(
    space: ScaledProblem, each: MapPenalty, labels: Sequence[Ints], zero: Bools | None = None
) -> Ints:
    """Labels for a map, from the `overlay` of ``labels``, or their combinations if it may scatter.

    In a map with a pinned label the nodes ``zero``, by default the pinned ones, take label 0.
    """
    layer = space.layers[each.layer]
    zero = layer.pinned if zero is None else zero
    keys = [*labels, zero.astype(np.int32)] if each.has_pinned else labels
    pieces = overlay(layer.graph, keys) if each.contiguous else _combinations(keys)
    if not each.has_pinned:
        return pieces
    free = np.zeros(pieces.max() + 1, np.int32)
    free[pieces[~zero]] = 1
    return (np.cumsum(free, dtype=np.int32) * free)[pieces]


def _combinations(labels: Sequence[Ints]) -> Ints:
    code = np.zeros(len(labels[0]), np.int64)
    for label in labels:
        code = np.unique(code * (int(label.max()) + 1) + label, return_inverse=True)[1]
    return code.astype(np.int32)
