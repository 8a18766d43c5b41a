"""Send data to other processes once, and from then on only refer to it."""

from __future__ import annotations

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse

from spfuse._util.cached import cached_property


class Catalogue:
    """Objects of which each process has its own copy. In a message, each is just its number."""

    def __init__(self, objects: list[Any]) -> None:
        self._objects = objects
        self._number = {id(each): number for number, each in enumerate(objects)}

    def write(self, content: object) -> bytes:
        file = io.BytesIO()
        _Writer(file, lambda each: self._number.get(id(each))).dump(content)
        return file.getvalue()

    def read(self, message: bytes) -> Any:
        objects = self._objects

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return objects[number]

        return Reader(io.BytesIO(message)).load()


class Parcel:
    """The bytes of a catalogue, which a process unpacks when it first needs them."""

    def __init__(self, payload: np.ndarray) -> None:
        self._payload = payload  # an array, which joblib maps into local workers' memory

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._payload,)

    @cached_property
    def catalogue(self) -> Catalogue:
        reader = pickle.Unpickler(io.BytesIO(self._payload.data))
        reader.load()
        return Catalogue(reader.load())


def pack(data: object) -> tuple[Parcel, Catalogue]:
    """A parcel of ``data``, and this side's catalogue of the arrays and our objects inside it."""
    found: dict[int, Any] = {}

    def note(each: Any) -> None:
        if isinstance(each, np.ndarray) or sparse.issparse(each) or _is_ours(each):
            found[id(each)] = each

    file = io.BytesIO()
    writer = _Writer(file, note)
    writer.dump(data)
    objects = list(found.values())
    writer.dump(objects)  # as references to what the first dump wrote
    return Parcel(np.frombuffer(file.getbuffer(), np.uint8)), Catalogue(objects)


def _is_ours(value: object) -> bool:
    return str(type(value).__module__).startswith("spfuse.")


class _Writer(cloudpickle.Pickler):
    """Leaves out cached properties, which can be as large as the data, or not pickle at all."""

    def __init__(self, file: io.BytesIO, number_of: Any) -> None:
        self._number_of = number_of
        super().__init__(file, pickle.HIGHEST_PROTOCOL)

    def persistent_id(self, value: object) -> int | None:
        return self._number_of(value)

    def reducer_override(self, value: Any) -> Any:
        if not _is_ours(value):
            return super().reducer_override(value)
        recipe, kind = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL), type(value)
        if len(recipe) < 3 or not isinstance(recipe[2], dict):
            return recipe
        state = {
            name: field
            for name, field in recipe[2].items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }
        return (*recipe[:2], state, *recipe[3:])
