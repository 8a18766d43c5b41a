"""The solver behind RSCC: its proximal map, and its certificate."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spfuse._methods.trees.chains import Chains, orthonormal_rows, solve
from spfuse._methods.trees.kernels import fuse


@settings(deadline=None, max_examples=150)
@given(st.integers(1, 60), st.floats(-2, 3), st.integers(0, 10_000), st.booleans())
def test_the_proximal_map_is_optimal_from_any_guess(n, power, seed, tied):
    rng = np.random.default_rng(seed)
    target = rng.normal(size=n) + np.cumsum(rng.normal(size=n))
    target = target.round() if tied else target
    capacity = 10.0**power * rng.choice([0.0, 0.5, 1.0, 1.0, 1e12], n)
    fused = np.cumsum(rng.normal(size=n) * (rng.random(n) < rng.random()))

    norm = fuse(target, capacity, fused)

    flow, step = np.cumsum(fused - target), np.diff(fused)
    assert norm == pytest.approx(np.linalg.norm(fused))
    assert abs(flow[-1]) < 1e-9 and (np.abs(flow) <= capacity + 1e-9).all()
    pushed = np.sign(step) * capacity[:-1]
    np.testing.assert_allclose(flow[:-1][step != 0], pushed[step != 0], atol=1e-9)


@pytest.mark.parametrize("rows", [30, 200])
@pytest.mark.parametrize(("lam", "lam_group"), [(1.0, 2.0), (1e-3, 1e-3), (1e-3, 0.0), (0.0, 0.3)])
def test_the_gap_bounds_the_distance_from_cvxpys_minimum(rows, lam, lam_group):
    rng, p, size = np.random.default_rng(0), 6, 30
    x, node = rng.normal(size=(p, rows)), rng.integers(size, size=rows).astype(np.int32)
    target = 2 * x[0] * (node < 12) - x[1] + rng.normal(0, 0.3, rows)
    order = np.array([rng.permutation(size) for _ in range(p)], np.int32)
    weight = rng.uniform(0.5, 2, (p, size)) * (np.arange(size) < size - 1)
    basis = orthonormal_rows(rng.normal(size=(2, rows)))
    chains = Chains(x, target, basis, node, order, weight, rng.uniform(0.5, 2, p))

    b, level = cp.Variable((p, size)), cp.Variable(2)
    fit = basis.T @ level + sum(cp.multiply(x[j], b[j][node]) for j in range(p))
    fusion = sum(weight[j, :-1] @ cp.abs(cp.diff(b[j][order[j]])) for j in range(p))
    penalty = lam * fusion + lam_group * chains.group @ cp.norm(b, axis=1)
    least = cp.Problem(cp.Minimize(cp.sum_squares(target - fit) / 2 + penalty)).solve(cp.CLARABEL)

    for tolerance in (1e-1, 1e-8):
        found = solve(chains, lam, lam_group, np.zeros((p, size)), tolerance, 60_000)
        assert found.converged
        assert found.objective - found.gap - 1e-6 <= least <= found.objective + 1e-6


def test_iterating_past_the_limit_of_precision_does_no_harm():
    rng, p, size, rows = np.random.default_rng(0), 4, 12, 24
    root = np.exp(rng.normal(size=rows))
    x, node = rng.normal(size=(p, rows)) * root, np.arange(rows, dtype=np.int32) // 2
    order = np.tile(np.arange(size, dtype=np.int32), (p, 1))
    weight, basis = 1.0 * (order < size - 1), orthonormal_rows(root[None] / np.linalg.norm(root))
    chains = Chains(x, root * rng.normal(size=rows), basis, node, order, weight, np.ones(p))
    found = solve(chains, 1e-3, 0.0, np.zeros((p, size)), -1.0, 20_000)  # it can never stop early
    assert found.gap <= 1e-9 * found.objective
