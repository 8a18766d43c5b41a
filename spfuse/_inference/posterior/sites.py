"""The draws of `local_params`, a few sites at a time, on the scale that the user asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spfuse._design.markers.space import OverSites
from spfuse._inference.estimate.rates import as_ratio
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.draws import CHUNK, Draws
from spfuse._util.arrays import Bools, Floats
from spfuse._util.cached import cached_property


def shown_copies(effect: OverSites, n_sites: int) -> np.ndarray:
    """The copies of the map that have columns in ``local_params``: all but a baseline's."""
    count = effect.n_nodes(n_sites) // n_sites
    return np.arange(count - len(effect.map_names), count)


@dataclass(frozen=True, eq=False)
class SiteDraws:
    fit: Estimate
    draws: Draws
    scale: str = "linear"  # or "rate" or "relative"
    per: float = 1.0

    @property
    def n_sites(self) -> int:
        return self.fit.graph.n_nodes if self.fit.graph else 0

    @cached_property
    def is_rate(self) -> Bools:
        """The columns that are the whole of a linear predictor on a link, and not a difference."""
        own = [
            np.repeat(
                [c == "Intercept" and not e.is_centred for c in e.columns or [""]], len(e.map_names)
            )
            for e in self.fit.design.schema.maps.values()
        ]
        return np.concatenate([np.zeros(0, np.bool_), *own]) & bool(self.fit.family.ratio)

    def linear(self, sites: np.ndarray) -> Floats:
        """(draws, sites, columns)."""
        parts = [np.zeros((len(self.draws), len(sites), 0))]
        for b, effect in self.fit.design.schema.maps.items():
            copies = shown_copies(effect, self.n_sites)
            values = self.draws.at(b, (sites[:, None] + self.n_sites * copies).ravel())
            values = values.reshape(len(values), len(sites), len(copies), -1)
            parts.append(values.swapaxes(2, 3).reshape(len(values), len(sites), -1))
        return np.concatenate(parts, axis=2)

    def scaled(self, linear: Floats) -> Floats:
        family, rate = self.fit.family, self.is_rate
        if self.scale == "linear":
            return linear
        centre = self.average[:, None] if self.scale == "relative" else np.zeros(len(rate))
        if not family.ratio:
            return linear - centre
        unit = 1 / family.mean(centre[..., rate]) if self.scale == "relative" else self.per
        values = as_ratio(linear - centre)
        values[:, :, rate] = unit * family.mean(linear[:, :, rate])
        return values

    def chunks(self, sites: np.ndarray) -> Iterator[np.ndarray]:
        width = max(len(self.fit.design.schema.site_columns), 1)
        size = max(CHUNK * 1000 // (len(self.draws) * width), 1)
        return (sites[first : first + size] for first in range(0, len(sites), size))

    @cached_property
    def average(self) -> Floats:
        """(draws, columns), on the linear scale: the mean over the sites with data. For a rate it
        is the whole map's rate, in which a site counts by its exposure."""
        fit, rate, total = self.fit, self.is_rate, np.zeros((len(self.draws), len(self.is_rate)))
        node = fit.design.problem.blocks[next(iter(fit.design.schema.maps))].node % self.n_sites
        size, offset = fit.design.size, fit.design.problem.offset
        if not fit.family.has_trials and rate.any():  # the offset has the log of any exposure
            size = np.exp(offset - offset.max())
        exposure = np.bincount(node, size / size.sum())
        seen = np.unique(node)
        for sites in self.chunks(seen):
            values = self.linear(sites)
            total[:, ~rate] += values[:, :, ~rate].sum(axis=1) / len(seen)
            total[:, rate] += exposure[sites] @ fit.family.mean(values[:, :, rate])
        total[:, rate] = fit.family.link(total[:, rate])
        return total

    def tables(self, reduce: Callable[[Floats], Floats], count: int) -> list[pd.DataFrame]:
        """So many tables like ``local_params``, which ``reduce`` makes from the linear draws."""
        parts = [reduce(self.linear(sites)) for sites in self.chunks(np.arange(self.n_sites))]
        whole = np.concatenate(parts, axis=1) if parts else np.zeros((count, 0, 0))
        return [self.fit.by_site(self.fit.site_frame([one])) for one in whole]

    def combined(self, weights: Floats) -> Floats:
        """(draws, columns): the sum over the sites, by these weights."""
        total, size = np.zeros((2, len(self.draws), len(self.is_rate)))
        for sites in self.chunks(np.flatnonzero(weights)):
            values = self.scaled(self.linear(sites))
            total += weights[sites] @ values
            size += np.abs(weights[sites]) @ np.abs(values)
        return total * (np.abs(total) > 1e-13 * size)  # what is left of a tie is rounding
