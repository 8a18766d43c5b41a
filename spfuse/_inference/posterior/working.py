"""One fixed working response, as in IRLS, and its normal equations under any regions."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spfuse._inference.posterior.components import FieldTerm, SiteTerm, Term
from spfuse._inference.posterior.kernels.cells import level_cross
from spfuse._inference.posterior.prior import Prior
from spfuse._inference.posterior.starts import Start
from spfuse._linalg.irls import Response
from spfuse._linalg.mixed import student
from spfuse._linalg.mixed.reml import Reml
from spfuse._methods.search.kernels.gram import cross_product, dense_gram, product
from spfuse._util.arrays import Bools, Floats, Ints

_GRID = 0.2  # to which the log of a change in the scale is rounded, beside fields


class _Shared(NamedTuple):
    """Adds ``m' times(m)`` to the rows' precision, where m is ``total`` times the rows."""

    group: Ints
    share: Floats
    total: sparse.csr_matrix
    times: Callable[[Floats], Floats]


class WorkingModel:
    """What is fixed over one chain. The ``terms`` are the fields, the trends, then the globals."""

    def __init__(self, prior: Prior, start: Start) -> None:
        self.prior, model, at = prior, prior.model, start.variances
        problem, reml = model.problem, Reml(model)
        self.scale, self.row_weights = at.scale, reml.precisions(at) * at.scale
        response = Response(
            at.family, problem.y, self.row_weights / at.scale * at.discount, prior.base
        )
        self.weights, target = response.working(fitted := at.eta - prior.base)
        self.weights *= student.efficiency(at.nu)
        self.target = fitted + (target - fitted) / student.efficiency(at.nu)
        self.score = self.weights * (self.target - fitted)

        self._shared: list[_Shared] = []
        if coupling := problem.noise.coupling():
            matrix = coupling.matrix / at.scale
            self._share(coupling.group, coupling.share, matrix.shape[0], matrix.dot)
        self.sites, bearing, self._follows_scale = None, self.weights, True
        if at.site or model.has_site_effects:
            loading = reml.loading(at) if at.site else np.ones(model.map.graph.n_nodes)
            self.sites = sites = SiteTerm.of(model, at, loading, self.weights)
            if sites.first is not None:
                given, node = sites.given(model, sites.first, self.weights), model.map.node
                self._share(node, self.weights, len(loading), lambda sums: -given.solve(sums))
                fine = sites.variance(sites.first) * loading**2 / (sites.a + 2 * sites.b)
                bearing = self.weights / (1 + fine * (model.site_totals @ self.weights))[node]
                self._follows_scale = False
        # That of a typical site's mean, at a scale of one.
        by_site = model.site_totals @ self.weights if model.drifting else np.ones(1)
        self.noise_variance = 1 / (at.scale * float(np.median(by_site[by_site > 0])))
        self.is_exact = at.family.is_linear and not (problem.noise.is_robust or model.drifting)
        self.fields = [
            FieldTerm.of(
                model, b, at.fields.get(b), bearing, model.field_price(len({*at.fields} - {b}))
            )
            for b in model.drifting
        ]
        self.terms: list[Term] = [
            *self.fields,
            *prior.trends,
            *[prior.global_term] * bool(len(prior.coef)),
        ]
        ends = np.cumsum([0, *(term.basis.shape[1] for term in self.terms)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self._multiply_out()

    def _share(
        self, group: Ints, share: Floats, size: int, times: Callable[[Floats], Floats]
    ) -> None:
        total = sparse.csr_matrix((share, (group, np.arange(len(group)))), (size, len(group)))
        self._shared.append(_Shared(group, share, total, times))

    def _multiply_out(self) -> None:
        blocks, n = self.prior.blocks, len(self.target)
        columns = np.hstack([np.zeros((n, 0)), *(term.columns() for term in self.terms)])
        self.weighted = np.ascontiguousarray(self.precision_times(columns))
        self.gram = columns.T @ self.weighted
        self.weighted_target = self.precision_times(self.target)
        self.moment = self.target @ self.weighted
        self.x = np.hstack([np.zeros((n, 0)), *(own.x for own in blocks)])
        self.cell, count = np.zeros(self.x.shape, np.int32), 0
        nodes = [
            (own, block.node)
            for own, block in zip(blocks, self.prior.model.problem.blocks, strict=True)
            for _ in own.unit
        ]
        for c, (own, node) in enumerate(nodes):
            self.cell[:, c] = count + np.unique(own.cell[node], return_inverse=True)[1]
            count = int(self.cell[:, c].max()) + 1
        entries = self.x.ravel(), (self.cell.ravel(), np.arange(n).repeat(len(nodes)))
        self.cell_sums = np.ascontiguousarray(
            sparse.csr_matrix(entries, (count, n)) @ self.weighted
        )
        self.level_precision = np.array([1 / own.variance for own, _ in nodes])
        self.mean_precision = np.array([1 / own.mean_variance for own, _ in nodes])
        self._kept: dict[bytes, Floats] = {}

    def gain(self, scale: float) -> float:
        """The factor on the normal equations at another scale of the noise.

        Site effects make up for a change in it. Beside fields it is rounded, to save factorising.
        """
        log = math.log(self.scale / scale) * self._follows_scale
        return math.exp(round(log / _GRID) * _GRID if self.fields else log)

    def precision_times(self, rows: Floats) -> Floats:
        """That of the noise and the start's site effects together."""
        total = (rows.T * self.weights).T
        for shared in self._shared:
            total += shared.total.T @ shared.times(shared.total @ rows)
        return total

    def level_gram(self, slot: Ints, size: int) -> Floats:
        gram = dense_gram(self.x, slot, self.weights, size)
        for group, share, total, times in self._shared:
            at, entries = group[:, None] * np.int64(size) + slot, self.x * share[:, None]
            sums = np.asarray(
                np.bincount(at.ravel(), entries.ravel(), total.shape[0] * size), float
            ).reshape(-1, size)
            gram += sums.T @ times(sums)
        return gram

    def gram_of(self, used: Bools) -> Floats:
        """The rows and columns of `gram` that are in use. The last few are remembered."""
        if (key := used.tobytes()) not in self._kept:
            if len(self._kept) >= 8:
                self._kept.clear()
            self._kept[key] = np.asfortranarray(self.gram[used][:, used])
        return self._kept[key]


class Levels:
    """The normal equations of the ``free`` levels, followed by each column's mean level.

    ``slot`` gives each row's place among all the ``levels``, and ``column`` each level's column.
    """

    def __init__(
        self,
        working: WorkingModel,
        slot: Ints,
        levels: Floats,
        column: Ints,
        free: Bools,
        held: Bools,
    ) -> None:
        own, precision = column[free], working.level_precision
        count, width = len(own), len(precision)
        self.size = size = count + width
        place = np.full(len(levels), size, np.int32)  # one more slot, whose level is zero
        place[free] = at = np.arange(count)
        self.slot, self.offset = place[slot], np.zeros(len(slot))
        self.precision, self.pull = np.zeros((size, size)), np.zeros(size)
        self.precision[at, count + own] = self.precision[count + own, at] = -precision[own]
        members = np.bincount(column, free | held, width) * precision + working.mean_precision
        self.precision.flat[:: size + 1] = np.concatenate([precision[own], members])
        weighted, self.term_moment = working.weighted_target, working.moment
        if held.any():
            self.offset = product(working.x, slot, levels * held)
            self.pull[count:] = np.bincount(column, levels * held, width) * precision
            weighted = working.precision_times(working.target - self.offset)
            self.term_moment = (working.target - self.offset) @ working.weighted
        self.gram = working.level_gram(self.slot, size + 1)[:-1, :-1]
        self.moment = cross_product(working.x, self.slot, weighted, size + 1)[:-1]
        self.cross = level_cross(
            self.slot, working.x, working.weighted, working.cell, working.cell_sums, size + 1
        )[:-1]
