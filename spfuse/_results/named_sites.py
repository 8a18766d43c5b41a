"""The sites that a user names for an average or a contrast, as a weight for each node."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spfuse._design.design import Design
from spfuse._design.sites import Sites
from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Floats
from spfuse._util.options import is_several

_WAYS = "Pass a list of site IDs, or a dict of weights by ID."


def site_weights(design: Design, given: Any) -> Floats:
    """From labels of ``local_params``, or weights by those or by the data's rows. None is all."""
    if (sites := design.sites) is None:
        raise InputError("Nothing in this model varies over sites. See effects and changes.")
    index, column = sites.shown_index, sites.map.columns.site
    if given is None:
        return _added(sites, sites.shown, np.ones(len(index)))
    if isinstance(given, pd.Series):
        is_ids = given.dtype.kind not in "biuf" or (column is not None and given.name == column)
        if not is_ids:
            return _by_index(design, sites, given)
    elif isinstance(given, Mapping):
        return _by_label(sites, pd.Index(list(given)), _numbers(list(given.values())))
    is_one = not is_several(given) or (
        isinstance(given, tuple) and index.nlevels > 1 and given in index
    )
    labels = pd.Index([given] if is_one else list(given))
    if labels.dtype.kind in "bf" and index.dtype.kind != labels.dtype.kind:
        # A mask or weights by position, whose order is plain only if the sites are the rows.
        if len(labels) == len(index) and column is None and index.equals(design.table.index):
            return _added(sites, sites.shown, _numbers(labels))
        raise InputError(
            f"These {len(labels):,} values do not say which sites they are for. {_WAYS}"
        )
    return _by_label(sites, labels := labels.unique(), np.ones(len(labels)))


def _by_index(design: Design, sites: Sites, given: pd.Series) -> Floats:
    """A Series may be on the index of ``local_params`` or the data's. Whole numbers fit both."""
    labels, values, rows = given.index, _numbers(given), design.table.index
    is_named = any(labels.names) and labels.names == sites.shown_index.names
    if is_named or not _within(labels, rows):
        return _by_label(sites, labels, values)
    by_row = _added(sites, sites.node_of_row, _spread(labels, values, rows))
    if given.dtype.kind == "b" and sites.map.columns.site is not None:
        by_row = (by_row > 0).astype(np.float64)
    if _within(labels, sites.shown_index):
        by_label = _by_label(sites, labels, values)
        if not np.array_equal(by_label != 0, by_row != 0) or not np.allclose(by_label, by_row):
            raise InputError(
                f"The index of this Series ({first_few(labels, 3)}) could be site IDs or the "
                f"data's row labels, which are different sites. {_WAYS}"
            )
    return by_row


def _by_label(sites: Sites, labels: pd.Index, values: Floats) -> Floats:
    index = sites.shown_index
    if not _within(labels, index):
        unknown = [label for label in labels if label not in index] or labels
        raise InputError(
            f"The sites {first_few(unknown)} are not in the index of local_params, which begins "
            f"{first_few(index, 3)}."
        )
    return _added(sites, sites.shown, _spread(labels, values, index))


def _within(labels: pd.Index, index: pd.Index) -> bool:
    return not len(labels) or (labels.nlevels == index.nlevels and bool(labels.isin(index).all()))


def _spread(labels: pd.Index, values: Floats, index: pd.Index) -> Floats:
    """The values in the order of ``index``, and zero where it has other labels."""
    if labels.equals(index) or not len(labels):
        return values if len(labels) else np.zeros(len(index))
    code, distinct = labels.factorize()
    return np.append(np.bincount(code, values), 0.0)[distinct.get_indexer(index)]


def _added(sites: Sites, node: np.ndarray, values: Floats) -> Floats:
    placed = node >= 0
    return np.asarray(np.bincount(node[placed], values[placed], sites.map.graph.n_nodes), float)


def _numbers(values: Any) -> Floats:
    own = pd.Series(values, dtype=None if len(values) else float)
    if (
        own.dtype.kind not in "biuf"
        or not np.isfinite(own := own.to_numpy(float, na_value=np.nan)).all()
    ):
        raise InputError("Each site's weight must be a finite number, or True or False.")
    return own
