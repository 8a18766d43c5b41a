"""Whether constant pieces with normal noise miss drift, outliers or unequal variance.

A search draws drift as a staircase and gives a wild row a region of its own, and then neither is
plain in the residuals. So tiny regions are dissolved first, and a smooth field is tested beside the
regions that are left: within each step of a staircase it still slopes. The statistic is the gain in
restricted likelihood from a low-rank Matérn field, at the best of a few ranges and variances.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spfuse._core.problem import Block, Partition
from spfuse._inference.estimate.record import Estimate
from spfuse._kernels.factor import Factor
from spfuse._linalg.mixed.basis import spread_out
from spfuse._linalg.mixed.embedding import embedded
from spfuse._linalg.parameters import Layout
from spfuse._util.arrays import Floats, Ints
from spfuse._util.robust import mad_sd

_MOST_ROWS = 4_000  # sampled for the fields, which bounds the cost and ignores trifles
_MOST_COLUMNS = 8
_FEWEST_DF, _FEWEST_SITES = 30, 20
_TINY = 3  # rows for each column, up to which a region may only be holding wild ones
_KNOTS = 64
_LENGTHS = (0.25, 0.07)  # of the kernel, over the map's extent
_DECISIVE = 6.0  # a gain in log-likelihood; by chance, well under one column in a hundred has it
_NOTABLE_SPREAD = 1.8  # the noise's scale at its 95th percentile over that at its 5th
_CHANCE_OF_WILD = 0.0005  # that normal noise has any row which counts as wild
_HUBER = 2.5
_PERFECT = 1e-9  # a scale as a share of the response, below which it is rounding error


@dataclass(frozen=True)
class Misfit:
    """False if nothing was found."""

    drifting: tuple[str, ...] = ()  # the columns, the clearest first
    wild: int = 0  # rows
    hidden: int = 0  # of those, how many have a tiny region to themselves
    spread: float = 0.0  # as `_NOTABLE_SPREAD`, if the scale differs over the map

    def __bool__(self) -> bool:
        return bool(self.drifting or self.wild or self.spread)


def misfit(fit: Estimate) -> Misfit:
    """Looks only where the same method could allow for what it finds."""
    problem = fit.problem
    if fit.method is None or "robust" not in fit.method._support.errors or fit.thinned:
        return Misfit()
    if problem.is_mixed or not problem.noise.is_independent or fit.df_resid < _FEWEST_DF:
        return Misfit()
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise", under="ignore"):
            return _examined(fit)
    except (np.linalg.LinAlgError, FloatingPointError):  # too degenerate to show anything
        return Misfit()


class _Regression:
    """Least squares on sparse columns, with each row multiplied by ``root``."""

    def __init__(self, design: sparse.csr_matrix, root: Floats) -> None:
        x = sparse.csr_matrix(sparse.diags(root) @ design)
        length = np.sqrt(np.ravel(x.multiply(x).sum(axis=0)))
        self.x = x[:, length > 0] @ sparse.diags(1 / length[length > 0])
        self.rank = self.x.shape[1]
        if self.rank:
            self._factor = Factor(self.x.T @ self.x + 1e-10 * sparse.identity(self.rank))

    def resid(self, rows: Floats) -> Floats:
        return rows - self.x @ self._factor.solve(self.x.T @ rows) if self.rank else rows


def _examined(fit: Estimate) -> Misfit:
    problem, linear = fit.problem, fit.family.is_linear
    partition, in_tiny, lost = _without_tiny(fit)
    parts = [own for own, _ in Layout(problem, partition).coordinates()]
    design = sparse.hstack([sparse.csr_matrix(np.linalg.qr(problem.z)[0]), *parts], "csr")
    root = np.sqrt(problem.weights * fit.family.information(fit.eta))
    # For counts, the working response does not reach so far from the fit as a tiny region may lie.
    resid = fit.pearson() + root * lost * linear
    least = _PERFECT * float(np.median(np.abs(root * problem.y))) if linear else 0.0
    for _ in range(4 if linear else 0):
        if (scale := mad_sd(resid)) <= least:
            return Misfit()
        tamed = np.sqrt(_huber(resid / scale))
        resid = _Regression(design, root * tamed).resid(resid * tamed) / tamed
    if linear and mad_sd(resid) <= least:
        return Misfit()

    excused = in_tiny & _at_borders(fit)
    sites = next((block for block in problem.blocks if block.kind.is_single_map), None)
    drifting: tuple[str, ...] = ()
    spread, scales = 0.0, np.ones(len(resid))
    if sites is not None and len(np.unique(sites.node)) >= _FEWEST_SITES:
        rows = np.sort(np.random.default_rng(0).permutation(len(resid))[:_MOST_ROWS])
        fields = _Fields(embedded(sites)[sites.node[rows]])
        own, scales = resid[rows], np.ones(len(rows))
        if linear:
            scales = fields.scales(own)
            scales = scales / np.sqrt(_huber(own / scales / mad_sd(own / scales)))
        rest = _Regression(design[rows], root[rows] / scales)
        if len(rows) - rest.rank >= _FEWEST_DF:
            columns = {name: (x * root)[rows] / scales for name, x in _columns(fit).items()}
            drifting, left = fields.drifting(rest, own / scales, columns, known_scale=not linear)
            own = left * scales
        scales = fields.scales(own) if linear else np.ones(len(rows))
        low, high = np.quantile(scales, [0.05, 0.95])
        spread = float(high / low) * bool(high > _NOTABLE_SPREAD * low)
        if drifting or spread:  # else every row can be judged, and not only those sampled
            resid, in_tiny, excused = own / scales, in_tiny[rows], excused[rows]
    if not linear:
        return Misfit(drifting)
    # The median absolute deviation has 37% of the efficiency of the standard deviation.
    df = 0.37 * len(resid) * fit.df_resid / fit.nobs
    limit = -special.stdtrit(df, _CHANCE_OF_WILD / 2 / len(resid)) * (1.25 if spread else 1)
    wild = np.abs(resid) > limit * mad_sd(resid) * np.sqrt(fit.nobs / fit.df_resid)
    wild &= ~excused
    return Misfit(drifting, int(wild.sum()), int((wild & in_tiny).sum()), spread)


class _Fields:
    """Matérn fields over some rows, each as columns whose coefficients are white noise."""

    def __init__(self, points: Floats) -> None:
        extent = float(np.sqrt(6 * points.var(axis=0).sum())) or 1.0
        places = np.unique(points, axis=0)
        knots = places[spread_out(places, _KNOTS)]
        between, to_knots = cdist(knots, knots) / extent, cdist(points, knots) / extent
        self.bases = []
        for length in _LENGTHS:
            inner, outer = ((1 + d / length) * np.exp(-d / length) for d in (between, to_knots))
            values, vectors = np.linalg.eigh(inner)
            basis = outer @ (vectors / np.sqrt(np.maximum(values, 1e-10)))
            self.bases.append(basis - basis.mean(axis=0))

    def scales(self, resid: Floats) -> Floats:
        """Each row's relative scale of noise; ones unless it clearly differs over the map."""
        size = np.abs(resid) / mad_sd(resid)
        score = np.log(np.clip(size, 0.2, 8.0))  # bounded, so that a wild row is not a wide place
        score -= score.mean()
        gain, field = _best_field(self.bases, score, len(score) - 1, least_variance=0.0)
        # The clipped logarithm moves by about 0.84 of the log of the scale.
        return np.exp(field / 0.84) if gain > _DECISIVE else np.ones(len(score))

    def drifting(
        self, rest: _Regression, resid: Floats, columns: dict[str, Floats], *, known_scale: bool
    ) -> tuple[tuple[str, ...], Floats]:
        """The columns that need a field, chosen one at a time, and what their fields leave."""
        resid, df, found = rest.resid(resid), len(resid) - rest.rank, []
        options = {
            name: [rest.resid(basis * x[:, None]) for basis in self.bases]
            for name, x in columns.items()
        }
        while options:
            tried = {
                name: _best_field(own, resid, df, float(known_scale))
                for name, own in options.items()
            }
            options = {name: options[name] for name in tried if tried[name][0] > _DECISIVE}
            if options:
                found.append(best := max(options, key=lambda name: tried[name][0]))
                resid = resid - tried[best][1]
                del options[best]
        return tuple(found), resid


def _best_field(
    bases: list[Floats], resid: Floats, df: int, least_variance: float
) -> tuple[float, Floats]:
    """The greatest gain in restricted likelihood over the ``bases`` and their variances, with the
    noise's variance profiled out, and that field's best linear predictor."""
    total, best = float(resid @ resid), (0.0, np.zeros(len(resid)))
    if not total > 0:
        return best

    def cost(squares: Floats | float) -> Floats:
        variance = np.maximum(squares / df, max(least_variance, 1e-12 * total / df))
        return np.asarray(squares / variance + df * np.log(variance))

    for basis in bases:
        values, vectors = np.linalg.eigh(basis.T @ basis)
        if not values[-1] > 0:
            continue
        ratio = np.geomspace(0.1, 1e5, 24)[:, None] / values[-1]
        signal, score = ratio * np.maximum(values, 0), vectors.T @ (basis.T @ resid)
        coef = ratio * score / (1 + signal)
        left = np.maximum(total - coef @ score, 0)
        gain = (cost(total) - cost(left) - np.log1p(signal).sum(axis=1)) / 2
        if gain.max() > best[0]:
            best = float(gain.max()), basis @ (vectors @ coef[gain.argmax()])
    return best


def _columns(fit: Estimate) -> dict[str, Floats]:
    """Those that could be given a field, the one with most regions first."""
    schema, blocks, labels = fit.design.schema, fit.problem.blocks, fit.layout.labels
    found, absent = {}, fit.predictor.absent
    if "Intercept" in schema.global_columns and "Intercept" not in schema.varying_columns:
        found["Intercept"] = np.ones(fit.nobs)
    for b in sorted(schema.maps, key=lambda b: -labels[b].max()):
        if blocks[b].kind.is_single_map:
            found |= dict(zip(schema.effects[b].columns, blocks[b].x.T, strict=True))
    return dict([item for item in found.items() if item[0] not in absent][:_MOST_COLUMNS])


def _without_tiny(fit: Estimate) -> tuple[Partition, np.ndarray, Floats]:
    """The partition once tiny regions join large ones, the rows that move, and what each row's fit
    loses by it."""
    partition, moved, lost = fit.outcome.partition, np.zeros(fit.nobs, np.bool_), np.zeros(fit.nobs)
    labels, pinned = [], []
    for b, block in enumerate(fit.problem.blocks):
        values = fit.predictor.values[b]
        host = _hosts(block, partition.labels[b], values)
        moved |= host[block.node] != block.node
        lost += np.einsum("ik,ik->i", block.x, (values - values[host])[block.node])
        labels.append(np.unique(partition.labels[b][host], return_inverse=True)[1].astype(np.int32))
        pinned.append(partition.pinned[b][host])
    return Partition(tuple(labels), tuple(pinned), partition.knots), moved, lost


def _at_borders(fit: Estimate) -> np.ndarray:
    """The rows beside a border between large regions, on any map. A tiny region there may only make
    up for a site that is on the wrong side in another column."""
    beside = np.zeros(fit.nobs, np.bool_)
    for block, own in zip(fit.problem.blocks, fit.layout.labels, strict=True):
        if block.kind.is_single_map:
            large, edges = ~_is_tiny(block, own)[own], block.graph.edges
            cut = large[edges].all(axis=1) & (own[edges[:, 0]] != own[edges[:, 1]])
            near = np.zeros(len(own), np.bool_)
            near[edges[cut]] = True
            near[edges[near[edges].any(axis=1)]] = True
            beside |= near[block.node]
    return beside


def _is_tiny(block: Block, labels: Ints) -> np.ndarray:
    return np.bincount(labels[block.node], minlength=labels.max() + 1) <= _TINY * block.x.shape[1]


def _hosts(block: Block, labels: Ints, values: Floats) -> np.ndarray:
    """For each node, itself; or in a tiny region of a map, a node of the large one that is nearest
    in value. So a stray piece of a true region, which the graph cut off, is not taken for wild."""
    host, first = np.arange(len(labels)), np.unique(labels, return_index=True)[1]
    tiny = _is_tiny(block, labels)
    if block.kind.is_single_map and tiny.any() and not tiny.all():
        effects, large = values * np.sqrt(np.mean(block.x**2, axis=0)), first[~tiny]
        host[tiny[labels]] = large[KDTree(effects[large]).query(effects[tiny[labels]])[1]]
    return host


def _huber(z: Floats) -> Floats:
    """Weights under which no row's square counts for more than at Huber's limit."""
    return (_HUBER / np.maximum(np.abs(z), _HUBER)) ** 2
