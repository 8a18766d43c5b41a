"""The formula of a loaded file runs no code but the listed transforms and the caller's own."""

import builtins
import contextlib
import math
import re
import warnings
from pathlib import Path

import numpy
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import log1p
from numpy.testing import assert_array_equal
from saved import make
from saved.editing import pack, unpack

import spfuse as sf
from spfuse._formula import allowed

DATA, NEW = make.panel(), make.new_rows()
FIT = Path(__file__).parents[1] / "saved" / "v1" / "search.without_data.spfuse"
CUT, PAY, KNOTS = 0.25, {"a": 1.0, "b": 2.5, "c": 2.0}, np.array([1.3, 1.6])
USED_IN_FORMULAS = (math, numpy, log1p)


def fit(term):
    return sf.fuse(f"y ~ {term} + local(1)", DATA, **make.WHERE).oracle("side")


def with_expression(path, code, **design):
    """A saved fit whose z has been edited to be `code`."""
    document, members = unpack(FIT)
    document["model"]["design"]["factors"]["z"]["expression"] = code
    document["model"]["design"] |= design
    return pack(path, document, members)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(z) + numpy.sqrt(z) + log1p(people) + np.sin(2 * math.pi * x)",
        "I(x**2 - z / 2) + I((x > CUT) & (z <= 1.5)) + I(-year % 2) + abs(x)",
        "center(x) + standardize(z, ddof=1) + scale(center(people))",
        "bs(z, knots=KNOTS, degree=2) + cc(x, df=3, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "C(job, Treatment('b')) * x + C(grade, Poly) + Q('z')",
        "C(job, levels=['c', 'b', 'a']) + C(year // 2, Helmert)",
        "job.map(PAY) + day.dt.month + x.clip(-1, 1) + np.where(z > 1.5, x, 0)",
        "job.str.upper().isin(['A']) + grade.cat.codes + people.astype(float)",
    ],
)
def test_the_listed_transforms_predict_the_same_without_eval(term, tmp_path, monkeypatch):
    result = fit(term)
    expected = result.predict(NEW)
    result.save(tmp_path / "fit", data=False)
    sf.load(tmp_path / "fit").predict(NEW)  # imports are done
    for name in ("eval", "exec"):
        monkeypatch.setattr(builtins, name, None)
    found = sf.load(tmp_path / "fit").predict(NEW)
    monkeypatch.undo()
    assert_array_equal(found, expected)


def halved(values):
    return values / 2


class _Shifted:
    def memorize_chunk(self, values):
        self.least = float(np.min(values))

    def memorize_finish(self):
        pass

    def transform(self, values):
        return values - self.least


shifted = patsy.stateful_transform(_Shifted)


@pytest.mark.parametrize(
    ("term", "own"),
    [
        ("halved(x)", {"halved": halved}),
        ("shifted(x)", {"shifted": shifted}),
        ("pd.cut(z, [0, 1.5, 3])", {"pd": pd}),
    ],
)
def test_the_callers_own_must_be_passed(term, own, tmp_path):
    result = fit(term)
    result.save(tmp_path / "fit")
    (name,) = own
    with pytest.raises(sf.InputError, match=re.escape(f'transforms={{"{name}": {name}}}')):
        sf.load(tmp_path / "fit")
    loaded = sf.load(tmp_path / "fit", transforms=own)
    assert_array_equal(loaded.predict(NEW), result.predict(NEW))
    loaded.save(tmp_path / "again", data=False)
    assert_array_equal(
        sf.load(tmp_path / "again", transforms=own).predict(NEW), result.predict(NEW)
    )


@pytest.mark.parametrize("term", ["np.sinc(x)", "x.apply(lambda v: v * v)"])
def test_any_other_formula_warns_on_saving_and_loads_without_predicting(term, tmp_path):
    result = fit(term)
    with pytest.warns(sf.SpfuseWarning, match="will not predict at new rows"):
        result.save(tmp_path / "fit")
    loaded = sf.load(tmp_path / "fit")
    assert_array_equal(loaded.fittedvalues, result.fittedvalues)
    with pytest.raises(sf.InputError, match="cannot predict at new rows"):
        loaded.predict(NEW)


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "__import__('os').mkdir('ran')",
        "eval(\"open('ran', 'w')\")",
        "np.save('ran', z)",
        "np.ctypeslib.os.mkdir('ran')",
        "z.to_csv('ran')",
        "z.values.tofile('ran')",
        "z.apply('to_csv', args=('ran',))",
        "Q('np').save('ran', z)",
        "[np][0].save('ran', z)",
        "z.__class__",
        "center.__globals__",
        "(lambda: z)()",
        "[v for v in z]",
        "(w := z)",
        "f'{z}'",
        "'{0.__class__}'.format(z)",
        "np.log(**{'out': z})",
        "halved(z)",
    ],
)
def test_code_in_a_file_is_refused_on_loading(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sf.InputError, match="A loaded formula is limited"):
        sf.load(with_expression(tmp_path / "fit", code))
    # Nor does it help to say that the fit cannot predict, which skips that check.
    loaded = sf.load(with_expression(tmp_path / "fit", code, predicts=False, required=["np", "z"]))
    with pytest.raises(sf.InputError, match="cannot predict"):
        loaded.predict(NEW)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.parametrize(
    "code",
    [
        "np.log(z, z.values)",
        "np.exp(z, out=z.values)",
        "z.fillna(0, inplace=True)",
        "z.map(open)",
        "z + 9**9**9",
        "[0] * 10**10",
        "job * 10**10",
        "list(range(10**10))",
        "(people * 10**8).map(range).map(list)",
        "np.array(range(9999))[:, None, None] * np.array(range(9999))[:, None] * z.values",
        "z.values.astype('U999999999')",
    ],
)
def test_a_listed_function_cannot_write_to_the_data_or_fill_the_memory(code, tmp_path):
    new = NEW.copy()
    with pytest.raises(sf.InputError):
        sf.load(with_expression(tmp_path / "fit", code)).predict(new)
    pd.testing.assert_frame_equal(new, NEW)


def test_a_column_does_not_gain_the_rights_of_the_callers_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = with_expression(tmp_path / "fit", "halved.to_csv('ran')", required=["halved"])
    with pytest.raises(sf.InputError, match=r"may not use \.to_csv"):
        sf.load(path, transforms={"halved": halved}).predict(NEW.assign(halved=1.0))
    assert not (tmp_path / "ran").exists()


def test_a_file_cannot_name_a_module(tmp_path):
    with pytest.raises(sf.InputError, match="aliases/np must be one of"):
        sf.load(with_expression(tmp_path / "fit", "np.log(z)", aliases={"np": "os"}))


CALLED = [*allowed.BUILT_IN, *(f"np.{name}" for name in allowed.NUMPY)]
EXPRESSIONS = st.recursive(
    st.sampled_from(["z", "job", "day", "grade", "np", "2", "-1.5", "'a'", "None", "[1, 2]", "{}"]),
    lambda inner: st.one_of(
        st.builds(
            "{}({})".format, st.sampled_from(CALLED), st.lists(inner, max_size=3).map(", ".join)
        ),
        st.builds("({}).{}({})".format, inner, st.sampled_from(sorted(allowed.METHODS)), inner),
        st.builds("({}).{}".format, inner, st.sampled_from(sorted(allowed.ATTRIBUTES))),
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+*/%&<,", "**", "=="]), inner),
        st.builds("({})[{}]".format, inner, inner),
    ),
    max_leaves=5,
)


@settings(max_examples=200)
@given(EXPRESSIONS | st.text(max_size=12))
def test_any_expression_predicts_or_gives_our_error(tmp_path_factory, code):
    new, path = NEW.copy(), tmp_path_factory.getbasetemp() / "expression.spfuse"
    with contextlib.suppress(sf.SpfuseError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert len(sf.load(with_expression(path, code)).predict(new)) == len(NEW)
    pd.testing.assert_frame_equal(new, NEW)


def test_the_manual_lists_every_name():
    manual = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    listed = {word for span in re.findall("`([^`\n]+)`", manual) for word in span.split()}
    names = [allowed.BUILT_IN, *allowed.MODULES.values(), allowed.ATTRIBUTES, allowed.METHODS]
    assert not set().union(*names, allowed.KEYWORDS) - listed
