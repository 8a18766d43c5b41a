"""What every design returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._graph.graph import Graph
from spfuse._util.arrays import Floats
from spfuse._util.options import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One draw from a design, with its truth.

    Fit it with ``fuse(sim.formula, sim.data, site="site", graph=sim.graph)``, or as arrays with
    ``genlasso(sim.y, sim.X, D=sim.D)``.

    Attributes
    ----------
    data : pandas.DataFrame
        A row for each observation, with the columns ``site`` and ``y``.
    graph : Graph
        The neighbours among the sites.
    formula : str
        The model that made the data.
    truth : pandas.DataFrame
        The true coefficients, with a row for each site, in the order of ``graph.ids``.
    X : scipy.sparse.csr_array or None
        The design, whose columns follow `coef`.
    D : scipy.sparse.csr_array or None
        The differences of `coef` between neighbouring sites.
    D2 : scipy.sparse.csr_array or None
        The design's second penalty on `coef`, if it has one.
    change_points : tuple of int
        The first period of each new segment of ``steps(time)``, if the formula has that term.
    """

    data: pd.DataFrame
    graph: Graph
    formula: str
    truth: pd.DataFrame
    X: sparse.csr_array | None = None
    D: sparse.csr_array | None = None
    D2: sparse.csr_array | None = None
    change_points: tuple[int, ...] = ()

    @property
    def y(self) -> Floats:
        """The response."""
        return self.data["y"].to_numpy(np.float64, copy=True)

    @property
    def coef(self) -> Floats:
        """The columns of `truth`, one after another."""
        return self.truth.to_numpy(np.float64).flatten("F")

    def __repr__(self) -> str:
        formula = textwrap.shorten(self.formula, 70, placeholder=" ...")
        return f"<Simulation: {formula}, {len(self.data):,} rows, {len(self.truth):,} sites>"


def generator(seed: object) -> np.random.Generator:
    return np.random.default_rng(whole_number(seed, "seed", least=0))
