"""The border move."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.likelihood import GAUSSIAN
from spfuse._kernels.maxflow import flow_workspace
from spfuse._methods.search.kernels.expansion import expand_groups
from spfuse._methods.search.kernels.gram import group_members
from spfuse._methods.search.state import FEW_REGIONS, State, regions
from spfuse._util.arrays import Floats

# How many steps a border can move in one go.
_BAND_DEPTH = 3


def move_borders(state: State, stiffness: float = 1.0) -> State:
    """Expand each region, then each cell with all its coefficients at once, and refit.

    ``stiffness`` multiplies the cost of a border.

    A cut needs a loss that is a sum over sites, which that of correlated noise is not. So it gets
    two proposals: one as if it were independent, which sees a level that is wrong over a wide
    area, and one from each site's error given its neighbours', which sees finer detail.
    """
    space, df = state.space, max(state.df, 1.0)
    y, weights, noise = space.response.y, space.response.weights, space.noise
    if space.response.family.code is None:
        weights, target = space.response.working(state.fit)
        y = space.response.offset + target
    if noise.is_independent:
        return _expand(state, stiffness, y, weights / (space.dispersion or state.rss / df))
    variance = (space.response.deviance(state.fit) + space.rss_floor) / df
    coarse = _expand(state, stiffness, y, weights / variance)
    if stiffness < 1:
        return coarse
    state = min(state, coarse, key=lambda each: each.score)
    curvature = noise.conditional_precision(weights)
    working = state.fit + noise.precision_times(y - state.fit, weights) / curvature
    return _expand(state, stiffness, working, curvature * df / state.rss)


def _expand(state: State, stiffness: float, y: Floats, precision: Floats) -> State:
    space = state.space
    response, family = space.response, space.response.family
    eta, labels, moved = response.offset + state.fit, list(state.labels), 0
    for at, layer in enumerate(space.layers):
        graph, index = layer.graph, state.node_index[at].copy()
        varying = [m for m in space.maps_of(at) if state.counts[m] > 1]
        boundary = np.zeros(index.shape[1])
        for m in varying:
            boundary[space.maps[m].first] = stiffness * space.maps[m].boundary
        residual, work = np.zeros(len(layer.arc_weight)), flow_workspace(graph.n_nodes)
        exposed = state.cut[at].exposed.copy()

        for maps in ([varying] if len(varying) > 1 else []) + [[m] for m in varying]:
            each = [space.maps[m] for m in maps]
            columns = np.array([e.first + c for e in each for c in range(e.width)], np.int32)
            if len(maps) > 1:
                group = state.cells(at)
                n_groups = int(group.max()) + 1
            else:  # a region goes by its first coefficient, and the other groups are empty
                group = np.ascontiguousarray(index[:, each[0].first])
                n_groups = state.spans[maps[0]].stop
            few = len(maps) == 1 and state.counts[maps[0]] <= FEW_REGIONS
            anywhere = few and not each[0].contiguous
            origin = np.arange(graph.n_nodes if anywhere else 0, dtype=np.int32)
            moved += expand_groups(
                *group_members(group, n_groups), columns, index, state.beta, boundary,
                layer.x, precision, family.code or GAUSSIAN, family.alpha, y, eta,
                layer.row_start, layer.rows,
                *graph.arcs[:3], layer.arc_weight, layer.pinned, exposed,
                _BAND_DEPTH, origin, residual, work,
            )  # fmt: skip
        for m in varying:
            own = space.maps[m]
            first = index[:, own.first]
            if moved and (first != state.node_index[at][:, own.first]).any():
                zero = first == state.spans[m].start if own.has_pinned else None
                labels[m] = regions(space, own, [first], zero)
    return State(space, labels, eta - response.offset) if moved else state
