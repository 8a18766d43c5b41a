"""The first note of a search on constant pieces, on maps whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._inference.estimate.misfit import _best_field
from spfuse._present.summary.remedies import with_varying

SIGNS = ("drift in", "outliers", "unequal variance")


def world(kind, seed=0, n=500):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["u", "v"]).assign(x=rng.normal(size=n))
    wave, noise = np.sin(5 * data.u) + np.cos(4 * data.v), rng.normal(0, 0.5, n)
    if kind == "spread":
        noise *= np.exp(0.8 * wave)
    if kind == "wild":
        noise[:3] = [12, -15, 20]
    slope = 1 + 1.5 * (data.u > 0.5) * (kind == "jump") + wave * (kind == "slope")
    return data.assign(y=wave * (kind == "level") + slope * data.x + noise, wave=wave)


def fit(data, formula="y ~ local(1 + x)", **options):
    return sf.fuse(formula, data, coords=("u", "v"), **options).fit()


def first_note(result):
    return next(note for note in result.summary()._notes if note.startswith("[1] "))


@pytest.mark.parametrize("kind", ["flat", "jump"])
def test_constant_pieces_raise_no_alarm(kind):
    for seed in range(4):
        assert first_note(fit(world(kind, seed))).startswith("[1] Standard errors")


@pytest.mark.parametrize(
    ("kind", "sign", "call"),
    [
        ("level", "drift in Intercept.", '"y ~ varying(1 + x)", ...)'),
        ("slope", "drift in x.", '"y ~ varying(1 + x)", ...)'),
        ("wild", "outliers (at least 3 wild rows", '"y ~ local(1 + x)", ..., errors="robust")'),
        ("spread", "unequal variance", '"y ~ local(1 + x)", ..., errors="robust")'),
    ],
)
def test_the_first_note_names_the_cause_and_the_call(kind, sign, call):
    result = fit(world(kind))
    note = first_note(result)
    assert sign in note and call in note and sum(one in note for one in SIGNS) == 1
    assert result.summary().extra_txt.count("Moran's I") <= 1
    assert sign in result.diagnostics().summary().extra_txt


def test_the_call_works_and_frees_a_global_intercept():
    data = world("level", n=200)
    formula = re.search(r'fuse\("(.*?)"', first_note(fit(data, "y ~ local(x)")))[1]
    assert formula == "y ~ varying(x) + varying(1)"
    result = fit(data, formula)
    assert result.structure["kind"].to_dict() == {"x": "constant", "Intercept": "drift"}
    assert "shows signs" not in result.summary().extra_txt


def test_counts_are_tested_for_drift_alone():
    data, rng = world("flat"), np.random.default_rng(1)
    for drift in (0.0, 0.4):
        data["y"] = rng.poisson(20 * np.exp(drift * data.wave))
        note = first_note(fit(data, "y ~ local(1)", family="poisson"))
        assert ("drift in Intercept" in note) == bool(drift) and "robust" not in note


def test_the_gain_is_that_of_a_dense_likelihood():
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(40, 5))
    y = basis @ rng.normal(size=5) + rng.normal(size=40)

    def profile(ratio):
        cov = np.eye(40) + ratio * basis @ basis.T
        return -(40 * np.log(y @ np.linalg.solve(cov, y)) + np.linalg.slogdet(cov)[1]) / 2

    best = max(map(profile, np.geomspace(0.01, 100, 200))) - profile(0)
    assert best - 0.2 < _best_field([basis], y, 40, 0.0)[0] <= best + 1e-3


def test_only_single_maps_are_rewritten():
    before = (
        "y ~ np.local(a) + Q('local(b)') + regimes(1 + f(x)) + local(z, per=t) + local(levels(g))"
    )
    assert with_varying(before) == before.replace("regimes", "varying")


@pytest.mark.parametrize("case", ["constant", "exact", "mostly zero", "line", "huge", "tiny"])
def test_degenerate_data_still_have_a_summary(case):
    data = world("jump", n=80)
    changes = {
        "constant": {"y": 3.0},
        "exact": {"y": 2.0 * (data.u > 0.5) + data.x},
        "mostly zero": {"y": 1.0 * (data.index < 4)},
        "line": {"v": 0.0},
        "huge": {"y": 1e40 * data.y},
        "tiny": {"y": 1e-40 * data.y},
    }
    note = first_note(fit(data.assign(**changes[case])))
    assert case == "mostly zero" or "shows signs" not in note
