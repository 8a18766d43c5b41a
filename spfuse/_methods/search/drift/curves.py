"""Borders as curves: the zero sets of a few functions of position.

A border's price is the length of its shortest description. Edge by edge, that is the price of the
most ragged border of its length. A curve has few parameters, and each costs BIC's half log of the
number of sites that bear on it, which are the 2√n on either side of a line across the map.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special
from scipy.spatial import KDTree

from spfuse._methods.search.drift.contrast import Contrast
from spfuse._util.arrays import Bools, Floats

# The doubtful band along a curve as it is sharpened, in sites for each edge that it cuts.
_BANDS = np.r_[np.full(6, 0.3), np.geomspace(0.4, 0.08, 18), 0.05, 0.03]
_COPYING = 6  # the first steps only copy the border that is given
_SITES_PER_PARAMETER = 2  # of the border, at least


def curve_price(parameters: int, n_sites: int) -> float:
    """That of the parameters, and of saying how many there are."""
    return float(parameters * np.log(2 * np.sqrt(n_sites)) / 2 + 2 * np.log(parameters / 2))


def flattened(points: Floats, around: Floats) -> Floats:
    """Two coordinates, along and across the cloud of points ``around``, in units of its spread."""
    centre = around.mean(axis=0)
    plane = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1][:, -2:]
    flat, cloud = (points - centre) @ plane, (around - centre) @ plane
    flat = flat @ np.linalg.eigh(cloud.T @ cloud)[1][:, ::-1]
    return flat / (np.abs(flat).max() or 1.0)


def shapes(flat: Floats) -> list[tuple[Floats, int]]:
    """For each family of curves, the functions that span it and its number of parameters."""
    u, v = flat.T
    along = legendre.legvander(u / (np.abs(u).max() or 1.0), 11)
    radius, angle = np.hypot(u, v), np.outer(np.arctan2(v, u), np.arange(1, 7))
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(u), -1)
    powers = np.column_stack([u ** (d - j) * v**j for d in range(5) for j in range(d + 1)])
    plain = [
        powers[:, :3],
        np.column_stack([powers[:, :3], radius**2]),
        powers[:, :6],
        powers[:, :10],
        powers,
    ]
    blobs = [np.column_stack([powers[:, 0], radius, waves[:, : 2 * k]]) for k in (4, 6)]
    # A wavy line also has its direction to say.
    lines = [np.column_stack([v, along[:, : degree + 1]]) for degree in (3, 5, 7, 11)]
    return [(s, s.shape[1] - 1) for s in plain + blobs] + [(s, s.shape[1]) for s in lines]


def relaxed(contrast: Contrast, inside: Bools, links: sparse.csr_matrix) -> Bools:
    """The likeliest side of each node, by mean field, where each cut edge costs its ``links``."""
    chance = inside[:, None].astype(np.float64)
    for stiffness in np.geomspace(0.6, 1.0, 12):
        field = contrast.log_odds(chance) + stiffness * (links @ (2 * chance - 1))
        chance += 0.7 * (special.expit(field) - chance)
    return chance[:, 0] > 0.5


def fitted_curves(
    contrast: Contrast, inside: Bools, points: Floats, cut: np.ndarray, n_sites: int
) -> list[tuple[Bools, float]]:
    """Each family's best curve, and its price, near the edges that ``inside`` has ``cut``.

    A node is inside with the odds ``exp(curve + evidence)``. The curves take Newton steps on the
    likelihood of that mixture as they are sharpened. A node whose own evidence outweighs the price
    of naming it may end on the wrong side of its curve.
    """
    middle = points[cut].mean(axis=1)
    distance = KDTree(middle).query(points)[0]
    span = np.linalg.norm(middle - middle.mean(axis=0), axis=1).max()
    near = np.flatnonzero(distance <= max(span / 2, 6 * np.median(distance[cut])))
    near = near[np.sort(np.argsort(distance[near], kind="stable")[: 12 * len(cut)])]
    families = shapes(flattened(points[near], middle))
    families = [f for f in families if f[1] <= max(len(cut) / _SITES_PER_PARAMETER / 2, 3)]
    basis = np.zeros((len(families), len(near), max(f[0].shape[1] for f in families)))
    for own, (functions, _) in zip(basis, families, strict=True):
        left, size, _ = np.linalg.svd(functions, full_matrices=False)
        own[:, : len(size)] = left * (size > 1e-8 * size[0])
    across, eye = basis.transpose(0, 2, 1).copy(), np.eye(basis.shape[2])

    contrast = contrast.around(near, inside)
    chance = np.repeat(inside[near, None].astype(np.float64), len(families), axis=1)
    coef = across @ (4 * chance.T - 2)[:, :, None]
    for step, band in enumerate(_BANDS):
        curve = (basis @ coef)[:, :, 0]
        mass = (1 / (2 + 2 * np.cosh(np.clip(curve, -30, 30)))).sum(axis=1)
        sharpen = np.clip(mass / (band * len(cut)), 0.5, 2.0)[:, None]
        curve, coef = curve * sharpen, coef * sharpen[:, :, None]
        prior = special.expit(curve)
        curvature = prior * (1 - prior)
        if step >= _COPYING:
            chance = special.expit(curve.T + contrast.log_odds(chance))
            curvature = np.maximum(curvature - (chance * (1 - chance)).T, 0.3 * curvature)
        score = across @ (chance.T - prior)[:, :, None]
        damping = (
            2 / (1e-9 + (coef**2).sum(axis=1, keepdims=True))
            + 1e-3 * curvature.mean(axis=1)[:, None, None]
        )
        coef = coef + np.linalg.solve((across * curvature[:, None]) @ basis + damping * eye, score)

    chance = ((basis @ coef)[:, :, 0].T > 0).astype(np.float64)
    naming, evidence = np.log(2 * len(cut)), contrast.log_odds(chance)
    touched = np.zeros(len(inside), np.bool_)
    touched[cut] = True
    wrong = ((1 - 2 * chance) * evidence > naming) & touched[near, None]
    # A curve that left the band has a ragged edge there, which it does not describe.
    rim = (distance[near] > 0.9 * distance[near].max()) & (len(near) < len(inside))
    strayed = ((chance[rim] > 0) != inside[near[rim], None]).sum(axis=0)
    sides = np.tile(inside, (len(families), 1))
    sides[:, near] = ((chance > 0) ^ wrong).T
    prices = [curve_price(k, n_sites) for _, k in families] + naming * wrong.sum(axis=0) + strayed
    return list(zip(sides, prices, strict=True))
