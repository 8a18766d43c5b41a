"""Results that were saved without their data. Whatever needs the rows says so."""

# mypy: disable-error-code="override"
# (attributes that hold rows are replaced by properties that refuse)

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

from spfuse._design.design import Design
from spfuse._errors import InputError
from spfuse._inference.estimate.record import Estimate
from spfuse._model import FusedModel
from spfuse._results.results import FusedResults
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.regression.results import RegressionScanResults


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This needs the rows, and the result was saved without its data. Use the original result, "
        "or a file from save(path, data=True)."
    )


_ROWS: Any = property(_refuse, lambda *_: None)


class DesignWithoutData(Design):
    """Its problem has the graphs of the effects, and one row that stands for the totals."""

    table = rows = _ROWS

    def __repr__(self) -> str:
        return "<Design without data>"


class ModelWithoutData(FusedModel):
    """A model that has its formula and its graph, but cannot be fitted again."""

    fit = oracle = test_homogeneity = _refuse

    def __repr__(self) -> str:
        return f"<FusedModel: {self.formula or self._design.schema.response}; without its data>"


@dataclass(frozen=True, eq=False)
class EstimateWithoutData(Estimate):
    """What an estimate would work out from its rows was saved with it instead."""

    saved: dict[str, Any]

    eta = _ROWS

    def __post_init__(self) -> None:
        vars(self).update(self.saved)


class FitWithoutData(FusedResults):
    """A fit that keeps its estimate, its sampling distribution and its measures of fit."""

    diagnostics = stability = posterior = get_prediction = to_statsmodels = _refuse

    def refit(self) -> FusedResults:
        """This result, if it is unpenalised. A new fit would need the rows."""
        return self if self._estimate.outcome.shrunken is None else _refuse()


class CountScanWithoutData(CountScanResults):
    """A scan of counts that keeps its clusters, its replicates and its map."""

    _counts = _ROWS


class RegressionScanWithoutData(RegressionScanResults):
    """A coefficient scan that keeps its clusters, its replicates, its estimates and its map."""

    fittedvalues = resid = _rows = _windows = _ROWS
