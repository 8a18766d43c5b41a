"""Effects over sites: ``local()`` and ``regimes()``, with one map or one for each period."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.problem import Block
from spfuse._core.topology import Topology
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import Effect, FittedRows, NewRows, by_size
from spfuse._design.sites import Placement
from spfuse._errors import InputError
from spfuse._util.arrays import Bools, Ints
from spfuse._util.limits import MAP_NODES


@dataclass(frozen=True, eq=False)
class OverSites(Effect):
    """Columns on one map of the sites."""

    @property
    def subjects(self) -> tuple[str, ...]:
        """What varies, as the user would name it."""
        return self.columns

    @property
    def site_columns(self) -> list[str]:
        """Its columns of ``local_params``."""
        return list(self.columns)

    @property
    def map_names(self) -> list[str]:
        """A name for each of its maps, which several columns may share."""
        return [", ".join(self.columns)] if self.columns else self.site_columns

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Arrange (n_nodes, k) values with a row for each site, under `site_columns`."""
        return values

    def regions_by_site(self, labels: Ints) -> np.ndarray:
        return self.by_site(np.repeat(labels[:, None], len(self.columns) or 1, axis=1))

    def block(self, rows: FittedRows) -> Block:
        if None not in rows.maps:
            rows.maps[None] = rows.on_sites()
        return replace(rows.maps[None], x=self.x(rows))

    def number(self, labels: Ints, zero: Bools) -> Ints:
        return by_size(labels)

    def param_names(self, labels: Ints) -> list[str]:
        regions = range(labels.max() + 1)
        return [f"{name}[{region}]" for name in self.site_columns for region in regions]

    def place(self, rows: NewRows) -> Placement:
        return rows.sites


@dataclass(frozen=True, eq=False)
class OverCopies(OverSites):
    """An effect with a copy of the map for each value of an axis: node = copy * sites + site."""

    axis: Axis

    def _copied(self, sites: Block, rows: FittedRows) -> Block:
        """``sites``, once for each value of the axis, with no edges between the copies."""
        count, size = len(self.axis), sites.graph.n_nodes
        if count * size > MAP_NODES:
            raise InputError(
                f"A map of {size:,} sites for each of the {count:,} values of {self.axis.name} is "
                "too large. Group the values, or the sites."
            )
        shift = size * np.arange(count, dtype=np.int32)[:, None, None]
        edges, bridges = ((p + shift).reshape(-1, 2) for p in (sites.graph.edges, sites.bridges))
        graph = Topology(count * size, edges, np.tile(sites.graph.weight, count))
        return Block(sites.x, rows.codes(self.axis) * size + sites.node, graph, bridges)

    def _in_copies(self, rows: NewRows, copy: Ints) -> Placement:
        assert rows.site_map is not None
        shift = np.maximum(copy, 0)[:, None] * rows.site_map.graph.n_nodes
        return Placement(rows.sites.nodes + shift, rows.sites.weights * (copy >= 0)[:, None])


@dataclass(frozen=True, eq=False)
class PerPeriod(OverCopies):
    """``local(1, per=week)``: a separate map for each period."""

    centred: bool

    @property
    def site_columns(self) -> list[str]:
        return [f"{c}[{self.axis.name}={text}]" for c in self.columns for text in self.axis.texts]

    @property
    def map_names(self) -> list[str]:
        return replace(self, columns=(", ".join(self.columns),)).site_columns

    def by_site(self, values: np.ndarray) -> np.ndarray:
        return values.T.reshape(len(self.columns) * len(self.axis), -1).T

    def regions_by_site(self, labels: Ints) -> np.ndarray:
        by_period = labels.reshape(len(self.axis), -1)
        return super().regions_by_site((by_period - by_period.min(axis=1)[:, None]).ravel())

    def block(self, rows: FittedRows) -> Block:
        name, count = self.axis.name, len(self.axis)
        if name not in rows.maps:
            sites = rows.on_sites(count)
            period = np.repeat(np.arange(count, dtype=np.int32), sites.graph.n_nodes)
            rows.maps[name] = replace(self._copied(sites, rows), period=period)
        return replace(rows.maps[name], x=self.x(rows), centred=self.centred)

    def number(self, labels: Ints, zero: Bools) -> Ints:
        """Period by period, and by size within each."""
        maps = np.array([by_size(one) for one in labels.reshape(len(self.axis), -1)])
        count = maps.max(axis=1) + 1
        return (maps + (count.cumsum() - count)[:, None]).astype(np.int32).ravel()

    def param_names(self, labels: Ints) -> list[str]:
        counts = self.regions_by_site(labels).max(axis=0) + 1
        pairs = zip(self.site_columns, counts, strict=True)
        return [f"{name}[{region}]" for name, count in pairs for region in range(count)]

    def place(self, rows: NewRows) -> Placement:
        remedy = f"With per={self.axis.name}, only the periods of the fit have a map."
        return self._in_copies(rows, self.axis.find(rows.labels[self.axis.name], "period", remedy))
