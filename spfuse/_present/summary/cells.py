"""The cells and numbers that a summary's tables are made of."""

from __future__ import annotations

import numpy as np

from spfuse._inference.estimate.record import Estimate
from spfuse._present.summary.tables import Table
from spfuse._util.arrays import Bools, Floats

FLAG = " (!)"
DOUBT = " (?)"
UNTESTED = "--"


class Estimates:
    """The cells of each parameter's row. The position -1 stands for what is pinned at zero."""

    def __init__(self, fit: Estimate, alpha: float, max_regions: int | None) -> None:
        self.fit, self.header, self.max_regions = fit, ["coef"], max_regions
        self.is_cut = False  # whether any table has left rows out
        self.shown: set[int] = set()  # the parameters that have a row so far
        self.untested = _searched_differences(fit)
        self._inference = None if fit.shrunken else fit.inference
        if self._inference is not None:
            self._limits = self._inference.intervals(alpha)
            self._t, self._p = self._inference.tvalues, self._inference.pvalues
            t = "t" if self._inference.use_t else "z"
            self.header += ["std err", t, f"P>|{t}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]

    def listed(self, count: int, multiple: int = 1) -> int:
        """How many of ``count`` rows to list."""
        limit = count if self.max_regions is None else multiple * self.max_regions
        self.is_cut |= limit < count
        return min(count, limit)

    def flagged(self, name: str, i: int) -> str:
        if i < 0 or self._inference is None:
            return name
        if self._inference.doubtful is not None and self._inference.doubtful[i]:
            return name + DOUBT
        return name + FLAG * (not self._inference.fit.determined[i])

    def cells(self, i: int, *, baseline: bool = False) -> list[str]:
        if i < 0:
            return self.padded("0 (baseline)" if baseline else "0")
        self.shown.add(int(i))
        coef = number(self.fit.params[i])
        if self._inference is None or np.isnan(self._inference.bse[i]):
            return self.padded(coef)
        t = f"{self._t[i]:.2f}" if abs(self._t[i]) < 1e5 else f"{self._t[i]:.1e}"
        error, limits = number(self._inference.bse[i]), map(number, self._limits[i])
        test = [UNTESTED] * 2 if self.untested[i] else [t, f"{self._p[i]:.3f}"]
        return [coef, error, *test, *limits]

    def padded(self, coef: str = "") -> list[str]:
        return [coef] + [""] * (len(self.header) - 1)

    def remainder(self, positions: np.ndarray, size: np.ndarray) -> list[list[str]]:
        """Rows that stand for those not listed: how many, their size, and their range."""
        params: Floats = np.append(self.fit.params, 0.0)[positions]
        if len(params) < 2:
            return [["  1 more", count(size[0]), *self.padded(number(one))] for one in params]
        label = f"  {len(params):,} more: min"
        return [
            [label, count(size.sum()), *self.padded(number(params.min()))],
            ["max".rjust(len(label)), "", *self.padded(number(params.max()))],
        ]


def _searched_differences(fit: Estimate) -> Bools:
    """The parameters that are differences from a baseline or a mean, and that the search kept
    apart from it because these very data set them apart."""
    layout = fit.layout
    found = np.zeros(layout.size, np.bool_)
    if fit.searched and not fit.thinned and not fit.shrunken:
        for block, span in zip(layout.problem.blocks, layout.block_spans, strict=True):
            found[span] = block.centred or block.has_baseline
    return found


def table(title: str, header: list[str], body: list[list[str]], subtitle: str = "") -> Table:
    return Table(title, header, body, "l" + "r" * (len(header) - 1), subtitle)


def share(size: np.ndarray) -> str:
    """The largest region's share of the sites, never rounded up to all of them."""
    return f"{100 * size.max() // size.sum()}%"


def count(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"


def number(value: float) -> str:
    """Four decimals where those show two to eight digits, so that columns line up."""
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{value + 0.0:.4f}"
    return f"{value:.3e}" if abs(value) >= 1e4 else f"{value:.2e}"
