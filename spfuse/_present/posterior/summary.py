"""A posterior at one level and one set of thresholds, as the tables that all its outputs show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spfuse._inference.posterior.sites import SiteDraws
from spfuse._present.geo import greatest_at_nodes, site_map, with_fields
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property
from spfuse._util.options import proportion

Threshold = float | Mapping[str, float] | None


class Sampled(Protocol):
    """What is read of a `Posterior`."""

    _sites: SiteDraws
    _diagnostics: pd.DataFrame

    @property
    def mean(self) -> pd.DataFrame: ...
    @property
    def sd(self) -> pd.DataFrame: ...
    @property
    def borders(self) -> pd.DataFrame: ...
    @property
    def changes(self) -> dict[str, pd.Series]: ...
    @property
    def n_regions(self) -> pd.DataFrame: ...
    def interval(self, level: float) -> tuple[pd.DataFrame, pd.DataFrame]: ...
    def exceedance(self, value: Threshold) -> pd.DataFrame: ...
    def effects(self, level: float) -> dict[str, pd.DataFrame]: ...
    def parameters(self, level: float) -> pd.DataFrame: ...


class PosteriorSummary:
    """Its tables by site have a row for each node, with NaN where ``local_params`` has none.

    Each takes a pass over the draws, so it is made once, and only if it is read.
    """

    def __init__(self, posterior: Sampled, value: Threshold, level: float) -> None:
        self.posterior, self.sites, self.fit = posterior, posterior._sites, posterior._sites.fit
        self.level = proportion(level, "level", 0.95)
        self._given = pd.DataFrame() if value is None else posterior.exceedance(value)
        each: Any = (
            value if isinstance(value, Mapping | pd.Series) else dict.fromkeys(self._given, value)
        )
        # A column with no threshold here is set against the map's average.
        self.thresholds: dict[str, float] = {name: float(each[name]) for name in self._given}

    @property
    def percent(self) -> str:
        return f"{100 * self.level:g}%"

    @cached_property
    def mean(self) -> pd.DataFrame:
        return self._by_node(self.posterior.mean)

    @cached_property
    def limits(self) -> list[pd.DataFrame]:
        return [self._by_node(one) for one in self.posterior.interval(self.level)]

    @cached_property
    def exceedance(self) -> pd.DataFrame:
        if len(self.thresholds) == len(columns := self.fit.design.schema.site_columns):
            return self._by_node(self._given[columns])
        table = self.posterior.exceedance(None)
        for name in self.thresholds:
            table[name] = self._given[name].to_numpy()
        return self._by_node(table)

    @cached_property
    def uncertain(self) -> pd.DataFrame:
        """Whether a site's interval includes its threshold; for the average, draw by draw."""
        table = (self.exceedance - 0.5).abs() < self.level / 2
        for name, value in self.thresholds.items():  # draws may equal it, and so not exceed it
            table[name] = (self.limits[0][name] <= value) & (value <= self.limits[1][name])
        return table

    @cached_property
    def borders(self) -> pd.DataFrame:
        return self.posterior.borders

    @cached_property
    def map_of(self) -> dict[str, str]:
        """For each column of ``local_params``, its column of `borders`."""
        return {
            column: effect.map_names[at % len(effect.map_names)]
            for effect in self.fit.design.schema.maps.values()
            for at, column in enumerate(effect.site_columns)
        }

    def border_at_sites(self, column: str) -> Floats:
        """The greatest probability among each site's edges."""
        graph, chance = site_map(self.fit).graph, self.borders[self.map_of[column]].to_numpy()
        return greatest_at_nodes(chance, graph._topology.edges, graph.n_nodes)

    def fields(self) -> dict[str, dict[str, Floats]]:
        """For each column of ``local_params``, what a table by site holds of it."""
        tables = {
            "post_mean": self.mean,
            "post_sd": self._by_node(self.posterior.sd),
            "post_lower": self.limits[0],
            "post_upper": self.limits[1],
            "exceedance": self.exceedance,
        }
        return {
            name: {key: table[name].to_numpy() for key, table in tables.items()}
            | {"border": self.border_at_sites(name)}
            for name in self.map_of
        }

    def node_table(self) -> pd.DataFrame:
        return with_fields(pd.DataFrame(index=site_map(self.fit).graph.ids), self.fields())

    @cached_property
    def effects(self) -> dict[str, pd.DataFrame]:
        """`Posterior.effects`, and for those of time the probability of a ``change``."""
        changes = self.posterior.changes
        return {
            name: table.assign(change=changes[name].to_numpy()) if name in changes else table
            for name, table in self.posterior.effects(self.level).items()
        }

    def _by_node(self, table: pd.DataFrame) -> pd.DataFrame:
        if (sites := self.fit.design.sites) is None:
            return pd.DataFrame()
        values = np.full((self.sites.n_sites, table.shape[1]), np.nan)
        values[sites.shown] = table.to_numpy()
        return pd.DataFrame(values, sites.map.graph.ids, table.columns)
