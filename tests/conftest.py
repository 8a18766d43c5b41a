"""Settings and fixtures that every test file shares."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_stack

import matplotlib
import numba
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

JIT_IS_OFF = numba.config.DISABLE_JIT

settings.register_profile(
    "spfuse",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("spfuse")


def pytest_configure(config):
    config.addinivalue_line("markers", "r(*packages): needs R, rpy2 and these R packages")
    if JIT_IS_OFF:  # compiled, a kernel meets infinities and NaNs without a word
        config.addinivalue_line(
            "filterwarnings", "ignore::RuntimeWarning:spfuse.*(kernels|geodesics|draws)"
        )


def pytest_runtest_setup(item):
    """Skip a test whose R packages are missing, or fail it if SPFUSE_REQUIRE_R names one.

    SPFUSE_REQUIRE_R is a comma-separated list of packages, in which "base" is R with rpy2.
    """
    marks = list(item.iter_markers("r"))
    if not marks:
        return
    from spfuse.r._session import missing

    required = os.environ.get("SPFUSE_REQUIRE_R", "").replace(",", " ").split()
    needed = ["base", *(name for mark in marks for name in mark.args)]
    absent = {name: reason for name in needed if (reason := missing(name))}
    for name, reason in absent.items():
        if name in required:
            pytest.fail(f"SPFUSE_REQUIRE_R names {name}. {reason}", pytrace=False)
    if absent:
        pytest.skip(next(iter(absent.values())))


def give_up(_, frame):
    """Skip the test; but not in the middle of an import, which later tests would find half done."""
    if not any("importlib" in each.f_code.co_filename for each, _ in walk_stack(frame)):
        pytest.skip("too large to run with the JIT off")


@contextmanager
def skipped_if_too_large(seconds):
    """With the JIT off, kernels are a hundred times as slow: give up on what is not tiny."""
    if not JIT_IS_OFF:
        yield
        return
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup():
    with skipped_if_too_large(20):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipped_if_too_large(2):
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def jit_in_other_processes():
    """No limit reaches a process that a test starts, so it keeps its JIT."""
    os.environ.pop("NUMBA_DISABLE_JIT", None)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference answers, beside the checkout.

    Where the folder is there, a test whose file is missing from it fails.
    """
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the outside data in ../shared")
    return folder
