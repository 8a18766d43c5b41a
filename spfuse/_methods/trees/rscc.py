"""Regularized spatially clustered coefficients: fusion along chains, and selection of columns."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from spfuse._core.problem import Block, Outcome, Partition, Problem, Shrunken, Tree
from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._methods import criteria, tuning
from spfuse._methods.base import Method
from spfuse._methods.support import LOCAL, Support
from spfuse._methods.trees.chains import Chains, Solution, orthonormal_rows, solve
from spfuse._methods.trees.spanning import depth_first_order, edge_lengths, minimum_forest
from spfuse._methods.trees.two_way import Gic, HeldOut, search, search_diagonal
from spfuse._methods.tuning import Table
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.options import non_negative, true_or_false
from spfuse._util.run import Run

_INITIAL = 1e-6, 6_000  # the relative gap and the most iterations, for the initial estimate
_FINAL = 1e-8, 60_000
_CONVERGED = 1e-6


@dataclass(frozen=True)
class RSCC(Method):
    """Select columns and find their regions, by adaptive fused and group penalties.

    It minimises ``½·Σ weight·(y - fit)²`` plus, for each varying column,
    ``lam·Σ w·|difference| + lam_group·u·‖values‖``, with differences along that column's own
    chain of the sites. A first fit, on one chain with equal weights, gives the chains and the
    weights, which ``result.trees`` and ``result.group_weights`` list. A varying intercept is
    never selected out. From Zhong, Sang, Cook and Kellstedt, "Sparse spatially clustered
    coefficient model via adaptive regularization".

    Parameters
    ----------
    lam, lam_group : float, optional
        The strengths of fusion and of selection in the final fit, at least 0. By default the
        generalized information criterion (GIC) chooses them.
    adaptive : bool, default True
        If False, the first fit is the final one, and ``w`` and ``u`` are the column's scale.
    max_df : float, optional
        The most degrees of freedom that a chosen fit may have; by default half the rows.
    standardize : bool, default True
        Whether a column's scale is its root mean square, so that the fit does not depend on its
        units. Otherwise it is 1, as in the paper.

    See Also
    --------
    RegionSearch : With ``select=True``, selects columns without shrinking them.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(size=12, radius=0.3, sigma=0.1)
    >>> data = sim.data.assign(unrelated=sim.data["x"].to_numpy()[::-1])
    >>> model = sf.fuse("y ~ local(1 + x + unrelated)", data, site="site", graph=sim.graph)
    >>> list(model.fit(sf.RSCC()).selected)
    ['Intercept', 'x']
    """

    lam: float | None = None
    _: KW_ONLY
    lam_group: float | None = None
    adaptive: bool = True
    max_df: float | None = None
    standardize: bool = True

    _support = Support((LOCAL,), ("gaussian",))

    def __post_init__(self) -> None:
        for name in ("lam", "lam_group"):
            if getattr(self, name) is not None:
                non_negative(getattr(self, name), name)
        true_or_false(self.adaptive, "adaptive")
        true_or_false(self.standardize, "standardize")
        criteria.check_cap(self.max_df)

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        sites, cap = problem.blocks[0], criteria.df_cap("bic", len(problem.y), self.max_df)
        chains, unit, scale = _common_chain(problem, self.standardize)
        details: dict[str, float | int | str] = {}
        if self.adaptive:
            run.progress.stage("Making the initial estimate")
            initial, details = _initial_estimate(chains)
            chains = _adapted(chains, sites, initial, scale / unit)
        run.progress.stage("Choosing lam and lam_group")
        solution, table = _tune(chains, (self.lam, self.lam_group), cap, run)
        converged = solution.converged or solution.gap <= _CONVERGED * solution.objective
        if not converged:
            warn(
                f"RSCC stopped with a duality gap of {solution.gap:.3g} on an objective of "
                f"{solution.objective:.3g}. Centre the varying columns, or use larger penalties.",
                ConvergenceWarning,
            )

        coef, values = _estimate(problem, chains, solution.value, unit)
        is_zero = (chains.group > 0) & ~solution.value.any(axis=1)
        zero = tuple(np.full(sites.graph.n_nodes, absent) for absent in is_zero)
        chosen = {name: float(table[name][table["chosen"]][0]) for name in ("lam", "lam_group")}
        return Outcome(
            title="RSCC",
            partition=Partition(
                tuple(map(sites.graph.regions, values)), zero if is_zero.any() else ()
            ),
            shrunken=Shrunken(coef, values, chains.df(solution.value)),
            converged=converged,
            tuning=tuning.finished(table),
            details=chosen | details | {"objective": solution.objective, "gap": solution.gap},
            notes=self._notes(table),
            trees=tuple(_tree(chains, j, unit[j]) for j in range(len(unit))),
        )

    def _notes(self, table: Table) -> tuple[str, ...]:
        tuned = [name for name in ("lam", "lam_group") if np.ptp(table[name]) > 0]
        if not tuned:
            return ()
        return (tuning.how_chosen(tuned, len(table["lam"]), "GIC") + tuning.excluded(table),)


def _common_chain(problem: Problem, standardize: bool) -> tuple[Chains, Floats, Floats]:
    """The problem on the chain of the shortest forest; each column's unit, and its scale.

    The solver sees columns divided by their units, so that one step size suits them all.
    """
    sites, root = problem.blocks[0], np.sqrt(problem.weights)
    x = np.array([block.x[:, 0] for block in problem.blocks])
    unit = np.sqrt(np.average(x**2, axis=1, weights=problem.weights))
    unit[unit == 0] = 1.0
    scale = unit if standardize else np.ones(len(x))
    intercept = _intercepts(problem)
    fixed = _fixed_columns(problem)[0]
    order = depth_first_order(minimum_forest(sites.graph, edge_lengths(sites)))
    chains = Chains(
        x=x * root / unit[:, None],
        target=root * (problem.y - problem.offset),
        basis=orthonormal_rows(fixed.T),
        node=sites.node,
        order=np.tile(order, (len(x), 1)),
        weight=np.outer(scale / unit, _linked(sites, order)),
        group=np.where(intercept, 0.0, scale / unit),
    )
    return chains, unit, scale


def _intercepts(problem: Problem) -> Bools:
    return np.array([(block.x == 1).all() for block in problem.blocks])


def _fixed_columns(problem: Problem) -> tuple[Floats, Floats]:
    """The weighted global columns, then ones for a varying intercept, over their norms; those."""
    ones = np.ones((len(problem.y), int(_intercepts(problem).any())))
    columns = np.column_stack([problem.z, ones]) * np.sqrt(problem.weights)[:, None]
    norm = np.linalg.norm(columns, axis=0)
    return columns / norm, norm


def _linked(sites: Block, order: Ints) -> Bools:
    """Whether each node of a chain is in the component of the next."""
    return np.append(np.diff(sites.graph.component_of[order]) == 0, False)


def _adapted(chains: Chains, sites: Block, value: Floats, scale: Floats) -> Chains:
    """Each column's own chain and weights, from the initial ``value``, compared on its ``scale``.

    The paper's weights are infinite wherever that estimate is exactly fused or zero. A floor
    under each size keeps them finite: the standard error of a mean, had nothing been explained.
    """
    left, n_nodes = chains.residual(np.zeros_like(value)), value.shape[1]
    total_weight = float((chains.x**2).sum(axis=1).max())  # as each column's mean square is one
    floor = np.sqrt(np.mean(left**2) / (total_weight or 1.0)) or 1.0
    initial = chains.by_node(value) * scale[:, None]
    (u, v), length = sites.graph.edges.T, edge_lengths(sites)
    order = chains.order.copy()
    for j in np.flatnonzero(np.ptp(initial, axis=1) > 0):
        difference = np.abs(initial[j, u] - initial[j, v])
        order[j] = depth_first_order(minimum_forest(sites.graph, difference, length))
    step = np.abs(np.diff(np.take_along_axis(initial, order, axis=1), append=0.0))
    linked = np.array([_linked(sites, one) for one in order])
    size = np.linalg.norm(initial, axis=1) + floor * np.sqrt(n_nodes)
    weight = linked * scale[:, None] / (step + floor)
    return replace(chains, order=order, weight=weight, group=chains.group / size)


def _initial_estimate(chains: Chains) -> tuple[Floats, dict[str, float | int | str]]:
    """The fit at the penalties that best predict held-out rows; and its details.

    GIC would charge this fit for its shrinkage, and pick one too coarse to show where borders are.
    One value serves both, as a map's norm and its borders grow alike with the number of sites.
    """
    held_out = HeldOut.split(chains)
    best, start = search_diagonal(held_out.train, held_out)
    solution = solve(chains, best.lam, best.lam_group, start, *_INITIAL)
    return solution.value, {"initial lam": best.lam, "initial gap": solution.gap}


def _tune(
    chains: Chains, given: tuple[float | None, float | None], cap: float, run: Run
) -> tuple[Solution, Table]:
    """Choose the penalties that are not ``given`` by GIC, and solve there."""
    gic, cap = Gic(chains), cap if None in given else np.inf
    tried, start = search(chains, given, gic, cap, run)
    lam, lam_group, score, df = map(np.array, zip(*tried, strict=True))
    if None in given and not (df <= cap).any():
        raise InputError(
            f"Every candidate has more than {cap:g} degrees of freedom; the fewest is "
            f"{df.min()}. Raise max_df, or give both lam and lam_group."
        )
    best = int(np.argmin(np.where((df > cap) | np.isnan(score), np.inf, score)))
    note = criteria.remarks("gic", score, df, cap)
    solution = solve(chains, lam[best], lam_group[best], start, *_FINAL)
    score[best], df[best] = gic(solution.value), chains.df(solution.value)
    chosen = np.arange(len(tried)) == best
    table = {"lam": lam, "lam_group": lam_group, "gic": score, "df": df, "chosen": chosen}
    return solution, table | {"note": note}


def _estimate(
    problem: Problem, chains: Chains, value: Floats, unit: Floats
) -> tuple[Floats, tuple[Floats, ...]]:
    """The global coefficients and each column's values, in the user's units."""
    fixed, norm = _fixed_columns(problem)
    coef = np.linalg.lstsq(fixed, chains.partial_residual(value), rcond=None)[0] / norm
    values, q = chains.by_node(value) / unit[:, None], problem.z.shape[1]
    values[np.flatnonzero(chains.group == 0)[:1]] += coef[q:].sum()
    return coef[:q], tuple(column[:, None] + 0.0 for column in values)  # + 0.0 clears -0.0


def _tree(chains: Chains, j: int, unit: float) -> Tree:
    """Column j's chain and weights, for values in the user's units."""
    order, weight = chains.order[j], chains.weight[j, :-1]
    edges = np.column_stack([order[:-1], order[1:]])
    return Tree(edges[weight > 0], unit * weight[weight > 0], float(unit * chains.group[j]))
