"""What every effect on a graph provides, and the rows that it is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spfuse._core.problem import Block, Kind, Problem
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.given import Given
from spfuse._design.sites import Placement, SiteMap
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows as a formula sees them."""

    design: Floats  # (n, number of design columns)
    names: tuple[str, ...]
    labels: Mapping[str, pd.Series]  # the variables that hold periods or levels
    site_map: SiteMap | None

    def columns(self, names: Sequence[str]) -> Floats:
        return self.design.take([self.names.index(name) for name in names], axis=1)


@dataclass(frozen=True, eq=False)
class FittedRows(Rows):
    """What an effect may build its block from, with rows in the problem's order."""

    site: Ints  # (n,)
    n_varying: int  # the rows that a component of the map needs to be estimated alone
    maps: dict[str | None, Block] = field(default_factory=dict)  # shared by blocks, by their per=

    def codes(self, axis: Axis) -> Ints:
        return axis.find(self.labels[axis.name], "value")

    def on_sites(self, periods: int = 1) -> Block:
        """A block of no columns on the map, with bridges that suit the rows of one period."""
        assert self.site_map is not None
        graph = self.site_map.graph._topology
        rows_at = np.bincount(self.site, minlength=graph.n_nodes)
        bridges = self.site_map.bridges(rows_at, self.n_varying * periods)
        length, points = self.site_map.lengths(), self.site_map.points()
        return Block(self.design[:, :0], self.site, graph, bridges, length=length, points=points)


@dataclass(frozen=True, eq=False)
class NewRows(Rows):
    """Rows to predict at. Their sites are looked up once, however many effects ask."""

    table: pd.DataFrame

    @cached_property
    def sites(self) -> Placement:
        assert self.site_map is not None
        return self.site_map.place(self.table)


class Null(NamedTuple):
    """The hypothesis that one effect does not vary."""

    words: str
    problem: Problem  # with the effect constant
    block: Block  # the effect's columns and graph
    group: Ints  # (n_nodes,) the nodes that share a value under the hypothesis


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """Coefficients that vary together over the nodes of a graph. Holds no value for each row."""

    marker: str
    columns: tuple[str, ...]  # of the design; with none, the effect's one column is ones

    kind: ClassVar[Kind]

    @property
    def baseline(self) -> Axis | None:
        """The variable at whose first value it is pinned."""
        return None

    @property
    def per(self) -> Axis | None:
        """The variable whose every value has a separate map."""
        return None

    @property
    def is_centred(self) -> bool:
        """Whether each period's map has a mean of zero."""
        return False

    @property
    def subjects(self) -> tuple[str, ...]:
        """What varies, as the user would name it."""
        return (self.baseline.name,) if self.baseline else self.columns

    @property
    def tables(self) -> tuple[str, ...]:
        """The tables that a summary gives it, by their names in ``_present.summary.sections``."""
        return ()

    @property
    def note(self) -> str:
        """What a summary must say for it to be read rightly."""
        return ""

    def n_nodes(self, n_sites: int) -> int:
        axis = self.baseline or self.per
        return (len(axis) if axis else 1) * (n_sites if self.kind.is_map else 1)

    def x(self, rows: Rows) -> Floats:
        return rows.columns(self.columns) if self.columns else np.ones((len(rows.design), 1))

    @abstractmethod
    def block(self, rows: FittedRows) -> Block:
        """The columns, each row's node and the graph of the nodes."""

    @abstractmethod
    def number(self, labels: Ints, pinned: Bools) -> Ints:
        """Renumber regions for the reader, given the nodes that are pinned."""

    @abstractmethod
    def param_names(self, labels: Ints) -> list[str]:
        """Column by column, a name for each region, given the region of each node."""

    @abstractmethod
    def place(self, rows: NewRows) -> Placement:
        """The nodes that new rows take their coefficients from."""

    @abstractmethod
    def null(self, rest: Problem, block: Block) -> Null:
        """That it does not vary, given the ``rest`` of the problem."""

    @abstractmethod
    def oracle(self, given: Given, node: Ints) -> np.ndarray:
        """The region that the user gave each of its nodes, given the node of each fitted row."""


@dataclass(frozen=True, eq=False)
class AlongAxis(Effect):
    """A value for each period or level, which is the same at every site."""

    axis: Axis

    order: ClassVar[int | None]  # 0 for steps, as a trend of that order; None for levels
    _unchanged: ClassVar[str]

    @property
    def baseline(self) -> Axis:
        return self.axis

    def null(self, rest: Problem, block: Block) -> Null:
        return Null(self._unchanged, rest, block, np.zeros(len(self.axis), np.int32))

    def oracle(self, given: Given, node: Ints) -> np.ndarray:
        return given.along(self.axis.name, self.axis, node, self.order is not None)


def at_nodes(node: np.ndarray) -> Placement:
    """Each row at its one node, or nowhere if that is -1."""
    node = node[:, None]
    return Placement(np.maximum(node, 0).astype(np.int32), (node >= 0).astype(np.float64))
