"""A fit, with or without its rows. Reading one repeats no estimation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._core.problem import Outcome, Problem, Shrunken
from spfuse._design.arrays import ArrayLayout
from spfuse._design.design import Design, Schema
from spfuse._design.sites import Sites
from spfuse._inference.covariance.distribution import Inference
from spfuse._inference.covariance.request import CovRequest
from spfuse._inference.estimate.predictor import LoadedPredictor
from spfuse._inference.thinning.options import HeldBack
from spfuse._inference.thinning.splitting import Part
from spfuse._linalg.refit import Covariance, Refit
from spfuse._model import FusedModel
from spfuse._present.summary.fits import Wording, wording_of
from spfuse._results.results import FusedResults
from spfuse._storage import problems, values
from spfuse._storage.entries import Entry, write_sparse
from spfuse._storage.loaded import LoadedFit
from spfuse._storage.outcomes import read_outcome, read_values, write_outcome
from spfuse._storage.problems import read_errors, read_family, write_errors, write_family
from spfuse._storage.rowless import (
    DesignWithoutData,
    FitWithoutData,
    ModelWithoutData,
)
from spfuse._storage.schemas import read_schema, write_schema

_COV_TYPES = ("nonrobust", "quasi", "HC0", "HC1", "HC2", "HC3", "cluster", "conley")
_MEASURES = ("df_resid", "ssr", "deviance", "pearson_chi2", "scale", "rsquared", "llf")


def write_fit(result: FusedResults, data: bool) -> dict[str, Any]:
    model, design, predictor = result._model, result._design, result._predictor
    data, sites = data and result._has_rows, design.sites
    by_site = sites is not None and (data or sites.map.columns.site is not None)
    private_length = None if data or not result._has_rows else len(design.table)
    return {
        "model": {
            "formula": model.formula,
            "arrays": model._layout and model._layout.names,
            **write_schema(design.schema, private_length),
            "has_constant": bool(design.has_constant),
            "notes": design.notes,
            "shown": sites.shown if sites and by_site else None,
            "shown_as": values.write_index(sites.shown_index) if sites and by_site else None,
        },
        "nodes": problems.write_nodes(design.problem),
        "outcome": write_outcome(result._outcome),
        "estimate": {
            "names": result._names.tolist(),  # for readers other than ours
            "params": result._params,
            "global": predictor.coef,
            "effects": predictor.values,
            "trends": predictor.curves,
            "df": result._df,
            "family": write_family(result._family),
            "unbounded": result._unbounded,
            "converged": result.converged,
            "cov_type": result._cov_type,
            "cov_notes": result._cov.notes,
        },
        "data": _write_data(result) if data else None,
        "without_data": None if data else _write_totals(result),
    }


def read_fit(entry: Entry, transforms: Mapping[str, Any]) -> FusedResults:
    about, estimate, data = entry["model"], entry["estimate"], entry["data"]
    schema = read_schema(about, transforms)
    coef = estimate["global"].floats(len(schema.global_columns))
    effects = read_values(estimate["effects"], schema)
    curves = tuple(
        one.floats(len(trend.axis))
        for trend, one in zip(schema.trends, estimate["trends"].each(), strict=True)
    )
    outcome = read_outcome(entry["outcome"], schema, Shrunken(coef, effects, 0.0, curves))
    name = estimate["cov_type"].choice({name: name for name in _COV_TYPES})
    cov, family = CovRequest(name, estimate["cov_notes"].texts()), read_family(estimate["family"])
    result = (_with_data if data else _without_data)(entry, schema, outcome, cov)

    size = result._layout.size
    result._params, result._df = estimate["params"].floats(size), estimate["df"].number()
    result._family, result._unbounded = family, estimate["unbounded"].bools(size)
    result._converged = estimate["converged"].flag()
    labels = outcome.partition.labels
    result._predictor = LoadedPredictor(
        schema, coef, effects, labels, curves, result._shrunken, family
    )
    if data:
        result._fitted = result._design.problem.linear_predictor(coef, effects, curves)
    if not result._shrunken:
        known = data if data else entry["without_data"]["inference"]
        result._fit = _read_refit(known["covariance"], result._params)
        if not data:
            vars(result)["_inference"] = _read_inference(known, result)
    return result


def _write_refit(fit: Refit) -> dict[str, Any]:
    covariance = fit.covariance
    return {
        "determined": fit.determined,
        "rank": fit.rank,
        "free": covariance.gram.shape[0],
        "basis": write_sparse(covariance.basis),
        "gram": write_sparse(covariance.gram),
        "meat": write_sparse(covariance.meat),
    }


def _read_refit(entry: Entry, params: np.ndarray) -> Refit:
    free = entry["free"].whole(0, len(params))
    covariance = Covariance(
        entry["basis"].sparse(len(params), free),
        sparse.csc_array(entry["gram"].sparse(free, free)),
        entry["meat"].maybe(Entry.sparse, free, free),
    )
    entry["gram"].must((covariance.gram.diagonal() > 0).all(), "be positive definite")
    return Refit(params, entry["determined"].bools(len(params)), entry["rank"].whole(), covariance)


def _write_data(result: FusedResults) -> dict[str, Any]:
    design, outcome, cov, held = result._design, result._outcome, result._cov, result._held
    used = [label in result._model._columns for label in design.table.columns]
    return {
        "table": values.write_table(pd.DataFrame(design.table).loc[:, used]),
        "site": design.sites and design.sites.node_of_row,
        "order": design.rows,
        "size": design.size,
        "rows": problems.write_rows(design.problem),
        "method": problems.write_method(result._method),
        "method_as_run": problems.write_method(outcome.options),
        "loss_weights": outcome.loss_weights,
        "errors_in_tuning": write_errors(outcome.errors),
        "errors": write_errors(result._problem.errors),
        "family": write_family(result._problem.family),
        "covariance": None if result._shrunken else _write_refit(result._fit),
        "robust": {
            "unit": cov.unit,
            "kernel": write_sparse(cov.kernel),
            "use_t": cov.use_t,
            "use_correction": cov.use_correction,
        },
        "held_back": held
        and {
            "rows": problems.write_rows(held.part.problem),
            "positions": held.part.rows,
            "trials": held.part.trials,
            "exposure": held.part.exposure,
            "nodes": problems.write_nodes(held.part.problem),
            "share": held.share,
            "split": held.unit,
            "spread": held.spread,
            "spread_given": bool(held.is_given),
            "scale": held.scale,
            "df": held.df,
        },
    }


def _with_data(entry: Entry, schema: Schema, outcome: Outcome, cov: CovRequest) -> FusedResults:
    about, data = entry["model"], entry["data"]
    problem = problems.read_problem(entry["nodes"], data["rows"], schema)
    n, table = len(problem.y), values.read_table(data["table"])
    rows, sites = data["order"].indices(len(table), n).astype(np.intp), None
    if schema.site_map is not None:
        node = data["site"].indices(schema.site_map.graph.n_nodes, len(table), least=-1)
        data["site"].must((node[rows] >= 0).all(), "place each row that was used")
        sites = _read_sites(about, schema, node)
    has_constant, notes = about["has_constant"].flag(), about["notes"].texts()
    size = data["size"].positive(n)
    design = Design(problem, schema, sites, table, rows, has_constant, notes, size)

    held = data["held_back"].maybe(_read_held, schema, problem)
    fitted = len(held.part.rows) if held else n
    outcome = replace(
        outcome,
        loss_weights=data["loss_weights"].maybe(Entry.positive, fitted),
        errors=data["errors_in_tuning"].maybe(read_errors, fitted),
        options=data["method_as_run"].maybe(problems.read_method),
    )
    robust, unit, kernel = data["robust"], None, None
    if cov.name in ("cluster", "conley"):
        unit = problems.read_labels(robust["unit"], n).astype(np.intp)
        if cov.name == "conley":
            kernel = sparse.csr_matrix(robust["kernel"].sparse(unit.max() + 1, unit.max() + 1))
    flags = robust["use_t"].flag(), robust["use_correction"].flag()
    result = LoadedFit.__new__(LoadedFit)
    result._set_up(
        _read_model(about, FusedModel, design, frozenset(table.columns)),
        outcome,
        CovRequest(cov.name, cov.notes, unit, kernel, *flags),
        data["method"].maybe(problems.read_method),
        held,
    )
    errors = data["errors"].maybe(read_errors, fitted)
    result._problem = replace(result._problem, family=read_family(data["family"]), errors=errors)
    return result


def _read_held(entry: Entry, schema: Schema, whole: Problem) -> HeldBack:
    problem = problems.read_problem(entry["nodes"], entry["rows"], schema)
    n = len(problem.y)
    rows = entry["positions"].indices(len(whole.y), n).astype(np.intp)
    return HeldBack(
        Part(problem, rows, entry["trials"].floats(n), entry["exposure"].number()),
        entry["share"].number(),
        entry["split"].text(),
        entry["spread"].maybe(Entry.number),
        entry["spread_given"].flag(),
        entry["scale"].maybe(Entry.number),
        entry["df"].maybe(Entry.whole),
    )


def _read_sites(about: Entry, schema: Schema, node: np.ndarray) -> Sites:
    assert schema.site_map is not None
    graph = schema.site_map.graph
    if not about["shown"]:
        return Sites(schema.site_map, node, np.arange(graph.n_nodes), graph.ids, ())
    shown = about["shown"].indices(graph.n_nodes, None)
    return Sites(schema.site_map, node, shown, values.read_index(about["shown_as"], len(shown)), ())


def _read_model(about: Entry, kind: type[FusedModel], design: Design, columns: Any) -> FusedModel:
    model = kind.__new__(kind)
    model._design, model._columns = design, columns
    model._formula, model._layout = about["formula"].maybe(Entry.text), None
    if about["arrays"]:
        model._layout = ArrayLayout({k: v.texts() for k, v in about["arrays"].named().items()})
    return model


def _write_totals(result: FusedResults) -> dict[str, Any]:
    design, wording = result._design, wording_of(result)
    inference = None if result._shrunken else result._inference
    return {
        "nobs": result.nobs,
        "rho": result.rho,
        **{name: getattr(result, name) for name in _MEASURES},
        "overall_rate": design.overall_rate,
        "searched": result._searched,
        "thinned": result._thinned,
        "header": wording.header,
        "notes": wording.notes,
        "inference": inference
        and {
            "covariance": _write_refit(inference.fit),
            "scale": inference.scale,
            "df": inference.df_resid,
            "use_t": bool(inference.use_t),
            "doubtful": inference.doubtful,
            "doubts": inference.doubts,
        },
    }


def _without_data(entry: Entry, schema: Schema, outcome: Outcome, cov: CovRequest) -> FusedResults:
    about, totals = entry["model"], entry["without_data"]
    family, rate = read_family(entry["estimate"]["family"]), totals["overall_rate"].number()
    design = DesignWithoutData.of(
        problems.pooled_problem(entry["nodes"], schema, family, rate),
        schema,
        _read_sites(about, schema, np.zeros(0, np.int32)) if schema.site_map else None,
        about["has_constant"].flag(),
        about["notes"].texts(),
    )
    result = FitWithoutData.__new__(FitWithoutData)
    result._set_up(_read_model(about, ModelWithoutData, design, frozenset()), outcome, cov, None)
    result._searched, result._thinned = totals["searched"].flag(), totals["thinned"].flag()
    result._has_inference = bool(totals["inference"])
    totals["header"].must(totals["header"].each(), "have a row")
    result._wording = Wording(
        [[cell.text() for cell in row.each(4)] for row in totals["header"].each()],
        totals["notes"].texts(),
    )
    vars(result).update(
        {name: totals[name].number() for name in _MEASURES},
        nobs=totals["nobs"].whole(1),
        rho=totals["rho"].maybe(Entry.number),
    )
    return result


def _read_inference(entry: Entry, result: FusedResults) -> Inference:
    covariance = result._fit.covariance
    covariance.solve(covariance.gram.diagonal())  # a singular one is refused now
    return Inference(
        result._fit,
        result._names,
        entry["scale"].number(),
        entry["df"].number(),
        entry["use_t"].flag(),
        entry["doubtful"].maybe(Entry.bools, len(result._names)),
        entry["doubts"].texts(),
    )
