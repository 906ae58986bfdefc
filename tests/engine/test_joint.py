"""Scores of copula forecasts, against brute force and equivalent families."""

import jax
import numpy as np
import pytest

import jaxscore as js
from tests import copula_scenes
from tests.helpers import BOX, exhaustive

pytestmark = pytest.mark.slow

_ROUTINE = {
    ("Frank", "t", "mcrps"),
    ("Clayton", "normal", "quadratic"),
    ("Gumbel", "normal", "cdf set"),
}
_SCENES = [("elliptical", "t")] + [
    (copula, margin) for copula in copula_scenes.COPULAS for margin in copula_scenes.MARGINS
]


@pytest.mark.release
@pytest.mark.parametrize(
    ("copula", "margin", "name"),
    [
        case if case in _ROUTINE else exhaustive(*case)
        for case in ((*scene, name) for scene in _SCENES for name in copula_scenes.SCORES)
        if case[1:] != ("histogram", "quadratic")
    ],
)
def test_hard_cases(copula, margin, name):
    for seed in range(4):
        assert np.max(copula_scenes.errors(name, copula_scenes.scene(seed, copula, margin))) <= 1


def test_a_copula_between_ensembles_is_an_ensemble_on_their_lattice():
    first, second, copula = np.array([-1, 0.2, 1]), np.array([-0.5, 2]), js.copulas.Clayton(2)
    joint = js.Joint(copula, [js.Ensemble(first), js.Ensemble(second)])
    corners = np.stack(np.meshgrid(np.arange(4) / 3, np.arange(3) / 2, indexing="ij"), -1)
    members = np.stack(np.meshgrid(first, second, indexing="ij"), -1).reshape(-1, 2)
    ensemble = js.MultivariateEnsemble(
        members, np.diff(np.diff(copula.cdf(corners)), axis=0).ravel()
    )
    y = np.array([[0.3, -0.8], [-2, 4], [0.2, 1]])
    for score, options in [
        (js.mcrps, {"upper": True}),
        (js.cdf_level_set_score, {"level": 0.4}),
        (js.lpm_score, {}),
    ]:
        got, wanted = (score(f, y, weight=BOX, **options) for f in (joint, ensemble))
        np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-14)
    with pytest.raises(TypeError, match="band="):
        jax.grad(lambda f: js.cdf_level_set_score(f, y[0], level=0.4, weight=BOX))(joint)


def test_the_squared_density_between_bounded_margins():
    margins = [js.Histogram([0, 1], [1])] * 2
    got = js.quadratic_score(js.Joint(js.copulas.Gaussian([0.5, 0.9]), margins), [2, 2])
    np.testing.assert_allclose(got, [1 / (1 - 0.5**2), np.nan], rtol=1e-5)
    with pytest.raises(ValueError, match="infinite integral"):
        js.quadratic_score(js.Joint(js.copulas.Clayton(1), margins), [2, 2])
