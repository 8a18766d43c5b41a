"""The commands and their flags. Nothing heavy is imported here, so help is instant.

A flag that is not given is None, and the library's own default then applies.
"""

from __future__ import annotations

import argparse
import ast
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from spfuse._methods.registry import METHODS
from spfuse._util import VERSION

_FIT = """\
  spfuse fit data.csv "y ~ z + varying(1 + x)" --site fips --graph counties.gal --out results/
  spfuse fit data.xlsx "y ~ regimes(1 + x)" --site fips --map counties.shp --map-id GEOID
  spfuse fit sales.csv "price ~ local(1)" --lonlat lon lat --method lasso --option lam=0.5
  spfuse fit data.csv "y ~ varying(x)" --lonlat lon lat --posterior --threshold x=0"""
_SCAN = """\
  spfuse scan data.csv "y ~ x" --site fips --lonlat lon lat --max-radius 300
  spfuse scan weekly.csv cases --site town --map towns.gpkg --time week --population people"""
_PREDICT = "  spfuse predict results/model.spfuse new.csv --out predictions.csv"
_REPORT = '  spfuse report results/model.spfuse --out turnout.html --title "Turnout in 1980"'
_DEMO = "  spfuse demo --out out"
_TABLE = "a table (CSV, TSV, gzip, xlsx, Parquet) or a map (shapefile, GeoPackage, GeoJSON)"
_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spfuse: error: {message}\nSee '{self.prog} --help'.\n")


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    """The options, with the words typed as ``arguments``. Help and misuse end the process."""
    parser = _Parser(
        prog="spfuse",
        description="Where and when does this regression change?",
        epilog=f"examples:\n  spfuse demo\n{_FIT.splitlines()[0]}\n  spfuse fit --help",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"spfuse {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, example, add_flags in (
        ("fit", "find where coefficients jump, and where they drift", _FIT, _fit),
        ("scan", "test for clusters of coefficients or of counts", _SCAN, _scan),
        ("predict", "predict new rows from a saved fit", _PREDICT, _predict),
        ("report", "write the HTML report of a saved fit or scan", _REPORT, _report),
        ("demo", "fit two bundled data sets and draw their maps", _DEMO, _demo),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"%(prog)s {_operands(name)}[options]",
            epilog=f"examples:\n{example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add_flags(command)
        command.add_argument("-q", "--quiet", action="store_true", help="print only problems")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")

    words: list[str] = []
    for word in arguments:
        is_pair = words[-1:] in (["--coords"], ["--lonlat"]) and word.count(",") == 1
        words += word.split(",") if is_pair else [word]
    options, unknown = parser.parse_known_args(words or ["--help"])
    if unknown:
        problem = f"unrecognized arguments: {' '.join(unknown)}"
        if hasattr(options, "formula") and not unknown[0].startswith("-"):
            problem += ". Put a formula, or a name with spaces, in double quotes."
        commands.choices[options.command].error(problem)
    options.arguments = list(arguments)
    return options


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _operands(command: str) -> str:
    operands = {"predict": "MODEL DATA ", "report": "MODEL ", "demo": ""}
    return operands.get(command, "DATA FORMULA ")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=_path, metavar="DATA", help=_TABLE)
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ z + varying(1 + x)"')
    _sites(parser)
    add = parser.add_argument_group("the model").add_argument
    _choice(add, "--family", "gaussian poisson binomial negative_binomial")
    add("--exposure", metavar="COLUMN", help="the population, or the number of trials")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--weights", metavar="COLUMN", help="inversely proportional to each row's variance")
    add("--dispersion", type=float, metavar="NUMBER", help="of counts (default: estimated)")
    add(
        "--errors",
        choices=("independent", "robust", "spatial"),
        metavar="NAME",
        help="independent, robust, spatial (default: robust for a Gaussian response with varying() "
        "or smooth(), and else independent)",
    )
    _missing(add)
    add = parser.add_argument_group("the fit").add_argument
    _choice(add, "--method", " ".join(METHODS))
    setting: dict[str, Any] = {"type": _setting, "action": "append", "metavar": "NAME=VALUE"}
    add("--option", **setting, help="of --method, such as price=curves or lam=0.5; may be repeated")
    _choice(add, "--inference", "refit thinning", "whether intervals allow for the search: ")
    _choice(add, "--cov-type", "nonrobust quasi HC0 HC1 HC2 HC3 cluster conley")
    add("--cov-option", **setting, help="of --cov-type, such as groups=state or cutoff=100")
    _run(add)
    _posterior(parser, "add intervals, exceedance and the probabilities of borders and changes")
    _folder(parser)
    _reading(parser)


def _scan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=_path, metavar="DATA", help=_TABLE)
    parser.add_argument(
        "formula", metavar="FORMULA", help='such as "y ~ x"; or the name of a column of counts'
    )
    _sites(parser)
    add = parser.add_argument_group("the windows and the test").add_argument
    add("--max-radius", type=float, metavar="DISTANCE", help="in km for longitude and latitude")
    add("--max-sites", type=int, metavar="N", help="the most sites in a window")
    add("--max-share", type=float, metavar="SHARE", help="of the population (0.5 if no cap)")
    add("--population", metavar="COLUMN", help="the people at risk")
    _choice(add, "--shape", "circle ellipse square flexible")
    add("--n-sim", type=int, metavar="N", help="replicates (default: 999)")
    add("--alpha", type=float, metavar="LEVEL", help="of significance (default: 0.05)")
    add("--max-clusters", type=int, metavar="N", help="the most clusters to list")
    _missing(add)
    _run(add)
    add = parser.add_argument_group("with a formula").add_argument
    add("--stages", type=int, choices=(1, 2), help="2 tests the slopes, then the intercept")
    add("--adjust", metavar="TERMS", help='terms that do not vary, such as "z + C(g)"')
    add("--weights", metavar="COLUMN", help="inversely proportional to each row's variance")
    add("--no-overlap", action="store_true", default=None, help="clusters share no site")
    add = parser.add_argument_group("with counts").add_argument
    add("--time", metavar="COLUMN", help="the periods, for a space-time scan")
    _choice(add, "--model", "poisson expectation negative_binomial permutation bernoulli")
    add("--expected", metavar="COLUMN", help="each row's expected count")
    add("--dispersion", type=_value, metavar="ALPHA", help="a number or a column")
    _choice(add, "--direction", "high low both")
    _choice(add, "--windows", "prospective retrospective")
    add("--max-duration", type=_value, metavar="LENGTH", help="in periods, or such as 28D")
    _folder(parser)
    _reading(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("saved", type=_path, metavar="MODEL", help="a model.spfuse from spfuse fit")
    add("data", type=_path, metavar="DATA", help=f"the new rows: {_TABLE}")
    add("--out", type=_path, metavar="FILE", help="a CSV file (default: standard output)")
    _choice(add, "--which", "mean rate linear")
    add("--keep", nargs="+", action="extend", metavar="COLUMN", help="more columns to copy")
    add = parser.add_argument_group("intervals, from the posterior").add_argument
    add("--intervals", action="store_true", help="add those of the mean and of a new observation")
    add(
        "--alpha",
        type=float,
        metavar="LEVEL",
        help="each has probability 1 - LEVEL (default: 0.05)",
    )
    add("--weights", metavar="COLUMN", help="of the new rows (default: 1)")
    _draws(add)
    _run(add)
    _map(parser.add_argument_group("locations of new sites").add_argument)
    _reading(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("saved", type=_path, metavar="MODEL", help="a model.spfuse from spfuse fit or scan")
    add("--out", type=_path, metavar="FILE", help="default: report.html, beside the model")
    add("--title", metavar="TEXT", help="the page's heading")
    _run(_posterior(parser, "add its maps, probabilities and diagnostics"))


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_path, default="out", metavar="FOLDER", help="for the maps (default: out)")


def _sites(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where the rows are")
    add = group.add_argument
    add("--site", metavar="COLUMN", help="the sites' IDs")
    _map(add)
    add("--graph", type=_path, metavar="FILE", help="neighbours: GAL, GWT, an edge list or a map")
    add = group.add_mutually_exclusive_group().add_argument
    add("--coords", nargs=2, metavar=("X", "Y"), help="columns of planar coordinates")
    add("--lonlat", nargs=2, metavar=("LON", "LAT"), help="columns of degrees")


def _map(add: Any) -> None:
    add("--map", type=_path, metavar="FILE", help="shapes, joined to the rows by site ID")
    add("--map-id", metavar="COLUMN", help="the map's IDs (default: named as the site column)")
    add("--layer", metavar="NAME", help="where the map file has several")


def _missing(add: Any) -> None:
    _choice(add, "--missing", "drop raise", "what to do with a row that lacks a value: ")


def _run(add: Any) -> None:
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--jobs", type=int, default=1, metavar="N", help="threads, or -1 for all (default: 1)")


def _posterior(parser: argparse.ArgumentParser, purpose: str) -> Any:
    add = parser.add_argument_group("the posterior").add_argument
    add("--posterior", action="store_true", help=purpose)
    _draws(add)
    _choice(add, "--scale", "linear rate relative", "of the sites' values: ")
    add(
        "--threshold",
        type=_threshold,
        action="append",
        metavar="[COLUMN=]NUMBER",
        help="of exceedance, on that scale; may be repeated (default: the map's average)",
    )
    return add


def _draws(add: Any) -> None:
    add("--draws", type=int, metavar="N", help="over all the chains (default: 1000)")


def _folder(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what is written").add_argument
    add("--out", type=_path, default="results", metavar="FOLDER", help="default: results")
    add(
        "--map-format",
        choices=("geojson", "gpkg"),
        help="default: geojson for longitude and latitude, and else gpkg",
    )
    add("--title", metavar="TEXT", help="the report's heading")
    add("--no-data", action="store_true", help="save the model without the rows")


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table (detected, unless it is ambiguous)")
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sep", type=_separator, metavar="MARK", help="between fields, such as ';' or tab")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--thousands", type=_separator, metavar="MARK", help="such as ',' or space")
    order = group.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_true", default=None, help="01/02/2024 is 1 February")
    order("--monthfirst", action="store_false", default=None, dest="dayfirst", help="or 2 January")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--header", type=int, metavar="LINE", help="the line that names the columns")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--text", **several, metavar="COLUMN", help="read these as text")
    add("--numbers", **several, metavar="COLUMN", help="read these as numbers")
    add(
        "--missing-values",
        **several,
        metavar="WORD",
        help="read these cells as missing, such as -999; --missing says what becomes of their rows",
    )


def _choice(add: Any, flag: str, names: str, lead: str = "") -> None:
    """A flag with a few values, of which the first is the library's default."""
    first, *rest = choices = names.split()
    add(flag, choices=choices, metavar="NAME", help=f"{lead}{first} (default), {', '.join(rest)}")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # a name such as ~data.csv
        return Path(text)


def _separator(text: str) -> str:
    return _SEPARATORS.get(text, text)


def _value(text: str) -> Any:
    """A number, truth value or list, where the text reads as one."""
    try:
        return ast.literal_eval(text.title() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _threshold(text: str) -> tuple[str | None, float]:
    name, _, number = text.rpartition("=")  # a column may be named x[year=2020]
    try:
        if math.isfinite(value := float(number)):
            return name.strip() or None, value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write NUMBER or COLUMN=NUMBER, not {text!r}")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip().replace("-", "_"), _value(value.strip())
