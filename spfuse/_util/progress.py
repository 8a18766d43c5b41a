"""The progress bar."""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from spfuse._errors import InputError

T = TypeVar("T")

_DELAY = 2.0  # seconds before an automatic bar appears
_REFRESH = 0.2  # seconds between redraws
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_OPEN_ENDED = "{desc} [{elapsed}]"


class Progress:
    """A bar for one fit. Use as a context manager; ``show`` is True, False or "auto".

    "auto" shows the bar after two seconds, in a terminal or a notebook and never in a log. True
    shows it at once, wherever stderr leads. A thread of its own redraws the bar, so its clock
    runs during a long kernel, and ``step`` only counts.
    """

    def __init__(self, show: bool | str) -> None:
        self._forced = isinstance(show, (bool, np.bool_)) and bool(show)
        self._automatic = isinstance(show, str) and show == "auto"
        if not (self._automatic or isinstance(show, (bool, np.bool_))):
            raise InputError(f"progress must be True, False or 'auto', but got {show!r}.")
        self._lock = threading.Lock()
        self._finished = threading.Event()
        self._painter: threading.Thread | None = None
        self._bar: Any = None
        self.stage("Fitting")

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process shows nothing."""
        return Progress, (False,)

    def __enter__(self) -> Progress:
        if self._forced or (self._automatic and (_in_notebook() or _in_terminal())):
            self._finished.clear()
            if self._forced:
                self._draw()
            self._painter = threading.Thread(target=self._paint, name="spfuse-bar", daemon=True)
            self._painter.start()
        return self

    def __exit__(self, *exc: object) -> None:
        self._finished.set()
        if self._painter is not None:
            self._painter.join()
        if self._bar is not None:
            self._draw()
            self._bar.close()
        self._painter = self._bar = None

    def stage(self, description: str, total: int | None = None) -> None:
        """Begin a stage of ``total`` steps."""
        with self._lock:
            self._description, self._total = description, total
            self._done, self._began = 0, time.monotonic()

    def step(self, count: int = 1) -> None:
        """Record finished steps. Safe to call from threads."""
        with self._lock:
            self._done += count

    def counted(self, results: Iterable[T]) -> Iterator[T]:
        """Record a step for each result, as it arrives."""
        for result in results:
            self.step()
            yield result

    def _paint(self) -> None:
        wait = _REFRESH if self._forced else _DELAY
        while not self._finished.wait(wait):
            self._draw()
            wait = _REFRESH

    def _draw(self) -> None:
        with self._lock:
            description, total, done = self._description, self._total, self._done
            elapsed = time.monotonic() - self._began
        if self._bar is None:
            self._bar = _new_bar(description)
        bar = self._bar
        bar.set_description_str(description, refresh=False)
        bar.total, bar.n = (max(total, done), done) if total else (None, done)
        bar.bar_format = _COUNTED if total else _OPEN_ENDED
        bar.start_t = time.time() - elapsed
        if hasattr(bar, "container"):  # a notebook widget keeps its own scale
            bar.container.children[1].max = bar.total or max(done, 1)
        bar.refresh()


def _new_bar(description: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then rightly uses text
        from tqdm.auto import tqdm

    # disable=False: TQDM_DISABLE would leave a half-made bar, and `progress` is the switch here.
    return tqdm(desc=description, bar_format=_OPEN_ENDED, leave=False, disable=False)


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # stderr is absent or closed
        return False


def _in_notebook() -> bool:
    """Say whether a Jupyter kernel runs this process and shows its stderr."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return hasattr(shell, "kernel") and type(sys.stderr).__module__.startswith("ipykernel")
