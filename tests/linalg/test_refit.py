"""The sparse refit, against dense linear algebra."""

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spfuse._core.problem import Block, Partition, Problem
from spfuse._core.topology import Topology
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import refit


def problem_of(y, z, xs, node, n_nodes, weights=None):
    graph = Topology(n_nodes, np.zeros((0, 2), np.int32), np.zeros(0))
    blocks = tuple(Block(x, node.astype(np.int32), graph) for x in xs)
    return Problem(y, np.ones(len(y)) if weights is None else weights, np.zeros(len(y)), z, blocks)


def dense_design(problem, partition):
    """The design, and the constant-coefficient column that each of its columns is a part of."""
    parts, wholes = list(problem.z.T), list(problem.z.T)
    for block, labels in zip(problem.blocks, partition.labels, strict=True):
        for x in block.x.T:
            for region in range(labels.max() + 1):
                parts.append(x * (labels[block.node] == region))
                wholes.append(x)
    return np.array(parts).T, np.array(wholes).T


@given(st.integers(0, 10**6), st.integers(8, 60), st.integers(1, 12), st.integers(0, 2))
def test_matches_the_least_squares_solution_nearest_the_constant_fit(seed, n, regions, n_global):
    rng = np.random.default_rng(seed)
    node = rng.integers(0, 15, n)
    z = rng.normal(size=(n, n_global)) * 10.0 ** rng.integers(-6, 7, n_global)
    shared = np.column_stack([1e5 * rng.normal(size=n), rng.integers(0, 2, n)])
    assume(0 < shared[:, 1].sum() < n)
    xs = [np.ones((n, 1)), shared]
    problem = problem_of(rng.normal(size=n), z, xs, node, 15, rng.uniform(0.2, 5, n))
    labels = [np.unique(rng.integers(0, regions, 15), return_inverse=True)[1] for _ in xs]
    partition = Partition(tuple(label.astype(np.int32) for label in labels))
    fit = refit(problem, partition)

    root = np.sqrt(problem.weights)
    design, wholes = (root[:, None] * a for a in dense_design(problem, partition))
    length = np.linalg.norm(wholes, axis=0)
    pooled, which = np.unique(wholes / length, axis=1, return_inverse=True)
    start = np.linalg.lstsq(pooled, root * problem.y, rcond=None)[0][which.ravel()]
    scaled = design / length
    inverse = np.linalg.pinv(scaled, rcond=1e-10)
    expected = start + inverse @ (root * problem.y - scaled @ start)
    determined = np.isclose(np.diag(inverse @ scaled), 1, rtol=0, atol=1e-12)

    assert fit.rank == np.linalg.matrix_rank(scaled, tol=1e-10)
    assert_array_equal(fit.determined, determined)
    assert_allclose(fit.params * length, expected, atol=1e-6 * np.abs(expected).max())
    variance = (inverse**2).sum(axis=1) / length**2
    assert_allclose(fit.covariance.diagonal()[determined], variance[determined], rtol=1e-6)
    layout = Layout(problem, partition)
    assert_array_equal(layout.pack(*layout.unpack(fit.params)), fit.params)


def test_an_ill_conditioned_design_loses_no_more_than_it_must():
    rng = np.random.default_rng(0)
    year, x = 2000.0 + rng.integers(-5, 6, 400), 1e4 + rng.normal(size=400)
    xs = [np.ones((400, 1)), x[:, None]]
    labels = (np.arange(400, dtype=np.int32) % 2, np.arange(400, dtype=np.int32) % 2)
    partition, truth = Partition(labels), np.array([-4.0, 1e-3, 5, -7, 0.5, 0.25])
    problem = problem_of(np.zeros(400), np.column_stack([year, year**2]), xs, np.arange(400), 400)
    problem.y[:] = dense_design(problem, partition)[0] @ truth
    fit = refit(problem, partition)
    assert fit.determined.all()
    assert_allclose(fit.params, truth, rtol=1e-7)


def test_a_global_column_that_repeats_a_region_is_undetermined():
    node = np.repeat(np.arange(3), 4)
    z, y = (node == 1)[:, None] * 1.0, np.arange(12.0)
    problem = problem_of(y, z, [np.ones((12, 1))], node, 3)
    partition = Partition((np.arange(3, dtype=np.int32),))
    fit = refit(problem, partition)
    assert fit.determined.tolist() == [False, True, False, True]
    fitted = problem.linear_predictor(*Layout(problem, partition).unpack(fit.params))
    assert_allclose(fitted, np.repeat([1.5, 5.5, 9.5], 4))


def test_thousands_of_regions_give_each_ones_own_regression():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 3000, 5))
    node = np.repeat(np.arange(3000), 5)
    xs = [np.column_stack([np.ones(x.size), x.ravel()])]
    problem = problem_of(y.ravel(), np.zeros((x.size, 0)), xs, node, 3000)
    fit = refit(problem, Partition((np.arange(3000, dtype=np.int32),)))
    centred = x - x.mean(axis=1, keepdims=True)
    assert_allclose(fit.params[3000:], (centred * y).sum(1) / (centred**2).sum(1), atol=1e-10)
