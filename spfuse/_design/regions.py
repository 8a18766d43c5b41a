"""Regions of sites, as users give them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from spfuse._design.sites import Sites
from spfuse._errors import InputError, first_few
from spfuse._formula.scope import column
from spfuse._graph.ids import as_index
from spfuse._util.arrays import Ints

_MOST_NAMED = 12


class MapReader:
    """Reads maps of one model's sites."""

    def __init__(self, table: pd.DataFrame, sites: Sites, rows: np.ndarray) -> None:
        self._table, self._sites, self._rows, self._graph = table, sites, rows, sites.map.graph
        self._with_data = np.unique(sites.node_of_row[rows])

    def read(self, regions: Any) -> tuple[Ints, list[Any]]:
        """Each site's region, and the user's label of each region that has one."""
        node, given = _labelled_nodes(self._table, self._sites, regions)
        return self._label(node, given, self._with_data)

    def read_copies(self, regions: Any, node: Ints, count: int) -> tuple[np.ndarray, list[Any]]:
        """Separate regions in each of ``count`` copies of the map, given each fitted row's node.

        Labels by row may differ between the copies.
        """
        size = self._graph.n_nodes
        site, given = _labelled_nodes(self._table, self._sites, regions)
        shift = size * np.arange(count)[:, None]
        if site is not self._sites.node_of_row or given.groupby(site).nunique().max() <= 1:
            labels, key = self._label(site, given, self._with_data)
            return (labels + shift).ravel(), key
        copy, site = np.divmod(node, size)
        given = given.iloc[self._rows]
        by_copy = np.split(np.argsort(copy, kind="stable"), np.bincount(copy).cumsum()[:-1])
        maps = [self._label(site[at], given.iloc[at], np.unique(site[at]))[0] for at in by_copy]
        return (np.array(maps) + shift).ravel(), []

    def _label(
        self, node: np.ndarray, given: pd.Series, with_data: np.ndarray
    ) -> tuple[Ints, list[Any]]:
        graph = self._graph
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


def _labelled_nodes(
    table: pd.DataFrame, sites: Sites, regions: Any
) -> tuple[np.ndarray, pd.Series]:
    """Pair each label that was given with a node, or with -1."""
    if isinstance(regions, Mapping):
        regions = pd.Series(list(regions.values()), as_index(list(regions)), dtype=object)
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
    if _is_by_row(table, sites, regions):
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


def _is_by_row(table: pd.DataFrame, sites: Sites, regions: pd.Series) -> bool:
    """Whether a Series is on the data's own index, as ``data["state"]`` is, and not by site ID."""
    site_map = sites.map
    if not regions.index.equals(table.index):
        return False
    if site_map.columns.site is None:
        return True
    if regions.name in table.columns and regions.equals(table[regions.name]):
        return True
    return bool((site_map.graph.ids.get_indexer(as_index(regions.index)) < 0).any())


def legend(subject: str, key: list[Any]) -> tuple[str, ...]:
    """A sentence on what the regions' numbers stand for, unless they are the user's own."""
    if key == list(range(len(key))):
        return ()
    named = [(n, label) for n, label in enumerate(key[:_MOST_NAMED]) if label is not None]
    pairs = ", ".join(f"{number} is {first_few([label])}" for number, label in named)
    return (f"{subject} are numbered by size: {pairs}{', and so on' * (len(key) > _MOST_NAMED)}.",)


def by_size(labels: np.ndarray) -> Ints:
    """Renumber regions so that 0 has the most nodes; ties go to the earlier first node."""
    _, first, codes, size = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -size))).astype(np.int32)[codes]
