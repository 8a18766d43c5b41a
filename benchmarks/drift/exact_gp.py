"""A dense Gaussian process with a mean and a Matérn field a column, by maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

TOLERANCE = 0.005  # in log likelihood


class Fit(NamedTuple):
    theta: np.ndarray
    """The logs of each field's variance and length scale, and last of the noise's variance."""
    loglik: float
    gradient: np.ndarray
    information: np.ndarray
    coefficients: np.ndarray
    squares: np.ndarray
    """The posterior mean of each row's squared noise."""


def matern(distances: np.ndarray, length: float, smoothness: float) -> list[np.ndarray]:
    """Correlations at a smoothness of 0.5, 1.5 or 2.5, and their derivatives in log length."""
    r = distances * (np.sqrt(2 * smoothness) / length)
    decay = np.exp(-r)
    first = r * decay
    if smoothness == 0.5:
        return [decay, first]
    decay += first
    first *= r
    if smoothness == 1.5:
        return [decay, first]
    first /= 3
    decay += first
    r += 1
    r *= first
    return [decay, r]


class ExactGP:
    """``y = sum_j x_j (mean_j + field_j) + noise``. With ``df``, the noise is Student t."""

    def __init__(
        self,
        points: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        smoothness: Sequence[float],
        df: float | None = None,
    ) -> None:
        self.distances = cdist(points, points)
        self.x, self.y, self.smoothness, self.df = x, y, smoothness, df
        self.weights = np.ones(len(y))

    def fit(self, steps: int = 60) -> Fit:
        """Damped Newton steps on the average information, between variational t weights."""
        p, extent = self.x.shape[1], self.distances.max()
        residuals = self.y - self.x @ np.linalg.lstsq(self.x, self.y, rcond=None)[0]
        scale = (1.48 * np.median(np.abs(residuals))) ** 2
        theta = np.log([*[scale / 5, extent / 7] * p, scale / 2])
        low = np.log([*[scale * 1e-7, extent / 100] * p, scale * 1e-5])
        high = np.log([*[scale * 1e3, extent * 3] * p, scale * 1e3])
        self._reweigh(residuals**2 / scale)
        now, damping = self.at(theta), 0.1
        for _ in range(steps):
            held = np.where(now.gradient < 0, now.theta <= low, now.theta >= high)
            information = now.information * np.outer(~held, ~held) + damping * np.eye(len(theta))
            step = np.linalg.solve(information, now.gradient * ~held)
            step /= max(1, np.abs(step).max() / 2)
            moved = self._reweigh(now.squares / np.exp(now.theta[-1]))
            if step @ now.gradient < TOLERANCE and moved < 0.002:
                return now
            trial = self.at(np.clip(now.theta + step, low, high))
            # Likelihoods under different weights do not compare; the slope along the step does.
            overshot = step @ trial.gradient < -step @ now.gradient
            if overshot if self.df else trial.loglik < now.loglik:
                damping *= 10
                now = self.at(now.theta) if self.df else now
            else:
                now, damping = trial, max(damping / 2, 0.01)
        raise RuntimeError("the exact GP did not converge")

    def standard_errors(self, theta: np.ndarray) -> np.ndarray:
        """Those of each site's coefficients, given the variances, with the means unknown."""
        kernels = [
            variance * matern(self.distances, length, smoothness)[0] + 1e4 * np.exp(theta[-1])
            for variance, length, smoothness in zip(
                np.exp(theta[:-1:2]), np.exp(theta[1::2]), self.smoothness, strict=True
            )
        ]
        covariance = np.diag(np.exp(theta[-1]) / self.weights)
        covariance += sum(k * np.outer(x, x) for k, x in zip(kernels, self.x.T, strict=True))
        lower = np.linalg.cholesky(covariance)
        explained = [
            (solve_triangular(lower, x[:, None] * k, lower=True) ** 2).sum(axis=0)
            for k, x in zip(kernels, self.x.T, strict=True)
        ]
        return np.sqrt(np.array([k.diagonal() for k in kernels]) - explained).T

    def _reweigh(self, squares: np.ndarray) -> float:
        """Update the weights from standardised squared noise, and return their mean change."""
        if self.df is None:
            return 0.0
        old, self.weights = self.weights, (self.df + 1) / (self.df + squares)
        return float(np.abs(self.weights - old).mean())

    def at(self, theta: np.ndarray) -> Fit:
        """The fit at given variances and length scales, with the means profiled out."""
        x, y = self.x, self.y
        variances, noise = np.exp(theta[:-1:2]), np.exp(theta[-1]) / self.weights
        lengths = np.exp(theta[1::2])
        kernels = [
            matern(self.distances, *pair) for pair in zip(lengths, self.smoothness, strict=True)
        ]
        scaled = (x * np.sqrt(variances)).T
        covariance = np.diag(noise)
        for column, (kernel, _) in zip(scaled, kernels, strict=True):
            covariance += np.einsum("i,ij,j->ij", column, kernel, column)
        factor, failed = lapack.dpotrf(covariance.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        half_logdet = np.log(factor.diagonal()).sum()
        triangle = lapack.dpotri(factor, overwrite_c=True)[0].T
        diagonal = triangle.diagonal()

        def solve(b: np.ndarray) -> np.ndarray:
            return triangle @ b + triangle.T @ b - diagonal[:, None] * b

        solved = solve(np.column_stack([x, y]))
        mean = np.linalg.solve(x.T @ solved[:, :-1], x.T @ solved[:, -1])
        alpha = solved[:, -1] - solved[:, :-1] @ mean
        products, traces, fields = [], [], []
        for column, variance, pair in zip(scaled, variances, kernels, strict=True):
            images = [matrix @ (column * alpha) for matrix in pair]
            fields.append(np.sqrt(variance) * images[0])
            for matrix, image in zip(pair, images, strict=True):
                products.append(column * image)
                half = column @ np.einsum("ij,ij,j->i", triangle, matrix, column)
                traces.append(2 * half - (diagonal * matrix.diagonal()) @ column**2)
        moves = np.column_stack([*products, noise * alpha])
        return Fit(
            theta,
            float(-half_logdet - y @ alpha / 2),
            (alpha @ moves - [*traces, noise @ diagonal]) / 2,
            moves.T @ solve(moves) / 2,
            mean + np.column_stack(fields),
            (noise * alpha) ** 2 + noise - noise**2 * diagonal,
        )
