"""How a model reads rows: its expressions, what they learnt, and its effects."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from spfuse._design.design import Schema
from spfuse._design.markers.axes import Axis
from spfuse._design.markers.base import Effect
from spfuse._design.markers.levels import Levels, LocalLevels
from spfuse._design.markers.space import Drifting, OverSites, PerPeriod
from spfuse._design.markers.time import Steps, TrendEffect
from spfuse._errors import InputError, first_few, warn
from spfuse._formula import allowed
from spfuse._formula.encoder import Encoder, Factor
from spfuse._formula.parse import FIELD_MARKERS
from spfuse._formula.restricted import RestrictedEncoder, RestrictedScope
from spfuse._formula.scope import names_in
from spfuse._formula.transforms import State, learnt_by, state_from, state_kind
from spfuse._storage.entries import Entry
from spfuse._storage.places import read_site_map, write_site_map
from spfuse._storage.values import (
    NotPlain,
    read_distinct,
    read_label,
    read_value,
    write_index,
    write_value,
)

_EFFECTS: dict[str, Any] = {
    e.kind.value: e for e in (OverSites, PerPeriod, LocalLevels, Levels, Steps)
}
_HIGHEST_ORDER = 20


def write_schema(schema: Schema, private_length: int | None) -> dict[str, Any]:
    """A constant of ``private_length`` has a value for each row, and is left out."""
    return {
        "response": schema.response,
        "offset": write_value(schema.offset),
        "exposure": write_value(schema.exposure),
        "design": _write_encoder(schema.encoder, private_length),
        "global_columns": schema.global_columns,
        "map": write_site_map(schema.site_map),
        "effects": [_write_effect(effect) for effect in schema.effects],
        "trends": [
            {"name": trend.name, "order": trend.order, "axis": write_axis(trend.axis)}
            for trend in schema.trends
        ],
    }


def read_schema(entry: Entry, transforms: Mapping[str, Any]) -> Schema:
    encoder, site_map = (
        _read_encoder(entry["design"], transforms),
        entry["map"].maybe(read_site_map),
    )
    effects = tuple(_read_effect(one) for one in entry["effects"].each())
    trends = tuple(_read_trend(one) for one in entry["trends"].each())
    names, labels = entry["global_columns"].texts(), (entry["offset"], entry["exposure"])
    schema = Schema(
        entry["response"].text(),
        encoder,
        names,
        effects,
        trends,
        site_map,
        *map(read_label, labels),
    )
    axes = {one.axis.name for one in (*effects, *trends) if hasattr(one, "axis")}
    entry.must(axes <= set(encoder.variables), "have an expression for each axis")
    entry.must({*names, *schema.varying_columns} <= set(encoder.names), "use design columns")
    entry.must(site_map or not schema.maps, "have a map")
    return schema


def node_count(schema: Schema, effect: Effect) -> int:
    return effect.n_nodes(schema.site_map.graph.n_nodes if schema.site_map else 1)


def write_axis(axis: Axis | None) -> dict[str, Any] | None:
    if axis is None:
        return None
    return {
        "name": axis.name,
        "values": write_index(axis.values),
        "categories": None if axis.categories is None else write_index(axis.categories),
        "ordered": axis.ordered,
    }


def read_axis(entry: Entry) -> Axis:
    categories, ordered = entry["categories"].maybe(read_distinct), entry["ordered"].flag()
    entry.must(categories is not None or not ordered, "have categories")
    return Axis(entry["name"].text(), read_distinct(entry["values"]), categories, ordered)


def _write_effect(effect: Effect) -> dict[str, Any]:
    return {
        "over": effect.kind.value,
        "marker": effect.marker,
        "columns": effect.columns,
        "axis": write_axis(effect.baseline or effect.per),
        "centred": effect.is_centred,
    }


def _read_effect(entry: Entry) -> Effect:
    kind, columns = entry["over"].choice(_EFFECTS), entry["columns"].texts()
    entry.must(bool(columns) == (kind in (OverSites, PerPeriod)), "have columns that suit it")
    if (marker := entry["marker"].text()) in FIELD_MARKERS:
        entry.must(kind is OverSites and len(columns) == 1, "be one column over the sites")
        return Drifting(marker, columns)
    more: list[Any] = [] if kind is OverSites else [read_axis(entry["axis"])]
    more += [entry["centred"].flag()] if kind is PerPeriod else []
    return kind(marker, columns, *more)


def _read_trend(entry: Entry) -> TrendEffect:
    axis = read_axis(entry["axis"])
    order = entry["order"].whole(1, min(_HIGHEST_ORDER, len(axis) - 2))
    return TrendEffect(axis, order, entry["name"].text())


def _write_encoder(encoder: Encoder, private_length: int | None) -> dict[str, Any]:
    codes = [*(factor.code for factor in encoder.factors.values()), *encoder.variables]
    used = set().union(*map(names_in, codes))
    kept = {name: value for name, value in encoder.scope.kept.items() if name in used}
    aliases, constants, required, faults = {}, {}, [], []
    for name, value in kept.items():
        if isinstance(value, list | tuple) and len(value) == private_length:
            required.append(name)
        elif (alias := allowed.name_of(value)) is not None:
            aliases[name] = alias
        else:
            try:
                constants[name] = write_value(value)
            except NotPlain:
                required.append(name)

    def learnt(states: tuple[State, ...]) -> list[dict[str, Any]]:
        try:
            pairs = [learnt_by(state, kept) for state in states]
            return [
                {"transform": name, "learnt": {k: write_value(v) for k, v in values.items()}}
                for name, values in pairs
            ]
        except InputError:
            faults.append("What a transform learnt from the rows is not plain data.")
            return []

    factors = {
        name: {
            "expression": factor.code,
            "states": learnt(factor.states),
            "levels": None if factor.levels is None else write_index(factor.levels),
        }
        for name, factor in encoder.factors.items()
    }
    variables = {name: learnt(states) for name, states in encoder.variables.items()}
    faults += filter(None, map(RestrictedScope(kept, frozenset(required)).fault, codes))
    if not getattr(encoder.scope, "predicts", True):
        faults.append(allowed.CANNOT_PREDICT)
    elif faults:
        warn(f"The saved fit will load, but will not predict at new rows. {faults[0]}")
    return {
        "columns": encoder.names,
        "terms": encoder.terms,
        "factors": factors,
        "variables": variables,
        "products": [
            {"width": width, "of": [{"factor": name, "coding": coding} for name, coding in product]}
            for product, width in zip(encoder.products, encoder.widths, strict=True)
        ],
        "aliases": aliases,
        "constants": constants,
        "required": required,
        "predicts": not faults,
    }


def _read_scope(entry: Entry, transforms: Mapping[str, Any]) -> RestrictedScope:
    required, predicts = entry["required"].texts(), entry["predicts"].flag()
    if predicts and (lacking := [name for name in required if name not in transforms]):
        raise InputError(f"Its formula uses {first_few(lacking)}. {allowed.remedy(lacking)}")
    kept = {name: read_value(one) for name, one in entry["constants"].named().items()}
    kept |= {name: one.choice(allowed.BY_NAME) for name, one in entry["aliases"].named().items()}
    kept |= {name: transforms[name] for name in required if name in transforms}
    return RestrictedScope(kept, frozenset(required), predicts)


def _read_encoder(entry: Entry, transforms: Mapping[str, Any]) -> Encoder:
    scope = _read_scope(entry, transforms)

    def states(listed: Entry) -> tuple[State, ...]:
        found = []
        for one in listed.each() if scope.predicts else ():
            name = one["transform"].text()
            one.must(state_kind(name, scope.kept), "name a stateful transform")
            values = {key: read_value(value) for key, value in one["learnt"].named().items()}
            found.append(state_from(name, values, scope.kept))
        return tuple(found)

    factors = {
        name: Factor(
            one["expression"].text(), states(one["states"]), one["levels"].maybe(read_distinct)
        )
        for name, one in entry["factors"].named().items()
    }
    variables = {name: states(one) for name, one in entry["variables"].named().items()}
    for code in (*(factor.code for factor in factors.values()), *variables):
        if scope.predicts and (fault := scope.fault(code)):
            raise InputError(fault)

    names = entry["columns"].texts()
    products, widths = [], []
    for one in entry["products"].each():
        product = []
        for part in one["of"].each():
            levels = part["factor"].choice(factors).levels
            coding = None if levels is None else part["coding"].floats(len(levels), None)
            product.append((part["factor"].text(), coding))
        widths.append(one["width"].whole())
        coded = math.prod(coding.shape[1] for _, coding in product if coding is not None)
        one.must(coded <= widths[-1], "be as wide as its codings")
        products.append(tuple(product))
    entry.must(sum(widths) == len(names), "name each column of its products")
    terms = tuple(term.texts() for term in entry["terms"].each(len(names)))
    return RestrictedEncoder(
        names, terms, factors, tuple(products), tuple(widths), scope, variables
    )
