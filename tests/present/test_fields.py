"""How fits with drift and robust noise are summarised, drawn, exported and resampled."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import spfuse as sf
from spfuse._inference.bootstrap.resample import SignedScatter
from spfuse._present.drawing.scales import field_scale
from spfuse._present.geo import site_table
from spfuse._report.fits import describe_fit
from spfuse._report.parts import Page

SIDE = 14
ROW, COL = np.divmod(np.arange(SIDE**2), SIDE)
EAST, WAVE = COL >= 9, np.sin(ROW / 2.5) + np.cos(COL / 3)
MAP = {"graph": sf.Graph.lattice(SIDE, SIDE), "coords": ("col", "row")}


def table():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, SIDE**2))
    noise[40] = 3000
    y = WAVE + (1 + 3 * EAST) * x - z + 0.2 * noise
    cases = rng.poisson(200 * np.exp(0.2 * WAVE + np.log(3) * EAST))
    return pd.DataFrame({"y": y, "x": x, "z": z, "row": ROW, "col": COL, "cases": cases, "e": 200})


@pytest.fixture(scope="module")
def result():
    return sf.fuse("y ~ varying(1 + x + z)", table(), **MAP).fit()


@pytest.fixture(scope="module")
def counts():
    model = sf.fuse("cases ~ varying(1)", table(), family="poisson", exposure="e", **MAP)
    return model.oracle(EAST.astype(int))


def found(result):
    return dict(result.summary().tables[0]._entries)


def titled(result, start):
    return next(t for t in result.summary().tables if t.title.startswith(start)).data


def numbers(text):
    return [float(one) for one in re.findall(r"-?\d+\.?\d*", text)]


def test_the_summary_opens_with_the_truth_in_words(result):
    assert str(result.summary()).startswith("What was found")
    words = found(result)
    assert words["Intercept"].startswith("Drifts from")
    assert numbers(words["Intercept"])[:2] == pytest.approx([WAVE.min(), WAVE.max()], abs=0.25)
    assert words["x"].startswith("A border between regions of 126 and 70 sites")
    assert numbers(words["x"])[2] == pytest.approx(3, abs=0.1)
    assert words["z"].startswith("Constant at") and numbers(words["z"]) == pytest.approx([-1], 0.05)
    assert "Intercept: drift; x: 2 regions; z: constant" in repr(result)
    for form in ("as_html", "as_latex", "as_csv"):
        assert "Drifts from" in getattr(result.summary(), form)()


def test_a_jump_has_the_interval_of_its_test(result):
    name, jump, _, *limits = result.summary(alpha=0.1).tables[1].data[1]
    test = result.t_test("x[1] = x[0]")
    assert name == "x[1] - x[0]"
    expected = [*test.effect, *test.conf_int(0.1)[0]]
    assert list(map(float, [jump, *limits])) == pytest.approx(expected, abs=1e-4)


def test_one_wild_value_leaves_the_head_readable(result):
    head = {a.strip(" :"): b for *_, a, b in titled(result, "Fused")}
    assert float(head["Residual sd (MAD)"]) == pytest.approx(0.2, rel=0.3)
    assert float(head["R-squared (robust)"]) > 0.95 > result.rsquared
    assert int(head["Outliers"]) == len(result.outliers) >= 1
    _, _, status, _, _, low, _, high = titled(result, "Varying")[1]
    whole = result.local_params["Intercept"]
    assert status == "varying"
    assert [float(low), float(high)] == pytest.approx([whole.min(), whole.max()], abs=1e-4)


def test_no_refused_remedy_is_suggested(result, counts):
    lacking = sf.fuse("y ~ z + varying(x)", table(), **MAP).oracle(EAST.astype(int))
    assert "put the intercept in varying()" in lacking.summary().extra_txt
    for one in (result, counts, lacking):
        text = str(one.summary()) + str(one.diagnostics())
        assert not re.search("thinning|cov_type|errors=.spatial", text)
    with pytest.warns(UserWarning, match="oracle"):
        result.contrasts()


def test_counts_jump_by_a_ratio(counts):
    ratio, lower, upper = map(float, titled(counts, "Jumps at borders, as rate ratios")[1][1:])
    assert lower < 3 < upper
    assert [ratio, lower, upper] == pytest.approx(counts.ratios().iloc[0].tolist(), abs=1e-4)
    assert "by a factor of" in found(counts)["Intercept"]
    assert "where the field is 0" in str(counts.summary())


def test_maps_show_the_whole_coefficient(result, counts):
    titles = [ax.get_title() for ax in result.plot().axes]
    assert titles == ["Intercept: drift", "x: 2 regions", "z: constant"]
    ax = counts.plot().axes[0]
    assert ax.get_title().startswith("Intercept: drift and 2 regions")
    layer = ax.collections[0]
    assert isinstance(layer.norm, LogNorm)
    np.testing.assert_allclose(np.sort(layer.get_array()), np.unique(np.exp(counts.local_params)))
    plt.close("all")


def test_the_key_of_a_field_spans_it_and_is_palest_at_zero():
    values = np.linspace(-1, 4, 101)
    scale = field_scale(values, None, log=False, has_neutral=True)
    assert (scale.norm.vmin, scale.norm.vmax) == (-1, 4)
    assert abs(values[scale.cmap(scale.norm(values)).sum(axis=1).argmax()]) < 0.1


def test_a_level_does_not_pass_for_a_sites_value(result):
    sites = site_table(result._estimate)
    assert "Intercept_se" not in sites and "x_se" in sites
    np.testing.assert_allclose(sites.Intercept_level + sites.Intercept_field, sites.Intercept)
    pytest.importorskip("geopandas")
    parts = result.to_geodataframe(dissolve=True)
    assert "Intercept" not in parts
    expected = sites.Intercept.groupby(EAST).agg(["mean", "min", "max"])
    np.testing.assert_allclose(parts[[f"Intercept_{key}" for key in expected]], expected)


def test_the_report_has_a_value_for_each_site(result):
    describe_fit(page := Page(), result)
    drift, borders = (figure["frames"][0] for figure in page.figures[:2])
    shown = [numbers(drift["text"][cell])[0] for cell in drift["cell"]]
    np.testing.assert_allclose(shown, result.local_params["Intercept"], atol=1e-4)
    assert "interval" not in drift["text"][0] and "interval" in borders["text"][0]
    sections = dict(page.sections)
    assert "drifts from" in sections[""]
    assert "estimated variances as given" in sections["How the intervals were made"]


def test_stability_counts_borders_and_bands_the_field(result):
    stability = result.stability(n_boot=4)
    assert stability.varies.to_dict() == {"Intercept": 0, "x": 1, "z": 0}
    assert not stability.borders["Intercept"].any()
    for end in (stability.lower, stability.upper):
        assert np.abs(end["Intercept"] - WAVE).max() < 0.5
    assert (stability.lower["Intercept"] < stability.upper["Intercept"]).all()


def test_a_replicate_keeps_the_size_of_each_residual(result):
    fit = result._estimate
    drawn = SignedScatter(fit.problem, fit.eta, fit.nobs, np.ones(1)).draw(np.random.default_rng(0))
    signs = (drawn - fit.eta) / (fit.problem.y - fit.eta)
    np.testing.assert_allclose(np.abs(signs), 1)
    assert abs(signs.mean()) < 0.25
