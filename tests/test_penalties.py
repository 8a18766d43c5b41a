"""The penalty builders, against their definitions."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spfuse as sf
from spfuse import penalties


@pytest.mark.parametrize("shape", [(1,), (5,), (3, 4), (1, 4), (2, 3, 4)])
def test_grid_differences_each_axis(shape):
    image = np.random.default_rng(0).normal(size=shape)
    expected = np.concatenate([np.diff(image, axis=axis).ravel() for axis in range(len(shape))])
    assert_allclose(penalties.grid(*shape) @ image.ravel(), expected)


def test_graph_is_weighted_and_takes_other_libraries():
    graph = nx.Graph()
    graph.add_weighted_edges_from([("a", "b", 2.0), ("b", "c", 0.5)])
    graph.add_node("d")
    assert_array_equal(penalties.graph(graph).toarray(), [[-2, 2, 0, 0], [0, -0.5, 0.5, 0]])


@pytest.mark.parametrize("order", range(4))
def test_trend(order):
    even = penalties.trend(9, order).toarray()
    assert_allclose(even, np.diff(np.eye(9), order + 1, axis=0))
    x = np.random.default_rng(0).permutation([0, 1, 1.5, 3, 4, 4.2, 6, 7, 9])
    D = penalties.trend(9, order, x=x)
    assert_allclose(D @ np.vander(x, order + 1), 0, atol=1e-10)
    assert np.linalg.matrix_rank(D.toarray()) == 8 - order


def test_sparse_fused():
    b = np.array([1.0, -2.0, 4.0])
    assert np.abs(penalties.sparse_fused(penalties.chain(3), 0.5) @ b).sum() == 9 + 3.5
    assert penalties.sparse_fused([[1, -1]], 0).shape == (1, 2)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 16, 21])
def test_haar_is_orthogonal(n):
    full = penalties.haar(n, mean=True).toarray()
    assert_allclose(full @ full.T, np.eye(n), atol=1e-14)
    assert_array_equal(penalties.haar(n).toarray(), full[1:])


def test_haar_on_four_points():
    root = 0.5**0.5
    expected = [[-0.5, -0.5, 0.5, 0.5], [-root, root, 0, 0], [0, 0, -root, root]]
    assert_allclose(penalties.haar(4).toarray(), expected)


def test_outliers():
    X = np.arange(6.0).reshape(3, 2)
    design, D = penalties.outliers(X)
    assert_array_equal(design.toarray(), np.hstack([np.eye(3), X]))
    assert_array_equal(D.toarray(), np.eye(3, 5))


def test_levels():
    effect = np.array([0.0, 1.0, 4.0, 9.0])
    pairs = [b - a for a, b in combinations(effect, 2)]
    assert_array_equal(penalties.levels(4) @ effect[1:], pairs)
    assert_array_equal(penalties.levels(4, baseline=False) @ (effect + 7), pairs)
    assert_array_equal(penalties.levels(4, ordered=True) @ effect[1:], np.diff(effect))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: penalties.chain(0), "at least 1"),
        (lambda: penalties.grid(), "each axis"),
        (lambda: penalties.grid((3, 4)), "whole number"),
        (lambda: penalties.trend(2, 2), "above 2"),
        (lambda: penalties.trend(3, x=[1, 2, 2]), "repeats 2"),
        (lambda: penalties.sparse_fused([[1.0]], -1), "sparsity"),
        (lambda: penalties.outliers([1, 2]), "matrix"),
        (lambda: penalties.outliers([[np.nan]]), "not finite"),
        (lambda: penalties.levels(1), "at least 2"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sf.InputError, match=message):
        build()
