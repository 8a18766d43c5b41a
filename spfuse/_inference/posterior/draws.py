"""Draws in a compact form, from which any combination of the sites' values is worked out again.

A map is kept as a value for each of a few cells, and the nodes that differ from their cell. A field
is kept as its modes' coefficients. Only site effects take room for each site, at two bytes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from spfuse._errors import warn
from spfuse._inference.posterior.chain import Chain
from spfuse._inference.posterior.kernels.cells import departures
from spfuse._inference.posterior.prior import Prior
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

CHUNK = 256  # nodes or rows whose draws are in memory at once

Arrays = dict[Any, Any]  # each with a row for each draw


class Recorder:
    """Collects one chain's draws."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._cells = [int(own.cell.max()) + 1 for own in prior.blocks]
        self.cuts = [np.zeros(len(own.graph.edges), np.int32) for own in prior.blocks]
        self._rows: list[Arrays] = []

    def add(self, chain: Chain) -> None:
        prior, point, hyper, working = self._prior, chain.point, chain.hyper, chain.working
        row: Arrays = {
            "coef": point.coef,
            "scale": hyper.scale,
            "nu": chain.nu,
            "loglik": chain.loglik,
        }
        for b, own in enumerate(prior.blocks):
            label, level = chain.labels[b], chain.levels[b]
            main, strays = departures(
                own.cell, label, self._cells[b], own.graph.edges, self.cuts[b]
            )
            row["main", b], row["regions", b] = level[main], len(level)
            if (period := prior.model.problem.blocks[b].period) is not None:
                row["regions", b] = np.ptp(label.reshape(period[-1] + 1, -1), axis=1) + 1
            row["strays", b] = strays, level[label[strays]] - row["main", b][own.cell[strays]]
            if own.baseline:
                row["baseline", b] = level[label[prior.model.problem.blocks[b].pinned[0]], 0]
        for b, field, state in zip(
            prior.model.drifting, working.fields, hyper.states, strict=False
        ):
            row["matern", b] = [-np.inf, np.nan, np.nan] if state is None else state
            # Detail finer than the modes went into the site effects if any, or else the noise.
            detail = min(field.remainder(state), hyper.scale * working.noise_variance)
            is_sampled = b == prior.model.intercept and working.sites
            row["detail", b] = 0.0 if is_sampled else np.sqrt(detail) / prior.blocks[b].unit[0]
        for t in range(len(prior.trends)):
            row["knots", t] = hyper.states[len(prior.model.drifting) + t]
        if sites := working.sites:
            row["site_sd"] = sd = np.sqrt(sites.variance(hyper.site))
            values = np.zeros(len(sites.loading)) if point.site is None else point.site
            row["site_unit"] = unit = max(np.abs(values).max(), 1e-300)
            row["site"] = (values / unit).astype(np.float16)
            # What a new site takes from its neighbours' effects, and the sd of the rest of its own.
            pull = sites.b * prior.model.typical_degree if sites.b else 0.0
            row["carry"], row["new_site_sd"] = pull / (sites.a + pull), sd / np.sqrt(sites.a + pull)
        self._rows.append(row)

    def arrays(self, spans: Sequence[slice]) -> Arrays:
        """The draws, in the user's units."""
        prior, model = self._prior, self._prior.model
        stacked = {key: [row[key] for row in self._rows] for key in self._rows[0]}
        own: Arrays = {k: v if k[0] == "strays" else np.array(v) for k, v in stacked.items()}
        coef, rest = own.pop("coef"), iter(spans)
        for b in model.drifting:
            own["modes", b] = coef[:, next(rest)] / prior.blocks[b].unit
        for t, trend in enumerate(prior.trends):
            own["curve", t] = coef[:, next(rest)] @ trend.basis.T
        own["coef"] = prior.coef + coef[:, next(rest, slice(0))] @ prior.to_coef.T
        for b, block in enumerate(prior.blocks):
            own["main", b] = block.constant + own["main", b] / block.unit
            nodes, values = zip(*own["strays", b], strict=True)
            starts, size = np.cumsum([0, *map(len, nodes)]), (len(nodes), len(block.cell))
            for c, column in enumerate((np.concatenate(values) / block.unit).T):
                own["strays", b, c] = sparse.csr_matrix(
                    (column, np.concatenate(nodes), starts), size
                )
            del own["strays", b]
        for b, block in enumerate(prior.blocks):
            if block.baseline:
                first, (to, column) = own.pop(("baseline", b))[:, None] / block.unit, block.baseline
                own["main", b][:, :, 0] -= first
                (own["coef"][:, None] if to < 0 else own["main", to])[:, :, column] += first
        return own


def joined(parts: Sequence[Arrays], order: np.ndarray) -> Arrays:
    """Several chains' draws as one set, in this ``order``. What a chain lacks is zero."""
    whole: Arrays = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        found = [part[key] for part in parts if key in part]
        if sparse.issparse(found[0]):
            whole[key] = sparse.vstack(found, format="csr")[order].tocsc()
            continue
        shape = max(one.shape[1:] for one in found)
        whole[key], place, at = np.zeros((len(order), *shape), found[0].dtype), np.argsort(order), 0
        for part in parts:
            rows = place[at : (at := at + len(part["scale"]))]
            if key in part:
                one = part.pop(key) if key != "scale" else part[key]
                whole[key][(rows, *map(slice, one.shape[1:]))] = one
    return whole


@dataclass(frozen=True, eq=False)
class Draws:
    """The kept draws, chain after chain."""

    prior: Prior
    arrays: Arrays
    chains: int
    start: Ints  # the start that each draw of a chain came from
    cuts: list[Floats]  # for each block, the share of draws in which each edge is cut
    spread: Floats  # (n_nodes,) or (1,): the factor on the noise's scale

    def __len__(self) -> int:
        return len(self.arrays["scale"])

    def check_tails(self, alpha: float) -> None:
        """Warn of intervals whose two tails, of ``alpha`` together, hold no draw."""
        if alpha * len(self) < 2 and alpha < 0.05 - 1e-9:
            warn(
                f"{len(self):,} draws cannot show tails as small as {alpha / 2:g}, so these "
                "intervals are too narrow. Raise draws=, or ask for a lower level."
            )

    def levels(self, b: int, weights: Any) -> Floats:
        """(draws, j, k): combinations of a block's levels, by sparse (n_nodes, j) ``weights``."""
        cell, main = self.prior.blocks[b].cell, self.arrays["main", b]
        weights, nodes = _used(weights)
        cells = sparse.csr_matrix(
            (np.ones(len(nodes)), (cell[nodes], np.arange(len(nodes)))), (main.shape[1], len(nodes))
        )
        by_cell = (cells @ weights).T
        columns = [
            (by_cell @ main[:, :, c].T).T
            + (self.arrays["strays", b, c][:, nodes] @ weights).toarray()
            for c in range(main.shape[2])
        ]
        return np.stack(columns, axis=2)

    def field(self, b: int, weights: Any) -> Floats:
        """(draws, j): the same for its smooth field."""
        if (coef := self.arrays.get(("modes", b))) is None:
            return np.zeros((len(self), weights.shape[1]))
        weights, nodes = _used(weights)
        return coef @ (weights.T @ self.prior.model.basis.modes[nodes, : coef.shape[1]]).T

    def site_effects(self, b: int, weights: Any) -> Floats:
        """(draws, j): the same for its site effects."""
        if "site" not in self.arrays or b != self.prior.model.intercept:
            return np.zeros((len(self), weights.shape[1]))
        return _combined(self.arrays["site"].T, weights) * self.arrays["site_unit"][:, None]

    def detail(self, b: int, weights: Any) -> Floats:
        """(draws, j): the same for its field's detail, which is independent from site to site.

        It is not stored. Each node reads its own stretch of one long row of normal numbers.
        """
        if not (sd := self.arrays.get(("detail", b), np.zeros(1))).any():
            return np.zeros((len(self), weights.shape[1]))
        before = sum(len(own.cell) for own in self.prior.blocks[:b])
        stretches = sliding_window_view(self._normals, len(self))[before:]
        return _combined(stretches, weights) * sd[:, None]

    @cached_property
    def _normals(self) -> Floats:
        nodes = sum(len(own.cell) for own in self.prior.blocks)
        return np.random.default_rng(0).standard_normal(nodes + len(self))

    def whole(self, b: int, weights: Any) -> Floats:
        """(draws, j, k): all of those together, as `local_params` would have them."""
        block = self.prior.model.problem.blocks[b]
        values = self.levels(b, weights)
        if block.drifts:
            values[:, :, 0] += self.field(b, weights) + self.site_effects(b, weights)
            values[:, :, 0] += self.detail(b, weights)
        if block.centred and block.period is not None:
            periods = (
                weights.T
                @ picking(block.period[:, None], np.ones(len(block.period)), block.period[-1] + 1).T
            )
            values[:, :, 0] -= (periods @ self.period_means[b].T).T
        return values

    @cached_property
    def period_means(self) -> dict[int, Floats]:
        """(draws, periods) for each centred block. Chains leave its maps' weighted means free, as a
        move of one site could not keep them at zero; they belong to the effect of time."""
        problem, means = self.prior.model.problem, {}
        for b, block in enumerate(problem.blocks):
            if block.centred and (period := block.period) is not None:
                mass = np.bincount(block.node, problem.weights, len(period))
                shares = picking(
                    period[:, None], mass / np.bincount(period, mass)[period], period[-1] + 1
                )
                means[b] = self.levels(b, shares.T)[:, :, 0]
        return means

    def at(self, b: int, nodes: np.ndarray) -> Floats:
        """`whole` at single nodes."""
        return self.whole(
            b, picking(nodes[:, None], np.ones((len(nodes), 1)), len(self.prior.blocks[b].cell))
        )


def picking(nodes: np.ndarray, weights: Floats, n_nodes: int) -> sparse.csc_matrix:
    """The (n_nodes, j) matrix whose column j has ``weights[j]`` at ``nodes[j]``."""
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    return sparse.csc_matrix((weights.ravel(), nodes.ravel(), starts), (n_nodes, len(nodes)))


def _combined(by_node: np.ndarray, weights: Any) -> Floats:
    """(draws, j) from (nodes, draws) values, of which only a chunk is copied at a time."""
    weights, nodes = _used(weights)
    total = np.zeros((by_node.shape[1], weights.shape[1]))
    for first in range(0, len(nodes), CHUNK):
        part = slice(first, first + CHUNK)
        total += (weights[part].T @ by_node[nodes[part]].astype(float, copy=False)).T
    return total


def _used(weights: Any) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The rows of a sparse matrix that have entries, and their numbers."""
    own = weights.tocoo()
    nodes, row = np.unique(own.row, return_inverse=True)
    return sparse.csr_matrix((own.data, (row, own.col)), (len(nodes), own.shape[1])), nodes
