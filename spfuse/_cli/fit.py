"""``spfuse fit``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import pandas as pd

from spfuse._cli.console import Console
from spfuse._cli.folder import (
    POSTERIOR_FILES,
    Writer,
    check_folder,
    draw,
    save_figure,
    stacked,
    with_ids,
    write_results,
)
from spfuse._cli.inputs import read_inputs
from spfuse._cli.parser import given
from spfuse._cli.posterior import posterior_tables, sampled, threshold_of
from spfuse._errors import InputError
from spfuse._io.maps import unused_name
from spfuse._methods.registry import as_method
from spfuse._model import fuse
from spfuse._present.geo import geodataframe, site_table
from spfuse._present.summary.cells import Estimates
from spfuse._report.page import write_report
from spfuse._results.results import FusedResults
from spfuse._util.isolated import _isolated

_MODEL = ("family", "exposure", "offset", "weights", "dispersion", "errors", "missing")


def run(options: Namespace, console: Console) -> None:
    method = _method(options.method or "search", dict(options.option or ()))
    check_folder(options)
    cov_kwds = dict(options.cov_option or ())
    if "groups" in cov_kwds:
        cov_kwds["groups"] = str(cov_kwds["groups"])  # a column may be named 2020
    table, place = read_inputs(options, cov_kwds.get("groups"))
    model = _isolated(fuse, options.formula, table, **place, **given(options, *_MODEL))
    problem = model._design.problem
    threshold = threshold_of(options, model._design)
    files = ["structure.csv"] * problem.is_mixed + ["outliers.csv"] * problem.noise.is_robust
    check_folder(options, [*files, *POSTERIOR_FILES * options.posterior])
    result = model.fit(
        method,
        **given(options, "inference", "cov_type"),
        cov_kwds=cov_kwds or None,
        seed=options.seed,
        n_jobs=options.jobs,
        progress=False if options.quiet else "auto",
    )

    tables = {"coefficients": with_ids(_coefficients(result), "term")}
    if problem.is_mixed:
        tables["structure"] = with_ids(result.structure, "column")
    if problem.noise.is_robust:
        tables["outliers"] = _outliers(result, table, options.site)
    if effects := result.effects:
        parts = {name: part.rename(columns={"segment": "group"}) for name, part in effects.items()}
        tables["effects"] = stacked(parts)
    maps: dict[str, Callable[[], Any]] = {"regions": result.to_geodataframe}
    locations = None
    if (site_map := result._estimate.design.schema.site_map) is not None:
        tables["regions"] = with_ids(site_table(result._estimate))
        _, _, locations = site_map.drawable()
    if locations is not None and locations.shapes is not None:
        maps["dissolved"] = partial(result.to_geodataframe, dissolve=True)
    if not options.posterior:
        write_results(result, tables, maps, locations, options, console)
        return

    posterior = sampled(result, options)
    summary = posterior._summary(threshold, 0.95)
    tables |= posterior_tables(summary)
    maps["regions"] = lambda: geodataframe(result._estimate, summary.fields())
    maps["posterior_borders"] = partial(posterior.to_geodataframe, borders=True)
    more: dict[str, Writer] = {
        "report.html": lambda path: write_report(result, path, options.title, summary),
        "posterior.png": lambda path: save_figure(draw(posterior, value=threshold), [path]),
    }
    write_results(result, tables, maps, locations, options, console, more, f"\n\n{posterior!r}")


def _method(name: str, settings: dict[str, Any]) -> Any:
    method: Any = as_method(name)
    known = [field.name for field in fields(method)]
    if unknown := [setting for setting in settings if setting not in known]:
        raise InputError(
            f"The method {name!r} has no option {unknown[0]!r}. It has {', '.join(known)}."
        )
    return replace(method, **settings)


def _outliers(result: FusedResults, table: pd.DataFrame, site: str | None) -> pd.DataFrame:
    """Each with its row's number, and its site if there is a column of those."""
    outliers = result.outliers
    if site is not None:
        name = unused_name(site, {"weight", "resid"})
        outliers.insert(0, name, table[site].loc[outliers.index])
    return with_ids(outliers, "row")


def _coefficients(result: FusedResults) -> pd.DataFrame:
    """The summary's rows in full: it too leaves untested a difference that the search chose."""
    table = result.params.to_frame("estimate")
    if not result._estimate.shrunken:
        untested = Estimates(result._estimate, 0.05, None).untested
        table["std_err"] = result.bse
        table["statistic"] = result.tvalues.mask(untested)
        table["pvalue"] = result.pvalues.mask(untested)
        table[["lower", "upper"]] = result.conf_int().to_numpy()
    return table
