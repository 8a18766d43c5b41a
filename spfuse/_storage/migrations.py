"""Rewrite the document of each older version of the format as one of the next."""

from __future__ import annotations

from typing import Any

from spfuse._storage.archive import Archive
from spfuse._storage.entries import Entry


def add_fields_and_robust_noise(document: dict[str, Any], archive: Archive) -> dict[str, Any]:
    """From 1 to 2. Version 1 had no fields, one kind of errors and one price for borders."""
    top = Entry(document, "", archive)
    if top["kind"].raw != "fit":
        return document
    _add(top["estimate"], fields=None, noise=None)
    if not (data := top["data"]):
        return document
    _add(data, discount=None)
    errors = [data["errors"], data["errors_in_tuning"], data["rows"]["errors"]]
    errors += [data["held_back"]["rows"]["errors"]] if data["held_back"] else []
    for one in filter(None, errors):
        _add(one, kind="spatial")
    for method in filter(None, (data["method"], data["method_as_run"])):
        if method["name"].raw == "search":
            _add(method["options"], price="auto")
    return document


def _add(entry: Entry, **keys: Any) -> None:
    entry.must(isinstance(entry.raw, dict), "be an object")
    entry.raw.update(keys)
