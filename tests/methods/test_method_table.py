"""Each method with each marker and family, and the manual's table of them.

Run this file as a script to write that table into docs/choosing.md.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import spfuse as sf
from spfuse._methods.registry import METHODS, as_method
from spfuse._methods.support import ERRORS, FAMILIES, LOCAL, MARKERS, SMOOTH, STEPS, VARYING

PAGE = Path(__file__).resolve().parents[2] / "docs" / "choosing.md"
GENERATED = re.compile(r"(?<=<!-- begin table -->\n\n).*(?=\n\n<!-- end table -->)", re.DOTALL)
GRAPH = sf.Graph.lattice(2, 4)
WIDER = sf.Graph.lattice(2, 6)  # with enough sites for a field
TRIALS = 400

# For each marker, and a few combinations: the terms, a change that they can fit exactly, and the
# true model's number of parameters, with z's and any global intercept.
MOVING = "(east * late + south * (1 - late))"
CASES = {
    "varying()": ("varying(1 + x)", "east + 0.8 * x * south", 5),
    "smooth()": ("smooth(1)", "0.3 * (site % 6)", 2),
    "local()": ("local(1 + x)", "east + 0.8 * x * south", 5),
    "regimes()": ("regimes(1 + x)", "east + 0.8 * x * east", 5),
    "steps()": ("steps(t)", "late", 3),
    "trend()": ("trend(t)", "0.5 * abs(t - 4)", 4),
    "levels()": ("levels(job)", "manual", 3),
    "local(levels())": ("local(levels(job))", "manual * east", 3),
    "local(per=)": ("local(1, per=late)", MOVING, 5),
    "regimes(per=)": ("regimes(1 + x, per=late)", f"(1 + 0.8 * x) * {MOVING}", 9),
    "one column": ("local(1)", "east", 3),
    "one column, shared": ("regimes(1)", "east", 3),
    "map and steps": ("regimes(1 + x) + steps(t)", "east + 0.8 * x * east + late", 6),
    "two steps": ("steps(t) + steps(k)", "late + manual", 4),
}
CONVEX = ("lasso", "scc", "rscc")  # which keep some small false changes, to shrink true ones less


@cache
def draw(case, family, errors=None):
    """A model of 24 rows a site whose noise is a tenth of its changes, and its true predictor."""
    rng, graph = np.random.default_rng(0), WIDER if case in (VARYING, SMOOTH) else GRAPH
    width = graph.n_nodes // 2
    site, t, k = np.indices((2 * width, 8, 3)).reshape(3, -1)
    data = pd.DataFrame(
        {"site": site, "t": t, "k": k, "job": np.array(list("abc"))[k], "n": TRIALS}
    )
    data["x"], data["z"] = rng.uniform(-1, 1, (2, len(data)))
    flags = {"east": site % width >= width / 2, "south": site >= width}
    flags |= {"late": t >= 4, "manual": k == 2}
    data = data.assign(**{name: flag.astype(int) for name, flag in flags.items()})
    terms, change, _ = CASES[case]
    eta = (0.3 * data.z - 1 + data.eval(change, engine="python")).to_numpy(float)
    data["y"] = {
        "gaussian": lambda: rng.normal(eta, 0.1),
        "poisson": lambda: rng.poisson(TRIALS * np.exp(eta)),
        "binomial": lambda: rng.binomial(TRIALS, expit(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(200, TRIALS * np.exp(eta) / 200)),
    }[family]()
    exposure = None if family == "gaussian" else "n"
    options = {"family": family, "exposure": exposure, "errors": errors}
    return sf.fuse(f"y ~ z + {terms}", data, site="site", graph=graph, **options), eta


@cache
def assert_recovers(method, case, family, errors=None):
    """The fit converges near the truth; and unless it is convex, has just the true parameters."""
    model, eta = draw(case, family, errors)
    result = model.fit(method)
    fitted = result.fittedvalues.to_numpy()
    if family != "gaussian":
        fitted = (logit if family == "binomial" else np.log)(fitted / TRIALS)
    assert result.converged
    assert np.sqrt(np.mean((fitted - eta) ** 2)) < 0.05  # half the noise, a twentieth of a change
    assert result.params["z"] == pytest.approx(0.3, abs=0.06)
    assert method in CONVEX or len(result.params) == CASES[case][2]
    if "steps(t)" in model.formula or "trend(t)" in model.formula:
        assert 4 in result.change_points["t"]


def assert_refuses(method, named, *model):
    """The error names what is lacking, and offers methods that do recover this very model."""
    with pytest.raises(sf.InputError) as refusal:
        draw(*model)[0].fit(method)
    lacking, offered = re.search(
        r"cannot fit (.*?)\. Use method=(.*?)\.", str(refusal.value)
    ).groups()
    assert all(name in lacking for name in named)
    offered = re.findall(r"'(\w+)'", offered)
    assert offered and method not in offered
    for other in offered:
        assert_recovers(other, *model)


def cell(method, row):
    """What the manual says of a method and one marker, family or kind of errors."""
    support = as_method(method)._support
    if row not in (*support.markers, *support.families, *support.errors):
        return "no"
    if support.one_map and row in MARKERS:
        return "one column" if row == LOCAL else "one"
    return "yes"


def table():
    labels = {marker: marker for marker in MARKERS}
    labels |= {family: f'family="{family}"' for family in FAMILIES}
    labels |= {errors: f'errors="{errors}"' for errors in ERRORS[1:]}
    rows = [["The model has", *(f'`"{method}"`' for method in METHODS)]]
    rows += [[f"`{text}`", *(cell(m, row) for m in METHODS)] for row, text in labels.items()]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("marker", MARKERS)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_marker_and_family(method, marker, family):
    named = [row for row in (marker, family) if cell(method, row) in ("no", "one column")]
    if named:
        assert_refuses(method, named, marker, family)
    else:
        assert_recovers(method, marker, family)


@pytest.mark.parametrize("case", ["one column", "one column, shared"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_a_map_of_one_column_however_it_is_written(method, case):
    assert_recovers(method, case, "gaussian")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", METHODS)
def test_a_map_beside_steps(method, family):
    if named := [row for row in ("regimes()", STEPS, family) if cell(method, row) == "no"]:
        assert_refuses(method, named, "map and steps", family)
    else:
        assert_recovers(method, "map and steps", family)


def test_the_adaptive_tree_takes_only_one_steps():
    assert_refuses("adaptive_tree", ["2 steps()"], "two steps", "gaussian")


@pytest.mark.parametrize("errors", ERRORS[1:])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_and_kind_of_errors(method, errors):
    if cell(method, errors) == "no":
        assert_refuses(method, [f"errors={errors!r}"], "one column", "gaussian", errors)
    else:
        assert_recovers(method, "one column", "gaussian", errors)


def test_the_manuals_table_is_current():
    shown = GENERATED.search(PAGE.read_text("utf-8")).group()
    assert shown == table(), f"docs/choosing.md is stale. Run: python {__file__}"


def questions():
    """Each formula in the manual's table of questions, and the method beside it."""
    lines = PAGE.read_text("utf-8").splitlines()
    rows = [
        re.findall(r"`(.*?)`", line.split("|", 2)[2]) for line in lines if re.match(r"\|.*~", line)
    ]
    assert rows
    return rows


@pytest.mark.parametrize(("formula", "method"), questions())
def test_each_question_has_a_formula_that_its_method_fits(formula, method):
    rng = np.random.default_rng(0)
    site, year = np.indices((8, 6, 3)).reshape(3, -1)[:2]
    data = pd.DataFrame(rng.normal(size=(len(site), 5)), columns=["x", "z", "x1", "x2", "x3"])
    data = data.assign(site=site, year=year, job=rng.choice(list("abc"), len(site)), population=50)
    data["y"] = (site >= 4) * data.x + (year >= 3) + rng.normal(0, 0.2, len(site))
    data["cases"] = rng.poisson(10 + 10 * (site >= 4))
    counts = {"family": "poisson", "exposure": "population"} if "cases" in formula else {}
    model = sf.fuse(formula, data, site="site", graph=GRAPH, **counts)
    assert model.fit(eval(method, {"sf": sf})).converged


if __name__ == "__main__":
    PAGE.write_text(GENERATED.sub(table(), PAGE.read_text("utf-8")), "utf-8")
