"""Choose one among the many optimal values, where data and penalty leave a choice."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._kernels.maxflow import flow_workspace
from spfuse._methods.lasso.kernels.holes import lowest_fill, mean_differences
from spfuse._methods.lasso.kernels.lsqr import lsqr
from spfuse._methods.lasso.solver.stacked import Stacked, as_csr
from spfuse._util.arrays import Bools, Floats

_BRIDGE_HOPS = 8


def settle(problem: Stacked, value: Floats, lam: float) -> Floats:
    """The one solution to report, among those with the same fit and penalty as ``value``.

    A node with no data takes the middle of its optimal range. A component that the data do not
    pin down comes as near as it can to the other end of its bridge, or else to the fit with
    constant coefficients.
    """
    free = problem.information == 0
    free[0] = False
    if lam > 0 and problem.pins_components:
        return fill_free(problem.graph, value, free)

    component = problem.components(lam)
    size = np.bincount(component)
    wanted = np.bincount(component, problem.constant_fit - value) / size
    value = _shift(problem, value, lam, wanted)
    value = fill_free(problem.graph, value, free)

    ends = problem.bridges
    flipped = size[component[ends[:, 0]]] > size[component[ends[:, 1]]]
    borrower, lender = np.where(flipped[:, None], ends[:, ::-1], ends).T
    if len(ends):
        wanted = np.zeros(len(size))
        for _ in range(_BRIDGE_HOPS):  # a lender may itself borrow
            wanted[component[borrower]] = (
                value[lender] + wanted[component[lender]] - value[borrower]
            )
            wanted[0] = 0.0
        value = _shift(problem, value, lam, wanted)
    return value


def interpolate(graph: Topology, value: Floats, free: Bools) -> Floats:
    """Give each ``free`` node, which has no data, the mean of the values one and two steps from it.

    The optimal value there is a median of its neighbours, which is too noisy to predict with.
    The fit at every row stays as it was.
    """

    def step(now: Floats) -> Floats:
        # In differences, so that a node among equal values keeps that very value.
        return now + mean_differences(now, graph.edges, graph.weight)

    near = step(value)
    return np.where(free, (near + step(near)) / 2, value)


def _shift(problem: Stacked, value: Floats, lam: float, wanted: Floats) -> Floats:
    """Move each component but the pinned as nearly by ``wanted`` as leaves the fit unchanged."""
    columns, unit = problem.component_columns(lam)
    moved = columns @ (wanted * unit)
    shift = wanted - least_squares(columns, moved) / unit
    shift[np.abs(shift * unit) <= 1e-9 * np.linalg.norm(moved)] = 0.0
    shift[0] = 0.0
    if np.linalg.norm(columns @ (shift * unit)) > 1e-7 * np.linalg.norm(problem.target):
        return value  # too ill-conditioned to tell which directions are free
    return value + shift.take(problem.components(lam))


def least_squares(columns: sparse.csr_matrix, target: Floats) -> Floats:
    """The least-squares coefficients of least norm, to machine precision."""
    limit = 100 + 10 * min(columns.shape)
    return lsqr(as_csr(columns), target, columns.shape[1], limit)


def fill_free(graph: Topology, value: Floats, free: Bools) -> Floats:
    """Give the ``free`` nodes the values of least total variation, the others being fixed.

    Those solutions have a lowest and a highest; this is their mean. Free nodes that no path
    links to a fixed one keep their values.
    """
    if not free.any():
        return value
    arguments = free, *graph.arcs, graph.weight, flow_workspace(graph.n_nodes)
    lowest, highest = lowest_fill(value, *arguments), -lowest_fill(-value, *arguments)
    return np.add(lowest / 2, highest / 2, value.copy(), where=free & np.isfinite(lowest))
