"""The kernel cache, seen from fresh processes that run a small package of kernels."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
HEAD = "from spfuse._kernels.jit import kernel\n"
SOURCES = {
    "__init__": "from toy import outer, unrelated\n",
    "constants": "SHIFT = 1\n",
    "inner": HEAD + "from .constants import SHIFT\n@kernel\ndef shift(x):\n    return x + SHIFT\n",
    "outer": HEAD + "from toy import inner\n@kernel\ndef run(x):\n    return 2 * inner.shift(x)\n",
    "unrelated": "NOTHING = 0\n",
}
CALL = "import toy; print(toy.outer.run(10))"
COUNT = """
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    {}
print(len(recorder.buffer))
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    return tmp_path / "toy"


def run(toy, code=CALL, **settings):
    env = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    env |= {"PYTHONPATH": f"{toy.parent}{os.pathsep}{ROOT}", **settings}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], env=env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr.splitlines()


def test_cache_is_reused_until_a_source_that_matters_changes(toy):
    printed, (notice,) = run(toy)
    assert printed == ["22"]
    assert "compiling" in notice
    assert "happens once" in notice

    (toy / "unrelated.py").write_text("NOTHING = 1\n")
    assert run(toy, COUNT.format(CALL)) == (["22", "0"], [])

    (toy / "constants.py").write_text("SHIFT = 5\n")
    assert run(toy) == (["30"], [notice])


def test_import_compiles_nothing_and_other_compiles_go_unannounced(toy):
    code = COUNT.format("import spfuse, toy") + "import numba; numba.njit(lambda: 1)()"
    assert run(toy, code) == (["0"], [])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows finds its cache folder another way")
def test_works_with_nowhere_to_write(toy):
    blocked = toy / "__pycache__"
    blocked.touch()  # no user can make a folder inside a file, whatever their rights
    printed, (notice,) = run(toy, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert printed == ["22"]
    assert "NUMBA_CACHE_DIR" in notice
    assert not list(toy.parent.rglob("*.nbi"))


def test_runs_as_plain_python_with_the_jit_off(toy):
    code = CALL + "; print(type(toy.outer.run).__name__)"
    assert run(toy, code, NUMBA_DISABLE_JIT="1") == (["22", "function"], [])
