"""What every estimator provides, and what it is given to run with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from spfuse._problem import Outcome, Problem
from spfuse._progress import Progress


@dataclass(frozen=True)
class Run:
    """The settings of one call of ``fit`` that are not the estimator's own."""

    seed: int = 0
    n_jobs: int = 1
    progress: Progress = field(default_factory=lambda: Progress(False))


class Method(ABC):
    """A frozen set of options that can fit a problem."""

    @property
    def _needs_all_columns(self) -> bool:
        """Whether it fits every column without penalty, and so needs more rows than columns."""
        return False

    def _labelled(self, sites: Any, columns: Sequence[str]) -> Method:
        """The same options, with any table in the order of these site IDs and varying columns."""
        return self

    @abstractmethod
    def _fit(self, problem: Problem, run: Run) -> Outcome:
        """Tune and fit. The problem is left as it was."""
