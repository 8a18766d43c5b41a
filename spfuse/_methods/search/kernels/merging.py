"""Greedy merging of neighbouring regions, with every coefficient refitted at each step."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.adjacency import find_root
from spfuse._kernels.jit import kernel, leaf
from spfuse._util.arrays import Bools, Floats, Ints


@leaf
def misfit(rss: float, df: float, n_rows: float, dispersion: float) -> float:
    """-loglik up to a constant, from the RSS or deviance on ``df`` residual degrees of freedom.

    A ``dispersion`` of zero is profiled out, with AICc's correction: without that, a fit with a
    coefficient for each row would always win.
    """
    if dispersion > 0.0:
        return 0.5 * rss / dispersion
    used = n_rows - df
    return 0.5 * n_rows * np.log(rss / n_rows) + used * (used + 1.0) / max(df - 1.0, 1e-9)


@kernel
def merge_greedily(
    inverse: Floats,
    beta: Floats,
    width: Ints,
    size: Floats,
    kappa: Floats,
    pairs: Ints,
    border: Floats,
    threshold: float,
    rss: float,
    df: float,
    n_rows: float,
    dispersion: float,
) -> tuple[Ints, float, float]:
    """Merge while the rise in `misfit` is under ``threshold`` times the penalty saved.

    A region is named by its first coefficient and has ``width`` of them, a penalty ``kappa`` and a
    ``size`` relative to the least allowed. Row e of ``pairs`` names two neighbours whose border
    costs ``border[e]``; the lower name survives their merge.
    Tying their coefficients raises the RSS by d'V⁻¹d, with d their difference and V its
    variance, read from the ``inverse`` Gram matrix. The pair with the least loss for its
    penalty goes first; undersized regions merge whatever the loss.

    Updates ``beta`` and ``size`` and spoils the other arrays. Returns the coefficient that each
    was merged into, and the new RSS and residual degrees of freedom.
    """
    n = len(beta)
    parent = np.zeros(n, np.int32)
    slot = np.zeros(n, np.int32)  # where each live coefficient sits in `inverse`
    holder = np.zeros(n, np.int32)
    widest = 1
    for j in range(n):
        parent[j] = slot[j] = holder[j] = j
        widest = max(widest, width[j])
    scratch = np.zeros((widest + 1, widest))
    column = np.zeros(n)
    pair_with = np.zeros(n, np.int32)
    n_pairs, live = len(pairs), n

    while True:
        # Find the cheapest merge, and the cheapest that removes an undersized region.
        now = misfit(rss, df, n_rows, dispersion)
        best = forced = -1
        least = least_forced = np.inf
        for e in range(n_pairs):
            a, b = pairs[e, 0], pairs[e, 1]
            if width[a] == 1:
                i, j = slot[a], slot[b]
                variance = inverse[i, i] + inverse[j, j] - 2.0 * inverse[i, j]
                rise = (beta[a] - beta[b]) ** 2 / max(variance, 1e-300)
            else:
                rise = _rise_in_rss(inverse, beta, slot, a, b, width[a], scratch)
            saved = border[e] + min(kappa[a], kappa[b])
            ratio = rise / saved
            if ratio < least:
                loss = misfit(rss + rise, df + width[a], n_rows, dispersion) - now
                if loss < threshold * saved:
                    best, least = e, ratio
            if ratio < least_forced and min(size[a], size[b]) < 1.0 - 1e-9:
                forced, least_forced = e, ratio
        if best < 0:
            best = forced
        if best < 0:
            break

        # Tie the coefficients one at a time, each a rank-one update.
        a, b = min(pairs[best, 0], pairs[best, 1]), max(pairs[best, 0], pairs[best, 1])
        for c in range(width[a]):
            i, j = slot[a + c], slot[b + c]
            for s in range(live):
                column[s] = inverse[i, s] - inverse[j, s]
            variance = max(column[i] - column[j], 1e-300)
            difference = beta[a + c] - beta[b + c]
            rss += difference * difference / variance
            df += 1.0
            for s in range(live):
                factor = column[s] / variance
                if factor != 0.0:
                    beta[holder[s]] -= factor * difference
                    row = inverse[s]
                    for t in range(live):
                        row[t] -= factor * column[t]
            live -= 1
            for s in range(live + 1):
                inverse[j, s] = inverse[live, s]
            for s in range(live):
                inverse[s, j] = inverse[s, live]
            holder[j] = holder[live]
            slot[holder[j]] = j
            parent[b + c] = a + c
        size[a] += size[b]

        # Hand b's borders to a, adding up those to a common neighbour.
        kept = 0
        for e in range(n_pairs):
            u, v = pairs[e, 0], pairs[e, 1]
            u, v = a if u == b else u, a if v == b else v
            if u == v:
                continue
            if a in (u, v):
                other = u + v - a
                seen = pair_with[other]
                if seen < kept and pairs[seen, 0] == a and pairs[seen, 1] == other:
                    border[seen] += border[e]
                    continue
                u, v, pair_with[other] = a, other, kept
            pairs[kept, 0], pairs[kept, 1] = u, v
            border[kept] = border[e]
            kept += 1
        n_pairs = kept

    for j in range(n):
        parent[j] = find_root(parent, parent[j])
        beta[j] = beta[parent[j]]
    return parent, rss, df


@leaf
def _rise_in_rss(
    inverse: Floats, beta: Floats, slot: Ints, a: int, b: int, width: int, scratch: Floats
) -> float:
    """d'V⁻¹d for regions of several coefficients, by Gaussian elimination on [V; d']."""
    for c in range(width):
        i, j = slot[a + c], slot[b + c]
        scratch[width, c] = beta[a + c] - beta[b + c]
        for d in range(c + 1):
            k, m = slot[a + d], slot[b + d]
            scratch[c, d] = inverse[i, k] + inverse[j, m] - inverse[i, m] - inverse[j, k]
    rise = 0.0
    for c in range(width):
        pivot = max(scratch[c, c], 1e-300)
        rise += scratch[width, c] ** 2 / pivot
        for r in range(c + 1, width + 1):
            factor = scratch[r, c] / pivot
            for d in range(c + 1, min(r + 1, width)):
                scratch[r, d] -= factor * scratch[d, c]
    return rise


@kernel
def sum_borders(ends: Ints, cost: Floats, n_regions: int) -> tuple[Ints, Floats]:
    """Add up the ``cost`` of the edges between each pair of distinct regions ``ends``."""
    last = np.zeros(n_regions, np.int32)  # 1 + the newest pair whose higher end is the region
    previous = np.zeros(len(ends), np.int32)
    pairs = np.zeros((len(ends), 2), np.int32)
    total = np.zeros(len(ends))
    count = 0
    for e in range(len(ends)):
        a, b = min(ends[e, 0], ends[e, 1]), max(ends[e, 0], ends[e, 1])
        if a == b:
            continue
        at = last[b]
        while at > 0 and pairs[at - 1, 0] != a:
            at = previous[at - 1]
        if at == 0:
            pairs[count, 0], pairs[count, 1], previous[count] = a, b, last[b]
            count += 1
            at = last[b] = count
        total[at - 1] += cost[e]
    return pairs[:count], total[:count]


@kernel
def grow_window(
    start: Ints, head: Ints, pairs: Ints, pending: Bools, width: Ints, limit: int
) -> Bools:
    """Choose nearby regions with about ``limit`` coefficients, around the ``pending`` pairs.

    ``start`` and ``head`` link regions that touch or share rows. The walk takes in a region
    with very many links but does not go on from it, as it leads everywhere.
    """
    n = len(width)
    wanted = np.zeros(n, np.bool_)
    for e in range(len(pairs)):
        if pending[e]:
            wanted[pairs[e, 0]] = wanted[pairs[e, 1]] = True
    chosen = np.zeros(n, np.bool_)
    queue = np.zeros(n, np.int32)
    done = size = used = 0
    for e in range(len(pairs)):
        if not pending[e] or used >= limit:
            continue
        for u in pairs[e]:
            if not chosen[u]:
                chosen[u], queue[size] = True, u
                size, used = size + 1, used + width[u]
        while done < size:
            u = queue[done]
            done += 1
            if wanted[u] and 4 * (start[u + 1] - start[u]) < limit:
                for v in head[start[u] : start[u + 1]]:
                    if used < limit and not chosen[v]:
                        chosen[v], queue[size] = True, v
                        size, used = size + 1, used + width[v]
    return chosen
