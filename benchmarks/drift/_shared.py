"""The peers' stored answers, the command line, and the fit that is being measured."""

from __future__ import annotations

import argparse
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import timed
from benchmarks.drift.worlds import COEFFICIENTS

STORE = Path(__file__).resolve().parents[2] / "out" / "drift"
FRESH = range(100, 120)  # apart from the seeds that the method was developed on
FORMULA = "y ~ varying(1 + x1 + x2)"
COORDS = ("sx", "sy")


def stored(key: str, data: pd.DataFrame, work: Callable[[], float]) -> dict[str, float]:
    """A peer's ``value`` and ``seconds``, computed again only when the data have changed.

    Delete out/drift/KEY.json, or its folder, after changing a peer.
    """
    path = STORE / f"{key}.json"
    digest = hashlib.sha256(data.to_numpy(np.float32).tobytes()).hexdigest()[:16]
    if not path.exists() or json.loads(path.read_text())["data"] != digest:
        value, seconds = timed(work)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"data": digest, "value": value, "seconds": seconds}))
    answer = json.loads(path.read_text())
    return {name: answer[name] for name in ("value", "seconds")}


def fit(formula: str, data: pd.DataFrame, **options: Any) -> tuple[sf.FusedResults, float]:
    """The default fit, and its seconds."""
    return timed(lambda: sf.fuse(formula, data, **options).fit(progress=False))


def coefficient_error(estimate: np.ndarray | pd.DataFrame, data: pd.DataFrame) -> float:
    return float(np.mean((np.asarray(estimate) - data[COEFFICIENTS].to_numpy()) ** 2))


def means(draws: list[dict[str, float]]) -> dict[str, float]:
    return pd.DataFrame(draws).mean(skipna=False).to_dict()


def command(
    main: Callable[..., None], about: str | None, cases: Sequence[str], seeds: str = "seeds"
) -> None:
    """Call ``main`` with those of ``seeds``, ``only`` and ``peers_only`` that were typed."""
    parser = argparse.ArgumentParser(description=about, argument_default=argparse.SUPPRESS)
    parser.add_argument(
        "--seeds", nargs=2, type=int, metavar=("FIRST", "LAST"), help=f"{seeds}, both included"
    )
    parser.add_argument("--only", nargs="+", choices=cases)
    parser.add_argument("--peers-only", action="store_true", help="leave out varying()")
    options = vars(parser.parse_args())
    if "seeds" in options:
        first, last = options["seeds"]
        if not 0 <= first <= last:
            parser.error("--seeds needs 0 <= FIRST <= LAST")
        options["seeds"] = range(first, last + 1)
    main(**options)
