"""The count scans against brute force, scanstatistics and their null distributions."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import xlogy

import spfuse as sf
from spfuse._scan.counts import models
from spfuse._scan.counts import search as counts_search

WHERE = {"site": "site", "time": "t", "coords": ("x", "y")}
OPTIONS = {
    "poisson": {"population": "n", "expected": "n"},
    "expectation": {"expected": "mu"},
    "negative_binomial": {"expected": "mu", "dispersion": "alpha"},
    "permutation": {},
    "bernoulli": {"population": "n"},
}


def panel(seed, sites=6, periods=4, rate=0.2):
    rng = np.random.default_rng(seed)
    site, t = np.divmod(np.arange(sites * periods), periods)
    x, y = rng.random((2, sites))[:, site]
    n = rng.integers(5, 40, len(site))
    cases = rng.binomial(n, rate * rng.uniform(0.3, 1.7, len(n)))
    alpha = rng.uniform(0.1, 1, len(n))
    columns = {"site": site, "t": t, "x": x, "y": y, "n": n, "alpha": alpha}
    return pd.DataFrame({**columns, "cases": cases, "mu": rate * n})


def by_definition(data, inside, model):
    """The statistic and the sign of the excess, from the likelihoods as the papers write them."""
    y, n, mu = (data[name].to_numpy(float) for name in ("cases", "n", "mu"))
    c, total = y[inside].sum(), y.sum()
    if model == "negative_binomial":
        w = 1 + data["alpha"].to_numpy() * mu
        z = ((y - mu) / w)[inside].sum() / np.sqrt((mu / w)[inside].sum())
        return abs(z), z
    if model == "expectation":
        e = mu[inside].sum()
        return xlogy(c, c / e) + e - c, c - e
    if inside.all():
        return 0.0, 0.0
    if model == "bernoulli":
        m, people = n[inside].sum(), n.sum()
        parts = [(c, m, 1), (total - c, people - m, 1), (total, people, -1)]
        value = sum(s * (xlogy(k, k / t) + xlogy(t - k, 1 - k / t)) for k, t, s in parts)
        return value, c / m - total / people
    if model == "permutation":
        n = np.prod([data.groupby(k)["cases"].transform("sum") for k in ("site", "t")], axis=0)
    e = total * n[inside].sum() / n.sum()
    if not 0 < e < total - 1e-9:
        return 0.0, 0.0
    return xlogy(c, c / e) + xlogy(total - c, (total - c) / (total - e)), c - e


def circles(data, most):
    xy = data.groupby("site")[["x", "y"]].first().to_numpy()
    order = np.argsort(np.linalg.norm(xy[:, None] - xy, axis=2), axis=1)
    return {frozenset(row[:k].tolist()) for row in order for k in range(1, most + 1)}


def brute_force(data, zones, model, direction="high", windows="prospective", longest=99):
    """Each zone's largest statistic."""
    site, t = data["site"].to_numpy(), data["t"].to_numpy()
    ends = [t.max()] if windows == "prospective" else np.unique(t)
    runs = [(a, b) for b in ends for a in np.unique(t) if 0 <= b - a < longest]
    best = dict.fromkeys(zones, 0.0)
    for zone in zones:
        for a, b in runs:
            inside = np.isin(site, list(zone)) & (a <= t) & (t <= b)
            value, excess = by_definition(data, inside, model)
            if direction == "both" or (excess > 0) == (direction == "high"):
                best[zone] = max(best[zone], value)
    return best


@pytest.mark.parametrize("model", OPTIONS)
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    direction=st.sampled_from(["high", "low", "both"]),
    windows=st.sampled_from(["prospective", "retrospective"]),
    longest=st.integers(1, 4),
    rate=st.sampled_from([0.04, 0.2, 0.55]),
)
def test_every_window_matches_brute_force(model, seed, direction, windows, longest, rate):
    data = panel(seed, rate=rate)
    data.loc[[0, 5], "cases"] = 1
    options = {"model": model, "direction": direction, "windows": windows, **OPTIONS[model]}
    scan = sf.scan_counts("cases", data, **WHERE, max_sites=3, max_duration=longest, **options)
    truth = brute_force(data, circles(data, 3), model, direction, windows, longest)
    search = scan._search
    scores = np.nan_to_num(search.observe()[0])
    found = {frozenset(search.windows.members(w)): s for w, s in enumerate(scores)}
    assert found == pytest.approx(truth, abs=1e-9)

    left = truth
    for row in scan.fit(n_sim=19, alpha=0.9).clusters.itertuples():
        assert row.statistic == pytest.approx(max(left.values()), abs=1e-9)
        inside = (data["site"].isin(row.members) & data["t"].between(row.start, row.end)).to_numpy()
        assert row.observed == data["cases"][inside].sum()
        if row.statistic > 0:
            assert row.statistic == pytest.approx(by_definition(data, inside, model)[0])
        left = {zone: value for zone, value in left.items() if zone.isdisjoint(row.members)}


@pytest.mark.parametrize("direction", ["high", "low"])
@pytest.mark.parametrize("model", ["poisson", "expectation", "permutation", "bernoulli"])
def test_replicates_match_brute_force(model, direction, monkeypatch):
    monkeypatch.setattr(counts_search, "_WORK_A_CALL", 200)  # a few steps a call
    data = panel(1)
    options = {"model": model, "direction": direction, **OPTIONS[model]}
    search = sf.scan_counts("cases", data, **WHERE, max_sites=3, **options)._search
    tables = search.null.draw(np.random.default_rng(0), 33)
    for r, found in list(enumerate(search.maxima(tables)))[::8]:
        drawn = data.assign(cases=tables[:, :, r].ravel())
        truth = brute_force(drawn, circles(data, 3), model, direction)
        assert found == pytest.approx(max(truth.values()))


def test_flexible_zones_on_a_chain_are_its_stretches():
    data = panel(2).drop(columns=["x", "y"])
    graph = sf.Graph.from_edges([(i, i + 1) for i in range(5)])
    options = {"model": "expectation", "expected": "mu", "shape": "flexible", "max_sites": 6}
    result = sf.scan_counts("cases", data, site="site", time="t", graph=graph, **options).fit(
        n_sim=19
    )
    stretches = [frozenset(range(a, b)) for a, b in combinations(range(7), 2)]
    truth = max(brute_force(data, stretches, "expectation").values())
    assert result.clusters["statistic"].iloc[0] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("population_poisson", {"population": "population"}),
        ("permutation", {"model": "permutation"}),
        ("expectation_poisson", {"model": "expectation", "expected": "baseline"}),
    ],
)
def test_new_mexico_matches_scanstatistics(shared, name, options):
    answers = json.loads((shared / "reference" / "scanstatistics_new_mexico.json").read_text())
    data = pd.read_csv(shared / "data" / "new_mexico.csv").query("1986 <= year <= 1989")
    data = data.assign(baseline=data["population"] * 6e-5)
    where = {"site": "county", "time": "year", "lonlat": ("seat_long", "seat_lat")}
    result = sf.scan_counts("count", data, **where, max_sites=15, **options).fit(n_sim=99)
    top, answer = result.clusters.iloc[0], answers[name]
    assert result.n_windows == answers["n_zones"]
    assert sorted(top["members"]) == np.atleast_1d(answer["counties"]).tolist()
    assert (top["duration"], top["end"]) == (answer["duration"], 1989)
    assert top["statistic"] == pytest.approx(answer["score"], abs=1e-6)


def follows(drawn, law):
    """Whether the draws' distribution function is within the Dvoretzky-Kiefer-Wolfowitz band."""
    grid = np.arange(drawn.min() - 1, drawn.max() + 1)
    seen = np.searchsorted(np.sort(drawn), grid, side="right") / len(drawn)
    return np.abs(seen - law.cdf(grid)).max() < np.sqrt(np.log(2 / 1e-5) / (2 * len(drawn)))


@pytest.mark.parametrize("scale", [0.1, 1, 30])  # each way of drawing has its range of means
def test_null_tables_have_their_laws(scale):
    rng = np.random.default_rng(3)
    mean = scale * rng.uniform(1, 8, (8, 5))
    observed = rng.poisson(mean).astype(float)
    observed[0, 0] += 1
    total, trials = int(observed.sum()), np.ceil(3 * mean) + observed
    by_site, by_period = observed.sum(axis=1).astype(int), observed.sum(axis=0).astype(int)
    laws = {
        models.ExpectationPoisson(observed, mean): lambda at: stats.poisson(mean[at].sum()),
        models.PopulationPoisson(observed, mean): lambda at: stats.binom(
            total, mean[at].sum() / mean.sum()
        ),
        models.Bernoulli(observed, trials): lambda at: stats.hypergeom(
            int(trials.sum()), total, int(trials[at].sum())
        ),
        models.Permutation(observed): lambda at: stats.hypergeom(
            total, by_site[at[0]].sum(), by_period[at[1]].sum()
        ),
    }
    for null, law in laws.items():
        tables = null.draw(rng, 4000)
        for at in (np.s_[:1, :1], np.s_[2:6, 3:]):
            assert follows(tables[at].sum(axis=(0, 1)), law(at)), null.title
        if not isinstance(null, models.ExpectationPoisson):
            assert (tables.sum(axis=(0, 1)) == total).all()
    assert (by_site == tables.sum(axis=1).T).all() and (by_period == tables.sum(axis=0).T).all()


def test_negative_binomial_tables_have_their_law():
    cell, mean, alpha = np.arange(2, dtype=np.int32), np.array([3.0, 9]), np.array([0.5, 2])
    null = models.ExpectationNegativeBinomial((2, 1), cell, mean, mean, alpha)
    drawn = null.draw(np.random.default_rng(0), 4000)[:, 0] * (1 + alpha * mean)[:, None]
    for row, m, a in zip(np.round(drawn), mean, alpha, strict=True):
        assert follows(row, stats.nbinom(1 / a, 1 / (1 + a * m)))


@pytest.mark.parametrize("model", OPTIONS)
def test_answer_depends_on_the_seed_alone(model):
    data = panel(4)

    def clusters(rows, **options):
        scan = sf.scan_counts("cases", rows, **WHERE, model=model, **OPTIONS[model])
        return scan.fit(n_sim=199, **options).clusters

    first = clusters(data, seed=5)
    pd.testing.assert_frame_equal(first, clusters(data, seed=5, n_jobs=2))
    pd.testing.assert_frame_equal(first, clusters(data.sample(frac=1, random_state=0), seed=5))
    assert first["gumbel_pvalue"].iloc[0] != clusters(data, seed=6)["gumbel_pvalue"].iloc[0]


def test_relative_risks():
    data = pd.DataFrame({"x": range(4), "y": 0, "n": 100, "mu": 8.0, "cases": [40, 10, 10, 10]})
    for options, risk in [
        ({"population": "n"}, 4),
        ({"population": "n", "model": "bernoulli"}, 4),
        ({"expected": "mu", "model": "expectation"}, 5),
    ]:
        result = sf.scan_counts("cases", data, coords=("x", "y"), **options).fit(n_sim=99)
        assert result.clusters["relative_risk"].iloc[0] == pytest.approx(risk)
        assert "start" not in result.clusters


def test_ties_are_counted():
    data = pd.DataFrame({"x": range(4), "y": 0, "n": 10, "cases": [1, 0, 0, 0]})
    scan = sf.scan_counts("cases", data, coords=("x", "y"), population="n", max_sites=1)
    assert scan.fit(n_sim=99).clusters["pvalue"].tolist() == [1]


def test_one_row_a_person_is_the_same_as_totals():
    data = panel(5)
    people = data.loc[data.index.repeat(data["n"])]
    people = people.assign(cases=people.groupby(level=0).cumcount() < people["cases"])
    each = sf.scan_counts("cases", people, **WHERE, model="bernoulli").fit(n_sim=99)
    totals = sf.scan_counts("cases", data, **WHERE, model="bernoulli", population="n").fit(n_sim=99)
    pd.testing.assert_frame_equal(each.clusters, totals.clusters)
