"""The posterior's coverage, calibration and cost: on simulated maps, and on real data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import outside, show, timed
from benchmarks._r import run_r
from benchmarks.drift._shared import COORDS, FORMULA, STORE, command, fit, stored
from benchmarks.drift.accuracy import gp
from benchmarks.drift.disease import fit_counts
from benchmarks.drift.held_out import FOLDS, LARGE, columns
from benchmarks.drift.real_data import SETS
from benchmarks.drift.worlds import COEFFICIENTS, REGIONS, disease_map, world

VARYING = ("jumps", "drift", "correlated", "mixed", "mixed_tails")
DISEASES = ("disease_drift", "disease_disc")
CASES = (*VARYING, *DISEASES, "held_out", "scotland", "cost")
FRESH = range(200, 240)  # apart from the seeds that the sampler and the search were developed on
GP_DRAWS = 10  # the first so many seeds are also fitted by the exact GP
BINS = [0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0]


def sampled(result: sf.FusedResults) -> tuple[sf.Posterior, float, bool]:
    """The default posterior, its seconds, and whether it warned."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", sf.ConvergenceWarning)
        posterior, seconds = timed(result.posterior, progress=False)
    return posterior, seconds, any(one.category is sf.ConvergenceWarning for one in given)


def gp_width(name: str, data: pd.DataFrame, varies: np.ndarray) -> float:
    model = gp(name, data)
    return float(2 * 1.96 * model.standard_errors(model.fit().theta)[:, varies].mean())


def draw(name: str, seed: int, with_gp: bool) -> tuple[dict[str, float], pd.DataFrame]:
    """One map's figures, and its edges' probabilities beside the truth."""
    if name in DISEASES:
        data, graph = disease_map(name.removeprefix("disease_"), seed)
        (result, seconds), truth = fit_counts("varying", data, graph), data[["log_risk"]].to_numpy()
        regions = data[["region"]].to_numpy()
    else:
        data = world(name, seed)
        (result, seconds), truth = fit(FORMULA, data, coords=COORDS), data[COEFFICIENTS].to_numpy()
        regions = data[REGIONS].to_numpy()
    posterior, more, warned = sampled(result)
    low, high = (end.loc[data.index].to_numpy() for end in posterior.interval())
    covered, varies = (low <= truth) & (truth <= high), np.ptp(truth, axis=0) > 0

    chance = posterior.borders
    ends = np.array(chance.index.tolist()).T
    on, beside = regions[ends[0]] != regions[ends[1]], np.zeros(regions.shape, bool)
    for end in ends:
        np.logical_or.at(beside, end, on)
    near = beside[ends[0]] | beside[ends[1]]
    edges = pd.DataFrame(
        {"given": chance.to_numpy().ravel(), "on": on.ravel(), "near": near.ravel()}
    )
    counts = posterior.n_regions
    row = {
        "covered": covered.mean(),
        "where it varies": covered[:, varies].mean(),
        "beside a border": covered[beside].mean() if beside.any() else np.nan,
        "width": (high - low)[:, varies].mean(),
        "true count": np.mean(
            [counts[c].get(len(set(r)), 0) for c, r in zip(counts, regions.T, strict=True)]
        ),
        "warned": float(warned),
        "to fit": more / seconds,
    }
    if with_gp and name in VARYING:
        peer = stored(f"posterior/gp/{name}-{seed}", data, lambda: gp_width(name, data, varies))
        row |= {"ours there": row["width"], "GP's": peer["value"]}
    return row, edges


def simulated(names: Sequence[str], seeds: Sequence[int]) -> None:
    rows, edges = [], []
    for name in names:
        figures, own = zip(*(draw(name, s, s in seeds[:GP_DRAWS]) for s in seeds), strict=True)
        rows.append({"world": name, **pd.DataFrame(figures).mean()})
        edges.append(pd.concat(own))
        sure = edges[-1][edges[-1]["given"] >= 0.8]
        rows[-1] |= {"edges at 0.8": len(sure), "of those near": sure["near"].mean()}
        show(f"95% intervals over {len(seeds)} draws", rows[-1:])
    show(
        "All (targets: 0.91 to 0.99 covered; 0.88 beside a border; 0.7 of the sure edges near)",
        rows,
    )
    whole = pd.concat(edges)
    grouped = whole.groupby(pd.cut(whole["given"], BINS, include_lowest=True), observed=True)
    curve = grouped.mean().assign(edges=grouped.size())
    show(
        "Edges by their probability: the share on a true border, and on or next to one",
        curve.to_dict("records"),
    )
    chart(curve, STORE / "calibration.png")


def chart(curve: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((4.4, 4.0), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    ax.plot(curve["given"], curve["on"], "o-", label="On a true border")
    ax.plot(curve["given"], curve["near"], "s--", label="On one, or next to one")
    ax.set(xlabel="Probability given to the edges", ylabel="Share of those edges", aspect=1)
    ax.legend(frameon=False, loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"The curve is in {path}")


def folds(data: pd.DataFrame, seed: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    fold_of = np.random.default_rng(seed).permutation(len(data)) % FOLDS
    for fold in range(1 if len(data) > LARGE else FOLDS):
        yield data[fold_of != fold], data[fold_of == fold]


def held_out(seed: int) -> None:
    rows = []
    for name, load in SETS.items():
        if (data := load()) is None:
            continue
        formula, inside, costs = f"y ~ varying(1 + {' + '.join(columns(data))})", [], []
        for training, test in folds(data, seed):
            result, seconds = fit(formula, training, coords=COORDS)
            posterior, more, warned = sampled(result)
            frame = result.get_prediction(test, posterior=posterior).summary_frame()
            inside.append(test["y"].between(frame["obs_ci_lower"], frame["obs_ci_upper"]))
            costs.append({"warned": float(warned), "to fit": more / seconds})
        held = pd.concat(inside)
        rows.append(
            {"data": name, "rows": len(held), "covered": held.mean(), **pd.DataFrame(costs).mean()}
        )
        show("Held out", rows[-1:])
    show("Held-out rows in their 95% prediction intervals", rows)
    table = pd.DataFrame(rows)
    pooled = np.average(table["covered"], weights=table["rows"])
    print(f"Pooled: {pooled:.3f} (target: 0.925 to 0.975)")


def scotland() -> None:
    data, edges = outside("scotland.csv"), outside("scotland_edges.csv")
    if data is None or edges is None:
        return
    data = data.rename(columns={"county": "site", "x": "sx", "y": "sy"})
    graph = sf.Graph.from_edges(edges, ids=data["site"])
    sites = data.set_index("site").loc[graph.ids]
    code = """
        id <- factor(seq_along(y))
        nb <- setNames(lapply(seq_along(y), function(i) which(adjacent[i, ] > 0)), levels(id))
        fit <- gam(y ~ offset(log(e)) + s(id, bs = "mrf", xt = list(nb = nb)), poisson,
                   method = "REML")
        risk <- predict(fit, data.frame(id, e = 1), se.fit = TRUE)
        pnorm(risk$fit / risk$se.fit)
    """
    arrays = {"y": sites["cases"], "e": sites["expected"], "adjacent": graph.to_sparse().toarray()}
    if (answer := run_r("mgcv", code, **arrays)) is None:
        return
    rows = []
    for marker in "varying", "smooth", "local":
        posterior = sampled(fit_counts(marker, data, graph)[0])[0]
        ours = posterior.exceedance(0)["Intercept"].loc[graph.ids]
        rows.append({"marker": marker, "correlation": np.corrcoef(ours, answer.values)[0, 1]})
    show("Scotland: the probability of a risk above 1, against mgcv's (target: 0.95)", rows)


def cost(seed: int) -> None:
    rows = []
    sampled(fit(FORMULA, world("mixed", seed, 200), coords=COORDS)[0])  # loads the kernels
    for n in 1000, 10_000:
        for marker, name in [
            ("varying", "mixed"),
            ("varying", "correlated"),
            ("varying", "flat"),
            ("local", "jumps"),
            ("local", "flat"),
        ]:
            result, seconds = fit(f"y ~ {marker}(1 + x1 + x2)", world(name, seed, n), coords=COORDS)
            posterior, more, _ = sampled(result)
            own = posterior.diagnostics.filter(like="sites", axis=0)
            rows.append(
                {
                    "sites": n,
                    "marker": marker,
                    "world": name,
                    "fit s": seconds,
                    "posterior s": more,
                    "ratio": more / seconds,
                    "least ESS": own["ess"].min(),
                }
            )
    show("Time (target: a ratio of 10)", rows)


def main(
    seeds: Sequence[int] = FRESH, only: Sequence[str] = CASES, peers_only: bool = False
) -> None:
    if names := [name for name in only if name in (*VARYING, *DISEASES)]:
        simulated(names, seeds)
    if "held_out" in only:
        held_out(seeds[0])
    if "scotland" in only:
        scotland()
    if "cost" in only:
        cost(seeds[0])


if __name__ == "__main__":
    command(main, __doc__, CASES)
