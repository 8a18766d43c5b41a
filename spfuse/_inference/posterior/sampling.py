"""Run the chains, and put their draws together."""

from __future__ import annotations

import numpy as np

from spfuse._errors import InputError
from spfuse._inference.bootstrap.resample import stream
from spfuse._inference.estimate.record import Estimate
from spfuse._inference.posterior.chain import Chain
from spfuse._inference.posterior.draws import Arrays, Draws, Recorder, joined
from spfuse._inference.posterior.prior import Prior
from spfuse._inference.posterior.starts import Start, starts
from spfuse._inference.posterior.working import WorkingModel
from spfuse._util.arrays import Ints
from spfuse._util.options import whole_number
from spfuse._util.parallel import Workers, run_here
from spfuse._util.run import Run

_KEY = 0x9057  # sets the chains' streams apart from the bootstrap's
_FEWEST_KEPT, _MOST_VALUES = 1000, 1_000_000  # draws, and beyond those, draws times nodes
_FEWEST_PER_CHAIN = 4
_WARMUP = 15  # iterations, beside a sixth of those that follow


def sample(fit: Estimate, draws: int, chains: int, run: Run) -> Draws:
    """About ``draws`` in all."""
    chains = whole_number(chains, "chains")
    draws = whole_number(draws, "draws", _FEWEST_PER_CHAIN * chains)
    if fit.shrunken:
        raise InputError(
            "A shrunken estimate has no posterior or intervals. Fit with the default method, "
            "whose regions the chains start from, or call refit() first."
        )
    if fit.family.code is None:
        raise InputError(f"The sampler has no kernel for the {fit.family.name} family.")
    run.progress.stage("Weighing borders")
    prior, firsts = run_here(_prepared, [(fit,)], 1)[0]

    nodes = max((len(own.cell) for own in prior.blocks), default=1)
    thin = -(-draws // max(_FEWEST_KEPT, _MOST_VALUES // nodes))
    kept = max(-(-draws // (chains * thin)), _FEWEST_PER_CHAIN)
    counts = np.diff(np.round(np.cumsum([0, *(one.chance for one in firsts)]) * kept)).astype(int)
    tasks = [
        (prior, firsts[s], count, thin, stream(run.seed, _KEY, c, s))
        for c in range(chains)
        for s, count in enumerate(counts.tolist())
        if count
    ]
    run.progress.stage("Sampling", len(tasks))
    parts, cuts = [], [np.zeros(len(own.graph.edges)) for own in prior.blocks]
    for arrays, own in run.progress.counted(Workers(run.n_jobs, (prior, firsts)).each(_run, tasks)):
        parts.append(arrays)
        cuts = [total + one for total, one in zip(cuts, own, strict=True)]

    # Within a chain, each start's draws are spread evenly among the others'.
    order = np.argsort(
        np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in counts]), kind="stable"
    )
    arrays = joined(parts, (kept * np.arange(chains)[:, None] + order).ravel())
    at, spread = firsts[0].variances, np.ones(1)
    if len(at.spread):
        spread = np.exp(prior.model.basis.modes[:, : len(at.spread)] @ at.spread / 2)
    start = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[order]
    return Draws(prior, arrays, chains, start, [one / (chains * kept) for one in cuts], spread)


def _prepared(fit: Estimate) -> tuple[Prior, list[Start]]:
    model, search, firsts = starts(fit)
    return Prior(fit, model, search, firsts), firsts


def _run(
    prior: Prior, start: Start, count: int, thin: int, rng: np.random.Generator
) -> tuple[Arrays, list[Ints]]:
    working, recorder = WorkingModel(prior, start), Recorder(prior)
    chain = Chain(working, start, rng)
    for _ in range(_WARMUP + count * thin // 6):
        chain.step(adapts=True)
    for _ in range(count):
        for _ in range(thin):
            chain.step(adapts=False)
        recorder.add(chain)
    return recorder.arrays(working.spans), recorder.cuts
