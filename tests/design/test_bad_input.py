"""Bad input to a model gets an InputError that names the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_data import XY, two_halves

import spfuse as sf

FORMULA = "y ~ g + local(1 + x)"


def refused(message):
    return pytest.raises(sf.InputError, match=message)


def with_value(name, value):
    data = two_halves().astype({name: object if isinstance(value, str) else float})
    data.loc[1007, name] = value
    return data


@pytest.fixture(scope="module")
def model():
    return sf.fuse(FORMULA, two_halves(), coords=XY, offset="u")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a string"),
        ("local(x)", "exactly one response"),
        ("y + z ~ local(x)", "exactly one response"),
        ("local(y) ~ x", "Markers go right"),
        ("y ~ x", "Nothing in the model varies"),
        ("y ~ local(x", "Cannot read the formula"),
        ("y ~ local(x +)", "Cannot read the marker"),
        ("y ~ local()", "terms that vary"),
        ("y ~ local(0)", "terms that vary"),
        ("y ~ local(z ~ x)", "terms that vary"),
        ("y ~ local(per=g)", "terms that vary"),
        ("y ~ local(x, z)", r"Join terms with '\+'"),
        ("y ~ local(regimes(x))", "cannot be nested"),
        ("y ~ local(x):z", "interaction"),
        ("y ~ local(x) * regimes(z)", "interaction"),
        ("y ~ np.log(local(u))", "whole term"),
        ("y ~ local(x)[0]", "whole term"),
        ("y ~ locl(x)", r"calls locl\(\)"),
        ("y ~ x + local(x)", r"x is both global and in local\(x\)"),
        ("y ~ z:x + local(x:z)", "both global and in"),
        ("y ~ local(x) + regimes(x + z)", "x is in both"),
        ("y ~ local(1 + x) + regimes(1 + z)", "intercept is in both"),
        ("y ~ local(y)", "also on the right"),
        ("y ~ local(sied)", "'sied'.*Did you mean 'side'"),
        ("y ~ local(type)", "'type', which is not a column"),
        ("y ~ local(Q('X'))", "Did you mean 'x'"),
        ("y ~ local(np.log(g))", r"Cannot evaluate np.log\(g\)"),
        ("y ~ local(x.mean())", "one value for each"),
        ("y ~ local(x.sort_values())", "index of"),
        ("y ~ local(I(x * 1j))", "complex"),
        ("y ~ local(C(g, Treatment('k')))", "Cannot code"),
        ("y ~ local(C(g, [[1], [2]]))", "Mismatched contrast"),
        ("y ~ local(C(g, levels=['a', 'b']))", "level 'c'"),
        ("g ~ local(x)", "response g must be numeric"),
        ("y ~ local(everywhere)", "constant at zero: 'everywhere'"),
        ("y ~ local(I(everywhere + 7))", "is constant"),
        ("y ~ I(everywhere + 7) + local(1)", "is constant"),
        ("y ~ local(C(everywhere))", "is constant"),
        ("y ~ u + z + local(x + I(1e3 * x - z))", "collinear with 'z', 'x'"),
        ("y ~ C(g) + local(g)", "collinear"),
        ("y ~ local(C(x))", "too few rows"),
        ("y ~ local(np.log(everywhere))", "infinite in 120"),
        ("y ~ local(I(x * 1e200))", "Rescale"),
        ("y ~ local(np.sqrt(-u))", "No rows are left"),
    ],
)
def test_formulas(formula, message):
    with refused(message):
        sf.fuse(formula, two_halves(), coords=XY)


PIECES = ["local(", "regimes(", "center(", "C(", "Q(", "(", ")", ")", *"xg10+-:*/~,='[]\n#\\ ."]


@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_a_garbled_formula_gives_a_model_or_our_own_error(pieces):
    try:
        outcome = sf.fuse("y ~ local(z) + " + "".join(pieces), two_halves(30), coords=XY)
    except sf.InputError as error:
        outcome = error
    assert isinstance(outcome, sf.FusedModel | sf.InputError)


@pytest.mark.parametrize("name", ["median income", "pop.2020", "pop.total", "tax-rate", "class"])
def test_a_name_that_needs_quoting(name):
    with refused(rf'Q\("{name}"\)'):
        sf.fuse(f"y ~ local(1 + {name})", two_halves().rename(columns={"x": name}), coords=XY)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("y", np.inf, "y is infinite in 1 of 120 rows, at index 1007"),
        ("x", -np.inf, r"center\(x\) is infinite in 1 of 120 rows, at index 1007"),
        ("u", np.inf, "u is infinite"),
        ("sx", np.inf, "sx/sy is infinite.*1007"),
        ("w", 0, "positive.*'w' has 0.0 at index 1007"),
        ("w", -1, "positive"),
        ("w", "heavy", "'w' must be numeric.*'heavy'"),
        ("y", "n/a", "must be numeric.*'n/a'"),
        ("sy", "north", "'sy' must be numeric"),
        ("x", np.nan, r"1 of 120 rows \(1 in center\(x\)\), at index 1007"),
    ],
)
def test_values(name, value, message):
    options = {"coords": XY, "weights": "w", "offset": "u", "missing": "raise"}
    with refused(message):
        sf.fuse("y ~ local(center(x))", with_value(name, value), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma"}, "family must be 'gaussian'"),
        ({"exposure": "u"}, "exposure is for counts"),
        ({"missing": "none"}, "'drop' or 'raise'"),
        ({"coords": None}, "needs a map"),
        ({"coords": "sx"}, "pair of column names"),
        ({"coords": ("sx", "sx")}, "twice"),
        ({"coords": ("sx", "syy")}, "Did you mean 'sy'"),
        ({"lonlat": XY}, "not both"),
        ({"site": "county"}, "site column 'county' is not in the data"),
        ({"weights": np.ones(120)}, "name of a column"),
        ({"graph": "queen"}, "A graph must be"),
        ({"graph": sf.Graph.chain(120)}, "lacks 120 of the 120 IDs in the data's index"),
        ({"graph": sf.Graph.chain(["a", "b"]), "site": "g"}, "column 'g': 'c'"),
    ],
)
def test_options(options, message):
    with refused(message):
        sf.fuse(FORMULA, two_halves(), **{"coords": XY, **options})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("data.csv", "must be a pandas DataFrame"),
        ({"y": [1, 2], "x": [1]}, "Cannot make a table"),
        (two_halves().iloc[:0], "no rows"),
        (two_halves().iloc[:2], "too few rows: 2 usable, for 2"),
        (two_halves().rename(columns={"z": "x"}), "2 columns named 'x'"),
        (two_halves().assign(sx=np.nan), "No row says where it is"),
    ],
)
def test_tables(data, message):
    with refused(message):
        sf.fuse("y ~ local(1 + x)", data, coords=XY)


def test_swapped_longitude_and_latitude():
    with refused("swapped"):
        sf.fuse(FORMULA, two_halves().assign(sy=-122.3), lonlat=XY)


def test_ids_that_could_mean_two_nodes():
    data = pd.DataFrame({"fips": [1001, 1001], "y": [1.0, 2]})
    with refused("1001.*'01001', '001001'"):
        sf.fuse("y ~ local(1)", data, site="fips", graph=sf.Graph.chain(["01001", "001001"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gwr"}, "one of 'search', 'lasso'"),
        ({"method": sf.FusedLasso}, "with brackets"),
        ({"inference": "exact"}, "inference must be .*'refit'"),
        ({"cov_type": "HC9"}, "cov_type must be 'nonrobust'"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_fit_options(model, options, message):
    with refused(message):
        model.fit(**options)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ("sides", "Did you mean 'side'"),
        ([0, 1], "one label for each of the 120 rows"),
        (two_halves().side.drop(1007), "No region is given for 1 sites with data: 1007"),
        (two_halves()[["x"]], "no column 'Intercept'"),
    ],
)
def test_regions(model, regions, message):
    with refused(message):
        model.oracle(regions)


def test_regions_that_contradict_the_model():
    with refused("different regions, at 'a', 'b', 'c'"):
        sf.fuse("y ~ local(x)", two_halves(), site="g", coords=XY).oracle("side")
    with refused("share one map"):
        sf.fuse("y ~ regimes(x + z)", two_halves(), coords=XY).oracle({"x": "side", "z": "g"})


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (two_halves().assign(g="d"), "g has the level 'd'"),
        (two_halves().drop(columns="x"), "'x', which is not a column"),
        (two_halves().drop(columns="u"), "offset column 'u'"),
        (two_halves().drop(columns="sx"), "do not say where they are.*sx/sy"),
        (with_value("x", np.inf), "x is infinite"),
        (with_value("x", "tall"), "numeric in the fit.*'tall'"),
        (np.ones((3, 2)), "must be a pandas DataFrame"),
    ],
)
def test_new_rows(model, new, message):
    with refused(message):
        model.oracle("side").predict(new)


def test_a_new_site_with_no_location():
    model = sf.fuse("y ~ local(x)", two_halves(), site="g", graph=sf.Graph.chain(list("abc")))
    with refused("lacks the sites 'd'.*fit with coords="):
        model.oracle("g").predict({"g": ["d"], "x": [1.0]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.t_test("x[7] = 0"), "Cannot read the hypothesis"),
        (lambda result: result.wald_test(np.ones(2)), "Cannot read the hypothesis"),
        (lambda result: result.conf_int(95), "alpha"),
        (lambda result: result.summary(max_regions=0), "max_regions"),
        (lambda result: result.plot("g"), "varying columns"),
    ],
)
def test_questions_to_a_result(model, call, message):
    with refused(message):
        call(model.oracle("side"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"local": None}, "Nothing in the model varies"),
        ({"endog": "y ~ local(x)"}, "use spfuse.fuse"),
        ({"local": np.ones(7)}, "local must have 120 rows"),
        ({"local": np.ones((120, 2, 2))}, "one or two dimensions"),
        ({"coords": np.ones((120, 3))}, "2 columns"),
        ({"weights": "w"}, "weights must be an array"),
        ({"exog": two_halves().x}, "'x' is given twice"),
        ({"exog": two_halves().z.sort_index()}, "indexes of endog and exog differ"),
    ],
)
def test_arrays(arrays, message):
    data = two_halves()
    with refused(message):
        sf.FusedModel(**{"endog": data.y, "local": data.x, "coords": data[list(XY)], **arrays})


def test_habits_from_other_tools_are_pointed_to_our_arguments():
    data = {"cases": [3, 1, 4, 1, 5, 9], "people": [900, 300, 1100, 200, 1500, 2400]}
    counts = {"data": data, "family": "poisson", "graph": sf.Graph.chain(6)}
    with pytest.raises(sf.InputError, match=r"from 200 to 2,400.*exposure='people'"):
        sf.fuse("cases ~ local(1)", offset="people", **counts)
    with pytest.raises(sf.InputError, match="without its log, in exposure="):
        sf.fuse("cases ~ local(1) + offset(np.log(people))", **counts)
    with pytest.raises(sf.InputError, match="inference='thinning'"):
        sf.fuse("cases ~ local(1)", exposure="people", **counts).fit("thinning")
