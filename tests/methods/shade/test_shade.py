"""SHADE against Spgr's recorded answers, dense algebra and its own objective."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import spfuse as sf
from spfuse._methods.shade import admm as pairwise
from spfuse._methods.shade.kernels import kept_share
from spfuse._methods.shade.pair_weights import Neighbours, PairWeights
from spfuse._methods.shade.path import folds_within

CASES = json.loads((Path(__file__).parents[3] / "r_compat/answers/spgr.json").read_text())["cases"]
FORMULA = "y ~ z + regimes(x1 + x2)"
GRID = sf.Graph.lattice(4, 4)
CELLS = np.column_stack(np.divmod(np.arange(16), 4))
TRUTH = np.isin(CELLS[:, 1], (1, 2)).astype(int)  # the two outer columns share a group


def draw(counts=12, seed=0, sigma=0.3):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(16), counts)
    data = pd.DataFrame(rng.normal(size=(len(site), 4)), columns=["z", "x1", "x2", "y"])
    data["y"] = 1 + data.z + (1 + TRUTH[site]) * (data.x1 + data.x2) + sigma * data.y
    return data.assign(site=site, u=CELLS[site, 0], v=CELLS[site, 1])


def model(data, formula=FORMULA, graph=GRID, **options):
    return sf.fuse(formula, data, site="site", graph=graph, **options)


def same_groups(a, b):
    a, b = np.asarray(a), np.asarray(b)
    return np.array_equal(a[:, None] == a, b[:, None] == b)


def penalty(t, lam, gamma, is_mcp):
    t = np.minimum(t, gamma * lam)
    if is_mcp:
        return lam * t - t**2 / (2 * gamma)
    return lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (gamma - 1))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("number", range(7))
def test_agrees_with_spgr(name, number):
    case, r = CASES[name], CASES[name]["fits"][number]
    data = pd.DataFrame(case["x"], columns=["x1", "x2"])
    data = data.assign(**{column: case[column] for column in ("site", "y", "z")})
    formula = FORMULA if r["eta"] else "y ~ 0 + regimes(x1 + x2)"
    method = sf.Shade(r["weights"], r["psi"] or None, r["lam"], start=case["start"])
    result = model(data, formula, sf.Graph.lattice(7, 7)).fit(method)
    assert same_groups(result.regions.x1, r["group"])
    np.testing.assert_allclose(result.local_params, r["beta"], atol=1e-4)
    np.testing.assert_allclose(result.params[: len(r["eta"])], r["eta"], atol=1e-4)
    if r["bic"]:
        assert result.tuning.bic[0] == pytest.approx(r["bic"][0], abs=1e-4)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.floats(0.01, 5), st.floats(0, 2), st.floats(2.1, 6), st.booleans(), st.floats(1, 4))
def test_threshold_is_the_minimiser(norm, lam, gamma, is_mcp, step):
    t = np.append(np.linspace(0, norm, 2001), norm * kept_share(norm, lam, gamma, is_mcp, step))
    cost = step * (t - norm) ** 2 / 2 + penalty(t, lam, gamma, is_mcp)
    assert cost[-1] <= cost.min() + 1e-12


@pytest.mark.parametrize("kind", ["scad", "mcp"])
@pytest.mark.parametrize("cutoff", [0, 0.01])
@pytest.mark.parametrize("patience", [3, 2000])
def test_local_minimum_and_dropped_bound(kind, cutoff, patience, monkeypatch):
    monkeypatch.setattr(pairwise, "_PATIENCE", patience)
    data = draw(np.arange(5, 21)).assign(w=lambda d: 1 + d.index % 3 / 2)
    method = sf.Shade(psi=2, lam=0.6, penalty=kind, cutoff=cutoff, tol=1e-8)
    result = model(data, weights="w").fit(method)
    weight = np.exp(2 * (1 - pdist(CELLS, "cityblock")))
    omega = data.w / data.groupby("site").y.transform("size")
    target = data.y - result.params["Intercept"] - result.params["z"] * data.z

    def objective(beta, c):
        residual = target - (data[["x1", "x2"]] * beta[data.site]).sum(axis=1)
        return omega @ residual**2 / 2 + penalty(pdist(beta), 0.6 * c, 3, kind == "mcp").sum()

    beta, kept = result.local_params.to_numpy(), weight * (weight >= cutoff)
    least, rng = objective(beta, kept), np.random.default_rng(0)
    assert 0 <= objective(beta, weight) - least <= result.details.get("dropped bound", 0)
    for members in [*np.eye(16), *(result.regions.x1.to_numpy() == k for k in range(3))]:
        move = 1e-4 * np.outer(members, rng.normal(size=2))
        assert min(objective(beta + move, kept), objective(beta - move, kept)) >= least - 1e-11


@pytest.mark.parametrize("weights", ["sp", "equal", "reg", "reg_sp", "distance"])
def test_tuned_fit_finds_separate_patches_in_any_units(weights):
    data = draw(30)
    result = model(data, coords=("u", "v")).fit(sf.Shade(weights))
    assert result.converged
    assert same_groups(result.regions.x1, TRUTH)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)
    other = data.assign(y=data.y * 1e4 + 1e6, x1=data.x1 / 1e3, u=data.u * 50, v=data.v * 50)
    scaled = model(other, coords=("u", "v")).fit(sf.Shade(weights))
    np.testing.assert_allclose(scaled.local_params / [1e7, 1e4], result.local_params, rtol=1e-4)
    np.testing.assert_allclose(scaled.tuning.lam, 1e4 * result.tuning.lam, rtol=1e-6)


def test_cross_validation_is_the_same_on_threads():
    method, fused = sf.Shade(psi=[0.1, 1], criterion="cv", folds=3), model(draw())
    one, two = fused.fit(method), fused.fit(method, n_jobs=2)
    pd.testing.assert_frame_equal(one.tuning, two.tuning, check_exact=True)
    assert one.tuning.cv_mse[one.tuning.chosen].item() == one.tuning.cv_mse.min()


def test_cross_validation_error_of_one_group_is_that_of_least_squares():
    fused = model(draw())
    tuning = fused.fit(sf.Shade("equal", lam=[50, 100], criterion="cv", folds=3)).tuning
    problem = fused._design.problem
    y, design = problem.y, np.hstack([problem.z, problem.blocks[0].x])
    fold, errors = folds_within(problem.blocks[0].node, 3, 0), []
    assert (pd.crosstab(problem.blocks[0].node, fold) == 4).all(axis=None)
    for held in (fold == k for k in range(3)):
        errors.append(y[held] - design[held] @ sm.OLS(y[~held], design[~held]).fit().params)
    assert tuning.cv_mse[1] == pytest.approx(np.mean(np.square(errors)), rel=1e-2)


@pytest.mark.parametrize("counts", [12, np.arange(8, 40, 2)])
def test_refit_is_the_weighted_oracle(counts):
    data = draw(counts)
    result = model(data).fit("shade")
    refit = pickle.loads(pickle.dumps(result.refit()))
    groups = pd.get_dummies(result.regions.x1[data.site]).to_numpy(float)
    varying = [groups * data[[x]].to_numpy() for x in ("x1", "x2")]
    design = np.column_stack([np.ones(len(data)), data.z, *varying])
    omega = 1 / data.groupby("site").y.transform("size").to_numpy()
    hat = np.linalg.solve(design.T * omega @ design, design.T * omega)
    np.testing.assert_allclose(refit.params, hat @ data.y)
    for fit in (result, refit):
        variance = ((data.y - design @ fit.params) ** 2).sum() / (len(data) - len(hat))
        np.testing.assert_allclose(fit.cov_params(), variance * hat @ hat.T, atol=1e-12)
        np.testing.assert_allclose(fit.conf_int().mean(axis=1), fit.params)
    np.testing.assert_allclose(result.to_statsmodels().bse, refit.bse)
    if np.ndim(counts) == 0:
        np.testing.assert_allclose(refit.bse, sm.OLS(data.y, design).fit().bse)


def test_sites_with_one_row_or_none():
    counts = np.full(16, 20)
    counts[[1, 14]], counts[5] = 1, 0
    # The paper's c0 lets one row, fitted exactly, pay for a group of its own.
    result = model(draw(counts, sigma=0.1)).fit(sf.Shade(c0=0.5))
    assert same_groups(result.regions.x1, TRUTH)
    assert "without rows (1)" in " ".join(str(result.summary()).split())


@pytest.mark.filterwarnings("ignore::spfuse.ConvergenceWarning")  # the loss is nearly flat
def test_bic_does_not_interpolate_one_row_a_site():
    assert model(draw(1)).fit("shade").df_resid >= 8


def test_order_across_components():
    graph = sf.Graph.from_edges([(0, 1), (1, 2), (3, 4)], ids=range(6))
    block = model(draw().query("site < 6"), graph=graph)._design.problem.blocks[0]
    pairs, weight, _ = PairWeights("sp", Neighbours(block), np.zeros((6, 2))).pairs(1.0, 0.0)
    within = {(0, 1): 1, (1, 2): 1, (3, 4): 1, (0, 2): 2}
    np.testing.assert_allclose(1 - np.log(weight), [within.get(tuple(p), 3) for p in pairs])


def test_start_is_matched_by_id_and_stopping_early_warns():
    fused = model(draw())
    start = fused.fit(sf.Shade(psi=1, lam=0)).local_params
    with pytest.warns(sf.ConvergenceWarning, match="max_iter"):
        a, b = [
            fused.fit(sf.Shade(psi=1, lam=0.2, start=given, max_iter=2))
            for given in (start.to_numpy(), start.iloc[::-1, ::-1])
        ]
    assert not a.converged
    pd.testing.assert_series_equal(a.params, b.params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ local(1 + x1)", {}, r"2 maps.*'search'.*one regimes\(\)"),
        ("y ~ steps(u) + regimes(x1)", {}, r"steps\(\).*'search'"),
        (FORMULA, {"weights": "distance"}, "coords="),
        (FORMULA, {"weights": "near"}, "weights must be .*'sp'.*'near'"),
        (FORMULA, {"weights": "equal", "psi": 1}, "no psi"),
        (FORMULA, {"lam": [-1]}, "lam"),
        (FORMULA, {"gamma": 2}, "exceed 2"),
        (FORMULA, {"cutoff": 2}, "at most 1"),
        (FORMULA, {"start": np.zeros((3, 2))}, "shape"),
        (FORMULA, {"start": pd.DataFrame({"x1": [1.0]})}, "'x2'"),
        (FORMULA, {"start": pd.DataFrame({"x1": [1.0], "x2": 1})}, "15 sites"),
    ],
)
def test_bad_input(formula, options, message):
    unplaced = sf.Graph.from_edges([(i, i + 1) for i in range(15)])
    with pytest.raises(sf.InputError, match=message):
        model(draw(), formula, unplaced).fit(sf.Shade(**options))
