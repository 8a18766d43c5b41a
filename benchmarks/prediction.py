"""Held-out error on US turnout: the self-tuned fused lasso beside GWR, over five folds."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import installed

COLUMNS = ["college", "homeowners", "income"]
LONLAT = ("lon", "lat")
FOLDS = 5

Predictor = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]


def gwr(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """mgwr's GWR with its default adaptive bisquare kernel, its bandwidth chosen by AICc."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    data = [training[names].to_numpy() for names in ([*LONLAT], ["turnout"], COLUMNS)]
    bandwidth = Sel_BW(*data, spherical=True, n_jobs=1).search()
    model = GWR(*data, bandwidth, spherical=True, n_jobs=1)
    return model.predict(test[[*LONLAT]].to_numpy(), test[COLUMNS].to_numpy()).predictions.ravel()


def lasso(
    training: pd.DataFrame, test: pd.DataFrame, *, centred: bool, graph: sf.Graph | None
) -> np.ndarray:
    """With a ``graph``, held-out counties are nodes without data; else they are new sites."""
    terms = " + ".join(f"center({name})" if centred else name for name in COLUMNS)
    model = sf.fuse(
        f"turnout ~ local(1 + {terms})", training, site="fips", graph=graph, lonlat=LONLAT
    )
    return model.fit("lasso", progress=False).predict(test).to_numpy()


def score(predictor: Predictor, data: pd.DataFrame, seed: int = 0) -> tuple[float, float]:
    """The held-out RMSE, and the CPU seconds for each fold."""
    fold_of = np.random.default_rng(seed).permutation(len(data)) % FOLDS
    errors, began = [], time.process_time()
    for fold in range(FOLDS):
        training, test = data[fold_of != fold], data[fold_of == fold]
        errors.append(test["turnout"].to_numpy() - predictor(training, test))
    seconds = (time.process_time() - began) / FOLDS
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2))), seconds


def main() -> None:
    us = sf.datasets.load("us_turnout")
    lasso(us.data[:200], us.data[200:210], centred=True, graph=us.graph)  # loads the kernels
    print(f"Held-out error on us_turnout, {FOLDS} folds (target: at most 0.97 of GWR's)")
    print(f"{'':46}{'RMSE':>8}{'to GWR':>8}{'s a fold':>10}")
    reference = np.nan
    if installed("mgwr"):
        reference, seconds = score(gwr, us.data)
        print(f"{'GWR (mgwr)':46}{reference:8.4f}{1:8.3f}{seconds:10.1f}")
    for place, graph in ("county graph", us.graph), ("training coordinates", None):
        for centred in True, False:
            rmse, seconds = score(partial(lasso, centred=centred, graph=graph), us.data)
            name = f"Fused lasso, {place}, {'centred' if centred else 'uncentred'}"
            print(f"{name:46}{rmse:8.4f}{rmse / reference:8.3f}{seconds:10.1f}")


if __name__ == "__main__":
    main()
