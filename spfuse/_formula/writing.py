"""Write the text of a marker from a list of columns."""

from __future__ import annotations

import keyword
import unicodedata
from collections import Counter
from collections.abc import Iterable
from numbers import Integral

from spfuse._errors import InputError, first_few
from spfuse._formula.parse import SPATIAL_MARKERS
from spfuse._util.options import choose


def marker(kind: str, columns: Iterable[str | int], *, intercept: bool = False) -> str:
    """Write a marker that holds many columns, as text to put in a formula.

    Parameters
    ----------
    kind : {"varying", "smooth", "local", "regimes"}
        The marker, as in `fuse`.
    columns : iterable of str or int
        Names of columns of the data, not expressions. One that is no Python name is written as
        ``Q('name')``, and has that name in the results.
    intercept : bool
        Whether the intercept varies too.

    Returns
    -------
    str

    Examples
    --------
    >>> import spfuse as sf
    >>> "y ~ " + sf.marker("local", ["age", "floor area"], intercept=True)
    "y ~ local(1 + age + Q('floor area'))"
    """
    choose("kind", kind, SPATIAL_MARKERS)
    if intercept not in (True, False):
        raise InputError(f"intercept must be True or False, but got {intercept!r}.")
    if isinstance(columns, str | bytes | set | frozenset) or not isinstance(columns, Iterable):
        raise InputError(
            f"columns must be a list of names, in order, but got a {type(columns).__name__}."
        )
    terms = [_written(name) for name in columns]
    if repeated := [term for term, times in Counter(terms).items() if times > 1]:
        raise InputError(f"columns lists {first_few(repeated)} more than once. Keep one.")
    if not terms and not intercept:
        raise InputError("columns is empty. Give at least one name, or intercept=True.")
    return f"{kind}({' + '.join(['1', *terms] if intercept else terms)})"


def _written(name: object) -> str:
    if isinstance(name, Integral) and not isinstance(name, bool):
        return f"Q({int(name)})"
    if not isinstance(name, str):
        raise InputError(f"A column's name must be text or an integer, but got {name!r}.")
    # Python reads a name in its NFKC form, so that a micro sign would become a mu.
    is_plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
    reserved = keyword.iskeyword(name) or name == "Intercept"
    return name if is_plain and not reserved else f"Q({str(name)!r})"
