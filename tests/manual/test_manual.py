"""The manual: each page's code runs as written, and every page and public name can be found."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spfuse as sf

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted(
    page.relative_to(ROOT).as_posix()
    for folder in (".", "docs", "vignettes", "r_compat")
    for page in (ROOT / folder).glob("*.md")
)
# A shell block that works on the clone, and not in an empty folder. `.ci/run` runs those.
ON_THE_CLONE = re.compile(r"^(make |pip |python3 -m venv|python vignettes/)", re.MULTILINE)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """The language, the code and the first line of each fenced block."""
    text = read(page)
    for found in re.finditer(r"^```(\S*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        yield found[1], found[2], text.count("\n", 0, found.start(2))


def runnable(page):
    return [
        (language, code, line)
        for language, code, line in blocks(page)
        if language == "python" or (language == "sh" and not ON_THE_CLONE.search(code))
    ]


def as_case(page):
    needs_r = any("sf.r.crosscheck(" in code for _, code, _ in runnable(page))
    return pytest.param(page, marks=[pytest.mark.r()] if needs_r else [])


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if runnable(page)])
def test_a_page_runs_in_order_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    try:
        for language, code, line in runnable(page):
            if language == "python":
                exec(compile("\n" * line + code, ROOT / page, "exec"), names)
            else:
                done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
                assert done.returncode == 0, f"{page}:{line}\n{done.stderr}"
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_every_block_is_one_that_something_runs(page):
    for language, code, line in blocks(page):
        if language == "sh" and ON_THE_CLONE.search(code):
            listed = re.search(r"^pages=\((.*)\)$", read(".ci/run"), re.MULTILINE)[1]
            assert page in listed.split(), f"add {page} to the pages in .ci/run"
        elif language == "r":
            assert page in read("tests/r/test_r_package.py")
        else:
            assert language in ("python", "sh", "text", "{toctree}"), f"{page}:{line}"


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(([^)#]+)", read("README.md")))
    assert set(PAGES) - linked == {"README.md", "docs/index.md"}


def test_the_api_reference_lists_the_public_names():
    public = set()
    for name in sf.__all__:
        if isinstance(getattr(sf, name), type(sf)):
            public |= {f"{name}.{member}" for member in import_module(f"spfuse.{name}").__all__}
        else:
            public.add(name)
    assert set(re.findall(r"^   ([\w.]+)$", read("docs/api.rst"), re.MULTILINE)) == public
