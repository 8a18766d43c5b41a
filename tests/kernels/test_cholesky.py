"""The sparse factorisation behind the fused lasso's Newton steps, beside dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from spfuse._kernels.cholesky import factor, minimum_degree, substitute
from spfuse._methods.lasso.kernels.descent import contract
from spfuse._methods.lasso.solver.stacked import as_csr, indicators


def random_gram(size, per_row, seed):
    """A singular Gram matrix, with one full row and one empty one if it has room."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(size, size)) * (rng.random((size, size)) < per_row / size)
    design[:, 0], design[:, 1:2] = 1.0, 0.0
    return sparse.csr_matrix(design.T @ design)


@pytest.mark.parametrize(("size", "per_row"), [(1, 1), (2, 2), (30, 2), (30, 30), (400, 3)])
def test_solves_a_damped_system(size, per_row):
    gram, rng = random_gram(size, per_row, size), np.random.default_rng(0)
    matrix, damping, target = as_csr(gram), rng.uniform(0.1, 1, size), rng.normal(size=size)
    order = minimum_degree(matrix.start, matrix.column)
    assert sorted(order) == list(range(size))
    found = substitute(*factor(matrix, damping, order), order, target)
    expected = np.linalg.solve(gram.toarray() + np.diag(damping), target)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_grid_fills_about_as_little_as_in_superlu():
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (40, 40))
    grid = sparse.kronsum(line, line, "csc")
    matrix = as_csr(grid)
    upper, _ = factor(matrix, np.zeros(1600), minimum_degree(matrix.start, matrix.column))
    assert len(upper.entry) < 1.2 * splu(grid, "MMD_AT_PLUS_A", 0.0).L.nnz


def test_a_pattern_that_is_not_symmetric_still_gets_an_order():
    matrix = as_csr(sparse.random(200, 200, 0.02, random_state=0) + sparse.identity(200))
    assert sorted(minimum_degree(matrix.start, matrix.column)) == list(range(200))


def test_contracting_sums_rows_and_columns():
    gram = random_gram(60, 3, 1)
    label = np.random.default_rng(2).permutation(60).astype(np.int32) % 17
    found = contract(as_csr(gram), label, 17, 1)
    expected = (indicators(label).T @ gram @ indicators(label)).toarray()
    expected[0] = expected[:, 0] = 0.0
    np.testing.assert_allclose(sparse.csr_matrix(found[::-1], (17, 17)).toarray(), expected)
    assert list(found.column[found.start[:-1]]) == list(range(17))
