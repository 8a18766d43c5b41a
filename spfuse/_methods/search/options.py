"""Region search, the default estimator."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from spfuse._core.problem import Outcome, Problem
from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._methods.base import Method
from spfuse._methods.search.driver import Settings
from spfuse._methods.search.locality import renumbered
from spfuse._methods.search.stages import find_regions
from spfuse._methods.support import ANY_FAMILY, ERRORS, MARKERS, Support
from spfuse._util.options import (
    non_negative,
    true_or_false,
    whole_number,
)
from spfuse._util.run import Run


@dataclass(frozen=True, kw_only=True)
class RegionSearch(Method):
    """Find the regions that best explain the data, and fit them without shrinkage.

    Minimises ``-loglik + boundary * (cut edges) + kappa * (regions)`` over partitions of the
    whole graph, where ``kappa`` is ``log(n) / 2`` for each coefficient of a region and at least
    ``log(n)``. The search is randomised by the ``seed`` of ``fit``.

    Parameters
    ----------
    select : bool, default False
        Also set regions, and whole columns, to exactly zero. Use it with many candidate columns.
        Intercepts are never set to zero.
    contiguous : bool, default True
        Whether a region must be connected. If not, separate patches may share one label and one
        estimate. Maps for each period, and effects of time or levels, are not affected.
    boundary : float, default log(3)
        The cost of one edge of border, in units of log-likelihood. A border on a planar map can
        go on in about three ways at each step, so below ``log(3)`` there are enough borders of
        each length for one to fit noise. Lower it to find fainter changes, at that risk.
    min_size : int, default 1
        The fewest sites in a region. A component of the graph that is smaller stays whole.
    max_rounds : int, default 20
        A round redraws each map once. The search ends sooner, once rounds in a row gain little.

    See Also
    --------
    FusedLasso : The convex estimator, for prediction.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(size=12, radius=0.3, sigma=0.1)
    >>> model = sf.fuse("y ~ local(1 + x)", sim.data, site="site", graph=sim.graph)
    >>> model.fit(sf.RegionSearch(min_size=5)).regions.nunique().tolist()
    [2, 2]
    """

    select: bool = False
    contiguous: bool = True
    boundary: float = math.log(3)
    min_size: int = 1
    max_rounds: int = 20

    _support = Support(MARKERS, ANY_FAMILY, ERRORS)

    def __post_init__(self) -> None:
        true_or_false(self.select, "select")
        true_or_false(self.contiguous, "contiguous")
        non_negative(self.boundary, "boundary")
        whole_number(self.min_size, "min_size")
        whole_number(self.max_rounds, "max_rounds")

    @property
    def _needs_all_columns(self) -> bool:
        return not self.select

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        widest = max((block.x.shape[1] for block in problem.blocks), default=0)
        if widest + problem.z.shape[1] > len(problem.y):
            raise InputError(
                f"regimes() has {widest:,} columns for {len(problem.y):,} rows, and its columns "
                "can only be selected together. Put the candidates in local() instead."
            )
        run.progress.stage("Searching for regions")
        settings = Settings(
            boundary=float(self.boundary),
            min_size=int(self.min_size),
            max_rounds=int(self.max_rounds),
            select=bool(self.select),
            contiguous=bool(self.contiguous),
            rng=np.random.default_rng(run.seed),
            tick=run.progress.step,
        )
        compact = renumbered(problem)
        found = find_regions(compact.problem, settings)
        if not found.converged:
            warn(
                f"Region search was still improving after {self.max_rounds} rounds. The result is "
                "the best map so far; raise RegionSearch(max_rounds=...) to go on.",
                ConvergenceWarning,
            )
        trials = [asdict(trial) for trial in found.trials]
        return Outcome(
            title="Region search",
            partition=compact.restore(found.partition),
            shrunken=None,
            converged=found.converged,
            tuning={name: [trial[name] for trial in trials] for name in trials[0]},
            family=found.family,
            noise=found.noise,
            details={"boundary": float(self.boundary), "score": float(found.score)},
        )
