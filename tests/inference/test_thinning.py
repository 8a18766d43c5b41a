"""Inference by thinning: independent parts, the noise's spread, and the result's contract."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spfuse as sf
from spfuse._core.families import Binomial, Gaussian, NegativeBinomial, Poisson
from spfuse._core.problem import Problem
from spfuse._inference.outliers import Screening
from spfuse._inference.thinning import splitting

SIDE = 10
GRAPH = sf.Graph.lattice(SIDE, SIDE)
MANY = 200_000
FORMULA = "y ~ z + local(1 + x)"


def table(family="gaussian", per_site=1, seed=0, side=SIDE):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(side**2), per_site)
    n = len(site)
    data = pd.DataFrame({"site": site, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["row"], data["col"] = np.divmod(site, side)
    data["year"], data["job"] = np.arange(n) % per_site, rng.choice(list("abcd"), n)
    data["w"], data["size"] = rng.uniform(0.5, 2, n), rng.integers(20, 60, n)
    data["eta"] = eta = 1.5 * (data["col"] >= side // 2) + 0.3 * data["x"] - 1
    chance = 1 / (1 + np.exp(-eta))
    data["y"] = {
        "gaussian": lambda: rng.normal(eta, 0.3),
        "poisson": lambda: rng.poisson(data["size"] * np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(
            data["size"] * np.exp(eta) * rng.gamma(8, 1 / 8, n)
        ),
        "binomial": lambda: rng.binomial(data["size"], chance),
        "binary": lambda: rng.binomial(1, chance),
    }[family]()
    return data


def model(data, formula=FORMULA, **options):
    return sf.fuse(formula, data, site="site", **{"graph": GRAPH, **options})


def family_model(family, per_site=1, **options):
    if family == "binary":
        return model(table(family, 12), family="binomial")
    exposure = None if family == "gaussian" else "size"
    return model(table(family, per_site), family=family, exposure=exposure, **options)


def notes(result):
    return " ".join(str(result.summary()).split())


def bare(y, family, weights=1.0):
    n = len(y)
    return Problem(1.0 * y, weights * np.ones(n), np.zeros(n), np.ones((n, 1)), (), (), family)


def halves(whole, share, rng, trials=None, mean=None, variance=None, first=None):
    """The two parts, where the spread of the noise is known."""
    known = SimpleNamespace(y=whole.y, trials=trials, share=share, given_variance=variance, rng=rng)
    known.mean, known.allot = lambda: mean, lambda _: first
    known.colour = lambda white: whole.noise.colour(white, whole.weights)
    return [splitting.part_of(whole, half) for half in whole.family.thin(known)[:2]]


def assert_uncorrelated(one, two):
    for power in (1, 2):
        assert abs(np.corrcoef(one**power, two**power)[0, 1]) < 4.5 / np.sqrt(len(one))


def test_gaussian_parts_are_independent_with_their_shares_of_the_precision():
    rng = np.random.default_rng(0)
    whole = bare(rng.normal(3, np.sqrt(2 / 4), MANY), Gaussian(), 4.0)
    one, two = (part.problem.y for part in halves(whole, 0.7, rng, variance=2.0))
    assert_uncorrelated(one, two)
    assert_allclose([one.var(), two.var()], [0.5 / 0.7, 0.5 / 0.3], rtol=0.02)
    assert_allclose(0.7 * one + 0.3 * two, whole.y)


@pytest.mark.parametrize("size", [None, 3.0])
def test_count_parts_are_independent_and_keep_their_family(size):
    rng = np.random.default_rng(1)
    y = rng.poisson(6 * (rng.gamma(size, 1 / size, MANY) if size else np.ones(MANY)))
    whole = bare(y, NegativeBinomial().fixed(1 / size) if size else Poisson().fixed(1))
    parts = halves(whole, 0.3, rng)
    assert_uncorrelated(*(part.problem.y for part in parts))
    assert (parts[0].problem.y + parts[1].problem.y == y).all()
    for part in parts:
        mean = 6 * np.exp(part.problem.offset[:1])
        expected = [mean[0], part.problem.family.variance(mean)[0]]
        assert_allclose([part.problem.y.mean(), part.problem.y.var()], expected, rtol=0.03)


@pytest.mark.parametrize(("trials", "dispersion"), [(60, 1), (60, 3), (4e9, 1)])
def test_binomial_parts_are_uncorrelated_and_keep_their_dispersion(trials, dispersion):
    rng, trials = np.random.default_rng(2), np.full(MANY, float(trials))
    size = (trials[0] - 1) / max(dispersion - 1, 1e-9) - 1
    chance = rng.beta(0.3 * size, 0.7 * size, MANY) if dispersion > 1 else 0.3
    whole = bare(
        rng.binomial(trials.astype(np.int64), chance) / trials, Binomial().fixed(dispersion), trials
    )
    parts = halves(whole, 0.5, rng, trials, np.full(MANY, 0.3), first=trials / 2)
    resid = np.zeros((2, MANY))
    for own, part in zip(resid, parts, strict=True):
        own[part.rows] = (part.problem.y - 0.3) * np.sqrt(part.trials / 0.21)
    assert abs(np.corrcoef(resid)[0, 1]) < 0.01
    assert_allclose((resid**2).mean(axis=1), dispersion, rtol=0.06)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.05, 0.95), st.integers(1, 9))
def test_each_site_and_cell_gets_its_share_to_within_one(seed, share, most):
    rng = np.random.default_rng(seed)
    site, year = rng.integers(8, size=200), rng.integers(4, size=200)
    units = rng.integers(1, most + 1, 200).astype(float)
    first = splitting.allot(units, share, [site, year], rng)
    assert ((first >= 0) & (first <= units)).all()
    for group in (site, 4 * site + year):
        assert np.abs(np.bincount(group, first - share * units)).max() < 1 + 1e-9


@pytest.mark.parametrize("truth", ["flat", "sharp", "faint", "smooth"])
def test_the_variance_is_estimated_despite_the_structure(truth):
    graph, ratios = sf.Graph.lattice(20, 20), []
    for seed in range(6):
        data = table(seed=seed, side=20)
        noise, east = data["y"] - data["eta"], data["col"] >= 10
        wave = 0.6 * np.sin(data["row"] / 4) + 0.4 * np.cos(data["col"] / 5) * data["x"]
        data["y"] = (
            noise + {"flat": 0, "sharp": 9 * east, "faint": 0.2 * east, "smooth": wave}[truth]
        )
        held = model(data, graph=graph).fit(sf.FusedLasso(1e6), inference="thinning")._estimate.held
        ratios.append(held.split.spread / np.mean(noise**2))
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_thinning_mends_the_coverage_of_an_overfitted_lasso():
    hits = {"thinning": [], "refit": []}
    for seed in range(15):
        # The fit's seed is the data's, which must not make the added noise a copy of theirs.
        y = np.random.default_rng(seed).normal(size=SIDE**2)
        flat = sf.fuse("y ~ local(1)", pd.DataFrame({"y": y}), graph=GRAPH)
        for inference, found in hits.items():
            limits = flat.fit(sf.FusedLasso(0.6), inference=inference, seed=seed).refit().conf_int()
            found.extend((limits[0] < 0) & (limits[1] > 0))
    assert np.mean(hits["thinning"]) == pytest.approx(0.95, abs=0.035)
    assert np.mean(hits["refit"]) < 0.8


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_is_found_and_widens_the_intervals(family):
    data, rng = table(family, 6), np.random.default_rng(3)
    if family == "poisson":
        data["y"] = rng.poisson(rng.gamma(data["size"] * np.exp(data["eta"]) / 3, 3))
    else:
        chance, size = 1 / (1 + np.exp(-data["eta"])), (data["size"] - 1) / 3 - 1
        data["y"] = rng.binomial(data["size"], rng.beta(size * chance, size * (1 - chance)))
    result = model(data, family=family, exposure="size").fit(inference="thinning")
    assert result.scale == pytest.approx(4, rel=0.2)
    assert_allclose(result.to_statsmodels().bse, result.bse, rtol=1e-5)
    assert f"dispersion of {result.scale:.4g}, estimated" in notes(result)
    fixed = model(data, family=family, exposure="size", dispersion=4).fit(inference="thinning")
    assert fixed.scale == 4


@pytest.mark.parametrize("split", ["auto", "rows"])
@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "binomial", "binary"]
)
def test_the_result_is_one_estimate_on_the_scale_of_the_data(family, split):
    built = family_model(family, 4)
    data, result = built._design.table, built.fit(inference=sf.Thinning(share=0.6, split=split))
    assert result.refit() is result
    assert_allclose(result.predict(data), result.fittedvalues)
    assert_allclose(result.resid, data["y"] - result.fittedvalues, atol=1e-9)
    assert result.fittedvalues.sum() == pytest.approx(data["y"].sum(), rel=0.15)
    assert result.local_params["Intercept"].iloc[[0, 9]].tolist() == pytest.approx(
        [-1, 0.5], abs=0.4
    )
    other = result.to_statsmodels()
    assert_allclose(other.params, result.params, rtol=1e-5, atol=1e-7)
    assert_allclose(other.conf_int(), result.conf_int(), rtol=1e-5, atol=1e-7)
    assert "cover the best coefficients for the regions found" in notes(result)
    assert "60%" in notes(result)
    assert pickle.loads(pickle.dumps(result)).bse.equals(result.bse)
    if family == "negative_binomial":
        assert result.alpha == pytest.approx(1 / 8, rel=0.35)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_given_variance_sets_the_standard_errors_exactly(weights):
    built = model(table(), weights=weights)
    result = built.fit(inference=sf.Thinning(share=0.75, variance=0.09))
    oracle = built.oracle(result.regions)
    assert_allclose(result.bse, oracle.bse * np.sqrt(0.09 / 0.25 / oracle.scale))
    assert_allclose(result.to_statsmodels().conf_int(), result.conf_int())
    assert "variance of 0.09, as given" in notes(result)


@pytest.mark.parametrize("split", ["response", "rows"])
@pytest.mark.parametrize("method", ["search", "lasso", "scc", "rscc", "shade", "adaptive_tree"])
def test_every_method(method, split):
    data = table(per_site=8, side=6)
    formula = "y ~ z + regimes(1 + x)" if method in ("shade", "adaptive_tree") else FORMULA
    built = model(data, formula, graph=sf.Graph.lattice(6, 6), coords=("row", "col"))
    result = built.fit(method, inference=sf.Thinning(split=split))
    assert result.refit() is result
    assert abs(result.tvalues["z"]) < 4
    assert np.corrcoef(result.fittedvalues, data["eta"])[0, 1] > 0.9
    assert result.to_statsmodels().bse["z"] == pytest.approx(result.bse["z"])


@pytest.mark.parametrize("split", ["response", "rows"])
@pytest.mark.parametrize("method", ["search", sf.FusedLasso(3.0)])
@pytest.mark.parametrize(
    "terms",
    [
        "steps(year) + levels(job) + east",
        "trend(year) + local(1)",
        "steps(site) + east",
        "local(1) + local(levels(job))",
        "steps(year) + local(1, per=year)",
    ],
)
def test_every_marker(terms, method, split):
    data = table(per_site=1 if "(site)" in terms else 6, side=8 if "(site)" in terms else 6)
    data["east"] = data["eta"] - 0.3 * data["x"]
    built = model(data, f"y ~ x + {terms}", graph=sf.Graph.lattice(6, 6))
    result = built.fit(method, inference=sf.Thinning(split=split))
    assert abs(result.params["x"] - 0.3) < 4 * result.bse["x"]
    assert result.to_statsmodels().bse["x"] == pytest.approx(result.bse["x"])
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)
    assert "Thinning chose" in notes(result)


def test_with_spatial_errors_the_added_noise_is_correlated_too():
    data, graph = table(side=20), sf.Graph.lattice(20, 20)
    errors = replace(model(data, graph=graph, errors="spatial")._design.problem.noise, rho=0.7)
    data["y"] = data["x"] + errors.colour(np.random.default_rng(4).normal(size=400), np.ones(400))
    result = model(data, graph=graph, errors="spatial").fit(inference="thinning")
    assert result.rho == pytest.approx(0.7, abs=0.12)
    assert result.scale == pytest.approx(2, rel=0.25)
    assert_allclose(result.to_statsmodels().bse, result.bse, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binary"])
def test_the_seed_decides_and_the_order_of_rows_does_not(family):
    data = table(family, 8)
    options = {"family": family.replace("binary", "binomial")}
    first = model(data, **options).fit(inference="thinning", seed=5)
    again = model(data.sample(frac=1, random_state=0), **options).fit(inference="thinning", seed=5)
    assert first.params.equals(again.params)
    assert first.params["z"] != model(data, **options).fit(inference="thinning").params["z"]


def test_units_do_not_matter():
    data = table()
    one = model(data, weights="w").fit(inference="thinning")
    scaled = data.assign(y=1e3 * data["y"], x=data["x"] / 50, w=7 * data["w"])
    two = model(scaled, weights="w").fit(inference="thinning")
    assert one.regions.equals(two.regions)
    assert_allclose(one.tvalues, two.tvalues, rtol=1e-6)


def test_a_region_with_no_cases_held_back_is_flagged():
    data = table("poisson")
    data["y"] *= data["col"] >= 5
    with pytest.warns(sf.SpfuseWarning, match="rows held back have no cases"):
        result = model(data, "y ~ local(1)", family="poisson").fit(inference="thinning")
    assert result.bse.isna().sum() == 1


def test_single_binary_rows_are_split_only_on_request():
    built = model(table("binary", side=20), family="binomial", graph=sf.Graph.lattice(20, 20))
    with pytest.raises(sf.InputError, match=r"too small to split.*split='rows'"):
        built.fit(inference="thinning")
    result = built.fit(inference=sf.Thinning(split="rows"))
    assert (result.nobs, result.to_statsmodels().nobs) == (400, 200)
    assert result.df_resid == 200 - len(result.params)


@pytest.mark.parametrize(
    "options", [{"share": 0}, {"share": 1}, {"share": "half"}, {"variance": -1}, {"split": "sites"}]
)
def test_bad_options(options):
    with pytest.raises(sf.InputError, match=next(iter(options))):
        sf.Thinning(**options)


def test_what_cannot_be_thinned():
    rows, counts = sf.Thinning(split="rows"), table("poisson")
    rare = table().assign(job=["b"] + ["a"] * 99)
    few = sf.fuse("y ~ local(1)", table().head(6), graph=sf.Graph.chain(6))
    for built, inference, message in [
        (model(table()), "thining", "inference must be one of"),
        (model(table()), sf.Thinning, "with brackets"),
        (family_model("poisson"), sf.Thinning(variance=1), "is for a Gaussian response"),
        (model(counts.assign(y=1 * (counts["site"] < 7)), family="poisson"), "thinning", "7 cases"),
        (family_model("binary"), sf.Thinning(split="response"), "one trial"),
        (family_model("poisson", weights="w"), "thinning", "Weighted counts"),
        (model(table(), errors="spatial"), rows, "not independent"),
        (model(rare, "y ~ job + local(1)"), rows, "rare category"),
        (model(table(), "y ~ trend(site)"), rows, "data at every time"),
        (few, "thinning", r"Thinning\(variance="),
    ]:
        with pytest.raises(sf.InputError, match=message):
            built.fit(inference=inference)


def test_outliers_choose_no_region_and_stay_in_the_estimate():
    data = table().eval("y = y - eta")
    data.loc[[23, 67], "y"] = 9.0, 6.0
    built = model(data, "y ~ local(1)")
    assert built.fit().regions["Intercept"].nunique() == 3
    with pytest.warns(sf.SpfuseWarning, match=r"Outliers \(2 of 100 rows\).*errors='robust'"):
        result = built.fit(inference="thinning")
    assert result.regions["Intercept"].nunique() == 1
    assert result.params.item() == pytest.approx(data["y"].mean(), abs=3 * 0.03)
    assert result.scale == pytest.approx((81 + 36) / 100 + 2 * 0.09, rel=0.1)
    assert "had no part in choosing" in notes(result)


def test_a_noisy_part_of_the_map_gets_no_regions_but_wide_intervals(tmp_path):
    data, graph = table(side=16), sf.Graph.lattice(16, 16)
    scale = np.exp(data["row"] / 5)
    data["y"] = scale * (data["y"] - data["eta"]) + 30 * (data["row"] >= 8)
    result = model(data, "y ~ local(1)", graph=graph).fit(inference="thinning")
    assert result.regions["Intercept"].nunique() == 2
    exact = np.sqrt(2 * 0.09 / (scale**-2).groupby(data["row"] >= 8).sum())
    assert_allclose(np.sort(result.bse), exact, rtol=0.3)
    assert_allclose(result.to_statsmodels().bse, result.bse)
    assert "scale differs over the map" in notes(result)
    result.save(tmp_path / "fit.spfuse")
    assert notes(sf.load(tmp_path / "fit.spfuse")) == notes(result)
    with pytest.warns(sf.SpfuseWarning, match="cannot allow for with errors='spatial'"):
        model(data, "y ~ local(1)", graph=graph, errors="spatial").fit(inference="thinning")


@pytest.mark.parametrize("y", ["1.0 * (x > 1.5)", "x * (col > 3)", "5 * (col > 4) + x / 1e7"])
def test_rows_that_fit_exactly_do_not_make_outliers_of_the_rest(y):
    problem = model(table().eval(f"y = {y}"), "y ~ local(1)")._design.problem
    screened = Screening.of(problem, 0).applied(problem)
    assert (screened.y == problem.y).all()
    assert (screened.weights == 1).all()


def test_unscreened_outliers_are_noted():
    data = table("poisson").assign(y=20)
    data.loc[44, "y"] = 200
    result = model(data, "y ~ local(1)", family="poisson").fit(inference="thinning")
    assert "very few rows (1) may be outliers" in notes(result)
