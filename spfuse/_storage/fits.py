"""A fit, with or without its rows. Reading one repeats no estimation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spfuse._core.families.base import Split
from spfuse._core.noise.base import RobustNoise
from spfuse._core.problem import Outcome, Problem, Shrunken
from spfuse._design.arrays import ArrayLayout
from spfuse._design.design import Design, Schema
from spfuse._design.sites import Sites
from spfuse._inference.covariance.distribution import Inference
from spfuse._inference.covariance.request import CovRequest
from spfuse._inference.estimate.naming import param_names
from spfuse._inference.estimate.predictor import LoadedPredictor
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.thinning.splitting import HeldBack, Part
from spfuse._linalg.parameters import Layout
from spfuse._linalg.refit import Covariance, Refit
from spfuse._model import FusedModel
from spfuse._present.summary.fits import wording_of
from spfuse._results.results import FusedResults
from spfuse._storage import mixed, problems, values
from spfuse._storage.entries import Entry, write_sparse
from spfuse._storage.loaded import LoadedEstimate
from spfuse._storage.outcomes import read_outcome, read_values, write_outcome
from spfuse._storage.problems import read_errors, read_family, write_errors, write_family
from spfuse._storage.rowless import (
    DesignWithoutData,
    EstimateWithoutData,
    FitWithoutData,
    ModelWithoutData,
)
from spfuse._storage.schemas import read_schema, write_schema

_COV_TYPES = ("nonrobust", "quasi", "HC0", "HC1", "HC2", "HC3", "cluster", "conley")
_Given = tuple[Design, Outcome, CovRequest, Any, HeldBack | None, Problem]
_MEASURES = ("df_resid", "ssr", "deviance", "pearson_chi2", "scale", "rsquared", "llf")


def write_fit(result: FusedResults, data: bool) -> dict[str, Any]:
    model, fit = result._model, result._estimate
    design, predictor, has_rows = fit.design, fit.predictor, fit.wording is None
    data, sites = data and has_rows, design.sites
    by_site = sites is not None and (data or sites.map.columns.site is not None)
    private_length = None if data or not has_rows else len(design.table)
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
        "outcome": write_outcome(fit.outcome),
        "estimate": {
            "names": fit.names.tolist(),  # for readers other than ours
            "params": fit.params,
            "global": predictor.coef,
            "effects": predictor.values,
            "trends": predictor.curves,
            "fields": mixed.write_fields(predictor.fields, fit.problem),
            "noise": mixed.write_noise(fit.mixed, fit.problem),
            "df": fit.df,
            "family": write_family(fit.family),
            "unbounded": fit.unbounded,
            "converged": result.converged,
            "cov_type": fit.cov.name,
            "cov_notes": fit.cov.notes,
        },
        "data": _write_data(fit, model._columns) if data else None,
        "without_data": None if data else _write_totals(fit),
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
    design, outcome, cov, method, held, problem = (_with_data if data else _without_data)(
        entry, schema, outcome, cov
    )

    layout, refit = Layout(problem, outcome.partition), None
    params, known = (
        estimate["params"].floats(layout.size),
        data or entry["without_data"]["inference"],
    )
    if known and (not data or outcome.shrunken is None or outcome.loss_weights is not None):
        refit = _read_refit(known["covariance"], params)
    noise = mixed.read_noise(estimate["noise"], data, problem)
    is_plain = refit and outcome.shrunken is None and held is None and name == "nonrobust"
    estimate["noise"].must(is_plain or not noise, "be null beside a penalty, thinning or cov_type")
    fields = mixed.read_fields(estimate["fields"], problem)
    predictor = LoadedPredictor(
        schema, coef, effects, layout.labels, curves, not refit, family, fields
    )
    df, unbounded = estimate["df"].number(), estimate["unbounded"].bools(layout.size)
    found: Any = predictor, params, refit, df, unbounded, estimate["converged"].flag(), noise
    given: Any = design, outcome, cov, method, held, problem
    arrays = about["arrays"].maybe(
        lambda e: ArrayLayout({k: v.texts() for k, v in e.named().items()})
    )
    if data:
        model = FusedModel._of(design, arrays, frozenset(design.table.columns))
        return FusedResults(model, LoadedEstimate(*given, *found))
    saved = _read_totals(entry["without_data"], refit, param_names(schema, layout))
    model = ModelWithoutData._of(design, arrays, frozenset())
    parts: list[Any] = [*given, *found, saved]
    return FitWithoutData(model, EstimateWithoutData(*parts))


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


def _write_data(fit: Estimate, columns: Any) -> dict[str, Any]:
    design, outcome, cov, held = fit.design, fit.outcome, fit.cov, fit.held
    used = [label in columns for label in design.table.columns]
    return {
        "table": values.write_table(pd.DataFrame(design.table).loc[:, used]),
        "site": design.sites and design.sites.node_of_row,
        "order": design.rows,
        "size": design.size,
        "rows": problems.write_rows(design.problem),
        "method": problems.write_method(fit.method),
        "method_as_run": problems.write_method(outcome.options),
        "loss_weights": outcome.loss_weights,
        "discount": fit.mixed and fit.mixed.discount,
        "errors_in_tuning": write_errors(outcome.noise),
        "errors": write_errors(fit.problem.noise),
        "family": write_family(fit.problem.family),
        "covariance": fit.refit and _write_refit(fit.refit),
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
            "split": held.split.unit,
            "spread": held.split.spread,
            "spread_given": bool(held.split.is_given),
            "scale": held.split.scale,
            "df": held.split.df,
        },
    }


def _with_data(entry: Entry, schema: Schema, outcome: Outcome, cov: CovRequest) -> _Given:
    about, data = entry["model"], entry["data"]
    problem = problems.read_problem(entry["nodes"], data["rows"], schema)
    n, table = len(problem.y), values.read_table(data["table"])
    rows, sites = data["order"].indices(len(table), n).astype(np.intp), None
    if schema.site_map is not None:
        node = data["site"].indices(schema.site_map.graph.n_nodes, len(table), least=-1)
        data["site"].must((node[rows] >= 0).all(), "place each row that was used")
        sites = _read_sites(about, schema, node)
    design = _design(Design, about, (problem, schema, sites, table, rows), data["size"].positive(n))

    held = data["held_back"].maybe(_read_held, schema, problem)
    fitted = len(held.part.rows) if held else n
    outcome = replace(
        outcome,
        loss_weights=data["loss_weights"].maybe(Entry.positive, fitted),
        noise=data["errors_in_tuning"].maybe(read_errors, fitted),
        options=data["method_as_run"].maybe(problems.read_method),
    )
    robust, unit, kernel = data["robust"], None, None
    if cov.name in ("cluster", "conley"):
        unit = problems.read_labels(robust["unit"], n).astype(np.intp)
        if cov.name == "conley":
            kernel = sparse.csr_matrix(robust["kernel"].sparse(unit.max() + 1, unit.max() + 1))
    flags = robust["use_t"].flag(), robust["use_correction"].flag()
    cov = CovRequest(cov.name, cov.notes, unit, kernel, *flags)
    family, noise = read_family(data["family"]), read_errors(data["errors"], fitted)
    problem = replace(held.part.problem if held else problem, family=family, noise=noise)
    return design, outcome, cov, data["method"].maybe(problems.read_method), held, problem


def _read_held(entry: Entry, schema: Schema, whole: Problem) -> HeldBack:
    problem = problems.read_problem(entry["nodes"], entry["rows"], schema)
    n = len(problem.y)
    rows = entry["positions"].indices(len(whole.y), n).astype(np.intp)
    return HeldBack(
        Part(problem, rows, entry["trials"].floats(n), entry["exposure"].number()),
        entry["share"].number(),
        Split(
            entry["split"].text(),
            entry["spread"].maybe(Entry.number),
            entry["spread_given"].flag(),
            entry["scale"].maybe(Entry.number),
            entry["df"].maybe(Entry.whole),
        ),
    )


def _read_sites(about: Entry, schema: Schema, node: np.ndarray) -> Sites:
    assert schema.site_map is not None
    graph = schema.site_map.graph
    if not about["shown"]:
        return Sites(schema.site_map, node, np.arange(graph.n_nodes), graph.ids, ())
    shown = about["shown"].indices(graph.n_nodes, None)
    return Sites(schema.site_map, node, shown, values.read_index(about["shown_as"], len(shown)), ())


def _design(kind: type[Design], about: Entry, first: tuple[Any, ...], size: np.ndarray) -> Design:
    formula = about["formula"].maybe(Entry.text)
    rest: tuple[Any, ...] = about["has_constant"].flag(), about["notes"].texts(), size, formula
    return kind(*first, *rest)


def _write_totals(fit: Estimate) -> dict[str, Any]:
    design, (header, notes) = fit.design, wording_of(fit)
    inference = None if fit.shrunken else fit.inference
    return {
        "nobs": fit.nobs,
        "rho": fit.rho,
        **{name: getattr(fit, name) for name in _MEASURES},
        "overall_rate": design.overall_rate,
        "searched": fit.searched,
        "thinned": fit.thinned,
        "header": header,
        "notes": notes,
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


def _without_data(entry: Entry, schema: Schema, outcome: Outcome, cov: CovRequest) -> _Given:
    about, totals = entry["model"], entry["without_data"]
    family, rate = read_family(entry["estimate"]["family"]), totals["overall_rate"].number()
    problem = problems.pooled_problem(entry["nodes"], schema, family, rate)
    if (noise := entry["estimate"]["noise"]) and noise["robust"].flag():
        problem = replace(problem, noise=RobustNoise())
    sites = _read_sites(about, schema, np.zeros(0, np.int32)) if schema.site_map else None
    design = _design(DesignWithoutData, about, (problem, schema, sites, None, None), np.ones(1))
    return design, outcome, cov, None, None, problem


def _read_totals(entry: Entry, refit: Refit | None, names: pd.Index) -> dict[str, Any]:
    entry["header"].must(entry["header"].each(), "have a row")
    header = [[cell.text() for cell in row.each(4)] for row in entry["header"].each()]
    saved: dict[str, Any] = {name: entry[name].number() for name in _MEASURES}
    saved |= {name: entry[name].flag() for name in ("searched", "thinned")}
    saved |= {"nobs": entry["nobs"].whole(1), "rho": entry["rho"].maybe(Entry.number)}
    if refit:
        refit.covariance.solve(refit.covariance.gram.diagonal())  # a singular one is refused now
        own = entry["inference"]
        spread = own["scale"].number(), own["df"].number(), own["use_t"].flag()
        doubts = own["doubtful"].maybe(Entry.bools, len(names)), own["doubts"].texts()
        saved["inference"] = Inference(refit, names, *spread, *doubts)
    return saved | {"wording": (header, entry["notes"].texts())}
