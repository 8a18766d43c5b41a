"""steps, trend, levels and per=, against statsmodels on hand-made designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from model_data import panel
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

import spfuse as sf
from spfuse._core.problem import Block, Partition, Problem, Trend
from spfuse._core.topology import Topology
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import refit
from spfuse._linalg.splines import spline_basis

DATA = panel()
MIXED = [
    "x + steps(year) + levels(job)",
    "trend(year, order=2) + local(1 + x + levels(job))",
    "levels(job) + trend(year) + local(1 + x, per=year)",
    "steps(year) + local(1, per=year) + local(levels(job))",
    "levels(job) + regimes(1 + x, per=year)",
    "steps(year) + trend(year) + local(1, per=year)",
]


def fuse(right, data=DATA, **options):
    return sf.fuse(f"y ~ {right}", data, site="site", graph=sf.Graph.lattice(3, 4), **options)


def test_steps_and_levels_are_dummies():
    model = sf.fuse("y ~ x + steps(year) + levels(job)", DATA, weights="w")
    ours = model.oracle({"year": [1989, 2002], "job": [["a", "b"], ["c", "d"]]})
    theirs = smf.wls(
        "y ~ I(1 * year.between(1990, 1996)) + I(1 * (year > 2000)) + I(1 * (job > 'b')) + x",
        DATA,
        weights=DATA.w,
    ).fit()
    names = ["Intercept", "year[1990]", "year[2002]", "job[c, d]", "x"]
    assert set(ours.params.index) == set(names)
    assert_allclose(ours.params[names], theirs.params)
    assert_allclose(ours.bse[names], theirs.bse)
    assert ours.change_points == {"year": [1990, 2002]}
    assert_allclose(ours.effects["job"].loc["d", ["lower", "upper"]], theirs.conf_int().iloc[3])
    assert ours.effects["year"].segment.tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 2, 2]
    assert ours.graph is None
    assert ours.local_params.shape == (len(DATA), 0)
    assert ours.t_test("job[c, d] = 0").tvalue == pytest.approx(theirs.tvalues.iloc[3])


def test_a_linear_trend_is_a_slope_for_each_segment():
    ours = sf.fuse("y ~ trend(year)", DATA).oracle([1990])
    theirs = smf.ols("y ~ np.minimum(year - 1980, 10) + np.maximum(year - 1990, 0)", DATA).fit()
    assert ours.params.index.tolist() == ["Intercept", "year.slope[1980]", "year.slope[1990]"]
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.bse, theirs.bse)
    assert ours.effects["year"].std_err[1996] == pytest.approx(theirs.t_test([0, 10, 6]).sd.item())
    new = pd.DataFrame({"year": [1970, 1987.5, 1991, 2030]})
    assert_allclose(ours.predict(new), theirs.predict(new))


def test_a_trend_without_knots_is_a_polynomial():
    ours = sf.fuse("y ~ trend(year, order=2)", DATA).oracle([])
    theirs = smf.ols("y ~ I(year - 1990) + I((year - 1990) ** 2 / 2)", DATA).fit()
    assert ours.params["year.curvature[1980]"] == pytest.approx(theirs.params.iloc[2])
    new = pd.DataFrame({"year": [1970, 1987.5, 2030]})
    assert_allclose(ours.predict(new), theirs.predict(new))


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 5))
def test_the_refit_of_trends_and_centred_maps_matches_dense_algebra(seed, order, n_knots):
    rng = np.random.default_rng(seed)
    times, sites, n = 10, 5, 150
    time = np.r_[np.arange(times), rng.integers(times, size=n - times)].astype(np.int32)
    node = (time * sites + rng.integers(sites, size=n)).astype(np.int32)
    period = np.repeat(np.arange(times, dtype=np.int32), sites)
    graph = Topology(times * sites, np.zeros((0, 2), np.int32), np.zeros(0))
    block = Block(np.ones((n, 1)), node, graph, period=period, centred=True)
    trend = Trend(time, np.r_[0, rng.uniform(0.5, 2, times - 1).cumsum()], order)
    z = np.column_stack([np.ones(n), rng.normal(size=n)])
    problem = Problem(rng.normal(size=n), rng.uniform(1, 3, n), np.zeros(n), z, (block,), (trend,))
    labels = np.unique(period * sites + rng.integers(5, size=len(period)), return_inverse=True)[1]
    zero = (rng.random(labels.max() + 1) < 0.1)[labels]
    knots = np.sort(rng.permutation(times - order - 1)[:n_knots]).astype(np.int32)
    partition = Partition((labels.astype(np.int32),), (zero,), (knots,))
    working, response = rng.uniform(1, 3, n), rng.normal(size=n)

    fit = refit(problem, partition, response=response, weights=working)
    layout = Layout(problem, partition)
    regions = (labels[node][:, None] == np.unique(labels[~zero])) * 1.0
    allowed = null_space((time == np.arange(times)[:, None]) * problem.weights @ regions)
    design = np.hstack([z, regions @ allowed, spline_basis(trend.position, order, knots)[time]])
    root = np.sqrt(working)
    solution, _, rank, _ = np.linalg.lstsq(root[:, None] * design, root * response, rcond=1e-10)
    parts = layout.unpack(fit.params)
    assert_allclose(problem.linear_predictor(*parts), design @ solution, atol=1e-8)
    assert fit.rank == rank
    assert_allclose(layout.pack(*parts), fit.params, atol=1e-9)


def test_a_long_cubic_trend_is_fitted_accurately():
    t = np.arange(20_000.0)
    data = pd.DataFrame({"t": t, "y": (t / 1e4) ** 3 + np.sin(t) * 1e-9})
    result = sf.fuse("y ~ trend(t, order=3)", data).oracle([50, 51, 9000, 9001, 19_990])
    assert result.resid.abs().max() < 1e-7
    assert result.df_model == 8


def test_centred_maps_split_the_fit_as_the_thesis_does():
    result = fuse("steps(year) + local(1, per=year)", weights="w").oracle("side")
    cells = smf.wls("y ~ C(year):side", DATA, weights=DATA.w).fit()
    means = (DATA.y * DATA.w).groupby(DATA.year).sum() / DATA.w.groupby(DATA.year).sum()
    assert_allclose(result.fittedvalues, cells.fittedvalues)
    assert_allclose(result.params["Intercept"] + result.effects["year"].estimate, means)
    assert result.df_resid == cells.df_resid
    assert result.local_params.columns[1] == "Intercept[year=1982]"
    weight = DATA.pivot_table("w", "site", "year", "sum", fill_value=0)
    assert_allclose((result.local_params.to_numpy() * weight).sum(), 0, atol=1e-10)
    total = DATA.w[DATA.year == 1982].groupby(DATA.side).sum()
    own = total["west"]
    error = np.sqrt(cells.scale * (1 / own - 1 / total.sum()))
    assert result.bse["Intercept[year=1982][0]"] == pytest.approx(error)


def test_regions_may_differ_between_periods():
    data = DATA.assign(r=np.where(DATA.year < 1990, DATA.side, DATA.site // 4))
    result = fuse("local(1, per=year)", data).oracle("r")
    assert_allclose(result.fittedvalues, data.groupby(["year", "r"]).y.transform("mean"))
    assert result.regions.max().tolist() == [1] * 4 + [2] * 6


def test_local_levels_are_an_interaction_even_where_a_level_is_missing():
    data = DATA[(DATA.site != 5) | (DATA.job != "c")]
    result = fuse("local(1 + levels(job))", data).oracle("side")
    theirs = smf.ols("y ~ 0 + side + side:job", data).fit()
    assert result.local_params.columns.tolist() == ["Intercept", *(f"job[T.{j}]" for j in "bcd")]
    assert result.local_params.loc[5, "job[T.c]"] == pytest.approx(
        theirs.params["side[west]:job[T.c]"]
    )
    assert result.df_resid == theirs.df_resid


def test_the_graphs_of_levels():
    (nominal,) = fuse("local(levels(job))")._design.problem.blocks
    assert (nominal.level_edges.sum(), (~nominal.level_edges).sum()) == (6 * 12, 4 * 17)
    assert_array_equal(nominal.pinned, np.arange(12))
    order = pd.CategoricalDtype(list("zdcyba"), ordered=True)
    model = fuse("levels(job)", DATA.astype({"job": order}))
    assert model._design.problem.blocks[0].graph.edges.tolist() == [[0, 1], [1, 2], [2, 3]]
    result = model.oracle({})
    assert result.params.index.tolist() == ["Intercept", "job[c]", "job[b]", "job[a]"]
    assert "without rows are left out: 'z', 'y'" in " ".join(str(result.summary()).split())
    chosen = fuse("levels(C(job, levels=list('cabd')))").oracle({})
    assert next(iter(chosen.effects.values())).index[0] == "c"


@pytest.mark.parametrize(
    ("convert", "per_year"),
    [
        (lambda year: year * 10.0, 10),
        (lambda year: pd.Timestamp("2000-01-01") + pd.to_timedelta(year - 1980, "D"), 1),
        (lambda year: (pd.Timestamp("2000-01-01") + pd.to_timedelta(year - 1980, "D")).dt.date, 1),
        (lambda year: pd.to_datetime(year - 1980, unit="D", utc=True), 1),
        (lambda year: pd.to_timedelta(7 * year, "D"), 7),
        (lambda year: pd.to_datetime(year.astype(str)).dt.to_period("M"), 12),
        (lambda year: year.astype(pd.CategoricalDtype(range(1970, 2020), ordered=True)), 1),
        (lambda year: year.astype("Int64"), 1),
    ],
)
@pytest.mark.parametrize("marker", ["steps", "trend"])
def test_every_kind_of_time_gives_the_same_fit(convert, per_year, marker):
    formula, new = f"{marker}(year) + local(1, per=year)", pd.Series([1990, 1975, 1991, 2010])
    expected = fuse(formula).oracle({"year": [1990], "Intercept": "side"})
    start = convert(new)[0]
    result = fuse(formula, DATA.assign(year=convert(DATA.year))).oracle(
        {"year": [start], "Intercept": "side"}
    )
    assert result.change_points == {"year": [start]}
    assert_allclose(result.predict(DATA.assign(year=convert(DATA.year))), expected.fittedvalues)
    if marker == "trend":
        assert result.params.iloc[-1] * per_year == pytest.approx(expected.params.iloc[-1])
    alone = sf.fuse(f"y ~ {marker}(year)", DATA.assign(year=convert(DATA.year))).oracle([start])
    numeric = sf.fuse(f"y ~ {marker}(year)", DATA).oracle([1990])
    assert_allclose(alone.predict({"year": convert(new)}), numeric.predict({"year": new}))


def test_a_new_period_takes_the_step_that_it_falls_in():
    result = sf.fuse("y ~ steps(year)", DATA).oracle([1990])
    early, late = DATA.groupby(DATA.year >= 1990).y.mean()
    with pytest.warns(sf.SpfuseWarning, match="NaN for 1 of 5"):
        predicted = result.predict({"year": [1900, 1989.9, 1990, 2100, np.nan]})
    assert_allclose(predicted, [early, early, late, late, np.nan])


def test_a_model_may_have_no_parameters():
    result = sf.fuse("y ~ 0 + steps(year)", DATA).oracle([])
    assert result.params.empty
    assert not result.fittedvalues.any()
    assert "0 (baseline)" in str(result.summary())


@pytest.mark.parametrize("method", ["search", "lasso"])
def test_the_methods_find_the_step_and_the_groups(method):
    result = sf.fuse("y ~ x + steps(year) + levels(job)", DATA).fit(method)
    assert result.effects["year"].estimate.diff().idxmax() == 1990
    assert result.effects["job"].estimate.tolist() == pytest.approx([0, 0, 1.5, 1.5], abs=0.1)
    assert ("std_err" in result.effects["job"]) == (method == "search")
    assert result.selected == ["year", "job"]


@pytest.mark.parametrize("method", ["search", sf.FusedLasso(lam=0.3)])
@pytest.mark.parametrize("right", MIXED)
def test_markers_mix(right, method):
    model = fuse(right, weights="w")
    result = model.fit(method)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA), result.fittedvalues)
    assert result.params.index.is_unique
    assert "Notes" in str(result.summary()) and "Notes" in str(result.summary(max_regions=None))
    again = result.refit()
    assert_allclose(model.oracle({**result.regions, **result.effects}).ssr, again.ssr)
    dense = again.to_statsmodels()
    assert_allclose(dense.fittedvalues, again.fittedvalues, atol=1e-8)
    assert dense.df_resid == again.df_resid
    errors = again.bse[dense.bse.index].dropna()
    assert_allclose(dense.bse[errors.index], errors, rtol=1e-6)


def test_the_order_of_the_rows_leaves_no_trace():
    data = DATA.assign(y=DATA.y.round())
    formula = "trend(year) + local(1 + levels(job))"
    one, other = (fuse(formula, rows)._design.problem for rows in (data, data[::-1]))
    for a, b in zip((*one.blocks, *one.trends), (*other.blocks, *other.trends), strict=True):
        assert_array_equal(a.node, b.node)


def test_rows_without_a_period_or_level_are_dropped():
    data = DATA.assign(year=DATA.year.where(DATA.site > 0), job=DATA.job.where(DATA.site != 1))
    with pytest.warns(sf.SpfuseWarning, match="in year, .* in job"):
        result = fuse("steps(year) + levels(job)", data).oracle({"year": [1990]})
    assert result.nobs == (DATA.site > 1).sum()
    assert "year[1990]" in result.params


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("year + trend(year)", r"trend\(year\)' is collinear with .*'year'"),
        ("trend(year) + trend(I(2 * year))", "collinear"),
        ("C(job) + levels(job)", r"levels\(job\) is confounded with .*C\(job\)"),
        ("C(job) + local(levels(job))", "confounded"),
        ("C(year) + steps(year)", "confounded"),
        ("steps(year) + levels(I(-year))", "group the rows alike"),
        ("steps(year) + trend(year, order=0)", "in both"),
        ("trend(year) + trend(year, order=2)", "in both"),
        ("steps(year) + levels(year)", "in both"),
        ("levels(job) + local(levels(job))", "in both"),
        ("local(1) + local(1, per=year)", "intercept is in both"),
        ("np.log(year) + local(1, per=year)", "confounded with the maps"),
        ("x:year + local(x, per=year)", "confounded with the maps"),
        ("steps(year // 10) + local(1, per=year)", "confounded with the maps"),
        ("trend(year) + regimes(1 + x, per=year)", r"Write local\(\)"),
        ("steps(job)", "have an order"),
        ("steps(I(0 * year))", "at least 2 distinct"),
        ("trend(year // 1000, order=1)", "at least 3 distinct"),
        ("trend(year, order=1.5)", "whole number"),
        ("trend(year, order=-1)", "whole number"),
        ("trend(year, degree=1)", "order="),
        ("steps(1 + year)", "no intercept"),
        ("steps(year, per=job)", "one argument"),
        ("steps(yaer)", "Did you mean 'year'"),
        ("steps(y)", "also on the right"),
        ("levels(year > 0)", "constant"),
        ("regimes(levels(job))", "nested"),
        ("local(x:levels(job))", "nested"),
        ("local(levels(job), per=year)", "cannot have a map for each period"),
    ],
)
def test_bad_formulas(right, message):
    with pytest.raises(sf.InputError, match=message):
        fuse(right)


def test_too_many_pairs_of_levels():
    data = pd.DataFrame({"y": np.arange(4000.0), "g": np.arange(4000) // 2})
    with pytest.raises(sf.InputError, match="1,999,000 pairs"):
        sf.fuse("y ~ levels(g)", data)


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("levels(job)", {"job": "e"}, "job has the level 'e'"),
        ("local(levels(job))", {"job": "e"}, "job has the level 'e'"),
        ("local(1, per=year)", {"year": 1981}, "year has the period 1981.*only the periods"),
        ("trend(year)", {"year": "soon"}, "held numbers"),
        ("trend(year)", {"year": np.inf}, "infinite"),
    ],
)
def test_bad_new_rows(right, change, message):
    result = fuse(right).oracle("side" if "local" in right else {})
    with pytest.raises(sf.InputError, match=message):
        result.predict(DATA.assign(**change))


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"year": [1980]}, "must be after 1980"),
        ({"year": [2004]}, "can bend only from 1982 to 2002"),
        ({"year": 1990}, "list of change points"),
        ({"year": "side"}, "exactly one label"),
        ({"job": ["a", "b"]}, "list of lists"),
        ({"job": [["a", "b"], ["b", "c"]]}, "another group"),
        ({"job": [["a", "e"]]}, "level 'e'"),
        ({"job": [], "yaer": []}, "named 'yaer'"),
        ([1990], "an entry for each"),
    ],
)
def test_bad_oracles(regions, message):
    with pytest.raises(sf.InputError, match=message):
        fuse("trend(year) + levels(job)").oracle(regions)


def test_exact_zeros_of_a_sparse_lasso_stay_zero():
    data = DATA.assign(y=DATA.y - 0.5 * DATA.x * (DATA.side == "west"))
    model = fuse("steps(year) + C(job) + local(x)", data)
    result = model.fit(sf.FusedLasso(lam=3.0, sparsity=1.0))
    zero = result.local_params.x == 0
    assert zero.any() and not zero.all()
    again = result.refit()
    assert_array_equal(again.local_params.x == 0, zero)
    name = f"x[{result.regions.x[zero].iloc[0]}]"
    assert name not in result.params and name not in again.params
    assert [name, "6", "0"] in [line.split() for line in str(again.summary()).splitlines()]


def test_new_locations_borrow_from_the_map_of_their_own_period_and_level():
    data = DATA.assign(sx=DATA.site % 4, sy=DATA.site // 4)
    model = sf.fuse("y ~ local(1, per=year) + local(levels(job))", data, coords=("sx", "sy"))
    result = model.oracle("side")
    assert_allclose(result.predict(data.assign(sx=data.sx + 0.1)), result.fittedvalues)


def test_the_summary_names_the_levels_that_merge_at_each_site():
    west = DATA.groupby("site").side.first() == "west"
    regions = {"job[T.b]": 0 * west, "job[T.c]": 1 + 0 * west, "job[T.d]": 2 - 1 * west}
    result = fuse("local(levels(job))").oracle(pd.DataFrame(regions))
    assert result.params.index.tolist() == ["Intercept", "job[1]", "job[2]"]
    lines = [" ".join(line.split()) for line in str(result.summary()).splitlines()]
    assert {"a = b 12", "c = d 6"} <= set(lines)
