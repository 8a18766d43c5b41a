"""Categorical effects whose levels fuse: ``levels()`` and ``local(levels())``.

See Rahardiantoro, "Extension of the generalized lasso application in the spatial data analysis",
section 5.2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Block, Kind, Problem
from spfuse._core.topology import Topology, chain_edges
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import AlongAxis, FittedRows, NewRows, Null, at_nodes
from spfuse._design.markers.space import OverCopies
from spfuse._design.regions import by_size
from spfuse._design.sites import Placement
from spfuse._errors import InputError
from spfuse._util.arrays import Bools, Ints
from spfuse._util.limits import LEVEL_EDGES, LEVEL_PAIRS


@dataclass(frozen=True, eq=False)
class Levels(AlongAxis):
    """``levels(job)``: a value for each level, zero at the first."""

    kind, order, _unchanged = Kind.LEVELS, None, "all levels alike"

    def block(self, rows: FittedRows) -> Block:
        pairs = _level_pairs(self.axis, 1)
        return Block(
            self.x(rows),
            rows.codes(self.axis),
            Topology(len(self.axis), pairs, np.ones(len(pairs))),
            pinned=np.zeros(1, np.int32),
            level_edges=np.ones(len(pairs), np.bool_),
            kind=self.kind,
        )

    def number(self, labels: Ints, pinned: Bools) -> Ints:
        """In order of first level, with all that are zero in the baseline's group."""
        return pd.factorize(np.where(pinned, -1, labels))[0].astype(np.int32)

    def param_names(self, labels: Ints) -> list[str]:
        texts = np.array(self.axis.texts, dtype=object)
        groups = (", ".join(texts[labels == group]) for group in range(labels.max() + 1))
        return [f"{self.axis.name}[{group}]" for group in groups]

    def place(self, rows: NewRows) -> Placement:
        return at_nodes(self.axis.find(rows.labels[self.axis.name], "level"))


@dataclass(frozen=True, eq=False)
class LocalLevels(OverCopies):
    """``local(levels(job))``: a value for each level at each site, zero at the first level."""

    kind = Kind.LEVELS_BY_SITE

    @property
    def baseline(self) -> Axis:
        return self.axis

    @property
    def tables(self) -> tuple[str, ...]:
        return ("levels by region",)

    @property
    def note(self) -> str:
        return (
            f"Effects of {self.axis.name} are differences from {self.axis.texts[0]!r} at the same "
            "site. Levels listed under one region share its value, each at the number of sites "
            "shown."
        )

    def alike(self, column: str) -> tuple[str, list[str]]:
        return self.axis.texts[0], self.site_columns

    @property
    def site_columns(self) -> list[str]:
        return [f"{self.axis.name}[T.{text}]" for text in self.axis.texts[1:]]

    def by_site(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.axis), -1)[1:].T

    def block(self, rows: FittedRows) -> Block:
        sites = super().block(rows)
        each_site = np.arange(sites.graph.n_nodes, dtype=np.int32)
        pairs = _level_pairs(self.axis, len(each_site))
        across = (pairs[:, None] * len(each_site) + each_site[:, None]).reshape(-1, 2)
        copies = self._copied(sites, rows)
        edges = np.vstack([copies.graph.edges, across])
        weight = np.r_[copies.graph.weight, np.ones(len(across))]
        return replace(
            copies,
            graph=Topology(copies.graph.n_nodes, edges, weight),
            pinned=each_site,
            level_edges=np.arange(len(edges)) >= len(copies.graph.edges),
        )

    def number(self, labels: Ints, pinned: Bools) -> Ints:
        """The baseline's region first, and the others by size."""
        numbered = np.zeros(len(labels), np.int32)
        numbered[~pinned] = by_size(labels[~pinned]) + 1
        return numbered

    def param_names(self, labels: Ints) -> list[str]:
        return [f"{self.axis.name}[{region}]" for region in range(labels.max() + 1)]

    def place(self, rows: NewRows) -> Placement:
        return self._in_copies(rows, self.axis.find(rows.labels[self.axis.name], "level"))

    def null(self, rest: Problem, block: Block) -> Null:
        levels = np.arange(len(self.axis), dtype=np.int32)
        group = levels.repeat(len(block.pinned))
        dummies = group[block.node, None] == levels[1:]
        constant = replace(rest, z=np.hstack([rest.z, dummies]))
        block = replace(block, x=block.x * dummies.any(axis=1, keepdims=True))
        return Null("each level same everywhere", constant, block, group)

    def _joined(self, maps: list[tuple[Ints, list[Any]]]) -> np.ndarray:
        """A label means the same at every level."""
        labels = [0] * len(maps[0][0]) + [key[r] for regions, key in maps for r in regions]
        return pd.factorize(pd.Series(labels, dtype=object))[0]


def _level_pairs(axis: Axis, sites: int) -> Ints:
    """The levels that may fuse: neighbours if they are ordered, and else all pairs."""
    if axis.ordered:
        return chain_edges(len(axis))
    count = len(axis) * (len(axis) - 1) // 2
    if count > LEVEL_PAIRS or count * sites > LEVEL_EDGES:
        where = f" at each of {sites:,} sites" * (sites > 1)
        raise InputError(
            f"{axis.name} has {len(axis):,} levels, which make {count:,} pairs{where}: too many to "
            "fuse. Group the levels; or, if they have an order, make it an ordered Categorical."
        )
    return np.column_stack(np.triu_indices(len(axis), 1)).astype(np.int32)
