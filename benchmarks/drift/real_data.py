"""Real data sets that need no download, each as ``sx``, ``sy``, ``y`` and its covariates."""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Transformer

import spfuse as sf
from benchmarks._common import installed, outside
from benchmarks._r import run_r


def _table(points: pd.DataFrame | np.ndarray, y: pd.Series, x: pd.DataFrame) -> pd.DataFrame:
    """Standardised covariates, and coordinates scaled by one factor into the unit square."""
    points = np.asarray(points, float)
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    data = pd.DataFrame({"sx": points[:, 0], "sy": points[:, 1], "y": y.to_numpy()})
    return data.join(((x - x.mean()) / x.std()).reset_index(drop=True))


def _sample(data: pd.DataFrame, size: int) -> pd.DataFrame:
    return data.iloc[np.sort(np.random.default_rng(0).permutation(len(data))[:size])]


def _example(name: str) -> Path | None:
    """A file bundled with libpysal, found by its path because its index of examples goes online."""
    if not installed("libpysal"):
        return None
    return Path(find_spec("libpysal").origin).parent / "examples" / name


def georgia() -> pd.DataFrame | None:
    """The share of graduates in 159 counties."""
    if (path := _example("georgia/GData_utm.csv")) is None:
        return None
    data = pd.read_csv(path)
    return _table(data[["X", "Y"]], data["PctBach"], data[["PctFB", "PctBlack", "PctRural"]])


def baltimore() -> pd.DataFrame | None:
    """The log prices of 211 houses."""
    if (path := _example("baltim/baltimore.geojson")) is None:
        return None
    data = pd.DataFrame([house["properties"] for house in json.loads(path.read_text())["features"]])
    return _table(data[["X", "Y"]], np.log(data["PRICE"]), data[["SQFT", "AGE", "LOTSZ", "NBATH"]])


def boston() -> pd.DataFrame | None:
    """The log median house value in 506 tracts, from R's spData."""
    code = """
        data(boston, package = "spData")
        with(boston.c, cbind(boston.utm, log(CMEDV), RM, log(LSTAT), log(CRIM)))
    """
    if (answer := run_r("spData", code)) is None:
        return None
    names = ["sx", "sy", "y", "rooms", "log_lstat", "log_crime"]
    data = pd.DataFrame(answer.values.reshape(len(names), -1).T, columns=names)
    return _table(data[names[:2]], data["y"], data[names[3:]])


def us_turnout() -> pd.DataFrame:
    """Turnout in 3,107 counties, on Albers' projection."""
    data = sf.datasets.load("us_turnout").data
    points = Transformer.from_crs(4269, 5070, always_xy=True).transform(data["lon"], data["lat"])
    columns = data[["college", "homeowners", "income"]]
    return _table(np.column_stack(points), data["turnout"], columns)


def lucas_houses() -> pd.DataFrame:
    """The log prices of 3,000 of the houses."""
    data = _sample(sf.datasets.load("lucas_houses").data, 3000)
    columns = np.log(data[["TLA", "lotsize"]]).add_prefix("log_").assign(age=data["age"])
    return _table(data[["east", "north"]], np.log(data["price"]), columns)


def ocean() -> pd.DataFrame | None:
    """Salinity against temperature at 2,000 points of an Atlantic section."""
    if (data := outside("ocean.csv.gz")) is None:
        return None
    data = _sample(data, 2000)
    return _table(data[["lat", "depth"]], data["salinity"], data[["temperature"]])


SETS: dict[str, Callable[[], pd.DataFrame | None]] = {
    load.__name__: load for load in (georgia, baltimore, boston, ocean, us_turnout, lucas_houses)
}
