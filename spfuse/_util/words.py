"""Counts and labels, as messages, summaries and reports write them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def counted(value: int, noun: str) -> str:
    """Such as "1 site" or "3,107 sites"."""
    return f"{value:,} {noun}{'s' * int(value != 1)}"


def listed(words: Sequence[str], conjunction: str) -> str:
    """The words as in 'a, b or c'."""
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def labels(values: Iterable[object]) -> list[str]:
    """IDs, levels or periods as text, and dates without their midnight."""
    return [str(value).removesuffix(" 00:00:00") for value in values]
