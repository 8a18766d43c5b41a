"""How much the errors of two sites may have in common, for a spatial HAC covariance.

See Conley, "GMM estimation with cross sectional dependence".
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spfuse._core.topology import Topology
from spfuse._design.sites import SiteMap
from spfuse._errors import InputError, first_few
from spfuse._graph.locations import Locations
from spfuse._util.arrays import Floats
from spfuse._util.options import choose, is_number, whole_number
from spfuse._util.words import counted

_MOST_DEFAULT_NEIGHBOURS = 100
_MOST_PAIRS = 50_000_000
_SAMPLED_SITES = 2_000


def site_kernel(
    site_map: SiteMap, nodes: np.ndarray, cutoff: object, kernel: str
) -> tuple[sparse.csr_matrix, str]:
    """The weight of each pair of ``nodes``, and the cutoff in words."""
    choose("The kernel in cov_kwds", kernel, ("bartlett", "uniform"))
    positions = site_map.positions
    if positions is None:
        steps = None if cutoff is None else whole_number(cutoff, "A cutoff in graph steps", 0)
        weights, steps = _by_steps(site_map.graph._topology, nodes, steps)
        words = f"{counted(steps, 'step')} on the graph"
    else:
        if (lost := nodes[~positions.known[nodes]]).size:
            raise InputError(
                "cov_type='conley' needs a location for every site with data, and there is none "
                f"for {first_few(site_map.graph.ids[lost])}. Fill them, or drop those rows."
            )
        locations = positions.at(nodes)
        weights, reach = _by_distance(locations, cutoff)
        words = f"{reach:,.6g} {'km' if locations.lonlat else 'units of the coordinates'}"
    if kernel == "uniform":
        weights.data[:] = 1.0
    return weights, words


def _default_neighbours(n_sites: int) -> int:
    """Bartlett's kernel has a bias of the order of 1 / cutoff, and a variance of the order of
    neighbours / sites. On a plane these balance if the neighbours grow as the root of the sites."""
    return max(1, min(round(2 * math.sqrt(n_sites)), n_sites // 8, _MOST_DEFAULT_NEIGHBOURS))


def _by_distance(locations: Locations, cutoff: Any) -> tuple[sparse.csr_matrix, float]:
    """Bartlett's weights ``1 - distance / cutoff``, with an entry for each pair within it."""
    points, size = locations.cartesian, len(locations)
    tree, sample = KDTree(points), points[:: -(-size // _SAMPLED_SITES)]

    def pairs_within(reach: float) -> float:
        return size * float(np.mean(tree.query_ball_point(sample, reach, return_length=True)))

    if cutoff is None:
        reach = _rounded(np.median(tree.query(sample, [_default_neighbours(size) + 1])[0]))
        while reach > 0 and pairs_within(reach) > _MOST_PAIRS:  # where sites crowd together
            reach = _rounded(reach / 2)
        if reach == 0:
            raise InputError("Most sites share their location, so give cov_kwds={'cutoff': ...}.")
    elif not (is_number(cutoff) and 0 < cutoff < np.inf):
        raise InputError(
            "The cutoff in cov_kwds must be a positive distance, in km for longitudes and "
            f"latitudes and else in the units of the coordinates, but got {cutoff!r}."
        )
    else:
        reach = float(cutoff)
        _check_pairs(pairs_within(reach), reach)
    # A chord is never longer than its geodesic, so the tree misses no pair.
    start, end = tree.query_pairs(reach, output_type="ndarray").T.astype(np.int32, order="C")
    distance: Floats = locations.between(start, end)
    near = distance <= reach
    weight = np.maximum(1 - distance[near] / reach, 1e-300)  # which keeps a pair at the cutoff
    upper = sparse.csr_matrix((weight, (start[near], end[near])), (size, size))
    return sparse.csr_matrix(upper + upper.T + sparse.identity(size)), reach


def _by_steps(
    graph: Topology, nodes: np.ndarray, cutoff: int | None
) -> tuple[sparse.csr_matrix, int]:
    """Bartlett's weights ``1 - steps / (cutoff + 1)``, as for the lags of a time series."""
    same = sparse.identity(graph.n_nodes, format="csr")
    upper = sparse.csr_matrix((np.ones(len(graph.edges)), graph.edges.T), same.shape)
    step, reached = upper + upper.T + same, same[nodes]
    total, steps, wanted = reached, 0, len(nodes) * (_default_neighbours(len(nodes)) + 1)
    while reached[:, nodes].nnz < wanted if cutoff is None else steps < cutoff:
        further = (reached @ step).sign()
        if further.nnz == reached.nnz:
            break
        _check_pairs(further.nnz, steps + 1)
        reached, total, steps = further, total + further, steps + 1
    cutoff = steps if cutoff is None else cutoff
    return sparse.csr_matrix((total + (cutoff - steps) * reached)[:, nodes] / (cutoff + 1)), cutoff


def _check_pairs(count: float, cutoff: float) -> None:
    if count > _MOST_PAIRS:
        raise InputError(
            f"A cutoff of {cutoff:,.6g} takes in about {count:,.0f} pairs of sites, which is too "
            "many to hold. Give a shorter one, or use cov_type='cluster' with large areas."
        )


def _rounded(distance: float) -> float:
    """To three figures, so that the cutoff shown in a summary gives the same covariance."""
    return float(f"{distance:.3g}")
