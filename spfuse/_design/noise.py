"""The ``errors`` argument."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from spfuse._core.noise.base import Noise, RobustNoise
from spfuse._core.noise.spatial import SpatialNoise
from spfuse._core.problem import Problem
from spfuse._design.design import Design
from spfuse._errors import InputError, first_few
from spfuse._util.options import choose

_FEWEST_VALUES = 20
_FAR = 10  # times as far from the median as the next value


def with_errors(design: Design, errors: str | None) -> Design:
    """The design with its model of the noise."""
    problem = design.problem
    if errors is None:
        errors = "robust" if problem.is_mixed and problem.family.is_linear else "independent"
    choose("errors", errors, NOISES)
    return replace(design, problem=replace(problem, noise=NOISES[errors](design)))


def refuse_if_mixed(problem: Problem, what: str, remedy: str) -> None:
    """Refuse something that rests on constant pieces and normal noise."""
    if problem.is_mixed:
        raise InputError(
            f"{what} is not available with varying(), smooth() or errors='robust'. {remedy}; or "
            "use local(), with errors left out."
        )


def beyond_robustness(design: Design) -> Iterator[str]:
    """What in these rows Student's t cannot deal with."""
    y, (values, counts) = design.problem.y, np.unique(design.problem.y, return_counts=True)
    if len(values) > 2 and counts.max() > 2 * len(y) / 3:  # the likelihood then has no maximum
        mode, share = values[counts.argmax()], counts.max() / len(y)
        yield (
            f"{design.schema.response} is {mode:g} in {share:.0%} "
            "of the rows, so robust noise may discount all the others. Give errors='independent', "
            "or a family for counts."
        )
    for name, x in design.columns_in(True for _ in design.problem.blocks).items():
        distance = np.abs(x - np.median(x))
        if (
            np.count_nonzero(distance) > _FEWEST_VALUES
            and distance.max() > _FAR * np.sort(distance)[-2]
        ):
            index = first_few(design.table.index[design.rows[[distance.argmax()]]])
            yield (
                f"{name} is {x[distance.argmax()]:g} at index {index}, far from all its "
                "other values. Robust noise discounts a wild response, but not a wild column: "
                "check that row."
            )


def _robust(design: Design) -> Noise:
    if not (family := design.problem.family).is_linear:
        raise InputError(
            f"errors='robust' is for a Gaussian response. For family={family.name!r}, leave errors "
            "out: varying(1) gives each site an effect of its own, which takes up extra variation."
        )
    return RobustNoise()


def _spatial(design: Design) -> Noise:
    """Each period of `per=` has its own noise."""
    problem, sites = design.problem, design.sites
    if not problem.family.is_linear:
        raise InputError(
            f"errors='spatial' is for a Gaussian response. For family={problem.family.name!r}, "
            "leave errors out, and give cov_type='conley' to the fit."
        )
    if problem.is_mixed:
        raise InputError(
            "errors='spatial' cannot go with varying() or smooth(). Leave errors out, and put the "
            "intercept inside one of them, as in varying(1 + x): its field is the correlated noise."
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
    spatial = SpatialNoise.on(graph, node, problem.weights)
    if not spatial.near.adjacency.nnz:
        raise InputError(
            "errors='spatial' needs neighbouring sites that both have data, and the graph has "
            "none. Give a graph of the sites with data, or leave errors out."
        )
    return spatial


NOISES: dict[str, Callable[[Design], Noise]] = {
    "independent": lambda _: Noise(),
    "spatial": _spatial,
    "robust": _robust,
}
