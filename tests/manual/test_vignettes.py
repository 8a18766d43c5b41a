"""Each vignette runs, and what its text says is true of what it computed."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

import spfuse as sf
from spfuse.r import _session

FOLDER = Path(__file__).resolve().parents[2] / "vignettes"
NAMES = sorted(path.stem for path in FOLDER.glob("*.py"))
AROUND_ROBESON = {"Bladen", "Columbus", "Hoke", "Robeson", "Scotland"}
DAKOTAS = ["North Dakota", "South Dakota"]
NORTH_EAST = [
    *["Connecticut", "Delaware", "Maine", "Maryland", "Massachusetts", "New Hampshire"],
    *["New Jersey", "New York", "Pennsylvania", "Rhode Island", "Vermont"],
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a vignette in an empty folder, draw its figures, and return its variables."""

    def show():
        (number,) = pyplot.get_fignums()
        pyplot.figure(number).draw_without_rendering()
        pyplot.close(number)

    def run(name):
        variables = runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        assert not pyplot.get_fignums(), "a figure was made and not shown"
        assert not list(tmp_path.iterdir())
        return SimpleNamespace(**variables)

    pyplot.close("all")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", show)
    yield run
    pyplot.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_the_form_of_a_vignette(name):
    text = (FOLDER / f"{name}.py").read_text(encoding="utf-8")
    assert text.startswith("# %% [markdown]\n# # ")
    assert re.findall("^# ## (.*)", text, re.M)[-1] == "What you may and may not conclude"
    assert ("sf.simulate" in text) == ("data are simulated" in text)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (FOLDER / link).is_file()
    assert f"]({name}.py)" in (FOLDER / "README.md").read_text(encoding="utf-8")
    assert f"test_{name}" in globals()


def test_turnout(run):
    pytest.importorskip("mgwr", reason="the turnout vignette needs mgwr")
    v = run("turnout")
    assert v.result.structure["kind"].tolist() == ["drift", "drift"]
    assert v.result.structure["drift_evidence"].min() > 50
    slope = v.result.local_params["center(college)"]
    by_state = slope.groupby(slope.index.str[:2]).median()
    california, utah, vermont, louisiana, mississippi = by_state[["06", "49", "50", "22", "28"]]
    assert (slope > 0).mean() > 0.8
    assert min(california, utah, vermont) > slope.median()
    assert max(louisiana, mississippi) < 0

    assert v.pieces.regions.nunique().min() > 3
    assert v.pieces.regions["center(college)"].value_counts().min() <= 5
    assert "varying(" in v.pieces.summary().extra_txt
    assert (v.correlated.regions == 0).all(axis=1).mean() > 0.99
    assert v.correlated.params["center(college)[0]"] > 0

    assert v.slopes["GWR"][v.slopes["varying()"] < 0].median() < 0
    assert (v.slopes["GWR"] > 0).mean() > 0.5
    assert v.slopes.corr().iloc[0, 1] > 0.5
    assert v.slopes["GWR"].std() > v.slopes["varying()"].std()
    assert v.error["GWR"] < v.error["local()"] < v.error["One regression"]
    assert v.error["varying()"] < v.error["local()"]
    for name in "varying()", "local(), fused lasso":
        assert v.error[name] == pytest.approx(v.error["GWR"], rel=0.06)


def test_house_prices(run):
    v = run("house_prices")
    assert v.sales[v.factors].nunique().tolist() == [7, 5, 7]
    assert (v.sales["stories"] == "three").sum() == 2
    without, with_map = v.garage.loc["no garage"]
    assert without < -25
    assert -20 < with_map < 0
    assert (v.garage["with a map"].drop("no garage") == 0).all()
    assert np.ptp(v.mapped.local_params["Intercept"].quantile([0.05, 0.95])) > np.log(1.5)

    for fit in v.halves.values():
        effect = {name: table["estimate"] for name, table in fit.effects.items()}
        assert effect["garage"]["no garage"] < effect["garage"]["detached"]
        assert effect["wall"]["brick"] > effect["wall"]["wood"]
        assert effect["stories"]["two"] > effect["stories"]["one"]
    assert v.groups.isna().any(axis=None)
    both = v.groups.dropna().astype(int).groupby(level=0)
    assert min(sf.metrics.adjusted_rand(g["1993-95"], g["1996-98"]) for _, g in both) < 1

    found = v.level.structure.loc["Intercept"]
    assert found["kind"] == "both"
    assert found["border_evidence"] > 50
    assert 1000 < found["range"] < 10_000
    levels = v.level.params.filter(like="Intercept[")
    assert 0.17 < np.exp(levels.iloc[1:].median() - levels.iloc[0]) < 0.28
    assert v.rows["sales"]["in a pocket"] < 0.05 * len(v.west)
    unbuilt = v.rows["sold_by_year_built"]
    assert unbuilt["in a pocket"] > 0.85
    assert unbuilt["outlier"] > 0.3
    assert unbuilt["the rest"] < 0.1


def test_selection(run):
    v = run("selection")
    assert len(v.true) == 3
    assert (v.sim.truth[v.true].min() < 0).all()
    assert (v.sim.truth[v.true].max() > 0).all()
    assert len(set(v.significant) - set(v.true)) > len(v.significant) / 2
    assert list(v.result.selected) == v.true
    for name in v.true:
        assert sf.metrics.adjusted_rand(v.sim.truth[name], v.result.regions[name]) > 0.8
    assert (v.hard["missed"] > 0).mean() > 0.5
    assert 0 < v.hard["false"].sum() < v.hard["missed"].sum()


def test_disease_counts(run):
    v = run("disease_counts")
    assert v.result.structure["kind"].tolist() == ["drift"]
    assert v.result.change_points == {"period": []}
    assert v.rate.median() == pytest.approx(2, abs=0.2)
    assert {"Robeson", "Northampton"} <= set(v.rate.nlargest(8).index)
    assert v.result.dispersion < 1.45
    assert v.above["Robeson"] > 0.975
    assert 2 < (v.above > 0.975).sum() < 20
    assert v.above.between(0.025, 0.975).mean() > 0.5
    assert v.risk.borders.max(axis=None) < 0.3
    assert v.pieces.regions["Intercept"].nunique() == 1
    assert v.pieces.dispersion == pytest.approx(2, abs=0.2)
    assert set(v.high) == AROUND_ROBESON
    assert v.strict.ratios()["ratio"].item() == pytest.approx(2, abs=0.2)
    assert 0.01 <= v.homogeneity["pvalue"]["Intercept"] <= 0.05
    assert v.homogeneity["pvalue"]["period"] > 0.2

    assert v.marks["change points"].tolist() == [[5, 15], [5, 15]]
    search, tree = v.marks["adjusted Rand"]
    assert search > max(0.9, tree)


def test_scans(run):
    v = run("scans")
    assert v.early.clusters["significant"].sum() == 3
    assert v.early.clusters["pvalue"][:3].max() < 0.01
    for scan in v.early, v.late:
        assert set(scan.clusters["members"].iloc[0]) == AROUND_ROBESON
    assert v.late.clusters["significant"].iloc[0]
    later = set().union(*v.late.clusters.query("significant")["members"])
    assert later.isdisjoint(set().union(*v.early.clusters["members"].iloc[1:3]))
    (size,) = v.wide.clusters.query("significant")["size"]
    assert size > 40

    for clusters in v.adjusted.values():
        assert AROUND_ROBESON not in map(set, clusters["members"])
    assert 0.01 < v.adjusted[74]["pvalue"].iloc[0] < 0.1
    assert v.adjusted[79]["center"].iloc[0] == "Cleveland"
    assert v.adjusted[79]["expected"].iloc[0] < v.late.clusters["expected"].iloc[1]
    assert min(v.dispersion.values()) > 1.2

    slopes, intercept = v.circles.clusters.query("significant")["members"]
    assert v.circles.clusters["stage"].tolist() == [1, 1, 2, 2]
    assert set(slopes) == set(v.sim.truth.query("x > 0").index)
    assert set(intercept) == set(v.sim.truth.query("x == 0 and Intercept > 0").index)


def test_panel_groups(run):
    v = run("panel_groups")
    assert v.data.groupby("state").size().tolist() == [80] * 48
    assert v.result.regions["national"].nunique() == 3
    assert v.slopes["apart"].median() == pytest.approx(1, abs=0.05)
    assert v.slopes["apart"]["California"] == v.slopes["apart"]["New York"]
    assert (v.slopes.loc[NORTH_EAST] < 0.95).all(axis=None)
    assert (v.slopes.loc[DAKOTAS] > 1.15).all(axis=None)
    assert 1 <= (np.ptp(v.slopes.to_numpy(), axis=1) > 0.1).sum() <= 6
    assert "residuals of neighbouring sites are alike" in v.result.summary().extra_txt

    assert set(v.spread.index[-2:]) == set(DAKOTAS)
    weighted = v.weighted.local_params["national"]
    assert (weighted[DAKOTAS] == weighted.median()).all()
    assert (weighted[NORTH_EAST] < 0.95).all()
    assert (v.eras["before 1950"].local_params["national"][NORTH_EAST] < 0.95).all()
    assert v.eras["from 1950"].regions["national"].nunique() == 1
    swing = v.data.groupby(v.data["year"] < 1950)["national"].std()
    assert swing[True] > 2 * swing[False]


def test_intervals(run):
    v = run("intervals")
    coverage, width = v.score["coverage"], v.score["width"]
    assert coverage[2.5, "refit"] > 0.85
    assert coverage[1.5, "refit"] < 0.8
    assert min(coverage[2.5, "thinning"], coverage[1.5, "thinning"]) > 0.88
    assert width[2.5, "thinning"] / width[2.5, "refit"] == pytest.approx(1.4, abs=0.15)
    assert v.score["found a border"][1.5, "thinning"] < 0.5
    assert 0.5 < v.score["found a border"][1.5, "refit"] < 1
    assert v.posterior.n_regions["Intercept"].get(1, 0) < 0.1
    assert v.posterior.borders["Intercept"].between(0.2, 0.8).any()


def test_from_r(run, capsys):
    v = run("from_r")
    printed = capsys.readouterr().out
    assert v.relative.iloc[0] > 15
    assert v.relative.iloc[-1] < 0
    for name, package in {"glm": "base", "genlasso": "", "scanstatistics": ""}.items():
        if _session.missing(package or name):
            assert f"SKIPPED the check against {name}." in printed
        else:
            assert v.checks[name]["agrees"].all()


def test_from_r_without_r(run, capsys, monkeypatch):
    monkeypatch.setattr(_session, "rpy2_version", lambda: "")
    monkeypatch.setattr(_session, "_start", _session._start.__wrapped__)
    assert run("from_r").checks == {}
    printed = capsys.readouterr().out
    assert printed.count("Calling R needs rpy2") == 3
    assert printed.endswith("glm: SKIPPED\ngenlasso: SKIPPED\nscanstatistics: SKIPPED\n")
