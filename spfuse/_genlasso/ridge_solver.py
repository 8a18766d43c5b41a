"""The generalized ridge, ``|y - X b|² + lam |D b|²``, at every lam from one decomposition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spfuse._methods.criteria import score
from spfuse._util.arrays import Floats

_NEGLIGIBLE = 1e-12
_LAMS_PER_DECADE = 20
_MARGIN = 1e3  # this far beyond its half-way lam, a direction is as good as kept, or gone


@dataclass(frozen=True, eq=False)
class Ridge:
    """A basis of r directions in which both the loss and the penalty are diagonal.

    It is the generalized singular value decomposition of X and D, by way of their stack.
    """

    y: Floats  # (n,)
    basis: Floats  # (p, r); r is below p if X and D are both zero in some direction
    image: Floats  # (n, r) X @ basis
    loss: Floats  # (r,) the squared length of each column of X @ basis
    penalty: Floats  # (r,) the same of D @ basis

    @classmethod
    def of(cls, y: Floats, X: Floats, D: Floats) -> Ridge:
        balance = float(np.linalg.norm(X) / np.linalg.norm(D)) if D.any() and X.any() else 1.0
        stack = np.vstack([X, balance * D])
        length = np.linalg.norm(stack, axis=0)
        length[length == 0] = 1.0
        left, size, right = np.linalg.svd(stack / length, full_matrices=False)
        rank = int((size > _NEGLIGIBLE * size[0]).sum())
        top, bottom = np.split(left[:, :rank], [len(X)])
        _, sine, turn = np.linalg.svd(bottom, full_matrices=len(bottom) < rank)
        sine = np.pad(np.where(sine > _NEGLIGIBLE, sine, 0.0), (0, rank - len(sine)))
        basis = (right[:rank].T / size[:rank]) @ turn.T / length[:, None]
        image = top @ turn.T
        loss = (image**2).sum(axis=0)
        unseen = loss < _NEGLIGIBLE**2
        image[:, unseen] = loss[unseen] = 0.0
        return cls(y, basis, image, loss, (sine / balance) ** 2)

    def lams(self) -> Floats:
        """A falling grid that spans every fit from the smoothest to the roughest."""
        both = (self.loss > 0) & (self.penalty > 0)
        if not both.any():
            return np.ones(1)
        half_way = self.loss[both] / self.penalty[both]
        high, low = half_way.max() * _MARGIN, half_way.min() / _MARGIN
        return np.geomspace(high, low, int(_LAMS_PER_DECADE * np.log10(high / low)))

    def coef(self, lam: float) -> Floats:
        return self.basis @ (self._gain(lam) * (self.y @ self.image))

    def assess(self, lams: Floats) -> tuple[Floats, Floats]:
        """Each lam's degrees of freedom and exact leave-one-out error, NaN at a leverage of 1."""
        gain = np.array([self._gain(lam) for lam in lams])
        residuals = self.y - (gain * (self.y @ self.image)) @ self.image.T
        df, leverages = gain @ self.loss, gain @ (self.image**2).T
        return df, np.array(
            [score("alocv", *fit) for fit in zip(residuals, df, leverages, strict=True)]
        )

    def _gain(self, lam: float) -> Floats:
        total = self.loss + lam * self.penalty
        return np.divide(1, total, out=np.zeros(len(total)), where=total > 0)
