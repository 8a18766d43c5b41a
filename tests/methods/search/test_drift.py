"""varying(), smooth(), robust noise and the price of curves, on known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spfuse as sf

XY = {"coords": ("sx", "sy")}
FORMULA = "y ~ z + varying(1 + x)"


def world(drift=0.0, jump=0.0, n=400, seed=0, noise=0.4):
    """The intercept drifts, and the slope jumps across a wavy line."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((n, 2)), columns=["sx", "sy"])
    d["x"], d["z"], d["e"] = rng.normal(size=(3, n))
    d["side"] = d.sy > 0.5 + 0.1 * np.sin(5 * d.sx)
    d["b0"], d["b1"] = drift * (np.sin(5 * d.sx) + np.cos(4 * d.sy)), 1 + jump * d.side
    return d.assign(y=d.b0 + d.b1 * d.x + 0.5 * d.z + noise * d.e)


def panel(seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(100), 6)
    d = pd.DataFrame({"site": site, "year": np.tile(np.arange(6), 100), "east": site % 10 > 4})
    d["x"], d["z"], d["e"] = rng.normal(size=(3, 600))
    d["job"] = rng.choice(list("abc"), 600)
    d["eta"] = np.sin(site // 10 / 3) + d.east * d.x + 0.8 * (d.year > 2) + 0.7 * (d.job == "c")
    return d.assign(y=d.eta + 0.4 * d.e)


LATTICE = {"site": "site", "graph": sf.Graph.lattice(10, 10)}


def kinds(result):
    return result.structure["kind"].tolist()


@pytest.mark.parametrize(
    ("drift", "jump", "expected"),
    [
        (0, 0, ["constant", "constant"]),
        (1, 0, ["drift", "constant"]),
        (0, 1.5, ["constant", "borders"]),
        (1, 1.5, ["drift", "borders"]),
    ],
)
def test_each_column_gets_its_own_kind(drift, jump, expected):
    d = world(drift, jump)
    result = sf.fuse(FORMULA, d, **XY).fit()
    assert kinds(result) == expected and result.converged
    assert np.mean((result.local_params.to_numpy() - d[["b0", "b1"]].to_numpy()) ** 2) < 0.03
    assert result.params["z"] == pytest.approx(0.5, abs=0.06)
    table = result.structure
    assert (table["border_evidence"] > 0).tolist() == [False, jump > 0]
    assert (table["drift_evidence"] > 0).tolist() == [drift > 0, False]
    assert table["drift_sd"].iloc[0] == pytest.approx(d.b0.std(), rel=0.5)


def test_a_border_is_found_through_drift_and_kept_at_new_sites():
    d = world(0, 2.0, n=1000)
    d["b1"] += np.sin(4 * d.sx)
    d["y"] = d.b1 * d.x + 0.4 * d.e
    train, new = d[:700], d[700:].assign(x=1.0, z=0.0)
    result = sf.fuse(FORMULA, train, **XY).fit()
    assert kinds(result) == ["constant", "both"]
    assert sf.metrics.adjusted_rand(train.side, result.regions["x"]) > 0.9
    assert abs(np.diff(result.params[["x[0]", "x[1]"]])[0]) == pytest.approx(2, abs=0.3)
    assert_allclose(result.predict(train), result.fittedvalues)
    error = (result.predict(new) - new.b1).abs()
    assert (error < 0.3).mean() > 0.93 and not error.between(0.6, 1.4).any()
    blurred = sf.fuse("y ~ z + smooth(1 + x)", train, **XY).fit()
    assert (
        kinds(blurred)[1] == "drift"
        and (blurred.predict(new) - new.b1).abs().median() > error.median()
    )


@pytest.mark.parametrize("wild", [50.0, -1e4, 1e12])
def test_one_wild_value_changes_only_its_own_weight(wild):
    d = world(1, 1.5, n=300)
    without = sf.fuse(FORMULA, d.drop(5), **XY).fit()
    result = sf.fuse(FORMULA, d.assign(y=d.y.mask(d.index == 5, wild)), **XY).fit()
    assert result.outliers.index.tolist() == [5]
    assert result.structure["regions"].equals(without.structure["regions"])
    assert (result.local_params.drop(5) - without.local_params).abs().quantile(0.98).max() < 0.03
    assert result.scale == pytest.approx(without.scale, rel=0.03)


def test_a_wild_value_gets_no_region_in_a_map_of_its_period():
    d = panel()
    d.loc[100, "y"] += 12
    result = sf.fuse("y ~ job + varying(x) + steps(year) + local(1, per=year)", d, **LATTICE).fit()
    assert result.outliers.index[0] == 100 and result.params.abs().max() < 4


def test_a_steep_hill_is_not_drawn_as_terraces():
    d = world(n=800)
    hill = 3 * np.exp(-((d.sx - 0.5) ** 2 + (d.sy - 0.4) ** 2) / 0.02)
    assert kinds(sf.fuse(FORMULA, d.assign(y=d.y + hill), **XY).fit()) == ["drift", "constant"]


def test_overdispersion_does_not_hide_drift():
    nc = sf.datasets.load("nc_sids")
    periods = [nc.data.assign(y=nc.data[f"SID{t}"], n=nc.data[f"BIR{t}"]) for t in (74, 79)]
    options = {"family": "negative_binomial", "exposure": "n", "site": "county"}
    result = sf.fuse("y ~ varying(1)", pd.concat(periods), graph=nc.graph, **options).fit()
    assert kinds(result) == ["drift"]


def test_a_small_hot_spot_is_a_region_and_not_outliers():
    d = world()
    hot = np.hypot(d.sx - 0.5, d.sy - 0.5) < 0.1
    result = sf.fuse(FORMULA, d.assign(y=d.y + 100 * hot), **XY).fit()
    assert sf.metrics.adjusted_rand(hot, result.regions["Intercept"]) == 1
    assert result.outliers.empty


@pytest.mark.parametrize("marker", ["local", "regimes", "varying"])
@pytest.mark.parametrize("noise", ["tails", "spread"])
def test_robust_noise_draws_no_false_regions(marker, noise):
    d, rng = world(noise=0), np.random.default_rng(3)
    d["y"] += 0.4 * (rng.standard_t(2.5, 400) if noise == "tails" else d.e * np.exp(3 * d.sx - 1.5))
    assert sf.fuse("y ~ z + local(1 + x)", d, **XY).fit().regions.max().max() > 0
    result = sf.fuse(f"y ~ z + {marker}(1 + x)", d, errors="robust", **XY).fit()
    assert kinds(result) == ["constant"] * 2
    assert abs(result.params["x[0]"] - 1) < 3 * result.bse["x[0]"] < 0.1


@pytest.mark.parametrize("marker", ["local(1 + x)", "regimes(1 + x)"])
def test_curves_find_a_border_too_faint_to_pay_by_the_edge(marker):
    d = world(n=1000, noise=1.0)
    model = sf.fuse(f"y ~ z + {marker}", d.assign(y=d.y + 0.55 * d.x * (d.sx > 0.45)), **XY)
    assert model.fit().regions["x"].nunique() == 1
    found = model.fit(sf.RegionSearch(price="curves")).regions["x"]
    assert found.nunique() == 2 and sf.metrics.adjusted_rand(d.sx > 0.45, found) > 0.6


@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(0, 6.28))
def test_units_rotation_and_the_order_of_rows_do_not_matter(seed, power, angle):
    d, unit = world(1, 2.0, n=150, seed=seed), 10.0**power
    turned = (d.sx + 1j * d.sy).to_numpy() * np.exp(1j * angle) * 1e3 + 5e5
    other = d.assign(y=unit * (d.y + 100), x=7 * d.x, sx=turned.real, sy=turned.imag)[::-1]
    one, two = (sf.fuse("y ~ z + smooth(1 + x)", data, **XY).fit() for data in (d, other))
    assert kinds(one) == kinds(two)
    assert_allclose(two.fittedvalues.sort_index() / unit - 100, one.fittedvalues, atol=0.02)


@pytest.mark.parametrize(
    "terms",
    [
        "varying(1 + x) + steps(year) + levels(job)",
        "smooth(1) + local(x) + steps(year) + job",
        "smooth(1) + regimes(x + z) + steps(year) + job",
        "varying(1 + x) + local(levels(job)) + steps(year)",
    ],
)
def test_beside_the_other_markers_on_a_bare_graph_with_empty_sites(terms):
    d = panel().query("site % 7 > 0")
    result = sf.fuse(f"y ~ {terms}", d, **LATTICE).fit()
    assert kinds(result)[:2] == ["drift", "borders"] and result.change_points == {"year": [3]}
    assert np.mean((result.fittedvalues - d.eta) ** 2) < 0.02
    empty = np.arange(0, 100, 7)
    assert_allclose(result.local_params["Intercept"][empty], np.sin(empty // 10 / 3), atol=0.25)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_every_family(family):
    d, rng = panel().assign(n=20), np.random.default_rng(1)
    mixing = rng.gamma(8, 1 / 8, 600) if family == "negative_binomial" else 1
    d["y"] = rng.poisson(20 * np.exp(d.eta - 1) * mixing)
    if family == "binomial":
        d["y"] = rng.binomial(20, 1 / (1 + np.exp(1 - d.eta)))
    formula = "y ~ job + C(year) + varying(1 + x)"
    result = sf.fuse(formula, d, family=family, exposure="n", **LATTICE).fit()
    assert result.structure["regions"].tolist() == [1, 2] and kinds(result)[0] == "drift"
    assert np.mean((result.predict(which="linear") - d.eta + 1) ** 2) < 0.02
    assert result.alpha is None or result.alpha == pytest.approx(1 / 8, rel=0.4)


def test_lasting_site_effects_are_not_regions():
    d, rng = panel(), np.random.default_rng(2)
    effect = rng.normal(0, 0.4, 100)
    d["y"] = rng.poisson(20 * np.exp(effect[d.site]))
    result = sf.fuse("y ~ varying(1)", d, family="poisson", **LATTICE).fit()
    assert kinds(result) == ["constant"]
    assert result.structure["site_sd"].iloc[0] == pytest.approx(effect.std(), rel=0.15)
    assert np.corrcoef(result.local_params["Intercept"], effect)[0, 1] > 0.95


@pytest.mark.parametrize("where", [{"coords": ("x", "y")}, {}])
def test_lip_cancer_in_scotland(shared, where):
    d = pd.read_csv(shared / "data/scotland.csv")
    graph = sf.Graph.from_edges(pd.read_csv(shared / "data/scotland_edges.csv"), ids=d.county)
    counts = {"family": "poisson", "exposure": "expected", "site": "county", "graph": graph}
    risk = np.exp(sf.fuse("cases ~ varying(1)", d, **counts, **where).fit().local_params)
    assert risk.loc["berwickshire", "Intercept"] > 1.5 > 0.5 > risk.loc["glasgow", "Intercept"]


@pytest.mark.parametrize(("name", "most"), [("cluster_m", 0.009), ("smooth_m", 0.09)])
def test_accuracy_on_li_and_sang(shared, name, most):
    errors = []
    for _, d in pd.read_csv(shared / f"data/li_sang/{name}.csv.gz").query("rep < 2").groupby("rep"):
        found = sf.fuse("y ~ varying(1 + x1 + x2)", d, **XY).fit().local_params.to_numpy()
        errors.append(np.mean((found - d[["b0", "b1", "b2"]].to_numpy()) ** 2))
    assert np.mean(errors) <= most


def test_given_regions_have_their_fields_estimated():
    d = world(1, 1.5)
    result = sf.fuse("y ~ z + smooth(1) + varying(x)", d, **XY).oracle({"x": "side"})
    assert kinds(result) == ["drift", "borders"]
    low, high = result.contrasts().iloc[0][["lower", "upper"]].abs().sort_values()
    assert low < 1.5 < high < low + 0.3


def test_too_few_sites_give_a_constant_and_a_note():
    d = world(3, n=8)
    result = sf.fuse("y ~ smooth(1)", d, errors="independent", **XY).fit()
    assert_allclose(result.local_params["Intercept"], d.y.mean())
    assert "drift cannot be told from noise" in " ".join(result.summary().extra_txt.split())


@pytest.mark.parametrize("y", ["0 * x", "0 * x + 3", "x + z", "x + (sx > 0.5)"])
def test_data_without_noise_are_fitted_exactly(y):
    d = world(n=150)
    d["y"] = d.x + (d.sx > 0.5) if "sx" in y else d.eval(y)
    result = sf.fuse(FORMULA, d, **XY).fit()
    assert_allclose(result.fittedvalues, d.y, atol=1e-6)
    assert kinds(result) == ["borders" if "sx" in y else "constant", "constant"]


def test_noise_on_a_small_map_is_seldom_called_structure():
    found = [
        kinds(sf.fuse("y ~ varying(1 + x)", world(n=25, seed=s), **XY).fit()) for s in range(20)
    ]
    assert found.count(["constant"] * 2) >= 17


@pytest.mark.filterwarnings("ignore:Nearly collinear")
def test_one_heavy_row_does_not_erase_a_border():
    d = world(0, 2.0, n=120).assign(w=1.0)
    d.loc[5, ["w", "y"]] = 1e5, d.y[5] - 0.4 * d.e[5]
    result = sf.fuse(FORMULA, d, weights="w", errors="independent", **XY).fit()
    assert kinds(result) == ["constant", "borders"]


def test_selection_under_robust_noise_has_the_selected_models_scale():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(40, 38))).add_prefix("v")
    formula = "y ~ " + sf.marker("local", list(d), intercept=True)
    d["y"] = 5 * d.v0 + 3 * d.v1 + rng.normal(0, 0.3, 40)
    model = sf.fuse(formula, d, graph=sf.Graph.chain(40), errors="robust")
    assert 0.04 < model.fit(sf.RegionSearch(select=True)).scale < 0.16


def test_separation_gives_a_warning_and_no_standard_error():
    d = world(n=80).eval("y = z > 0").astype({"y": int})
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = sf.fuse("y ~ z + varying(1)", d, family="binomial", **XY).fit()
    assert np.isnan(result.bse["z"])


def test_what_robust_noise_cannot_guard_gets_a_warning():
    d = world(n=80)
    with pytest.warns(sf.SpfuseWarning, match="x is 999 at index 7"):
        sf.fuse(FORMULA, d.assign(x=d.x.mask(d.index == 7, 999)), **XY).fit()
    with pytest.warns(sf.SpfuseWarning, match="y is 0 in 80% of the rows"):
        sf.fuse(FORMULA, d.assign(y=(d.y - d.y.quantile(0.8)).clip(0)), **XY).fit()


def test_sites_with_neither_edges_nor_locations_cannot_drift():
    graph = sf.Graph.from_edges([], ids=range(60))
    result = sf.fuse("y ~ smooth(1)", {"y": np.sin(np.arange(60) / 9)}, graph=graph).fit()
    assert kinds(result) == ["constant"]


def test_huge_counts_end():
    d = panel()
    d["y"] = np.random.default_rng(0).poisson(1e9 * np.exp(np.sin(d.site // 10 / 3)))
    result = sf.fuse("y ~ varying(1)", d, family="poisson", **LATTICE).fit()
    assert_allclose(result.fittedvalues, d.y, rtol=1e-3)


def test_a_callers_function_of_the_same_name_keeps_its_meaning():
    def smooth(values):
        return 2 * values

    result = sf.fuse("y ~ smooth(z) + local(x)", world(), **XY).fit()
    assert result.params["smooth(z)"] == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        ("y ~ varying(1, per=side)", {}, {}, "For per=, write local"),
        ("y ~ x + varying(x)", {}, {}, "both global and in"),
        (FORMULA, {"errors": "spatial"}, {}, "its field is the correlated noise"),
        ("side ~ local(1)", {"errors": "robust", "family": "binomial"}, {}, "for a Gaussian"),
        (FORMULA, {}, {"method": "lasso"}, "method='search'"),
        (FORMULA, {}, {"inference": "thinning"}, "Thinning is not available"),
        (FORMULA, {}, {"cov_type": "HC3"}, "models its noise itself"),
        (FORMULA, {}, {"method": sf.RegionSearch(select=True)}, "select the columns first"),
    ],
)
def test_refusals_give_the_remedy(formula, model, fit, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fuse(formula, world(n=50).astype({"side": int}), **XY, **model).fit(**fit)


def test_only_a_robust_fit_has_outliers():
    result = sf.fuse("y ~ z + local(1 + x)", world(0, 2), **XY).fit()
    assert kinds(result) == ["constant", "borders"]
    with pytest.raises(sf.InputError, match="errors='robust'"):
        _ = result.outliers
