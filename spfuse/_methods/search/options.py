"""Region search, the default estimator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from spfuse._core.problem import Outcome, Partition, Problem
from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._linalg.mixed.estimate import Found
from spfuse._linalg.mixed.model import FEWEST_SITES
from spfuse._methods.base import Method
from spfuse._methods.search.drift.candidates import Judge
from spfuse._methods.search.drift.driver import find_structure
from spfuse._methods.search.driver import Settings, Trial
from spfuse._methods.search.locality import renumbered
from spfuse._methods.search.stages import find_regions
from spfuse._methods.support import ANY_FAMILY, ERRORS, MARKERS, Support
from spfuse._util.options import (
    choose,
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

    With ``varying()``, ``smooth()``, ``errors="robust"`` or curves, the likelihood is the marginal
    one, with the fields and the regions' levels integrated out.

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
    price : {"auto", "edges", "curves"}, default "auto"
        How borders are paid for. Under "edges", each cut edge costs ``boundary``. Under "curves", a
        border that follows a line, a circle or another simple curve pays only for that curve's
        parameters, so faint but plain borders are found. "auto" is "curves" for ``varying()``, and
        "edges" for ``local()`` and ``regimes()``. Maps by period or level always pay by the edge.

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
    price: str = "auto"

    _support = Support(MARKERS, ANY_FAMILY, ERRORS)

    def __post_init__(self) -> None:
        true_or_false(self.select, "select")
        true_or_false(self.contiguous, "contiguous")
        non_negative(self.boundary, "boundary")
        whole_number(self.min_size, "min_size")
        whole_number(self.max_rounds, "max_rounds")
        choose("price", self.price, ("auto", "edges", "curves"))
        if self.price == "curves" and (self.select or not self.contiguous):
            raise InputError(
                "price='curves' is for connected regions that are not set to zero. Leave out "
                "select and contiguous, or price."
            )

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
        settings = self._settings(run)
        if problem.is_mixed or self.price == "curves":
            return self._with_fields(problem, settings)
        compact = renumbered(problem)
        found = find_regions(compact.problem, settings)
        outcome = self._outcome(
            compact.restore(found.partition), found.score, found.trials, found.converged
        )
        return replace(outcome, family=found.family, noise=found.noise)

    def _settings(self, run: Run) -> Settings:
        return Settings(
            boundary=float(self.boundary),
            min_size=int(self.min_size),
            max_rounds=int(self.max_rounds),
            select=bool(self.select),
            contiguous=bool(self.contiguous),
            rng=np.random.default_rng(run.seed),
            tick=run.progress.step,
        )

    def _judge(self, problem: Problem) -> Judge:
        curved = [
            self.price == "curves" or (self.price == "auto" and b.drifts) for b in problem.blocks
        ]
        return Judge(problem, self._settings(Run()), curved)

    def _with_fields(self, problem: Problem, settings: Settings) -> Outcome:
        drifts = any(block.drifts for block in problem.blocks)
        if drifts and (self.select or not self.contiguous):
            raise InputError(
                "select=True and contiguous=False are for local() and regimes(). With varying() or "
                "smooth(), leave them out; or select the columns first, under local()."
            )
        if not problem.noise.is_independent:
            raise InputError(
                f"price='curves' cannot go with errors={problem.noise.name!r}. Leave errors out, "
                "and write varying(1) or smooth(1), whose field is the correlated noise."
            )
        judge = self._judge(problem)
        found = find_structure(judge, settings)
        at, notes = found.fit.variances, []
        if drifts and not judge.model.can_drift:
            notes.append(
                f"With data at fewer than {FEWEST_SITES} linked or located places, drift cannot "
                "be told from noise, so no field was fitted."
            )
        outcome = self._outcome(found.partition, -found.score, found.trials, found.converged)
        mixed = (
            Found(judge.model, at, found.margins, found.fit.converged) if problem.is_mixed else None
        )
        if self.select:  # whose variances are those beside every candidate column
            mixed = None
        return replace(outcome, family=at.family, notes=tuple(notes), mixed=mixed)

    def _outcome(
        self, partition: Partition, score: float, trials: Sequence[Trial], converged: bool
    ) -> Outcome:
        if not converged:
            warn(
                f"Region search was still improving after {self.max_rounds} rounds. The result is "
                "the best map so far; raise RegionSearch(max_rounds=...) to go on.",
                ConvergenceWarning,
            )
        rows = [asdict(trial) for trial in trials]
        tuning = {name: [row[name] for row in rows] for name in rows[0]}
        details = {"boundary": float(self.boundary), "score": float(score)}
        return Outcome("Region search", partition, None, converged, tuning, details)
