"""Files of every version of the format still open, and damaged ones give only our own errors."""

import contextlib
import io
import json
import os
import pickle
import re
import struct
import warnings
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from saved import make
from saved.editing import npy, pack, places, unpack

import spfuse as sf
from spfuse._storage.files import MIGRATIONS
from spfuse._util import limits as _limits

pytestmark = pytest.mark.filterwarnings("ignore:In effect, fewer than")  # the maps are tiny

SAVED = Path(__file__).parents[1] / "saved"
VERSION = len(MIGRATIONS) + 1
KEPT = [
    path
    for path in sorted(SAVED.glob("v*/*.spfuse"))
    if path.name.partition(".")[0] not in make.NEED_GEO or find_spec("geopandas")
]
FIT = SAVED / "v1" / "search.spfuse"


def case_of(path):
    return path.name.partition(".")[0]


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_kept_file_gives_its_answers(path):
    expected = json.loads(path.with_name(f"{case_of(path)}.json").read_text())
    result = sf.load(path)
    found = make.answers(case_of(path), result)
    assert found.pop("labels") == expected.pop("labels")
    for key, values in expected.items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-10, err_msg=key)
    assert "Results" in str(result.summary())


def test_each_version_has_files_and_a_row_in_the_manual():
    manual = (SAVED.parents[1] / "docs" / "saving.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\d+) \| `[0-9a-f]{7,}` \|", manual, re.MULTILINE)
    assert rows == [str(version) for version in range(1, VERSION + 1)]
    assert {path.parent.name for path in KEPT} == {f"v{row}" for row in rows}
    assert {path.stem for path in SAVED.glob("v*/*.json")} == set(make.CASES)
    assert {path.stem for path in SAVED.glob(f"v{VERSION}/*.json")} >= make.IN_EVERY_VERSION


def keys_of(value, where=""):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{where}/{key}"
        if key != "levels":  # how a column of labels is written depends on pandas' version
            yield from keys_of(item, f"{where}/{key}")


def test_what_is_written_changes_only_with_the_version(tmp_path):
    """And the migrations give an older file just the keys that it would be written with now."""
    for path in KEPT:
        sf.load(path).save(tmp_path / "again")
        document = unpack(path)[0]
        for migrate in MIGRATIONS[document["version"] - 1 :]:
            document = migrate(document, None)
        assert set(keys_of(unpack(tmp_path / "again")[0])) == set(keys_of(document)), path


def test_a_truncated_file(tmp_path):
    whole = FIT.read_bytes()
    for length in [0, 1, 2, 30, *range(100, len(whole), 499), len(whole) - 1]:
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(sf.InputError, match=r"Cannot load .*cut\. It is truncated"):
            sf.load(tmp_path / "cut")


def test_a_newer_format(tmp_path):
    path = pack(tmp_path / "new", {"format": "spfuse", "version": VERSION + 1}, {})
    with pytest.raises(sf.InputError, match=f"newer format, version {VERSION + 1}.* Upgrade"):
        sf.load(path)


def test_other_files(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps(sf.load(FIT)))
    np.savez(tmp_path / "arrays.npz", x=[1])
    for path, message in [
        (tmp_path / "pickle", "never pickles"),
        (tmp_path / "arrays.npz", "a zip without spfuse.json"),
        (tmp_path / "absent", "no such file"),
        (tmp_path, "not a file"),
        (3, "must be text or a Path"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.load(path)


def test_a_pickled_array_is_not_unpickled(tmp_path):
    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    document, members = unpack(FIT)
    members[document["estimate"]["params"]["array"]] = npy(np.array([Marks()]))
    with pytest.raises(sf.InputError, match="not a plain array of numbers"):
        sf.load(pack(tmp_path / "fit", document, members))
    assert not (tmp_path / "ran").exists()


def test_sizes_are_refused_before_anything_is_unpacked(tmp_path):
    content = bytearray(FIT.read_bytes())
    for entry in re.finditer(b"PK\x01\x02", bytes(content)):  # each claims 2 GiB
        struct.pack_into("<I", content, entry.start() + 24, 2**31)
    (tmp_path / "claims").write_bytes(content)
    with pytest.raises(sf.InputError, match=r"unpacked size in bytes .* 4,294,967,296"):
        sf.load(tmp_path / "claims")

    document, members = unpack(FIT)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (2**30, 2**30)}
    np.lib.format.write_array_header_1_0(header, claim)
    members[document["estimate"]["params"]["array"]] = header.getvalue()
    with pytest.raises(sf.InputError, match="size that its header claims"):
        sf.load(pack(tmp_path / "header", document, members))


def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    result, path = sf.load(FIT), tmp_path / "fit"
    result.save(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("arrays/zeros.npy", npy(np.zeros(200_000)))
    monkeypatch.setattr(_limits, "SAVED_BYTES", 1_000_000)
    assert path.stat().st_size < 50_000
    with pytest.raises(sf.InputError, match="unpacked size"):
        sf.load(path)
    monkeypatch.setattr(_limits, "SAVED_BYTES", 1_000)
    with pytest.raises(sf.InputError, match="data=False"):
        result.save(path)


@pytest.mark.parametrize("name", ["search", "search.without_data"])
def test_a_singular_covariance(name, tmp_path):
    document, members = unpack(SAVED / "v1" / f"{name}.spfuse")
    covariance = (document["data"] or document["without_data"]["inference"])["covariance"]
    n = covariance["free"]
    ones = {
        "values": np.ones(n * n),
        "columns": np.arange(n * n) % n,
        "starts": np.arange(n + 1) * n,
    }
    for key, array in ones.items():
        members[key], covariance["gram"][key] = npy(array), {"array": key}
    with pytest.raises(sf.InputError, match="is damaged"):
        sf.load(pack(tmp_path / "fit", document, members)).summary()


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "file.spfuse"


def load_and_use(path, case, excused=(sf.SpfuseError,)):
    """An edit may leave a valid file. Then that must work, or refuse with an error of ours."""
    with contextlib.suppress(*excused), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = sf.load(path)
        with contextlib.suppress(*excused):
            if isinstance(result, sf.FusedResults):
                make.predictions(case, result)
        return repr(result), str(result.summary())


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_that_is_only_repacked_loads_whole(scratch, path):
    """Else the tests of damage would pass on refusals that have nothing to do with it."""
    again = load_and_use(pack(scratch, *unpack(path)), case_of(path), excused=())
    assert again == load_and_use(path, case_of(path), excused=())
    assert "Results" in again[1]


JSON = st.sampled_from(
    [
        *(None, True, False, 0, 1, -1, 2, 10**9, 10**30, 0.5, -1e308, "", "x", "sites", "poisson"),
        *([], [[]], [None], ["x", "x"], {}, {"float": "nan"}, {"float": "inf"}, {"tuple": []}),
        *({"array": "arrays/0.npy"}, {"array": "spfuse.json"}, {"array": "../absent"}),
    ]
)
ARRAY_EDITS = [
    *(np.zeros_like, np.ones_like, np.flip, np.transpose, np.ravel, np.sum),
    *(lambda a: a[:-1], lambda a: a[:0], lambda a: a[None], lambda a: np.concatenate([a, a])),
    *(lambda a, k=k: a.astype(k) for k in (bool, "u1", "f2", ">f8", complex, str, "M8[D]")),
    *(lambda a, v=v: np.full(a.shape, v) for v in (-1, 2**40, np.nan, np.inf, 1e308)),
    *(lambda a, v=v: (a.astype(float) + v).astype(a.dtype) for v in (1, -1, 1000)),
]


def damage_document(document, random, replacement):
    found = list(places(document))
    container, key = random.choice(found)
    match random.randrange(4):
        case 0:
            del container[key]
        case 1:
            other, other_key = random.choice(found)
            container[key] = json.loads(json.dumps(other[other_key]))
        case _:
            container[key] = replacement


def damage_array(members, random):
    name = random.choice(list(members))
    array = np.load(io.BytesIO(members[name]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        members[name] = npy(random.choice(ARRAY_EDITS)(array) if array.dtype.kind != "M" else [1])


RANDOM = st.randoms(use_true_random=True)  # seeded by hypothesis, and uniform over a whole file


@settings(max_examples=150, phases=[Phase.generate])
@given(st.sampled_from(KEPT), RANDOM, st.binary(max_size=6), st.integers(0, 6))
def test_damaged_bytes(scratch, path, random, inserted, removed):
    content = bytearray(path.read_bytes())
    start = random.randrange(len(content))
    content[start : start + random.choice([removed, len(inserted)])] = inserted
    scratch.write_bytes(content)
    try:
        result = sf.load(scratch)
    except sf.InputError as error:
        assert str(error).startswith("Cannot load")
    else:  # checksums cover all that is read, so what loads is unchanged
        found, expected = (make.answers(case_of(path), one) for one in (result, sf.load(path)))
        assert json.dumps(found) == json.dumps(expected)


@settings(max_examples=300, phases=[Phase.generate])
@given(st.sampled_from(KEPT), RANDOM, JSON)
def test_a_damaged_document(scratch, path, random, replacement):
    document, members = unpack(path)
    damage_document(document, random, replacement)
    load_and_use(pack(scratch, document, members), case_of(path))


@settings(max_examples=300, phases=[Phase.generate])
@given(st.sampled_from(KEPT), RANDOM)
def test_a_damaged_array(scratch, path, random):
    document, members = unpack(path)
    damage_array(members, random)
    load_and_use(pack(scratch, document, members), case_of(path))
