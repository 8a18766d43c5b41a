"""Disease maps beside BYM, panels of counts with no border, and lip cancer in Scotland."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import outside, show
from benchmarks.drift._shared import COORDS, FRESH, command, fit, means, stored
from benchmarks.drift.bym import bym
from benchmarks.drift.worlds import count_panel, disease_map

TARGETS = {"drift": 1.05, "disc": 0.9}
CASES = (*TARGETS, "panel", "scotland")


def fit_counts(marker: str, data: pd.DataFrame, graph: sf.Graph) -> tuple[sf.FusedResults, float]:
    options = {"family": "poisson", "exposure": "expected", "site": "site", "coords": COORDS}
    return fit(f"cases ~ {marker}(1)", data, graph=graph, **options)


def fit_bym(data: pd.DataFrame, graph: sf.Graph) -> pd.Series:
    sites = data.set_index("site").loc[graph.ids]
    return pd.Series(bym(sites["cases"].to_numpy(), sites["expected"].to_numpy(), graph), graph.ids)


def one_region(result: sf.FusedResults) -> float:
    return float(result.regions["Intercept"].nunique() == 1)


def draw_map(kind: str, seed: int, peers_only: bool) -> dict[str, float]:
    data, graph = disease_map(kind, seed)

    def error(log_risk: pd.Series) -> float:
        return float(np.mean((log_risk.loc[data["site"]].to_numpy() - data["log_risk"]) ** 2))

    peer = stored(f"disease/bym/{kind}-{seed}", data, lambda: error(fit_bym(data, graph)))
    row = {"BYM": peer["value"], "BYM s": peer["seconds"]}
    if not peers_only:
        result, seconds = fit_counts("varying", data, graph)
        row["varying()"] = error(result.local_params["Intercept"])
        row |= {"with a border": 1 - one_region(result), "s a fit": seconds}
    return row


def draw_panel(seed: int, peers_only: bool) -> dict[str, float]:
    data, graph = count_panel(seed)
    local = stored(
        f"disease/panel/{seed}", data, lambda: one_region(fit_counts("local", data, graph)[0])
    )
    row = {"local()": local["value"]}
    if not peers_only:
        result, seconds = fit_counts("varying", data, graph)
        row |= {"varying()": one_region(result), "s a fit": seconds}
    return row


def scotland(peers_only: bool) -> None:
    data, edges = outside("scotland.csv"), outside("scotland_edges.csv")
    if data is None or edges is None:
        return
    data = data.rename(columns={"county": "site", "x": "sx", "y": "sy"})
    graph = sf.Graph.from_edges(edges, ids=data["site"])
    log_risks = {"BYM": fit_bym(data, graph)}
    for marker in ["local"] if peers_only else ["local", "varying"]:
        log_risks[f"{marker}()"] = fit_counts(marker, data, graph)[0].local_params["Intercept"]
    risks = np.exp(pd.DataFrame(log_risks))
    targets = {"berwickshire": "above 1.5", "glasgow": "below 0.5"}
    rows = [{"district": name, **risks.loc[name], "target": to} for name, to in targets.items()]
    show("Relative risk of lip cancer in Scotland", rows)


def main(
    seeds: Sequence[int] = FRESH, only: Sequence[str] = CASES, peers_only: bool = False
) -> None:
    rows = []
    for kind in (kind for kind in TARGETS if kind in only):
        row = {"map": kind, **means([draw_map(kind, seed, peers_only) for seed in seeds])}
        if not peers_only:
            ratio = row["varying()"] / row["BYM"]
            row |= {"to BYM": ratio, "target": TARGETS[kind], "met": ratio <= TARGETS[kind]}
        rows.append(row)
    if rows:
        show(f"MSE of the log risk over {len(seeds)} draws", rows)
    if "panel" in only:
        row = means([draw_panel(seed, peers_only) for seed in seeds])
        show(f"Share of {len(seeds)} panels of counts with one region (target: 0.9)", [row])
    if "scotland" in only:
        scotland(peers_only)


if __name__ == "__main__":
    command(main, __doc__, CASES)
