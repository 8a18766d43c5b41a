"""Circular clusters of coefficients on a grid: the designs of Lee, Gangnon and Zhu."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spfuse._errors import InputError
from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import non_negative, whole_number
from spfuse.simulate._simulation import Simulation, generator


def circular_clusters(
    *,
    centers: ArrayLike = (0.5, 0.5),
    effects: ArrayLike = (1.0, 1.0),
    radius: float = 0.12,
    size: int = 25,
    sigma: float = 1.0,
    seed: int = 0,
) -> Simulation:
    """Draw a regression on a grid whose intercept and slope differ in circles.

    The designs of section 4 in Lee, Gangnon and Zhu, "Cluster detection of spatial regression
    coefficients". Cells tile the unit square, with their centres in ``sx`` and ``sy``. ``x`` is
    standard normal, and both coefficients are zero outside the circles. Scan it with
    ``scan("y ~ x", sim.data, site="site", coords=("sx", "sy"), max_radius=0.2)``.

    Parameters
    ----------
    centers : array_like, (2,) or (k, 2)
        The centre of each circle. Section 4.1 has one circle, and section 4.2 has two.
    effects : array_like, (2,) or (k, 2)
        What each circle adds to the intercept and to the slope. They add up where circles overlap.
    radius : float
        The default holds 29 cells of the default grid.
    size : int
        The number of cells along each side.
    sigma : float
        The standard deviation of the noise.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``truth`` has the columns ``Intercept`` and ``x``. There is no ``X`` or ``D``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.circular_clusters()
    <Simulation: y ~ regimes(1 + x), 625 rows, 625 sites>
    """
    rng, size = generator(seed), whole_number(size, "size", least=2)
    non_negative(radius, "radius")
    non_negative(sigma, "sigma")
    middles, shifts = _pairs(centers, "centers"), _pairs(effects, "effects")
    if len(shifts) not in (1, len(middles)):
        raise InputError(
            f"effects must be one pair, or one for each of the {len(middles)} centers, but got "
            f"{len(shifts)}."
        )
    graph = Graph.lattice(size, size)
    sy, sx = (np.array(np.divmod(np.arange(size**2), size)) + 0.5) / size
    distance = np.hypot(sx[:, None] - middles[:, 0], sy[:, None] - middles[:, 1])
    inside = distance <= radius * (1 + 1e-9)  # cells on the rim count, whatever their rounding
    coef = inside @ np.broadcast_to(shifts, middles.shape)
    x, noise = rng.standard_normal((2, size**2))
    y = coef[:, 0] + coef[:, 1] * x + sigma * noise
    data = pd.DataFrame({"site": graph.ids, "sx": sx, "sy": sy, "x": x, "y": y})
    truth = pd.DataFrame(coef, pd.Index(graph.ids, name="site"), ["Intercept", "x"])
    return Simulation(data, graph, "y ~ regimes(1 + x)", truth)


def _pairs(given: ArrayLike, name: str) -> Floats:
    try:
        pairs = np.atleast_2d(np.asarray(given, np.float64))
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all():
        raise InputError(f"{name} must be a pair of numbers or a list of pairs, but got {given!r}.")
    return pairs
