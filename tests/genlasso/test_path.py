"""Paths are optimal, stop and resume, and refuse bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from path_cases import DESIGNS, PENALTIES, differences, grid, random_problem, worst_violation
from scipy import sparse

import spfuse as sf

ROUTES = {
    "chain": differences(24),
    "graph": grid(4, 6),
    "banded": differences(24, 2),
    "general": np.vstack([differences(24, 1), differences(24)]),
}


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("penalty", PENALTIES)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(tied=st.booleans(), seed=st.integers(0, 10**6))
def test_optimal_at_and_between_knots(penalty, design, tied, seed):
    problem = random_problem(penalty, design, tied, seed)
    path = sf.genlasso(*problem)
    assert path.complete
    assert (np.diff(path.lambdas) <= 0).all()
    assert worst_violation(path, *problem) < 1e-7


@pytest.mark.parametrize("route", ROUTES)
def test_routes_are_recognised_and_agree_with_a_rotated_problem(route):
    y, D = noise(24), ROUTES[route]
    turn = np.linalg.qr(noise((24, 24), 1))[0]
    path, turned = sf.genlasso(y, D=sparse.coo_matrix(D)), sf.genlasso(turn @ y, turn, D=D)
    assert (path.route, turned.route, path.ridge) == (route, "general", 0)
    assert_allclose(path.lambdas, turned.lambdas, rtol=1e-8)
    assert_array_equal(path.df, turned.df)
    assert_allclose(path.coef(), turned.coef(), atol=1e-9)
    assert_allclose(path.dual(), turned.dual(), atol=1e-8)


def test_a_tied_grid_matches_the_max_flow_solver():
    y = np.random.default_rng(0).poisson(2, 144).astype(float)
    path = sf.genlasso(y, D=grid(12, 12))
    for lam in [0, 0.05, 0.25, 0.5, 1, 9]:
        assert_allclose(path.coef(lam), sf.fused_lasso(y, sf.Graph.lattice(12, 12), lam), atol=1e-9)


def test_the_lasso_is_soft_thresholding():
    y = noise(10)
    path = sf.genlasso(y, D=np.eye(10))
    assert_allclose(path.lambdas, np.sort(np.abs(y))[::-1])
    assert_allclose(path.coef(0.5), np.sign(y) * np.maximum(np.abs(y) - 0.5, 0))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("shape", ["noisy", "steps", "spike", "polynomial"])
def test_long_trends_are_sound(order, shape):
    x, D = np.linspace(0, 1, 300), sparse.csr_array(differences(300, order))
    y = {
        "noisy": np.sin(9 * x) + 0.3 * noise(300),
        "steps": np.repeat([0.0, 1, 0], 100),
        "spike": np.eye(300)[150],
        "polynomial": x**order + 0.1,
    }[shape]
    path = sf.genlasso(y, D=D)
    assert path.complete
    assert worst_violation(path, y, None, D, most=60) < 1e-7
    assert_allclose(path.coef(1e15), np.polyval(np.polyfit(x, y, order), x), atol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
def test_constant_data_have_no_knots(route):
    path = sf.genlasso(np.full(24, 0.1), D=ROUTES[route])
    assert path.complete and len(path.lambdas) == 0
    assert_allclose(path.coef([0, 3]), 0.1)
    assert path.select().lam == 0


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_the_mean_do_not_matter(route, unit):
    y, D = noise(24), ROUTES[route]
    moved = sf.genlasso(unit * (y + 1e4), D=D)
    assert_allclose(moved.lambdas, unit * sf.genlasso(y, D=D).lambdas, rtol=1e-6)


@pytest.mark.parametrize("D", [np.eye(12), differences(12), grid(3, 4)])
@pytest.mark.parametrize("signal", [0, 1])
def test_column_scales_from_one_to_a_million(D, signal):
    X = noise((60, 12)) * np.logspace(0, 6, 12)
    y = signal * X @ noise(12, 1) + noise(60, 2)
    path = sf.genlasso(y, X, D=D)
    assert path.complete
    assert worst_violation(path, y, X, D) < 1e-7
    assert_allclose(path.coef(0), np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-6)


def test_a_path_that_loses_precision_says_so():
    y, D = noise(400), differences(400, 12)
    with pytest.warns(sf.ConvergenceWarning, match="rounding error"):
        path = sf.genlasso(y, D=D)
    assert not path.complete
    with pytest.raises(sf.InputError, match="rounding error"):
        path.coef(0)


def test_the_stated_ridge_is_the_one_solved():
    X, y, D = noise((5, 9)), noise(5, 1), differences(9)
    path = sf.genlasso(y, X, D=D, ridge=0.3)
    blind, centre = np.eye(9) - np.linalg.pinv(X) @ X, path.coef(0)
    assert path.ridge == 0.3 and "ridge 0.3" in repr(path)
    assert_allclose(X @ centre, y)
    assert_allclose(blind @ D.T @ D @ centre, 0, atol=1e-9)
    coef = path.coef(0.2)
    force = X.T @ (y - X @ coef) - 0.3 * blind @ (coef - centre)
    assert_allclose(force, D.T @ path.dual(0.2), atol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
def test_stopping_and_resuming(route):
    y, D = noise(24), ROUTES[route]
    whole, part = sf.genlasso(y, D=D), sf.genlasso(y, D=D, max_steps=3)
    assert len(part.lambdas) == 3 and not part.complete and "max_steps" in part.reason
    with pytest.raises(sf.InputError, match=r"beyond the end.*resume"):
        part.coef(0.999 * part.lambdas[-1])
    assert len(part.resume(max_steps=2).lambdas) == 5
    capped = part.resume(max_df=10)
    assert capped.df.max() == 10 and whole.df[len(capped.df)] == 11
    low = capped.resume(min_lam=whole.lambdas[-3] * 1.001)
    assert len(low.lambdas) == len(whole.lambdas) - 2
    rest = pickle.loads(pickle.dumps(low)).resume()
    assert rest.complete and rest.reason is None and rest.resume() is rest
    assert_allclose(rest.lambdas, whole.lambdas)
    assert_allclose(rest.coef(), whole.coef(), atol=1e-10)
    assert_allclose(part.coef(), whole.coef()[:, :3], atol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
def test_resuming_step_by_step_through_ties(route):
    y, D = np.random.default_rng(0).integers(0, 3, 24).astype(float), ROUTES[route]
    path = sf.genlasso(y, D=D, max_steps=1)
    for _ in range(500):
        path = path.resume(max_steps=1)
    assert path.complete
    assert worst_violation(path, y, None, D) < 1e-7


def test_predictions_shapes_and_untouched_input():
    X = pd.DataFrame(noise((9, 3)), columns=list("abc"))
    y, weights = np.r_[np.nan, noise(8, 1)], np.r_[0, np.ones(8)]
    path = sf.genlasso(y, X, D=differences(3), weights=weights)
    assert np.isnan(y[0])
    assert_allclose(path.coef([0.1, 5, 0])[:, 0], path.coef(0.1))
    assert_allclose(path.coef(0.1), sf.genlasso(y[1:], X[1:], D=differences(3)).coef(0.1))
    assert_allclose(path.predict(0.1), X @ path.coef(0.1))
    assert path.predict([1, 2, 3], X[:2]).shape == (2, 3)
    with pytest.raises(sf.InputError, match="in their order"):
        path.predict(1, X[list("cba")])
    with pytest.raises(sf.InputError, match="2 columns"):
        path.predict(1, np.ones((1, 2)))
    for lam in (-1, np.nan, [1, -1]):
        with pytest.raises(sf.InputError, match="at least 0"):
            path.coef(lam)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"D": None}, "needs a penalty"),
        ({"D": np.eye(4)}, "4 columns, but y has 3"),
        ({"X": np.ones((3, 2))}, "3 columns, but X has 2"),
        ({"X": np.ones((2, 3))}, "X has 2 rows"),
        ({"D": [1, -1, 0]}, "must be a matrix"),
        ({"D": [[0, np.inf, 0]]}, r"D is not finite at .*\(0, 1\)"),
        ({"X": sparse.diags([1, np.nan, 1])}, r"X is not finite at .*\(1, 1\)"),
        ({"y": [1, np.nan, 2]}, "y is not finite in the rows 1"),
        ({"y": list("abc")}, "real numbers"),
        ({"y": np.ones((3, 3))}, "must be a vector"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"weights": [0, 0, 0]}, "nothing to fit"),
        ({"weights": [1, 1]}, "2 values"),
        ({"y": pd.Series([1, 2, 3]), "weights": pd.Series(1, [2, 1, 0])}, "different indexes"),
        ({"min_lam": -1}, "min_lam"),
        ({"max_steps": 0}, "max_steps"),
        ({"ridge": 0}, "ridge"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.genlasso(**{"y": [1, 2, 4], "D": differences(3), **change})


@pytest.mark.parametrize("n", [4, 30])
def test_the_plot_draws_every_coefficient(n):
    import matplotlib.pyplot as plt

    figure = sf.genlasso(noise(n), D=differences(n)).plot(lam=0.3)
    ax = figure.axes[0]
    assert len(ax.lines) + sum(len(c.get_segments()) for c in ax.collections) == n + 1
    plt.close(figure)
