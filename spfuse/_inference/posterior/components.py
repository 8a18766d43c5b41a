"""The parts of a model whose prior variances are sampled: their priors, and proposals for them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import exp, lgamma, log1p
from typing import Any

import numpy as np

from spfuse._linalg.mixed.basis import Basis, Matern
from spfuse._linalg.mixed.conditional import SitePrecision
from spfuse._linalg.mixed.model import MixedModel, Variances
from spfuse._linalg.mixed.reml import CENTRE, RANGE_SD, SMOOTHNESS_SD
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.cached import cached_property

# The log of a component's standard deviation is normal, about this share of the model's magnitude.
SD_CENTRE, SD_SPREAD = 0.3, 1.5
_DF, _WIDER = 5.0, 1.1  # of the Student's t from which log variances are proposed
_WALK = 0.25  # the share of proposals that are a step from the present value
_DETECTABLE = 2.0  # standard errors of a variance
_SURE = 8.0  # the same, for one that is never offered to be zero
_FAINT = 0.06  # a mode's signal over its noise, below which it is left out
_FEWEST_MODES = 32
_MOST = np.array([300.0, 10.0, 5.0])  # of a field's log parameters, far out in their priors' tails
_SITE_PRICE = 1.0  # as in the search

Proposal = tuple[Any, float]  # a state, and the log of its prior's ratio over its proposal's


@dataclass(frozen=True, eq=False)
class LogVariances:
    """A few parameters with independent normal priors, or None for a component that is absent.

    Being present has the prior odds ``exp(-price)``.
    """

    prior_mean: Floats
    prior_sd: Floats
    price: float
    centre: Floats  # of the proposals
    root: Floats  # of their covariance, lower triangular
    absent: float  # the chance of proposing None
    # Proposals are for the first parameter plus this function, which straightens their ridge.
    shear: Callable[[Floats], float] | None = None

    @classmethod
    def near(
        cls, centre: Floats, information: Floats, magnitude: float, price: float, is_fitted: bool
    ) -> LogVariances:
        """Proposals by Laplace's approximation. The first parameter is a log standard deviation."""
        mean = np.array(CENTRE._replace(sd=np.log(SD_CENTRE * magnitude)))[: len(centre)]
        sd = np.array([SD_SPREAD, RANGE_SD, SMOOTHNESS_SD])[: len(centre)]
        root = _WIDER * np.linalg.cholesky(np.linalg.inv(information + np.diag(sd**-2)))
        errors = max(np.sqrt(information[0, 0]) / 2, _DETECTABLE)
        root[0] *= max(0.75 * _SURE / errors, 1.0)  # a faint variance's log has a long lower tail
        is_sure = is_fitted and errors > _SURE
        return cls(mean, sd, price, centre, root, 0.0 if is_sure else 0.25 if is_fitted else 0.8)

    def dispersed(self, rng: np.random.Generator) -> Floats:
        return self._sheared(self.centre + self.root @ rng.standard_normal(len(self.centre)), -1)

    def propose(self, now: Floats | None, rng: np.random.Generator) -> Proposal | None:
        step = self.root @ rng.standard_normal(len(self.centre))
        if rng.random() < _WALK:
            if now is None:
                return None
            new = self._sheared(self._sheared(now, 1) + step, -1)
            return new, self._log_prior(new) - self._log_prior(now)
        if rng.random() < self.absent:
            return None if now is None else (None, self._weight(None) - self._weight(now))
        new = self._sheared(self.centre + step / np.sqrt(rng.chisquare(_DF) / _DF), -1)
        return new, self._weight(new) - self._weight(now)

    def _sheared(self, value: Floats, sign: int) -> Floats:
        return np.array([value[0] + sign * self.shear(value), *value[1:]]) if self.shear else value

    def _log_prior(self, value: Floats) -> float:
        white = (value - self.prior_mean) / self.prior_sd
        return -float(white @ white) / 2

    def _weight(self, value: Floats | None) -> float:
        """The log of the prior's density over the independent proposal's."""
        if value is None:
            return -float(np.log(self.absent))
        white, k = self._whiten @ (self._sheared(value, 1) - self.centre), len(value)
        return self._log_prior(value) + (_DF + k) / 2 * log1p(white @ white / _DF) + self._constant

    @cached_property
    def _whiten(self) -> Floats:
        return np.asarray(np.linalg.inv(self.root), float)

    @cached_property
    def _constant(self) -> float:
        k = len(self.centre)
        student = lgamma((_DF + k) / 2) - lgamma(_DF / 2) - k / 2 * np.log(_DF / 2)
        widths = np.log(self.root.diagonal() / self.prior_sd).sum()
        return float(widths - student - self.price - np.log1p(-self.absent))


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """Row i adds ``x[i] * basis[node[i]] @ coef``, for independent normal coefficients."""

    basis: Floats
    node: Ints
    x: Floats
    first: Any  # the state of the fit

    tries = 1  # proposals in an iteration

    def columns(self) -> Floats:
        return self.basis[self.node] * self.x[:, None]

    def times(self, coef: Floats) -> Floats:
        return (self.basis @ coef)[self.node] * self.x

    def transposed_times(self, by_row: Floats) -> Floats:
        return np.bincount(self.node, by_row * self.x, len(self.basis)) @ self.basis

    def start(self, rng: np.random.Generator) -> Any:
        return self.first

    @abstractmethod
    def variances(self, state: Any) -> Floats:
        """Each coefficient's, which is zero for one that is left out."""

    @abstractmethod
    def propose(self, state: Any, rng: np.random.Generator) -> Proposal | None:
        """Another state; or None, to stay."""


class GlobalTerm(Term):
    """Coefficients whose prior variances are ``first``, and stay so."""

    tries = 0

    def variances(self, state: Floats) -> Floats:
        return state

    def propose(self, state: Floats, rng: np.random.Generator) -> None:
        return None


@dataclass(frozen=True, eq=False)
class FieldTerm(Term):
    """The first modes of a Matérn field."""

    modes: Basis
    parameters: LogVariances

    @classmethod
    def of(
        cls, model: MixedModel, b: int, fitted: Matern | None, bearing: Floats, price: float
    ) -> FieldTerm:
        """``bearing`` is each row's information on a fine mode."""
        basis, x = model.basis, model.column(b)[:, 0]
        information, matern = bearing @ x**2, fitted
        if matern is None:
            share = np.linalg.norm(basis.spectrum(CENTRE)[0]) * information
            matern = CENTRE._replace(sd=np.log(_DETECTABLE * np.sqrt(2) / share) / 2)
        variance, slopes = basis.spectrum(matern)
        signal = variance * information
        count = max(int((signal > _FAINT).sum()), _FEWEST_MODES)
        # The data fix the variance of the modes that they inform, whatever the field's shape.
        informed = (signal / (1 + signal))[:count]
        weights = informed**2 / (informed @ informed)
        slopes = slopes[:count] - np.array([0, 1, 1]) * (weights @ slopes[:count])
        slopes *= informed[:, None]
        shear = partial(_mean_log_sd, basis, weights)
        centre = np.array([matern.sd + shear(np.array(matern)), *matern[1:]])
        parameters = LogVariances.near(
            centre, slopes.T @ slopes / 2, model.magnitude, price, fitted is not None
        )
        parameters = replace(parameters, shear=shear)
        modes = np.ascontiguousarray(basis.modes[:, :count])
        return cls(modes, model.map.node, x, fitted, basis, parameters)

    def start(self, rng: np.random.Generator) -> Floats | None:
        return None if self.first is None else self.parameters.dispersed(rng)

    def variances(self, state: Floats | None) -> Floats:
        count = self.basis.shape[1]
        if state is None:
            return np.zeros(count)
        return np.maximum(self.modes.variances(_matern(state))[:count], 1e-200)

    def propose(self, state: Floats | None, rng: np.random.Generator) -> Proposal | None:
        return self.parameters.propose(state, rng)

    def remainder(self, state: Floats | None) -> float:
        """The variance of the field's detail that is finer than these modes."""
        if state is None:
            return 0.0
        return self.modes.beyond(_matern(state), self.basis.shape[1])


def _matern(state: Floats) -> Matern:
    return Matern(*np.minimum(np.maximum(state, -_MOST), _MOST).tolist())


def _mean_log_sd(basis: Basis, weights: Floats, state: Floats) -> float:
    """That of the first modes, in a field of sd one."""
    shares = basis.variances(_matern(state)._replace(sd=0.0))[: len(weights)]
    return float(weights @ np.log(shares + 1e-300)) / 2


@dataclass(frozen=True, eq=False)
class TrendTerm(Term):
    """A polynomial, then a column for each possible knot. The state says which are used."""

    prior: Floats
    knots: Ints
    price: float  # of a knot
    tries: int

    def variances(self, state: Bools) -> Floats:
        return self.prior * np.r_[np.ones(len(self.prior) - len(state)), state]

    def propose(self, state: Bools, rng: np.random.Generator) -> Proposal | None:
        """Add a knot, remove one, or move one by a few periods."""
        used, new, move = np.flatnonzero(state), state.copy(), rng.integers(3)
        if move == 0:
            new[at := rng.integers(len(state))] = True
            return None if state[at] else (new, np.log(len(state) / (len(used) + 1)) - self.price)
        if not len(used):
            return None
        new[at := rng.choice(used)] = False
        if move == 1:
            return new, np.log(len(used) / len(state)) + self.price
        at += rng.choice([-1, 1]) * rng.geometric(0.4)
        if not 0 <= at < len(state) or state[at]:
            return None
        new[at] = True
        return new, 0.0


@dataclass(frozen=True, eq=False)
class SiteTerm:
    """Site effects of precision ``(a I + b L) / variance``. The state is the log of their sd."""

    a: float
    b: float
    loading: Floats
    shape: SitePrecision  # at a variance of one
    first: Floats | None
    parameters: LogVariances
    trade: float  # how much of a rise in their variance the noise's scale gives up

    @classmethod
    def of(cls, model: MixedModel, at: Variances, loading: Floats, weights: Floats) -> SiteTerm:
        """Near the fitted variances, where the rows have this information.

        Where the risk of counts drifts, its sites always differ too, as in the model of Besag, York
        and Mollié: a faint effect is hard to detect, and yet much of a site's error.
        """
        site, is_linear = at.site, at.family.is_linear
        a, b = np.r_[np.exp(site or [0.0]), 0.0][:2]
        rows = ((model.site_totals @ weights) * loading**2)[model.observed]
        degree = model.roughness[0].diagonal().mean() if b else 0.0
        spectrum = 1 / (a + b * np.linspace(0, 2 * degree, len(rows)))  # roughly L's
        variance = spectrum.mean()
        a, b, signal = a * variance, b * variance, spectrum / variance * rows
        if not site:
            variance = _DETECTABLE * np.sqrt(2) / np.linalg.norm(signal)
        # The information on the logs of the two variances is that of these two vectors.
        own = variance * signal / (1 + variance * signal)
        noise = np.sum((1 - own) ** 2) + len(weights) - len(rows)
        slope = own @ (1 - own) / noise if is_linear else 0.0
        information = 2 * (own @ own - slope**2 * noise)
        centre = np.log([variance]) / 2
        parameters = LogVariances.near(
            centre, np.array([[information]]), model.magnitude, _SITE_PRICE, bool(site)
        )
        if is_certain := not is_linear and model.intercept in at.fields:
            parameters = replace(parameters, absent=0.0)
        shape = SitePrecision.of(model, a, b, loading, np.zeros(len(loading)))
        first = centre if site or is_certain else None
        return cls(a, b, loading, shape, first, parameters, slope * at.scale / variance)

    def variance(self, state: Floats | None) -> float:
        return 0.0 if state is None else exp(2 * min(max(state[0], -150), 150))

    def given(self, model: MixedModel, state: Floats, weights: Floats) -> SitePrecision:
        """Their precision given all else, where the rows have these precisions."""
        variance, rows = self.variance(state), model.site_totals @ weights
        return SitePrecision.of(model, self.a / variance, self.b / variance, self.loading, rows)
