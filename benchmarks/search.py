"""The default fit: accuracy and speed beside GWR, false regions, and large real data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spfuse as sf
from benchmarks._common import gwr, gwr_bandwidth, in_new_process, installed, outside, show, timed

SLOPES = ["x1", "x2"]
TRUTH = ["b0", "b1", "b2"]
REPLICATES = 10

Maps = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def voronoi(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Three, four and five random cells."""
    cells = [cdist(xy, rng.random((k, 2))).argmin(axis=1) for k in (3, 4, 5)]
    return np.column_stack(
        [
            rng.permutation(np.linspace(-1.5, 1.5, k))[c]
            for k, c in zip((3, 4, 5), cells, strict=True)
        ]
    )


def curves(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A wavy border, a ring and a chequerboard."""
    x, y = xy.T
    wave = y > 0.5 + 0.2 * np.sin(3 * np.pi * x + rng.uniform(0, 2 * np.pi))
    ring = np.abs(np.hypot(x - 0.5, y - 0.5) - 0.3) < 0.1
    board = (np.floor(3 * x) + np.floor(2 * y)) % 2
    return 2.0 * np.column_stack([wave, ring, board]) - 1


def flat(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.tile(rng.normal(size=3), (len(xy), 1))


def simulate(maps: Maps, seed: int, noise: float, reach: float, n: int = 1000) -> pd.DataFrame:
    """Random points, with two correlated covariates whose spatial range is ``reach``."""
    rng = np.random.default_rng(seed)
    xy, x = rng.random((n, 2)), rng.normal(size=(n, 2))
    if reach:
        x = np.linalg.cholesky(np.exp(-cdist(xy, xy) / reach)) @ x
    x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
    b = maps(xy, rng)
    y = b[:, 0] + (b[:, 1:] * x).sum(axis=1) + noise * rng.normal(size=n)
    return pd.DataFrame(np.column_stack([xy, x, b, y]), columns=["sx", "sy", *SLOPES, *TRUTH, "y"])


def default_fit(data: pd.DataFrame) -> sf.FusedResults:
    return sf.fuse("y ~ local(1 + x1 + x2)", data, coords=("sx", "sy")).fit(progress=False)


def error(estimate: np.ndarray, data: pd.DataFrame) -> float:
    return float(np.mean((np.asarray(estimate) - data[TRUTH].to_numpy()) ** 2))


def li_and_sang() -> None:
    rows = []
    for name, target in ("w", 0.009), ("m", 0.011), ("s", 0.030):
        if (table := outside(f"li_sang/cluster_{name}.csv.gz")) is not None:
            errors = [error(default_fit(d).local_params, d) for _, d in table.groupby("rep")]
            rows.append({"data": f"cluster_{name}", "MSE": np.mean(errors), "target": target})
    show("Coefficient MSE on Li and Sang's replicates", rows)


def beside_gwr() -> None:
    if not installed("mgwr"):
        return
    rows = []
    for maps, noise, reach in (
        (voronoi, 0.1, 0.3), (voronoi, 0.5, 0.1), (curves, 0.1, 1.0), (curves, 0.5, 0.1),
        (curves, 1.0, 0.0),
    ):  # fmt: skip
        sets = [simulate(maps, seed, noise, reach) for seed in range(REPLICATES)]
        ours = np.mean([error(default_fit(d).local_params, d) for d in sets])
        theirs = np.mean([error(gwr(d, SLOPES), d) for d in sets])
        row = {"maps": maps.__name__, "noise": noise, "range of x": reach}
        rows.append(row | {"spfuse": ours, "GWR": theirs, "ratio": ours / theirs})
    show(f"Coefficient MSE over {REPLICATES} replicates of 1,000 points", rows)

    sets = [simulate(voronoi, seed, 0.1, 0.3) for seed in range(5)]
    ours = np.mean([timed(default_fit, d)[1] for d in sets])
    theirs = np.mean([timed(gwr_bandwidth, d, SLOPES)[1] for d in sets])
    row = {"spfuse": ours, "GWR bandwidth search": theirs, "times as fast": theirs / ours}
    show("Seconds for 1,000 points and 3 coefficients, from the table to the result", [row])


def false_regions() -> None:
    rows = []
    for n in 100, 1000:
        fits = (default_fit(simulate(flat, seed, 1.0, 0.1, n)) for seed in range(100))
        single = sum((fit.regions.nunique() == 1).all() for fit in fits)
        rows.append({"points": n, "runs of 100 with one region in every column": single})
    show("No spatial change", rows)


def _large_fit(formula: str, data: pd.DataFrame, coords: tuple[str, str]) -> dict[str, object]:
    default_fit(simulate(voronoi, 0, 0.1, 0.0))  # loads the kernels
    result, seconds = timed(lambda: sf.fuse(formula, data, coords=coords).fit(progress=False))
    return {"rows": len(data), "regions": result.regions.nunique().tolist(), "seconds": seconds}


def large_data() -> None:
    rows = []
    houses = "np.log(price) ~ age + local(1 + center(np.log(TLA)))"
    for name, formula, data, coords in (
        ("lucas_houses", houses, sf.datasets.load("lucas_houses").data, ("east", "north")),
        (
            "ocean",
            "salinity ~ local(1 + center(temperature))",
            outside("ocean.csv.gz"),
            ("lat", "depth"),
        ),
    ):
        if data is not None:
            row, peak = in_new_process(_large_fit, formula, data, coords)
            rows.append({"data": name} | row | {"peak MB": peak})
    show("Large real data", rows)


def main() -> None:
    li_and_sang()
    beside_gwr()
    false_regions()
    large_data()
