"""Many candidate variables: SCC, RSCC and the search, beside Table 1 of Zhong et al."""

from __future__ import annotations

import numpy as np

import spfuse as sf
from benchmarks._common import gwr_bandwidth, in_new_process, installed, outside, show, timed

SEEDS = range(1000, 1010)
METHODS = {"SCC": sf.SCC(), "RSCC": sf.RSCC(), "search": sf.RegionSearch(select=True)}
# Table 1's false positives, estimation error and minutes; it always finds all three variables.
PAPER = {
    ("SCC", 20): (17.0, 0.37, 0.78),
    ("SCC", 100): (97.0, 0.26, 3.96),
    ("RSCC", 20): (2.40, 0.23, 2.44),
    ("RSCC", 100): (5.73, 0.13, 13.54),
}
TARGETS = {20: "FP <= 1, EE <= 0.12", 100: "FP <= 1, EE <= 0.07"}


def scores(name: str, n: int, p: int, seed: int) -> tuple[int, int, float, float]:
    """True and false positives, the estimation error, and the seconds of one tuned fit."""
    sim = sf.simulate.sparse_clusters(n=n, p=p, seed=seed)
    model = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph, coords=("sx", "sy"))
    result, seconds = timed(model.fit, METHODS[name], progress=False)
    true, found = set(sim.truth.columns[sim.truth.any()]), set(result.selected)
    error = sf.metrics.estimation_error(sim.truth, result.local_params)
    return len(found & true), len(found - true), error, seconds


def li_sang() -> None:
    rows = []
    for name, figure in (("w", 0.084), ("m", 0.123), ("s", 0.203)):
        if (table := outside(f"li_sang/cluster_{name}.csv.gz")) is None:
            continue
        errors = []
        for _, data in table.groupby("rep"):
            fit = sf.fuse("y ~ local(1 + x1 + x2)", data, coords=("sx", "sy")).fit("scc")
            errors.append(np.mean((fit.local_params.to_numpy() - data[["b0", "b1", "b2"]]) ** 2))
        row = {"data": f"cluster_{name}", "MSE": np.mean(errors), "s.e.": standard_error(errors)}
        rows.append(row | {"glmnet": figure})
    show("SCC's coefficient MSE on Li and Sang's replicates", rows)


def standard_error(values: object) -> float:
    values = np.asarray(values)
    return values.std(ddof=1) / np.sqrt(len(values))


def gwr_seconds() -> float:
    """The time of one bandwidth search on 1,000 points and 3 coefficients."""
    if not installed("mgwr"):
        return np.nan
    data = sf.simulate.sparse_clusters(p=3).data
    return float(np.median([timed(gwr_bandwidth, data, ["x1", "x2"])[1] for _ in range(3)]))


def table_one(name: str, unit: float) -> None:
    scores(name, 200, 5, 0)  # so that no timing includes compiling
    rows = []
    for p in (20, 100):
        tp, fp, ee, seconds = np.array([scores(name, 1000, p, seed) for seed in SEEDS]).T
        row = {"p": p, "TP": tp.mean(), "FP": fp.mean(), "FP s.e.": standard_error(fp)}
        row |= {"EE": ee.mean(), "EE s.e.": standard_error(ee), "seconds": seconds.mean()}
        row["times GWR"] = seconds.mean() / unit
        if (name, p) in PAPER:
            row |= dict(zip(("paper FP", "paper EE", "paper min"), PAPER[name, p], strict=True))
        else:
            row["target"] = TARGETS[p]
        rows.append(row)
    show(f"{name}: {len(SEEDS)} draws of 1,000 sites (one GWR search: {unit:.2f} s)", rows)


def large(name: str) -> None:
    found, peak = in_new_process(scores, name, 10_000, 100, SEEDS[0])
    row = dict(zip(("TP", "FP", "EE", "seconds"), found, strict=True))
    show(f"{name}: 10,000 sites and 100 variables", [row | {"peak MB": peak}])


def main() -> None:
    unit = gwr_seconds()
    for name in ("RSCC", "search"):
        table_one(name, unit)
    for name in ("RSCC", "search"):
        large(name)
    li_sang()
    table_one("SCC", unit)
