"""A normal approximation to the coefficients, given the regions and the variances.

It comes from one fixed working response, as in IRLS. A chain moves in the coordinates that would
make it standard normal, and corrects by the true likelihood. So the approximation affects how fast
a chain mixes and never where it goes, and under normal noise it is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from spfuse._inference.posterior.components import FieldTerm, SiteTerm, Term
from spfuse._inference.posterior.kernels.levels import (
    add_levels,
    level_cross,
    level_gram,
    level_sums,
)
from spfuse._inference.posterior.kernels.rows import Rows, evaluate
from spfuse._inference.posterior.prior import Prior
from spfuse._inference.posterior.starts import Start
from spfuse._linalg.irls import Response
from spfuse._linalg.mixed import student
from spfuse._linalg.mixed.reml import Reml
from spfuse._util.arrays import Bools, Floats, Ints

_NOTHING = np.zeros(0)


class _Shared(NamedTuple):
    """Adds ``m' times(m)`` to the rows' precision, where m is ``total`` times the rows."""

    group: Ints
    share: Floats
    total: sparse.csr_matrix
    times: Callable[[Floats], Floats]


class WorkingModel:
    """What one start's chains share. The ``terms`` are the fields, the trends, then the globals."""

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
            self._share(coupling.group, coupling.share, (coupling.matrix / at.scale).dot)
        self.sites, bearing = None, self.weights
        if at.site or model.has_site_effects:
            loading = reml.loading(at) if at.site else np.ones(model.map.graph.n_nodes)
            self.sites = sites = SiteTerm.of(model, at.site, loading, self.weights, at.scale)
            if sites.first is not None:
                given = sites.given(model, sites.first, self.weights)
                self._share(model.map.node, self.weights, lambda sums: -given.solve(sums))
                own = (
                    (model.site_totals @ self.weights)
                    * loading**2
                    / (np.exp(at.site) @ [1, 2][: len(at.site)])
                )
                bearing = self.weights / (1 + own[model.map.node])
        # That of a typical site's mean, at a scale of one.
        by_site = model.site_totals @ self.weights if model.drifting else np.ones(1)
        self.noise_variance = 1 / (at.scale * float(np.median(by_site[by_site > 0])))
        self.follows_scale = not at.site
        self.is_exact = at.family.is_linear and not (problem.noise.is_robust or self.sites)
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

    def _share(self, group: Ints, share: Floats, times: Callable[[Floats], Floats]) -> None:
        size = self.prior.model.map.graph.n_nodes if share is self.weights else group.max() + 1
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

    def precision_times(self, rows: Floats) -> Floats:
        """That of the noise and the start's site effects together."""
        product = (rows.T * self.weights).T
        for shared in self._shared:
            product += shared.total.T @ shared.times(shared.total @ rows)
        return product

    def level_gram(self, slot: Ints, size: int) -> Floats:
        gram = level_gram(slot, self.x, self.weights, size)
        for group, share, total, times in self._shared:
            at, entries = group[:, None] * np.int64(size) + slot, self.x * share[:, None]
            sums = np.bincount(at.ravel(), entries.ravel(), total.shape[0] * size).reshape(-1, size)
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
            add_levels(slot, working.x, levels * held, self.offset)
            self.pull[count:] = np.bincount(column, levels * held, width) * precision
            weighted = working.precision_times(working.target - self.offset)
            self.term_moment = (working.target - self.offset) @ working.weighted
        self.gram = working.level_gram(self.slot, size + 1)[:-1, :-1]
        self.moment = level_sums(self.slot, working.x, weighted, size + 1)[:-1]
        self.cross = level_cross(
            self.slot, working.x, working.weighted, working.cell, working.cell_sums, size + 1
        )[:-1]


class Hyper(NamedTuple):
    """What the coefficients' distribution depends on, beside the regions."""

    states: Sequence[Any]  # of the terms
    variances: Floats  # of all their coefficients
    site: Floats | None
    scale: float


@dataclass(frozen=True, eq=False)
class Point:
    """The coefficients at some standard coordinates."""

    white: Floats  # those in use: of the terms, the levels, then the site effects
    coef: Floats  # of all the terms
    levels: Floats
    site: Floats | None
    eta: Floats
    score: Floats
    loglik: float
    log_density: float  # of ``white``, up to what the variances do not change


class Approximation:
    def __init__(self, working: WorkingModel, levels: Levels, hyper: Hyper) -> None:
        self.working, self.levels, self.hyper = working, levels, hyper
        self.used = used = hyper.variances > 0
        self._precision = precision = 1 / hyper.variances[used]
        self._terms = [
            pair for pair in zip(working.terms, working.spans, strict=True) if used[pair[1].start]
        ]
        m, gain = len(precision), working.scale / hyper.scale if working.follows_scale else 1.0
        self.size = size = m + levels.size
        for jitter in (1e-13, 1e-10, 1e-7, 1e-4, 1.0):
            matrix = np.empty((size, size), order="F")
            np.multiply(working.gram_of(used), gain, out=matrix[:m, :m])
            matrix[m:, :m] = gain * levels.cross[:, used]
            matrix[m:, m:] = gain * levels.gram + levels.precision
            diagonal = matrix.ravel("K")[:: size + 1]
            diagonal *= 1 + jitter
            diagonal[:m] += precision
            self._lower, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        moment = np.concatenate(
            [gain * levels.term_moment[used], gain * levels.moment + levels.pull]
        )
        self._mean = blas.dtrsv(self._lower, moment, lower=True)  # in standard coordinates
        self._constant = float(np.log(precision).sum() / 2 - np.log(self._lower.diagonal()).sum())
        self._sites = None
        if (sites := working.sites) and hyper.site is not None:
            self._weights = working.weights * (working.scale / hyper.scale)
            self._sites = sites.given(working.prior.model, hyper.site, self._weights)
            self._site_variance, self._shape = sites.variance(hyper.site), sites.shape
            prior = sites.shape.logdet() - len(sites.loading) * np.log(self._site_variance)
            self._constant += (prior - self._sites.logdet()) / 2

    @property
    def dimension(self) -> int:
        return self.size + (len(self._sites._own) if self._sites else 0)

    def standardised(
        self, coef: Floats, levels: Floats, site: Floats | None, eta: Floats
    ) -> Floats:
        """The inverse of `point`."""
        both = np.concatenate([coef[self.used], levels])
        white = blas.dtrmv(self._lower, both, lower=True, trans=True) - self._mean
        if self._sites is None or site is None:
            return white
        model = self.working.prior.model
        excess = site - self._site_mean(eta - self.working.prior.base - site[model.map.node])
        return np.r_[white, self._sites.inverse_root(self._sites.times(excess), transposed=True)]

    def point(self, white: Floats, rows: Rows) -> Point:
        working, own, m = self.working, self.levels, len(self._precision)
        both = blas.dtrsv(self._lower, white[: self.size] + self._mean, lower=True, trans=True)
        coef, levels, fit, site = np.zeros(len(self.used)), both[m:], own.offset.copy(), None
        coef[self.used] = both[:m]
        add_levels(own.slot, working.x, np.concatenate([levels, [0.0]]), fit)
        for term, span in self._terms:
            fit += term.times(coef[span])
        penalty = both[:m] ** 2 @ self._precision + levels @ (own.precision @ levels - 2 * own.pull)
        if self._sites:
            site = self._site_mean(fit) + self._sites.inverse_root(white[self.size :])
            fit += site[working.prior.model.map.node]
            penalty += site @ self._shape.times(site) / self._site_variance
        fit += working.prior.base
        loglik = evaluate(rows, fit, score := np.empty(len(fit)))
        return Point(
            white, coef, levels, site, fit, score, loglik, loglik - penalty / 2 + self._constant
        )

    def gradient(self, at: Point) -> Floats:
        """That of the log-density in the standard coordinates."""
        working, own, score, by_site = self.working, self.levels, at.score, _NOTHING
        if self._sites and at.site is not None:
            model = working.prior.model
            by_site = model.site_totals @ score - self._shape.times(at.site) / self._site_variance
            score = score - self._weights * self._sites.solve(by_site)[model.map.node]
            by_site = self._sites.inverse_root(by_site, transposed=True)
        by_term = np.zeros(len(self.used))
        for term, span in self._terms:
            by_term[span] = term.transposed_times(score)
        by_level = level_sums(own.slot, working.x, score, own.size + 1)[:-1]
        both = np.concatenate(
            [
                by_term[self.used] - at.coef[self.used] * self._precision,
                by_level - own.precision @ at.levels + own.pull,
            ]
        )
        return np.concatenate([blas.dtrsv(self._lower, both, lower=True), by_site])

    def _site_mean(self, fit: Floats) -> Floats:
        assert self._sites is not None
        totals = self.working.prior.model.site_totals
        return self._sites.solve(totals @ (self._weights * (self.working.target - fit)))
