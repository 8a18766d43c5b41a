"""Coefficients as rates and ratios."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spfuse._core.families import Poisson
from spfuse._errors import InputError
from spfuse._inference.estimate.record import Estimate
from spfuse._util.arrays import Floats
from spfuse._util.options import positive_number, significance_level


def as_ratio(values: Floats) -> Floats:
    """The exponential, which never overflows."""
    return Poisson().mean(values)


def rate_table(fit: Estimate, per: float, alpha: float) -> pd.DataFrame:
    need_counts(fit)
    positive_number(per, "per")
    at = intercept_positions(fit)
    limits = _limits(fit, fit.params, _errors(fit), alpha)
    return _frame("rate", per * fit.family.mean(limits[at]), fit.names[at])


def ratio_table(fit: Estimate, alpha: float) -> pd.DataFrame:
    return ratios_and_positions(fit, alpha)[0]


def rate_unit(fit: Estimate, per: float | None) -> tuple[float, str]:
    """What rates are multiplied by, and their name. By default the overall rate is 1 or more."""
    need_counts(fit)
    design, binomial = fit.design, fit.family.has_trials
    exposure = design.schema.exposure
    if per is None:
        overall = design.overall_rate
        rare = 0 < overall < (0.01 if binomial else 0.1) and (binomial or exposure is not None)
        per = 10.0 ** math.ceil(-math.log10(overall)) if rare else 1.0
    positive_number(per, "per")
    if per == 1 and (binomial or exposure is None):
        return per, "probability" if binomial else "mean count"
    amount = "unit of" if per == 1 else f"{per:,.12g}"
    return per, f"rate per {amount} {exposure or ('trials' if binomial else 'rows')}"


def baseline(fit: Estimate) -> str:
    """Where an intercept is the whole of the linear predictor; empty if that is everywhere."""
    schema = fit.design.schema
    axes = [profile.axis for profile in fit.profiles if profile.estimate.any()]
    axes += [effect.baseline for effect in schema.maps.values() if effect.baseline]
    where = [f"{axis.name} {axis.texts[0]}" for axis in axes]
    if set(schema.encoder.names) - {"Intercept"} or schema.offset is not None:
        where.append("other terms at 0" if where else "with other terms at 0")
    text = ", ".join(dict.fromkeys(where))
    return text if not text or text.startswith("with ") else f"at {text}"


def need_counts(fit: Estimate) -> None:
    if not fit.family.ratio:
        raise InputError(
            "Rates and ratios are for counts and binary outcomes, and this family is "
            f"{fit.family.name!r}. Its estimates are in params and conf_int()."
        )


def _intercept_maps(fit: Estimate) -> Iterator[tuple[np.ndarray, bool]]:
    """The parameters of each intercept that is not centred, and whether it is a single map."""
    for b, effect in enumerate(fit.design.schema.effects):
        if "Intercept" in effect.columns and not effect.is_centred:
            at = fit.layout.positions(b)[:, effect.columns.index("Intercept")]
            yield at, not effect.per


def intercept_positions(fit: Estimate) -> np.ndarray:
    overall = np.flatnonzero(np.array(fit.design.schema.global_columns, str) == "Intercept")
    at = np.concatenate([overall, *(at for at, _ in _intercept_maps(fit))])
    return at[at >= 0]


def ratios_and_positions(fit: Estimate, alpha: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the parameter behind each of its rows."""
    need_counts(fit)
    estimate, error, names = fit.params.copy(), _errors(fit), fit.names.tolist()
    listed = np.ones(len(names), np.bool_)
    listed[intercept_positions(fit)] = False
    for at in (at for at, single in _intercept_maps(fit) if single):
        first, rest = at[0], at[1:][at[1:] >= 0]
        listed[rest] = True
        if first < 0:  # region 0 is pinned at zero
            continue
        estimate[rest] -= estimate[first]
        for i in rest:
            names[i] += f" / {names[first]}"
        if error is not None:
            inference, unit = fit.inference, np.eye(1, len(names), first)[0]
            shared = inference.scale * inference.fit.covariance.times(unit)
            variance = error[rest] ** 2 + error[first] ** 2 - 2 * shared[rest]
            error[rest] = np.sqrt(np.maximum(variance, 0))
    ratios = as_ratio(_limits(fit, estimate, error, alpha)[listed])
    return _frame("ratio", ratios, pd.Index(names)[listed]), np.flatnonzero(listed)


def _errors(fit: Estimate) -> Floats | None:
    return None if fit.shrunken else fit.inference.bse.copy()


def _limits(fit: Estimate, estimate: Floats, error: Floats | None, alpha: float) -> Floats:
    significance_level(alpha)
    if error is None:
        return estimate[:, None]
    half = fit.inference.quantile(alpha) * error
    return np.column_stack([estimate, estimate - half, estimate + half])


def _frame(name: str, values: Floats, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, [name, "lower", "upper"][: values.shape[1]])
