"""What a mixed model adds to an estimate: its fields, and the noise about them."""

from __future__ import annotations

from typing import Any

import numpy as np

from spfuse._core.problem import Block, Problem
from spfuse._linalg.mixed.basis import Surface
from spfuse._linalg.mixed.estimate import Field, MixedNoise
from spfuse._storage.entries import Entry


def write_fields(fields: tuple[Field | None, ...], problem: Problem) -> list[Any] | None:
    return [field and _write_field(field) for field in fields] if problem.is_mixed else None


def read_fields(entry: Entry, problem: Problem) -> tuple[Field | None, ...]:
    if not problem.is_mixed:
        entry.must(not entry, "be null, as the model has no field")
        return ()
    fields = []
    for block, one in zip(problem.blocks, entry.each(len(problem.blocks)), strict=True):
        one.must(bool(one) == block.drifts, "be given just for varying() and smooth()")
        fields.append(one.maybe(_read_field, block))
    return tuple(fields)


def write_noise(noise: MixedNoise | None, problem: Problem) -> dict[str, Any] | None:
    """All but the rows' weights, which go with the data."""
    if noise is None:
        return None
    return {
        "robust": problem.noise.is_robust,
        "scale": noise.scale,
        "nu": noise.nu,
        "scale_ratio": noise.scale_ratio,
        "llf": noise.llf,
        "border_evidence": noise.border_evidence,
    }


def read_noise(entry: Entry, data: Entry, problem: Problem) -> MixedNoise | None:
    entry.must(bool(entry) == problem.is_mixed, "be given just for fields or robust errors")
    if not entry:
        return None
    robust, discount = entry["robust"].flag(), None
    entry["robust"].must(robust == problem.noise.is_robust, "agree with the rows' errors")
    entry["robust"].must(problem.family.is_linear or not robust, "be false for counts")
    if data and robust:
        discount = data["discount"].floats(len(problem.y))
        data["discount"].must(((discount >= 0) & (discount <= 1)).all(), "lie from 0 to 1")
    entry["nu"].must(entry["nu"].number() > 0, "be positive")
    return MixedNoise(
        _positive(entry["scale"]),
        entry["nu"].number(),
        _positive(entry["scale_ratio"]),
        entry["llf"].number(),
        tuple(one.number() for one in entry["border_evidence"].each(len(problem.blocks))),
        discount,
    )


def _write_field(field: Field) -> dict[str, Any]:
    surface = field.surface
    return {
        "values": field.values,
        "site": field.site,
        "surface": surface
        and {
            "knots": surface.knots,
            "length": float(surface.length),
            "weights": surface.weights,
            "level": float(surface.level),
        },
        "carry": field.carry,
        "drift_sd": field.drift_sd,
        "range": field.range,
        "smoothness": field.smoothness,
        "site_sd": field.site_sd,
        "evidence": field.evidence,
    }


def _read_field(entry: Entry, block: Block) -> Field:
    size, carry = block.graph.n_nodes, entry["carry"].number()
    entry["carry"].must(0 <= carry <= 1, "lie from 0 to 1")
    drift_sd = _non_negative(entry["drift_sd"])
    shape = _positive if drift_sd else Entry.number  # NaN without drift
    return Field(
        entry["values"].floats(size),
        entry["site"].floats(size),
        entry["surface"].maybe(_read_surface, block),
        carry,
        drift_sd,
        shape(entry["range"]),
        shape(entry["smoothness"]),
        _non_negative(entry["site_sd"]),
        entry["evidence"].number(),
    )


def _read_surface(entry: Entry, block: Block) -> Surface:
    entry.must(block.points is not None, "be null, as the sites have no locations")
    assert block.points is not None
    knots = entry["knots"].floats(None, block.points.shape[1])
    entry["knots"].must(0 < len(knots) <= len(block.points), "be some of the sites")
    level = np.array(entry["level"].number())
    entry["level"].must(np.isfinite(level), "be finite")
    return Surface(knots, _positive(entry["length"]), entry["weights"].floats(len(knots)), level)


def _positive(entry: Entry) -> float:
    entry.must(0 < entry.number() < np.inf, "be positive and finite")
    return entry.number()


def _non_negative(entry: Entry) -> float:
    entry.must(0 <= entry.number() < np.inf, "be finite and not negative")
    return entry.number()
