"""Choose one among the many optimal values, where data and penalty leave a choice."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from spfuse._arrays import Bools, Floats
from spfuse._kernels.maxflow import flow_workspace, min_cut
from spfuse._solvers.stacked import Stacked, indicators
from spfuse._topology import Topology

_TIE = 1e-10  # sums of edge weights this close, relatively, are equal
_BRIDGE_HOPS = 8


def settle(problem: Stacked, value: Floats, lam: float) -> Floats:
    """The one solution to report, among those with the same fit and penalty as ``value``.

    A node with no data takes the middle of its optimal range. A component that the data do not
    pin down comes as near as it can to the other end of its bridge, or else to the fit with
    constant coefficients.
    """
    component = problem.components(lam)
    size = np.bincount(component)
    wanted = np.bincount(component, problem.constant_fit - value) / size
    value = _shift(problem, value, component, wanted)
    free = problem.information == 0
    free[0] = False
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
        value = _shift(problem, value, component, wanted)
    return value


def interpolate(graph: Topology, value: Floats, free: Bools) -> Floats:
    """Give each ``free`` node, which has no data, the mean of the values one and two steps from it.

    The optimal value there is a median of its neighbours, which is too noisy to predict with.
    The fit at every row stays as it was.
    """
    (u, v), weight = graph.edges.T, graph.weight
    size = len(value)
    degree = np.bincount(u, weight, size) + np.bincount(v, weight, size)

    def step(now: Floats) -> Floats:
        # In differences, so that a node among equal values keeps that very value.
        flow = weight * (now[v] - now[u])
        change = np.bincount(u, flow, size) - np.bincount(v, flow, size)
        return now + change / np.where(degree > 0, degree, 1.0)

    near = step(value)
    return np.where(free, (near + step(near)) / 2, value)


def _shift(problem: Stacked, value: Floats, component: np.ndarray, wanted: Floats) -> Floats:
    """Move each component but the ground's as nearly by ``wanted`` as leaves the fit unchanged."""
    columns, unit = component_columns(problem, component)
    moved = columns @ (wanted * unit)
    shift = wanted - least_squares(columns, moved) / unit
    shift[np.abs(shift * unit) <= 1e-9 * np.linalg.norm(moved)] = 0.0
    shift[0] = 0.0
    if np.linalg.norm(columns @ (shift * unit)) > 1e-7 * np.linalg.norm(problem.target):
        return value  # too ill-conditioned to tell which directions are free
    return value + shift[component]


def component_columns(problem: Stacked, component: np.ndarray) -> tuple[sparse.csr_matrix, Floats]:
    """How the fit changes when a component moves by one ``unit``, and those units.

    The ground's component cannot move, so its column is empty.
    """
    unit = np.sqrt(np.bincount(component, problem.typical_information))
    move = indicators(component)
    move.data = np.where(component == 0, 0.0, 1 / unit[component])
    return problem.columns(move), unit


def least_squares(columns: sparse.csr_matrix, target: Floats) -> Floats:
    """The least-squares coefficients of least norm, to machine precision."""
    limit = 100 + 10 * min(columns.shape)
    return lsqr(columns, target, atol=1e-15, btol=1e-15, conlim=1e10, iter_lim=limit)[0]


def fill_free(graph: Topology, value: Floats, free: Bools) -> Floats:
    """Give the ``free`` nodes the values of least total variation, the others being fixed.

    Those solutions have a lowest and a highest; this is their mean. Free nodes that no path
    links to a fixed one keep their values.
    """
    u, v = graph.edges.T
    border = free[u] != free[v]
    if not border.any():
        return value
    index = (np.cumsum(free) - 1).astype(np.int32)
    inner = free[u] & free[v]
    holes = Topology(int(free.sum()), index[graph.edges[inner]], graph.weight[inner])
    inside = index[np.where(free[u], u, v)[border]]
    outside = value[np.where(free[u], v, u)[border]]
    weight = graph.weight[border]

    lowest = _lowest_fill(holes, inside, outside, weight)
    highest = -_lowest_fill(holes, inside, -outside, weight)
    value = value.copy()
    value[free] = np.where(np.isnan(lowest), value[free], (lowest + highest) / 2)
    return value


def _lowest_fill(holes: Topology, inside: np.ndarray, outside: Floats, weight: Floats) -> Floats:
    """The lowest solution on ``holes``, whose nodes ``inside`` have edges to values ``outside``.

    Each node takes one of the values around its hole. All nodes bisect their sorted candidates
    at once: one minimum cut says which of them lie above their middle candidate.
    """
    n, hole = holes.n_nodes, holes.component_of
    order = np.lexsort((outside, hole[inside]))
    inside, outside, weight = inside[order], outside[order], weight[order]
    low = np.searchsorted(hole[inside], hole)
    high = np.searchsorted(hole[inside], hole, side="right") - 1
    enclosed = low <= high

    start, head, sister, edge = holes.arcs
    tail, capacity = head[sister], holes.weight[edge]
    reluctance = _TIE * (np.bincount(inside, weight, n) + np.bincount(tail, capacity, n))
    work, above = flow_workspace(n), np.zeros(n, np.bool_)
    while (undecided := low < high).any():
        middle = (low + high) // 2
        rank = np.sign(low[head] - low[tail])
        pull = np.where(np.arange(len(inside)) > middle[inside], weight, -weight)
        terminal = np.bincount(inside, pull, n) + np.bincount(tail, rank * capacity, n) - reluctance
        nodes = np.flatnonzero(undecided).astype(np.int32)
        min_cut(nodes, start, head, sister, capacity * (rank == 0), terminal, work, above)
        low = np.where(undecided & above, middle + 1, low)
        high = np.where(undecided & ~above, middle, high)
    return np.where(enclosed, outside[high], np.nan)
