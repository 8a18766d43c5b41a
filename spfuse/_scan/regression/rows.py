"""From a formula and a table to the rows that a coefficient scan tests."""

from __future__ import annotations

import keyword
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design import checks
from spfuse._errors import InputError
from spfuse._formula.encoder import Evaluation, refuse_infinite
from spfuse._formula.parse import Formula, Term, parse, term_name
from spfuse._formula.scope import numeric_column
from spfuse._scan.regression.search import Rows
from spfuse._scan.sites import ScanSites
from spfuse._util.arrays import Bools


@dataclass(frozen=True, eq=False)
class Labels:
    """The way back from the columns and rows of `Rows` to the user's."""

    varying: tuple[str, ...]  # the intercept first, if there is one
    adjusters: tuple[str, ...]
    has_intercept: bool
    index: pd.Index  # of the usable rows, in the user's order
    position: np.ndarray  # of each of those in `Rows`


class Regression:
    """A scan's formula evaluated on a table: first to see what is missing, then to encode it."""

    def __init__(
        self,
        formula: str,
        adjust: Any,
        weights: Hashable | None,
        table: pd.DataFrame,
        caller: Mapping[str, Any],
    ) -> None:
        parsed = _unmarked(formula, caller)
        self._varying, adjusters = parsed.global_terms, _adjusters(adjust, table, caller)
        if not self._varying:
            raise InputError(f"The formula {formula!r} has no term to scan. Write 'y ~ x'.")
        for term in adjusters:
            if frozenset(term) in map(frozenset, self._varying):
                raise InputError(
                    f"{term_name(term)} is both in the formula, where it may differ in a cluster, "
                    "and in adjust=, where it may not. Keep it in one."
                )
        whole = replace(parsed, global_terms=self._varying + adjusters)
        self._evaluation = Evaluation(whole, table, caller, {})
        self._response, self._index, self._weights_name = parsed.response, table.index, weights
        self.missing = dict(self._evaluation.missing)
        self._weights = np.ones(len(table))
        if weights is not None:
            self._weights = numeric_column(table, weights, "The weights column")
            self.missing[str(weights)] = np.isnan(self._weights)

    def rows(self, kept: Bools, sites: ScanSites) -> tuple[Rows, Labels]:
        """Encode and check the ``kept`` rows, which are those that ``sites`` was read from."""
        weights, index = self._weights[kept], self._index[kept]
        refuse_infinite(str(self._weights_name), self._weights, kept, self._index)
        checks.check_weights(weights, self._weights_name, index)
        y, design, _, encoder = self._evaluation.finish(kept)
        names = (self._response, str(self._weights_name), *encoder.names)
        checks.check_magnitude(np.column_stack([y, weights, design]), names)
        varies = np.array([term in self._varying for term in encoder.terms])
        columns = np.lexsort((np.array([bool(term) for term in encoder.terms]), ~varies))
        names, p = tuple(encoder.names[j] for j in columns), int(varies.sum())
        design = design[:, columns]
        if len(y) <= len(names) + p:
            raise InputError(
                f"There are too few rows: {len(y):,} usable, for {len(names):,} coefficients and "
                f"{p:,} more in a cluster. Drop terms, or move some to adjust=."
            )
        checks.check_rank(design, names)
        # Sorted by content, so that the order in which they were given leaves no trace.
        order = np.lexsort((y, weights, *design.T, sites.site_of_row))
        root_weight = np.sqrt(weights[order] / weights.max())
        rows = Rows(y[order], design[order], root_weight, sites.site_of_row[order], sites.n_sites)
        return rows, Labels(names[:p], names[p:], () in self._varying, index, np.argsort(order))


def _unmarked(formula: str, caller: Mapping[str, Any]) -> Formula:
    parsed = parse(formula, caller=caller)
    if parsed.calls:
        raise InputError(
            f"A scan takes no marker such as {parsed.calls[0]}: every term of its formula may "
            "differ in a cluster. Write 'y ~ x', and put the terms that may not in adjust=."
        )
    return parsed


def _adjusters(adjust: Any, table: pd.DataFrame, caller: Mapping[str, Any]) -> tuple[Term, ...]:
    if adjust is None:
        return ()
    parts = list(adjust) if pd.api.types.is_list_like(adjust) else [adjust]
    if not all(isinstance(part, str) and part.strip() and "~" not in part for part in parts):
        raise InputError(
            "adjust must be the right side of a formula, such as 'z + C(g)', or a list of "
            f"columns, but got {adjust!r}."
        )
    plain = [part.isidentifier() and not keyword.iskeyword(part) for part in parts]
    written = [
        f"Q({part!r})" if part in table.columns and not is_plain else part
        for part, is_plain in zip(parts, plain, strict=True)
    ]
    # The formula alone says whether a cluster has an intercept; a written 1 adds a global one.
    return _unmarked(" + ".join(["y ~ 0", *written]), caller).global_terms
