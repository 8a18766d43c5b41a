"""What every estimator provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from spfuse._core.problem import Outcome, Problem
from spfuse._methods.support import Support
from spfuse._util.run import Run


class Method(ABC):
    """A frozen set of options that can fit a problem."""

    _support: ClassVar[Support]  # which ``check_method`` holds a problem to, before any work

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
