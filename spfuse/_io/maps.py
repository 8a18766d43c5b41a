"""Map files: shapefiles, GeoPackages and GeoJSON, with their coordinate systems."""

from __future__ import annotations

import os
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spfuse._errors import FileError, InputError, first_few, warn
from spfuse._io.atomic import replacing
from spfuse._util.limits import TABLE_BYTES, refuse_over
from spfuse._util.optional import require

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_GEOJSON = (".geojson", ".json")
_WRITTEN = {".gpkg": "GPKG", ".geojson": "GeoJSON"}


def is_map(path: str | os.PathLike[str]) -> bool:
    """Whether the file's name, or for a zip its contents, say that it is a map."""
    suffix = Path(path).suffix.lower()
    if suffix == ".zip":
        return bool(_zipped_shapefiles(Path(path).expanduser()))
    return suffix in (".shp", ".gpkg", *_GEOJSON)


def read_map(path: str | os.PathLike[str], layer: str | None = None) -> GeoDataFrame:
    """The features of a map file. One without a coordinate system is planar, with a warning."""
    path = Path(path).expanduser()
    geopandas = require("geopandas", "geo", f"Reading the map {path.name}")
    require("pyogrio", "geo", f"Reading the map {path.name}")
    try:
        if not path.is_file():
            raise InputError("There is no such file.")
        source, layer = _source(path, layer)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)  # how GDAL reports what it skips
            layer = _layer(geopandas.list_layers(source).dropna()["name"].tolist(), layer)
            frame = geopandas.read_file(source, layer=layer, engine="pyogrio")
    except InputError as error:
        raise InputError(f"Cannot read the map {path}. {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # GDAL, GEOS and PROJ each fail in their own way on damage
        reason = str(error).partition(";")[0].rstrip(". ")
        raise InputError(f"Cannot read the map {path}: {reason}. Export it again.") from None
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is RuntimeWarning):
        warn(f"In {path.name}: {message}")
    if frame.geometry.isna().all():
        raise InputError(f"The map {path} has no shapes.")
    return _with_usable_crs(frame, path)


def write_map(frame: GeoDataFrame, path: str | os.PathLike[str]) -> None:
    """Write a GeoPackage in the frame's coordinate system, or GeoJSON, which is always WGS84."""
    errors = require("pyogrio.errors", "geo", "Writing a map")
    driver = _WRITTEN[Path(path).suffix.lower()]
    frame = frame.rename(columns=_field_names(frame))
    options: dict[str, Any]
    if driver == "GeoJSON":
        if frame.crs is None:
            raise InputError(
                "GeoJSON is in longitude and latitude, but these sites have no coordinate system "
                "to convert from. Write a GeoPackage."
            )
        frame, options = frame.to_crs("EPSG:4326"), {"RFC7946": "YES"}
    else:
        taken = {str(name).lower() for name in frame.columns}
        options = {"FID": unused_name("fid", taken), "GEOMETRY_NAME": unused_name("geom", taken)}
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            frame.to_file(scratch, driver, index=False, engine="pyogrio", layer_options=options)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise FileError(f"Cannot write {path}: {error}") from None


def unused_name(name: str, taken: set[str]) -> str:
    """``name``, with as many underscores after it as keep it out of the lower-case ``taken``."""
    while name.lower() in taken:
        name += "_"
    return name


def _field_names(frame: GeoDataFrame) -> dict[Any, str]:
    """A name for each column that differs from the others in more than case, as GDAL needs."""
    names: dict[Any, str] = {}
    taken: set[str] = set()
    for column in frame.columns.drop(frame.geometry.name):
        names[column] = unused_name(str(column), taken)
        taken.add(names[column].lower())
    return names


def _zipped_shapefiles(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return []
    return [n for n in names if n.lower().endswith(".shp") and not n.startswith("__MACOSX/")]


def _source(path: Path, layer: str | None) -> tuple[str, str | None]:
    """What GDAL is to open, and the layer that is still to be chosen in it."""
    suffix = path.suffix.lower()
    if suffix == ".shp":
        _check_parts(path.name, [other.name for other in path.parent.iterdir()])
    if suffix != ".zip":
        return str(path.resolve()), layer
    members = _zipped_shapefiles(path)
    if not members:
        raise InputError("It is not a zip file with a shapefile in it.")
    stems = [Path(member).stem for member in members]
    names = stems if len(set(stems)) == len(stems) else members
    member = members[names.index(_layer(names, layer))]
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.startswith(member[:-3])]
    size = sum(part.file_size for part in parts)
    refuse_over(size, TABLE_BYTES, "Its unpacked size in bytes", "Simplify the shapes.")
    _check_parts(member, [part.filename for part in parts])
    return f"/vsizip/{path.resolve().as_posix()}/{member}", None


def _check_parts(name: str, beside: list[str]) -> None:
    present = {other.lower() for other in beside}
    absent = [name[:-3] + end for end in ("shx", "dbf") if name[:-3].lower() + end not in present]
    if absent:
        raise InputError(
            f"A shapefile is several files, and this one lacks {first_few(absent)}. Keep its "
            ".shp, .shx, .dbf and .prj together."
        )


def _layer(names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError("It has no layer with shapes.")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"It has the layers {first_few(names, 10)}. Choose one, as in layer={names[0]!r}."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"It has no layer {wanted!r}, only {first_few(names, 10)}.")
    return wanted or names[0]


def _with_usable_crs(frame: GeoDataFrame, path: Path) -> GeoDataFrame:
    """Drop a coordinate system that is undefined, or that GeoJSON only assumes and cannot hold."""
    crs = frame.crs
    _, south, _, north = frame.total_bounds
    if crs is None or crs.name.lower().startswith("undefined"):
        problem = "names no coordinate system"
    elif path.suffix.lower() in _GEOJSON and crs.is_geographic and max(-south, north) > 90:
        problem = "is GeoJSON, but its coordinates cannot be longitude and then latitude"
    else:
        return frame
    warn(
        f"{path.name} {problem}, so distances are planar, in the file's own units. If that is "
        "wrong, export it again with its coordinate system."
    )
    return frame.set_crs(None, allow_override=True)
