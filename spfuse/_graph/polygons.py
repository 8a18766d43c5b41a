"""Which polygons touch."""

from __future__ import annotations

import numpy as np

from spfuse._errors import InputError
from spfuse._graph.locations import Locations


def contiguity_pairs(locations: Locations, *, rook: bool) -> np.ndarray:
    """Pairs of polygons that share a point or, for ``rook``, more than isolated points.

    Overlaps count, so that carelessly digitised neighbours stay neighbours.
    """
    import shapely

    if locations.shapes is None:
        raise InputError(
            "Contiguity needs a polygon in every row. For points, use Graph.delaunay or Graph.knn."
        )
    shapes = locations.shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    owner = np.arange(len(shapes))
    if locations.lonlat:
        # A copy one turn to the east lets the two sides of the map's seam meet.
        west, _, east, _ = shapely.bounds(shapes).T
        seam = np.flatnonzero(west + 360 <= east.max())
        copies = shapely.transform(shapes[seam], lambda xy: xy + np.array([360.0, 0.0]))
        shapes, owner = np.concatenate([shapes, copies]), np.concatenate([owner, seam])
    pairs = shapely.STRtree(shapes).query(shapes, predicate="intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if rook:
        corner_only = shapely.relate_pattern(shapes[pairs[:, 0]], shapes[pairs[:, 1]], "F***0****")
        pairs = pairs[~corner_only]
    return owner[pairs]
