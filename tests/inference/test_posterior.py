"""What a posterior offers, against closed forms, statsmodels, ArviZ and its own raw draws."""

import pickle
import tracemalloc
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import spfuse as sf
from spfuse._inference.posterior.convergence import rhat_and_ess
from spfuse._inference.posterior.kernels.uniform import normal, seeded, uniform

XY = ("sx", "sy")


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pytest.importorskip("arviz")


def points(n=250, seed=0):
    """A drifting intercept, and a slope that jumps."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), [f"p{i}" for i in range(n)], XY)
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n))
    data["b0"], data["b1"] = np.sin(4 * data["sx"]) + data["sy"], 1 + 2.0 * (data["sy"] > 0.5)
    data["mu"] = data["b0"] + data["b1"] * data["x"] - data["z"]
    return data.assign(y=data["mu"] + rng.normal(0, 0.4, n))


def areas(side=7, periods=1, seed=0):
    graph, rng = sf.Graph.lattice(side, side), np.random.default_rng(seed)
    node, t = np.tile(np.arange(side**2), periods), np.repeat(np.arange(periods), side**2)
    data = pd.DataFrame({"site": graph.ids[node], "t": t, "east": node % side > side // 2})
    data = data.assign(n=rng.integers(40, 200, len(t)), x=rng.normal(size=len(t)))
    data["job"] = rng.choice(["a", "b", "c"], len(t))
    data["eta"] = 0.8 * data["east"] + 0.6 * (t >= 3)
    data["cases"] = rng.binomial(data["n"], special.expit(data["eta"] - 2.5))
    return data.assign(y=data["eta"] + rng.normal(0, 0.3, len(t))), {"site": "site", "graph": graph}


@pytest.fixture(scope="module")
def mixed():
    data = points()
    result = sf.fuse("y ~ z + varying(1 + x)", data, coords=XY).fit()
    return data, result, result.posterior()


@pytest.fixture(scope="module")
def counts():
    data, place = areas()
    result = sf.fuse("cases ~ varying(1)", data, **place, family="poisson", exposure="n").fit()
    return data.set_index("site"), result, result.posterior(600)


def raw(posterior):
    """(draws, sites, columns), in the order of ``local_params``."""
    sites = posterior._sites
    return sites.linear(sites.fit.design.sites.shown)


def test_it_covers_the_truth_and_finds_the_border(mixed):
    data, result, posterior = mixed
    low, high = posterior.interval()
    for table in low, high, posterior.mean, posterior.sd, posterior.exceedance(0):
        assert table.index.equals(result.local_params.index)
        assert table.columns.equals(result.local_params.columns)
    truth = data[["b0", "b1"]].to_numpy()
    assert ((low <= truth) & (truth <= high)).mean().min() > 0.88
    assert (high - low).median().max() < 0.6
    ends = [data["b1"][posterior.borders.index.get_level_values(i)].to_numpy() for i in (0, 1)]
    on = ends[0] != ends[1]
    assert posterior.borders["x"][on].mean() > 0.6
    assert posterior.borders["x"][~on].mean() < 0.03
    assert posterior.n_regions.idxmax().tolist() == [1, 2]
    np.testing.assert_allclose(posterior.n_regions.sum(), 1)
    table = posterior.parameters()
    assert table.loc["z", "lower"] < -1 < table.loc["z", "upper"]
    assert table.loc["noise: scale", "mean"] == pytest.approx(0.4, rel=0.15)
    assert table.loc["Intercept: drift sd", "lower"] > 0.2


def test_given_regions_have_the_intervals_of_least_squares():
    data, place = areas(periods=2)
    result = sf.fuse("y ~ x + local(1)", data, **place).oracle(data.groupby("site")["east"].first())
    posterior = result.posterior(4000)
    ols = smf.ols("y ~ 0 + east + x", data).fit()
    assert set(posterior.borders["Intercept"]) == {0.0, 1.0}
    table = posterior.parameters().loc["x", ["lower", "upper"]]
    np.testing.assert_allclose(table, ols.conf_int().loc["x"], atol=0.15 * ols.bse["x"])

    new = data.iloc[[3, 6, 20]].assign(x=[0.0, 5.0, -9.0])
    ours = result.get_prediction(new, posterior=posterior).summary_frame(0.1)
    theirs = ols.get_prediction(new).summary_frame(0.1)
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours["mean"], theirs["mean"])
    np.testing.assert_allclose(ours["mean_se"], theirs["mean_se"], rtol=0.05)
    np.testing.assert_allclose(ours, theirs, atol=0.03)


def test_given_regions_stay_whole_beside_a_field():
    data, place = areas(periods=2)
    scattered = data.groupby("site")["job"].first()
    posterior = sf.fuse("y ~ varying(1)", data, **place).oracle(scattered).posterior(400)
    assert posterior.n_regions["Intercept"].to_dict() == {3: 1.0}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(level=st.floats(0.05, 0.99), value=st.floats(-1, 4), seed=st.integers(0, 99))
def test_summaries_are_those_of_the_draws(mixed, level, value, seed):
    data, _, posterior = mixed
    draws, tails = raw(posterior), [(1 - level) / 2, (1 + level) / 2]
    np.testing.assert_allclose(posterior.interval(level), np.quantile(draws, tails, axis=0))
    np.testing.assert_allclose(posterior.exceedance(value), (draws > value).mean(axis=0))
    weights = pd.Series(np.random.default_rng(seed).normal(size=len(data)), data.index)
    total = np.einsum("i,dic->dc", weights, draws)
    table = posterior.contrast(weights.sample(frac=1, random_state=seed), level=level)
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(total, tails, axis=0))


def test_averages_and_contrasts(mixed):
    data, _, posterior = mixed
    north = data["sy"] > 0.5
    average = posterior.average(data.index[north])
    np.testing.assert_allclose(average["mean"], posterior.mean[north].mean())
    pd.testing.assert_frame_equal(average, posterior.average(north))
    pd.testing.assert_frame_equal(average, posterior.average(north.to_numpy()))
    assert (average["sd"] < posterior.sd[north].mean()).all()
    contrast = posterior.contrast(north)
    pd.testing.assert_frame_equal(contrast, posterior.contrast(north, ~north))
    assert abs(contrast.loc["x", "mean"] - 2) < 3 * contrast.loc["x", "sd"] < 0.3
    assert contrast.loc["x", "positive"] == 1
    np.testing.assert_allclose(posterior.average("p7")["mean"], posterior.mean.loc["p7"])
    np.testing.assert_allclose(posterior.relative().average()["sd"], 0, atol=1e-12)


def test_rates_and_relative_risks(counts):
    data, _, posterior = counts
    rate, exposure = np.exp(raw(posterior)[:, :, 0]), data["n"][posterior.mean.index].to_numpy()
    np.testing.assert_allclose(posterior.rates(1000).mean["Intercept"], 1000 * rate.mean(axis=0))
    risk = rate / (rate @ exposure / exposure.sum())[:, None]
    np.testing.assert_allclose(posterior.relative().mean["Intercept"], risk.mean(axis=0))
    above = posterior.exceedance()["Intercept"]
    np.testing.assert_allclose(above, (risk > 1).mean(axis=0))
    np.testing.assert_allclose(above, posterior.relative().exceedance(1)["Intercept"])
    assert above[data["east"]].min() > 0.5 > above[~data["east"]].max()
    overall = posterior.rates().average(data["n"]).loc["Intercept"]
    assert overall["lower"] < data["cases"].sum() / data["n"].sum() < overall["upper"]


def test_an_offset_is_as_good_as_an_exposure(counts):
    data, result, posterior = counts
    own = data.assign(log_n=np.log(data["n"])).reset_index()
    place = {"site": "site", "graph": result.graph, "family": "poisson"}
    other = sf.fuse("cases ~ varying(1)", own, **place, offset="log_n").fit().posterior(600)
    whole = other.relative().average(data["n"]).loc["Intercept", ["lower", "upper"]]
    np.testing.assert_allclose(whole, 1)
    np.testing.assert_allclose(other.exceedance(), posterior.exceedance(), atol=0.15)


def test_a_region_without_cases_has_the_bound_of_the_rule_of_three():
    data, place = areas()
    data["cases"] = np.random.default_rng(0).poisson(200 * data["east"])
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = sf.fuse("cases ~ local(1)", data, **place, family="poisson").fit()
    upper = result.posterior().rates().average(data["site"][~data["east"]])["upper"].item()
    assert 0.5 < upper * (~data["east"]).sum() < 4


def test_whole_numbers_are_never_taken_for_the_wrong_sites():
    data, place = areas()
    data = data.sample(frac=1, random_state=0)
    for index in pd.RangeIndex(49), pd.RangeIndex(100, 149):
        data = data.set_axis(index)
        posterior = sf.fuse("y ~ local(1)", data, **place).fit().posterior(200)
        ids = data["site"][data["east"]]
        right = posterior.average(list(ids))
        assert right["mean"].item() == pytest.approx(0.8, abs=0.15)
        for same in ids, data.set_index("site")["east"], dict.fromkeys(ids, 2):
            pd.testing.assert_frame_equal(posterior.average(same), right)
        with pytest.raises(sf.InputError, match="do not say which sites"):
            posterior.average(data["east"].to_numpy())
        if index[0]:
            pd.testing.assert_frame_equal(posterior.average(data["east"]), right)
        else:
            with pytest.raises(sf.InputError, match="site IDs or the data's row labels"):
                posterior.average(data["east"])


def test_successes_and_failures_have_intervals_for_their_own_trials():
    data, place = areas()
    data["others"] = data["n"] - data["cases"]
    result = sf.fuse("cases + others ~ local(1)", data, **place, family="binomial").fit()
    limits = result.get_prediction().conf_int(obs=True).mul(data["n"], axis=0)
    plain = np.transpose(stats.binom.interval(0.95, data["n"], result.fittedvalues))
    assert np.abs(limits - plain).mean(axis=None) < 1


def test_a_level_beyond_the_draws_gives_a_warning(mixed):
    with pytest.warns(sf.SpfuseWarning, match="1,000 draws cannot show tails"):
        mixed[2].interval(0.9999)


def test_a_map_of_one_region_is_nowhere_above_its_average():
    data, place = areas()
    model = sf.fuse("x ~ local(1)", data, **place)
    above = model.oracle(pd.Series(0, place["graph"].ids)).posterior(40).exceedance()
    assert (above == 0.5).all(axis=None)


def test_prediction_intervals_cover_at_new_sites(mixed):
    _, result, posterior = mixed
    new = points(1500, seed=1).reset_index(drop=True)
    frame = result.get_prediction(new, posterior=posterior).summary_frame()
    pd.testing.assert_series_equal(frame["mean"], result.predict(new), check_names=False)
    assert 0.92 < new["y"].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.98
    assert 0.9 < new["mu"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean() < 0.995
    alone = result.get_prediction(new.iloc[[700]], posterior=posterior).summary_frame()
    pd.testing.assert_frame_equal(alone, frame.iloc[[700]])
    far = new.iloc[[700]].assign(sx=1.5)
    assert (
        result.get_prediction(far, posterior=posterior).se_mean.item() > 2 * alone["mean_se"].item()
    )


def test_prediction_of_counts(counts):
    data, result, posterior = counts
    frame = result.get_prediction(posterior=posterior).summary_frame()
    np.testing.assert_allclose(frame["mean"], result.fittedvalues)
    limits = frame[["obs_ci_lower", "obs_ci_upper"]].to_numpy()
    assert (limits == limits.round()).all()
    plain = stats.poisson.interval(0.95, frame["mean"])
    assert 1 <= np.ptp(limits, axis=1).mean() / np.mean(plain[1] - plain[0]) < 1.3
    rate = result.get_prediction(which="rate", posterior=posterior)
    np.testing.assert_allclose(rate.se_mean, frame["mean_se"] / data["n"].to_numpy())
    assert rate.conf_int(obs=True).isna().all(axis=None)


def test_prediction_with_weights_missing_values_and_no_rows():
    data, place = areas()
    result = sf.fuse("y ~ x + local(1)", data, **place, weights="n").fit()
    with pytest.warns(sf.SpfuseWarning, match="weight of 1"):
        unweighted = result.get_prediction(data)
    weighted = result.get_prediction(data, weights="n").conf_int(obs=True)
    pd.testing.assert_frame_equal(weighted, result.get_prediction().conf_int(obs=True))
    turned = result.get_prediction(data, weights=data["n"][::-1]).conf_int(obs=True)
    pd.testing.assert_frame_equal(turned, weighted)
    assert (unweighted.conf_int(obs=True)[1] > weighted[1]).all()
    with pytest.warns(sf.SpfuseWarning, match="NaN for 1 of 2"):
        frame = result.get_prediction(data[:2].assign(x=[np.nan, 1]), weights=1).summary_frame()
    assert frame.isna().sum(axis=1).tolist() == [6, 0]
    assert result.get_prediction(data[:0], weights=1).summary_frame().shape == (0, 6)
    with pytest.raises(sf.InputError, match=r"positive and finite.*-1"):
        result.get_prediction(data, weights=-1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ steps(t) + local(1 + x)", {}),
        ("y ~ steps(t) + regimes(1 + x)", {"errors": "spatial"}),
        ("y ~ steps(t) + local(1)", {"errors": "robust"}),
        ("y ~ steps(t) + smooth(1) + levels(job)", {}),
        ("y ~ steps(t) + local(1 + levels(job))", {}),
        ("y ~ 0 + local(1, per=t)", {}),
        ("y ~ trend(t) + local(1, per=t)", {}),
        ("cases ~ steps(t) + varying(1 + x)", {"family": "binomial", "exposure": "n"}),
        ("cases ~ steps(t) + varying(1)", {"family": "negative_binomial", "exposure": "n"}),
        ("cases ~ steps(t) + regimes(1 + x)", {"family": "poisson", "exposure": "n"}),
    ],
)
def test_every_marker_and_family_agrees_with_its_fit(formula, options):
    data, place = areas(periods=6)
    result = sf.fuse(formula, data, **place, **options).fit()
    posterior = result.posterior(400, chains=2)
    error = (posterior.mean - result.local_params).abs()
    assert (error <= 2.5 * posterior.sd + 1e-9).mean(axis=None) > 0.95
    assert error.mean(axis=None) < 0.1
    assert posterior.borders.shape[0] == place["graph"].n_edges
    frame = result.get_prediction(posterior=posterior).summary_frame()
    observed = data[formula.split()[0]]
    assert 0.9 < observed.between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.999
    if "steps" in formula:
        assert posterior.changes["t"].round().tolist() == [0, 0, 0, 1, 0, 0]
        effects = posterior.effects()["t"]
        assert (effects.iloc[0] == 0).all()
        np.testing.assert_allclose(effects["mean"], result.effects["t"]["estimate"], atol=0.06)
    assert "R-hat" in repr(posterior)


def test_centred_maps_leave_each_periods_level_to_the_effect_of_time():
    data, place = areas(periods=5)
    result = sf.fuse("y ~ steps(t) + local(1, per=t)", data, **place).fit()
    posterior, means = result.posterior(), data.groupby("t")["y"].mean()
    np.testing.assert_allclose(posterior.average()["sd"], 0, atol=1e-10)
    np.testing.assert_allclose(posterior.effects()["t"]["mean"], means - means[0], atol=0.02)
    intercept = posterior.parameters().loc["Intercept"]
    assert intercept["mean"] == pytest.approx(means[0], abs=0.02)
    assert intercept["sd"] == pytest.approx(0.3 / 7, rel=0.2)
    assert posterior.n_regions.idxmax().to_dict() == dict.fromkeys(result.local_params, 2)
    assert posterior.changes == {}


def test_columns_that_selection_removed_stay_at_zero():
    data, place = areas(periods=3)
    result = sf.fuse("y ~ local(1 + x)", data, **place).fit(sf.RegionSearch(select=True))
    assert result.selected == ["Intercept"]
    assert result.posterior(200).sd.any().tolist() == [True, False]


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 1e3), (1e10, 0)])
@pytest.mark.parametrize("marker", ["local", "varying"])
def test_units_and_a_large_offset_change_nothing(marker, unit, offset):
    data, place = areas(periods=2)
    one, other = (
        sf.fuse(f"y ~ {marker}(1 + x)", own, **place).fit().posterior()
        for own in (data, data.assign(y=unit * data["y"] + offset, x=1e5 * data["x"]))
    )
    np.testing.assert_allclose(other.sd.median() * [1, 1e5] / unit, one.sd.median(), rtol=0.15)
    np.testing.assert_allclose(other.borders, one.borders, atol=0.1)


def test_a_seed_gives_one_answer_on_any_backend_and_after_saving(tmp_path):
    data = points(80)
    result = sf.fuse("y ~ varying(1 + x)", data, coords=XY).fit()
    result.save(tmp_path / "fit.spfuse")
    before = data.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.ConvergenceWarning)
        first = result.posterior(40, seed=3)
        same = [result.posterior(40, seed=3, n_jobs=2), pickle.loads(pickle.dumps(first))]
        same.append(sf.load(tmp_path / "fit.spfuse").posterior(40, seed=3))
        with joblib.parallel_config("loky", n_jobs=2):
            same.append(result.posterior(40, seed=3))
        assert not result.posterior(40, seed=4).mean.equals(first.mean)
    for other in same:
        pd.testing.assert_frame_equal(other.mean, first.mean, check_exact=True)
        pd.testing.assert_frame_equal(other.borders, first.borders, check_exact=True)
    pd.testing.assert_frame_equal(data, before)
    result.save(tmp_path / "bare.spfuse", data=False)
    with pytest.raises(sf.InputError, match="without its data"):
        sf.load(tmp_path / "bare.spfuse").posterior()


def test_memory_does_not_grow_with_draws_times_sites():
    def peak(result, draws):
        tracemalloc.start()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.ConvergenceWarning)
            result.posterior(draws).interval()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    small, large = (
        sf.fuse("y ~ local(1)", data, **place).fit() for data, place in map(areas, [36, 70])
    )
    small.posterior()
    growth = [peak(result, 600) - peak(result, 200) for result in (small, large)]
    assert growth[1] - growth[0] < 400 * (70**2 - 36**2)  # a byte for each more draw and site


def test_arviz_reads_the_draws(mixed, arviz):
    _, _, posterior = mixed
    converted = posterior.to_arviz(["p1", "p2"])
    values = converted.posterior["local_params"]
    assert values.sizes == {"chain": 4, "draw": 250, "site": 2, "column": 2}
    own = values.mean(["chain", "draw"]).to_pandas()
    np.testing.assert_allclose(own, posterior.mean.loc[own.index])
    main = converted.posterior["z"].to_numpy()[:, converted.sample_stats["borders"][0] == 0]
    assert posterior.diagnostics.loc["z", "ess"] == pytest.approx(arviz.ess(main), rel=0.1)
    assert "local_params" not in posterior.to_arviz([]).posterior


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.5, 1.0)])
def test_diagnostics_match_arviz(arviz, memory, apart):
    draws = np.random.default_rng(0).standard_t(2, (4, 500))
    for i in range(1, 500):
        draws[:, i] += memory * draws[:, i - 1]
    draws[0] += 3 * apart
    rhat, ess = rhat_and_ess(draws[None])
    assert rhat[0] == pytest.approx(arviz.rhat(draws, method="z_scale"))
    assert ess[0] == pytest.approx(arviz.ess(draws), rel=0.05)


def test_chains_that_disagree_give_a_warning(mixed):
    with pytest.warns(sf.ConvergenceWarning, match=r"chains disagree on .*sites.*Raise draws"):
        mixed[1].posterior(16)


def test_the_kernels_random_numbers():
    state = np.array([1, 2, 3, 4])  # the first outputs of the reference implementation
    assert [int(uniform(state) * 2**32) for _ in range(4)] == [11520, 0, 5927040, 70819200]
    state = seeded(np.random.default_rng(0))
    assert stats.kstest([normal(state) for _ in range(5000)], "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, p: r.posterior(3), "draws must be a whole number of at least 16"),
        (lambda r, p: r.posterior(chains=0), "chains must be"),
        (lambda r, p: p.interval(95), "level must be between 0 and 1"),
        (lambda r, p: p.exceedance("high"), "value must be a number"),
        (lambda r, p: p.exceedance({"z": 0}), "'z' is not a column of local_params"),
        (lambda r, p: p.rates(), "for counts and binary"),
        (lambda r, p: p.average(["p1", "nowhere"]), "'nowhere' are not in the index"),
        (lambda r, p: p.average([]), "at least one site"),
        (lambda r, p: p.average({"p1": "much"}), "finite number"),
        (lambda r, p: p.average([True, False]), "do not say which sites"),
        (lambda r, p: p.contrast(p.mean.index), "all of the sites"),
        (lambda r, p: r.get_prediction(posterior="mine"), "this result's own"),
    ],
)
def test_bad_arguments(mixed, call, message):
    with pytest.raises(sf.InputError, match=message):
        call(*mixed[1:])


def test_a_shrunken_fit_is_refused_and_its_refit_is_not():
    data, place = areas(periods=3)
    result = sf.fuse("y ~ local(1)", data, **place).fit("lasso")
    with pytest.raises(sf.InputError, match=r"shrunken.*refit"):
        result.posterior()
    assert result.refit().posterior().n_regions["Intercept"].idxmax() == 2
