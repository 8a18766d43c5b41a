"""The results, summary and plot that scans share."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import spfuse as sf
from spfuse._scan.results import ScanRecord, ScanResults, cluster_row, cluster_table
from spfuse._scan.sites import read_sites
from spfuse._scan.windows.shapes import build_windows

IDS = [f"s{i:02}" for i in range(36)]
ZONES = [IDS[:14], IDS[12:18], IDS[35:]]
PLACES = {
    "plane": {"coords": ("x", "y")},
    "globe": {"lonlat": ("x", "y")},
    "chain": {"graph": sf.Graph.chain(IDS)},
    "network": {"graph": sf.Graph.from_edges([(IDS[i // 2], IDS[i]) for i in range(1, 36)])},
}


class Timed(ScanResults):
    def _periods(self):
        return pd.date_range("2020-01-06", periods=8, freq="7D")


def made(place="plane", kind=ScanResults, n_clusters=3, n_sim=99, **more):
    table = pd.DataFrame({"id": IDS, "x": np.arange(36) % 6, "y": np.arange(36) // 6})
    sites = read_sites(table, site="id", **PLACES[place])
    windows = build_windows(sites, zones=ZONES)
    scores = [(300.0, 0.01), (9.0, 0.05), (3.0, 0.4)][:n_clusters]
    rows = [cluster_row(sites, windows, w, *s, 0.05, **more) for w, s in enumerate(scores)]
    null = np.random.default_rng(0).gumbel(3, 1, n_sim)
    tried = windows.n_windows, 1, "they cannot be tested", windows.description
    return kind(ScanRecord(sites, cluster_table(rows), null, 0.05, "Statistic", *tried, "made", ()))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_clusters_and_membership_survive_pickling():
    result = pickle.loads(pickle.dumps(made()))
    assert result.clusters["members"].tolist() == ZONES
    assert result.clusters["significant"].tolist() == [True, True, False]
    assert "center" not in result.clusters
    assert result.membership.to_dict() == dict(zip(IDS, [1] * 14 + [2] * 4 + [0] * 18, strict=True))


def test_summary_gives_the_mode_and_what_was_left_out():
    result = made(n_sim=9)
    text = result.summary().as_text()
    for words in ("Mode: made", "given zones", "and 2 more", "skipped", "raise n_sim"):
        assert words in text
    assert max(map(len, text.splitlines())) <= 78
    assert "and 2 more" not in result.summary(max_members=None).as_html()


@pytest.mark.parametrize("place", PLACES)
def test_plot_numbers_each_cluster_and_marks_its_statistic(place):
    figure = made(place).plot()
    figure.canvas.draw()
    on_map, null = figure.axes
    assert sorted(text.get_text() for text in on_map.texts) == ["1", "2", "3"]
    assert "not significant" in on_map.get_legend().get_texts()[2].get_text()
    assert {300, 9, 3} < {line.get_xdata()[0] for line in null.lines}


def test_time_spans_are_drawn_and_listed():
    result = made(kind=Timed, start=pd.Timestamp("2020-01-13"), end=pd.Timestamp("2020-01-27"))
    assert "2020-01-13 to 2020-01-27" in str(result.summary())
    bar = result.plot().axes[2].patches[0]
    assert (bar.get_x(), bar.get_width()) == (0.5, 3)


def test_plot_takes_the_users_axes():
    figure, axes = pyplot.subplots(1, 3)
    assert made().plot(ax=axes[0]) is figure
    with pytest.raises(sf.InputError, match="2 panel"):
        made().plot(ax=axes)


def test_no_cluster_at_all():
    result = made(n_clusters=0)
    assert not result.membership.any()
    assert "No window" in str(result.summary())
    assert result.plot().axes[0].get_title() == "No significant cluster at 5%"
