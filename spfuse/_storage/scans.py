"""Scans of counts and of coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from spfuse._scan.counts import models
from spfuse._scan.counts.periods import Periods
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.counts.search import CountSearch
from spfuse._scan.regression.results import RegressionScanResults
from spfuse._scan.regression.search import Rows
from spfuse._scan.results import ScanResults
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
_COLUMNS = {"members", "size", "statistic", "pvalue", "significant"}


def write_count_scan(result: CountScanResults, data: bool) -> dict[str, Any]:
    times, rows = result._times, None
    if data and not isinstance(result, CountScanWithoutData):
        null = result._search.null
        rows = {
            "site": result._sites.site_of_row,
            "windows": _write_windows(result._search.windows),
            "model": next(name for name, kind in _NULLS.items() if type(null) is kind),
            "observed": null.observed,
            "expected": null.expected,
            "scored": null.values,
            "scored_means": null.means,
        }
    return {
        **_write_scan(result),
        "counts": result._name,
        "model": result._model,
        "total": result._total,
        "direction": result._direction,
        "given_total": bool(result._given_total),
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
    result = _read_scan(entry, CountScanResults if data else CountScanWithoutData)
    axis = periods["axis"].maybe(read_axis)
    count = 1 if axis is None else len(axis)
    first = periods["first"].indices(count, None)
    last = periods["last"].indices(count, len(first))
    result._times = Periods(axis, periods["position"].floats(count), first, last)
    result._name, result._model = entry["counts"].text(), entry["model"].text()
    result._total, result._direction = entry["total"].number(), entry["direction"].text()
    result._given_total = entry["given_total"].flag()
    if data:
        # A result reads its null's tables, and never draws from it again.
        null, n_sites = object.__new__(data["model"].choice(_NULLS)), result._sites.n_sites
        null.observed, null.expected, null.values, null.means = (
            data[name].floats(n_sites, count)
            for name in ("observed", "expected", "scored", "scored_means")
        )
        null.total, windows = result._total, _read_windows(data["windows"], result)
        result._search = CountSearch(null, windows, result._times, result._direction)
    return result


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
    data = entry["data"]
    result = _read_scan(entry, RegressionScanResults if data else RegressionScanWithoutData)
    result._formula, result._adjusters = entry["formula"].text(), entry["adjusters"].texts()
    result._staged, result._overlap = entry["staged"].flag(), entry["overlap"].flag()
    result.skipped, result.params = read_table(entry["skipped"]), read_series(entry["params"])
    result.sequential_params = read_series(entry["sequential_params"], len(result.params))
    result.bse, n_sites = read_series(entry["bse"], len(result.params)), result._sites.n_sites
    result.local_params = read_table(entry["local_params"], n_sites)
    result.nobs, result.df_resid = entry["nobs"].whole(), entry["df_resid"].whole(-(2**31))
    if data:
        n, result._windows = result.nobs, _read_windows(data["windows"], result)
        result._rows = Rows(
            data["response"].floats(n),
            data["design"].floats(n, None),
            data["root_weights"].floats(n),
            data["used_site"].indices(n_sites, n),
            n_sites,
        )
        result.fittedvalues = read_series(data["fittedvalues"], n)
        result.resid = read_series(data["resid"], n)
    return result


def _write_scan(result: ScanResults) -> dict[str, Any]:
    return {
        "graph": write_graph(result._sites.graph),
        "locations": write_locations(result._sites.locations),
        "clusters": write_table(result.clusters),
        "null": result.null,
        "null_per_cluster": result.null.ndim == 2,
        "alpha": result.alpha,
        "statistic": result._statistic,
        "n_windows": result.n_windows,
        "n_skipped": result.n_skipped,
        "skip_reason": result._skip_reason,
        "windows": result._windows_text,
        "mode": result._mode,
        "notes": result._data_notes,
    }


def _read_scan(entry: Entry, kind: type) -> Any:
    result: Any = object.__new__(kind)
    graph, site = read_graph(entry["graph"]), np.zeros(0, np.int32)
    if entry["data"]:
        site = entry["data"]["site"].indices(graph.n_nodes, None, least=-1)
    locations = entry["locations"].maybe(read_locations, graph.n_nodes)
    result._sites = ScanSites(site, graph.ids, locations, graph, ())
    result.clusters = clusters = read_table(entry["clusters"])
    entry["clusters"].must(set(clusters) >= _COLUMNS, "have the columns of clusters")
    known = all((result._members(i) >= 0).all() for i in range(len(clusters)))
    entry["clusters"].must(known, "have members that are sites")
    shape = (None, len(clusters)) if entry["null_per_cluster"].flag() else (None,)
    result.null, result.alpha = entry["null"].floats(*shape, finite=False), entry["alpha"].number()
    result.n_windows, result.n_skipped = entry["n_windows"].whole(), entry["n_skipped"].whole()
    result._statistic, result._skip_reason = entry["statistic"].text(), entry["skip_reason"].text()
    result._windows_text, result._mode = entry["windows"].text(), entry["mode"].text()
    result._data_notes = entry["notes"].texts()
    return result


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


def _read_windows(entry: Entry, result: ScanResults) -> Windows:
    """Sizes are worked out from the steps, since a kernel fills that many members unchecked."""
    n_sites, count = result._sites.n_sites, result.n_windows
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
        result._windows_text,
        entry["shape"].maybe(Entry.text),
    )
