"""The adaptive tree, against its optimality conditions, dense algebra and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import spfuse as sf
from spfuse._core.topology import Topology
from spfuse._kernels.trees import spanning_forest, subtree_sums
from spfuse._methods.adaptive_tree import gist
from spfuse._methods.adaptive_tree.kernels import mcp, mcp_share, path_sums
from spfuse.metrics import adjusted_rand, change_point_f1
from spfuse.simulate import count_panel

QUICK = settings(max_examples=40, deadline=None, derandomize=True)
TWO = count_panel()


def model(sim=TWO, data=None, formula=None, **options):
    defaults = {"site": "site", "graph": sim.graph, "family": "poisson", "exposure": "population"}
    return sf.fuse(formula or sim.formula, sim.data if data is None else data, **defaults | options)


def ari(sim, result):
    return adjusted_rand(sim.truth["Intercept"], result.regions["Intercept"])


@QUICK
@given(st.integers(1, 30), st.integers(0, 10**6))
def test_tree_sums_invert_the_incidence_matrix(n, seed):
    rng = np.random.default_rng(seed)
    name = rng.permutation(n)
    pairs = [sorted(name[[rng.integers(v), v]]) for v in range(1, n) if rng.random() < 0.85]
    edges = np.array(pairs, np.int32).reshape(-1, 2)
    start, head, sister, _ = Topology(n, edges, np.ones(len(edges))).arcs
    order, up = spanning_forest(start, head, sister)
    incidence, child = np.eye(n), np.flatnonzero(up >= 0)
    incidence[child, head[up[child]]] = -1
    v = rng.standard_normal(n)
    assert np.allclose(path_sums(order, up, head, v), np.linalg.solve(incidence, v))
    assert np.allclose(subtree_sums(order, up, head, v), np.linalg.solve(incidence.T, v))


@QUICK
@given(st.floats(0.01, 5), st.floats(0, 2), st.floats(1.1, 5), st.floats(0.01, 5))
def test_the_proximal_map_is_the_global_minimum(norm, lam, gamma, step):
    t = np.r_[np.linspace(0, norm, 2001), norm * mcp_share(norm, lam, gamma, step)]
    penalty = np.where(t <= gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2)
    cost = step * (t - norm) ** 2 / 2 + penalty
    assert cost[-1] <= cost.min() + 1e-12
    assert mcp(t[-1], lam, gamma) == pytest.approx(penalty[-1])


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(("lam", "time_lam"), [(0.08, 0.06), (0.3, 0.2)])
def test_lemma_1_holds_in_the_papers_own_coordinates(adaptive, lam, time_lam):
    sim = count_panel(layout="random", clusters=5, setting=2, seed=3)
    result = model(sim).fit(sf.AdaptiveTree(lam, time_lam, adaptive=adaptive, tol=1e-7))
    data, n, tree = sim.data, len(sim.data), result.trees.query("column == 'x'")
    H = np.vstack([np.full(100, 0.1), np.eye(100)[tree["source"]] - np.eye(100)[tree["target"]]])
    x = np.column_stack([np.ones(n), data["x"]])
    X = np.linalg.inv(H)[data["site"]][:, :, None] * x[:, None, :]
    M = (data["time"].to_numpy()[:, None] >= np.arange(2, 26))[:, :, None] * 1.0
    mean, beta = result.fittedvalues.to_numpy(), result.local_params.to_numpy()
    rest = np.log(mean / data["population"]) - result.params["z"] * data["z"]
    xi = np.diff((rest - (x * beta[data["site"]]).sum(axis=1))[:25])[:, None]
    residual = (sim.y - mean) / n

    assert result.converged
    assert np.abs(residual @ np.column_stack([data["z"], X[:, 0]])).max() < 1e-7  # (21), (22)
    for columns, step, level in [(X[:, 1:], H[1:] @ beta, lam), (M, xi, time_lam)]:
        score, norm = np.einsum("i,iej->ej", residual, columns), np.linalg.norm(step, axis=1)
        free = norm > 1e-10
        slope = np.maximum(level - norm[free] / 3, 0)
        assert free.any()
        assert np.allclose(score[free], (slope / norm[free])[:, None] * step[free], atol=1e-7)
        assert np.linalg.norm(score[~free], axis=1).max() < level  # (25), (26)
        # (29) and (30) ask more than a minimum needs: the penalty bends only along each step.
        active = columns[:, free].reshape(n, -1)
        along = np.eye(free.sum())[:, :, None] * (
            step[free] / norm[free, None] * (slope > 0)[:, None]
        )
        along = along.reshape(free.sum(), -1)
        assert np.linalg.eigvalsh(active.T * mean @ active / n - along.T @ along / 3).min() > 0


@pytest.mark.parametrize("layout", ["lattice", "random"])
def test_rebuilding_the_tree_mends_the_clusters(layout):
    sim = count_panel(layout=layout, clusters=5)
    result, fixed = model(sim).fit("adaptive_tree"), model(sim).fit(sf.AdaptiveTree(adaptive=False))
    assert ari(sim, result) > 0.95 > ari(sim, fixed)
    assert result.change_points == fixed.change_points == {"time": [5, 15]}
    assert result.tuning.query("chosen")["penalty"].tolist() == ["time_lam", "lam"]


def test_the_estimate_its_errors_and_its_bic_are_the_oracles():
    result, data = model().fit("adaptive_tree"), TWO.data
    groups = np.eye(2)[result.regions["Intercept"].to_numpy()[data["site"]]]
    exog = np.column_stack([data["z"], groups, data["time"] >= 11])
    glm = sm.GLM(TWO.y, exog, sm.families.Poisson(), exposure=data["population"]).fit(tol=1e-12)
    names = ["z", "Intercept[0]", "Intercept[1]", "time[11]"]
    assert np.allclose(result.params[names], glm.params, atol=1e-6)
    assert np.allclose(result.bse[names], glm.bse, rtol=1e-5)
    bic = glm.deviance / result._estimate.outcome.family.dispersion + np.log(119) * np.log(2000) * 3
    assert result.tuning.query("chosen")["bic"].iloc[-1] == pytest.approx(bic)
    assert "one over the number of rows" not in str(result.summary())
    assert pickle.loads(pickle.dumps(result)).params.equals(result.params)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_overdispersion_invents_nothing(family):
    result = model(count_panel(clusters=1, layout="random"), family=family).fit("adaptive_tree")
    assert result.regions["x"].nunique() == 1
    assert result.change_points == {"time": []}
    if family == "poisson":
        assert result._estimate.outcome.family.dispersion == pytest.approx(3, rel=0.15)


def test_binomial_and_gaussian_responses():
    rng, data = np.random.default_rng(0), TWO.data.copy()
    eta = 3 * (TWO.truth["Intercept"].to_numpy()[data["site"]] + 7.25) - (data["time"] >= 11)
    data["normal"] = eta + rng.standard_normal(len(data))
    data["won"] = rng.random(len(data)) < 1 / (1 + np.exp(-2 * eta - 1))
    for response, family in [("normal", "gaussian"), ("won", "binomial")]:
        formula = f"I(1.0 * {response}) ~ regimes(1) + steps(time)"
        result = model(data=data, formula=formula, family=family, exposure=None).fit(
            "adaptive_tree"
        )
        assert ari(TWO, result) > 0.9
        assert result.change_points == {"time": [11]}
        assert (result.tuning.query("penalty == 'time_lam'")["regions"] == 100).all()


def test_either_marker_may_be_absent():
    shared, own = (
        model(formula=f"y ~ z + C(time) + {marker}(1)").fit("adaptive_tree")
        for marker in ("regimes", "local")
    )
    assert ari(TWO, shared) == 1
    assert shared.local_params.equals(own.local_params)
    assert model(formula="y ~ z + steps(time)").fit("adaptive_tree").change_points == {"time": [11]}


def test_one_row_at_each_site():
    counts = np.random.default_rng(0).poisson(5e5 * np.exp(TWO.truth["Intercept"]))
    data = pd.DataFrame({"site": range(100), "y": counts, "population": 5e5})
    result = model(data=data, formula="y ~ local(1)").fit("adaptive_tree")
    assert ari(TWO, result) > 0.9
    assert result._estimate.outcome.family.dispersion < 2


def test_units_row_order_and_threads_change_nothing():
    sim = count_panel(clusters=5, setting=2)
    other = sim.data.sample(frac=1, random_state=0).eval("x = 1000 * x").eval("z = z / 1000")
    one, two = model(sim).fit("adaptive_tree"), model(sim, other).fit("adaptive_tree", n_jobs=2)
    assert one.regions.equals(two.regions)
    assert np.allclose(one.local_params, two.local_params * [1, 1000], atol=1e-5)


def test_gaps_and_sites_without_rows_or_cases():
    data = TWO.data.sample(frac=0.8, random_state=0).query("site not in (0, 11, 44) and time != 4")
    data = data.assign(
        y=data["y"].where(data["site"] != 88, 0),
        population=data["population"].where(data["site"] != 88, 50.0),
    )
    result = model(data=data).fit("adaptive_tree")
    assert result.converged
    assert ari(TWO, result) == 1
    assert result.change_points == {"time": [11]}


def test_a_large_site_without_cases_stays_finite():
    data = TWO.data.assign(y=TWO.data["y"].where(TWO.data["site"] != 99, 0))
    with pytest.warns(sf.SpfuseWarning, match="No finite estimate"):
        result = model(data=data).fit("adaptive_tree")
    assert result.converged
    assert result.regions["Intercept"].nunique() == 3
    assert -100 < result.local_params.loc[99, "Intercept"] < -10


def test_a_disconnected_graph_gets_a_forest():
    edges = TWO.graph._topology.edges
    graph = sf.Graph.from_edges(edges[(edges < 50).sum(axis=1) != 1])
    result = model(graph=graph).fit("adaptive_tree")
    assert len(result.trees) == 98
    truth = TWO.truth["Intercept"] + (TWO.truth.index < 50)
    assert adjusted_rand(truth, result.regions["Intercept"]) == 1


def test_stopping_early_is_reported():
    with pytest.warns(sf.ConvergenceWarning, match="max_iter=2"):
        assert not model().fit(sf.AdaptiveTree(0.05, 0.05, max_iter=2)).converged


def test_returning_to_python_between_iterations_keeps_the_fit(monkeypatch):
    whole = model().fit(sf.AdaptiveTree(0.07, 0.07))
    monkeypatch.setattr(gist, "_CELLS_PER_CALL", 1)
    assert np.allclose(model().fit(sf.AdaptiveTree(0.07, 0.07)).params, whole.params, atol=1e-5)


@pytest.mark.parametrize("terms", ["local(1 + x)", "regimes(1) + trend(time)", "levels(time)"])
def test_other_formulas_are_sent_elsewhere(terms):
    with pytest.raises(sf.InputError, match="method='search'"):
        model(formula=f"y ~ {terms}").fit("adaptive_tree")


def test_candidates_that_are_passed_over_have_a_note():
    sim = sf.simulate.grid_clusters()
    alone = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph)
    result = alone.fit(sf.AdaptiveTree([1e-4, 0.02, 0.1]))
    crowded = result.tuning["df"] > len(sim.data) / 2
    assert crowded.any() and not result.tuning["chosen"][crowded].any()
    assert (result.tuning["note"].str.contains("above the cap of 50") == crowded).all()


def test_a_lam_needs_its_term():
    with pytest.raises(sf.InputError, match="time_lam is for steps"):
        model(formula="y ~ local(1)").fit(sf.AdaptiveTree(time_lam=1))


@pytest.mark.parametrize(
    ("name", "value"),
    [("lam", -1), ("time_lam", []), ("gamma", 0), ("tol", 0), ("adaptive", "no"), ("max_iter", 0)],
)
def test_bad_options(name, value):
    with pytest.raises(sf.InputError, match=name):
        sf.AdaptiveTree(**{name: value})


@pytest.mark.parametrize("layout", ["lattice", "random"])
@pytest.mark.parametrize(("clusters", "setting"), [(1, 1), (2, 1), (5, 1), (5, 2)])
def test_the_designs_are_what_they_state(layout, clusters, setting):
    sim = count_panel(layout=layout, clusters=clusters, setting=setting, seed=1)
    assert sim.graph._topology.regions(sim.truth.to_numpy()).max() + 1 == clusters
    data, beta = sim.data, sim.truth.reindex(columns=["Intercept", "x"], fill_value=0.0)
    beta, time = beta.to_numpy()[data["site"]], data["time"]
    effect = {1: 0, 2: -0.5 * (time > 10), 5: -0.5 * (time >= 5) - 0.3 * (time >= 15)}[clusters]
    mean = data["population"] * np.exp(data["z"] / 2 + beta[:, 0] + beta[:, 1] * data["x"] + effect)
    assert np.mean((sim.y - mean) ** 2 / mean) == pytest.approx(3 if clusters == 1 else 1, rel=0.12)


@pytest.mark.parametrize(
    "bad", [{"layout": "x"}, {"clusters": 3}, {"setting": 2}, {"dispersion": 0}]
)
def test_bad_designs(bad):
    with pytest.raises(sf.InputError, match=next(iter(bad))):
        count_panel(**bad)


def test_change_point_f1():
    assert change_point_f1([5, 15], [15, 6, 7]) == pytest.approx(2 / (3 + 2))
    assert (change_point_f1([], []), change_point_f1([], [3])) == (1, 0)
    dates = pd.to_datetime(["2020-01-01", "2021-01-01"])
    assert change_point_f1(dates.to_numpy(), list(dates)) == 1
    with pytest.raises(sf.InputError, match="list of periods"):
        change_point_f1([5], {"time": [5]})
