"""Region search on baselines, levels, periods and trends."""

import itertools

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._core.families import Gaussian
from spfuse._core.problem import Trend
from spfuse._linalg.irls import Response
from spfuse._linalg.splines import spline_basis
from spfuse._methods.search.kernels.merging import misfit
from spfuse._methods.search.knots import choose_knots


def panel(seed, side=6, periods=30):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(itertools.product(range(side**2), range(periods)), columns=["site", "t"])
    d["east"], d["noise"] = d.site % side >= side / 2, rng.normal(size=len(d))
    return d, {"site": "site", "graph": sf.Graph.lattice(side, side)}


@pytest.mark.parametrize("order", [1, 2, 3])
def test_knots_score_as_well_as_the_best_of_all_small_sets(order):
    rng = np.random.default_rng(order)
    position = np.cumsum(rng.uniform(0.5, 1.5, 20))
    trend = Trend(np.repeat(np.arange(20, dtype=np.int32), 5), position, order)
    truth = spline_basis(position, order, np.array([4, 11]))[:, order:] @ [1.0, -2.0]
    weights = rng.uniform(0.5, 2, 100)
    y = truth[trend.node] + 0.1 * rng.normal(size=100)

    def fit(knots):
        basis = np.column_stack([np.ones(20), spline_basis(position, order, np.array(knots, int))])
        root = np.sqrt(weights)
        curve = basis @ np.linalg.lstsq(basis[trend.node] * root[:, None], y * root, rcond=None)[0]
        rss = weights @ (y - curve[trend.node]) ** 2
        return misfit(rss, 99.0 - order - len(knots), 100.0, 0.0) + 6 * len(knots), curve

    sets = (s for k in range(4) for s in itertools.combinations(range(19 - order), k))
    knots, curve = choose_knots(
        trend, Response(Gaussian(), y, weights, np.zeros(100)), 99.0 - order, 0.0, 6.0
    )
    assert fit(knots)[0] == pytest.approx(min(fit(s)[0] for s in sets))
    np.testing.assert_allclose(curve, fit(knots)[1], atol=1e-8)


def test_a_wave_gets_knots_though_no_single_one_pays():
    t = np.arange(400)
    truth = np.abs(t % 40 - 20) / 5
    d = pd.DataFrame({"t": t, "y": truth + 0.3 * np.random.default_rng(0).normal(size=400)})
    result = sf.fuse("y ~ trend(t)", d).fit()
    assert len(result.change_points["t"]) == 19
    assert np.abs(np.array(result.change_points["t"]) - np.arange(20, 400, 20)).max() <= 3


def test_change_points_and_regions_are_found_together():
    d, where = panel(0)
    d["y"] = d.east + 1.0 * (d.t >= 10) - 1.0 * (d.t >= 22) + d.noise / 2
    result = sf.fuse("y ~ local(1) + steps(t)", d, **where).fit()
    assert result.change_points == {"t": [10, 22]}
    assert result.regions["Intercept"].value_counts().tolist() == [18, 18]


def test_a_bend_and_regions_are_found_together():
    d, where = panel(1)
    d["y"] = d.east + 0.3 * np.abs(d.t - 12) + d.noise / 2
    result = sf.fuse("y ~ local(1) + trend(t)", d, **where).fit()
    assert result.change_points["t"] in ([12], [13])
    assert result.regions["Intercept"].value_counts().tolist() == [18, 18]


@pytest.mark.parametrize("marker", ["steps", "trend"])
def test_no_change_in_time_gives_no_change_point(marker):
    for seed in range(5):
        d, where = panel(seed)
        result = sf.fuse(f"noise ~ local(1) + {marker}(t)", d, **where).fit()
        assert result.change_points == {"t": []}


@pytest.mark.parametrize("marker", ["steps", "trend"])
def test_a_map_for_each_period_beside_a_time_effect(marker):
    d, where = panel(2, periods=12)
    level = 2.0 * (d.t >= 4) if marker == "steps" else 0.5 * np.abs(d.t - 4)
    truth = level + (d.t >= 6) * (d.east - 0.5) * 3
    d["y"] = truth + d.noise / 4
    result = sf.fuse(f"y ~ {marker}(t) + local(1, per=t)", d, **where).fit()
    assert result.regions.nunique().tolist() == [1] * 6 + [2] * 6
    assert len(result.change_points["t"]) == 1
    assert np.abs(result.fittedvalues - truth).max() < 0.2


def test_levels_merge_with_each_other_and_with_the_baseline():
    rng = np.random.default_rng(3)
    effect = pd.Series([0.0, 1, 0, 1, -1, 1], list("abcdef"))
    d = pd.DataFrame({"job": rng.choice(effect.index, 600)})
    d["y"] = effect[d.job].to_numpy() + rng.normal(size=600)
    fitted = sf.fuse("y ~ levels(job)", d).fit().fittedvalues
    np.testing.assert_allclose(fitted, d.y.groupby(effect[d.job].to_numpy()).transform("mean"))


def test_levels_merge_differently_by_region():
    d, where = panel(4)
    d["job"] = np.array(list("abc"))[d.t % 3]
    truth = 1.0 * (d.job == "b") + 1.0 * ((d.job == "c") & d.east)
    d["y"] = truth + d.noise / 3
    fitted = sf.fuse("y ~ local(levels(job))", d, **where).fit().fittedvalues
    np.testing.assert_allclose(fitted, d.y.groupby(truth).transform("mean"))
