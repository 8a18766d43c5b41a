"""Choose a lam on a path."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._errors import InputError, SpfuseError
from spfuse._genlasso.inputs import read_matrix
from spfuse._genlasso.loss import Data
from spfuse._genlasso.systems import DenseSystem
from spfuse._genlasso.tracing import Events, Stop, Tracer
from spfuse._methods import criteria
from spfuse._present.plots.tuning import tuning_curve
from spfuse._util.arrays import Floats
from spfuse._util.options import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VALUES = 1e8  # fitted values over all candidates, beyond which knots are thinned
_FEWEST_KNOTS = 200
_FUSED = 1e-11  # a difference this small, relative to the coefficients, is none
_RIDGE_LEAK = 1e-5  # how far the ridge can hold a leverage of one below one


@dataclass(frozen=True, eq=False)
class PathSelection:
    """The point of a path that a criterion picks.

    Attributes
    ----------
    criterion : str
        The criterion's name.
    lam : float
        The value picked.
    df : int
        The degrees of freedom of the fit at ``lam``.
    coef : numpy.ndarray
        The coefficients at ``lam``.
    tuning : pandas.DataFrame
        A row for each lam tried: ``lam``, ``df``, the criterion, ``chosen``, and a ``note`` that
        says why a point could not be picked.
    """

    criterion: str
    lam: float
    df: int
    coef: Floats = field(repr=False)
    tuning: pd.DataFrame = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the criterion against lam.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn on.
        """
        return tuning_curve(self.tuning, ax)


def candidates(tracer: Tracer, events: Events, criterion: str) -> Floats:
    """The distinct knots; of too many, some that are evenly spaced in rank or in log lam."""
    knots = np.unique(events.lam)[::-1]
    most = max(_FEWEST_KNOTS, int(_MOST_VALUES / len(tracer.data.y)))
    most = _FEWEST_KNOTS if criterion in criteria.REFITTED else most
    if len(knots) <= most:
        return knots if len(knots) else np.zeros(1)
    by_rank = np.linspace(0, len(knots) - 1, most // 2).round().astype(int)
    by_size = np.searchsorted(-knots, -np.geomspace(knots[0], knots[-1], most // 2))
    return knots[np.union1d(by_rank, np.minimum(by_size, len(knots) - 1))]


def assign_folds(
    data: Data, criterion: str, folds: Any, coords: Any, blocks: Any, seed: int
) -> np.ndarray | None:
    """The fold of each row that has weight, or None where the criterion needs no refits."""
    used = data.weights > 0
    if criterion != "spatial" and (coords is not None or blocks is not None):
        raise InputError(f"coords and blocks are for the criterion 'spatial', not {criterion!r}.")
    if criterion not in ("cv", "spatial"):
        if folds is not None:
            raise InputError(f"folds is for the criteria 'cv' and 'spatial', not {criterion!r}.")
        return _labels(np.arange(len(used)), "y", used) if criterion == "loo" else None
    if criterion == "cv" and np.ndim(folds):
        return _labels(folds, "folds", used)
    count = 5 if folds is None else folds
    whole_number(count, "folds", 2)
    whole_number(seed, "seed", 0)
    if criterion == "cv":
        return criteria.random_folds(int(used.sum()), count, seed)
    if (coords is None) == (blocks is None):
        raise InputError("The criterion 'spatial' needs either coords or blocks, for each row.")
    if blocks is not None:
        if folds is not None:
            raise InputError("Each of the blocks is a fold. Leave folds unset.")
        return _labels(blocks, "blocks", used)
    points = read_matrix(np.c_[coords], "coords").toarray()
    if len(points) != len(used):
        raise InputError(f"coords has {len(points):,} rows, but y has {len(used):,} values.")
    return criteria.coordinate_folds(points[used], count, seed)


def _labels(values: Any, name: str, used: np.ndarray) -> np.ndarray:
    if np.shape(values) != used.shape:
        raise InputError(f"{name} must have a label for each of the {len(used):,} rows.")
    codes = pd.factorize(np.asarray(values)[used])[0]
    if codes.min() < 0 or codes.max() < 1:
        raise InputError(f"{name} must give at least two folds, and have no missing labels.")
    return codes


def choose(
    tracer: Tracer,
    events: Events,
    criterion: str,
    lams: Floats,
    max_df: float | None,
    fold_of: np.ndarray | None,
) -> PathSelection:
    """Score ``lams``, which fall, and pick one."""
    data, system = tracer.data, tracer.system
    used = np.flatnonzero(data.weights)
    design, y = data.weighted_design()[used], (np.sqrt(data.weights) * data.y)[used]
    squares = design**2
    value, df = np.full(len(lams), np.nan), np.zeros(len(lams))
    for k, signs in tracer.states(events, lams):
        coef = tracer.coef(signs, lams[k])
        # At ties, and where a row is leaving, the boundary holds rows whose difference is zero.
        floor = _FUSED * np.abs(coef).max() * tracer.length
        apart = signs * (np.abs(system.penalty @ coef) > floor)
        if isinstance(system, DenseSystem) and not sparse.issparse(design):
            leverage = np.square(design @ system.whitened(apart).T).sum(axis=1)
        else:
            leverage = squares @ system.variance(apart)
        if tracer.ridge:
            leverage[leverage > 1 - _RIDGE_LEAK] = 1.0
        df[k] = round(leverage.sum())
        if fold_of is None:
            value[k] = criteria.score(criterion, y - design @ coef, df[k], leverage)

    cap = criteria.df_cap(criterion, len(used), max_df)
    table = pd.DataFrame(
        {"lam": lams, "df": df.astype(int), criteria.column_name(criterion): value}
    )
    if fold_of is not None:
        value, error = _held_out(data, lams, used, fold_of)
        table[criteria.column_name(criterion)], table[f"{criterion}_se"] = value, error
    best = criteria.pick(criterion, value, df, cap)
    table["chosen"] = np.arange(len(lams)) == best
    table["note"] = criteria.remarks(criterion, value, df, cap)
    coef = tracer.coefs(events, lams[[best]])[:, 0]
    return PathSelection(criterion, float(lams[best]), int(df[best]), coef, table)


def _held_out(
    data: Data, lams: Floats, used: np.ndarray, fold_of: np.ndarray
) -> tuple[Floats, Floats]:
    """The mean weighted squared error of rows left out of an exact path, and its standard error."""
    losses = np.empty((len(used), len(lams)))
    for fold in np.unique(fold_of):
        held = used[fold_of == fold]
        weights = data.weights.copy()
        weights[held] = 0.0
        tracer = Tracer(replace(data, weights=weights))
        events = tracer.trace(Stop(min_lam=lams[-1]))
        if events.end > lams[-1]:
            raise SpfuseError(f"The path without fold {fold} ended early: {events.reason}.")
        residual = data.y[held, None] - data.design[held] @ tracer.coefs(events, lams)
        losses[fold_of == fold] = data.weights[held, None] * residual**2
    return losses.mean(axis=0), losses.std(axis=0) / np.sqrt(len(used))
