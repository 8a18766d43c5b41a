"""``--posterior``: its flags, and the files that it adds to a fit's."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

from spfuse._cli.folder import stacked, with_ids
from spfuse._cli.parser import given
from spfuse._design.design import Design
from spfuse._errors import InputError, first_few
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._results.posterior import Posterior
from spfuse._results.results import FusedResults


def need_flag(options: Namespace, flag: str, *names: str) -> None:
    """Refuse options that would do nothing without ``flag``."""
    if not getattr(options, flag) and (stray := list(given(options, *names))):
        raise InputError(f"--{stray[0]} has no effect without --{flag}. Add that, or leave it out.")


def threshold_of(options: Namespace, design: Design) -> dict[str, float] | None:
    """Each column's, once the posterior's flags are known to suit the model."""
    need_flag(options, "posterior", "draws", "scale", "threshold")
    columns, family = design.schema.site_columns, design.problem.family
    if options.scale == "rate" and not family.ratio:
        raise InputError("--scale rate is for counts and binary outcomes. Use linear or relative.")
    if options.threshold is None:
        return None
    if not columns:
        raise InputError("--threshold is for maps, and nothing in this model varies over sites.")
    if family.ratio and options.scale is None:
        raise InputError(
            "Say what --threshold is: add --scale relative for a relative risk, --scale rate for a "
            "rate or a ratio, or --scale linear for a coefficient."
        )
    return _by_column(dict(options.threshold), columns)


def _by_column(named: dict[str | None, float], columns: Collection[str]) -> dict[str, float]:
    if unknown := [name for name in named if name is not None and name not in columns]:
        raise InputError(
            f"--threshold names {first_few(unknown)}, but the columns that vary over sites are "
            f"{first_few(columns, 10)}."
        )
    values = {name: named.get(name, named.get(None)) for name in columns}
    return {name: value for name, value in values.items() if value is not None}


def sampled(result: FusedResults, options: Namespace) -> Posterior:
    """The posterior, on the scale that was asked for."""
    posterior = result.posterior(
        **given(options, "draws"),
        seed=options.seed,
        n_jobs=options.jobs,
        progress=False if options.quiet else "auto",
    )
    scales: dict[Any, Any] = {"rate": Posterior.rates, "relative": Posterior.relative}
    rescaled = scales.get(getattr(options, "scale", None))
    return rescaled(posterior) if rescaled else posterior


def posterior_tables(summary: PosteriorSummary) -> dict[str, pd.DataFrame]:
    posterior, tables = summary.posterior, {}
    if summary.map_of:
        tables["sites"] = with_ids(summary.fit.by_site(summary.node_table()))
        tables["borders"] = with_ids(summary.borders)
    if summary.effects:
        tables["effects"] = stacked(summary.effects)
    tables["regions"] = with_ids(posterior.n_regions)
    tables["parameters"] = with_ids(posterior.parameters(summary.level), "term")
    tables["diagnostics"] = with_ids(posterior._diagnostics[["r_hat", "ess"]], "quantity")
    return {f"posterior_{name}": table for name, table in tables.items()}
