"""The session with R, the conversions, and life without R."""

import datetime
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from model_data import XY, two_halves
from scipy import sparse

import spfuse as sf
from spfuse.r import _session, from_r, to_r
from spfuse.r._session import call_r, evaluate
from spfuse.r._table import _compare

HOSTILE = ['"); stop("ran"); ("', "`a b`", "x\\", "NA", "naïve 東京", "%s {0}\n"]

FIT = """
import sys
import spfuse as sf
data = {"y": [0.0, 0.2, 1.1, 0.9], "half": [0, 0, 1, 1]}
result = sf.fuse("y ~ local(1)", data, graph=sf.Graph.chain(4)).oracle("half")
sf.r.crosscheck
assert sys.modules.get("rpy2") is None
"""


def run(code, **env):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.r
def test_starting_r_leaves_later_processes_their_own_libraries():
    code = """
import os
import spfuse as sf
before = os.environ.get("LD_LIBRARY_PATH")
assert list(sf.r.to_r([1.0, 2.0])) == [1, 2]
assert os.environ.get("LD_LIBRARY_PATH") == before
"""
    assert run(code, R_SESSION_INITIALIZED="") == ""


def test_without_r_a_fit_works_and_a_check_says_what_to_install(tmp_path):
    attempt = """
try:
    sf.r.crosscheck(result)
except sf.SpfuseError as error:
    print(error)
"""
    no_rpy2 = 'sys.modules["rpy2"] = None'
    code = FIT + attempt + no_rpy2 + attempt + "assert not sf.r.status().installed.any()"
    no_r, neither = run(code, PATH=str(tmp_path), R_HOME="").splitlines()[-2:]
    assert "apt-get install r-base" in no_r
    assert "apt-get install r-base" in neither and 'pip install ".[r]"' in neither


def test_an_rpy2_that_is_too_new_gets_the_exact_remedy(monkeypatch):
    monkeypatch.setattr(_session, "r_version", lambda: "4.2.2")
    monkeypatch.setattr(_session, "rpy2_version", lambda: "3.6.9")
    assert 'pip install "rpy2==3.5.17"' in _session._diagnose(OSError("R_getVar"))


@pytest.mark.r
def test_r_may_first_start_in_a_worker_thread():
    code = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(2) as pool:
    first, second = pool.map(sf.r.crosscheck, [result] * 2)
print(first.agrees.all(), first.equals(second), first.equals(sf.r.crosscheck(result)))
"""
    assert run(FIT + code).split() == ["True"] * 3


@pytest.mark.r
def test_global_conversion_rules_are_neither_changed_nor_used():
    from rpy2 import robjects
    from rpy2.robjects import numpy2ri

    result = sf.fuse("y ~ z + local(1 + x)", two_halves(), coords=XY).oracle("side")
    before = robjects.conversion.get_conversion()
    rules = dict(before.py2rpy.registry), dict(before.rpy2py.registry)
    with ThreadPoolExecutor(2) as pool:
        tables = list(pool.map(sf.r.crosscheck, [result] * 3))
    with (robjects.default_converter + numpy2ri.converter).context():
        assert all(sf.r.crosscheck(result).equals(table) for table in tables)
    assert robjects.conversion.get_conversion() is before
    assert rules == (dict(before.py2rpy.registry), dict(before.rpy2py.registry))
    assert robjects.r["nrow"](to_r(two_halves()))[0] == 120
    assert from_r(robjects.r["iris"]).Species.cat.categories[0] == "setosa"


@pytest.mark.r
def test_errors_and_warnings_carry_the_words_of_r():
    with pytest.raises(sf.r.RError, match="non-conformable"):
        call_r("function(x) x %*% x", x=np.ones((2, 3)))
    with pytest.warns(sf.SpfuseWarning, match="NaNs produced"):
        call_r("function(x) sqrt(x)", x=-1.0)
    with pytest.raises(sf.r.RUnavailableError, match=r'install.packages\("absent"\)'):
        call_r("function() 1", ["absent"])


@pytest.mark.r
def test_hostile_names_and_levels_stay_data():
    frame = pd.DataFrame({name: pd.Categorical(HOSTILE, HOSTILE) for name in HOSTILE}, HOSTILE)
    pd.testing.assert_frame_equal(from_r(to_r(frame)), frame)
    graph = sf.Graph.chain(HOSTILE)
    assert from_r(to_r(graph)) == graph
    data = two_halves().assign(**{HOSTILE[0]: np.resize(HOSTILE, 120)})
    result = sf.fuse(f"y ~ Q({HOSTILE[0]!r}) + local(1 + x)", data, coords=XY).oracle("side")
    assert sf.r.crosscheck(result).agrees.all()


@pytest.mark.r
def test_a_frame_keeps_its_types_and_missing_values():
    times = pd.to_datetime(["1960-03-01 12:30", None, "2024-07-01 00:00"]).as_unit("us")
    frame = pd.DataFrame(
        {
            "real": [0.1, np.nan, np.inf],
            "whole": pd.array([1, None, 3], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "text": ["NA", None, ""],
            "size": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
            "kind": pd.Categorical(["b", None, "a"], ["b", "a"]),
            "time": times,
            "zoned": times.tz_localize("Europe/Paris"),
            "span": times - times[0],
        },
        index=[7, 3, 5],
    )
    original, sent = frame.copy(), to_r(frame)
    classes = call_r("function(x) sapply(x, function(v) class(v)[1])", x=sent)
    expected = "numeric integer logical character ordered factor POSIXct POSIXct difftime"
    assert classes == expected.split()
    assert call_r("function(x) all(is.na(x[2, ])) && !anyNA(x[-2, ])", x=sent)[0]
    pd.testing.assert_frame_equal(from_r(sent), original)
    pd.testing.assert_frame_equal(frame, original)
    for part in (frame.reset_index(drop=True), frame[:0], frame[[]], frame.iloc[1:2]):
        assert from_r(to_r(part)).shape == part.shape
    assert from_r(to_r(frame.reset_index(drop=True))).index.equals(pd.RangeIndex(3))
    days = to_r(pd.Series([datetime.date(2020, 2, 29), None]))
    assert call_r("function(x) format(x)", x=days) == ["2020-02-29", None]
    assert from_r(days)[0] == pd.Timestamp("2020-02-29")


@pytest.mark.r
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.DataFrame({"a": [1, 2]}, [0, 0]), "reset_index"),
        (pd.DataFrame({"a": [1, "b"]}), "column 'a'"),
        (pd.DataFrame({"a": [2**60]}), "too long"),
        (pd.DataFrame({"a": ["\0"]}), "NUL"),
        (object(), "cannot be sent"),
    ],
)
def test_what_r_cannot_hold_is_refused(value, message):
    with pytest.raises(sf.InputError, match=message):
        to_r(value)


@pytest.mark.r("spdep")
def test_neighbour_lists_keep_ids_islands_and_weights():
    graph = sf.Graph.from_edges([("c", "a"), ("a", "b")], ids=["c", "alone", "a", "b"])
    assert list(call_r("function(x) spdep::card(x)", x=to_r(graph))) == [1, 0, 2, 1]
    weighted = sf.Graph.from_edges([(5, 2), (2, 9)], ids=[9, 1, 5, 2], weights=[0.5, 3])
    for original in (graph, weighted, sf.Graph.chain(1)):
        back = from_r(to_r(original))
        assert back == original and list(back.ids) == list(original.ids)
    standardised = from_r(evaluate("function() spdep::nb2listw(spdep::cell2nb(3, 3))"))
    assert (standardised.to_sparse() != sf.Graph.lattice(3, 3).to_sparse()).nnz == 0


@pytest.mark.r("Matrix")
def test_sparse_matrices_go_both_ways():
    dense = np.array([[0, 2.5, 0, 0], [-1, 0, 4, 0]])
    sent = to_r(sparse.csr_array(dense))
    np.testing.assert_array_equal(call_r("function(x) Matrix::as.matrix(x)", x=sent), dense)
    np.testing.assert_array_equal(from_r(sent).toarray(), dense)
    unit = from_r(evaluate("function() Matrix::Diagonal(3)"))
    np.testing.assert_array_equal(unit.toarray(), np.eye(3))


@pytest.mark.r
def test_status_gives_a_version_or_a_remedy():
    table = sf.r.status()
    assert table.installed[["R", "rpy2"]].all() and table.version["R"] in repr(table)
    assert ((table.version != "") == table.installed).all()
    assert ((table.remedy == "") == table.installed).all()


def test_a_missing_value_or_entry_on_one_side_is_a_disagreement():
    assert _compare(1e-6, [1, np.nan], [1, np.nan])[-1]
    assert not _compare(1e-6, [1, np.nan], [1, 2])[-1]
    assert not _compare(1e-6, [1, 1], [1])[-1]
    assert _compare(0, {1, 2}, {2, 3}) == (2, 2, 2, False)
