"""The simulation designs, against the counts that their papers state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spfuse as sf
from spfuse.simulate import grid_clusters, prefecture_panel, regional_levels

DESIGNS = [grid_clusters, prefecture_panel, regional_levels]


def zeros(D, coef):
    return (D @ coef == 0).sum()


def test_grid_has_148_of_180_edges_inside_regions():
    sim = grid_clusters(per_cell=5)
    assert sim.X.shape == (500, 100)
    assert (sim.D.shape[0], zeros(sim.D, sim.coef)) == (180, 148)
    assert sim.coef.reshape(10, 10)[3].tolist() == [1, 2.5, 2.5, 2.5, 2.5, 2.5, 1, 1, 1, 1]


@pytest.mark.parametrize("case", [1, 2, 3])
def test_japan_has_93_edges_and_three_risks(case):
    sim = prefecture_panel(case=case)
    assert (sim.graph.n_nodes, sim.graph.n_edges, sim.graph.n_components) == (47, 93, 1)
    assert len(sim.graph.neighbors(20)) == 8  # Nagano has the most
    assert sim.D.shape == (93 * 25, 47 * 25)
    assert set(sim.coef) == {1, 5, 10}
    assert (sim.truth[[1, 2]] == 1).all(axis=None) == (case == 3)


@pytest.mark.parametrize(("case", "rows", "fused"), [(1, 336, 108), (2, 84, 60), (3, 210, 99)])
def test_regional_levels_has_the_stated_sizes(case, rows, fused):
    sim = regional_levels(case=case)
    assert (sim.X.shape, sim.D.shape, sim.D2.shape) == ((300, 96), (96, 96), (rows, 96))
    assert (zeros(sim.D, sim.coef), zeros(sim.D2, sim.coef)) == (82, fused)


@pytest.mark.parametrize("design", DESIGNS)
def test_arrays_give_the_response_and_seeds_repeat(design):
    clean, noisy = design(sigma=0), design(sigma=2)
    assert_allclose(clean.X @ clean.coef, clean.y, atol=1e-12)
    assert np.std(noisy.y - clean.y) == pytest.approx(2, rel=0.2)
    assert design(seed=3).data.equals(design(seed=3).data)
    assert not design(seed=3).data.equals(design(seed=4).data)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_formula_can_reproduce_the_truth(design):
    sim = design(sigma=0.01)
    model = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph)
    assert_allclose(model.fit(sf.FusedLasso(lam=1e-3)).fittedvalues, sim.X @ sim.coef, atol=0.1)


@pytest.mark.parametrize("options", [{"case": 4}, {"sigma": -1}, {"seed": None}])
def test_bad_input(options):
    with pytest.raises(sf.InputError, match=next(iter(options))):
        regional_levels(**options)


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, {1: 15, 1.5: 16, 2: 18}),
        ({"size": 10, "setting": 2}, {1: 30, 1.25: 36, 1.5: 34}),
        ({"layout": "unbalanced"}, {1: 9, 1.5: 41, 2: 41, 2.5: 9}),
        ({"graph": sf.Graph.chain(list("abcdefghi"))}, {1: 3, 1.5: 3, 2: 3}),
    ],
)
def test_repeated_groups_are_connected_and_of_the_stated_sizes(options, sizes):
    sim = sf.simulate.repeated_groups(per_site=3, **options)
    assert sim.truth["x1"].value_counts().to_dict() == sizes
    assert sim.graph._topology.regions(sim.truth.to_numpy()).max() + 1 == len(sizes)
    assert (sim.data.groupby("site").size() == 3).all()


def test_repeated_groups_follow_the_papers_model():
    sim = sf.simulate.repeated_groups(layout="random", per_site=400, seed=1)
    data = sim.data
    assert_allclose(np.cov(data.filter(like="z").T), 0.3 + 0.7 * np.eye(4), atol=0.04)
    assert_allclose(np.cov(data[["x1", "x2"]].T), np.eye(2), atol=0.04)
    fit = sf.fuse(sim.formula, data, site="site", graph=sim.graph).oracle(sim.truth["x1"])
    assert_allclose(fit.local_params, sim.truth, atol=0.03)
    assert fit.params.iloc[:5].between(0.98, 2.02).all()
    assert fit.scale == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{"layout": "even"}, {"setting": 3}, {"per_site": 0}, {"size": 7, "graph": sf.Graph.chain(5)}],
)
def test_bad_repeated_groups(options):
    with pytest.raises(sf.InputError, match=next(iter(options))):
        sf.simulate.repeated_groups(**options)
