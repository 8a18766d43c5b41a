"""Which models a method can fit: stated once by each method, and compared with a problem here."""

from __future__ import annotations

from dataclasses import dataclass

from spfuse._core import families
from spfuse._core.problem import Block, Kind, Problem
from spfuse._util.words import listed

VARYING, SMOOTH, LOCAL, REGIMES = "varying()", "smooth()", "local()", "regimes()"
STEPS, TREND, LEVELS = "steps()", "trend()", "levels()"
LOCAL_LEVELS, LOCAL_PER, REGIMES_PER = "local(levels())", "local(per=)", "regimes(per=)"

PIECEWISE = (LOCAL, REGIMES, STEPS, TREND, LEVELS, LOCAL_LEVELS, LOCAL_PER, REGIMES_PER)
MARKERS = (VARYING, SMOOTH, *PIECEWISE)
ANY_FAMILY = tuple(families.FAMILIES)
FAMILIES = tuple(name for name, one in families.FAMILIES.items() if one.code is not None)
ERRORS = ("independent", "spatial", "robust")
# How a block is written with one column, and with several.
_WRITTEN = {
    Kind.SITES: (LOCAL, REGIMES),
    Kind.SITES_PER_PERIOD: (LOCAL_PER, REGIMES_PER),
    Kind.LEVELS_BY_SITE: (LOCAL_LEVELS, LOCAL_LEVELS),
    Kind.LEVELS: (LEVELS, LEVELS),
    Kind.STEPS: (STEPS, STEPS),
}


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
        if problem.noise.name not in self.errors:
            found.append(f"errors={problem.noise.name!r}")
        return found

    def describe(self) -> str:
        """The terms that it fits, as a list in a sentence."""
        terms = list(self.markers)
        if self.one_map:
            terms = [f"one {marker}" for marker in terms if marker != LOCAL]
        return listed(["global columns", *terms], "and")


def _marker(block: Block) -> str:
    if block.drifts:
        return VARYING if block.splits else SMOOTH
    alone, shared = _WRITTEN[block.kind]
    return shared if block.x.shape[1] > 1 else alone
