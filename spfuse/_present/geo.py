"""A result's estimates site by site, as a plain table or with geometry."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._design.sites import SiteMap
from spfuse._errors import InputError, first_few
from spfuse._graph.locations import Locations
from spfuse._inference.estimate.fields import fitted_fields
from spfuse._inference.estimate.record import Estimate
from spfuse._io.maps import unused_name
from spfuse._util.arrays import Floats
from spfuse._util.optional import require

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

Fields = Mapping[str, Mapping[str, Floats]]  # for each varying column, quantities by node

_NO_LOCATIONS = (
    "The sites have no locations, as they come from a graph alone. Give coords= or lonlat=, or "
    "data that have a geometry."
)


def site_table(fit: Estimate) -> pd.DataFrame:
    """On the index of ``local_params``: each estimate, its region, standard error and limits.

    A column with a field has its level and its field in place of the last three.
    """
    table, _ = _node_table(fit)
    return fit.by_site(table)


def with_fields(table: pd.DataFrame, fields: Fields) -> pd.DataFrame:
    """A table by node, followed by these quantities under names that it does not have."""
    columns, taken = {}, {str(name).lower() for name in table}
    for name, own in fields.items():
        for key, values in own.items():
            taken.add((field := unused_name(f"{name}_{key}", taken)).lower())
            columns[field] = values
    return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)


def geodataframe(fit: Estimate, more: Fields | None = None) -> GeoDataFrame:
    """`site_table` with geometry, and any ``more`` quantities."""
    return located(fit, with_fields(_node_table(fit)[0], more or {}))


def located(fit: Estimate, table: pd.DataFrame) -> GeoDataFrame:
    """A table by node, with its geometry, on the index of ``local_params``."""
    geopandas = require("geopandas", "geo", "to_geodataframe()")
    shapes, crs = _node_shapes(fit)
    name = unused_name("geometry", set(table.columns.str.lower()))
    return geopandas.GeoDataFrame(
        fit.by_site(table.assign(**{name: shapes})), geometry=name, crs=crs
    )


def edge_lines(fit: Estimate, table: pd.DataFrame) -> GeoDataFrame:
    """A table by edge, with the boundary that its two sites share, or else a link between them."""
    geopandas = require("geopandas", "geo", "to_geodataframe()")
    import shapely

    (shapes, crs), edges = _node_shapes(fit), site_map(fit).graph._topology.edges
    shapes = shapely.make_valid(shapes)
    centres = shapely.point_on_surface(shapes)
    known = ~(shapely.is_missing(centres) | shapely.is_empty(centres))
    lines, placed = np.full(len(edges), None, object), known[edges].all(axis=1)
    one, other = centres[edges[placed].T]
    lines[placed] = shapely.shortest_line(one, other)
    is_area = shapely.area(shapes) > 0
    both = np.flatnonzero(is_area[edges].all(axis=1))
    one, other = shapely.boundary(shapes)[edges[both].T]
    shared = shapely.line_merge(shapely.intersection(one, other))  # without mere points
    touching = both[shapely.length(shared) > 0]
    lines[touching] = shared[shapely.length(shared) > 0]
    taken = set(table.columns.str.lower())
    name, kind = unused_name("geometry", taken), unused_name("is_boundary", taken)
    columns = {kind: np.isin(np.arange(len(edges)), touching), name: lines}
    return geopandas.GeoDataFrame(table.assign(**columns), geometry=name, crs=crs)


def site_map(fit: Estimate) -> SiteMap:
    if fit.design.sites is None:
        raise InputError("Nothing in this model varies over sites, so it has no map.")
    return fit.design.sites.map


def _node_shapes(fit: Estimate) -> tuple[np.ndarray, Any]:
    """Each node's geometry, or None, and their coordinate system."""
    nodes, _, locations = (own := site_map(fit)).drawable()
    shapes = np.full(own.graph.n_nodes, None, object)
    shapes[nodes], crs = site_geometry(locations)
    return shapes, crs


def dissolved(fit: Estimate, dissolve: str | bool) -> GeoDataFrame:
    """A row for each region of one column or, with True, of them all."""
    geopandas = require("geopandas", "geo", "to_geodataframe()")
    shapes, crs = _node_shapes(fit)
    table, fields = _node_table(fit)
    name = unused_name("geometry", set(table.columns.str.lower()))
    if dissolve is not True and (not isinstance(dissolve, str) or dissolve not in fields):
        raise InputError(
            f"dissolve must be True or one of {first_few(fields, 10)}, but got {dissolve!r}."
        )
    chosen = list(fields.values()) if dissolve is True else [fields[dissolve]]
    labels = table[[names["region"] for names in chosen]].to_numpy()
    _, first, part, size = np.unique(
        labels, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    members = np.split(shapes[np.argsort(part.ravel(), kind="stable")], size.cumsum()[:-1])
    parts = _by_part(table, chosen, part.ravel(), first)
    parts[unused_name("sites", set(parts.columns.str.lower()))] = size
    parts[name] = [_union(group) for group in members]
    if dissolve is True:
        parts = parts.iloc[np.argsort(-size, kind="stable")].reset_index(drop=True)
    else:
        parts.index = labels[first, 0]
    return geopandas.GeoDataFrame(parts.rename_axis("region"), geometry=name, crs=crs)


def _by_part(
    table: pd.DataFrame, chosen: list[dict[str, str]], part: np.ndarray, first: np.ndarray
) -> pd.DataFrame:
    """What is constant in each part of the map; and of an estimate that is not, its spread."""
    columns: dict[str, np.ndarray] = {}
    taken = set(table.columns.str.lower())
    for names in chosen:
        varied = (names["estimate"], names["field"]) if "field" in names else ()
        columns |= {c: table[c].to_numpy()[first] for c in names.values() if c not in varied}
        for key in ("mean", "min", "max") if varied else ():
            taken.add((name := unused_name(f"{names['estimate']}_{key}", taken)).lower())
            columns[name] = table[names["estimate"]].groupby(part).agg(key).to_numpy()
    return pd.DataFrame(columns)


def _node_table(fit: Estimate) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """The table with a row for each node, and for each varying column the names of its fields."""
    values = fit.node_values()
    quantities = {"region": fit.node_regions().to_numpy()}
    if not fit.shrunken and fit.graph is not None:
        # Numbered from 1, so that what is pinned at zero finds the NaN in front.
        _, blocks, _ = fit.layout.unpack(np.arange(1.0, fit.layout.size + 1))
        position = fit.by_node(blocks).to_numpy()
        columns = (fit.inference.bse, *fit.inference.intervals(0.05).T)
        for key, column in zip(("se", "lower", "upper"), columns, strict=True):
            quantities[key] = np.append(np.nan, column)[position.astype(np.intp)]

    table, fields, taken = {}, {}, set(map(str.lower, values))
    drifting, levels = fitted_fields(fit), fit.by_node(fit.predictor.values)
    for at, name in enumerate(values):
        table[name], fields[name] = values[name].to_numpy(), {"estimate": name}
        own = {key: matrix[:, at] for key, matrix in quantities.items()}
        if name in drifting:  # the interval of a level is not one for the estimate
            level = levels[name].to_numpy()
            own = {"region": own["region"], "level": level, "field": drifting[name].values}
        for key, column in own.items():
            fields[name][key] = field = unused_name(f"{name}_{key}", taken)
            taken.add(field.lower())
            table[field] = column
    return pd.DataFrame(table, values.index), fields


def site_geometry(locations: Locations | None) -> tuple[np.ndarray, Any]:
    """Polygons, or else points, and their coordinate system."""
    import shapely

    if locations is None:
        raise InputError(_NO_LOCATIONS)
    crs = "EPSG:4326" if locations.crs is None and locations.lonlat else locations.crs
    if locations.shapes is not None:
        return locations.shapes, crs
    x, y = locations.xy.T
    if locations.lonlat:
        x = np.where(np.abs(x) > 180, (x + 180) % 360 - 180, x)
    return shapely.points(x, y), crs


def greatest_at_nodes(chance: Floats, edges: np.ndarray, n_nodes: int) -> Floats:
    """The greatest chance among each node's edges, or zero if it has none."""
    greatest = np.zeros(n_nodes)
    np.maximum.at(greatest, edges.ravel(), chance.repeat(2))
    return greatest


def _union(shapes: np.ndarray) -> Any:
    import shapely

    return shapely.union_all(shapely.make_valid(shapes))
