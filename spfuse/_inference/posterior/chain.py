"""One Markov chain, which updates the regions, variances, coefficients and noise in turn."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from spfuse._inference.posterior.gaussian import Approximation, Hyper
from spfuse._inference.posterior.kernels import rows as kernel
from spfuse._inference.posterior.kernels.jumps import sweep
from spfuse._inference.posterior.kernels.uniform import seeded
from spfuse._inference.posterior.starts import Start
from spfuse._inference.posterior.working import Levels, WorkingModel
from spfuse._kernels.factor import kernel_rows
from spfuse._linalg.mixed import student
from spfuse._util.arrays import Bools, Floats

_MOST_LEVELS = 256  # that are updated jointly in one iteration; the larger regions' more often
_ACCEPTANCE, _MOST_STEPS = 0.75, 24  # of Hamiltonian moves
_HEAVIEST = 0.6  # 1 / nu is uniform up to this
_SCALE_STEP, _NU_STEP, _NU_TRADE = 4.0, 2.5, 1.4  # random walks, in units of one over root n
_DIVERGED = 1e3  # a loss of log-density at which a Hamiltonian move is given up
_NO_SCORE = np.zeros(0)


class Chain:
    def __init__(self, working: WorkingModel, start: Start, rng: np.random.Generator) -> None:
        self.working, self.rng, prior = working, rng, working.prior
        self._blocks = prior.model.problem.blocks
        self._grounds = [
            prior.ground(b, start, working.score, working.weights) for b in range(len(self._blocks))
        ]
        self._pins = [np.flatnonzero(own.pinned) for own in prior.blocks]
        self.labels = [ground.guide.copy() for ground in self._grounds]
        self.levels = [np.zeros((g.guide.max() + 1, g.x.shape[1])) for g in self._grounds]
        self._means = np.zeros(working.x.shape[1])
        self._firsts = np.cumsum([0, *(len(own.unit) for own in prior.blocks)]).tolist()
        self._steps, self._state, self._shape = 1.0, seeded(rng), b"?"
        self.nu, self._rows = start.variances.nu, self._likelihood(start)

        states = [term.start(rng) for term in working.terms]
        variances = [term.variances(s) for term, s in zip(working.terms, states, strict=True)]
        site = working.sites.first if working.sites else None
        self.hyper = Hyper(states, np.concatenate([np.zeros(0), *variances]), site, working.scale)
        self._set_noise(working.scale, self.nu)
        # Start at the approximation's mode. With many regions, that takes several turns.
        count = sum(level.size for level in self.levels)
        for _ in range(1 + 8 * (count // _MOST_LEVELS)):
            free = self._approximate()
            self.point = self._normal.point(np.zeros(self._normal.dimension), self._rows)
            self._keep_levels(free)

    def step(self, adapts: bool) -> None:
        self._move_regions()
        free = self._approximate()
        if self.working.is_exact and not any(term.tries for term in self.working.terms):
            self.point = self._normal.point(self.rng.standard_normal(self._normal.size), self._rows)
        else:
            levels = np.concatenate([self._all_levels[free], self._means])
            white = self._normal.standardised(
                self.point.coef, levels, self.point.site, self._rows.eta
            )
            self.point = self._normal.point(white, self._rows)
            self._move_variances()
            change = math.exp((_ACCEPTANCE - self._move_coefficients()) / 2)
            self._steps = min(max(self._steps * change, 1), _MOST_STEPS) if adapts else self._steps
        self._keep_levels(free)
        self._move_noise()

    def _likelihood(self, start: Start) -> kernel.Rows:
        problem, family = self.working.prior.model.problem, start.variances.family
        n, none = len(problem.y), (np.zeros(0, np.int32), np.zeros(0), sparse.csr_matrix((0, 0)))
        group, share, matrix = problem.noise.coupling() or none
        parameters = np.zeros(6)
        parameters[[kernel.ALPHA, kernel.WILD_SQUARE]] = family.alpha, student.WILD_SCALE**2
        parameters[kernel.WILD] = student.WILD_SCALE / (np.pi * n**2)
        assert family.code is not None
        return kernel.Rows(
            kernel.STUDENT if problem.noise.is_robust else family.code,
            parameters,
            np.array(problem.y),
            self.working.row_weights,
            np.zeros(n),
            np.array(group),
            share,
            kernel_rows(matrix),
            np.zeros(matrix.shape[0]),
        )

    def _set_noise(self, scale: float, nu: float) -> None:
        own = self._rows.parameters
        own[kernel.PRECISION] = 1 / scale
        if nu != own[kernel.NU]:
            own[kernel.NU], own[kernel.TAME] = nu, math.exp(student.log_peak(nu))

    def _move_regions(self) -> None:
        for b, own in enumerate(self.working.prior.blocks):
            if own.moves:
                mean = self._means[self._firsts[b] : self._firsts[b + 1]]
                self.levels[b] = sweep(
                    self._rows, self._grounds[b], self.labels[b], self.levels[b], mean, self._state
                )

    def _approximate(self) -> Bools:
        """Approximate the coefficients on the present regions. Returns the levels covered."""
        self._all_levels = levels = np.concatenate(
            [np.zeros(0), *(own.ravel() for own in self.levels)]
        )
        if (shape := b"".join(map(np.ndarray.tobytes, self.labels))) != self._shape:
            self._free, self._equations = self._level_equations(levels)
            self._shape = shape if len(levels) <= _MOST_LEVELS else b"?"
        last = getattr(self, "_normal", None)
        self._normal: Approximation = Approximation(self.working, self._equations, self.hyper, last)
        return self._free

    def _level_equations(self, levels: Floats) -> tuple[Bools, Levels]:
        slot, column = np.empty(self.working.x.shape, np.int32), np.empty(len(levels), np.int32)
        free, at = np.ones(len(levels), np.bool_), 0
        for b, (block, level) in enumerate(zip(self._blocks, self.levels, strict=True)):
            first, last = self._firsts[b : b + 2]
            place = np.arange(at, at := at + level.size, dtype=np.int32).reshape(level.shape)
            slot[:, first:last] = place.take(self.labels[b].take(block.node), axis=0)
            column[place] = np.arange(first, last)
            if len(self._pins[b]):
                free[place[self.labels[b][self._pins[b]]]] = False
        held = np.zeros(len(levels), np.bool_)
        if len(levels) > _MOST_LEVELS:
            rows = np.bincount(slot.ravel(), minlength=len(levels)) + 1
            waits = self.rng.standard_exponential(len(levels)) / np.sqrt(rows)
            held[np.argsort(np.where(free, waits, np.inf))[_MOST_LEVELS:]] = True
            held &= free
            free &= ~held
        return free, Levels(self.working, slot, levels, column, free, held)

    def _keep_levels(self, free: Bools) -> None:
        count, at = len(self.point.levels) - len(self._means), 0
        self._all_levels[free], self._means = self.point.levels[:count], self.point.levels[count:]
        for b, level in enumerate(self.levels):
            self.levels[b] = self._all_levels[at : (at := at + level.size)].reshape(level.shape)

    def _move_variances(self) -> None:
        """Propose each component's variances, and keep the coefficients' standard coordinates.

        That is as if they were integrated out, as in Knorr-Held and Rue's one-block update.
        """
        for t, (term, span) in enumerate(zip(self.working.terms, self.working.spans, strict=True)):
            for _ in range(term.tries):
                if proposal := term.propose(self.hyper.states[t], self.rng):
                    states, variances = list(self.hyper.states), self.hyper.variances.copy()
                    states[t], ratio = proposal
                    variances[span] = term.variances(states[t])
                    self._consider(self.hyper._replace(states=states, variances=variances), ratio)
        sites, now = self.working.sites, self.hyper
        if sites and (proposal := sites.parameters.propose(now.site, self.rng)):
            site, ratio = proposal
            scale = now.scale - sites.trade * (sites.variance(site) - sites.variance(now.site))
            if scale > 0:  # the move is in the scale itself, and not in its log
                ratio += self._scale_ratio(scale, now.scale) - math.log(scale / now.scale)
                self._consider(now._replace(site=site, scale=scale), ratio)

    def _consider(self, hyper: Hyper, ratio: float) -> None:
        old, before = self._normal, self.point
        new = Approximation(self.working, old.levels, hyper, old)
        m, rest = old.size - old.levels.size, before.white[old.size :]
        terms = np.zeros(len(old.used))
        terms[old.used] = before.white[:m]
        fresh = new.used & ~old.used
        terms[fresh] = self.rng.standard_normal(np.count_nonzero(fresh))
        if len(rest) != (count := new.dimension - new.size):
            rest = self.rng.standard_normal(count)
        self._set_noise(hyper.scale, self.nu)
        after = new.point(
            np.concatenate([terms[new.used], before.white[m : old.size], rest]), self._rows
        )
        if self._accepts(ratio + after.evidence - before.evidence):
            self._normal, self.point, self.hyper = new, after, hyper
        self._set_noise(self.hyper.scale, self.nu)

    def _move_coefficients(self) -> float:
        """A Hamiltonian move of a quarter turn, whose chance of acceptance is returned.

        The momentum's variance is the one at which leapfrog conserves a standard normal's energy
        exactly. So where the approximation is exact, one step gives an independent draw.
        """
        normal, before = self._normal, self.point
        steps = int(self._steps + self.rng.random())
        size = 2 * math.sin(math.pi / (4 * steps))
        variance = 1 - size**2 / 4
        momentum = math.sqrt(variance) * self.rng.standard_normal(len(before.white))
        after, force = before, normal.gradient(before)
        energy = momentum @ momentum / (2 * variance) - before.log_density
        for _ in range(steps):
            momentum += size / 2 * force
            after = normal.point(after.white + size * momentum, self._rows)
            if not after.log_density > -energy - _DIVERGED:
                return 0.0
            force = normal.gradient(after)
            momentum += size / 2 * force
        ratio = energy - momentum @ momentum / (2 * variance) + after.log_density
        if self._accepts(ratio):
            self.point = after
        return math.exp(min(float(ratio), 0.0))

    def _move_noise(self) -> None:
        """The scale, whose prior is worth one row at the fit's; and nu, if it was finite."""
        self.loglik, n = kernel.evaluate(self._rows, self.point.eta, _NO_SCORE), len(self._rows.y)
        if self._rows.family == kernel.STUDENT:
            for_scale, for_tail = self.rng.standard_normal(2) / math.sqrt(n)
            self._consider_noise(_SCALE_STEP * for_scale, self.nu)
            tail = 1 / self.nu + _NU_STEP * for_tail
            if self.nu < math.inf and 0 < tail < _HEAVIEST:  # heavier tails have a smaller scale
                self._consider_noise(-_NU_TRADE * _NU_STEP * for_tail, 1 / tail)
        elif self.working.prior.model.problem.family.is_linear:
            square = -2 * self.loglik * self.hyper.scale
            scale = (square + self.working.scale) / self.rng.chisquare(n + 1)
            self.hyper, self.loglik = self.hyper._replace(scale=scale), -square / (2 * scale)
        self._set_noise(self.hyper.scale, self.nu)
        self.loglik -= n * math.log(self.hyper.scale) / 2

    def _consider_noise(self, log_factor: float, nu: float) -> None:
        self._set_noise(scale := self.hyper.scale * math.exp(log_factor), nu)
        loglik = kernel.evaluate(self._rows, self.point.eta, _NO_SCORE)
        if self._accepts(loglik - self.loglik + self._scale_ratio(scale, self.hyper.scale)):
            self.hyper, self.nu, self.loglik = self.hyper._replace(scale=scale), nu, loglik

    def _scale_ratio(self, new: float, old: float) -> float:
        """The change in the log-density of the scale's log, beside that in the rows' exponents."""
        rows = len(self._rows.y) + 1
        return -(rows * math.log(new / old) + self.working.scale * (1 / new - 1 / old)) / 2

    def _accepts(self, ratio: Any) -> bool:
        return bool(-self.rng.standard_exponential() < ratio)
