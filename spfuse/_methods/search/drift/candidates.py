"""Fit and score a set of maps, and the moves that keep its variances as they are."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.noise.base import Noise
from spfuse._core.problem import Block, Partition, Problem
from spfuse._linalg.mixed import student
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.reml import Fixed, MixedFit, Reml
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.drift.borders import Borders, Terrain
from spfuse._methods.search.drift.contrast import Contrast
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.kernels.merging import merge_greedily
from spfuse._methods.search.locality import renumbered
from spfuse._methods.search.scaling import priced_graph
from spfuse._methods.search.stages import find_regions
from spfuse._util.arrays import Bools, Floats

_FLAT = 1e3  # the prior standard deviation of a constant, over that of a jump
_MOST_REGIONS = 300  # of all the maps of a start; with more, its borders are made dearer
_MOST_REDRAWN = 24  # borders of one map in a move, the dearest first
LENIENT = 0.4  # of a ragged border's price, which is about what a curve through it would cost
_BENEFIT = 5.0  # in log-likelihood
_START_ROUNDS = 3
_ALONE = 0.9  # a leverage


@dataclass(frozen=True, eq=False)
class Candidate:
    maps: Mapping[int, Borders]  # by block
    fit: MixedFit

    @property
    def score(self) -> float:
        return self.fit.evidence - sum(own.price for own in self.maps.values())

    @property
    def has_borders(self) -> bool:
        return any(own.cut.any() for own in self.maps.values())


class Judge:
    """One problem's maps. Its other effects, such as those of time, are left to `stepwise`."""

    def __init__(self, problem: Problem, settings: Settings, curved: list[bool]) -> None:
        self.model = model = MixedModel(problem)
        self.reml, self.terrains = Reml(model), {}
        own_search = not settings.select and settings.contiguous
        for b, block in enumerate(problem.blocks):
            if block.kind.is_single_map and block.splits and (block.drifts or own_search):
                graph = priced_graph(model.bridged(block))
                graph = replace(graph, weight=settings.boundary * graph.weight)
                points, n_sites = model.points if curved[b] else None, len(model.observed)
                kappa = float(np.log(max(n_sites, 3)))
                self.terrains[b] = Terrain(graph, points, n_sites, kappa, settings.min_size)
        self._others = [
            b for b, block in enumerate(problem.blocks) if block.splits and b not in self.terrains
        ]
        self._rest, self._rest_columns = Partition(()), np.zeros((len(problem.y), 0))
        self.jump_variance = model.magnitude**2

    @property
    def has_others(self) -> bool:
        return bool(self._others or self.model.problem.trends)

    def constant_maps(self) -> dict[int, Borders]:
        return {b: Borders.of(t, np.zeros(t.graph.n_nodes)) for b, t in self.terrains.items()}

    def stepwise(
        self, at: Variances, fit: MixedFit | None, settings: Settings
    ) -> dict[int, Borders]:
        """Search for every effect's regions without fields, on what those of ``fit`` leave.

        The other effects keep what it finds, and the maps' regions are returned.
        """
        model, problem = self.model, self.model.problem
        searched = [b for b, block in enumerate(problem.blocks) if block.splits]
        if not searched and not problem.trends:
            return {}
        discount = self.forgiving(at if fit is None else self._left_out(fit)).discount
        offset, weights = problem.offset, problem.weights * discount
        if fit is not None:
            offset = offset + sum(
                fit.field(b)[model.map.node] * model.column(b)[:, 0] for b in model.drifting
            )
            weights = self.reml.precisions(at) * at.scale * at.family.dispersion * discount
        plain = replace(
            problem,
            z=np.hstack([problem.z, *(block.x for block in problem.blocks if not block.splits)]),
            blocks=self._sharing([problem.blocks[b] for b in searched]),
            weights=np.maximum(weights, 1e-30 * weights.max()),
            offset=offset,
            noise=Noise(),
        )
        compact = renumbered(plain)
        if model.drifting and not settings.select:
            settings = replace(settings, max_rounds=min(settings.max_rounds, _START_ROUNDS))
        for _ in range(6):
            found = compact.restore(find_regions(compact.problem, settings).partition)
            labels = dict(zip(searched, found.labels, strict=True))
            maps = {b: Borders.of(terrain, labels[b]) for b, terrain in self.terrains.items()}
            if sum(own.count for own in maps.values()) <= _MOST_REGIONS or not model.drifting:
                break
            settings = replace(settings, boundary=2 * settings.boundary + 1)
        else:
            maps = self.constant_maps()
        self._keep_others(found, [searched.index(b) for b in self._others])
        return maps

    def adopted(self, partition: Partition, start: Variances) -> Candidate:
        """A finished search's regions, with their borders priced by the edge."""
        self._keep_others(partition, self._others)
        maps = {b: Borders.of(terrain, partition.labels[b]) for b, terrain in self.terrains.items()}
        return self.settled(maps, start)

    def _keep_others(self, found: Partition, kept: list[int]) -> None:
        problem = self.model.problem
        pinned = found.pinned or [np.zeros(len(labels), np.bool_) for labels in found.labels]
        self._rest = Partition(
            tuple(found.labels[i] for i in kept), tuple(pinned[i] for i in kept), found.knots
        )
        rest = replace(problem, blocks=tuple(problem.blocks[b] for b in self._others))
        parts = [columns.toarray() for columns, _ in Layout(rest, self._rest).coordinates()]
        columns = np.hstack([self._rest_columns[:, :0], *parts])
        self._rest_columns = columns / np.maximum(np.abs(columns).max(axis=0, initial=0), 1e-100)

    def partition(self, one: Candidate) -> Partition:
        labels = [np.zeros(block.graph.n_nodes, np.int32) for block in self.model.problem.blocks]
        pinned = [np.zeros(len(label), np.bool_) for label in labels]
        for b, own in one.maps.items():
            labels[b] = own.labels
        for b, label, zero in zip(self._others, self._rest.labels, self._rest.pinned, strict=True):
            labels[b], pinned[b] = label, zero
        return Partition(tuple(labels), tuple(pinned), self._rest.knots)

    def fixed(self, maps: Mapping[int, Borders]) -> Fixed:
        """The constant fit, the other effects, and each region's departure from the constant."""
        model = self.model
        columns = [model.pooled, self._rest_columns]
        prior = [np.full(model.pooled.shape[1], _FLAT**2), np.full(columns[1].shape[1], 10.0**2)]
        for b in (spans := self._spans(maps)):
            member = maps[b].labels[model.map.node, None] == np.arange(maps[b].count)
            columns.append((member[:, :, None] * model.column(b)[:, None]).reshape(len(member), -1))
            prior.append(np.full(columns[-1].shape[1], 0.5))
        return Fixed(
            np.hstack(columns), self.jump_variance * np.concatenate(prior), list(spans.values())
        )

    def at(self, maps: Mapping[int, Borders], variances: Variances) -> Candidate:
        fit = self.reml.at(fixed := self.fixed(maps), variances)
        if not variances.family.is_linear:
            fit = self.reml.at(fixed, replace(variances, eta=fit.eta))
        return Candidate(maps, fit)

    def settled(
        self,
        maps: Mapping[int, Borders],
        start: Variances,
        tolerance: float = 0.1,
        goal: float = -np.inf,
    ) -> Candidate:
        price = sum(own.price for own in maps.values())
        return Candidate(maps, self.reml.settle(self.fixed(maps), start, tolerance, goal + price))

    def forgiving(self, at: Variances) -> Variances:
        """With its weight given back to each row that has two neighbours as badly fitted, as it may
        be in a region that is yet to be found."""
        model, problem = self.model, self.model.problem
        if not problem.noise.is_robust or model.sites is None:
            return at
        node, arcs = model.map.node, model.map.graph.arcs
        size, worst = np.abs(problem.y - at.eta), np.zeros(model.map.graph.n_nodes)
        np.maximum.at(worst, node, size)
        degree = np.diff(arcs.start)
        ranked = worst[arcs.head][
            np.lexsort((-worst[arcs.head], np.repeat(np.arange(len(worst)), degree)))
        ]
        second = np.where(degree > 1, np.append(ranked, [0, 0])[arcs.start[:-1] + 1], 0.0)[node]
        return replace(
            at,
            discount=np.maximum(at.discount, np.minimum(second / np.maximum(size, 1e-300), 1) ** 3),
        )

    def _left_out(self, fit: MixedFit) -> Variances:
        """Where a row has a coefficient to itself, its fit and weight are those without it."""
        at, given = fit.variances, fit.given
        leverage = given.weights * given.variance
        if not (self.model.problem.noise.is_robust and (alone := leverage > _ALONE).any()):
            return at
        resid = given.resid / np.where(alone, np.maximum(1 - leverage, 1e-6), 1.0)
        discount = student.log_density(self.reml.precisions(at) * resid**2, at.nu)[1]
        return replace(
            at, eta=self.model.problem.y - resid, discount=np.where(alone, discount, at.discount)
        )

    def stiffened(self, one: Candidate, b: int, bare: bool = False) -> Candidate:
        """The same maps, where a block's field is too stiff to follow a border, or is taken out."""
        at = replace(one.fit.variances, eta=one.fit.eta)
        fields, site = dict(at.fields), at.site
        if bare:
            del fields[b]
        else:
            fields[b] = fields[b].stiffened()
        site = () if len(site) > 1 and b == self.model.intercept else site
        return self.at(one.maps, replace(at, fields=fields, site=site))

    def contrasts(self, one: Candidate, b: int, nodes: np.ndarray) -> Iterator[Contrast]:
        for x in self.model.column(b).T:
            yield Contrast(one.fit.given, x, nodes, self.jump_variance)

    def redrawn(self, one: Candidate, by_vote: bool = False, only: int | None = None) -> Candidate:
        """Draw each border again, as a curve if that is cheaper."""
        for b in self.terrains if only is None else [only]:
            pairs, price = one.maps[b].pairs()
            deep = _deepest(one.maps[b])
            for sites in deep[pairs[np.argsort(-price, kind="stable")[:_MOST_REDRAWN]]]:
                own = one.maps[b]
                left, right = own.labels[sites]
                if left == right:
                    continue
                contrast, inside = self._across(one, b, left, right)
                new = (
                    own.agreed(contrast, inside)
                    if by_vote
                    else own.redrawn(contrast, inside, False).borders
                )
                if new is not own and np.array_equal(new.labels, own.labels):
                    one = replace(one, maps={**one.maps, b: new})
                elif new is not own:
                    one = self.at({**one.maps, b: new}, replace(one.fit.variances, eta=one.fit.eta))
        return one

    def merged(self, one: Candidate, lenient: bool = False) -> Candidate:
        """Merge neighbours while that pays; if ``lenient``, at the price that curves might have."""
        spans, given = self._spans(one.maps), one.fit.given
        if not one.has_borders:
            return one
        first, last = min(s.start for s in spans.values()), max(s.stop for s in spans.values())
        width, (size, kappa) = np.zeros(last - first, np.int32), np.zeros((2, last - first))
        pairs, prices, heads = [], [], {}
        for b, span in spans.items():
            own, k = one.maps[b], self.model.column(b).shape[1]
            heads[b] = at = np.arange(span.start, span.stop, k) - first
            sites = np.bincount(own.labels)
            width[at], size[at] = k, sites / own.terrain.min_size
            kappa[at] = (
                own.terrain.kappa + k * np.log(sites + 1) / 2
            )  # and a level's own Occam factor
            if lenient and own.terrain.points is not None:
                own = replace(own, rate=np.minimum(own.rate, LENIENT * own.terrain.graph.weight))
            touching, price = own.pairs()
            pairs.append(at[touching])
            prices.append(price)
        root, coef = given.root[first:last], given.coef[first:last].copy()
        ends = np.concatenate(pairs).astype(np.int32)
        parent = merge_greedily(
            root @ root.T,
            coef,
            width,
            size,
            kappa,
            ends,
            np.concatenate(prices),
            1.0,
            0.0,
            1.0,
            1.0,
            1.0,
        )[0]
        if all(np.array_equal(parent[at], at) for at in heads.values()):
            return one
        maps = {
            b: own.merged(parent[heads[b]]) if b in heads else own for b, own in one.maps.items()
        }
        return self.at(maps, replace(one.fit.variances, eta=one.fit.eta))

    def weakest(self, one: Candidate, b: int) -> tuple[Borders, float]:
        """The map without the border that pays least, and by how much that one pays."""
        own, given, leads = one.maps[b], one.fit.given, []
        pairs, price = own.pairs()
        for (left, right), cost in zip(pairs, price, strict=True):
            tied = self._difference(one, b, left, right)[0]
            leads.append((tied @ given.coef) ** 2 / np.sum((tied @ given.root) ** 2) / 2 - cost)
        if not leads:
            return own, np.inf
        root, (left, right) = np.arange(own.count), pairs[np.argmin(leads)]
        root[right] = left
        return own.merged(root), min(leads) - own.terrain.kappa

    def without_ramps(self, one: Candidate, b: int) -> Borders:
        """The map without each border that fits as well once blurred, and so is a steep drift.

        Beside a border that is plainly sharp, the others have the benefit of the doubt.
        """
        own = one.maps[b]
        root, (pairs, prices) = np.arange(own.count), own.pairs()
        sharpness = np.array(
            [
                own.sharpness(*self._across(one, b, *pair), price)
                for pair, price in zip(pairs, prices, strict=True)
            ]
        )
        for left, right in pairs[sharpness < -_BENEFIT * (sharpness > 2 * _BENEFIT).any()]:
            root[root == root[right]] = root[left]
        return own.merged(root)

    def _across(self, one: Candidate, b: int, left: int, right: int) -> tuple[Contrast, Bools]:
        """The jump between two regions, as if it were not yet fitted; and the left one's nodes."""
        labels, (tied, jump) = one.maps[b].labels, self._difference(one, b, left, right)
        nodes = np.flatnonzero((labels == left) | (labels == right))
        prior = 2 * one.fit.given.prior[self._spans(one.maps)[b].start]
        return Contrast(one.fit.given, self.model.column(b) @ jump, nodes, prior, tied), labels[
            nodes
        ] == left

    def _difference(self, one: Candidate, b: int, left: int, right: int) -> tuple[Floats, Floats]:
        """The jump between two regions as a combination of coefficients, and its direction."""
        span, coef = self._spans(one.maps)[b], one.fit.given.coef
        at = np.arange(span.start, span.stop).reshape(one.maps[b].count, -1)
        jump = coef[at[left]] - coef[at[right]]
        jump = jump / size if (size := np.linalg.norm(jump)) else np.eye(len(jump))[0]
        tied = np.zeros(len(coef))
        tied[at[left]], tied[at[right]] = jump, -jump
        return tied, jump

    def _spans(self, maps: Mapping[int, Borders]) -> dict[int, slice]:
        """The coefficients of each map that has several regions, region by region."""
        start, spans = self.model.pooled.shape[1] + self._rest_columns.shape[1], {}
        for b, own in maps.items():
            if own.count > 1:
                spans[b] = slice(start, start := start + own.count * self.model.column(b).shape[1])
        return spans

    def _sharing(self, blocks: list[Block]) -> tuple[Block, ...]:
        """The blocks of one graph have one set of bridges in a search."""
        linked = any(block.drifts for block in blocks)
        return tuple(
            replace(b, bridges=self.model.bridges) if linked and b.kind.is_single_map else b
            for b in blocks
        )


def _deepest(own: Borders) -> np.ndarray:
    """A node of each region that is far from its borders, and so stays in it as they move."""
    depth = np.ones(len(own.labels))
    depth[own.terrain.graph.edges[own.cut]] = 0.0
    links = own.terrain.links
    inner, total = depth.copy(), np.maximum(np.ravel(links.sum(axis=1)), 1e-300)
    for _ in range(4):
        depth = inner * (1 + links @ depth / total)
    order = np.lexsort((-depth, own.labels))
    return order[np.searchsorted(own.labels[order], np.arange(own.count))]
