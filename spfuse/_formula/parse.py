"""Split a formula into its response, its global terms and its markers."""

from __future__ import annotations

import io
import tokenize
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import patsy

from spfuse._arrays import Floats
from spfuse._errors import InputError, first_few

Term = tuple[str, ...]  # the code of each factor of an interaction; () is the intercept

_EXAMPLE = "'y ~ z + local(1 + x)'"


@dataclass(frozen=True)
class Call:
    """One marker as it was written: ``name(terms, *options)``."""

    name: str
    terms: tuple[Term, ...]
    options: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}({', '.join([' + '.join(map(term_name, self.terms)), *self.options])})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula, in which no term appears twice."""

    response: str
    global_terms: tuple[Term, ...]
    calls: tuple[Call, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.global_terms + tuple(term for call in self.calls for term in call.terms)


def term_name(term: Term) -> str:
    return ":".join(term) or "1"


def parse(formula: str, markers: Collection[str]) -> Formula:
    """Parse ``formula``, in which calls of the names in ``markers`` are markers."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as {_EXAMPLE}, but got a {type(formula).__name__}."
        )
    left, right = _sides(formula, f"the formula {formula!r}")
    if len(left) != 1 or len(left[0]) != 1:
        raise InputError(
            f"The formula needs exactly one response to the left of '~', as in {_EXAMPLE}, but "
            f"got {formula!r}. Write arithmetic on the response inside I(...)."
        )
    if _markers_in(left[0][0], markers):
        raise InputError(f"The response {left[0][0]} holds a marker. Markers go right of '~'.")

    plain, calls = [], []
    for term in right:
        if not any(_markers_in(code, markers) for code in term):
            plain.append(term)
        elif len(term) > 1:
            raise InputError(
                f"A marker cannot be part of an interaction, as it is in {term_name(term)}. "
                "Put the interaction inside the marker, as in local(a:b)."
            )
        else:
            calls.append(_call(term[0], markers))
    if any(() in call.terms for call in calls):
        plain = [term for term in plain if term]
    _refuse_repeats(plain, calls)
    return Formula(left[0][0], tuple(plain), tuple(calls))


def linear_constraint(hypotheses: object, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of the hypothesis ``R @ params = q``, from text, a matrix or the pair (R, q)."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot read the hypothesis: {error}\nWrite it like '{names[-1]} = 0', or give a "
            f"matrix with {len(names):,} columns. The parameters are {first_few(names)}."
        ) from None
    return np.asarray(constraint.coefs), np.ravel(constraint.constants)


def _sides(text: str, what: str) -> tuple[list[Term], list[Term]]:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError) as error:
        raise InputError(f"Cannot read {what}: {error}") from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def _tokens(code: str) -> list[tokenize.TokenInfo]:
    return [t for t in tokenize.generate_tokens(io.StringIO(code).readline) if t.string.strip()]


def _markers_in(code: str, markers: Collection[str]) -> list[str]:
    """The markers that ``code`` calls. A method or a column of the same name is no marker."""
    words = ["", *(token.string for token in _tokens(code))]
    return [
        word
        for before, word, after in zip(words, words[1:], words[2:], strict=False)
        if word in markers and after == "(" and before != "."
    ]


def _call(code: str, markers: Collection[str]) -> Call:
    name, *nested = _markers_in(code, markers)
    arguments = _arguments(code) if code.startswith(f"{name}(") else None
    if arguments is None:
        raise InputError(
            f"A marker must be a whole term, but {name}() is only a part of {code}. "
            f"Put any transform inside it, as in {name}(np.log(x))."
        )
    if nested:
        raise InputError(
            f"Markers cannot be nested, as they are in {code}. Write them side by side."
        )
    inside, *options = arguments
    left, terms = _sides(f"0 + {inside}", f"the marker {code}") if inside else ([], [])
    if left or not terms or "=" in _outermost(inside):
        raise InputError(
            f"The marker {code} must start with the terms that vary, as in {name}(1 + x)."
        )
    return Call(name, tuple(terms), tuple(option for option in options if option))


def _outermost(code: str) -> list[str]:
    """The tokens of ``code`` that are in no brackets."""
    return [token.string for token, depth in _with_depth(code) if depth == 0]


def _with_depth(code: str) -> list[tuple[tokenize.TokenInfo, int]]:
    """Each token and the number of brackets around it."""
    found, depth = [], 0
    for token in _tokens(code):
        depth -= token.string in (")", "]", "}")
        found.append((token, depth))
        depth += token.string in ("(", "[", "{")
    return found


def _arguments(code: str) -> list[str] | None:
    """The text of each argument, if ``code`` is one call and nothing more."""
    if len(_outermost(code)) != 3:
        return None
    commas = [t.start[1] for t, depth in _with_depth(code) if depth == 1 and t.string == ","]
    cuts = [code.index("("), *commas, len(code) - 1]
    return [code[cuts[i] + 1 : cuts[i + 1]].strip() for i in range(len(cuts) - 1)]


def _refuse_repeats(plain: Sequence[Term], calls: Sequence[Call]) -> None:
    home: dict[frozenset[str], Call | None] = dict.fromkeys(map(frozenset, plain))
    for call in calls:
        for term in call.terms:
            other = home.setdefault(frozenset(term), call)
            name = f"The term {term_name(term)}" if term else "The intercept"
            if other is None:
                raise InputError(
                    f"{name} is both global and in {call}. A varying coefficient already "
                    "includes a constant part, so keep only one of the two."
                )
            if other is not call:
                raise InputError(f"{name} is in both {other} and {call}. Keep it in one marker.")
