"""How the groups of a regimes() are summarised and drawn."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spfuse as sf

SITES = np.arange(36)
ENDS = pd.Series((SITES % 6 % 5 == 0).astype(int))  # the first and last columns of the grid


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def model(formula="y ~ regimes(x1 + x2)", **design):
    sim = sf.simulate.repeated_groups(**(design or {"size": 6}), per_site=6)
    data = sim.data.assign(year=sim.data.groupby("site").cumcount())
    return sf.fuse(formula, data, site="site", graph=sim.graph)


def test_each_group_has_a_table_of_its_extent_members_and_coefficients():
    result = model().oracle(ENDS)
    summary = result.summary()
    first, second = summary.tables[-2:]
    assert first.title == "Group 0: 24 sites in one patch"
    assert second.title == "Group 1: 12 sites in 2 separate patches"
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "0, 5, 6, 11, 12, 17, 18, 23, 24, 29, 30, 35" in text
    for name, coef, error, *_ in second.data[1:]:
        assert (coef, error) == (f"{result.params[name]:.4f}", f"{result.bse[name]:.4f}")


def test_a_hundred_groups_stay_readable():
    result = model(size=10).oracle(pd.Series(range(100)))
    assert result.summary().tables[-1].title.startswith("Groups 8 to 99: 92 sites")
    assert len(result.summary().as_text().splitlines()) < 130
    assert result.summary(max_regions=None).tables[-1].title == "Group 99: 1 site"
    chart, dots, _ = result.plot().axes
    assert {str(g) for g in range(100)} < {text.get_text() for text in chart.texts}
    assert "25 largest of 100" in dots.get_ylabel()
    layer = chart.collections[0]
    colours = layer.cmap(layer.norm(result.regions["x1"].to_numpy()))
    one, other = result.graph._topology.edges.T
    assert (colours[one] != colours[other]).any(axis=1).all()


def test_the_map_numbers_each_patch_and_the_dots_match_it():
    result = model().oracle(ENDS)
    chart, *panels = result.plot().axes
    assert chart.get_title() == "2 groups, in 3 patches"
    assert sorted(text.get_text() for text in chart.texts) == ["0", "1", "1"]
    for text in chart.texts:
        assert (text.get_position()[0] in (0, 5)) == (text.get_text() == "1")
    layer = chart.collections[0]
    for panel, name in zip(panels, ["x1", "x2"], strict=True):
        bars, dots = panel.collections
        names = [f"{name}[0]", f"{name}[1]"]
        assert_allclose(dots.get_offsets()[:, 0], result.params[names])
        assert_allclose(np.array(bars.get_segments())[:, :, 0], result.conf_int().loc[names])
        assert_allclose(dots.get_facecolors(), layer.cmap(layer.norm([0, 1])))


def test_named_columns_give_maps_of_values_and_one_axes_takes_the_map():
    result = model().oracle(ENDS)
    assert [ax.get_title() for ax in result.plot("x2").axes] == ["x2: 2 regions"]
    _, ax = plt.subplots()
    assert result.plot(ax=ax, cmap="tab10").axes == [ax]
    assert ax.get_title() == "2 groups, in 3 patches"


def test_groups_compose_with_other_panels():
    result = model("y ~ steps(year) + local(z2) + regimes(x1 + x2)").fit()
    titles = [ax.get_title() for ax in result.plot().axes]
    assert " of x1 and x2" in titles[0]
    assert [title[:2] for title in titles[1:]] == ["x1", "x2", "z2", "St"]
    assert "Coefficients by region" in result.summary().as_text()


@pytest.mark.parametrize(
    "graph", [sf.Graph.chain(9), sf.Graph.from_edges([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5)])]
)
def test_graphs_without_locations_are_numbered_too(graph):
    chart = model(graph=graph).oracle(pd.Series(graph.ids // 3, graph.ids)).plot().axes[0]
    assert {"0", "1"} <= {text.get_text() for text in chart.texts}


def test_polygons_carry_their_numbers():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i % 3, i // 3, i % 3 + 1, i // 3 + 1) for i in range(6)]
    for crs in (None, 4326):
        data = geopandas.GeoDataFrame({"y": np.arange(6.0)}, geometry=boxes, crs=crs)
        chart = sf.fuse("y ~ regimes(1)", data).oracle([0, 0, 0, 1, 1, 1]).plot().axes[0]
        for text, shape in zip(chart.texts, chart.collections[0].get_paths(), strict=True):
            assert shape.contains_point(text.get_position())


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_undetermined_group_leaves_the_standard_errors_of_the_others():
    data = sf.datasets.load("us_turnout").data.head(300)
    labels = np.r_[np.arange(298) // 100, 3, 3]
    fuse = sf.fuse("turnout ~ regimes(1 + college + income)", data, lonlat=("lon", "lat"))
    result = fuse.oracle(labels)
    expected = result.to_statsmodels().bse
    known = ~expected.index.str.endswith("[3]")
    assert_allclose(result.bse[known], expected[known], rtol=1e-6)
    assert "hollow" in result.plot().axes[1].get_xlabel()
