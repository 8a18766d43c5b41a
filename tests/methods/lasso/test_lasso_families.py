"""The fused lasso for counts and binary responses, against cvxpy and closed forms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import special
from test_lasso_terms import TERMS, TIMES, fit, graph, objective, panel

from spfuse import fuse
from spfuse._core.families import Binomial, NegativeBinomial, Poisson
from spfuse._core.problem import Block, Problem
from spfuse._graph.graph import Graph
from spfuse._methods.criteria import CRITERIA
from spfuse._methods.lasso.options import FusedLasso
from spfuse._methods.lasso.solver.newton import fused_fit
from spfuse._methods.lasso.solver.penalty_graph import lay_out
from spfuse._util.run import Run

pytestmark = pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")
FAMILIES = [Poisson(), Binomial(), NegativeBinomial(alpha=0.4, estimates=False)]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def drawn(problem, family, eta, rng):
    """The problem with a response from ``family``, and with exposures or trials."""
    n = len(eta)
    if family.has_trials:
        trials = rng.integers(1, rng.choice([2, 30]), n)
        y = rng.binomial(trials, special.expit(eta)) / trials
        return replace(problem, y=y, weights=problem.weights * trials, family=family)
    offset = rng.normal(rng.uniform(-1, 3), 1, n)
    noise = rng.gamma(1 / family.alpha, family.alpha, n) if family.alpha else 1
    y = 1.0 * rng.poisson(np.exp(eta + offset) * noise)
    return replace(problem, y=y, offset=offset, family=family)


def counted(terms, family, seed=0, **options):
    problem = panel(terms, seed, **options)
    return drawn(problem, family, (problem.y - 3) / 3, np.random.default_rng(seed))


def half_deviance(problem, eta):
    y, family = problem.y, problem.family
    if family.has_trials:
        own = cp.logistic(eta) + special.xlogy(1 - y, 1 - y)
    elif isinstance(family, Poisson):
        own = cp.exp(eta) - y
    else:
        spread = cp.logistic(eta + np.log(family.alpha)) - np.log1p(family.alpha * y)
        own = cp.multiply(y + 1 / family.alpha, spread)
    return problem.weights @ (own - cp.multiply(y, eta) + special.xlogy(y, y))


def check_optimal(problem, outcome, *penalties):
    found, weighed = outcome.shrunken, replace(problem, family=outcome.family or problem.family)
    values = [value[:, 0] for value in found.values]
    ours, zeros = objective(weighed, found.coef, values, found.curves, *penalties, half_deviance)
    variables = ([cp.Variable(len(v)) for v in part] for part in (values, found.curves))
    coef = cp.Variable(len(found.coef))
    goal, held = objective(weighed, coef, *variables, *penalties, half_deviance)
    least = cp.Problem(cp.Minimize(goal), [h == 0 for h in held]).solve(
        "CLARABEL", max_step_fraction=0.9, tol_gap_rel=1e-10, tol_feas=1e-10
    )
    np.testing.assert_allclose(zeros, 0, atol=1e-7)
    assert ours.value == pytest.approx(least, rel=1e-6)
    assert ours.value == pytest.approx(outcome.details["objective"], rel=1e-9)
    assert 0 <= outcome.details["gap"] <= 1e-6 * least
    return abs(ours.value / least - 1)


def check_random_graph(family, seed):
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(5, 40))
    n, pairs = sites * int(rng.integers(2, 6)), np.column_stack(np.triu_indices(sites, 1))
    edges = graph(sites, pairs[np.sort(rng.permutation(len(pairs))[: rng.integers(2, 2 * sites)])])
    node, (x, z) = rng.integers(sites, size=n).astype(np.int32), rng.normal(size=(2, n, 1))
    blocks = tuple(Block(c, node, edges) for c in (np.ones((n, 1)), x)[: rng.integers(1, 3)])
    problem = Problem(np.zeros(n), rng.lognormal(0, 0.5, n), np.zeros(n), z, blocks)
    problem = drawn(problem, family, node % 2 - 0.5 + 0.4 * (x + z)[:, 0], rng)
    lam, sparsity = 10 ** rng.uniform(-1.5, 1), rng.choice([0, 0, 0.5])
    return check_optimal(problem, fit(problem, lam, sparsity=sparsity), lam, 0, None, sparsity)


def check_random_terms(family, seed):
    rng = np.random.default_rng(seed)
    terms = [*rng.choice(TERMS, rng.integers(4)), rng.choice(TERMS[1:])]
    problem = counted(terms, family, seed, order=int(rng.integers(1, 4)))
    lam, time_lam = 10 ** rng.uniform(-1.5, 1.2, 2) * (rng.random(2) > 0.08)
    alpha, sparsity = rng.choice([None, 0.25, 0.9, 0, 1]), rng.choice([0, 0, 0.5])
    outcome = fit(problem, lam, time_lam=time_lam, alpha=alpha, sparsity=sparsity)
    return check_optimal(problem, outcome, lam, time_lam, outcome.details.get("alpha"), sparsity)


@each_family
@pytest.mark.parametrize("check", [check_random_graph, check_random_terms])
@pytest.mark.parametrize("seed", range(6))
def test_the_minimum_is_cvxpys(check, family, seed):
    assert check(family, seed) < 1e-6


@pytest.mark.parametrize(
    ("family", "terms"), [(Poisson(estimates=False), ["trend"]), (Binomial(), ["steps", "x"])]
)
def test_centred_maps_keep_the_problems_own_weights(family, terms):
    problem = counted([*terms, "centred"], family, n=300)
    outcome = fit(problem, per_period=True, criterion="aic", time_lam=3, grid=[9, 3, 1])
    table = outcome.tuning
    lam = table["lam"][table["chosen"]]
    assert len(lam) == TIMES
    check_optimal(problem, outcome, lam, 3, None, 0)


def at(problem, lam, *tolerance):
    layout = lay_out(problem, 0.0, False)
    return fused_fit(problem, layout).solved(np.full(len(layout.kind), lam), *tolerance)


@each_family
@pytest.mark.parametrize("terms", [["local", "x"], ["steps", "centred"]])
def test_the_gap_bounds_an_unfinished_fit(family, terms):
    problem = counted(terms, family)
    exact, rough = at(problem, 0.7), at(problem, 0.7, 0.5)
    strength = np.full(len(exact.paid), 0.7)
    value = [f.losses().sum() / 2 + f.penalty(strength) for f in (rough, exact)]
    assert -1e-9 <= value[0] - value[1] <= rough.gap() + 1e-9 < np.inf


@each_family
def test_alocv_is_near_leave_one_out(family):
    problem = counted(["local", "x"], family, n=80)
    whole, exact = at(problem, 0.01), []
    for held in np.eye(80, dtype=bool):
        other = whole.on_rows(problem.take(~held)).solved(np.full(len(whole.paid), 0.01))
        exact.append(problem.linear_predictor(*other.estimate())[held][0])
    exact = problem.weights @ family.deviance(problem.y, np.array(exact))
    optimism = exact - whole.losses().sum()
    assert whole.losses(whole.leverage()).sum() == pytest.approx(exact, abs=0.2 * optimism)


def test_leverages_of_a_centred_map_are_derivatives():
    problem = counted(["steps", "centred", "x"], Poisson())
    whole = at(problem, 2.0)
    assert whole.leverage().sum() == pytest.approx(whole.df)
    for row in np.flatnonzero(problem.y)[:4]:
        moved = at(replace(problem, y=problem.y + 1e-4 * (np.arange(150) == row)), 2.0)
        slope = (np.exp(moved.eta) - np.exp(whole.eta))[row] / 1e-4
        assert slope == pytest.approx(whole.leverage()[row], abs=1e-3)


def on_map(y, edges, family, offset=0.0, rows=1):
    n = len(y)
    block = Block(np.ones((n, 1)), np.arange(n, dtype=np.int32) // rows, edges)
    y = np.asarray(y, float)
    return Problem(y, np.ones(n), offset + np.zeros(n), np.zeros((n, 0)), (block,), (), family)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial()])
@pytest.mark.parametrize("lam", [0, 1e-3, 1, 1e9, None])
def test_counts_in_proportion_to_exposure_have_one_rate(family, lam):
    problem = on_map([2, 4, 6, 8], Graph.lattice(2, 2)._topology, family, np.log([1, 2, 3, 4]))
    np.testing.assert_allclose(np.exp(fit(problem, lam).shrunken.values[0]), 2, rtol=1e-9)


def halves(family, rows, side=12, jump=1.5, seed=0):
    rng = np.random.default_rng(seed)
    truth = jump * (np.arange(side * side * rows) >= side * side * rows // 2)
    y = rng.poisson(np.exp(2 + truth) * rng.gamma(4, 0.25, len(truth)))
    return on_map(y, Graph.lattice(side, side)._topology, family, rows=rows), 2 + truth[::rows]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_criterion_finds_a_change(criterion):
    problem, truth = halves(Poisson(), *((2, 4) if criterion == "loo" else (3, 8)))
    outcome = fit(problem, criterion=criterion)
    assert np.abs(outcome.shrunken.values[0][:, 0] - truth).mean() < 0.3
    assert {criterion, f"{criterion}_deviance"} & set(outcome.tuning)


def test_spread_is_estimated_without_mistaking_a_change_for_it():
    problem, truth = halves(NegativeBinomial(), 4)
    assert fit(problem, 5.0).family.alpha == pytest.approx(0.25, rel=0.25)
    clean = replace(
        problem, family=Poisson(), y=1.0 * np.random.default_rng(0).poisson(np.exp(truth.repeat(4)))
    )
    assert fit(clean, criterion="bic").family.dispersion < 1.2


def test_bic_allows_for_overdispersion():
    problem, _ = halves(Poisson(), 2, jump=0)
    outcome = fit(problem, criterion="bic")
    assert outcome.family.dispersion == pytest.approx(1 + np.exp(2) / 4, rel=0.25)
    eta = problem.linear_predictor(outcome.shrunken.coef, outcome.shrunken.values)
    deviance = Poisson().deviance(problem.y, eta).sum()
    expected = deviance / outcome.family.dispersion + np.log(288) * outcome.shrunken.df
    assert outcome.tuning["bic"].min() == pytest.approx(expected)
    assert outcome.shrunken.df <= 2
    assert fit(replace(problem, family=Poisson(estimates=False)), criterion="bic").family is None


@pytest.mark.parametrize("lam", [0.3, None])
@pytest.mark.parametrize(
    ("family", "end"), [(Poisson(), 0), (NegativeBinomial(), 0), (Binomial(), 0), (Binomial(), 1)]
)
def test_a_component_with_one_outcome_is_finite_and_flagged(family, end, lam):
    edges = graph(6, np.array([(0, 1), (1, 2), (2, 3), (4, 5)]))
    mixed = [0, 0, 0, 0, 1, 0, 0, 1, 1, 1, 0, 1, 1, 1, 1, 0]
    for y, count in ((mixed + [end] * 8, 8), ([end] * 24, 24)):
        outcome = FusedLasso(lam)._fit(on_map(y, edges, family, rows=4), Run())
        value = outcome.shrunken.values[0][4:]
        assert outcome.converged
        assert np.abs(value).max() < 30
        np.testing.assert_allclose(family.mean(value), end, atol=1e-6)
        assert outcome.notes[-1].startswith(f"{count} rows have no finite best fit")


@pytest.mark.parametrize("lam", [0, 0.01])
def test_a_baseline_with_no_cases_is_flagged_only_without_a_penalty(lam):
    problem = counted(["steps"], Poisson())
    outcome = fit(replace(problem, y=problem.y * (problem.blocks[0].node > 0)), lam)
    assert outcome.converged
    assert any("no finite" in note for note in outcome.notes) == (lam == 0)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize(
    "terms", ["regimes(1 + x) + steps(t)", "trend(t) + local(1, per=t)", "local(1) + levels(job)"]
)
def test_from_a_formula(family, terms):
    rng = np.random.default_rng(0)
    site, t = np.divmod(np.arange(900) // 20, 5)
    data = pd.DataFrame({"site": site, "t": t, "x": rng.normal(size=900)})
    data["job"] = rng.choice(list("abc"), 900)
    mean = 0.2 + 0.5 * (site > 2)
    data["y"] = rng.binomial(1, mean) if family == "binomial" else rng.poisson(9 * mean)
    model = fuse(f"y ~ {terms}", data, site="site", graph=Graph.lattice(3, 3), family=family)
    result = model.fit(FusedLasso(1.0))
    assert result.converged
    assert np.corrcoef(result.fittedvalues, mean)[0, 1] > 0.6
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)
