"""SHADE: groups of sites that share one regression, by a concave penalty on all pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from spfuse._core.problem import Block, Outcome, Partition, Problem, Shrunken
from spfuse._errors import ConvergenceWarning, InputError, first_few, warn
from spfuse._methods import tuning
from spfuse._methods.base import Method
from spfuse._methods.shade.pair_weights import KINDS, Neighbours
from spfuse._methods.shade.path import Sample, site_weights
from spfuse._methods.shade.tuning import Settings, tune
from spfuse._methods.support import LOCAL, REGIMES, Support
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Floats
from spfuse._util.limits import SITE_PAIR_CELLS
from spfuse._util.options import (
    choose,
    freeze_grids,
    grid_values,
    non_negative,
    positive_number,
    proportion,
    true_or_false,
    whole_number,
)
from spfuse._util.run import Run

_FEW_SITES = 200  # up to which no pair is dropped by default
_CUTOFF = 0.01
_PAIR_BUDGET = 100_000  # above which a psi of the default grid is left out
_MANY_PAIRS = 1_000_000


@dataclass(frozen=True)
class Shade(Method):
    """Groups of sites, touching or not, for a ``regimes()`` term with several rows at each site.

    It minimises ``½·Σ weight·(y - fit)² / (rows at the site)`` plus, over all pairs of sites,
    ``penalty(‖difference of coefficients‖; c·lam)``. The result is that penalised estimate, with
    the standard errors of the oracle on its groups. From Wang, Zhu and Zhang, "Spatial
    heterogeneity automatic detection and estimation".

    Parameters
    ----------
    weights : {"sp", "equal", "reg", "reg_sp", "distance"}, default "sp"
        A pair's weight c. With a the number of edges between its sites, d their distance, and b
        the distance between their starts, it is ``exp(-psi·s)`` where s is ``a - 1``, 0, ``b``,
        ``(a - 1)·b`` or ``d·b``. Between components, a is one more than its largest value within.
    psi : float or sequence of float, optional
        How fast weights fall, or values to choose from. By default 0.1, 0.5, 1 and 3, over the
        typical b and d. Above 200 sites 2 joins them, and those with over 100,000 pairs leave.
    lam : float or sequence of float, optional
        The strength of the penalty, or values to choose from. By default 25 values.
    penalty : {"scad", "mcp"}, default "scad"
        The concave penalty.
    gamma : float, default 3
        The penalty is flat beyond ``gamma·c·lam``. Above 2 for SCAD, and above 1 for MCP.
    criterion : {"bic", "cv"}, default "bic"
        How to choose: the paper's modified BIC, or cross-validation within sites.
    c0 : float, default 0.2
        The constant of the modified BIC. A larger one gives fewer groups.
    folds : int, default 10
        The number of folds. They are drawn from the ``seed`` given to ``fit``.
    start : DataFrame or array_like, optional
        Coefficients to start from: a table like ``local_params``, or an array with a row for each
        of ``model.graph.ids``. By default each site's own least squares.
    standardize : bool, optional
        Whether each varying column is divided by its root mean square, so that the fit does not
        depend on its units. By default only if ``lam`` is not given: a given lam is the paper's.
    cutoff : float, optional
        Pairs of smaller weight are dropped, which changes the objective by at most
        ``details["dropped bound"]``. By default 0 up to 200 sites, and 0.01 above.
    tol : float, default 1e-5
        The largest residual of ADMM, relative to the noise in a site's own estimate.
    max_iter : int, default 20000
        The most iterations at one lam.

    See Also
    --------
    RegionSearch : With ``contiguous=False``, the same kind of groups without a penalty's bias.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.repeated_groups(size=5, per_site=30)
    >>> model = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph)
    >>> model.fit(sf.Shade(psi=1)).details["groups"]
    3
    """

    weights: str = "sp"
    psi: float | Sequence[float] | None = None
    lam: float | Sequence[float] | None = None
    _: KW_ONLY
    penalty: str = "scad"
    gamma: float = 3.0
    criterion: str = "bic"
    c0: float = 0.2
    folds: int = 10
    start: Any = field(default=None, repr=False, compare=False)
    standardize: bool | None = None
    cutoff: float | None = None
    tol: float = 1e-5
    max_iter: int = 20_000

    _support = Support((LOCAL, REGIMES), ("gaussian",), one_map=True)

    def __post_init__(self) -> None:
        choose("weights", self.weights, KINDS)
        choose("penalty", self.penalty, ("scad", "mcp"))
        choose("criterion", self.criterion, ("bic", "cv"))
        freeze_grids(self, "psi", "lam")
        non_negative(self.c0, "c0")
        proportion(self.tol, "tol", 1e-5)
        if positive_number(self.gamma, "gamma") <= (least := 2 if self.penalty == "scad" else 1):
            raise InputError(f"gamma must exceed {least} for {self.penalty}, but got {self.gamma}.")
        if self.cutoff is not None:
            non_negative(self.cutoff, "cutoff")
            if self.cutoff > 1:
                raise InputError(f"cutoff is a weight, at most 1, but got {self.cutoff!r}.")
        if self.weights == "equal" and self.psi is not None:
            raise InputError("Equal weights have no psi. Leave it unset, or use weights='sp'.")
        if self.standardize is not None:
            true_or_false(self.standardize, "standardize")
        whole_number(self.folds, "folds", 2)
        whole_number(self.max_iter, "max_iter")

    @property
    def _needs_all_columns(self) -> bool:
        return True

    def _labelled(self, sites: Any, columns: Sequence[str]) -> Method:
        if not (hasattr(self.start, "reindex") and hasattr(self.start, "columns")):
            return self
        if missing := [name for name in columns if name not in self.start.columns]:
            raise InputError(f"start lacks the columns {first_few(missing)} of local_params.")
        if not self.start.index.is_unique:
            raise InputError("start lists a site twice. Give it one row for each site ID.")
        return replace(self, start=self.start.reindex(sites)[list(columns)].to_numpy())

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        sample = self._sample(problem)
        lams = np.unique(grid_values(self.lam, "lam") or sample.default_lams())
        run.progress.stage("Weighing pairs of sites")
        cutoffs, skipped = self._cutoffs(sample)
        settings = Settings(*(getattr(self, name) for name in Settings._fields))
        line, rows, unfinished = tune(settings, sample, cutoffs, lams, run)
        chosen, table = line.rows[line.best], tuning.from_rows(rows)
        if not line.state.converged or unfinished:
            what = "the fit" if not line.state.converged else f"{unfinished:,} candidate fits"
            warn(
                f"SHADE reached max_iter={self.max_iter:,} before {what} converged. Raise "
                "max_iter, centre the varying columns, or use standardize=True.",
                ConvergenceWarning,
            )

        names = ("psi", "lam", "groups", "iterations")
        details = {"weights": self.weights, "penalty": self.penalty.upper()}
        details |= {name: chosen[name] for name in names if name in chosen}
        height = (self.gamma + (self.penalty == "scad")) / 2  # of the flat part, at c·lam = 1
        bound = {"dropped bound": height * chosen["lam"] ** 2 * line.dropped}

        coef, beta = sample.estimate(line.state)
        label = sample.neighbours.spread_out(line.state.label)
        values = beta[np.unique(line.state.label, return_index=True)[1]][label]
        return Outcome(
            title="SHADE",
            partition=Partition((label,)),
            shrunken=Shrunken(coef, (values,), chosen["df"]),
            converged=line.state.converged,
            tuning=tuning.finished(table),
            details=details | bound if line.dropped else details,
            notes=tuple(self._notes(sample, chosen, table, lams, skipped)),
            loss_weights=site_weights(problem.weights, sample.neighbours.site),
            options=self,
        )

    def _sample(self, problem: Problem) -> Sample:
        (block,) = problem.blocks
        neighbours = Neighbours(block)
        if self.weights == "distance" and (
            neighbours.points is None or np.isnan(neighbours.points).any()
        ):
            raise InputError(
                "weights='distance' needs the location of every site that has rows. Give coords= "
                "or lonlat=, or use weights='sp', which needs only the graph."
            )
        scale = np.ones(block.x.shape[1])
        if self.standardize or (self.standardize is None and self.lam is None):
            weight = site_weights(problem.weights, neighbours.site)
            scale = np.sqrt(weight @ block.x**2 / len(neighbours.nodes))
        start = None if self.start is None else _checked_start(self.start, block, neighbours)
        return Sample(problem, neighbours, scale, start, np.ones(len(problem.y), np.bool_))

    def _cutoffs(self, sample: Sample) -> tuple[dict[float, float], Floats]:
        """Each psi to try with its cutoff, and the default values of psi that were left out."""
        n = sample.loss.n
        given = (0.0,) if self.weights == "equal" else grid_values(self.psi, "psi")
        psis = np.unique(given or sample.default_psis(self.weights, n > _FEW_SITES))
        cutoff = (n > _FEW_SITES) * _CUTOFF if self.cutoff is None else self.cutoff
        every = n * (n - 1) // 2
        counts = np.full(len(psis), every)
        if cutoff > 0:
            counts = sample.weights(self.weights).counts(psis, cutoff)
        tried = np.ones(len(psis), np.bool_)
        if not given and self.cutoff is None:
            tried = counts <= max(_PAIR_BUDGET, counts.min())
        if self.cutoff is None:  # a factorisation this full would cost more than all the pairs
            counts[counts > every / 4] = every
        most = int(counts[tried].max())
        advice = "Use weights='sp' with a larger psi or cutoff, or RegionSearch(contiguous=False)."
        if most * sample.loss.p > SITE_PAIR_CELLS:
            raise InputError(f"These weights keep {most:,} pairs, too many to hold. {advice}")
        if most > _MANY_PAIRS:
            warn(f"These weights keep {most:,} pairs of sites, so the fit will be slow. {advice}")
        pairs = zip(psis[tried], counts[tried], strict=True)
        return {float(psi): cutoff if count < every else 0.0 for psi, count in pairs}, psis[~tried]

    def _notes(
        self, sample: Sample, chosen: dict[str, Any], table: Table, lams: Floats, skipped: Floats
    ) -> Iterator[str]:
        if tuned := [name for name in ("psi", "lam") if name in table and np.ptp(table[name]) > 0]:
            by = "the modified BIC" if self.criterion == "bic" else "cross-validation within sites"
            yield tuning.how_chosen(tuned, len(table["lam"]), by) + tuning.excluded(table)
        at_end = len(lams) > 1 and chosen["lam"] in (lams[0], lams[-1])
        if self.lam is not None and at_end and chosen["groups"] > 1:
            yield tuning.at_an_end("lam")
        if (sample.scale != 1).any():
            yield tuning.STANDARDIZED
        if len(skipped):
            values = ", ".join(f"{psi:.3g}" for psi in skipped)
            yield f"psi = {values} would keep too many pairs, and was not tried; give psi= to try."
        if self.weights in ("sp", "reg_sp") and (order := sample.neighbours.order_across):
            yield f"Sites in different components of the graph count as {order:.0f} edges apart."
        if empty := sample.problem.blocks[0].graph.n_nodes - sample.loss.n:
            yield f"Sites without rows ({empty:,}) took the commonest group of their neighbours."


def _checked_start(start: Any, block: Block, neighbours: Neighbours) -> Floats:
    shape = (block.graph.n_nodes, block.x.shape[1])
    wanted = f"a table like local_params, or a {shape} array in the order of model.graph.ids"
    try:
        values = np.asarray(start, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"start must hold only numbers. Give {wanted}.") from None
    if values.shape != shape:
        raise InputError(f"start has shape {values.shape}. Give {wanted}.")
    values = values[neighbours.nodes]
    if lacking := int((~np.isfinite(values)).any(axis=1).sum()):
        raise InputError(f"start lacks finite values for {lacking:,} sites. Give {wanted}.")
    return values
