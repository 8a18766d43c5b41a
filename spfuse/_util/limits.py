"""Limits, well above real use, past which an input is refused before it can exhaust memory."""

from __future__ import annotations

from spfuse._errors import InputError

TABLE_BYTES = 2 * 2**30  # of a table's file, once unpacked
TABLE_CELLS = 100_000_000  # its rows times its columns
SAVED_BYTES = 4 * 2**30  # of a saved result, once unpacked
DESIGN_CELLS = 250_000_000  # rows times the columns that a formula makes: 2 GB
LEVELS = 5_000  # of a categorical, which is coded by a dense square matrix
LEVEL_PAIRS = 500_000  # that levels() may fuse: those of 1,000 levels
LEVEL_EDGES = 20_000_000  # those pairs times the sites, in local(levels())
SITE_PAIR_CELLS = 100_000_000  # SHADE's pairs times columns, whose multipliers take 0.8 GB
MAP_NODES = 50_000_000  # sites times the periods or levels that each have a map
FORMULA_DEPTH = 30  # of brackets within brackets
FORMULA_TERMS = 20_000  # once products and powers are multiplied out
TERM_FACTORS = 10  # in one interaction


def refuse_over(value: int, limit: int, what: str, remedy: str) -> None:
    """Raise "<what> is <value>, over the limit of <limit>. <remedy>" if it is."""
    if value > limit:
        raise InputError(f"{what} is {value:,}, over the limit of {limit:,}. {remedy}")
