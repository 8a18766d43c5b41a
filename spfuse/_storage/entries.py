"""Read the parts of a document, each checked for its type, shape and range."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from spfuse._storage.archive import Archive, Damaged
from spfuse._util.arrays import Bools, Floats, Ints

T = TypeVar("T")
_SPECIAL = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}


@dataclass(frozen=True)
class Entry:
    """A JSON value, and where it is. In a shape, None stands for any length."""

    raw: Any
    where: str
    archive: Archive

    def must(self, condition: Any, rule: str) -> None:
        if not condition:
            raise Damaged(f"{self.where or 'the document'} must {rule}")

    def __getitem__(self, key: str) -> Entry:
        self.must(isinstance(self.raw, dict) and key in self.raw, f"have {key!r}")
        return Entry(self.raw[key], f"{self.where}/{key}", self.archive)

    def __bool__(self) -> bool:
        return self.raw is not None

    def maybe(self, read: Callable[..., T], *args: Any) -> T | None:
        return read(self, *args) if self else None

    def each(self, count: int | None = None) -> list[Entry]:
        self.must(isinstance(self.raw, list), "be a list")
        self.must(count in (None, len(self.raw)), f"have {count} entries")
        return [Entry(raw, f"{self.where}/{i}", self.archive) for i, raw in enumerate(self.raw)]

    def named(self) -> dict[str, Entry]:
        self.must(isinstance(self.raw, dict), "be an object")
        return {key: self[key] for key in self.raw}

    def text(self) -> str:
        self.must(isinstance(self.raw, str), "be text")
        return str(self.raw)

    def texts(self) -> tuple[str, ...]:
        return tuple(entry.text() for entry in self.each())

    def choice(self, options: Mapping[str, T]) -> T:
        self.must(self.text() in options, f"be one of {', '.join(options)}")
        return options[self.raw]

    def flag(self) -> bool:
        self.must(isinstance(self.raw, bool), "be true or false")
        return bool(self.raw)

    def whole(self, least: int = 0, most: int = 2**31 - 1) -> int:
        is_whole = type(self.raw) is int and least <= self.raw <= most
        self.must(is_whole, f"be an integer from {least} to {most}")
        return int(self.raw)

    def number(self) -> float:
        if isinstance(self.raw, dict):
            return self["float"].choice(_SPECIAL)
        self.must(type(self.raw) in (int, float), "be a number")
        return float(self.raw)

    def array(self, *shape: int | None, kinds: str = "biufMm") -> np.ndarray:
        array = self.archive.array(self["array"].text())
        self.must(array.dtype.kind in kinds, f"not be of type {array.dtype}")
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        self.must(fits, f"have the shape {shape}, not {array.shape}")
        return array

    def floats(self, *shape: int | None, finite: bool = True) -> Floats:
        array = self._as(self.array(*shape, kinds="iuf"), np.float64)
        self.must(not finite or np.isfinite(array).all(), "be finite")
        return array

    def positive(self, *shape: int | None) -> Floats:
        array = self.floats(*shape)
        self.must((array > 0).all(), "be positive")
        return array

    def bools(self, *shape: int | None) -> Bools:
        array = self.array(*shape, kinds="b")
        self.must(array.view(np.uint8).max(initial=0) <= 1, "be true or false")
        return array

    def indices(self, below: int, *shape: int | None, least: int = 0) -> Ints:
        """Positions in something of length ``below``. Kernels trust these without a check."""
        array = self.array(*shape, kinds="iu")
        inside = not array.size or least <= array.min() <= array.max() < min(below, 2**31)
        self.must(inside, f"lie from {least} to {below - 1}")
        return self._as(array, np.int32)

    def offsets(self, total: int, count: int | None = None) -> Ints:
        """Where each of ``count`` runs of ``total`` things starts, and where the last ends."""
        starts = self.indices(total + 1, None if count is None else count + 1)
        rising = len(starts) and starts[0] == 0 and (np.diff(starts) >= 0).all()
        self.must(rising and starts[-1] == total, f"rise from 0 to {total}")
        return starts

    def sparse(self, rows: int, columns: int) -> sparse.csr_array:
        values = self["values"].floats(None, finite=False)
        column = self["columns"].indices(columns, len(values))
        starts = self["starts"].offsets(len(values), rows)
        self.archive.spend(2 * values.nbytes)
        return sparse.csr_array((values, column, starts), (rows, columns), copy=True)

    def _as(self, array: np.ndarray, dtype: type) -> Any:
        if array.dtype != dtype:
            self.archive.spend(array.size * np.dtype(dtype).itemsize)
        return array.astype(dtype, copy=False)


def write_sparse(matrix: Any) -> dict[str, Any] | None:
    if matrix is None:
        return None
    rows = sparse.csr_array(matrix)
    return {"values": rows.data, "columns": rows.indices, "starts": rows.indptr}
