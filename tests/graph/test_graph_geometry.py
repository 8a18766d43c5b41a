"""Graphs built from points and polygons."""

from itertools import combinations

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist

from spfuse._errors import InputError
from spfuse._graph.graph import Graph, default_graph
from spfuse._graph.locations import Locations

grid_points = st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=3, max_size=60)


def scatter(n, seed=0):
    return np.random.default_rng(seed).random((n, 2))


def globe(n):
    u, v = scatter(n).T
    return np.column_stack([360 * u - 180, np.degrees(np.arcsin(2 * v - 1))])


def grid(xs, ys):
    return np.array([(x, y) for x in xs for y in ys], dtype=float)


def kilometres(lonlat):
    a, b = np.repeat(lonlat, len(lonlat), axis=0), np.tile(lonlat, (len(lonlat), 1))
    return Geod(ellps="WGS84").inv(*a.T, *b.T)[2].reshape(len(lonlat), -1) / 1000


def from_mask(mask):
    return Graph.from_edges(np.argwhere(mask), ids=range(len(mask)))


def from_triangles(triangles):
    return Graph.from_edges([pair for corners in triangles for pair in combinations(corners, 2)])


def ends(graph, xy):
    return xy[graph.edges.source], xy[graph.edges.target]


@pytest.mark.parametrize("lonlat", [False, True])
def test_knn_radius_and_nearest_agree_with_brute_force(lonlat):
    xy = globe(150)
    distance = kilometres(xy) if lonlat else cdist(xy, xy)
    ranked, r = np.sort(distance, axis=1), np.quantile(distance, 0.1)
    assert Graph.knn(xy, 4, lonlat=lonlat) == from_mask(distance <= ranked[:, [4]])
    assert Graph.radius(xy, r, lonlat=lonlat) == from_mask(distance <= r)
    found, index = Locations(xy, lonlat).nearest(xy, 3)
    np.testing.assert_allclose(found, ranked[:, :3])
    np.testing.assert_array_equal(index, np.argsort(distance, axis=1)[:, :3])


@given(grid_points.map(set).filter(lambda points: len(points) > 2))
def test_knn_links_all_ties(points):
    xy = np.array(sorted(points))
    distance = cdist(xy, xy)
    assert Graph.knn(xy / 10, 2) == from_mask(distance <= np.sort(distance, axis=1)[:, [2]])


def test_unpruned_delaunay_agrees_with_scipy():
    xy = scatter(500)
    assert Graph.delaunay(xy, prune=False) == from_triangles(Delaunay(xy).simplices)


def test_delaunay_on_the_globe_is_the_convex_hull():
    lon, lat = np.radians(globe(300)).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    expected = from_triangles(ConvexHull(unit).simplices)
    assert Graph.delaunay(globe(300), lonlat=True, prune=False) == expected


def test_the_antimeridian_is_no_border():
    xy = 20 * scatter(200) - 10
    across = np.column_stack([xy[:, 0] % 360 - 180, xy[:, 1]])
    assert Graph.delaunay(across, lonlat=True) == Graph.delaunay(xy, lonlat=True)


@pytest.mark.parametrize("latitudes", [range(-90, 91, 30), range(60, 91, 10)])
def test_poles_and_the_seam_are_single_places(latitudes):
    xy = grid(range(-180, 181, 30), latitudes)
    assert Graph.delaunay(xy, lonlat=True).n_components == 1
    assert Graph.radius(xy, 1, lonlat=True).n_components == 1 + (
        12 * 5 + 1 if latitudes[0] < 0 else 12 * 3
    )


@given(grid_points, st.sampled_from([1e-7, 0.3048, 1609.344]), st.sampled_from([0, 5000]))
def test_order_and_unit_do_not_matter(points, unit, offset):
    table = pd.DataFrame(points) / 100 + offset
    other = table.sample(frac=1, random_state=0) * unit
    assert Graph.knn(table, 2) == Graph.knn(other, 2)
    assert Graph.radius(table, 0.02) == Graph.radius(other, 0.02 * unit)
    assert Graph.delaunay(table) == Graph.delaunay(other)


@given(grid_points, st.sampled_from([1e-6, 1e-3, 1, 10]), st.booleans())
def test_delaunay_is_connected_whatever_the_order(points, step, lonlat):
    table = pd.DataFrame(points) * [4 * step, 2 * step] - [0, 90 if step == 10 else 40]
    graph = Graph.delaunay(table, lonlat=lonlat)
    assert graph.n_components == 1
    assert graph == Graph.delaunay(table[::-1], lonlat=lonlat)


def test_order_and_unit_do_not_matter_on_rounded_data(shared):
    for _, rep in pd.read_csv(shared / "data/li_sang/cluster_w.csv.gz").groupby("rep"):
        xy = rep[["sx", "sy"]]
        assert Graph.delaunay(xy) == Graph.delaunay(xy.sample(frac=1, random_state=0) * 0.3048)


@pytest.mark.parametrize("n", [1, 2, 3, 40])
@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (0.3, 0.7)])
def test_points_on_a_line_make_a_chain(n, direction):
    assert Graph.delaunay(np.outer(np.arange(n) ** 1.5, direction) + 7) == Graph.chain(n)


@pytest.mark.parametrize("n", [1, 2, 4, 40])
@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (1e-3, 0)])
def test_points_on_a_meridian_or_parallel_make_a_chain(n, direction):
    assert Graph.delaunay(np.outer(range(n), direction) + 30, lonlat=True) == Graph.chain(n)


def test_huge_offsets_and_far_outliers():
    xy = np.round(scatter(300) * 2**12) / 2**12
    assert Graph.delaunay(xy + 1e9) == Graph.delaunay(xy)
    graph = Graph.delaunay(np.vstack([xy, [1e7, 1e7]]))
    assert graph.n_components == 1
    assert graph.n_edges > 2 * len(xy)


@pytest.mark.parametrize(
    "build", [Graph.delaunay, lambda xy: Graph.knn(xy, 3), lambda xy: Graph.radius(xy, 2)]
)
@pytest.mark.parametrize("n_places", [1, 4])
def test_crowded_places_stay_sparse(build, n_places):
    graph = build(np.repeat(scatter(n_places), 2000, axis=0))
    assert graph.n_components == 1
    assert graph.n_edges < 10 * graph.n_nodes


def test_twins_are_linked_and_share_their_neighbours():
    xy = scatter(30)
    graph = Graph.delaunay(np.vstack([xy, xy[7]]))
    around = set(Graph.delaunay(xy).neighbors(7))
    assert set(graph.neighbors(7)) == around | {30}
    assert set(graph.neighbors(30)) == around | {7}


def test_edges_across_a_bay_go():
    xy = scatter(3000)
    xy = xy[(np.abs(xy[:, 0] - 0.5) > 0.1) | (xy[:, 1] < 0.3)]
    graph = Graph.delaunay(xy)
    a, b = ends(graph, xy)
    assert not (((a[:, 0] < 0.5) != (b[:, 0] < 0.5)) & (a[:, 1] > 0.45)).any()
    assert graph.n_edges > 0.97 * Graph.delaunay(xy, prune=False).n_edges


def test_countryside_survives_beside_a_city():
    xy = np.vstack([scatter(200), 0.5 + 0.01 * scatter(3000, seed=1)])
    assert Graph.delaunay(xy).to_sparse()[:200].sum() / 200 > 5.5


def test_distant_towns_stay_joined_by_their_shortest_link():
    xy = np.vstack([scatter(300), 50 + scatter(300, seed=1)])
    graph = Graph.delaunay(xy)
    assert graph.n_components == 1
    assert graph.to_sparse()[:300, 300:].toarray().flat[cdist(xy[:300], xy[300:]).argmin()] == 1


@pytest.mark.parametrize("stretch", [1, 50])
@pytest.mark.parametrize("angle", [0, 0.4])
def test_a_grid_keeps_its_rows_and_columns_and_nothing_longer_than_a_diagonal(stretch, angle):
    cells = grid(range(12), range(15))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    graph = Graph.delaunay(cells * [1, stretch] @ turn)
    assert (Graph.lattice(12, 15).to_sparse() > graph.to_sparse()).nnz == 0
    assert np.abs(np.subtract(*ends(graph, cells))).max() == 1


def squares(rows, cols):
    return geopandas.GeoSeries(
        [shapely.box(c, r, c + 1, r + 1) for r, c in grid(range(rows), range(cols))]
    )


def test_queen_and_rook_contiguity():
    cells = grid(range(3), range(4))
    queen = from_mask(cdist(cells, cells, "chebyshev") == 1)
    assert Graph.contiguity(squares(3, 4), rook=True) == Graph.lattice(3, 4)
    assert Graph.contiguity(squares(3, 4).to_frame("geometry")) == queen
    assert default_graph(pd.RangeIndex(12), Locations.from_geometry(squares(3, 4))) == queen


def test_polygons_meet_across_the_antimeridian():
    cut = shapely.MultiPolygon([shapely.box(177, 5, 180, 6), shapely.box(-180, 5, -179, 6)])
    shapes = [shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1), cut]
    graph = Graph.contiguity(geopandas.GeoSeries(shapes, list("abc"), crs=4326), rook=True)
    assert graph == Graph.from_edges([("a", "b")], ids=list("abc"))
    np.testing.assert_allclose(graph._locations.xy[2], [178.5, 5.5])


def test_a_geodataframe_brings_its_index_and_crs():
    xy, ids = globe(40), [f"s{i}" for i in range(40)]
    frame = geopandas.GeoDataFrame(index=ids, geometry=shapely.points(xy), crs=4326)
    assert Graph.knn(frame, 3) == Graph.knn(xy, 3, ids=ids, lonlat=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.delaunay([[47.6, -122.3]], lonlat=True), "-122.3.*look swapped"),
        (lambda: Graph.delaunay([[5e5, 4e6]], lonlat=True), "projected"),
        (lambda: Graph.delaunay([[0, 0], [1, np.nan]]), "positions 1"),
        (lambda: Graph.delaunay([["a", "b"]]), "numbers"),
        (lambda: Graph.delaunay(np.ones((4, 3))), "two columns"),
        (lambda: Graph.delaunay(np.ones((0, 2))), "at least one"),
        (lambda: Graph.delaunay(scatter(4), ids=[1, 2]), "2 IDs for 4"),
        (lambda: Graph.delaunay(scatter(4), lonlat=("lon", "lat")), "True or False"),
        (lambda: Graph.delaunay(squares(2, 2).set_crs(4326), lonlat=False), "contradicts"),
        (lambda: Graph.knn(scatter(4), 4), "below the number"),
        (lambda: Graph.radius(scatter(4), -1), "positive"),
        (lambda: Graph.contiguity(squares(2, 2).centroid), "polygon in every row"),
        (lambda: Graph.contiguity(geopandas.GeoSeries([None], ["x"])), "empty at 'x'"),
        (lambda: Graph.contiguity(scatter(4)), "GeoDataFrame"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
