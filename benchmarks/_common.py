"""What the benchmarks share: outside data, peers, timing and tables."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def outside(name: str, **options: object) -> pd.DataFrame | None:
    """A table that may not ship with the package, or None, said aloud, where it is absent."""
    if not (DATA / name).exists():
        print(f"skipped: ../shared/data/{name} is absent")
        return None
    return pd.read_csv(DATA / name, **options)


def installed(peer: str) -> bool:
    """Whether a Python peer is there; says so where it is not."""
    if find_spec(peer) is None:
        print(f"absent: {peer} is not installed")
        return False
    return True


def gwr(data: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Coefficients of mgwr's GWR of ``y`` at ``sx, sy``, after its default bandwidth search."""
    from mgwr.gwr import GWR

    return GWR(*_gwr_arrays(data, columns), gwr_bandwidth(data, columns), n_jobs=1).fit().params


def gwr_bandwidth(data: pd.DataFrame, columns: list[str]) -> float:
    from mgwr.sel_bw import Sel_BW

    return Sel_BW(*_gwr_arrays(data, columns), n_jobs=1).search()


def _gwr_arrays(data: pd.DataFrame, columns: list[str]) -> list[np.ndarray]:
    return [data[names].to_numpy() for names in (["sx", "sy"], ["y"], columns)]


def timed(work: Callable[..., T], *args: object, **options: object) -> tuple[T, float]:
    """The result of a call, and its seconds."""
    began = time.perf_counter()
    return work(*args, **options), time.perf_counter() - began


def in_new_process(work: Callable[..., T], *args: object) -> tuple[T, float]:
    """The result of a call made in a process of its own, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *args).result()


def _with_peak(work: Callable[..., T], *args: object) -> tuple[T, float]:
    result = work(*args)
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 1024**2 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def show(title: str, rows: list[dict[str, object]]) -> None:
    print(f"\n{title}")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format), flush=True)
