"""Trend filtering at one lam, against R, cvxpy and the optimality conditions."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spfuse as sf
from spfuse._linalg.splines import difference_operator
from spfuse._methods.lasso.solver import trend

ANSWERS = Path(__file__).resolve().parents[2] / "r_compat" / "answers" / "trend_filter.csv"


def test_matches_r():
    cases = pd.read_csv(ANSWERS, comment="#").groupby(["order", "spacing", "lam"])
    assert len(cases) == 16
    for (order, spacing, lam), case in cases:
        x = case.x if spacing == "uneven" else None
        assert_allclose(sf.trend_filter(case.y, lam, order, x), case.fit, atol=1e-7)


@given(
    y=st.lists(st.integers(-3, 3), min_size=1, max_size=40),
    order=st.integers(0, 3),
    lam=st.sampled_from([0, 1e-9, 0.01, 0.5, 1, 2, 30, 1e12]),
    seed=st.none() | st.integers(0, 99),
)
def test_optimality_conditions_with_ties(y, order, lam, seed):
    y, n, rng = np.array(y, float), len(y), np.random.default_rng(seed)
    weight, step = np.ones((2, n)) if seed is None else rng.uniform(0.2, 3, (2, n))
    x = np.cumsum(step)
    fit = trend.solve_trend(y, weight, x, order, lam)
    if n <= order + 1:
        assert_allclose(fit.values, y)
        return
    D = difference_operator(x, order)
    assert fit.converged
    assert_allclose(D @ fit.values, fit.bends, atol=1e-9)
    assert_allclose(D.T @ fit.dual, weight * (y - fit.values), atol=1e-8)
    assert np.abs(fit.dual).max() <= lam
    assert_allclose(fit.dual[fit.knots], lam * np.sign(fit.bends[fit.knots]))


@pytest.mark.parametrize(
    ("n", "order", "lam"), [(100_000, 1, 1e6), (4000, 2, 1e6), (4000, 3, 1e9), (4000, 3, 1e6)]
)
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_long_series_are_optimal(n, order, lam, noise):
    x = np.arange(n, dtype=float)
    y = np.sin(9 * x / n) + noise * np.random.default_rng(0).standard_normal(n)
    fit = trend.solve_trend(y, np.ones(n), x, order, lam)
    dual = (y - fit.values).astype(np.longdouble)
    for _ in range(order + 1):
        dual = -np.cumsum(dual)[:-1]
    assert len(fit.knots) > 0
    assert np.abs(dual).max() <= lam * (1 + 1e-6)
    assert_allclose(dual[fit.knots], lam * np.sign(fit.bends[fit.knots]), rtol=1e-6)
    assert_allclose(np.diff(fit.values, order + 1), fit.bends, atol=1e-13)


def test_a_clean_corner_has_one_knot():
    x = np.arange(201.0)
    assert trend.solve_trend(abs(x - 100), np.ones(201), x, 1, 5.0).knots.tolist() == [99]


@pytest.mark.parametrize("order", range(4))
def test_unsorted_repeated_and_weighted(order):
    rng = np.random.default_rng(order)
    x, y, weight = rng.integers(0, 30, 60) / 2, rng.normal(size=60), rng.uniform(0.5, 2, 60)
    position, place = np.unique(x, return_inverse=True)
    b, D = cp.Variable(len(position)), sf.penalties.trend(len(position), order, x=position)
    cp.Problem(cp.Minimize(weight @ (y - b[place]) ** 2 / 2 + 0.4 * cp.norm1(D @ b))).solve(
        "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    assert_allclose(sf.trend_filter(y, 0.4, order, x, weight), b.value[place], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    y = np.random.default_rng(0).normal(size=80).cumsum()
    fit, x = sf.trend_filter(y, 4, 2), np.arange(80)
    assert_allclose(sf.trend_filter(y * unit, 4 * unit, 2) / unit, fit, atol=1e-9)
    assert_allclose(sf.trend_filter(y, 4 * unit**2, 2, x * unit), fit, atol=1e-9)


@pytest.mark.parametrize("order", range(4))
def test_values_without_weight_are_read_off_the_curve(order):
    curve = np.linspace(-1, 2, 12) ** order
    weight = np.ones(12)
    weight[[0, 5, 6, 11]] = 0
    y = np.where(weight > 0, curve, np.nan)
    assert_allclose(sf.trend_filter(y, 1, order, weights=weight), curve, atol=1e-12)


def test_stopping_early_warns(monkeypatch):
    monkeypatch.setattr(trend, "_MAX_NEWTON_STEPS", 1)
    monkeypatch.setattr(trend, "_MAX_EXCHANGES", 1)
    with pytest.warns(sf.ConvergenceWarning, match="duality gap"):
        sf.trend_filter(np.sin(np.arange(50.0)), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"order": 1.5}, "order"),
        ({"y": []}, "one series"),
        ({"y": [1, np.nan, 2]}, "weight of 0"),
        ({"x": [1, 2]}, "3 numbers"),
        ({"x": [1, 2, np.inf]}, "not finite"),
        ({"x": pd.date_range("2020", periods=3)}, "dates"),
        ({"x": pd.date_range("2020", periods=3, tz="UTC")}, "dates"),
        ({"weights": [1, -1, 1]}, "at least 0"),
        ({"y": pd.Series([1, 2, 3]), "x": pd.Series([1, 2, 3], [2, 1, 0])}, "indexes"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.trend_filter(**{"y": [1, 2, 4], "lam": 1, **options})
