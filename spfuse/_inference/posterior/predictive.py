"""Draws of the mean and of a new observation, at known sites and new ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from spfuse._design.sites import Placement
from spfuse._inference.bootstrap.resample import stream
from spfuse._inference.estimate.predictor import NewDesign, site_effect_weights
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.draws import CHUNK, Draws, picking
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property

_KEY = 0x93ED
_COUNTS = 8000  # new observations for each row


@dataclass(frozen=True, eq=False)
class Predictive:
    fit: Estimate
    draws: Draws
    new: NewDesign
    which: str
    weights: Floats  # of the new rows
    trials: Floats  # that each one's response is a share of, where its mean is a probability

    def chunks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Floats, Floats]]:
        """Some of the ``rows`` at a time, with the (draws, rows) means and observations."""
        family, new = self.draws.prior.model.problem.family, self.new
        rng, size = stream(0, _KEY, 1), max(CHUNK * 250 // len(self.draws), 1)
        for first in range(0, len(rows), size):
            eta = self._linear(part := rows[first : first + size])
            exposure = None if new.exposure is None else new.exposure[part]
            mean = family.on_scale(self.which, eta + self._detail(part), exposure)
            if self.which != "mean" and not family.is_linear:
                yield part, mean, np.full(mean.shape, np.nan)
                continue
            unit = np.round(exposure) if family.has_trials and exposure is not None else 1.0
            trials = np.maximum(unit * self.trials[part], 1.0)
            # Additive errors are spread evenly over the draws. Counts are random, so take more.
            repeats = 1 if family.is_linear else -(-_COUNTS // len(eta))
            expected = np.tile(
                family.on_scale("mean", eta, exposure) / np.maximum(unit, 1.0), (repeats, 1)
            )
            noise = self._noise(part).copy
            yield (
                part,
                mean,
                unit * family.sample(expected, self.weights[part] * trials, trials, noise, rng),
            )

    @cached_property
    def _uniforms(self) -> Floats:
        """(4, draws): evenly spread, and the same for all rows, so no row depends on the others."""
        grid = (np.arange(len(self.draws)) + 0.5) / len(self.draws)
        return stream(0, _KEY).permuted(np.tile(grid, (4, 1)), axis=1)

    def _linear(self, rows: np.ndarray) -> Floats:
        own, new = self.draws.arrays, self.new
        eta = new.offset[rows] + own["coef"] @ new.z[rows].T
        for b, (x, whole) in new.blocks.items():
            placement = whole.take(rows)
            values = self._levels(b, placement)
            if self.draws.prior.model.problem.blocks[b].drifts:
                values[:, :, 0] += self._field(b, placement)
            eta += np.einsum("dik,ik->di", values, x[rows])
        for t, times in enumerate(new.trends):
            eta += np.einsum(
                "dim,im->di", own["curve", t][:, times.nodes[rows]], times.weights[rows]
            )
        return eta

    def _detail(self, rows: np.ndarray) -> Floats:
        """What the fields' finest detail adds to a mean. A new observation's noise includes it."""
        own, variance = self.draws.arrays, np.zeros((len(self.draws), len(rows)))
        for b in self.draws.prior.model.drifting:
            variance += (
                np.outer(own["detail", b], self.new.blocks[b][0][rows]) ** 2
                if b in self.new.blocks
                else 0
            )
        return np.sqrt(variance) * special.ndtri(self._uniforms[3])[:, None]

    def _levels(self, b: int, placement: Placement) -> Floats:
        """A new site is in the region of one of its neighbours, drawn by their weights."""
        width = int((placement.weights > 0).sum(axis=1).max())
        nodes, weights = placement.nodes[:, :width], placement.weights[:, :width]
        each = picking(
            nodes.reshape(-1, 1), np.ones((nodes.size, 1)), len(self.draws.prior.blocks[b].cell)
        )
        values = self.draws.levels(b, each).reshape(len(self.draws), *nodes.shape, -1)
        drawn = (self._uniforms[0][:, None, None] > weights.cumsum(axis=1)[:, :-1]).sum(axis=2)
        return np.take_along_axis(values, drawn[:, :, None, None], axis=2)[:, :, 0]

    def _field(self, b: int, placement: Placement) -> Floats:
        draws, own, model = self.draws, self.draws.arrays, self.draws.prior.model
        near = picking(placement.nodes, placement.weights, model.map.graph.n_nodes)
        values = draws.field(b, near) + draws.site_effects(b, near)
        if ("modes", b) not in own or not (new := placement.is_new).any():
            return values
        assert placement.points is not None
        coef = own["modes", b]
        values[:, new] = coef @ model.basis.surfaces.at(placement.points[new])[:, : coef.shape[1]].T
        unreached = model.basis.unreached(own["matern", b], placement.points[new])
        errors = stream(0, _KEY, 2, b).permutation(special.ndtri(self._uniforms[0]))
        values[:, new] += np.sqrt(unreached) * errors[:, None] / model.unit[b]
        if "site" in own and b == model.intercept:
            values[:, new] += (own["new_site_sd"] * special.ndtri(self._uniforms[1]))[
                :, None
            ] * self._spread(placement)[new]
            if own["carry"].any():
                nodes, weights = site_effect_weights(placement.take(new), self.fit.design.schema)
                values[:, new] += own["carry"][:, None] * draws.site_effects(
                    b, picking(nodes, weights, near.shape[0])
                )
        return values

    def _spread(self, placement: Placement) -> Floats:
        nodes = placement.nodes % len(self.draws.spread)
        return np.einsum("im,im->i", placement.weights, self.draws.spread[nodes])

    def _noise(self, rows: np.ndarray) -> Floats:
        factor = self.weights[rows] ** -0.5
        for b, (_, placement) in self.new.blocks.items():
            if self.fit.design.problem.blocks[b].is_map:
                return np.outer(self._errors, factor * self._spread(placement.take(rows)))
        return np.outer(self._errors, factor)

    @cached_property
    def _errors(self) -> Floats:
        """At a weight of one. Correlated noise has the variance of the fit's residuals."""
        own, problem = self.draws.arrays, self.draws.prior.model.problem
        nu, inflation = own["nu"], 1.0
        if not problem.noise.is_independent and (resid := problem.y - self.fit.eta).any():
            inflation = (problem.weights @ resid**2) / np.sum(problem.whiten(resid) ** 2)
        standard = special.stdtrit(np.minimum(nu, 1e8), self._uniforms[2])
        return np.sqrt(inflation * own["scale"]) * standard
