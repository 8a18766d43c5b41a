"""Panels of counts with spatial clusters and change points: the adaptive tree's designs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import choose, non_negative, whole_number
from spfuse.simulate._simulation import Simulation, generator

_SIDE = 10
_RADIUS = 0.55  # of the central cluster, on the square from -1 to 1
# By the number of clusters: their intercepts, their slopes, the periods, and the step at each time.
_DESIGNS: dict[int, tuple[tuple[float, ...], tuple[float, ...], int, dict[int, float]]] = {
    1: ((-7.5,), (0.0,), 25, {}),
    2: ((-7.5, -7.0), (0.0, 0.0), 20, {11: -0.5}),
    5: ((-8.0, -7.7, -7.5, -7.2, -7.0), (-1.0, -0.5, 0.0, 0.5, 1.0), 25, {5: -0.5, 15: -0.3}),
}


def count_panel(
    *,
    layout: str = "lattice",
    clusters: int = 2,
    setting: int = 1,
    dispersion: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw counts at 100 sites over time, with clusters of sites and change points.

    The designs of sections 4.1 and 4.2 in the paper that `AdaptiveTree` follows. The values are
    the paper's and the maps are ours. Populations are lognormal (10, 0.7), ``z`` and ``x`` are
    standard normal, and the slope of ``z`` is 0.5 everywhere. Fit it with ``family="poisson"`` and
    ``exposure="population"``.

    Parameters
    ----------
    layout : {"lattice", "random"}
        A 10-by-10 grid, or uniform sites on their Delaunay graph. Those are drawn again until
        each cluster is connected.
    clusters : {1, 2, 5}
        2 is section 4.1: a disc with a higher rate, 20 periods and one change point. 5 is section
        4.2: a disc amid four quadrants that differ in the slope of ``x`` too, 25 periods and two
        change points. 1 is a null design, with 25 periods and no change in space or time.
    setting : {1, 2}
        Setting 2 halves the slopes of the five clusters.
    dispersion : float, optional
        The variance of a count over its mean: Poisson at 1, and negative binomial above. By
        default 3 in the null design, and 1 in the others.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``data`` has ``time``, ``population`` and the coordinates ``sx`` and ``sy``. The column
        ``Intercept`` of ``truth`` tells the clusters apart. There is no ``X`` or ``D``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.count_panel()
    <Simulation: y ~ z + regimes(1) + steps(time), 2,000 rows, 100 sites>
    """
    choose("layout", layout, ("lattice", "random"))
    if whole_number(clusters, "clusters") not in _DESIGNS:
        raise InputError(f"clusters must be 1, 2 or 5, but got {clusters!r}.")
    if whole_number(setting, "setting") > (2 if clusters == 5 else 1):
        raise InputError(f"setting must be 1, or 2 with clusters=5, but got {setting!r}.")
    if dispersion is None:
        dispersion = 3.0 if clusters == 1 else 1.0
    non_negative(dispersion, "dispersion")
    if dispersion < 1:
        raise InputError(f"dispersion must be at least 1, but got {dispersion!r}.")

    rng = generator(seed)
    graph, xy, cluster = _map(layout, clusters, rng)
    intercepts, slopes, periods, steps = _DESIGNS[clusters]
    intercept, slope = np.take(intercepts, cluster), np.take(slopes, cluster) / setting
    site, time = np.repeat(np.arange(len(xy)), periods), np.tile(np.arange(periods) + 1, len(xy))
    population = rng.lognormal(10, 0.7, len(site))
    z, x = rng.standard_normal((2, len(site)))
    effect = sum(step * (time >= first) for first, step in steps.items())
    mean = population * np.exp(0.5 * z + intercept[site] + slope[site] * x + effect)
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)

    data = pd.DataFrame({"site": site, "time": time, "sx": xy[site, 0], "sy": xy[site, 1]})
    data = data.assign(y=rng.poisson(mean), population=population, z=z, x=x)
    truth, varying = pd.DataFrame({"Intercept": intercept, "x": slope}, graph.ids), "1 + x"
    if clusters == 2:
        truth, varying = truth.drop(columns="x"), "1"
    formula = f"y ~ z + regimes({varying}) + steps(time)"
    return Simulation(data, graph, formula, truth, change_points=tuple(steps))


def _map(layout: str, clusters: int, rng: np.random.Generator) -> tuple[Graph, Floats, np.ndarray]:
    """The graph, the sites' coordinates, and the cluster of each."""
    if layout == "lattice":
        row, column = (2 * np.indices((_SIDE, _SIDE)).reshape(2, -1) + 1 - _SIDE) / _SIDE
        xy = np.column_stack([column, -row])
        return Graph.lattice(_SIDE, _SIDE), xy, _cluster_of(xy, clusters)
    while True:
        xy = rng.uniform(-1, 1, (_SIDE**2, 2))
        graph, cluster = Graph.delaunay(xy), _cluster_of(xy, clusters)
        if graph._topology.regions(cluster).max() + 1 == len(set(cluster)) == clusters:
            return graph, xy, cluster


def _cluster_of(xy: Floats, clusters: int) -> np.ndarray:
    x, y = xy.T
    central = np.hypot(x, y) < _RADIUS
    if clusters == 5:
        return np.where(central, 2, 3 * (y < 0) + (x > 0))
    return central * (clusters - 1)
