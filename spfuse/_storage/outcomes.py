"""What a method found, and how it was tuned."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Convex, Outcome, Partition, Shrunken, Tree
from spfuse._design.design import Schema
from spfuse._storage import problems, values
from spfuse._storage.entries import Entry
from spfuse._storage.problems import read_family, write_family
from spfuse._storage.schemas import node_count


def write_outcome(outcome: Outcome) -> dict[str, Any]:
    partition, convex = outcome.partition, outcome.convex
    return {
        "title": outcome.title,
        "regions": partition.labels,
        "zero": partition.pinned,
        "knots": partition.knots,
        "penalised_df": outcome.shrunken and outcome.shrunken.df,
        "converged": bool(outcome.converged),
        "tuning": values.write_table(pd.DataFrame(dict(outcome.tuning))),
        "details": {name: values.write_value(value) for name, value in outcome.details.items()},
        "notes": outcome.notes,
        "family": write_family(outcome.family),
        "trees": [{"edges": t.edges, "weights": t.weight, "group": t.group} for t in outcome.trees],
        "objective": convex
        and {
            "sparsity": convex.sparsity,
            "standardize": bool(convex.standardize),
            "lam_by_period": convex.by_period,
            "minimiser": convex.minimiser,
        },
    }


def read_outcome(entry: Entry, schema: Schema, estimate: Shrunken) -> Outcome:
    sizes = [len(value) for value in estimate.values]
    labels = tuple(map(problems.read_labels, entry["regions"].each(len(sizes)), sizes))
    zero = tuple(map(Entry.bools, entry["zero"].each(len(sizes)), sizes))
    knots = []
    for trend, one in zip(schema.trends, entry["knots"].each(), strict=True):
        knots.append(one.indices(len(trend.axis) - trend.order - 1, None))
        one.must((np.diff(knots[-1]) > 0).all(), "rise")
    trees = []
    for one in entry["trees"].each():
        edges = one["edges"].indices(
            schema.site_map.graph.n_nodes if schema.site_map else 0, None, 2
        )
        weights = one["weights"].floats(len(edges), finite=False)
        trees.append(Tree(edges, weights, one["group"].number()))
    convex, df, table = None, entry["penalised_df"], values.read_table(entry["tuning"])
    if objective := entry["objective"]:
        convex = Convex(
            objective["sparsity"].number(),
            objective["standardize"].flag(),
            tuple(lam.number() for lam in objective["lam_by_period"].each()),
            objective["minimiser"].maybe(read_values, schema),
        )
    return Outcome(
        entry["title"].text(),
        Partition(labels, zero, tuple(knots)),
        replace(estimate, df=df.number()) if df else None,
        entry["converged"].flag(),
        {name: table[name].values for name in table},
        {name: values.read_value(one) for name, one in entry["details"].named().items()},
        entry["notes"].texts(),
        entry["family"].maybe(read_family),
        tuple(trees),
        convex=convex,
    )


def read_values(entry: Entry, schema: Schema) -> tuple[np.ndarray, ...]:
    return tuple(
        one.floats(node_count(schema, effect), len(effect.columns) or 1)
        for effect, one in zip(schema.effects, entry.each(len(schema.effects)), strict=True)
    )
