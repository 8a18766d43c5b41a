"""The sampler against posteriors that are small enough to enumerate.

The sums here are written from the model in the manual. They take from the package only the numbers
that scale its priors.
"""

from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from scipy.sparse.csgraph import laplacian

import spfuse as sf
from spfuse._inference.posterior.starts import starts
from spfuse._linalg.mixed.basis import Matern
from spfuse._linalg.mixed.conditional import SitePrecision

BOUNDARY = 0.4  # low, so that many partitions matter
SEARCH = sf.RegionSearch(boundary=BOUNDARY, price="edges")
DRAWS = 6000


def partitions(n, edges, min_size=1):
    """Every way to cut a graph into connected regions, as each node's region."""
    found = set()
    for kept in product([False, True], repeat=len(edges)):
        graph = nx.empty_graph(n)
        graph.add_edges_from(edges[list(kept)].tolist())
        labels = np.zeros(n, int)
        for region, nodes in enumerate(nx.connected_components(graph)):
            labels[list(nodes)] = region
        if np.bincount(labels).min() >= min_size:
            found.add(tuple(labels))
    return np.array(sorted(found))


def log_prior(labels, edges):
    cut = labels[:, edges[:, 0]] != labels[:, edges[:, 1]]
    return -BOUNDARY * cut.sum(axis=1) - np.log(labels.shape[1]) * labels.max(axis=1), cut


def normal_evidence(resid, signal, noise, guess, squares=0.0, df=0):
    """The log of N(resid; 0, signal + scale * noise), integrated over the scale's prior.

    ``squares`` is the sum over ``df`` more residuals that are noise alone.
    """
    root = np.linalg.inv(np.linalg.cholesky(noise))
    values, vectors = np.linalg.eigh(root @ signal @ root.T)
    scales = guess * np.geomspace(0.05, 50, 40)
    total = np.maximum(values, 0)[..., None, :] + scales[:, None]
    square = (np.swapaxes(vectors, -1, -2) @ (root @ resid))[..., None, :] ** 2
    terms = -(np.log(total) + square / total).sum(axis=-1) / 2
    return special.logsumexp(
        terms - ((1 + df) * np.log(scales) + (guess + squares) / scales) / 2, axis=-1
    )


def grid(rows=2, columns=4, repeats=1):
    graph = sf.Graph.lattice(rows, columns)
    site = np.repeat(np.arange(graph.n_nodes), repeats)
    return graph, graph._topology.edges, site, 1.0 * (site % columns >= columns // 2)


def assert_matches(posterior, chance, labels, cut, name, error=0.04):
    exact = chance @ cut
    assert 0.1 < exact.max() < 0.95  # or else any sampler would pass
    np.testing.assert_allclose(posterior.borders[name], exact, atol=error)
    counts = np.bincount(labels.max(axis=1) + 1, chance)
    drawn = posterior.n_regions[name].reindex(range(len(counts)), fill_value=0)
    np.testing.assert_allclose(drawn, counts, atol=error)


@pytest.mark.parametrize(
    ("formula", "errors", "min_size"),
    [
        ("y ~ local(1)", None, 1),
        ("y ~ local(1)", None, 2),
        ("y ~ regimes(1 + x)", None, 1),
        ("y ~ x + local(1)", "spatial", 1),
    ],
)
def test_normal_noise(formula, errors, min_size):
    graph, edges, site, side = grid(3, 3, repeats=3)
    rng = np.random.default_rng(3)
    x, weight = rng.normal(0.5, 1, len(site)), rng.uniform(0.5, 2, len(site))
    y = (1.2 + ("regimes" in formula)) * side + x + rng.normal(size=len(site)) / np.sqrt(weight)
    data = pd.DataFrame({"site": graph.ids[site], "x": x, "y": y, "w": weight})
    model = sf.fuse(formula, data, site="site", graph=graph, weights="w", errors=errors)
    result = model.fit(sf.RegionSearch(boundary=BOUNDARY, min_size=min_size))
    posterior = result.posterior(DRAWS)

    prior = posterior._draws.prior
    problem, own = prior.model.problem, prior.blocks[0]
    white = problem.whiten(np.eye(len(y)))
    resid = white @ (problem.y - result._estimate.eta)
    labels = partitions(graph.n_nodes, edges, min_size)
    by_row = labels[:, problem.blocks[0].node]
    same = by_row[:, :, None] == by_row[:, None]
    signal = (own.variance * same + 1e4) * (own.x @ own.x.T) + 1e4 * problem.z @ problem.z.T
    guess = resid @ resid / result.df_resid
    log, cut = log_prior(labels, edges)
    log += normal_evidence(problem.y, signal, np.linalg.inv(white.T @ white), guess)
    assert_matches(posterior, special.softmax(log), labels, cut, posterior.borders.columns[0])


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_counts(family):
    graph, edges, site, _ = grid()
    cases = np.array([0, 2, 7, 9, 1, 3, 4, 11])
    data = pd.DataFrame({"site": graph.ids[site], "y": cases, "n": 14})
    options = {"dispersion": 0.1 if family == "negative_binomial" else 1}
    model = sf.fuse(
        "y ~ local(1)", data, site="site", graph=graph, family=family, exposure="n", **options
    )
    posterior = model.fit(SEARCH).posterior(DRAWS)

    level = np.linspace(-7, 5, 241)
    density = {
        "poisson": stats.poisson(14 * np.exp(level)),
        "binomial": stats.binom(14, special.expit(level)),
        "negative_binomial": stats.nbinom(10, 10 / (10 + 14 * np.exp(level))),
    }[family].pmf(cases[:, None])
    about_mean = stats.norm.pdf(
        level[:, None], level, posterior._draws.prior.blocks[0].variance ** 0.5
    )
    about_mean *= level[1] - level[0]
    labels, evidence, above = partitions(graph.n_nodes, edges), [], []
    for own in labels:
        regions = np.array([density[own == r].prod(axis=0) for r in range(own.max() + 1)])
        by_mean = regions @ about_mean
        evidence.append(by_mean.prod(axis=0).sum())
        high = (regions * (level > -0.975)) @ about_mean / by_mean
        above.append((high @ by_mean.prod(axis=0) / evidence[-1])[own])
    log, cut = log_prior(labels, edges)
    chance = special.softmax(log + np.log(evidence))
    assert_matches(posterior, chance, labels, cut, "Intercept")
    drawn = posterior.exceedance(-0.975)["Intercept"].loc[graph.ids]
    np.testing.assert_allclose(drawn, chance @ above, atol=0.04)


def test_change_points():
    periods, rng = 11, np.random.default_rng(1)
    time = np.repeat(np.arange(periods), 4)
    data = pd.DataFrame({"t": time, "y": 1.3 * (time >= 4) + rng.normal(size=len(time))})
    result = sf.fuse("y ~ steps(t)", data).fit(SEARCH)
    posterior = result.posterior(DRAWS)

    edges = np.arange(periods - 1)[:, None] + [0, 1]
    labels = partitions(periods, edges)
    same = labels[:, time, None] == labels[:, None, time]
    signal = posterior._draws.prior.blocks[0].variance * same + 1e4
    log, cut = log_prior(labels, edges)
    log += normal_evidence(data["y"].to_numpy(), signal, np.eye(len(time)), result.scale)
    exact = special.softmax(log) @ cut
    assert 0.2 < exact.max() < 0.95
    np.testing.assert_allclose(posterior.changes["t"], np.r_[0, exact], atol=0.04)


def test_knots_of_a_trend():
    time, rng = np.repeat(np.arange(9.0), 3), np.random.default_rng(2)
    data = pd.DataFrame({"t": time, "y": 0.5 * np.abs(time - 4) + rng.normal(size=len(time))})
    result = sf.fuse("y ~ trend(t)", data).fit()
    posterior = result.posterior(2000)

    line = np.column_stack([np.ones(len(time)), time])
    hinges = np.maximum(time[:, None] - np.arange(1, 8), 0)
    hinges /= (hinges - line @ np.linalg.lstsq(line, hinges, rcond=None)[0]).std(axis=0)
    used = np.array(list(product([0, 1], repeat=7)))
    signal = np.var(data["y"]) * (hinges * used[:, None]) @ hinges.T + 1e4 * line @ line.T
    log = normal_evidence(data["y"].to_numpy(), signal, np.eye(len(time)), result.scale)
    exact = special.softmax(log - np.log(3 * 7) * used.sum(axis=1)) @ used
    assert 0.2 < exact.max() < 0.95
    np.testing.assert_allclose(posterior.changes["t"], np.r_[0, exact, 0], atol=0.05)


def test_heavy_tails():
    """Is the wild row an outlier, or is its site a region?"""
    graph, edges, site, side = grid(1, 4, repeats=3)
    y = 1.2 * side + np.random.default_rng(0).normal(0, 0.7, len(site))
    y[1] = 40.0
    data = pd.DataFrame({"site": graph.ids[site], "y": y})
    result = sf.fuse("y ~ local(1)", data, site="site", graph=graph, errors="robust").fit(SEARCH)
    posterior = result.posterior(DRAWS)
    assert "noise: df" not in posterior.parameters().index  # normal but for the wild rows

    guess = starts(result._estimate)[2][0].variances.scale
    level, scales = np.linspace(-8, 9, 341), guess * np.geomspace(0.02, 100, 60)
    resid, sd = (y[:, None] - level)[:, None], np.sqrt(scales)[:, None]
    density = stats.norm.pdf(resid, 0, sd) + stats.cauchy.pdf(resid, 0, 10 * sd) / len(y) ** 2
    about_mean = stats.norm.pdf(
        level[:, None], level, posterior._draws.prior.blocks[0].variance ** 0.5
    )
    labels, evidence = partitions(4, edges), []
    for own in labels:
        regions = np.array([density[own[site] == r].prod(axis=0) for r in range(own.max() + 1)])
        by_scale = (regions @ about_mean * (level[1] - level[0])).prod(axis=0).sum(axis=1)
        evidence.append(by_scale @ np.exp(-(np.log(scales) + guess / scales) / 2))
    log, cut = log_prior(labels, edges)
    assert_matches(posterior, special.softmax(log + np.log(evidence)), labels, cut, "Intercept")


def test_borders_against_a_field_and_site_effects():
    """On a line of ten sites, with the variances integrated over by quasi-random draws."""
    graph, edges, site, side = grid(1, 10, repeats=3)
    rng = np.random.default_rng(5)
    y = side + 0.15 * site + rng.normal(0, 0.6, len(site))
    data = pd.DataFrame({"site": graph.ids[site], "y": y, "sx": 1.0 * site, "sy": 0.0})
    options = {"site": "site", "graph": graph, "coords": ("sx", "sy"), "errors": "independent"}
    result = sf.fuse("y ~ varying(1)", data, **options).fit(SEARCH)
    posterior = result.posterior(DRAWS)

    prior = posterior._draws.prior
    model, guess = prior.model, starts(result._estimate)[2][0].variances.scale
    means = np.bincount(model.map.node, model.problem.y) / 3
    within = np.sum((model.problem.y - means[model.map.node]) ** 2), 20
    sd, modes = np.log(0.3 * model.magnitude), model.basis.modes
    normals = special.ndtri(stats.qmc.Sobol(4, seed=0).random(256))
    thetas = [sd, np.log(0.5), np.log(1.5), sd] + normals * [1.5, 1.5, 1.0, 1.5]
    fields = np.array([(modes * model.basis.variances(Matern(*t[:3]))) @ modes.T for t in thetas])
    effects = np.exp(2 * thetas[:, 3, None, None]) * np.eye(10)
    labels = partitions(10, edges)
    labels = labels[labels.max(axis=1) < 5]  # the rest have under 1% between them
    log, cut = log_prior(labels, edges)
    levels = prior.blocks[0].variance * (labels[:, :, None] == labels[:, None]) + 1e4
    parts = []
    for has_field, has_effects in product([0, 1], repeat=2):
        others = (has_field * fields + has_effects * effects)[
            : 256 if has_field + has_effects else 1
        ]
        each = [
            normal_evidence(means, one + others, np.eye(10) / 3, guess, *within) for one in levels
        ]
        price = has_field * model.entry_price + has_effects
        parts.append(log + special.logsumexp(each, axis=1) - np.log(len(others)) - price)
    chance = special.softmax(np.array(parts))
    # A field and a border stand in for each other, so these chains have few effective draws.
    error = 3 * 0.5 / np.sqrt(posterior.diagnostics["ess"])
    assert error.max() < 0.15
    assert_matches(
        posterior, chance.sum(axis=0), labels, cut, "Intercept", error["Intercept: regions"]
    )
    drifts = np.isfinite(posterior._draws.arrays["matern", 0][:, 0]).mean()
    assert drifts == pytest.approx(chance[2:].sum(), abs=error["Intercept: drift sd"])


def test_students_degrees_of_freedom_and_scale():
    y = np.random.default_rng(4).standard_t(2.5, 150)
    data, graph = pd.DataFrame({"site": 0, "y": y}), sf.Graph.from_edges([], ids=[0])
    result = sf.fuse("y ~ local(1)", data, site="site", graph=graph, errors="robust").fit()
    table = result.posterior(DRAWS).parameters()

    guess = starts(result._estimate)[2][0].variances.scale
    level, sd, tail = np.ix_(
        np.linspace(-0.6, 0.6, 25), np.geomspace(0.5, 2, 30), np.arange(0.01, 0.6, 0.02)
    )
    resid = y[:, None, None, None] - level
    density = stats.t.pdf(resid, 1 / tail, 0, sd) + stats.cauchy.pdf(resid, 0, 10 * sd) / 150**2
    chance = special.softmax(np.log(density).sum(axis=0) - np.log(sd) - guess / sd**2 / 2)
    for name, values in ("noise: scale", sd), ("noise: df", 1 / tail):
        mean = np.sum(chance * values)
        spread = np.sqrt(np.sum(chance * (values - mean) ** 2))
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.2 * spread)
        assert table.loc[name, "sd"] == pytest.approx(spread, rel=0.2)


def test_correlated_site_effects_are_drawn_with_their_covariance():
    graph, rng = sf.Graph.lattice(3, 4), np.random.default_rng(0)
    rough = sparse.csr_matrix(laplacian(graph.to_sparse()))
    own, loading = rng.uniform(0.5, 2, (2, 12))
    precision = SitePrecision(own, loading, rough)
    dense = (np.diag(own) + rough.toarray()) / np.outer(loading, loading)
    root = np.column_stack([precision.inverse_root(one) for one in np.eye(12)])
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense))
    turned = [precision.inverse_root(one, transposed=True) for one in np.eye(12)]
    np.testing.assert_allclose(turned, root, atol=1e-14)
    np.testing.assert_allclose(precision.times(np.eye(12)), dense)
