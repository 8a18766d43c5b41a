"""How often a slope's jump of 0.5 is reported under noise 1, and how often one that is absent."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from benchmarks._common import show
from benchmarks.drift._shared import COORDS, FORMULA, FRESH, command, fit, means, stored
from benchmarks.drift.worlds import faint

JUMPS = {"jump": 0.5, "none": 0.0}


def local_splits(data: pd.DataFrame) -> float:
    result, _ = fit("y ~ local(1 + x1 + x2)", data, coords=COORDS)
    return float(result.regions["x1"].nunique() > 1)


def draw(name: str, seed: int, peers_only: bool) -> dict[str, float]:
    data = faint(seed, JUMPS[name])
    row = {"local()": stored(f"faint/{name}-{seed}", data, lambda: local_splits(data))["value"]}
    if not peers_only:
        result, seconds = fit(FORMULA, data, coords=COORDS)
        kind = result.structure.loc["x1", "kind"]
        row["change"] = float(kind != "constant")
        row["border"] = float(kind in ("borders", "both"))
        row["s a fit"] = seconds
    return row


def main(
    seeds: Sequence[int] = FRESH, only: Sequence[str] = tuple(JUMPS), peers_only: bool = False
) -> None:
    rows = []
    for name in only:
        row = {"jump": JUMPS[name], **means([draw(name, seed, peers_only) for seed in seeds])}
        if not peers_only:
            row["met"] = row["change"] >= 0.8 if JUMPS[name] else row["change"] <= 0.1
        rows.append(row)
    show(
        f"Share of {len(seeds)} draws with a change in x1's slope "
        "(targets: at least 0.8 with the jump, at most 0.1 without)",
        rows,
    )


if __name__ == "__main__":
    command(main, __doc__, tuple(JUMPS))
