"""Titles fit their page, and ticks and tuning curves can be read."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import spfuse as sf
from spfuse._present.drawing.scales import ratio_locator
from spfuse._present.plots.tuning import tuning_curve


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("ends", [(1, 2), (1, 5), (0.18, 6.3), (1e-4, 4e-3), (1e-9, 1e3)])
def test_the_ticks_of_lam_do_not_overlap(ends):
    table = pd.DataFrame({"lam": np.geomspace(*ends, 3), "bic": [2, 1, 3], "chosen": [0, 1, 0]})
    figure, ax = pyplot.subplots(figsize=(4.8, 3.7), layout="constrained")
    tuning_curve(table, ax)
    figure.draw_without_rendering()
    low, high = ax.get_xlim()
    ticks = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = sorted(tuple(t.get_window_extent().intervalx) for t in ticks if t.get_text())
    assert len(boxes) >= 2
    assert all(one[1] < other[0] for one, other in pairwise(boxes))


def test_the_chosen_point_names_its_penalty_and_its_line():
    table = pd.DataFrame({"lam": [1, 2, 1, 2], "psi": [1, 1, 3, 3], "bic": [4, 3, 2, 1]})
    (ax,) = tuning_curve(table.assign(chosen=table.bic == 1, penalty="time_lam")).axes
    assert ax.get_legend().get_texts()[-1].get_text() == "chosen: time_lam = 2, psi = 3"


def test_a_few_high_values_do_not_flatten_a_tuning_curve():
    bic = np.array([30, 10, 0, 5, 20, 60, 900, 5000]) + 3000.0
    table = pd.DataFrame({"lam": 2.0 ** np.arange(8), "bic": bic, "chosen": bic == 3000})
    (ax,) = tuning_curve(table).axes
    low, high = ax.get_ylim()
    assert low < 3000 < 3060 < high < 3900
    (off,) = [line for line in ax.lines if line.get_label() == "off the scale, up to 8000"]
    assert list(off.get_xdata()) == [64, 128]

    (ax,) = tuning_curve(table.iloc[:6]).axes
    assert ax.get_ylim()[1] > 3060
    assert len(ax.get_legend().get_texts()) == 1


def test_the_low_end_of_a_ratio_axis_has_a_tick():
    ticks = ratio_locator(0.42, 1.05).tick_values(0.42, 1.05)
    assert [round(tick, 9) for tick in ticks if 0.42 <= tick <= 1.05] == [0.5, 0.7, 1]


@pytest.mark.parametrize(("low", "high"), [(1.008, 1.053), (0.9, 1.3), (0.999, 1.0004)])
def test_a_narrow_ratio_axis_has_few_ticks(low, high):
    ticks = ratio_locator(low, high).tick_values(low, high)
    assert 2 <= sum(low <= tick <= high for tick in ticks) <= 5


@pytest.mark.parametrize("terms", ["1", "1 + x"])
@pytest.mark.parametrize("height", [3, 8, 10, 11, 13])
def test_a_stability_plot_fits_its_page(height, terms):
    rng, (row, col) = np.random.default_rng(0), np.divmod(np.arange(8 * height), 8)
    x, noise = rng.normal(size=(2, len(row)))
    data = pd.DataFrame({"y": 9.0 * (col > 3) + noise, "x": x, "row": row, "col": col})
    result = sf.fuse(f"y ~ local({terms})", data, coords=("col", "row")).fit()
    assert_fits_its_page(result.stability(n_boot=2).plot())


def test_selected_maps_and_their_footnote_fit_the_page():
    sim = sf.simulate.sparse_clusters(n=300, p=5)
    model = sf.fuse(sim.formula, sim.data, site="site", coords=("sx", "sy"))
    assert_fits_its_page(model.fit(sf.RegionSearch(select=True)).plot())


def assert_fits_its_page(figure):
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert (drawn.min >= page.min).all()
    assert (drawn.max <= page.max).all()
