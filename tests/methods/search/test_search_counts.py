"""Region search on counts and shares."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import spfuse as sf

WHERE = {"site": "site", "graph": sf.Graph.lattice(8, 8)}
EAST = np.arange(64) % 8 >= 4


def panel(seed, periods=20):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(itertools.product(range(64), range(periods)), columns=["site", "t"])
    d["east"], d["x"] = EAST[d.site], rng.normal(size=len(d))
    d["people"] = rng.lognormal(0, 0.5, len(d))
    return d, rng


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_finds_regions_and_a_change_point(family):
    d, rng = panel(0, periods=40)
    eta = d.east * (1 + d.x) - 1.5 * (d.t >= 25)
    draws = {
        "poisson": rng.poisson(3 * np.exp(eta)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + 3 * np.exp(eta))),
        "binomial": rng.binomial(1, expit(1.5 * eta)),
    }
    model = sf.fuse(
        "y ~ regimes(1 + x) + steps(t)", d.assign(y=draws[family]), family=family, **WHERE
    )
    result = model.fit()
    assert result.change_points == {"t": [25]}
    assert sf.metrics.adjusted_rand(EAST, result.regions["x"]) > 0.9


def test_a_region_with_no_cases_is_found():
    d, rng = panel(1)
    corner = EAST & (np.arange(64) < 24)
    d["y"] = rng.poisson(d.people * ~corner[d.site])
    with pytest.warns(sf.SpfuseWarning, match="no cases"):
        result = sf.fuse("y ~ local(1)", d, family="poisson", exposure="people", **WHERE).fit()
    assert sf.metrics.adjusted_rand(corner, result.regions["Intercept"]) == 1


def test_overdispersion_invents_nothing():
    for seed in range(5):
        d, rng = panel(seed)
        d["y"] = rng.negative_binomial(10 * d.people / 2, 1 / 3)
        model = sf.fuse("y ~ local(1) + steps(t)", d, family="poisson", exposure="people", **WHERE)
        result = model.fit()
        assert (result.regions["Intercept"].nunique(), result.change_points) == (1, {"t": []})


def test_a_bend_in_a_rate():
    d, rng = panel(2, periods=30)
    d["y"] = rng.poisson(np.exp(d.east + 1 - 0.3 * np.abs(d.t - 12)))
    result = sf.fuse("y ~ local(1) + trend(t)", d, family="poisson", **WHERE).fit()
    assert result.change_points["t"] in ([12], [13])
    assert sf.metrics.adjusted_rand(EAST, result.regions["Intercept"]) > 0.9


def test_selection_among_counts():
    d, rng = panel(3, periods=10)
    d[[f"x{j}" for j in range(8)]] = rng.normal(size=(len(d), 8))
    d["y"] = rng.poisson(5 * np.exp((d.east - 0.5) * d.x3))
    formula = "y ~ " + sf.marker("local", [f"x{j}" for j in range(8)])
    result = sf.fuse(formula, d, family="poisson", **WHERE).fit(sf.RegionSearch(select=True))
    assert result.selected == ["x3"]


def test_a_family_without_a_kernel_moves_borders_by_its_newton_step(monkeypatch):
    rng, east = np.random.default_rng(0), np.arange(144) % 12 >= 5
    data = {"y": rng.poisson(np.where(east, 60, 20))}
    model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(12, 12), family="poisson")
    monkeypatch.setattr("spfuse._core.families.Poisson.code", None)
    assert sf.metrics.adjusted_rand(east, model.fit().regions["Intercept"]) == 1
