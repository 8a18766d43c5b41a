"""Fused estimates of a signal: arrays in, an array out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spfuse._errors import InputError, first_few, warn
from spfuse._genlasso.denoise import denoise
from spfuse._graph.convert import as_graph
from spfuse._graph.graph import Graph
from spfuse._graph.ids import match_ids
from spfuse._linalg.splines import interpolate
from spfuse._methods.lasso.solver.trend import solve_trend
from spfuse._util.arrays import Floats, Ints
from spfuse._util.options import non_negative, whole_number


def fused_lasso(y: ArrayLike, graph: Any, lam: float, weights: ArrayLike | None = None) -> Floats:
    """Denoise a signal on a graph, exactly, at one value of ``lam``.

    Minimises ``½·Σ weight·(y - b)² + lam·Σ edge weight·|difference of b|``. Fused neighbours get
    the very same number, so regions can be found with ``==``.

    Parameters
    ----------
    y : array_like or pandas.Series
        An array has one value for each node, in the order of ``graph.ids``; an image on a
        lattice may keep its two dimensions. A Series meets the nodes by its index, and the
        nodes that it leaves out have no data.
    graph : Graph
        Or anything else that ``fuse`` takes as a graph.
    lam : float
        The strength of the penalty, at least 0.
    weights : array_like or pandas.Series, optional
        The weight of each value of ``y``: a Series by its index, an array in the order of
        ``y``. A node of weight zero has no data, and its ``y`` may be missing. It takes the
        middle of the values that are optimal for it.

    Returns
    -------
    numpy.ndarray
        The estimate, in the shape and the order of ``y``.

    See Also
    --------
    FusedLasso : The same penalty on the coefficients of a regression.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.fused_lasso([0, 4], sf.Graph.chain(2), 1.5, weights=[3, 1])
    array([0.5, 2.5])
    """
    non_negative(lam, "lam")
    graph = as_graph(graph)
    given = read_numbers(y, "y")
    place = _places(y, given.shape, graph, "y")
    signal = _on_nodes(given, place, graph)
    if weights is None:
        weight = _on_nodes(np.ones(given.size), place, graph)
    elif isinstance(weights, pd.Series):
        own_place = _places(weights, weights.shape, graph, "weights")
        weight = _on_nodes(read_numbers(weights, "weights"), own_place, graph)
        has_y = _on_nodes(np.ones(given.size), place, graph) > 0
        has_weight = _on_nodes(np.ones(len(weights)), own_place, graph) > 0
        _refuse(has_y & ~has_weight, graph, "weights lacks", "Give each value of y a weight.")
        weight = np.where(has_y, weight, 0.0)
    else:
        weight = read_numbers(weights, "weights")
        if weight.shape not in (given.shape, (given.size,)):
            raise InputError(f"weights must have y's shape, {given.shape}, but has {weight.shape}.")
        weight = _on_nodes(weight, place, graph)

    if weights is not None:
        usable = np.isfinite(weight) & (weight >= 0)
        _refuse(~usable, graph, "weights is negative or not finite at", "Use 0 for no data.")
    if weight.max() == 0:
        raise InputError("No node has a positive weight, so there is nothing to fit.")
    if not (finite := np.isfinite(signal)).all():
        _refuse(~finite & (weight > 0), graph, "y is not finite at", "Give them a weight of 0.")
        signal = np.where(finite, signal, 0.0)

    value = denoise(signal, weight, graph._topology, float(lam))
    return value.reshape(given.shape) if place is None else value[place]


def trend_filter(
    y: ArrayLike,
    lam: float,
    order: int = 1,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Floats:
    """Fit a piecewise polynomial that chooses its own knots, at one value of ``lam``.

    Minimises ``½·Σ weight·(y - b)² + lam·Σ |D b|``, with D from `spfuse.penalties.trend`, in time
    close to linear. See Tibshirani, "Adaptive piecewise polynomial estimation via trend filtering".

    Parameters
    ----------
    y : array_like
        The series.
    lam : float
        The strength of the penalty, at least 0. It is on the scale of R's genlasso, so for one
        fit it goes with the unit of ``x`` to the power ``order``.
    order : int, default 1
        0 for steps, 1 for straight pieces, 2 for parabolas, and so on.
    x : array_like, optional
        The position of each value, in any order; by default 0, 1, ... Values at one position
        share their estimate. Give dates as numbers, such as days since the first.
    weights : array_like, optional
        The weight of each value. A value of weight zero may be missing: the rest are fitted
        without it, and it is read off their curve.

    Returns
    -------
    numpy.ndarray
        The estimate, in the order of ``y``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.trend_filter([0, 4, 0], 0.5).round(9)
    array([0.5, 3. , 0.5])
    """
    non_negative(lam, "lam")
    order = whole_number(order, "order", least=0)
    for name, other in (("x", x), ("weights", weights)):
        if (
            isinstance(y, pd.Series)
            and isinstance(other, pd.Series)
            and not y.index.equals(other.index)
        ):
            raise InputError(f"y and {name} have different indexes. Take both from one table.")
    signal = read_numbers(y, "y")
    if signal.ndim != 1 or not len(signal):
        raise InputError(f"y must be one series of numbers, but has shape {signal.shape}.")
    n = len(signal)
    weight = np.ones(n) if weights is None else read_series(weights, "weights", n)
    if (weight < 0).any() or not weight.any():
        raise InputError("weights must be at least 0, and not all 0.")
    if len(bad := np.flatnonzero(~np.isfinite(signal) & (weight > 0))):
        raise InputError(f"y is not finite at positions {first_few(bad)}. Give them a weight of 0.")
    given = np.arange(n, dtype=np.float64) if x is None else read_series(x, "x", n)

    position, place = np.unique(given, return_inverse=True)
    pooled = np.bincount(place, weight).astype(np.float64)
    share = np.divide(weight, pooled[place], out=np.zeros(n), where=weight > 0)
    mean = np.bincount(place, share * np.where(weight > 0, signal, 0.0)).astype(np.float64)
    if order == 0:
        return denoise(mean, pooled, Graph.chain(len(mean))._topology, float(lam))[place]
    seen = pooled > 0
    mean[seen] = solve_trend(mean[seen], pooled[seen], position[seen], order, float(lam)).values
    mean[~seen] = interpolate(position[seen], mean[seen], order, position[~seen])
    return mean[place]


def read_series(values: Any, name: str, n: int) -> Floats:
    """Read exactly n finite numbers."""
    if getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"{name} holds dates or durations. Give numbers, such as days.")
    numbers = read_numbers(values, name)
    if numbers.shape != (n,):
        raise InputError(f"{name} must hold {n:,} numbers, but has shape {numbers.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        raise InputError(f"{name} is not finite at positions {first_few(bad)}. Fill or drop them.")
    return numbers


def read_numbers(values: Any, name: str) -> Floats:
    """Read real numbers, with NaN for those that are missing or masked."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("some are complex")
        if isinstance(values, pd.Series):
            return values.to_numpy(np.float64, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from error


def _places(values: Any, shape: tuple[int, ...], graph: Graph, name: str) -> Ints | None:
    """The node of each value, or None where they come in the nodes' order."""
    if isinstance(values, pd.DataFrame) and 1 in shape:
        raise InputError(f"{name} is a DataFrame. Pass its column, to be matched to nodes by ID.")
    if isinstance(values, pd.Series):
        if not values.index.is_unique:
            repeated = first_few(values.index[values.index.duplicated()].unique())
            raise InputError(f"The index of {name} repeats {repeated}. Give one value a node.")
        place, note = match_ids(values.index, graph.ids, f"the index of {name}")
        if note:
            warn(note)
        return place
    if not shape or np.prod(shape) != graph.n_nodes:
        raise InputError(
            f"{name} has shape {shape}, but the graph has {graph.n_nodes:,} nodes. "
            "Give one value for each node, or a Series indexed by node ID."
        )
    if len(shape) == 2 and min(shape) > 1:
        strides = np.flatnonzero(np.bincount(np.diff(graph._topology.edges).ravel()))
        if len(strides) == 2 and strides[0] == 1 and strides[1] != shape[1]:
            raise InputError(
                f"{name} has shape {shape}, but the graph is a lattice with {strides[1]} columns. "
                f"Use Graph.lattice{shape}."
            )
    return None


def _on_nodes(values: Floats, place: Ints | None, graph: Graph) -> Floats:
    """The values in the nodes' order, with zero at nodes that have none."""
    if place is None:
        return np.require(values.ravel(), requirements=["A", "W"])  # one compiled signature
    spread = np.zeros(graph.n_nodes)
    spread[place] = values
    return spread


def _refuse(bad: np.ndarray, graph: Graph, problem: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"{problem} the nodes {first_few(graph.ids[bad])}. {remedy}")
