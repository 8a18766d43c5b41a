"""Table I of Lee, Gangnon and Zhu, "Cluster detection of spatial regression coefficients"."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks.reproduce._table import Published, Table
from spfuse._scan.regression.statistics import Hypothesis, WindowRegressions
from spfuse.simulate import Simulation

WHERE = {"site": "site", "coords": ("sx", "sy")}
RADIUS = 0.2
NULLS = 10  # maps with no cluster for each data set: the paper has 10,000 for 1,000
EFFECTS = (2.0, 1.0, 0.5)
# The power in percent at each centre, for each of the effects.
PAPER = {
    (0.50, 0.50): (100.0, 99.0, 23.0),
    (0.50, 0.38): (100.0, 99.0, 22.5),
    (0.50, 0.26): (100.0, 99.0, 22.8),
    (0.50, 0.14): (100.0, 99.0, 24.1),
    (0.50, 0.02): (100.0, 77.5, 11.1),
    (0.38, 0.38): (100.0, 99.0, 22.6),
    (0.26, 0.26): (100.0, 99.0, 23.0),
    (0.14, 0.14): (100.0, 99.1, 23.4),
    (0.02, 0.02): (100.0, 48.9, 8.3),
}
SHAPES = {"Whole": (0.50, 0.50), "Half": (0.50, 0.02), "Quarter": (0.02, 0.02)}
DECIMALS = {f"Effect {effect:g}": 1 for effect in EFFECTS}

Setting = tuple[tuple[float, float], float]  # a centre and an effect


def largest_f(windows: Any, x: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The simultaneous test's statistic for each column of responses, with one row a site."""
    design, site = np.column_stack([np.ones(len(x)), x]), np.arange(len(x), dtype=np.int32)
    engine, test = WindowRegressions(design, 2, site, len(x), windows), Hypothesis("", 0, 2)
    residuals = engine.residual(responses)
    scores = engine.basis[:, :, None] * (residuals / np.linalg.norm(residuals, axis=0))[:, None]
    return engine.maxima(scores, test, ~np.logical_or(*engine.untestable(test)))


def windows_of(data: pd.DataFrame) -> Any:
    return sf.scan("y ~ x", data, **WHERE, max_radius=RADIUS)._regressions.windows


def inside(center: tuple[float, float]) -> np.ndarray:
    return sf.simulate.circular_clusters(centers=center).truth["x"].to_numpy()


def draw_maxima(windows: Any, seeds: range) -> tuple[dict[Setting, np.ndarray], np.ndarray]:
    """The statistic of each setting's data sets, and of maps with no cluster. A seed has one x."""
    settings, drawn = list(product(PAPER, EFFECTS)), []
    theta = np.column_stack([effect * inside(center) for center, effect in settings])
    theta = np.pad(theta, ((0, 0), (0, NULLS)))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        x, noise = rng.standard_normal(len(theta)), rng.standard_normal(theta.shape)
        drawn.append(largest_f(windows, x, (1 + x)[:, None] * theta + noise))
    maxima, null = np.split(np.array(drawn), [-NULLS], axis=1)
    return dict(zip(settings, maxima.T, strict=True)), null


def add_power(table: Table, row: tuple[object, ...], setting: Setting, found: np.ndarray) -> None:
    center, effect = setting
    figure = f"{PAPER[center][EFFECTS.index(effect)]:.1f}"
    paper = Published.share(figure, out_of=100, replicates=1000)
    for rejects in found:
        table.add(row, f"Effect {effect:g}", 100 * rejects, paper)


def power(seeds: range) -> list[Table]:
    """Section 4.1, with one critical value for all data sets; then two causes of a gap from it."""
    data = sf.simulate.circular_clusters().data
    windows = windows_of(data)
    maxima, null = draw_maxima(windows, seeds)
    critical = np.quantile(null, 0.95)
    title = f"Table I: power in percent, with {windows.n_windows:,} windows, F > {critical:.2f}"
    table = Table(title, ("Centre", "Cells"), DECIMALS)
    for (center, effect), values in maxima.items():
        row = "{:.2f}, {:.2f}".format(*center), int(inside(center).sum())
        add_power(table, row, (center, effect), values > critical)

    # A jitter breaks the grid's ties, so that sites enter a window one at a time.
    jitter = np.random.default_rng(seeds[0]).normal(0, 1e-6, (2, len(data)))
    untied = windows_of(data.assign(sx=data["sx"] + jitter[0], sy=data["sy"] + jitter[1]))
    more, more_null = draw_maxima(untied, seeds)
    whole, weakest = SHAPES["Whole"], EFFECTS[-1]
    matching = np.quantile(maxima[whole, weakest], 1 - PAPER[whole][-1] / 100)
    causes = Table("Power under two changes", ("Windows", "Threshold", "Circle"), DECIMALS)
    for count, drawn, nulls, threshold in (
        (untied.n_windows, more, more_null, np.quantile(more_null, 0.95)),
        (windows.n_windows, maxima, null, matching),
    ):
        test = f"{count:,}", f"F > {threshold:.2f}, a level of {np.mean(nulls > threshold):.1%}"
        for shape, effect in product(SHAPES, EFFECTS):
            setting = SHAPES[shape], effect
            add_power(causes, (*test, shape), setting, drawn[setting] > threshold)
    return [table, causes]


def add_draw(table: Table, row: tuple[str, str], sim: Simulation, seed: int) -> None:
    scan = sf.scan("y ~ x", sim.data, **WHERE, max_radius=RADIUS)
    cluster = scan.fit(n_sim=199, seed=seed, max_clusters=1, progress=False).membership
    model = sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph)
    regions = model.fit(progress=False).regions["x"]
    for method, labels in {"scan": cluster, "default": regions}.items():
        table.add(row, f"Found, {method}", 100 * (labels.nunique() > 1))
    for method, labels in {"scan": cluster, "default": regions}.items():
        table.add(row, f"ARI, {method}", sf.metrics.adjusted_rand(sim.truth["x"], labels))


def beside_the_default(seeds: range) -> list[Table]:
    decimals = {"Found, scan": 0, "Found, default": 0, "ARI, scan": 2, "ARI, default": 2}
    table = Table("The scan and the default on the same draws", ("Circle", "Effect"), decimals)
    for shape, effect in [*product(SHAPES, EFFECTS), ("None", 0.0)]:
        for seed in seeds:
            where = SHAPES.get(shape, SHAPES["Whole"])
            sim = sf.simulate.circular_clusters(centers=where, effects=(effect, effect), seed=seed)
            add_draw(table, (shape, f"{effect:g}"), sim, seed)
    return [table]


STUDIES = {power: 1000, beside_the_default: 100}
