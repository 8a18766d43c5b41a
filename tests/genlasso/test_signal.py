"""The fused lasso of a signal, against cvxpy, closed forms and optimality conditions."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spfuse as sf


def check_against_cvxpy(seed, kind):
    rng = np.random.default_rng(seed)
    n, tied = int(rng.integers(2, 50)), rng.random() < 0.4
    if kind == "chain":
        pairs = [(i - 1, i) for i in range(1, n)]
    elif kind == "forest":
        pairs = [(rng.integers(i), i) for i in range(1, n) if i == 1 or rng.random() < 0.9]
    else:
        pairs = [(i, j) for j in range(n) for i in range(j) if j == 1 or rng.random() < 4 / n]
    u, v = np.array(pairs).T
    strength = np.ones(len(u)) if tied else rng.lognormal(size=len(u))
    y = rng.integers(4, size=n) if tied else rng.normal(size=n)
    weights = np.ones(n) if tied else rng.lognormal(size=n)
    weights[1:] *= rng.random(n - 1) >= rng.choice([0, 0.5])
    lam = rng.choice([0.1, 0.5, 1]) if tied else 10 ** rng.uniform(-2, 1)
    graph = sf.Graph.from_edges(pairs, ids=range(n), weights=strength)

    b = cp.Variable(n)
    goal = weights @ cp.square(y - b) / 2 + lam * strength @ cp.abs(b[u] - b[v])
    cp.Problem(cp.Minimize(goal)).solve("CLARABEL")
    least = goal.value
    b.value = sf.fused_lasso(y, graph, lam, weights)
    assert goal.value <= least * (1 + 1e-12) + 1e-12
    steps = np.abs(b.value[u] - b.value[v])
    assert not ((steps > 0) & (steps < 1e-10)).any()


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["chain", "forest", "graph"]))
def test_reaches_the_minimum_with_exact_fusion(seed, kind):
    check_against_cvxpy(seed, kind)


@pytest.mark.parametrize("smooth", [False, True])  # a taut string gives up on the smooth one
def test_a_long_chain_meets_the_optimality_conditions(smooth):
    rng, n = np.random.default_rng(0), 100_000
    y = np.sin(np.linspace(0, 20, n)) if smooth else rng.normal(size=n).cumsum()
    weights = rng.lognormal(size=n)
    y.flags.writeable = weights.flags.writeable = False
    b = sf.fused_lasso(y, sf.Graph.chain(n), 30, weights)
    flow, jump = np.cumsum(weights * (b - y))[:-1], np.sign(np.diff(b))
    assert np.abs(flow).max() <= 30 + 1e-6
    np.testing.assert_allclose(flow[jump != 0], 30 * jump[jump != 0], atol=1e-6)


def test_an_image_of_equal_rows_is_solved_row_by_row():
    row = np.random.default_rng(0).normal(size=300)
    image = sf.fused_lasso(np.tile(row, (40, 1)), sf.Graph.lattice(40, 300), 0.7)
    assert (image == image[0]).all()
    np.testing.assert_allclose(image[0], sf.fused_lasso(row, sf.Graph.chain(300), 0.7), atol=1e-11)


@pytest.mark.parametrize("lam", [0.3, 1, 2])
def test_a_noisy_image_reaches_the_minimum(lam):
    y = np.random.default_rng(0).normal(size=(30, 40))
    b = cp.Variable(y.shape)
    steps = cp.sum(cp.abs(b[1:] - b[:-1])) + cp.sum(cp.abs(b[:, 1:] - b[:, :-1]))
    goal = cp.sum_squares(y - b) / 2 + lam * steps
    least = cp.Problem(cp.Minimize(goal)).solve("CLARABEL")
    b.value = sf.fused_lasso(y, sf.Graph.lattice(30, 40), lam)
    assert goal.value <= least * (1 + 1e-12)


def test_two_weighted_sites():
    np.testing.assert_allclose(sf.fused_lasso([0, 4], nx.path_graph(2), 1.5, [3, 1]), [0.5, 2.5])


def test_a_huge_lam_gives_each_component_its_mean():
    graph = sf.Graph.from_edges([("A", "B"), ("C", "D")], ids=list("ABCDE"))
    np.testing.assert_allclose(sf.fused_lasso([0, 2, 10, 12, 7], graph, 1e300), [1, 1, 11, 11, 7])


def test_a_huge_lam_gives_a_chain_its_mean():
    np.testing.assert_allclose(sf.fused_lasso([0, 2, 10, 12], sf.Graph.chain(4), 1e300), 6)


def test_series_meet_nodes_by_id_and_keep_their_order():
    graph = sf.Graph.chain(list("abc"))
    y, weights = pd.Series({"c": 4, "a": 0}), pd.Series({"a": 3, "b": 9, "c": 1})
    np.testing.assert_allclose(sf.fused_lasso(y, graph, 1.5, weights), [2.5, 0.5])
    np.testing.assert_allclose(sf.fused_lasso(y, graph, 1.5, [1, 3]), [2.5, 0.5])


@pytest.mark.parametrize("lam", [0, 1])
def test_nodes_without_data_take_the_middle_or_the_mean(lam):
    graph = sf.Graph.from_edges([(0, 1), (1, 2), (2, 3)], ids=range(5))
    y = np.array([0, np.nan, 99, 10, np.nan])
    b = sf.fused_lasso(y, graph, lam, [1, 0, 0, 1, 0])
    np.testing.assert_allclose(b, [lam, 5, 5, 10 - lam, 5])
    np.testing.assert_array_equal(y, [0, np.nan, 99, 10, np.nan])


@pytest.mark.parametrize(
    ("y", "lam", "weights", "message"),
    [
        (np.ones(5), 1, None, "6 nodes"),
        (np.ones((3, 2)), 1, None, "3 columns"),
        (np.ones(6), -1, None, "lam"),
        (list("abcdef"), 1, None, "real numbers"),
        ([0, 0, np.inf, 0, 0, 0], 1, None, "not finite at the nodes 2"),
        (np.ones(6), 1, [1, -1, 1, 1, 1, 1], "negative or not finite at the nodes 1"),
        (np.ones(6), 1, np.zeros(6), "positive weight"),
        (np.ones(6), 1, np.ones(2), "shape"),
        (np.ones(6), 1, pd.Series(np.ones(5)), "lacks the nodes 5"),
        (pd.Series([1, 2], [0, 0]), 1, None, "repeats 0"),
        (pd.Series([1, 2], [0, 9]), 1, None, "lacks 1"),
        (pd.DataFrame({"y": np.ones(6)}), 1, None, "DataFrame"),
    ],
)
def test_bad_input(y, lam, weights, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fused_lasso(y, sf.Graph.lattice(2, 3), lam, weights)
