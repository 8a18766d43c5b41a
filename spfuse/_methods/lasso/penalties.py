"""Choose the fused lasso's penalties, one at a time, each by walking down a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spfuse._errors import InputError, warn
from spfuse._methods import criteria
from spfuse._methods.lasso.folds import Folds, SingleRows
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.penalty_graph import LEVEL, SITE, PenaltyGraph
from spfuse._methods.lasso.solver.pursuit import EXACT, ROUGH
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Floats
from spfuse._util.run import Run

RATIO = 0.6  # of each candidate for lam to the one before, where each needs refits
CANDIDATES = 35
_LEAST_EXPLORED = 50  # df: a curve may rise before the first real border comes in
_FLAT = 1e-4  # a relative change in error that no user would notice


@dataclass(frozen=True)
class Penalties:
    """A lam for each term of a layout, and how the first is shared out."""

    lams: tuple[float, ...]  # of maps and levels, then of each time effect
    alpha: float | None = None
    by_period: tuple[float, ...] = ()  # in place of the first lam, for maps that have periods

    def with_lam(self, term: int, lam: float) -> Penalties:
        return replace(self, lams=(*self.lams[:term], float(lam), *self.lams[term + 1 :]))

    def shares(self, layout: PenaltyGraph) -> Floats:
        """What each difference pays for a unit of its lam."""
        share = np.ones(len(layout.kind))
        if self.alpha is not None:
            share[layout.kind == SITE], share[layout.kind == LEVEL] = self.alpha, 1 - self.alpha
        return share

    def strength(self, layout: PenaltyGraph) -> Floats:
        lam = np.array(self.lams)[layout.term]
        if self.by_period:
            lam = np.where(layout.period >= 0, np.array(self.by_period)[layout.period], lam)
        return lam * self.shares(layout)


@dataclass(frozen=True, eq=False)
class _Point:
    """One candidate's scores: on all rows, then on the rows of each period."""

    penalties: Penalties
    value: Floats
    df: Floats
    standard_error: Floats


def largest_lams(fused: ConvexFit, penalties: Penalties) -> Floats:
    """For each term, the least lam that keeps it fused while the others are."""
    layout = fused.layout
    share = penalties.shares(layout)
    if not share.all():
        fused = fused.fused(fused.problem, layout, share > 0)
    terms = range(layout.n_times + 1)
    return np.array([fused.largest_lam(share * (layout.term == term)) for term in terms])


class Tuner:
    """Scores penalties by one criterion. After a sweep, ``fit`` is a warm start for its choice."""

    def __init__(
        self,
        fused: ConvexFit,
        criterion: str,
        max_df: float | None,
        n_folds: int,
        per_period: bool,
        run: Run,
        rough: bool = False,
    ) -> None:
        self.fit, self._criterion, self._max_df, self._run = fused, criterion, max_df, run
        family = fused.problem.family
        self._dispersion = None if family.is_linear else family.dispersion
        self._folds: Folds | SingleRows | None = None
        if criterion in ("cv", "spatial"):
            self._folds = Folds(fused, criterion, n_folds, run)
        self._tolerance = ROUGH if rough or (self._folds and max_df is None) else EXACT
        if criterion in criteria.REFITTED and not self._folds:
            self._folds = SingleRows(fused, run)
        self._periods = _period_rows(fused) if per_period else []
        # A row that is fitted exactly at every lam, such as an island's only one, favours none.
        self._counts = np.ones(len(fused.problem.y), np.bool_)
        if criterion == "alocv":
            self._counts = fused.leverage() < 1 - 1e-7
            self._counts |= not self._counts.any()
        if ignored := np.count_nonzero(~self._counts):
            warn(f"ALOCV leaves out {ignored:,} rows that are fitted exactly at every lam.")
        # Without refits a candidate is cheap and the curve is jagged, so the grid is finer.
        self._fineness = 1 if criterion in criteria.REFITTED else 2

    def grid(self, top: float, term: int) -> Floats:
        """Candidates below ``top``. The useful range of a trend's lam grows with its order."""
        trends = self.fit.problem.trends
        orders = [0] * (self.fit.layout.n_times + 1 - len(trends)) + [t.order for t in trends]
        steps = np.arange(CANDIDATES * self._fineness) / self._fineness
        return top * (1 + 1e-9) * RATIO ** (steps * max(1.0, (orders[term] + 1) / 2))

    def together(self, penalties: Penalties, grids: Mapping[int, Floats]) -> Penalties:
        """Lower the lams of several terms in step, each down its grid. Return the best."""
        n = np.array([len(self.fit.problem.y)])
        cap = criteria.df_cap(self._criterion, n[0], self._max_df)
        room = sum(map(self._room, grids))
        line: list[_Point] = []
        for lams in zip(*grids.values(), strict=True):
            for term, lam in zip(grids, lams, strict=True):
                penalties = penalties.with_lam(term, lam)
            line.append(self._score(penalties, [slice(None)]))
            self._run.progress.step()
            if self._is_done(line, n, np.array([cap]), room):
                break
        value, df = np.array([(point.value[0], point.df[0]) for point in line]).T
        return line[self._pick(value, df, cap, True)].penalties

    def sweep(
        self, term: int, lines: Sequence[tuple[Penalties, Floats]], whole_grid: bool
    ) -> tuple[Penalties, Table]:
        """Try each of ``lines``: other penalties, and falling lams for ``term``. Pick the best."""
        sets: list[slice | np.ndarray] = [slice(None), *(self._periods if term == 0 else [])]
        sizes = [len(self.fit.problem.y[rows]) for rows in sets]
        caps = [criteria.df_cap(self._criterion, n, self._max_df) for n in sizes]
        room = self._room(term)
        points: list[_Point] = []
        leader, least = self.fit, np.inf
        for others, lams in lines:
            line: list[_Point] = []
            for lam in lams:
                line.append(self._score(others.with_lam(term, lam), sets))
                self._run.progress.step()
                if line[-1].value[0] < least and line[-1].df[0] <= caps[0]:
                    leader, least = self.fit, line[-1].value[0]
                if not whole_grid and self._is_done(line, np.array(sizes), np.array(caps), room):
                    break
            points += line
        self.fit = leader
        if least == np.inf and not whole_grid and len(sets) == 1:
            # Other terms have used up the cap, or do when this one is fused. Its lam may stay.
            points.append(self._score(lines[0][0], sets))

        value, df = np.array([p.value for p in points]).T, np.array([p.df for p in points]).T
        lam = np.array([p.penalties.lams[term] for p in points])
        alpha = np.array([p.penalties.alpha for p in points], float)
        overall_cap = np.inf if len(sets) > 1 else caps[0]
        best = self._pick(value[0], df[0], overall_cap, len(sets) > 1)
        chosen, picks, shown = points[best].penalties, [best], slice(1)
        if len(sets) > 1:
            eligible = np.where(np.isnan(alpha) | (alpha == alpha[best]), value, np.nan)
            picks = [self._pick(*s, True) for s in zip(eligible, df, caps, strict=True)][1:]
            chosen, shown = replace(chosen, by_period=tuple(lam[picks])), slice(1, None)

        table: Table = {}
        if len(sets) > 1:
            table["period"] = np.repeat(np.arange(len(picks)), len(lam))
        if term == 0 and chosen.alpha is not None:
            table["alpha"] = np.tile(alpha, len(picks))
        table["lam"] = np.tile(lam, len(picks))
        column = criteria.column_name(self._criterion, self._dispersion is None)
        table[column] = value[shown].ravel()
        if self._criterion in criteria.REFITTED:
            error = np.array([p.standard_error for p in points]).T
            table[f"{self._criterion}_se"] = error[shown].ravel()
        table["df"] = df[shown].ravel()
        table["chosen"] = (np.arange(len(lam)) == np.array(picks)[:, None]).ravel()
        scores = zip(value[shown], df[shown], caps[shown], strict=True)
        table["note"] = np.concatenate([criteria.remarks(self._criterion, *s) for s in scores])
        return chosen, table

    def _room(self, term: int) -> int:
        """How many of a term's coefficients have rows."""
        layout, seen = self.fit.layout, np.unique(self.fit.rows.design.indices)
        return int(np.isin(seen, layout.ends[layout.term == term]).sum())

    def _pick(self, value: Floats, df: Floats, cap: float, lenient: bool) -> int:
        """If ``lenient``, a set of rows that cannot be scored stays fused."""
        if lenient and not (~np.isnan(value) & (df <= cap)).any():
            return 0
        return criteria.pick(self._criterion, value, df, cap)

    def _score(self, penalties: Penalties, sets: Sequence[slice | np.ndarray]) -> _Point:
        strength = penalties.strength(self.fit.layout)
        if self._folds:
            fit, whole_df, loss = self._folds.solved(self.fit, strength, self._tolerance)
        else:
            fit = self.fit.solved(strength, self._tolerance)
            whole_df = fit.df
        self.fit = fit
        needed = self._criterion == "alocv" or len(sets) > 1
        leverage = fit.leverage() if needed else np.zeros(len(fit.problem.y))
        df = np.array([whole_df, *(leverage[rows].sum().round(6) for rows in sets[1:])])
        if self._folds:
            parts = [loss[rows] for rows in sets]
            error = [part.std() / np.sqrt(len(part)) for part in parts]
            return _Point(penalties, np.array([p.mean() for p in parts]), df, np.array(error))
        loss = fit.losses(leverage if self._criterion == "alocv" else None)
        value = []
        for rows, own in zip(sets, df, strict=True):
            counts = self._counts[rows] | (not self._counts[rows].any())
            value.append(
                criteria.score_losses(self._criterion, loss[rows][counts], own, self._dispersion)
            )
        return _Point(penalties, np.array(value), df, np.zeros(len(sets)))

    def _is_done(self, line: list[_Point], n: np.ndarray, cap: Floats, room: int) -> bool:
        """Whether each set of rows is past its cap, or its curve has clearly turned up or ended."""
        patience = 2 * self._fineness
        if len(line) <= patience:
            return False
        value, df = np.array([p.value for p in line]), np.array([p.df for p in line])
        if self._criterion in ("aic", "bic") and self._dispersion is None:
            value = np.exp(value / n)
        value = np.where(df > cap, np.nan, value)
        ended = np.isnan(value[-patience - 1 :]).all(axis=0) & ~np.isnan(value).all(axis=0)
        ended |= (df[-patience:] > cap).all(axis=0)
        least = np.fmin.reduce(value[:-patience])
        risen = (value[-patience:] > least).all(axis=0) & (value[-1] > value[-1 - patience // 2])
        flat = np.ptp(value[-2 * patience :], axis=0) <= _FLAT * value[-1]
        turned = risen | (flat & (len(line) >= 2 * patience))
        share = n / n[0]
        explored = df[-1] - df[0] >= np.minimum(_LEAST_EXPLORED, share * min(n[0] / 4, room / 2))
        explored |= df[-1, 0] - df[0, 0] >= min(n[0], room) / 2
        done = ended | (explored & turned)
        return bool(done[len(done) > 1 :].all())


def _period_rows(fit: ConvexFit) -> list[np.ndarray]:
    """The rows of each period."""
    periods = [b.period[b.node] for b in fit.problem.blocks if b.period is not None]
    if not periods or any(not np.array_equal(period, periods[0]) for period in periods):
        raise InputError(
            "per_period=True needs a term such as local(1, per=week), and the same periods in "
            "every such term."
        )
    order = np.argsort(periods[0], kind="stable")
    return np.split(order, np.cumsum(np.bincount(periods[0]))[:-1])
