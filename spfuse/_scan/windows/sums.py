"""The candidate windows of a scan, as a program of running sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spfuse._scan.windows.kernels import drop_repeats, trace_members, window_sums
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property


class Steps(NamedTuple):
    """Part of a program, in which a window may still repeat. Each field has an entry a step."""

    site: Ints
    source: Ints
    target: Ints
    is_window: Bools
    size: Ints
    center: Ints
    radius: Floats

    @classmethod
    def nested(
        cls, site: np.ndarray, size: np.ndarray, is_window: Bools, center: Ints, radius: Floats
    ) -> Steps:
        """Runs of growing sets in one slot; a run starts wherever ``size`` is 1."""
        source, target = (size > 1).astype(np.int32), np.ones(len(site), np.int32)
        return cls(
            site.astype(np.int32), source, target, is_window, size.astype(np.int32), center, radius
        )


@dataclass(frozen=True, eq=False)
class Windows:
    """Every distinct window, visited in turn.

    Step k does ``sums[target[k]] = sums[source[k]] + value[site[k]]``, and then, if
    ``window[k] >= 0``, that slot holds window number ``window[k]``. Windows are numbered in the
    order visited. Slot 0 is always empty and never a target, so the program may be cut before any
    step whose source is 0. The arrays stay writeable for numba's sake; nothing writes to them.
    """

    site: Ints  # (n_steps,)
    source: Ints  # (n_steps,)
    target: Ints  # (n_steps,)
    window: Ints  # (n_steps,)
    n_slots: int
    size: Ints  # (n_windows,) the number of sites
    center: Ints  # (n_windows,) a site, or -1
    radius: Floats  # (n_windows,) NaN where there is none
    description: str
    shape: str | None = None  # None for given zones

    @classmethod
    def from_steps(cls, parts: list[Steps], n_sites: int, description: str) -> Windows:
        """Join ``parts``, which are used up, and keep each set of sites once."""
        fields = [list(field) for field in zip(*parts, strict=True)]
        parts.clear()
        site, source, target, is_window, size, center, radius = (
            np.concatenate(fields.pop(0)) for _ in Steps._fields
        )
        # With 63 random bits, even 20 million windows hold a false repeat once in 50,000 maps.
        code = np.random.default_rng(0).integers(2**63, size=n_sites, dtype=np.int64)
        table = np.full(1 << (3 * len(site) // 2).bit_length(), -1, np.int32)
        needed = np.empty(len(site), np.bool_)
        drop_repeats(site, source, target, radius, center, code, table, is_window, needed)
        del table
        size, center, radius = size[is_window], center[is_window], radius[is_window]
        site, source, target = site[needed], source[needed], target[needed]
        window = np.full(len(site), -1, np.int32)
        window[is_window[needed]] = np.arange(len(size), dtype=np.int32)
        n_slots = int(target.max(initial=0)) + 1
        return cls(site, source, target, window, n_slots, size, center, radius, description)

    @property
    def n_windows(self) -> int:
        return len(self.size)

    def members(self, w: int) -> Ints:
        """The sites of window ``w``, in ascending order."""
        members = np.empty(self.size[w], np.int32)
        trace_members(self.site, self.source, self.target, int(self._step_of[w]), members)
        return np.sort(members)

    def sums(self, values: np.ndarray | Sequence[float]) -> Floats:
        """Sum ``values``, (n_sites,) or (n_sites, k), over each window."""
        values = np.array(values, np.float64, order="C")
        columns = values.reshape(len(values), -1)
        slots = np.zeros((self.n_slots, columns.shape[1]))
        out = np.empty((self.n_windows, columns.shape[1]))
        window_sums(self.site, self.source, self.target, self.window, columns, slots, out)
        return out.reshape(self.n_windows, *values.shape[1:])

    def touching(self, site_mask: Bools) -> Bools:
        """Which windows hold any of the marked sites."""
        return self.sums(site_mask) > 0

    @cached_property
    def _step_of(self) -> Ints:
        return np.flatnonzero(self.window >= 0).astype(np.int32)
