"""What a file holds of fields and robust noise, and that each part is checked as it is read."""

from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved import make
from saved.editing import npy, pack, unpack

import spfuse as sf

SAVED = Path(__file__).parents[1] / "saved"
FIT = SAVED / "v2" / "varying.spfuse"


def test_the_wild_row_is_still_the_outlier():
    outliers = sf.load(FIT).outliers
    assert outliers.index.tolist() == [make.WILD]
    assert outliers["resid"].item() == pytest.approx(20, abs=0.5)
    with pytest.raises(sf.InputError, match="saved without its data"):
        _ = sf.load(FIT.with_name("varying.without_data.spfuse")).outliers


@pytest.mark.parametrize("name", [*sorted(make.MIXED), "curves"])
def test_a_loaded_model_is_the_same_model(name, tmp_path):
    result = make.CASES[name]()
    result.save(tmp_path / "fit")
    loaded = sf.load(tmp_path / "fit")
    method = sf.RegionSearch(price="curves" if name == "curves" else "auto")
    assert loaded._estimate.method == method
    again = loaded.model.fit(method)
    assert_allclose(again.local_params, result.local_params, rtol=1e-6)
    assert_allclose(again.bse, result.bse, rtol=1e-6)


def test_new_sites_are_predicted_as_the_manual_says():
    document, _ = unpack(FIT)
    surface = document["estimate"]["fields"][1]["surface"]
    with np.load(FIT) as file:
        knots, weights = (file[surface[key]["array"]] for key in ("knots", "weights"))
    result, new = sf.load(FIT), make.new_rows().iloc[:2]
    d = np.linalg.norm(new[["sx", "sy"]].to_numpy()[:, None] - knots, axis=2) / surface["length"]
    field = (1 + d) * np.exp(-d) @ weights - surface["level"]
    slope = result.predict(new.assign(x=1.0)) - result.predict(new.assign(x=0.0))
    assert_allclose(slope, result.params["x[0]"] + field)


def test_a_function_named_like_a_marker_stays_a_function(tmp_path):
    def smooth(values):
        return values / 2

    result = sf.fuse("y ~ smooth(z) + local(1)", make.panel(), **make.WHERE).oracle("side")
    result.save(tmp_path / "fit")
    loaded = sf.load(tmp_path / "fit", transforms={"smooth": smooth})
    assert_allclose(loaded.predict(make.new_rows()), result.predict(make.new_rows()))


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("estimate/fields", None),
        ("estimate/fields/1", None),
        ("estimate/fields/1/values", np.zeros(3)),
        ("estimate/fields/1/site", np.full(16, np.nan)),
        ("estimate/fields/1/carry", 2),
        ("estimate/fields/1/drift_sd", -1),
        ("estimate/fields/1/range", {"float": "nan"}),
        ("estimate/fields/1/surface/knots", np.zeros((16, 3))),
        ("estimate/fields/1/surface/length", 0),
        ("estimate/fields/1/surface/level", {"float": "inf"}),
        ("estimate/noise", None),
        ("estimate/noise/robust", False),
        ("estimate/noise/nu", {"float": "nan"}),
        ("estimate/noise/scale", 0),
        ("estimate/noise/border_evidence", []),
        ("data/discount", np.full(96, 2.0)),
        ("data/errors/kind", "serial"),
    ],
)
def test_a_damaged_part_is_named(where, value, tmp_path):
    document, members = unpack(FIT)
    if isinstance(value, np.ndarray):
        members["other"], value = npy(value), {"array": "other"}
    *path, key = (int(part) if part.isdigit() else part for part in where.split("/"))
    reduce(getitem, path, document)[key] = value
    with pytest.raises(sf.InputError, match=f"damaged: /{where} must"):
        sf.load(pack(tmp_path / "fit", document, members))
