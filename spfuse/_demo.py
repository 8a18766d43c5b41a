"""Fit the 1980 US turnout data, print the summary and write the map: ``python -m spfuse._demo``."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path

import matplotlib

import spfuse as sf

_FORMULA = "turnout ~ income + local(1 + center(college))"
_TITLE = "Turnout and education in the 1980 US presidential election"
_CAPTION = (
    "{formula}, on {counties:,} counties. Left: each region's intercept, at the mean level of "
    "education. Right: the slope of turnout on education. Lines are the borders that region "
    "search found. Data: Pace and Barry (1997)."
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration, with ``arguments`` in place of the command line's if given."""
    parser = argparse.ArgumentParser(
        prog="python -m spfuse._demo",
        description="Fit the 1980 US turnout data, print the summary and write the map.",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="where to write (default: out)"
    )
    folder = parser.parse_args(arguments).out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {folder}: {error.strerror}")

    us = sf.datasets.load("us_turnout")
    result = sf.fuse(_FORMULA, us.data, site="fips", graph=us.graph, lonlat=("lon", "lat")).fit()
    print(result.summary())

    matplotlib.use("agg")  # no window is opened, so no display is needed
    figure = result.plot(figsize=(10.5, 4.8))
    figure.suptitle(_TITLE, fontsize=12, fontweight="bold")
    caption = _CAPTION.format(formula=_FORMULA, counties=int(result.nobs))
    figure.supxlabel(textwrap.fill(caption, 150), fontsize=8.5, color="0.25")
    paths = [folder / f"us_turnout.{suffix}" for suffix in ("png", "pdf")]
    for path in paths:
        figure.savefig(path, dpi=200)
    print(f"\nMap written to {paths[0]} and {paths[1]}")


if __name__ == "__main__":
    main()
