"""The designs of "Spatial heterogeneity automatic detection and estimation"."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spfuse._errors import InputError
from spfuse._graph.convert import as_graph
from spfuse._graph.graph import Graph
from spfuse._util.options import choose, non_negative, whole_number
from spfuse.simulate._simulation import Simulation, generator

_SHARES = {"balanced": (1, 1, 1), "unbalanced": (9, 41, 41, 9), "random": (1, 1, 1)}
_STEP = {1: 0.5, 2: 0.25}  # between the slopes of successive groups, in each setting
_CORRELATION = 0.3
_SUCCESS = 0.7


def repeated_groups(
    *,
    layout: str = "balanced",
    setting: int = 1,
    size: int | None = None,
    graph: Any = None,
    per_site: int = 10,
    sigma: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """Draw several rows at each site, where groups of sites share two slopes.

    The designs of sections 4.1 to 4.3 in Wang, Zhu and Zhang, "Spatial heterogeneity automatic
    detection and estimation". The values are the paper's and the maps are ours. The intercept and
    the slopes of ``z2`` to ``z5`` are global, and uniform between 1 and 2.

    Parameters
    ----------
    layout : {"balanced", "unbalanced", "random"}
        Three groups of about one size; two large groups that each surround a small one; or three
        groups to which sites belong at random.
    setting : {1, 2}
        The slopes of ``x1`` and ``x2`` are both 1 in the first group, and rise from group to group
        by 0.5 (setting 1) or 0.25 (setting 2).
    size : int, optional
        The side of the square grid: by default 7, or 10 for "unbalanced".
    graph : Graph or graph-like, optional
        Sites to use in place of the grid. Unless random, the groups are then bands across it.
    per_site : int
        Rows at each site: 10 or 30 in the paper.
    sigma : float
        The standard deviation of the noise.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``truth`` has the columns ``x1`` and ``x2``, either of which tells the groups apart.
        There is no ``X`` or ``D``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.repeated_groups()
    <Simulation: y ~ z2 + z3 + z4 + z5 + regimes(x1 + x2), 490 rows, 49 sites>
    """
    choose("layout", layout, _SHARES)
    if whole_number(setting, "setting") not in _STEP:
        raise InputError(f"setting must be 1 or 2, but got {setting!r}.")
    per_site, rng = whole_number(per_site, "per_site"), generator(seed)
    non_negative(sigma, "sigma")
    sites, group = _map(layout, size, graph)
    if layout == "random":
        group = rng.integers(len(_SHARES[layout]), size=sites.n_nodes)

    n, rows = sites.n_nodes, sites.n_nodes * per_site
    common, own = rng.standard_normal((rows, 1)), rng.standard_normal((rows, 4))
    z = np.sqrt(_CORRELATION) * common + np.sqrt(1 - _CORRELATION) * own
    x1 = rng.standard_normal(rows)
    x2 = (rng.binomial(n, _SUCCESS, rows) - n * _SUCCESS) / np.sqrt(n * _SUCCESS * (1 - _SUCCESS))
    eta, slope = rng.uniform(1, 2, 5), 1 + _STEP[setting] * group
    y = eta[0] + z @ eta[1:] + slope.repeat(per_site) * (x1 + x2)
    y += sigma * rng.standard_normal(rows)

    fixed = {f"z{j}": column for j, column in enumerate(z.T, start=2)}
    data = pd.DataFrame({"site": sites.ids.repeat(per_site), "y": y, **fixed, "x1": x1, "x2": x2})
    truth = pd.DataFrame({"x1": slope, "x2": slope}, sites.ids, copy=True)
    return Simulation(data, sites, f"y ~ {' + '.join(fixed)} + regimes(x1 + x2)", truth)


def _map(layout: str, size: int | None, graph: Any) -> tuple[Graph, np.ndarray]:
    """The sites, and the group of each."""
    if graph is not None:
        if size is not None:
            raise InputError("Give size for a square grid, or graph, but not both.")
        sites = as_graph(graph)
        return sites, _bands(sites, _SHARES[layout])
    default, least = (10, 6) if layout == "unbalanced" else (7, 3)
    side = default if size is None else whole_number(size, "size", least=least)
    draw = _two_enclaves if layout == "unbalanced" else _three_parts
    return Graph.lattice(side, side), draw(side).ravel()


def _three_parts(side: int) -> np.ndarray:
    """A square in the lower right; the rest is split along the diagonal from the upper left."""
    row, column = np.indices((side, side))
    group = np.where(column > row, 0, 2)
    corner = round(side / np.sqrt(3))
    group[-corner:, -corner:] = 1
    return group


def _two_enclaves(side: int) -> np.ndarray:
    """A left and a right half, with a small square inside each."""
    group = np.where(np.indices((side, side))[1] < side // 2, 1, 2)
    small = 3 * side // 10
    group[1 : 1 + small, 1 : 1 + small] = 0
    group[-1 - small : -1, -1 - small : -1] = 3
    return group


def _bands(graph: Graph, shares: tuple[int, ...]) -> np.ndarray:
    """Cut a breadth-first order of the sites into runs whose lengths go as ``shares``."""
    n, (one, other) = graph.n_nodes, graph._topology.edges.T
    order = reverse_cuthill_mckee(sparse.csr_matrix((np.ones(len(one)), (one, other)), (n, n)))
    return np.searchsorted(n * np.cumsum(shares) / sum(shares), np.argsort(order) + 0.5)
