"""A result's estimates site by site, as a plain table or with geometry."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few
from spfuse._graph.locations import Locations
from spfuse._inference.estimate.fields import fitted_fields
from spfuse._inference.estimate.record import Estimate
from spfuse._io.maps import unused_name
from spfuse._util.optional import require

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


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


def geodataframe(fit: Estimate, dissolve: str | bool | None) -> GeoDataFrame:
    """`site_table` with geometry, or a row for each region."""
    geopandas = require("geopandas", "geo", "to_geodataframe()")
    sites = fit.design.sites
    if sites is None:
        raise InputError("Nothing in this model varies over sites, so it has no map.")
    nodes, _, locations = sites.map.drawable()
    shapes = np.full(sites.map.graph.n_nodes, None, object)
    shapes[nodes], crs = site_geometry(locations)
    table, fields = _node_table(fit)
    name = unused_name("geometry", set(table.columns.str.lower()))
    table[name] = shapes
    if dissolve is None or dissolve is False:
        return geopandas.GeoDataFrame(fit.by_site(table), geometry=name, crs=crs)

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


def _union(shapes: np.ndarray) -> Any:
    import shapely

    return shapely.union_all(shapely.make_valid(shapes))
