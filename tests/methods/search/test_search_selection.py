"""Region search with select=True."""

import numpy as np
import pandas as pd
import pytest

import spfuse as sf

SELECT = sf.RegionSearch(select=True)


def candidates(seed, p=15, n=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j}" for j in range(p)])
    formula = f"y ~ local({' + '.join(d.columns)})"
    d[["sx", "sy"]], d["noise"] = rng.random((n, 2)), 0.3 * rng.normal(size=n)
    return d, formula


def fit(formula, d):
    return sf.fuse(formula, d, coords=("sx", "sy")).fit(SELECT)


def test_tells_absent_constant_varying_and_partly_zero_apart():
    d, formula = candidates(0)
    truth = pd.DataFrame({"x2": 1.0, "x5": np.sign(d.sx - 0.5), "x9": 2.0 * (d.sy > 0.6)})
    d["y"] = 3 + (truth * d[truth.columns]).sum(axis=1) + d.noise
    result = fit(formula, d)
    assert result.selected == ["x2", "x5", "x9"]
    assert result.regions[result.selected].nunique().tolist() == [1, 2, 2]
    assert (result.local_params.x9[d.sy < 0.5] == 0).all()
    assert ((result.local_params[result.selected] - truth) ** 2).mean().max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_selects_nothing_from_noise(seed):
    d, formula = candidates(seed)
    d["y"] = d.noise
    result = fit(formula, d)
    assert result.selected == []
    np.testing.assert_allclose(result.fittedvalues, d.y.mean())


def test_many_constant_effects_all_enter():
    d, formula = candidates(1, p=20)
    true = [f"x{j}" for j in range(10)]
    d["y"] = d[true].sum(axis=1) + d.noise
    result = fit(formula, d)
    assert result.selected == true
    ols = np.linalg.lstsq(np.column_stack([np.ones(len(d)), d[true]]), d.y, rcond=None)[0]
    np.testing.assert_allclose(result.local_params[true].iloc[0], ols[1:])


def test_an_intercept_stays_and_units_do_not_matter():
    d, formula = candidates(2, p=6)
    formula = formula.replace("local(", "local(1 + ")
    d["y"] = np.sign(d.sx - 0.5) * d.x3 + d.noise
    result = fit(formula, d)
    assert result.selected == ["Intercept", "x3"]
    rescaled = fit(formula, d.assign(y=1e3 * d.y, x0=1e5 * d.x0, x3=d.x3 / 1e4))
    pd.testing.assert_frame_equal(rescaled.regions, result.regions)


def test_selection_beside_a_time_effect():
    d, formula = candidates(3, p=6)
    d["t"] = np.arange(len(d)) % 10
    d["y"] = d.x1 + (d.t >= 4) + d.noise
    result = fit(f"{formula} + steps(t)", d)
    assert [name for name in result.local_params if name in result.selected] == ["x1"]
    assert result.change_points == {"t": [4]}
