"""What a posterior says of borders, changes, effects and its own chains, with the user's labels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis
from spfuse._errors import ConvergenceWarning, first_few, warn
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.convergence import rhat_and_ess
from spfuse._inference.posterior.draws import Draws
from spfuse._inference.posterior.sites import SiteDraws, shown_copies
from spfuse._util.arrays import Floats

_WATCHED = 120  # values of local_params whose chains are compared; at least a few of each column
DISAGREE = 1.1  # an R-hat
_WORST = 0.95  # the quantile over those that is reported


def describe(draws: Floats, level: float, index: pd.Index | list[str]) -> pd.DataFrame:
    """A row for each column of ``draws``."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).reshape(2, -1)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)


def profiles(fit: Estimate, draws: Draws) -> dict[str, tuple[pd.Index, Floats]]:
    """Each effect of time or levels: its periods or levels, and their draws.

    Beside centred maps there is one effect for their time, which is each period's whole level.
    """
    schema = fit.design.schema
    along = [
        (e.axis.name, e.axis, draws.at(b, np.arange(len(e.axis)))[:, :, 0])
        for b, e in schema.along.items()
    ]
    along += [(e.name, e.axis, draws.arrays["curve", t]) for t, e in enumerate(schema.trends)]
    for b, means in draws.period_means.items():
        axis = schema.maps[b].per
        assert axis is not None
        whole = means - means[:, :1] + sum(own[2] for own in along if own[1].name == axis.name)
        along = [own for own in along if own[1].name != axis.name] + [(axis.name, axis, whole)]
    return {name: (axis.values.copy(), values) for name, axis, values in along}


def _fused(fit: Estimate) -> Iterator[tuple[str, Axis, int | None, int | None]]:
    """The effects whose changes are sampled: a name, an axis, and a block or else a trend."""
    schema = fit.design.schema
    shared = {e.per.name for e in schema.maps.values() if e.per and e.is_centred}
    yield from (
        (e.axis.name, e.axis, b, None) for b, e in schema.along.items() if e.axis.name not in shared
    )
    yield from (
        (e.name, e.axis, None, t) for t, e in enumerate(schema.trends) if e.axis.name not in shared
    )


def border_chances(fit: Estimate, draws: Draws) -> pd.DataFrame:
    schema, graph = fit.design.schema, fit.graph
    columns: dict[str, Floats] = {}
    ends = [graph.ids[end] for end in graph._topology.edges.T] if graph else [[], []]
    for b, effect in schema.maps.items():
        copies = shown_copies(effect, graph.n_nodes if graph else 1)
        chances = draws.cuts[b][copies[:, None] * len(ends[0]) + np.arange(len(ends[0]))]
        columns |= dict(zip(effect.map_names, chances, strict=True))
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays(ends, names=["source", "target"]), copy=True
    )


def change_chances(fit: Estimate, draws: Draws) -> dict[str, pd.Series]:
    schema, chances = fit.design.schema, {}
    for name, axis, b, t in _fused(fit):
        own = np.zeros(len(axis))
        if t is not None:
            periods = draws.prior.trends[t].knots + schema.trends[t].knot_shift
            own[periods] = draws.arrays["knots", t].mean(axis=0)
        elif b is not None and schema.along[b].order is not None:
            own[1:] = draws.cuts[b]
        else:
            continue
        chances[name] = pd.Series(own, axis.values.copy())
    return chances


def region_counts(fit: Estimate, draws: Draws, by_period: bool = True) -> dict[str, Floats]:
    """Each map's number of regions, and each effect's of segments or groups, in each draw."""
    counts: dict[str, Floats] = {}
    own = draws.arrays
    for b, effect in fit.design.schema.maps.items():
        each = own["regions", b].reshape(len(draws), -1)
        if effect.per and by_period:
            counts |= dict(zip(effect.map_names, each.T, strict=True))
        else:
            counts[_title(fit, b)] = each.sum(axis=1)
    for name, _, block, t in _fused(fit):
        counts[name] = own["regions", block] if t is None else own["knots", t].sum(axis=1) + 1
    return counts


def _title(fit: Estimate, b: int) -> str:
    effect = fit.design.schema.maps[b]
    name = ", ".join(effect.subjects)
    return (
        name
        if effect.kind.is_single_map
        else f"{name}[{effect.per.name if effect.per else 'site'}]"
    )


def parameters(fit: Estimate, draws: Draws) -> dict[str, Floats]:
    """The draws of the global coefficients, and of the variances."""
    own, model = draws.arrays, draws.prior.model
    found = dict(zip(fit.design.schema.global_columns, own["coef"].T, strict=True))
    for means in draws.period_means.values() if "Intercept" in found else ():
        found["Intercept"] = found["Intercept"] + means[:, 0]
    for b in model.drifting:
        sd, reach, _ = np.exp(own["matern", b]).T
        found[f"{_title(fit, b)}: drift sd"] = sd / model.unit[b][0]
        if sd.any():
            found[f"{_title(fit, b)}: range"] = reach * model.basis.extent
    if "site_sd" in own:
        found["site effects: sd"] = own["site_sd"]
    if fit.family.is_linear:
        found["noise: scale"] = np.sqrt(own["scale"])
    if np.isfinite(own["nu"]).all():
        found["noise: df"] = own["nu"]
    return found


def checked_diagnostics(sites: SiteDraws) -> pd.DataFrame:
    """Of the chains from the fit's own borders, which are most of the draws. ``watched`` marks the
    estimates themselves, whose R-hat can give a warning."""
    fit, draws = sites.fit, sites.draws
    groups = {"log-likelihood": draws.arrays["loglik"][:, None]}
    columns = np.array(fit.design.schema.site_columns)
    if len(columns):
        count = min(max(_WATCHED // len(columns), 4), sites.n_sites)
        values, at = sites.linear(np.linspace(0, sites.n_sites - 1, count).astype(int)), 0
        for b, effect in fit.design.schema.maps.items():
            own = values[:, :, at : (at := at + len(effect.site_columns))]
            groups[f"{_title(fit, b)}: sites"] = own.reshape(len(own), -1)
    groups |= {f"{name}: effects": own for name, (_, own) in profiles(fit, draws).items()}
    estimates = {*groups, *fit.design.schema.global_columns} - {"log-likelihood"}
    groups |= {
        f"{name}: regions": own[:, None] for name, own in region_counts(fit, draws, False).items()
    }
    groups |= {
        k: own[:, None] for k, own in parameters(fit, draws).items() if not np.isnan(own).any()
    }

    groups = {name: own[:, :: 1 + own.shape[1] // (2 * _WATCHED)] for name, own in groups.items()}
    series = np.hstack(list(groups.values())).T.reshape(-1, draws.chains, len(draws.start))
    is_main = draws.start == 0
    rhat, ess = rhat_and_ess(series[:, :, is_main] if is_main.sum() >= 4 else series)
    cuts = np.cumsum([own.shape[1] for own in groups.values()])[:-1]
    table = {
        "r_hat": [np.quantile(own, _WORST, method="lower") for own in np.split(rhat, cuts)],
        "ess": [np.quantile(own, 1 - _WORST, method="higher") for own in np.split(ess, cuts)],
        "watched": [name in estimates for name in groups],
    }
    found = pd.DataFrame(table, list(groups))
    if len(apart := found["r_hat"][found["watched"] & (found["r_hat"] > DISAGREE)]):
        warn(
            f"The chains disagree on {first_few(apart.index, 3)} (split R-hat up to "
            f"{apart.max():.2f}), so intervals and probabilities there are rough. Raise draws=, "
            "and see diagnostics.",
            ConvergenceWarning,
        )
    return found
