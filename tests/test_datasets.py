"""The bundled data sets."""

import pandas as pd
import pytest

from spfuse import datasets
from spfuse._errors import InputError
from spfuse._graph.graph import Graph


@pytest.mark.parametrize(
    ("name", "site", "rows", "components"),
    [
        ("us_turnout", "fips", 3107, 6),
        ("lucas_houses", None, 25357, 1),
        ("nc_sids", "county", 100, 1),
        ("us_income", "state", 48 * 81, 1),
    ],
)
def test_each_set_is_complete_and_described(name, site, rows, components):
    found = datasets.load(name)
    assert name in datasets.names()
    assert len(found.data.dropna()) == rows
    assert set(found.data[site] if site else found.data.index) == set(found.graph.ids)
    assert found.graph.n_components == components
    assert all(word in found.description for word in [*found.data.columns, "Source:"])


@pytest.mark.parametrize("file", ["us_turnout.csv", "lucas_houses.csv.gz"])
def test_tables_equal_the_outside_copies(shared, file):
    expected = pd.read_csv(shared / "data" / file, dtype={"fips": str})
    found = datasets.load(file.split(".")[0]).data
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_turnout_graph_equals_the_outside_copy(shared):
    us = datasets.load("us_turnout")
    edges = Graph.read(shared / "data/us_turnout_edges.csv").edges
    assert us.graph == Graph.from_edges(edges, ids=us.data.fips)
    assert len(us.graph.islands) == 4


def test_known_facts():
    assert datasets.load("nc.sids").data[["SID74", "BIR74"]].sum().tolist() == [667, 329962]
    income = datasets.load("us_income")
    assert list(income.graph.neighbors("Maine")) == ["New Hampshire"]
    assert income.data.iloc[0][["fips", "year", "income"]].tolist() == ["01", 1929, 323]


def test_each_load_is_a_fresh_copy():
    first = datasets.load("nc_sids").data
    first.loc[0, "SID74"] = -1
    assert datasets.load("nc_sids").data.loc[0, "SID74"] == 1


def test_unknown_name_lists_the_choices():
    with pytest.raises(InputError, match="us_turnout"):
        datasets.load("turnout")
