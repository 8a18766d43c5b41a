"""When the progress bar shows, and what it leaves behind."""

import os
import select
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from spfuse._errors import InputError
from spfuse._util import progress as _progress
from spfuse._util.progress import Progress


@pytest.fixture
def terminal():
    """A real pseudo-terminal: the stream that a program writes to, and a reader of the screen."""
    termios = pytest.importorskip("termios")
    fcntl = pytest.importorskip("fcntl")
    screen, device = os.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, bytes([24, 0, 80, 0, 0, 0, 0, 0]))

    def read(until=None):
        text = ""
        while select.select([screen], [], [], 10 if until and until not in text else 0.05)[0]:
            text += os.read(screen, 4096).decode(errors="replace")
            if until and until in text:
                break
        return text

    with open(device, "w", encoding="utf-8") as stream:
        yield SimpleNamespace(stream=stream, read=read)
    os.close(screen)


@pytest.fixture
def no_delay(monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 0.0)


def test_bar_appears_in_a_terminal_after_the_delay_with_no_further_step(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    with Progress("auto") as progress:
        progress.stage("Moving borders", 8)
        progress.step(3)
        assert terminal.read() == ""
        assert "Moving borders:  38%" in terminal.read(until="3/8")
        progress.stage("Refitting")
        assert "Refitting [" in terminal.read(until="Refitting [")


@pytest.mark.parametrize("show", ["auto", False])
def test_quick_fit_leaves_the_terminal_alone(terminal, monkeypatch, show):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    with Progress(show) as progress:
        progress.step()
    assert terminal.read() == ""


def test_false_silences_a_long_fit(terminal, monkeypatch, no_delay):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    with Progress(False):
        time.sleep(0.3)
    assert terminal.read() == ""


def test_auto_never_writes_to_a_log(capfd, no_delay):
    with Progress("auto"):
        time.sleep(0.3)
    assert capfd.readouterr() == ("", "")


def test_auto_shows_in_a_notebook(monkeypatch, no_delay):
    shown = threading.Event()
    members = {
        "__module__": "ipykernel.iostream",
        "write": lambda self, text: "Fitting" in text and shown.set(),
        "flush": lambda self: None,
    }
    shell = SimpleNamespace(kernel=object(), config={})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys, "stderr", type("OutStream", (), members)())
    with Progress("auto"):
        assert shown.wait(10)


def test_true_forces_the_bar_and_threads_lose_no_step(capsys):
    with Progress(True) as progress, ThreadPoolExecutor(4) as pool:
        progress.stage("Folds", 50_000)
        list(pool.map(lambda _: [progress.step() for _ in range(10_000)], range(4)))
    assert "40000/50000" in capsys.readouterr().err


def test_ctrl_c_wipes_the_bar_and_ends_its_thread(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    with pytest.raises(KeyboardInterrupt), Progress(True):
        raise KeyboardInterrupt
    text = terminal.read()
    assert "Fitting" in text
    assert text.rstrip("\r").rsplit("\r", 1)[-1].isspace()
    assert "spfuse-bar" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("show", ["yes", None, 1, [True]])
def test_other_values_are_refused(show):
    with pytest.raises(InputError, match="progress must be True, False or"):
        Progress(show)
