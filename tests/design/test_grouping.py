"""Grouping sites by k-means."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist

import spfuse as sf
from spfuse._design.grouping import _lloyd

XY = ("east", "north")


def scatter(n=300):
    return pd.DataFrame(np.random.default_rng(0).uniform(size=(n, 2)), np.arange(n) * 3, XY)


def test_groups_are_k_means_and_edges_are_voronoi_ridges():
    data = scatter()
    labels, graph, centers = sf.group_sites(data, 12, coords=XY)
    assert_allclose(data.groupby(labels).mean(), centers)
    assert (cdist(data, centers).argmin(axis=1) == labels).all()
    assert graph == sf.Graph.from_edges(Voronoi(centers).ridge_points)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1), st.integers(1, 25))
def test_no_group_is_empty_and_row_order_does_not_matter(points, k):
    data, k = pd.DataFrame(points, columns=XY), min(k, len(set(points)))
    labels, graph, _ = sf.group_sites(data, k, coords=XY)
    again = sf.group_sites(data.sample(frac=1, random_state=0), k, coords=XY)
    assert set(labels) == set(range(k))
    assert again.labels.sort_index().equals(labels)
    assert again.graph == graph


def test_an_emptied_group_is_refilled():
    points = np.array([[0.0, 0], [1, 0], [5, 0]])
    _, group, _ = _lloyd(points, np.ones(3), np.array([[0.0, 0], [99, 0]]), False)
    assert group.tolist() == [0, 0, 1]


def test_a_group_spans_the_antimeridian():
    data = pd.DataFrame({"lon": [179, -179, 178.5, 150, 151], "lat": [10, 10, 10, 0, 0]})
    labels, _, centers = sf.group_sites(data, 2, lonlat=("lon", "lat"))
    assert labels.tolist() == [1, 1, 1, 0, 0]
    assert_allclose(centers, [[150.5, 0], [179.5, 10]], atol=0.01)


def test_groups_are_ready_for_a_model():
    data = scatter()
    data["group"], graph, centers = sf.group_sites(data, 8, coords=XY)
    data["y"] = 5 * (data.group < 4) + np.random.default_rng(1).normal(0, 0.1, len(data))
    result = sf.fuse("y ~ local(1)", data, site="group", graph=graph).fit()
    assert_allclose(result.local_params.Intercept, 5 * (centers.index < 4), atol=0.1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (scatter(5), {"k": 6, "coords": XY}, "5 distinct"),
        (scatter(5), {"k": 0, "coords": XY}, "at least 1"),
        (scatter(5), {"k": 2}, "needs locations"),
        (scatter(5).shift(), {"k": 2, "coords": XY}, "missing in rows 0"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.group_sites(data, **options)
