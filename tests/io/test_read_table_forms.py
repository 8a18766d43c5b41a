"""One table, saved in the ways that people save it, through read_table and ``spfuse fit``."""

import csv
import gzip
import io
import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._cli.main import main

NAMES = ["Doña Ana", "Zürich", "São Paulo", "Besançon", "O'Brien", "Lewis, Clark", "Malmö", "Ely"]


def sample():
    """Sixteen sites in a row, on two dates, with a step in the level halfway."""
    rng, site = np.random.default_rng(0), np.arange(32) % 16
    x = rng.normal(size=32).round(2)
    y = (3 * (site >= 8) + x + rng.normal(scale=0.2, size=32)).round(4)
    x[[5, 20]] = np.nan
    return pd.DataFrame(
        {
            "fips": [f"{1001 + 700 * k:05d}" for k in site],
            "name": NAMES * 4,
            "date": pd.to_datetime(["2024-01-05"] * 16 + ["2024-02-17"] * 16).as_unit("us"),
            "urban": rng.random(32) < 0.5,
            "people": rng.integers(900, 2_500_000, 32),
            "income": rng.uniform(800, 60_000, 32).round(2),
            "x": x,
            "y": y,
        }
    )


CLEAN = sample()


def text(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def spelled(marks, sep):
    """Numbers with these thousands and decimal marks."""
    change = str.maketrans(",.", marks)
    write = {
        name: CLEAN[name].map(lambda value: f"{value:,}".translate(change), na_action="ignore")
        for name in ("people", "income", "x", "y")
    }
    return text(CLEAN.assign(**write), sep=sep)


def with_line(at, line):
    lines = text().splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]]) + "\n"


def workbook(frame=CLEAN, title=None, id_format=None, cover=False):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        if cover:
            writer.book.create_sheet("About").append(["Made for the county survey"])
        frame.to_excel(writer, sheet_name="Data", index=False, startrow=2 if title else 0)
        if title:
            writer.sheets["Data"]["A1"] = title
        for cell in writer.sheets["Data"]["A"] if id_format else ():
            cell.number_format = id_format
    return buffer.getvalue()


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


def retyped(row, name):
    frame = CLEAN.copy()
    frame.loc[row, "name"] = name
    return text(frame)


DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT%H:%M"]
MISSING = ["NA", "N/A", "n/a", "NaN", "null", "NULL", "None", "#N/A", ".", "-", "?", " "]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
QUIET = {
    "csv": text,
    "tsv": lambda: text(sep="\t"),
    "pipes": lambda: text(sep="|"),
    "spaces": lambda: text(sep=" ", na_rep="NA"),
    "semicolons": lambda: text(sep=";"),
    "separator hint": lambda: "sep=;\n" + text(sep=";"),
    "gzip": lambda: gzip.compress(text().encode()),
    "zip": lambda: zipped(text()),
    "xlsx": workbook,
    "xlsx of text": lambda: workbook(pd.read_csv(io.StringIO(text()), dtype=str)),
    "xlsx with formatted IDs": lambda: workbook(CLEAN.astype({"fips": int}), id_format="00000"),
    "parquet": CLEAN.to_parquet,
    "parquet with an index": CLEAN.set_index("fips").to_parquet,
    "excel's unicode text": lambda: text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "windows line ends": lambda: text(lineterminator="\r\n"),
    "mac line ends": lambda: text(lineterminator="\r"),
    "no last line end": lambda: text().rstrip(),
    "decomposed accents": lambda: unicodedata.normalize("NFD", text()),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL),
    "decimal commas": lambda: text(sep=";", decimal=","),
    "quoted decimal commas": lambda: text(decimal=","),
    "thousands commas": lambda: spelled(",.", ","),
    "thousands points": lambda: spelled(".,", ";"),
    "thousands spaces": lambda: spelled("\xa0,", ";"),
    "thousands apostrophes": lambda: spelled("'.", ";"),
    "typeset minus": lambda: text().replace(",-", ",\u2212"),
    "blank rows": lambda: "\n" + with_line(7, "\n  \n,,,,,,,") + ",,,,,,,\n\n",
    "empty last column": lambda: text().replace("\n", ",\n"),
    "stray spaces": lambda: text(sep=";").replace(";", " ;\xa0 ").replace("\n", " \n "),
    "spaces before quotes": lambda: text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "IDs as formulas": lambda: text(CLEAN.assign(fips='="' + CLEAN.fips + '"')),
    **{name: lambda name=name: text().encode(name) for name in ENCODINGS},
    **{f"dates {form}": lambda form=form: text(date_format=form) for form in DATES},
    **{f"missing {word}": lambda word=word: text(na_rep=word) for word in MISSING},
}
WARNED = {
    "cp1252": (lambda: text().encode("cp1252"), "read as cp1252.*'Doña Ana' on line 2"),
    "title": (lambda: "County survey, 2024\n\n" + text(), "Skipped line 1 .*header=3"),
    "padded title": (lambda: "Survey,,,,,,,\nWave,2,,,,,,\n" + text(), "line 1 .* to line 2"),
    "xlsx title": (lambda: workbook(title="County survey"), "Skipped row 1 .*header=3"),
    "xlsx cover": (lambda: workbook(cover=True), "Read sheet 'Data' and not 'About'"),
    "units": (lambda: with_line(1, ",,,,persons,USD,km,kg"), "Skipped line 2 .*units"),
    "no units": (lambda: with_line(1, ",,,,-,-,-,-"), "Skipped line 2 .*units"),
    "total": (lambda: text() + "Total,,,,99,99,1,2\n", "Skipped line 34 .*Total"),
    "source": (lambda: text() + "\nSource: the survey\n", "Skipped line 35 .*Source"),
    "short years": (lambda: text(date_format="%d/%m/%y"), "years of two digits"),
    "error cells": (lambda: text(na_rep="#DIV/0!"), r"errors \(2 in all\).*on line 7"),
    "no-break space": (lambda: retyped(0, "Doña\xa0Ana"), "line 2 is read as 'Doña Ana'"),
    "double space": (lambda: retyped(8, "Doña  Ana"), "line 10 is read as 'Doña Ana'"),
    "curly quote": (lambda: retyped(4, "O\u2019Brien"), 'line 6 is read as "O\'Brien"'),
}


def save(folder, form):
    """The name says nothing of the format: the content must."""
    content = (QUIET[form] if form in QUIET else WARNED[form][0])()
    path = folder / "table.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)


@pytest.mark.parametrize("form", QUIET)
def test_a_form_gives_the_clean_table_without_a_word(tmp_path, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_clean(sf.read_table(save(tmp_path, form)))


@pytest.mark.parametrize("form", WARNED)
def test_a_form_gives_the_clean_table_and_says_what_it_assumed(tmp_path, form):
    with pytest.warns(sf.SpfuseWarning, match=WARNED[form][1]) as caught:
        assert_clean(sf.read_table(save(tmp_path, form)))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("form", "option"),
    [
        ("cp1252", {"encoding": "cp1252"}),
        ("title", {"header": 3}),
        ("xlsx title", {"header": 3}),
        ("xlsx cover", {"sheet": "Data"}),
        ("xlsx cover", {"sheet": 2}),
        ("error cells", {"missing": ["#DIV/0!"]}),
    ],
)
def test_an_option_ends_the_warning(tmp_path, form, option):
    assert_clean(sf.read_table(save(tmp_path, form), **option))


FORMULA = "y ~ x + income + np.log(people) + urban + C(date) + name + local(1)"
SITES = CLEAN.fips[:16].tolist()


def fit_command(path, *flags):
    lines = ["16"]
    for k, site in enumerate(SITES):
        near = [SITES[j] for j in (k - 1, k + 1) if 0 <= j < 16]
        lines += [f"{site} {len(near)}", " ".join(near)]
    graph, out = path.parent / "row.gal", path.parent / "out"
    graph.write_text("\n".join(lines) + "\n")
    place = ["--site", "fips", "--graph", str(graph)]
    return main(["fit", str(path), FORMULA, *place, "--out", str(out), "--quiet", *flags])


@pytest.mark.parametrize(
    "form",
    ["gzip", "xlsx title", "parquet", "excel's unicode text", "thousands points"],
)
def test_the_command_fits_a_form_as_least_squares_fits_the_clean_table(tmp_path, form):
    import statsmodels.formula.api as smf

    assert fit_command(save(tmp_path, form)) == 0
    known = CLEAN.assign(east=np.arange(32) % 16 >= 8).astype({"name": object})
    expected = smf.ols(FORMULA.replace("local(1)", "east"), known).fit().params
    found = pd.read_csv(tmp_path / "out/coefficients.csv", index_col="term").estimate
    terms = expected.index.drop(["Intercept", "east[T.True]"])
    np.testing.assert_allclose(found[terms], expected[terms], rtol=1e-6)
    assert pd.read_csv(tmp_path / "out/regions.csv", dtype=str).fips.tolist() == SITES


def test_the_command_names_a_stray_word_and_the_flag_for_it(tmp_path, capsys):
    path = tmp_path / "table.csv"
    path.write_text(text(na_rep="pending"), encoding="utf-8")
    assert fit_command(path) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "'pending' on line 7" in message
    assert "--missing-values pending" in message
    assert fit_command(path, "--missing-values", "pending") == 0


def test_the_command_ignores_doubts_about_columns_it_does_not_use(tmp_path, capsys):
    path = tmp_path / "table.csv"
    path.write_text(text(CLEAN.assign(seen="01/02/2024", depth=["?!", *range(31)])), "utf-8")
    assert fit_command(path) == 0
    printed = capsys.readouterr().err
    assert "seen" not in printed
    assert "depth" not in printed
