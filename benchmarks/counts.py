"""Counts: the adaptive tree paper's Tables 1 to 4, overdispersed noise, and three real maps."""

from __future__ import annotations

import argparse
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spfuse as sf
from benchmarks._common import in_new_process, outside, show

FORMULA = "y ~ z + regimes(1 + x) + steps(time)"
METHODS = {
    "adaptive": "adaptive_tree",
    "fixed": sf.AdaptiveTree(adaptive=False),
    "search": "search",
}
PARTS = ("designs", "null", "real")


class Design(NamedTuple):
    layout: str
    clusters: int
    setting: int = 1

    def __str__(self) -> str:
        setting = f", setting {self.setting}" if self.clusters == 5 else ""
        return f"{self.layout}, {self.clusters} clusters{setting}"


# The paper's mean ARI and mean number of clusters. Its F1 is 1.000 wherever it gives one.
PAPER = {
    Design("lattice", 2): {"adaptive": (0.994, 2.01), "fixed": (0.569, 8.75)},
    Design("random", 2): {"adaptive": (1.000, 2.00), "fixed": (0.179, 9.68)},
    Design("lattice", 5, 1): {"adaptive": (0.997, 5.02), "fixed": (0.597, 16.68)},
    Design("lattice", 5, 2): {"adaptive": (0.961, 5.08), "fixed": (0.576, 14.63)},
    Design("random", 5, 1): {"adaptive": (0.999, 5.01), "fixed": (0.763, 13.09)},
    Design("random", 5, 2): {"adaptive": (0.986, 5.00), "fixed": (0.763, 12.03)},
}


def score(design: Design, method: str, seed: int) -> dict[str, float]:
    """The trees fit the paper's formula; the search must also find that a slope is constant."""
    sim = sf.simulate.count_panel(**design._asdict(), seed=seed)
    formula = FORMULA if method == "search" else sim.formula
    where = {"site": "site", "graph": sim.graph, "coords": ("sx", "sy")}
    model = sf.fuse(formula, sim.data, family="poisson", exposure="population", **where)
    began = time.process_time()
    result = model.fit(METHODS[method], progress=False)
    seconds, regions = time.process_time() - began, result.regions["Intercept"]
    return {
        "ARI": sf.metrics.adjusted_rand(sim.truth["Intercept"], regions),
        "clusters": regions.nunique(),
        "F1": sf.metrics.change_point_f1(sim.change_points, result.change_points["time"]),
        "seconds": seconds,
    }


def scores(design: Design, method: str, seeds: range, jobs: int) -> pd.DataFrame:
    found = Parallel(jobs)(delayed(score)(design, method, seed) for seed in seeds)
    return pd.DataFrame(found, seeds)


def designs(methods: tuple[str, ...], seeds: range, jobs: int) -> None:
    for method in methods:
        rows = []
        for design, paper in PAPER.items():
            found = scores(design, method, seeds, jobs)
            row: dict[str, object] = {"design": str(design)}
            for name in ("ARI", "clusters", "F1"):
                row[name] = f"{found[name].mean():.3f} ({found[name].sem():.3f})"
            ari, clusters = paper.get(method, paper["adaptive"])
            row |= {"paper ARI": f"{ari:.3f}", "paper clusters": f"{clusters:.2f}"}
            wrong = found.index[(found["ARI"] < 1) | (found["F1"] < 1)]
            row |= {"CPU s": found["seconds"].median(), "exact": 1 - len(wrong) / len(seeds)}
            worst = (found["ARI"] + found["F1"])[wrong].nsmallest(4).index
            rows.append(row | {"worst seeds": " ".join(map(str, worst))})
        beside = "fixed" if method == "fixed" else "adaptive"
        show(f"{method}, beside the paper's {beside} tree", rows)


def null(methods: tuple[str, ...], seeds: range, jobs: int) -> None:
    rows = []
    for method in (name for name in methods if name != "fixed"):
        found = scores(Design("lattice", 1), method, seeds, jobs)
        clean = (found["clusters"] == 1) & (found["F1"] == 1)
        row = {"method": method, "one region, no change point": clean.mean(), "s.e.": clean.sem()}
        rows.append(row | {"other seeds": " ".join(map(str, found.index[~clean][:8]))})
    show("No change, and a variance three times the mean, fitted as Poisson", rows)


def real_model(name: str) -> sf.FusedModel | None:
    if name == "nc_sids":
        nc = sf.datasets.load(name)
        where = {"site": "county", "graph": nc.graph, "exposure": "BIR74"}
        return sf.fuse("SID74 ~ local(1)", nc.data, family="poisson", **where)
    if name == "new_mexico":
        formula, data = "count ~ local(1) + steps(year)", outside("new_mexico.csv")
        where = {"site": "county", "lonlat": ("seat_long", "seat_lat"), "exposure": "population"}
    else:
        formula, data = "cases ~ local(1) + steps(week)", outside("influenza.csv.gz")
        graph = outside("influenza_edges.csv")
        where = {"site": "district", "graph": graph, "exposure": "population_share"}
    return None if data is None else sf.fuse(formula, data, family="poisson", **where)


def fit_real(name: str) -> dict[str, object] | None:
    score(Design("lattice", 2), "search", 0)  # loads the kernels
    if (model := real_model(name)) is None:
        return None
    began, cpu = time.perf_counter(), time.process_time()
    result = model.fit(progress=False)
    return {
        "data": name,
        "rows": int(result.nobs),
        "regions": result.regions["Intercept"].nunique(),
        "change points": sum(map(len, result.change_points.values())),
        "converged": result.converged,
        "seconds": time.perf_counter() - began,
        "CPU s": time.process_time() - cpu,
    }


def real() -> None:
    found = [in_new_process(fit_real, name) for name in ("new_mexico", "nc_sids", "influenza")]
    rows = [row | {"peak MB": np.round(peak)} for row, peak in found if row]
    show("Real counts, by the default method", rows)


def main(
    replicates: int = 3,
    parts: tuple[str, ...] = PARTS,
    methods: tuple[str, ...] = tuple(METHODS),
    seed: int = 0,
    jobs: int = 1,
) -> None:
    print(f"Means over {replicates} seeds from {seed}, with standard errors.")
    seeds = range(seed, seed + replicates)
    for part in parts:
        if part == "real":
            real()
        else:
            {"designs": designs, "null": null}[part](methods, seeds, jobs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replicates", nargs="?", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=tuple(METHODS))
    parser.add_argument("--seed", type=int, default=0, help="the first of the seeds")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    options = parser.parse_args()
    if options.replicates < 2:
        parser.error("a standard error needs at least 2 replicates")
    main(**vars(options))
