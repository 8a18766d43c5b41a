"""Which models a method can fit: stated once by each method, and compared with a problem here."""

from __future__ import annotations

from dataclasses import dataclass

from spfuse._core.families.base import Binomial, Gaussian, NegativeBinomial, Poisson
from spfuse._core.problem import Block, Problem
from spfuse._util.words import listed

LOCAL, REGIMES = "local()", "regimes()"
STEPS, TREND, LEVELS = "steps()", "trend()", "levels()"
LOCAL_LEVELS, LOCAL_PER, REGIMES_PER = "local(levels())", "local(per=)", "regimes(per=)"

MARKERS = (LOCAL, REGIMES, STEPS, TREND, LEVELS, LOCAL_LEVELS, LOCAL_PER, REGIMES_PER)
FAMILIES = (Gaussian.name, Poisson.name, Binomial.name, NegativeBinomial.name)
ERRORS = ("independent", "spatial")


@dataclass(frozen=True)
class Support:
    """The markers, families and errors of the models that a method fits, in any combination.

    A map of one column is ``local()``, however it was written: ``regimes(x)`` is ``local(x)``.
    """

    markers: tuple[str, ...]
    families: tuple[str, ...]
    errors: tuple[str, ...] = ("independent",)
    one_map: bool = False  # at most one map of the sites, and one steps()

    def lacks(self, problem: Problem) -> list[str]:
        """What the problem has and the method cannot fit, each as the user would write it."""
        terms = [*map(_marker, problem.blocks), *(TREND for _ in problem.trends)]
        found = [marker for marker in MARKERS if marker in terms and marker not in self.markers]
        if self.one_map and (maps := terms.count(LOCAL) + terms.count(REGIMES)) > 1:
            found.append(f"{maps} maps (each column of local() has its own)")
        if self.one_map and STEPS in self.markers and (steps := terms.count(STEPS)) > 1:
            found.append(f"{steps} steps() terms")
        if problem.family.name not in self.families:
            found.append(f"family={problem.family.name!r}")
        if problem.errors is not None and "spatial" not in self.errors:
            found.append("errors='spatial'")
        return found

    def describe(self) -> str:
        """The terms that it fits, as a list in a sentence."""
        terms = list(self.markers)
        if self.one_map:
            terms = [f"one {marker}" for marker in terms if marker != LOCAL]
        return listed(["global columns", *terms], "and")


def _marker(block: Block) -> str:
    shared = block.x.shape[1] > 1
    if block.level_edges is not None:
        return LOCAL_LEVELS if block.is_map else LEVELS
    if block.is_steps:
        return STEPS
    if block.period is not None:
        return REGIMES_PER if shared else LOCAL_PER
    return REGIMES if shared else LOCAL
