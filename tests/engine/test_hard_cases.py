"""Any units, sharp and wide forecasts, strong correlation and far tails, against the oracle.

`make accuracy` runs many more of the same cases.
"""

import pytest

from tests import scenes

pytestmark = pytest.mark.release


# Seeds 10 and 12 put forecast and y hundreds of deviations outside a narrow normal weight.
SEEDS = (0, 1, 2, 3, 5, 7, 10, 12, 46, 47, 54, 106)
NORMAL_WEIGHT_TOO = ("quadratic", "mcrps", "density set", "cdf set")


@pytest.mark.parametrize(
    ("name", "weight"),
    [(name, "uniform") for name in scenes.SCORES]
    + [(name, "normal") for name in NORMAL_WEIGHT_TOO],
)
def test_one_normal(name, weight):
    for seed in SEEDS:
        errors = scenes.errors(name, scenes.scene(seed, weight))
        assert all(error <= 1 for error in errors.values()), (seed, errors)


@pytest.mark.parametrize(
    ("name", "seeds"), [("cdf set unreduced", (12, 54)), ("lpm set", (71, 104))]
)
def test_sets_that_begin_deep_in_a_normal_weight_s_tail(name, seeds):
    for seed in seeds:
        errors = scenes.errors(name, scenes.scene(seed, "normal"), counts=[1], dtypes=[float])
        assert all(error <= 1 for error in errors.values()), (seed, errors)


@pytest.mark.parametrize("name", ["quadratic", "mcrps", "density set", "cdf set"])
def test_mixtures_with_components_of_very_different_widths(name):
    for seed in range(4):
        errors = scenes.errors(name, scenes.scene(seed, "uniform", components=3), dtypes=[float])
        assert all(error <= 1 for error in errors.values()), (seed, errors)


@pytest.mark.parametrize(
    ("name", "seed", "weight"),
    [
        ("density set", 40, "normal"),
        ("density set", 118, "normal"),
        ("density set", 139, "uniform"),
        ("gaussian set", 14, "normal"),
    ],
)
def test_a_narrow_notch_where_two_components_meet(name, seed, weight):
    errors = scenes.errors(name, scenes.scene(seed, weight, components=3))
    assert all(error <= 1 for error in errors.values()), errors
