"""The steps of ADMM for a concave penalty on the differences between pairs of sites."""

from __future__ import annotations

import numpy as np

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Bools, Floats, Ints


@kernel
def kept_share(norm: float, lam: float, gamma: float, is_mcp: bool, step: float) -> float:
    """The t / norm at which ``½·step·(t - norm)² + penalty(t; lam)`` is least, for SCAD or MCP."""
    if step * norm <= lam:
        return 0.0
    if norm > gamma * lam:
        return 1.0
    if is_mcp:
        return gamma * (step * norm - lam) / ((gamma * step - 1) * norm)
    if step * (norm - lam) <= lam:
        return 1 - lam / (step * norm)
    bend = (gamma - 1) * step
    return (bend * norm - gamma * lam) / ((bend - 1) * norm)


@kernel
def update_pairs(
    beta: Floats,
    pairs: Ints,
    weight: Floats,
    lam: float,
    gamma: float,
    is_mcp: bool,
    step: float,
    dual: Floats,
    fused: Bools,
    force: Floats,
) -> float:
    """Update the differences and their multipliers, and return the largest primal residual.

    These are equations 11 and 8 of Wang, Zhu and Zhang, "Spatial heterogeneity automatic
    detection and estimation". ``beta`` is (n, p), ``pairs`` (m, 2), and ``dual`` (m, p) holds
    the multipliers over ``step``. The differences are not stored: ``fused`` (m,) marks those that
    are zero, and ``force`` (n, p) receives the signed sum of each site's multipliers.
    """
    n, p = beta.shape
    for site in range(n):
        for k in range(p):
            force[site, k] = 0.0
    worst = 0.0
    for e in range(len(pairs)):
        i, j = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1])  # unsigned indices need no check
        squared, held = 0.0, 0.0
        for k in range(p):
            target = beta[i, k] - beta[j, k] + dual[e, k]
            squared += target * target
            held += abs(dual[e, k])
        own = lam * weight[e]
        fused[e] = step * step * squared <= own * own
        if held == 0 and squared > (gamma * own) ** 2:  # where the penalty is flat
            continue
        removed = 1.0 if fused[e] else 1 - kept_share(np.sqrt(squared), own, gamma, is_mcp, step)
        residual = 0.0
        for k in range(p):
            multiplier = removed * (beta[i, k] - beta[j, k] + dual[e, k])
            residual += (multiplier - dual[e, k]) ** 2
            dual[e, k] = multiplier
            force[i, k] += step * multiplier
            force[j, k] -= step * multiplier
        worst = max(worst, residual)
    return np.sqrt(worst)


@kernel
def times_blocks_and_low_rank(blocks: Floats, left: Floats, right: Floats, v: Floats) -> Floats:
    """``(block_diag(blocks) + left @ right.T) @ v``: blocks (n, p, p), sides (np, r), v (n, p)."""
    n, p = v.shape
    inner = np.zeros(right.shape[1])
    for i in range(n):
        for k in range(p):
            for r in range(len(inner)):
                inner[r] += right[i * p + k, r] * v[i, k]
    product = np.zeros((n, p))
    for i in range(n):
        for k in range(p):
            total = 0.0
            for c in range(p):
                total += blocks[i, k, c] * v[i, c]
            for r in range(len(inner)):
                total += left[i * p + k, r] * inner[r]
            product[i, k] = total
    return product
