"""Relative skill, against a loop over the pairs of models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js

NAN, INF = np.nan, np.inf


def test_against_a_loop_over_pairs():
    rng = np.random.default_rng(0)
    table = rng.gamma(2, size=(6, 40)) * rng.uniform(1, 9, (6, 1))
    table[rng.random(table.shape) < 0.3] = NAN
    table[0, :20] = table[1, 20:] = NAN  # These two share no case.
    expected = []
    for a in table:
        pairs = [(b, ~np.isnan(a + b)) for b in table]
        expected.append(stats.gmean([a[at].mean() / b[at].mean() for b, at in pairs if at.any()]))
    skill = js.relative_skill(dict(enumerate(table.reshape(6, 5, 8))))
    np.testing.assert_allclose(list(skill.values()), expected, rtol=1e-13)
    skill = js.relative_skill(pd.DataFrame(table.T), reference=0)
    np.testing.assert_allclose(list(skill.values()), np.divide(expected, expected[0]), rtol=1e-13)


def test_a_pair_whose_means_are_both_zero_is_left_out():
    skill = js.relative_skill({"a": [0, 1, NAN], "b": [0, NAN, 4], "c": [NAN, 4, 4]})
    assert skill == pytest.approx({"a": 0.5, "b": 1, "c": 4 ** (1 / 3)})


def test_an_infinite_score_that_no_other_model_shares_has_no_effect():
    assert js.relative_skill({"a": [1, INF], "b": [4, NAN]}) == pytest.approx({"a": 0.5, "b": 2})


@pytest.mark.parametrize(
    ("scores", "expected", "message"),
    [
        ([[0, 0], [1, 2]], [0, INF], "is zero"),
        ([[1, 2], [1, INF]], [0, INF], "is infinite"),
        ([[1, NAN], [4, NAN], [NAN, 3]], [0.5, 2, 1], "of 2 says nothing"),
        ([[1, 1], [4, 4], [NAN, NAN]], [0.5, 2, NAN], "of 2 says nothing"),
    ],
)
def test_an_uninformative_skill_gets_a_warning(scores, expected, message):
    with pytest.warns(UserWarning, match=message):
        skill = js.relative_skill(dict(enumerate(scores)))
    np.testing.assert_allclose(list(skill.values()), expected)


@pytest.mark.parametrize(
    ("scores", "reference", "message"),
    [
        ({"a": [1, 2], "b": [1]}, None, "same shape"),
        ({"a": [1, 2], "b": [1, -3]}, None, "'b' has a negative mean"),
        ({"a": [1, 2]}, "b", "reference must be one of"),
        ({"a": [1], "b": [NAN]}, "b", "has no scores"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, None, "index|label"),
    ],
)
def test_bad_input(scores, reference, message):
    with pytest.raises(ValueError, match=message):
        js.relative_skill(scores, reference=reference)
