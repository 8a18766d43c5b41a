"""Models with several penalties: steps beside a trend, and how their tuning is reported."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_data import panel
from numpy.testing import assert_allclose

import spfuse as sf

DATA = panel()
SITES = {"site": "site", "graph": sf.Graph.lattice(3, 4)}
YEAR = np.arange(1960, 2020)
TRUTH = 0.1 * (YEAR - 1960) + 3 * (YEAR >= 1990) - 0.3 * np.maximum(YEAR - 1990, 0)
SERIES = pd.DataFrame({"year": YEAR, "y": TRUTH + np.random.default_rng(0).normal(0, 0.3, 60)})
INTERRUPTED = sf.fuse("y ~ steps(year) + trend(year)", SERIES)


def words(result):
    return " ".join(str(result.summary()).split())


def test_an_interrupted_series_is_a_segmented_regression():
    ours = INTERRUPTED.oracle({"year": [1990], "trend(year)": [1990]})
    lines = "np.minimum(year - 1960, 30) + np.maximum(year - 1990, 0)"
    theirs = smf.ols(f"y ~ I(1 * (year >= 1990)) + {lines}", SERIES).fit()
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.bse, theirs.bse)
    assert ours.change_points == {"year": [1990], "trend(year)": [1990]}
    new = pd.DataFrame({"year": [1950, 1995.5, 2030]})
    assert_allclose(ours.predict(new), theirs.predict(new))
    assert INTERRUPTED.oracle({"year": [1990]}).change_points["trend(year)"] == []

    bent = INTERRUPTED.oracle({"trend(year)": [1989, 1990]})
    assert_allclose(bent.fittedvalues, theirs.fittedvalues)
    assert "bends twice in a row at '1990'" in words(bent)


def test_the_lasso_of_an_interrupted_series_matches_cvxpy():
    cp = pytest.importorskip("cvxpy")
    steps, curve = cp.Variable(60), cp.Variable(60)
    penalty = cp.norm1(cp.diff(steps)) + 5 * cp.norm1(cp.diff(curve, 2))
    loss = cp.sum_squares(SERIES.y.to_numpy() - steps - curve) / 2
    least = cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL)
    result = INTERRUPTED.fit(sf.FusedLasso(time_lam=[1, 5]))
    assert result.details["objective"] == pytest.approx(least, rel=1e-6)
    assert 1990 in result.change_points["year"]


@pytest.mark.parametrize("method", ["search", sf.FusedLasso(criterion="bic")])
def test_tuned_fits_of_an_interrupted_series_are_nearer_the_truth_than_the_data(method):
    result = INTERRUPTED.fit(method)
    assert np.std(result.fittedvalues - TRUTH) < np.std(SERIES.y - TRUTH)
    assert result.df_model < 30


def test_tuning_has_the_users_periods_and_names():
    model = sf.fuse("y ~ steps(year) + trend(year) + local(1, per=year)", DATA, **SITES)
    result = model.fit(sf.FusedLasso(criterion="gcv", per_period=True, grid=[1, 0.1]))
    chosen = result.tuning.query("chosen")
    assert chosen.period.dropna().astype(str).tolist() == [*map(str, sorted(set(DATA.year)))]
    assert chosen.penalty.tolist()[-2:] == ["time_lam[year]", "time_lam[trend(year)]"]
    assert result.details["time_lam[year]"] == chosen.lam.iloc[-2]
    assert "time_lam[year] was chosen" in words(result)


def test_maps_and_trends_each_have_their_lam_max():
    model = sf.fuse("y ~ trend(year) + local(1)", DATA, **SITES)
    details = model.fit(sf.FusedLasso(1.0)).details

    def split(maps, time):
        lam, time_lam = maps * details["lam_max"], time * details["time_lam_max"]
        result = model.fit(sf.FusedLasso(lam, time_lam=time_lam))
        return result.regions.Intercept.any(), bool(result.change_points["year"])

    assert split(1.001, 1.001) == (False, False)
    assert split(0.99, 2) == (True, False)
    assert split(2, 0.99) == (False, True)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_regions_without_rows_are_listed_but_add_no_degree_of_freedom():
    data = DATA[(DATA.site % 3 > 0) | (DATA.job != "c")]
    model = sf.fuse("y ~ local(levels(job))", data, **SITES)
    result = model.fit(sf.FusedLasso(0.01, alpha=0.5))
    design = result.to_statsmodels().model.exog
    empty = np.count_nonzero(~design.any(axis=0))
    assert empty > 0
    assert result.df_model + 1 == np.linalg.matrix_rank(design) == len(result.params) - empty
    assert f"No row bears on {empty} of" in words(result)


def test_the_search_gives_a_jump_to_the_steps():
    assert 1990 in INTERRUPTED.fit().change_points["year"]
