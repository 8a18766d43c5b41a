"""Borders and drift in one model: ``varying()`` beside its peers.

Each part also runs alone, as ``python -m benchmarks.drift.PART --help`` explains. The peers'
answers are kept in out/drift, so a second run fits only ``varying()``.
"""

from __future__ import annotations

from importlib import import_module

PARTS = ("accuracy", "faint", "held_out", "disease", "li_sang", "houses", "posterior")


def main() -> None:
    for part in PARTS:
        import_module(f"{__name__}.{part}").main()
