"""SCC and RSCC against cvxpy, and their forests and chains against networkx."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spfuse as sf
from spfuse._methods.trees.spanning import depth_first_order, minimum_forest

FORMULA = "y ~ z + local(1 + a + b + c)"


def table(seed=0, n=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)) * [1, 1, 5, 0.2], columns=[*"zabc"])
    data[["sx", "sy"]] = rng.random((n, 2))
    data["y"] = 3 + data.z + np.where(data.sx > 0.5, 2, -1) * data.a + 0.2 * rng.normal(size=n)
    return data.assign(site=np.arange(n), w=rng.uniform(0.5, 2, n))


def model(data, formula=FORMULA, **options):
    return sf.fuse(formula, data, site="site", coords=("sx", "sy"), **options)


def awkward():
    """Two lattices and an island, with no rows or several at a site."""
    edges = [*nx.grid_2d_graph(5, 4).edges]
    pairs = [(k + 4 * a + b, k + 4 * c + d) for (a, b), (c, d) in edges for k in (0, 20)]
    data = table(1, 70).assign(site=np.r_[40, np.random.default_rng(1).integers(0, 40, 69)])
    return data, sf.Graph.from_edges(pairs, ids=range(41))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ z + local(a + b + c)"])
@pytest.mark.parametrize(
    "method",
    [
        sf.SCC(0.7),
        sf.SCC(0.7, standardize=False),
        sf.RSCC(0.5, lam_group=2.0, adaptive=False),
        sf.RSCC(0.5, lam_group=0.0, adaptive=False, standardize=False),
        sf.RSCC(0.0, lam_group=1.0, adaptive=False),
        sf.RSCC(0.05, lam_group=1.0),
        sf.RSCC(),
    ],
    ids=repr,
)
def test_objective_is_cvxpys(method, formula):
    cp = pytest.importorskip("cvxpy")
    data, graph = awkward()
    result = sf.fuse(formula, data, site="site", graph=graph, weights="w").fit(method)
    names, details = result.local_params.columns, result.details
    value, coef = cp.Variable((41, len(names))), cp.Variable(2)
    has_global = "Intercept" not in names
    fit, penalty = coef[0] * data.z.to_numpy() + coef[1] * has_global, 0
    for j, name in enumerate(names):
        x = data.assign(Intercept=1.0)[name].to_numpy()
        fit += cp.multiply(x, value[data.site.to_numpy(), j])
        tree = result.trees[result.trees["column"] == name]
        assert len(tree) == 41 - 3
        step = value[tree.source.to_numpy(), j] - value[tree.target.to_numpy(), j]
        penalty += details["lam"] * tree.weight.to_numpy() @ cp.abs(step)
        penalty += details.get("lam_group", 0) * result.group_weights[name] * cp.norm(value[:, j])
    objective = data.w.to_numpy() @ cp.square(data.y.to_numpy() - fit) / 2 + penalty
    least = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    value.value = result.local_params.to_numpy()
    coef.value = np.array([result.params["z"], result.params.get("Intercept", 0.0)])
    assert objective.value == pytest.approx(least, rel=1e-6)
    assert details["objective"] == pytest.approx(objective.value, rel=1e-9)
    assert result.converged and details["gap"] <= 1e-6 * least


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 25), st.integers(1, 50), st.integers(0, 999))
def test_forest_is_least_and_its_walk_at_most_doubles_variation(n, m, seed):
    peer, rng = nx.gnm_random_graph(n, m, seed), np.random.default_rng(seed)
    graph = sf.Graph.from_edges(list(peer.edges), ids=range(n))._topology
    length = rng.integers(0, 4, len(graph.edges)).astype(float)
    peer.add_weighted_edges_from(zip(*graph.edges.T.tolist(), length, strict=True))
    forest = minimum_forest(graph, length)
    total = sum(peer.edges[u, v]["weight"] for u, v in forest.edges.tolist())
    assert total == nx.minimum_spanning_tree(peer).size("weight")
    assert np.array_equal(forest.component_of, graph.component_of)

    order, value = depth_first_order(forest), rng.normal(size=n)
    linked = np.diff(graph.component_of[order]) == 0
    assert sorted(order) == list(range(n)) and linked.sum() == len(forest.edges)
    along = np.abs(np.diff(value[order]))[linked].sum()
    assert along <= 2 * np.abs(np.diff(value[forest.edges])).sum() + 1e-12


def test_lonlat_trees_follow_the_globe():
    data = table(n=3).assign(lon=[0.0, 10.0, 4.0], lat=[80.0, 80.0, 76.0])
    graph = sf.Graph.from_edges([(0, 1), (0, 2), (1, 2)])
    for where, edges in (("lonlat", {(0, 1), (0, 2)}), ("coords", {(0, 2), (1, 2)})):
        fit = sf.fuse("y ~ local(1)", data, graph=graph, **{where: ("lon", "lat")}).fit(sf.SCC(1))
        assert set(zip(fit.trees.source, fit.trees.target, strict=True)) == edges


@pytest.mark.parametrize("method", ["scc", "rscc"])
def test_units_row_order_and_threads_change_nothing(method):
    data = table()
    data["sx"], data["sy"] = np.divmod(np.argsort(np.argsort(data.sx)), 10)  # lengths tie
    first = model(data).fit(method)
    other = model(data.sample(frac=1, random_state=0)).fit(method, n_jobs=3)
    pd.testing.assert_frame_equal(first.local_params, other.local_params.sort_index())
    pd.testing.assert_frame_equal(first.tuning, other.tuning)
    scaled = model(data.assign(y=data.y * 1e4, a=data.a * 1e-3, sx=data.sx / 7, sy=data.sy / 7))
    back = scaled.fit(method).local_params / [1e4, 1e7, 1e4, 1e4]
    np.testing.assert_allclose(back, first.local_params, atol=1e-3)


def test_rscc_selects_and_refits():
    data = table(n=300)
    result = model(data).fit("rscc")
    assert result.selected == ["Intercept", "a"] == result.refit().selected
    truth = np.where(data.sx > 0.5, 2, -1)
    assert np.median(np.abs(result.local_params["a"] - truth)) < 0.1
    chosen = result.tuning[result.tuning.chosen].iloc[0]
    price = np.log(300) * np.log(np.log(300))
    assert chosen.gic == pytest.approx(300 * np.log(result.ssr / 300) + price * chosen.df)
    assert "GIC" in str(result.summary())


def test_a_varying_intercept_is_never_selected_out():
    result = model(table()).fit(sf.RSCC(1.0, lam_group=1e9, adaptive=False))
    assert result.selected == ["Intercept"]


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x, xy = rng.normal(size=(40, 60)), rng.random((40, 2))
    y = 3 * x[:, 0] + 0.1 * rng.normal(size=40)
    result = sf.FusedModel(y, np.ones(40), local=x, coords=xy).fit("rscc")
    assert "x1" in result.selected and len(result.selected) < 10


@pytest.mark.parametrize("method", ["scc", "rscc"])
def test_an_exact_fit_stays_whole(method):
    data = table().assign(y=lambda d: 2 + d.z)
    result = model(data).fit(method)
    assert result.converged and np.allclose(result.local_params, [2, 0, 0, 0], atol=1e-8)


@pytest.mark.parametrize("method", ["scc", "rscc"])
@pytest.mark.parametrize(
    "term", ["regimes(1 + a)", "steps(t)", "trend(t)", "levels(t)", "local(1, per=t)"]
)
def test_other_terms_name_a_method_that_fits_them(method, term):
    with pytest.raises(sf.InputError, match=r"Use method='(search|lasso)'"):
        model(table().assign(t=np.arange(120) % 4), f"y ~ {term} + local(b)").fit(method)


@pytest.mark.parametrize(
    "option", [{"lam": -1}, {"lam_group": np.nan}, {"adaptive": 1}, {"max_df": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(sf.InputError, match=next(iter(option))):
        sf.RSCC(**option)
