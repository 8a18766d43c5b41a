"""Factor a sparse symmetric matrix as L·D·Lᵀ, in an order that keeps L sparse.

The lasso's Newton steps use this in place of SuperLU, as it runs inside compiled code and keeps its
order of elimination as groups join. With a line search that does not hold the GIL, that about
halved the time of a tuned fit. Systems that are solved from Python go to `factor.Factor`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spfuse._kernels.jit import kernel, leaf
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

_DENSE = 5.0  # times the root of the size: a longer row is left to the end, and out of the count
_ROW = -1  # the size of a row that is not yet eliminated


class Csr(NamedTuple):
    """A sparse matrix, row by row."""

    start: Ints
    column: Ints
    entry: Floats


@kernel
def minimum_degree(start: Ints, column: Ints) -> Ints:
    """An order of elimination: always a row with about the fewest entries that are left.

    An eliminated row becomes the clique of its neighbours, and takes in the cliques that it was
    part of. Degrees are only bounded from above, as in approximate minimum degree.
    """
    n = len(start) - 1
    order = np.zeros(n, np.int32)
    link, end = column.copy(), start[1:].copy()  # each row's neighbours: rows and cliques
    member, first = np.zeros(len(column) + n, np.int32), np.zeros(n, np.int64)  # of the cliques
    size, outside = np.zeros(n, np.int32), np.zeros(n, np.int32)
    stamp = np.zeros(n, np.int32)
    # A ring of the rows of each degree d, which passes through the entry n + d.
    after, before = np.zeros(2 * n + 1, np.int32), np.zeros(2 * n + 1, np.int32)
    for u in range(2 * n + 1):
        after[u] = before[u] = u
    left = n
    for u in range(n):
        if end[u] - start[u] > 16 + _DENSE * np.sqrt(n):
            left -= 1
            order[left] = u
        else:
            size[u] = _ROW
            _move(after, before, u, n + end[u] - start[u])

    done = used = least = 0
    while done < left:
        while after[n + least] >= n:
            least += 1
        pivot = int64(after[n + least])
        _move(after, before, pivot, pivot)
        order[done], size[pivot] = pivot, 0
        done += 1
        now = done
        if used + n > len(member):
            larger = np.zeros(2 * len(member), np.int32)
            for k in range(used):
                larger[k] = member[k]
            member = larger

        # The new clique: the pivot's neighbours, and the members of its cliques.
        first[pivot] = top = used
        for k in range(start[pivot], end[pivot]):
            v = link[k]
            for j in range(abs(size[v])):
                u = v if size[v] == _ROW else member[first[v] + j]
                if size[u] == _ROW and stamp[u] != now:
                    stamp[u], member[top] = now, u
                    top += 1
            size[v] = min(size[v], 0)

        # How much of each other clique lies outside it.
        for j in range(used, top):
            for k in range(start[member[j]], end[member[j]]):
                v = link[k]
                if size[v] > 0:
                    outside[v] = (outside[v] if stamp[v] == now else size[v]) - 1
                    stamp[v] = now

        # Drop the links that it covers. A row that has no others can go at once, with no fill.
        width = top - used
        for j in range(used, top):
            u = int64(member[j])
            kept, degree = start[u], 0
            for k in range(start[u], end[u]):
                v = link[k]
                beyond = outside[v] if size[v] > 0 else int(size[v] == _ROW and stamp[v] != now)
                if beyond > 0:
                    link[kept] = v
                    kept, degree = kept + 1, degree + beyond
                elif size[v] > 0:
                    size[v] = 0
            if degree == 0:
                _move(after, before, u, u)
                order[done], size[u] = u, 0
                done += 1
            else:
                kept = min(kept, start[u + 1] - 1)  # rounding can leave a zero on one side only
                link[kept], end[u], member[used] = pivot, kept + 1, u
                used += 1
                degree = min(degree + width, n)
                _move(after, before, u, n + degree)
                least = min(least, degree)
        size[pivot] = used - first[pivot]
    return order


@leaf
def _move(after: Ints, before: Ints, u: int, ring: int) -> None:
    """Take ``u`` out of its ring, and put it after ``ring``; alone if that is itself."""
    after[before[u]], before[after[u]] = after[u], before[u]
    after[u] = before[u] = u
    following = after[ring]
    after[u], before[u] = following, ring
    after[ring] = before[following] = u


@kernel
def factor(matrix: Csr, damping: Floats, order: Ints) -> tuple[Csr, Floats]:
    """Lᵀ without its unit diagonal, and D, for the matrix plus a positive diagonal, in ``order``.

    The matrix is positive semidefinite. Row k of L solves a triangular system, whose pattern is
    the paths up the elimination tree.
    """
    n, (start, column, entry) = len(order), matrix
    rank, parent = np.zeros(n, np.int32), np.zeros(n, np.int32)
    seen, path = np.zeros(n, np.int32), np.zeros(n, np.int32)
    first = np.zeros(n + 1, np.int32)
    for k in range(n):
        rank[order[k]] = k
    for k in range(n):
        seen[k] = k
        for a in range(start[order[k]], start[order[k] + 1]):
            j = rank[column[a]]
            while j < k and seen[j] != k:
                parent[j] = parent[j] or k
                seen[j] = k
                first[j + 1] += 1
                j = parent[j]
    for k in range(n):
        first[k + 1] += first[k]

    end, row = first.copy(), np.zeros(first[n], np.int32)
    lower, pivot = np.zeros(first[n], np.float64), np.zeros(n, np.float64)
    work = np.zeros(n, np.float64)
    for k in range(n):
        seen[k], top = k, n
        for a in range(start[order[k]], start[order[k] + 1]):
            j, depth = rank[column[a]], 0
            if j <= k:
                work[j] += entry[a]
            while j < k and seen[j] != k:
                seen[j], path[depth] = k, j
                j, depth = parent[j], depth + 1
            for d in range(depth - 1, -1, -1):
                top -= 1
                path[top] = path[d]
        left, work[k] = work[k], 0.0
        for t in range(top, n):
            j = path[t]
            amount, work[j] = work[j], 0.0
            # An unsigned index is not tested for counting from the end.
            for b in range(np.uint32(first[j]), np.uint32(end[j])):
                work[np.uint32(row[b])] -= lower[b] * amount
            row[end[j]], lower[end[j]] = k, amount / pivot[j]
            left -= lower[end[j]] * amount
            end[j] += 1
        pivot[k] = max(left, 0.0) + damping[order[k]]
    return Csr(first, row, lower), pivot


@kernel
def substitute(upper: Csr, pivot: Floats, order: Ints, target: Floats) -> Floats:
    """The solution of the system that `factor` was given, for one right-hand side."""
    n, (start, column, entry) = len(order), upper
    work, solution = np.zeros(n, np.float64), np.zeros(n, np.float64)
    for k in range(n):
        work[k] += target[order[k]]
        for a in range(start[k], start[k + 1]):
            work[column[a]] -= entry[a] * work[k]
    for k in range(n - 1, -1, -1):
        total = work[k] / pivot[k]
        for a in range(start[k], start[k + 1]):
            total -= entry[a] * work[column[a]]
        work[k] = solution[order[k]] = total
    return solution


@kernel
def substitute_many(upper: Csr, pivot: Floats, work: Floats) -> None:
    """As `substitute`, in place, for the columns of ``work``, whose rows are in the order."""
    start, column, entry = upper
    for k in range(len(pivot)):
        source = work[k]
        for a in range(start[k], start[k + 1]):
            target, amount = work[column[a]], entry[a]
            for j in range(len(source)):
                target[j] -= amount * source[j]
    for k in range(len(pivot) - 1, -1, -1):
        target = work[k]
        for j in range(len(target)):
            target[j] /= pivot[k]
        for a in range(start[k], start[k + 1]):
            source, amount = work[column[a]], entry[a]
            for j in range(len(target)):
                target[j] -= amount * source[j]


@kernel
def inverse_root(upper: Csr, pivot: Floats, work: Floats, transposed: bool) -> None:
    """Half of `substitute`, in place and in the order: L⁻ᵀ·D^(-1/2), or its transpose."""
    start, column, entry = upper
    if transposed:
        for k in range(len(pivot)):
            for a in range(start[k], start[k + 1]):
                work[column[a]] -= entry[a] * work[k]
            work[k] /= np.sqrt(pivot[k])
    else:
        for k in range(len(pivot) - 1, -1, -1):
            work[k] /= np.sqrt(pivot[k])
            for a in range(start[k], start[k + 1]):
                work[k] -= entry[a] * work[column[a]]


@kernel
def inverse_diagonal(upper: Csr, pivot: Floats) -> Floats:
    """The inverse's diagonal, in the order, by Takahashi's recurrence on the factor's pattern."""
    n, (start, column, entry) = len(pivot), upper
    diagonal, inverse = np.zeros(n, np.float64), np.zeros(len(entry), np.float64)
    place = np.full(n, -1, np.int64)
    for k in range(n - 1, -1, -1):
        for a in range(start[k], start[k + 1]):
            place[column[a]] = a
        for a in range(start[k], start[k + 1]):
            i = column[a]
            total = diagonal[i] * entry[a]
            for b in range(start[i], start[i + 1]):
                c = place[column[b]]
                if c >= 0:
                    inverse[c] -= inverse[b] * entry[a]
                    total += inverse[b] * entry[c]
            inverse[a] -= total
        diagonal[k] = 1 / pivot[k]
        for a in range(start[k], start[k + 1]):
            diagonal[k] -= entry[a] * inverse[a]
            place[column[a]] = -1
    return diagonal
