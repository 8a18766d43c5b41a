"""The Graph type, conversions, IDs and files."""

import pickle
import subprocess
import sys
import warnings

import libpysal.graph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spfuse._errors import InputError, SpfuseWarning
from spfuse._graph.convert import as_graph
from spfuse._graph.graph import Graph
from spfuse._graph.ids import match_ids


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=30))
def test_structure_agrees_with_networkx(pairs):
    graph = Graph.from_edges(pairs, ids=range(12))
    expected = nx.empty_graph(12)
    expected.add_edges_from((a, b) for a, b in pairs if a != b)
    assert graph.n_edges == expected.number_of_edges()
    assert graph.n_components == nx.number_connected_components(expected)
    assert set(graph.islands) == set(nx.isolates(expected))
    assert list(graph.neighbors(3)) == sorted(expected[3])
    component = graph.components
    assert set(component.index[component == component[3]]) == {3} | nx.descendants(expected, 3)
    np.testing.assert_array_equal(graph.to_sparse().toarray(), nx.to_numpy_array(expected))
    assert as_graph(expected) == as_graph(graph.to_sparse()) == graph


def test_repr_counts_components_and_islands():
    graph = Graph.from_edges([("A", "B"), ("C", "D"), ("B", "A")], ids=list("ABCDE"))
    assert repr(graph) == "<Graph: 5 nodes, 2 edges, 3 components, 1 island>"


def test_lattice_and_chain():
    grid = nx.relabel_nodes(nx.grid_2d_graph(3, 4), lambda cell: 4 * cell[0] + cell[1])
    assert Graph.lattice(3, 4) == as_graph(grid)
    assert Graph.lattice(1, 5) == Graph.chain(5) == as_graph(nx.path_graph(5))
    assert list(Graph.chain(["c", "a", "b"]).neighbors("a")) == ["c", "b"]
    assert Graph.lattice(1, 1) == Graph.chain(1)


def test_equality_ignores_order_but_not_weights():
    graph = Graph.from_edges([("a", "b", 2), ("b", "c", 1)])
    same = Graph.from_edges([("c", "b"), ("b", "a")], ids=list("cab"), weights=[1, 2])
    assert graph == same == pickle.loads(pickle.dumps(graph))
    assert graph == as_graph(graph.edges) == as_graph(graph.to_networkx())
    assert hash(graph) == hash(same)
    assert graph != Graph.chain(list("abc"))
    assert Graph.chain(3) != Graph.chain(list("abc"))


def test_nothing_outside_can_change_a_graph():
    ids, weights = np.array([5, 6]), np.array([2.0])
    graph = Graph.from_edges([(5, 6)], ids, weights)
    ids[0] = weights[0] = 9
    edges = graph.edges
    edges.iloc[0] = 0
    graph.ids.name = "changed"
    assert graph.edges.to_numpy().tolist() == [[5, 6, 2]]
    assert graph.ids.name is None
    with pytest.raises(AttributeError):
        graph.n_nodes = 3


def test_tuples_and_mixed_types_are_ids():
    graph = as_graph(nx.grid_2d_graph(2, 2))
    assert list(graph.neighbors((0, 0))) == [(0, 1), (1, 0)]
    assert as_graph(graph.edges) == graph
    assert list(Graph.from_edges([(1, "a"), ("a", 2)]).neighbors("a")) == [1, 2]


def test_weight_rules():
    assert Graph.from_edges([(0, 1, 3), (1, 0, 3)]).edges.weight.tolist() == [3]
    assert list(Graph.from_edges([(0, 1, 0), (1, 2, 1)]).islands) == [0]
    with pytest.warns(SpfuseWarning, match="take their mean"):
        assert Graph.from_edges([(0, 1, 1), (1, 0, 3)]).edges.weight.tolist() == [2]


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("transform", ["O", "R"])
def test_libpysal_weights_give_the_plain_graph(transform):
    w = libpysal.weights.W({"b": ["a", "c"], "a": ["b"], "c": ["b", "a"], "z": []})
    expected = Graph.from_edges([("a", "b"), ("b", "c"), ("a", "c")], ids=list("abcz"))
    assert as_graph(libpysal.graph.Graph.from_W(w).transform(transform)) == expected
    w.transform = transform
    before = w.sparse.toarray()
    assert as_graph(w) == expected
    np.testing.assert_array_equal(w.sparse.toarray(), before)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph([(0, 1)]), "from_edges"),
        (lambda: Graph.from_edges([]), "at least one node"),
        (lambda: Graph.from_edges([0, 1]), "pair of IDs"),
        (lambda: Graph.from_edges(np.eye(4)), "4 columns"),
        (lambda: Graph.from_edges([(0, 1), (1, None)]), "missing"),
        (lambda: Graph.from_edges([(0, 7)], ids=[0, 1]), "lacks 1 .*7"),
        (lambda: Graph.from_edges([(0, 1)], ids=[0, 1, 1]), "repeat: 1"),
        (lambda: Graph.from_edges([("a", "b", -1)]), r"\('a', 'b'\) has -1"),
        (lambda: Graph.from_edges([(0, 1, np.nan)]), "finite"),
        (lambda: Graph.from_edges([(0, 1, "heavy")]), "numbers"),
        (lambda: Graph.from_edges([(0, 1)], weights=[1, 2]), "2 weights for 1"),
        (lambda: Graph.lattice(0, 3), "rows must"),
        (lambda: Graph.chain(2.5), "whole number"),
        (lambda: Graph.chain(3).neighbors(9), "lacks"),
        (lambda: as_graph(sparse.eye(2, 3)), "square"),
        (lambda: as_graph("map.gal"), "Graph.read"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_optional_libraries_stay_unimported():
    code = (
        "import sys; from spfuse._graph.convert import Graph, as_graph;"
        "as_graph(Graph.delaunay([[0, 0], [0, 1], [1, 0], [2, 2]]).edges);"
        "print({'networkx', 'libpysal', 'geopandas', 'shapely', 'pyproj'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


FORMS = [["01001", "01003"], [1001, 1003], [1001.0, 1003.0], ["1001", "1003"], ["1001.0", "1003.0"]]


@pytest.mark.parametrize("ours", FORMS)
@pytest.mark.parametrize("theirs", FORMS)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_ids_match_across_forms(ours, theirs, dtype):
    values = pd.Series([ours[1], ours[0], ours[1]], dtype=dtype)
    position, note = match_ids(values, pd.Index(theirs), "column 'fips'")
    assert position.tolist() == [1, 0, 1]
    assert position.dtype == np.int32
    assert (note is None) == (ours == theirs)


@pytest.mark.parametrize(
    ("values", "ids", "message"),
    [
        ([1001], ["01001", "1001"], "1001 in .*'01001', '1001'"),
        (["01001", "1001"], [1001], "'01001', '1001' in .* 1001"),
        ([1001.5], ["01001"], "1001.5.*'01001'"),
        (range(10), [0], "1, 2, 3, 4, 5 and 4 more"),
    ],
)
def test_ids_that_do_not_match(values, ids, message):
    with pytest.raises(InputError, match=message):
        match_ids(values, pd.Index(ids), "column 'fips'")


GAL = "01 1\n02\n02 2\n01 10\n10 1\n02\n"
GWT = "01 02 1\n02 01 1\n02 10 1.0\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gal", "3\n" + GAL),
        ("a.GAL", "0 3 counties FIPS\r\n" + GAL),
        ("a.gwt", "3\n" + GWT),
        ("a.gwt", "0 3 counties FIPS\n" + GWT),
        ("a.csv", '\ufeff"a","b"\n"01","02"\n"02","10"\n'),
        ("a.csv", "01,02\n02, 10\n\n"),
        ("a.csv", "from,to,weight\n01,02,1\n10,02,1\n"),
    ],
)
def test_files_keep_leading_zeros(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    assert Graph.read(tmp_path / name) == Graph.chain(["01", "02", "10"])


@pytest.mark.parametrize("blank", ["", "\n"])
def test_gal_islands_and_integer_ids(tmp_path, blank):
    (tmp_path / "a.gal").write_text(f"3\n7 0\n{blank}1 1\n2\n2 1\n1\n")
    assert Graph.read(tmp_path / "a.gal") == Graph.from_edges([(1, 2)], ids=[7, 1, 2])


def test_a_first_line_that_could_be_an_edge_is_not_dropped_in_silence(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Ayr,Troon\nBath,Wells\n")
    with pytest.warns(SpfuseWarning, match="'Ayr,Troon', was read as a header"):
        assert Graph.read(path).n_edges == 1
    path.write_text("from,to\nAyr,Troon\nBath,Wells\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Graph.read(path).n_edges == 2


def test_gwt_warns_of_islands_it_cannot_name(tmp_path):
    (tmp_path / "a.gwt").write_text("4\n" + GWT)
    with pytest.warns(SpfuseWarning, match="only 3"):
        Graph.read(tmp_path / "a.gwt")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gal", b"", "empty"),
        ("a.gal", b"three\n", "Line 1 .* header"),
        ("a.gal", b"2\n1 2\n2\n", "Line 3 .* 2 neighbours of 1"),
        ("a.gal", b"2\n1 1\n", "Line 3"),
        ("a.gal", b"2\n1 0\n", "promises 2"),
        ("a.gal", b"1\n1 1\nx\n", "lacks .*'x'"),
        ("a.gwt", b"2\n1 2 far\n", "Line 2"),
        ("a.csv", b"a:b\n1:2\n", "two ID columns"),
        ("a.csv", b"a,b\n1,\n", "Line 2"),
        ("a.csv", b"\xff\xfe", "empty"),
        ("a.doc", b"1", "must end in"),
    ],
)
def test_malformed_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        Graph.read(tmp_path / name)
