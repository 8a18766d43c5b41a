"""Regions as users give them and as they see them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from spfuse._arrays import Ints
from spfuse._design.design import Design
from spfuse._design.markers.base import Effect, by_size
from spfuse._errors import InputError, first_few
from spfuse._formula.scope import column
from spfuse._graph.ids import as_index
from spfuse._problem import Partition

_MOST_NAMED = 12


def given_partition(design: Design, regions: Any) -> tuple[Partition, tuple[str, ...]]:
    """The user's regions for each block, and sentences that say what their numbers stand for."""
    schema = design.schema
    if isinstance(regions, Mapping) and not any(key in schema.varying_columns for key in regions):
        regions = pd.Series(list(regions.values()), as_index(list(regions)), dtype=object)
    if not isinstance(regions, Mapping | pd.DataFrame):
        labels, key = _read(design, regions)
        return Partition((labels,) * len(schema.effects)), _legend("Regions", key)

    found = []
    notes: list[str] = []
    for effect in schema.effects:
        labels, key = _read_effect(design, effect, regions)
        found.append(labels)
        notes += _legend(f"Regions of {', '.join(effect.columns)}", key)
    return Partition(tuple(found)), tuple(notes)


def _read_effect(design: Design, effect: Effect, regions: Any) -> tuple[Ints, list[Any]]:
    maps = [_read(design, regions[name]) for name in effect.columns if name in regions]
    if not maps:
        raise InputError(
            f"The regions have no column {effect.columns[0]!r}. Give one for each varying column "
            f"({first_few(design.schema.varying_columns)}), or one Series for all."
        )
    if any(not np.array_equal(labels, maps[0][0]) for labels, _ in maps):
        raise InputError(
            f"{first_few(effect.columns)} share one map in {effect.marker}(), but their regions "
            "differ. Give them the same regions, or use local()."
        )
    return maps[0]


def _read(design: Design, regions: Any) -> tuple[Ints, list[Any]]:
    """Each node's region, and the user's label of each region that has one."""
    graph = design.schema.site_map.graph
    node, given = _labelled_nodes(design, regions)
    codes, distinct = pd.factorize(given)
    usable = (node >= 0) & (codes >= 0)
    node, codes = node[usable], codes[usable]
    labels = np.full(graph.n_nodes, -1)
    labels[node] = codes
    torn = np.unique(node[labels[node] != codes])
    if len(torn):
        raise InputError(
            f"Rows of one site are given different regions, at {first_few(graph.ids[torn])}. "
            "A site, or a location, lies in one region."
        )
    with_data = np.unique(design.sites.node_of_row[design.rows])
    lacking = with_data[labels[with_data] < 0]
    if len(lacking):
        raise InputError(
            f"No region is given for {len(lacking):,} sites with data: "
            f"{first_few(graph.ids[lacking])}. Give each of them a region."
        )
    if (labels < 0).any():  # sites without data join the region that is fewest edges away
        origin = dijkstra(
            _int32_indexed(graph.to_sparse()),
            indices=np.flatnonzero(labels >= 0),
            unweighted=True,
            min_only=True,
            return_predecessors=True,
        )[2]
        labels = np.where(origin >= 0, labels[np.maximum(origin, 0)], labels)
    numbered = by_size(labels)
    code_of_region = labels[np.unique(numbered, return_index=True)[1]]
    return numbered, [distinct[code] if code >= 0 else None for code in code_of_region]


def _int32_indexed(matrix: Any) -> Any:
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return matrix


def _labelled_nodes(design: Design, regions: Any) -> tuple[np.ndarray, pd.Series]:
    """Pair each label that was given with a node, or with -1."""
    table, sites = design.table, design.sites
    if isinstance(regions, Hashable):
        column(table, regions, "The regions column")
        return sites.node_of_row, table[regions]
    if not isinstance(regions, pd.Series):
        if np.shape(regions) != (len(table),):
            raise InputError(
                "regions must be a column's name, a Series or dict by site ID, a DataFrame like "
                f"result.regions, or one label for each of the {len(table):,} rows, but got a "
                f"{type(regions).__name__} of shape {np.shape(regions)}."
            )
        return sites.node_of_row, pd.Series(regions)
    if _is_by_row(design, regions):
        return sites.node_of_row, regions
    if regions.index.equals(sites.shown_index):
        return sites.shown, regions
    if sites.map.has_ids:
        return sites.map.find(as_index(regions.index), "the regions' index"), regions
    if not table.index.is_unique:
        raise InputError(
            "The data's index repeats, so regions cannot be matched to it. Give a column's name."
        )
    rows = as_index(table.index).get_indexer(as_index(regions.index))
    return np.append(sites.node_of_row, -1)[rows], regions


def _is_by_row(design: Design, regions: pd.Series) -> bool:
    """Whether a Series is on the data's own index, as ``data["state"]`` is, and not by site ID."""
    table, site_map = design.table, design.schema.site_map
    if not regions.index.equals(table.index):
        return False
    if site_map.columns.site is None:
        return True
    if regions.name in table.columns and regions.equals(table[regions.name]):
        return True
    return bool((site_map.graph.ids.get_indexer(as_index(regions.index)) < 0).any())


def _legend(subject: str, key: list[Any]) -> tuple[str, ...]:
    if key == list(range(len(key))):
        return ()
    named = [(n, label) for n, label in enumerate(key[:_MOST_NAMED]) if label is not None]
    pairs = ", ".join(f"{number} is {first_few([label])}" for number, label in named)
    return (f"{subject} are numbered by size: {pairs}{', and so on' * (len(key) > _MOST_NAMED)}.",)
