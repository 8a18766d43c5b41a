"""The ``cov_type`` of a fit: what was asked for, and the sampling distribution that it gives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._design.design import Design
from spfuse._design.noise import refuse_if_mixed
from spfuse._errors import InputError, first_few, warn
from spfuse._formula.scope import column
from spfuse._inference.covariance.conley import site_kernel
from spfuse._inference.covariance.distribution import Inference
from spfuse._linalg.sandwich import Regression
from spfuse._util.arrays import Floats
from spfuse._util.options import choose, true_or_false

_HC = ("HC0", "HC1", "HC2", "HC3")
_KEYWORDS = {
    "nonrobust": (),
    "quasi": (),
    **dict.fromkeys(_HC, ("use_t",)),
    "cluster": ("groups", "use_correction", "use_t"),
    "conley": ("cutoff", "kernel", "use_t"),
}
# A variance from fewer independent units is, even at best, out by more than two thirds of itself.
_FEWEST_UNITS = 5
_MANY_CLUSTERS = 30  # from here on, Student's t is within 5% of the normal at the 95% level


@dataclass(frozen=True, eq=False)
class CovRequest:
    """A checked ``cov_type`` and its ``cov_kwds``."""

    name: str
    notes: tuple[str, ...] = ()
    unit: np.ndarray | None = None  # the cluster or site of each of the design's rows
    kernel: sparse.csr_matrix | None = None  # the weight of each pair of sites
    use_t: bool = False
    use_correction: bool = True

    @property
    def is_robust(self) -> bool:
        return self.name not in ("nonrobust", "quasi")

    def for_statsmodels(self, rows: np.ndarray) -> dict[str, Any]:
        """The arguments of statsmodels' ``fit`` on these rows; none if it lacks the estimator."""
        if self.name not in (*_HC, "cluster"):
            return {}
        options: dict[str, Any] = {"cov_type": self.name, "use_t": self.use_t}
        if self.unit is not None:
            groups = np.unique(self.unit[rows], return_inverse=True)[1]
            options["cov_kwds"] = {"groups": groups, "use_correction": self.use_correction}
        return options


def covariance_request(
    design: Design, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> CovRequest:
    """Check all that can be checked before the fit."""
    family = design.problem.family
    choose(
        "cov_type",
        cov_type,
        [name for name in _KEYWORDS if name != "quasi" or not family.has_scale],
    )
    options = _keywords(cov_type, cov_kwds)
    if cov_type != "nonrobust":
        remedy = "Leave cov_type out, as such a fit models its noise itself"
        refuse_if_mixed(design.problem, f"cov_type={cov_type!r}", remedy)
    request = CovRequest(
        cov_type,
        use_t=true_or_false(options.get("use_t", False), "use_t in cov_kwds"),
        use_correction=true_or_false(
            options.get("use_correction", True), "use_correction in cov_kwds"
        ),
    )
    if cov_type == "cluster":
        return _clustered(request, design, options.get("groups"))
    if cov_type == "conley":
        return _spatial(request, design, options.get("cutoff"), options.get("kernel", "bartlett"))
    if cov_type not in _HC:
        return request
    note = f"Standard errors allow for unequal variances ({cov_type}), but not for correlation."
    if not family.is_linear and cov_type != "HC0":
        note += f" As in statsmodels' GLM, {cov_type} makes no small-sample correction to HC0."
    return replace(request, notes=(note,))


def _keywords(cov_type: str, cov_kwds: object) -> Mapping[str, Any]:
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise InputError(
            "cov_kwds must be a dict, such as {'groups': 'county'}, but got a "
            f"{type(cov_kwds).__name__}."
        )
    known = _KEYWORDS[cov_type]
    if unknown := [key for key in cov_kwds if key not in known]:
        takes = f"only {first_few(known)} in cov_kwds" if known else "no cov_kwds"
        raise InputError(f"cov_type={cov_type!r} takes {takes}, but got {first_few(unknown)}.")
    return cov_kwds


def _clustered(request: CovRequest, design: Design, groups: Any) -> CovRequest:
    if groups is None:
        labels = None if design.sites is None else design.sites.node_of_row[design.rows]
        if labels is None or np.bincount(labels).max() == 1:
            raise InputError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}, a column or an array that "
                "names each row's cluster. Sites are the default only where they have several rows."
            )
        source = "site"
    else:
        labels = _group_labels(design, groups)
        source = str(groups) if isinstance(groups, str) else "the groups given"
    unit = pd.factorize(labels)[0]
    if (unit < 0).any():
        raise InputError(
            f"The cluster is missing in {source} at index "
            f"{first_few(design.table.index[np.sort(design.rows[unit < 0])])}. Fill or drop those."
        )
    count = _cluster_count(unit)
    note = (
        f"Standard errors allow for any correlation within each of {count:,} clusters ({source})."
    )
    if count < _MANY_CLUSTERS:
        note += " With so few, they tend to be too small"
        note += "." if request.use_t else "; 'use_t': True in cov_kwds widens the intervals."
    return replace(request, unit=unit, notes=(note,))


def _group_labels(design: Design, groups: Any) -> np.ndarray:
    """The label of each of the problem's rows."""
    table = design.table
    if isinstance(groups, Hashable) and np.ndim(groups) == 0:  # type: ignore[arg-type]
        groups = column(table, groups, "The groups column")
    if isinstance(groups, pd.Series) and not groups.index.equals(table.index):
        used = table.index[design.rows]
        if not groups.index.is_unique or not used.isin(groups.index).all():
            raise InputError(
                "The index of the groups in cov_kwds does not match the data's. Give a column "
                "name, or an array in the order of the rows."
            )
        return groups.reindex(used).to_numpy()
    labels = np.asarray(groups, dtype=object)
    if labels.shape == (len(table),):
        return labels[design.rows]
    if labels.shape == design.rows.shape:  # one for each row that was not dropped
        return labels[np.argsort(design.user_order)]
    raise InputError(
        f"The groups in cov_kwds must be one column, or one label for each of the {len(table):,} "
        f"rows, but their shape is {labels.shape}."
    )


def _cluster_count(unit: np.ndarray) -> int:
    count = len(np.unique(unit))
    if count < _FEWEST_UNITS:
        raise InputError(
            f"There are too few clusters for a robust covariance: {count}, where at least "
            f"{_FEWEST_UNITS} are needed and {_MANY_CLUSTERS} or more are best. Give smaller "
            "groups, or use cov_type='HC3' or 'conley'."
        )
    return count


def _spatial(request: CovRequest, design: Design, cutoff: object, kernel: str) -> CovRequest:
    if design.sites is None:
        raise InputError(
            "cov_type='conley' needs a map, and this formula has none. Add a term that varies over "
            "sites, or use cov_type='cluster'."
        )
    nodes, unit = np.unique(design.sites.node_of_row[design.rows], return_inverse=True)
    if len(nodes) < _FEWEST_UNITS:
        raise InputError(
            f"There are too few sites for cov_type='conley': {len(nodes)}, where at least "
            f"{_FEWEST_UNITS} are needed. Use cov_type='HC3'."
        )
    weights, reach = site_kernel(design.sites.map, nodes, cutoff, kernel)
    if weights.data.sum() > len(nodes) ** 2 / 2:
        raise InputError(
            f"Within a cutoff of {reach}, most sites are near most others, which leaves nothing "
            "independent to estimate a covariance from. Give a shorter cutoff in cov_kwds."
        )
    note = (
        f"Standard errors allow for correlation between sites within {reach} (Conley, {kernel} "
        f"kernel), which takes in {weights.nnz / len(nodes) - 1:,.1f} other sites on average."
    )
    if weights.nnz == len(nodes):
        warn(f"No two sites are within the cutoff of {reach}, so all are taken as independent.")
    return replace(request, unit=unit, kernel=weights, notes=(note,))


def robust_distribution(
    request: CovRequest,
    plain: Inference,
    regression: Regression,
    rows: np.ndarray,
    scales: Floats,
    corrected: bool,
) -> Inference:
    """``plain`` with a sandwich for its covariance, and a warning if that is in doubt.

    ``rows`` are those of the design that were fitted, ``scales`` the units of the parameters, and
    ``corrected`` says whether HC1 to HC3 make their small-sample corrections.
    """
    fit, names, df, n = plain.fit, plain.names, plain.df_resid, len(rows)
    spare = max(n - fit.rank, 1)
    if request.unit is None:
        kind = request.name if corrected else "HC0"
        factor, power = n / spare if kind == "HC1" else 1.0, {"HC2": 1, "HC3": 2}.get(kind, 0)
        robust = regression.sandwich(np.arange(n), factor=factor, power=power)
    else:
        factor = 1.0
        if request.name == "cluster":
            df = _cluster_count(request.unit[rows]) - 1.0
            factor = (df + 1) / df * (n - 1) / spare if request.use_correction else 1.0
        robust = regression.sandwich(request.unit[rows], request.kernel, factor=factor)
    void = robust.void & fit.determined
    fragile = (robust.effective < _FEWEST_UNITS - 0.5) & fit.determined & ~void
    units = {"cluster": "clusters", "conley": "areas as wide as the cutoff"}.get(
        request.name, "rows"
    )
    doubts = []
    if fragile.any():
        doubts.append(
            f"In effect, fewer than {_FEWEST_UNITS} {units} bear on "
            f"{first_few(names[fragile], 3)}. Such robust standard errors may be far too small."
        )
    if void.any():
        doubts.append(
            f"The robust variance of {first_few(names[void], 3)} is zero, negative or undefined, "
            f"as too few {units} bear on it. No standard error is given."
        )
    if doubts:
        warn(" ".join([*doubts, "cov_type='nonrobust' pools the noise of all the rows."]))
    covariance = replace(fit, covariance=robust.covariance).in_units(scales).covariance
    fit = replace(fit, covariance=covariance, determined=fit.determined & ~void)
    return Inference(fit, names, 1.0, df, request.use_t, fragile | void, tuple(doubts))
