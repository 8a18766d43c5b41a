"""What a distribution of the response provides. Exposure is part of the offset."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Bools, Floats

TINY = 1e-200


class Observed(NamedTuple):
    """The response as the user gave it, and what it is out of: an exposure, or trials."""

    name: str
    values: Floats
    size_name: Hashable | None  # None where each row has a size of one
    size: Floats
    noun: str  # what the ``labels`` of the rows are
    labels: Any

    def refuse(self, bad: Bools, values: Floats, rule: str, remedy: str) -> None:
        if bad.any():
            raise InputError(
                f"{rule} {first_few(values[bad], 3)} at {self.noun} "
                f"{first_few(self.labels[bad].unique(), 3)}. {remedy}"
            )


class Thinner(Protocol):
    """What a family may ask for as it thins a response. A pilot fit is run only if need be."""

    y: Floats
    trials: Floats
    share: float  # of the information, for the first part
    given_variance: float | None
    rng: np.random.Generator

    def mean(self) -> Floats: ...
    def variance(self, rng: np.random.Generator) -> tuple[float, int]: ...
    def dispersion(self) -> float: ...
    def alpha(self) -> float: ...
    def colour(self, white: Floats) -> Floats: ...
    def allot(self, units: Floats) -> Floats: ...


class Thinned(NamedTuple):
    """One of the two independent parts of a response."""

    y: Floats
    family: Family
    trials: Floats | None = None  # if they were dealt out; rows left with none are dropped
    exposure: float = 1.0  # what the whole response's expected counts are multiplied by


class Split(NamedTuple):
    """How a response was thinned."""

    unit: str  # what was dealt out: "noise", "cases", "trials" or "rows"
    spread: float | None = None  # the variance, dispersion or alpha that the split assumed
    is_given: bool = False  # whether the user gave that
    scale: float | None = None  # of the second part's covariance, where the spread settles it
    df: int | None = None  # of a Gaussian scale's estimate; None if it is given


@dataclass(frozen=True)
class Family(ABC):
    """A variance function and a link. A row's variance is ``dispersion * variance / weight``."""

    dispersion: float = 1.0
    alpha: float = 0.0  # the negative binomial's variance is mu + alpha * mu²
    estimates: bool = True  # whether `estimated` may change those two

    name: ClassVar[str]
    regression: ClassVar[str]  # as in "a logistic regression"
    statsmodels: ClassVar[tuple[str, str]]  # the classes of the family and of its link there
    code: ClassVar[int | None] = None  # in the kernels; without one, they see its Newton step
    largest: ClassVar[float] = np.inf  # response
    is_linear: ClassVar[bool] = False  # the fit is least squares, with the scale profiled out
    has_scale: ClassVar[bool] = False  # its variance has a free factor, which scales covariances
    has_trials: ClassVar[bool] = False  # the response is a share of them
    ratio: ClassVar[str] = ""  # what the exponential of a coefficient is, if anything
    wider: ClassVar[str] = ""  # a family to try if the response varies more than this one says

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link, which never overflows."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """The linear predictor that gives ``mean``."""

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance of a row of weight one, at a dispersion of one."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Twice the log-likelihood that each row of weight one loses against a perfect fit."""

    def score_and_information(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's score in ``eta``, and its observed information."""
        mean = self.mean(eta)
        return y - mean, self.variance(mean)

    def information(self, eta: Floats) -> Floats:
        """Each row's expected (Fisher) information."""
        return self.score_and_information(self.mean(eta), eta)[1]

    def log_density(self, y: Floats, eta: Floats, trials: Floats) -> Floats:
        """The whole log-likelihood of each row, at a weight and dispersion of one."""
        return self.saturated(y, trials) - trials * self.deviance(y, eta) / 2

    @abstractmethod
    def saturated(self, y: Floats, trials: Floats) -> Floats:
        """`log_density` at a perfect fit."""

    def log_likelihood(
        self, y: Floats, eta: Floats, weights: Floats, trials: Floats, chi2: float
    ) -> float:
        """That of a whole fit, whose Pearson ``chi2`` settles any free scale."""
        return float((weights / trials) @ self.log_density(y, eta, trials))

    def on_scale(self, which: str, eta: Floats, exposure: Floats | None) -> Floats:
        """The "mean", "rate" or "linear" predictor, from an ``eta`` that leaves out exposure."""
        if which == "linear":
            return eta
        return self.mean(eta) * (1.0 if which == "rate" or exposure is None else exposure)

    def pearson(self, y: Floats, eta: Floats, weights: Floats) -> Floats:
        """Residuals over their standard deviations at a dispersion of one."""
        mean = self.mean(eta)
        return (y - mean) * np.sqrt(weights / np.maximum(self.variance(mean), TINY))

    def estimated(self, y: Floats, eta: Floats, weights: Floats, df_resid: float) -> Family:
        """A copy with the dispersion set to Pearson's χ²/df; at least 1 unless `has_scale`."""
        if not self.estimates or df_resid < 1:
            return self
        chi2 = float(np.sum(self.pearson(y, eta, weights) ** 2))
        return replace(self, dispersion=max(chi2 / df_resid, TINY if self.has_scale else 1.0))

    def fixed(self, value: float) -> Family:
        """A copy whose dispersion is given, and not estimated."""
        return replace(self, dispersion=value, estimates=False)

    @abstractmethod
    def validate(self, observed: Observed) -> None:
        """Refuse rows that this family cannot give."""

    def for_solvers(
        self, y: Floats, size: Floats, weights: Floats, offset: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The response, weights and offset, once trials or exposures are part of them."""
        return y, weights, offset

    def cases(self, y: Floats, weights: Floats) -> float:
        """The number of events, which limits what can be estimated; infinite if continuous."""
        return np.inf

    @abstractmethod
    def sample(
        self,
        mean: Floats,
        weights: Floats,
        trials: Floats,
        resampled: Callable[[], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        """A new response. ``resampled`` draws additive errors like those of the data."""

    def thin(self, thinner: Thinner) -> tuple[Thinned, Thinned, Split]:
        """Two independent responses with the same coefficients.

        See Neufeld, Dharamshi, Gao and Witten, "Data thinning for convolution-closed
        distributions".
        """
        raise InputError(f"A {self.name} response cannot be split. Use Thinning(split='rows').")
