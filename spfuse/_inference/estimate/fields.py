"""Which columns of ``local_params`` have a field, and a few words for what each amounts to."""

from __future__ import annotations

from spfuse._inference.estimate.record import Estimate
from spfuse._linalg.mixed.estimate import Field
from spfuse._util.words import counted, listed


def fitted_fields(fit: Estimate) -> dict[str, Field]:
    """The columns that are more than their regions' levels: those with drift or site effects."""
    return {
        name: field
        for b, effect in fit.design.schema.maps.items()
        if (field := fit.predictor.field(b)) and field.values.any()
        for name in effect.site_columns
    }


def drifts(field: Field) -> bool:
    """Whether neighbouring sites are alike in it."""
    return bool(field.drift_sd or field.carry)


def intercept_may_drift(fit: Estimate) -> bool:
    maps = fit.design.schema.maps.items()
    return any("Intercept" in e.columns and fit.predictor.field(b) for b, e in maps)


def kinds_in_words(fit: Estimate) -> dict[str, str]:
    """Such as "drift and 2 regions", for each column that was allowed a field."""
    words: dict[str, str] = {}
    for b, effect in fit.design.schema.maps.items():
        if field := fit.predictor.field(b):
            count = int(fit.predictor.labels[b].max()) + 1
            parts = ["drift"] if drifts(field) else ["site effects"] * bool(field.site_sd)
            parts += [counted(count, "region")] * (count > 1)
            words |= dict.fromkeys(effect.site_columns, listed(parts or ["constant"], "and"))
    return words
