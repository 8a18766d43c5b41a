"""An option that several entry points share is refused in the same words by each."""

import re

import numpy as np
import pytest
from model_data import XY, two_halves

import spfuse as sf

DATA = two_halves(60).assign(cases=np.arange(60) % 7, people=100)
MAKERS = {
    "fuse": lambda data, **options: sf.fuse("y ~ local(x)", data, coords=XY, **options),
    "scan": lambda data, **options: sf.scan("y ~ x", data, coords=XY, max_sites=9, **options),
    "scan_counts": lambda data, **options: sf.scan_counts(
        "cases", data, coords=XY, population="people", max_sites=9, **options
    ),
}


def refusal(call, *args, **options):
    with pytest.raises(sf.InputError) as caught:
        call(*args, **options)
    return str(caught.value)


@pytest.fixture(scope="module")
def models():
    return [make(DATA) for make in MAKERS.values()]


@pytest.mark.parametrize(
    ("name", "value"),
    [("seed", -1), ("seed", None), ("n_jobs", 0), ("n_jobs", "2"), ("progress", "yes")],
)
def test_the_options_of_a_run(models, name, value):
    calls = [model.fit for model in models]
    calls += [models[0].test_homogeneity, models[0].oracle("side").stability]
    (message,) = {refusal(call, **{name: value}) for call in calls}
    assert message.startswith(f"{name} must be")
    assert message.endswith(f"but got {value!r}.")


def test_alpha_is_checked_even_where_a_shrunken_fit_has_no_intervals(models):
    counts = sf.fuse("cases ~ local(1)", DATA, coords=XY, family="poisson")
    given, shrunken = counts.oracle("side"), counts.fit(sf.FusedLasso(lam=1.0))
    calls = [models[1].fit, models[2].fit, given.conf_int, given.contrasts, given.stability]
    calls += [
        getattr(r, name) for r in (given, shrunken) for name in ("summary", "rates", "ratios")
    ]
    messages = {refusal(call, alpha=95) for call in calls}
    assert messages == {"alpha must be between 0 and 1, such as 0.05, but got 95."}


@pytest.mark.parametrize(
    ("data", "missing", "words"),
    [
        (DATA, "skip", "missing must be 'drop' or 'raise'"),
        (DATA[:0], "drop", "no rows"),
        (DATA.assign(sx=DATA.sx.shift()), "raise", "1 of 60 rows (1 in the site or its location)"),
    ],
)
def test_the_rows(data, missing, words):
    (message,) = {refusal(make, data, missing=missing) for make in MAKERS.values()}
    assert words in message


def test_both_scans_check_their_replicates(models):
    for scan in models[1:]:
        assert refusal(scan.fit, n_sim=0).startswith("n_sim must be a whole number")
        with pytest.warns(sf.SpfuseWarning, match=re.escape("can be as low as alpha=0.05")):
            scan.fit(n_sim=9)


@pytest.mark.parametrize("columns", ["w", 3, [], [["x"]]])
def test_columns_must_name_what_varies(models, columns):
    result = models[0].fit()
    for call in (result.plot, result.stability(n_boot=2).plot, models[0].test_homogeneity):
        assert f"'x', but got {columns!r}." in refusal(call, columns)
