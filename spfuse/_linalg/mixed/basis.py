"""A Matérn field as independent modes, whose shapes do not depend on its parameters.

The modes are the eigenfunctions of one Matérn kernel over the sites, by Nyström's method. Under any
range and smoothness, a mode's variance is the spectral density at its frequency, as in Solin and
Särkkä, "Hilbert space methods for reduced-rank Gaussian process regression". So a field is some
columns with a diagonal prior.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spfuse._util.arrays import Floats

MOST_KNOTS = 384
_SAMPLE = 4_000  # sites that are enough to find the modes' shapes
_CHUNK = 20_000
_KAPPA = 4.0  # of the kernel whose modes are taken, in units of the extent


class Matern(NamedTuple):
    """The logs of a field's parameters."""

    sd: float  # over the sites
    range: float  # at which the correlation is about 0.13, in units of `Basis.extent`
    smoothness: float

    def stiffened(self) -> Matern:
        """A field that is too small, wide and smooth to follow a border."""
        return Matern(self.sd + np.log(0.6), np.log(0.5), max(np.log(3.0), self.smoothness))


@dataclass(frozen=True, eq=False)
class Surface:
    """A function of position: a kernel at each knot, less a constant."""

    knots: Floats  # (K, d)
    length: float
    weights: Floats  # (K, ...)
    level: Floats  # (...)

    def at(self, points: Floats) -> Floats:
        parts = [
            _kernel(points[start : start + _CHUNK], self.knots, self.length) @ self.weights
            for start in range(0, len(points), _CHUNK)
        ]
        return np.concatenate(parts) - self.level


@dataclass(frozen=True, eq=False)
class Basis:
    """Modes of mean zero and mean square one over the sites with data, the smoothest first."""

    surfaces: Surface
    modes: Floats  # (n_nodes, m)
    frequencies: Floats  # (m,) squared, in units of ``extent``
    extent: float  # the side of a square as widely spread as the sites

    @classmethod
    def on(cls, points: Floats, observed: np.ndarray, most: int = MOST_KNOTS) -> Basis:
        seen = points[observed]
        if len(seen) > _SAMPLE:
            seen = seen[np.sort(np.random.default_rng(0).permutation(len(seen))[:_SAMPLE])]
        extent = float(np.sqrt(6 * seen.var(axis=0).sum())) or 1.0
        knots, length = seen[spread_out(seen, MOST_KNOTS)], extent / _KAPPA
        root = linalg.cholesky(_kernel(knots, knots, length) + 1e-10 * np.eye(len(knots)))
        raw = _kernel(seen, knots, length)
        mean = raw.mean(axis=0)
        features = linalg.solve_triangular(root, (raw - mean).T, trans="T")
        values, vectors = np.linalg.eigh(features @ features.T / len(seen))
        kept = np.flatnonzero(values > max(1e-11 * values[-1], 1e-14))[::-1][:most]
        weights = linalg.solve_triangular(root, vectors[:, kept] / np.sqrt(values[kept]))

        # In the plane, an eigenvalue is the kernel's spectral density, 6π κ³ / (κ² + ω²)^(5/2).
        frequencies = np.maximum((6 * np.pi * _KAPPA**3 / values[kept]) ** 0.4 - _KAPPA**2, 0.0)
        surfaces = Surface(knots, length, weights, mean @ weights)
        return cls(surfaces, surfaces.at(points), frequencies, extent)

    @property
    def size(self) -> int:
        return len(self.frequencies)

    def variances(self, matern: Matern) -> Floats:
        """Each mode's."""
        smoothness = np.exp(matern.smoothness)
        kappa2 = 8 * smoothness * np.exp(-2 * matern.range)
        log = -(smoothness + 1) * np.log(kappa2 + self.frequencies)
        share = np.exp(log - log.max())
        return np.exp(2 * matern.sd) * (share / share.sum())

    def spectrum(self, matern: Matern) -> tuple[Floats, Floats]:
        """Each mode's variance, and the (m, 3) derivatives of its log in the parameters."""
        smoothness = np.exp(matern.smoothness)
        kappa2 = 8 * smoothness * np.exp(-2 * matern.range)
        log_density, near = np.log(kappa2 + self.frequencies), kappa2 / (kappa2 + self.frequencies)
        share = self.variances(matern._replace(sd=0.0))
        by_range = 2 * (smoothness + 1) * near
        by_smoothness = -smoothness * log_density - by_range / 2
        shape = np.column_stack([by_range, by_smoothness])
        slopes = np.column_stack([np.full(self.size, 2.0), shape - share @ shape])
        return np.exp(2 * matern.sd) * share, slopes

    def beyond(self, matern: Matern, count: int) -> float:
        """The variance that the first ``count`` modes leave out of a true Matérn field.

        In the plane, squared frequencies rise in proportion to the mode's number. The later modes'
        own are overstated, so that line is drawn through the first third. The data say nothing of
        such detail, so it is taken to be no rougher than an exponential field's.
        """
        first = min(count, max(self.size // 3, 1)) - 1
        step, smoothness = (
            max(self.frequencies[first], 1.0) / (first + 1),
            np.exp(matern.smoothness),
        )
        kappa2 = 8 * smoothness * np.exp(-2 * matern.range)
        smoothness, last = max(smoothness, 0.5), kappa2 + step * count
        decay = ((kappa2 + step * (first + 1)) / last) ** (smoothness + 1)
        return float(self.variances(matern)[first] * decay * last / (step * smoothness))

    def unreached(self, fields: Floats, points: Floats) -> Floats:
        """(fields, points): the variance that the modes lack at a distance from the sites.

        It is a Matérn field's, given its value at the nearest knot, beyond the knots' own spacing.
        Each row of ``fields`` is a `Matern`.
        """
        knots = KDTree(self.surfaces.knots)
        spacing = np.median(knots.query(knots.data, [2])[0])
        distance = (knots.query(points)[0] - spacing) / self.extent
        variance, present = np.zeros((len(fields), len(points))), np.isfinite(fields[:, 0])
        sd, reach, order = np.exp(fields[present].T[:, :, None])
        order = np.clip(order, 0.2, 20.0)
        scaled = np.sqrt(8 * order) / reach * np.maximum(distance[distance > 0], 1e-6)
        log = order * np.log(scaled / 2) - scaled + np.log(2 * special.kve(order, scaled))
        correlation = np.minimum(np.exp(log - special.gammaln(order)), 1.0)
        variance[np.ix_(present, distance > 0)] = sd**2 * (1 - correlation**2)
        return variance

    def surface(self, coef: Floats) -> Surface:
        """The sum of the first modes."""
        own, m = self.surfaces, len(coef)
        return Surface(own.knots, own.length, own.weights[:, :m] @ coef, own.level[:m] @ coef)


def spread_out(points: Floats, most: int) -> np.ndarray:
    """Distinct points, each the farthest from those before it, where dense parts count as wider."""
    reach = KDTree(points).query(points, [min(9, len(points))])[0][:, 0]
    density = 1 / np.maximum(reach, 0.1 * reach.mean() + 1e-100)
    axes = np.ascontiguousarray(points.T)
    nearest = ((axes - axes.mean(axis=1)[:, None]) ** 2).sum(axis=0)
    chosen: list[int] = []
    least = 1e-12 * nearest.max()
    for _ in range(most):
        # Single precision, so that a change of units cannot tip a tie.
        far = nearest * density * (nearest > least)
        if chosen and not far.any():
            break
        chosen.append(int((far / max(far.max(), 1e-300)).astype(np.float32).argmax()))
        square = ((axes - axes[:, chosen[-1], None]) ** 2).sum(axis=0)
        nearest = np.minimum(nearest, square) if len(chosen) > 1 else square
    return np.array(chosen)


def _kernel(points: Floats, knots: Floats, length: float) -> Floats:
    """Matérn's, of smoothness 3/2."""
    distance = cdist(points, knots) / length
    return (1 + distance) * np.exp(-distance)
