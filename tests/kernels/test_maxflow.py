"""Minimum cuts against brute force and networkx."""

import itertools

import networkx as nx
import numpy as np
import pytest

from spfuse._core.topology import Topology
from spfuse._kernels.maxflow import flow_workspace, min_cut


def network(rng, n, density):
    edges = np.argwhere(np.triu(rng.random((n, n)) < density, 1))
    arcs = Topology(n, np.ascontiguousarray(edges, np.int32), np.ones(len(edges))).arcs
    tail = np.repeat(np.arange(n), np.diff(arcs.start))
    return arcs, tail, rng.integers(0, 4, len(tail)) * 1.0, rng.integers(-4, 5, n) * 1.0


def cost(side, arcs, tail, capacity, terminal):
    crossing = capacity[side[tail] & ~side[arcs.head]].sum()
    return crossing + terminal[~side].clip(0).sum() + (-terminal[side]).clip(0).sum()


def test_finds_the_smallest_source_side_among_the_listed_nodes():
    rng = np.random.default_rng(0)
    work = flow_workspace(8)
    for _ in range(150):
        arcs, tail, capacity, terminal = network(rng, 8, 0.5)
        listed = rng.random(8) < 0.8
        capacity *= listed[tail] & listed[arcs.head]
        side, left = np.zeros(8, bool), terminal.copy()
        nodes = rng.permutation(np.flatnonzero(listed)).astype(np.int32)
        min_cut(nodes, *arcs[:3], capacity.copy(), left, work, side)
        sides = [np.array(s) & listed for s in itertools.product([False, True], repeat=8)]
        best = min(sides, key=lambda s: (cost(s, arcs, tail, capacity, terminal), s.sum()))
        assert (side == best).all()
        assert (left == terminal)[~listed].all()
        assert (left <= terminal.clip(0)).all()  # cut pursuit's dual point relies on this


@pytest.mark.parametrize("seed", range(10))
def test_reused_flow_matches_networkx(seed):
    rng = np.random.default_rng(seed)
    n = 150
    arcs, tail, capacity, terminal = network(rng, n, 0.03)
    residual, left = capacity.copy(), terminal.copy()
    side, work = np.zeros(n, bool), flow_workspace(n)
    for _ in range(3):
        change = rng.normal(size=n)
        terminal += change
        left += change
        min_cut(np.arange(n, dtype=np.int32), *arcs[:3], residual, left, work, side)
        peer = nx.DiGraph()
        peer.add_weighted_edges_from(zip(tail, arcs.head, capacity, strict=True))
        peer.add_weighted_edges_from(
            (-1, u, t) if t > 0 else (u, -2, -t) for u, t in enumerate(terminal)
        )
        expected = nx.maximum_flow_value(peer, -1, -2, capacity="weight")
        assert cost(side, arcs, tail, capacity, terminal) == pytest.approx(expected)
