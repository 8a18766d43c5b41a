"""Run the count kernel over every window, for the data and for replicates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spfuse._scan.counts.kernels import scan_steps
from spfuse._scan.counts.models import NullModel
from spfuse._scan.counts.periods import Periods
from spfuse._scan.windows.sums import Windows
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property

_WORK_A_CALL = 200_000_000  # scores between chances to interrupt
_BLOCK_ENTRIES = 8_000_000  # of the tables drawn at once: 64 MB
_WIDEST_BLOCK = 64


@dataclass(frozen=True, eq=False)
class CountSearch:
    """Every window, over every run of periods, under one model."""

    null: NullModel
    windows: Windows
    periods: Periods
    direction: str

    @property
    def block(self) -> int:
        """How many replicates are drawn and scanned together."""
        fits = max(_BLOCK_ENTRIES // self.null.observed.size, 1)
        return min(_WIDEST_BLOCK, 1 << (fits.bit_length() - 1))

    def observe(self) -> tuple[Floats, Ints]:
        """Each window's largest statistic in the data and the run that has it, or NaN and -1."""
        count = self.windows.n_windows
        score, run = np.zeros(count), np.full(count, -1, np.int32)
        self._scan(self.null.values[:, :, None], score, run)
        return np.where(run < 0, np.nan, self.null.statistic(score)), run

    def maxima(self, tables: Floats) -> Floats:
        """The largest statistic in each of ``tables`` (sites, periods, replicates)."""
        return self.null.statistic(self._scan(tables, np.zeros(0), np.zeros(0, np.int32)))

    def simulate(self, rng: np.random.Generator, count: int) -> Floats:
        return self.maxima(self.null.draw(rng, count))

    def _scan(self, tables: Floats, window_score: Floats, window_run: Ints) -> Floats:
        windows, null, periods = self.windows, self.null, self.periods
        counts, means = self._tails(tables), self._mean_tails
        count_sums = np.zeros((windows.n_slots, *counts.shape[1:]))
        mean_sums = np.zeros((windows.n_slots, means.shape[1]))
        near, far = len(periods) - 1 - periods.last, len(periods) - periods.first
        best = np.zeros(tables.shape[2])
        program = windows.site, windows.source, windows.target, windows.window
        at_once = max(_WORK_A_CALL // (len(near) * max(len(best), 16)), 1)
        for start in range(0, len(windows.site), at_once):
            site, source, target, window = (part[start : start + at_once] for part in program)
            scan_steps(
                site, source, target, window, near, far, counts, means, count_sums, mean_sums,
                null.cells, null.total, null.odds, self.direction != "low",
                self.direction != "high", best, window_score, window_run,
            )  # fmt: skip
        return best

    @cached_property
    def _mean_tails(self) -> Floats:
        return self._tails(self.null.means)

    def _tails(self, tables: Floats) -> Floats:
        """Sums over the last 0, 1, 2, ... periods, as far back as any run goes."""
        depth = len(self.periods) - int(self.periods.first.min())
        tails = np.zeros((len(tables), depth + 1, *tables.shape[2:]))
        for j in range(depth):
            np.add(tails[:, j], tables[:, -1 - j], out=tails[:, j + 1])
        return tails
