"""Baselines, levels, periods and trends in the fused lasso, against cvxpy; and its criteria."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spfuse._core.problem import Block, Kind, Problem, Trend
from spfuse._core.topology import Topology
from spfuse._errors import InputError, SpfuseWarning
from spfuse._graph.graph import Graph
from spfuse._linalg.splines import difference_operator
from spfuse._methods import criteria
from spfuse._methods.lasso.options import FusedLasso
from spfuse._methods.lasso.solver.convex import ConvexFit
from spfuse._methods.lasso.solver.penalty_graph import lay_out
from spfuse._present.plots.tuning import tuning_curve
from spfuse._util.run import Run

SITES, TIMES, LEVELS = 6, 9, 3
MAP = Graph.lattice(2, 3)._topology.edges
PAIRS = np.array([(0, 1), (0, 2), (1, 2)])
TERMS = ("x", "trend", "steps", "levels", "local_levels", "local", "per", "centred")


def graph(n, *edges):
    edges = np.concatenate(edges).astype(np.int32)
    return Topology(n, edges, np.ones(len(edges)))


def panel(terms, seed=0, n=150, order=1):
    """An unbalanced, weighted panel on uneven times."""
    rng = np.random.default_rng(seed)
    site, level = (rng.integers(k, size=n).astype(np.int32) for k in (SITES, LEVELS))
    time = (rng.permutation(n) % TIMES).astype(np.int32)
    x, ones, first = rng.normal(size=(n, 1)), np.ones((n, 1)), np.zeros(1, np.int32)
    y = np.abs(time - 4.0) + (site % 3 > 0) * (1 + (level == 2)) + x[:, 0] + rng.normal(size=n)
    across = np.concatenate([PAIRS * SITES + s for s in range(SITES)])
    within = np.concatenate([MAP + k * SITES for k in range(LEVELS)])
    maps = Block(
        ones,
        time * SITES + site,
        graph(SITES * TIMES, *(MAP + t * SITES for t in range(TIMES))),
        period=np.repeat(np.arange(TIMES, dtype=np.int32), SITES),
        kind=Kind.SITES_PER_PERIOD,
    )
    blocks = {
        "steps": Block(ones, time, Graph.chain(TIMES)._topology, pinned=first, kind=Kind.STEPS),
        "levels": Block(
            ones,
            level,
            graph(3, PAIRS),
            pinned=first,
            level_edges=np.ones(3, bool),
            kind=Kind.LEVELS,
        ),
        "local_levels": Block(
            ones,
            level * SITES + site,
            graph(SITES * LEVELS, across, within),
            pinned=np.arange(SITES, dtype=np.int32),
            level_edges=np.arange(len(across) + len(within)) < len(across),
            kind=Kind.LEVELS_BY_SITE,
        ),
        "local": Block(x + 1, site, graph(SITES, MAP)),
        "per": replace(maps, x=x),
        "centred": replace(maps, centred=True),
    }
    trend = Trend(time, np.cumsum(rng.choice([0.5, 1, 1, 2], TIMES)), order)
    return Problem(
        y,
        rng.lognormal(0, 0.5, n),
        rng.normal(0, 0.1, n),
        np.hstack([ones, x**2] if "x" in terms else [ones]),
        tuple(block for name, block in blocks.items() if name in terms),
        (trend,) if "trend" in terms else (),
    )


def fit(problem, lam=None, **options):
    return FusedLasso(lam, standardize=False, **options)._fit(problem, Run())


def squares(problem, eta):
    return problem.weights @ cp.square(problem.y - eta) / 2


def objective(problem, coef, values, curves, lam, time_lam, alpha, sparsity, loss=squares):
    """The objective and the constraints in cvxpy. ``lam`` may have a value for each period."""
    eta, penalty, zeros = problem.offset + problem.z @ coef, 0, []
    for block, b in zip(problem.blocks, values, strict=True):
        eta = eta + cp.multiply(block.x[:, 0], b[block.node])
        (u, v), kinds = block.graph.edges.T, block.level_edges
        steps = len(block.pinned) and kinds is None
        kinds = np.zeros(len(u), bool) if kinds is None else kinds
        share = 1 if alpha is None or steps else np.where(kinds, 1 - alpha, alpha)
        own = time_lam if steps else lam if np.isscalar(lam) else lam[block.period[u]]
        penalty += cp.sum(cp.multiply(own * share, cp.abs(b[u] - b[v])))
        if sparsity and not (steps or kinds.all() or block.centred):
            penalty += lam * sparsity * cp.norm1(b)
        zeros += [b[i] for i in block.pinned]
        for t in range(TIMES * block.centred):
            zeros.append((problem.weights * (block.period[block.node] == t)) @ b[block.node])
    for trend, curve in zip(problem.trends, curves, strict=True):
        eta = eta + curve[trend.node]
        penalty += time_lam * cp.norm1(difference_operator(trend.position, trend.order) @ curve)
        zeros.append(curve[0])
    return loss(problem, eta) + penalty, zeros


def check_optimal(problem, outcome, *penalties):
    found = outcome.shrunken
    values = [value[:, 0] for value in found.values]
    ours, zeros = objective(problem, found.coef, values, found.curves, *penalties)
    variables = ([cp.Variable(len(v)) for v in part] for part in (values, found.curves))
    goal, held = objective(problem, cp.Variable(len(found.coef)), *variables, *penalties)
    least = cp.Problem(cp.Minimize(goal), [h == 0 for h in held]).solve("CLARABEL")
    np.testing.assert_allclose(zeros, 0, atol=1e-9)
    assert ours.value == pytest.approx(least, rel=1e-6)
    assert ours.value == pytest.approx(outcome.details["objective"], rel=1e-9)
    assert -1e-10 <= outcome.details["gap"] <= 1e-7 * least


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_mix_of_terms_reaches_the_minimum(seed):
    rng = np.random.default_rng(seed)
    terms = [*rng.choice(TERMS, rng.integers(4)), rng.choice(TERMS[1:])]
    problem = panel(terms, seed, order=int(rng.integers(1, 4)))
    lam, time_lam = 10 ** rng.uniform(-2, 1.5, 2) * (rng.random(2) > 0.08)
    alpha, sparsity = rng.choice([None, 0.25, 0.9, 0, 1]), rng.choice([0, 0, 0.5])
    outcome = fit(problem, lam, time_lam=time_lam, alpha=alpha, sparsity=sparsity)
    check_optimal(problem, outcome, lam, time_lam, outcome.details.get("alpha"), sparsity)
    parts = problem.trends, outcome.shrunken.curves, outcome.partition.knots
    for trend, curve, knots in zip(*parts, strict=True):
        bends = difference_operator(trend.position, trend.order) @ curve
        np.testing.assert_array_equal(knots, np.flatnonzero(np.abs(bends) > 1e-9))


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic"])
@pytest.mark.parametrize("terms", [["trend"], ["steps", "x"]])
def test_each_period_and_time_get_their_own_lam(terms, criterion):
    problem = panel([*terms, "centred"], n=600)
    outcome = fit(problem, per_period=True, criterion=criterion)
    table = pd.DataFrame(outcome.tuning).query("chosen")
    lam = table.query("penalty == 'lam'").sort_values("period")["lam"].to_numpy()
    assert len(lam) == TIMES
    assert len(set(lam)) > 1
    check_optimal(problem, outcome, lam, outcome.details["time_lam"], None, 0)


def test_alpha_is_tuned_only_where_there_are_both_kinds():
    both = fit(panel(["local_levels"]), criterion="gcv")
    assert set(both.tuning["alpha"]) == {0.1, 0.25, 0.5, 0.75, 0.9}
    assert both.details["alpha"] == both.tuning["alpha"][np.argmin(both.tuning["gcv"])]
    assert list(fit(panel(["local_levels"]), 1, alpha=[0.2, 0.6]).tuning["alpha"]) == [0.2, 0.6]
    assert "alpha" not in fit(panel(["levels"]), alpha=0.3).details
    assert "alpha" not in fit(panel(["local_levels"]), 1).details


def test_regions_fused_to_the_ground_are_marked():
    outcome = fit(panel(["local_levels", "local"]), 2, sparsity=0.5)
    for zero, value in zip(outcome.partition.pinned, outcome.shrunken.values, strict=True):
        np.testing.assert_array_equal(zero, value[:, 0] == 0)
    assert SITES < outcome.partition.pinned[0].sum() < SITES * LEVELS


def test_a_missing_level_borrows_from_sites_and_not_from_levels():
    problem = panel(["local_levels"], n=900)
    node = problem.blocks[0].node
    problem = replace(problem, y=100.0 * (node // SITES == 1) + 7.0 * (node // SITES == 2))
    outcome = fit(problem.take(node != 2 * SITES + 1), alpha=0.9, grid=[0.01])
    assert outcome.shrunken.values[0][2 * SITES + 1, 0] == pytest.approx(7, abs=0.1)


def solved(problem, lam):
    layout = lay_out(problem, 0.0, False)
    return ConvexFit.fused(problem, layout, layout.weight > 0).solved(
        np.full(len(layout.kind), lam)
    )


@pytest.mark.parametrize("terms", [["local", "x"], ["trend", "local_levels"], ["steps", "levels"]])
def test_alocv_is_leave_one_out_wherever_the_groups_do_not_change(terms):
    problem, lam = panel(terms, n=60), 2.0

    def pattern(fit):
        u, v = fit.layout.ends.T
        return np.sign(fit._bent[u] - fit._bent[v])

    whole = solved(problem, lam)
    approximate = criteria.left_out_residuals(whole.residual(), whole.leverage())
    exact, same = np.zeros(60), np.zeros(60, bool)
    for i in range(60):
        other = solved(problem.take(np.arange(60) != i), lam)
        exact[i] = (problem.y - problem.linear_predictor(*other.estimate()))[i]
        same[i] = np.array_equal(pattern(other), pattern(whole))
    exact *= np.sqrt(problem.weights)
    assert same.sum() >= 15
    np.testing.assert_allclose(approximate[same], exact[same], rtol=1e-6)
    both = 2 if "local_levels" in terms else 1  # alpha halves each kind
    table = fit(problem, criterion="alocv", grid=[both * lam], time_lam=lam, alpha=0.5).tuning
    assert table["alocv"][0] == pytest.approx(np.mean(approximate**2))


def test_exact_leave_one_out_is_brute_force():
    problem = panel(["local", "x"], n=40)
    errors = [
        problem.y[i] - problem.linear_predictor(*solved(rest, 1.0).estimate())[i]
        for i in range(40)
        for rest in [problem.take(np.arange(40) != i)]
    ]
    table = fit(problem, criterion="loo", grid=[1.0]).tuning
    assert table["loo_mse"][0] == pytest.approx(np.mean(problem.weights * np.square(errors)))


@pytest.mark.parametrize("terms", [["trend", "centred"], ["x", "steps", "local", "centred"]])
def test_leverage_with_a_centred_map_is_the_derivative_of_the_fit(terms):
    problem = panel(terms, n=500)
    whole = solved(problem, 3.0)
    leverage = whole.leverage()
    assert leverage.sum() == pytest.approx(whole.df)
    for i in range(5):
        nudged = solved(replace(problem, y=problem.y + 1e-5 * (np.arange(500) == i)), 3.0)
        change = (nudged.residual() - whole.residual())[i] / np.sqrt(problem.weights[i])
        assert 1 - change / 1e-5 == pytest.approx(leverage[i], abs=1e-4)


def image(side=10):
    n = side**2
    y = 2.0 * (np.arange(n) < n / 2) + np.random.default_rng(0).normal(size=n)
    block = Block(
        np.ones((n, 1)), np.arange(n, dtype=np.int32), Graph.lattice(side, side)._topology
    )
    return Problem(y, np.ones(n), np.zeros(n), np.zeros((n, 0)), (block,))


def test_an_undefined_point_is_noted_and_never_picked():
    table = pd.DataFrame(fit(image(), criterion="alocv", grid=[50, 3, 0.01]).tuning)
    assert table["alocv"].isna().iloc[-1]
    assert (table["note"].str.contains("leverage 1") == table["alocv"].isna()).all()
    assert table["chosen"].idxmax() == table["alocv"].idxmin()
    labels = [text.get_text() for text in tuning_curve(table).axes[0].get_legend().get_texts()]
    assert any("leverage 1" in label for label in labels)
    with pytest.raises(InputError, match="undefined at every"):
        fit(image(), criterion="alocv", grid=[0.01])


def test_an_island_does_not_make_alocv_undefined():
    problem = image()
    edges = problem.blocks[0].graph.edges
    block = replace(problem.blocks[0], graph=graph(100, edges[edges[:, 1] < 99]))
    with pytest.warns(SpfuseWarning, match="leaves out 1 rows"):
        outcome = fit(replace(problem, blocks=(block,)), criterion="alocv")
    assert outcome.shrunken.df > 2


@pytest.mark.parametrize("criterion", ["alocv", "gcv", "cv", "spatial", "aic", "bic"])
def test_every_criterion_finds_the_border_and_obeys_the_cap(criterion):
    found = fit(image(), criterion=criterion).shrunken
    assert np.mean((found.values[0][:, 0] - 2.0 * (np.arange(100) < 50)) ** 2) < 0.5
    assert found.df <= 50
    assert fit(image(), criterion=criterion, max_df=3).shrunken.df <= 3


@pytest.mark.parametrize("terms", [["centred"], ["local_levels"], ["trend"], ["steps"]])
def test_spatial_folds_work_with_every_term(terms):
    error = fit(panel(terms), criterion="spatial", folds=3, alpha=0.5).tuning["spatial_mse"]
    assert np.isfinite(error).all()


def test_spatial_folds_are_balanced_and_compact():
    grid = Graph.lattice(30, 30)._topology
    coords = np.column_stack(np.divmod(np.arange(900), 30)).astype(float)
    u, v = grid.edges.T
    for fold in (
        criteria.graph_folds(grid, np.arange(900), 5, 0),
        criteria.coordinate_folds(coords, 5, 0),
    ):
        assert np.bincount(fold).min() > 120
        assert np.mean(fold[u] == fold[v]) > 0.75


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 1.5},
        {"alpha": []},
        {"grid": [1, -1]},
        {"grid": [1], "lam": 1},
        {"max_df": 0},
        {"max_df": 0.5},
        {"time_lam": "big"},
        {"time_lam": [1, 2]},
        {"per_period": True},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(panel(["local", "trend"]), **options)
