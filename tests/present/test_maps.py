"""Maps are judged by their rendered pixels, against the nearest site or the polygon underneath."""

import io
import subprocess
import sys

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pyproj import Geod
from scipy.spatial import KDTree

from spfuse._errors import InputError
from spfuse._graph.graph import Graph
from spfuse._graph.locations import Locations
from spfuse._present.drawing import tessellation as cells
from spfuse._present.drawing.canvas import canvas_for
from spfuse._present.drawing.projection import Projection
from spfuse._present.drawing.scales import colour_scale
from spfuse._present.plots.maps import coefficient_maps
from spfuse.datasets import load

matplotlib.use("agg")
WHITE = 255


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def render(locations, values, *, graph=None, labels=None):
    """Return a reader of the colour at any place, the colour due to each site, and the Axes."""
    values = np.asarray(values, float)
    canvas = canvas_for(Graph.chain(len(values)) if graph is None else graph, locations)
    scale = colour_scale(values)
    surface = FigureCanvasAgg(Figure(figsize=(5, 5), dpi=160))
    ax = surface.figure.add_axes((0, 0, 1, 1))
    canvas.fill(ax, values, scale)
    if labels is not None:
        canvas.borders(ax, labels, linewidth=2)
    surface.draw()
    image = np.asarray(surface.buffer_rgba())[::-1, :, :3].astype(int)

    def colour_at(xy):
        column, row = ax.transData.transform(np.atleast_2d(xy)).astype(int).T
        return image[row, column]

    return colour_at, scale.cmap(scale.norm(values))[:, :3] * 255, ax


def draw(columns, graph, locations=None, **options):
    frame = pd.DataFrame(columns)
    figure = coefficient_maps(frame, frame, graph, locations, **options)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def words(figure):
    return [text.get_text() for ax in figure.axes for text in (ax.title, *ax.texts)]


def grid(columns, rows):
    return np.indices((columns, rows), dtype=float).reshape(2, -1).T


@pytest.mark.parametrize(
    "raster, unit, origin",
    [
        (False, 1e-9, 0),
        (False, 100, 5e6),
        (False, (1, 1000), 0),
        (True, 1, 0),
        (True, (1, 1000), 0),
    ],
)
def test_each_place_takes_the_colour_of_its_nearest_site(monkeypatch, raster, unit, origin):
    monkeypatch.setattr(cells, "MOST_VECTOR_CELLS", 10 if raster else 1000)
    rng = np.random.default_rng(0)
    xy, probes = rng.random((150, 2)), rng.uniform(0.15, 0.85, (1000, 2))
    colour_at, due, ax = render(Locations(xy * unit + origin, False), rng.integers(-3, 4, 150))
    xy, probes = xy * unit + origin, probes * unit + origin
    distance, near = KDTree(ax.transData.transform(xy)).query(ax.transData.transform(probes), 2)
    clear = distance[:, 1] - distance[:, 0] > 8
    assert clear.mean() > 0.5
    np.testing.assert_allclose(colour_at(probes[clear]), due[near[clear, 0]], atol=2)
    assert (ax.get_aspect() == 1) == np.isscalar(unit)


def test_no_seam_shows_between_cells():
    rng = np.random.default_rng(1)
    values = np.r_[0, 1 + 1e-6 * rng.random(499)]
    xy = np.vstack([[0, 0], rng.random((499, 2))])
    frame = Locations(xy, False)
    colour_at, due, _ = render(frame, np.where(xy.sum(axis=1) < 0.4, 0, values))
    assert np.abs(colour_at(rng.uniform(0.4, 0.9, (20_000, 2))) - due.min(axis=0)).max() < 12


def test_outline_opens_lakes_and_bays_but_not_sparse_country():
    rng = np.random.default_rng(2)
    xy = np.vstack([rng.random((3000, 2)), rng.random((80, 2)) + np.array([1, 0])])
    lake = np.hypot(*(xy - 0.3).T) < 0.15
    bay = (np.abs(xy[:, 0] - 0.5) < 0.12) & (xy[:, 1] > 0.7)
    xy = xy[~lake & ~bay]
    colour_at, _, _ = render(Locations(xy, False), np.ones(len(xy)))
    assert (colour_at([[0.3, 0.3], [0.5, 0.9]]) == WHITE).all()
    assert (colour_at(xy)[:, 0] < WHITE).all()
    assert (colour_at(rng.uniform([1.1, 0.2], [1.8, 0.8], (2000, 2)))[:, 0] < WHITE).all()


@pytest.mark.parametrize("k", [3, 5, 8])
def test_chance_detours_in_a_neighbour_graph_make_no_lakes(k):
    xy = np.random.default_rng(k).random((1000, 2))
    assert len(canvas_for(Graph.knn(xy, k=k), Locations(xy, False)).cells.clip) == 1


def test_us_counties_leave_the_water_open():
    us = load("us_turnout")
    lonlat = us.data.set_index("fips").loc[us.graph.ids, ["lon", "lat"]].to_numpy()
    colour_at, _, _ = render(Locations(lonlat, True), np.ones(len(lonlat)), graph=us.graph)
    project = Projection(lonlat)
    gulf, lake_michigan, ontario, chihuahua = (-90, 27), (-87.1, 42.9), (-79, 46), (-107, 30.3)
    nevada, mojave, maine = (-116.5, 39.5), (-115.5, 35), (-69, 45.5)
    places = np.array([gulf, lake_michigan, ontario, chihuahua, nevada, mojave, maine])
    is_land = colour_at(project(project.centred(places)))[:, 0] < 200
    assert is_land.tolist() == [False] * 4 + [True] * 3


@pytest.mark.parametrize("raster", [False, True])
def test_lattice_is_exact_squares_with_borders_only_between_regions(monkeypatch, raster):
    monkeypatch.setattr(cells, "MOST_VECTOR_CELLS", 10 if raster else 1000)
    xy = np.delete(grid(6, 4), 9, axis=0)
    labels = (xy[:, 0] > 3).astype(int)
    colour_at, due, _ = render(Locations(xy, False), xy @ [1, 6], labels=labels)
    for corner in (grid(2, 2) - 0.5) * 0.9:
        np.testing.assert_allclose(colour_at(xy + corner), due, atol=2)
    assert (colour_at([2, 1]) == WHITE).all()
    assert colour_at([3.5, 2]).max() < 40
    assert colour_at([0.5, 2]).max() > 100


def test_polygons_keep_holes_and_parts_and_need_not_share_vertices():
    shapely = pytest.importorskip("shapely")
    box = shapely.box
    shapes = np.array(
        [
            box(0, 0, 4, 4).difference(box(1, 1, 2, 2)),
            shapely.MultiPolygon([box(4, 0, 6, 1.5, ccw=False), box(7, 3, 8, 4)]),
            box(4, 1.5, 6, 4),
        ]
    )
    locations = Locations(shapely.get_coordinates(shapely.centroid(shapes)), False, shapes)
    colour_at, due, _ = render(locations, [1, 2, 1], labels=np.array([0, 1, 0]))
    inside = [[3, 3], [5, 1], [7.5, 3.5], [5, 3], [4, 3]]
    np.testing.assert_allclose(colour_at(inside), due[[0, 1, 1, 2, 0]], atol=2)
    assert (colour_at([[1.5, 1.5], [6.5, 3.5]]) == WHITE).all()
    assert colour_at([[4, 0.7], [5, 1.5]]).max() < 40


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=12))
def test_every_site_gets_a_cell_though_sites_coincide_or_line_up(points):
    canvas = canvas_for(Graph.chain(len(points)), Locations(points, False))
    loops = canvas.cells.loops(np.arange(len(points)))
    assert sorted(loops) == list(range(len(points)))
    for rings in loops.values():
        assert sum(x[:-1] @ y[1:] - y[:-1] @ x[1:] for x, y in map(np.transpose, rings)) > 1e-6


@pytest.mark.parametrize(
    "low, high",
    [
        ((-125, 25), (-67, 49)),
        ((165, -45), (195, -15)),
        ((0, 60), (360, 85)),
        ((0, -70), (360, 70)),
    ],
)
def test_projection_keeps_areas_and_does_not_split_the_data(low, high):
    lonlat = np.random.default_rng(3).uniform(low, high, (300, 2))
    lonlat[:, 0] = (lonlat[:, 0] + 180) % 360 - 180
    project = Projection(lonlat)
    centred = project.centred(lonlat)
    assert np.ptp(centred[:, 0]) <= high[0] - low[0]
    for point in centred[:10]:
        triangle = point + np.array([[0, 0], [0.001, 0], [0, 0.001]])
        area = np.linalg.det(np.diff(project(triangle), axis=0)) / 2
        true_area = Geod(ellps="WGS84").polygon_area_perimeter(*triangle.T)[0] / 1e6
        assert area == pytest.approx(true_area, rel=1e-3)


def test_scale_is_centred_on_zero_only_where_the_sign_changes():
    assert colour_scale(np.array([-1.0, 0.5, 3.0])).norm(0) == 0.5
    scale = colour_scale(np.array([2.0, 3.0, np.nan, 5.0]))
    assert (scale.norm.vmin, scale.norm.vmax, scale.extend) == (2, 5, "neither")
    luminance = scale.cmap(np.linspace(0, 1, 20))[:, :3] @ [0.21, 0.72, 0.07]
    assert (np.diff(luminance) < 0).all()


def test_a_tiny_outlying_region_goes_off_the_scale_unless_it_is_all_there_is():
    scale = colour_scale(np.repeat([1.0, 2.0, 500.0], [500, 500, 3]))
    assert (scale.norm.vmax, scale.extend) == (2, "max")
    assert colour_scale(np.repeat([1.0, 500.0], [1000, 3])).norm.vmax == 500


def test_titles_constants_and_notes():
    graph = Graph.lattice(2, 2)
    figure = draw({"$a_b^$": [1, 1, 2, 3], "flat": [0.25] * 4}, graph, graph._locations, unplaced=3)
    note = "Not drawn: 3 sites with no location"
    assert words(figure) == ["$a_b^$: 3 regions", note, "flat: 1 region", "0.25 everywhere", note]


def test_graph_with_no_locations_is_labelled_schematic():
    graph = Graph.from_edges(list(nx.petersen_graph().edges), ids=range(12))
    figure = draw({"x": np.arange(12) // 4}, graph)
    assert "Schematic" in words(figure)[1]
    assert len(np.unique(figure.axes[0].collections[0].get_offsets(), axis=0)) == 12


def test_chain_is_a_step_plot_in_the_order_of_the_path():
    graph = Graph.from_edges([("a", "c"), ("c", "b")], ids=["a", "b", "c"])
    (ax,) = draw({"x": [1, 3, 2]}, graph).axes
    assert ax.lines[0].get_ydata().tolist() == [1, 1, 2, 2, 3, 3]
    assert "".join(label.get_text() for label in ax.get_xticklabels()) == "acb"


def test_draws_on_the_callers_axes_and_refuses_bad_options():
    graph, columns = Graph.lattice(2, 2), {"a": range(4), "b": range(4)}
    figure, axes = plt.subplots(1, 2)
    assert draw(columns, graph, graph._locations, ax=axes) is figure
    with pytest.raises(InputError, match="each of the 2 panel"):
        draw(columns, graph, ax=axes[0])
    with pytest.raises(InputError, match="cmap='nope'"):
        draw(columns, graph, cmap="nope")
    assert plt.get_fignums() == [figure.number]


def test_points_need_no_geometry_library():
    code = """
import sys
sys.modules.update(shapely=None, geopandas=None)
from spfuse._graph.graph import Graph
from spfuse._graph.locations import Locations
from spfuse._present.drawing.canvas import canvas_for
canvas_for(Graph.chain(3), Locations([[0, 0], [5, 1], [2, 7]], True))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
