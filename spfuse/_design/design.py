"""Assemble a problem from a formula, a table and a map, and remember how to label its answer."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._arrays import Floats, Ints
from spfuse._design import checks
from spfuse._design.markers import MARKERS, Effect, FittedRows
from spfuse._design.positions import SiteColumns
from spfuse._design.sites import SiteMap, Sites, find_sites
from spfuse._errors import InputError, warn
from spfuse._formula.encoder import Encoder, Evaluation, refuse_infinite
from spfuse._formula.parse import Formula, Term
from spfuse._formula.scope import numeric_column
from spfuse._problem import Problem


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for, in terms of the columns of one table."""

    formula: Formula
    table: pd.DataFrame
    site_columns: SiteColumns
    offset: Hashable | None
    weights: Hashable | None
    code_of: Mapping[str, str]  # the expression behind each factor that is not named by its own


@dataclass(frozen=True, eq=False)
class Schema:
    """How to read any rows, fitted or new. Holds nothing that has a value for each row."""

    response: str
    encoder: Encoder
    global_columns: tuple[str, ...]
    effects: tuple[Effect, ...]  # one for each block
    site_map: SiteMap
    offset: Hashable | None

    @property
    def varying_columns(self) -> list[str]:
        return [name for effect in self.effects for name in effect.columns]


@dataclass(frozen=True, eq=False)
class Design:
    """A problem, and the way back from its rows and nodes to the user's."""

    problem: Problem
    schema: Schema
    sites: Sites
    table: pd.DataFrame
    rows: np.ndarray  # for each row of the problem, its position in the table
    has_constant: bool
    notes: tuple[str, ...]

    @property
    def user_order(self) -> np.ndarray:
        """The rows of the problem, in the order of the table."""
        return np.argsort(self.rows)

    def by_row(self, values: Floats) -> pd.Series:
        """Values of the problem's rows, in the user's order and on the user's index."""
        order = self.user_order
        return pd.Series(values[order], self.table.index[self.rows[order]])


def as_table(data: Any, what: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            table = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of {what}: {error}.") from None
    else:
        raise InputError(
            f"{what} must be a pandas DataFrame or a dict of columns, but got a "
            f"{type(data).__name__}."
        )
    return table


def build_design(request: Request, graph: Any, missing: str, caller: Mapping[str, Any]) -> Design:
    """Evaluate, drop, check and order the rows, and make the blocks."""
    formula, table, site_columns = request.formula, request.table, request.site_columns
    checks.choose("missing", missing, ("drop", "raise"))
    if len(table) == 0:
        raise InputError("The data have no rows.")
    evaluation = Evaluation(formula, table, caller, request.code_of)
    if not formula.calls:
        raise InputError(
            "Nothing in the model varies. Put the terms that may change over the map inside "
            "local(...) or regimes(...), as in 'y ~ z + local(1 + x)'."
        )
    weights, offset = np.ones(len(table)), np.zeros(len(table))
    extras = {}
    if request.weights is not None:
        weights = numeric_column(table, request.weights, "The weights column")
        extras[str(request.weights)] = weights
    if request.offset is not None:
        offset = numeric_column(table, request.offset, "The offset column")
        extras[str(request.offset)] = offset
    sites = find_sites(table, site_columns, graph)

    absent = {
        **evaluation.missing,
        **{name: np.isnan(values) for name, values in extras.items()},
        "the site or its location": sites.node_of_row < 0,
    }
    kept, drop_note = checks.usable_rows(absent, missing, table.index)
    for name, values in extras.items():
        refuse_infinite(name, values, kept, table.index)
        checks.check_magnitude(values[kept, None], [name])
    checks.check_weights(weights[kept], request.weights, table.index[kept])
    y, matrix, encoder = evaluation.finish(kept)
    checks.check_magnitude(y[:, None], [formula.response])
    checks.check_magnitude(matrix, encoder.names)

    rows = np.flatnonzero(kept)
    order = _canonical_order(sites.node_of_row[rows], [y, weights[rows], offset[rows], *matrix.T])
    rows, y, matrix = rows[order], y[order], matrix[order]
    has_constant = checks.check_rank(matrix, encoder.names)

    schema = _schema(request, encoder, sites.map)
    site = sites.node_of_row[rows]
    rows_at = np.bincount(site, minlength=sites.map.graph.n_nodes)
    bridges = sites.map.bridges(rows_at, len(schema.varying_columns))
    fitted = FittedRows(matrix, encoder.names, sites.map, site, bridges)
    blocks = tuple(effect.block(fitted) for effect in schema.effects)
    problem = Problem(y, weights[rows], offset[rows], fitted.columns(schema.global_columns), blocks)

    if drop_note:
        warn(drop_note)
    varying = schema.varying_columns
    advice = checks.centring_advice(fitted.columns(varying), varying, problem.weights)
    notes = tuple(note for note in (drop_note, *sites.notes, advice) if note)
    return Design(problem, schema, sites, table, rows, has_constant, notes)


def _schema(request: Request, encoder: Encoder, site_map: SiteMap) -> Schema:
    def columns_of(terms: tuple[Term, ...]) -> tuple[str, ...]:
        pairs = zip(encoder.names, encoder.terms, strict=True)
        return tuple(name for name, term in pairs if term in terms)

    formula, effects = request.formula, []
    for call in formula.calls:
        if not columns_of(call.terms):
            raise InputError(f"{call} adds no column to the other terms. Remove it, or them.")
        effects += MARKERS[call.name].from_call(call, columns_of(call.terms))
    global_columns = columns_of(formula.global_terms)
    return Schema(
        formula.response, encoder, global_columns, tuple(effects), site_map, request.offset
    )


def _canonical_order(node: Ints, content: list[Floats]) -> np.ndarray:
    """Sort rows by node and then by content, so that their given order leaves no trace."""
    order = np.argsort(node, kind="stable")
    tied = node[order][1:] == node[order][:-1]  # with the next row, on all the keys so far
    for key in content:
        if not tied.any():
            break
        # Only the rows that are still tied need sorting again, and they are usually few.
        slots = np.flatnonzero(np.r_[tied, False] | np.r_[False, tied])
        run = np.cumsum(np.r_[False, ~tied])[slots]
        order[slots] = order[slots][np.lexsort((key[order[slots]], run))]
        tied &= key[order][1:] == key[order][:-1]
    return order
