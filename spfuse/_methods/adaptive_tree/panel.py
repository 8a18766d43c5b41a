"""What the adaptive tree's fits share: the start, the two trees, the dispersion and the BIC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spfuse._core.families import Family
from spfuse._core.problem import Block, Problem
from spfuse._core.topology import Topology
from spfuse._linalg.irls import Response, dense_fit
from spfuse._methods.adaptive_tree.gist import ForestFit, ForestFusion, Loss
from spfuse._methods.shade.pair_weights import Neighbours
from spfuse._methods.trees.spanning import edge_lengths, minimum_forest
from spfuse._util.arrays import Floats, Ints

_GAMMA = 3.0
_GRID = 24
ROUGH = 0.01  # the tolerance of the start and of candidates, in standard deviations of a gradient


class Panel:
    """A problem with at most one block on the sites and one on the periods, ready to be tuned."""

    def __init__(self, problem: Problem, gamma: float | None, max_iter: int) -> None:
        self._max_iter, blocks = max_iter, problem.blocks
        self.space = next((b for b, block in enumerate(blocks) if block.is_map), None)
        self.time = next((b for b, block in enumerate(blocks) if block.is_steps), None)
        if problem.family.is_linear:  # whose weights have no unit
            problem = replace(problem, weights=problem.weights / problem.weights.mean())
        self.problem = problem
        self._chains = [block.graph for block in blocks]
        if self.space is not None:
            self._neighbours = Neighbours(blocks[self.space])
            self._graph, self._length = _bridged(blocks[self.space])

        self.constant = _constant_fit(problem)
        self.family, self.noise = self._dispersion(self.constant, self.df(self.constant))
        # The start has an effect for each site and each period.
        steady = _steadied(replace(problem, family=self.family), self.eta(self.constant))
        apart = [_without_edges(graph) for graph in self._chains]
        loss = Loss(steady, self.eta(self.constant))
        self.gamma = gamma = self._default_gamma(loss) if gamma is None else float(gamma)
        solver = ForestFusion(loss, apart, gamma)
        self.start = self.solve(solver, self.constant, 0.0, 0.0)
        df = self.df(self.start)
        self.is_saturated = df > len(problem.y) / 2
        if not self.is_saturated:
            self.family, self.noise = self._dispersion(self.start, df)

        eta = self.eta(self.start)
        self._loss = Loss(replace(problem, family=self.family), eta)
        forests = [apart[b] if b == self.space else chain for b, chain in enumerate(self._chains)]
        self.sites_apart = ForestFusion(
            Loss(replace(steady, family=self.family), eta), forests, gamma
        )
        self.first_tree = self._on_tree()
        sizes = sum(len(np.unique(b.node)) * b.x.shape[1] - len(b.pinned) for b in blocks)
        self._cost = np.log(max(sizes, np.e)) * np.log(len(problem.y))  # of a coefficient in BIC

    def _solver(self, forests: Sequence[Topology]) -> ForestFusion:
        return ForestFusion(self._loss, forests, self.gamma)

    def solve(
        self,
        solver: ForestFusion,
        start: ForestFit,
        lam: float,
        time_lam: float,
        tol: float = ROUGH,
    ) -> ForestFit:
        lams = [lam if b == self.space else time_lam for b in range(len(self._chains))]
        return solver.solve(start, lams, tol * np.sqrt(self.noise), self._max_iter)

    def polished(self, rough: ForestFit, lam: float, time_lam: float, tol: float) -> ForestFit:
        """A candidate taken to ``tol``, unless it has a region with no finite minimum to reach."""
        problem = self.problem
        sides = [] if problem.family.is_linear else [problem.y]
        sides += [1 - problem.y] * problem.family.has_trials
        for block, label in zip(problem.blocks, self.labels(rough), strict=True):
            region = label[block.node]
            for cases in sides:
                if not np.bincount(region, cases)[region].all():
                    tol = max(tol, ROUGH)
        fit = self.solve(self._solver(rough.forests), rough, lam, time_lam, tol)
        return self.filled(replace(fit, iterations=rough.iterations + fit.iterations))

    def rebuilt_tree(self, first: ForestFit) -> ForestFusion:
        """The solver on the minimum forest of the differences in a first fit."""
        assert self.space is not None
        u, v = self._graph.edges.T
        value = first.values[self.space]
        return self._on_tree(np.linalg.norm(value[u] - value[v], axis=1))

    def filled(self, fit: ForestFit) -> ForestFit:
        """The same fit, where each region without rows has taken a neighbour's coefficients."""
        if self.space is None or len(self._neighbours.nodes) == self._graph.n_nodes:
            return fit
        label, nodes = self.labels(fit)[self.space], self._neighbours.nodes
        seen, first, own = np.unique(label[nodes], return_index=True, return_inverse=True)
        donor = nodes[first][self._neighbours.spread_out(own.astype(np.int32))]
        values = list(fit.values)
        kept = np.isin(label, seen)[:, None]
        values[self.space] = np.where(kept, values[self.space], values[self.space][donor])
        return replace(fit, values=tuple(values))

    def default_lams(self, b: int) -> Floats:
        """A geometric grid, and one value far above it that leaves no change at all.

        It reaches below the lam whose flat penalty equals what the BIC charges for a change.
        """
        top = self.first_tree.largest_lam(b, self.filled(self.start), self.constant)
        charge = self._cost * self.noise * self.problem.blocks[b].x.shape[1]
        even = np.sqrt(charge / (self.gamma * len(self.problem.y)))
        top = 1.05 * max(top, even)  # clear of the very lam at which a change vanishes
        return np.r_[np.geomspace(min(even / 3, top / 10), top, _GRID), 10 * top]

    def eta(self, fit: ForestFit) -> Floats:
        return self.problem.linear_predictor(fit.coef, fit.values)

    def labels(self, fit: ForestFit) -> tuple[Ints, ...]:
        """For each block, the connected pieces on which the fit is exactly constant.

        Nodes that were left apart are not fused, even if equal data gave them equal values.
        """
        graphs = [self._graph if b == self.space else g for b, g in enumerate(self._chains)]
        for b, forest in enumerate(fit.forests):
            graphs[b] = graphs[b] if len(forest.edges) else forest
        return tuple(g.regions(value) for g, value in zip(graphs, fit.values, strict=True))

    def changes(self, fit: ForestFit) -> list[int]:
        """For each block, the number of regions with rows, or of change points."""
        pairs = zip(self.problem.blocks, self.labels(fit), strict=True)
        return [int(np.count_nonzero(np.bincount(k[b.node]))) - len(b.pinned) for b, k in pairs]

    def df(self, fit: ForestFit) -> int:
        widths = [block.x.shape[1] for block in self.problem.blocks]
        return self.problem.z.shape[1] + int(np.dot(self.changes(fit), widths))

    def cap(self, fits: Sequence[ForestFit]) -> float:
        """The most df of a final choice: half the rows, unless every fit has more."""
        return max(len(self.problem.y) / 2, min(map(self.df, fits)))

    def choose(self, fits: Sequence[ForestFit], *, final: bool) -> tuple[int, Floats]:
        """The best of the fits, and the modified BIC of each.

        Where the start left too few rows to estimate the dispersion, the ``final`` choice is
        repeated under the dispersion of the last one until it settles.
        """
        problem, df = self.problem, np.array([self.df(fit) for fit in fits])
        allowed = df <= (self.cap(fits) if final else np.inf)
        seen: set[int] = set()
        while True:
            deviance = [
                problem.weights @ self.family.deviance(problem.y, self.eta(f)) for f in fits
            ]
            bic = np.array(deviance) / self.noise + self._cost * (df - problem.z.shape[1])
            # Many lams give one fit. The one farthest from any other fit is likeliest to keep it.
            ties = np.flatnonzero(allowed & (bic <= bic[allowed].min() + ROUGH))
            best = int(ties[-1 if ties[-1] == len(fits) - 1 else len(ties) // 2])
            if not (final and self.is_saturated) or best in seen or df[best] >= len(problem.y):
                return best, bic
            seen.add(best)
            self.family, self.noise = self._dispersion(fits[best], df[best])

    def _default_gamma(self, loss: Loss) -> float:
        """The paper's 3, or less if the penalty would then bend less than a site's own loss."""
        if self.space is None:
            return _GAMMA
        return min(_GAMMA, len(self._neighbours.nodes) / max(float(loss.curvature.sum()), 1e-300))

    def _dispersion(self, fit: ForestFit, df: int) -> tuple[Family, float]:
        """The family as estimated from a fit, and what its deviance is to be divided by."""
        y, weights, eta = self.problem.y, self.problem.weights, self.eta(fit)
        family = self.problem.family.estimated(y, eta, weights, len(y) - df)
        if not family.is_linear:
            return family, family.dispersion
        floor = 1e-16 * np.mean(y**2) + 1e-200  # for a perfect fit
        return family, float(max(weights @ (y - eta) ** 2 / max(len(y) - df, 1), floor))

    def _on_tree(self, *differences: Floats) -> ForestFusion:
        forests = list(self._chains)
        if self.space is not None:
            forests[self.space] = minimum_forest(self._graph, *differences, self._length)
        return self._solver(forests)


def _without_edges(graph: Topology) -> Topology:
    return Topology(graph.n_nodes, graph.edges[:0], graph.weight[:0])


def _bridged(block: Block) -> tuple[Topology, Floats]:
    """The graph of the sites with its bridges as edges, and the length of each edge."""
    bridges = np.unique(np.sort(block.bridges, axis=1), axis=0)
    edges = np.vstack([block.graph.edges, bridges]).astype(np.int32)
    length = edge_lengths(block)
    length = np.r_[length, np.full(len(bridges), length.max(initial=1.0))]
    return Topology(block.graph.n_nodes, edges, np.ones(len(edges))), length


def _constant_fit(problem: Problem) -> ForestFit:
    """The regression with one region and no change point."""
    blocks = problem.blocks
    columns = np.hstack([problem.z, *(b.x for b in blocks if not b.has_baseline)])
    length = np.maximum(np.linalg.norm(columns, axis=0), 1e-150)
    response = Response(problem.family, problem.y, problem.weights, problem.offset)
    beta = dense_fit(response, columns / length) / length
    coef, shared = np.split(beta, [problem.z.shape[1]])
    values = (np.tile(0.0 if b.has_baseline else shared, (b.graph.n_nodes, 1)) for b in blocks)
    return ForestFit(coef, tuple(values))


def _steadied(problem: Problem, eta: Floats) -> Problem:
    """The response drawn towards the constant fit by about one case in each site and period.

    A site without cases then has a finite effect of its own, which a penalty can still fuse.
    """
    if problem.family.is_linear:
        return problem
    mean = problem.family.mean(eta)
    information = problem.weights * problem.family.score_and_information(mean, eta)[1]
    least = np.min([np.bincount(b.node, information)[b.node] for b in problem.blocks], axis=0)
    return replace(problem, y=problem.y + (mean - problem.y) / (1 + least))
