"""The command, run in this process. Estimates are checked against least squares on the truth."""

import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spfuse as sf
from spfuse._cli.main import main
from spfuse._cli.parser import parse_arguments

IDS = [f"{i:03}" for i in range(36)]
FIT = 'fit d.csv "y ~ x + local(1)" --site id'
COUNTS = 'fit d.csv "cases ~ local(1)" --site id --graph g.gal --family poisson --exposure people'


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = np.tile(np.arange(36), 3)
    row, col = np.divmod(site, 6)
    rng = np.random.default_rng(0)
    x = rng.normal(size=108)
    table = pd.DataFrame({"id": np.array(IDS)[site], "x": x, "row_of": row, "col": col})
    table["y"] = 5 * (col < 3) + x + rng.normal(0, 0.1, 108)
    table["people"], table["cases"] = 1000, np.where((row < 2) & (col < 2), 50, 5)
    table.to_csv("d.csv", index=False)
    edges = sf.Graph.lattice(6, 6).edges[["source", "target"]].to_numpy()
    sf.Graph.from_edges(np.array(IDS)[edges].tolist()).write("g.gal")
    return table


@pytest.fixture
def truth(data):
    return smf.ols("y ~ 0 + C(col < 3) + x", data)


@pytest.fixture
def cells():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    north, east = np.multiply(np.divmod(np.arange(36), 6), 1000) + np.array([[4e6], [5e5]])
    boxes = shapely.box(east, north, east + 1000, north + 1000)
    return geopandas.GeoDataFrame({"ID": IDS}, geometry=boxes, crs="EPSG:32617")[::-1]


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.fixture
def unillustrated(monkeypatch):
    """Skip the map and the report, which take most of a small run's time."""
    monkeypatch.setattr("spfuse._cli.folder.draw", lambda result: None)
    monkeypatch.setattr("spfuse._cli.folder.save_figure", lambda _, paths: paths[0].touch())
    monkeypatch.setitem(sys.modules, "plotly.offline", None)


def read(path):
    return pd.read_csv(path, dtype={"id": str}, index_col=0)


def test_fit_then_predict_and_report(run, data, truth):
    pytest.importorskip("plotly")
    printed, expected = run(f"{FIT} --graph g.gal"), truth.fit()
    assert all("compiling numerical kernels" in line for line in printed.err.splitlines())
    assert printed.out.startswith(Path("results/summary.txt").read_text())
    assert "--inference thinning" in printed.out
    slope = read("results/coefficients.csv").loc["x", ["estimate", "std_err"]]
    np.testing.assert_allclose(slope, [expected.params["x"], expected.bse["x"]])
    regions = read("results/regions.csv")
    assert list(regions.index) == IDS
    np.testing.assert_allclose(regions.loc[["005", "000"], "Intercept"], expected.params.iloc[:2])
    assert Path("results/map.png").read_bytes().startswith(b"\x89PNG")

    data.drop(columns="y").assign(note="=1+1").to_csv("new.csv", index=False)
    predicted = read(io.StringIO(run("predict results/model.spfuse new.csv --keep note").out))
    np.testing.assert_allclose(predicted["predicted"], expected.fittedvalues)
    assert set(predicted["note"]) == {"'=1+1"}
    assert "is an input" in run("predict results/model.spfuse new.csv --out new.csv", 1).err
    run("report results/model.spfuse --out page.html --title Turnout")
    assert "<title>Turnout</title>" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("unillustrated")
@pytest.mark.parametrize(
    ("source", "crs", "written"),
    [("shp", 32617, "gpkg"), ("gpkg", 3857, "gpkg"), ("geojson", 4326, "geojson")],
)
def test_maps_are_joined_by_id_and_keep_their_coordinate_system(run, cells, source, crs, written):
    from geopandas import read_file

    cells.to_crs(crs).to_file(f"m.{source}")
    run(f"{FIT} --map m.{source}")
    sites = read_file(f"results/regions.{written}")
    assert sites.crs.to_epsg() == crs
    is_west = sites.to_crs(cells.crs).centroid.x < 503_000
    np.testing.assert_allclose(sites["Intercept"], 5 * is_west, atol=0.1)
    merged = read_file(f"results/dissolved.{written}").to_crs(cells.crs)
    np.testing.assert_allclose(merged.area, [18e6, 18e6], rtol=1e-4)


@pytest.mark.usefixtures("unillustrated")
def test_options_reach_the_covariance_and_the_method(run, data, truth):
    run(f"{FIT} --graph g.gal --cov-type cluster --cov-option groups=row_of")
    expected = truth.fit(cov_type="cluster", cov_kwds={"groups": data["row_of"]})
    assert read("results/coefficients.csv").at["x", "std_err"] == pytest.approx(expected.bse["x"])
    run(f"{FIT} --graph g.gal --option min_size=30")
    assert read("results/regions.csv")["Intercept"].nunique() == 1


@pytest.mark.usefixtures("unillustrated")
def test_scans_find_what_was_planted_and_a_rerun_leaves_no_stale_file(run):
    place = "--site id --coords col row_of --n-sim 19"
    run(f'scan d.csv "y ~ x" {place}')
    found = read("results/clusters.csv").at[1, "members"].split("; ")
    assert len({int(site) % 6 < 3 for site in found}) == 1
    assert Path("results/coefficients.csv").exists()
    run(f"scan d.csv cases --population people {place}")
    assert read("results/clusters.csv").at[1, "members"] == "000; 001; 006; 007"
    assert not Path("results/coefficients.csv").exists()
    assert "holds a scan" in run("predict results/model.spfuse d.csv", 1).err


@pytest.mark.usefixtures("unillustrated")
def test_a_site_named_like_a_formula_stays_text_and_a_missing_extra_is_named(run, data):
    data.replace({"id": {"000": "=1+1"}}).to_csv("d.csv", index=False)
    printed = run(f"{FIT} --coords col row_of --quiet")
    assert "'=1+1" in read("results/regions.csv").index
    assert printed.out == ""
    assert 'pip install ".[report]"' in printed.err
    assert "report.html" in json.loads(Path("results/spfuse-run.json").read_text())["skipped"]


def test_the_users_own_files_are_never_replaced(run):
    Path("regions.csv").write_text("mine")
    assert "not from an earlier run" in run(f"{FIT} --graph g.gal --out .", 1).err
    assert Path("regions.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fot", 2, "invalid choice"),
        ("fit d.csv y ~ x", 2, "double quotes"),
        ('fit none.csv "y ~ local(1)"', 1, "none.csv"),
        ('fit d.csv "y ~ local(1" --site id --graph g.gal', 1, "local(1"),
        ('fit d.csv "y ~ local(w)" --site id --graph g.gal', 1, "'w'"),
        ('fit d.csv "y ~ local(1)" --graph g.gal', 1, "--site"),
        (FIT, 1, "--graph"),
        (f"{FIT} --map g.gal", 1, "goes in --graph"),
        (f"{FIT} --graph bad.gal", 1, "save the file as UTF-8"),
        (f"{FIT} --graph g.gal --option size=1", 1, "min_size"),
        (f"{FIT} --graph g.gal --cov-option groups=col", 1, "takes no --cov-option"),
        (f"{FIT} --graph g.gal --jobs 0", 1, "--jobs must"),
        (f"{FIT} --graph g.gal --out d.csv", 1, "--out"),
        ("scan d.csv cases --site id --graph g.gal", 1, "--population"),
        ('scan d.csv "y ~ x" --time col', 1, "--time is for"),
        ("predict d.csv d.csv", 1, "d.csv"),
        ("report none.spfuse", 1, "none.spfuse"),
    ],
)
def test_an_error_is_a_line_or_two(run, line, status, message):
    Path("bad.gal").write_bytes(b"\xef\xbb\xbf1\n\xff 0\n")
    printed = run(line, status)
    assert printed.err.startswith("spfuse: error: ")
    assert message in printed.err
    assert "Unexpected" not in printed.err
    assert len(printed.err.splitlines()) <= 2
    assert not Path("results").exists()


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (ZeroDivisionError, 1)])
def test_even_a_fault_or_an_interruption_is_one_line(run, monkeypatch, error, status):
    def fail(*_):
        raise error

    monkeypatch.setattr("spfuse._cli.demo.run", fail)
    assert len(run("demo", status).err.splitlines()) == 1


def test_the_demo_prints_two_summaries_and_writes_its_maps(run, monkeypatch):
    """On a sample, for speed. The vignettes' tests check what the whole fits find."""
    us, houses = sf.datasets.load("us_turnout"), sf.datasets.load("lucas_houses")
    corner = houses.data.query("498_500 < east < 499_600 and 218_000 < north < 220_500")
    samples = {
        "us_turnout": SimpleNamespace(data=us.data[::20], graph=None),
        "lucas_houses": SimpleNamespace(data=corner),
    }
    monkeypatch.setattr("spfuse._cli.demo.datasets.load", samples.get)
    printed = " ".join(run("demo --out maps").out.split())
    assert printed.count("What was found") == 2
    assert "prices of bare lots" in printed
    assert {path.name for path in Path("maps").iterdir()} == {
        f"{name}.{suffix}"
        for name in ("us_turnout", "drift_and_borders")
        for suffix in ("png", "pdf")
    }


@pytest.mark.parametrize("command", ["fit", "scan", "predict", "report", "demo"])
def test_help_has_examples_that_parse(run, command):
    examples = re.findall(r"^  spfuse (.*)", run(f"{command} --help").out, re.M)
    assert {parse_arguments(shlex.split(line)).command for line in examples} == {command}


def test_python_dash_m():
    command = [sys.executable, "-m", "spfuse", "--version"]
    assert subprocess.check_output(command, text=True).split() == ["spfuse", sf.__version__]


@pytest.mark.parametrize("odd", [["1.1", "1.10"], ["2A", "1E1"]])
def test_site_ids_that_look_like_numbers_stay_as_written(run, data, unillustrated, odd):
    names = dict(zip(IDS, [*odd, *map(str, range(2, 36))], strict=True))
    data.assign(id=data["id"].map(names)).to_csv("d.csv", index=False)
    run(f"{FIT} --coords col row_of --out out --no-data")
    assert set(sf.load("out/model.spfuse").local_params.index) == set(names.values())


def test_a_model_saved_without_data_makes_a_report(run, data):
    pytest.importorskip("plotly")
    sf.fuse("y ~ x + local(1)", data, site="id", coords=("col", "row_of")).fit().save(
        "m.spfuse", data=False
    )
    run("report m.spfuse --out r.html")
    assert "y ~ x + local(1)" in Path("r.html").read_text(encoding="utf-8")


def test_a_fit_with_fields_writes_its_structure_and_outliers(run, data):
    slope = 1 + np.sin(0.6 * data.row_of)
    clean = data.y + (slope - 1) * data.x
    data.assign(y=clean + 30 * (data.index == 7)).to_csv("d.csv", index=False)
    run('fit d.csv "y ~ varying(1 + x)" --site id --coords col row_of')
    structure = pd.read_csv("results/structure.csv", index_col="column")
    assert structure["kind"].to_dict() == {"Intercept": "borders", "x": "drift"}
    outliers = pd.read_csv("results/outliers.csv", dtype={"id": str})
    assert outliers.iloc[0, :2].to_dict() == {"row": 8, "id": IDS[7]}
    predicted = pd.read_csv(io.StringIO(run("predict results/model.spfuse d.csv").out))
    np.testing.assert_allclose(predicted["predicted"], clean, atol=0.4)
    run("report results/model.spfuse --out again.html")

    run(f"{FIT} --graph g.gal --option price=curves")
    assert not {"structure.csv", "outliers.csv"} & {p.name for p in Path("results").iterdir()}


def test_only_a_fit_that_writes_outliers_claims_that_name(run, unillustrated):
    Path("results").mkdir()
    Path("results/outliers.csv").write_text("mine")
    run(f"{FIT} --graph g.gal")
    assert "not from an earlier run" in run(f"{FIT} --graph g.gal --errors robust", 1).err
    assert Path("results/outliers.csv").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_fit_writes_the_posterior_and_a_later_run_removes_it(run, data, cells):
    from geopandas import read_file

    pytest.importorskip("plotly")
    data["year"] = np.repeat([2000, 2001, 2002], 36)
    data.assign(cases=data.cases * np.where(data.year > 2001, 3, 1)).to_csv("d.csv", index=False)
    cells.to_file("m.gpkg")
    line = COUNTS.replace("local(1)", "local(1) + steps(year)") + " --map m.gpkg --map-id ID"
    printed = run(f"{line} --posterior --draws 80 --seed 3 --scale relative --threshold 5")
    assert "Posterior: 80 draws" in printed.out
    assert printed.out.startswith(Path("results/summary.txt").read_text())

    risk = sf.load("results/model.spfuse").posterior(80, seed=3).relative()
    sites = read("results/posterior_sites.csv")
    pd.testing.assert_frame_equal(sites, risk.to_frame(5), check_index_type=False)
    on_map = read_file("results/regions.gpkg").set_index("id")
    np.testing.assert_allclose(on_map[sites.columns], sites)
    for edges in (
        read("results/posterior_borders.csv"),
        read_file("results/posterior_borders.gpkg"),
    ):
        np.testing.assert_allclose(edges["Intercept"], risk.borders["Intercept"])
    np.testing.assert_allclose(
        read("results/posterior_effects.csv")["change"], risk.changes["year"]
    )
    np.testing.assert_allclose(read("results/posterior_diagnostics.csv"), risk.diagnostics)
    assert "probability of exceeding 5" in Path("results/report.html").read_text("utf-8")
    assert Path("results/posterior.png").read_bytes().startswith(b"\x89PNG")

    run(
        "report results/model.spfuse --out p.html --posterior --draws 40 "
        "--scale rate --threshold Intercept=0.01"
    )
    assert "probability of exceeding 0.01" in Path("p.html").read_text("utf-8")
    run(line)
    assert not list(Path("results").glob("posterior*"))
    assert "Intercept_exceedance" not in read_file("results/regions.gpkg")


@pytest.mark.usefixtures("unillustrated")
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_predict_gives_intervals(run, data):
    run(f"{FIT} --graph g.gal")
    data[:9].assign(w=4.0, mean=1).to_csv("new.csv", index=False)
    line = "predict results/model.spfuse new.csv --keep mean"
    found = read(io.StringIO(run(f"{line} --intervals --draws 80 --alpha 0.2 --weights w").out))
    result = sf.load("results/model.spfuse")
    wanted = result.get_prediction(data[:9], weights=4.0, posterior=result.posterior(80))
    np.testing.assert_allclose(found.iloc[:, -6:], wanted.summary_frame(0.2))
    assert list(found)[-8:-4] == ["mean", "predicted", "mean_", "mean_se"]
    assert "without --intervals" in run(f"{line} --alpha 0.2", 1).err


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        (f"{FIT} --graph g.gal --draws 80", 1, "--draws has no effect without --posterior"),
        (f"{FIT} --graph g.gal --posterior --draws 2", 1, "--draws must"),
        (f"{FIT} --graph g.gal --posterior --threshold x=1", 1, "vary over sites are 'Intercept'"),
        (f"{FIT} --graph g.gal --posterior --threshold high", 2, "NUMBER or COLUMN=NUMBER"),
        (f"{FIT} --graph g.gal --posterior --scale rate", 1, "is for counts"),
        (f"{COUNTS} --posterior --threshold 1.5", 1, "--scale relative for a relative risk"),
    ],
)
def test_misuse_of_the_posterior_is_explained_and_nothing_is_written(run, line, status, words):
    assert words in run(line, status).err
    assert not Path("results").exists()


@pytest.mark.usefixtures("unillustrated")
def test_a_file_of_the_users_is_kept_and_a_model_without_data_is_refused(run):
    Path("results").mkdir()
    Path("results/posterior.png").write_text("mine")
    assert "not from an earlier run" in run(f"{FIT} --graph g.gal --posterior", 1).err
    run(f"{FIT} --graph g.gal --no-data")
    assert Path("results/posterior.png").read_text() == "mine"
    assert "without --no-data" in run("report results/model.spfuse --posterior", 1).err
