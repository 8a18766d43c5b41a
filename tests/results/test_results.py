"""Results: estimates and tests against statsmodels, predictions, pickles and summaries."""

import pickle
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_data import XY, two_halves
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

import spfuse as sf

FORMULA = "y ~ z + local(1 + x)"


@pytest.fixture(scope="module")
def shrunken():
    return sf.fuse(FORMULA, two_halves(), coords=XY).fit(sf.FusedLasso(lam=0.3))


def on_a_line(y, **options):
    data = pd.DataFrame({"sx": np.arange(len(y)) * 1.0, "sy": 0.0, "y": y})
    return sf.fuse("y ~ local(1)", data, coords=XY, **options)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "offset": "u"}])
def test_the_refit_is_statsmodels_fit(options):
    data = two_halves()
    regions = pd.DataFrame({"Intercept": data.sy > 0.7, "x": data.side})
    result = sf.fuse(FORMULA, data, coords=XY, **options).oracle(regions)
    north, east = regions.Intercept, data.side == "east"
    columns = [data.z, ~north, north, data.x * ~east, data.x * east]
    names = ["z", "Intercept[0]", "Intercept[1]", "x[0]", "x[1]"]
    exog = pd.concat(columns, axis=1, keys=names).astype(float)
    offset, weights = (data.u, data.w) if options else (0, 1.0)
    reference = sm.WLS(data.y - offset, exog, weights).fit()

    labelled = ["params", "bse", "tvalues", "pvalues", "resid"]
    numbers = ["nobs", "df_model", "df_resid", "llf", "aic", "bic", "scale", "ssr", "rsquared"]
    for ours in (result, result.to_statsmodels()):
        for name in labelled:
            pd.testing.assert_series_equal(getattr(ours, name), getattr(reference, name), rtol=1e-8)
        for name in numbers:
            assert_allclose(getattr(ours, name), getattr(reference, name), rtol=1e-10)
    assert_allclose(result.fittedvalues, reference.fittedvalues + offset)
    assert_allclose(result.predict(data), result.predict())
    pd.testing.assert_frame_equal(result.conf_int(0.1), reference.conf_int(0.1), rtol=1e-8)
    pd.testing.assert_frame_equal(result.cov_params(), reference.cov_params(), rtol=1e-8)

    for hypothesis in ("x[0] = x[1] - 2, z = 0.5", np.eye(5)[:2], (np.eye(5)[0], 0.5)):
        ours, theirs = result.t_test(hypothesis), reference.t_test(hypothesis)
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)
        for use_f in (True, False):
            ours = result.wald_test(hypothesis, use_f=use_f)
            theirs = reference.wald_test(hypothesis, use_f=use_f, scalar=True)
            assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-7)


@pytest.mark.parametrize("method", ["search", "lasso"])
def test_every_view_describes_the_same_estimate(method):
    data = two_halves()
    result = sf.fuse(FORMULA, data, coords=XY).fit(method)
    local, regions = result.local_params, result.regions
    for name in local:
        assert_allclose(local[name], result.params[[f"{name}[{r}]" for r in regions[name]]])
    fitted = result.params["z"] * data.z + local.Intercept + local.x * data.x
    pd.testing.assert_series_equal(result.fittedvalues, fitted)
    pd.testing.assert_series_equal(result.predict(data), fitted)
    assert_allclose(result.model.oracle(regions).params, result.refit().params)
    assert (local.x - np.where(data.side == "west", 1, 3)).abs().median() < 0.1
    assert result.selected == ["Intercept", "x"]
    assert result.change_points == {}
    assert result.converged
    assert len(result.tuning) > 0


def test_a_shrunken_fit_points_to_its_refit(shrunken):
    for name in ("bse", "tvalues", "pvalues", "conf_int", "cov_params"):
        with pytest.raises(sf.InputError, match=r"refit\(\)"):
            getattr(shrunken, name)()
    for test in (shrunken.t_test, shrunken.wald_test):
        with pytest.raises(sf.InputError, match=r"refit\(\)"):
            test("z = 0")
    text = str(shrunken.summary())
    assert "refit()" in text
    assert "std err" not in text
    refit = shrunken.refit()
    assert refit.refit() is refit
    assert refit.ssr < shrunken.ssr
    assert refit.regions.equals(shrunken.regions)
    assert_allclose(shrunken.to_statsmodels().fittedvalues, refit.fittedvalues)


def test_coefficients_that_the_data_do_not_determine_are_finite_and_flagged():
    data = two_halves()
    data.loc[data.index[0], "side"] = "alone"
    result = sf.fuse(FORMULA, data, coords=XY).oracle("side")
    assert np.isfinite(result.params).all()
    assert list(result.bse.index[result.bse.isna()]) == ["Intercept[2]", "x[2]"]
    assert result.cov_params()["x[2]"].isna().all()
    assert result.df_resid == 120 - 6
    assert "x[2] (!)" in str(result.summary())
    with pytest.raises(sf.InputError, match=r"do not determine 'x\[2\]'"):
        result.t_test("x[2] = x[0]")


def test_a_saturated_fit_has_a_summary():
    result = on_a_line([1.0, 2, 4]).oracle([0, 1, 2])
    assert result.bse.isna().all()
    assert "as many coefficients as rows" in result.summary().extra_txt


def test_a_new_site_joins_the_region_with_most_weight():
    result = on_a_line([0.0, 0, 0, 9, 0, 0, 0]).oracle([0, 0, 0, 1, 0, 0, 0])
    new = pd.DataFrame({"sx": [3.0, 3.1, 3.48, 50], "sy": 0.0}, index=list("dcba"))
    expected = pd.Series([9.0, 9, 0, 0], list("dcba"))
    for _ in range(2):
        pd.testing.assert_series_equal(result.predict(new), expected, atol=1e-12)


def test_a_new_site_averages_its_neighbours_in_a_shrunken_fit():
    result = on_a_line([0.0, 4, 8, 20]).fit(sf.FusedLasso(lam=0.5))
    values, weights = result.local_params.Intercept, np.array([0.5, 0.5, 1.5, 2.5]) ** -2
    predicted = result.predict({"sx": [0.5, 2], "sy": [0, 0]})
    assert_allclose(predicted, [np.average(values, weights=weights), values[2]])


def test_known_sites_go_by_id_and_others_by_location():
    data = pd.DataFrame({"id": list("abc"), "sx": [0.0, 1, 2], "sy": 0.0, "y": [1.0, 2, 3]})
    result = sf.fuse("y ~ local(1)", data, site="id", coords=XY).oracle("id")
    new = pd.DataFrame({"id": ["c", "new", None], "sx": [0, 0.1, 1.1], "sy": 0.0})
    assert_allclose(result.predict(new), [3, 1, 2])
    assert_allclose(result.predict(new[["id"]].iloc[:1]), [3])
    assert result.predict(new.iloc[:0]).empty


def test_a_default_index_on_new_rows_is_not_mistaken_for_ids():
    result = on_a_line([1.0, 2, 3], graph=sf.Graph.chain(3)).oracle([0, 1, 2])
    assert_allclose(result.predict({"sx": [2.1, 0.1], "sy": [0, 0]}), [3, 1])
    assert_allclose(result.predict(pd.DataFrame(index=[2, 1])), [3, 2])


def test_missing_values_predict_nan_with_a_warning():
    data = two_halves()
    result = sf.fuse("y ~ g + local(center(x))", data, coords=XY).oracle("side")
    new = data.iloc[:4].copy()
    for row, name in enumerate(["x", "g", "sx"]):
        new.loc[new.index[row], name] = np.nan
    with pytest.warns(sf.SpfuseWarning, match="NaN for 3 of 4 rows"):
        predicted = result.predict(new)
    assert_allclose(predicted, [np.nan] * 3 + [result.fittedvalues.iloc[3]])


def test_a_pickle_predicts_the_same_in_a_new_process(tmp_path):
    def bend(values):
        return np.sqrt(values)

    data = two_halves()
    formula = "y ~ C(g) + bs(z, df=4) + bend(u) + local(1 + center(x))"
    result = sf.fuse(formula, data, coords=XY).oracle("side")
    new = data.iloc[:9].assign(sx=lambda d: d.sx + 0.01)
    (tmp_path / "in").write_bytes(pickle.dumps((result, new, result.bse)))
    script = (
        "import pickle, sys; result, new, _ = pickle.load(open(sys.argv[1] + '/in', 'rb'));"
        "pickle.dump((result.predict(new), result.cov_params()), open(sys.argv[1] + '/out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)
    predicted, covariance = pickle.loads((tmp_path / "out").read_bytes())
    pd.testing.assert_series_equal(predicted, result.predict(new))
    pd.testing.assert_frame_equal(covariance, result.cov_params())


def test_the_predictor_holds_no_rows():
    data = two_halves().assign(id=lambda d: d.g + d.h)
    graph = sf.Graph.chain(sorted(data.id.unique()))
    sizes = []
    for rows in (data, pd.concat([data] * 50)):
        model = sf.fuse("y ~ bs(u, df=4) + local(center(x))", rows, site="id", graph=graph)
        sizes.append(len(pickle.dumps(model.oracle("h")._estimate.predictor)))
    assert sizes[1] < sizes[0] + 500


def test_results_share_nothing_with_the_caller():
    data = two_halves()
    model = sf.fuse(FORMULA, data, coords=XY, weights="w")
    result = model.oracle("side")
    pd.testing.assert_frame_equal(data, two_halves())
    before = str(result.summary())
    data.loc[:, ["y", "x", "w", "sx"]], data.loc[:, "side"] = 1.0, "one"
    for view in (result.params, result.bse, result.local_params, result.regions, result.resid):
        view.iloc[:] = 0
    assert str(result.summary()) == str(model.oracle("side").summary()) == before


def test_the_summary_counts_components_and_islands():
    graph = sf.Graph.from_edges([("A", "B"), ("C", "D")], ids=list("ABCDE"))
    data = pd.DataFrame({"y": [0.0, 2, 10, 12, 7]}, index=list("ABCDE"))
    result = sf.fuse("y ~ local(1)", data, graph=graph).fit(sf.FusedLasso(lam=1e6))
    assert_allclose(result.local_params.Intercept, [1, 1, 11, 11, 7])
    assert re.search(r"Components: +3 .*\nIslands: +1 ", str(result.summary()))


def test_the_summary_stays_short_with_a_hundred_regions():
    data = two_halves(1000).assign(cell=np.arange(1000) % 100)
    result = sf.fuse(FORMULA, data, coords=XY).oracle("cell")
    summary = result.summary()
    lines = str(summary).splitlines()
    assert isinstance(summary, Summary)
    assert len(lines) < 70
    assert max(map(len, lines)) <= 80
    assert "92 more" in str(summary)
    assert "take the regions as given" in summary.extra_txt
    row = re.search(r"x\[99\] +10 +(\S+) +(\S+)", str(result.summary(max_regions=None)))
    expected = [result.params["x[99]"], result.bse["x[99]"]]
    assert_allclose(np.array(row.groups(), float), expected, atol=5e-5)


def test_the_users_text_stays_text_in_html_and_latex():
    data = two_halves().replace({"g": {"a": "!", "b": "<script>", "c": "50%_x & $y"}})
    summary = sf.fuse("y ~ g + local(x)", data, coords=XY).oracle("side").summary()
    page = ElementTree.fromstring(f"<div>{summary._repr_html_()}</div>")
    assert "g[T.<script>]" in [cell.text for cell in page.iter("th")]
    latex = summary.as_latex()
    assert r"50\%\_x \& \$y" in latex
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}.*?toprule(.*?)\\bottomrule", latex, re.S)
    assert len(tables) == 4
    for aligns, body in tables:
        assert {row.count(" & ") for row in body.split(r"\\")[:-1]} == {len(aligns) - 1}
    assert "x[1]" in summary.as_csv()


def test_plot_draws_the_columns_asked_for(shrunken):
    def titles(figure):
        return " ".join(ax.get_title(side) for ax in figure.axes for side in ("left", "center"))

    assert "Intercept" in titles(shrunken.plot())
    assert "Intercept" not in titles(shrunken.plot("x"))


def test_every_public_name_resolves_and_importing_loads_none():
    assert all(hasattr(sf, name) for name in sf.__all__)
    script = "import sys, spfuse; sys.exit('pandas' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
