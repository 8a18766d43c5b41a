"""The criteria on a path, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from path_cases import differences, grid
from scipy.linalg import null_space

import spfuse as sf


def problem(route):
    """``y, X, D, weights``, with several rows for each coefficient."""
    rng = np.random.default_rng(0)
    D = {"chain": differences(12), "banded": differences(12, 2)}.get(route, grid(3, 4))
    X = np.tile(np.eye(12), (4, 1)) + (
        0.02 * rng.normal(size=(48, 12)) if route == "general" else 0
    )
    y = X @ np.repeat([0.0, 6.0], 6) + 0.2 * rng.normal(size=48)
    return y, X, D, rng.uniform(0.5, 2, 48)


def without(rows, y, X, D, weights):
    return sf.genlasso(np.delete(y, rows), np.delete(X, rows, 0), D, np.delete(weights, rows))


@pytest.mark.parametrize("route", ["chain", "graph", "banded", "general"])
def test_alocv_is_leave_one_out_where_the_groups_hold(route):
    y, X, D, weights = data = problem(route)
    path = sf.genlasso(*data)
    assert path.route == route
    lams = np.geomspace(2 * path.lambdas[0], path.lambdas[-1], 40)

    def pattern(coef):
        return np.sign(np.round(D @ coef, 9))

    steady, brute = np.ones(len(lams), bool), np.zeros(len(lams))
    for i in range(len(y)):
        coef = without(i, *data).coef(lams)
        steady &= (pattern(coef) == pattern(path.coef(lams))).all(axis=0)
        brute += weights[i] * (y[i] - X[i] @ coef) ** 2 / len(y)
    table = path.select("alocv", lams=lams).tuning
    assert table["df"][steady].nunique() >= 2
    assert_allclose(table["alocv"][steady], brute[steady], rtol=1e-8)
    assert_allclose(path.select("loo", lams=lams).tuning["loo_mse"], brute, rtol=1e-8)


@pytest.mark.parametrize("D", [differences(20), grid(4, 5), differences(20, 3), np.tri(20)[3:]])
def test_criteria_follow_their_formulas(D):
    y = np.random.default_rng(1).normal(size=20)
    path = sf.genlasso(y, D=D)
    tables = {name: path.select(name).tuning for name in ("alocv", "gcv", "aic", "bic")}
    for k, lam in enumerate(tables["gcv"]["lam"]):
        residual = y - path.coef(lam)
        free = null_space(D[np.abs(D @ path.coef(lam)) < 1e-9])
        leverage, df, mse = (free**2).sum(axis=1), free.shape[1], np.mean(residual**2)
        assert tables["gcv"]["df"][k] == df
        assert_allclose(tables["gcv"]["gcv"][k], mse / (1 - df / 20) ** 2)
        assert_allclose(tables["aic"]["aic"][k], 20 * np.log(mse) + 2 * df)
        assert_allclose(tables["bic"]["bic"][k], 20 * np.log(mse) + np.log(20) * df)
        row = tables["alocv"].iloc[k]
        if leverage.max() > 1 - 1e-7:
            assert np.isnan(row["alocv"]) and "leverage 1" in row["note"] and not row["chosen"]
        else:
            assert_allclose(row["alocv"], np.mean((residual / (1 - leverage)) ** 2), rtol=1e-6)


def test_given_folds_and_blocks_match_refits():
    y, X, _, weights = data = problem("general")
    path, labels, lams = sf.genlasso(*data), np.arange(48) % 3, [20.0, 3.0, 0.1]
    brute = np.zeros(3)
    for held in (np.flatnonzero(labels == fold) for fold in range(3)):
        brute += weights[held] @ (y[held, None] - X[held] @ without(held, *data).coef(lams)) ** 2
    assert_allclose(path.select("cv", folds=labels, lams=lams).tuning["cv_mse"], brute / 48)
    by_block = path.select("spatial", blocks=np.array(list("abc"))[labels], lams=lams)
    assert_allclose(by_block.tuning["spatial_mse"], brute / 48)


@pytest.mark.parametrize("criterion", ["loo", "cv", "spatial"])
@pytest.mark.parametrize("D", [differences(36), grid(6, 6), differences(36, 1)])
def test_refits_predict_unseen_nodes_whatever_the_mean(criterion, D):
    y = np.repeat([0.0, 3.0], 18) + 0.3 * np.random.default_rng(2).normal(size=36)
    options = {"coords": np.arange(36)} if criterion == "spatial" else {}
    low, high = (sf.genlasso(y + shift, D=D).select(criterion, **options) for shift in (0, 100))
    column = f"{criterion}_mse"
    assert_allclose(low.tuning[column], high.tuning[column], rtol=1e-4)
    assert low.tuning[column].min() < y.var() / 3


def test_the_choice_its_cap_and_its_plot():
    import matplotlib.pyplot as plt

    path = sf.genlasso(*problem("graph"))
    best = path.select("gcv")
    assert best.lam == best.tuning["lam"][best.tuning["gcv"].idxmin()]
    assert_array_equal(best.coef, path.coef(best.lam))
    assert best.df > 1 and path.select("gcv", max_df=1).df == 1
    assert best.plot().axes[0].get_xlabel() == "lam"
    plt.close("all")
    with pytest.warns(sf.SpfuseWarning, match="incomplete"):
        sf.genlasso(*problem("chain"), max_steps=2).select()


@pytest.mark.parametrize(
    ("criterion", "options", "message"),
    [
        ("mallows", {}, "criterion must be"),
        ("gcv", {"lams": [-1]}, "at least 0"),
        ("gcv", {"lams": []}, "empty"),
        ("gcv", {"folds": 3}, "folds is for"),
        ("cv", {"folds": 1}, "at least 2"),
        ("cv", {"folds": [0, 1]}, "each of the 48 rows"),
        ("cv", {"coords": np.arange(48)}, "are for the criterion"),
        ("spatial", {}, "coords or blocks"),
        ("spatial", {"coords": np.ones((3, 2))}, "3 rows"),
        ("spatial", {"blocks": np.ones(48)}, "two folds"),
    ],
)
def test_bad_options(criterion, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.genlasso(*problem("chain")).select(criterion, **options)
