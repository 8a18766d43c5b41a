"""What any new border would gain, with the fields and the other regions integrated out."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from spfuse._linalg.mixed.conditional import Conditional
from spfuse._util.arrays import Bools, Floats


class Contrast:
    """A jump in the coefficient of column ``x``, on any set h of the given ``nodes``.

    The log-likelihood of a jump d is ``d h'score - d² h'Ph / 2``, where P is the marginal
    precision, summed by site. ``tied`` is a combination of the fit's coefficients to set to zero
    first: the jump across a border that is to be drawn again.
    """

    def __init__(
        self,
        given: Conditional,
        x: Floats,
        nodes: np.ndarray,
        prior: float,
        tied: Floats | None = None,
    ) -> None:
        node, self._prior, self.nodes = given.model.map.node, prior, nodes
        self._n_nodes = given.model.map.graph.n_nodes
        entries = given.weights * x, (node, np.arange(len(x)))
        total = sparse.csr_matrix(entries, (self._n_nodes, len(x)))[nodes]
        self.score, self._own, root = total @ given.resid, total @ x, total @ given.influence
        if tied is not None:
            direction = given.root.T @ tied
            direction /= np.linalg.norm(direction)
            along = root @ direction
            self.score += along * (direction @ given.whitened)
            root -= np.outer(along, direction)
        root = root.astype(given.influence.dtype)
        self._root, self._shared = root, np.ravel(total.sum(axis=1))
        self._sites, self._slots = given.sites and given.sites.given, nodes
        self.diagonal = self._own - np.einsum("ij,ij->i", root, root)
        if self._sites:
            absorbed = self._shared**2 * self._sites.variances[nodes]
            self.diagonal -= absorbed
            if self._sites.is_diagonal:
                self._own, self._sites = self._own - absorbed, None
        # What the nodes that cannot change sides add to h'score, to h'Ph, and to Ph.
        self._fixed: tuple[float, float, Any] = (0.0, 0.0, 0.0)

    def around(self, near: np.ndarray, inside: Bools) -> Contrast:
        """The same for `log_odds`, where only the nodes ``near`` may differ from ``inside``.

        It is exact at ``inside``. A change is passed on by the site effects of those nodes alone.
        """
        own, h = copy(self), inside[:, None].astype(np.float64)
        own.nodes, own.score, own.diagonal = self.nodes[near], self.score[near], self.diagonal[near]
        own._own, own._root, own._shared = self._own[near], self._root[near], self._shared[near]
        own._sites = self._sites and self._sites.within(own.nodes)
        own._slots, own._n_nodes = np.arange(len(near)), len(near)
        whole, part = self.times(h), own.times(h[near])
        pull = whole[near] - part
        square = np.vdot(h, whole) - np.vdot(h[near], part + 2 * pull)
        own._fixed = float(self.score @ inside - own.score @ inside[near]), float(square), pull
        return own

    def times(self, h: Floats) -> Floats:
        """P times each column of ``h``."""
        return self._sparse_part(h) - self._root @ (self._root.T @ h.astype(self._root.dtype))

    def gain(self, h: Floats) -> Floats:
        """The log Bayes factor for a jump on each column of ``h``."""
        explained = self._root.T @ h.astype(self._root.dtype)
        information = np.einsum("ij,ij->j", h, self._sparse_part(h)) - (explained**2).sum(axis=0)
        signal = self._prior * np.maximum(information, 0.0)
        return (self._prior * (self.score @ h) ** 2 / (1 + signal) - np.log1p(signal)) / 2

    def log_odds(self, chance: Floats) -> Floats:
        """The data's evidence that each node is in the set, were the others in it by ``chance``."""
        score, square, outside = self._fixed
        pull, diagonal = self.times(chance) + outside, self.diagonal[:, None]
        information = square + (chance * (pull + outside + (1 - chance) * diagonal)).sum(axis=0)
        jump = (score + self.score @ chance) / (np.maximum(information, 0.0) + 1 / self._prior)
        return jump * (self.score[:, None] - jump * (pull + (0.5 - chance) * diagonal))

    def _sparse_part(self, h: Floats) -> Floats:
        product = self._own[:, None] * h
        if self._sites:
            whole = np.zeros((self._n_nodes, h.shape[1]))
            whole[self._slots] = self._shared[:, None] * h
            product -= self._shared[:, None] * self._sites.solve(whole)[self._slots]
        return product
