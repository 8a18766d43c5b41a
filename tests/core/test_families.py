"""Counts and binary outcomes, from the formula to the results, against statsmodels' GLM."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import spfuse as sf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRAPH = sf.Graph.lattice(4, 4)
FORMULA = "y ~ z + regimes(1 + x) + steps(year)"
TRUTH = {"Intercept": "east", "x": "east", "year": [2004]}
FAMILIES = ["poisson", "binomial", "negative_binomial"]
MATCHED = [
    "params",
    "bse",
    "llf",
    "deviance",
    "pearson_chi2",
    "aic",
    "tvalues",
    "pvalues",
    "df_resid",
    "df_model",
]
MATCHED += ["resid_deviance", "resid_pearson", "resid_response"]


def panel(family="poisson", seed=0):
    """Uneven years with gaps, in no order."""
    rng = np.random.default_rng(seed)
    years = [2000, 2001, 2003, 2004, 2008, 2009]
    data = pd.DataFrame([(s, t) for s in range(16) for t in years], columns=["site", "year"])
    data = data.sample(90, random_state=rng)
    data["east"], data["n"] = data.site % 4 >= 2, rng.integers(100, 400, 90)
    data["x"], data["z"], data["o"] = rng.normal(size=(3, 90)) * [[1], [1], [0.1]]
    data["w"], data["job"] = rng.uniform(0.5, 2, 90), rng.choice(list("abc"), 90)
    eta = -3 + data.east * (1 + 0.3 * data.x) + 0.2 * data.z + 0.6 * (data.year >= 2004)
    if family == "binomial":
        data["y"] = rng.binomial(data.n, 1 / (1 + np.exp(-eta)))
    else:
        frailty = rng.gamma(5, 0.2, 90) if family == "negative_binomial" else 1
        data["y"] = rng.poisson(data.n * np.exp(eta) * frailty)
    return data.assign(f=data.n - data.y)


def model(data, family="poisson", formula=FORMULA, **options):
    options = {"exposure": "n", "site": "site", "graph": GRAPH, **options}
    return sf.fuse(formula, data, family=family, **options)


def dense(data, result):
    region = result.regions["x"][data.site].to_numpy()
    maps = [(region == r) * x for x in (1.0, data.x) for r in (0, 1)]
    return np.column_stack([data.z, *maps, data.year >= 2004])


def glm(data, result, family, **options):
    if family == "binomial":
        return sm.GLM(data[["y", "f"]], dense(data, result), sm.families.Binomial(), **options)
    alpha = result.alpha
    theirs = sm.families.NegativeBinomial(alpha=alpha) if alpha else sm.families.Poisson()
    return sm.GLM(data.y, dense(data, result), theirs, exposure=data.n, **options)


def assert_matches(result, reference, names=MATCHED):
    for name in names:
        ours, theirs = getattr(result, name), getattr(reference, name)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7, err_msg=name)


def converged(reference, **options):
    return reference.fit(start_params=reference.fit(tol=1e-13).params, tol=1e-13, **options)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000))
def test_the_refit_is_statsmodels_glm(family, seed):
    data = panel(family, seed)
    result = model(data, family, offset="o", weights="w").oracle(TRUTH)
    reference = converged(glm(data, result, family, offset=data.o, var_weights=data.w))
    assert result.converged
    assert_matches(result, reference)
    assert_matches(result.to_statsmodels(), reference)
    np.testing.assert_allclose(result.conf_int(), reference.conf_int(), atol=1e-7)
    np.testing.assert_allclose(result.fittedvalues + result.resid, data.y, atol=1e-9)
    for test, arguments in (("t_test", {}), ("wald_test", {"scalar": True})):
        theirs = getattr(reference, test)(np.eye(6)[:1], **arguments)
        assert getattr(result, test)("z = 0").pvalue == pytest.approx(theirs.pvalue, rel=1e-5)


def test_alpha_is_the_joint_maximum():
    data = panel("negative_binomial")
    result = model(data, "negative_binomial").oracle(TRUTH)
    start = [*result.params, 1.2 * result.alpha]
    joint = sm.NegativeBinomial(data.y, dense(data, result), exposure=data.n)
    reference = joint.fit(start, method="newton", disp=False)
    np.testing.assert_allclose([*result.params, result.alpha], reference.params, atol=1e-6)
    assert result.llf == pytest.approx(reference.llf, abs=1e-7)


def test_quasi_widens_by_the_dispersion_and_the_summary_says_so():
    data = panel("negative_binomial")
    plain, quasi = (model(data).oracle(TRUTH, cov_type=kind) for kind in ("nonrobust", "quasi"))
    reference = converged(glm(data, quasi, "poisson"), scale="X2")
    assert_matches(quasi, reference, ["bse", "scale", "pvalues"])
    assert_matches(quasi.to_statsmodels(), reference, ["bse"])
    assert f"factor of {np.sqrt(reference.scale):.2f}" in plain.summary().extra_txt
    assert "factor of" not in quasi.summary().extra_txt
    assert "factor of" not in model(panel()).oracle(TRUTH).summary().extra_txt


def test_each_way_to_give_a_binomial_agrees():
    data = panel("binomial")
    expected = model(data, "binomial").oracle(TRUTH)
    pair = model(data, sm.families.Binomial(), FORMULA.replace("y", "y + f", 1), exposure=None)
    assert_matches(pair.oracle(TRUTH), expected)
    np.testing.assert_allclose(pair.oracle(TRUTH).predict(data), expected.fittedvalues / data.n)
    long = data.loc[data.index.repeat(data.n)]
    long = long.assign(y=long.groupby(level=0).cumcount() < long.y).reset_index(drop=True)
    assert_matches(
        model(long, "binomial", exposure=None).oracle(TRUTH), expected, ["params", "bse"]
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_arrays(family):
    data = panel(family)
    expected = model(data, family, "y ~ local(1)").oracle("east")
    given = {"local": np.ones(90), "site": data.site.to_numpy(), "family": family, "graph": GRAPH}
    result = sf.FusedModel(data.y.to_numpy(), exposure=data.n.to_numpy(), **given)
    assert_matches(result := result.oracle(expected.regions), expected)
    new = {"local": [1], "site": [0], "exposure": [50]}
    rate = result.rates()["rate"].iloc[result.regions.iloc[0, 0]]
    assert result.predict(new).item() == pytest.approx(50 * rate)
    if family == "binomial":
        pair = sf.FusedModel(data[["y", "f"]].to_numpy(), **given)
        assert_matches(pair.oracle(expected.regions), expected)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "terms",
    [
        "local(1 + x) + trend(year)",
        "regimes(1 + x) + steps(year)",
        "local(1, per=year) + steps(year)",
        "local(1, per=year)",
        "local(1) + local(levels(job))",
        "levels(job) + steps(year)",
    ],
)
def test_every_marker(family, terms):
    data = panel(family)
    result = model(data, family, f"y ~ {terms}").fit()
    reference = converged(result.to_statsmodels().model)
    assert_matches(result, reference, ["llf", "resid_deviance", "df_resid"])
    np.testing.assert_allclose(result.bse[reference.bse.index], reference.bse, atol=1e-7)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(result)).predict(data), result.fittedvalues
    )
    assert "P>|z|" in str(result.summary())
    if family == "poisson":
        result.plot().canvas.draw()
        pyplot.close("all")


def test_a_dispersion_can_be_fixed():
    data = panel("negative_binomial")
    assert "1.000 (fixed)" in str(model(data, dispersion=1).fit().summary())
    assert model(data, "negative_binomial", dispersion=0.3).oracle(TRUTH).alpha == 0.3
    assert model(data, sm.families.NegativeBinomial(alpha=0.4)).oracle(TRUTH).alpha == 0.4


def test_rates_and_ratios_have_their_closed_forms():
    data = panel()
    result = model(data, formula="y ~ local(1)").oracle("east")
    sums = data.groupby(result.regions["Intercept"][data.site].to_numpy())[["y", "n"]].sum()
    rate, spread = (sums.y / sums.n).to_numpy(), 1.959963984540054 * np.array([0, -1, 1])
    expected = 1000 * rate[:, None] * np.exp(np.outer(sums.y**-0.5, spread))
    np.testing.assert_allclose(result.rates(per=1000), expected)
    ratio = rate[1] / rate[0] * np.exp(spread * np.sqrt((1 / sums.y).sum()))
    np.testing.assert_allclose(result.ratios().loc["Intercept[1] / Intercept[0]"], ratio)
    assert "rate per 1,000 n" in str(result.summary(per=1000))


def test_dates_and_the_figure():
    data = panel().assign(day=lambda d: pd.to_datetime(d.year.astype(str)))
    result = model(data, formula="y ~ z + local(1 + x) + steps(day)").fit()
    assert result.change_points == {"day": [pd.Timestamp("2004")]}
    figure = result.plot(per=1000)
    (time,) = (ax for ax in figure.axes if ax.get_ylabel() == "rate ratio to the start")
    assert time.lines[1].get_ydata()[-1] == pytest.approx(result.ratios()["ratio"].iloc[-1])
    assert "rate per 1,000 n" in figure.axes[0].get_title()
    pyplot.close(figure)


def test_prediction_takes_the_new_exposure_and_never_overflows():
    data = panel()
    result = model(data).oracle(TRUTH)
    np.testing.assert_allclose(result.predict(data.assign(n=2 * data.n)), 2 * result.fittedvalues)
    rate = result.predict(data.drop(columns="n"), which="rate")
    np.testing.assert_allclose(rate * data.n, result.fittedvalues)
    np.testing.assert_allclose(result.predict(which="linear"), np.log(rate))
    assert np.isfinite(result.predict(data.assign(z=1e9))).all()
    assert not result.predict(data.assign(n=0, z=1e9)).any()
    for new, message in ((data.drop(columns="n"), "which='rate'"), (data.assign(n=-1), "negative")):
        with pytest.raises(sf.InputError, match=message):
            result.predict(new)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_in_proportion_have_one_rate(family):
    data = pd.DataFrame({"y": [2, 4, 6, 8], "n": [1, 2, 3, 4]})
    result = model(data, family, "y ~ local(1)", site=None, graph=sf.Graph.lattice(2, 2)).fit()
    assert result.converged and result.rates()["rate"].tolist() == pytest.approx([2])
    assert "2.0000" in str(result.summary())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("full", [False, True])
def test_a_region_with_one_outcome_is_flagged(family, full):
    data = panel(family)
    data.loc[data.east, "y"] = data.n[data.east] * (full and family == "binomial")
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = model(data, family).oracle(TRUTH)
    r = result.regions["x"][3]
    assert result.converged and np.isfinite([*result.params, result.llf, result.dispersion]).all()
    assert result.bse.index[result.bse.isna()].tolist() == [f"Intercept[{r}]", f"x[{r}]"]
    assert f"Intercept[{r}] (!)" in str(result.summary())
    rest = model(data[~data.east], family).oracle({**TRUTH, "x": "east"})
    assert result.params["z"] == pytest.approx(rest.params["z"], abs=1e-6)
    assert result.bse["z"] == pytest.approx(rest.bse["z"], abs=1e-6)


@pytest.mark.parametrize("last", [2003, 2009])
def test_a_baseline_without_cases_is_flagged(last):
    data = panel()
    data.loc[data.year <= last, "y"] = 0
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = model(data).oracle(TRUTH)
    assert result.converged and result.df_model == 5
    assert result.bse[["Intercept[0]", "year[2004]"]].isna().all()
    assert result.fittedvalues[data.year <= last].max() < 1e-6
    assert result.fittedvalues.sum() == pytest.approx(data.y.sum(), abs=1e-5)
    assert "No finite value" in result.summary().extra_txt
    result.plot().canvas.draw()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "n", 0, "column 'n' is 0 where 'y' is .* at site 5"),
        ("poisson", "n", -1, "column 'n' has -1.* at site 5"),
        ("poisson", "y", -1, "column 'y' has -1.* at site 5"),
        ("negative_binomial", "y", 1.5, "column 'y' has 1.5.* at site 5"),
        ("binomial", "y", 999, "more successes than the trials in column 'n'.* at site 5"),
        ("binomial", "n", 999.5, "column 'n' has 999.5.* at site 5"),
    ],
)
def test_impossible_rows_are_named(family, column, value, message):
    data = panel().astype({column: float})
    data.loc[data.site == 5, column] = value
    with pytest.raises(sf.InputError, match=message):
        model(data, family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": sm.families.Gamma()}, "cannot be statsmodels' Gamma"),
        ({"family": sm.families.Poisson}, "with brackets"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, "default link, Logit"),
        ({"family": "binomial", "exposure": None}, "without trials is 0 or 1"),
        ({"family": "binomial", "formula": "y + f ~ local(1)"}, "gives the trials already"),
        ({"formula": "y + f ~ local(1)"}, "exactly one response"),
        ({"dispersion": 0}, "dispersion must be a positive"),
        ({"family": "gaussian", "exposure": None, "dispersion": 1}, "dispersion is for counts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sf.InputError, match=message):
        model(panel(), **options)


@pytest.mark.parametrize("method", ["scc", "rscc", "shade"])
def test_gaussian_methods_point_elsewhere(method):
    with pytest.raises(sf.InputError, match=r"family='poisson'.*'search'.*'lasso'"):
        model(panel()).fit(method)


def test_rows_with_no_exposure_and_no_cases_are_a_stated_drop():
    data = panel()
    data.loc[data.index[:2], ["y", "n"]] = 0
    with pytest.warns(sf.SpfuseWarning, match="Dropped 2 of 90 rows, in which n is 0"):
        result = model(data).oracle(TRUTH)
    assert_matches(result, model(data.iloc[2:]).oracle(TRUTH))
    assert "Dropped 2 of 90" in result.summary().extra_txt
