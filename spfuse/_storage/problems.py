"""The rows as solvers see them, and what a method made of them."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from spfuse._core.families import FAMILIES, Family
from spfuse._core.noise.base import Noise, RobustNoise
from spfuse._core.noise.spatial import Neighbourhood, SpatialNoise
from spfuse._core.problem import Block, Problem, Trend
from spfuse._design.design import Schema
from spfuse._design.markers.base import Effect
from spfuse._design.markers.space import Drifting
from spfuse._errors import InputError
from spfuse._methods.registry import METHODS, method_class, method_name
from spfuse._storage.entries import Entry, write_sparse
from spfuse._storage.places import read_topology, write_topology
from spfuse._storage.schemas import node_count
from spfuse._storage.values import read_value, write_value


def write_family(family: Family | None) -> dict[str, Any] | None:
    if family is None:
        return None
    return {
        "name": family.name,
        "dispersion": family.dispersion,
        "alpha": family.alpha,
        "estimated": family.estimates,
    }


def read_family(entry: Entry) -> Family:
    return type(entry["name"].choice(FAMILIES))(
        entry["dispersion"].number(), entry["alpha"].number(), entry["estimated"].flag()
    )


def write_method(method: Any) -> dict[str, Any] | None:
    """The options go by the public names of the constructor's arguments."""
    if method is None:
        return None
    if (name := method_name(method)) is None:
        kind = type(method).__name__
        raise InputError(f"Cannot save a fit by {kind} with its data. Use data=False.")
    options = {f.name: write_value(getattr(method, f.name)) for f in fields(method_class(name))}
    return {"name": name, "options": options}


def read_method(entry: Entry) -> Any:
    options = {name: read_value(one) for name, one in entry["options"].named().items()}
    return entry["name"].choice({name: method_class(name) for name in METHODS})(**options)


def write_errors(errors: Any) -> dict[str, Any] | None:
    if errors is not None and errors.is_robust:
        return {"kind": "robust"}
    if errors is None or errors.is_independent:
        return None
    return {
        "kind": "spatial",
        "rho": errors.rho,
        "site_variance": errors.site_variance,
        "site": errors.near.site,
        "weights": errors.near.weights,
        "adjacency": write_sparse(errors.near.adjacency),
    }


def read_errors(entry: Entry, n: int) -> Noise:
    if not entry:
        return Noise()
    return entry["kind"].choice({"robust": _read_robust, "spatial": _read_spatial})(entry, n)


def _read_robust(entry: Entry, n: int) -> Noise:
    return RobustNoise()


def _read_spatial(entry: Entry, n: int) -> Noise:
    site = read_labels(entry["site"], n)
    count = int(site.max()) + 1
    adjacency = sparse.csr_matrix(entry["adjacency"].sparse(count, count))
    near = Neighbourhood(site, entry["weights"].positive(n), adjacency)
    rho, variance = entry["rho"].number(), entry["site_variance"].number()
    entry.must(abs(rho) < 1 and variance >= 0, "describe a stable autoregression")
    return SpatialNoise(near, rho, variance)


def read_labels(entry: Entry, count: int) -> np.ndarray:
    labels = entry.indices(count, count)
    entry.must(np.bincount(labels).all(), "number from 0 with none unused")
    return labels


def write_nodes(problem: Problem) -> dict[str, Any]:
    """What a problem has for each node and edge. No row is in it."""
    blocks = [
        {
            **write_topology(block.graph),
            "bridges": block.bridges,
            "pinned": block.pinned,
            "level_edges": block.level_edges,
            "period": block.period,
            "centred": block.centred,
            "lengths": block.length,
            "points": block.points,
        }
        for block in problem.blocks
    ]
    return {"effects": blocks, "trends": [trend.position for trend in problem.trends]}


def write_rows(problem: Problem) -> dict[str, Any]:
    return {
        "response": problem.y,
        "weights": problem.weights,
        "offset": problem.offset,
        "global": problem.z,
        "effects": [{"columns": block.x, "node": block.node} for block in problem.blocks],
        "trends": [trend.node for trend in problem.trends],
        "family": write_family(problem.family),
        "errors": write_errors(problem.noise),
    }


def read_problem(nodes: Entry, rows: Entry, schema: Schema) -> Problem:
    y = rows["response"].floats(None)
    n, count = len(y), len(schema.effects)
    rows.must(n, "have a row")
    blocks = []
    for effect, graph, own in zip(
        schema.effects, nodes["effects"].each(count), rows["effects"].each(count), strict=True
    ):
        size, x = node_count(schema, effect), own["columns"].floats(n, len(effect.columns) or 1)
        blocks.append(_read_block(graph, effect, size, x, own["node"].indices(size, n)))
    periods = zip(schema.trends, rows["trends"].each(len(schema.trends)), strict=True)
    return Problem(
        y,
        rows["weights"].positive(n),
        rows["offset"].floats(n),
        rows["global"].floats(n, len(schema.global_columns)),
        tuple(blocks),
        _read_trends(nodes, schema, [one.indices(len(t.axis), n) for t, one in periods]),
        read_family(rows["family"]),
        read_errors(rows["errors"], n),
    )


def pooled_problem(nodes: Entry, schema: Schema, family: Family, rate: float) -> Problem:
    """For a fit without its data: one row of no weight, whose response is the overall rate."""
    first, zero = np.zeros(1, np.int32), np.zeros(1)
    blocks = tuple(
        _read_block(
            one,
            effect,
            node_count(schema, effect),
            np.zeros((1, len(effect.columns) or 1)),
            first,
        )
        for effect, one in zip(schema.effects, nodes["effects"].each(), strict=True)
    )
    trends = _read_trends(nodes, schema, [first] * len(schema.trends))
    z = np.zeros((1, len(schema.global_columns)))
    return Problem(np.array([rate]), zero, zero, z, blocks, trends, family)


def _read_block(entry: Entry, effect: Effect, size: int, x: np.ndarray, node: np.ndarray) -> Block:
    graph, centred = read_topology(entry, size), entry["centred"].flag()
    return Block(
        x,
        node,
        graph,
        entry["bridges"].indices(size, None, 2),
        entry["pinned"].indices(size, None),
        entry["level_edges"].maybe(Entry.bools, len(graph.edges)),
        read_labels(entry["period"], size) if entry["period"] or centred else None,
        centred,
        entry["lengths"].floats(len(graph.edges), finite=False) if entry["lengths"] else None,
        entry["points"].floats(size, None, finite=False) if entry["points"] else None,
        effect.kind,
        drifts=isinstance(effect, Drifting),
        splits=effect.marker != "smooth",
    )


def _read_trends(nodes: Entry, schema: Schema, periods: list[Any]) -> tuple[Trend, ...]:
    trends = []
    for trend, entry, node in zip(schema.trends, nodes["trends"].each(), periods, strict=True):
        position = entry.floats(len(trend.axis))
        entry.must((np.diff(position) > 0).all(), "rise")
        trends.append(Trend(node, position, trend.order))
    return tuple(trends)
