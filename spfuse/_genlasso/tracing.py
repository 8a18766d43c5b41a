"""Follow the dual path from knot to knot, keeping only what changed at each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spfuse._genlasso.kernels.events import ACCURACY, FINISHED, INACCURATE, merge_chain, next_event
from spfuse._genlasso.loss import Data, reduce_loss
from spfuse._genlasso.systems import ChainSystem, recognise
from spfuse._util.arrays import Floats

_ROUNDING = 1e-13
_UNSOUND = (
    "rounding error breaks the optimality conditions below lam = {:.6g}; "
    "bring the columns of X, the rows of D and the weights to more even scales"
)


@dataclass(frozen=True)
class Stop:
    """Where the user wants a path to end."""

    min_lam: float = 0.0
    max_df: float = math.inf
    max_steps: float = math.inf

    def reason(self, lam: float, df: int, steps: int) -> str | None:
        """Why to end at the knot ``lam``, the last of ``steps``, below which there are ``df``."""
        if lam <= self.min_lam:
            return f"it reached min_lam = {self.min_lam:g}"
        if df > self.max_df:
            return f"it reached max_df = {self.max_df:g}"
        if steps >= self.max_steps:
            return f"it reached max_steps = {self.max_steps:g}"
        return None


@dataclass(frozen=True, eq=False)
class Events:
    """At each knot, largest first, one row takes a new sign. ``df`` holds just above the knot."""

    lam: Floats
    row: np.ndarray
    sign: Floats
    df: np.ndarray
    reason: str | None  # why the path ends early
    unsound: bool  # whether that is for lack of precision

    @property
    def end(self) -> float:
        """The least lam at which the solution is known."""
        return 0.0 if self.reason is None else float(self.lam.min(initial=np.inf))


class Tracer:
    """Finds the events of a problem, and rebuilds solutions from them."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.rows = np.flatnonzero(np.diff(data.penalty.indptr))  # a row of zeros has no effect
        penalty = data.penalty[self.rows]
        root, response, self.ridge = reduce_loss(data)
        self.system = system = recognise(penalty, root)(penalty, root, response)
        root, fused = system.root, np.zeros(len(self.rows))

        # The fit at infinite lam costs no penalty. Taken out, a large mean costs no digits.
        self.base = system.coef(fused, 0.0)
        rest = response - (root * self.base if root.ndim == 1 else root @ self.base)
        raw = np.abs(response).max()
        system.response = rest = rest * (np.abs(rest).max() > 0.1 * _ROUNDING * raw)

        if root.ndim == 1:
            target, force = rest / root, np.full(len(root), np.abs(root * rest).max())
        else:
            target = np.linalg.solve(root, rest)
            force = np.linalg.norm(root, axis=0) * np.linalg.norm(rest)
        # What was rounded off the data before the fit was taken out is noise too.
        inflation = 1 + 0.005 * raw / np.abs(rest).max() if rest.any() else 1.0
        self.scale = float(np.abs(target).max() * inflation)
        size = abs(penalty)
        self.length = size @ np.ones(len(root))
        dual_noise = _ROUNDING * inflation * (size @ force) / self.length**2
        reach = self.scale * self.length
        # Where only the ridge holds a coefficient, rounding moves its knots by up to about 1e-6.
        slack = ACCURACY * (100 if self.ridge else 1)
        self.noise = np.column_stack([dual_noise, system.precision * reach, slack * reach])

    def trace(self, stop: Stop, known: Events | None = None) -> Events:
        """The events down to ``stop``, going on from the last knot of those ``known``."""
        found: list[tuple[float, int, float, int]] = []
        if known is not None:
            columns = known.lam, known.row, known.sign, known.df
            found = list(zip(*(column[:-1].tolist() for column in columns), strict=True))
        done, reason, unsound = len(found), None, False
        walk = self._merge(done) if isinstance(self.system, ChainSystem) else self._pivot(found)
        try:
            for lam, row, sign, df, df_below in walk:
                found.append((lam, row, sign, df))
                # A resumed path first finds its last knot again, and that is no new step.
                if reason := stop.reason(lam, df_below, len(found) - done - (known is not None)):
                    break
        except FloatingPointError as error:
            reason, unsound = str(error), True
        lams, rows, signs, dfs = np.array(found).reshape(-1, 4).T.copy()
        return Events(lams, rows.astype(np.intp), signs, dfs.astype(np.int64), reason, unsound)

    def _pivot(
        self, found: list[tuple[float, int, float, int]]
    ) -> Iterator[tuple[float, int, float, int, int]]:
        """Yield each knot after those ``found``: lam, row, new sign, and df above and below."""
        system, signs = self.system, np.zeros(len(self.rows))
        lam, last, last_sign = math.inf, -1, 0.0
        for knot, row, sign, _ in found:
            lam, last, last_sign, signs[row] = knot, row, signs[row], sign
        system.settled = False
        system.reset(signs)
        tied, fresh = 0, True
        while True:
            row, knot = next_event(system.line, system.sign, self.noise, lam, last, last_sign)
            if row == FINISHED:
                return
            if row == INACCURATE and not fresh:
                system.reset(system.sign)
                fresh = True
                continue
            tied = tied + 1 if knot == lam else 0
            if row == INACCURATE or tied > 100 + 20 * len(signs):
                raise FloatingPointError(_UNSOUND.format(lam))
            lam, last, last_sign, df, fresh = knot, row, system.sign[row], system.df, False
            sign = 0.0 if last_sign else math.copysign(1.0, system.line[row, 0])
            system.flip(row, sign)
            yield lam, row, sign, df, system.df

    def _merge(self, done: int) -> Iterator[tuple[float, int, float, int, int]]:
        """As `_pivot`, for a chain, after the first ``done`` knots."""
        system, penalty = self.system, self.system.penalty
        y = system.response / system.root
        link, knot = merge_chain(y, system.root**2, 0.1 * _ROUNDING * self.scale)
        row = np.argsort(penalty.indices[::2])[link[knot > 0][::-1]][done:]
        lam = knot[knot > 0][::-1][done:] / abs(penalty.data[0])
        above, below = range(done + 1, len(y)), range(done + 2, len(y) + 1)
        sign = np.sign(penalty @ y)[row]
        return zip(lam.tolist(), row.tolist(), sign.tolist(), above, below, strict=False)

    def states(self, events: Events, lams: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield the position of each of ``lams``, largest first, and the signs just above it."""
        signs, done = np.zeros(len(self.rows)), 0
        counts = np.searchsorted(-events.lam, -lams)
        for position in np.argsort(-lams, kind="stable").tolist():
            latest = slice(done, counts[position])
            rows, where = np.unique(events.row[latest][::-1], return_index=True)
            signs[rows], done = events.sign[latest][::-1][where], counts[position]
            yield position, signs

    def coef(self, signs: Floats, lam: float) -> Floats:
        return self.base + self.system.coef(signs, lam if signs.any() else 0.0)

    def coefs(self, events: Events, lams: Floats) -> Floats:
        """The coefficients, with a column for each of ``lams``."""
        out = np.empty((len(self.base), len(lams)), order="F")
        for position, signs in self.states(events, lams):
            out[:, position] = self.coef(signs, lams[position])
        return out
