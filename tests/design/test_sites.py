"""How rows meet the map: IDs, shared locations, order, bridges and given regions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_data import XY, two_halves
from numpy.testing import assert_allclose, assert_array_equal

import spfuse as sf


def panel(seed=0):
    """Three rows at each of the sites 0 to 7, in no order, with few distinct values."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(8), 3))
    columns = {"site": site, "sx": site % 3 * 1.0, "sy": site // 3 * 1.0, "x": rng.normal(size=24)}
    return pd.DataFrame(columns).assign(y=rng.integers(0, 2, 24) + 10.0 * (site > 4))


def arrays_of(model):
    problem = model._design.problem
    blocks = [(b.x, b.node, b.graph.edges, b.bridges) for b in problem.blocks]
    return [problem.y, problem.z, problem.weights, *(a for block in blocks for a in block)]


@given(st.integers(0, 99), st.sampled_from(["coords", "site", "graph"]))
def test_shuffling_the_rows_leaves_the_problem_bit_for_bit(seed, kind):
    options = {
        "coords": {"coords": XY},
        "site": {"coords": XY, "site": "site"},
        "graph": {"graph": sf.Graph.lattice(3, 3), "site": "site"},
    }[kind]
    data = panel(seed)
    shuffled = data.sample(frac=1, random_state=seed).reset_index(drop=True)
    models = [sf.fuse("y ~ local(1 + standardize(x))", d, **options) for d in (data, shuffled)]
    for first, second in zip(*map(arrays_of, models), strict=True):
        assert_array_equal(first, second)


def test_the_index_holds_the_ids_when_there_is_no_site_column():
    data = pd.DataFrame({"y": [12.0, 0, 10, 2]}, index=list("DACB"))
    graph = sf.Graph.from_edges([("A", "B"), ("C", "D")])
    result = sf.fuse("y ~ local(1)", data, graph=graph).oracle(graph.components)
    assert result.local_params.Intercept.round(9).to_dict() == {"D": 11, "A": 1, "C": 11, "B": 1}
    assert list(result.local_params.index) == list(result.resid.index) == list("DACB")


def test_integer_ids_match_padded_ones_with_a_note():
    graph = sf.Graph.chain(["01001", "01003", "01005"])
    data = pd.DataFrame({"fips": [1005, 1001, 1003], "y": [5.0, 1, 3]})
    result = sf.fuse("y ~ local(1)", data, site="fips", graph=graph).oracle(
        {1001: 0, 1003: 0, 1005: 1}
    )
    assert_allclose(result.local_params.loc[["01001", "01005"], "Intercept"], [2, 5])
    assert "1005 to '01005'" in result.summary().extra_txt
    assert_allclose(result.predict(data), [5, 2, 2])


def test_rows_at_one_location_are_one_node():
    data = panel().set_axis(list("abcdefghijklmnopqrstuvwx"))
    result = sf.fuse("y ~ local(1)", data, coords=XY).oracle("site")
    assert result.graph.n_nodes == 8
    assert result.regions.index.equals(data.index)
    assert_allclose(result.local_params.Intercept, data.groupby("site").y.transform("mean"))


def test_sites_are_shown_in_the_order_of_the_data_or_of_the_graph():
    data = panel()
    built = sf.fuse("y ~ local(1)", data, site="site", coords=XY).oracle("site")
    assert list(built.local_params.index) == list(data.site.unique())
    given = sf.fuse("y ~ local(1)", data, site="site", graph=sf.Graph.lattice(3, 3)).oracle("site")
    assert list(given.local_params.index) == list(range(9))
    assert given.regions.index.name == "site"


def test_a_site_whose_rows_were_dropped_stays_a_node():
    data = panel()
    data.loc[data.site == 2, "y"] = np.nan
    with pytest.warns(sf.SpfuseWarning, match="Dropped 3 of 24"):
        model = sf.fuse("y ~ local(1)", data, site="site", coords=XY)
    result = model.oracle({site: site > 4 for site in range(8) if site != 2})
    assert result.graph.n_nodes == 8
    assert np.isfinite(result.local_params.loc[2, "Intercept"])


def test_rows_that_do_not_say_where_they_are_get_dropped():
    data = two_halves()
    data.loc[data.index[:2], "sx"] = np.nan
    with pytest.warns(sf.SpfuseWarning, match="2 in the site or its location"):
        result = sf.fuse("y ~ local(x)", data, coords=XY).oracle("side")
    assert result.local_params.index.equals(data.index[2:])


def test_nodes_without_data_need_no_coordinates():
    data = panel()
    model = sf.fuse("y ~ local(1)", data, site="site", coords=XY, graph=sf.Graph.lattice(3, 3))
    result = model.oracle((data.site > 4).rename("high"))
    assert result.regions.Intercept[8] == result.regions.Intercept[7]
    near_seven = pd.DataFrame({"sx": [1.1], "sy": [2.1]})
    assert_allclose(result.predict(near_seven), result.local_params.Intercept[7])
    assert result.plot().axes


def test_a_site_with_scattered_rows_sits_at_its_central_one():
    data = panel().sort_values("site").assign(sx=lambda d: d.sx + np.tile([0.2, 0, -0.1], 8))
    model = sf.fuse("y ~ local(1)", data, site="site", coords=XY)
    assert_array_equal(model.graph._locations.xy[:, 0], np.arange(8) % 3)
    assert "most central row" in model.oracle("site").summary().extra_txt


def test_only_components_with_too_few_rows_get_a_bridge():
    graph = sf.Graph.from_edges([(0, 1), (1, 2), (3, 4)], ids=range(7))
    data = pd.DataFrame({"sx": [0, 1, 2, 10, 11, 3.5, 9], "sy": 0.0, "x": np.arange(7.0) - 3})
    data["y"] = np.cos(data.x)
    two = sf.fuse("y ~ local(1 + x)", data, graph=graph, coords=XY)
    assert two._design.problem.blocks[0].bridges.tolist() == [[2, 5], [3, 6]]
    assert "linked to the nearest site" in two.fit().summary().extra_txt
    one = sf.fuse("y ~ local(1)", data, graph=graph, coords=XY)
    assert len(one._design.problem.blocks[0].bridges) == 0


def test_polygons_give_contiguity_and_new_points_may_have_another_crs():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(2)]
    data = geopandas.GeoDataFrame({"y": [0.0, 2, 4, 6, 8, 10]}, geometry=boxes, crs=4326)
    result = sf.fuse("y ~ local(1)", data).oracle([0, 0, 1, 1, 2, 2])
    assert result.graph.n_edges == 11
    new = geopandas.GeoDataFrame(geometry=[shapely.Point(2.4, 0.4)], crs=4326).to_crs(3857)
    assert_allclose(result.predict(new), [9])
    assert result.plot().axes


def test_every_way_to_give_regions_agrees():
    data = panel().assign(zone=lambda d: np.where(d.site > 4, "north", "south"))
    model = sf.fuse("y ~ local(1 + x)", data, site="site", coords=XY)
    expected = model.oracle("zone")
    by_id = data.groupby("site").zone.first()[::-1]
    ways = [data.zone, by_id, by_id.to_dict(), expected.regions[::-1], list(data.zone)]
    for regions in [*ways, {"Intercept": "zone", "x": by_id}]:
        pd.testing.assert_series_equal(model.oracle(regions).params, expected.params)
    assert "0 is 'south', 1 is 'north'" in expected.summary().extra_txt


def test_regions_are_matched_by_id_even_where_ids_look_like_row_numbers():
    data = pd.DataFrame({"site": [2, 0, 3, 1], "y": [20.0, 0, 30, 10], "zone": list("baba")})
    model = sf.fuse("y ~ local(1)", data, site="site", graph=sf.Graph.chain(4))
    for regions in (pd.Series(list("aabb")), data.zone):
        assert_allclose(model.oracle(regions).local_params.Intercept, [5, 5, 25, 25])


def test_regions_are_numbered_by_size_then_by_first_node():
    data = pd.DataFrame({"y": np.arange(7.0), "zone": list("zzyxxxw")})
    result = sf.fuse("y ~ local(1)", data, graph=sf.Graph.chain(7)).oracle("zone")
    assert result.regions.Intercept.tolist() == [1, 1, 2, 0, 0, 0, 3]
