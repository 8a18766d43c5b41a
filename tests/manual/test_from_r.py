"""The page that maps R's calls to ours."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "from_r.md").read_text(encoding="utf-8")
CALLS = re.findall(r"^\| [^|]+ \| `([^|]+)` \|", PAGE, re.MULTILINE)


@pytest.fixture(scope="module")
def names():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], scope)
    yield scope
    plt.close("all")


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.filterwarnings("ignore:.*ridge")
def test_each_call_runs(names, call):
    assert eval(call, names) is not None
