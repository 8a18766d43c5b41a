"""Paths, convex fits and refits against R, live; and results that were spoilt on purpose."""

from dataclasses import replace

import numpy as np
import pytest
from model_data import XY, panel, two_halves

import spfuse as sf

GRID = sf.Graph.lattice(3, 4)


def assert_agrees(result):
    table = sf.r.crosscheck(result)
    assert list(table.columns) == ["quantity", "spfuse", "R", "difference", "agrees"]
    assert table.agrees.all(), repr(table)
    return table.set_index("quantity")


def failures(result):
    table = sf.r.crosscheck(result)
    return set(table.quantity[~table.agrees])


def incidence(graph):
    unit = np.eye(graph.n_nodes)
    return unit[graph.edges.source] - unit[graph.edges.target]


def path_of(case):
    rng = np.random.default_rng(1)
    y, D = rng.normal(size=12), incidence(GRID)
    tall, wide = rng.normal(size=(30, 12)), rng.normal(size=(8, 12))
    return {
        "grid": lambda: sf.genlasso(y, D=D),
        "tiny units": lambda: sf.genlasso(1e-9 * y, D=D),
        "trend": lambda: sf.genlasso(y, D=np.diff(np.eye(12), 2, axis=0)),
        "weights": lambda: sf.genlasso(y, D=D, weights=rng.uniform(0.5, 2, 12)),
        "no data": lambda: sf.genlasso(y, D=D, weights=np.arange(12) % 5),
        "design": lambda: sf.genlasso(rng.normal(size=30), tall, D),
        "wide": lambda: sf.genlasso(y[:8], wide, D),
        "own ridge": lambda: sf.genlasso(y[:8], wide, D, ridge=0.1),
        "cut short": lambda: sf.genlasso(y, D=D, max_steps=5),
        "ties": lambda: sf.genlasso(rng.poisson(2, 36), D=incidence(sf.Graph.lattice(4, 9))),
        "long chain": lambda: sf.genlasso(
            rng.normal(size=320), D=np.diff(np.eye(320), axis=0), max_steps=20
        ),
    }[case]()


@pytest.mark.r("genlasso")
@pytest.mark.parametrize(
    "case",
    [
        *("grid", "tiny units", "trend", "weights", "no data", "design", "wide", "own ridge"),
        *("cut short", "ties", "long chain"),
    ],
)
def test_a_path_agrees_with_genlasso(case):
    assert {"coefficients", "objective"} <= set(assert_agrees(path_of(case)).index)


@pytest.mark.r("genlasso")
def test_a_spoilt_path_fails():
    path = path_of("grid")
    path.lambdas[3] *= 1.001
    path.df[2] += 1
    assert failures(path) == {"knots", "df"}
    for path in map(path_of, ["grid", "wide"]):
        path.coef = lambda lam, true=path.coef: true(lam) + 0.01
        assert {"coefficients", "objective"} <= failures(path)


def on_panel(formula, rows=slice(None), **options):
    return sf.fuse(formula, panel().loc[rows], site="site", graph=GRID, **options)


@pytest.mark.r("genlasso")
@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ x + local(1)", sf.FusedLasso(1.0)),
        ("y ~ local(1 + x)", sf.FusedLasso(0.0)),
        ("y ~ local(1 + x)", sf.FusedLasso(1.0, sparsity=2, standardize=False)),
        ("y ~ regimes(1 + x) + steps(year)", sf.FusedLasso(1.0, time_lam=3.0)),
        ("y ~ x + trend(year, order=2) + steps(year)", sf.FusedLasso(time_lam=[2.0, 0.1])),
        ("y ~ x + levels(job) + trend(year)", sf.FusedLasso(criterion="bic")),
        ("y ~ local(levels(job))", sf.FusedLasso(1.0, alpha=0.3)),
        ("y ~ steps(year) + local(1, per=year)", sf.FusedLasso(1.0)),
    ],
)
def test_a_convex_fit_agrees_with_genlasso(formula, method):
    assert_agrees(on_panel(formula, weights="w").fit(method))


@pytest.mark.r("genlasso")
def test_wide_fits_and_empty_sites_agree_with_genlasso():
    model = sf.fuse("y ~ z + local(1 + x)", two_halves(30), coords=XY, offset="u")
    assert_agrees(model.fit(sf.FusedLasso(0.3)))
    gaps = on_panel("y ~ steps(year) + local(1 + x)", lambda d: ~d.site.isin([5, 6]))
    assert_agrees(gaps.fit(sf.FusedLasso(grid=[0.3, 0.1])))


@pytest.mark.r("glmnet")
@pytest.mark.parametrize("method", ["scc", sf.SCC(0.2, standardize=False), sf.SCC(1e6)])
def test_scc_agrees_with_glmnet(method):
    model = sf.fuse("y ~ z + local(1 + x)", two_halves(), coords=XY, weights="w")
    assert_agrees(model.fit(method))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(sf.FusedLasso(0.3), marks=pytest.mark.r("genlasso")),
        pytest.param(sf.SCC(0.3), marks=pytest.mark.r("glmnet")),
    ],
)
def test_a_spoilt_convex_fit_fails_and_both_objectives_show_why(method):
    result = sf.fuse("y ~ z + local(1 + x)", two_halves(30), coords=XY).fit(method)
    result._estimate.params[:] += 0.05
    table = sf.r.crosscheck(result)
    rows = table.set_index("quantity")
    assert not rows.agrees["params"] and not rows.agrees["objective"]
    assert rows.spfuse["objective"] > rows.R["objective"]
    assert "R's objective is the lower" in repr(table)


def counts():
    data, rng = panel(), np.random.default_rng(2)
    size = rng.integers(5, 40, len(data))
    rate = np.exp(0.3 * data.x + rng.normal(0, 0.4, len(data))) * (
        0.1 + 0.1 * (data.side == "west")
    )
    return data.assign(size=size, cases=np.minimum(rng.poisson(size * rate), size))


@pytest.mark.r("MASS")
@pytest.mark.parametrize(
    ("family", "cov_type"),
    [
        ("poisson", "nonrobust"),
        ("poisson", "quasi"),
        ("binomial", "nonrobust"),
        ("negative_binomial", "nonrobust"),
    ],
)
def test_an_oracle_fit_agrees_with_glm(family, cov_type):
    options = {"site": "site", "graph": GRID, "exposure": "size", "weights": "w"}
    model = sf.fuse("cases ~ x + local(1)", counts(), family=family, **options)
    assert "bse" in assert_agrees(model.oracle("side", cov_type=cov_type)).index


@pytest.mark.r
def test_a_region_with_no_cases_is_left_out():
    data = counts().assign(cases=lambda d: d.cases * (d.side == "west"))
    model = sf.fuse("cases ~ x + local(1)", data, family="poisson", site="site", graph=GRID)
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = model.oracle("side")
    assert_agrees(result)


@pytest.mark.r
@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ x + local(1) + steps(year) + levels(job)", "search"),
        ("y ~ local(1 + x) + trend(year)", sf.FusedLasso(1.0)),
        ("y ~ steps(year) + local(1, per=year)", sf.FusedLasso(0.5)),
        ("y ~ regimes(1 + x)", "shade"),
    ],
)
def test_a_refit_agrees_with_lm(formula, method):
    assert_agrees(on_panel(formula, weights="w").fit(method).refit())


def oracle(data=None):
    data = two_halves() if data is None else data
    return sf.fuse("y ~ z + local(1 + x)", data, coords=XY, offset="u").oracle("side")


@pytest.mark.r
def test_each_spoilt_number_of_a_refit_fails():
    assert failures(oracle()) == set()
    result = oracle()
    fit = result._estimate
    result._estimate = replace(
        fit, params=fit.params * np.append(1.0001, np.ones(len(fit.params) - 1))
    )
    assert failures(result) == {"params"}
    result = oracle()
    result._estimate.inference.bse[0] *= 1.001
    assert {"bse", "conf_int"} <= failures(result)
    result = oracle()
    result._estimate.eta[0] += 0.001
    assert "fittedvalues" in failures(result)
    result = oracle()
    assert len(result.fittedvalues)  # worked out before the values are spoilt
    for values in result._estimate.predictor.values:
        values += 0.001
    assert failures(result) == {"local_params"}


@pytest.mark.r
def test_the_table_shows_the_versions():
    table = sf.r.crosscheck(oracle())
    assert {"spfuse", "R", "rpy2"} <= table.attrs["versions"].keys()
    for shown in (repr(table), table._repr_html_()):
        assert f"R {table.attrs['versions']['R']}" in shown


def test_a_result_with_no_counterpart_says_so():
    model = sf.fuse("cases ~ local(1)", counts(), family="poisson", site="site", graph=GRID)
    rscc = sf.fuse("y ~ local(1 + x)", two_halves(30), coords=XY).fit("rscc")
    for result in (model.fit(sf.FusedLasso(1.0)), rscc, model, np.zeros(3)):
        with pytest.raises(sf.InputError, match="no counterpart in R"):
            sf.r.crosscheck(result)


def test_a_problem_too_large_for_genlasso_is_refused():
    result = sf.fuse("y ~ local(1 + x)", two_halves(600), coords=XY).fit(sf.FusedLasso(50.0))
    with pytest.raises(sf.InputError, match=r"too large.*minutes"):
        sf.r.crosscheck(result)
