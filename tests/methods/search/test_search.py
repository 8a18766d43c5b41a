"""Region search, against brute force on tiny graphs and against known maps."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spfuse as sf
from spfuse._core.problem import Block, Problem
from spfuse._errors import ConvergenceWarning, InputError
from spfuse._methods.search import merge as merge_module
from spfuse._methods.search import state as state_module
from spfuse._methods.search.borders import move_borders
from spfuse._methods.search.scaling import prepare
from spfuse._methods.search.state import State

FORMULA = "y ~ z + local(1 + x)"


def two_maps(seed, n=400, noise=0.2):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((n, 2)), columns=["sx", "sy"])
    d["x"], d["z"] = rng.normal(size=(2, n))
    d["b0"] = np.where(d.sx > 0.5, 1.0, -1.0)
    d["b1"] = np.where(np.hypot(d.sx - 0.5, d.sy - 0.5) < 0.3, 2.0, 0.0)
    d["y"] = d.b0 + d.b1 * d.x + 0.5 * d.z + noise * rng.normal(size=n)
    return d


def fit(d, formula=FORMULA, method="search", **options):
    return sf.fuse(formula, d, coords=("sx", "sy")).fit(method, **options)


def random_space(seed, side=6, rows=3, shared=False):
    rng = np.random.default_rng(seed)
    graph = sf.Graph.lattice(side, side)._topology
    node = np.repeat(np.arange(side * side, dtype=np.int32), rows)
    n = len(node)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = (node % side > 2) + x[:, 1] * (node > side * side / 2) + 0.3 * rng.normal(size=n)
    columns = [x] if shared else [x[:, [0]], x[:, [1]]]
    blocks = tuple(Block(np.ascontiguousarray(c), node, graph) for c in columns)
    problem = Problem(y, rng.uniform(0.5, 2, n), np.zeros(n), rng.normal(size=(n, 1)), blocks)
    space = prepare(problem, 1.0, 1)
    return space, [graph.regions(rng.integers(0, 3, graph.n_nodes)) for _ in blocks]


def test_finds_the_best_of_all_partitions_of_a_tiny_lattice():
    """The search is a heuristic: it should nearly always be exact, and never far off."""
    edges = list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4)).edges)
    site = np.repeat(np.arange(8), 6)
    partitions = set()
    for kept in itertools.product([0, 1], repeat=len(edges)):
        g = nx.empty_graph(8)
        g.add_edges_from(itertools.compress(edges, kept))
        partitions.add(tuple(min(nx.node_connected_component(g, u)) for u in range(8)))

    def score(y, label):
        _, row_label = np.unique(label[site], return_inverse=True)
        means = np.bincount(row_label, y) / np.bincount(row_label)
        loglik = -24 * np.log(2 * np.pi * np.e * np.mean((y - means[row_label]) ** 2))
        cut, k = sum(label[u] != label[v] for u, v in edges), len(means)
        return -loglik + np.log(3) * cut + np.log(48) * k + k * (k + 1) / (47 - k)

    excess = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = rng.integers(0, 3, 8)[site] + 0.6 * rng.normal(size=48)
        data = pd.DataFrame({"y": y, "site": site})
        result = sf.fuse("y ~ local(1)", data, site="site", graph=sf.Graph.from_edges(edges)).fit()
        found = score(y, result.regions["Intercept"].sort_index().to_numpy())
        assert result.details["score"] == pytest.approx(found, abs=1e-3)
        excess.append(found - min(score(y, np.array(p)) for p in partitions))
    assert np.mean(np.array(excess) < 1e-9) >= 0.9
    assert max(excess) < 1


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_rank_one_merges_equal_refits_from_scratch(seed, shared):
    space, labels = random_space(seed, shared=shared)
    state = State(space, labels)
    merger = merge_module._Merger(state, 1.0)
    pairs, border = state.borders
    merger.merge_within(np.arange(state.size), state.gram, pairs.copy(), border.copy())
    merged = merge_module.merge(state)
    assert merged.size < state.size
    assert merger.rss == pytest.approx(merged.rss, rel=1e-4)
    assert merger.df == merged.df


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_moving_borders_never_raises_misfit_plus_border(seed, shared):
    space, labels = random_space(seed, shared=shared)
    before = State(space, labels)
    after = move_borders(before)
    variance = before.rss / before.df

    def energy(state):
        return state.rss / (2 * variance) + state.borders[1].sum()

    assert energy(after) <= energy(before) + 1e-4


def test_windows_and_sparse_algebra_find_the_same_maps(monkeypatch):
    d = two_maps(0)
    dense = fit(d)
    monkeypatch.setattr(state_module, "DENSE_LIMIT", 12)
    monkeypatch.setattr(merge_module, "DENSE_LIMIT", 24)
    assert (fit(d).regions != dense.regions).to_numpy().mean() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_recovers_a_separate_map_for_each_column(seed):
    d = two_maps(seed)
    result = fit(d)
    assert result.converged
    assert result.regions.nunique().tolist() == [2, 2]
    assert np.mean((result.local_params.to_numpy() - d[["b0", "b1"]].to_numpy()) ** 2) < 0.04


def test_regimes_share_one_map():
    regions = fit(two_maps(1), "y ~ z + regimes(1 + x)").regions
    assert regions["Intercept"].equals(regions["x"])
    assert regions["x"].nunique() == 4


def test_data_without_noise_are_fitted_exactly():
    d = two_maps(2, noise=0.0)
    np.testing.assert_allclose(fit(d).local_params, d[["b0", "b1"]], atol=1e-8)


def test_no_change_gives_one_region():
    single = 0
    for seed in range(20):
        d = two_maps(seed, n=200)
        d["y"] = 1 + d.x + np.random.default_rng(seed + 100).normal(size=200)
        single += (fit(d).regions == 0).all(axis=None)
    assert single >= 19


def test_units_row_order_and_a_repeated_seed_change_nothing():
    d = two_maps(3, noise=1.0)
    regions = fit(d, seed=7).regions
    rescaled = d.assign(y=d.y * 1e6 + 32, x=d.x / 3e4, z=d.z * 7)
    for other in (d, rescaled, d.sample(frac=1, random_state=0)):
        pd.testing.assert_frame_equal(fit(other, seed=7).regions.sort_index(), regions)


def test_min_size_removes_the_region_of_an_outlier():
    d = two_maps(4)
    d.loc[0, "y"] += 5

    def smallest(method):
        return min(r.value_counts().min() for _, r in fit(d, method=method).regions.items())

    assert smallest(sf.RegionSearch()) == 1
    assert smallest(sf.RegionSearch(min_size=10)) >= 10


def test_regions_are_connected_where_nodes_have_no_data():
    graph = sf.Graph.lattice(12, 12)
    rng = np.random.default_rng(5)
    d = pd.DataFrame({"site": rng.integers(0, 144, 200)})
    d["y"] = 3.0 * (d.site % 12 // 4 == 1) + 0.2 * rng.normal(size=200)
    regions = sf.fuse("y ~ local(1)", d, site="site", graph=graph).fit().regions["Intercept"]
    assert len(regions) == 144
    assert regions.nunique() == 3
    for _, members in regions.groupby(regions):
        assert nx.is_connected(graph.to_networkx().subgraph(members.index))


def test_says_when_it_ran_out_of_rounds():
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        assert not fit(two_maps(0), method=sf.RegionSearch(max_rounds=1)).converged


@pytest.mark.parametrize(
    "option", [{"boundary": -1}, {"boundary": np.nan}, {"min_size": 0}, {"max_rounds": 1.5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        sf.RegionSearch(**option)


@pytest.mark.parametrize("name", ["w", "m", "s"])
def test_accuracy_on_li_and_sang(shared, name):
    """The README's figure."""
    errors = []
    for _, d in pd.read_csv(shared / f"data/li_sang/cluster_{name}.csv.gz").groupby("rep"):
        estimate = fit(d, "y ~ local(1 + x1 + x2)").local_params.to_numpy()
        errors.append(np.mean((estimate - d[["b0", "b1", "b2"]].to_numpy()) ** 2))
    assert np.mean(errors) < 0.007


@pytest.mark.parametrize("marker", ["regimes", "local"])
def test_separate_patches_may_share_a_label(marker):
    rng = np.random.default_rng(6)
    d = pd.DataFrame({"site": np.repeat(np.arange(64), 12), "x": rng.normal(size=768)})
    black = (np.arange(64) // 16 + np.arange(64) % 8 // 2) % 2
    d["y"] = black[d.site] * (1 + d.x) + 0.3 * rng.normal(size=768)
    model = sf.fuse(f"y ~ {marker}(1 + x)", d, site="site", graph=sf.Graph.lattice(8, 8))
    assert model.fit().regions["x"].nunique() == 16
    for _, found in model.fit(sf.RegionSearch(contiguous=False)).regions.items():
        assert sf.metrics.adjusted_rand(black, found) == 1


def test_scattered_groups_are_not_found_in_noise():
    for seed in range(5):
        d = two_maps(seed, n=200)
        d["y"] = d.x + np.random.default_rng(seed + 100).normal(size=200)
        assert (fit(d, method=sf.RegionSearch(contiguous=False)).regions == 0).all(axis=None)
