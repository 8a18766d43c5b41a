"""What a fused lasso tells of its penalties: their details, one tuning table, and notes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spfuse._methods import tuning
from spfuse._methods.criteria import REFITTED, TITLES
from spfuse._methods.lasso.penalties import Penalties
from spfuse._methods.lasso.solver.penalty_graph import PenaltyGraph
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Floats


def lam_names(layout: PenaltyGraph, times: Sequence[str]) -> list[str]:
    """What each term's lam is called. Several time effects go by their columns, or by number."""
    terms = range(1, layout.n_times + 1)
    names = [f"time_lam[{time}]" if len(terms) > 1 else "time_lam" for time in times or terms]
    return ["lam", *("lam" if (layout.term == t).all() else names[t - 1] for t in terms)]


def lam_details(
    names: Sequence[str], penalties: Penalties, tops: Floats, first: int
) -> dict[str, float | int | str]:
    """The lam of each term from the ``first``, and the least lam that fuses that term."""
    terms = range(first, len(tops))
    details: dict[str, float | int | str] = {}
    if len(set(penalties.lams[first:])) == 1:
        details["lam"] = penalties.lams[first]
    else:
        details |= {names[term]: penalties.lams[term] for term in terms}
    if penalties.by_period:
        details["median period lam"] = float(np.median(penalties.by_period))
    if penalties.alpha is not None:
        details["alpha"] = penalties.alpha
    return details | {names[t].replace("lam", "lam_max", 1): float(tops[t]) for t in terms}


def joined_table(names: Sequence[str], tables: dict[int, Table]) -> dict[str, Any]:
    """One table, which names the ``penalty`` that each row varied if there are several."""
    parts = [table for _, table in sorted(tables.items())]
    joined = {
        name: np.concatenate([t.get(name, np.full(len(t["lam"]), np.nan)) for t in parts])
        for name in parts[0]
    }
    if len(parts) == 1:
        return tuning.finished(joined)
    varied = [names[term] for term in sorted(tables) for _ in tables[term]["lam"]]
    return {"penalty": varied} | tuning.finished(joined)


def tuning_notes(
    names: Sequence[str], tables: dict[int, Table], criterion: str, folds: int, lam_given: bool
) -> Iterator[str]:
    """A note on each term that was tuned."""
    by = TITLES[criterion]
    by = f"{folds}-fold {by}" if criterion in ("cv", "spatial") else by
    for term, table in sorted(tables.items()):
        tuned, lam, chosen = [names[term]], table["lam"], table["chosen"]
        if len(np.unique(table.get("alpha", []))) > 1:
            tuned = ["alpha"] if lam_given else ["lam", "alpha"]
        each = " for each period" if "period" in table else ""
        note = tuning.how_chosen(tuned, len(lam) // chosen.sum(), by, each)
        if lam.min() < lam.max() and (least := np.count_nonzero(lam[chosen] == lam.min())):
            note += " The smallest was the best" + (f" in {least:,} periods" if each else "")
            note += ", so the data ask for little or no fusion."
            if criterion not in REFITTED:
                note += " Tied responses have that effect too: set max_df, or use 'cv'."
        yield note + tuning.excluded(table)
