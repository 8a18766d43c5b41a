"""Held-out error on real data, beside mgwr's GWR and GPBoost's varying coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from benchmarks._common import gwr_bandwidth, installed, show
from benchmarks.drift._shared import COORDS, command, fit, stored
from benchmarks.drift.real_data import SETS

FOLDS = 5
LARGE = 1000  # with more rows, three of the folds are scored and GPBoost uses Vecchia's method

Predictor = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]


def columns(data: pd.DataFrame) -> list[str]:
    return list(data.columns.drop([*COORDS, "y"]))


def design(data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), data[columns(data)]])


def ols(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    return design(test) @ np.linalg.lstsq(design(training), training["y"], rcond=None)[0]


def gwr(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The default adaptive bisquare kernel, its bandwidth chosen by AICc."""
    from mgwr.gwr import GWR

    names = columns(training)
    arrays = [training[part].to_numpy() for part in ([*COORDS], ["y"], names)]
    model = GWR(*arrays, gwr_bandwidth(training, names), n_jobs=1)
    return model.predict(test[[*COORDS]].to_numpy(), test[names].to_numpy()).predictions.ravel()


def gpboost(training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """A Matérn field for each column, of smoothness 0.5 or 1.5 by the training likelihood."""
    from gpboost import GPModel

    models = []
    for smoothness in 0.5, 1.5:
        model = GPModel(
            gp_coords=training[[*COORDS]].to_numpy(),
            gp_rand_coef_data=design(training)[:, 1:],
            cov_function="matern",
            cov_fct_shape=smoothness,
            gp_approx="vecchia" if len(training) > LARGE else "none",
            num_parallel_threads=1,
        )
        model.fit(training["y"].to_numpy(), design(training))
        models.append(model)
    return min(models, key=GPModel.get_current_neg_log_likelihood).predict(
        gp_coords_pred=test[[*COORDS]].to_numpy(),
        gp_rand_coef_data_pred=design(test)[:, 1:],
        X_pred=design(test),
    )["mu"]


def squared_error(predicted: np.ndarray, test: pd.DataFrame) -> float:
    return float(np.mean((test["y"].to_numpy() - np.asarray(predicted)) ** 2))


def score_peer(
    key: str, peer: Predictor, training: pd.DataFrame, test: pd.DataFrame
) -> dict[str, float]:
    data = pd.concat([training, test])
    return stored(f"held_out/{key}", data, lambda: squared_error(peer(training, test), test))


def score_varying(training: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    formula = f"y ~ varying(1 + {' + '.join(columns(training))})"
    result, seconds = fit(formula, training, coords=COORDS)
    return {"value": squared_error(result.predict(test), test), "seconds": seconds}


def compare(
    name: str, data: pd.DataFrame, seeds: Sequence[int], peers_only: bool
) -> dict[str, object]:
    """Each method's RMSE over the same folds, and its seconds a fold."""
    peers = {"OLS": ols, "GWR": gwr, "GPBoost": gpboost}
    scores: dict[str, list[dict[str, float]]] = {}
    sizes = []
    for seed in seeds:
        fold_of = np.random.default_rng(seed).permutation(len(data)) % FOLDS
        for fold in range(3 if len(data) > LARGE else FOLDS):
            split = data[fold_of != fold], data[fold_of == fold]
            sizes.append(len(split[1]))
            for method, peer in peers.items():
                key = f"{peer.__name__}/{name}-{seed}-{fold}"
                scores.setdefault(method, []).append(score_peer(key, peer, *split))
            if not peers_only:
                scores.setdefault("varying()", []).append(score_varying(*split))
    tables = {method: pd.DataFrame(folds) for method, folds in scores.items()}
    errors = {m: np.sqrt(np.average(table["value"], weights=sizes)) for m, table in tables.items()}
    seconds = {f"{m} s": table["seconds"].mean() for m, table in tables.items() if m != "OLS"}
    row = {"data": name, "rows": len(data), **errors}
    if not peers_only:
        row["to better"] = errors["varying()"] / min(errors["GWR"], errors["GPBoost"])
    return row | seconds


def main(
    seeds: Sequence[int] = (0,), only: Sequence[str] = tuple(SETS), peers_only: bool = False
) -> None:
    if not (installed("mgwr") and installed("gpboost")):
        return
    rows = [
        compare(name, data, seeds, peers_only)
        for name in only
        if (data := SETS[name]()) is not None
    ]
    show("Held-out RMSE, and seconds a fold", rows)
    if rows and not peers_only:
        ratios = np.array([row["to better"] for row in rows])
        mean, worst = np.exp(np.log(ratios).mean()), ratios.max()
        print(f"Geometric mean of the ratios {mean:.3f} (target 1.00), worst {worst:.3f} (1.05)")


if __name__ == "__main__":
    command(main, __doc__, tuple(SETS), "seeds of the split into folds (0 by default)")
