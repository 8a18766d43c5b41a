"""Edges between points."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from spfuse._graph.locations import Locations


def delaunay_pairs(ids: pd.Index, locations: Locations, *, prune: bool) -> np.ndarray:
    """The sides of the Delaunay triangles."""
    triangles = Delaunay(locations.xy, qhull_options="QJ").simplices
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
