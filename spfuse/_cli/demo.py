"""``spfuse demo``: fit a map that only drifts and one with borders, and draw both."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse import datasets
from spfuse._cli.console import Console
from spfuse._cli.folder import check_writable, draw, save_figure
from spfuse._model import fuse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TURNOUT = "turnout ~ income + varying(1 + center(college))"
_PRICES = "np.log(price) ~ np.log(TLA) + np.log(lotsize) + age + I(age**2) + C(syear) + varying(1)"
_WEST = "east < 503_000"  # a fifth of the sales; the whole county takes minutes
_SHOWN_NORTH_OF = 210_500  # the county's south is sparse, and would shrink the suburbs
_SLOPE = "center(college)"
_NOTE: dict[str, Any] = {"fontsize": 8.5, "color": "0.25"}


def run(options: Namespace, console: Console) -> None:
    check_writable(options.out)
    progress: Any = False if options.quiet else "auto"

    console.say("1 of 2. Turnout in the 1980 US presidential election, by county\n")
    us = datasets.load("us_turnout")
    model = fuse(_TURNOUT, us.data, site="fips", graph=us.graph, lonlat=("lon", "lat"))
    turnout = model.fit(progress=progress)
    console.say(str(turnout.summary()))

    console.say(f"\n\n2 of 2. House sales in the west of Lucas County, Ohio ({_WEST})\n")
    sales = datasets.load("lucas_houses").data.query(_WEST)
    prices = fuse(_PRICES, sales, coords=("east", "north")).fit(progress=progress)
    console.say(str(prices.summary()))
    pockets = _pockets(prices, sales)
    console.say("\n" + textwrap.fill(pockets, 78))

    options.out.mkdir(parents=True, exist_ok=True)
    save_figure(_turnout_maps(turnout), _paths(options, "us_turnout"))
    save_figure(_both_maps(turnout, prices, sales, pockets), _paths(options, "drift_and_borders"))
    console.say(
        f"\nMaps written to {options.out}: drift_and_borders and us_turnout, as .png and .pdf"
    )


def _paths(options: Namespace, name: str) -> list[Path]:
    return [options.out / f"{name}.{suffix}" for suffix in ("png", "pdf")]


def _pockets(prices: Any, sales: pd.DataFrame) -> str:
    """What the sales outside the largest region have in common, counted from this fit."""
    region = prices.regions["Intercept"]
    inside = region > 0
    if not inside.any():
        return "No border was found."
    levels = [prices.params[f"Intercept[{k}]"] for k in region[inside]]
    share = np.exp(np.median(levels) - prices.params["Intercept[0]"])
    unbuilt = sales["syear"] <= (1999 - 100 * sales["age"]).round()
    return (
        f"In {region.max()} pockets, prices are about {share:.0%} of those of like houses next "
        f"door. Of their {inside.sum()} sales, {unbuilt[inside].mean():.0%} were in or before the "
        f"year that the house was built, against {unbuilt[~inside].mean():.0%} elsewhere: probably "
        "the prices of bare lots."
    )


def _turnout_maps(turnout: Any) -> Figure:
    figure = draw(turnout, figsize=(10.5, 4.8))
    title = "Turnout and education in the 1980 US presidential election"
    figure.suptitle(title, fontsize=12, fontweight="bold")
    caption = (
        f"{_TURNOUT}, on {int(turnout.nobs):,} counties. Left: the intercept, at the mean level of "
        "education. Right: the slope of turnout on education. Data: Pace and Barry (1997)."
    )
    figure.supxlabel(textwrap.fill(caption, 150), **_NOTE)
    return figure


def _both_maps(turnout: Any, prices: Any, sales: pd.DataFrame, pockets: str) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 5.2), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(4, 3))[0]

    ax = left.subplots()
    draw(turnout, columns=_SLOPE, ax=ax)
    left.suptitle("Slope of US turnout on education, 1980", fontweight="bold")
    caption = (
        f"{_TURNOUT}, on {int(turnout.nobs):,} counties. Education goes with voting most strongly "
        "in the Mountain West, and not at all, or in reverse, in the Deep South. Data: Pace and "
        "Barry (1997)."
    )
    left.supxlabel(textwrap.fill(caption, 80) + "\n", **_NOTE)

    ax = right.subplots()
    draw(prices, ax=ax, cmap="viridis_r")  # the default's palest colour would pass for a gap
    ax.set_ylim(_SHOWN_NORTH_OF, sales["north"].max())
    right.suptitle("Log house prices west of Toledo, 1993-98", fontweight="bold")
    caption = (
        f"Part of a map of {int(prices.nobs):,} sales; white areas have none. {pockets} Data: the "
        "Lucas County Auditor."
    )
    right.supxlabel(textwrap.fill(caption, 68), **_NOTE)
    return figure
