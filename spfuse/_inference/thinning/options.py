"""Choose the regions on one part of the information, and hold back an independent part."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.families.base import Split
from spfuse._core.problem import Problem
from spfuse._design.design import Design
from spfuse._errors import InputError
from spfuse._inference.outliers import Screening
from spfuse._inference.thinning import splitting
from spfuse._inference.thinning.caveats import screening_notes
from spfuse._inference.thinning.pilot import Pilot, determines, has_many_columns
from spfuse._inference.thinning.splitting import HeldBack, Part
from spfuse._util.arrays import Floats, Ints
from spfuse._util.cached import cached_property
from spfuse._util.options import choose, positive_number, proportion
from spfuse._util.run import Run

# Keeps the draws apart from those of default_rng(seed) and its first children, with which the data
# themselves may have been simulated.
_STREAM = 0x7468696E
_FEWEST_CASES = 10  # expected in each part


@dataclass(frozen=True, kw_only=True)
class Thinning:
    """Intervals that allow for the search, for ``fit(inference=...)``.

    The information is split at random into two independent parts. The method finds the regions on
    one, and the coefficients are estimated without penalty on the other. Intervals then cover the
    best coefficients for the regions found, whether or not those are the true regions.

    Parameters
    ----------
    share : float, default 0.5
        The share of the information that chooses the regions. More finds fainter borders, and
        widens the intervals, by ``1 / sqrt(1 - share)`` against a plain refit.
    variance : float, optional
        The variance of a Gaussian response's noise, at a weight of one. By default it is estimated.
        For counts, the model's ``dispersion`` plays this part.
    split : {"auto", "response", "rows"}
        "response" splits each row's value or count, and relies on the family's variance. "rows"
        deals out the rows of each site, and needs only that they are independent. "auto" splits
        the response, unless that is 0 or 1 out of one trial, or a weighted count.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.Thinning(share=0.7)
    Thinning(share=0.7, variance=None, split='auto')
    """

    share: float = 0.5
    variance: float | None = None
    split: str = "auto"

    def __post_init__(self) -> None:
        proportion(self.share, "share", 0.5)
        if self.variance is not None:
            positive_number(self.variance, "variance")
        choose("split", self.split, ("auto", "response", "rows"))


def as_thinning(inference: object) -> Thinning | None:
    """The options that ``fit(inference=...)`` stands for; None for a plain refit."""
    if isinstance(inference, Thinning):
        return inference
    if inference is Thinning:
        raise InputError("inference must be an instance: write Thinning(), with brackets.")
    if not isinstance(inference, str) or inference not in ("refit", "thinning"):
        raise InputError(
            "inference must be one of 'refit', 'thinning', or an options object (Thinning(...)), "
            f"but got {inference!r}."
        )
    return Thinning() if inference == "thinning" else None


def thin(design: Design, options: Thinning, run: Run) -> tuple[Problem, HeldBack]:
    """The problem to find the regions on, and what is held back."""
    problem, share = design.problem, float(options.share)
    variance = None if options.variance is None else float(options.variance)
    if variance is not None and not problem.family.is_linear:
        raise InputError(
            f"Thinning(variance=...) is for a Gaussian response. For family="
            f"{problem.family.name!r}, leave it out; the model's dispersion= fixes the spread."
        )
    rng = np.random.default_rng(np.random.SeedSequence(run.seed, spawn_key=(_STREAM,)))
    by_rows = _splits_rows(design, options.split)
    _check_cases(design, share)
    if by_rows:
        first = _allot(design, np.ones(len(problem.y)), share, rng)
        chosen, rest = splitting.split_rows(problem, design.trials, first)
        held = HeldBack(rest, share, Split("rows", variance, variance is not None, variance))
    else:
        chosen, held = _split_response(design, share, variance, run, rng)
    for part, purpose in ((chosen, "choose the regions"), (held.part, "estimate on")):
        _check_part(design, part, purpose)
    for time in _times(problem):
        if missing := len(np.setdiff1d(time, time[chosen.rows])):
            raise InputError(
                "trend() and per= need data at every time to choose their changes, and the rows at "
                f"{missing:,} times are too few to split. Use coarser times, or steps()."
            )
    return chosen.problem, held


def _split_response(
    design: Design, share: float, variance: float | None, run: Run, rng: np.random.Generator
) -> tuple[Part, HeldBack]:
    """Split what screening leaves, and give each outlier whole to the part held back.

    So outliers choose no region, and the estimates are still of the mean, even under skewed noise.
    """
    problem = design.problem
    screening = Screening.unchanged(problem)
    if variance is None:
        screening = Screening.of(problem, run.seed, has_many_columns(problem))
    thinner = _Thinner(
        replace(design, problem=screening.applied(problem)), share, variance, run, rng
    )
    one, two, split = problem.family.thin(thinner)
    excess, notes = problem.y - screening.y, None
    if screening.is_measured:
        assert split.scale is not None
        added = float(np.mean(thinner.problem.whiten(excess) ** 2))
        scale = split.scale + added
        two, split = two._replace(y=two.y + excess), split._replace(scale=scale)
        notes = tuple(screening_notes(problem, screening, added and added / scale))
    if not problem.noise.is_independent:  # which is estimated anew on the part held back
        split = split._replace(scale=None)
    chosen, rest = (splitting.part_of(thinner.problem, half) for half in (one, two))
    return chosen, HeldBack(rest, share, split, notes)


class _Thinner:
    """Answers a family's questions, from a pilot fit that is run once if at all."""

    def __init__(
        self,
        design: Design,
        share: float,
        variance: float | None,
        run: Run,
        rng: np.random.Generator,
    ) -> None:
        self.y, self.trials, self.share = design.problem.y, design.trials, share
        self.given_variance, self.rng, self._design, self._run = variance, rng, design, run

    @cached_property
    def _pilot(self) -> Pilot:
        return Pilot.of(self._design.problem, self._run)

    @property
    def problem(self) -> Problem:
        """The whole problem, with the parameters of its noise estimated."""
        whole = self._design.problem
        return whole if whole.noise.is_independent else self._pilot.problem

    def mean(self) -> Floats:
        return self._pilot.mean

    def variance(self, rng: np.random.Generator) -> tuple[float, int]:
        return self._pilot.variance(rng)

    def dispersion(self) -> float:
        return self._pilot.dispersion(self.rng)

    def alpha(self) -> float:
        return self._pilot.alpha(self.rng)

    def colour(self, white: Floats) -> Floats:
        return self.problem.noise.colour(white, self.problem.weights)

    def allot(self, units: Floats) -> Floats:
        return _allot(self._design, units, self.share, self.rng)


def _splits_rows(design: Design, split: str) -> bool:
    """Whether to deal out rows. Refuses a split that the data do not allow."""
    problem, trials = design.problem, design.trials
    if split == "rows":
        if not problem.noise.is_independent:
            raise InputError(
                f"With errors={problem.noise.name!r} the rows are not independent, so they cannot "
                "be split. Use Thinning(split='response')."
            )
        return True
    if problem.family.has_trials and (trials == 1).all():
        reason = "Counts out of one trial are too small to split"
    elif not problem.family.has_scale and not np.allclose(problem.weights, trials):
        reason = "Weighted counts do not have their family's variance, and cannot be split"
    else:
        return False
    if split == "response":
        raise InputError(f"{reason}. Use Thinning(split='rows').")
    rows = np.bincount(_strata(design)[0])
    if np.median(rows[rows > 0]) < 2:
        what = "periods or levels" if design.sites is None else "sites"
        raise InputError(
            f"{reason}, and most {what} have a single row, so thinning has nothing to share out. "
            f"To hold back whole {what}, fit with inference=Thinning(split='rows')."
        )
    return True


def _allot(design: Design, units: Floats, share: float, rng: np.random.Generator) -> Floats:
    """Each row's ``units`` that choose the regions: at least one at each time that has two."""
    first = splitting.allot(units, share, _strata(design), rng)
    for time in _times(design.problem):
        order = rng.permutation(len(time))
        present, at = np.unique(time[order], return_index=True)
        lacking = (np.bincount(time, first) == 0) & (np.bincount(time, units) >= 2)
        first[order[at[lacking[present]]]] = 1
    return first


def _times(problem: Problem) -> list[Ints]:
    """Each row's time, in each of the terms whose methods need a row at every time."""
    periods = [b.period[b.node] for b in problem.blocks if b.period is not None]
    return [*periods, *(trend.node for trend in problem.trends)]


def _strata(design: Design) -> list[Ints]:
    """Each row's site, and then its node in each term."""
    problem, sites = design.problem, design.sites
    nodes = [] if sites is None else [sites.node_of_row[design.rows]]
    nodes += [block.node for block in problem.blocks] + [trend.node for trend in problem.trends]
    return list({id(node): node for node in nodes}.values())


def _check_cases(design: Design, share: float) -> None:
    total = design.problem.family.cases(design.problem.y, design.trials)
    if (needed := _FEWEST_CASES / min(share, 1 - share)) > total + 0.5:
        binomial = design.problem.family.has_trials
        raise InputError(
            f"The counts are too small to split: {design.schema.response!r} has {total:,.0f} "
            f"{'of its rarer outcome' if binomial else 'cases'} in all, and thinning with share="
            f"{share:g} needs {needed:,.0f}, to expect {_FEWEST_CASES} in each part. Use more "
            "data, or inference='refit'."
        )


def _check_part(design: Design, part: Part, purpose: str) -> None:
    """Refuse a part whose rows cannot determine even the constant coefficients."""
    problem, n = part.problem, len(part.rows)
    if n == len(design.rows):
        return
    if n < 2 or not determines(replace(problem, blocks=()) if design.is_wide else problem):
        raise InputError(
            f"The {n:,} rows that thinning leaves to {purpose} do not determine every coefficient: "
            "they are too few, or they miss a rare category. Use a share nearer 0.5, or merge the "
            "rare categories."
        )
