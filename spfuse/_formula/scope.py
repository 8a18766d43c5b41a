"""Evaluate the expressions of a formula against a table and the caller's names."""

from __future__ import annotations

import ast
import builtins
import copy
import difflib
import keyword
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from spfuse._errors import InputError, SpfuseError, first_few
from spfuse._formula.transforms import Tape, is_stateful
from spfuse._util.arrays import Bools

_BUILT_IN = {
    **vars(builtins),
    "np": np,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
}
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal")


def callers_names() -> Mapping[str, Any]:
    """The variables seen by whoever called the function that calls this."""
    return patsy.EvalEnvironment.capture(2).namespace


def column(table: pd.DataFrame, name: Hashable, role: str = "The column") -> pd.Series:
    """A column in a plain dtype: numbers as numpy numbers, with NaN for what is missing."""
    if not isinstance(name, Hashable):
        raise InputError(f"{role} must be the name of a column, but got a {type(name).__name__}.")
    if name not in table.columns:
        raise InputError(f"{role} {name!r} is not in the data. {_suggestion(str(name), table)}")
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The data have {values.shape[1]} columns named {name!r}. Keep one.")
    dtype = values.dtype
    if pd.api.types.is_object_dtype(dtype):
        if pd.api.types.infer_dtype(values) in _NUMERIC_OBJECTS or values.isna().all():
            return pd.to_numeric(values.where(values.notna(), np.nan))
    elif not isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        if not values.hasnans:
            return values.astype({"f": np.float64, "b": np.bool_}.get(dtype.kind, np.int64))
        plain = values.to_numpy(object if dtype.kind == "b" else np.float64, na_value=np.nan)
        return pd.Series(plain, values.index, name=name)
    return values


def numeric_column(table: pd.DataFrame, name: Hashable, role: str) -> np.ndarray:
    """A column that must hold numbers, as floats."""
    values = column(table, name, role)
    if values.dtype.kind not in "iufb":
        raise InputError(f"{role} {name!r} must be numeric, but {not_numbers(values)}.")
    return values.to_numpy(np.float64, copy=True)


def not_numbers(values: Any) -> str:
    """Say why some values are not numbers, showing the ones that do not read as such."""
    distinct = pd.Series(pd.unique(pd.Series(values).dropna().astype(str)))
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    if len(words):
        return f"it holds {first_few(words, 3)}"
    return "it holds numbers as text or categories; convert it with pd.to_numeric"


@dataclass(eq=False)
class Scope:
    """What the names in a formula stand for.

    A name is a column of the table, or else one of the caller's, or else built in. The caller's
    are copied into ``kept``, but for those with a value for each row: new rows need new values.
    """

    kept: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, bytes]:
        # Plain pickle cannot carry a module, a lambda, or a script's function to a new process.
        return {"names": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(cloudpickle.loads(state["names"]))

    def evaluate(
        self, code: str, table: pd.DataFrame, tape: Tape, caller: Mapping[str, Any]
    ) -> tuple[Any, Bools]:
        """The value of ``code``, and the rows at which it compares a missing value."""
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError):
            hint = _quoting_hint(code, table) or "Each term must be a Python expression."
            raise InputError(f"Cannot read {code!r} in the formula. {hint}") from None

        nodes = list(ast.walk(tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names: dict[str, Any] = {}

        def quoted(name: str) -> Any:
            value = self._find(name, table, caller, is_called=False)
            return column(table, name) if value is None else value

        for node in (node for node in nodes if isinstance(node, ast.Name)):
            is_q = node.id == "Q" and node in called
            value = quoted if is_q else self._find(node.id, table, caller, node in called)
            if value is not None:
                if node in called and node.id in table.columns:
                    node.id += "__function"  # a column may share its name with a function
                names[node.id] = tape.wrap(value) if is_stateful(value) else value

        try:
            with np.errstate(all="ignore"):
                value = self._run(tree, names, len(table))
                undefined = _missing_comparisons(nodes, names, len(table))
        except SpfuseError:
            raise
        except Exception as error:
            raise InputError(_explain(code, error, table)) from error
        if callable(value):
            raise InputError(_explain(code, NameError(name=code), table))
        return value, undefined

    def _run(self, tree: ast.Expression, names: dict[str, Any], n_rows: int) -> Any:
        return eval(compile(tree, "<formula>", "eval"), names)

    def _find(
        self, name: str, table: pd.DataFrame, caller: Mapping[str, Any], is_called: bool
    ) -> Any:
        if not is_called and name in table.columns:
            return column(table, name)
        if name in self.kept:
            return self.kept[name]
        value = caller.get(name)
        if value is None or (is_called and not callable(value)):
            return _BUILT_IN.get(name)
        if callable(value) or isinstance(value, ModuleType):
            self.kept[name] = value
        elif getattr(value, "shape", ())[:1] != (len(table),):
            self.kept[name] = copy.deepcopy(value)
        return value


def names_in(code: str) -> set[str]:
    """The variables that a valid expression names, plainly or in Q()."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    quoted = {name for name in map(_quoted_name, nodes) if name is not None}
    return quoted | {node.id for node in nodes if isinstance(node, ast.Name)}


def _quoted_name(node: ast.AST) -> Any:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return name
    return None


def _missing_comparisons(nodes: list[ast.AST], names: dict[str, Any], n_rows: int) -> Bools:
    """Rows where a compared column is missing: ``x > 0`` would call them False in silence."""
    missing = np.zeros(n_rows, np.bool_)
    for node in nodes:
        for operand in (node.left, *node.comparators) if isinstance(node, ast.Compare) else ():
            value = names.get(operand.id) if isinstance(operand, ast.Name) else None
            if (name := _quoted_name(operand)) is not None:
                value = names["Q"](name)
            if isinstance(value, pd.Series) and len(value) == n_rows:
                missing |= value.isna().to_numpy()
    return missing


def _explain(code: str, error: Exception, table: pd.DataFrame) -> str:
    hint = _quoting_hint(code, table)
    if isinstance(error, NameError) and error.name:
        name = error.name
        if name == "offset" and "offset(" in code:
            return (
                "An offset is not part of the formula. Name its column in offset=, or for counts "
                "name the population, without its log, in exposure=."
            )
        if re.search(rf"\b{re.escape(name)}\(", code):
            return (
                f"The formula calls {name}(), which is neither a marker, nor one of patsy's "
                "functions, nor defined where the model is made."
            )
        hint = hint or _quoting_hint(name, table, partial=True) or _suggestion(name, table)
        return f"The formula uses {name!r}, which is not a column of the data. {hint}"
    return f"Cannot evaluate {code} in the formula: {type(error).__name__}: {error}. {hint}".strip()


def _quoting_hint(code: str, table: pd.DataFrame, partial: bool = False) -> str:
    """Point to Q() if ``code`` spells out, or is a word of, a column that is no Python name."""
    squeezed = code.replace(" ", "")
    for name in table.columns:
        if not isinstance(name, str) or not name.strip() or f"{name}'" in code.replace('"', "'"):
            continue
        awkward = not name.isidentifier() or keyword.iskeyword(name)
        found = code in re.findall(r"\w+", name) if partial else name.replace(" ", "") in squeezed
        if awkward and found:
            return f'Write the column {name!r} as Q("{name}").'
    return ""


def _suggestion(name: str, table: pd.DataFrame) -> str:
    spelling = {str(label).lower(): label for label in table.columns}
    close = difflib.get_close_matches(name.lower(), spelling, n=1)
    if close:
        return f"Did you mean {spelling[close[0]]!r}?"
    return f"The columns are {first_few(table.columns, 8)}."
