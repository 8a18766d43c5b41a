"""The coefficient scan, against coefclust, statsmodels and brute force."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spfuse as sf
from spfuse._scan.regression.statistics import Hypothesis

PLACE = {"site": "site", "coords": ("sx", "sy")}


def random_table(seed, n_sites=14, most_rows=3):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(n_sites), rng.integers(1, most_rows + 1, n_sites))
    points = rng.random((n_sites, 2))
    data = pd.DataFrame(rng.normal(size=(len(site), 4)), columns=["y", "x1", "x2", "z"])
    weights = rng.uniform(0.3, 3, len(site))
    return data.assign(site=site, sx=points[site, 0], sy=points[site, 1], w=weights)


def circles(data, radius):
    points = data.groupby("site")[["sx", "sy"]].first()
    distance = np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=2)
    return {frozenset(points.index[row <= r]) for row in distance for r in row[row <= radius]}


def brute_force(data, y, varying, adjusters, windows, first, width):
    """Each testable window's F, from two weighted regressions."""
    root = np.sqrt(data["w"].to_numpy())
    x = sm.add_constant(data[varying].to_numpy()) * root[:, None]
    null = np.column_stack([x, data[adjusters].to_numpy() * root[:, None]])
    found = {}
    for window in windows:
        inside = x * data["site"].isin(window).to_numpy()[:, None]
        small, large = (np.column_stack([null, inside[:, :k]]) for k in (first, width))
        if np.linalg.matrix_rank(large, 1e-9) == large.shape[1]:
            rss = [np.linalg.lstsq(a, y * root, rcond=None)[1][0] for a in (small, large)]
            found[window] = (rss[0] - rss[1]) / (width - first) / rss[1] * (len(y) - large.shape[1])
    return found


def two_clusters(seed=0, second=(0.74, 0.74)):
    return sf.simulate.circular_clusters(
        centers=[(0.3, 0.3), second], effects=[(2, 2), (2, 0)], seed=seed
    )


@pytest.mark.parametrize(
    ("stages", "mode", "key"),
    [(1, "simultaneous", "first_F_simultaneous"), (2, "two_stage", "first_F_slope_stage")],
)
def test_coefclust_is_reproduced(shared, stages, mode, key):
    answer = json.loads((shared / "reference" / "coefclust_southeast.json").read_text())
    data = pd.read_csv(shared / "data" / "southeast_counties.csv")
    model = sf.scan("y ~ x", data, site="FIPS", lonlat=("long", "lat"), max_radius=300)
    result = model.fit(stages=stages)
    found = result.clusters[result.clusters["significant"]]
    expected = pd.DataFrame(answer[mode]["clusters"])
    assert [sorted(members) for members in found["members"]] == expected["members"].tolist()
    assert found["center"].tolist() == expected["center_fips"].tolist()
    np.testing.assert_allclose(found["radius"], expected["radius_km"], rtol=1e-6)
    assert found["statistic"].iloc[0] == pytest.approx(answer[key], rel=1e-8)  # its last digit
    coefficients = list(answer[mode]["coefficients"].values())
    np.testing.assert_allclose(result.sequential_params, coefficients, atol=1e-6)
    assert not result.clusters["significant"].iloc[-1]


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.integers(1, 2), st.booleans(), st.integers(1, 3))
def test_every_statistic_matches_brute_force(seed, n_slopes, adjusted, most_rows):
    data = random_table(seed, most_rows=most_rows)
    varying, adjusters, p = ["x1", "x2"][:n_slopes], ["z"] * adjusted, n_slopes + 1
    formula = "y ~ " + " + ".join(varying)
    model = sf.scan(formula, data, **PLACE, max_radius=0.4, weights="w", adjust=adjusters)
    engine, rows = model._regressions, model._rows
    windows = [frozenset(engine.windows.members(w)) for w in range(engine.windows.n_windows)]
    assert set(windows) == circles(data, 0.4)
    residual = engine.residual(rows.y * rows.root_weight)
    scores = np.zeros((14, p, 1))
    np.add.at(scores[..., 0], rows.site, engine.basis[:, :p] * residual[:, None])
    for first, width in [(0, p), (1, p), (0, 1)]:
        test = Hypothesis("", first, width)
        expected = brute_force(data, data["y"], varying, adjusters, windows, first, width)
        allowed = ~np.logical_or(*engine.untestable(test))
        assert [w for w, ok in zip(windows, allowed, strict=True) if ok] == list(expected)
        found = engine.statistics(residual, test)[allowed]
        np.testing.assert_allclose(found, list(expected.values()), rtol=1e-6, atol=1e-8)
        largest = engine.maxima(scores / np.linalg.norm(residual), test, allowed)
        assert largest[0] == pytest.approx(max(expected.values()), rel=1e-6)


@pytest.mark.parametrize("overlap", [True, False])
def test_the_sequence_matches_brute_force(overlap):
    data = random_table(3, n_sites=25)
    model = sf.scan("y ~ x1", data, **PLACE, max_radius=0.3, weights="w", adjust="z")
    result = model.fit(n_sim=999, alpha=0.999, max_clusters=2, overlap=overlap)
    windows, y = circles(data, 0.3), data["y"].to_numpy()
    x = sm.add_constant(data[["x1", "z"]].to_numpy())
    assert len(result.clusters) == 2
    for members, statistic in zip(*result.clusters[["members", "statistic"]].T.values, strict=True):
        expected = brute_force(data, y, ["x1"], ["z"], windows, 0, 2)
        best = max(expected, key=expected.get)
        assert (set(members), statistic) == (best, pytest.approx(expected[best]))
        inside = x[:, :2] * data["site"].isin(best).to_numpy()[:, None]
        y = y - inside @ sm.WLS(y, np.column_stack([x, inside]), data["w"]).fit().params[-2:]
        windows = {w for w in windows if w != best and (overlap or not w & best)}


@pytest.mark.parametrize(("first", "width"), [(0, 3), (1, 3), (0, 1)])
def test_replicates_of_one_window_follow_the_f_distribution(first, width):
    data = random_table(1, n_sites=10)
    model = sf.scan("y ~ x1 + x2", data, **PLACE, zones=[[0, 1, 2, 3]], weights="w", adjust="z")
    engine, test = model._regressions, Hypothesis("", first, width)
    scores = engine.null_scores(np.random.default_rng(0), 20_000)
    drawn = engine.maxima(scores, test, np.ones(1, bool))
    assert stats.kstest(drawn, stats.f(width - first, len(data) - 4 - width).cdf).pvalue > 0.001


def test_two_stages_tell_slopes_from_intercepts_and_the_refit_is_wls():
    sim = two_clusters()
    data = sim.data.assign(w=np.linspace(1, 2, 625), z=np.cos(np.arange(625)))
    model = sf.scan("y ~ x", data, **PLACE, max_radius=0.2, weights="w", adjust="z")
    result = model.fit(stages=2, n_sim=199, alpha=0.005)
    found = result.clusters[result.clusters["significant"]]
    assert found["stage"].tolist() == [1, 2]
    one, two = (data["site"].isin(members) for members in found["members"])
    assert (one | two).tolist() == (sim.truth["Intercept"] > 0).tolist()
    design = np.column_stack([np.ones(625), data["x"], data["z"], one, one * data["x"], two])
    expected = sm.WLS(data["y"], design, data["w"]).fit()
    np.testing.assert_allclose(result.params, expected.params)
    np.testing.assert_allclose(result.bse, expected.bse)
    np.testing.assert_allclose(result.fittedvalues, expected.fittedvalues)
    np.testing.assert_allclose(result.resid, expected.resid)
    np.testing.assert_allclose(result.local_params, sim.truth, atol=0.6)
    assert "cluster 1" in str(result.summary())
    assert result.plot() is not None
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).params, result.params)


def test_clusters_overlap_only_if_allowed():
    model = sf.scan("y ~ x", two_clusters(second=(0.42, 0.42)).data, **PLACE, max_radius=0.2)
    for overlap in (True, False):
        sites = model.fit(n_sim=99, overlap=overlap).clusters["members"].explode()
        assert sites.duplicated().any() == overlap


def test_threads_row_order_and_units_leave_no_trace():
    data = random_table(5, n_sites=40)
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e6 * d.y + 1e8 - d.x1)
    other["x1"] = other["x1"] * 1e-5 + 1
    before = other.copy()
    one = sf.scan("y ~ x1", data, **PLACE, max_radius=0.3).fit(stages=2).clusters
    two = sf.scan("y ~ x1", other, **PLACE, max_radius=0.3).fit(stages=2, n_jobs=2).clusters
    pd.testing.assert_frame_equal(one, two, rtol=1e-6)
    pd.testing.assert_frame_equal(other, before)


def test_small_and_collinear_windows_are_counted():
    data = random_table(0, n_sites=12, most_rows=1)
    data.loc[:2, "x1"] = 0.5
    zones = [[5], [0, 1, 2], [4, 5, 6], list(range(11))]
    result = sf.scan("y ~ x1", data, **PLACE, zones=zones).fit(n_sim=99)
    assert result.skipped.loc[1].to_dict() == {"too_small": 2, "collinear": 1}
    assert list(result.clusters["members"].iloc[0]) == [4, 5, 6]


def test_a_cluster_without_noise_ends_the_search():
    sim = sf.simulate.circular_clusters(size=11, radius=0.2, sigma=0)
    with pytest.warns(sf.SpfuseWarning, match="exactly"):
        result = sf.scan("y ~ x", sim.data, **PLACE, max_radius=0.35).fit(n_sim=99)
    assert result.clusters["significant"].all()


def test_missing_rows_are_dropped_aloud():
    data = random_table(2)
    data.loc[3, "x1"] = np.nan
    with pytest.warns(sf.SpfuseWarning, match="Dropped 1 of"):
        result = sf.scan("y ~ x1", data, **PLACE, max_radius=0.4).fit(n_sim=99)
    assert result.resid.index.equals(data.index.drop(3))


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("y ~ local(x1)", {}, {}, "marker"),
        ("y ~ 0", {}, {}, "no term"),
        ("y ~ x1", {"adjust": "x1"}, {}, "both"),
        ("y ~ x1", {"adjust": 3}, {}, "adjust"),
        ("y ~ x1", {"adjust": ["nope"]}, {}, "nope"),
        ("y ~ x1", {"adjust": "C(site)"}, {}, "collinear"),
        ("y ~ x1 + I(2 * x1)", {}, {}, "collinear"),
        ("I(2 * x1) ~ x1", {}, {}, "exactly"),
        ("y ~ x1", {"weights": "z"}, {}, "positive"),
        ("y ~ x1", {"max_radius": 1e-6}, {}, "radius"),
        ("y ~ 1", {}, {"stages": 2}, "slope"),
        ("y ~ 0 + x1", {}, {"stages": 2}, "intercept"),
        ("y ~ x1", {}, {"stages": 3}, "stages"),
        ("y ~ x1", {}, {"alpha": 5}, "alpha"),
        ("y ~ x1", {}, {"overlap": "no"}, "overlap"),
        ("y ~ x1", {}, {"max_clusters": 0}, "max_clusters"),
        ("y ~ x1", {}, {"n_sim": -1}, "n_sim"),
    ],
)
def test_bad_input(formula, options, fit, message):
    with pytest.raises(sf.InputError, match=message):
        sf.scan(formula, random_table(0), **PLACE, **{"max_radius": 0.4, **options}).fit(**fit)


@pytest.mark.parametrize(
    ("center", "cells"), [((0.5, 0.5), 29), ((0.5, 0.02), 18), ((0.02,) * 2, 11)]
)
def test_the_papers_clusters_have_the_papers_sizes(center, cells):
    assert sf.simulate.circular_clusters(centers=center).truth["x"].sum() == cells


@pytest.mark.parametrize("shape", ["ellipse", "square", "flexible"])
def test_other_shapes_report_their_own_f(shape):
    data = random_table(7, n_sites=20).assign(g=lambda d: np.arange(len(d)) % 3)
    model = sf.scan("y ~ x1", data, **PLACE, max_sites=5, shape=shape, weights="w", adjust="C(g)")
    best = model.fit(n_sim=19).clusters.iloc[0]
    data = data.assign(g1=1.0 * (data.g == 1), g2=1.0 * (data.g == 2))
    windows = model._regressions.windows
    sets = [frozenset(windows.members(w)) for w in range(windows.n_windows)]
    expected = brute_force(data, data["y"], ["x1"], ["g1", "g2"], sets, 0, 2)
    assert best["statistic"] == pytest.approx(max(expected.values()))


def test_a_cluster_that_others_add_up_to_has_no_joint_estimate():
    data = random_table(0, n_sites=40)
    data["y"] = 0.01 * data["y"] + 10 * (data.site < 5) + 12 * data.site.between(5, 9)
    zones = [range(5), range(5, 10), range(10)]
    result = sf.scan("y ~ 1", data, **PLACE, zones=zones).fit(n_sim=99)
    assert result.params.isna().tolist() == [False, False, False, True]
    np.testing.assert_allclose(
        result.local_params["Intercept"], [10] * 5 + [12] * 5 + [0] * 30, atol=0.02
    )
