"""The sites of a scan, read from the user's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.checks import usable_rows
from spfuse._design.positions import SiteColumns
from spfuse._design.sites import find_sites, restricted
from spfuse._errors import InputError, warn
from spfuse._graph.graph import Graph
from spfuse._graph.locations import Locations
from spfuse._util.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class ScanSites:
    """The sites that have rows, numbered in a way that does not depend on the rows' order."""

    site_of_row: Ints  # for every row of the table; -1 where it does not say where it is
    ids: pd.Index
    locations: Locations | None  # None where there is only a graph
    graph: Graph  # on these sites alone
    notes: tuple[str, ...]

    @property
    def n_sites(self) -> int:
        return len(self.ids)

    def numbers(self, ids: Any) -> np.ndarray:
        """The number of each of these sites, or -1 for an ID that is not one."""
        return self.ids.get_indexer(pd.Index(ids, tupleize_cols=False))


def complete_rows(
    table: pd.DataFrame, place: Mapping[str, Any], absent: Mapping[str, Bools], missing: str
) -> tuple[Bools, ScanSites, tuple[str, ...]]:
    """The rows that have a site and nothing ``absent``, their sites, and a note on the others."""
    sites = read_sites(table, **place)
    absent = {**absent, "the site or its location": sites.site_of_row < 0}
    kept, note = usable_rows(absent, missing, table.index)
    if note is None:
        return kept, sites, ()
    warn(note)
    # A site that has lost all its rows is in no window.
    return kept, read_sites(table[kept], **place), (note,)


def read_sites(
    table: pd.DataFrame,
    *,
    site: Any = None,
    coords: Any = None,
    lonlat: Any = None,
    graph: Any = None,
) -> ScanSites:
    """Number the sites that have rows and, where there are locations, a location."""
    found = find_sites(table, SiteColumns.from_options(site, coords, lonlat), graph)
    whole, positions, node = found.map.graph, found.map.positions, found.node_of_row
    kept = np.bincount(node[node >= 0], minlength=whole.n_nodes) > 0
    notes = list(found.notes)
    if not kept.all():
        notes.append(
            f"No row is on {(~kept).sum():,} of the graph's {len(kept):,} sites; they are in no "
            "window, and connect none."
        )
    if positions is not None:
        kept &= positions.known
    if kept.sum() < 2:
        raise InputError(
            f"A scan needs at least two sites, but the rows are on {kept.sum()}. Check the site "
            "column and the coordinates."
        )
    number = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
    locations = None if positions is None else positions.at(np.flatnonzero(kept))
    part = restricted(whole._topology, kept)
    ids = whole.ids[kept].rename(site)
    site_of_row = np.append(number, np.int32(-1))[node]
    return ScanSites(site_of_row, ids, locations, Graph(ids, part), tuple(notes))
