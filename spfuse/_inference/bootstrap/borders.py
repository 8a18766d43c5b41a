"""The test for a border beyond the drift.

The hypothesis is that a column has a smooth field and no border. The statistic is the evidence for
the best border: its log Bayes factor, less its price. The data and every replicate are scanned by
the same lines and circles, whose information is worked out once.

Fitted to data with a true jump, the field turns rough and hides it. So each border is also judged
under a stiff field and under none, against the best of the three with no border. Where the search
itself kept borders, of any shape, their evidence counts too. No replicate gets that search, but its
prices are those of a prior, so chance seldom pays them however hard one looks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spfuse._design.markers.base import Null
from spfuse._inference.bootstrap.marginal import FullFit, NullModel, measured_draw
from spfuse._inference.bootstrap.resample import replicates
from spfuse._inference.bootstrap.variation import monte_carlo_pvalue
from spfuse._linalg.mixed.basis import spread_out
from spfuse._linalg.mixed.conditional import Conditional
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.selection import with_all_fields
from spfuse._methods.search.drift.contrast import Contrast
from spfuse._methods.search.drift.curves import curve_price, flattened
from spfuse._util.arrays import Floats, Ints
from spfuse._util.run import Run

_DIRECTIONS, _CENTRES = 48, 128
_PLACES = 40  # of a line in each direction; a centre has half as many radii
_FEWEST_SITES = 3  # on either side of a border; fewer are not told from outliers
_MOST_CELLS = 4_000_000  # of the borders whose information is worked out at once


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Lines and circles. Each has the first few nodes of some order on one side of it."""

    order: Ints  # (sweeps, n_nodes)
    sweep: Ints  # (borders,)
    size: Ints  # (borders,)
    price: Floats  # (borders,) as in the search, with that of a region

    @classmethod
    def over(cls, model: MixedModel, region_price: float) -> Sweeps:
        seen, n = model.observed, len(model.observed)
        flat = flattened(model.points, model.points[seen])
        angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        lines = [flat @ [np.cos(angle), np.sin(angle)] for angle in angles]
        centres = flat[seen][spread_out(flat[seen], _CENTRES)]
        circles = [np.hypot(*(flat - centre).T) for centre in centres]
        kinds = (
            (lines, np.linspace(0, 1, _PLACES + 2), 2),
            (circles, np.linspace(0, np.sqrt(0.5), _PLACES // 2 + 1) ** 2, 3),
        )
        orders: list[Ints] = []
        borders = []
        for heights, shares, parameters in kinds:
            counts = (n * shares).astype(int)
            counts = counts[np.minimum(counts, n - counts) >= _FEWEST_SITES]
            price = curve_price(parameters, n) + region_price
            for height in np.round(heights, 9):  # so that rounding error breaks no tie
                order = np.argsort(height, kind="stable").astype(np.int32)
                levels = np.sort(height[seen])[counts - 1]
                sizes = np.unique(np.searchsorted(height[order], levels, "right"))
                borders += [(len(orders), size, price) for size in sizes]
                orders.append(order)
        sweep, size, prices = np.reshape(borders, (-1, 3)).T
        return cls(np.array(orders), sweep.astype(np.int32), size.astype(np.int32), prices)

    def totals(self, values: np.ndarray) -> Floats:
        """For each border, the sum of the nodes' ``values`` on its first side."""
        return np.cumsum(values[self.order], axis=1)[self.sweep, self.size - 1]

    def sides(self) -> Iterator[Floats]:
        """The first side of each border, as (n_nodes, borders) indicators, a batch at a time."""
        rank = np.argsort(self.order, axis=1).astype(np.int32)
        batch = max(_MOST_CELLS // rank.shape[1], 1)
        for first in range(0, len(self.sweep), batch):
            own = slice(first, first + batch)
            yield np.ascontiguousarray(self.size[own] > rank[self.sweep[own]].T, np.float64)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of the working response at one choice of the variances."""

    given: Conditional
    x: Floats  # (n,) the tested column
    sweeps: Sweeps
    prior: float  # the variance of a jump
    information: Floats  # (borders,) for each one's jump

    @classmethod
    def of(cls, given: Conditional, x: Floats, sweeps: Sweeps, prior: float) -> Marginal:
        contrast = Contrast(given, x, np.arange(sweeps.order.shape[1]), prior)
        parts = [np.einsum("ij,ij->j", side, contrast.times(side)) for side in sweeps.sides()]
        return cls(given, x, sweeps, prior, np.maximum(np.concatenate(parts), 0.0))

    def evidence(self, response: Floats) -> tuple[float, Floats]:
        """A response's log marginal likelihood with no border, and what each border adds to it."""
        given, signal = self.given, self.prior * self.information
        pull, block = given.precision(response), given.model.map
        score = self.sweeps.totals(np.bincount(block.node, self.x * pull, block.graph.n_nodes))
        plain = float(np.log(given.weights).sum() - given.logdet - response @ pull) / 2
        return plain, (self.prior * score**2 / (1 + signal) - np.log1p(signal)) / 2


def border_test(
    full: FullFit, hypothesis: Null, b: int, n_boot: int, run: Run
) -> tuple[float, float]:
    """The evidence for the best border, and the p-value. NaN where the map has room for none."""
    judge, model, fixed = full.judge, full.judge.model, full.fixed(hypothesis, b)
    if len(np.unique(model.points[model.observed], axis=0)) < 2 * _FEWEST_SITES:
        return np.nan, np.nan
    start, kept = full.variances, -np.inf
    if b in full.border_evidence:
        others = {c: matern for c, matern in start.fields.items() if c != b}
        start, kept = (
            with_all_fields(model, replace(start, fields=others), [b]),
            full.border_evidence[b],
        )
    null = NullModel(fit := judge.reml.settle(fixed, start), full.trials)
    if null.is_exact:
        return -np.inf, 1.0
    sweeps, x = Sweeps.over(model, judge.terrains[b].kappa), model.column(b)[:, 0]
    stiffer = (judge.reml.at(fixed, at) for at in _stiffer(fit.variances, b, model))
    marginals = [Marginal.of(one.given, x, sweeps, judge.jump_variance) for one in (fit, *stiffer)]
    measure = partial(_best_evidence, marginals, sweeps.price)
    observed = max(measure(null.observed), kept)
    drawn = replicates(partial(measured_draw, measure, null), n_boot, run, b, 1)
    return observed, monte_carlo_pvalue(observed, drawn)


def _stiffer(at: Variances, b: int, model: MixedModel) -> Iterator[Variances]:
    """With a block's field too stiff to follow a border, and then without it."""
    if b in at.fields:
        stiff = at.fields[b].stiffened()
        site = () if b == model.intercept and len(at.site) > 1 else at.site
        yield replace(at, fields={**at.fields, b: stiff}, site=site)
        yield replace(at, fields={c: m for c, m in at.fields.items() if c != b}, site=site)


def _best_evidence(marginals: list[Marginal], price: Floats, response: Floats) -> float:
    found = [marginal.evidence(response) for marginal in marginals]
    with_border = max(plain + float((gain - price).max()) for plain, gain in found)
    return with_border - max(plain for plain, _ in found)
