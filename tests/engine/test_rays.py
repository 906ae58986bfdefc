"""CDF level sets in more than two variables, which are computed along rays."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxscore as js
from jaxscore.runtime.platforms import tracing_for
from jaxscore.special.roots import roots_near
from tests import many_variables
from tests.helpers import BOX, exhaustive, release
from tests.ray_oracle import Scene, all_errors, largest_errors

UNIFORMS = js.Joint(js.copulas.Independence(), [js.Uniform(0.0, 1.0)] * 3)


@pytest.mark.parametrize(
    ("family", "dim", "weight", "count", "dtype"),
    [
        ("clayton", 4, "box", 2, np.float64),
        release("clayton", 6, "normal", 16, np.float32),
        release("independent", 20, "normal", 4, np.float32),
        exhaustive("clayton", 20, "box", 2, np.float64),
        release("signed", 6, "box", 1, np.float32),
        exhaustive("gumbel", 10, "normal", 2, np.float32),
        exhaustive("t", 12, "normal", 1, np.float32),
        exhaustive("t copula", 4, "box", 1, np.float32),
        exhaustive("mixture", 8, "box", 1, np.float32),
        exhaustive("factor", 20, "box", 1, np.float64),
    ],
)
def test_values_and_derivatives_in_every_input(family, dim, weight, count, dtype):
    for seed, level in enumerate((0.3, 0.01), start=10):
        scene = Scene(family, dim, weight, level, seed)
        value, gradient = largest_errors(scene, count, min(count, 4), dtype)
        assert value < 0.01
        assert gradient < 0.02


@pytest.mark.release
def test_a_normal_with_many_observations_shares_its_rays(caplog):
    """With rays of their own, these observations would take minutes."""
    forecast, weight = js.MultivariateNormal(np.zeros(8), np.eye(8)), js.weights.Normal(0, 1)
    y = np.random.default_rng(0).normal(-1, 1, size=(1000, 8))
    with caplog.at_level("DEBUG", "jaxscore"):
        got = js.cdf_level_set_score(forecast, y, level=0.05, weight=weight)
    assert "shared rays" in caplog.text
    # In these coordinates the set is {Π u ≥ 0.05}, and −log u is exponential under the weight.
    u = stats.qmc.Sobol(8, rng=0).random_base2(20)
    u = u[u.prod(1) >= 0.05]
    above = np.array([(u >= special.ndtr(one)).all(1).sum() for one in y[:50]]) / 2**20
    first = 0.05 * special.gammainc(8, -np.log(0.05))
    assert (abs(got[:50] - (first - above)) < 0.02 * (first + above)).all()


@pytest.mark.parametrize("margin", [js.Normal(0.0, 1.0), js.StudentT(5.0, 0.0, 1.0)])
def test_a_cdf_with_a_formula_keeps_the_more_accurate_rays_whatever_its_margins(margin, caplog):
    forecast = js.Joint(js.copulas.Clayton(2.0), [margin] * 8)
    score = partial(js.cdf_level_set_score, level=0.05, weight=js.weights.Normal(0, 1))
    with caplog.at_level("DEBUG", "jaxscore"):
        jax.eval_shape(score, forecast, np.zeros((1000, 8)))
    assert "rays" in caplog.text
    assert "shared rays" not in caplog.text


@pytest.mark.release
def test_the_derivative_in_an_observation_that_leaves_a_thin_slab():
    value, gradient = largest_errors(Scene("independent", 20, "normal", 0.001, 2), 4, 4, np.float32)
    assert value < 0.01
    assert gradient < 0.02


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("level", "sharpness"),
    [
        (0.7, 1),
        (1e-4, 1),
        pytest.param(0.03, 30, marks=pytest.mark.xfail(reason="one derivative errs by 2.01%")),
    ],
)
def test_an_accelerators_fixed_steps_are_enough(level, sharpness):
    scene = Scene("independent", 9, "normal", level, seed=31)
    inputs = scene.inputs(2)
    inputs |= {name: inputs[name] / sharpness for name in ("scale", "y")}
    with tracing_for(accelerator=True):
        errors = all_errors(scene, inputs, 2, np.float32)
    assert errors.pop("value") < 0.01
    assert max(errors.values()) < 0.02


def _mass_of_uniforms(level):
    """Return the volume of {u₁ u₂ u₃ ≥ level} in the unit cube."""
    return special.gammainc(3, -np.log(level))


@pytest.mark.parametrize(
    ("count", "accelerator"), [exhaustive(5, False), release(5, True), (16, False)]
)
def test_empty_and_full_sets_and_observations_anywhere(count, accelerator):
    y = np.resize([[0.9] * 3, [-5.0] * 3, [0.5, 7, 0.5], [np.nan] * 3], (count, 3))

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1, 2), has_aux=True)
    def both(low, high, y):
        weight = js.weights.Lebesgue(low, high)
        scores = js.cdf_level_set_score(UNIFORMS, y, level=0.2, weight=weight)
        return jnp.nansum(scores), scores

    def scores(low, high):
        with tracing_for(accelerator=accelerator):
            (_, values), gradients = both(low, high, y)
        assert all(np.isfinite(gradient).all() for gradient in gradients)
        assert np.isnan(values[3])
        return values[:3], gradients

    mass = _mass_of_uniforms(0.2)
    wanted = 0.2 * mass - np.array([0.001, mass, 0])
    np.testing.assert_allclose(scores(-1.0, 1.0)[0], wanted, rtol=2e-3)
    np.testing.assert_allclose(scores(2.0, 4.0)[0], [-6.4, -6.4, 1.6], rtol=1e-4)
    values, gradients = scores(-1.0, 0.5)
    assert not values.any()
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.release
@pytest.mark.parametrize("accelerator", [False, exhaustive(True)])
def test_an_upper_set_under_a_weight_with_one_end(accelerator):
    levels, weight = np.array([0.01, 0.6]), js.weights.Lebesgue(low=0)
    options = {"levels": levels, "weight": weight, "upper": True, "reduced": False}
    with tracing_for(accelerator=accelerator):
        got = js.cdf_level_set_score(UNIFORMS, np.full(3, 2.0), **options)
    np.testing.assert_allclose(got, (1 - levels) * (8 - _mass_of_uniforms(levels)), rtol=1e-3)


@pytest.mark.release
def test_a_divergence_and_its_derivative_in_the_truth():
    scene = Scene("clayton", 3)
    inputs = scene.inputs(1) | {"link": 2.0}
    margins = list(map(js.Normal, inputs["loc"], inputs["scale"]))
    weight = js.weights.Uniform(-inputs["width"], inputs["width"])
    z = inputs["width"][None] * (2 * stats.qmc.Sobol(3, rng=0).random_base2(20) - 1)
    u = special.ndtr((z - inputs["loc"]) / inputs["scale"])

    def by_brute_force(theta):
        true = ((u**-theta).sum(1) - 2) ** (-1 / theta)
        return np.mean(np.abs(0.05 - true) * ((u.prod(1) >= 0.05) != (true >= 0.05)))

    def divergence(theta):
        forecast = js.Joint(js.copulas.Independence(), margins)
        truth = js.Joint(js.copulas.Clayton(theta), margins)
        step = js.kernels.Heaviside()
        return js.divergence(forecast, truth, kernel=step, level=0.05, weight=weight)

    value, slope = jax.jvp(divergence, (2.0,), (1.0,))
    np.testing.assert_allclose(value, by_brute_force(2.0), rtol=0.01)
    np.testing.assert_allclose(
        slope, (by_brute_force(2.05) - by_brute_force(1.95)) / 0.1, rtol=0.02
    )


@pytest.mark.release
def test_noise_in_a_sampled_cdf_does_not_bias_a_high_level():
    scene = Scene("t", 12, "normal", 0.7, seed=21)
    inputs = scene.inputs(1)
    first, second = scene.reference(inputs)(inputs)
    got = np.asarray(scene.score(jax.tree.map(np.float32, inputs)))
    np.testing.assert_array_less(abs(got - (first - second)), 0.01 * (first + second))


@pytest.mark.parametrize("accelerator", [exhaustive(False), release(True)])
def test_the_program_does_not_grow_with_the_number_of_variables(accelerator):
    def program(dim):
        def score(matrix):
            forecast = js.MultivariateNormal(np.zeros(dim), matrix)
            return js.cdf_level_set_score(forecast, np.zeros(dim), level=0.1, weight=BOX)

        with tracing_for(accelerator=accelerator):
            return str(jax.make_jaxpr(score)(np.eye(dim)))

    small, large = program(10), program(20)
    assert large.count(" = ") <= 1.1 * small.count(" = ")
    assert ("while[" in large) != accelerator


@pytest.mark.parametrize("family", [exhaustive("t"), exhaustive("copula"), exhaustive("mixture")])
def test_other_sampled_cdfs_against_the_papers_estimator(family):
    y, forecast = many_variables.draws(family, 3, 1)[0], many_variables.forecast(family, 3)
    score = partial(js.cdf_level_set_score, forecast, y, level=0.05, weight=BOX)
    wanted = score(rule=js.rules.Sobol(jax.random.key(0), 2**14))
    np.testing.assert_allclose(score(), wanted, rtol=0, atol=0.01 * np.abs(wanted).max())


def test_a_margin_with_point_masses_needs_a_band():
    def score(x):
        forecast = js.Joint(js.copulas.Independence(), [js.Poisson(x), *UNIFORMS.margins])
        return js.cdf_level_set_score(forecast, np.zeros(4), level=0.1, weight=BOX)

    with pytest.raises(TypeError, match="band="):
        jax.eval_shape(jax.grad(score), 1.0)


@pytest.mark.parametrize("accelerator", [False, True])
def test_the_search_crosses_plateaus_and_stops_at_the_ends(accelerator):
    roots, steepness = np.array([0.3, -7, 4, 30, -30, 2]), np.array([1, 1, 300, 1, 1, 0.01])

    def fn(x):
        return 9 * jnp.tanh(steepness * (x - roots))

    with tracing_for(accelerator=accelerator):
        got = roots_near(fn, jnp.zeros(6), jnp.ones(6), (jnp.full(6, -9.0), jnp.full(6, 9.0)), 1e-6)
    np.testing.assert_allclose(got, roots.clip(-9, 9), atol=1e-5)


@pytest.mark.release
def test_a_fit_recovers_a_clayton_copula_of_five_variables():
    margins = [js.Normal(0.0, 1.0)] * 5
    x = js.Joint(js.copulas.Clayton(2.0), margins).sample(jax.random.key(0), 2000)
    y = special.ndtri(js.copulas.pseudo_observations(x))
    score = partial(js.cdf_level_set_score, level=0.05, weight=BOX)
    fitted = js.fit(js.Joint(js.copulas.Clayton(0.7), margins), y, score=score, free=["copula"])
    assert fitted.converged
    np.testing.assert_allclose(fitted.forecast.copula.theta, 2, rtol=0.15)


@pytest.mark.parametrize(
    ("dim", "order", "weight", "theirs"),
    [
        release(12, 1, BOX, stats.uniform(-3, 6)),
        exhaustive(9, 2, js.weights.Normal(1, 1.5), stats.norm(1, 1.5)),
    ],
)
def test_an_lpm_level_set_where_few_fixed_nodes_count(dim, order, weight, theirs):
    """The reference draws from each of the score's two measures, and uses an exact LPM.

    The library's own LPM is a mean over draws, which moves the first term by several per cent.
    """
    rng, level = np.random.default_rng(0), 5.0
    y = np.stack([rng.normal(size=dim), rng.normal(size=dim) - 2, np.r_[40, np.zeros(dim - 1)]])
    z = np.linspace(*theirs.ppf([1e-9, 1 - 1e-9]), 4001)
    lpm = z * special.ndtr(z) + stats.norm.pdf(z)
    lpm = lpm if order == 1 else (z * lpm + special.ndtr(z)) / 2
    u = stats.qmc.Sobol(dim, rng=1).random_base2(16).T

    def mass(kernels):
        below = integrate.cumulative_trapezoid(kernels * theirs.pdf(z), z, initial=0)
        g = np.prod([np.interp(a * row[-1], row, lpm) for a, row in zip(u, below, strict=True)], 0)
        return below[:, -1].prod() * np.mean(g >= level)

    first = level * mass(np.ones((dim, len(z))))
    second = np.array([mass(np.maximum(z - one[:, None], 0) ** order / order) for one in y])
    forecast = js.MultivariateNormal(np.zeros(dim), np.eye(dim))
    with pytest.warns(UserWarning, match="quasi-random"):
        got = js.lpm_level_set_score(forecast, y, order=order, level=level, weight=weight)
    np.testing.assert_allclose(got, first - second, rtol=0.02, atol=0.06 * first)
