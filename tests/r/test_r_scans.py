"""Scans and SHADE against R: recorded, live, and where R has no counterpart."""

import json
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spfuse as sf

FOLDER = Path(__file__).resolve().parents[2] / "r_compat"
cases = runpy.run_path(str(FOLDER / "cases.py"))
CASES, count_data, coefficient_data = (
    cases[name] for name in ("CASES", "count_data", "coefficient_data")
)
SCANS = ("scanstatistics", "coefclust")
WHERE = {"site": "town", "time": "t", "coords": ("x", "y"), "max_sites": 6}
NEGATIVE_BINOMIAL = {"model": "negative_binomial", "expected": "mu", "dispersion": "alpha"}
COUNT_MODELS = [
    {"population": "people"},
    {"expected": "mu"},
    {"model": "permutation"},
    {"model": "expectation", "expected": "mu"},
    NEGATIVE_BINOMIAL,
]


def count_scan(data, **options):
    return sf.scan_counts("cases", data, **(WHERE | options)).fit(n_sim=39)


def failing(result):
    table = sf.r.crosscheck(result)
    return table.loc[~table["agrees"], "quantity"].tolist()


@pytest.mark.parametrize(("package", "name"), [(p, name) for p in SCANS for name in CASES[p]])
def test_recorded_answers(package, name):
    recorded = json.loads((FOLDER / "answers" / f"{package}.json").read_text())
    assert recorded["versions"][package]
    result, theirs = CASES[package][name](), pd.DataFrame(recorded["cases"][name])
    ours = result.clusters
    assert list(map(set, ours["members"])) == [set(result._sites.ids[m]) for m in theirs["members"]]
    for column in theirs.columns.drop("members"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-8)


@pytest.mark.parametrize(
    ("package", "name"),
    [
        pytest.param(package, name, marks=pytest.mark.r(package))
        for package in (*SCANS, "Spgr")
        for name in CASES[package]
    ],
)
def test_live_cases_agree(package, name):
    table = sf.r.crosscheck(CASES[package][name]())
    assert table["agrees"].all(), table
    assert table.attrs["versions"][package]
    assert ("p-values are not compared" in repr(table)) == (package in SCANS)


@pytest.mark.r("scanstatistics")
@pytest.mark.filterwarnings("ignore:.*have no row")
@pytest.mark.parametrize("options", COUNT_MODELS)
def test_gaps_missing_rows_and_text_ids(options):
    data = count_data(20).query("t != 4").drop(index=[3, 47, 101]).sample(frac=1, random_state=0)
    data["town"] = 'stop("' + data["town"].astype(str) + '")'
    assert failing(count_scan(data, max_duration=4, **options)) == []


@pytest.mark.r("scanstatistics")
@pytest.mark.parametrize("options", COUNT_MODELS)
@pytest.mark.parametrize("cases", [lambda d: d.index % 2, lambda d: 1])
def test_tied_windows_and_no_excess(options, cases):
    data = count_data(21).assign(people=100, mu=1.5, alpha=0.1, cases=cases)
    assert failing(count_scan(data, **options)) == []


@pytest.mark.r("coefclust")
@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize(
    "where",
    [
        {"coords": ("sx", "sy"), "max_radius": 0.3},
        {"coords": ("sx", "sy"), "max_sites": 9},
        {"lonlat": ("sx", "sy")},
        {"graph": sf.Graph.lattice(8, 8), "max_radius": 2},
    ],
)
def test_coefficient_scan_on_a_grid(where, overlap):
    data = sf.simulate.circular_clusters(effects=(3, 3), size=8, seed=1).data
    model = sf.scan("y ~ x", data, site="site", **where)
    assert failing(model.fit(n_sim=39, stages=2, overlap=overlap, alpha=0.5, max_clusters=3)) == []


@pytest.mark.parametrize("package", [pytest.param(p, marks=pytest.mark.r(p)) for p in SCANS])
def test_a_perturbed_scan_fails(package):
    result = next(iter(CASES[package].values()))()
    result.clusters.loc[0, "statistic"] *= 1.00001
    assert failing(result) == ["cluster 1: statistic"]
    result.clusters["members"].iloc[1].pop()
    assert failing(result) == ["cluster 1: statistic", "cluster 2: members"]


@pytest.mark.r("scanstatistics")
def test_a_perturbed_duration_fails():
    result = count_scan(count_data(0), population="people")
    result.clusters.loc[0, "duration"] += 1
    assert failing(result) == ["cluster 1: duration"]


@pytest.mark.r("Spgr")
@pytest.mark.parametrize("name", ["SHADE, sp", "SHADE, tuned"])
def test_a_perturbed_shade_fails(name):
    result = CASES["Spgr"][name]()
    outcome = result._estimate.outcome
    shrunken = outcome.shrunken
    moved = replace(shrunken, values=(shrunken.values[0] + 0.01,))
    result._estimate = replace(result._estimate, outcome=replace(outcome, shrunken=moved))
    assert failing(result) == ["local coefficients"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"model": "bernoulli"}, "Bernoulli"),
        ({"windows": "retrospective"}, "retrospective"),
        ({"direction": "low"}, "low rates"),
        ({"direction": "both"}, "low rates"),
        (NEGATIVE_BINOMIAL | {"time": None}, "several rows"),
    ],
)
def test_count_scans_without_a_counterpart(options, said):
    result = count_scan(count_data(0), population="people", **options)
    with pytest.raises(sf.InputError, match=f"{said}.* no counterpart in R"):
        sf.r.crosscheck(result)


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ x + w", {}, "one slope"),
        ("y ~ 0 + x + w", {}, "one slope"),
        ("y ~ x", {"adjust": "w"}, "adjusters"),
        ("y ~ x", {"weights": "w"}, "weights"),
        ("y ~ x", {"shape": "square"}, "circles"),
    ],
)
def test_coefficient_scans_without_a_counterpart(formula, options, said):
    data = coefficient_data(0).assign(w=lambda d: 1 + d["sx"])
    result = sf.scan(formula, data, coords=("sx", "sy"), max_sites=10, **options).fit(n_sim=39)
    with pytest.raises(sf.InputError, match=f"{said} has no counterpart in R"):
        sf.r.crosscheck(result)


def test_shade_with_mcp_has_no_counterpart():
    model = CASES["Spgr"]["SHADE, sp"]().model
    with pytest.raises(sf.InputError, match="MCP penalty has no counterpart in R"):
        sf.r.crosscheck(model.fit(sf.Shade(psi=1, lam=0.4, penalty="mcp")))


@pytest.fixture
def compare(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    yield __import__("compare")
    del sys.modules["compare"], sys.modules["cases"]


@pytest.mark.parametrize(
    ("agrees", "objective", "word", "status"),
    [
        (True, 5.0, "agrees", 0),
        (False, 4.9, "explained", 0),
        (False, 5.0, "DISAGREES", 1),
        (False, 5.1, "DISAGREES", 1),
    ],
)
def test_only_a_lower_objective_explains(
    compare, monkeypatch, capsys, agrees, objective, word, status
):
    rows = [("coefficients", 1.0, 1.1, 0.1, agrees), ("objective", objective, 5.0, 0.0, True)]
    table = pd.DataFrame(rows, columns=["quantity", "spfuse", "R", "difference", "agrees"])
    monkeypatch.setattr(compare, "CASES", {"genlasso": {}, "here": {"a": list}})
    monkeypatch.setattr(compare, "missing", lambda name: "Install it." * (name == "genlasso"))
    monkeypatch.setattr(compare, "versions", lambda names: {})
    monkeypatch.setattr(sf.r, "crosscheck", lambda result: table)
    assert compare.main([]) == status
    assert f"absent: 1, {word}: 1\nInstall it." in capsys.readouterr().out


@pytest.mark.r("genlasso")
def test_tied_counts_are_explained(compare):
    assert compare.verdict(compare.tied_counts())[0] == "explained"
