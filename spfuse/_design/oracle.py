"""The partition that a user gives: regions, change points and groups of levels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.problem import Partition
from spfuse._design.design import Design
from spfuse._design.markers.given import Given
from spfuse._errors import InputError, first_few


def given_partition(design: Design, regions: Any) -> tuple[Partition, tuple[str, ...]]:
    """The user's partition, and sentences that say how it was read."""
    schema, problem = design.schema, design.problem
    given = Given(
        *_by_name(design, regions), design.table, design.rows, design.sites, schema.site_columns
    )
    given.shared_times.update(t.axis.name for t in schema.trends if t.axis.name != t.name)
    found = (e.oracle(given, b.node) for e, b in zip(schema.effects, problem.blocks, strict=True))
    labels = tuple(np.unique(one, return_inverse=True)[1].astype(np.int32) for one in found)
    knots = (e.oracle(given, t.node) for e, t in zip(schema.trends, problem.trends, strict=True))
    return Partition(labels, (), tuple(knots)), tuple(dict.fromkeys(given.notes))


def _by_name(design: Design, regions: Any) -> tuple[Mapping[Any, Any], Any]:
    """What is given under the name of a column or variable, or else the one map for all."""
    schema = design.schema
    variables = [e.baseline.name for e in schema.effects if e.baseline]
    variables += [trend.name for trend in schema.trends]
    names = dict.fromkeys([*variables, *schema.varying_columns, *schema.site_columns])
    if isinstance(regions, pd.DataFrame) and design.sites is not None:
        return dict(regions.items()), None
    if isinstance(regions, Mapping) and (not regions or any(key in names for key in regions)):
        unknown = [key for key in regions if key not in names]
        if unknown:
            raise InputError(
                f"Nothing in the model is named {first_few(unknown)}. What varies is "
                f"{first_few(names, 8)}."
            )
        return regions, None
    if design.sites is not None:
        return {}, regions
    if len(variables) > 1:
        raise InputError(f"Give a dict with an entry for each of {first_few(variables, 8)}.")
    return {variables[0]: regions}, None
