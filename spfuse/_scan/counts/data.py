"""From the user's rows to a table of counts, and the model that it is tested against."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.families import Binomial, Poisson
from spfuse._core.families.base import Observed
from spfuse._errors import InputError, first_few, warn
from spfuse._formula.scope import column, numeric_column
from spfuse._scan.counts import models
from spfuse._scan.counts.expected import Expected, read_expected
from spfuse._scan.counts.periods import Periods
from spfuse._scan.sites import ScanSites, complete_rows
from spfuse._util.arrays import Bools, Floats, Ints

MODELS = ("poisson", "expectation", "negative_binomial", "permutation", "bernoulli")
_MOST_CASES = 10**9  # numpy's limit for hypergeometric draws


@dataclass(frozen=True, eq=False)
class CountRows:
    """The columns of a count scan, checked, on the rows that have them all."""

    used: Bools  # of the table's rows
    sites: ScanSites
    name: str
    counts: Floats
    population: Floats | None
    expected: Floats | None
    alpha: Floats | None
    notes: tuple[str, ...]


def check_options(model: str, time: Any, population: Any, expected: Any, dispersion: Any) -> None:
    """Refuse options that the model cannot do without, or would ignore."""
    if model == "poisson" and population is None and expected is None:
        raise InputError(
            "model='poisson' needs population= or expected=. With only counts by site and time, "
            "use model='permutation'."
        )
    if model in ("expectation", "negative_binomial") and expected is None:
        raise InputError(f"model={model!r} needs expected=: a column, a Series or a fitted model.")
    if model in ("permutation", "bernoulli") and expected is not None:
        raise InputError(
            f"model={model!r} works out its own expected counts. Leave out expected=, or use "
            "model='expectation'."
        )
    if model == "permutation" and time is None:
        raise InputError("model='permutation' shuffles the cases' times, so it needs time=.")
    if model != "negative_binomial" and dispersion is not None:
        raise InputError("dispersion is for model='negative_binomial'. Use that, or leave it out.")


def read_rows(
    table: pd.DataFrame,
    place: Mapping[str, Any],
    cases: Any,
    *,
    model: str,
    time: Any,
    population: Any,
    expected: Any,
    dispersion: Any,
    missing: str,
) -> CountRows:
    """Read and check the counts and what they are measured against."""
    numbers = {"cases": (str(cases), numeric_column(table, cases, "The column of cases"))}
    if population is not None:
        numbers["population"] = (
            str(population),
            numeric_column(table, population, "The population column"),
        )
    fitted = Expected("", np.zeros(0))
    if pd.api.types.is_scalar(expected) and expected is not None:
        numbers["expected"] = str(expected), numeric_column(table, expected, "The expected column")
    elif expected is not None:
        fitted = read_expected(expected, table.index)
        fitted.check_response(numbers["cases"][1], str(cases), table.index)
        numbers["expected"] = fitted.name, fitted.mean
    if model == "negative_binomial":
        numbers["alpha"] = _dispersion(table, dispersion, fitted)
    elif fitted.alpha is not None:
        warn(
            f"The expected counts are from a negative binomial fit, but model={model!r} takes the "
            "counts as Poisson, so its p-values will be too small. Use model='negative_binomial'."
        )

    absent = {name: np.isnan(values) for name, values in numbers.values()}
    if time is not None:
        absent[str(time)] = column(table, time, "The time column").isna().to_numpy()
    used, sites, notes = complete_rows(table, place, absent, missing)
    numbers = {role: (name, values[used]) for role, (name, values) in numbers.items()}
    _check_values(numbers, sites.ids[sites.site_of_row], model)
    found = {role: values for role, (_, values) in numbers.items()}
    return CountRows(
        used,
        sites,
        str(cases),
        np.round(found["cases"]),
        found.get("population"),
        found.get("expected"),
        found.get("alpha"),
        notes,
    )


def _dispersion(table: pd.DataFrame, dispersion: Any, fitted: Expected) -> tuple[str, Floats]:
    if isinstance(dispersion, str):
        return dispersion, numeric_column(table, dispersion, "The dispersion column")
    if dispersion is None and fitted.alpha is not None:
        return "the fit's alpha", fitted.alpha
    if not pd.api.types.is_number(dispersion) or not 0 < dispersion < np.inf:
        raise InputError(
            "model='negative_binomial' needs dispersion=, the alpha of a variance of mean + alpha "
            f"* mean**2, as a positive number or a column, but got {dispersion!r}. A negative "
            "binomial fit as expected= brings its own."
        )
    return "dispersion", np.full(len(table), float(dispersion))


def _check_values(numbers: dict[str, tuple[str, Floats]], site: pd.Index, model: str) -> None:
    for role, (name, values) in numbers.items():
        bad = np.isinf(values) | ((values <= 0) & (role == "alpha"))
        if bad.any():
            raise InputError(
                f"Column {name!r} must be {'positive and ' * (role == 'alpha')}finite, but has "
                f"{first_few(values[bad], 3)} at site {first_few(site[bad].unique(), 3)}. Correct "
                "those rows, or drop them."
            )
    name, counts = numbers["cases"]
    family = Binomial() if model == "bernoulli" else Poisson()
    if model == "bernoulli" and "population" not in numbers and (counts > 1).any():
        raise InputError(
            f"Without population=, model='bernoulli' takes each row as one person, so {name!r} "
            f"must be 0 or 1, but it is more at site {first_few(site[counts > 1].unique(), 3)}. "
            "Give the number of cases and controls together as population=."
        )
    sizes: list[tuple[str | None, Floats]] = [
        numbers[role] for role in ("population", "expected") if role in numbers
    ]
    for size_name, size in sizes or [(None, np.ones(len(counts)))]:
        try:
            family.validate(Observed(name, counts, size_name, size, "site", site))
        except InputError as error:  # the same rules as for a fit, in this function's words
            text = str(error).replace("exposure=", "population=")
            text = text.replace("Exposure", "A population or an expected count")
            text = text.replace("an exposure", "a population or an expected count")
            raise InputError(text) from None
    if not counts.any() and model not in ("expectation", "negative_binomial"):
        raise InputError(f"Column {name!r} has no cases, so there is nothing to scan. Check it.")


class CountTable:
    """The rows added up by site and period, and their null model."""

    def __init__(self, rows: CountRows, period: Ints, periods: Periods, model: str) -> None:
        site = rows.sites.site_of_row
        self._shape = rows.sites.n_sites, len(periods)
        self._cell = site * np.int32(len(periods)) + period
        self.notes = [*rows.notes, *periods.notes]
        ones = np.ones(len(site))
        empty = int((self._add_up(ones) == 0).sum())
        if empty:
            self._note_empty(empty, model, one_a_person=rows.population is None)
        self.null = self._null_model(rows, model, complete=not empty)
        # What max_share is a share of. It must not depend on where the cases fell by chance.
        at_risk = self.null.expected if rows.population is None else self._add_up(rows.population)
        self.site_weight: Floats = at_risk.sum(axis=1)

    def _add_up(self, values: Floats) -> Floats:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._cell, values, size).astype(np.float64).reshape(self._shape)

    def _note_empty(self, empty: int, model: str, *, one_a_person: bool) -> None:
        size = self._shape[0] * self._shape[1]
        what = f"{empty:,} of {size:,} pairs of a site and a period have no row"
        if model == "permutation":
            self.notes.append(f"{what}, and count as having no cases.")
            return
        self.notes.append(f"{what}, and count as having nobody at risk.")
        if not (model == "bernoulli" and one_a_person):
            warn(f"{self.notes[-1]} If they were observed and had no cases, add rows of zeros.")

    def _null_model(self, rows: CountRows, model: str, *, complete: bool) -> models.NullModel:
        observed = self._add_up(rows.counts)
        if model == "permutation":
            _check_size(observed, "cases")
            if min(np.count_nonzero(observed.sum(axis=axis)) for axis in (0, 1)) < 2:
                raise InputError(
                    f"model='permutation' needs cases at two sites and in two periods, but all of "
                    f"{rows.name!r} are at one site or in one period. Use another model."
                )
            return models.Permutation(observed)
        if model == "bernoulli":
            people = np.ones(len(rows.counts)) if rows.population is None else rows.population
            _check_size(trials := self._add_up(np.round(people)), "trials")
            if trials.sum() == observed.sum():
                raise InputError(
                    f"Every trial is a case in {rows.name!r}. model='bernoulli' needs controls too."
                )
            return models.Bernoulli(observed, trials)
        if rows.expected is None:
            assert rows.population is not None
            at_risk = self._add_up(rows.population)
            if complete and at_risk.any(axis=0).all():
                at_risk = self._even_over_periods(at_risk, observed.sum())
            return models.PopulationPoisson(observed, at_risk)
        if rows.alpha is not None:
            return models.ExpectationNegativeBinomial(
                self._shape, self._cell, rows.counts, rows.expected, rows.alpha
            )
        kind = models.PopulationPoisson if model == "poisson" else models.ExpectationPoisson
        return kind(observed, self._add_up(rows.expected))

    def _even_over_periods(self, population: Floats, cases: float) -> Floats:
        """Give each period an equal part of the cases, as scanstatistics does."""
        totals = population.sum(axis=0)
        # Under a constant rate, the squared bias of the periods' totals, in standard errors.
        if cases * np.mean((totals / totals.mean() - 1) ** 2) > 1:
            self.notes.append(
                f"The whole population runs from {totals.min():,.6g} to {totals.max():,.6g} over "
                "the periods, yet each period is expected to have the same number of cases. To "
                "test against a constant rate, name the population's column as expected= too."
            )
            warn(self.notes[-1])
        return population / totals


def _check_size(table: Floats, noun: str) -> None:
    if table.sum() >= _MOST_CASES:
        raise InputError(
            f"This model takes fewer than {_MOST_CASES:,} {noun} in all, but there are "
            f"{table.sum():,.0f}. Use model='poisson'."
        )
