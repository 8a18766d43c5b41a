"""test_homogeneity under drift, outliers, unequal scales and overdispersion."""

import pickle
import subprocess
from dataclasses import replace
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spfuse as sf
from spfuse._inference.bootstrap.borders import Marginal, Sweeps
from spfuse._inference.bootstrap.marginal import NullModel
from spfuse._inference.bootstrap.variation import _autocorrelation, combined_pvalue
from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.model import MixedModel
from spfuse._linalg.mixed.reml import Fixed, Reml

XY = {"coords": ("u", "v")}
BORDER = ["border_statistic", "border_pvalue"]


def points(n=150, seed=0, rows=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.tile(rng.random((n, 2)), (rows, 1)), columns=["u", "v"])
    data["t"], data["job"] = np.arange(n * rows) // n, rng.choice(list("abc"), n * rows)
    data["x"], data["z"], data["e"] = rng.normal(size=(3, n * rows))
    return data.assign(east=1.0 * (data["u"] > 0.5), wave=np.sin(4 * data["v"]))


def model(formula, y, data=None, **options):
    data = points() if data is None else data
    return sf.fuse(
        formula, data.assign(y=data.eval(y) if isinstance(y, str) else y), **XY, **options
    )


def test_drift_a_border_and_a_constant_are_told_apart():
    built = model(
        "y ~ varying(1 + x + z)", "2 * wave + (3 * east + wave) * x + z + e / 2", points(300)
    )
    table = built.test_homogeneity(n_boot=39)
    assert table.columns.tolist() == ["statistic", "pvalue", "hypothesis", *BORDER]
    assert (table["pvalue"] <= 0.05).tolist() == [True, True, False]
    assert (table["border_pvalue"] <= 0.05).tolist() == [False, True, False]
    evidence = built.fit().structure.loc["x", "border_evidence"]
    assert table.loc["x", "border_statistic"] == pytest.approx(evidence)


def test_only_varying_terms_are_tested_for_borders():
    table = model("y ~ smooth(1) + varying(x) + local(z)", "2 * wave + e").test_homogeneity(
        n_boot=19
    )
    assert table["border_pvalue"].notna().to_dict() == {"Intercept": False, "x": True, "z": False}
    assert table.loc["Intercept", "pvalue"] == 0.05
    robust = model("y ~ local(1)", "2 * east + e", errors="robust").test_homogeneity(n_boot=19)
    assert robust.columns.tolist() == ["statistic", "pvalue", "hypothesis"]
    assert robust["pvalue"].item() == 0.05


def test_null_pvalues_are_uniform_beside_a_drifting_intercept():
    tables = (
        model("y ~ varying(1 + x)", "wave + x + e / 2", points(50, seed).eval("x = x + 2 * u"))
        .test_homogeneity("x", n_boot=9, seed=seed)
        .loc["x", ["pvalue", "border_pvalue"]]
        for seed in range(24)
    )
    p = np.array(list(tables), float)
    assert_allclose(p.mean(axis=0), 0.55, atol=3 * 0.287 / np.sqrt(len(p)))


def test_a_mixed_test_ignores_units_order_jobs_and_other_tests():
    data = points(80).eval("y = wave + 0.5 * east * x + e")
    table = model("y ~ varying(1 + x)", "y", data).test_homogeneity(n_boot=19)
    other = model("y ~ varying(1 + x)", "1e-4 * y", data.assign(x=1e3 * data["x"]).iloc[::-1])
    again = other.test_homogeneity("x", n_boot=19, n_jobs=2)
    pd.testing.assert_frame_equal(again, table.loc[["x"]], atol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "binary"])
def test_every_family_drifts(family):
    data, rng = points(200).assign(n=1 if family == "binary" else 30), np.random.default_rng(1)
    eta = data["wave"] * (3 if family == "binary" else 1)
    y = rng.poisson(data["n"] * np.exp(eta) * rng.gamma(20, 1 / 20, len(data)))
    if family in ("binomial", "binary"):
        y, family = rng.binomial(data["n"], 1 / (1 + np.exp(-eta))), "binomial"
    table = model("y ~ varying(1)", y, data, family=family, exposure="n").test_homogeneity(
        n_boot=19
    )
    assert table["pvalue"].item() == 0.05
    assert table["border_statistic"].item() < 0


@pytest.mark.parametrize(
    ("terms", "name", "signal"),
    [
        ("varying(1) + steps(t)", "t", "2 * (t >= 3)"),
        ("smooth(1) + trend(t)", "t", "2 * abs(t - 2)"),
        ("smooth(1) + levels(job)", "job", "2 * (job == 'c')"),
        ("smooth(1) + local(levels(job))", "job", "4 * east * (job == 'c')"),
        ("smooth(1) + regimes(x + z)", "x, z", "3 * east * z"),
        ("smooth(1) + local(x, per=t)", "x", "4 * east * x * (t == 2)"),
    ],
)
def test_every_marker_is_tested_beside_a_field(terms, name, signal):
    found, flat = (
        model(f"y ~ {terms}", f"wave + {own} + e", points(30, rows=6))
        .test_homogeneity(name, n_boot=9)
        .loc[name]
        for own in (signal, "0")
    )
    assert found["pvalue"] == 0.1
    assert flat["statistic"] < 8 < found["statistic"]


def test_an_exact_mixed_fit_and_a_tiny_map():
    exact = model("y ~ varying(x)", "2 * x", points(40)).test_homogeneity(n_boot=9)
    assert exact[["pvalue", "border_pvalue"]].eq(1).all(axis=None)
    tiny = model("y ~ varying(1)", "e", points(5, rows=4)).test_homogeneity(n_boot=9)
    assert 0 < tiny["pvalue"].item() <= 1
    assert tiny[BORDER].isna().all(axis=None)


@pytest.fixture(scope="module")
def known():
    """A fit with a field and correlated site effects, and its dense marginal covariance."""
    mixed = MixedModel(
        model(
            "y ~ varying(1)", "wave + e", points(25, rows=2), errors="independent"
        )._design.problem
    )
    at = replace(mixed.constant, fields={0: Matern(0.0, -1.0, 0.5)}, site=(0.0, 0.5))
    fit = Reml(mixed).at(Fixed(mixed.pooled, np.full(1, 1e-8)), at)
    given, node = fit.given, mixed.map.node
    sites = np.linalg.inv(np.eye(25) + np.exp(0.5) * mixed.roughness[0].toarray())
    return fit, (given.columns * given.prior) @ given.columns.T + sites[np.ix_(node, node)]


def test_replicates_have_the_null_model_s_covariance(known):
    fit, shared = known
    null, rng = pickle.loads(pickle.dumps(NullModel(fit, np.ones(50)))), np.random.default_rng(0)
    drawn = np.array([null.draw(rng) for _ in range(3000)])
    inverse = np.linalg.inv(shared + np.diag(1 / fit.given.weights))
    resid = inverse @ null.observed / np.sqrt(fit.given.weights * inverse.diagonal())
    expected = shared + np.diag(resid**2)
    error = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / len(drawn))
    z = (drawn.T @ drawn / len(drawn) - expected) / error
    assert np.abs(z).max() < 5


def test_each_border_s_evidence_is_a_ratio_of_normal_densities(known):
    fit, shared = known
    given, y = fit.given, fit.given.fit + fit.given.resid
    sweeps, x = Sweeps.over(given.model, 0.0), np.random.default_rng(0).normal(size=50)
    plain, gain = Marginal.of(given, x, sweeps, 2.0).evidence(y)
    covariance = shared + np.diag(1 / given.weights)
    density = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert plain == pytest.approx(density + 25 * np.log(2 * np.pi))
    sides = np.hstack(list(sweeps.sides()))[given.model.map.node] * x[:, None]
    for at in range(0, len(gain), 200):
        wider = covariance + 2.0 * np.outer(sides[:, at], sides[:, at])
        ratio = stats.multivariate_normal(cov=wider).logpdf(y) - density
        assert gain[at] == pytest.approx(ratio, abs=1e-3)


def test_autocorrelation_is_standard_whatever_the_variances():
    rng = np.random.default_rng(0)
    tile, scale = rng.integers(20, size=(1, 200)), rng.lognormal(size=(200, 1))
    score = scale * rng.normal(size=(200, 1))
    pairs = (score * score.T)[np.triu(tile == tile.T, 1)]
    assert _autocorrelation(tile, score) == pytest.approx(pairs.sum() / np.linalg.norm(pairs))
    drawn = [_autocorrelation(tile, scale * rng.normal(size=(200, 1))) for _ in range(1000)]
    assert_allclose([np.mean(drawn), np.std(drawn)], [0, 1], atol=0.1)


def test_the_combined_pvalue_is_exact():
    values = np.random.default_rng(0).gamma([1, 2, 9], [5, 1, 0.1], (20, 3))
    p = [combined_pvalue(values[i], np.delete(values, i, axis=0)) for i in range(20)]
    assert_allclose(np.sort(p), np.arange(1, 21) / 20)


def test_a_noisy_corner_is_no_change():
    noisy = "e * (1 + 9 * (u > 0.7) * (v > 0.7))"
    tests = (model("y ~ local(1)", noisy, points(100, seed)) for seed in range(12))
    p = [one.test_homogeneity(n_boot=19)["pvalue"].item() for one in tests]
    assert np.mean(p) == pytest.approx(0.525, abs=3 * 0.288 / np.sqrt(len(p)))


@pytest.mark.parametrize("errors", [None, "spatial", "robust"])
def test_a_gross_error_is_no_change_and_hides_none(errors):
    data = points()
    data.loc[7, "e"] = 999
    flat, found = (
        model("y ~ local(x)", y, data, errors=errors).test_homogeneity(n_boot=19).iloc[0]
        for y in ("x + e", "1.5 * east * x + e")
    )
    assert flat["statistic"] < 8
    assert found["pvalue"] == 0.05


def test_overdispersion_is_no_change_until_it_has_a_pattern():
    graph, p = sf.Graph.lattice(12, 12), []
    row, column = np.divmod(np.arange(144), 12)
    risk = np.exp(0.35 * np.sin(row) * np.sin(column) * 2)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        counts = (
            pd.DataFrame({"y": rng.poisson(8 * own)}) for own in (risk, rng.permutation(risk))
        )
        tests = (sf.fuse("y ~ local(1)", own, graph=graph, family="poisson") for own in counts)
        p.append([one.test_homogeneity(n_boot=19)["pvalue"].item() for one in tests])
    patterned, scattered = np.mean(p, axis=0)
    assert patterned < 0.1
    assert scattered == pytest.approx(0.525, abs=3 * 0.288 / np.sqrt(len(p)))


@pytest.mark.r("spData")
@pytest.mark.parametrize("marker", ["local", "varying"])
def test_leukaemia_in_new_york_varies(marker):
    code = "data(nydata, package='spData'); write.csv(nydata)"
    table = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout
    data = pd.read_csv(BytesIO(table)).round({"TRACTCAS": 0})
    options = {"family": "poisson", "exposure": "POP8", "coords": ("X", "Y")}
    built = sf.fuse(f"TRACTCAS ~ {marker}(1)", data, **options)
    assert built.test_homogeneity()["pvalue"].item() <= 0.05
