"""Simulated maps whose coefficients jump, drift, or do neither, each drawn from a seed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import spfuse as sf

WORLDS = ("flat", "jumps", "drift", "correlated", "tails", "spread", "mixed", "mixed_tails")
DISEASE_MAPS = ("drift", "disc")
COEFFICIENTS = ["b0", "b1", "b2"]
REGIONS = ["r0", "r1", "r2"]
LEVELS = (1.0, 1.0, -1.0)
NOISE = 0.5


def world(name: str, seed: int, n: int = 1000) -> pd.DataFrame:
    """``y = b0 + b1 x1 + b2 x2 + noise`` on the unit square, with the truth and its regions.

    The worlds of one seed share their sites, columns, shapes and fields.
    """
    if name not in WORLDS:
        raise ValueError(f"no world {name!r}; choose from {', '.join(WORLDS)}")
    base, shapes, fields, errors = np.random.default_rng([0, seed]).spawn(4)
    points, x = _design(base, n)
    in_disc, over_wave = _disc(shapes, points, (0.2, 0.3)), _wave(shapes, points)
    b, regions = np.tile(LEVELS, (n, 1)), np.zeros((n, 3), dtype=int)
    noise = NOISE * errors.standard_normal(n)
    if name == "jumps":
        regions[:, 0] = in_disc
    if name in ("jumps", "mixed", "mixed_tails"):
        regions[:, 1] = over_wave
    b += regions * [2.0, 1.5, 0.0]
    if name in ("drift", "mixed", "mixed_tails"):
        b[:, 0] += field(fields, points)
        b[:, 1] += 0.5 * field(fields, points)
    if name == "correlated":
        b[:, 0] += 0.7 * field(fields, points, smoothness=0.5)
    if name == "spread":
        noise *= np.exp(0.8 * field(fields, points))
    if name in ("tails", "mixed_tails"):
        noise = NOISE * errors.standard_t(3, n)
        gross = errors.choice(n, round(0.005 * n), replace=False)
        noise[gross] = NOISE * errors.uniform(10, 30, len(gross))
        noise[gross] *= errors.choice([-1, 1], len(gross))
    return _table(points, x, b, regions, noise)


def faint(seed: int, jump: float = 0.5, n: int = 1000) -> pd.DataFrame:
    """Noise 1, and x1's slope jumps across a straight line (even seeds) or a large disc (odd)."""
    base, shapes, errors = np.random.default_rng([1, seed]).spawn(3)
    points, x = _design(base, n)
    regions = np.zeros((n, 3), dtype=int)
    if seed % 2:
        side = _disc(shapes, points, (0.3, 0.4))
    else:
        side = _turned(shapes, points)[1] > shapes.uniform(-0.15, 0.15)
    regions[:, 1] = side & (jump != 0)
    return _table(points, x, LEVELS + jump * regions, regions, errors.standard_normal(n))


def disease_map(kind: str, seed: int, n: int = 400) -> tuple[pd.DataFrame, sf.Graph]:
    """Counts in irregular areas whose log risk drifts and, for "disc", doubles in a disc.

    The drift (sd 0.3) is Matérn for even seeds and intrinsic CAR for odd ones, and every area
    has an independent effect of sd 0.05.
    """
    if kind not in DISEASE_MAPS:
        raise ValueError(f"no disease map {kind!r}; choose from {', '.join(DISEASE_MAPS)}")
    rng = np.random.default_rng([2, seed])
    points, edges = _areas(rng, n)
    drift = _intrinsic(rng, edges, n) if seed % 2 else field(rng, points)
    region = _disc(rng, points, (0.2, 0.3)) & (kind == "disc")
    log_risk = 0.3 * drift + 0.05 * rng.standard_normal(n) + np.log(2) * region
    expected = np.exp(rng.uniform(np.log(5), np.log(30), n))
    data = pd.DataFrame({"site": np.arange(n), "sx": points[:, 0], "sy": points[:, 1]}).assign(
        cases=rng.poisson(expected * np.exp(log_risk)),
        expected=expected,
        log_risk=log_risk,
        region=region.astype(int),
    )
    return data, _graph(edges, n)


def count_panel(seed: int, n: int = 200, periods: int = 10) -> tuple[pd.DataFrame, sf.Graph]:
    """Counts by site and period, with lasting independent site effects (sd 0.3) and no border."""
    rng = np.random.default_rng([3, seed])
    points, edges = _areas(rng, n)
    sites = pd.DataFrame({"site": np.arange(n), "sx": points[:, 0], "sy": points[:, 1]}).assign(
        expected=np.exp(rng.uniform(np.log(5), np.log(30), n)),
        log_risk=0.3 * rng.standard_normal(n),
    )
    data = sites.merge(pd.DataFrame({"period": np.arange(periods)}), how="cross")
    data["cases"] = rng.poisson(data["expected"] * np.exp(data["log_risk"]))
    return data, _graph(edges, n)


def field(rng: np.random.Generator, points: np.ndarray, smoothness: float = 2.5) -> np.ndarray:
    """A Matérn field with a length scale of 0.15 to 0.3, scaled to mean 0 and sd 1 at the points.

    It is a sum of waves from the Matérn spectrum, so it costs no n-by-n matrix.
    """
    waves, length, df = 1000, rng.uniform(0.15, 0.3), 2 * smoothness
    frequencies = rng.standard_normal((2, waves)) / np.sqrt(rng.chisquare(df, waves) / df) / length
    phases, heights = rng.uniform(0, 2 * np.pi, waves), rng.rayleigh(size=waves)
    blocks = np.array_split(points, 1 + len(points) // 2000)
    return _standard(np.concatenate([np.cos(b @ frequencies + phases) @ heights for b in blocks]))


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def _design(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and an intercept beside two columns of unit variance, a third of it spatial."""
    points = rng.random((n, 2))
    columns = [
        np.sqrt(1 / 3) * field(rng, points) + np.sqrt(2 / 3) * rng.standard_normal(n)
        for _ in range(2)
    ]
    return points, np.column_stack([np.ones(n), *columns])


def _disc(rng: np.random.Generator, points: np.ndarray, radii: tuple[float, float]) -> np.ndarray:
    """A disc that keeps clear of the square's sides, so that its outside is one piece."""
    radius = rng.uniform(*radii)
    centre = rng.uniform(radius + 0.08, 0.92 - radius, 2)
    return np.linalg.norm(points - centre, axis=1) < radius


def _turned(rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Distances along and across a line through the middle, at a random angle."""
    angle = rng.uniform(0, 2 * np.pi)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, sin], [-sin, cos]]) @ (points - 0.5).T


def _wave(rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """One side of a wavy line."""
    along, across = _turned(rng, points)
    offset, amplitude, cycles, phase = rng.uniform([-0.1, 0.05, 0.75, 0], [0.1, 0.15, 1.5, 1])
    return across > offset + amplitude * np.sin(2 * np.pi * (cycles * along + phase))


def _table(
    points: np.ndarray, x: np.ndarray, b: np.ndarray, regions: np.ndarray, noise: np.ndarray
) -> pd.DataFrame:
    values = np.column_stack([points, x[:, 1:], (x * b).sum(axis=1) + noise, b])
    data = pd.DataFrame(values, columns=["sx", "sy", "x1", "x2", "y", *COEFFICIENTS])
    data[REGIONS] = regions
    return data


def _areas(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Random centres, and the pairs whose Voronoi cells touch within the square."""
    points = rng.random((n, 2))
    mirrors = [points * [-1, 1], points * [1, -1], [2, 0] + points * [-1, 1]]
    mirrors.append([0, 2] + points * [1, -1])
    triangles = Delaunay(np.vstack([points, *mirrors])).simplices
    pairs = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    return points, np.unique(pairs[pairs[:, 1] < n], axis=0)


def _graph(edges: np.ndarray, n: int) -> sf.Graph:
    return sf.Graph.from_edges(edges, ids=np.arange(n))


def laplacian(edges: np.ndarray, n: int) -> np.ndarray:
    """The dense Laplacian of a graph given as pairs of positions."""
    adjacent = np.zeros((n, n))
    adjacent[edges[:, 0], edges[:, 1]] = adjacent[edges[:, 1], edges[:, 0]] = 1
    return np.diag(adjacent.sum(axis=1)) - adjacent


def _intrinsic(rng: np.random.Generator, edges: np.ndarray, n: int) -> np.ndarray:
    """An intrinsic CAR field on a connected graph, scaled to mean 0 and sd 1."""
    factor = np.linalg.cholesky(laplacian(edges, n) + 1 / n)
    return _standard(np.linalg.solve(factor.T, rng.standard_normal(n)))
