"""Spatially clustered coefficients: the fused lasso on a minimum spanning forest."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

from spfuse._core.problem import Outcome, Partition, Problem, Tree
from spfuse._methods.base import Method
from spfuse._methods.lasso.options import FusedLasso
from spfuse._methods.lasso.solver.penalty_graph import lay_out
from spfuse._methods.support import LOCAL, Support
from spfuse._methods.trees.spanning import edge_lengths, minimum_forest
from spfuse._util.run import Run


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

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(size=12, radius=0.3, sigma=0.1)
    >>> model = sf.fuse("y ~ local(1 + x)", sim.data, site="site", graph=sim.graph)
    >>> model.fit(sf.SCC()).local_params.shape
    (144, 2)
    """

    lam: float | None = None
    _: KW_ONLY
    max_df: float | None = None
    standardize: bool = True

    _support = Support((LOCAL,), ("gaussian",))

    def __post_init__(self) -> None:
        self._lasso()  # which checks the options

    def _lasso(self) -> FusedLasso:
        return FusedLasso(
            self.lam, criterion="bic", max_df=self.max_df, standardize=self.standardize
        )

    def _fit(self, problem: Problem, run: Run) -> Outcome:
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
