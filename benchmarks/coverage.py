"""How often 95% intervals cover the best coefficients for the regions found.

The target is the fit to the true means on those regions, worked out here with statsmodels. The
variance and the dispersion are estimated. Coverage is the mean over simulations of the share of
a fit's intervals that cover. Coefficients that are flagged as having no interval are counted apart.
"""

from __future__ import annotations

import warnings
from itertools import product

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import spfuse as sf
from benchmarks._common import show
from benchmarks.homogeneity import NOISES, flat_model
from spfuse.metrics import adjusted_rand

SIDE = 15
N_SIMULATIONS = 500
N_PLAIN = 100  # the plain refit, and so the cost in width, on the first seeds alone
FIRST_SEED = 100_000
# The intercept, and the jump in each coefficient. A Poisson site expects about 10 cases.
LEVELS = {"gaussian": (1.0, 2.0), "poisson": (2.0, 0.6)}
CASES = list(product(LEVELS, ("flat", "clustered"), ("search", "lasso")))


def simulate(family: str, truth: str, seed: int) -> pd.DataFrame:
    """A lattice whose intercept changes at a line and whose slope changes in a disc, or neither."""
    rng, (level, jump) = np.random.default_rng(seed), LEVELS[family]
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    east = (column > SIDE // 2) & (truth == "clustered")
    disc = (np.hypot(row - 5, column - 6) < 4.5) & (truth == "clustered")
    x = rng.normal(size=SIDE**2)
    eta = level + jump * east + jump * (disc - 0.4) * x
    mean = eta if family == "gaussian" else np.exp(eta)
    y = rng.normal(mean) if family == "gaussian" else rng.poisson(mean)
    return pd.DataFrame({"y": y, "x": x, "mean": mean, "east": east, "disc": disc})


def best_coefficients(result: sf.FusedResults, data: pd.DataFrame, family: str) -> np.ndarray:
    regions = result.regions
    columns = [pd.get_dummies(regions[name]).to_numpy(float) for name in ("Intercept", "x")]
    design = np.hstack([columns[0], columns[1] * data[["x"]].to_numpy()])
    if family == "gaussian":
        return np.linalg.lstsq(design, data["mean"], rcond=None)[0]
    return GLM(data["mean"].to_numpy(), design, families.Poisson()).fit().params


def assess(result: sf.FusedResults, data: pd.DataFrame, family: str) -> dict[str, float]:
    (lower, upper), best = result.conf_int().to_numpy().T, best_coefficients(result, data, family)
    has, regions = np.isfinite(lower), result.regions
    width = pd.Series(upper - lower, result.params.index)
    pairs = [(data["east"], regions["Intercept"]), (data["disc"], regions["x"])]
    return {
        "covers": float(((lower <= best) & (best <= upper))[has].mean()),
        "intervals": float(has.sum()),
        "flagged": float((~has).sum()),
        "width": float(width[[f"{c}[{r}]" for c in regions for r in regions[c]]].median()),
        "ari": float(np.mean([adjusted_rand(*pair) for pair in pairs])),
    }


def measure(family: str, truth: str, method: str, seeds: range) -> dict[str, object]:
    graph, thinned, plain = sf.Graph.lattice(SIDE, SIDE), [], []
    for seed in seeds:
        data = simulate(family, truth, seed)
        model = sf.fuse("y ~ local(1 + x)", data, graph=graph, family=family)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of flagged coefficients, and of perfect fits to means
            thinned.append(assess(model.fit(method, inference="thinning", seed=seed), data, family))
            if seed < seeds.start + N_PLAIN:
                plain.append(assess(model.fit(method, seed=seed).refit(), data, family))
    thin, refit = pd.DataFrame(thinned), pd.DataFrame(plain)
    return {
        "family": family,
        "truth": truth,
        "method": method,
        "thinned %": 100 * thin["covers"].mean(),
        "s.e.": 100 * thin["covers"].sem(),
        "pooled %": 100 * _pooled(thin),
        "refit %": 100 * refit["covers"].mean(),
        "refit pooled %": 100 * _pooled(refit),
        "width ratio": (thin["width"] / refit["width"]).median(),
        "ARI": thin["ari"][:N_PLAIN].mean(),
        "refit ARI": refit["ari"].mean(),
        "intervals": thin["intervals"].mean(),
        "flagged": thin["flagged"].mean(),
    }


def _pooled(runs: pd.DataFrame) -> float:
    return float((runs["covers"] * runs["intervals"]).sum() / runs["intervals"].sum())


def noise(runs: int = 150) -> None:
    """Where nothing changes, and the noise is far from normal. Every true coefficient is 1."""
    rows = []
    for at, name in enumerate(NOISES):
        covers, split = [], 0
        for seed in range(FIRST_SEED + at * runs, FIRST_SEED + (at + 1) * runs):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sf.SpfuseWarning)  # of outliers
                result = flat_model(name, seed).fit(inference="thinning", seed=seed)
            lower, upper = result.conf_int().drop("x2").to_numpy().T
            covers.extend((lower <= 1) & (upper >= 1))
            split += bool(result.regions.to_numpy().any())
        rows.append(
            {"noise": name, "covers %": 100 * np.mean(covers), "split %": 100 * split / runs}
        )
    show(f"Thinning on flat maps of 300 sites, {runs} simulations", rows)


def lattice() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + N_SIMULATIONS)
    show(
        f"Coverage of 95% intervals on a {SIDE} by {SIDE} lattice, {N_SIMULATIONS} simulations. "
        "Pooled weighs every interval alike; widths are a fit's median over sites.",
        [measure(*case, seeds) for case in CASES],
    )


def main() -> None:
    lattice()
    noise()
