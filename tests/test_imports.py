"""The package's imports, those for type checking and inside functions included."""

import networkx as nx
import pytest

# A result's own save() and report() hand it to the layers above, when they are called.
UPWARD = [("spfuse._results.outputs", f"spfuse.{m}") for m in ("_report.page", "_storage.files")]


def test_no_imports_go_in_a_circle():
    found = pytest.importorskip("grimp").build_graph("spfuse", cache_dir=None)
    pairs = [(m, i) for m in found.modules for i in found.find_modules_directly_imported_by(m)]
    graph = nx.DiGraph(pair for pair in pairs if pair not in UPWARD)
    assert len(graph) > 200
    assert [c for c in nx.strongly_connected_components(graph) if len(c) > 1] == []
