"""Turn the terms of a formula into design columns, for the fitted rows and for new ones.

patsy chooses each categorical's coding and names the columns. Its DesignInfo cannot be pickled
and reads categoricals row by row, so an Encoder keeps those choices as plain data and applies them.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spfuse._errors import InputError, first_few, warn
from spfuse._formula.parse import Formula, Term, term_name
from spfuse._formula.scope import Scope, not_numbers
from spfuse._formula.transforms import State, Tape
from spfuse._util.arrays import Bools, Floats
from spfuse._util.limits import DESIGN_CELLS, LEVELS, refuse_over

_BOX = type(patsy.builtins.C(()))


@dataclass(frozen=True, eq=False)
class _Value:
    """A factor evaluated on every row of a table."""

    data: Any  # (n, k) floats, or for a categorical a Series
    missing: Bools
    states: tuple[State, ...]
    box: Any = None  # what C() returned, with its contrast and levels
    given: Any = None  # a numeric factor before it was made floats

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.data, pd.Series)

    def labels(self, name: str) -> pd.Series:
        """The values in their own type, as periods or levels."""
        if self.is_categorical:
            labels = self.data
        elif self.data.shape[1] == 1:
            labels = pd.Series(np.ravel(self.given))
        else:
            raise InputError(f"{name} must be one column of periods or levels, not a matrix.")
        labels = labels.mask(self.missing) if self.missing.any() else labels
        levels = getattr(self.box, "levels", None)
        if levels is None:
            return labels
        unlisted = labels[labels.notna() & ~labels.isin(levels)]
        if len(unlisted):
            raise InputError(f"{name} does not list the level {first_few(unlisted.unique())}.")
        return labels.astype(object).astype(pd.CategoricalDtype(list(levels)))


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression of a formula, and what it learnt from the fitted rows."""

    code: str
    states: tuple[State, ...]
    levels: pd.Index | None  # None for a numeric factor


@dataclass(frozen=True, eq=False)
class Encoder:
    """The right side of a formula. Holds nothing that has a value for each row."""

    names: tuple[str, ...]
    terms: tuple[Term, ...]  # the term that each column comes from
    factors: Mapping[str, Factor]
    # Runs of columns. Each is the product of some factors, categoricals coded by a matrix.
    products: tuple[tuple[tuple[str, Floats | None], ...], ...]
    widths: tuple[int, ...]  # of each run
    scope: Scope
    variables: Mapping[str, tuple[State, ...]]  # those that hold periods or levels

    def labels(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        """The periods and levels of new rows."""
        return {
            name: _evaluate(name, table, self.scope, Tape(table.index, states), {}).labels(name)
            for name, states in self.variables.items()
        }

    def only(self, names: Collection[str]) -> Encoder:
        """The encoder of just the runs that hold these columns, which reads no other factor."""
        run = np.repeat(np.arange(len(self.widths)), self.widths)
        wanted = np.bincount(run, [name in names for name in self.names], len(self.widths)) > 0
        products = tuple(compress(self.products, wanted))
        return replace(
            self,
            names=tuple(compress(self.names, wanted[run])),
            terms=tuple(compress(self.terms, wanted[run])),
            factors={name: self.factors[name] for product in products for name, _ in product},
            products=products,
            widths=tuple(compress(self.widths, wanted)),
        )

    def encode(self, table: pd.DataFrame) -> Floats:
        """The design of new rows, with NaN where a value is missing."""
        values = {
            name: _evaluate(factor.code, table, self.scope, Tape(table.index, factor.states), {})
            for name, factor in self.factors.items()
        }
        return self._matrix(values, np.ones(len(table), np.bool_))

    def _matrix(self, values: Mapping[str, _Value], rows: Bools) -> Floats:
        n_rows = int(rows.sum())
        coded = {name: self._coded(name, values[name], rows) for name in self.factors}
        matrix, start = np.empty((n_rows, len(self.names))), 0
        for product in self.products:
            run = np.ones((n_rows, 1))
            for name, contrast in product:
                part = coded[name] if contrast is None else contrast[coded[name]]
                with np.errstate(all="ignore"):  # as in patsy, the first factor varies fastest
                    run = (part[:, :, None] * run[:, None, :]).reshape(n_rows, -1)
            matrix[:, start : start + run.shape[1]] = run
            start += run.shape[1]
        for name in self.factors:
            matrix[values[name].missing[rows]] = np.nan
        return matrix

    def _coded(self, name: str, value: _Value, rows: Bools) -> np.ndarray:
        """A numeric factor's columns, or a categorical's level numbers."""
        levels = self.factors[name].levels
        if levels is None:
            if value.is_categorical:
                raise InputError(f"{name} was numeric in the fit, but {not_numbers(value.data)}.")
            return value.data[rows]
        data = value.data if value.is_categorical else pd.Series(value.data[:, 0])
        codes, distinct = pd.factorize(data[rows])
        position = levels.get_indexer(pd.Index(list(distinct), dtype=object, tupleize_cols=False))
        if (position < 0).any():
            raise InputError(
                f"{name} has the level {first_few(distinct[position < 0])}, which is not among "
                f"those of the fit: {first_few(levels, 8)}. Recode or drop those rows."
            )
        return np.append(position, 0)[codes]


class Evaluation:
    """A formula evaluated on a table: first to see what is missing, then to encode the rest.

    ``code_of`` gives the expression behind any factor whose name is not itself that expression.
    """

    def __init__(
        self,
        formula: Formula,
        table: pd.DataFrame,
        caller: Mapping[str, Any],
        code_of: Mapping[str, str],
    ) -> None:
        self._formula, self._table, self._caller, self._scope = formula, table, caller, Scope()
        self._predictors = list(dict.fromkeys(name for term in formula.terms for name in term))
        responses = [name for name in (formula.response, formula.failures) if name is not None]
        for name in responses:
            if name in (*self._predictors, *formula.variables):
                raise InputError(
                    f"The response {name} is also on the right of '~'. Remove it there."
                )
        names = (*responses, *self._predictors, *formula.variables)
        self._code = {name: code_of.get(name, name) for name in names}
        everything = np.ones(len(table), np.bool_)
        self._values = {name: self._learn(name, everything) for name in self._code}

    @property
    def missing(self) -> dict[str, Bools]:
        """For each factor, the rows at which it has no value."""
        return {name: value.missing for name, value in self._values.items()}

    def response(self, name: str, kept: Bools) -> Floats:
        """The values of a response at the ``kept`` rows."""
        values = _response(name, self._values[name], kept)
        refuse_infinite(name, values, kept[kept], self._table.index[kept])
        return values

    def finish(self, kept: Bools) -> tuple[Floats, Floats, dict[str, pd.Series], Encoder]:
        """The response, design and labels of the ``kept`` rows, and the encoder they teach."""
        values = {
            name: self._learn(name, kept) if value.states and not kept.all() else value
            for name, value in self._values.items()
        }
        for name, value in values.items():
            if not value.is_categorical:
                refuse_infinite(name, value.data, kept, self._table.index)
        factors = {
            name: Factor(self._code[name], values[name].states, _levels(name, values[name], kept))
            for name in self._predictors
        }
        response = _response(self._formula.response, values[self._formula.response], kept)
        self._refuse_huge(factors, values, int(kept.sum()))
        encoder = self._choose_coding(factors, values)
        # Varying columns may outnumber the rows, so long as there is room to select one of them.
        always = {(), *self._formula.global_terms}
        if kept.sum() <= min(len(encoder.names), sum(t in always for t in encoder.terms) + 1):
            raise InputError(
                f"There are too few rows: {kept.sum():,} usable, for {len(encoder.names):,} "
                "design columns. Even constant coefficients need more rows than columns."
            )
        labels = {name: values[name].labels(name)[kept] for name in encoder.variables}
        return response, encoder._matrix(values, kept), labels, encoder

    def _learn(self, name: str, rows: Bools) -> _Value:
        tape = Tape(self._table.index, learn_from=rows)
        return _evaluate(self._code[name], self._table, self._scope, tape, self._caller)

    def _refuse_huge(self, factors: dict[str, Factor], values: dict[str, _Value], n: int) -> None:
        width = {
            name: values[name].data.shape[1] if factor.levels is None else len(factor.levels)
            for name, factor in factors.items()
        }
        columns = {term: math.prod(width[name] for name in term) for term in self._formula.terms}
        total, widest = sum(columns.values()), max(columns, key=columns.__getitem__, default=())
        refuse_over(
            total * n,
            DESIGN_CELLS,
            f"The size of a design of {n:,} rows and up to {total:,} columns",
            f"The widest term is {term_name(widest)}. Group its levels, or drop terms.",
        )

    def _choose_coding(self, factors: dict[str, Factor], values: dict[str, _Value]) -> Encoder:
        """Show patsy all the terms at once, so that the whole design has full rank."""
        samples: dict[str, Any] = {}
        for name, factor in factors.items():
            if factor.levels is None:
                samples[name] = values[name].data[:1]
            else:
                contrast = getattr(values[name].box, "contrast", None)
                samples[name] = patsy.builtins.C((), contrast, list(factor.levels))
        ours = {patsy.Term(map(patsy.LookupFactor, term)): term for term in self._formula.terms}
        try:
            (info,) = patsy.design_matrix_builders([list(ours)], lambda: iter([samples]), 0)
        except (patsy.PatsyError, ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"Cannot code the formula's categoricals: {error}") from None

        terms, products, widths = [], [], []
        for term, subterms in info.term_codings.items():
            for subterm in subterms:
                coding = {f: contrast.matrix for f, contrast in subterm.contrast_matrices.items()}
                products.append(tuple((f.name(), coding.get(f)) for f in subterm.factors))
                terms += [ours[term]] * subterm.num_columns
                widths.append(subterm.num_columns)
        variables = {name: values[name].states for name in self._formula.variables}
        names = tuple(info.column_names)
        return Encoder(
            names, tuple(terms), factors, tuple(products), tuple(widths), self._scope, variables
        )


def refuse_infinite(name: str, values: Floats, kept: Bools, index: pd.Index) -> None:
    infinite = np.isinf(values).reshape(len(kept), -1).any(axis=1) & kept
    if infinite.any():
        raise InputError(
            f"{name} is infinite in {infinite.sum():,} of {len(kept):,} rows, at index "
            f"{first_few(index[infinite])}. Correct those values, or drop the rows."
        )


def _evaluate(
    code: str, table: pd.DataFrame, scope: Scope, tape: Tape, caller: Mapping[str, Any]
) -> _Value:
    value, undefined = scope.evaluate(code, table, tape, caller)
    box = value if isinstance(value, _BOX) else None
    value = value if box is None else box.data
    if not isinstance(value, pd.Series | pd.DataFrame | pd.Categorical):
        try:
            value = np.asarray(value)
        except ValueError:
            raise InputError(f"{code} is not one column or matrix. Join terms with '+'.") from None
    if value.shape[:1] != (len(table),) or value.ndim > 2:
        raise InputError(
            f"{code} must have one value for each of the {len(table):,} rows, but its shape is "
            f"{value.shape}. Make it a column of the data."
        )
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(table.index):
        raise InputError(f"The index of {code} is not the data's. Make it a column of the data.")

    kinds = {d.kind for d in (value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype])}
    if "c" in kinds:
        raise InputError(f"{code} holds complex numbers. Use their real or imaginary parts.")
    if box is None and (kinds <= set("iuf") or (value.ndim == 2 and kinds <= set("iufb"))):
        given = value
        if not isinstance(value, np.ndarray):
            value = value.to_numpy(np.float64, na_value=np.nan)
        data = np.asarray(value, dtype=np.float64).reshape(len(table), -1)
        return _Value(data, np.isnan(data).any(axis=1) | undefined, tuple(tape.states), given=given)
    if value.ndim == 2:
        raise InputError(f"{code} is categorical, so it must have one column, not a matrix.")
    series = pd.Series(value).reset_index(drop=True)
    return _Value(series, series.isna().to_numpy() | undefined, tuple(tape.states), box)


def _levels(name: str, value: _Value, kept: Bools) -> pd.Index | None:
    """The levels that C() was given; else those of the kept rows, in patsy's order."""
    if not value.is_categorical:
        return None
    levels: Sequence[Any]
    if getattr(value.box, "levels", None) is not None:
        levels = list(value.box.levels)
    elif isinstance(value.data.dtype, pd.CategoricalDtype):
        levels = value.data[kept].cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted_levels(name, value.data[kept])
        if value.box is None:
            _question_numbers_as_text(name, levels)
    if len(levels) < 2:
        raise InputError(
            f"{name} is constant: its only level is {first_few(levels)}. "
            "Remove it from the formula."
        )
    if len(levels) >= kept.sum():
        raise InputError(
            f"There are too few rows: {name} is categorical, with {len(levels):,} levels in "
            f"{kept.sum():,} rows. If it is meant to be numeric, {not_numbers(levels)}."
        )
    remedy = f"Group them; or if it is meant to be numeric, {not_numbers(levels)}."
    refuse_over(len(levels), LEVELS, f"The number of levels of {name}", remedy)
    return pd.Index(levels, dtype=object, tupleize_cols=False)


def sorted_levels(name: str, values: pd.Series) -> list[Any]:
    """The distinct values, in patsy's order."""
    try:
        return sorted(set(values.drop_duplicates().tolist()), key=patsy.util.SortAnythingKey)
    except TypeError:
        raise InputError(f"{name} holds values that are neither numbers nor labels.") from None


def _question_numbers_as_text(name: str, levels: Sequence[Any]) -> None:
    if all(isinstance(level, bool) for level in levels):
        return
    numbers = pd.to_numeric(pd.Series(map(str, levels)), errors="coerce").notna()
    if numbers.mean() > 0.5:
        warn(
            f"{name} looks numeric but is taken as a categorical with {len(levels):,} levels, "
            f"because {not_numbers(levels)}. Write C({name}) if that is meant."
        )


def _response(name: str, value: _Value, kept: Bools) -> Floats:
    data = value.data[kept]
    if value.is_categorical:
        if value.box is not None or pd.api.types.infer_dtype(data) != "boolean":
            raise InputError(f"The response {name} must be numeric, but {not_numbers(data)}.")
        return data.to_numpy(np.float64)
    if data.shape[1] != 1:
        raise InputError(f"The response {name} must be one column, but has {data.shape[1]}.")
    return data[:, 0]
