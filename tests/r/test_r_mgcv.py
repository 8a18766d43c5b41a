"""Fits with fields or robust noise against mgcv, live; and such results spoilt on purpose."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from saved import make

import spfuse as sf

pytestmark = pytest.mark.r("mgcv")
case = cache(lambda name: make.CASES[name]())


def failures(result):
    table = sf.r.crosscheck(result)
    return set(table.quantity[~table.agrees])


def agreeing(result):
    table = sf.r.crosscheck(result)
    assert table.agrees.all(), repr(table)
    assert "mgcv" in table.attrs["versions"]
    assert "has no counterpart in R" in repr(table)
    return table


def spoilt(result, **changes):
    return sf.FusedResults(result.model, replace(result._estimate, **changes))


@pytest.mark.parametrize("name", sorted(make.MIXED))
def test_each_kind_of_fit_agrees_with_gam(name):
    table = agreeing(case(name))
    assert "local_params[Intercept]" in set(table.quantity)
    assert table.quantity.str.contains("fittedvalues").sum() == 2
    assert ("jumps" in set(table.quantity)) == (name == "varying")
    assert ("The bases differ" in repr(table)) == (name != "robust")


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_a_disease_map_with_more_coefficients_than_rows(family):
    rng = np.random.default_rng(0)
    north, east = np.divmod(np.arange(36), 6)
    risk = np.exp(np.sin(0.6 * east) + 0.2 * north + rng.normal(0, 0.2, 36))
    data = pd.DataFrame({"cases": rng.poisson(80 * risk), "people": 5000})
    options = {"family": family, "exposure": "people", "graph": sf.Graph.lattice(6, 6)}
    agreeing(sf.fuse("cases ~ smooth(1)", data, **options).fit())


def test_robust_noise_without_a_map_and_a_loaded_fit(tmp_path):
    agreeing(sf.fuse("y ~ x + side + steps(year)", make.drifting(), errors="robust").fit())
    case("varying").save(tmp_path / "fit")
    agreeing(sf.load(tmp_path / "fit"))
    case("varying").save(tmp_path / "fit", data=False)
    with pytest.raises(sf.InputError, match="needs the rows"):
        sf.r.crosscheck(sf.load(tmp_path / "fit"))


@pytest.mark.parametrize(("name", "row"), [("z", "params"), ("Intercept[1]", "jumps")])
def test_a_parameter_that_is_one_standard_error_out_fails(name, row):
    result = case("varying")
    params = result.params
    params[name] += 1.5 * result.bse[name]
    assert failures(spoilt(result, params=params.to_numpy())) == {row}


def test_a_spoilt_field_or_covariance_fails():
    result = case("varying")
    own, refit = result._estimate.predictor, result._estimate.refit
    fields = own.fields[0], replace(own.fields[1], values=0.85 * own.fields[1].values)
    found = failures(spoilt(result, predictor=replace(own, fields=fields)))
    assert {"local_params[x], RMS gap / se", "fittedvalues, RMS gap / se"} <= found
    narrow = replace(refit.covariance, gram=4 * refit.covariance.gram)
    found = failures(spoilt(result, refit=replace(refit, covariance=narrow)))
    assert found == {"bse of params", "bse of jumps"}


def test_curves_alone_are_least_squares():
    assert "with lm" in repr(sf.r.crosscheck(case("curves")))
