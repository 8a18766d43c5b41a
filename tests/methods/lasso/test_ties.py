"""How the lasso chooses among equally good solutions, beside brute force and dense algebra."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

from spfuse._core.topology import Topology
from spfuse._methods.lasso.solver.ties import fill_free, least_squares


@pytest.mark.parametrize("seed", range(30))
def test_a_hole_takes_the_middle_of_its_best_values(seed):
    rng = np.random.default_rng(seed)
    edges = np.argwhere(np.triu(rng.random((10, 10)) < 0.3, 1)).astype(np.int32, order="C")
    graph = Topology(10, edges, rng.integers(1, 3, len(edges)).astype(float))
    free, value = np.arange(10) % 2 == 0, rng.integers(-3, 4, 10) / 10
    tried = np.tile(value, (5**5, 1))
    tried[:, free] = list(product(value[~free], repeat=5))
    cost = np.abs(tried[:, edges[:, 0]] - tried[:, edges[:, 1]]) @ graph.weight
    best = tried[cost < cost.min() + 1e-9]
    linked = np.isin(graph.component_of, graph.component_of[~free])
    expected = np.where(linked, (best.min(axis=0) + best.max(axis=0)) / 2, value)
    np.testing.assert_allclose(fill_free(graph, value, free), expected, atol=1e-15)


@pytest.mark.parametrize(("n", "p", "rank"), [(40, 6, 6), (40, 6, 3), (6, 40, 6), (5, 5, 0)])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_least_squares_has_the_least_norm(n, p, rank, noise):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p))
    target = columns @ rng.normal(size=p) + noise * rng.normal(size=n)
    expected = np.linalg.pinv(columns, 1e-10) @ target
    found = least_squares(sparse.csr_matrix(columns), target)
    np.testing.assert_allclose(found, expected, atol=1e-10)
