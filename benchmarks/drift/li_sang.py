"""Coefficient error on the four data sets of Li and Sang (2019), beside local()."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from benchmarks._common import outside, show
from benchmarks.drift._shared import COORDS, FORMULA, coefficient_error, command, fit, means, stored
from benchmarks.drift.accuracy import local_error

TARGETS = {"cluster_w": 0.009, "cluster_m": 0.009, "cluster_s": 0.009, "smooth_m": 0.09}


def draw(key: str, data: pd.DataFrame, peers_only: bool) -> dict[str, float]:
    row = {"local()": stored(f"li_sang/{key}", data, lambda: local_error(data))["value"]}
    if not peers_only:
        result, seconds = fit(FORMULA, data, coords=COORDS)
        row |= {"varying()": coefficient_error(result.local_params, data), "s a fit": seconds}
    return row


def main(
    seeds: Sequence[int] = range(10), only: Sequence[str] = tuple(TARGETS), peers_only: bool = False
) -> None:
    rows = []
    for name in only:
        if (table := outside(f"li_sang/{name}.csv.gz")) is None:
            continue
        chosen = table[table["rep"].isin(seeds)].groupby("rep")
        if not (draws := [draw(f"{name}-{rep}", data, peers_only) for rep, data in chosen]):
            raise SystemExit("the replicates are numbered 0 to 9")
        row = {"data": name, "replicates": len(draws), **means(draws), "target": TARGETS[name]}
        if not peers_only:
            row["met"] = row["varying()"] <= row["target"]
        rows.append(row)
    show("Coefficient MSE on Li and Sang's data", rows)


if __name__ == "__main__":
    command(main, __doc__, tuple(TARGETS), "replicates, of 0 to 9")
