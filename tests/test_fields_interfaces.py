"""varying() and smooth() through arrays, the regressor and the scans, against the formula."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved import make

import spfuse as sf

DATA, NEW = make.drifting(), make.new_rows()
XY = ["sx", "sy"]


@cache
def by_formula():
    return sf.fuse("y ~ z + varying(1) + smooth(x)", DATA, **make.WHERE).fit()


def arrays(table):
    columns = {"exog": table.z, "varying": np.ones(len(table)), "smooth": table.x.to_numpy()}
    return columns | {"site": table.site, "coords": table[XY]}


def test_arrays(tmp_path):
    result = sf.FusedModel(DATA.y, **arrays(DATA)).fit()
    assert result.structure["kind"].to_dict() == {"Intercept": "borders", "s1": "drift"}
    assert result.outliers.index.tolist() == [make.WILD]
    result.save(tmp_path / "fit", data=False)
    for one in (result, sf.load(tmp_path / "fit")):
        assert_allclose(one.predict(arrays(NEW)), by_formula().predict(NEW), rtol=1e-6)


def test_the_regressor_takes_the_method_and_the_errors_that_suit_its_terms():
    pytest.importorskip("sklearn")
    terms = f"z + {sf.marker('varying', [], intercept=True)} + {sf.marker('smooth', ['x'])}"
    regressor = sf.FusedRegressor(terms, **make.WHERE).fit(DATA[make.NEW_COLUMNS], DATA.y)
    assert_allclose(regressor.predict(NEW), by_formula().predict(NEW), rtol=1e-6)
    with pytest.raises(sf.InputError, match="Use method='search'"):
        regressor.set_params(method="lasso").fit(DATA[make.NEW_COLUMNS], DATA.y)


@pytest.mark.parametrize("marker", ["varying", "smooth"])
def test_a_scan_refuses_the_markers(marker):
    for formula, adjust in [(f"y ~ {marker}(x)", None), ("y ~ x", f"{marker}(z)")]:
        with pytest.raises(sf.InputError, match=f"takes no marker such as {marker}"):
            sf.scan(formula, DATA, **make.WHERE, adjust=adjust)


def test_in_a_scan_the_callers_functions_keep_their_meaning():
    smooth, varying = np.tanh, np.log  # noqa: F841
    options = {**make.WHERE, "max_sites": 4}
    own = sf.scan("y ~ smooth(x)", DATA, adjust="varying(z)", **options).fit(n_sim=19)
    plain = sf.scan("y ~ np.tanh(x)", DATA, adjust="np.log(z)", **options).fit(n_sim=19)
    assert_allclose(own.params, plain.params)


def test_a_fit_with_fields_gives_a_scan_its_expected_counts():
    fit = make.CASES["varying_counts"]()
    ours, plain = (
        sf.scan_counts("cases", DATA, **make.WHERE, time="day", max_sites=4, expected=one)
        .fit(n_sim=19)
        .clusters
        for one in (fit, fit.predict(DATA))
    )
    assert len(ours)
    assert_allclose(ours[["expected", "statistic"]], plain[["expected", "statistic"]])
