"""The progress bar."""

from __future__ import annotations


class Progress:
    """A bar for one fit. Use as a context manager; ``show`` is True, False or "auto"."""

    def __init__(self, show: bool | str) -> None:
        self._show = show

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exc: object) -> None:
        pass

    def stage(self, description: str, total: int | None = None) -> None:
        """Begin a stage of ``total`` steps."""

    def step(self, count: int = 1) -> None:
        """Record finished steps. Safe to call from threads."""
