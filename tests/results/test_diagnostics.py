"""Diagnostics against esda and numpy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import spfuse as sf

SIDE = 16
GRAPH = sf.Graph.lattice(SIDE, SIDE)
LINKS = GRAPH.to_sparse().toarray()


def lattice(rho=0.0, seed=0, repeats=1):
    rng = np.random.default_rng(seed)
    lag = LINKS / LINKS.sum(axis=1, keepdims=True)
    noise = np.linalg.solve(np.eye(SIDE**2) - rho * lag, rng.normal(size=SIDE**2))
    site = np.tile(np.arange(SIDE**2), repeats)
    x = rng.normal(size=len(site))
    data = pd.DataFrame({"site": site, "x": x, "y": x + noise[site]})
    data["cases"] = rng.poisson(np.exp(2 + 0.3 * data.y))
    return data.assign(east=site % SIDE >= 10, north=site // SIDE >= 6)


def model(data, formula="y ~ local(1 + x)", graph=GRAPH, **options):
    return sf.fuse(formula, data, site="site", graph=graph, **options)


def words(summary):
    return " ".join(str(summary).split())


def assert_matches_esda(row, values, links):
    esda, libpysal = pytest.importorskip("esda"), pytest.importorskip("libpysal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of islands
        theirs = esda.Moran(values, libpysal.weights.full2W(links), permutations=0)
    expected = [theirs.I, theirs.EI, theirs.z_norm, theirs.p_norm, theirs.z_rand, theirs.p_rand]
    np.testing.assert_allclose(row, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("rho", [-0.2, 0.0, 0.7])
@pytest.mark.parametrize(
    ("response", "family", "repeats"), [("y", "gaussian", 1), ("cases", "poisson", 3)]
)
def test_morans_i_matches_esda_with_islands_and_empty_sites(rho, response, family, repeats):
    data = lattice(rho, repeats=repeats).sample(frac=1, random_state=0)
    data = data[~data.site.isin([1, SIDE, 100])]  # which cuts the corner off
    result = model(data, f"{response} ~ local(1 + x)", family=family).oracle("east")
    means, checks = result.resid_pearson.groupby(data.site).mean(), result.diagnostics()
    links = LINKS[means.index][:, means.index]
    assert not links[0].any()
    np.testing.assert_allclose(checks.site_resid[means.index], means, atol=1e-12)
    assert_matches_esda(checks.moran.loc["residuals"], means.to_numpy(), links)


def test_whitened_residuals_are_reported_too():
    result = model(lattice(0.7), errors="spatial").oracle("east")
    resid, moran = result.resid.to_numpy(), result.diagnostics().moran
    assert_matches_esda(moran.loc["residuals"], resid, LINKS)
    white = resid - result.rho * LINKS @ resid / LINKS.sum(axis=1)
    assert_matches_esda(moran.loc["whitened"], white, LINKS)
    assert "Moran" not in str(result.summary())


def test_the_summary_suggests_a_remedy_for_correlated_noise():
    def suggested(rho):
        fits = (model(lattice(rho, seed)).fit() for seed in range(10))
        return sum('errors="spatial"' in str(fit.summary()) for fit in fits)

    assert suggested(0.7) >= 9
    assert suggested(0.0) <= 1
    assert 'errors="spatial"' in str(model(lattice(0.7)).fit("lasso").summary())
    counts = model(lattice(0.7), "cases ~ local(1 + x)", family="poisson").oracle("east")
    assert 'cov_type="conley"' in str(counts.summary())
    assert counts.diagnostics().dispersion["pvalue"] < 1e-6


def test_collinearity_in_each_cell_of_the_overlay():
    data = lattice().assign(w=lambda d: 1 + d.site % 3)
    data["x"] = np.where(data.east & data.north, 5 + data.x / 100, data.x)
    result = model(data, weights="w").oracle({"Intercept": "east", "x": "north"})
    cells = result.diagnostics().collinearity.set_index(["Intercept", "x"])
    assert len(cells) == 4
    for (east, north), rows in data.groupby(["east", "north"]):
        x = np.c_[np.ones(len(rows)), rows.x] * np.sqrt(rows.w.to_numpy())[:, None]
        expected = [len(rows), len(rows), np.linalg.cond(x / np.linalg.norm(x, axis=0))]
        cell = cells.loc[f"Intercept[{int(east)}]", f"x[{int(not north)}]"]
        np.testing.assert_allclose(cell, expected, rtol=1e-8)
    assert "above 30 in 1 of 4 cells" in repr(result.diagnostics())


def test_tiny_regions_and_cells():
    data = lattice().assign(part=lambda d: np.digitize(d.site, [1, 5, 10]))
    checks = model(data).oracle("part").diagnostics()
    expected = {"Intercept[3]": 1, "x[3]": 1, "Intercept[2]": 4, "x[2]": 4}
    assert checks.tiny_regions["rows"].to_dict() == expected
    assert checks.collinearity.condition.isna().tolist() == [False, False, False, True]
    assert "Tiny regions" in checks.summary().as_html()


def test_a_perfect_fit_has_no_morans_i():
    result = model(lattice().assign(y=lambda d: 1 + 0.1 * d.x)).oracle("east")
    assert result.diagnostics().moran["I"].isna().all()
    assert "undefined" in repr(result.diagnostics())


def test_without_a_map():
    result = sf.fuse("y ~ x + steps(year)", lattice().assign(year=lambda d: d.site // 20)).fit()
    checks = result.diagnostics()
    assert checks.moran.empty and checks.collinearity.empty and checks.site_resid.empty
    assert checks.dispersion["dispersion"] == result.scale
    assert "no Moran's I" in words(checks)
    assert len(checks.plot().axes) == 2
    pyplot.close("all")


def test_the_plot_shows_the_residuals():
    result = model(lattice(0.5)).fit(sf.FusedLasso(lam=1.0))
    figure, axes = pyplot.subplots(2, 2)
    assert result.diagnostics().plot(ax=axes) is figure
    np.testing.assert_allclose(
        axes[1, 0].lines[-1].get_xydata().T, [result.fittedvalues, result.resid]
    )
    x, y = axes[0, 1].lines[-1].get_xydata().T
    assert x @ y / (x @ x) == pytest.approx(result.diagnostics().moran["I"].iloc[0])
    pyplot.close("all")
