"""Any units, sharp and wide forecasts, strong correlation and far tails, against the oracle.

`make accuracy` runs many more of the same cases.
"""

import pytest

from tests import scenes

pytestmark = pytest.mark.slow

# Seeds 10 and 12 put forecast and y hundreds of deviations outside a narrow weight.
SEEDS = (0, 1, 2, 3, 5, 7, 10, 12, 46, 54, 71, 84, 106)


@pytest.mark.parametrize("weight", ["uniform", "normal"])
@pytest.mark.parametrize("name", scenes.SCORES)
def test_one_normal(name, weight):
    for seed in SEEDS:
        errors = scenes.errors(name, scenes.scene(seed, weight))
        assert all(error <= 1 for error in errors.values()), (seed, errors)


@pytest.mark.parametrize("name", ["quadratic", "mcrps", "density set", "cdf set"])
def test_mixtures_with_components_of_very_different_widths(name):
    for seed in range(4):
        errors = scenes.errors(name, scenes.scene(seed, "uniform", components=3), dtypes=[float])
        assert all(error <= 1 for error in errors.values()), (seed, errors)
