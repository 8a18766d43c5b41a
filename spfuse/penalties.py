"""Penalty matrices for `spfuse.genlasso` and `spfuse.genridge`, as SciPy sparse arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spfuse._errors import InputError, first_few
from spfuse._genlasso.inputs import read_matrix
from spfuse._genlasso.signal import read_series
from spfuse._graph.convert import as_graph
from spfuse._linalg.splines import difference_operator
from spfuse._util.options import non_negative, whole_number

__all__ = ["chain", "graph", "grid", "haar", "levels", "outliers", "sparse_fused", "trend"]


def __dir__() -> list[str]:
    return __all__


def chain(n: int) -> sparse.csr_array:
    """Return the differences of successive coefficients.

    Parameters
    ----------
    n : int
        The number of coefficients.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape (n - 1, n).

    Examples
    --------
    >>> chain(3).toarray()
    array([[-1.,  1.,  0.],
           [ 0., -1.,  1.]])
    """
    return grid(whole_number(n, "n"))


def grid(*shape: int) -> sparse.csr_array:
    """Return the differences of adjacent cells in a grid of any dimension.

    Parameters
    ----------
    *shape : int
        The length of each axis, as in ``grid(30, 40)`` or ``grid(*image.shape)``. Cells are in the
        order of ``image.ravel()``. The rows hold the differences along each axis in turn.

    Returns
    -------
    scipy.sparse.csr_array
        A row for each pair of adjacent cells, and a column for each cell.
    """
    if not shape:
        raise InputError("grid needs the length of each axis, as in grid(30, 40).")
    lengths = [whole_number(length, "The length of an axis") for length in shape]
    cell = np.arange(np.prod(lengths)).reshape(lengths)
    first, second = (
        np.concatenate([np.delete(cell, end, axis).ravel() for axis in range(cell.ndim)])
        for end in (-1, 0)
    )
    return _differences(first, second, cell.size)


def graph(graph: Any) -> sparse.csr_array:
    """Return the difference across each edge, times the edge's weight.

    Parameters
    ----------
    graph : Graph
        Or anything else that ``fuse`` takes as a graph. The columns follow ``graph.ids``, and
        the rows follow ``graph.edges``.

    Returns
    -------
    scipy.sparse.csr_array
        A row for each edge, and a column for each node.
    """
    topology = as_graph(graph)._topology
    first, second = topology.edges.T
    return _differences(first, second, topology.n_nodes, topology.weight)


def trend(n: int, order: int = 1, *, x: ArrayLike | None = None) -> sparse.csr_array:
    """Return the differences that are zero on polynomials of degree ``order``.

    Parameters
    ----------
    n : int
        The number of coefficients.
    order : int, default 1
        0 for steps, 1 for straight pieces, 2 for parabolas, and so on.
    x : array_like, optional
        The n distinct positions, by default one apart. Columns follow ``x``, sorted or not.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape (n - order - 1, n).

    See Also
    --------
    spfuse.trend_filter : Solves with this penalty at one ``lam``, and pools repeated positions.

    Examples
    --------
    >>> trend(4).toarray()
    array([[ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.]])
    """
    n, order = whole_number(n, "n"), whole_number(order, "order", least=0)
    if n <= order:
        raise InputError(f"A trend of order {order} needs n above {order}, but n is {n}.")
    given = np.arange(n, dtype=np.float64) if x is None else read_series(x, "x", n)
    position, place, count = np.unique(given, return_inverse=True, return_counts=True)
    if len(position) < n:
        raise InputError(
            f"x repeats {first_few(position[count > 1])}. Give each position one coefficient, "
            "or use trend_filter, which pools repeats."
        )
    return sparse.csr_array(difference_operator(position, order)[:, place])


def sparse_fused(D: Any, sparsity: float = 1.0) -> sparse.csr_array:
    """Return ``D`` above ``sparsity`` times the identity, which also pulls coefficients to zero.

    Parameters
    ----------
    D : array_like or sparse matrix
        Any penalty matrix, such as ``chain(n)`` or ``graph(g)``.
    sparsity : float, default 1
        The penalty on each coefficient, as a multiple of ``lam``. At 0, no rows are added.

    Returns
    -------
    scipy.sparse.csr_array
        The rows of ``D``, and then one for each coefficient.
    """
    non_negative(sparsity, "sparsity")
    fused = read_matrix(D, "D")
    if sparsity == 0:
        return fused
    return sparse.csr_array(sparse.vstack([fused, sparsity * sparse.identity(fused.shape[1])]))


def haar(n: int, *, mean: bool = False) -> sparse.csr_array:
    """Return the n - 1 orthonormal Haar wavelets on n points, from coarse to fine.

    Each row contrasts the two halves of a stretch. Where a stretch has an odd length, its first
    half is the longer, so any n works, and a power of two gives the usual wavelets.

    Parameters
    ----------
    n : int
        The length of the signal.
    mean : bool, default False
        Put the constant first, so that the matrix is orthogonal and the mean is penalised too.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape (n - 1, n), or (n, n) with the mean.
    """
    n = whole_number(n, "n")
    blocks = [sparse.csr_array(np.full((int(bool(mean)), n), n**-0.5))]
    start, size = np.array([0]), np.array([n])
    while (size > 1).any():
        start, size = start[size > 1], size[size > 1]
        left, right = size - size // 2, size // 2
        row = np.repeat(np.arange(len(size)), size)
        offset = np.arange(size.sum()) - (np.cumsum(size) - size)[row]
        height = np.where(offset < left[row], -1 / left[row], 1 / right[row])
        height *= np.sqrt(left * right / size)[row]
        blocks.append(sparse.csr_array((height, (row, start[row] + offset)), (len(size), n)))
        start, size = np.ravel([start, start + left], "F"), np.ravel([left, right], "F")
    return sparse.csr_array(sparse.vstack(blocks))


def outliers(X: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the design ``[I X]`` and the penalty ``[I 0]`` that give each row its own shift.

    The first n coefficients are the shifts, and the rows whose shift is not zero are outliers.
    The others are the coefficients of ``X``, as in Huber's regression with threshold ``lam``.

    Parameters
    ----------
    X : array_like or sparse matrix
        The (n, p) design. Include a column of ones for an intercept.

    Returns
    -------
    design : scipy.sparse.csr_array
        ``[I X]``, of shape (n, n + p).
    penalty : scipy.sparse.csr_array
        ``[I 0]``, of the same shape.
    """
    design = read_matrix(X, "X")
    n, p = design.shape
    augmented = sparse.hstack([sparse.identity(n), design])
    return sparse.csr_array(augmented), sparse.csr_array(sparse.eye(n, n + p))


def levels(n: int, *, ordered: bool = False, baseline: bool = True) -> sparse.csr_array:
    """Return the differences between the levels of a categorical variable.

    See Gertheiss and Tutz, "Sparse modeling of categorial explanatory variables".

    Parameters
    ----------
    n : int
        The number of levels, the first included.
    ordered : bool, default False
        Link each level to the next only, in n - 1 rows. By default all pairs are linked.
    baseline : bool, default True
        The first level is fixed at zero and has no column, as with n - 1 dummy variables. Its
        rows come first, and penalise single coefficients. If False, there are n columns.

    Returns
    -------
    scipy.sparse.csr_array
        A row for each linked pair of levels.
    """
    n = whole_number(n, "n", least=2)
    first, second = np.triu_indices(n, 1)
    differences = chain(n) if ordered else _differences(first, second, n)
    return differences[:, 1:] if baseline else differences


def _differences(
    first: np.ndarray, second: np.ndarray, n: int, weight: np.ndarray | None = None
) -> sparse.csr_array:
    """A row ``weight * (b[second] - b[first])`` for each pair."""
    m = len(first)
    entries = np.outer(np.ones(m) if weight is None else weight, [-1.0, 1.0]).ravel()
    columns = np.column_stack([first, second]).ravel()
    return sparse.csr_array((entries, columns, 2 * np.arange(m + 1)), (m, n))
