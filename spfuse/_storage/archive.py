"""The container: a zip of one JSON document and the .npy arrays that it refers to."""

from __future__ import annotations

import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from spfuse._errors import InputError
from spfuse._io.atomic import replacing
from spfuse._util import limits as _limits

DOCUMENT = "spfuse.json"
_DOCUMENT_BYTES = 256 * 2**20  # parsed JSON takes many times the room of its text
_KINDS = "biufMm"
_CHUNK = 2**22


class Damaged(Exception):
    """A part of a file is not as the format says."""


def write_archive(path: str | os.PathLike[str], document: Mapping[str, Any]) -> None:
    """Write a document whose leaves may be arrays. One that appears twice is written once."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"array": arrays.setdefault(id(value), (f"arrays/{len(arrays)}.npy", value))[0]}
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        is_special = isinstance(value, float) and not math.isfinite(value)
        return {"float": repr(value)} if is_special else value

    text = json.dumps(plain(document), allow_nan=False, separators=(",", ":")).encode()
    remedy = "Save it with data=False."
    _limits.refuse_over(len(text), _DOCUMENT_BYTES, "The result's text, in bytes,", remedy)
    size = len(text) + sum(array.nbytes + 128 for _, array in arrays.values())
    _limits.refuse_over(size, _limits.SAVED_BYTES, "The result's size in bytes", remedy)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(_member(DOCUMENT), text)
        for name, array in arrays.values():
            with archive.open(_member(name), "w", force_zip64=array.nbytes > 2**30) as file:
                # By its name, a dtype loses the metadata that a pickle may have given it.
                bare = np.asarray(array, order="C").view(array.dtype.str)
                npy.write_array(file, bare, (1, 0), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    """An entry without a date, so that the same result always makes the same bytes."""
    info = zipfile.ZipInfo(name)
    info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return info


class Archive:
    """An open file. No member is unpacked beyond its declared size, and those have a limit."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip, self._spent = archive, 0
        self._arrays: dict[str, np.ndarray] = {}
        self.shared: dict[Any, Any] = {}  # what was built from arrays that several parts name
        _refuse_large(sum(info.file_size for info in archive.infolist()), _limits.SAVED_BYTES)

    def document(self) -> Any:
        if DOCUMENT not in self._zip.namelist():
            raise InputError(f"It is a zip without {DOCUMENT}, so save() did not write it.")
        size = self._zip.getinfo(DOCUMENT).file_size
        _refuse_large(size, _DOCUMENT_BYTES)
        with self._open(DOCUMENT) as file:
            return json.loads(_exactly(file, size))

    def array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            with self._open(name) as file:
                if npy.read_magic(file) != (1, 0):
                    raise Damaged(f"{name} is not a .npy file of version 1.0")
                shape, fortran, dtype = npy.read_array_header_1_0(file)
                if fortran or dtype.kind not in _KINDS or not all(0 <= n < 2**31 for n in shape):
                    raise Damaged(f"{name} is not a plain array of numbers")
                size = math.prod(shape) * dtype.itemsize
                if size != self._zip.getinfo(name).file_size - file.tell():
                    raise Damaged(f"{name} does not have the size that its header claims")
                array = np.frombuffer(_exactly(file, size), dtype).reshape(shape)
            self._arrays[name] = array.astype(dtype.newbyteorder("="), copy=False)
        return self._arrays[name]

    def spend(self, size: int) -> None:
        """Count a copy, lest a small file fill the memory by naming one array again and again."""
        self._spent += size
        _refuse_large(self._spent, _limits.SAVED_BYTES)

    def _open(self, name: str) -> IO[bytes]:
        info = self._zip.getinfo(name)
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"{name} is neither stored nor deflated")
        return self._zip.open(info)


def _exactly(file: IO[bytes], size: int) -> bytearray:
    """Room is taken only as bytes arrive. Reading to the end checks the checksum."""
    found = bytearray()
    while len(found) <= size and (chunk := file.read(_CHUNK)):
        found += chunk
    if len(found) != size:
        raise Damaged("a member does not have the size that it claims")
    return found


def _refuse_large(size: int, limit: int) -> None:
    remedy = "If it is a real result, save it again with data=False."
    _limits.refuse_over(size, limit, "Its unpacked size in bytes", remedy)
