"""Our IEDA beside that of Tables 1, 2, 5, 9 and 10 in Rahardiantoro's thesis.

``python -m benchmarks.thesis 100`` runs the thesis's number of replicates, and ``--tables 2 5``
only some tables. ``ours`` searches the knots of the exact path, as ``select`` does by default
(for time, every fifth knot in Tables 9 and 10).
``grid`` searches even steps over the thesis's range of lam, whose step it does not state.
``capped`` searches the knots under the cap on df that the thesis uses on real data.
One lam for all weeks needs a shared grid, so its other columns are NaN.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import sparse

import spfuse as sf
from benchmarks._common import show
from spfuse.metrics import ieda

STEPS = 50  # the one length of grid that the thesis states, in its section 4.1.2
CAP = 0.75  # on df, as a share of the rows, in its section 4.2.4
CRITERIA = ("alocv", "gcv")
ALPHAS = (0.1, 0.25, 0.5, 0.75, 0.9)

# Table 1 runs through sigma = 0.5, 0.7, 1, 3 for n = 500, then for n = 1,000 and 2,000.
TABLE_1 = {
    "3-fold": (0.505, 0.525, 0.555, 0.649, 0.498, 0.505, 0.522, 0.608, 0.520, 0.524, 0.526, 0.589),
    "5-fold": (0.567, 0.575, 0.588, 0.681, 0.553, 0.554, 0.565, 0.649, 0.562, 0.565, 0.566, 0.619),
    "10-fold": (0.593, 0.597, 0.615, 0.701, 0.589, 0.591, 0.594, 0.669, 0.604, 0.607, 0.611, 0.653),
    "alocv": (0.663, 0.672, 0.692, 0.785, 0.652, 0.653, 0.656, 0.752, 0.661, 0.667, 0.670, 0.722),
    "gcv": (0.651, 0.663, 0.669, 0.747, 0.651, 0.652, 0.653, 0.731, 0.659, 0.668, 0.668, 0.713),
}
TABLE_2 = {
    "alocv": (0.928, 0.929, 0.908, 0.898, 0.896, 0.893, 0.890),
    "gcv": (0.608, 0.625, 0.661, 0.675, 0.705, 0.785, 0.805),
}
# The other tables run through cases 1, 2 and 3.
TABLE_5 = {
    ("one lam", "alocv"): (0.870, 0.896, 0.825),
    ("one lam", "gcv"): (0.827, 0.847, 0.808),
    ("a lam a week", "alocv"): (0.857, 0.877, 0.815),
    ("a lam a week", "gcv"): (0.810, 0.831, 0.783),
}
TABLE_9 = {
    ("both", "alocv"): (0.887, 0.910, 0.894),
    ("both", "gcv"): (0.883, 0.908, 0.889),
    ("D1", "alocv"): (0.919, 0.919, 0.919),
    ("D1", "gcv"): (0.910, 0.910, 0.910),
}
TABLE_10 = {
    ("both", "alocv"): (0.394, 0.622, 0.462),
    ("both", "gcv"): (0.379, 0.608, 0.427),
    ("D2", "alocv"): (0.429, 0.805, 0.585),
    ("D2", "gcv"): (0.402, 0.777, 0.541),
}

# One replicate's figure: its table, setting, method, the thesis's value, our column, our value.
Figure = tuple[str, str, str, float, str, float]


def searches(top: float) -> dict[str, np.ndarray | None]:
    return {"ours": None, "grid": np.linspace(0, top, STEPS + 1)[1:]}


def several_in_a_cell(seed: int) -> Iterator[Figure]:
    for i, (per_cell, sigma) in enumerate(product((5, 10, 20), (0.5, 0.7, 1, 3))):
        sim = sf.simulate.grid_clusters(per_cell=per_cell, sigma=sigma, seed=12 * seed + i)
        path, setting = sf.genlasso(sim.y, sim.X, D=sim.D), f"n {len(sim.y)}, sigma {sigma}"
        for method, (column, lams) in product(TABLE_1, searches(13).items()):
            if method in CRITERIA:
                coef = path.select(method, lams=lams).coef
            elif lams is None:
                coef = path.select("cv", folds=int(method.split("-")[0])).coef
            else:
                continue
            score = ieda(sim.coef, coef, sim.D).ieda
            yield "Table 1", setting, method, TABLE_1[method][i], column, score


def one_in_a_cell(seed: int) -> Iterator[Figure]:
    for i, sigma in enumerate((0.05, 0.1, 0.5, 0.7, 1, 2, 3)):
        sim = sf.simulate.grid_clusters(sigma=sigma, seed=7 * seed + i)
        path = sf.genlasso(sim.y, D=sim.D)
        for method, (column, lams) in product(CRITERIA, searches(4).items()):
            try:
                coef = path.select(method, lams=lams).coef
            except sf.InputError:  # ALOCV is undefined on the whole grid; the thesis turns to GCV
                coef = path.select("gcv", lams=lams).coef
            score = ieda(sim.coef, coef, sim.D).ieda
            yield "Table 2", f"sigma {sigma}", method, TABLE_2[method][i], column, score
        for method in CRITERIA:
            score = ieda(sim.coef, path.select(method, max_df=CAP * 100).coef, sim.D).ieda
            yield "Table 2", f"sigma {sigma}", method, TABLE_2[method][i], "capped", score


def space_and_time(seed: int) -> Iterator[Figure]:
    for case in (1, 2, 3):
        sim, setting = sf.simulate.prefecture_panel(case=case, seed=3 * seed + case), f"case {case}"
        truth, y = sim.truth.to_numpy().T, sim.y.reshape(25, 47)
        yield from trend_errors(y.mean(axis=1), truth.mean(axis=1), setting)
        truth, y = (a - a.mean(axis=1, keepdims=True) for a in (truth, y))
        D, errors = sf.penalties.graph(sim.graph), {"unpenalised": y - truth}
        paths = [sf.genlasso(week, D=D) for week in y]
        grid = searches(max(path.lambdas[0] for path in paths))["grid"]
        for method in CRITERIA:
            picks = [path.select(method, lams=grid) for path in paths]
            total = sum(pick.tuning[method] for pick in picks)
            common = picks[0].tuning.lam[total.idxmin()]
            fits = {
                ("one lam", "grid"): [path.coef(common) for path in paths],
                ("a lam a week", "ours"): [path.select(method).coef for path in paths],
                ("a lam a week", "capped"): [p.select(method, max_df=CAP * 47).coef for p in paths],
                ("a lam a week", "grid"): [pick.coef for pick in picks],
            }
            for (sharing, column), fit in fits.items():
                score = np.mean([ieda(*week, D).ieda for week in zip(truth, fit, strict=True)])
                published = TABLE_5[sharing, method][case - 1]
                yield "Table 5", setting, f"{sharing}, {method}", published, column, score
                if column == "grid":
                    errors[f"{sharing}, {method}"] = fit - truth
        ridges = [sf.genridge(week, D=D) for week in y]
        common = ridges[0].tuning.lam[sum(ridge.tuning.loo_mse for ridge in ridges).idxmin()]
        errors["one lam, ridge"] = [sf.genridge(week, D=D, lam=common).coef for week in y] - truth
        errors["a lam a week, ridge"] = [ridge.coef for ridge in ridges] - truth
        yield from mean_squares("Figure 13, the spatial effects", setting, errors)


def trend_errors(y: np.ndarray, truth: np.ndarray, setting: str) -> Iterator[Figure]:
    D = sf.penalties.trend(len(y))
    path = sf.genlasso(y, D=D)
    errors = {method: path.select(method).coef - truth for method in CRITERIA}
    errors |= {"ridge": sf.genridge(y, D=D).coef - truth, "unpenalised": y - truth}
    return mean_squares("Figure 12, the trend", setting, errors)


def regions_and_levels(seed: int) -> Iterator[Figure]:
    for case in (1, 2, 3):
        sim, setting = sf.simulate.regional_levels(case=case, seed=seed), f"case {case}"
        mixes = [sparse.vstack([alpha * sim.D, (1 - alpha) * sim.D2]) for alpha in ALPHAS]
        ridge = min((sf.genridge(sim.y, sim.X, D=D) for D in mixes), key=lambda fit: fit.loo_mse)
        errors = {"both, ridge": ridge.coef - sim.coef}
        for name, penalties in {"both": mixes, "D1": [sim.D], "D2": [sim.D2]}.items():
            paths = [sf.genlasso(sim.y, sim.X, D=D) for D in penalties]
            for method, (column, lams) in product(CRITERIA, searches(450).items()):
                picks = [
                    path.select(method, lams=path.lambdas[::5] if lams is None else lams)
                    for path in paths
                ]
                coef = picks[np.argmin([pick.tuning[method].min() for pick in picks])].coef
                if column == "ours":
                    errors[f"{name}, {method}"] = coef - sim.coef
                for title, table, D in (
                    ("Table 9", TABLE_9, sim.D),
                    ("Table 10", TABLE_10, sim.D2),
                ):
                    if (name, method) in table:
                        published, score = (
                            table[name, method][case - 1],
                            ieda(sim.coef, coef, D).ieda,
                        )
                        yield title, setting, f"{name}, {method}", published, column, score
        yield from mean_squares("Figure 27, the coefficients", setting, errors)


def mean_squares(title: str, setting: str, errors: dict[str, np.ndarray]) -> Iterator[Figure]:
    """The thesis only draws its mean squared errors, so there is no number to print beside ours."""
    for method, error in errors.items():
        yield title, setting, method, np.nan, "mse", float(np.mean(np.square(error)))


def report(study: Callable[[int], Iterator[Figure]], replicates: int) -> None:
    draws, rows = defaultdict(list), defaultdict(dict)
    for seed in range(replicates):
        for title, setting, method, published, column, value in study(seed):
            draws[title, setting, method, column].append(value)
            start = {} if np.isnan(published) else {"thesis": published}
            rows[title].setdefault(
                (setting, method), {"setting": setting, "method": method, **start}
            )
    for (title, setting, method, column), values in draws.items():
        row = rows[title][setting, method]
        row[column] = round(np.mean(values), 3)
        row[f"{column} se"] = round(np.std(values, ddof=1) / np.sqrt(replicates), 3)
        if abs(np.mean(values) - row.get("thesis", np.nan)) > 0.05:
            row["gap over 0.05"] = f"{row.get('gap over 0.05', '')} {column}".strip()
    for title, table in rows.items():
        if "Table" in title:
            for row in table.values():
                row["gap over 0.05"] = row.pop("gap over 0.05", "")
        show(f"{title}: {replicates} replicates", list(table.values()))


# Each table's study, and the replicates with which all of them take about two minutes.
STUDIES = {
    1: (several_in_a_cell, 8),
    2: (one_in_a_cell, 20),
    5: (space_and_time, 3),
    9: (regions_and_levels, 4),
    10: (regions_and_levels, 4),
}


def main(replicates: int | None = None, tables: tuple[int, ...] = tuple(STUDIES)) -> None:
    for study, default in dict.fromkeys(STUDIES[table] for table in tables):
        report(study, replicates or default)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replicates", nargs="?", type=int)
    parser.add_argument("--tables", nargs="+", type=int, choices=STUDIES, default=tuple(STUDIES))
    options = parser.parse_args()
    if options.replicates is not None and options.replicates < 2:
        parser.error("a standard error needs at least 2 replicates")
    main(options.replicates, options.tables)
