"""Evaluate the formula of a loaded file: by walking its syntax tree, and never with eval."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError
from spfuse._formula import allowed
from spfuse._formula.encoder import Encoder, _Value
from spfuse._formula.scope import Scope, column
from spfuse._formula.transforms import Tape, is_stateful
from spfuse._util.arrays import Bools, Floats

_LONGEST = 10_000  # characters of an expression or of text, and entries of a range
_WIDEST = 2_000  # values that an expression may make for each row
_SMALL = 1_000_000  # values that it may always make
_MOST_BITS = 1024
_TYPES = (bool, int, float, str, "bool", "int", "float", "str", "int64", "float64", "category")


@dataclass(eq=False)
class RestrictedScope(Scope):
    """A name is a column, a saved constant, one of the loader's ``own``, or on the allow-list."""

    own: frozenset[str] = frozenset()
    predicts: bool = True

    def fault(self, code: str) -> str | None:
        """Why ``code`` may not be evaluated, or None if it may."""
        try:
            if len(code) > _LONGEST:
                return f"An expression of the formula is over {_LONGEST:,} characters long."
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return f"Cannot read {code!r:.80} in the formula."
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if not self._permits(node, node in called):
                what = ast.get_source_segment(code, node) or code
                if isinstance(node, ast.Name):
                    return f"The formula calls {what}(). {allowed.LIMITED}. {allowed.REWRITE}"
                return f"The formula uses {what:.80}. {allowed.LIMITED}. {allowed.REWRITE}"
        return None

    def evaluate(
        self, code: str, table: pd.DataFrame, tape: Tape, caller: Mapping[str, Any]
    ) -> tuple[Any, Bools]:
        if fault := self.fault(code) if self.predicts else allowed.CANNOT_PREDICT:
            raise InputError(fault)
        return super().evaluate(code, table, tape, {})

    def _permits(self, node: ast.AST, is_called: bool) -> bool:
        if isinstance(node, ast.Name):
            return not is_called or node.id in self.own or callable(self._global(node.id))
        if isinstance(node, ast.Attribute):
            name = node.value.id if isinstance(node.value, ast.Name) else ""
            if name in self.own:
                return not node.attr.startswith("_")
            if isinstance(module := self._global(name), ModuleType):
                return node.attr in allowed.MODULES[module]
            return node.attr in (allowed.METHODS if is_called else allowed.ATTRIBUTES)
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            return False
        if isinstance(node, ast.keyword | ast.Dict):  # no ** unpacking
            return None not in (node.keys if isinstance(node, ast.Dict) else [node.arg])
        return not is_called and isinstance(node, allowed.SYNTAX)

    def _global(self, name: str) -> Any:
        return self.kept[name] if name in self.kept else allowed.BUILT_IN.get(name)

    def _find(
        self, name: str, table: pd.DataFrame, caller: Mapping[str, Any], is_called: bool
    ) -> Any:
        return column(table, name) if not is_called and name in table else self._global(name)

    def _run(self, tree: ast.Expression, names: dict[str, Any], n_rows: int) -> Any:
        return _Walk(self, names, n_rows).value(tree.body)


class _Walk:
    """One evaluation of a permitted tree. Each step is refused before it can grow too large."""

    def __init__(self, scope: RestrictedScope, names: dict[str, Any], n_rows: int) -> None:
        self._scope, self._names, self._most = scope, names, max(_SMALL, n_rows * _WIDEST)

    def value(self, node: ast.AST | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(value):
                return value
            case ast.Name(name):
                if name not in self._names:
                    raise NameError(name=name)
                return self._names[name]
            case ast.List(items) | ast.Tuple(items):
                listed = [self.value(item) for item in items]
                self._check(sum(map(_size, listed)))
                return listed if isinstance(node, ast.List) else tuple(listed)
            case ast.Dict(keys, items):
                return dict(zip(map(self.value, keys), map(self.value, items), strict=True))
            case ast.Slice(lower, upper, step):
                return slice(self.value(lower), self.value(upper), self.value(step))
            case ast.Attribute(owner, name):
                is_listed = name in allowed.ATTRIBUTES or name in allowed.METHODS
                if self._is_hidden(owner) and not is_listed:
                    raise ValueError(f"a loaded formula may not use .{name} of a column")
                return getattr(self.value(owner), name)
            case ast.Subscript(owner, key):
                return self._pick(self.value(owner), self.value(key))
            case ast.UnaryOp(op, operand):
                return allowed.OPERATORS[type(op)](self.value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operate(type(op), self.value(left), self.value(right))
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _is_hidden(self, node: ast.AST) -> bool:
        """Whether a column stands in for one of the loader's own, whose rights it must not gain."""
        if not (isinstance(node, ast.Name) and node.id in self._scope.own):
            return False
        return self._names.get(node.id) is not self._scope.kept.get(node.id)

    def _operate(self, op: type, left: Any, right: Any) -> Any:
        self._check_broadcast([left, right])
        if op in (ast.Mult, ast.Mod, ast.Pow, ast.Div, ast.FloorDiv):
            _check_numbers([left, right])
            listed = isinstance(left, Sequence) or isinstance(right, Sequence)
            if listed and not any(getattr(side, "ndim", 0) for side in (left, right)):
                raise ValueError("a list cannot be repeated")
        elif op is ast.Add and any(
            isinstance(s, str | bytes) and len(s) > 200 for s in (left, right)
        ):
            raise ValueError("the text is too long")
        if isinstance(left, int) and isinstance(right, int):
            bits = left.bit_length() * right if op is ast.Pow and abs(left) > 1 else 0
            if max(bits, left.bit_length(), right.bit_length()) > _MOST_BITS:
                raise OverflowError("the number is too large")
        return allowed.OPERATORS[op](left, right)

    def _pick(self, owner: Any, key: Any) -> Any:
        if not isinstance(owner, Mapping):
            parts = key if isinstance(key, tuple) else (key,)
            picked = math.prod(_size(part) for part in parts)
            self._check(picked * math.prod(getattr(owner, "shape", ())[1:]))
        return operator.getitem(owner, key)

    def _call(self, node: ast.Call) -> Any:
        function, args = self.value(node.func), [self.value(arg) for arg in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        root = node.func.value if isinstance(node.func, ast.Attribute) else node.func
        name = root.id.removesuffix("__function") if isinstance(root, ast.Name) else ""
        written = self._scope._global(name) if root is node.func else None
        known = allowed.name_of(function) or ""
        is_own = name in self._scope.own and (root is node.func or not self._is_hidden(root))
        if is_own or known.startswith("patsy."):
            return function(*args, **options)
        if is_stateful(written):
            if math.prod(_size(arg) // max(len(arg), 1) for arg in args) > _WIDEST:
                raise ValueError("it would have too many columns")
            return function(*args, **options)

        most, given = 1, [*args, *options.values()]
        if known:
            most = allowed.NUMPY[known.removeprefix("numpy.")]
            if isinstance(function, np.ufunc):
                _check_numbers(args)
            if function in (np.where, np.clip, np.nan_to_num) or isinstance(function, np.ufunc):
                self._check_broadcast(given)
        elif isinstance(node.func, ast.Attribute):
            most = allowed.METHODS.get(node.func.attr, 2)
            if node.func.attr == "astype" and not (args and args[0] in _TYPES):
                raise ValueError("astype takes bool, int, float, str or 'category'")
            if node.func.attr == "map" and any(arg is range or arg is list for arg in args):
                raise ValueError("map must give one value for each row")
            if node.func.attr == "clip":
                self._check_broadcast([function.__self__, *given])
        elif function is range:
            most = 3
            if len(range(*args)) > _LONGEST:
                raise ValueError("the range is too long")
        if len(args) > most or not options.keys() <= allowed.KEYWORDS:
            raise ValueError("a loaded formula may not give it these arguments")
        return function(*args, **options)

    def _check_broadcast(self, operands: Sequence[Any]) -> None:
        shapes = [np.shape(one) for one in operands]
        if max(map(len, shapes), default=0) > 1:
            self._check(math.prod(np.broadcast_shapes(*shapes)))
        else:
            self._check(sum(map(_size, operands)) // max(len(operands), 1))

    def _check(self, size: int) -> None:
        if size > self._most:
            raise ValueError(f"it would make {size:,} values")


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return len(value) if isinstance(value, range | str) else int(getattr(value, "size", 1))


def _check_numbers(operands: Sequence[Any]) -> None:
    """Text repeats when it is multiplied, and Python's integers grow without bound."""
    for operand in operands:
        if isinstance(operand, int | pd.Timedelta):
            continue
        array = np.asarray(operand)
        is_logical = array.ndim == 1 and pd.api.types.infer_dtype(array) == "boolean"
        if array.dtype.kind not in "biufm" and not is_logical:
            raise TypeError("this arithmetic needs numbers")
    if any(isinstance(one, int) and one.bit_length() > 63 for one in operands) and any(
        hasattr(one, "dtype") and one.dtype.kind != "f" for one in operands
    ):
        raise OverflowError("the number is too large")


class RestrictedEncoder(Encoder):
    """An encoder that does not take a file's word for the widths of its factors."""

    def _matrix(self, values: Mapping[str, _Value], rows: Bools) -> Floats:
        for product, width in zip(self.products, self.widths, strict=True):
            parts = [values[name].data if coding is None else coding for name, coding in product]
            found = math.prod(math.prod(part.shape[1:]) for part in parts)
            if found != width and all(part.ndim == 2 for part in parts):
                term = ":".join(name for name, _ in product)
                raise InputError(f"{term} had {width:,} columns in the fit, but has {found:,}.")
        return super()._matrix(values, rows)
