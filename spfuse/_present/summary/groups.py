"""The groups of sites that a ``regimes()`` makes, and their tables in a summary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spfuse._inference.estimate.record import Estimate
from spfuse._present.summary.cells import Estimates, count, number, table
from spfuse._present.summary.tables import Table
from spfuse._util.arrays import Floats, Ints
from spfuse._util.words import counted

_MOST_MEMBERS = 25


@dataclass(frozen=True, eq=False)
class Groups:
    """The estimate of one ``regimes()``. Group 0 has the most sites."""

    columns: tuple[str, ...]
    labels: Ints  # (n_sites,)
    size: np.ndarray  # (n_groups,)
    patches: np.ndarray  # (n_groups,) how many connected pieces each is in
    positions: np.ndarray  # (n_groups, k) of the parameters, or -1 where pinned at zero
    estimate: Floats  # (n_groups, k)
    subject: str  # what tells it from the formula's other maps; empty if there are none

    def coefficient(self, fit: Estimate, j: int) -> pd.DataFrame:
        """Column j in each group, with 95% limits unless the fit is shrunken."""
        columns = {"sites": self.size, "estimate": self.estimate[:, j]}
        if not fit.shrunken:
            limits = np.vstack([fit.inference.intervals(0.05), [0, 0]])[self.positions[:, j]]
            columns |= {"lower": limits[:, 0], "upper": limits[:, 1]}
        return pd.DataFrame(columns)


def site_groups(fit: Estimate) -> list[Groups]:
    """One for each ``regimes()`` that is not zero everywhere."""
    found, layout, schema = [], fit.layout, fit.design.schema
    for b, effect in enumerate(schema.effects):
        if "groups" not in effect.tables or set(effect.columns) <= set(fit.predictor.absent):
            continue
        labels, positions = layout.labels[b], layout.positions(b)
        patch = fit.design.problem.blocks[b].graph.regions(labels)
        patches = np.bincount(labels[np.unique(patch, return_index=True)[1]])
        estimate = np.append(fit.params, 0.0)[positions]
        alone = len(effect.columns) == len(schema.site_columns)
        subject = "" if alone else f" of {effect.columns[0]}" + ", ..." * (len(effect.columns) > 2)
        subject += f" and {effect.columns[1]}" if subject and len(effect.columns) == 2 else ""
        size = np.bincount(labels)
        found.append(Groups(effect.columns, labels, size, patches, positions, estimate, subject))
    return found


def group_tables(estimates: Estimates, groups: Groups) -> Iterator[Table]:
    """A table for each of the largest groups, and one for the spread of the rest."""
    assert estimates.fit.graph is not None
    ids, total = estimates.fit.graph.ids, len(groups.size)
    listed = estimates.listed(total)
    bodies = [
        [
            [estimates.flagged(f"{name}[{g}]", i), *estimates.cells(i)]
            for name, i in zip(groups.columns, groups.positions[g], strict=True)
        ]
        for g in range(listed)
    ]
    # One header, as wide as the cells of any group, lines the tables up.
    rows = [["", *estimates.header], *(row for body in bodies for row in body)]
    header = [cells[0].rjust(max(map(len, cells))) for cells in zip(*rows, strict=True)]
    for g, body in enumerate(bodies):
        title = f"Group {g}{groups.subject}: {_extent(groups.size[g], groups.patches[g])}"
        members = ids[groups.labels == g] if groups.size[g] <= _MOST_MEMBERS else []
        yield table(title, header, body, ", ".join(map(str, members)))
    if listed < total:
        size, patches = groups.size[listed:], groups.patches[listed:]
        body = [["sites", *map(count, np.quantile(size, [0, 0.5, 1]))]]
        for name, column in zip(groups.columns, groups.estimate[listed:].T, strict=True):
            body.append([name, *map(number, np.quantile(column, [0, 0.5, 1]))])
        which = f"Groups {listed} to {total - 1}" if len(size) > 1 else f"Group {listed}"
        title = f"{which}{groups.subject}: {_extent(size.sum(), patches.sum())}"
        yield table(title, ["", "min", "median", "max"], body)


def _extent(sites: int, patches: int) -> str:
    pieces = "one patch" if patches == 1 else f"{patches:,} separate patches"
    return counted(int(sites), "site") + f" in {pieces}" * int(sites > 1)
