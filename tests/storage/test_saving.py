"""A saved or pickled result says in a new process what it said before."""

import datetime as dt
import errno
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import warnings
import zipfile
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved import make
from saved.readings import readings

import spfuse as sf

pytestmark = pytest.mark.filterwarnings("ignore:In effect, fewer than")  # the maps are tiny

HERE = Path(__file__).parents[1]
NAMES = [name for name in make.CASES if name not in make.NEED_GEO or find_spec("geopandas")]
NEED_ROWS = {
    *("fittedvalues", "resid", "resid_response", "resid_pearson", "resid_deviance"),
    *("diagnostics", "to_statsmodels"),
}


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SpfuseWarning)
        return {name: make.CASES[name]() for name in NAMES}


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    """Each result in three forms, and what one new process read in each."""
    folder = tmp_path_factory.mktemp("saved")
    for name, result in results.items():
        result.save(folder / f"{name}.spfuse")
        with warnings.catch_warnings():  # standard errors are worked out now, with their doubts
            warnings.filterwarnings("ignore", "In effect, fewer than", sf.SpfuseWarning)
            result.save(folder / f"{name}.without_data.spfuse", data=False)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
    env = os.environ | {"PYTHONPATH": str(Path(sf.__file__).parents[1])}
    command = [sys.executable, "-m", "saved.readings", folder]
    done = subprocess.run(command, cwd=HERE, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return folder


def assert_same(found, expected, what):
    assert type(found) is type(expected) or np.isscalar(expected), what
    if isinstance(expected, dict):
        assert list(found) == list(expected), what
        for key, value in expected.items():
            assert_same(found[key], value, f"{what}: {key}")
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12, obj=what)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, rtol=1e-9, atol=1e-12, obj=what)
    elif isinstance(expected, float | np.ndarray):
        assert_allclose(found, expected, rtol=1e-9, err_msg=what)
    else:
        assert found == expected, what


def is_refusal(value):
    return isinstance(value, str) and value.startswith("Refused: This needs the rows")


def arrays_in(path):
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name != "spfuse.json"]
        return [np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in members]


def lengths_in(value):
    if isinstance(value, list):
        yield len(value)
    for item in value.values() if isinstance(value, dict) else value if type(value) is list else ():
        yield from lengths_in(item)


@pytest.mark.parametrize("name", NAMES)
def test_a_new_process_reads_the_same(name, results, folder):
    expected = readings(name, results[name])
    assert not isinstance(expected.get("predict"), str)
    for form in ("spfuse", "pickle"):
        assert_same(pickle.loads((folder / f"{name}.{form}.read").read_bytes()), expected, form)

    found = pickle.loads((folder / f"{name}.without_data.spfuse.read").read_bytes())
    assert found.keys() == expected.keys()
    refused = {key for key, value in found.items() if is_refusal(value)}
    by_row = set()
    if name in ("with_gaps", "no_sites", "trend"):  # with no sites named, a row for each data row
        by_row = {"local_params", "regions", "to_geodataframe"}
    need_rows = NEED_ROWS | ({"outliers"} if name in make.MIXED else set())
    assert refused - {"refit"} - by_row == need_rows & expected.keys()
    for key in expected.keys() - refused - by_row - {"summary"}:
        assert_same(found[key], expected[key], f"without data: {key}")
    tables, _, notes = found["summary"].partition("Notes:")
    assert expected["summary"].startswith(tables)
    assert notes.startswith(expected["summary"].partition("Notes:")[2])


@pytest.mark.parametrize("name", NAMES)
def test_no_file_has_an_unused_column_nor_rows_without_data(name, folder):
    texts = []
    for form in ("spfuse", "without_data.spfuse"):
        with zipfile.ZipFile(folder / f"{name}.{form}") as archive:
            texts.append(archive.read("spfuse.json").decode())
        assert "secret" not in texts[-1] and "never used" not in texts[-1]

    path = folder / f"{name}.without_data.spfuse"
    lengths = {*lengths_in(json.loads(texts[1])), *(n for a in arrays_in(path) for n in a.shape)}
    rows = {len(make.panel()), getattr(sf.load(path), "nobs", -1)}
    if name == "per_period":  # its maps have a node for each site and year, as the data do
        columns = make.panel()[["y", "x"]].to_numpy().T
        values = [np.sort(array.ravel()) for array in arrays_in(path)]
        assert not any(np.array_equal(np.sort(c), v) for c in columns for v in values)
    else:
        assert not lengths & rows


@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_result_saves_and_pickles_again(name, results, folder, tmp_path):
    expected = json.dumps(make.answers(name, results[name]))
    for form in ("spfuse", "without_data.spfuse"):
        loaded = pickle.loads(pickle.dumps(sf.load(folder / f"{name}.{form}")))
        loaded.save(tmp_path / form)
        assert json.dumps(make.answers(name, sf.load(tmp_path / form))) == expected


@pytest.mark.parametrize("form", ["spfuse", "without_data.spfuse"])
@pytest.mark.parametrize("name", ["time", "per_period", "with_gaps", "poisson", "count_scan"])
def test_a_loaded_result_plots(name, form, results, folder):
    figures = [one.plot() for one in (results[name], sf.load(folder / f"{name}.{form}"))]
    ours, loaded = ([ax.get_title() for ax in figure.axes] for figure in figures)
    plt.close("all")
    assert loaded == ours


def test_a_loaded_model_fits_again_only_with_its_data(results, folder):
    loaded = sf.load(folder / "search.spfuse")
    assert_allclose(loaded.model.fit().params, results["search"].params)
    assert_same(
        loaded.stability(n_boot=3).borders, results["search"].stability(n_boot=3).borders, ""
    )
    with pytest.raises(sf.InputError, match="saved without its data"):
        sf.load(folder / "search.without_data.spfuse").model.fit()


@pytest.mark.parametrize("model", ["expectation", "negative_binomial", "bernoulli"])
def test_the_other_scans_of_counts(model, tmp_path):
    options = {"population": "people"} if model == "bernoulli" else {"expected": np.full(96, 6.0)}
    options |= {"dispersion": 0.1} if model == "negative_binomial" else {}
    result = make.count_scan(model=model, **options)
    for data in (True, False):
        result.save(tmp_path / "scan", data=data)
        assert_same(readings("", sf.load(tmp_path / "scan")), readings("", result), model)


DAYS = pd.date_range("2020-03-27", periods=16)
IDS = {
    "integers": pd.Index(np.arange(16) * 7),
    "huge": pd.Index([2**70 + i for i in range(16)]),
    "awkward text": pd.Index([f'<é"\n{i}\U0001f600' for i in range(16)]),
    "mixed": pd.Index([*range(8), *"abcdefgh"]),
    "tuples": pd.Index([(i // 4, f"c{i % 4}") for i in range(16)], tupleize_cols=False),
    "decimals": pd.Index([Decimal(i) / 10 for i in range(16)]),
    "uuids": pd.Index([uuid.UUID(int=i) for i in range(16)]),
    "dates": pd.Index(DAYS.date),
    "zoned": DAYS.tz_localize("Europe/London"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3, minutes=-30))),
    "durations": DAYS - DAYS[0],
    "quarters": pd.period_range("2020Q1", periods=16, freq="Q-MAR"),
    "hours": pd.period_range("2020", periods=16, freq="h"),
    "intervals": pd.interval_range(0, 16),
    "categories": pd.CategoricalIndex(list("ponmlkjihgfedcba")),
}


@pytest.mark.parametrize("kind", IDS)
def test_site_ids_keep_their_type(kind, tmp_path):
    data = make.panel().assign(site=IDS[kind].repeat(make.YEARS))
    result = sf.fuse(make.PLAIN, data, **make.WHERE).oracle("side")
    result.save(tmp_path / "fit")
    loaded = sf.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.local_params, result.local_params, check_freq=False)
    assert_array_equal(loaded.predict(data), result.predict(data))


def test_the_same_result_makes_the_same_bytes(results, folder, tmp_path):
    results["search"].save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (folder / "search.spfuse").read_bytes()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(error, results, tmp_path, monkeypatch):
    path = tmp_path / "fit.spfuse"
    results["lasso"].save(path)
    before = path.read_bytes()

    def fail(file, *_, **__):
        file.write(b"half an array")
        raise error

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(sf.SpfuseError if isinstance(error, OSError) else KeyboardInterrupt):
        results["search"].save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_what_cannot_be_saved(results, tmp_path):
    with pytest.raises(sf.SpfuseError, match=r"Cannot write .* folder exists"):
        results["search"].save(tmp_path / "nowhere" / "fit")
    with pytest.raises(sf.InputError, match="data must be True or False"):
        results["search"].save(tmp_path / "fit", data=make.panel())
    data = make.panel().set_axis([complex(i, 1) for i in range(96)])
    with pytest.raises(sf.InputError, match=r"Cannot save .* complex"):
        sf.fuse(make.PLAIN, data, **make.WHERE).oracle("side").save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
