"""What read_table refuses or warns of: doubts, damage, limits and missing extras."""

import gzip
import io
import random
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from test_read_table_forms import CLEAN, text, workbook, zipped

import spfuse as sf
from spfuse._errors import MissingExtraError
from spfuse._util import limits as _limits


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sf.read_table(path, **options)

    return read


def column(*cells, sep=";"):
    return f"id{sep}v\n" + "".join(f"s{k}{sep}{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "option", "expected"),
    [
        (["1.234", "2.500"], {"decimal": "."}, [1.234, 2.5]),
        (["1.234", "2.500"], {"decimal": ","}, [1234, 2500]),
        (["1,234", "2,500"], {"thousands": ","}, [1234, 2500]),
        (["1,234", "2,500"], {"decimal": ","}, [1.234, 2.5]),
        (["01/02/2024"], {"dayfirst": True}, [pd.Timestamp(2024, 2, 1)]),
        (["01/02/2024"], {"dayfirst": False}, [pd.Timestamp(2024, 1, 2)]),
    ],
)
def test_an_ambiguous_column_is_refused_until_an_option_settles_it(read, cells, option, expected):
    with pytest.raises(sf.InputError, match=f"'v', '{cells[0]}' on line 2.*(decimal|dayfirst)="):
        read(column(*cells))
    assert read(column(*cells), **option).v.tolist() == expected


def test_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n2.500;1,25\n").a.tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["(1.5)", "2.5-", "$3.5", "1e2"], {}, [-1.5, -2.5, 3.5, 100]),
        (["-999", "-999.0", "2.5"], {"missing": ["-999"]}, [np.nan, np.nan, 2.5]),
        (["007", "010"], {"numbers": ["v"]}, [7, 10]),
        (["1.10", "1.1"], {"text": ["v"]}, ["1.10", "1.1"]),
        (["01", "2A", "2B", "971"], {}, ["01", "2A", "2B", "971"]),
        (["1" * 20, "1" * 19 + "2"], {}, ["1" * 20, "1" * 19 + "2"]),
        (["None", "Some", "-"], {}, ["None", "Some", "-"]),
        (["a\xa0b", "a b"], {"text": ["v"]}, ["a\xa0b", "a b"]),
        (["=1+1", "<script>", '"two\nlines"'], {}, ["=1+1", "<script>", "two\nlines"]),
    ],
)
def test_values(read, cells, options, expected):
    np.testing.assert_equal(read(column(*cells), **options).v.tolist(), expected)


@pytest.mark.parametrize("row", [0, 15, 31])
@pytest.mark.parametrize("word", ["pending", "<0.5", "3.2 kg", "1O"])
@pytest.mark.parametrize(("save", "unit"), [(text, "line"), (workbook, "row")])
def test_one_stray_word_among_numbers_is_refused(read, row, word, save, unit):
    frame = CLEAN.astype({"y": object})
    frame.loc[row, "y"] = word
    content = save(frame)
    with pytest.raises(sf.InputError, match=f"'y' holds numbers, but '{word}' on {unit} {row + 2}"):
        read(content)
    assert read(content, text=["y"]).y[row] == word
    np.testing.assert_equal(
        read(content, missing=[word]).y.to_numpy(), CLEAN.y.mask(CLEAN.index == row).to_numpy()
    )


def test_a_stray_word_in_parquet_is_refused(read):
    with pytest.raises(sf.InputError, match="'lost' on row 3"):
        read(pd.DataFrame({"v": ["1.5", "2", "lost"]}).to_parquet())


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["1.5", "lost", "low", "high"], "read as text.*'lost' on line 3", None),
        (["11", "05", "lost", "12"], "zero of '05' on line 3.*'lost' on line 4", None),
        (["1", "05", "12"], "zero of '05' on line 3.*'1' on line 2", None),
        (["true", "false", "maybe"], "not as true or false.*'maybe' on line 4", None),
        (["US", "NA"], "'NA' on line 3 is kept as a code", None),
        (["5%", "12%"], "not divided by 100", [5, 12]),
    ],
)
def test_a_doubtful_reading_is_warned_of(read, cells, message, expected):
    with pytest.warns(sf.SpfuseWarning, match=message):
        assert read(column(*cells)).v.tolist() == (expected or cells)


def test_serial_dates_are_warned_of(read):
    with pytest.warns(sf.SpfuseWarning, match="serial numbers for dates, such as '45296'"):
        assert read("date,v\n45296,1\n45339,2\n").date.tolist() == [45296, 45339]


def test_a_formula_without_a_result_is_warned_of(read):
    with pytest.warns(sf.SpfuseWarning, match="Cell B3 has a formula but no saved result"):
        table = read(workbook(pd.DataFrame({"id": [*"abc"], "v": [1, "=1+1", 3]})))
    assert table.v.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łódź", "Gdańsk", "Kraków", "Wrocław"]),
        ("cp1251", ["Москва", "Казань", "Самара"]),
        ("cp932", ["東京都", "大阪府", "北海道"]),
    ],
)
def test_other_code_pages(read, encoding, names):
    with pytest.warns(sf.SpfuseWarning, match=f"read as {encoding}"):
        assert read(column(*names).encode(encoding)).v.tolist() == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column("1.5", "2,5"), "mixes decimal points and commas: '1.5' on line 2 and '2,5'"),
        (column("$5", "€6"), "mixes units"),
        (column("13/01/2024", "01/13/2024"), "day first in '13/01/2024'.*month first"),
        (column("2024-02-30", "2024-02-01"), "'2024-02-30' on line 2 is not a date"),
        (column("2024-13-01", "2024-02-01"), "'2024-13-01' on line 2 is not a date"),
        (column("2024-01-01", "2024-01-02", "soon"), "holds dates, but 'soon' on line 4"),
        (column("2024-01-01 10:00Z", "2024-01-01 10:00"), "with a zone.*and without"),
        ("a,b,a\n1,2,3\n", "Columns 1 and 3 are each named 'a'"),
        ("1,2.5\n3,4.5\n", "no header: line 1"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "3 fields, but line 3 .* has 2"),
        ("a,b\nx,2\nLewis, Clark,5\ny,7\n", "2 fields, but line 3 .* has 3"),
        ('"a","b"\n"r",1,2\n"s",3,4\n', "row.names=FALSE"),
        ('a,b\n"x,2\ny,3\n', "Line 2 opens a quote"),
        ("a,b\n", "no rows of data"),
        ("", "empty"),
        (column("Zürich", "Malmö").encode() + b"s9;Do\xf1a\n", "Line 4 is not valid UTF-8"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old Excel workbook"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(sf.InputError, match=f"^t.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"text": ["w"]}, "no column 'w'. The columns are 'id', 'v'"),
        ({"text": "v", "numbers": "v"}, "both text and numbers"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"sep": ";;"}, "one character"),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"header": 0}, "counted from 1"),
        ({"header": 9}, "past the end"),
        ({"sheet": "Data"}, "not a workbook"),
    ],
)
def test_a_bad_option_is_refused(read, option, message):
    with pytest.raises(sf.InputError, match=message):
        read(column(1, 2), **option)


def test_a_path_that_is_not_a_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(sf.InputError, match="cannot be opened"):
            sf.read_table(path)
    with pytest.raises(sf.InputError, match="text or a Path"):
        sf.read_table(io.StringIO("a\n1\n"))


PACKED = {
    "gzip": lambda frame: gzip.compress(text(frame).encode(), mtime=0),
    "zip": lambda frame: zipped(text(frame)),
    "xlsx": workbook,
    "parquet": pd.DataFrame.to_parquet,
}
FORMATS = {"csv": lambda frame: text(frame).encode(), **PACKED}


@pytest.mark.parametrize("form", PACKED)
def test_a_truncated_file_is_refused(read, form):
    content = PACKED[form](CLEAN)
    with pytest.raises(sf.InputError, match="damaged"):
        read(content[: len(content) // 2])


@pytest.mark.parametrize("form", FORMATS)
def test_the_limit_on_cells(read, monkeypatch, form):
    content = FORMATS[form](CLEAN)
    monkeypatch.setattr(_limits, "TABLE_CELLS", CLEAN.size + 8)
    assert read(content).shape == CLEAN.shape
    monkeypatch.setattr(_limits, "TABLE_CELLS", CLEAN.size - 1)
    with pytest.raises(sf.InputError, match=r"number of cells.*over the limit of 255"):
        read(content)


@pytest.mark.parametrize("form", FORMATS)
def test_the_limit_on_bytes_holds_for_the_unpacked_size(read, monkeypatch, form):
    content = FORMATS[form](pd.DataFrame({"id": ["a" * 500] * 1000, "v": 1}))
    assert form == "csv" or len(content) < 30_000
    monkeypatch.setattr(_limits, "TABLE_BYTES", 30_000)
    with pytest.raises(sf.InputError, match=r"unpacked size.*over the limit of 30,000"):
        read(content)


@pytest.mark.parametrize(("form", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet")])
def test_a_missing_extra_says_what_to_install(read, monkeypatch, form, module):
    content = PACKED[form](CLEAN)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[files\]"'):
        read(content)


PIECES = [
    *",;\t|\"'\n\r -+.e%$()0\0\x1e\xa0é\u2212\uff11²\u0663",
    *("NA", "1,234", "1.234", "01/02/2024", "31.12.99", "2024-01-05T25:00+99", "5 Marx 2024"),
    *("true", "Total", "inf", "9" * 25, "1e999", "sep=", '=""', "#REF!", "007", "12", "3.5"),
]
OPTIONS = [
    *[{}] * 6,
    *({"sep": " "}, {"decimal": ","}, {"thousands": ""}, {"header": 2}, {"dayfirst": True}),
    *({"numbers": ["v"]}, {"text": ["v"]}, {"encoding": "utf-16"}, {"missing": ["12"]}),
]


def scrambled(rng, originals):
    """Bytes that are a table of odd cells, a soup of pieces, or a good file with damage."""
    kind = rng.random()
    if kind < 0.4:
        pool = ["".join(rng.choices(PIECES, k=rng.choice([1, 1, 2, 3]))) for _ in range(2)]
        return column(*rng.choices(pool, k=rng.randint(1, 4))).encode()
    if kind < 0.6:
        return "".join(rng.choices(PIECES, k=rng.randint(1, 20))).encode()
    data = bytearray(rng.choice(originals))
    for _ in range(rng.randint(1, 4)):
        at, size = rng.randrange(len(data)), rng.randint(1, 3)
        data[at : at + size] = rng.choice([rng.randbytes(size), rng.choice(PIECES).encode()])
    return bytes(data)


def undated(content):
    """A zip without the time of its making, so that a seed always gives the same bytes."""
    if not content.startswith(b"PK"):
        return content
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            if name != "docProps/core.xml":
                new.writestr(zipfile.ZipInfo(name), old.read(name), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@pytest.mark.parametrize("seed", range(3))
def test_malformed_files_raise_only_our_errors(read, seed):
    rng, small = random.Random(seed), CLEAN[:6]
    originals = [undated(save(small)) for save in FORMATS.values()]
    originals.append(text(small).encode("utf-16"))
    assert all(read(content).shape == small.shape for content in originals)
    outcomes = set()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sf.SpfuseWarning)
        for _ in range(300):
            try:
                outcomes.add(type(read(scrambled(rng, originals), **rng.choice(OPTIONS))))
            except sf.InputError:
                outcomes.add(sf.InputError)
    assert outcomes == {pd.DataFrame, sf.InputError}
