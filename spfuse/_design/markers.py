"""What each marker of a formula means. Nothing outside this file tells one marker from another.

A marker shares its design columns out among effects. An effect is a block with labels: it builds
its block, names its parameters and finds the nodes of new rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pandas as pd

from spfuse._arrays import Floats, Ints
from spfuse._design.sites import Placement, SiteMap
from spfuse._errors import InputError
from spfuse._formula.parse import Call
from spfuse._problem import Block


@dataclass(frozen=True, eq=False)
class FittedRows:
    """What an effect may build its block from, with rows in the problem's order."""

    design: Floats  # (n, number of design columns)
    names: tuple[str, ...]
    site_map: SiteMap
    site: Ints  # (n,)
    bridges: Ints

    def columns(self, names: Sequence[str]) -> Floats:
        return self.design.take([self.names.index(name) for name in names], axis=1)


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict at. Their sites are looked up once, however many effects ask."""

    table: pd.DataFrame
    site_map: SiteMap

    @cached_property
    def sites(self) -> Placement:
        return self.site_map.place(self.table)


@dataclass(frozen=True)
class Effect(ABC):
    """Design columns whose coefficients vary together. Holds no value for each row."""

    columns: tuple[str, ...]

    marker: ClassVar[str]

    @classmethod
    @abstractmethod
    def from_call(cls, call: Call, columns: tuple[str, ...]) -> list[Effect]:
        """The effects of one marker, whose terms gave these design columns."""

    @abstractmethod
    def block(self, rows: FittedRows) -> Block:
        """The columns, each row's node and the graph of the nodes."""

    @abstractmethod
    def param_names(self, labels: Ints) -> list[str]:
        """Column by column, a name for each region, given the region of each node."""

    @abstractmethod
    def place(self, rows: NewRows) -> Placement:
        """The nodes that new rows take their coefficients from."""


class _OverSites(Effect):
    """An effect whose nodes are the sites."""

    @classmethod
    def from_call(cls, call: Call, columns: tuple[str, ...]) -> list[Effect]:
        if call.options:
            raise InputError(
                f"{call.name}() takes one argument, but got {call}. "
                f"Join terms with '+', as in {call.name}(1 + x1 + x2)."
            )
        return [cls(group) for group in cls.groups(columns)]

    @staticmethod
    @abstractmethod
    def groups(columns: tuple[str, ...]) -> list[tuple[str, ...]]:
        """The columns that share each map."""

    def block(self, rows: FittedRows) -> Block:
        graph = rows.site_map.graph._topology
        return Block(rows.columns(self.columns), rows.site, graph, rows.bridges)

    def param_names(self, labels: Ints) -> list[str]:
        regions = range(labels.max() + 1)
        return [f"{name}[{region}]" for name in self.columns for region in regions]

    def place(self, rows: NewRows) -> Placement:
        return rows.sites


class Local(_OverSites):
    """``local(1 + x)``: each column has its own map."""

    marker = "local"

    @staticmethod
    def groups(columns: tuple[str, ...]) -> list[tuple[str, ...]]:
        return [(name,) for name in columns]


class Regimes(_OverSites):
    """``regimes(1 + x)``: the columns share one map."""

    marker = "regimes"

    @staticmethod
    def groups(columns: tuple[str, ...]) -> list[tuple[str, ...]]:
        return [columns]


MARKERS: dict[str, type[Effect]] = {Local.marker: Local, Regimes.marker: Regimes}
