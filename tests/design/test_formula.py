"""Formulas, against patsy's own designs and statsmodels' fits of them."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from model_data import XY, two_halves
from numpy.testing import assert_allclose

import spfuse as sf


def constant_fit(model):
    """Each design column's coefficient when there is one region."""
    result = model.oracle("everywhere")
    return result, result.params.rename(lambda name: name.removesuffix("[0]"))


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        ("z + local(1 + x)", "z + x"),
        ("local(x)", "x"),
        ("0 + local(x)", "0 + x"),
        ("local(1 + x) - 1", "x"),
        ("local(g)", "g"),
        ("0 + local(g)", "0 + g"),
        ("g + regimes(1 + h)", "g + h"),
        ("x + local(x:g)", "x + x:g"),
        ("local(x:g)", "x:g"),
        ("local(1 + g * h)", "g * h"),
        ("local(g:h)", "g:h"),
        ("regimes((x + z) ** 2)", "(x + z) ** 2"),
        ("local(1) + regimes(x + z) + u", "x + z + u"),
        ("local(C(g, Treatment('b')) + C(h, Sum))", "C(g, Treatment('b')) + C(h, Sum)"),
        ("local(C(g, levels=['c', 'a', 'b']))", "C(g, levels=['c', 'a', 'b'])"),
        ("local(center(np.log(u)) + I(x > 0))", "center(np.log(u)) + I(x > 0)"),
        ("local(standardize(u, ddof=1)) + scale(z)", "standardize(u, ddof=1) + scale(z)"),
        ("bs(u, df=4):h + local(x)", "bs(u, df=4):h + x"),
        ("local(cr(u, df=3, constraints='center'))", "cr(u, df=3, constraints='center')"),
        ("local(I(center(x) * center(z)))", "I(center(x) * center(z))"),
    ],
)
def test_columns_are_patsys(ours, plain):
    data, new = two_halves(), two_halves().iloc[7:12]
    result, params = constant_fit(sf.fuse(f"y ~ {ours}", data, coords=XY))
    reference = smf.ols(f"y ~ {plain}", data).fit()
    expected = reference.params.rename(lambda name: name.removesuffix("[0]"))
    ours = params.rename(lambda name: name.removesuffix("[0]"))
    pd.testing.assert_series_equal(ours.sort_index(), expected.sort_index(), rtol=1e-8)
    assert_allclose(result.predict(new), reference.predict(new))
    assert_allclose([result.rsquared, result.df_model], [reference.rsquared, reference.df_model])


def test_local_makes_a_block_for_each_column_and_regimes_one():
    problem = sf.fuse("y ~ local(1 + x) + regimes(z + u)", two_halves(), coords=XY)._design.problem
    assert [block.x.shape[1] for block in problem.blocks] == [1, 1, 2]
    assert problem.z.shape == (120, 0)
    first = problem.blocks[0]
    assert all(b.node is first.node and b.graph is first.graph for b in problem.blocks)
    assert all(b.x.flags.c_contiguous and b.node.dtype == np.int32 for b in problem.blocks)


def test_quoted_names_work_inside_markers():
    data = two_halves().rename(columns={"x": "median income", "z": "pop.2020"})
    model = sf.fuse("""y ~ local(Q("median income") + center(Q('pop.2020')))""", data, coords=XY)
    result = model.oracle("side")
    assert list(result.local_params) == ['Q("median income")', "center(Q('pop.2020'))"]
    assert_allclose(result.params['Q("median income")[1]'], 3, atol=0.05)
    assert_allclose(result.predict(data), result.fittedvalues)


def test_columns_may_be_named_like_markers_and_transforms():
    data = two_halves().rename(columns={"x": "local", "z": "center"})
    result = sf.fuse("y ~ center(center) + local(local)", data, coords=XY).oracle("side")
    assert_allclose(result.params[["local[0]", "local[1]"]], [1, 3], atol=0.05)


def test_callers_names_are_found_and_kept():
    def fit():
        power = [2]

        def bend(values):
            return np.sqrt(values)

        model = sf.FusedModel.from_formula("y ~ I(u ** power[0]) + local(bend(u))", data, coords=XY)
        power[0] = 3
        return model.fit(n_jobs=2), bend

    data = two_halves()
    result, _ = fit()
    assert_allclose(result.predict(data), result.fittedvalues)


def test_np_is_known_without_an_import():
    scope = {"sf": sf, "data": two_halves()}
    exec("model = sf.fuse('y ~ local(np.log(u))', data, coords=('sx', 'sy'))", scope)
    assert list(scope["model"].oracle("side").local_params) == ["np.log(u)"]


def test_a_callers_array_is_a_column_that_new_rows_must_bring():
    data = two_halves()
    extra = data.pop("x").to_numpy()
    result = sf.fuse("y ~ local(extra)", data, coords=XY).oracle("side")
    assert_allclose(result.predict(data.assign(extra=extra)), result.fittedvalues)
    with pytest.raises(sf.InputError, match="'extra'"):
        result.predict(data)


def test_transforms_learn_from_the_rows_that_are_kept():
    data = two_halves()
    data.iloc[:3, data.columns.get_loc("x")] = np.nan
    data.loc[data.u.idxmax(), "y"] = np.nan
    data.loc[data.index[0], "g"] = "only in a dropped row"
    formula = "y ~ bs(u, df=4) + g + local(1 + center(x) + standardize(z))"
    with pytest.warns(sf.SpfuseWarning, match=r"Dropped 4 of 120 rows.*1 in y, 3 in center\(x\)"):
        result = sf.fuse(formula, data, coords=XY).oracle("side")
    clean = sf.fuse(formula, data.dropna(), coords=XY).oracle("side")
    pd.testing.assert_series_equal(result.params, clean.params)
    assert result.fittedvalues.index.equals(data.dropna().index)
    assert result.local_params.index.equals(data.index)
    assert "Dropped 4 of 120 rows" in result.summary().extra_txt


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("I(x > 0)", 1),
        ("I(Q('x') > 0)", 1),
        ("x.fillna(0)", 0),
        ("np.sqrt(x.fillna(-1) ** 3 + 99)", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_missing_value_is_dropped_unless_the_formula_fills_it(term, dropped):
    data = two_halves()
    data.loc[data.index[5], "x"] = np.nan
    assert sf.fuse(f"y ~ local({term})", data, coords=XY).oracle("side").nobs == 120 - dropped


@pytest.mark.parametrize("text", ["string", "category", object])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_nullable_dtypes_act_as_plain_ones(text):
    plain = two_halves().assign(k=lambda d: d.u.round(), flag=lambda d: (d.z > 0).astype(object))
    for row, name in enumerate(["x", "k", "g", "flag", "w", "y"]):
        plain.loc[plain.index[row], name] = np.nan
    kinds = {
        "x": "Float64",
        "k": "Int64",
        "g": text,
        "flag": "boolean",
        "w": "Float64",
        "y": object,
    }
    first, second = (
        sf.fuse("y ~ k + flag + g + local(center(x))", data, coords=XY, weights="w").oracle("side")
        for data in (plain, plain.astype(kinds))
    )
    assert second.nobs == 114
    pd.testing.assert_series_equal(first.params, second.params)


def test_a_categoricals_order_is_kept_and_its_unused_levels_are_not():
    data = two_halves()
    data["g"] = pd.Categorical(data.g, ["unused", "c", "b", "a"])
    result = sf.fuse("y ~ g + local(x)", data, coords=XY).oracle("side")
    assert list(result.params.index[:3]) == ["Intercept", "g[T.b]", "g[T.a]"]
    assert_allclose(result.predict(data.astype({"g": str})), result.fittedvalues)


def test_numbers_as_text_are_questioned():
    data = two_halves().assign(rooms=lambda d: d.u.round().astype(str).replace("9.0", "many"))
    with pytest.warns(sf.SpfuseWarning, match="rooms looks numeric.*'many'"):
        sf.fuse("y ~ rooms + local(x)", data, coords=XY)
    sf.fuse("y ~ C(rooms) + local(x)", data, coords=XY)


def test_a_column_far_from_zero_is_warned_of_and_left_alone():
    data = two_halves().assign(year=lambda d: 2000 + d.x)
    with pytest.warns(sf.SpfuseWarning, match=r"center\(year\)"):
        result, params = constant_fit(sf.fuse("y ~ local(1 + year)", data, coords=XY))
    assert_allclose(params, smf.ols("y ~ year", data).fit().params)
    assert "center(year)" in result.summary().extra_txt
    sf.fuse("y ~ local(1 + center(year))", data, coords=XY)
    sf.fuse("y ~ year + local(1)", data, coords=XY)


def test_arrays_give_the_formulas_fit():
    data = two_halves()
    formula = sf.fuse("y ~ z + local(1 + x)", data, coords=XY, weights="w", offset="u")
    expected = formula.oracle("side")
    x, xy = patsy.dmatrix("x", data), data[list(XY)].to_numpy()
    arrays = {
        "exog": data.z.to_numpy(),
        "local": np.asarray(x),
        "coords": xy,
        "offset": data.u.values,
    }
    result = sf.FusedModel(data.y.to_numpy(), weights=list(data.w), **arrays).oracle(
        data.side.values
    )
    assert list(result.params.index) == ["z1", "Intercept[0]", "Intercept[1]", "x1[0]", "x1[1]"]
    assert_allclose(result.params, expected.params)
    assert_allclose(result.predict(arrays), expected.fittedvalues)

    labelled = sf.FusedModel(data.y, regimes=data[["x", "z"]], coords=data[list(XY)])
    result = labelled.oracle(data.side)
    assert list(result.local_params) == ["x", "z"]
    assert result.local_params.index.equals(data.index)
    assert "Fused Regression" in str(result.summary())
