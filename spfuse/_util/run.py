"""The seed, workers and progress bar of one call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from spfuse._util.options import whole_number
from spfuse._util.parallel import worker_count
from spfuse._util.progress import Progress


@dataclass(frozen=True)
class Run:
    """The settings of one call of ``fit`` that are not the estimator's own."""

    seed: int = 0
    n_jobs: int = 1
    progress: Progress = field(default_factory=lambda: Progress(False))
    time_names: tuple[str, ...] = ()  # the column of each steps and then each trend, for notes

    @classmethod
    @contextmanager
    def of(cls, seed: int, n_jobs: int | None, progress: bool | str) -> Iterator[Run]:
        """Check the user's arguments, and keep the progress bar open meanwhile."""
        seed, workers = whole_number(seed, "seed", least=0), worker_count(n_jobs)
        with Progress(progress) as bar:
            yield cls(seed, workers, bar)
