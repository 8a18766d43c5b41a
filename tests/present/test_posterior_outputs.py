"""A posterior's figure, table and maps, against its own numbers and the simulated truth."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

import spfuse as sf
from spfuse._present.drawing.scales import colours_of, exceedance_scale, muted
from spfuse._present.posterior.panels import PosteriorPanels

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")

SIDE = 6
FIELDS = ["post_mean", "post_sd", "post_lower", "post_upper", "exceedance", "border"]
PLACES = {"site": "site", "graph": sf.Graph.lattice(SIDE, SIDE), "coords": ("col", "row")}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    """The east differs from the west, and a step comes in 2003."""
    rng, site = np.random.default_rng(0), np.tile(np.arange(SIDE**2), 6)
    table = pd.DataFrame({"site": site, "row": site // SIDE, "col": site % SIDE, "people": 5000})
    table["year"] = np.repeat(2000 + np.arange(6), SIDE**2)
    table[list("xabcdef")] = rng.normal(size=(len(site), 7))
    table["job"], east = rng.choice(list("abc"), len(site)), table.col >= 3
    table["y"] = east * (2 + table.x) + 2 * (table.year >= 2003) + rng.normal(0, 0.3, len(site))
    table["cases"] = rng.poisson(20 * np.exp(east))
    return table


def sampled(formula, data, **options):
    result = sf.fuse(formula, data, **PLACES | options).fit()
    return result, result.posterior(80, chains=2)


@pytest.fixture(scope="module")
def panel(data):
    return sampled("y ~ regimes(1 + x) + steps(year)", data)


@pytest.fixture(scope="module")
def counts(data):
    return sampled("cases ~ local(1)", data, family="poisson", exposure="people")


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def colours_at(ax, xy):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    x, y = ax.transData.transform(xy).astype(int).T
    return pixels[y, x, :3]


def site_colours(ax):
    return colours_at(ax, np.column_stack(np.divmod(np.arange(SIDE**2), SIDE)[::-1]))


def test_regimes_share_one_map_of_borders_and_steps_get_their_probabilities(panel):
    _, posterior = panel
    figure = posterior.plot(level=0.8)
    heads = [title.split("\n")[0].split(":")[0] for title in titles(figure)]
    assert heads == ["Intercept", "Intercept", "Intercept, x", "x", "x", "year", "year"]
    on, off = colours_at(figure.axes[2], [[2.5, 2], [0.5, 2]])
    assert on.max() < 0.3 and off.min() > 0.6

    band, bars = figure.axes[-2:]
    effect, ends = posterior.effects(0.8)["year"], band.collections[0].get_paths()[0].vertices[:, 1]
    assert (ends.min(), ends.max()) == (effect["lower"].min(), effect["upper"].max())
    lines = next(one for one in bars.collections if isinstance(one, LineCollection))
    drawn, chance = dict(top for _, top in lines.get_segments()), posterior.changes["year"]
    assert drawn == chance[chance > 0].to_dict() and drawn[2003] > 0.9


def test_sites_are_muted_where_their_interval_includes_the_value(panel):
    _, posterior = panel
    value = posterior.mean["x"].max()  # the east's
    low, high = (one["x"].to_numpy() for one in posterior.interval())
    unsure = (low <= value) & (value <= high)
    assert unsure.tolist() == [site % SIDE >= 3 for site in range(SIDE**2)]

    estimate, exceedance = posterior.plot("x", kind=["estimate", "exceedance"], value=value).axes
    scale = PosteriorPanels(posterior._summary(value, 0.95)).scale(["x"])
    full = colours_of(posterior.mean["x"].to_numpy(), scale)
    wanted = np.where(unsure[:, None], muted(full), full)
    np.testing.assert_allclose(site_colours(estimate), wanted[:, :3], atol=0.01)
    wanted = colours_of(posterior.exceedance(value)["x"].to_numpy(), exceedance_scale(0.025))
    np.testing.assert_allclose(site_colours(exceedance), wanted[:, :3], atol=0.01)
    assert np.ptp(scale.cmap(scale.norm(value))[:3]) < 0.05  # the threshold has no hue


@pytest.mark.parametrize(
    ("tail", "breaks"),
    [
        (0.025, [0.025, 0.1, 0.2, 0.8, 0.9, 0.975]),
        (0.1, [0.1, 0.2, 0.8, 0.9]),
        (0.25, [0.25, 0.75]),
    ],
)
def test_classes_of_exceedance_follow_the_level(tail, breaks):
    scale = exceedance_scale(tail)
    assert list(scale.breaks[1:-1]) == breaks and len(breaks) + 1 == scale.cmap.N


def test_counts_are_drawn_as_rates_and_a_relative_risk_is_centred_on_one(counts):
    result, posterior = counts
    unit = result.plot().axes[0].get_title().split("\n")[1]
    estimate, exceedance, _ = titles(posterior.plot(value=np.log(0.007)))
    assert unit == "rate per 1,000 people" and unit in estimate and exceedance.endswith("ing 7")
    assert "per 100,000 people" in titles(posterior.rates(1e5).plot(kind="estimate"))[0]

    risk = posterior.relative()
    assert "relative risk" in titles(risk.plot(value=1.2, kind="estimate"))[0]
    panels = PosteriorPanels(risk._summary(1.2, 0.95))
    norm = panels.scale(["Intercept"]).norm
    assert isinstance(norm, LogNorm) and norm(1.0) == pytest.approx(0.5)
    np.testing.assert_allclose(
        panels.values.iloc[[0, 5], 0], [2, 2 * np.e] / (1 + np.r_[np.e]), 0.1
    )


def test_maps_by_period(data):
    _, posterior = sampled("y ~ local(1, per=year)", data[data.year < 2003])
    assert ["by site and year" in title for title in titles(posterior.plot())] == [
        True,
        True,
        False,
    ]
    chosen = titles(posterior.plot(periods=[2001], kind=["exceedance", "borders"]))
    assert [title.split("\n")[0] for title in chosen] == ["Intercept[year=2001]"] * 2


def test_many_columns_get_their_estimates_alone_and_smooth_has_no_borders(data):
    _, posterior = sampled("y ~ local(1 + x + a + b + c + d) + smooth(e) + levels(job)", data)
    assert len(posterior.plot().axes) == 8
    _, axes = pyplot.subplots(1, 2)
    assert posterior.plot("e", ax=axes) is axes[0].figure
    with pytest.raises(sf.InputError, match="nothing to draw"):
        posterior.plot(["e", "job"], kind="borders")


def test_a_chain_is_drawn_in_its_band_and_a_site_with_no_row_is_left_blank(data):
    rows = data[data.year == 2000].set_index("site").drop(index=7)
    chain = sf.Graph.from_edges([(site, site + 1) for site in range(SIDE**2 - 1)])
    _, posterior = sampled("y ~ local(1)", rows, site=None, coords=None, graph=chain)
    estimate, *_ = posterior.plot().axes
    heights = estimate.lines[0].get_ydata()[::2]
    assert np.isnan(heights).sum() == 1 and estimate.collections
    assert sorted(heights[~np.isnan(heights)]) == sorted(posterior.mean["Intercept"])
    assert posterior.to_frame().index.equals(rows.index)


def test_the_table_by_site(panel):
    _, posterior = panel
    table = posterior.to_frame({"x": 0.98}, level=0.5)
    assert list(table) == [f"{name}_{key}" for name in ("Intercept", "x") for key in FIELDS]
    edges = posterior.borders["Intercept, x"]
    greatest = pd.concat([edges.droplevel(0), edges.droplevel(1)]).groupby(level=0).max()
    own = (posterior.mean, posterior.sd, *posterior.interval(0.5), posterior.exceedance(0.98))
    wanted = np.column_stack([*(one["x"] for one in own), greatest])
    np.testing.assert_array_equal(table.iloc[:, 6:], wanted)
    np.testing.assert_array_equal(
        table["Intercept_exceedance"], posterior.exceedance()["Intercept"]
    )


def test_a_map_gains_columns_and_keeps_its_own(counts, panel):
    pytest.importorskip("geopandas")
    result, posterior = counts
    plain, risk = result.to_geodataframe(), posterior.relative()
    frame = result.to_geodataframe(posterior=risk, threshold=1.4)
    pd.testing.assert_frame_equal(frame[plain.columns], plain)
    own = risk.to_geodataframe(1.4)
    pd.testing.assert_frame_equal(frame[own.columns], own)
    np.testing.assert_array_equal(own["Intercept_exceedance"], risk.exceedance(1.4)["Intercept"])
    links = posterior.to_geodataframe(borders=True)
    assert not links["is_boundary"].any() and set(links.length) == {1.0}
    assert links.geometry.loc[(2, 3)].bounds == (2, 0, 3, 0)
    for options, words in [
        ({"posterior": panel[1]}, "own posterior"),
        ({"posterior": posterior, "dissolve": True}, "posterior.average"),
        ({"threshold": 1}, "needs a posterior"),
    ]:
        with pytest.raises(sf.InputError, match=words):
            result.to_geodataframe(**options)


def test_borders_between_polygons_are_their_shared_boundaries(data):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = shapely.box(data.col, data.row, data.col + 1, data.row + 1)
    frame = geopandas.GeoDataFrame(data, geometry=boxes, crs="EPSG:32617")
    corner = sf.Graph.from_edges([*PLACES["graph"].edges.iloc[:, :2].to_numpy().tolist(), (0, 7)])
    _, posterior = sampled("cases ~ local(1)", frame, family="poisson", coords=None, graph=corner)
    lines = posterior.to_geodataframe(borders=True)
    assert lines.crs == frame.crs and lines.index[~lines["is_boundary"]].tolist() == [(0, 7)]
    likely = lines[lines["Intercept"] > 0.5]
    assert shapely.union_all(likely.geometry).equals(shapely.LineString([(3, 0), (3, 6)]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "mean"}, "kind"),
        ({"kind": []}, "kind"),
        ({"columns": "z"}, "columns must be among"),
        ({"value": {"z": 1}}, "'z' is not"),
        ({"value": "high"}, "value must be a number"),
        ({"level": 95}, "level"),
        ({"periods": 2}, "needs a map for each period"),
        ({"cmap": "nope"}, "not a matplotlib colormap"),
    ],
)
def test_bad_options_are_named(panel, options, words):
    with pytest.raises(sf.InputError, match=words):
        panel[1].plot(**options)
