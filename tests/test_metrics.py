"""The scores, against counting by hand."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spfuse as sf
from spfuse.metrics import adjusted_rand, ieda

LABELS = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=25)


@given(LABELS)
def test_adjusted_rand_by_counting_pairs(sites):
    pairs = [(a[0] == b[0], a[1] == b[1]) for a, b in combinations(sites, 2)]
    tt, tf, ft, ff = (pairs.count((a, b)) for a in (True, False) for b in (True, False))
    spread = (tt + tf) * (tf + ff) + (tt + ft) * (ft + ff)
    expected = 2 * (tt * ff - tf * ft) / spread if tf or ft else 1
    assert adjusted_rand(*np.transpose(sites)) == pytest.approx(expected)


@given(LABELS, st.sampled_from([1e-12, 1, 1e12]))
def test_ieda_by_counting_edges(sites, unit):
    truth, estimate = np.transpose(sites)
    true, found = np.diff(truth) == 0, np.diff(estimate) == 0
    score = ieda(truth, unit * estimate, unit * sf.penalties.chain(len(sites)))
    if (true & found).any():
        sensitivity, ppv = found[true].mean(), true[found].mean()
        assert score == pytest.approx((2 / (1 / sensitivity + 1 / ppv), sensitivity, ppv))
    else:
        assert score.ieda == (0 if true.any() or found.any() else 1)


def test_rounding_is_no_difference():
    assert ieda([1, 1], [0.3, 0.1 + 0.2], [[1, -1]]).ieda == 1
    assert ieda([1, 1], [0.3, 0.1 + 0.2], [[1, -1]], tol=0).ieda == 0


def test_series_are_matched_by_index():
    truth = pd.Series([0, 0, 0, 1, 2], list("abcde"))
    assert adjusted_rand(truth, truth[::-1]) == 1
    assert ieda(truth, truth[::-1], sf.penalties.chain(5)).ieda == 1
    with pytest.raises(sf.InputError, match="only one has 'a'"):
        adjusted_rand(truth, truth[1:])


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda: adjusted_rand([1, 2], [1]), "2 labels"),
        (lambda: adjusted_rand([1, None], [1, 2]), "lacks 1"),
        (lambda: adjusted_rand([[1, 2]], [1, 2]), "one column"),
        (lambda: ieda([1, 2], [1, 2], sf.penalties.chain(3)), "3 numbers"),
    ],
)
def test_bad_input(score, message):
    with pytest.raises(sf.InputError, match=message):
        score()
