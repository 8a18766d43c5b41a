"""Stateful transforms, such as center() and bs(), that learn from usable rows only and pickle."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spfuse._errors import InputError
from spfuse._util.arrays import Bools


class _Center:
    """patsy's center(), with sums that do not depend on the order of the rows."""

    def memorize_chunk(self, x: Any, *_: Any, **__: Any) -> None:
        ordered = np.sort(np.asarray(x, dtype=np.float64), axis=0)
        self.count, self.mean = len(ordered), ordered.mean(axis=0)
        self.squares = ((ordered - self.mean) ** 2).sum(axis=0)

    def memorize_finish(self) -> None:
        """Everything was learnt from the one chunk."""

    def transform(self, x: Any) -> np.ndarray:
        return np.asarray(x, dtype=np.float64) - self.mean


class _Standardize(_Center):
    """patsy's standardize(), without its Python loop over the rows."""

    def transform(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> np.ndarray:
        spread = np.sqrt(self.squares / (self.count - ddof)) if rescale else 1.0
        centred = np.asarray(x, dtype=np.float64) - center * self.mean
        return centred / np.where(spread > 0, spread, 1.0)


_REPLACED = {patsy.center: _Center, patsy.standardize: _Standardize}


@dataclass(frozen=True, eq=False)
class State:
    """What one call of a transform learnt. patsy's own objects refuse to be pickled."""

    kind: type
    attributes: dict[str, Any]

    def revive(self) -> Any:
        transform: Any = object.__new__(self.kind)
        vars(transform).update(self.attributes)
        return transform


def is_stateful(value: object) -> bool:
    return hasattr(value, "__patsy_stateful_transform__")


# The transforms of a saved file: each one's class, and the attribute behind each thing it learns.
_MOMENTS = {"count": "count", "mean": "mean", "sum_of_squares": "squares"}
_CUBIC = {"knots": "_all_knots", "constraints": "_constraints"}
_SAVED: dict[str, tuple[Any, dict[str, str]]] = {
    "center": (_Center, _MOMENTS),
    "standardize": (_Standardize, _MOMENTS),
    "bs": (patsy.bs.__patsy_stateful_transform__, {"knots": "_all_knots", "degree": "_degree"}),
    "cr": (patsy.cr.__patsy_stateful_transform__, _CUBIC),
    "cc": (patsy.cc.__patsy_stateful_transform__, _CUBIC),
    "te": (patsy.te.__patsy_stateful_transform__, {"constraints": "_constraints"}),
}
_OWN = "own:"
_MOST_KNOTS, _HIGHEST_DEGREE = 2_000, 19


def state_kind(name: str, kept: Mapping[str, Any]) -> Any:
    """The class of the transform that a file names, or None."""
    if name in _SAVED:
        return _SAVED[name][0]
    function = kept.get(name.removeprefix(_OWN)) if name.startswith(_OWN) else None
    kind = getattr(function, "__patsy_stateful_transform__", None)
    # patsy's own must come by their names, so that what they learnt is checked.
    return None if getattr(kind, "__module__", "").startswith("patsy.") else kind


def learnt_by(state: State, kept: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name of a state's transform in a file, and what it learnt."""
    for name, (kind, attributes) in _SAVED.items():
        if state.kind is kind:
            return name, {word: state.attributes[own] for word, own in attributes.items()}
    for name in kept:
        if state_kind(_OWN + name, kept) is state.kind:
            return _OWN + name, state.attributes
    raise InputError(f"The transform {state.kind.__name__} has no name in the formula.")


def state_from(name: str, learnt: dict[str, Any], kept: Mapping[str, Any]) -> State:
    """The reverse of `learnt_by`."""
    if name not in _SAVED:
        return State(state_kind(name, kept), learnt)
    kind, attributes = _SAVED[name]
    knots, degree = np.asarray(learnt.get("knots", ()), np.float64), learnt.get("degree", 0)
    moments = [learnt.get("mean", 0), learnt.get("sum_of_squares", 0)]
    if (
        knots.size > _MOST_KNOTS
        or degree not in range(_HIGHEST_DEGREE + 1)
        or (name == "bs" and knots.size < 2 * degree + 2)
        or not (np.diff(knots) >= 0).all()
        or any(np.ndim(moment) > 1 or np.size(moment) > _MOST_KNOTS for moment in moments)
    ):
        raise InputError(f"What {name}() learnt is damaged, or has over {_MOST_KNOTS:,} knots.")
    return State(kind, vars(kind()) | {own: learnt[word] for word, own in attributes.items()})


class Tape:
    """The states of the transforms that one expression calls, in the order of the calls.

    Given ``learn_from``, a mask of rows, each call records its state. Otherwise it replays one.
    """

    def __init__(
        self, index: pd.Index, states: tuple[State, ...] = (), learn_from: Bools | None = None
    ) -> None:
        self.states = list(states)
        self._index, self._learn_from, self._calls = index, learn_from, 0

    def wrap(self, function: Any) -> Callable[..., Any]:
        """A stand-in for the stateful transform ``function``."""
        kind = _REPLACED.get(function) or function.__patsy_stateful_transform__

        def call(*args: Any, **options: Any) -> Any:
            missing, infinite = self._unusable(args)
            usable = ~(missing | infinite)
            if self._learn_from is not None:
                rows = usable & self._learn_from
                if not rows.any():
                    return np.where(infinite, np.inf, np.nan)
                transform = kind()
                transform.memorize_chunk(*self._take(args, rows), **options)
                transform.memorize_finish()
                self.states.append(State(type(transform), dict(vars(transform))))
                # A spline cannot be evaluated at a dropped row beyond its knots.
                usable = usable if isinstance(transform, _Center) else rows
            transform = self.states[self._calls].revive()
            self._calls += 1
            part = transform.transform(*self._take(args, usable), **options)
            return (
                part
                if usable.all() and hasattr(part, "index")
                else self._spread(part, usable, infinite)
            )

        return call

    def _is_column(self, value: Any) -> bool:
        return getattr(value, "shape", ())[:1] == (len(self._index),)

    def _take(self, args: tuple[Any, ...], rows: Bools) -> list[Any]:
        return [arg[rows] if self._is_column(arg) else arg for arg in args]

    def _unusable(self, args: tuple[Any, ...]) -> tuple[Bools, Bools]:
        missing, infinite = np.zeros((2, len(self._index)), np.bool_)
        for arg in filter(self._is_column, args):
            values = np.asarray(arg).reshape(len(missing), -1)
            missing |= pd.isna(values).any(axis=1)
            if values.dtype.kind == "f":
                infinite |= np.isinf(values).any(axis=1)
        return missing, infinite

    def _spread(self, part: Any, usable: Bools, infinite: Bools) -> Any:
        """Put the transformed rows back among the rest, which stay missing or infinite."""
        part = np.asarray(part)
        whole = np.full((len(usable), *part.shape[1:]), np.nan, np.result_type(part, np.float64))
        whole[infinite], whole[usable] = np.inf, part
        return pd.Series(whole, self._index) if whole.ndim == 1 else whole
