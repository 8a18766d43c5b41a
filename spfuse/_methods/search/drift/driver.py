"""Choose, for each map, between a constant, a field, borders and both.

A candidate's score is its marginal likelihood, less the price of borders, regions and variances.
A field that is fitted first hides a border from any small move, so whole borders are proposed, and
each is judged with the variances estimated again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.problem import Partition
from spfuse._linalg.mixed.model import Variances
from spfuse._linalg.mixed.reml import MixedFit
from spfuse._linalg.mixed.selection import redispersed, selected, with_all_fields
from spfuse._methods.search.drift.borders import Borders
from spfuse._methods.search.drift.candidates import Candidate, Judge
from spfuse._methods.search.drift.splits import best_split
from spfuse._methods.search.driver import Settings, Trial

_SLACK = 5.0  # what estimating the variances again may add to a split's gain
_NEAR = 10.0  # a candidate that trails by less is refined before it is given up
_DOUBTFUL = 25.0  # a border that leads by less is tried without, with the variances estimated again
_MOST_STRAIGHTENED = 6  # regions; a map with more has short borders, which cannot stray far


@dataclass(frozen=True, eq=False)
class Structure:
    """What the search found."""

    partition: Partition
    fit: MixedFit
    score: float
    margins: Mapping[int, float]  # for each map, by how much its borders, or its best one, pay
    trials: tuple[Trial, ...]
    converged: bool


def find_structure(judge: Judge, settings: Settings) -> Structure:
    return _Search(judge, settings).run()


class _Search:
    def __init__(self, judge: Judge, settings: Settings) -> None:
        self.judge, self.model, self.settings = judge, judge.model, settings
        self.trials: list[Trial] = []
        self.margins: dict[int, float] = {}

    def run(self) -> Structure:
        judge, start = self.judge, self.model.constant
        stairs = judge.stepwise(start, None, self.settings)
        flat = judge.settled(judge.constant_maps(), with_all_fields(self.model, start))
        self.best = self._with_dispersion(self._selected(flat, add=True))
        self._consider("smooth", self.best)
        if self.best.fit.spans and self.model.problem.noise.is_robust:
            # Fields that come first can pass off a noisy part of the map as drift.
            plain = judge.settled(judge.constant_maps(), start, goal=self.best.score - _DOUBTFUL)
            if plain.score > self.best.score - _DOUBTFUL:
                self._consider("noise first", self._selected(plain, add=True))
        self._from_stairs(stairs)
        converged = False
        for turn in range(self.settings.max_rounds):
            before = self.best.score
            for b in judge.terrains:
                self._split(b)
            if self.best.score > before or (turn == 0 and self.best.has_borders):
                self._tidy()
            if turn == 0 and (judge.has_others or self.best.has_borders or not self.best.fit.spans):
                self._again()
            if converged := self.best.score < before + 1:
                break
        self._straighten()
        self._drop_ramps()
        self.best = self._with_dispersion(self.best)
        for b in judge.terrains:
            if self.best.maps[b].cut.any():
                without = self._without_borders(self.best, b, -np.inf)
                self.margins[b] = self.best.score - without.score
                self._consider("dissolve", without)
        maps = judge.redrawn(self.best, by_vote=True).maps
        best = judge.settled(maps, self.best.fit.variances, tolerance=0.01)
        trials = tuple(self.trials)
        return Structure(
            judge.partition(best), best.fit, best.score, self.margins, trials, converged
        )

    def _consider(self, move: str, other: Candidate) -> bool:
        if better := other.score > self.best.score + 1e-3:
            self.best = other
        count = sum(own.count for own in self.best.maps.values())
        self.trials.append(Trial(move, -other.score, -self.best.score, count))
        self.settings.tick()
        return better

    def _selected(self, one: Candidate, add: bool = False) -> Candidate:
        return replace(one, fit=selected(self.judge.reml, self.judge.fixed(one.maps), one.fit, add))

    def _with_dispersion(self, one: Candidate) -> Candidate:
        """Scores are comparable only at one dispersion, so it changes only here."""
        for _ in range(3):
            if (at := redispersed(one.fit)) is None:
                break
            one = self._selected(self.judge.settled(one.maps, at), add=True)
        return one

    def _from_stairs(self, maps: dict[int, Borders]) -> None:
        """Try the regions of a search that knows no fields: alone, and merged under the fields."""
        judge, best = self.judge, self.best
        if all(np.array_equal(own.labels, best.maps[b].labels) for b, own in maps.items()):
            return
        at = judge.forgiving(best.fit.variances)
        bare = replace(
            at, fields={}, site=at.site[:1] if len(at.site) < 2 else (), spread=at.spread[:0]
        )
        edges = sum(own.price for own in maps.values())
        alone = judge.settled(maps, bare, goal=best.score - edges / 2 - _NEAR)
        if alone.score > best.score - edges / 2 - _NEAR or not best.fit.spans:
            self._consider("regions", self._polished(alone, add=True))
        if best.fit.spans and self.best.fit.spans:
            merged = judge.merged(judge.at(maps, at), lenient=True)
            if any(own.count > best.maps[b].count for b, own in merged.maps.items()):
                merged = judge.merged(judge.redrawn(merged))
            if merged.has_borders:
                self._consider("regions and fields", self._polished(judge.settled(merged.maps, at)))

    def _again(self) -> None:
        """Search once more without fields, on what the fields leave and under the rows' weights."""
        judge, fit = self.judge, self.best.fit
        stairs = judge.stepwise(fit.variances, fit, self.settings)
        if judge.has_others:
            self.best = self._selected(
                judge.settled(self.best.maps, judge.forgiving(fit.variances)), add=True
            )
        if any(own.count > self.best.maps[b].count for b, own in stairs.items()):
            self._from_stairs(stairs)

    def _polished(self, one: Candidate, add: bool = False) -> Candidate:
        judge = self.judge
        for turn in range(3):
            moved = judge.merged(judge.redrawn(judge.merged(one, lenient=True)))
            if moved is one:
                break
            moved = judge.settled(moved.maps, one.fit.variances)
            one, gain = max(one, moved, key=lambda c: c.score), moved.score - one.score
            if gain < 1 or (turn and one.score < self.best.score - _NEAR):
                break
        return self._selected(one, add) if one.score > self.best.score - 2 * _NEAR or add else one

    def _split(self, b: int) -> None:
        best, judge = self.best, self.judge
        own, fit = best.maps[b], best.fit
        if (found := best_split(judge, best, b)) is None:
            return
        new, net = found
        self.margins[b] = net
        if net > -_SLACK * bool(fit.spans) * (1 + (own.count > 1)):
            at = judge.forgiving(fit.variances)
            other = judge.settled({**best.maps, b: new}, at, goal=best.score - _NEAR)
            if other.score > best.score - _NEAR:
                other = self._polished(other)
            if other.maps[b].count > own.count:
                self.margins[b] = other.score - best.score
            else:
                self.margins[b] = min(net, 0.0)
            self._consider("split", other)

    def _tidy(self) -> None:
        """Try each map without its doubtful borders, and each column with and without its field."""
        self._consider("fields", self._selected(self.best, add=True))
        for b in self.judge.terrains:
            for _ in range(self.best.maps[b].count - 1):
                best = self.best
                weaker, lead = self.judge.weakest(best, b)
                if (lead > _DOUBTFUL and b in best.fit.spans) or lead == np.inf:
                    break
                at = with_all_fields(self.model, best.fit.variances, [b])
                other = self.judge.settled({**best.maps, b: weaker}, at, goal=best.score - _NEAR)
                if other.score < best.score - _NEAR or not self._consider(
                    "merge", self._selected(other)
                ):
                    break
            if self.best.maps[b].count > 2 and b in self.model.drifting:
                self._consider("dissolve", self._without_borders(self.best, b, self.best.score))

    def _straighten(self) -> None:
        """A field also bends to follow a misplaced stretch of border, and so holds it there."""
        for b in self.judge.terrains:
            best = self.best
            if b in best.fit.spans and 1 < best.maps[b].count <= _MOST_STRAIGHTENED:
                maps = self.judge.redrawn(self.judge.stiffened(best, b), only=b).maps
                if not np.array_equal(maps[b].labels, best.maps[b].labels):
                    self._consider(
                        "straighten", self._polished(self.judge.settled(maps, best.fit.variances))
                    )

    def _drop_ramps(self) -> None:
        """A field has one roughness everywhere, so a hill that is steep in one place scores better
        as terraces. Whatever their score, those are no borders."""
        for _ in range(self.settings.max_rounds):
            best = self.best
            maps = {
                b: self.judge.without_ramps(best, b) for b in self.model.drifting if b in best.maps
            }
            if not (changed := [b for b, own in maps.items() if own.count < best.maps[b].count]):
                return
            at = with_all_fields(self.model, best.fit.variances, changed)
            self.best = self._selected(self.judge.settled({**best.maps, **maps}, at))
            self.margins |= dict.fromkeys(changed, np.nan)
            self._consider("ramps", self.best)
            self._tidy()

    def _without_borders(self, one: Candidate, b: int, goal: float) -> Candidate:
        at: Variances = with_all_fields(self.model, one.fit.variances, [b])
        maps = {**one.maps, b: self.judge.constant_maps()[b]}
        other = self.judge.settled(maps, at, tolerance=0.3, goal=goal - _NEAR)
        return self._selected(other) if other.score > max(goal, one.score) - _NEAR else other
