"""Minimise the fused lasso over the values of groups of nodes, joining the groups that meet.

Group 0 is pinned: its value is fixed at zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spfuse._kernels.adjacency import find_root
from spfuse._kernels.cholesky import Csr, factor, minimum_degree, substitute
from spfuse._kernels.jit import kernel, leaf
from spfuse._kernels.scalars import int64
from spfuse._util.arrays import Floats, Ints

_OVERSHOOT = 1 + 1e-9  # so that groups that meet at the very end of a step are joined
_STALE = 0.85  # the share of its groups that is left when an order of elimination is renewed


class Groups(NamedTuple):
    """The objective as a function of K groups' values."""

    value: Floats  # (K,)
    slope: Floats  # (K,) the gradient, penalty included
    damping: Floats  # (K,)
    gram: Csr  # (K, K)
    above: Csr  # (K, K), with an entry where the row's group lies above its neighbour


@kernel
def contract(matrix: Csr, label: Ints, n_groups: int, first: int) -> Csr:
    """Sum the rows and the columns of a square matrix over the groups that ``label`` gives.

    Each row of the result begins with its diagonal entry. Groups before ``first`` are emptied.
    """
    start, column, entry = matrix
    member = np.zeros(n_groups, np.int32)  # linked lists of nodes, counted from 1
    next_member = np.zeros(len(label), np.int32)
    for u in range(len(label)):
        next_member[u] = member[label[u]]
        member[label[u]] = u + 1

    new_start = np.zeros(n_groups + 1, np.int32)
    new_column = np.zeros(len(column) + n_groups, np.int32)
    new_entry = np.zeros(len(column) + n_groups, np.float64)
    place = np.zeros(n_groups, np.int32)  # of a column in the last row that had it, from 1
    size = 0
    for g in range(n_groups):
        row = size
        place[g], new_column[size] = size + 1, g
        size += 1
        u = member[g] - 1 if g >= first else -1
        while u >= 0:
            for k in range(np.uint32(start[u]), np.uint32(start[u + 1])):
                h = np.uint32(label[np.uint32(column[k])])
                if h < first or entry[k] == 0:
                    continue
                # Whether the column is new cannot be predicted, so nothing branches on it.
                is_new = place[h] <= row
                size += is_new
                place[h] = size if is_new else place[h]
                at = np.uint32(place[h] - 1)
                new_column[at] = h
                new_entry[at] += entry[k]
            u = next_member[u] - 1
        new_start[g + 1] = size
    return Csr(new_start, new_column[:size], new_entry[:size])


@kernel
def join(groups: Groups, label: Ints) -> Groups:
    """The problem once the groups with one ``label``, which share a value, are one."""
    count = int64(0)
    for g in label:
        count = max(count, g + 1)
    value, slope = np.zeros(count, np.float64), np.zeros(count, np.float64)
    damping = np.zeros(count, np.float64)
    for g in range(len(label)):
        value[label[g]] = groups.value[g]
        slope[label[g]] += groups.slope[g]
        damping[label[g]] += groups.damping[g]
    slope[0] = 0.0
    gram = contract(groups.gram, label, count, int64(1))
    return Groups(value, slope, damping, gram, contract(groups.above, label, count, int64(0)))


@kernel
def descend(nodes: Groups, first_label: Ints, just_split: bool) -> tuple[Floats, float]:
    """Join ``nodes`` by their labels, and take Newton steps until a whole one fits.

    Return the nodes' values and the objective's fall. A Newton step may close every split at once,
    so groups that have ``just_split`` first take a gradient step, which is sure to open them.
    """
    groups, group_of, order = join(nodes, first_label), first_label.copy(), np.zeros(0, np.int32)
    gain, ordered_at = 0.0, np.inf
    while True:
        count, gram = len(groups.value), groups.gram
        mass, step = np.zeros(count, np.float64), np.zeros(count, np.float64)
        for g in range(count):
            mass[g] = gram.entry[gram.start[g]] + groups.damping[g]
            step[g] = -groups.slope[g] * (1 / mass[g] if just_split else _OVERSHOOT)
        if not just_split:
            if count < _STALE * ordered_at:
                order, ordered_at = minimum_degree(gram.start, gram.column), count
            upper, pivot = factor(gram, groups.damping, order)
            step = substitute(upper, pivot, order, step)

        label, left, fall = _advance(groups, mass, step)
        gain += fall
        if left == count and not just_split:
            break
        groups, order, just_split = join(groups, label), _inherited(order, label, left), False
        for g in range(len(group_of)):
            group_of[g] = label[group_of[g]]

    value = np.zeros(len(group_of), np.float64)
    for g in range(len(group_of)):
        value[g] = groups.value[group_of[g]]
    return value, gain


@kernel
def _inherited(order: Ints, label: Ints, count: int) -> Ints:
    """An order of elimination in which joined groups take the place of the last of them."""
    new, placed = np.zeros(count, np.int32), np.zeros(count, np.int32)
    for k in range(len(order) - 1, -1, -1):
        g = label[order[k]]
        if not placed[g]:
            count -= 1
            new[count], placed[g] = g, 1
    return new


@kernel
def _advance(groups: Groups, mass: Floats, step: Floats) -> tuple[Ints, int, float]:
    """Move ``groups`` as far along ``step`` as pays.

    Return labels that those which met share, how many there are, and the objective's fall.
    """
    count, (origin, slope, _, gram, above) = len(step), groups
    n_pairs = len(above.column) - count
    upper, lower = np.zeros(n_pairs, np.int32), np.zeros(n_pairs, np.int32)
    meeting = np.zeros(n_pairs, np.float64)
    n_meeting = _list_meetings(above, origin, step, upper, lower, meeting)

    # Up to the first meeting the objective is quadratic along the step, so that far is safe.
    bend = np.zeros(count, np.float64)
    descent, curvature = _along(gram, slope, step, bend)
    safe = min(1.0, _OVERSHOOT * meeting[0]) if n_meeting else 1.0
    if curvature > 1.5 * descent > 0:
        safe = min(safe, descent / curvature)

    value, parent, weight = origin.copy(), np.zeros(count, np.int32), mass.copy()
    best_value, best_parent, best_bend = value.copy(), parent.copy(), bend.copy()
    length, best = 1.0, 0.0
    while True:
        for g in range(count):
            value[g], weight[g], parent[g] = origin[g] + length * step[g], mass[g], g
        _pool(value, weight, parent, upper, lower, n_meeting)
        for g in range(count):
            weight[g] = value[g] - origin[g]
        descent, curvature = _along(gram, slope, weight, bend)
        if best > 0 and descent - curvature / 2 <= best:
            break
        best = descent - curvature / 2
        value, best_value, bend, best_bend = best_value, value, best_bend, bend
        parent, best_parent = best_parent, parent
        if length <= safe:
            break
        earlier = 2 * n_meeting // 3
        length = max(min(length / 2, meeting[earlier - 1] if earlier else 1.0), safe)
        while n_meeting and meeting[n_meeting - 1] >= length:
            n_meeting -= 1

    left = 0
    for g in range(count):
        origin[g] = best_value[g]
        slope[g] += best_bend[g]
        is_root = best_parent[g] == g
        best_parent[g] = left if is_root else best_parent[best_parent[g]]
        left += is_root
    return best_parent, left, best


@leaf
def _list_meetings(
    above: Csr, value: Floats, step: Floats, upper: Ints, lower: Ints, meeting: Floats
) -> int:
    """List the neighbours: first, in order, those that meet within the step. Return how many."""
    count, last = 0, len(upper)
    for g in range(len(value)):
        for k in range(above.start[g] + 1, above.start[g + 1]):
            h = above.column[k]
            gap, closing = value[g] - value[h], step[h] - step[g]
            if gap < closing:
                upper[count], lower[count], meeting[count] = g, h, gap / closing
                count += 1
            else:
                last -= 1
                upper[last], lower[last] = g, h

    stride = count  # Shell's sort, which compiles much sooner than the library's
    while stride > 1:
        stride = max(stride * 3 // 11, 1)
        for k in range(stride, count):
            g, h, when = upper[k], lower[k], meeting[k]
            j, i = k, k - stride
            while i >= 0 and meeting[i] > when:
                upper[j], lower[j], meeting[j] = upper[i], lower[i], meeting[i]
                j, i = i, i - stride
            upper[j], lower[j], meeting[j] = g, h, when
    return count


@leaf
def _along(gram: Csr, slope: Floats, move: Floats, bend: Floats) -> tuple[float, float]:
    """The descent and the curvature along ``move``. Fills ``bend``, the change in the slope."""
    start, column, entry = gram
    descent = curvature = 0.0
    for g in range(len(move)):
        total = 0.0
        for k in range(np.uint32(start[g]), np.uint32(start[g + 1])):
            total += entry[k] * move[np.uint32(column[k])]
        bend[g] = total
        descent, curvature = descent - slope[g] * move[g], curvature + total * move[g]
    return descent, curvature


@leaf
def _pool(
    value: Floats, weight: Floats, parent: Ints, upper: Ints, lower: Ints, n_meeting: int
) -> None:
    """Average groups, by ``weight``, until each ``upper`` is above its ``lower`` or joined to it.

    The first ``n_meeting`` pairs are known to meet. Each ``parent`` ends as the least of its set.
    """
    reach, changed = n_meeting, True
    while changed:
        changed = reach < len(upper)
        for k in range(reach):
            # A group that has just been joined may show an old value, but another pass follows.
            a, b = parent[np.uint32(upper[k])], parent[np.uint32(lower[k])]
            if k >= n_meeting and value[np.uint32(a)] > value[np.uint32(b)]:
                continue
            low, high = find_root(parent, b), find_root(parent, a)
            if low == high or value[high] > value[low]:
                continue
            root, other = min(low, high), max(low, high)
            total = weight[root] + weight[other]
            if root > 0:
                value[root] = (weight[root] * value[root] + weight[other] * value[other]) / total
            weight[root], parent[other], changed = total, root, True
        for g in range(len(value)):
            parent[g] = parent[np.uint32(parent[g])]
            value[g] = value[np.uint32(parent[g])]
        reach = len(upper)
