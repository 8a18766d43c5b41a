"""Graph files: round trips, libpysal's readers, files as people save them, and malformed ones."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spfuse import Graph, InputError, SpfuseWarning

IDS = ["01", "02", "10", "99"]
PLAIN = Graph.from_edges([("01", "02"), ("02", "10")], ids=IDS)
WEIGHTED = Graph.from_edges([("01", "02", 0.5), ("02", "10", 1 / 3)], ids=IDS)
EDGES = "from,to,weight\nÅre,Évry,0.5\nÉvry,San José,2\n"
VALID = {
    ".gal": "0 3 a id\n1 1\n2\n2 2\n1 3\n3 1\n2\n",
    ".gwt": "3\n1 2 0.5\n2 3 1\n",
    ".csv": "from,to,weight\n1,2,0.5\n2,3,1\n",
}
PIECES = [*"0123456789,;.\t\r\n\"' -=\0²٣\ufeff", "nan", "1e999", "9" * 5000, "from", "weight"]


@pytest.mark.parametrize(
    ("graph", "suffix"), [(PLAIN, "gal"), (WEIGHTED, "gwt"), (WEIGHTED, "csv"), (PLAIN, "csv")]
)
def test_round_trips_keep_islands_weights_and_leading_zeros(tmp_path, graph, suffix):
    graph.write(tmp_path / f"a.{suffix}")
    assert Graph.read(tmp_path / f"a.{suffix}") == graph


@pytest.mark.parametrize(("graph", "suffix"), [(PLAIN, "gal"), (WEIGHTED, "gwt")])
def test_libpysal_reads_our_files_and_we_read_its(tmp_path, graph, suffix):
    io = pytest.importorskip("libpysal.io")
    graph.write(tmp_path / f"ours.{suffix}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the island, and that no .dbf is beside the file
        theirs = io.open(str(tmp_path / f"ours.{suffix}")).read()
    matrix, order = theirs.full()
    at = [list(order).index(node) for node in IDS]
    np.testing.assert_array_equal(matrix[np.ix_(at, at)], graph.to_sparse().toarray())
    file = io.open(str(tmp_path / f"theirs.{suffix}"), "w")
    file.write(theirs)
    file.close()
    back = Graph.read(tmp_path / f"theirs.{suffix}")
    assert list(back.ids) == IDS
    np.testing.assert_allclose(back.to_sparse().toarray(), graph.to_sparse().toarray(), atol=1e-6)


def test_what_a_format_loses_is_said(tmp_path):
    with pytest.warns(SpfuseWarning, match="no weights"):
        WEIGHTED.write(tmp_path / "a.gal")
    with pytest.warns(SpfuseWarning, match="'1' will be read as 1"):
        Graph.chain(["1", "2"]).write(tmp_path / "a.csv")
    with pytest.raises(InputError, match="New York"):
        Graph.chain(["New York", "Ohio"]).write(tmp_path / "a.gwt")
    with pytest.raises(InputError, match="written alike"):
        Graph.chain([1, "1"]).write(tmp_path / "a.gwt")


def test_awkward_ids_stay_text_and_come_back(tmp_path):
    graph = Graph.chain(["=1+1", "'=x", "a;b", 'say "hi", you', "-5", "from", "to"])
    graph.write(tmp_path / "a.csv")
    assert "\n'=1+1," in (tmp_path / "a.csv").read_text()
    assert Graph.read(tmp_path / "a.csv") == graph


@pytest.mark.parametrize(
    "content",
    [
        EDGES.encode("utf-8-sig"),
        EDGES.encode("utf-16"),
        EDGES.replace("É", "E\u0301", 1).encode(),
        EDGES.replace("\n", "\r\n").encode(),
        EDGES.replace("\n", "\r").encode(),
        EDGES.replace(",", "\t").encode(),
        EDGES.replace(",", ";").replace(".", ",").encode(),
        ("sep=;\n" + EDGES.replace(",", ";")).encode(),
        ("Neighbours,,\n,,\n" + EDGES + ",,\n").encode(),
        ",from,to,weight\n0,Åre,Évry,0.5\n1,Évry,San José,2\n".encode(),
        "weight,from,to\n0.5,Åre,Évry\n2,Évry,San José\n".encode(),
        gzip.compress(EDGES.encode(), mtime=0),
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    expected = Graph.from_edges([("Åre", "Évry", 0.5), ("Évry", "San José", 2)])
    assert Graph.read(tmp_path / "a.csv") == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gal", "1000000000\n1 0\n", "1,000,000,000, over the limit"),
        ("a.gwt", "0 1000000000 a id\n1 2 1\n", "1,000,000,000, over the limit"),
        ("a.csv", "from;to;weight\n1;2;1,250\n", "decimals or thousands"),
        ("a.csv", "id,from,to\n1,2,3\n", "two ID columns and then"),
    ],
)
def test_refusals(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Graph.read(tmp_path / name)


def test_a_missing_file_is_our_error(tmp_path):
    with pytest.raises(InputError, match=r"none\.gal"):
        Graph.read(tmp_path / "none.gal")


@st.composite
def damaged(draw):
    suffix = draw(st.sampled_from(sorted(VALID)))
    text = VALID[suffix]
    for _ in range(draw(st.integers(1, 5))):
        start = draw(st.integers(0, len(text)))
        inserted = "".join(draw(st.lists(st.sampled_from(PIECES), max_size=3)))
        text = text[:start] + inserted + text[start + draw(st.integers(0, 12)) :]
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))
    return suffix, draw(st.sampled_from([content] * 4 + [draw(st.binary(max_size=30))]))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(damaged())
def test_malformed_files_give_a_sound_graph_or_our_error(tmp_path_factory, file):
    path = tmp_path_factory.getbasetemp() / f"damaged{file[0]}"
    path.write_bytes(file[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpfuseWarning)
        try:
            graph = Graph.read(path)
        except InputError as error:
            assert path.name in str(error)
        else:
            assert graph.ids.is_unique
            assert np.isfinite(graph.edges["weight"]).all()
