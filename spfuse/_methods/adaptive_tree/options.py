"""Clusters and change points in one fit, by concave penalties on a chain and an adaptive tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from spfuse._core.problem import Outcome, Partition, Problem, Shrunken, Tree
from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._methods import tuning
from spfuse._methods.adaptive_tree.gist import ForestFit
from spfuse._methods.adaptive_tree.panel import Panel
from spfuse._methods.base import Method
from spfuse._methods.criteria import remarks
from spfuse._methods.support import FAMILIES, LOCAL, REGIMES, STEPS, Support
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Floats
from spfuse._util.options import (
    freeze_grids,
    grid_values,
    positive_number,
    proportion,
    true_or_false,
    whole_number,
)
from spfuse._util.parallel import Workers
from spfuse._util.run import Run


@dataclass(frozen=True)
class AdaptiveTree(Method):
    """Regions and change points for ``y ~ z + regimes(1 + x) + steps(time)``, made for counts.

    It minimises minus the mean log-likelihood, plus ``MCP(|difference|; time_lam)`` between
    successive periods, plus ``MCP(‖difference‖; lam)`` along a spanning tree of the sites. Then it
    rebuilds the tree from that fit, and fits again. The result is the penalised estimate, with the
    standard errors of the oracle on its regions and segments. Either marker may be absent.

    Parameters
    ----------
    lam : float or sequence of float, optional
        The strength of the penalty on the tree, or values to choose from. By default 25 values.
    time_lam : float or sequence of float, optional
        The same for the periods. It is chosen first, with the sites left apart.
    adaptive : bool, default True
        Whether to rebuild the tree. If not, it stays the minimum spanning tree of the distances.
    gamma : float, optional
        Each penalty is flat beyond ``gamma`` times its lam. By default the paper's 3, or the number
        of sites over the mean count if that is less: with large counts, 3 shrinks like a lasso.
    standardize : bool, optional
        Whether each varying column is divided by its root mean square, so that the fit does not
        depend on its units. By default only if ``lam`` is not given: a given lam is the paper's.
    tol : float, default 1e-5
        The largest gradient left in the chosen fit, in units of its standard deviation.
    max_iter : int, default 20000
        The most iterations in one fit.

    See Also
    --------
    RegionSearch : Any formula, on the whole graph.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.count_panel()
    >>> counts = {"family": "poisson", "exposure": "population"}
    >>> model = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph, **counts)
    >>> model.fit(sf.AdaptiveTree()).change_points
    {'time': [11]}
    """

    lam: float | Sequence[float] | None = None
    time_lam: float | Sequence[float] | None = None
    _: KW_ONLY
    adaptive: bool = True
    gamma: float | None = None
    standardize: bool | None = None
    tol: float = 1e-5
    max_iter: int = 20_000

    _support = Support((LOCAL, REGIMES, STEPS), FAMILIES, one_map=True)

    def __post_init__(self) -> None:
        freeze_grids(self, "lam", "time_lam")
        if self.gamma is not None:
            positive_number(self.gamma, "gamma")
        proportion(self.tol, "tol", 1e-5)
        true_or_false(self.adaptive, "adaptive")
        if self.standardize is not None:
            true_or_false(self.standardize, "standardize")
        whole_number(self.max_iter, "max_iter")

    @property
    def _needs_all_columns(self) -> bool:
        return True

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        self._check_lams(problem)
        scales = [np.ones(block.x.shape[1]) for block in problem.blocks]
        if self.standardize or (self.standardize is None and self.lam is None):
            scales = [np.sqrt(np.mean(block.x**2, axis=0)) for block in problem.blocks]
        blocks = (replace(b, x=b.x / s) for b, s in zip(problem.blocks, scales, strict=True))
        run.progress.stage("Fitting each site and period")
        panel = Panel(replace(problem, blocks=tuple(blocks)), self.gamma, self.max_iter)
        workers = Workers(run.n_jobs, panel)

        rows: list[dict[str, Any]] = []
        start, time_lams = panel.start, _grid(panel, panel.time, self.time_lam)
        if panel.time is not None and panel.space is not None:
            run.progress.stage("Finding change points", len(time_lams))
            pairs = [(0.0, time_lam) for time_lam in time_lams]
            tasks = [(panel, *pair) for pair in pairs]
            fits = list(run.progress.counted(workers.each(self._in_time, tasks)))
            best, bic = panel.choose(fits, final=False)
            rows += _rows(panel, "time_lam", time_lams, fits, bic, best, np.inf)
            start, time_lams = fits[best], time_lams[best : best + 1]

        lams, in_time = _grid(panel, panel.space, self.lam), panel.space is None
        pairs = [(lam, time_lam) for lam in lams for time_lam in time_lams]
        run.progress.stage("Finding change points" if in_time else "Finding regions", len(pairs))
        start = panel.filled(start)
        starts = [(panel, start, *pair) for pair in pairs]
        fits = list(run.progress.counted(workers.each(self._on_trees, starts)))
        if self.adaptive and not in_time:
            self._carry_up(panel, fits, pairs)
        best = panel.choose(fits, final=True)[0]
        fits[best] = fit = panel.polished(fits[best], *pairs[best], self.tol)
        name, grid = ("time_lam", time_lams) if in_time else ("lam", lams)
        bic = panel.choose(fits, final=False)[1]
        rows += _rows(panel, name, grid, fits, bic, best, panel.cap(fits))

        unfinished = sum(not row["converged"] for row in rows) + (not panel.start.converged)
        if unfinished:
            what = f"{unfinished:,} of the fits in tuning" if fit.converged else "the fit"
            warn(
                f"The adaptive tree stopped before {what} converged (max_iter={self.max_iter:,}). "
                "Raise max_iter, centre the varying columns, or use standardize=True.",
                ConvergenceWarning,
            )
        table = tuning.from_rows(rows)
        chosen = {row["penalty"]: row["lam"] for row in rows if row["chosen"]}
        values = tuple(value / scale for value, scale in zip(fit.values, scales, strict=True))
        trees: tuple[Tree, ...] = ()
        if panel.space is not None:
            forest = fit.forests[panel.space]
            trees = tuple(Tree(forest.edges, s * forest.weight) for s in scales[panel.space])
        return Outcome(
            title="Adaptive tree" if self.adaptive else "Fixed tree",
            partition=Partition(panel.labels(fit)),
            shrunken=Shrunken(fit.coef, values, panel.df(fit)),
            converged=fit.converged,
            tuning=tuning.finished(table),
            details=chosen | {"gamma": panel.gamma, "iterations": fit.iterations},
            notes=tuple(self._notes(panel, chosen, table, scales)),
            family=panel.family,
            trees=trees,
            loss_weights=problem.weights,
        )

    def _in_time(self, panel: Panel, lam: float, time_lam: float) -> ForestFit:
        return panel.solve(panel.sites_apart, panel.start, lam, time_lam)

    def _on_trees(self, panel: Panel, start: ForestFit, lam: float, time_lam: float) -> ForestFit:
        """The paper's Algorithm 1."""
        fit = panel.solve(panel.first_tree, start, lam, time_lam)
        if self.adaptive and panel.space is not None:
            first, fit = fit, panel.solve(panel.rebuilt_tree(fit), fit, lam, time_lam)
            iterations = first.iterations + fit.iterations
            fit = replace(fit, iterations=iterations, converged=first.converged and fit.converged)
        return fit

    def _carry_up(
        self, panel: Panel, fits: list[ForestFit], pairs: Sequence[tuple[float, float]]
    ) -> None:
        """Try each lam above the best from the fit below it, and keep that where it scores better.

        A lam large enough to join two parts of a region may be too large for a good first tree.
        """
        for k in range(panel.choose(fits, final=False)[0] + 1, len(fits)):
            carried = panel.solve(panel.rebuilt_tree(fits[k - 1]), fits[k - 1], *pairs[k])
            own, other = panel.choose([fits[k], carried], final=False)[1]
            if other < own - 1.0:
                fits[k] = carried

    def _check_lams(self, problem: Problem) -> None:
        if self.lam is not None and not any(block.is_map for block in problem.blocks):
            raise InputError("lam is for regimes(...), which the model lacks. Use time_lam.")
        if self.time_lam is not None and not any(block.is_steps for block in problem.blocks):
            raise InputError("time_lam is for steps(...), which the model lacks. Use lam.")

    def _notes(
        self, panel: Panel, chosen: dict[str, Any], table: Table, scales: Sequence[Floats]
    ) -> Iterator[str]:
        for name in chosen:
            own = {key: column[table["penalty"] == name] for key, column in table.items()}
            if (tried := len(own["lam"])) > 1:
                yield tuning.how_chosen([name], tried, "the modified BIC") + tuning.excluded(own)
            given = grid_values(getattr(self, name), name)
            if len(given) > 1 and chosen[name] in (min(given), max(given)):
                yield tuning.at_an_end(name)
        if any((scale != 1).any() for scale in scales):
            yield tuning.STANDARDIZED
        if panel.space is not None and (bridges := len(panel.problem.blocks[panel.space].bridges)):
            yield (
                f"Components of the graph with too few rows to be estimated alone ({bridges:,}) "
                "were each linked to the nearest site elsewhere, and may share its region."
            )


def _grid(panel: Panel, block: int | None, given: object) -> list[float]:
    if block is None:
        return [0.0]
    return np.unique(grid_values(given, "lam") or panel.default_lams(block)).tolist()


def _rows(
    panel: Panel,
    name: str,
    lams: list[float],
    fits: Sequence[ForestFit],
    bics: Floats,
    best: int,
    cap: float,
) -> Iterator[dict[str, Any]]:
    """The rows of the tuning table for one of its two steps."""
    counted = {"regions": panel.space, "change_points": panel.time}
    df = np.array([panel.df(fit) for fit in fits])
    note = remarks("bic", bics, df, cap)
    for k, fit in enumerate(fits):
        changes = panel.changes(fit)
        row: dict[str, Any] = {"penalty": name, "lam": lams[k]}
        row |= {what: changes[b] for what, b in counted.items() if b is not None}
        row |= {"df": df[k], "bic": bics[k], "iterations": fit.iterations}
        yield row | {"converged": fit.converged, "chosen": k == best, "note": note[k]}
