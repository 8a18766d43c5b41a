"""The mixed model at fixed variances against dense textbook algebra, and its variances against
a general optimiser."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spfuse as sf
from spfuse._core.problem import Partition
from spfuse._kernels.factor import Cholesky
from spfuse._linalg.mixed import embedding, student
from spfuse._linalg.mixed.basis import Basis, Matern
from spfuse._linalg.mixed.estimate import Found, mixed_estimate
from spfuse._linalg.mixed.model import MixedModel
from spfuse._linalg.mixed.reml import Fixed, Reml
from spfuse._linalg.parameters import Layout
from spfuse._methods.search.drift.contrast import Contrast

SITES = 60
FIELDS = {0: Matern(*np.log([0.8, 0.4, 0.6])), 1: Matern(*np.log([0.5, 0.7, 1.5]))}


def setting(family="gaussian", errors="independent", seed=0):
    rng = np.random.default_rng(seed)
    site = np.r_[np.arange(SITES), rng.integers(SITES, size=90)]
    data = pd.DataFrame(rng.random((SITES, 2))[site], columns=["sx", "sy"]).assign(site=site)
    data["x"], data["z"] = 3 * rng.normal(size=(2, len(site)))
    data["w"] = rng.uniform(0.5, 2, len(site)) if family == "gaussian" else 1.0
    eta = 2 + np.sin(5 * data.sx) + 0.1 * data.z + 0.2 * data.x * (data.sy > 0.5)
    eta += 0.3 * rng.normal(size=SITES)[site]
    data["y"] = rng.normal(eta, 0.3) if family == "gaussian" else rng.poisson(np.exp(eta))
    where = {"site": "site", "coords": ("sx", "sy"), "weights": "w"}
    problem = sf.fuse("y ~ z + varying(1 + x)", data, family=family, errors=errors, **where)
    model = MixedModel(problem._design.problem)
    north = (model.points[:, 1] > 0.5).astype(np.int32)
    return model, Partition((0 * north, north))


def dense_covariances(model, at):
    """Each field's covariance over the sites, in the user's units, and the site effects'."""
    fit = Reml(model).at(Fixed(model.pooled, np.ones(3)), at)
    kernels = []
    for b, span in fit.spans.items():
        modes = model.basis.modes[:, : span.stop - span.start] / model.unit[b]
        kernels.append(modes * model.basis.spectrum(at.fields[b])[0][: modes.shape[1]] @ modes.T)
    if at.site:
        a, b = np.r_[np.exp(at.site), 0][:2]
        loading = (
            np.exp(model.basis.modes[:, : len(at.spread)] @ at.spread / 2) if b else np.ones(SITES)
        )
        precision = a * np.eye(SITES) + b * model.roughness[0].toarray()
        kernels[0] = kernels[0] + np.linalg.inv(precision) * np.outer(loading, loading)
    designs = [np.eye(SITES)[block.node] * block.x for block in model.problem.blocks]
    return kernels, designs, sum(d @ k @ d.T for k, d in zip(kernels, designs, strict=True))


@pytest.mark.parametrize(
    ("errors", "site"), [("independent", ()), ("independent", (2.0,)), ("robust", (0.0, 1.5))]
)
def test_fixed_variances_give_generalised_least_squares_and_kriging(errors, site):
    model, partition = setting(errors=errors)
    problem, rng = model.problem, np.random.default_rng(1)
    at = replace(model.constant, scale=0.1, fields=FIELDS, site=site)
    variance = 0.1 / problem.weights
    if errors == "robust":
        at = replace(at, discount=rng.uniform(0.2, 1.2, 150), spread=rng.normal(0, 0.1, 59))
        variance *= np.exp(model.basis.modes @ at.spread)[model.map.node] / at.discount
    found = mixed_estimate(problem, partition, Found(model, at, {}))

    kernels, designs, signal = dense_covariances(model, at)
    x = Layout(problem, partition).design().toarray()
    precision = np.linalg.inv(signal + np.diag(variance))
    covariance = np.linalg.inv(x.T @ precision @ x)
    params = covariance @ x.T @ precision @ problem.y
    assert_allclose(found.refit.params, params, atol=1e-6)
    assert_allclose(0.1 * found.refit.covariance.times(np.eye(4)), covariance, atol=1e-6)
    for field, kernel, design in zip(found.fields, kernels, designs, strict=True):
        kriged = kernel @ design.T @ precision @ (problem.y - x @ params)
        assert_allclose(field.values, kriged, atol=1e-6)
    left = precision - precision @ x @ covariance @ x.T @ precision
    assert found.edf == pytest.approx(150 - variance @ left.diagonal(), abs=1e-3)


def test_counts_reach_the_mode_of_the_penalised_likelihood():
    model, partition = setting("poisson")
    problem, at = model.problem, replace(model.constant, fields={0: FIELDS[0]}, site=(2.0,))
    found, layout = (
        mixed_estimate(problem, partition, Found(model, at, {})),
        Layout(problem, partition),
    )
    x, field = layout.design().toarray(), found.fields[0].values
    eta = x @ found.refit.params + field[model.map.node]
    at = replace(at, eta=eta)
    fit = Reml(model).at(Fixed(model.pooled, np.ones(3)), at)
    modes = model.basis.modes[:, : fit.spans[0].stop - 3]
    kernel = modes * model.basis.spectrum(FIELDS[0])[0][: modes.shape[1]] @ modes.T
    score = problem.y - np.exp(eta)
    assert_allclose(
        (kernel + np.exp(-2) * np.eye(SITES)) @ np.bincount(model.map.node, score), field, atol=1e-6
    )
    # The levels have a wide prior, so a Newton step without it moves them a little.
    assert np.abs(found.refit.covariance.times(x.T @ score)).max() < 1e-3


@pytest.mark.parametrize("site", [(), (2.0,), (0.0, 1.5)])
def test_the_evidence_and_a_borders_gain_are_the_normal_density(site):
    model, partition = setting()
    problem, reml, fixed = model.problem, Reml(model), Fixed(model.pooled, np.full(3, 4.0))
    north = partition.labels[1][:, None].astype(float)
    x = model.column(1)[:, 0]

    def density(at, extra=0.0):
        covariance = dense_covariances(model, at)[2] + np.diag(at.scale / problem.weights)
        covariance += 4 * model.pooled @ model.pooled.T + extra
        return stats.multivariate_normal(model.constant.eta, covariance).logpdf(problem.y)

    at = replace(model.constant, scale=0.1, fields=FIELDS, site=site)
    wider = replace(at, fields={**FIELDS, 1: FIELDS[1]._replace(sd=0.2)})
    fit = reml.at(fixed, at)
    assert reml.at(fixed, wider).evidence - fit.evidence == pytest.approx(
        density(wider) - density(at)
    )
    column = x * north[model.map.node, 0]
    gain = Contrast(fit.given, x, np.arange(SITES), 2.0).gain(north)[0]
    assert gain == pytest.approx(density(at, 2 * np.outer(column, column)) - density(at), abs=1e-2)


@pytest.mark.parametrize("site", [(2.0,), (0.0, 1.5)])
def test_no_other_variances_have_more_evidence(site):
    model, _ = setting()
    reml, fixed = Reml(model), Fixed(model.pooled, np.full(3, 1e4))
    best = reml.settle(fixed, replace(model.constant, fields=FIELDS, site=site), tolerance=1e-4)
    at, modes = best.variances, {b: span.stop - span.start for b, span in best.spans.items()}

    def loss(v):
        fields = {0: Matern(*v[1:4]), 1: Matern(*v[4:7])}
        other = replace(at, scale=np.exp(v[0]), fields=fields, site=tuple(v[7:]))
        return -reml.at(fixed, other, modes).evidence

    start = np.r_[np.log(at.scale), at.fields[0], at.fields[1], at.site]
    assert best.converged
    assert loss(start) - optimize.minimize(loss, start, method="L-BFGS-B").fun < 0.05


@pytest.mark.parametrize(("smoothness", "reach"), [(0.5, 0.3), (1.5, 0.5), (2.5, 0.4)])
def test_the_modes_are_near_materns_covariance(smoothness, reach):
    """At the best variances for these modes, the error is up to 0.2."""
    points = np.random.default_rng(0).random((350, 2))
    basis = Basis.on(points, np.arange(350))
    variances = basis.spectrum(Matern(0.0, np.log(reach), np.log(smoothness)))[0]
    assert_allclose(basis.modes.T @ basis.modes / 350, np.eye(basis.size), atol=1e-3)
    t = np.sqrt(8 * smoothness) * np.maximum(cdist(points, points), 1e-9) / (reach * basis.extent)
    exact = (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * t**smoothness
        * special.kv(smoothness, t)
    )
    exact = (exact - exact.mean(axis=0)).T
    exact -= exact.mean(axis=0)
    ours = basis.modes * variances @ basis.modes.T
    assert np.linalg.norm(ours - exact / exact.diagonal().mean()) < 0.3 * np.linalg.norm(ours)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(2, 30))
def test_the_sparse_factor_agrees_with_dense_algebra(seed, n):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a in range(n) for b in range(a) if rng.random() < 0.2] or [(0, 1)]
    graph = sf.Graph.from_edges(pairs, ids=range(n))._topology
    matrix, diagonal = (
        embedding.laplacian(graph, rng.lognormal(size=len(pairs))),
        rng.lognormal(size=n),
    )
    factor, dense = (
        Cholesky(matrix, diagonal, Cholesky.ordering(matrix)),
        matrix.toarray() + np.diag(diagonal),
    )
    assert_allclose(factor.solve(np.eye(n)), np.linalg.inv(dense), atol=1e-10)
    assert_allclose(factor.inverse_diagonal(), np.linalg.inv(dense).diagonal())
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])
    linked = np.vstack([graph.edges, embedding.bridges(graph, rng.random((n, 2)))])
    assert sf.Graph.from_edges(linked, ids=range(n)).n_components == 1


@pytest.mark.parametrize("nu", [3.0, np.inf])
def test_the_noise_is_students_with_a_rare_cauchy(nu):
    z = np.r_[np.linspace(0, 8, 99), 1e6]
    log, weight = student.log_density(z**2, nu)
    assert_allclose(np.exp(log), stats.t.pdf(z, nu) + stats.cauchy.pdf(z, scale=10) / 100**2)
    slope = (student.log_density(z**2 * (1 + 1e-6), nu)[0] - log)[1:] / (z[1:] ** 2 * 1e-6)
    assert_allclose(weight[1:], -2 * slope, rtol=1e-3)
