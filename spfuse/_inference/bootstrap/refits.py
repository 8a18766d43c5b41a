"""Repeat a fit on bootstrap samples, and count what comes back."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spfuse._core.noise.base import Noise
from spfuse._core.problem import Problem
from spfuse._design.design import Design, Schema
from spfuse._design.markers.space import OverSites
from spfuse._errors import ConvergenceWarning, InputError, SpfuseWarning, warn
from spfuse._inference.bootstrap.resample import Scatter, SignedScatter, replicates
from spfuse._inference.estimate.record import Estimate
from spfuse._linalg.glm import maximum_likelihood
from spfuse._linalg.mixed.estimate import mixed_estimate
from spfuse._linalg.parameters import Layout
from spfuse._methods.base import Method
from spfuse._methods.search.driver import tiled
from spfuse._methods.search.scaling import ScaledProblem, prepare
from spfuse._methods.search.state import State
from spfuse._util.arrays import Bools, Floats, Ints
from spfuse._util.options import significance_level, whole_number
from spfuse._util.run import Run

_TILE_SCALE = 0.25  # from the search's smallest tiles (0) to its largest (1)


@dataclass(frozen=True, eq=False)
class _Refit:
    """One replicate's estimate."""

    values: list[Floats]  # for each block (n_nodes, k): the regions' levels
    whole: list[Floats]  # the same, plus any field
    labels: tuple[Ints, ...]
    curves: list[Floats]  # for each trend
    knots: tuple[Ints, ...]
    converged: bool


def bootstrap_stability(fit: Estimate, n_boot: int, alpha: float, run: Run) -> tuple[Any, ...]:
    """Repeat the result's own method, tuning included, on ``n_boot`` perturbations of the data."""
    n_boot, alpha = whole_number(n_boot, "n_boot", 2), significance_level(alpha)
    if fit.method is None:
        raise InputError(
            "These regions were given, not found, so no refit could move them. Call stability() "
            "on a result of fit(); for given regions, conf_int() has valid intervals."
        )
    design, problem = fit.design, fit.design.problem
    df_resid = len(problem.y) - fit.df
    family = replace(problem.family, alpha=fit.family.alpha)
    fitted = replace(problem, family=family).reestimated(fit.eta, df_resid)
    if fit.mixed and not family.is_linear:
        fitted = fit.problem  # its dispersion was estimated with the site effects
    discount = fit.mixed.discount if fit.mixed else None
    kind = Scatter if discount is None else SignedScatter
    scatter = kind(fitted, fit.eta, df_resid, design.trials)

    refit_one = partial(_refit, fit.method, problem, scatter, _left_over(scatter, discount))

    run.progress.stage("Refitting", n_boot)
    tally = _Tally(design, max(int((n_boot + 1) * alpha / 2), 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpfuseWarning)  # the fit gave them; failures are counted
        for refit in replicates(refit_one, n_boot, run):
            tally.add(refit)
    if tally.unconverged:
        warn(
            f"{tally.unconverged:,} of {n_boot:,} refits stopped short of their tolerance, and "
            "count as they stood.",
            ConvergenceWarning,
        )
    schema = design.schema
    lower, upper = (fit.by_site(fit.site_frame([end])) for end in tally.bands())
    borders, changes, apart = _labelled(schema, [count / n_boot for count in tally.breaks])
    effects = [*_profile_names(schema)]
    selected = pd.Series(tally.selected / n_boot, [*schema.site_columns, *effects])
    varies = pd.Series(tally.varies / n_boot, [*borders.columns, *effects])
    return borders, changes, apart, selected, varies, lower, upper, n_boot, alpha, schema


def _left_over(scatter: Scatter, discount: Floats | None) -> ScaledProblem:
    """The problem of fitting the residuals by the terms that vary, with wild ones drawn in."""
    problem = scatter.problem
    if discount is not None:
        problem = replace(problem, y=scatter.eta + discount * (problem.y - scatter.eta))
    blocks = (*problem.blocks, *(trend.on_chain() for trend in problem.trends))
    rest = replace(problem, offset=scatter.eta, blocks=blocks, trends=(), noise=Noise())
    return prepare(rest, 1.0, 1).shared()


def _refit(
    method: Method,
    problem: Problem,
    scatter: Scatter,
    left_over: ScaledProblem,
    rng: np.random.Generator,
) -> _Refit:
    """Fit one replicate.

    Drawn around the fit alone, it could never show a border that the fit missed. Drawn around the
    data, it would have twice their noise, and lose borders that such data show every time.
    """
    tiles = [tiled(left_over, each, _TILE_SCALE, rng) for each in left_over.maps]
    eta = scatter.eta + State(left_over, tiles).contribution(slice(None))
    problem = replace(problem, y=scatter.draw(rng, eta))
    outcome = method._fit(problem, Run(int(rng.integers(2**32))))
    layout, converged = Layout(problem, outcome.partition), outcome.converged
    if problem.is_mixed:
        mixed = mixed_estimate(problem, outcome.partition, outcome.mixed)
        _, values, curves = layout.unpack(mixed.refit.params)
        pairs = zip(values, mixed.fields, strict=True)
        whole = [own + field.values[:, None] if field else own for own, field in pairs]
        converged &= mixed.converged
        return _Refit(values, whole, layout.labels, curves, layout.knots, converged)
    if outcome.shrunken is None:
        problem = replace(problem, noise=outcome.noise or problem.noise)
        best = maximum_likelihood(problem, outcome.partition, outcome.loss_weights)
        _, values, curves = layout.unpack(best.fit.params)
        converged &= best.converged
    else:
        values, curves = list(outcome.shrunken.values), list(outcome.shrunken.curves)
    return _Refit(values, values, layout.labels, curves, layout.knots, converged)


class _Tally:
    """Running counts. Of each site's values it keeps only the ``tail`` least and greatest."""

    def __init__(self, design: Design, tail: int) -> None:
        self._schema = schema = design.schema
        graph = schema.site_map.graph._topology if schema.site_map else None
        self._edges = graph.edges if graph else np.zeros((0, 2), np.int32)
        shape = (tail, graph.n_nodes if graph else 0, len(schema.site_columns))
        self._least, self._greatest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.breaks: list[Any] = []  # for each map and then each effect
        self.selected: Any = 0
        self.varies: Any = 0
        self.unconverged = 0

    def add(self, refit: _Refit) -> None:
        levels, by_site, maps, profiles, nonzero = [], [], [], [], []
        for b, effect in self._schema.maps.items():
            levels.append(effect.by_site(refit.values[b]))
            by_site.append(effect.by_site(refit.whole[b]))
            maps += self._borders(effect, levels[-1], refit.labels[b])
        for b, along in self._schema.along.items():
            value, is_time = refit.values[b][:, 0], along.order is not None
            profiles.append(value != (np.r_[value[0], value[:-1]] if is_time else value[:, None]))
            nonzero.append(value.any())
        for trend, knots, curve in zip(self._schema.trends, refit.knots, refit.curves, strict=True):
            profiles.append(np.diff(trend.segments(knots), prepend=0) != 0)
            nonzero.append(curve.any())

        breaks = [*maps, *profiles]
        self.breaks = self.breaks or [np.zeros(one.shape, np.int32) for one in breaks]
        for count, one in zip(self.breaks, breaks, strict=True):
            count += one
        varies = [np.ptp(part, axis=0) > 0 for part in levels]
        widths = [len(e.columns) or 1 for e in self._schema.maps.values()]
        of_maps = (v.reshape(k, -1).any(axis=0) for v, k in zip(varies, widths, strict=True))
        self.varies += np.hstack([*of_maps, [one.any() for one in profiles]]).astype(int)
        self.selected += np.hstack([*(part.any(axis=0) for part in by_site), nonzero]).astype(int)
        self.unconverged += not refit.converged
        if by_site:
            _insert(self._least, np.hstack(by_site), np.minimum, np.maximum)
            _insert(self._greatest, np.hstack(by_site), np.maximum, np.minimum)

    def _borders(self, effect: OverSites, values: Floats, labels: Ints) -> list[Bools]:
        """For each of the effect's maps, the edges between regions that are not both zero."""
        count, (one, other) = len(effect.map_names), self._edges.T
        region = effect.regions_by_site(labels)[:, :count]
        differ = (values[one] != values[other]).reshape(len(one), values.shape[1] // count, count)
        return list(((region[one] != region[other]) & differ.any(axis=1)).T)

    def bands(self) -> tuple[Floats, Floats]:
        return self._least[-1], self._greatest[-1]


def _insert(ranked: Floats, new: Floats, first: np.ufunc, second: np.ufunc) -> None:
    """Put ``new`` in its place along the first axis of ``ranked``, whose last entry drops out."""
    for row in ranked:
        row[:], new = first(row, new), second(row, new)


def _profile_names(schema: Schema) -> Iterable[str]:
    yield from (e.axis.name for e in schema.along.values())
    yield from (trend.name for trend in schema.trends)


def _labelled(
    schema: Schema, chances: list[Floats]
) -> tuple[pd.DataFrame, dict[str, pd.Series], dict[str, pd.DataFrame]]:
    """The chances of borders, changes and levels apart, from those in `_Tally`'s order."""
    rest, changes, apart = iter(chances), {}, {}
    names = [name for e in schema.maps.values() for name in e.map_names]
    ends: list[Any] = [[], []]
    if schema.site_map is not None:
        graph = schema.site_map.graph
        ends = [graph.ids[end] for end in graph._topology.edges.T]
    edges = pd.MultiIndex.from_arrays(ends, names=["source", "target"])
    borders = pd.DataFrame({name: next(rest) for name in names}, edges)
    for effect in schema.along.values():
        if effect.order is not None:
            changes[effect.axis.name] = pd.Series(next(rest), effect.axis.values.copy())
        else:
            levels = effect.axis.values
            apart[effect.axis.name] = pd.DataFrame(next(rest), levels.copy(), levels.copy())
    for trend in schema.trends:
        changes[trend.name] = pd.Series(next(rest), trend.axis.values.copy())
    return borders, changes, apart
