"""Effects over sites: regions, with one map or one for each period, and smooth fields."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spfuse._core.problem import Block, Kind, Problem
from spfuse._core.topology import Topology, chain_edges
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import Effect, FittedRows, NewRows, Null
from spfuse._design.markers.given import Given
from spfuse._design.regions import by_size, legend
from spfuse._design.sites import Placement
from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Bools, Ints
from spfuse._util.limits import MAP_NODES


@dataclass(frozen=True, eq=False)
class OverSites(Effect):
    """Columns on one map of the sites."""

    kind = Kind.SITES

    @property
    def tables(self) -> tuple[str, ...]:
        return ("groups",) if self.marker == "regimes" else ("regions",)

    @property
    def site_columns(self) -> list[str]:
        """Its columns of ``local_params``."""
        return list(self.columns)

    @property
    def map_names(self) -> list[str]:
        """A name for each of its maps, which several columns may share."""
        return [", ".join(self.columns)] if self.columns else self.site_columns

    def alike(self, column: str) -> tuple[str, list[str]]:
        """For one of `site_columns`: the level that it is set against, and those on its scale."""
        return "", [column]

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Arrange (n_nodes, k) values with a row for each site, under `site_columns`."""
        return values

    def regions_by_site(self, labels: Ints) -> np.ndarray:
        return self.by_site(np.repeat(labels[:, None], len(self.columns) or 1, axis=1))

    def block(self, rows: FittedRows) -> Block:
        if None not in rows.maps:
            rows.maps[None] = rows.on_sites()
        return replace(rows.maps[None], x=self.x(rows))

    def number(self, labels: Ints, pinned: Bools) -> Ints:
        return by_size(labels)

    def param_names(self, labels: Ints) -> list[str]:
        regions = range(labels.max() + 1)
        return [f"{name}[{region}]" for name in self.site_columns for region in regions]

    def place(self, rows: NewRows) -> Placement:
        return rows.sites

    def null(self, rest: Problem, block: Block) -> Null:
        constant = replace(rest, z=np.hstack([rest.z, block.x]))
        return Null("same everywhere", constant, block, np.zeros(block.graph.n_nodes, np.int32))

    def oracle(self, given: Given, node: Ints) -> np.ndarray:
        maps = [given.named[name] for name in self.subjects if name in given.named]
        found = self._read(given, maps if given.one_map is None else [given.one_map], node)
        if not found:
            lacking = next(name for name in self.site_columns if name not in given.named)
            raise InputError(
                f"The regions have no column {lacking!r}. Give one for each varying column "
                f"({first_few(given.site_columns)}), or one Series for all."
            )
        if any(not np.array_equal(labels, found[0][0]) for labels, _ in found):
            raise InputError(
                f"{first_few(self.columns)} share one map in {self.marker}(), but their regions "
                "differ. Give them the same regions, or use local()."
            )
        if self.columns:  # else the regions are numbered across the levels
            whose = f" of {', '.join(self.columns)}" * (given.one_map is None)
            given.notes.extend(legend(f"Regions{whose}", found[0][1]))
        return found[0][0]

    def _read(self, given: Given, maps: list[Any], node: Ints) -> list[tuple[np.ndarray, Any]]:
        return [given.reader.read(one) for one in maps]


@dataclass(frozen=True, eq=False)
class Drifting(OverSites):
    """``varying(x)``: a level for each region plus a smooth field. ``smooth(x)`` has one region."""

    def block(self, rows: FittedRows) -> Block:
        return replace(super().block(rows), drifts=True, splits=self.marker == "varying")

    def oracle(self, given: Given, node: Ints) -> np.ndarray:
        assert given.sites is not None
        if self.marker == "varying":
            return super().oracle(given, node)
        return np.zeros(given.sites.map.graph.n_nodes, np.int32)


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
        return Block(
            sites.x, rows.codes(self.axis) * size + sites.node, graph, bridges, kind=self.kind
        )

    def _read(self, given: Given, maps: list[Any], node: Ints) -> list[tuple[np.ndarray, Any]]:
        """Without a map for all the copies, read each from columns like those of ``regions``."""
        reader = given.reader
        if maps:
            return [reader.read_copies(one, node, len(self.axis)) for one in maps]
        return [
            (self._joined([reader.read(given.named[name]) for name in names]), [])
            for names in np.reshape(self.site_columns, (len(self.columns) or 1, -1)).tolist()
            if all(name in given.named for name in names)
        ]

    def _joined(self, maps: list[tuple[Ints, list[Any]]]) -> np.ndarray:
        return np.concatenate([one + i * len(one) for i, (one, _) in enumerate(maps)])

    def _in_copies(self, rows: NewRows, copy: Ints) -> Placement:
        assert rows.site_map is not None
        shift = np.maximum(copy, 0)[:, None] * rows.site_map.graph.n_nodes
        return Placement(rows.sites.nodes + shift, rows.sites.weights * (copy >= 0)[:, None])


@dataclass(frozen=True, eq=False)
class PerPeriod(OverCopies):
    """``local(1, per=week)``: a separate map for each period."""

    centred: bool

    kind = Kind.SITES_PER_PERIOD

    @property
    def per(self) -> Axis:
        return self.axis

    @property
    def is_centred(self) -> bool:
        return self.centred

    @property
    def tables(self) -> tuple[str, ...]:
        return ("periods",)

    @property
    def note(self) -> str:
        return (
            f"The fit adds the global Intercept, the effect of {self.axis.name} and that period's "
            "map of Intercept. Each such map has a weighted mean of zero over its rows, so a map "
            "of one region is zero."
        ) * self.centred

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

    def number(self, labels: Ints, pinned: Bools) -> Ints:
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

    def null(self, rest: Problem, block: Block) -> Null:
        assert block.period is not None
        if not block.centred:
            apart = Topology(len(self.axis), chain_edges(1), np.ones(0))
            rest = replace(
                rest, blocks=(*rest.blocks, Block(block.x, block.period[block.node], apart))
            )
        return Null("same everywhere in each period", rest, block, block.period)
