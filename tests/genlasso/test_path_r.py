"""Paths beside the answers that r_compat/genlasso.R recorded."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spfuse as sf

ANSWERS = Path(__file__).parents[2] / "r_compat" / "answers" / "genlasso.json"
CASES = {
    name: {key: None if value is None else np.array(value) for key, value in case.items()}
    for name, case in json.loads(ANSWERS.read_text())["cases"].items()
}


@pytest.mark.parametrize("name", [name for name in CASES if name != "tied grid"])
def test_knots_df_coefficients_and_duals_match(name):
    case = CASES[name]
    path = sf.genlasso(case["y"], case["X"], D=case["D"])
    assert_allclose(path.lambdas, case["lambda"], rtol=1e-6)
    assert_array_equal(path.df, case["df"])
    assert_allclose(path.coef()[:, case["kept"]], case["beta"], atol=1e-6)
    assert_allclose(path.dual()[:, case["kept"]], case["u"], atol=1e-6)


def test_on_ties_the_paths_agree_unless_ours_is_better():
    case = CASES["tied grid"]
    y, D, lams = case["y"], case["D"], case["lambda"][case["kept"]]
    ours, theirs = sf.genlasso(y, D=D).coef(lams), case["beta"]

    def objective(coef):
        return ((y[:, None] - coef) ** 2).sum(0) / 2 + lams * np.abs(D @ coef).sum(0)

    agree = np.abs(ours - theirs).max(0) < 1e-6
    assert (agree | (objective(ours) < objective(theirs))).all()
