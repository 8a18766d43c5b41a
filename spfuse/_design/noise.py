"""The ``errors`` argument."""

from __future__ import annotations

from dataclasses import replace

from spfuse._core.families.base import Gaussian
from spfuse._core.noise.spatial import SpatialErrors
from spfuse._design.design import Design
from spfuse._errors import InputError
from spfuse._util.options import choose


def with_errors(design: Design, errors: str) -> Design:
    """The design with its model of the errors. Each period of `per=` has its own noise."""
    choose("errors", errors, ("independent", "spatial"))
    if errors == "independent":
        return design
    problem, sites = design.problem, design.sites
    if not isinstance(problem.family, Gaussian):
        raise InputError(
            f"errors='spatial' is for a Gaussian response. For family={problem.family.name!r}, "
            "leave errors out, and give cov_type='conley' to the fit."
        )
    if sites is None:
        raise InputError(
            "errors='spatial' needs a map, and this formula has none. Add local(1), or another "
            "term that varies over sites, or leave errors out."
        )
    graph, node = sites.map.graph._topology, sites.node_of_row[design.rows]
    for block in problem.blocks:
        if block.period is not None:
            graph, node = block.graph, block.node
    spatial = SpatialErrors.on(graph, node, problem.weights)
    if not spatial.near.adjacency.nnz:
        raise InputError(
            "errors='spatial' needs neighbouring sites that both have data, and the graph has "
            "none. Give a graph of the sites with data, or leave errors out."
        )
    return replace(design, problem=replace(problem, errors=spatial))
