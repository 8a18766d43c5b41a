"""Search a whole problem: its maps, and in turn with them the knots of its trends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spfuse._core.families import Family
from spfuse._core.noise.base import Noise
from spfuse._core.problem import Block, Partition, Problem, Trend, alternate
from spfuse._linalg.irls import Response
from spfuse._linalg.splines import spline_basis
from spfuse._methods.search.borders import move_borders
from spfuse._methods.search.driver import Settings, Trial, tiled
from spfuse._methods.search.knots import choose_knots
from spfuse._methods.search.scaling import is_optional, prepare, region_penalty
from spfuse._methods.search.selection import Selection, select_blocks
from spfuse._methods.search.state import State
from spfuse._util.arrays import Floats, Ints

_MOST_TURNS = 4
# Up to this many knots are refitted with the regions; more are held fixed meanwhile, for speed.
_MOST_JOINT_KNOTS = 12


@dataclass(frozen=True, eq=False)
class BestPartition:
    """The best partition found."""

    partition: Partition
    score: float
    family: Family  # with the dispersion that the search allowed for
    converged: bool  # whether the last rounds found nothing of note
    trials: tuple[Trial, ...]
    parts: tuple[Floats, ...]  # what each block, then each trend, adds to each row's fit
    noise: Noise  # as the search allowed for it


def find_regions(problem: Problem, settings: Settings) -> BestPartition:
    """Search for the partition of least score.

    Centred maps leave each period's level to the time effects. So they are found first, with those
    levels free, and the time effects then on what the maps leave.
    """
    centred = [block for block in problem.blocks if block.centred]
    if not centred:
        return _with_jumps(problem, settings)
    terms: list[Block | Trend] = [*problem.blocks, *problem.trends]
    late = [any(_follows(term.node, _period(block)) for block in centred) for term in terms]
    first = _with_jumps(_only(problem, [not flag for flag in late]), settings)

    offset = problem.offset.copy()
    early = [term for term, flag in zip(terms, late, strict=True) if not flag]
    for term, part in zip(early, first.parts, strict=True):
        offset += part
        if isinstance(term, Block) and term.centred:
            offset -= term.period_means(part, problem.weights)
    second = _with_jumps(replace(_only(problem, late), offset=offset), settings)

    def woven(pick: Callable[[BestPartition], tuple], flags: list[bool]) -> tuple:
        sources = iter(pick(first)), iter(pick(second))
        return tuple(next(sources[flag]) for flag in flags)

    of_blocks, of_trends = late[: len(problem.blocks)], late[len(problem.blocks) :]
    partition = Partition(
        woven(lambda found: found.partition.labels, of_blocks),
        woven(lambda found: found.partition.pinned, of_blocks),
        woven(lambda found: found.partition.knots, of_trends),
    )
    converged = first.converged and second.converged
    parts = woven(lambda found: found.parts, late)
    trials = first.trials + second.trials
    return replace(first, partition=partition, converged=converged, trials=trials, parts=parts)


def _with_jumps(problem: Problem, settings: Settings) -> BestPartition:
    """Close knots can mimic a jump. Where steps share a trend's times, offer each jump to them."""
    best = _multistart_rho(problem, settings)
    problem = replace(problem, noise=best.noise)
    for t, trend in enumerate(problem.trends):
        if not any(b.has_baseline and np.array_equal(b.node, trend.node) for b in problem.blocks):
            continue
        for at in best.partition.knots[t]:
            knots = list(best.partition.knots)
            close = knots[t][(knots[t] >= at) & (knots[t] <= at + 2 * trend.order)]
            if len(close) < 2:
                continue
            starts = [np.setdiff1d(knots[t], gone) for gone in (close[:-1], close)]
            for start in starts:
                knots[t] = start
                other = _maps_and_knots(problem, settings, knots)
                if other.score < best.score + 1e-4:  # a tie goes to the steps
                    best = replace(other, trials=best.trials + other.trials)
    return best


def _multistart_rho(problem: Problem, settings: Settings) -> BestPartition:
    """With spatial errors, start once from the problem's rho and once from the constant fit's.

    From below, false regions can keep rho low. From above, a large rho can absorb a true border.
    """
    below = _maps_and_knots(problem, settings)
    if problem.noise.is_independent:
        return below
    constant = _maps_and_knots(problem, replace(settings, max_rounds=0))
    above = _maps_and_knots(replace(problem, noise=constant.noise), settings)
    return replace(min(below, above, key=lambda f: f.score), trials=below.trials + above.trials)


def _maps_and_knots(
    problem: Problem, settings: Settings, first: list[Ints] | None = None
) -> BestPartition:
    """Choose maps, then knots and the noise's spread given the maps, until those stay put."""
    if not problem.family.is_linear:
        problem = replace(problem, family=_first_family(problem, settings))
    knots = list(first or [np.zeros(0, np.int32) for _ in problem.trends])
    curves = [np.zeros(len(problem.y)) for _ in problem.trends]
    cost = region_penalty(1, len(problem.y)) + settings.boundary
    trials: list[Trial] = []
    chosen: Selection | None = None
    # With trends, a first turn only takes the polynomials out, with every map constant.
    warming = bool(problem.trends and not first)

    def search(used: Problem) -> Selection:
        nonlocal chosen, curves
        joint, spans = _with_splines(used, knots, curves)
        rounds = 0 if warming else settings.max_rounds
        chosen = select_blocks(joint, replace(settings, max_rounds=rounds), chosen)
        trials.extend(chosen.searched.trials)
        state = chosen.searched.state
        curves = [c + state.contribution(span) for c, span in zip(curves, spans, strict=True)]
        return chosen

    def update(used: Problem, found: Selection) -> Problem | None:
        nonlocal warming
        state, space = found.searched.state, found.searched.state.space
        eta = space.unit * (space.response.offset + state.fit)
        y = space.unit * space.response.y
        family = used.family.estimated(used.y, eta, used.weights, state.df)
        moved = not _alike(family, used.family, eta)
        for t, trend in enumerate(used.trends):
            df = state.df + (len(knots[t]) if len(knots[t]) <= _MOST_JOINT_KNOTS else 0)
            rest = Response(used.family, y, used.weights, eta - curves[t])
            new, curve = choose_knots(trend, rest, df, space.dispersion, cost)
            moved |= not np.array_equal(new, knots[t])
            knots[t], curves[t], eta = new, curve[trend.node], rest.offset + curve[trend.node]
        if warming:
            warming = False
            return used
        noise = used.noise.estimated(y - eta).rounded()
        moved |= not noise.is_near(used.noise, 0.1)
        return replace(used, family=family, noise=noise) if moved else None

    chosen = alternate(problem, search, update, _MOST_TURNS + warming)[1]
    state = chosen.searched.state
    labels, zero, parts = [], [], []
    maps = dict(zip(chosen.blocks, state.space.maps, strict=True))
    for b, block in enumerate(problem.blocks):
        each = maps.get(b)
        label = chosen.labels.get(b, np.zeros(block.graph.n_nodes, np.int32))
        labels.append(np.unique(label, return_inverse=True)[1].astype(np.int32))
        zero.append((label == 0) & (each is None or each.has_pinned))
        parts.append(state.contribution(slice(0) if each is None else state.space.slots(each)))
    return BestPartition(
        Partition(tuple(labels), tuple(zero), tuple(knots)),
        chosen.score + cost * sum(map(len, knots)),
        state.space.response.family,
        chosen.searched.converged,
        tuple(trials),
        (*parts, *curves),
        state.space.noise,
    )


def _first_family(problem: Problem, settings: Settings) -> Family:
    """The spread about a fit on small tiles, in which little of any real change is left."""
    times = tuple(t.on_chain() for t in problem.trends)
    blocks = [b for b in problem.blocks if not (settings.select and is_optional(b))]
    space = prepare(replace(problem, blocks=(*blocks, *times), trends=()), 1.0, 1).shared()
    state = State(space, [tiled(space, each, 0.0, settings.rng) for each in space.maps])

    def spread(fit: State) -> Family:
        eta = space.response.offset + fit.fit
        return problem.family.estimated(problem.y, eta, problem.weights, fit.df)

    # Tiles that straddle a border would pass its contrast off as spread, so let them leave it.
    for _ in range(2):
        state = move_borders(state, spread(state).dispersion / space.dispersion)
    return spread(state)


def _alike(one: Family, other: Family, eta: Floats) -> bool:
    """Whether two estimates of a family's spread differ by too little to search again."""
    a, b = (f.dispersion * f.variance(f.mean(eta)).sum() for f in (one, other))
    return bool(abs(a - b) <= 0.05 * b)


def _with_splines(
    problem: Problem, knots: list[Ints], curves: list[Floats]
) -> tuple[Problem, list[slice]]:
    """The problem with each trend as an offset and global columns, and where those columns are."""
    z, spans = problem.z, []
    for trend, own in zip(problem.trends, knots, strict=True):
        free = own if len(own) <= _MOST_JOINT_KNOTS else own[:0]
        basis = np.linalg.qr(spline_basis(trend.position, trend.order, free))[0]
        spans.append(slice(z.shape[1], z.shape[1] + basis.shape[1]))
        z = np.hstack([z, basis[trend.node]])
    return replace(problem, z=z, offset=problem.offset + sum(curves), trends=()), spans


def _only(problem: Problem, kept: list[bool]) -> Problem:
    """The problem with some of its blocks and trends, flagged in that order."""
    flags = iter(kept)
    blocks = tuple(block for block in problem.blocks if next(flags))
    return replace(problem, blocks=blocks, trends=tuple(t for t in problem.trends if next(flags)))


def _period(block: Block) -> Ints:
    assert block.period is not None
    return block.period[block.node]


def _follows(node: Ints, period: Ints) -> bool:
    """Whether all the rows of each period are on one node."""
    node_of = np.zeros(period.max() + 1, np.int32)
    node_of[period] = node
    return bool((node_of[period] == node).all())
