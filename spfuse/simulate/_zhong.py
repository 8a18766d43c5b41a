"""The design of "Sparse spatially clustered coefficient model via adaptive regularization"."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spfuse._errors import InputError
from spfuse._formula.writing import marker
from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import is_number, non_negative, positive_number, whole_number
from spfuse.simulate._simulation import Simulation, generator

_BANDS = (1.5, -0.75, 0.75, -1.5)
_QUADRANTS_AND_DISC = (-0.5, 1.0, -1.5, -1.0, 0.5)
_PIECES = (-0.5, -1.5, 1.0, -1.0, 1.5, 0.5)
_PIECE_CENTRES = ((0.07, 0.42), (0.42, 0.88), (0.4, 0.52), (0.86, 0.78), (0.78, 0.38), (0.48, 0.08))
_CONDITIONING = 50  # the most sites that a site's value is drawn from
_CHUNK = 250


def sparse_clusters(
    *,
    n: int = 1000,
    p: int = 20,
    sigma: float = 0.1,
    rho: float = 0.3,
    phi: float = 0.5,
    k: int = 5,
    seed: int = 0,
) -> Simulation:
    """Draw ``p`` spatially correlated variables, of which three, chosen at random, matter.

    The design of section 5 in Zhong, Sang, Cook and Kellstedt, "Sparse spatially clustered
    coefficient model via adaptive regularization". The values of the coefficients are the
    paper's and the maps are ours: four diagonal bands, a disc amid four quadrants, and six
    irregular pieces. The intercept is one number, uniform between -1 and 1.

    Parameters
    ----------
    n : int
        Sites, uniform on the unit square, with one row each.
    p : int
        Variables, named ``x1``, ``x2``, ...: 20 or 100 in the paper.
    sigma : float
        The standard deviation of the noise.
    rho : float
        Variables i and j have the correlation ``rho ** abs(i - j)``.
    phi : float
        Each variable is a Gaussian process with the covariance ``exp(-distance / phi)``.
    k : int
        The graph links each site to its ``k`` nearest, with ``k`` raised until it is connected.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``data`` has the coordinates ``sx`` and ``sy``. ``truth`` has a column for each variable,
        and none for the intercept. There is no ``X`` or ``D``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.sparse_clusters(n=200, p=4)
    <Simulation: y ~ local(x1 + x2 + x3 + x4), 200 rows, 200 sites>
    """
    n, p, rng = whole_number(n, "n", least=2), whole_number(p, "p", least=3), generator(seed)
    non_negative(sigma, "sigma")
    if not (is_number(rho) and -1 < rho < 1):
        raise InputError(f"rho must lie between -1 and 1, but got {rho!r}.")
    positive_number(phi, "phi")
    xy = rng.uniform(size=(n, 2))
    while (graph := Graph.knn(xy, k)).n_components > 1:
        k += 1

    x = exponential_field(xy, phi, rng.standard_normal((n, p)))
    for j in range(1, p):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    coefficients = np.zeros((n, p))
    coefficients[:, rng.choice(p, 3, replace=False)] = _maps(xy)
    y = rng.uniform(-1, 1) + (x * coefficients).sum(axis=1) + sigma * rng.standard_normal(n)

    names = [f"x{j + 1}" for j in range(p)]
    sites = pd.DataFrame({"site": np.arange(n), "sx": xy[:, 0], "sy": xy[:, 1], "y": y})
    data = pd.concat([sites, pd.DataFrame(x, columns=names)], axis=1)
    truth = pd.DataFrame(coefficients, graph.ids, names)
    return Simulation(data, graph, f"y ~ {marker('local', names)}", truth)


def exponential_field(xy: Floats, phi: float, noise: Floats) -> Floats:
    """Turn each column of white ``noise`` into a process with covariance ``exp(-distance / phi)``.

    Vecchia's approximation: each site is drawn given those of its nearest sites that come before
    it, in time and memory linear in the number of sites. They must be in random order.
    """
    field, start = np.zeros_like(noise), 0
    while start < len(xy):
        # A chunk is short beside what precedes it, so that most neighbours are earlier sites.
        stop = min(len(xy), start + min(_CHUNK, max(_CONDITIONING, start // 4)))
        own, count = np.arange(start, stop), min(stop, _CONDITIONING)
        distance, near = KDTree(xy[:stop]).query(xy[own], count)
        earlier = near < own[:, None]
        points = xy[near] @ np.array([1, 1j])
        among = np.exp(-np.abs(points[:, :, None] - points[:, None, :]) / phi)
        among = np.where(earlier[:, :, None] & earlier[:, None, :], among, np.eye(count))
        cross = earlier * np.exp(-distance / phi)
        weights = np.linalg.solve(among, cross[:, :, None])[:, :, 0]
        spread = np.sqrt(np.maximum(1 - (weights * cross).sum(axis=1), 0))
        for i, neighbours, weight, sd in zip(own, near, weights, spread, strict=True):
            field[i] = weight @ field[neighbours] + sd * noise[i]
        start = stop
    return field


def _maps(xy: Floats) -> Floats:
    """The three true coefficients at each site."""
    x, y = xy.T
    band = np.digitize(x - y, (-0.5, 0, 0.5))
    quadrant = np.where(y > 0.5, x > 0.5, 2 + (x <= 0.5))  # clockwise from the top left
    quadrant[np.hypot(x - 0.5, y - 0.5) < 0.3] = 4
    bent = xy + 0.05 * np.sin(3 * np.pi * xy[:, ::-1])
    piece = KDTree(_PIECE_CENTRES).query(bent)[1]
    return np.column_stack(
        [np.take(_BANDS, band), np.take(_QUADRANTS_AND_DISC, quadrant), np.take(_PIECES, piece)]
    )
