"""The design with many candidate variables, and its measure of error."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spfuse as sf
from spfuse.simulate._zhong import exponential_field


@pytest.mark.parametrize(
    ("n", "phi", "error"), [(40, 0.5, 1e-10), (800, 0.5, 0.02), (800, 0.1, 0.02)]
)
def test_the_field_has_the_exponential_covariance(n, phi, error):
    xy = np.random.default_rng(0).uniform(size=(n, 2))
    root = exponential_field(xy, phi, np.eye(n))
    np.testing.assert_allclose(root @ root.T, np.exp(-cdist(xy, xy) / phi), atol=error, rtol=0)


def test_three_variables_make_the_response():
    sim = sf.simulate.sparse_clusters()
    assert sorted(sim.truth.nunique()) == [1] * 17 + [4, 5, 6]
    rest = sim.data.y - (sim.data[sim.truth.columns] * sim.truth).sum(axis=1)
    assert abs(rest.mean()) < 1 and rest.std() == pytest.approx(0.1, rel=0.1)
    assert sim.data.equals(sf.simulate.sparse_clusters().data)


def test_variables_are_correlated_by_their_index():
    sim = sf.simulate.sparse_clusters(n=100, p=1000, phi=0.01)
    x = sim.data[sim.truth.columns].to_numpy()
    moments = [np.mean(x[:, lag:] * x[:, : 1000 - lag]) for lag in range(3)]
    np.testing.assert_allclose(moments, [1, 0.3, 0.09], atol=0.02)


def test_k_is_raised_until_the_graph_is_connected():
    sim = sf.simulate.sparse_clusters(n=200, p=3, k=1)
    graphs = (sf.Graph.knn(sim.data[["sx", "sy"]].to_numpy(), k) for k in range(1, 20))
    assert sim.graph == next(graph for graph in graphs if graph.n_components == 1)


@pytest.mark.parametrize("option", [{"p": 2}, {"rho": 1}, {"phi": 0}, {"k": 0}, {"sigma": -1}])
def test_bad_options(option):
    with pytest.raises(sf.InputError, match=f"^{next(iter(option))} must"):
        sf.simulate.sparse_clusters(n=30, **option)


def test_estimation_error_matches_by_label():
    truth = pd.DataFrame({"a": [1.0, 2.0], "b": [0.0, 0.0]}, ["u", "v"])
    estimate = pd.DataFrame({"b": [0.0, 3.0], "a": [6.0, 1.0]}, ["v", "u"])
    assert sf.metrics.estimation_error(truth, estimate) == 2.5
    with pytest.raises(sf.InputError, match=r"same columns.*'b'"):
        sf.metrics.estimation_error(truth, estimate[["a"]])
    with pytest.raises(sf.InputError, match="one shape"):
        sf.metrics.estimation_error(truth, [1, 2])
