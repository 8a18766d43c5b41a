"""Renumbering a large problem must not change what it means."""

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._core.problem import Block, Kind, Partition, Problem
from spfuse._core.topology import Topology
from spfuse._methods.search import locality
from spfuse._methods.search.scaling import prepare
from spfuse._methods.search.state import State


@pytest.fixture(autouse=True)
def every_graph_is_large(monkeypatch):
    monkeypatch.setattr(locality, "_FEWEST_NODES", 1)


def test_a_partition_scores_the_same_in_either_order():
    rng = np.random.default_rng(0)
    lattice = sf.Graph.lattice(15, 15)._topology
    graph = Topology(225, lattice.edges, rng.uniform(0.5, 2, len(lattice.edges)))
    node, period = (rng.integers(0, k, 900).astype(np.int32) for k in (225, 6))
    blocks = (
        Block(np.ones((900, 1)), node, graph),
        Block(rng.normal(size=(900, 2)), node, graph),
        Block(
            np.ones((900, 1)),
            period,
            Topology.chain(6),
            pinned=np.zeros(1, np.int32),
            kind=Kind.STEPS,
        ),
    )
    y, offset = rng.normal(size=(2, 900))
    problem = Problem(y, rng.uniform(0.5, 2, 900), offset, rng.normal(size=(900, 1)), blocks)
    compact = locality.renumbered(problem)
    assert not np.array_equal(compact.problem.y, y)

    labels = [b.graph.regions(rng.integers(0, 2, b.graph.n_nodes)) for b in compact.problem.blocks]
    restored = compact.restore(Partition(tuple(labels), tuple(label == 0 for label in labels)))
    new = State(prepare(compact.problem, 1.0, 1), labels)
    old = State(prepare(problem, 1.0, 1), restored.labels)
    assert new.score == pytest.approx(old.score, rel=1e-7)


def test_a_chain_keeps_its_order():
    block = Block(np.ones((200, 1)), np.arange(200, dtype=np.int32), Topology.chain(200))
    problem = Problem(np.arange(200.0), np.ones(200), np.zeros(200), np.zeros((200, 0)), (block,))
    assert locality.renumbered(problem).problem is problem


@pytest.mark.parametrize(
    "terms", ["local(1 + x) + steps(t)", "local(1, per=t) + x", "local(1 + levels(g)) + x"]
)
def test_clear_regions_are_the_same_with_and_without(terms, monkeypatch):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"site": np.arange(144).repeat(8), "t": np.tile([0, 1, 2, 3], 288)})
    d["x"], d["g"] = rng.normal(size=len(d)), np.tile(list("aaaabbbb"), 144)
    d["y"] = 3.0 * (d.site % 12 > 4) + d.x + 0.1 * rng.normal(size=len(d))
    model = sf.fuse(f"y ~ {terms}", d, site="site", graph=sf.Graph.lattice(12, 12))
    renumbered = model.fit()
    monkeypatch.setattr(locality, "_FEWEST_NODES", 10**9)
    plain = model.fit()
    assert plain.regions.nunique().max() > 1
    pd.testing.assert_frame_equal(renumbered.regions, plain.regions)
    pd.testing.assert_series_equal(renumbered.params, plain.params)
