"""Writing, checking and reporting models with many candidate columns."""

import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from statsmodels.regression.linear_model import OLS

import spfuse as sf
from spfuse._formula.parse import _sides, parse

SELECT = sf.RegionSearch(select=True)


def candidates(rows, cols, p):
    """x1 is constant at 3, x2 is 4 on the right half and zero on the left, and the rest absent."""
    rng, n = np.random.default_rng(0), rows * cols
    names = [f"x{j + 1}" for j in range(p)]
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=names)
    right = np.arange(n) % cols >= cols // 2
    y = 1 + 3 * data.x1 + 4 * right * data.x2 + 0.1 * rng.normal(size=n)
    return data.assign(y=y), names, sf.Graph.lattice(rows, cols)


@pytest.fixture(scope="module")
def fitted():
    data, names, graph = candidates(12, 12, 100)
    return data, sf.fuse("y ~ " + sf.marker("local", names), data, graph=graph).fit(SELECT)


@pytest.fixture(scope="module")
def wide():
    data, names, graph = candidates(8, 8, 90)
    return data, "y ~ " + sf.marker("local", names), graph


def test_awkward_names_reach_their_own_columns():
    names = ["a b", "class", "it's", 'a"b', "a\\", "a\nb", "1", 7, "local(x)", "a, per=b", "µ"]
    names += ["Intercept", "Q", "C", "", "y ~ #", "') + __import__('os"]
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, len(names))), columns=names)
    data["y"] = data.to_numpy() @ np.arange(len(names))
    model = sf.fuse("y ~ " + sf.marker("local", names), data, graph=sf.Graph.chain(40))
    found = model.oracle(np.zeros(40)).local_params.iloc[0]
    np.testing.assert_allclose(found, np.arange(len(names)), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "columns", "message"),
    [
        ("steps", ["a"], "kind must be"),
        ("local", "abc", "list of names"),
        ("local", {"a", "b"}, "in order"),
        ("local", [], "empty"),
        ("local", ["a", "b", "a"], "'a' more than once"),
        ("local", [("a", 1)], "text or an integer"),
    ],
)
def test_marker_refuses(kind, columns, message):
    with pytest.raises(sf.InputError, match=message):
        sf.marker(kind, columns)


def test_thousands_of_terms_parse_in_order():
    names = [f"x{j}" for j in range(2000)]
    formula = parse(f"y ~ {' + '.join(names[:1000])} - 1 + {sf.marker('local', names[1000:])}")
    assert formula.terms == tuple((name,) for name in names)


OPERANDS = st.sampled_from([*"abcde01", "a:b", "c*d", "(a + 1)", "(b - 1)", "(a + e):c"])


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("+++-"), OPERANDS), max_size=9))
def test_regrouped_sums_mean_what_patsy_says(parts):
    text = "y ~ a " + " ".join(f"{sign} {operand}" for sign, operand in parts)
    terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    assert _sides(text, "")[1] == [tuple(f.code for f in term.factors) for term in terms]


@pytest.mark.parametrize("method", [SELECT, "rscc"])
def test_selecting_among_more_columns_than_rows(wide, method):
    data, formula, graph = wide
    result = sf.fuse(formula, data, graph=graph).fit(method)
    assert {"x1", "x2"} <= set(result.selected)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-10)
    np.testing.assert_allclose(result.refit().fittedvalues, result.to_statsmodels().fittedvalues)


@pytest.mark.parametrize("method", ["lasso", "scc"])
def test_a_fit_that_keeps_too_many_columns_says_so(wide, method):
    data, formula, graph = wide
    with pytest.warns(sf.SpfuseWarning, match="keeps 91 columns for 64 rows"):
        result = sf.fuse(formula, data, graph=graph).fit(method)
    np.testing.assert_allclose(result.fittedvalues, data.y, atol=1e-6)
    with pytest.raises(sf.InputError, match="select=True"):
        result.refit()


def test_unpenalised_fits_point_to_selection(wide):
    data, formula, graph = wide
    model = sf.fuse(formula, data, graph=graph)
    for fit in model.fit, lambda: model.oracle(np.zeros(64)):
        with pytest.raises(sf.InputError, match=r"64 usable, for 91 .*select=True"):
            fit()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.x80, "'x88' is collinear with 'x80'"),
        (lambda d: 2 - 1e6 * d.x3, "'x88' is collinear with 'Intercept', 'x3'"),
        (lambda d: 5.0, "'x88' is constant"),
        (lambda d: 0.0, "constant at zero: 'x88'"),
    ],
)
def test_faulty_columns_are_named_however_few_the_rows(wide, change, message):
    data, formula, graph = wide
    with pytest.raises(sf.InputError, match=message):
        sf.fuse(formula, data.assign(x88=change), graph=graph)


def test_global_columns_still_need_rows(wide):
    data, _, graph = wide
    with pytest.raises(sf.InputError, match="too few rows"):
        sf.fuse(f"y ~ {' + '.join(data.columns[1:90])} + local(x1)", data, graph=graph)


def test_centring_advice_is_short():
    data, names, graph = candidates(8, 8, 30)
    with pytest.warns(sf.SpfuseWarning, match="x4, x5 and 25 more"):
        sf.fuse("y ~ " + sf.marker("local", names, intercept=True), data + 100, graph=graph)


def test_variables(fitted):
    result = fitted[1]
    table = result.variables
    assert result.selected == ["x1", "x2"]
    assert table.status.tolist() == ["constant", "varying"] + ["absent"] * 98
    assert table.regions.tolist() == [1, 2] + [1] * 98
    np.testing.assert_allclose(table.zero_share[:3], [0, 0.5, 1], atol=0.03)
    np.testing.assert_allclose(table[["min", "max"]][:3], [[3, 3], [0, 4], [0, 0]], atol=0.05)
    assert repr(result).endswith("regions: x1 1, x2 2; 98 absent>")


def test_summary_names_absent_columns_compactly(fitted):
    summary = fitted[1].summary()
    text = str(summary)
    assert re.search(r"x1 +local +constant +1 ", text) and re.search(
        r"x2 +local +varying +2 ", text
    )
    assert len(text.splitlines()) < 70 and max(map(len, text.splitlines())) <= 78
    for form in text, summary.as_html(), summary.as_latex(), summary.as_csv():
        assert "98 of 100" in form and "x100" in form
    assert len(re.findall("local +absent", str(fitted[1].summary(max_regions=None)))) == 98


def test_inference_and_prediction_ignore_absent_columns(fitted):
    data, result = fitted
    inside = result.local_params.x2 != 0
    expected = OLS(data.y, np.column_stack([np.ones(144), data.x1, data.x2 * inside])).fit()
    for own in result, result.to_statsmodels():
        np.testing.assert_allclose(own.params, expected.params)
        np.testing.assert_allclose(own.bse, expected.bse)
    for new in data[["x1", "x2"]], data.assign(x50=np.nan):
        np.testing.assert_allclose(result.predict(new), expected.fittedvalues)
    assert pickle.loads(pickle.dumps(result)).predict(data).equals(result.predict(data))


def test_plot_shows_the_selected(fitted):
    figure = fitted[1].plot()
    assert [ax.get_title() for ax in figure.axes] == ["x1: 1 region", "x2: 2 regions; grey is zero"]
    assert "98 of 100" in figure.texts[0].get_text()
    assert not fitted[1].plot("x9").texts
    pyplot.close("all")


def test_nothing_selected():
    data, names, graph = candidates(10, 10, 8)
    data["y"] = np.random.default_rng(1).normal(size=100)
    result = sf.fuse("y ~ " + sf.marker("local", names), data, graph=graph).fit(SELECT)
    assert "8 of 8 columns" in str(result.summary())
    np.testing.assert_allclose(result.predict(data[["y"]]), data.y.mean())
    with pytest.raises(sf.InputError, match="Nothing was selected"):
        result.plot()
