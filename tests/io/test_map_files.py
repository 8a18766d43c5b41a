"""Map files, and results with geometry."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._io.maps import is_map, read_map, write_map
from spfuse._io.output import csv_text

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
ROUNDS = 40


@pytest.fixture
def cells():
    row, col = np.divmod(np.arange(36), 6)
    east, north = 500_000 + 1000 * col, 4_000_000 + 1000 * row
    rng = np.random.default_rng(0)
    x = rng.normal(size=36)
    columns = {"id": [f"{i:03}" for i in range(36)], "x": x, "west": col < 3, "south": row < 2}
    columns |= {"y": 3 * (col < 3) + x + rng.normal(0, 0.1, 36), "east": east, "north": north}
    boxes = shapely.box(east, north, east + 1000, north + 1000)
    return geopandas.GeoDataFrame(columns, geometry=boxes, crs="EPSG:32617")


def fitted(data, **place):
    regions = {"Intercept": "west", "x": "south"}
    return sf.fuse("y ~ local(1 + x)", data, site="id", **place).oracle(regions)


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "zip"])
def test_each_format_keeps_ids_and_the_coordinate_system(tmp_path, cells, suffix):
    path = tmp_path / f"cells.{suffix}"
    if suffix == "zip":
        (tmp_path / "inner").mkdir()
        cells.to_file(tmp_path / "inner" / "cells.shp")
        shutil.make_archive(tmp_path / "cells", "zip", tmp_path, "inner")
    else:
        cells.to_file(path)
    assert is_map(path)
    assert read_map(path).crs == cells.crs
    assert sf.Graph.read(path, id_column="id") == sf.Graph.contiguity(cells.set_index("id"))


def test_layers_missing_parts_and_damage(tmp_path, cells):
    cells.to_file(tmp_path / "a.gpkg", layer="all")
    cells[:4].to_file(tmp_path / "a.gpkg", layer="few")
    assert len(read_map(tmp_path / "a.gpkg", "few")) == 4
    cells.to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    with pytest.warns(sf.SpfuseWarning, match="no coordinate system, so distances are planar"):
        assert read_map(tmp_path / "a.shp").crs is None
    (tmp_path / "a.dbf").unlink()
    (tmp_path / "a.geojson").write_text('{"type": "Feat')
    for name, message in {"gpkg": "'all', 'few'", "shp": r"a\.dbf", "geojson": "again"}.items():
        with pytest.raises(sf.InputError, match=message):
            read_map(tmp_path / f"a.{name}")


def test_features_that_share_an_id_are_one_site(tmp_path, cells):
    cells.assign(id=cells["east"]).to_file(tmp_path / "a.gpkg")
    with pytest.warns(sf.SpfuseWarning, match="merged"):
        graph = sf.Graph.read(tmp_path / "a.gpkg", id_column="id")
    assert graph == sf.Graph.chain(cells["east"].unique())


def test_geojson_is_wgs84_and_a_geopackage_is_as_given(tmp_path, cells):
    frame = cells.assign(fid="a", X=1)
    write_map(frame, tmp_path / "a.geojson")
    ring = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"]
    np.testing.assert_allclose(ring["coordinates"][0][0], [-81, 36.14], atol=0.02)
    write_map(frame, tmp_path / "a.gpkg")
    back = read_map(tmp_path / "a.gpkg")
    assert back.crs == cells.crs
    assert {"fid", "x", "X_"} <= set(back)
    with pytest.raises(sf.InputError, match="GeoPackage"):
        write_map(frame.set_crs(None, allow_override=True), tmp_path / "b.geojson")


def test_each_site_has_its_regions_estimate_and_limits(cells):
    result = fitted(cells.iloc[::-1])
    frame = result.to_geodataframe()
    assert frame.crs == cells.crs
    assert frame.geometry["007"].equals(cells.geometry[7])
    names = [f"x[{region}]" for region in frame["x_region"]]
    np.testing.assert_allclose(frame["x"], result.params[names])
    np.testing.assert_allclose(frame["x_se"], result.bse[names])
    np.testing.assert_allclose(frame[["x_lower", "x_upper"]], result.conf_int().loc[names])


def test_dissolving(cells):
    result = fitted(cells)
    by_slope = result.to_geodataframe(dissolve="x")
    assert (by_slope.area / 1e6).tolist() == by_slope["sites"].tolist() == [24, 12]
    np.testing.assert_allclose(by_slope["x"], result.params[["x[0]", "x[1]"]])
    assert (result.to_geodataframe(dissolve=True).area / 1e6).tolist() == [12, 12, 6, 6]
    with pytest.raises(sf.InputError, match="'Intercept', 'x'"):
        result.to_geodataframe(dissolve="z")


def test_points_stand_in_for_polygons_and_a_bare_graph_has_neither(cells):
    table = pd.DataFrame(cells.drop(columns="geometry"))
    result = fitted(table, coords=("east", "north"))
    assert result.to_geodataframe().geometry.x.tolist() == cells["east"].tolist()
    assert set(result.to_geodataframe(dissolve="x").geom_type) == {"MultiPoint"}
    with pytest.raises(sf.InputError, match="no locations"):
        fitted(table, graph=sf.Graph.chain(table["id"])).to_geodataframe()


def test_csv_text_is_never_a_formula():
    table = pd.DataFrame({"=a": ["=1+1", "-2+3", "-2", "007", "@x"], "b": [-1.5] * 5})
    cells = ["'=1+1", "'-2+3", "-2", "007", "'@x"]
    assert csv_text(table).split() == ["'=a,b", *(f"{cell},-1.5" for cell in cells)]


@pytest.mark.parametrize("suffix", ["shp", "shx", "dbf", "prj", "gpkg", "geojson", "zip"])
def test_damaged_maps_give_a_graph_or_our_error(tmp_path, cells, suffix):
    few = cells.loc[[0, 1, 6, 7], ["id", "geometry"]]
    (tmp_path / "maps").mkdir()
    path = tmp_path / "maps" / f"a.{suffix if suffix in ('gpkg', 'geojson') else 'shp'}"
    few.to_file(path)
    if suffix == "zip":
        path = tmp_path / "a.zip"
        shutil.make_archive(tmp_path / "a", "zip", tmp_path / "maps")
    part = path.with_suffix(f".{suffix}")
    whole = np.frombuffer(part.read_bytes(), np.uint8)
    rng, refused = np.random.default_rng(0), 0
    for trial in range(ROUNDS):
        content = whole.copy()
        at = rng.choice(np.flatnonzero(whole), rng.integers(1, 4))
        content[at] = rng.choice(whole, len(at)) if trial % 2 else rng.integers(0, 256, len(at))
        part.write_bytes(content[: at[0] if trial % 5 == 0 else None].tobytes())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.SpfuseWarning)
            try:
                assert sf.Graph.read(path, id_column="id").ids.is_unique
            except sf.InputError:
                refused += 1
    assert refused or suffix == "prj"
