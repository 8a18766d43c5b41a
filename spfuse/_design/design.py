"""Assemble a problem from a formula, a table and a map, and remember how to label its answer."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.families import Family, Poisson
from spfuse._core.families.base import Observed
from spfuse._core.problem import Problem
from spfuse._design import checks
from spfuse._design.confounding import check_effects
from spfuse._design.markers import effects_of
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import AlongAxis, Effect, FittedRows
from spfuse._design.markers.space import OverSites
from spfuse._design.markers.time import TrendEffect
from spfuse._design.positions import SiteColumns
from spfuse._design.response import check_offset
from spfuse._design.sites import SiteMap, Sites, find_sites
from spfuse._errors import InputError, first_few, warn
from spfuse._formula.encoder import Encoder, Evaluation, refuse_infinite
from spfuse._formula.parse import FIELD_MARKERS, Formula, Term
from spfuse._formula.scope import names_in, numeric_column
from spfuse._util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for, in terms of the columns of one table."""

    formula: Formula
    table: pd.DataFrame
    site_columns: SiteColumns
    offset: Hashable | None
    weights: Hashable | None
    code_of: Mapping[str, str]  # the expression behind each factor that is not named by its own
    family: Family
    exposure: Hashable | None

    @property
    def columns_used(self) -> frozenset[Hashable]:
        """The names that the model reads."""
        formula, sites = self.formula, self.site_columns
        factors = (name for term in formula.terms for name in term)
        codes = filter(None, [formula.response, formula.failures, *factors, *formula.variables])
        names = [name for code in codes for name in names_in(self.code_of.get(code, code))]
        others = [self.offset, self.weights, self.exposure]
        if any(call.is_spatial for call in formula.calls):
            others += [sites.site, *(sites.coordinates or ())]
        return frozenset([*names, *others]) - {None}


@dataclass(frozen=True, eq=False)
class Schema:
    """How to read any rows, fitted or new. Holds nothing that has a value for each row."""

    response: str
    encoder: Encoder
    global_columns: tuple[str, ...]
    effects: tuple[Effect, ...]  # one for each block
    trends: tuple[TrendEffect, ...]
    site_map: SiteMap | None  # None where nothing varies over sites
    offset: Hashable | None
    exposure: Hashable | None

    @property
    def varying_columns(self) -> list[str]:
        """The design columns whose coefficients vary over sites."""
        return [name for effect in self.effects for name in effect.columns]

    @property
    def site_columns(self) -> list[str]:
        """The columns of ``local_params``."""
        return [name for effect in self.maps.values() for name in effect.site_columns]

    @property
    def maps(self) -> dict[int, OverSites]:
        """The effects that vary over sites, by the numbers of their blocks."""
        return {b: e for b, e in enumerate(self.effects) if isinstance(e, OverSites)}

    @property
    def along(self) -> dict[int, AlongAxis]:
        """The others."""
        return {b: e for b, e in enumerate(self.effects) if isinstance(e, AlongAxis)}


@dataclass(frozen=True, eq=False)
class Design:
    """A problem, and the way back from its rows and nodes to the user's."""

    problem: Problem
    schema: Schema
    sites: Sites | None
    table: pd.DataFrame
    rows: np.ndarray  # for each row of the problem, its position in the table
    has_constant: bool
    notes: tuple[str, ...]
    size: Floats  # each row's exposure or number of trials; ones where there is neither
    formula: str | None = None  # as written; None for a model of arrays

    @property
    def trials(self) -> Floats:
        """What the problem's response is a share of: ones, but for the binomial."""
        return np.round(self.size) if self.problem.family.has_trials else np.ones(len(self.size))

    @property
    def overall_rate(self) -> float:
        """The total response, for each unit of exposure or each trial."""
        return float(self.problem.y @ self.trials / self.size.sum())

    @property
    def user_order(self) -> np.ndarray:
        """The rows of the problem, in the order of the table."""
        return np.argsort(self.rows)

    @property
    def is_wide(self) -> bool:
        """Whether there are too few rows for even a constant coefficient on every column."""
        return len(self.schema.encoder.names) >= len(self.rows)

    def columns_in(self, used: Iterable[bool]) -> dict[str, Floats]:
        """The global columns, and those of the blocks that are ``used``."""
        columns = dict(zip(self.schema.global_columns, self.problem.z.T, strict=True))
        for effect, block, kept in zip(self.schema.effects, self.problem.blocks, used, strict=True):
            if kept and effect.columns:
                columns.update(zip(effect.columns, block.x.T, strict=True))
        return columns

    def check_unpenalised(self, used: Iterable[bool]) -> None:
        """Refuse to fit the blocks that are ``used`` without a penalty, if the rows are too few."""
        if not self.is_wide or not (columns := self.columns_in(used)):
            return
        if len(columns) >= len(self.rows):
            raise InputError(
                f"There are too few rows for a fit without penalty: {len(self.rows):,} usable, for "
                f"{len(columns):,} design columns. Drop columns, or select among those in local() "
                "with fit(RegionSearch(select=True))."
            )
        checks.check_rank(np.column_stack(list(columns.values())), list(columns))

    def by_row(self, values: Floats) -> pd.Series:
        """Values of the problem's rows, in the user's order and on the user's index."""
        order = self.user_order
        return pd.Series(values[order], self.table.index[self.rows[order]])


def build_design(request: Request, graph: Any, missing: str, caller: Mapping[str, Any]) -> Design:
    """Evaluate, drop, check and order the rows, and make the blocks."""
    formula, table, site_columns = request.formula, request.table, request.site_columns
    checks.check_table(table, missing)
    evaluation = Evaluation(formula, table, caller, request.code_of)
    if not formula.calls:
        hidden = [name for name in FIELD_MARKERS if callable(caller.get(name))]
        raise InputError(
            "Nothing in the model varies. Put the terms that may change over the map inside "
            "varying(...), local(...) or regimes(...), as in 'y ~ z + varying(1 + x)', or use "
            "steps(), trend() or levels()."
            + "".join(f" Your own function {name} hides that marker: rename it." for name in hidden)
        )
    weights, offset = np.ones(len(table)), np.zeros(len(table))
    extras = {}
    if request.weights is not None:
        weights = numeric_column(table, request.weights, "The weights column")
        extras[str(request.weights)] = weights
    if request.offset is not None:
        offset = numeric_column(table, request.offset, "The offset column")
        extras[str(request.offset)] = offset
    size = np.ones(len(table))
    if request.exposure is not None:
        size = numeric_column(table, request.exposure, "The exposure column")
        extras[str(request.exposure)] = size
    sites, site = None, np.zeros(len(table), np.int32)
    if any(call.is_spatial for call in formula.calls):
        sites = find_sites(table, site_columns, graph)
        site = sites.node_of_row

    absent = {
        **evaluation.missing,
        **{name: np.isnan(values) for name, values in extras.items()},
        "the site or its location": site < 0,
    }
    kept, drop_note = checks.usable_rows(absent, missing, table.index)
    for name, values in extras.items():
        refuse_infinite(name, values, kept, table.index)
        checks.check_magnitude(values[kept, None], [name])
    checks.check_weights(weights[kept], request.weights, table.index[kept])
    empty_note = None
    if not request.family.is_linear:
        kept, size, empty_note = _validated_rows(request, evaluation, kept, size)
        check_offset(offset[kept], request.offset)
    y, matrix, labels, encoder = evaluation.finish(kept)
    checks.check_magnitude(y[:, None], [formula.response])
    checks.check_magnitude(matrix, encoder.names)

    schema = _schema(request, encoder, labels, sites.map if sites else None)
    axes = [Axis.of(name, values) for name, values in labels.items()]
    codes = [axis.find(labels[axis.name], "value").astype(np.float64) for axis in axes]
    rows = np.flatnonzero(kept)
    y, weights, offset = request.family.for_solvers(y, size[rows], weights[rows], offset[rows])
    order = _canonical_order(site[rows], [*codes, y, weights, offset, *matrix.T, size[rows]])
    rows, y, matrix = rows[order], y[order], matrix[order]
    labels = {name: values.iloc[order] for name, values in labels.items()}

    varying = schema.varying_columns
    needed = max(len(varying), 1)
    fitted = FittedRows(matrix, encoder.names, labels, schema.site_map, site[rows], needed)
    has_constant = check_effects(fitted, schema.effects, schema.trends)
    problem = Problem(
        y,
        weights[order],
        offset[order],
        fitted.columns(schema.global_columns),
        tuple(effect.block(fitted) for effect in schema.effects),
        tuple(effect.trend(fitted) for effect in schema.trends),
        request.family,
    )

    for note in filter(None, (drop_note, empty_note)):
        warn(note)
    advice = checks.centring_advice(fitted.columns(varying), varying, problem.weights)
    unused = [note for axis in axes for note in axis.notes]
    notes = filter(None, [drop_note, empty_note, *(sites.notes if sites else ()), *unused, advice])
    return Design(problem, schema, sites, table, rows, has_constant, tuple(notes), size[rows])


def _validated_rows(
    request: Request, evaluation: Evaluation, kept: Bools, size: Floats
) -> tuple[Bools, Floats, str | None]:
    """Check the response. Returns the rows that have any exposure or trials, how much each row of
    the table has, and a sentence on the others."""
    formula, table, columns = request.formula, request.table, request.site_columns
    noun, labels = "index", table.index[kept]
    if columns.site is not None and columns.has_ids(table):
        noun, labels = "site", columns.ids(table)[kept]
    y, name = evaluation.response(formula.response, kept), request.exposure
    if formula.failures is not None:
        if name is not None:
            raise InputError(
                "'successes + failures' gives the trials already. Leave out exposure=."
            )
        failures = evaluation.response(formula.failures, kept)
        Poisson().validate(Observed(formula.failures, failures, None, size[kept], noun, labels))
        size[kept], name = y + failures, f"{formula.response} + {formula.failures}"
    request.family.validate(Observed(formula.response, y, name, size[kept], noun, labels))
    empty = kept & (size == 0)
    note = (
        f"Dropped {empty.sum():,} of {len(table):,} rows, in which {name} is 0 and there are no "
        f"cases, at {noun} {first_few(labels[empty[kept]].unique())}."
    )
    return kept & ~empty, size, note if empty.any() else None


def _schema(
    request: Request, encoder: Encoder, labels: Mapping[str, pd.Series], site_map: SiteMap | None
) -> Schema:
    def columns_of(terms: tuple[Term, ...]) -> tuple[str, ...]:
        pairs = zip(encoder.names, encoder.terms, strict=True)
        return tuple(name for name, term in pairs if term in terms)

    formula = request.formula
    found = [effects_of(call, columns_of(call.terms), labels, formula) for call in formula.calls]
    effects = tuple(effect for own, _ in found for effect in own)
    global_terms = formula.global_terms
    if any(effect.is_centred for effect in effects):
        global_terms += ((),)  # centred maps leave the overall level to a global intercept
    return Schema(
        formula.response,
        encoder,
        columns_of(global_terms),
        effects,
        tuple(trend for _, own in found for trend in own),
        site_map,
        request.offset,
        request.exposure,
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
