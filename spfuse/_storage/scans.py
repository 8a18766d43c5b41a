"""Scans of counts and of coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from spfuse._scan.counts import models
from spfuse._scan.counts.periods import Periods
from spfuse._scan.counts.results import CountDesign, CountScanResults, CountTables
from spfuse._scan.regression.results import ClusterEffects, RegressionScanResults
from spfuse._scan.regression.search import Rows
from spfuse._scan.results import FIRST_COLUMNS, ScanRecord, ScanResults
from spfuse._scan.sites import ScanSites
from spfuse._scan.windows.sums import Windows
from spfuse._storage.entries import Entry
from spfuse._storage.places import read_graph, read_locations, write_graph, write_locations
from spfuse._storage.rowless import CountScanWithoutData, RegressionScanWithoutData
from spfuse._storage.schemas import read_axis, write_axis
from spfuse._storage.values import read_series, read_table, write_series, write_table

_NULLS: dict[str, Any] = {
    "expectation": models.ExpectationPoisson,
    "poisson": models.PopulationPoisson,
    "permutation": models.Permutation,
    "bernoulli": models.Bernoulli,
    "negative_binomial": models.ExpectationNegativeBinomial,
}


def write_count_scan(result: CountScanResults, data: bool) -> dict[str, Any]:
    design, times, rows = result._design, result._times, None
    if data and not isinstance(result, CountScanWithoutData):
        null = result._counts
        rows = {
            "site": result._sites.site_of_row,
            "windows": _write_windows(null.windows),
            "model": next(name for name, kind in _NULLS.items() if null.model is kind),
            "observed": null.observed,
            "expected": null.expected,
            "scored": null.values,
            "scored_means": null.means,
        }
    return {
        **_write_scan(result),
        "counts": design.name,
        "model": design.model,
        "total": design.total,
        "direction": design.direction,
        "given_total": design.given_total,
        "periods": {
            "axis": write_axis(times.axis),
            "position": times.position,
            "first": times.first,
            "last": times.last,
        },
        "data": rows,
    }


def read_count_scan(entry: Entry) -> CountScanResults:
    data, periods = entry["data"], entry["periods"]
    record = _read_scan(entry)
    axis = periods["axis"].maybe(read_axis)
    count = 1 if axis is None else len(axis)
    first = periods["first"].indices(count, None)
    last = periods["last"].indices(count, len(first))
    design = CountDesign(
        periods=Periods(axis, periods["position"].floats(count), first, last),
        name=entry["counts"].text(),
        model=entry["model"].text(),
        total=entry["total"].number(),
        direction=entry["direction"].text(),
        given_total=entry["given_total"].flag(),
    )
    if not data:
        return CountScanWithoutData(record, design, None)
    model, names = data["model"].choice(_NULLS), ("observed", "expected", "scored", "scored_means")
    tables = [data[name].floats(record.sites.n_sites, count) for name in names]
    windows = _read_windows(data["windows"], record)
    return CountScanResults(record, design, CountTables(windows, model, *tables))


def write_coefficient_scan(result: RegressionScanResults, data: bool) -> dict[str, Any]:
    rows = None
    if data and not isinstance(result, RegressionScanWithoutData):
        rows = {
            "site": result._sites.site_of_row,
            "windows": _write_windows(result._windows),
            "response": result._rows.y,
            "design": result._rows.design,
            "root_weights": result._rows.root_weight,
            "used_site": result._rows.site,
            "fittedvalues": write_series(result.fittedvalues),
            "resid": write_series(result.resid),
        }
    return {
        **_write_scan(result),
        "formula": result._formula,
        "adjusters": result._adjusters,
        "staged": result._staged,
        "overlap": result._overlap,
        "skipped": write_table(result.skipped),
        "sequential_params": write_series(result.sequential_params),
        "params": write_series(result.params),
        "bse": write_series(result.bse),
        "local_params": write_table(result.local_params),
        "nobs": result.nobs,
        "df_resid": result.df_resid,
        "data": rows,
    }


def read_coefficient_scan(entry: Entry) -> RegressionScanResults:
    data, record, params = entry["data"], _read_scan(entry), read_series(entry["params"])
    n_sites, n = record.sites.n_sites, entry["nobs"].whole()
    effects = ClusterEffects(
        entry["formula"].text(),
        entry["adjusters"].texts(),
        entry["staged"].flag(),
        entry["overlap"].flag(),
        read_table(entry["skipped"]),
        read_series(entry["sequential_params"], len(params)),
        params,
        read_series(entry["bse"], len(params)),
        read_table(entry["local_params"], n_sites),
        n,
        entry["df_resid"].whole(-(2**31)),
    )
    if not data:
        return RegressionScanWithoutData(record, effects, None)
    windows = _read_windows(data["windows"], record)
    rows = Rows(
        data["response"].floats(n),
        data["design"].floats(n, None),
        data["root_weights"].floats(n),
        data["used_site"].indices(n_sites, n),
        n_sites,
    )
    fitted, resid = read_series(data["fittedvalues"], n), read_series(data["resid"], n)
    return RegressionScanResults(record, effects, (rows, windows, fitted, resid))


def _write_scan(result: ScanResults) -> dict[str, Any]:
    return {
        "graph": write_graph(result._sites.graph),
        "locations": write_locations(result._sites.locations),
        "clusters": write_table(result.clusters),
        "null": result.null,
        "null_per_cluster": result.null.ndim == 2,
        "alpha": result.alpha,
        "statistic": result._record.statistic,
        "n_windows": result.n_windows,
        "n_skipped": result.n_skipped,
        "skip_reason": result._record.skip_reason,
        "windows": result._record.windows,
        "mode": result._mode,
        "notes": result._record.notes,
    }


def _read_scan(entry: Entry) -> ScanRecord:
    graph, site = read_graph(entry["graph"]), np.zeros(0, np.int32)
    if entry["data"]:
        site = entry["data"]["site"].indices(graph.n_nodes, None, least=-1)
    locations = entry["locations"].maybe(read_locations, graph.n_nodes)
    sites, clusters = (
        ScanSites(site, graph.ids, locations, graph, ()),
        read_table(entry["clusters"]),
    )
    entry["clusters"].must(set(clusters) >= set(FIRST_COLUMNS), "have the columns of clusters")
    known = all((sites.numbers(members) >= 0).all() for members in clusters["members"])
    entry["clusters"].must(known, "have members that are sites")
    shape = (None, len(clusters)) if entry["null_per_cluster"].flag() else (None,)
    return ScanRecord(
        sites,
        clusters,
        entry["null"].floats(*shape, finite=False),
        entry["alpha"].number(),
        entry["statistic"].text(),
        entry["n_windows"].whole(),
        entry["n_skipped"].whole(),
        entry["skip_reason"].text(),
        entry["windows"].text(),
        entry["mode"].text(),
        entry["notes"].texts(),
    )


def _write_windows(windows: Windows) -> dict[str, Any]:
    return {
        "shape": windows.shape,
        "site": windows.site,
        "source": windows.source,
        "target": windows.target,
        "is_window": windows.window >= 0,
        "center": windows.center,
        "radius": windows.radius,
    }


def _read_windows(entry: Entry, record: ScanRecord) -> Windows:
    """Sizes are worked out from the steps, since a kernel fills that many members unchecked."""
    n_sites, count = record.sites.n_sites, record.n_windows
    site = entry["site"].indices(n_sites, None)
    steps = len(site)
    source = entry["source"].indices(steps + 1, steps)
    target = entry["target"].indices(steps + 1, steps, least=1)
    is_window = entry["is_window"].bools(steps)
    entry.must(steps and is_window.sum() == count, "have a step for each window")

    # Each step extends the set that the last step before it left in its source slot.
    order, step = np.argsort(target, kind="stable"), np.arange(steps)
    written = target[order].astype(np.int64) * steps + order
    before = order[np.searchsorted(written, source.astype(np.int64) * steps + step) - 1]
    extends = source > 0
    entry.must(((target[before] == source) & (before < step))[extends].all(), "read filled slots")
    parent, size = np.append(np.where(extends, before, steps), steps), np.append(np.ones(steps), 0)
    while (parent < steps).any():
        size, parent = size + size[parent], parent[parent]
    return Windows(
        site,
        source,
        target,
        np.where(is_window, np.cumsum(is_window) - 1, -1).astype(np.int32),
        int(target.max()) + 1,
        size[:-1][is_window].astype(np.int32),
        entry["center"].indices(n_sites, count, least=-1),
        entry["radius"].floats(count, finite=False),
        record.windows,
        entry["shape"].maybe(Entry.text),
    )
