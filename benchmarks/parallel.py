"""One thread against two, on scans, the bootstrap and cross-validation.

Run it on an idle machine. The control is arithmetic in a compiled loop that shares nothing, so its
speed-up is what the machine itself gives.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import pandas as pd

import spfuse as sf
from benchmarks._common import show, timed
from spfuse._scan.regression.scan import RegressionScan
from spfuse._util.parallel import run_all

Job = Callable[[int], object]  # takes n_jobs, and returns numbers that must not depend on it

COUNTIES = sf.datasets.load("us_turnout")
PLACE = {"site": "fips", "lonlat": ("lon", "lat")}


@numba.njit(nogil=True)
def _arithmetic(steps: int) -> float:
    lanes = np.linspace(0.1, 0.9, 256)
    for _ in range(steps):
        for i in range(len(lanes)):
            lanes[i] = 3.9 * lanes[i] * (1.0 - lanes[i])
    return lanes.sum()


def control() -> Job:
    return lambda n_jobs: run_all(_arithmetic, [(1_000_000,)] * 32, n_jobs)


def _circles() -> RegressionScan:
    return sf.scan("turnout ~ college", COUNTIES.data, max_radius=300, **PLACE)


def _two_stages(scan: RegressionScan, n_jobs: int) -> np.ndarray:
    return scan.fit(n_sim=999, stages=2, max_clusters=5, n_jobs=n_jobs).null


def coefficient_scan() -> Job:
    """Circles of up to 300 km around each county."""
    return partial(_two_stages, _circles())


def windows_and_scan() -> Job:
    """The windows are built on one thread."""
    return lambda n_jobs: _two_stages(_circles(), n_jobs)


def count_scan() -> Job:
    """Up to 15 counties, over any last stretch of 25 weeks."""
    weeks = COUNTIES.data.merge(pd.DataFrame({"week": range(25)}), how="cross")
    weeks = weeks.assign(people=1000, cases=np.random.default_rng(0).poisson(3, len(weeks)))
    scan = sf.scan_counts("cases", weeks, time="week", population="people", max_sites=15, **PLACE)
    return lambda n_jobs: scan.fit(n_sim=999, n_jobs=n_jobs).null


def _turnout() -> sf.FusedModel:
    formula = "turnout ~ income + local(1 + center(college))"
    return sf.fuse(formula, COUNTIES.data, graph=COUNTIES.graph, **PLACE)


def homogeneity(n_boot: int) -> Job:
    """The fit from which the replicates are drawn comes first, on one thread."""
    test = partial(_turnout().test_homogeneity, "center(college)", n_boot=n_boot)
    return lambda n_jobs: test(n_jobs=n_jobs).pvalue


def stability(n_boot: int) -> Job:
    result = _turnout().fit()
    return lambda n_jobs: result.stability(n_boot=n_boot, n_jobs=n_jobs).upper


def _houses() -> sf.FusedModel:
    formula = "np.log(price) ~ age + local(1 + center(np.log(TLA)))"
    return sf.fuse(formula, sf.datasets.load("lucas_houses").data, coords=("east", "north"))


def cross_validation(build: Callable[[], sf.FusedModel]) -> Job:
    model = build()
    return lambda n_jobs: model.fit(sf.FusedLasso(criterion="cv"), n_jobs=n_jobs).local_params


JOBS = {
    "control": control,
    "coefficient scan, 999 replicates": coefficient_scan,
    "the same, with building its windows": windows_and_scan,
    "count scan, 999 replicates": count_scan,
    "test_homogeneity, 49 replicates": partial(homogeneity, 49),
    "test_homogeneity, 199 replicates": partial(homogeneity, 199),
    "stability, 8 refits": partial(stability, 8),
    "stability, 32 refits": partial(stability, 32),
    "cross-validation": partial(cross_validation, _turnout),
    "the same, on 25,357 houses": partial(cross_validation, _houses),
}


def main(repeats: int = 3) -> None:
    rows = []
    for name, prepare in JOBS.items():
        job = prepare()
        expected = job(2)  # also loads the kernels
        seconds = np.zeros((repeats, 2))
        for repeat, n_jobs in np.ndindex(seconds.shape):
            found, seconds[repeat, n_jobs] = timed(job, n_jobs + 1)
            np.testing.assert_array_equal(found, expected)
        one, two = seconds.min(axis=0)
        rows.append({"work": name, "1 thread": one, "2 threads": two, "times as fast": one / two})
    show(f"Seconds on {len(COUNTIES.data):,} counties, the least of {repeats} runs", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs on each number of threads")
    main(**vars(parser.parse_args()))
