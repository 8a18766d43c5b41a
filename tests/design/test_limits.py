"""Inputs past a limit, and malformed formulas, get our own errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from model_data import panel

import spfuse as sf

GRAPH, DATA = sf.Graph.lattice(3, 4), panel()
NAMES = [f"x{j}" for j in range(40)]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(" * 200 + "x" + ")" * 200, "depth of the formula's brackets is 200"),
        ("local(" + "np.abs(" * 40 + "x" + ")" * 41, "depth"),
        ("*".join(NAMES), "over the limit"),
        (f"local(({'+'.join(NAMES)})**9)", "number of terms"),
        (":".join(NAMES), "factors in one interaction"),
        ("-" * 5000 + "x", "nests too deeply"),
    ],
    ids=range(6),
)
def test_a_formula_past_a_limit(terms, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fuse(f"y ~ local(1) + {terms}", DATA, site="site", graph=GRAPH)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(many)", r"levels of C\(many\) is 20,000"),
        ("C(some):C(other)", r"widest term is C\(some\):C\(other\)"),
        ("levels(some)", "1,999,000 pairs"),
    ],
)
def test_too_many_levels(terms, message):
    row = np.arange(40_000)
    data = pd.DataFrame({"y": row % 7, "many": row // 2, "some": row % 2000, "other": row // 40})
    with pytest.raises(sf.InputError, match=message):
        sf.fuse(f"y ~ steps(other) + {terms}", data)


WORDS = [
    *["y", "x", "w", "job", "year", "site", "nothing", "1", "0", "2", "1.5", "1e999", "None", "é"],
    *["local(", "regimes(", "steps(", "trend(", "levels(", "C(", "Q(", "I(", "center(", "np.log("],
    *["per=", "order=", "bs(", "df=", "'x'", "lambda", "local", "Sum", "np", "x.", "[0]", "{}"],
    *"~+-*/:(),)[]'\"\\\n\t\0#=$.<",
    "**",
]
VALID = [
    "y ~ w + local( 1 + x ) + steps( year )",
    "y ~ regimes( 1 + x : w ) + trend( year , order= 2 ) + levels( job )",
    "np.log( w ) ~ local( 1 , per= year ) + C( job , Sum ) * center( x )",
    "y ~ local( levels( job ) ) + ( x + w ) ** 2 - 1",
]


@st.composite
def mangled(draw):
    words = draw(st.sampled_from(VALID)).split()
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(words)))
        words[at : at + draw(st.integers(0, 2))] = draw(
            st.lists(st.sampled_from(WORDS), max_size=2)
        )
    return " ".join(words)


@settings(max_examples=400)
@example("y ~ local(1) + (job, Sum)")
@example("y ~ local(1) + C(job, {})")
@given(st.one_of(mangled(), mangled(), st.text(max_size=20).map("y ~ local({})".format), st.text()))
def test_a_malformed_formula_is_fitted_or_refused_in_our_words(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = sf.fuse(formula, DATA, site="site", graph=GRAPH)
        except sf.InputError as error:
            assert str(error)
        else:
            assert model.formula == formula
