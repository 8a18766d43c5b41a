"""The designs of Rahardiantoro's thesis on the generalized lasso for spatial data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse import penalties
from spfuse._errors import InputError
from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import non_negative, whole_number
from spfuse.simulate._simulation import Simulation, generator

# Japan's prefectures by code, each with its neighbours of higher code.
_LAND_BORDERS = {
    2: (3, 5), 3: (4, 5), 4: (5, 6, 7), 5: (6,), 6: (7, 15), 7: (8, 9, 10, 15), 8: (9, 11, 12),
    9: (10, 11), 10: (11, 15, 20), 11: (12, 13, 19, 20), 12: (13,), 13: (14, 19), 14: (19, 22),
    15: (16, 20), 16: (17, 20, 21), 17: (18, 21), 18: (21, 25, 26), 19: (20, 22), 20: (21, 22, 23),
    21: (23, 24, 25), 22: (23,), 23: (24,), 24: (25, 26, 29, 30), 25: (26,), 26: (27, 28, 29),
    27: (28, 29, 30), 28: (31, 33), 29: (30,), 31: (32, 33, 34), 32: (34, 35), 33: (34,),
    34: (35,), 36: (37, 38, 39), 37: (38,), 38: (39,), 40: (41, 43, 44), 41: (42,),
    43: (44, 45, 46), 44: (45,), 45: (46,),
}  # fmt: skip
# The Seikan tunnel, the Aqua-Line, the three routes to Shikoku, Kanmon, and the Okinawa ferry.
_CROSSINGS = ((1, 2), (12, 14), (28, 36), (33, 37), (34, 38), (35, 40), (46, 47))
_WEEKS = 25
# For each case, its areas of high risk. An area is a run of codes, given as (week, first code,
# last code) at the weeks between which it moves steadily. It exists from the first to the last.
_OUTBREAKS = {
    1: [[(1, 2, 23), (4, 2, 23), (9, 16, 35), (16, 16, 35), (21, 24, 46), (25, 24, 46)]],
    2: [[(1, 13, 31), (4, 13, 31), (9, 2, 46), (16, 2, 46), (21, 13, 31), (25, 13, 31)]],
    3: [[(3, 4, 20), (16, 4, 20)], [(7, 26, 34), (22, 26, 34)], [(13, 37, 44), (20, 37, 44)]],
}

_PROVINCE_BORDERS = ((1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (4, 6))
_LEVEL_SHARES = (0.1, 0.1, 0.2, 0.06, 0.2, 0.1, 0.2, 0.04)
# For each cluster: the intercept, the slope, then levels 2 to 8 of a and of b.
_CLUSTER_COEFFICIENTS = (
    (2, 1, 0, 1, 1, 1, 1, 1, 1, 0, 1, 1, -1, -1, 2, 2),
    (5, 5, 0, 2, 2, 2, 2, -2, -2, 0, 2, 2, 2, 2, 4, 4),
)
_ORDERED = {1: (False, False), 2: (True, True), 3: (False, True)}


def grid_clusters(*, per_cell: int = 1, sigma: float = 1.0, seed: int = 0) -> Simulation:
    """Draw a 10-by-10 grid at level 1, with a diamond at 2.5 and a square at 5.

    The design of Tables 1 and 2 in Rahardiantoro's thesis.

    Parameters
    ----------
    per_cell : int
        Observations in each cell: 5, 10 or 20 in Table 1, and 1 in Table 2.
    sigma : float
        The standard deviation of the noise.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``truth`` has the column ``Intercept``, and ``D`` the differences between neighbours.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.grid_clusters(per_cell=5)
    <Simulation: y ~ local(1), 500 rows, 100 sites>
    """
    non_negative(sigma, "sigma")
    row, col = np.divmod(np.arange(100), 10)
    level = np.where(abs(row - 3) + abs(col - 3) <= 2, 2.5, 1.0)
    level[(abs(row - 7) <= 1) & (abs(col - 7) <= 1)] = 5.0
    site = np.repeat(np.arange(100), whole_number(per_cell, "per_cell"))
    y = level[site] + sigma * generator(seed).standard_normal(len(site))
    graph = Graph.lattice(10, 10)
    truth = pd.DataFrame({"Intercept": level}, graph.ids)
    X, D = _by_site(np.ones((len(site), 1)), site, 100), penalties.graph(graph)
    return Simulation(pd.DataFrame({"site": site, "y": y}), graph, "y ~ local(1)", truth, X, D)


def prefecture_panel(*, case: int = 1, sigma: float = 3.0, seed: int = 0) -> Simulation:
    """Draw log risks of 1, 5 or 10, with noise, for Japan's 47 prefectures over 25 weeks.

    The design of Table 5 in Rahardiantoro's thesis, reconstructed from its description: the maps
    and the list of 93 edges are ours. The thesis also passes each risk through a Poisson count,
    whose mean is typically in the millions. That adds almost no noise, and is left out.

    Parameters
    ----------
    case : {1, 2, 3}
        One area of high risk moves south-west (1), or grows and shrinks (2); or three come and
        go (3). An area is a run of prefecture codes, at 10 in its middle half and 5 at its ends.
    sigma : float
        The standard deviation of the noise.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Simulation
        ``truth`` has a column for each week, ``X`` is the identity, and ``D`` holds the
        differences between neighbours within each week.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.prefecture_panel()
    <Simulation: y ~ trend(week) + local(1, per=week), 1,175 rows, 47 sites>
    """
    non_negative(sigma, "sigma")
    borders = [(code, other) for code, others in _LAND_BORDERS.items() for other in others]
    graph = Graph.from_edges([*borders, *_CROSSINGS])
    code, week = np.meshgrid(graph.ids, np.arange(1, _WEEKS + 1))
    risk = np.ones(code.shape)
    for area in _OUTBREAKS[_case(case)]:
        when, *ends = np.transpose(area)
        first, last = (np.rint(np.interp(week, when, end, np.nan, np.nan)) for end in ends)
        from_middle, span = abs(code - (first + last) / 2), last - first
        risk[from_middle <= span / 2] = 5.0
        risk[from_middle <= span / 4] = 10.0
    y = risk.ravel() + sigma * generator(seed).standard_normal(risk.size)
    return Simulation(
        pd.DataFrame({"site": code.ravel(), "week": week.ravel(), "y": y}),
        graph,
        "y ~ trend(week) + local(1, per=week)",
        pd.DataFrame(risk.T, graph.ids, pd.Index(week[:, 0], name="week")),
        sparse.csr_array(sparse.identity(risk.size)),
        _in_each_column(graph, _WEEKS),
    )


def regional_levels(*, case: int = 1, sigma: float = 3.0, seed: int = 0) -> Simulation:
    """Draw six regions of 50 rows, with a number ``x`` and two factors ``a`` and ``b`` of 8 levels.

    The design of Tables 9 and 10 in Rahardiantoro's thesis. Regions 1 to 3 share their
    coefficients, as do 4 to 6. A rare level may be absent from a region.

    Parameters
    ----------
    case : {1, 2, 3}
        Both factors are nominal (1), both are ordered (2), or only ``b`` is ordered (3).
    sigma : float
        The standard deviation of the noise.
    seed : int
        The same seed gives the same draw, in every case.

    Returns
    -------
    Simulation
        ``X`` is 300 by 96. ``D`` has the 96 differences between regions, and ``D2`` the 336, 84 or
        210 differences between levels.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.simulate.regional_levels().formula
    'y ~ local(1 + x) + local(levels(a)) + local(levels(b))'
    """
    non_negative(sigma, "sigma")
    ordered, rng = _ORDERED[_case(case)], generator(seed)
    graph, region = Graph.from_edges(_PROVINCE_BORDERS), np.repeat(np.arange(6), 50)
    x = rng.standard_normal(len(region))
    x = (x - x.mean()) / x.std(ddof=1)
    codes = rng.choice(8, (2, len(region)), p=_LEVEL_SHARES)
    columns = np.column_stack([np.ones(len(x)), x, *np.eye(8)[codes][:, :, 1:]])
    names = ["Intercept", "x", *(f"{name}[T.{level}]" for name in "ab" for level in range(2, 9))]
    coefficients = np.repeat(np.array(_CLUSTER_COEFFICIENTS, np.float64), 3, axis=0)
    y = (columns * coefficients[region]).sum(axis=1) + sigma * rng.standard_normal(len(x))

    data = pd.DataFrame({"site": region + 1, "y": y, "x": x})
    for name, code, has_order in zip("ab", codes, ordered, strict=True):
        data[name] = pd.Categorical(code + 1, range(1, 9), ordered=has_order)
    factors = [penalties.levels(8, ordered=has_order) for has_order in ordered]
    within_region = sparse.block_diag([sparse.csr_array((0, 2)), *factors])
    return Simulation(
        data,
        graph,
        "y ~ local(1 + x) + local(levels(a)) + local(levels(b))",
        pd.DataFrame(coefficients, graph.ids, names),
        _by_site(columns, region, 6),
        _in_each_column(graph, len(names)),
        sparse.csr_array(sparse.kron(within_region, sparse.identity(6), "csr")),
    )


def _case(case: object) -> int:
    if (number := whole_number(case, "case")) > 3:
        raise InputError(f"case must be 1, 2 or 3, but got {case!r}.")
    return number


def _by_site(columns: Floats, site: np.ndarray, n_sites: int) -> sparse.csr_array:
    """The design in which each of the columns has a coefficient for each site."""
    row, column = np.nonzero(columns)
    shape = (len(site), columns.shape[1] * n_sites)
    return sparse.csr_array((columns[row, column], (row, column * n_sites + site[row])), shape)


def _in_each_column(graph: Graph, n_columns: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag([penalties.graph(graph)] * n_columns))
