"""Coefficient error and the number of regions in eight worlds, beside local() and an exact GP."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks._common import show
from benchmarks.drift._shared import (
    COORDS,
    FORMULA,
    FRESH,
    coefficient_error,
    command,
    fit,
    means,
    stored,
)
from benchmarks.drift.exact_gp import ExactGP
from benchmarks.drift.worlds import REGIONS, WORLDS, world

# What the GP is told: which columns are rough or jump, and where to use t weights (3 df).
ROUGH = {"jumps": (0, 1), "correlated": (0,), "mixed": (1,), "mixed_tails": (1,)}
HEAVY = ("tails", "spread", "mixed_tails")
MIXED = ("mixed", "mixed_tails")


def gp(name: str, data: pd.DataFrame) -> ExactGP:
    return ExactGP(
        data[[*COORDS]].to_numpy(),
        np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]),
        data["y"].to_numpy(),
        smoothness=[0.5 if j in ROUGH.get(name, ()) else 2.5 for j in range(3)],
        df=3 if name in HEAVY else None,
    )


def gp_error(name: str, data: pd.DataFrame) -> float:
    return coefficient_error(gp(name, data).fit().coefficients, data)


def local_error(data: pd.DataFrame) -> float:
    result, _ = fit("y ~ local(1 + x1 + x2)", data, coords=COORDS)
    return coefficient_error(result.local_params, data)


def draw(name: str, seed: int, peers_only: bool) -> dict[str, float]:
    data = world(name, seed)
    local = stored(f"accuracy/local/{name}-{seed}", data, lambda: local_error(data))
    peer = stored(f"accuracy/gp/{name}-{seed}", data, lambda: gp_error(name, data))
    row = {"local()": local["value"], "GP": peer["value"], "GP s": peer["seconds"]}
    if not peers_only:
        result, seconds = fit(FORMULA, data, coords=COORDS)
        row["varying()"] = coefficient_error(result.local_params, data)
        row["right"] = float(list(result.regions.nunique()) == list(data[REGIONS].nunique()))
        row["s a fit"] = seconds
    return row


def main(
    seeds: Sequence[int] = FRESH, only: Sequence[str] = WORLDS, peers_only: bool = False
) -> None:
    rows = []
    for name in only:
        row = {"world": name, **means([draw(name, seed, peers_only) for seed in seeds])}
        if not peers_only:
            error = row["varying()"]
            row["to better"] = error / min(row["local()"], row["GP"])
            row["to GP"] = error / row["GP"]
            row["MSE met"] = (row["to better"] <= 1.15 or error < 0.002) and (
                name not in MIXED or row["to GP"] <= 0.8
            )
            row["regions met"] = row["right"] >= (0.8 if name in ("jumps", *MIXED) else 0.9)
        rows.append(row)
    show(
        f"Coefficient MSE over {len(seeds)} draws (targets: 1.15 of the better peer's, or under "
        "0.002; 0.8 of the GP's in the\nmixed worlds; the right number of regions in 0.9 of draws "
        "without a border and 0.8 with one)",
        rows,
    )


if __name__ == "__main__":
    command(main, __doc__, WORLDS)
