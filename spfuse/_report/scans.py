"""What the report of a scan says and shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_rgb

from spfuse._present.plots.scans import GROUND, cluster_colours
from spfuse._present.summary.cells import number
from spfuse._report import maps
from spfuse._report.parts import Page, paragraph, pictures, side_by_side, tables
from spfuse._util.words import counted, labels

if TYPE_CHECKING:
    from spfuse._scan.results import ScanResults


def describe_scan(page: Page, result: ScanResults) -> str:
    """Fill the page, and return a title for it."""
    found = int(result.clusters["significant"].sum())
    formula = getattr(result, "_formula", None)
    subject = formula or dict(result._header_rows())["Counts"]
    sought = "the regression differs" if formula else f"the rate of {subject} differs"
    opening = (
        f"A scan of {counted(result._sites.n_sites, 'site')} for clusters: groups of sites where "
        f"{sought} from the rest by more than chance allows. It tried "
        f"{counted(result.n_windows, 'group')}, and found "
        f"{counted(found, 'significant cluster')} at the {100 * result.alpha:g}% level."
    )
    lines = (paragraph(line, "formula") for line in result._heading())
    page.section("", [paragraph(opening, "lead"), *lines])
    page.section("Map", _map(page, result))
    page.section("Against chance", _null(result))
    page.section("Summary", [tables(result.summary())])
    return f"Clusters in {subject}"


def _map(page: Page, result: ScanResults) -> Iterator[str]:
    sites, rows = result._sites, result.clusters.to_dict("records")
    canvas = maps.add_geometry(page, sites.graph, sites.locations, 0)
    inside = np.zeros((sites.n_sites, len(rows) + 1), np.bool_)
    # Where clusters overlap, the significant and then the earlier gives the colour.
    order = sorted(range(len(rows)), key=lambda i: not rows[i]["significant"])
    for place, i in enumerate(order):
        inside[result._members(i), place] = True
    overlaps, cell = np.unique(inside, axis=0, return_inverse=True)
    held = [[order[place] for place in np.flatnonzero(one)] for one in overlaps]
    tints = [cluster_colours(i + 1, row["significant"])[1] for i, row in enumerate(rows)]
    lines = [_cluster_lines(result, i, row) for i, row in enumerate(rows)]
    colours = np.array([tints[one[0]] if one else to_rgb(GROUND) for one in held])
    texts = ["\n".join(line for i in one for line in lines[i]) or "in no cluster" for one in held]
    spec = {"frames": [maps.frame("", cell, np.arange(len(held)), colours, texts)], "first": 0}
    key = maps.swatches([(tint, ", ".join(one)) for tint, one in zip(tints, lines, strict=True)])
    yield paragraph(maps.HOW_TO_USE)
    yield side_by_side(
        [page.figure("Clusters, in the order found", spec | {"outlined": True}, key)]
    )
    yield paragraph(canvas.note, "note")


def _cluster_lines(result: ScanResults, i: int, row: dict[Any, Any]) -> list[str]:
    test = result._test_name(i)
    lines = [
        f"cluster {i + 1}" + f" ({test})" * bool(test) + f": {counted(row['size'], 'site')}",
        f"p = {row['pvalue']:.3g}" + ", not significant" * (not row["significant"]),
    ]
    if (periods := result._periods()) is not None:
        span = " to ".join(dict.fromkeys(labels([row["start"], row["end"]])))
        lines.append(f"{periods.name} {span}")
    if "observed" in row:
        lines.append(f"{row['observed']:,} cases against {row['expected']:,.2f} expected")
    elif row["significant"]:
        suffix, params = f"[cluster {i + 1}]", getattr(result, "params", {})
        lines += [
            f"{name.removesuffix(suffix)} differs by {number(value)}"
            for name, value in params.items()
            if name.endswith(suffix)
        ]
    return lines


def _null(result: ScanResults) -> Iterator[str]:
    if result.clusters.empty:
        return
    tests = {result._test_name(i) for i in range(len(result.clusters))}
    count = 1 + len(tests) + (result._periods() is not None)
    yield paragraph(
        f"The scan was repeated on {result.n_sim:,} replicates: data made up to hold no cluster. "
        "A real cluster stands out to the right of the best that they gave."
    )
    yield pictures(lambda axes: result.plot(ax=axes), count, skip=1)
