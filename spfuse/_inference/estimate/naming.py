"""Number a method's regions for the reader, and name and scale the parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spfuse._core.problem import Outcome, Partition
from spfuse._design.design import Design, Schema
from spfuse._linalg.parameters import Layout
from spfuse._util.arrays import Floats


def numbered(design: Design, partition: Partition) -> Partition:
    """The same partition as each effect numbers it, with all that is pinned at zero marked."""
    layout = Layout(design.problem, partition)
    zero = [~free[labels] for free, labels in zip(layout.free, layout.labels, strict=True)]
    triples = zip(design.schema.effects, layout.labels, zero, strict=True)
    labels = tuple(effect.number(labels, held) for effect, labels, held in triples)
    return Partition(labels, tuple(zero), layout.knots)


def time_names(schema: Schema) -> tuple[str, ...]:
    """The column of each time effect, in the order in which methods number them."""
    steps = [effect.axis.name for effect in schema.along.values() if effect.order == 0]
    return (*steps, *(trend.name for trend in schema.trends))


def labelled(schema: Schema, outcome: Outcome) -> Outcome:
    """The same outcome, with the user's labels where its tuning table numbers the periods."""
    if "period" not in (tuning := outcome.tuning):
        return outcome
    periods = next(e.per.values for e in schema.effects if e.per)
    # The rows of other penalties have no period, which must not turn years into floats.
    position = np.nan_to_num(np.asarray(tuning["period"], np.float64), nan=-1).astype(np.intp)
    column = pd.Series(periods).convert_dtypes().array.take(position, allow_fill=True)
    return replace(outcome, tuning={**tuning, "period": column})


def param_names(schema: Schema, layout: Layout) -> pd.Index:
    names = list(schema.global_columns)
    for effect, labels, free in zip(schema.effects, layout.labels, layout.free, strict=True):
        names += [name for i, name in enumerate(effect.param_names(labels)) if free[i % len(free)]]
    for trend, knots in zip(schema.trends, layout.knots, strict=True):
        names += trend.param_names(knots)
    return pd.Index(names)


def param_units(schema: Schema, layout: Layout) -> Floats:
    """What each of the solvers' parameters is multiplied by, to be in the user's units."""
    units = np.ones(layout.size)
    for trend, knots, span in zip(schema.trends, layout.knots, layout.trend_spans, strict=True):
        units[span] = trend.param_units(knots)
    return units
