"""What users hand the count scans: periods, fitted models, and mistakes."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spfuse as sf

WHERE = {"site": "site", "time": "day", "coords": ("x", "y")}


@pytest.fixture
def data():
    """Sites A to F on a line, over five days, with 10 cases everywhere."""
    site, day = np.divmod(np.arange(30), 5)
    where = {"site": np.array(list("ABCDEF"))[site], "x": site**1.1, "y": 0.0}
    return pd.DataFrame({**where, "day": day + 1, "pop": 1000.0, "cases": 10.0})


def raised(data, sites, days, cases=60):
    hot = data["site"].isin(list(sites)) & data["day"].isin(days)
    return data.assign(cases=data["cases"].mask(hot, cases))


def scan(data, **options):
    return sf.scan_counts("cases", data, **{**WHERE, "population": "pop", **options})


def test_a_spike_on_day_two_of_five(data):
    data = raised(data, "C", [2])
    past = scan(data, windows="retrospective").fit(n_sim=99)
    assert past.clusters.iloc[0][["start", "end", "observed"]].tolist() == [2, 2, 60]
    assert list(past.clusters["members"].iloc[0]) == ["C"]
    assert "retrospective" in str(past.summary()).lower()
    now = scan(data).fit(n_sim=99)
    assert (now.clusters["end"] == 5).all()
    assert "prospective" in str(now.summary()).lower()


def test_two_hot_spots_are_disjoint_and_named(data):
    result = scan(raised(data, "AF", [4, 5]), max_sites=2).fit(n_sim=99)
    clusters = result.clusters
    assert sorted(map(list, clusters["members"][:2])) == [["A"], ["F"]]
    assert clusters["pvalue"].tolist()[:2] == [0.01, 0.01]
    assert clusters["significant"].tolist() == [True, True, False]
    assert (clusters["gumbel_pvalue"][:2] < 1e-6).all()
    assert result.plot().axes
    plt.close("all")


def test_low_rates_are_found_only_when_asked_for(data):
    data = raised(data, "B", [3, 4, 5], cases=0)
    assert not scan(data).fit(n_sim=99).clusters["significant"].any()
    for direction in ("low", "both"):
        top = scan(data, direction=direction).fit(n_sim=99).clusters.iloc[0]
        assert (list(top["members"]), top["relative_risk"], top["pvalue"]) == (["B"], 0, 0.01)


def test_flat_counts_have_no_cluster(data):
    result = scan(data).fit(n_sim=19)
    assert result.clusters[["statistic", "pvalue"]].to_numpy().tolist() == [[0, 1]]
    assert "Poisson" in str(result.summary())


def test_a_large_grid_fits_in_memory():
    site, day = np.divmod(np.arange(2500 * 20), 20)
    cases = np.random.default_rng(0).poisson(2, len(site))
    grid = pd.DataFrame({"site": site, "x": site % 50, "y": site // 50, "day": day, "pop": 100})
    tracemalloc.start()
    try:
        result = scan(grid.assign(cases=cases)).fit(n_sim=64)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.n_windows > 500_000
    assert peak < 600e6


@pytest.mark.parametrize(
    "times",
    [
        pd.Index([2001, 2002, 2003, 2005, 2006]),
        pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-29", "2024-02-05"]),
        pd.to_datetime(["2023-12-31", "2024-01-31", "2024-02-29", "2024-04-30", "2024-05-31"]),
        pd.PeriodIndex(["2020Q1", "2020Q2", "2020Q3", "2021Q1", "2021Q2"], freq="Q"),
        pd.CategoricalIndex(list("zyxvu"), categories=list("zyxwvu"), ordered=True),
    ],
)
def test_gaps_count_towards_a_duration(data, times):
    data = raised(data, "C", [3, 4, 5]).assign(day=times[data["day"] - 1])
    result = scan(data).fit(n_sim=19)
    assert result.clusters.iloc[0][["start", "end", "duration"]].tolist() == [times[2], times[4], 4]
    assert "without rows" in str(result.summary())
    assert scan(data, max_duration=3).fit(n_sim=19).clusters["start"].iloc[0] == times[3]


def test_a_duration_as_a_length_of_time(data):
    data = raised(data, "C", [2, 3, 4, 5])
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * data["day"], unit="D")
    assert scan(data, max_duration="14D").fit(n_sim=19).clusters["duration"].iloc[0] == 2
    with pytest.raises(sf.InputError, match="length of time"):
        scan(data, max_duration="a while")


def test_absent_rows(data):
    zeros = raised(raised(data, "C", [5]), "AB", [1, 2], cases=0)
    sparse = zeros.query("cases > 0")
    full, short = (
        scan(d, model="permutation", population=None).fit(n_sim=99) for d in (zeros, sparse)
    )
    pd.testing.assert_frame_equal(full.clusters, short.clusters)
    with pytest.warns(sf.SpfuseWarning, match="4 of 30 .* nobody at risk"):
        top = scan(sparse).fit(n_sim=19).clusters.iloc[0]
    assert top["expected"] == pytest.approx(sparse["cases"].sum() / 26)


def test_missing_values_are_reported(data):
    data = pd.concat([data, data.head(1).assign(cases=np.nan)], ignore_index=True)
    before = data.copy()
    with pytest.warns(sf.SpfuseWarning, match="Dropped 1 of 31"):
        scan(data)
    with pytest.raises(sf.InputError, match="1 in cases"):
        scan(data, missing="raise")
    pd.testing.assert_frame_equal(data, before)


def test_a_growing_population(data):
    data = data.assign(pop=1000 * data["day"], cases=10 * data["day"])
    with pytest.warns(sf.SpfuseWarning, match="constant rate"):
        scan(data)
    assert scan(data, expected="pop").fit(n_sim=19).clusters["statistic"].iloc[0] == 0


@pytest.mark.parametrize("kind", ["spfuse", "glm", "discrete", "nb", "glm_nb", "spfuse_nb"])
def test_a_fitted_model_is_aligned_by_index(data, kind):
    rng = np.random.default_rng(0)
    data = data.assign(z=rng.normal(size=30), cases=rng.negative_binomial(3, 0.2, 30))
    formula, size = "cases ~ z", {"exposure": data["pop"]}
    if kind.startswith("spfuse"):
        family = "poisson" if kind == "spfuse" else "negative_binomial"
        given = {"site": "site", "coords": ("x", "y"), "exposure": "pop", "family": family}
        regions = pd.Series([0, 0, 0, 1, 1, 1], index=list("ABCDEF"))
        fit = sf.fuse("cases ~ z + local(1)", data, **given).oracle(regions)
        mean, alpha = fit.fittedvalues, fit.alpha
    elif kind.startswith("glm"):
        alpha = None if kind == "glm" else 0.4
        family = sm.families.NegativeBinomial(alpha=alpha) if alpha else sm.families.Poisson()
        fit = smf.glm(formula, data, family=family, **size).fit()
        mean = fit.mu
    else:
        fit = (smf.negativebinomial if kind == "nb" else smf.poisson)(formula, data, **size)
        fit = fit.fit(disp=0)
        mean = data["pop"] * np.exp(fit.params["Intercept"] + fit.params["z"] * data["z"])
        alpha = fit.params.get("alpha")
    model = "negative_binomial" if alpha else "expectation"
    recent = data.assign(mean=mean).query("day > 2").sample(frac=1, random_state=1)
    by_hand = scan(recent, model=model, expected="mean", dispersion=alpha).fit(n_sim=19)
    fitted = scan(recent, model=model, expected=fit).fit(n_sim=19)
    pd.testing.assert_frame_equal(fitted.clusters, by_hand.clusters)
    with pytest.raises(sf.InputError, match="fitted to other values"):
        scan(recent.reset_index(drop=True), model=model, expected=fit)
    with pytest.raises(sf.InputError, match="no value for index"):
        scan(recent.set_axis(recent.index + 100), model=model, expected=fit)
    if alpha:
        with pytest.warns(sf.SpfuseWarning, match="too small"):
            scan(recent, model="expectation", expected=fit)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("cases", -1, {}, r"'cases' has -1.* site 'B'"),
        ("cases", 2.5, {}, r"'cases' has 2.5 at site 'B'"),
        ("cases", np.inf, {}, r"'cases'.*inf"),
        ("pop", 0, {}, r"'pop' is 0 .* site 'B'"),
        ("pop", -5, {}, r"'pop' has -5.* site 'B'"),
        ("pop", 0, {"model": "expectation", "expected": "pop"}, r"'pop' is 0 .* site 'B'"),
        ("pop", 3, {"model": "bernoulli"}, r"more successes .* site 'B'"),
    ],
)
def test_bad_values_name_the_site_and_column(data, column, value, options, message):
    data.loc[7, column] = value
    with pytest.raises(sf.InputError, match=message):
        scan(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gamma"}, "model must be"),
        ({"windows": "past"}, "'retrospective'"),
        ({"direction": "up"}, "'both'"),
        ({"population": None}, "needs population="),
        ({"population": "people"}, "people"),
        ({"model": "expectation"}, "needs expected="),
        ({"model": "expectation", "expected": [1, 2]}, "2 values"),
        ({"model": "negative_binomial", "expected": "pop"}, "needs dispersion="),
        ({"dispersion": 0.5}, "dispersion is for"),
        ({"model": "permutation", "time": None}, "needs time="),
        ({"model": "permutation", "expected": "pop"}, "Leave out expected"),
        ({"model": "bernoulli", "population": None}, "must be 0 or 1"),
        ({"time": None, "max_duration": 2}, "time="),
        ({"time": "site"}, "have an order"),
        ({"max_duration": 0}, "max_duration"),
        ({"max_duration": "7D"}, "needs dates"),
        ({"max_radius": 0.01}, "no second site"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(sf.InputError, match=message):
        scan(data, **options)


def test_no_cases(data):
    with pytest.raises(sf.InputError, match="no cases"):
        scan(data.assign(cases=0))
