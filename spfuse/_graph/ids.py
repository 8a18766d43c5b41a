"""Node IDs: checking them, and matching the forms that they take in different files."""

from __future__ import annotations

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Ints

_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]{1,100})(\.0*)?")


def as_index(values: Any) -> pd.Index:
    """Copy any sequence of IDs into a flat index. A tuple is one ID."""
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"IDs must be a flat sequence, but got a {type(values).__name__}.")
    if not hasattr(values, "dtype") and not isinstance(values, range):
        values = list(values)
    index = pd.Index(values, tupleize_cols=False, copy=True)
    if isinstance(index, pd.CategoricalIndex):
        return pd.Index(np.asarray(index), name=index.name, tupleize_cols=False)
    return index


def node_ids(values: Any, n_nodes: int | None = None) -> pd.Index:
    """Check that ``values`` name each node once. None stands for 0, 1, ..., n_nodes - 1."""
    ids = pd.RangeIndex(n_nodes) if values is None else as_index(values)
    if n_nodes is not None and len(ids) != n_nodes:
        raise InputError(f"Got {len(ids):,} IDs for {n_nodes:,} nodes. Give one ID for each node.")
    if len(ids) == 0:
        raise InputError("A graph needs at least one node, but none was given.")
    if ids.hasnans:
        raise InputError(f"{ids.isna().sum():,} node IDs are missing. Give each node an ID.")
    if not ids.is_unique:
        raise InputError(
            f"Node IDs must be unique, but these repeat: "
            f"{first_few(ids[ids.duplicated()].unique())}. Keep one row for each site."
        )
    return ids


def id_order(ids: pd.Index) -> np.ndarray:
    """The positions of ``ids`` in ascending order; by type and text where they do not compare."""
    try:
        return np.asarray(ids.argsort())
    except TypeError:
        return np.argsort([f"{type(value).__name__} {value}" for value in ids])


def match_ids(
    values: Any, graph_ids: pd.Index, what: str, owner: str = "graph"
) -> tuple[Ints, str | None]:
    """Find each of ``values`` among ``graph_ids``.

    Equal IDs match. So do different spellings of a whole number ('01001', 1001, '1001.0'),
    provided that this pairs the IDs off one to one; the note returned then says so.
    ``what`` names the values in messages, such as "column 'fips'", and ``owner`` the IDs' source.
    """
    codes, distinct = as_index(values).factorize()
    if (codes < 0).any():
        raise InputError(f"{(codes < 0).sum():,} IDs in {what} are missing. Fill or drop them.")
    position = graph_ids.get_indexer(distinct)
    respelled = np.flatnonzero(position < 0)
    if len(respelled) == 0:
        return position[codes].astype(np.int32), None

    position[respelled] = _match_spellings(distinct[respelled], graph_ids, what)
    if (position < 0).any():
        raise InputError(
            f"The {owner} lacks {(position < 0).sum():,} of the {len(distinct):,} IDs in {what}: "
            f"{first_few(distinct[position < 0])}. Its own IDs are {first_few(graph_ids, 3)}. "
            f"Correct or drop those rows, or add the nodes to the {owner}."
        )
    crowded = np.flatnonzero(np.bincount(position) > 1)
    if len(crowded):
        raise InputError(
            f"The IDs {first_few(distinct[position == crowded[0]])} in {what} could each mean the "
            f"graph's {first_few(graph_ids[crowded[:1]])}. Write the IDs in one form on both sides."
        )
    example = respelled[:1]
    note = (
        f"IDs in {what} were matched to the {owner}'s in another form, such as "
        f"{first_few(distinct[example])} to {first_few(graph_ids[position[example]])}."
    )
    return position[codes].astype(np.int32), note


def _match_spellings(values: pd.Index, graph_ids: pd.Index, what: str) -> list[int]:
    """The position of the one node whose ID is another spelling of each value, or -1."""
    nodes_of: dict[object, list[int]] = {}
    for node, graph_id in enumerate(graph_ids):
        nodes_of.setdefault(_plain_form(graph_id), []).append(node)
    found = []
    for value in values:
        nodes = nodes_of.get(_plain_form(value), [-1])
        if len(nodes) > 1:
            raise InputError(
                f"The ID {first_few([value])} in {what} could mean any of the graph's "
                f"{first_few(graph_ids[nodes])}. Write the IDs in one form on both sides."
            )
        found.append(nodes[0])
    return found


def _plain_form(value: object) -> object:
    """A whole number as an int however it is written, and other text without its padding."""
    if isinstance(value, str):
        number = _WHOLE_NUMBER.fullmatch(value.strip())
        return int(number[1]) if number else value.strip()
    if isinstance(value, Integral) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return value
