"""Spatially clustered coefficients: the fused lasso on a minimum spanning forest."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

from spfuse._errors import InputError
from spfuse._methods.base import Method, Run
from spfuse._methods.lasso import FusedLasso
from spfuse._problem import Outcome, Partition, Problem, Tree
from spfuse._solvers.layout import lay_out
from spfuse._solvers.spanning import edge_lengths, minimum_forest


@dataclass(frozen=True)
class SCC(Method):
    """The fused lasso on the minimum spanning forest of the sites, tuned by BIC.

    It minimises ``½·Σ weight·(y - fit)²`` plus, for each varying column,
    ``lam·scale·Σ |difference|`` over the forest's edges, which ``result.trees`` lists. From Li and
    Sang, "Spatial homogeneity pursuit of regression coefficients for large datasets".

    Parameters
    ----------
    lam : float, optional
        The strength of the penalty, at least 0. By default BIC chooses it.
    max_df : float, optional
        The most degrees of freedom that a chosen fit may have; by default half the rows.
    standardize : bool, default True
        Whether a column's ``scale`` is its root mean square, so that the fit does not depend on
        its units. Otherwise ``scale`` is 1.

    See Also
    --------
    RSCC : Also selects columns.
    FusedLasso : The same penalty on the whole graph, and for every kind of term.
    """

    lam: float | None = None
    _: KW_ONLY
    max_df: float | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        self._lasso()  # which checks the options

    def _lasso(self) -> FusedLasso:
        return FusedLasso(
            self.lam, criterion="bic", max_df=self.max_df, standardize=self.standardize
        )

    def _fit(self, problem: Problem, run: Run) -> Outcome:
        check_local_only(problem, "SCC")
        sites = problem.blocks[0]
        forest = minimum_forest(sites.graph, edge_lengths(sites))
        blocks = tuple(replace(block, graph=forest, length=None) for block in problem.blocks)
        on_forest = replace(problem, blocks=blocks)
        outcome = self._lasso()._fit(on_forest, run)
        assert outcome.shrunken is not None
        weights = lay_out(on_forest, 0.0, self.standardize).weight.reshape(len(blocks), -1)
        return replace(
            outcome,
            title="SCC",
            partition=Partition(tuple(map(sites.graph.regions, outcome.shrunken.values))),
            trees=tuple(Tree(forest.edges, weight) for weight in weights),
        )


def terms_off_the_map(problem: Problem) -> list[str]:
    """The kinds of term in the model that vary over anything but one map of the sites."""
    blocks = problem.blocks
    unfit = {
        "levels()": any(b.level_edges is not None for b in blocks),
        "steps()": any(len(b.pinned) and b.level_edges is None for b in blocks),
        "local(..., per=)": any(b.period is not None for b in blocks),
        "trend()": bool(problem.trends),
    }
    return [term for term, present in unfit.items() if present]


def check_local_only(problem: Problem, name: str) -> None:
    """Refuse any term but global columns and columns that each have one map of the sites."""
    blocks = problem.blocks
    shared = ["regimes()"] if any(b.x.shape[1] > 1 for b in blocks) else []
    if found := shared + terms_off_the_map(problem):
        other = "'search'" if found == ["regimes()"] else "'lasso'"
        raise InputError(
            f"{name} fits only global columns and local(...), but the model has "
            f"{' and '.join(found)}. Use method={other}."
        )
    if not blocks:
        raise InputError(f"{name} needs columns that vary. Put them inside local(...).")
