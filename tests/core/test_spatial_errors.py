"""errors="spatial", against the dense Gaussian likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_data import XY, panel, two_halves
from scipy import optimize, sparse, stats

import spfuse as sf
from spfuse._core.noise.spatial import SpatialNoise


def lag_matrix(graph):
    adjacency = graph.to_sparse().toarray()
    return adjacency / np.maximum(adjacency.sum(axis=1, keepdims=True), 1e-300)


def dense_covariance(graph, site, w, rho, site_variance):
    """The model as the manual states it: autoregressive site means, and departures from them."""
    member = np.eye(graph.n_nodes)[site]
    total = w @ member
    spread = np.linalg.inv(np.eye(graph.n_nodes) - rho * lag_matrix(graph))
    means = spread @ np.diag(1 / total + site_variance) @ spread.T
    return np.diag(1 / w) + member @ (means - np.diag(1 / total)) @ member.T


def sample(seed, side=10, rows=1, rho=0.7, site_variance=0.0, jump=0.0):
    rng = np.random.default_rng(seed)
    graph, site = sf.Graph.lattice(side, side), np.arange(side**2).repeat(rows)
    w, x = rng.uniform(0.5, 2, len(site)), rng.normal(size=len(site))
    root = np.linalg.cholesky(dense_covariance(graph, site, w, rho, site_variance))
    east = (site % side >= side // 2).astype(int)
    y = 1 + (1 + jump * east) * x + root @ rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "w": w, "x": x, "y": y, "east": east}), graph


def model_of(data, graph, formula="y ~ local(1 + x)"):
    return sf.fuse(formula, data, site="site", graph=graph, weights="w", errors="spatial")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-0.9, 0.95), st.floats(0, 5))
def test_whitening_inverts_the_stated_covariance(seed, rho, site_variance):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a in range(6) for b in range(a) if rng.random() < 0.5] or [(0, 1)]
    graph = sf.Graph.from_edges(pairs, ids=range(7), weights=rng.uniform(1, 3, len(pairs)))
    site = rng.permutation(np.append(np.arange(7), rng.integers(7, size=5)))
    w, v = rng.uniform(0.5, 2, 12), rng.normal(size=12)
    errors = SpatialNoise(SpatialNoise.on(graph._topology, site, w).near, rho, site_variance)
    covariance = dense_covariance(graph, site, w, rho, site_variance)
    white = errors.whiten(np.eye(12), w)
    np.testing.assert_allclose(white @ covariance @ white.T, np.eye(12), atol=1e-8)
    np.testing.assert_allclose(errors.whiten(sparse.identity(12), w).toarray(), white, atol=1e-12)
    np.testing.assert_allclose(errors.colour(white @ v, w), v, atol=1e-9)
    np.testing.assert_allclose(covariance @ errors.precision_times(v, w), v, atol=1e-8)
    log_det = -np.linalg.slogdet(covariance)[1] / 2 - np.log(w).sum() / 2
    assert errors.log_det == pytest.approx(log_det, abs=1e-8)
    member, precision = np.eye(7)[site], white.T @ white
    shared = np.diag(member.T @ precision @ member) / (w @ member)
    np.testing.assert_allclose(errors.shared_precision, shared)


@pytest.mark.parametrize(("rows", "site_variance"), [(1, 0.0), (3, 0.8)])
def test_given_regions_reach_the_dense_maximum_likelihood(rows, site_variance):
    data, graph = sample(0, side=7, rows=rows, site_variance=site_variance, jump=1.0)
    result = model_of(data, graph, "y ~ local(x)").oracle("east")
    design = np.column_stack([np.ones(len(data)), data.x * data.east, data.x * (1 - data.east)])

    def profile(theta):
        gamma = np.exp(theta[1]) if rows > 1 else 0.0
        cov = dense_covariance(graph, data.site, data.w.to_numpy(), np.tanh(theta[0]), gamma)
        weighted = np.linalg.solve(cov, design)
        beta = np.linalg.solve(design.T @ weighted, weighted.T @ data.y)
        resid = data.y.to_numpy() - design @ beta
        variance = resid @ np.linalg.solve(cov, resid) / len(data)
        return stats.multivariate_normal(cov=variance * cov).logpdf(resid), beta

    best = optimize.minimize(lambda theta: -profile(theta)[0], [0.5, 0.0], tol=1e-8)
    assert result.llf == pytest.approx(-best.fun, abs=1e-5)
    assert result.rho == pytest.approx(np.tanh(best.x[0]), abs=1e-4)
    np.testing.assert_allclose(result.params, profile(best.x)[1], atol=1e-4)
    gls = result.to_statsmodels()
    np.testing.assert_allclose(gls.params, result.params)
    np.testing.assert_allclose(gls.conf_int(), result.conf_int())
    assert gls.llf == pytest.approx(result.llf)


def test_correlated_noise_is_not_taken_for_regions():
    spatial = independent = 0
    for seed in range(8):
        data, graph = sample(seed, side=14, rho=0.85)
        spatial += len(model_of(data, graph).fit().params) == 2
        plain = sf.fuse("y ~ local(1 + x)", data, site="site", graph=graph, weights="w")
        independent += len(plain.fit().params) == 2
    assert spatial >= 7
    assert independent <= 3


@pytest.mark.parametrize("rows", [1, 3])
def test_a_real_border_is_still_found(rows):
    data, graph = sample(1, side=14, rows=rows, site_variance=0.5 * (rows > 1), jump=3.0)
    result = model_of(data, graph).fit()
    truth = data.groupby("site").east.first()
    assert sf.metrics.adjusted_rand(truth, result.regions["x"]) > 0.85
    assert result.regions["Intercept"].nunique() == 1
    assert result.rho == pytest.approx(0.7, abs=0.15)
    assert f"{result.rho:.3f}" in str(result.summary())
    assert pickle.loads(pickle.dumps(result)).bse.equals(result.bse)


def test_units_and_the_order_of_rows_do_not_matter():
    data, graph = sample(2, rows=2, site_variance=0.5, jump=3.0)
    one = model_of(data, graph).fit()
    changed = data.assign(y=1e3 * data.y, w=1e4 * data.w).sample(frac=1, random_state=0)
    other = model_of(changed, graph).fit()
    assert one.regions.equals(other.regions)
    np.testing.assert_allclose(1e3 * one.bse, other.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "regimes(1 + x) + steps(year)",
        "local(1) + trend(year) + levels(job)",
        "steps(year) + local(1, per=year) + levels(job)",
        "steps(year) + local(1 + levels(job))",
    ],
)
def test_every_marker_agrees_with_generalised_least_squares(terms):
    result = model_of(panel(), sf.Graph.lattice(3, 4), f"y ~ {terms}").fit()
    np.testing.assert_allclose(result.to_statsmodels().fittedvalues, result.fittedvalues)
    assert "steps" not in terms or result.change_points == {"year": [1990]}


def test_what_cannot_have_spatial_errors_is_refused():
    data = two_halves().assign(count=3)
    with pytest.raises(sf.InputError, match=r"errors.*'spatial'"):
        sf.fuse("y ~ local(x)", data, coords=XY, errors="sar")
    with pytest.raises(sf.InputError, match="Gaussian"):
        sf.fuse("count ~ local(x)", data, coords=XY, family="poisson", errors="spatial")
    with pytest.raises(sf.InputError, match="needs a map"):
        sf.fuse("y ~ levels(g)", data, errors="spatial")
    with pytest.raises(sf.InputError, match=r"Use method='search'\..*conley"):
        sf.fuse("y ~ local(x)", data, coords=XY, errors="spatial").fit("lasso")
    assert sf.fuse("y ~ local(x)", data, coords=XY).fit().rho is None


@pytest.mark.parametrize(("errors", "cov_type"), [("spatial", "HC1"), ("independent", "conley")])
def test_statsmodels_gets_the_robust_covariance_that_it_cannot_compute(errors, cov_type):
    data, graph = sample(3, side=20)
    model = sf.fuse("y ~ local(1 + x)", data, site="site", graph=graph, errors=errors)
    result = model.oracle("east", cov_type=cov_type)
    exported = result.to_statsmodels()
    np.testing.assert_allclose(exported.conf_int(), result.conf_int())
    assert cov_type in str(exported.summary())
