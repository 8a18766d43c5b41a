"""Results that were saved without their data. Whatever needs the rows says so."""

# mypy: disable-error-code="override"
# (attributes that hold rows are replaced by properties that refuse)

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from spfuse._core.problem import Problem
from spfuse._design.design import Design, Schema
from spfuse._design.sites import Sites
from spfuse._errors import InputError
from spfuse._model import FusedModel
from spfuse._results.results import FusedResults
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.regression.results import RegressionScanResults


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This needs the rows, and the result was saved without its data. Use the original result, "
        "or a file from save(path, data=True)."
    )


_ROWS: Any = property(_refuse)


class DesignWithoutData(Design):
    """Its problem has the graphs of the effects, and one row that stands for the totals."""

    table = rows = _ROWS

    @classmethod
    def of(
        cls,
        problem: Problem,
        schema: Schema,
        sites: Sites | None,
        has_constant: bool,
        notes: tuple[str, ...],
    ) -> Design:
        design = cls.__new__(cls)
        vars(design).update(problem=problem, schema=schema, sites=sites, size=np.ones(1))
        vars(design).update(has_constant=has_constant, notes=notes)
        return design

    def __repr__(self) -> str:
        return "<Design without data>"


class ModelWithoutData(FusedModel):
    """A model that has its formula and its graph, but cannot be fitted again."""

    fit = oracle = test_homogeneity = _refuse

    def __repr__(self) -> str:
        return f"<FusedModel: {self._formula or self._design.schema.response}; without its data>"


class FitWithoutData(FusedResults):
    """A fit that keeps its estimate, its sampling distribution and its measures of fit."""

    _has_rows = False
    _has_inference: bool

    _fitted = _ROWS
    diagnostics = stability = to_statsmodels = _refuse

    def refit(self) -> FusedResults:
        """This result, if it is unpenalised. A new fit would need the rows."""
        return self if self._outcome.shrunken is None else _refuse()

    @property
    def _shrunken(self) -> bool:
        return not self._has_inference

    def _by_site(self, by_node: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame() if self._design.sites is None else super()._by_site(by_node)


class CountScanWithoutData(CountScanResults):
    """A scan of counts that keeps its clusters, its replicates and its map."""

    _counts = _ROWS


class RegressionScanWithoutData(RegressionScanResults):
    """A coefficient scan that keeps its clusters, its replicates, its estimates and its map."""

    fittedvalues = resid = _rows = _windows = _ROWS
