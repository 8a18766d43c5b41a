"""All that prediction needs, and nothing that has a value for each fitted row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from spfuse._core.families import Family
from spfuse._design.design import Schema
from spfuse._design.markers.base import NewRows
from spfuse._design.sites import Placement
from spfuse._errors import InputError, SpfuseError, first_few, warn
from spfuse._formula.encoder import Encoder, refuse_infinite
from spfuse._formula.scope import numeric_column
from spfuse._linalg.mixed.estimate import Field
from spfuse._util.arrays import Floats, Ints


class NewDesign(NamedTuple):
    """New rows, as the terms of a linear predictor."""

    z: Floats
    offset: Floats
    blocks: dict[int, tuple[Floats, Placement]]  # the columns and nodes of each that is not absent
    trends: list[Placement]
    exposure: Floats | None


@dataclass(frozen=True, eq=False)
class Predictor:
    """An estimate as a value and a region for each node of each block."""

    schema: Schema
    coef: Floats  # (q,)
    values: tuple[Floats, ...]  # for each block (n_nodes, k)
    labels: tuple[Ints, ...]  # for each block (n_nodes,)
    curves: tuple[Floats, ...]  # for each trend (T,)
    blends: bool  # whether a new site averages its neighbours, or joins one of their regions
    family: Family
    fields: tuple[Field | None, ...] = ()  # for each block, if any drifts

    def field(self, b: int) -> Field | None:
        return self.fields[b] if self.fields else None

    @property
    def whole(self) -> list[Floats]:
        """For each block, its regions' ``values`` plus its field."""
        return [
            v + own.values[:, None] if (own := self.field(b)) else v
            for b, v in enumerate(self.values)
        ]

    @property
    def absent(self) -> list[str]:
        """The design columns whose one map of the sites is zero everywhere."""
        pairs = zip(self.schema.effects, self.whole, strict=True)
        zero = [e for e, values in pairs if not e.per and not values.any()]
        return [name for effect in zero for name in effect.columns]

    @property
    def encoder(self) -> Encoder:
        """What reads new rows, which need not have the absent columns."""
        return self.schema.encoder.only(set(self.schema.encoder.names).difference(self.absent))

    def read(self, table: pd.DataFrame, which: str) -> NewDesign:
        schema, absent, encoder = self.schema, self.absent, self.encoder
        names, design = encoder.names, encoder.encode(table)
        everything, offset = np.ones(len(table), np.bool_), np.zeros(len(table))
        for name, values in zip(names, design.T, strict=True):
            refuse_infinite(name, values, everything, table.index)
        if schema.offset is not None:
            offset = numeric_column(table, schema.offset, "The offset column")
            refuse_infinite(str(schema.offset), offset, everything, table.index)
        rows = NewRows(design, names, schema.encoder.labels(table), schema.site_map, table)
        blocks = {
            b: (effect.x(rows), effect.place(rows))
            for b, effect in enumerate(schema.effects)
            if not (effect.columns and effect.columns[0] in absent)
        }
        z = design[:, [names.index(name) for name in schema.global_columns]]
        trends = [trend.place(rows) for trend in schema.trends]
        return NewDesign(z, offset, blocks, trends, self._exposure(table, which))

    def predict(self, table: pd.DataFrame, which: str) -> pd.Series:
        if len(table) == 0:
            return pd.Series(np.zeros(0), table.index)
        new = self.read(table, which)
        eta = new.z @ self.coef + new.offset
        for b, (x, placement) in new.blocks.items():
            borrowed = self._borrow(placement, self.values[b], self.labels[b])
            if field := self.field(b):
                borrowed += _field_at(field, placement, self.schema)[:, None]
            eta += np.einsum("ik,ik->i", x, borrowed)
        for placement, curve in zip(new.trends, self.curves, strict=True):
            eta += np.einsum("im,im->i", placement.weights, curve[placement.nodes])

        predicted = self.family.on_scale(which, eta, new.exposure)
        unknown = np.isnan(predicted)
        if unknown.any():
            warn(
                f"Predictions are NaN for {unknown.sum():,} of {len(eta):,} rows, which have "
                f"missing values, at index {first_few(table.index[unknown])}."
            )
        return pd.Series(predicted, table.index)

    def _exposure(self, table: pd.DataFrame, which: str) -> Floats | None:
        name = self.schema.exposure
        if name is None or which != "mean":
            return None
        if name not in table:
            raise InputError(
                f"Expected counts need the exposure column {name!r}, which the new rows lack. Add "
                "it, or ask for which='rate'."
            )
        exposure = numeric_column(table, name, "The exposure column")
        if (bad := (exposure < 0) | np.isinf(exposure)).any():
            raise InputError(
                f"Exposure must be finite and not negative, but column {name!r} has "
                f"{first_few(exposure[bad], 3)} at index {first_few(table.index[bad], 3)}."
            )
        return exposure

    def _borrow(self, placement: Placement, values: Floats, labels: Ints) -> Floats:
        """The (n, k) coefficients of new rows."""
        nodes, weights = placement.nodes, placement.weights
        if self.blends:
            borrowed = np.einsum("im,imk->ik", weights, values[nodes])
        else:
            region = labels[nodes]
            support = [(weights * (region == own[:, None])).sum(axis=1) for own in region.T]
            borrowed = values[nodes[np.arange(len(nodes)), np.argmax(support, axis=0)]]
        borrowed[~weights.any(axis=1)] = np.nan
        return borrowed


def _field_at(field: Field, placement: Placement, schema: Schema) -> Floats:
    """A new site has the smooth surface at its own location, and a share of the site effects."""
    values = np.einsum("im,im->i", placement.weights, field.values[placement.nodes])
    if placement.points is None or not (new := placement.is_new).any():
        return values
    values[new] = field.surface.at(placement.points[new]) if field.surface else 0.0
    if field.carry:
        for rows in np.array_split(np.flatnonzero(new), 1 + new.sum() // 10_000):
            near, weights = site_effect_weights(placement.take(rows), schema)
            values[rows] += field.carry * np.einsum("im,im->i", weights, field.site[near])
    return values


def site_effect_weights(new: Placement, schema: Schema) -> tuple[Ints, Floats]:
    """The neighbours of some new sites, and their weights in kriging the site effects."""
    points = schema.site_map.points() if schema.site_map else None
    assert points is not None and new.points is not None
    near = new.nodes[:, : int((new.weights > 0).sum(axis=1).max())]
    return near, _kriging_weights(points[near] - new.points[:, None])


def _kriging_weights(offsets: Floats) -> Floats:
    """Ordinary kriging from (n, m, d) neighbours, under the site effects' linear variogram."""
    distance = np.linalg.norm(offsets, axis=2)
    (n, m), unit = distance.shape, distance.max(axis=1, keepdims=True)
    system = np.ones((n, m + 1, m + 1))
    system[:, :m, :m] = (
        np.linalg.norm(offsets[:, None] - offsets[:, :, None], axis=3) / unit[:, None]
    )
    system[:, np.arange(m + 1), np.arange(m + 1)] = [-1e-9] * m + [0]
    return np.linalg.solve(system, np.c_[distance / unit, np.ones(n)][:, :, None])[:, :m, 0]


class LoadedPredictor(Predictor):
    """One from a file, whose labels and learnt values may not suit each other."""

    def predict(self, table: pd.DataFrame, which: str) -> pd.Series:
        try:
            return super().predict(table, which)
        except (SpfuseError, Warning):
            raise
        except Exception as error:
            raise InputError(
                f"The loaded fit cannot read these rows ({type(error).__name__}: {error}). Check "
                "that their columns have the types of the fit's, and that the file is undamaged."
            ) from error
