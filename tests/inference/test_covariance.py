"""Robust covariances against statsmodels and brute force, and contrasts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod
from scipy.sparse.csgraph import shortest_path
from statsmodels.stats.multitest import multipletests

import spfuse as sf

SIDE = 12
FORMULA = "y ~ z + local(1 + x)"
KINDS = ["HC0", "HC1", "HC2", "HC3", "cluster"]


def lattice(repeats=1, seed=0, family="gaussian"):
    """Three strips with their own slopes, and noise that grows with x."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(SIDE**2), repeats))
    n = len(site)
    data = pd.DataFrame({"site": site, "u": site % SIDE, "v": site // SIDE})
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), w=rng.uniform(0.5, 2, n))
    data = data.assign(strip=np.digitize(data.u, [5, 9]), size=rng.integers(5, 30, n))
    data = data.assign(team=rng.integers(0, 40, n), year=rng.integers(0, 12, n))
    eta = 0.3 * data.z + (data.strip - 1) * 0.6 * data.x
    data["y"] = {
        "gaussian": lambda: 4 * eta + rng.normal(size=n) * (0.5 + 0.3 * data.x.abs()),
        "binomial": lambda: rng.binomial(data["size"], 1 / (1 + np.exp(-eta))),
    }.get(family, lambda: rng.poisson(data["size"] * np.exp(eta) * rng.gamma(4, 0.1, n)))()
    return data


def model(data, formula=FORMULA, **options):
    return sf.fuse(formula, data, site="site", graph=sf.Graph.lattice(SIDE, SIDE), **options)


def dense(data):
    strips = np.eye(3)[data.strip]
    return np.column_stack([data.z, strips, strips * data.x.to_numpy()[:, None]])


def request(kind, data=None):
    groups = "team" if data is None else data.team.to_numpy()
    return {"cov_type": kind, "cov_kwds": {"groups": groups} if kind == "cluster" else None}


def assert_same(ours, theirs):
    scale = np.outer(theirs.bse, theirs.bse)
    np.testing.assert_allclose(ours.cov_params() / scale, theirs.cov_params() / scale, atol=1e-8)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, atol=1e-8)
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), atol=1e-8)


def sandwich(x, resid, weight):
    bread, scores = np.linalg.inv(x.T @ x), x * np.asarray(resid)[:, None]
    return bread @ scores.T @ weight @ scores @ bread


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares_matches_statsmodels(kind, weights):
    data = lattice(2)
    ours = model(data, weights=weights).oracle("strip", **request(kind))
    theirs = sm.WLS(data.y, dense(data), data.w if weights else 1.0).fit(**request(kind, data))
    assert_same(ours, theirs)
    assert_same(ours, ours.to_statsmodels())
    assert kind in str(ours.summary())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_counts_match_statsmodels(kind, family):
    data = lattice(2, family=family)
    ours = model(data, family=family, exposure="size").oracle("strip", **request(kind))
    if family == "binomial":
        glm = sm.GLM(np.c_[data.y, data["size"] - data.y], dense(data), sm.families.Binomial())
    else:
        law = sm.families.NegativeBinomial(alpha=ours.alpha) if ours.alpha else None
        size = data["size"].to_numpy()  # statsmodels 0.14 has no sandwich with a Series here
        glm = sm.GLM(data.y, dense(data), law or sm.families.Poisson(), exposure=size)
    assert_same(ours, glm.fit(tol=1e-13, tol_criterion="params", **request(kind, data)))


@pytest.mark.parametrize("options", [{"use_t": True}, {"use_correction": False}])
def test_clusters_are_the_sites_by_default(options):
    data = lattice(3)
    ours = model(data).oracle("strip", cov_type="cluster", cov_kwds=options)
    keywords = {"groups": data.site, "use_correction": "use_t" in options}
    theirs = sm.OLS(data.y, dense(data)).fit(
        cov_type="cluster", cov_kwds=keywords, use_t="use_t" in options
    )
    assert_same(ours, theirs)
    test = np.eye(7)[[4, 6]]
    expected = theirs.wald_test(test, use_f=True, scalar=True)
    assert ours.wald_test(test, use_f=True).pvalue == pytest.approx(expected.pvalue, rel=1e-6)
    assert_same(pickle.loads(pickle.dumps(ours)), theirs)


def test_groups_follow_the_rows_that_are_kept():
    data = lattice(2)
    data.loc[[3, 50], "x"] = np.nan
    kept = data.dropna()
    with pytest.warns(sf.SpfuseWarning, match="Dropped"):
        fitted = model(data)
    theirs = sm.OLS(kept.y, dense(kept)).fit(**request("cluster", kept))
    for groups in (list(data.team), kept.team.to_numpy(), data.team[::-1].astype(str)):
        assert_same(fitted.oracle("strip", cov_type="cluster", cov_kwds={"groups": groups}), theirs)


@pytest.mark.parametrize("kind", ["HC3", "cluster"])
def test_a_trend_has_robust_errors_at_each_time(kind):
    data = lattice(4).assign(year=lambda d: 1990 + 5 * d.year)
    fitted = model(data, "y ~ z + local(1 + x) + trend(year)")
    ours = fitted.oracle({"Intercept": "strip", "x": "strip", "year": [2015]}, **request(kind))

    def hinges(t):
        return np.column_stack([np.minimum(t, 2015) - 1990, np.maximum(t - 2015, 0)])

    theirs = sm.OLS(data.y, np.c_[dense(data), hinges(data.year)]).fit(**request(kind, data))
    assert_same(ours, theirs)
    curve = hinges(ours.effects["year"].index.to_numpy())
    variance = np.diag(curve @ theirs.cov_params().to_numpy()[7:, 7:] @ curve.T)
    np.testing.assert_allclose(ours.effects["year"].std_err, np.sqrt(variance), atol=1e-10)


def test_centred_maps_match_statsmodels():
    data = lattice(6).assign(year=lambda d: d.year % 2)
    fitted = model(data, "y ~ z + steps(year) + local(1, per=year)")
    ours = fitted.oracle({"Intercept": "strip"}, cov_type="HC2")
    theirs = ours.to_statsmodels()
    np.testing.assert_allclose(ours.bse[theirs.bse.index], theirs.bse, rtol=1e-8)
    assert len(ours.contrasts()) == 1 + 2 * 2


def test_shade_is_robust_under_its_own_weights():
    data = lattice(8).sample(frac=0.8, random_state=0)
    result = model(data, "y ~ z + regimes(0 + x)").fit("shade", cov_type="HC1")
    region = np.eye(result.regions.x.max() + 1)[result.regions.x[data.site]]
    x = np.column_stack([np.ones(len(data)), data.z, region * data.x.to_numpy()[:, None]])
    theirs = sm.WLS(data.y, x, 1 / data.groupby("site").y.transform("size")).fit(cov_type="HC1")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In effect, fewer than")
        np.testing.assert_allclose(result.bse, theirs.bse, rtol=1e-8)


def test_spatial_errors_are_robust_once_whitened():
    data = lattice().sort_values("site")
    ours = model(data, errors="spatial").oracle("strip", cov_type="HC3")
    links = sf.Graph.lattice(SIDE, SIDE).to_sparse().toarray()
    whiten = np.eye(len(data)) - ours.rho * links / links.sum(axis=1, keepdims=True)
    assert_same(ours, sm.OLS(whiten @ data.y, whiten @ dense(data)).fit(cov_type="HC3"))


@pytest.mark.parametrize("kind", ["HC1", "cluster"])
def test_a_thinned_fit_is_robust_on_the_part_held_back(kind):
    result = model(lattice(4)).fit(inference="thinning", **request(kind))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In effect, fewer than")
        assert_same(result, result.to_statsmodels())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(1.0, 2.3), st.sampled_from(["bartlett", "uniform"]))
def test_conley_matches_brute_force_on_a_plane(seed, cutoff, kernel):
    data = lattice(2, seed)
    keywords = {"cutoff": cutoff, "kernel": kernel}
    ours = model(data, coords=("u", "v")).oracle("strip", cov_type="conley", cov_kwds=keywords)
    u, v = data.u.to_numpy(), data.v.to_numpy()
    distance = np.hypot(u[:, None] - u, v[:, None] - v)
    weight = distance <= cutoff if kernel == "uniform" else np.maximum(1 - distance / cutoff, 0)
    expected = sandwich(dense(data), ours.resid, weight)
    positive = np.diag(expected) > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SpfuseWarning)
        found = ours.cov_params().to_numpy()
    np.testing.assert_allclose(found[positive][:, positive], expected[positive][:, positive], 1e-8)
    assert np.isnan(found[~positive]).all()


def test_conley_measures_km_on_the_globe():
    data = lattice(family="poisson").assign(
        lon=lambda d: (d.u + 355) % 360 - 180, lat=lambda d: d.v + 50
    )
    fitted = model(data, lonlat=("lon", "lat"), family="poisson", exposure="size")
    ours = fitted.oracle("strip", cov_type="conley", cov_kwds={"cutoff": 180})
    i, j = np.indices((len(data),) * 2).reshape(2, -1)
    lon, lat = data.lon.to_numpy(), data.lat.to_numpy()
    km = Geod(ellps="WGS84").inv(lon[i], lat[i], lon[j], lat[j])[2].reshape(len(data), -1) / 1000
    x = dense(data) * np.sqrt(ours.fittedvalues.to_numpy())[:, None]
    expected = sandwich(x, ours.resid_pearson, np.maximum(1 - km / 180, 0))
    np.testing.assert_allclose(ours.cov_params(), expected, atol=1e-10)
    assert "within 180 km" in " ".join(str(ours.summary()).split())


def test_conley_counts_steps_without_locations():
    data, links = lattice(2), sf.Graph.lattice(SIDE, SIDE).to_sparse()
    data = data[data.site % 7 > 0]
    graph = sf.Graph.from_edges(np.transpose(links.nonzero()))
    fitted = sf.fuse(FORMULA, data, site="site", graph=graph)
    ours = fitted.oracle("strip", cov_type="conley", cov_kwds={"cutoff": 2})
    steps = shortest_path(links.toarray(), unweighted=True)[data.site][:, data.site]
    expected = sandwich(dense(data), ours.resid, np.maximum(1 - steps / 3, 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In effect, fewer than")
        np.testing.assert_allclose(ours.cov_params(), expected, atol=1e-10)
        assert "steps on the" in " ".join(
            str(fitted.oracle("strip", cov_type="conley").summary()).split()
        )


def test_a_negative_variance_is_never_silent():
    data = lattice().assign(y=lambda d: (-1.0) ** (d.u + d.v), strip=0)
    keywords = {"cutoff": 1, "kernel": "uniform"}
    fitted = model(data, "y ~ local(1)", coords=("u", "v"))
    result = fitted.oracle("strip", cov_type="conley", cov_kwds=keywords)
    with pytest.warns(sf.SpfuseWarning, match="negative"):
        assert result.bse.isna().all()


@pytest.mark.parametrize("kind", ["HC0", "HC3"])
@pytest.mark.parametrize("formula", ["y ~ local(1)", "y ~ z + local(1)"])
def test_a_region_of_one_row_is_flagged(kind, formula):
    data = lattice().assign(strip=lambda d: np.where(d.site == 0, 3, d.strip))
    result = model(data, formula).oracle("strip", cov_type=kind)
    with pytest.warns(sf.SpfuseWarning, match=r"'Intercept\[3\]'"):
        error = result.bse
    assert np.isnan(error["Intercept[3]"]) == (kind == "HC3" or "z" not in formula)
    assert error.drop("Intercept[3]").notna().all()
    assert "Intercept[3] (?)" in str(result.summary())


def test_a_region_within_few_clusters_keeps_its_number_and_is_flagged():
    data = lattice(2).assign(team=lambda d: np.where(d.strip == 2, 100 + d.v // 6, d.team))
    result = model(data).oracle("strip", **request("cluster"))
    with pytest.warns(sf.SpfuseWarning, match=r"5 clusters bear on 'Intercept\[2\]', 'x\[2\]'\."):
        assert_same(result, sm.OLS(data.y, dense(data)).fit(**request("cluster", data)))
    with pytest.warns(sf.SpfuseWarning, match="only 1 of the 2 directions"):
        flat = model(data, "y ~ local(1 + x)").oracle("strip", **request("cluster"))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "In effect, fewer than")
            assert flat.bse.notna().all()
        assert np.isnan(flat.wald_test("Intercept[2] = 0, x[2] = 0").pvalue)


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        ("HC4", None, "cov_type must be 'nonrobust', 'HC0', .* but got 'HC4'"),
        ("quasi", None, "cov_type must be"),
        ("nonrobust", {"groups": "team"}, "takes no cov_kwds"),
        ("HC1", "team", "must be a dict"),
        ("HC1", {"use_t": "yes"}, "True or False"),
        ("cluster", None, "needs cov_kwds"),
        ("cluster", {"group": "team"}, "but got 'group'"),
        ("cluster", {"groups": "county"}, "'county'"),
        ("cluster", {"groups": "strip"}, "too few clusters .*: 3"),
        ("cluster", {"groups": [1, 2]}, "each of the 144 rows"),
        ("cluster", {"groups": [None, *range(143)]}, "missing .* at index 0"),
        ("cluster", {"groups": pd.Series([1, 2], ["a", "b"])}, "does not match"),
        ("conley", {"cutoff": -1}, "positive distance"),
        ("conley", {"cutoff": 1000}, "shorter cutoff"),
        ("conley", {"kernel": "gauss"}, "'bartlett' or 'uniform'"),
    ],
)
def test_bad_requests(kind, keywords, message):
    with pytest.raises(sf.InputError, match=message):
        model(lattice(), coords=("u", "v")).fit(cov_type=kind, cov_kwds=keywords)


@pytest.mark.parametrize("kind", ["nonrobust", "HC3"])
def test_contrasts_of_neighbouring_regions_match_statsmodels(kind):
    data = lattice(2)
    table = model(data).oracle("strip", cov_type=kind).contrasts(alpha=0.1, adjust="fdr_bh")
    assert list(table.index[2:]) == ["x[1] - x[0]", "x[2] - x[1]"]  # the outer strips do not touch
    assert list(table.term) == ["Intercept"] * 2 + ["x"] * 2
    matrix = np.diff(np.eye(7), axis=0)[[1, 2, 4, 5]]
    theirs = sm.OLS(data.y, dense(data)).fit(cov_type=kind).t_test(matrix)
    adjusted = multipletests(theirs.pvalue, method="fdr_bh")[1]
    expected = np.c_[theirs.effect, theirs.sd, theirs.conf_int(0.1), theirs.pvalue, adjusted]
    np.testing.assert_allclose(table.drop(columns="term"), expected, atol=1e-9)


def test_contrasts_of_segments_pieces_and_levels():
    data = lattice(3).assign(wall=lambda d: np.array(list("abcd"))[d.team % 4], week=lambda d: d.v)
    result = sf.fuse("y ~ steps(year) + trend(week) + levels(wall)", data).oracle(
        {"year": [4, 8], "week": [6], "wall": [["b", "d"]]}
    )
    table = result.contrasts()
    assert table.term.value_counts().to_dict() == {"wall": 3, "year": 2, "week": 1}
    assert table.difference["year[4] - year[0]"] == result.params["year[4]"]
    for name in ("year[8] - year[4]", "week.slope[6] - week.slope[0]", "wall[c] - wall[b, d]"):
        assert table.pvalue[name] == pytest.approx(float(result.t_test(f"{name} = 0").pvalue))
    assert "--  " not in str(result.summary())


def test_differences_that_were_searched_for_are_not_passed_off_as_tested():
    data = lattice(3).assign(y=lambda d: d.y + 4 * (d.year > 5))
    fitted = model(data, "y ~ z + local(x) + steps(year)")
    searched, thinned = fitted.fit(), fitted.fit(inference="thinning")
    with pytest.warns(sf.SpfuseWarning, match="inference='thinning'"):
        searched.contrasts()
    assert thinned.contrasts().pvalue_adjusted["year[6] - year[0]"] < 1e-6
    for result, dashes in ((searched, 2), (thinned, 0)):
        row = next(r for r in str(result.summary()).splitlines() if r.startswith("year[6]"))
        assert row.split().count("--") == dashes


def test_contrasts_of_one_region_and_bad_options():
    fitted = model(lattice().assign(strip=0))
    assert fitted.oracle("strip").contrasts().shape == (0, 7)
    with pytest.raises(sf.InputError, match="adjust must be"):
        fitted.oracle("strip").contrasts(adjust="tukey")
    with pytest.raises(sf.InputError, match="alpha must be"):
        fitted.oracle("strip").contrasts(alpha=95)
    with pytest.raises(sf.InputError, match=r"refit\(\)"):
        fitted.fit(sf.FusedLasso(lam=1.0)).contrasts()
