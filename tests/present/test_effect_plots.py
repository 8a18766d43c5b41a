"""Summaries and plots of effects of time, levels and maps by period."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from model_data import panel
from numpy.testing import assert_allclose

import spfuse as sf
from spfuse._present.plots.effects import site_order

DATA = panel()
GRAPH = sf.Graph.lattice(3, 4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fuse(right, data=DATA):
    return sf.fuse(f"y ~ {right}", data, site="site", graph=GRAPH)


def titles(figure):
    figure.canvas.draw()
    return [ax.get_title().split("\n")[0] for ax in figure.axes if ax.get_title()]


def test_one_figure_has_every_effect():
    given = {"x": "side", "year": [1990], "job": [["a", "b"], ["c", "d"]]}
    result = fuse("local(x) + steps(year) + levels(job)").oracle(given)
    expected = ["x: 2 regions", "Steps in year: 1 change point", "job: 4 levels in 2 groups"]
    assert titles(result.plot()) == expected
    ax = pyplot.subplots()[1]
    assert result.plot("year", ax=ax) is ax.figure
    assert_allclose(ax.lines[-1].get_ydata()[::2], result.effects["year"].estimate)
    lines = [line.split() for line in str(result.summary()).splitlines()]
    assert ["year[1980]", "1986", "0", "(baseline)"] in lines
    assert ["job[a,", "b]", "2", "0", "(baseline)"] in lines


def test_the_levels_of_a_factor_share_a_scale():
    figure = fuse("local(levels(job))").oracle("side").plot()
    assert titles(figure) == [f"job[T.{level}] less a: 2 regions" for level in "bcd"]
    assert len({ax.collections[0].get_clim() for ax in figure.axes}) == 1


@pytest.mark.parametrize("kind", ["number", "date", "period", "category"])
def test_maps_by_period(kind):
    dates = pd.to_datetime(DATA.year.astype(str))
    names = ("y" + DATA.year.astype(str)).astype("category").cat.as_ordered()
    year = {"number": DATA.year, "date": dates, "period": dates.dt.to_period("Y")}.get(kind, names)
    result = fuse("trend(year) + local(1, per=year)", DATA.assign(year=year)).oracle("side")
    figure = result.plot()
    above, heat = figure.axes[:2]
    assert titles(figure)[1].startswith("Intercept by site and year")
    assert above.get_xlim() == heat.get_xlim()
    drawn = np.asarray(heat.collections[0].get_array()).reshape(12, 10)
    assert_allclose(np.sort(drawn, axis=0), np.sort(result.local_params, axis=0))
    assert sum("2 regions" in title for title in titles(result.plot(periods=3))) == 3
    assert sum("2 regions" in title for title in titles(result.plot(periods=[year.max()]))) == 1


def test_each_region_is_one_run_of_the_heat_map():
    graph = sf.Graph.lattice(8, 9)
    row, column = np.divmod(np.arange(72), 9)
    region = (row > 3) + 2 * (column > 5)
    order = site_order(graph._topology, region[:, None] * 1.0)
    assert sorted(order) == list(range(72))
    assert np.count_nonzero(np.diff(region[order])) == 3


def test_bad_requests():
    result = fuse("local(1, per=year)").oracle("side")
    for periods, message in [([1981], "period 1981"), (0, "a count"), ("1980", "a count")]:
        with pytest.raises(sf.InputError, match=message):
            result.plot(periods=periods)
    with pytest.raises(sf.InputError, match="needs a map for each period"):
        fuse("steps(year)").oracle([]).plot(periods=2)
    with pytest.raises(sf.InputError, match="no tuning curve"):
        result.plot_tuning()


def test_the_tuning_curve():
    result = fuse("x + steps(year)").fit("lasso")
    (ax,) = result.plot_tuning().axes
    assert_allclose(ax.lines[0].get_xdata(), np.sort(result.tuning.lam))


def test_the_summary_of_a_long_panel_is_short(shared):
    data = pd.read_csv(shared / "data" / "influenza.csv.gz")
    edges = pd.read_csv(shared / "data" / "influenza_edges.csv")
    formula = "np.log1p(cases) ~ trend(week) + local(1, per=week)"
    model = sf.fuse(formula, data, site="district", graph=edges)
    result = model.oracle({"Intercept": data.district // 1000, "week": range(5, 410, 8)})
    assert result.local_params.shape == (140, 416)
    assert result.df_model == 416 + 52
    lines = str(result.summary()).splitlines()
    assert len(lines) < 90
    assert max(map(len, lines)) < 100
