"""test_homogeneity, stability, and the draws and splits behind them."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import spfuse as sf
from spfuse._core.families import Binomial, Gaussian, NegativeBinomial, Poisson
from spfuse._core.problem import Problem
from spfuse._inference.bootstrap.refits import _insert
from spfuse._inference.bootstrap.resample import Scatter, stream
from spfuse._inference.bootstrap.splits import Splitter

SIDE = 6
GRAPH = sf.Graph.lattice(SIDE, SIDE)


def panel(periods=3, seed=0):
    """Noise, and the pieces that tests build a signal from."""
    rng = np.random.default_rng(seed)
    t, site = np.divmod(np.arange(periods * SIDE**2), SIDE**2)
    data = pd.DataFrame({"site": site, "t": 2000 + t, "row": site // SIDE, "col": site % SIDE})
    return data.assign(
        east=1.0 * (data["col"] >= SIDE // 2),
        south=1.0 * (data["row"] >= SIDE // 2),
        x=rng.normal(size=len(t)),
        job=rng.choice(list("abc"), len(t)),
        e=rng.normal(size=len(t)),
    )


def model(formula, y, data=None, **options):
    data = panel() if data is None else data
    data = data.assign(y=data.eval(y) if isinstance(y, str) else y)
    return sf.fuse(formula, data, site="site", graph=GRAPH, **options)


def true_border(borders):
    source, target = (borders.index.get_level_values(i) % SIDE >= SIDE // 2 for i in (0, 1))
    return source != target


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_finest_sweep_is_the_best_threshold_by_least_squares(seed, n_groups):
    rng, graph = np.random.default_rng(seed), sf.Graph.lattice(3, 4)._topology
    group = rng.permutation(np.arange(12, dtype=np.int32) % n_groups)
    x, y = rng.normal(size=(2, 12))
    null = x[:, None] * (group[:, None] == np.arange(n_groups))
    resid = y - null @ np.linalg.lstsq(null, y, rcond=None)[0]
    best, height = -np.inf, np.sign(x) * resid
    for threshold in np.sort(height)[:-1]:
        inside = height <= threshold
        design = np.column_stack([null, x * inside])
        left = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
        cut = np.sum(inside[graph.edges[:, 0]] != inside[graph.edges[:, 1]])
        if np.linalg.matrix_rank(design) > n_groups:
            best = max(best, (resid @ resid - left @ left) / 2 - np.log(3) * cut - np.log(12))
    splitter = Splitter.on(graph, group, rng)
    finest = replace(splitter, scales=splitter.scales[:1])
    assert finest.best_gain((x * y)[:, None], (x * x)[:, None]) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "mean", "trials", "weight"),
    [
        (Gaussian(), 3.0, 1, 4.0),
        (Poisson(), 6.0, 1, 1.0),
        (Poisson(dispersion=3.0), 6.0, 1, 1.0),
        (Poisson(), 6.0, 1, 2.0),
        (NegativeBinomial(alpha=0.4), 6.0, 1, 1.0),
        (Binomial(), 0.3, 1, 1.0),
        (Binomial(dispersion=2.5), 0.3, 40, 40.0),
    ],
)
def test_draws_have_the_family_s_mean_and_variance(family, mean, trials, weight):
    ones, rng = np.ones(100_000), np.random.default_rng(0)
    variance = family.dispersion * family.variance(mean * ones)[0] / weight
    y = rng.normal(mean, np.sqrt(variance), len(ones))
    problem = Problem(y, weight * ones, 0 * ones, ones[:, None], (), family=family)
    drawn = Scatter(problem, family.link(mean * ones), len(y) - 1, trials * ones).draw(rng)
    assert drawn.mean() == pytest.approx(mean, rel=0.02)
    assert drawn.var() == pytest.approx(variance, rel=0.03)


def test_noise_gains_little_however_large_the_map():
    graph, rng = sf.Graph.lattice(200, 200)._topology, np.random.default_rng(0)
    splitter = Splitter.on(graph, graph.component_of, rng)
    noise = rng.normal(size=(graph.n_nodes, 1))
    assert splitter.best_gain(noise, np.ones_like(noise)) < 20


def test_streams_are_not_those_that_users_simulate_with():
    theirs = [np.random.default_rng(0), *np.random.default_rng(0).spawn(3)]
    ours = [stream(0), stream(0, 0), stream(0, 1), stream(0, 0, 0)]
    assert len({rng.random() for rng in theirs + ours}) == 8


def test_only_the_column_that_varies_is_rejected():
    table = model("y ~ local(1 + x)", "4 * south + x + e").test_homogeneity(n_boot=19)
    assert table.index.tolist() == ["Intercept", "x"]
    assert table.loc["Intercept", "pvalue"] == 1 / 20
    assert table.loc["x", "pvalue"] > 0.05


def test_null_pvalues_are_spread_evenly():
    tests = (model("y ~ local(x)", "x + e", panel(1, seed)) for seed in range(60))
    p = np.array([one.test_homogeneity(n_boot=9, seed=1)["pvalue"].item() for one in tests])
    assert p.mean() == pytest.approx(0.55, abs=3 * 0.287 / np.sqrt(len(p)))
    assert len(np.unique(p)) >= 9


def test_it_detects_changes_that_the_fit_does_not_report():
    models = [model("y ~ local(x)", "0.8 * east * x + e", panel(3, seed)) for seed in range(12)]
    rejected = sum(one.test_homogeneity(n_boot=19)["pvalue"].item() <= 0.05 for one in models)
    assert rejected >= 3 + sum(one.fit().regions["x"].max() > 0 for one in models)


def test_homogeneity_ignores_units_order_jobs_and_other_tests():
    data = panel().eval("y = south + 0.3 * east * x + e")
    table = model("y ~ local(1 + x)", "y", data).test_homogeneity(n_boot=9)
    other = data.assign(x=-1e3 * data["x"]).iloc[::-1]
    again = model("y ~ local(1 + x)", "1e-4 * y", other).test_homogeneity("x", n_boot=9, n_jobs=2)
    pd.testing.assert_frame_equal(again, table.loc[["x"]], rtol=1e-5)


MARKERS = [
    ("regimes(1 + x)", "Intercept, x", "4 * east * x", "x"),
    ("steps(t)", "t", "3 * (t >= 2003)", "0"),
    ("0 + steps(t)", "t", "3 * (t >= 2003)", "0"),
    ("trend(t)", "t", "2 * abs(t - 2003)", "2 * (t - 2000)"),
    ("levels(job)", "job", "3 * (job == 'c')", "0"),
    ("local(levels(job))", "job", "6 * east * (job == 'c')", "6 * (job == 'c')"),
    ("local(1, per=t)", "Intercept", "6 * east * (t == 2003)", "3 * (t - 2000)"),
    ("steps(t) + local(1, per=t)", "Intercept", "6 * east * (t == 2003)", "3 * (t >= 2003)"),
]


@pytest.mark.parametrize(("terms", "name", "varying", "constant"), MARKERS)
def test_every_marker_is_tested(terms, name, varying, constant):
    found, flat = (
        model(f"y ~ {terms}", f"{signal} + e", panel(6)).test_homogeneity(name, n_boot=9).loc[name]
        for signal in (varying, constant)
    )
    assert found["pvalue"] == 0.1
    assert flat["statistic"] < 8 < 15 < found["statistic"]


def counts(family, change):
    data, rng = panel(4).assign(n=1 if family == "binary" else 40), np.random.default_rng(3)
    eta = change * (data["east"] - 0.5)
    if family in ("binomial", "binary"):
        y = rng.binomial(data["n"], 1 / (1 + np.exp(-2 * eta)))
        return model("y ~ local(1)", y, data, family="binomial", exposure="n")
    y = rng.poisson(20 * np.exp(eta) * rng.gamma(8, 1 / 8, len(data)))
    return model("y ~ local(1)", y, data, family=family)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "binary"])
def test_families_with_their_dispersion(family):
    assert counts(family, 2.5).test_homogeneity(n_boot=9)["pvalue"].item() == 0.1
    assert counts(family, 0.0).test_homogeneity(n_boot=1)["statistic"].item() < 8
    stability = counts(family, 2.5).fit().stability(n_boot=4)
    chance = stability.borders["Intercept"]
    assert chance[true_border(chance)].mean() > 0.5 > 5 * chance[~true_border(chance)].mean()
    assert (stability.lower < stability.upper).all(axis=None)


def test_spatial_errors_are_not_taken_for_change():
    data, (one, other) = panel(1), GRAPH._topology.edges.T
    lag = np.zeros((SIDE**2, SIDE**2))
    lag[one, other] = lag[other, one] = 1
    data["e"] = np.linalg.solve(np.eye(SIDE**2) - 0.8 * lag / lag.sum(axis=1)[:, None], data["e"])
    naive = model("y ~ local(1)", "e", data).test_homogeneity(n_boot=19)
    spatial = model("y ~ local(1)", "e", data, errors="spatial").test_homogeneity(n_boot=19)
    assert spatial["pvalue"].item() > naive["pvalue"].item()
    fit = model("y ~ local(x)", "8 * east * x + e", data, errors="spatial").fit()
    assert fit.stability(n_boot=3).varies["x"] == 1


def test_an_exact_fit_is_no_evidence():
    assert model("y ~ local(x)", "2 * x").test_homogeneity(n_boot=9)["pvalue"].item() == 1


@pytest.fixture(scope="module")
def result():
    return model("y ~ local(1 + x)", "5 * east + x + e", coords=("col", "row")).fit()


@pytest.fixture(scope="module")
def stability(result):
    return result.stability(n_boot=12)


def test_a_clear_border_is_stable(result, stability):
    borders, real = stability.borders, true_border(stability.borders)
    assert borders.index.names == ["source", "target"]
    assert borders.loc[real, "Intercept"].min() > 0.8
    assert borders.loc[~real, "Intercept"].max() < 0.3 > borders["x"].max()
    assert stability.selected.to_dict() == {"Intercept": 1, "x": 1}
    assert stability.varies["Intercept"] == 1
    assert (stability.lower < result.local_params).all(axis=None)
    assert (stability.upper > result.local_params).all(axis=None)
    assert "6 of 60 edges" in repr(pickle.loads(pickle.dumps(stability)))


def test_stability_does_not_depend_on_jobs(result, stability):
    again = result.stability(n_boot=12, n_jobs=2)
    pd.testing.assert_frame_equal(again.lower, stability.lower)
    pd.testing.assert_frame_equal(again.borders, stability.borders)


def test_bands_of_a_constant_are_its_usual_interval():
    fit = model("y ~ local(x)", "x + e").fit(sf.RegionSearch(boundary=100, max_rounds=4))
    bands = fit.stability(n_boot=99, alpha=0.2)
    low, high = fit.conf_int(0.2).loc["x[0]"]
    found = [bands.lower["x"].iloc[0], bands.upper["x"].iloc[0]]
    assert found == pytest.approx([low, high], abs=0.5 * fit.bse["x[0]"])


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=20))
def test_running_tails_are_order_statistics(values):
    least = np.full((3, 1), np.inf)
    for value in values:
        _insert(least, np.array([value]), np.minimum, np.maximum)
    assert least[:, 0].tolist() == sorted(values)[:3]


@pytest.mark.parametrize("method", ["lasso", "scc", "rscc", "shade", "adaptive_tree"])
def test_every_method_is_repeated(method):
    fit = model("y ~ local(1)", "8 * east + e", coords=("col", "row")).fit(method)
    chance = fit.stability(n_boot=2).borders["Intercept"]
    assert chance[true_border(chance)].min() == 1 > chance.mean()


def test_changes_levels_and_selection():
    data = panel(8).assign(z=np.random.default_rng(1).normal(size=8 * SIDE**2))
    y = "3 * (t >= 2004) + 3 * (job == 'c') + 2 * x + e"
    fit = model("y ~ steps(t) + levels(job) + local(x + z)", y, data).fit(
        sf.RegionSearch(select=True)
    )
    found = fit.stability(n_boot=8)
    assert found.changes["t"][2004] == 1 > 3 * found.changes["t"].drop(2004).max()
    assert found.apart["job"].loc["a", "c"] == 1 > 3 * found.apart["job"].loc["a", "b"]
    assert found.selected.to_dict() == {"x": 1, "z": 0, "t": 1, "job": 1}
    assert [ax.get_title().split("\n")[0] for ax in found.plot().axes] == ["x", "t", "job"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("terms", "signal", "name"),
    [
        ("regimes(1 + x)", "9 * east", "Intercept, x"),
        ("regimes(1 + x, per=t)", "20 * east * (t == 2001)", "Intercept, x[t=2001]"),
        ("local(levels(job))", "20 * east * (job == 'c')", "job[T.c]"),
    ],
)
def test_each_map_has_a_column(terms, signal, name):
    fit = model(f"y ~ {terms}", f"{signal} + e").fit()
    found = fit.stability(n_boot=2)
    assert found.borders.mean().idxmax() == name
    assert found.varies[name] == 1
    assert found.lower.columns.equals(fit.local_params.columns)


def test_a_trend_alone():
    found = model("y ~ trend(t)", "5 * abs(t - 2004) + e", panel(9)).fit().stability(n_boot=3)
    assert found.changes["t"].idxmax() == 2004
    assert found.borders.empty
    assert "2004" in repr(found)


def test_the_map_draws_the_border_where_it_is(stability):
    ax = stability.plot("Intercept").axes[0]
    darkest = ax.patches[-1].get_path().vertices
    assert darkest[:, 0] == pytest.approx(2.5)
    pyplot.close("all")


def test_bad_input(result, stability):
    for options, words in [
        ({"columns": "z"}, "'Intercept', 'x'"),
        ({"columns": []}, "columns must"),
        ({"n_boot": 0}, "n_boot"),
    ]:
        with pytest.raises(sf.InputError, match=words):
            result.model.test_homogeneity(**options)
    for options in {"n_boot": 1}, {"alpha": 5}:
        with pytest.raises(sf.InputError, match=next(iter(options))):
            result.stability(**options)
    with pytest.raises(sf.InputError, match="given, not found"):
        result.model.oracle("east").stability()
    with pytest.raises(sf.InputError, match="among the maps"):
        stability.plot("z")


def test_islands_sites_without_rows_and_names():
    names = np.array([f"s{i}" for i in range(SIDE**2 + 3)])
    graph = sf.Graph.from_edges(names[GRAPH._topology.edges].tolist(), ids=names.tolist())
    data = panel().eval("y = 6 * east + x + e")
    data = data.assign(site=names[data["site"].replace({0: SIDE**2, 1: SIDE**2 + 1})])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SpfuseWarning)
        fit = sf.fuse("y ~ local(1 + x)", data, site="site", graph=graph).fit()
    assert fit.model.test_homogeneity("Intercept", n_boot=9)["pvalue"].item() == 0.1
    found = fit.stability(n_boot=3)
    assert found.borders.loc[("s14", "s15"), "Intercept"] == 1
    assert found.lower.index.equals(fit.local_params.index)
    assert np.isfinite(found.upper).all(axis=None)


def test_a_border_that_the_fit_missed_can_appear():
    fit = model("y ~ local(1)", "6 * east + e").fit()
    fit._estimate.eta[:] = fit._estimate.eta.mean()
    chance = fit.stability(n_boot=5).borders["Intercept"]
    assert chance[true_border(chance)].mean() > max(0.2, 2 * chance[~true_border(chance)].mean())
