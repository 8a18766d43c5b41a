"""``spfuse scan``: of coefficients if given a formula, and else of counts."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

from spfuse._cli.console import Console
from spfuse._cli.folder import check_folder, with_ids, write_results
from spfuse._cli.inputs import read_inputs
from spfuse._cli.parser import given
from spfuse._errors import InputError
from spfuse._scan.counts.scan import scan_counts
from spfuse._scan.regression.scan import scan
from spfuse._util.isolated import _isolated

_SHARED = ("max_radius", "max_sites", "max_share", "population", "shape", "missing")
_OF_COEFFICIENTS = ("adjust", "weights", "stages", "no_overlap")
_OF_COUNTS = ("time", "model", "expected", "dispersion", "direction", "windows", "max_duration")


def run(options: Namespace, console: Console) -> None:
    has_formula = "~" in options.formula
    if misplaced := list(given(options, *(_OF_COUNTS if has_formula else _OF_COEFFICIENTS))):
        needs = "a column of counts, not a formula" if has_formula else 'a formula, like "y ~ x"'
        raise InputError(f"--{misplaced[0].replace('_', '-')} is for a scan of {needs}.")
    check_folder(options)
    table, place = read_inputs(options)
    described = given(options, *_SHARED, *_OF_COUNTS, "adjust", "weights")
    make: Callable[..., Any] = scan if has_formula else scan_counts
    result = _isolated(make, options.formula, table, **place, **described).fit(
        **given(options, "n_sim", "alpha", "max_clusters", "stages"),
        **({"overlap": False} if options.no_overlap else {}),
        seed=options.seed,
        n_jobs=options.jobs,
        progress=False if options.quiet else "auto",
    )

    clusters = result.clusters.set_axis(pd.RangeIndex(1, len(result.clusters) + 1))
    clusters["members"] = ["; ".join(map(str, ids)) for ids in clusters.pop("members")]
    tables = {"clusters": with_ids(clusters, "cluster")}
    sites = result.membership.to_frame()
    if has_formula:
        estimates = {"estimate": result.params, "std_err": result.bse}
        estimates["sequential"] = result.sequential_params
        tables["coefficients"] = with_ids(pd.DataFrame(estimates), "term")
        sites = sites.join(result.local_params.rename(columns={name: f"{name}_" for name in sites}))
    tables["regions"] = with_ids(sites)
    maps = {"regions": result.to_geodataframe}
    write_results(result, tables, maps, result._sites.locations, options, console)
