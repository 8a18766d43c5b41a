"""The size and power of test_homogeneity. Every test is one at which 5% can be exact.

lattice: ``y ~ local(1 + x)`` on 10 by 10 sites, beside how often the default fit finds the change.
noise: the same markers where nothing changes, and the noise is far from normal.
counts: ``local(1)`` and ``varying(1)`` under overdispersion, on disease maps, and in New York.
drift: ``varying()`` in the eight worlds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import show, timed
from benchmarks._r import run_r
from benchmarks.drift._shared import COORDS, FORMULA
from benchmarks.drift.worlds import WORLDS, count_panel, disease_map, world

FIRST_SEED = 5000  # apart from the seeds that the tests were developed on
NOISES = ("tails", "spread", "skewed", "houses permuted", "houses in place")
# The columns that vary at all in each world, and those that have a border.
VARYING = {
    "jumps": ({"Intercept", "x1"}, {"Intercept", "x1"}),
    "drift": ({"Intercept", "x1"}, set()),
    "correlated": ({"Intercept"}, set()),
    "mixed": ({"Intercept", "x1"}, {"x1"}),
    "mixed_tails": ({"Intercept", "x1"}, {"x1"}),
}
SIDE = 10
GRAPH = sf.Graph.lattice(SIDE, SIDE)
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
SHAPES = {"half": COLUMN >= SIDE // 2, "patch": (abs(ROW - 3) <= 1) & (abs(COLUMN - 6) <= 1)}


@dataclass(frozen=True)
class Case:
    """Changes are in standard deviations of the noise."""

    runs: int
    family: str = "gaussian"
    intercept_change: float = 0.0  # between the upper and the lower half
    slope_change: float = 0.0
    shape: str = "half"  # where the slope differs
    x_mean: float = 0.0  # away from zero, a change of intercept looks like one of slope


CASES = [
    Case(300),
    Case(300, intercept_change=3.0),
    Case(300, intercept_change=1.0, x_mean=1.0),
    Case(300, "poisson"),
    Case(100, slope_change=0.5),
    Case(100, slope_change=0.75),
    Case(100, slope_change=1.0),
    Case(100, slope_change=2.0, shape="patch"),
]


def simulate(case: Case, rng: np.random.Generator) -> sf.FusedModel:
    x = case.x_mean + rng.normal(size=SIDE**2)
    slope = 1 + case.slope_change * SHAPES[case.shape]
    signal = case.intercept_change * (ROW >= SIDE // 2) + slope * x
    if case.family == "poisson":
        y = rng.poisson(9 * np.exp(signal / 3))
    else:
        y = signal + rng.normal(size=SIDE**2)
    data = pd.DataFrame({"y": y, "x": x})
    return sf.fuse("y ~ local(1 + x)", data, graph=GRAPH, family=case.family)


def measure(case: Case, seed: int) -> dict[str, object]:
    rng, rejected, found = np.random.default_rng(seed), 0, 0
    for run in range(case.runs):
        model = simulate(case, rng)
        test = model.test_homogeneity("x", n_boot=19, seed=run, progress=False)
        rejected += test.loc["x", "pvalue"] <= 0.05
        found += model.fit(progress=False).regions["x"].max() > 0
    return {**vars(case), "rejected": rejected / case.runs, "fit_splits_x": found / case.runs}


def lattice() -> None:
    rows = [measure(case, 9000 + i) for i, case in enumerate(CASES)]
    show("Rejections at 5%: the size where slope_change is 0, and else the power", rows)


@cache
def _houses() -> pd.DataFrame:
    """Each house's place, and the residual of its log price about one regression."""
    data = sf.datasets.load("lucas_houses").data
    x = np.column_stack([np.ones(len(data)), np.log(data[["TLA", "lotsize"]]), data["age"]])
    y = np.log(data["price"])
    resid = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return pd.DataFrame({"sx": data["east"], "sy": data["north"], "resid": resid})


def flat_model(noise: str, seed: int, n: int = 300) -> sf.FusedModel:
    """Two local coefficients that are both 1 everywhere, under one of the ``NOISES``.

    Residuals left in place get random signs, which keep their sizes and remove their drift.
    """
    rng, data = (
        np.random.default_rng([4, seed]),
        world(noise if noise in WORLDS else "flat", seed, n),
    )
    signal, houses = 1 + data["x1"] - data["x2"], _houses().sample(n, random_state=rng)
    if noise == "skewed":
        data["y"] = signal + rng.lognormal(size=n) - np.exp(0.5)
    elif noise == "houses permuted":
        data["y"] = signal + houses["resid"].to_numpy()
    elif noise == "houses in place":
        data["y"] = signal + houses["resid"].to_numpy() * rng.choice([-1, 1], n)
        data[list(COORDS)] = houses[list(COORDS)].to_numpy()
    return sf.fuse("y ~ x2 + local(1 + x1)", data, coords=COORDS)


def _rejections(tables: list[pd.DataFrame]) -> pd.DataFrame:
    p = pd.concat(tables).filter(like="pvalue")
    return (p <= 0.05).groupby(level=0, sort=False).mean()


def noise(runs: int = 60) -> None:
    rows, seeds = [], range(FIRST_SEED, FIRST_SEED + runs)
    for name in NOISES:
        tables = [flat_model(name, seed).test_homogeneity(n_boot=19, seed=seed) for seed in seeds]
        rows.append({"noise": name, **_rejections(tables)["pvalue"]})
    show(f"Size at 5% under local(), at 300 sites, in {runs} runs", rows)


def _count_model(marker: str, truth: str, seed: int) -> sf.FusedModel:
    """Where only the overdispersion is left of a disease map, the west has the large areas."""
    data, graph = disease_map("disc" if truth == "disc" else "drift", seed)
    rng = np.random.default_rng([5, seed])
    if truth == "site effects":
        data, graph = count_panel(seed, periods=5)
    elif truth not in ("drift", "disc"):
        data["expected"] = mean = data["expected"] * np.exp(-3 * data["sx"])
        lognormal = mean * rng.lognormal(0.0, 0.4, len(mean))
        data["cases"] = rng.poisson(lognormal if truth == "lognormal" else rng.gamma(mean / 2, 2))
    options = {"family": "poisson", "exposure": "expected", "site": "site", "coords": COORDS}
    return sf.fuse(f"cases ~ {marker}(1)", data, graph=graph, **options)


def counts() -> None:
    rows, flat = [], ("tripled variance", "lognormal")
    cases = [*product(["local"], flat, [300]), *product(["local"], ["drift"], [50])]
    cases += product(["varying"], (*flat, "site effects", "drift", "disc"), [50])
    for marker, truth, runs in cases:
        seeds = range(FIRST_SEED, FIRST_SEED + runs)
        tables = [_count_model(marker, truth, s).test_homogeneity(n_boot=39, seed=s) for s in seeds]
        rows.append({"marker": marker, "truth": truth, "runs": runs, **_rejections(tables).iloc[0]})
    show("Rejections at 5% for counts. Only drift and disc vary, and only disc has a border", rows)
    code = "data(nydata); with(nydata, c(round(TRACTCAS), POP8, X, Y))"
    if answer := run_r("spData", code):
        data = pd.DataFrame(answer.values.reshape(4, -1).T, columns=["y", "people", *COORDS])
        for marker in ("local", "varying"):
            model = sf.fuse(
                f"y ~ {marker}(1)", data, family="poisson", exposure="people", coords=COORDS
            )
            show(
                f"Leukaemia in New York, {marker}(1)",
                model.test_homogeneity(n_boot=999).to_dict("records"),
            )


def drift(runs: int = 30, n: int = 500) -> None:
    rows = []
    for at, name in enumerate(WORLDS):
        seeds = range(FIRST_SEED + at * runs, FIRST_SEED + (at + 1) * runs)
        models = (sf.fuse(FORMULA, world(name, seed, n), coords=COORDS) for seed in seeds)
        tables, seconds = zip(
            *(timed(one.test_homogeneity, n_boot=99) for one in models), strict=True
        )
        varies, borders = VARYING.get(name, ((), ()))
        for column, own in _rejections(list(tables)).iterrows():
            truth = "border" if column in borders else "drift" if column in varies else "constant"
            rows.append(
                {"world": name, "column": column, "truth": truth, **own, "s": np.mean(seconds)}
            )
    show(f"Rejections at 5% under varying(), at {n} sites, in {runs} runs", rows)
    pooled = pd.DataFrame(rows).groupby("truth")[["pvalue", "border_pvalue"]].mean()
    show("The same, pooled", pooled.reset_index().to_dict("records"))


def main() -> None:
    for part in (lattice, noise, counts, drift):
        part()
