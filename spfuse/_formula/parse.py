"""Split a formula into its response, its global terms and its markers."""

from __future__ import annotations

import io
import math
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from spfuse._errors import InputError, first_few
from spfuse._util.arrays import Floats
from spfuse._util.limits import FORMULA_DEPTH, FORMULA_TERMS, TERM_FACTORS, refuse_over

Term = tuple[str, ...]  # the code of each factor of an interaction; () is the intercept

FIELD_MARKERS = ("varying", "smooth")
SPATIAL_MARKERS = ("local", "regimes", *FIELD_MARKERS)
_MARKERS = (*SPATIAL_MARKERS, "steps", "trend", "levels")
_USAGE = {
    "varying": "varying(1 + x1 + x2)",
    "smooth": "smooth(1 + x1 + x2)",
    "local": "local(1 + x1 + x2) or local(1, per=week)",
    "regimes": "regimes(1 + x1 + x2) or regimes(1 + x, per=week)",
    "steps": "steps(year)",
    "trend": "trend(week, order=1)",
    "levels": "levels(job)",
}
_HIGHEST_ORDER = 5
_PLAIN_OPERANDS = ("PYTHON_EXPR", ":", "*")
_SIMPLER = "Simplify it, or compute parts of it as columns of the data."
_EXAMPLE = "'y ~ z + local(1 + x)'"


@dataclass(frozen=True)
class Call:
    """One marker as it was written."""

    name: str
    terms: tuple[Term, ...]  # those that patsy turns into columns
    variables: tuple[str, ...] = ()  # whose periods or levels fuse
    per: str | None = None
    order: int = 0

    @property
    def is_spatial(self) -> bool:
        return self.name in SPATIAL_MARKERS

    @property
    def is_time(self) -> bool:
        return self.name in ("steps", "trend")

    def __str__(self) -> str:
        fused = [f"levels({name})" if self.is_spatial else name for name in self.variables]
        option = f", per={self.per}" if self.per else f", order={self.order}" * (self.order > 1)
        return f"{self.name}({' + '.join([*map(term_name, self.terms), *fused])}{option})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula, in which no term appears twice."""

    response: str
    global_terms: tuple[Term, ...]
    calls: tuple[Call, ...]
    failures: str | None = None  # the second response of ``successes + failures ~ ...``

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.global_terms + tuple(term for call in self.calls for term in call.terms)

    @property
    def variables(self) -> tuple[str, ...]:
        """The expressions whose values are periods or levels, and make no columns."""
        names = (name for call in self.calls for name in (*call.variables, call.per) if name)
        return tuple(dict.fromkeys(names))


def term_name(term: Term) -> str:
    return ":".join(term) or "1"


def parse(
    formula: str, *, binomial: bool = False, caller: Mapping[str, Any] | None = None
) -> Formula:
    """Split ``formula``, and refuse markers that are misplaced or that repeat a term.

    A function of the ``caller`` that is named ``varying`` or ``smooth`` keeps its meaning.
    """
    own = [name for name in FIELD_MARKERS if callable((caller or {}).get(name))]
    markers = [name for name in _MARKERS if name not in own]
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as {_EXAMPLE}, but got a {type(formula).__name__}."
        )
    left, right = _sides(formula, f"the formula {formula!r}")
    failures = left.pop()[0] if binomial and [len(term) for term in left] == [1, 1] else None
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
    return Formula(left[0][0], tuple(plain), tuple(calls), failures)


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
        depth = max((depth for _, depth in _with_depth(text.replace("\n", " "))), default=0)
        refuse_over(depth, FORMULA_DEPTH, "The depth of the formula's brackets", _SIMPLER)
        tree = _balanced(parse_formula(text))
        _extent(tree)
        description = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError) as error:
        raise InputError(f"Cannot read {what}: {error}") from None
    except RecursionError:
        raise InputError(
            "The formula nests too deeply. Join its terms with '+', as spfuse.marker does."
        ) from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def _extent(node: ParseNode) -> tuple[int, int]:
    """Bound the terms that a node makes and the factors in one, before patsy multiplies it out."""
    sides = [_extent(argument) for argument in node.args]
    if len(sides) < 2:
        return sides[0] if sides else (1, int(node.type == "PYTHON_EXPR"))
    (left, deep), (right, deeper) = sides
    if node.type == "**":
        text = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        power = min(int(text), left, TERM_FACTORS + 1) if text.isdecimal() else 1
        terms, factors = sum(math.comb(left, k + 1) for k in range(power)), deep * power
    elif node.type in ("*", ":", "/"):
        terms = {"*": left * right + left + right, ":": left * right, "/": left + right}[node.type]
        factors = deep + deeper
    else:
        terms, factors = left + right, max(deep, deeper)
    refuse_over(terms, FORMULA_TERMS, "The number of terms that the formula makes", _SIMPLER)
    refuse_over(factors, TERM_FACTORS, "The number of factors in one interaction", _SIMPLER)
    return terms, factors


def _balanced(node: ParseNode) -> ParseNode:
    """Regroup each long sum in pairs, as patsy recurses once for each '+' of ``a + b + c``."""
    top, added = node, []
    # Numbers and inner sums may add or remove the intercept, and so must keep their place.
    while node.type == "+" and len(node.args) == 2 and node.args[1].type in _PLAIN_OPERANDS:
        node, last = node.args
        added.append(last)
    node.args = [_balanced(argument) for argument in node.args]
    if not added:
        return node

    def total(parts: list[ParseNode]) -> ParseNode:
        return parts[0] if len(parts) == 1 else ParseNode("+", top.token, parts, top.origin)

    added.reverse()
    while len(added) > 1:
        added = [total(added[i : i + 2]) for i in range(0, len(added), 2)]
    return total([node, *added])


def _tokens(code: str) -> list[tokenize.TokenInfo]:
    return [t for t in tokenize.generate_tokens(io.StringIO(code).readline) if t.string.strip()]


def _markers_in(code: str, markers: Sequence[str]) -> list[str]:
    """The markers that ``code`` calls. A method or a column of the same name is no marker."""
    words = ["", *(token.string for token in _tokens(code))]
    return [
        word
        for before, word, after in zip(words, words[1:], words[2:], strict=False)
        if word in markers and after == "(" and before != "."
    ]


def _call(code: str, markers: Sequence[str]) -> Call:
    name = _markers_in(code, markers)[0]
    arguments = _arguments(code) if code.startswith(f"{name}(") else None
    if arguments is None:
        raise InputError(
            f"A marker must be a whole term, but {name}() is only a part of {code}. "
            f"Put any transform inside it, as in {name}(np.log(x))."
        )
    inside, *options = arguments
    left, terms = _sides(f"0 + {inside}", f"the marker {code}") if inside else ([], [])
    if left or not terms or "=" in _outermost(inside):
        raise InputError(
            f"The marker {code} must start with the terms that vary, as in {_USAGE[name]}."
        )
    fused = [term for term in terms if name == "local" and _is_levels(term)]
    terms = [term for term in terms if term not in fused]
    if any(_markers_in(part, markers) for parts in (*terms, options) for part in parts):
        raise InputError(
            f"Markers cannot be nested, as they are in {code}, except as local(levels(job)). "
            "Write them side by side."
        )
    option = _option(name, code, [option for option in options if option])
    if name in SPATIAL_MARKERS:
        if fused and option:
            raise InputError(
                f"levels() cannot have a map for each period, as it has in {code}. Put it in a "
                "local() of its own, or write C() for levels()."
            )
        variables = tuple(
            variable for (part,) in fused for variable in _call(part, markers).variables
        )
        return Call(name, tuple(terms), variables, option)
    if any(len(term) != 1 for term in terms):
        raise InputError(
            f"{name}() takes a variable, as in {_USAGE[name]}, with no intercept or interaction, "
            f"but got {code}."
        )
    order = option or str(int(name == "trend"))
    if order not in map(str, range(_HIGHEST_ORDER + 1)):
        raise InputError(
            f"The order in {code} must be written as a whole number from 0 to {_HIGHEST_ORDER}: "
            "0 for steps, 1 for lines, 2 for parabolas."
        )
    return Call(name, (), tuple(term[0] for term in terms), order=int(order))


def _is_levels(term: Term) -> bool:
    return len(term) == 1 and term[0].startswith("levels(")


def _option(name: str, code: str, options: Sequence[str]) -> str | None:
    """The text of the one option that a marker may have: its per= or its order=."""
    if not options:
        return None
    keyword = {"local": "per", "regimes": "per", "trend": "order"}.get(name)
    key, equals, value = (part.strip() for part in options[0].partition("="))
    if len(options) == 1 and key == keyword and value:
        return value
    if len(options) == 1 and name == "trend" and not equals:
        return key
    if name in FIELD_MARKERS and key == "per":
        raise InputError(
            f"{name}() has one map for all periods. For per=, write local() in {code}."
        )
    raise InputError(
        f"{name}() takes one argument{f' and {keyword}=' if keyword else ''}, but got {code}. "
        f"Join terms with '+', and write it like {_USAGE[name]}."
    )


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
    for one, two in combinations(calls, 2):
        shared = [variable for variable in one.variables if variable in two.variables]
        jumps_and_bends = one.is_time and two.is_time and (one.order == 0) != (two.order == 0)
        if shared and not jumps_and_bends:
            raise InputError(f"{shared[0]} is in both {one} and {two}. Keep it in one marker.")
