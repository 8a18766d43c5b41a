"""The generalized ridge, against its normal equations and real refits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spfuse as sf


def solve(y, X, D, lam, weight):
    return np.linalg.solve(X.T * weight @ X + lam * D.T @ D, X.T * weight @ y)


@given(st.integers(4, 12), st.integers(2, 15), st.sampled_from([0.01, 1, 1000]), st.integers(0, 99))
def test_matches_normal_equations_and_refits(n, p, lam, seed):
    rng = np.random.default_rng(seed)
    X, y, weight = rng.normal(size=(n, p)), rng.normal(size=n), rng.uniform(0.5, 2, n)
    D = sf.penalties.chain(p).toarray()
    fit = sf.genridge(y, X, D=D, lam=lam, weights=weight)
    assert_allclose(fit.coef, solve(y, X, D, lam, weight), atol=1e-8)
    left_out = [X[i] @ solve(y, X, D, lam, weight * (np.arange(n) != i)) for i in range(n)]
    assert fit.loo_mse == pytest.approx(np.mean(weight * (y - left_out) ** 2))
    assert fit.df == pytest.approx(np.trace(X @ solve(np.eye(n), X, D, lam, weight)))


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_tuning_finds_the_least_error_in_any_unit(unit):
    y = np.sin(np.arange(60) / 8) + np.random.default_rng(0).normal(0, 0.3, 60)
    D = sf.penalties.trend(60)
    fit = sf.genridge(y, D=D * unit)
    least = min(sf.genridge(y, D=D, lam=lam).loo_mse for lam in np.geomspace(1e-2, 1e6, 60))
    assert fit.loo_mse == fit.tuning.loo_mse.min() == pytest.approx(least, rel=1e-3)
    assert_allclose(fit.tuning.df.iloc[[0, -1]], [2, 60], atol=0.05)


def test_rows_without_weight_are_interpolated():
    fit = sf.genridge([0, 99, 2, 3], D=sf.penalties.trend(4), lam=1, weights=[1, 0, 1, 1])
    assert_allclose(fit.fittedvalues, [0, 1, 2, 3], atol=1e-12)


def test_undetermined_coefficients_warn():
    with pytest.warns(sf.SpfuseWarning, match="1 of the 2"):
        fit = sf.genridge([1, 3], [[1, 1], [1, 1]], D=np.zeros((0, 2)))
    assert_allclose(fit.fittedvalues, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"D": [[1, -1]]}, "column"),
        ({"y": [1, np.nan, 2]}, "finite"),
        ({"weights": [1, -1, 1]}, "weights"),
        ({"D": [[1, -1, 0]]}, "undefined"),
        ({"y": np.ones(5001), "D": sf.penalties.chain(5001)}, "up to 5,000"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.genridge(**{"y": [1, 2, 4], "D": sf.penalties.chain(3), **options})
