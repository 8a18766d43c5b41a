"""The convex fused lasso, as an estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache

import numpy as np

from spfuse._core.problem import Block, Convex, Outcome, Partition, Problem, Shrunken
from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._methods.base import Method
from spfuse._methods.criteria import check_criterion
from spfuse._methods.lasso.dispersion import with_dispersion
from spfuse._methods.lasso.penalties import CANDIDATES, RATIO, Penalties, Tuner, largest_lams
from spfuse._methods.lasso.report import joined_table, lam_details, lam_names, tuning_notes
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.newton import fused_fit
from spfuse._methods.lasso.solver.penalty_graph import LEVEL, SITE, PenaltyGraph, lay_out
from spfuse._methods.lasso.solver.pursuit import ROUGH
from spfuse._methods.support import FAMILIES, PIECEWISE, Support
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.options import (
    freeze_grids,
    grid_values,
    non_negative,
    true_or_false,
    whole_number,
)
from spfuse._util.run import Run

_ALPHAS = (0.1, 0.25, 0.5, 0.75, 0.9)
_CONVERGED = 1e-6  # the duality gap, relative to the objective
_FAR_ABOVE = 1e4  # times its lam_max: a term stays fused, whatever the other terms do


@dataclass(frozen=True)
class FusedLasso(Method):
    """The convex fused lasso on the whole graph: the estimator to use for prediction.

    It minimises ``½·Σ weight·(y - fit)²`` plus, for each varying column,
    ``lam·scale·(Σ edge weight·|difference| + sparsity·Σ |value|)``, and for each trend, lam times
    its absolute differences of ``order + 1``. The solution is exact, and comes with a duality gap
    that bounds its distance from the minimum. For counts and binary responses, half the deviance
    takes the place of the sum of squares.

    Parameters
    ----------
    lam : float, optional
        The strength of the penalty on every term, at least 0. By default ``criterion`` chooses
        one for maps and levels, and one for each time effect. Sites with no data then take the
        mean of the sites around them, which predicts better than the median that minimises the
        penalty.
    sparsity : float, default 0
        The penalty on each site's ``|value|``, relative to that on a difference. Above 0, some
        regions are set to exactly zero. It applies to every map that is not centred.
    alpha : float or sequence of float, optional
        In a model with both maps and levels, the weight of a difference between sites, from 0 to
        1; one between levels weighs ``1 - alpha``. A sequence is a grid to choose from. By default
        the grid is 0.1, 0.25, 0.5, 0.75 and 0.9, or, if ``lam`` is given, both kinds weigh 1.
    criterion : {"cv", "spatial", "loo", "alocv", "gcv", "aic", "bic"}, default "cv"
        How to choose: cross-validation in random folds, spatial blocks or single rows; or, with
        no refits, approximate leave-one-out, generalized cross-validation, AIC or BIC.
    max_df : float, optional
        The most degrees of freedom that a chosen fit may have. By default half the rows for AIC,
        BIC and GCV, and otherwise no limit.
    grid : sequence of float, optional
        The values of lam to choose from: for maps and levels, or else for the time effects.
    time_lam : float or sequence of float, optional
        The lam of the time effects; or one for each ``steps()`` and then each ``trend()``.
    per_period : bool, default False
        Whether each period of ``local(..., per=)`` chooses its own lam, on its own rows.
    standardize : bool, default True
        Whether a column's ``scale`` is its root mean square, so that the fit does not depend on
        its units. Otherwise ``scale`` is 1, as in R's genlasso.
    folds : int, default 5
        The number of folds. They are drawn from the ``seed`` given to ``fit``.

    See Also
    --------
    fused_lasso : The same penalty on a signal, with no design.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(size=12, radius=0.3, sigma=0.1)
    >>> model = sf.fuse("y ~ local(1 + x)", sim.data, site="site", graph=sim.graph)
    >>> result = model.fit(sf.FusedLasso(lam=0.5))
    >>> result.details["lam"], result.local_params.shape
    (0.5, (144, 2))
    """

    lam: float | None = None
    _: KW_ONLY
    sparsity: float = 0.0
    alpha: float | Sequence[float] | None = None
    criterion: str = "cv"
    max_df: float | None = None
    grid: Sequence[float] | None = None
    time_lam: float | Sequence[float] | None = None
    per_period: bool = False
    standardize: bool = True
    folds: int = 5

    _support = Support(PIECEWISE, FAMILIES)

    def __post_init__(self) -> None:
        if self.lam is not None:
            non_negative(self.lam, "lam")
        non_negative(self.sparsity, "sparsity")
        check_criterion(self.criterion, self.max_df)
        freeze_grids(self, "alpha", "grid", "time_lam")
        if max(grid_values(self.alpha, "alpha"), default=0) > 1:
            raise InputError(f"alpha must lie between 0 and 1, but got {self.alpha!r}.")
        true_or_false(self.standardize, "standardize")
        true_or_false(self.per_period, "per_period")
        if self.lam is not None and (self.grid is not None or self.per_period):
            raise InputError("grid and per_period say how to choose lam, so leave lam unset.")
        whole_number(self.folds, "folds", 2)

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        layout = lay_out(problem, self.sparsity, self.standardize)
        fused = fused_fit(problem, layout)
        given, alphas = self._given_lams(layout), self._alphas(layout)
        # A dispersion matters only to tuning, but the negative binomial's alpha is in the loss.
        family, tuned = problem.family, None in given or len(alphas) > 1
        estimates = family.estimates and not family.is_linear
        if estimates := estimates and (tuned or family.alpha > 0):
            fused = with_dispersion(fused, run)
        tops_at = cache(lambda alpha: largest_lams(fused, Penalties((), alpha)))
        penalties, tables, start = self._tune(fused, given, alphas, tops_at, run)
        tops = tops_at(penalties.alpha)

        # Far above lam_max the solution no longer changes, but rounding error would still grow.
        strength = penalties.strength(layout)
        is_fused = not penalties.by_period and (np.array(penalties.lams) >= tops).all()
        limit = np.where(tops > 0, tops * (2 if is_fused else _FAR_ABOVE), np.inf)
        solved_at = np.minimum(strength, limit[layout.term] * penalties.shares(layout))
        if strength.all() and not tops.any():
            fit = fused
        else:
            above = tops[layout.term] * penalties.shares(layout) * (not tables)
            fit = _walk_down(start, solved_at, above, run)
        if tables and "period" not in (last := [*tables.values()][-1]):
            last["df"][last["chosen"]] = fit.df  # cross-validation had only a rough fit's
        objective = max(float(fit.losses().sum()), 0.0) / 2 + fit.penalty(strength)
        gap = fit.gap() + fit.penalty(strength - solved_at)
        converged = gap <= _CONVERGED * objective + fit.rounding
        if not converged:
            warn(
                f"The fused lasso stopped with a duality gap of {gap:.3g} on an objective of "
                f"{objective:.3g}. Centre the varying columns, or use a larger lam.",
                ConvergenceWarning,
            )

        coef, values, curves = fit.estimate(interpolated=self.lam is None)
        minimiser = fit.estimate()[1] if self.lam is None else None
        labels = tuple(b.graph.regions(v) for b, v in zip(problem.blocks, values, strict=True))
        zero = tuple(map(self._pinned_nodes, problem.blocks, labels, values))
        main = 0 if (layout.term == 0).any() or layout.n_times == 0 else 1
        names = lam_names(layout, run.time_names)
        details = lam_details(names, penalties, tops, main)
        tried = {"lam": np.array([penalties.lams[main]]), "df": np.array([fit.df])}
        notes = list(tuning_notes(names, tables, self.criterion, self.folds, self.lam is not None))
        if None in given and not tables:
            notes.append("No value of lam changes this fit, so there was nothing to tune.")
        if self.sparsity > 0 and any(block.centred for block in problem.blocks):
            notes.append("sparsity does not apply to maps that are centred in each period.")
        if unbounded := fit.unbounded(solved_at):
            notes.append(
                f"{unbounded:,} rows have no finite best fit: they have no cases, or only one "
                "outcome, and no penalty ties them to other rows. Their fitted means are right to "
                "many decimal places, but the size of their coefficients is arbitrary."
            )
        return Outcome(
            title="Fused lasso",
            partition=Partition(labels, zero if any(z.any() for z in zero) else (), fit.knots()),
            shrunken=Shrunken(coef, values, fit.df, curves),
            converged=converged,
            tuning=joined_table(names, tables) if tables else tried | {"chosen": np.array([True])},
            details=details | {"objective": objective, "gap": gap},
            notes=tuple(notes),
            family=fit.problem.family if estimates else None,
            convex=Convex(self.sparsity, self.standardize, penalties.by_period, minimiser),
        )

    def _given_lams(self, layout: PenaltyGraph) -> list[float | None]:
        """The lam of each term, or None where it is to be chosen."""
        times: Sequence[float | None] = grid_values(self.time_lam, "time_lam") or [self.lam]
        if len(times) not in (1, layout.n_times):
            raise InputError(
                f"time_lam has {len(times)} values, but the model has {layout.n_times} time "
                "effects. Give one, or one for each steps() and then each trend()."
            )
        main = self.lam if (layout.term == 0).any() or layout.n_times == 0 else self.lam or 1.0
        return [main, *(list(times) * layout.n_times)[: layout.n_times]]

    def _alphas(self, layout: PenaltyGraph) -> Sequence[float | None]:
        if SITE not in layout.kind or LEVEL not in layout.kind:
            return [None]
        return grid_values(self.alpha, "alpha") or (_ALPHAS if self.lam is None else [None])

    def _tune(
        self,
        fused: ConvexFit,
        given: list[float | None],
        alphas: Sequence[float | None],
        tops_at: Callable[[float | None], Floats],
        run: Run,
    ) -> tuple[Penalties, dict[int, Table], ConvexFit]:
        """Choose what is not ``given``. Return also each such term's table, and a warm start."""
        layout = fused.layout
        chosen = Penalties(tuple(1.0 if lam is None else float(lam) for lam in given), alphas[0])
        if None not in given and len(alphas) == 1:
            return chosen, {}, fused
        tops = tops_at(chosen.alpha)
        terms = [t for t, lam in enumerate(given) if lam is None and tops[t] > 0]
        for term in terms:
            chosen = chosen.with_lam(term, 2 * tops[term])
        times = [term for term in terms if term > 0]
        main = [0] if 0 in terms or (len(alphas) > 1 and tops[0] > 0) else []
        if not main + times:
            return chosen, {}, fused

        # Time comes first, and again after the maps unless they cannot affect its choice.
        apart = len(fused.parts) > 1 and self.criterion in ("cv", "spatial")
        again = len(times) > 1 or (main and not apart)
        tuner = Tuner(fused, self.criterion, self.max_df, self.folds, self.per_period, run)
        if len(times) > 1:  # or else the first would be tuned to do the work of them all
            run.progress.stage("Choosing time_lam")
            chosen = tuner.together(chosen, {t: tuner.grid(tops[t], t) for t in times})
        tables: dict[int, Table] = {}
        for term in times + main + (times if again else []):
            run.progress.stage(f"Choosing {lam_names(layout, ())[term].split('[')[0]}")
            own = sorted(set(grid_values(self.grid, "grid")), reverse=True)
            own = own if term == 0 or not (layout.term == 0).any() else []
            own = [given[0]] if term == 0 and given[0] is not None else own
            lines = []
            for others in [replace(chosen, alpha=a) for a in alphas] if term == 0 else [chosen]:
                top = (tops_at(others.alpha) if term == 0 else tops)[term]
                lines.append((others, np.array(own) if own else tuner.grid(top, term)))
            tables.pop(term, None)  # so that they stand in the order of their last sweeps
            chosen, tables[term] = tuner.sweep(term, lines, whole_grid=bool(own))
        return chosen, tables, tuner.fit

    def _pinned_nodes(self, block: Block, label: Ints, value: Floats) -> Bools:
        """The nodes whose region is fused to a baseline, or set to zero by ``sparsity``."""
        if self.sparsity > 0 and block.is_map and not block.centred:
            return np.count_nonzero(value, axis=1) == 0
        return np.isin(label, label[block.pinned])


def _walk_down(fit: ConvexFit, strength: Floats, top: Floats, run: Run) -> ConvexFit:
    """Solve at ``strength`` by way of larger penalties, which is quicker than going straight."""
    paid = strength > 0
    scales = [s for s in RATIO ** np.arange(1, CANDIDATES) if (s * top > strength)[paid].any()]
    run.progress.stage("Fitting the fused lasso", len(scales) + 1)
    for scale in scales:
        fit = fit.solved(np.maximum(strength, scale * top) * paid, ROUGH)
        run.progress.step()
    fit = fit.solved(strength)
    run.progress.step()
    return fit
