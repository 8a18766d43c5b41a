"""A certificate of optimality for the fused lasso with a design."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.trees import spanning_forest, subtree_sums
from spfuse._methods.lasso.solver.pursuit import Iterate
from spfuse._methods.lasso.solver.stacked import Stacked
from spfuse._methods.lasso.solver.ties import least_squares
from spfuse._util.arrays import Floats


def duality_gap(problem: Stacked, lam: float, iterate: Iterate) -> float:
    """An upper bound on how far the objective at ``iterate`` is above its minimum."""
    dual, slack = dual_point(problem, lam, iterate)
    miss = problem.residual(iterate.value) - dual
    return float(miss @ miss) / 2 + slack


def dual_point(problem: Stacked, lam: float, iterate: Iterate) -> tuple[Floats, float]:
    """A feasible dual vector, and the part of the gap that is the penalty's, whatever the loss.

    A dual point is a vector over the rows, and a flow within the edges' capacities that carries
    off that vector's pull on every node but node 0. We make one from the residual and the
    solver's flow, however far they are from optimal.
    """
    graph, value = problem.graph, iterate.value
    residual = problem.residual(value)

    # No flow leaves a component, so its total pull must be zero.
    columns, _ = problem.component_columns(lam)
    dual = residual - columns @ least_squares(columns, residual)
    if lam == 0 or len(graph.edges) == 0:
        return dual, 0.0

    # What the solver's flow leaves over goes along a spanning forest, rooted at node 0.
    start, head, sister, edge = graph.arcs
    tail, capacity = head[sister], lam * graph.weight[edge]
    flow = iterate.usage * capacity
    flow = (flow - flow[sister]) / 2
    left = problem.whole_pull(dual) - np.bincount(tail, flow, graph.n_nodes)
    order, up = spanning_forest(start, head, sister)
    sent = subtree_sums(order, up, head, left)[up >= 0]
    flow[up[up >= 0]] += sent
    flow[sister[up[up >= 0]]] -= sent

    # Shrink both until the flow fits. The gap is then a sum of terms that are never negative.
    shrink = 1 / max(1.0, float(np.max(np.abs(flow) / capacity)))
    drop = value[tail] - value[head]
    return shrink * dual, float(np.sum(capacity * np.abs(drop) - shrink * flow * drop)) / 2
