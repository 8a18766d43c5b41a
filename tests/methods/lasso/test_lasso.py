"""The fused lasso with a design, against cvxpy and closed forms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spfuse as sf
from spfuse._core.problem import Block, Problem
from spfuse._core.topology import Topology
from spfuse._errors import ConvergenceWarning, InputError
from spfuse._graph.graph import Graph
from spfuse._methods.lasso.options import FusedLasso
from spfuse._methods.lasso.solver import pursuit
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.duality import duality_gap
from spfuse._methods.lasso.solver.penalty_graph import lay_out
from spfuse._util.run import Run


def topology(n, pairs):
    return Topology(n, np.array(pairs, np.int32).reshape(-1, 2), np.ones(len(pairs)))


def problem_on(graph, y, *columns, node=None, z=None, bridges=()):
    n = len(y)
    node = np.array(range(n) if node is None else node, np.int32)
    bridges = np.array(bridges, np.int32).reshape(-1, 2)
    blocks = tuple(Block(np.array(x, float)[:, None], node, graph, bridges) for x in columns)
    z = np.zeros((n, 0)) if z is None else z
    return Problem(np.array(y, float), np.ones(n), np.zeros(n), z, blocks)


def random_problem(seed):
    """Blocks on different, often disconnected graphs; nodes with many rows or none; ties."""
    rng = np.random.default_rng(seed)
    n, tied = rng.integers(8, 80), rng.random() < 0.3
    blocks = []
    for j in range(rng.integers(1, 4)):
        if j == 0 or rng.random() < 0.4:
            size = int(rng.integers(2, 40))
            edges = np.argwhere(np.triu(rng.random((size, size)) < rng.uniform(1, 6) / size, 1))
            weight = np.ones(len(edges)) if tied else rng.lognormal(size=len(edges))
            graph = Topology(size, np.ascontiguousarray(edges, np.int32), weight)
            node = rng.integers(size, size=n).astype(np.int32)
        x = rng.normal(rng.choice([0, 0, 3, 30]), size=(n, rng.choice([1, 1, 2])))
        if j == 0:
            x[:, 0] = 1.0
        blocks.append(Block(x.round() if tied else x, node, graph))
    y = rng.normal(size=n) + 2 * (node % 2)
    return Problem(
        y.round() if tied else y,
        np.ones(n) if tied else rng.lognormal(size=n),
        np.zeros(n) if tied else rng.normal(size=n),
        rng.normal(size=(n, rng.integers(3))),
        tuple(blocks),
    )


def objective(problem, method, coef, values):
    """The objective as a cvxpy expression, written without the solver's own types."""
    fit, penalty = problem.offset + (problem.z @ coef if problem.z.size else 0), 0
    for block, value in zip(problem.blocks, values, strict=True):
        u, v = block.graph.edges.T
        for x, b in zip(block.x.T, value.T, strict=True):
            fit = fit + cp.multiply(x, b[block.node])
            scale = np.average(x**2, weights=problem.weights) ** 0.5 if method.standardize else 1
            fusion = block.graph.weight @ cp.abs(b[u] - b[v]) if len(u) else 0
            penalty += scale * (fusion + method.sparsity * cp.norm1(b))
    return problem.weights @ cp.square(problem.y - fit) / 2 + method.lam * penalty


def minimum(problem, method):
    values = [cp.Variable((b.graph.n_nodes, b.x.shape[1])) for b in problem.blocks]
    goal = objective(problem, method, cp.Variable(max(problem.z.shape[1], 1)), values)
    cp.Problem(cp.Minimize(goal)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return goal.value


def fit(problem, lam=None, run=None, **options):
    return FusedLasso(lam, **options)._fit(problem, run or Run())


def check_against_cvxpy(seed):
    rng = np.random.default_rng([seed, 1])
    problem = random_problem(seed)
    method = FusedLasso(
        0.0 if rng.random() < 0.05 else 10 ** rng.uniform(-3, 1.5),
        sparsity=rng.choice([0, 0, 0.1, 1]),
        standardize=rng.random() < 0.5,
    )
    outcome = method._fit(problem, Run())
    ours = objective(problem, method, outcome.shrunken.coef, outcome.shrunken.values).value
    assert ours == pytest.approx(outcome.details["objective"], rel=1e-9, abs=1e-12)
    assert ours <= minimum(problem, method) * (1 + 1e-9) + 1e-12
    assert -1e-12 <= outcome.details["gap"] <= 1e-7 * ours + 1e-12
    parts = problem.blocks, outcome.partition.labels, outcome.shrunken.values
    for block, labels, value in zip(*parts, strict=True):
        steps = np.abs(np.diff(value[block.graph.edges], axis=1))
        assert method.lam == 0 or not ((steps > 0) & (steps < 1e-12)).any()
        assert len(np.unique(np.column_stack([labels, value]), axis=0)) == labels.max() + 1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_reaches_the_minimum(seed):
    check_against_cvxpy(seed)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_an_exact_fit_by_large_terms_that_cancel_has_converged():
    check_against_cvxpy(348)


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_bounds_the_error_of_any_point(seed):
    problem, method = random_problem(seed), FusedLasso(0.3, sparsity=seed % 2)
    layout = lay_out(problem, method.sparsity, True)
    stacked = ConvexFit.fused(problem, layout, layout.weight > 0).parts[0].stacked
    least, start = minimum(problem, method), pursuit.fully_fused(stacked)
    noisy = np.append(0, np.random.default_rng(seed).normal(size=len(start.value) - 1))
    for point in start, replace(start, value=noisy), pursuit.solve(stacked, 0.35, start):
        assert (
            duality_gap(stacked, 0.3, point) >= stacked.objective(point.value, 0.3) - least - 1e-8
        )


@pytest.mark.parametrize("sparsity", [0, 0.5])
@pytest.mark.parametrize("seed", range(5))
def test_lam_max_is_where_the_first_split_comes(seed, sparsity):
    problem = random_problem(seed)
    top = fit(problem, 1e300, sparsity=sparsity)
    at, below = (fit(problem, f * top.details["lam_max"], sparsity=sparsity) for f in (1, 0.999))
    assert at.details["objective"] == pytest.approx(top.details["objective"], rel=1e-9)
    assert below.details["objective"] < top.details["objective"] * (1 - 1e-10)


def two_slopes(side=12, seed=0, shift=0.0, unit=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=side**2)
    slope = np.where(np.arange(side**2) % side < side / 2, 1.0, -1.0)
    y = slope * x + 0.3 * rng.normal(size=side**2)
    graph = Graph.lattice(side, side)._topology
    return problem_on(graph, y, np.ones(side**2), (x + shift) * unit), slope


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("shift", "unit"), [(2000, 1), (0, 1e6), (0, 1e-6), (50, 1e3)])
def test_collinear_and_badly_scaled_columns(shift, unit, standardize):
    outcome = fit(two_slopes(shift=shift, unit=unit)[0], 0.2, standardize=standardize)
    assert outcome.details["gap"] < 1e-6 * outcome.details["objective"]


def test_standardized_fit_ignores_a_columns_units():
    plain, scaled = (fit(two_slopes(unit=unit)[0], 0.2) for unit in (1, 1e6))
    np.testing.assert_allclose(scaled.shrunken.values[1] * 1e6, plain.shrunken.values[1])
    np.testing.assert_array_equal(scaled.partition.labels, plain.partition.labels)


def test_sparsity_soft_thresholds_a_signal():
    y = np.random.default_rng(0).normal(size=36)
    problem = problem_on(Graph.lattice(6, 6)._topology, y, np.ones(36))
    plain = fit(problem, 0.2).shrunken.values[0]
    sparse = fit(problem, 0.2, sparsity=1.5).shrunken
    expected = np.sign(plain) * np.maximum(np.abs(plain) - 0.3, 0)
    np.testing.assert_allclose(sparse.values[0], expected, rtol=1e-9)
    assert sparse.df == len(np.unique(expected[expected != 0]))


def test_a_node_without_data_takes_the_middle():
    outcome = fit(problem_on(topology(3, [(0, 1), (1, 2)]), [0, 10], [1, 1], node=[0, 2]), 1)
    np.testing.assert_allclose(outcome.shrunken.values[0].ravel(), [1, 5, 9])
    assert outcome.shrunken.df == 2


def test_components_without_data_take_the_constant_fit_or_borrow():
    graph = topology(5, [(0, 1), (1, 2)])
    for bridges, islands in ((), [4, 4]), ([(3, 2), (4, 3)], [8, 8]):
        outcome = fit(problem_on(graph, [0, 3, 9], [1, 1, 1], bridges=bridges), 1)
        np.testing.assert_allclose(outcome.shrunken.values[0].ravel(), [1, 3, 8, *islands])


def test_an_island_with_one_row_stays_closest_to_the_constant_fit():
    x, y = np.array([-1, 0, 1, 2.0]), np.array([0, 1, 3, 9.0])
    outcome = fit(problem_on(topology(4, [(0, 1), (1, 2)]), y, np.ones(4), x), 100)
    constant, row = np.polyfit(x, y, 1)[::-1], np.array([1, 2])
    direction = row / [1, np.mean(x**2)]
    expected = constant + direction * (9 - row @ constant) / (row @ direction)
    np.testing.assert_allclose([v[3, 0] for v in outcome.shrunken.values], expected)
    assert outcome.shrunken.df == 3


def test_a_global_column_that_the_components_absorb():
    z = np.array([[0], [0], [1], [1.0]])
    outcome = fit(problem_on(topology(4, [(0, 1), (2, 3)]), [0, 2, 10, 12], np.ones(4), z=z), 9)
    np.testing.assert_allclose(outcome.shrunken.coef, 10)
    np.testing.assert_allclose(outcome.shrunken.values[0], 1)
    assert outcome.shrunken.df == 2


def test_tuning_finds_the_slopes_whatever_the_number_of_jobs():
    problem, slope = two_slopes()
    one, two = (fit(problem, run=Run(seed=3, n_jobs=jobs)) for jobs in (1, 2))
    np.testing.assert_array_equal(one.shrunken.values, two.shrunken.values)
    assert np.mean((one.shrunken.values[1].ravel() - slope) ** 2) < 0.1
    error = one.tuning["cv_mse"]
    assert one.details["lam"] == one.tuning["lam"][np.argmin(error)]
    assert error[-1] > error.min() < error[0]
    assert not np.array_equal(fit(problem, run=Run(seed=4)).tuning["cv_mse"][:3], error[:3])


@pytest.mark.parametrize("level", [0, 3.7])
def test_a_constant_response_gives_one_region(level):
    outcome = fit(replace(two_slopes()[0], y=np.full(144, float(level))))
    assert [labels.max() for labels in outcome.partition.labels] == [0, 0]
    np.testing.assert_allclose(outcome.shrunken.values[0], level)


def test_stopping_early_warns(monkeypatch):
    monkeypatch.setattr(pursuit, "_MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        assert not fit(two_slopes()[0], 0.1).converged


@pytest.mark.parametrize(
    "options",
    [
        {"lam": -1},
        {"lam": np.nan},
        {"lam": [1, 2]},
        {"sparsity": np.inf},
        {"criterion": "best"},
        {"standardize": "yes"},
        {"folds": 1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        FusedLasso(**options)


def test_too_few_rows_to_cross_validate():
    with pytest.raises(InputError, match="at least 5 rows"):
        fit(problem_on(topology(2, [(0, 1)]), [0, 1], [1, 1]))


def test_a_self_tuned_fit_interpolates_at_nodes_without_data():
    data = pd.DataFrame({"site": np.repeat([0, 1, 3, 4], 10)})
    data["y"] = np.repeat([0.0, 2, 8, 20], 10) + np.random.default_rng(0).normal(size=40)
    result = sf.fuse("y ~ local(1)", data, site="site", graph=sf.Graph.chain(5)).fit("lasso")
    b = result.local_params["Intercept"].to_numpy()
    one_step = (b[1] + b[3]) / 2
    two_steps = (b[0] + 2 * one_step + b[4]) / 4
    assert b[2] == pytest.approx((one_step + two_steps) / 2)
