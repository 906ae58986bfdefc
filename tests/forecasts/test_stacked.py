"""What `vmap` and `scan` return must mean the same as its cases built one at a time.

Every axis has length 3, so that a parameter paired with the wrong axis raises no error.
"""

import pickle
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import Logistic, release

RNG = np.random.default_rng(0)
ROWS, EACH = RNG.uniform(0.2, 0.8, (3, 3)), np.array([0.3, 0.55, 0.9])
Y, C = RNG.uniform(0.1, 0.9, (3, 3)), js.copulas

# Each takes a row of three numbers and one more number, and has a batch of three.
UNIVARIATE = {
    "Normal": js.Normal,
    "StudentT": lambda r, s: js.StudentT(3 + s, r, 1.0),
    "Logistic": js.Logistic,
    "Laplace": js.Laplace,
    "SkewStudentT": lambda r, s: js.SkewStudentT(5.0, s, r, 1.0),
    "Gamma": js.Gamma,
    "Weibull": js.Weibull,
    "LogNormal": js.LogNormal,
    "LogLogistic": js.LogLogistic,
    "Uniform": lambda r, s: js.Uniform(-r, 1 + s),
    "Beta": js.Beta,
    "GeneralizedExtremeValue": lambda r, s: js.GeneralizedExtremeValue(s / 2, r, 1.0),
    "GeneralizedPareto": lambda r, s: js.GeneralizedPareto(s / 2, -r, 1.0),
    "NegativeBinomial": js.NegativeBinomial,
    "Binomial": lambda r, s: js.Binomial(jnp.round(10 * r), s),
    "Histogram": lambda r, s: js.Histogram(jnp.arange(4.0) * s, jnp.outer(r, r) + 1),
    "Ensemble": lambda r, s: js.Ensemble(jnp.outer(r, r), s ** jnp.arange(3.0)),
    "Censored": lambda r, s: js.Censored(js.Normal(r, 1.0), low=s / 2),
    "Truncated": lambda r, s: js.Truncated(js.Logistic(s, 1.0), low=-r),
    "Mixture": lambda r, s: js.Mixture(r, js.Normal(jnp.outer(r, r), s)),
    "Mixture of a list": lambda r, s: js.Mixture(
        jnp.stack([s, 1.0]), [js.Normal(r, s), js.Laplace(s, 1.0)]
    ),
    "a subclass": Logistic,
}
MULTIVARIATE = {
    "MultivariateNormal": lambda r, s: js.MultivariateNormal(jnp.outer(r, r[:2]), s * jnp.eye(2)),
    "MultivariateStudentT": lambda r, s: js.MultivariateStudentT.from_cholesky(
        3 + r, r[:2], s * jnp.eye(2)
    ),
    "Joint": lambda r, s: js.Joint(C.Clayton(s), [js.Normal(r, s), js.Logistic(s, 1.0)]),
    "Joint of a t": lambda r, s: js.Joint(C.StudentT(r, 3 + s), [js.Normal(s, 1.0)] * 2),
}


def assert_as_cases(use, make, *by_case):
    """`use(stack, ...)` must equal `use(case, ...)` for each case."""
    wanted = [use(make(ROWS[i], EACH[i]), *(a[i] for a in by_case)) for i in range(3)]
    np.testing.assert_allclose(
        use(jax.vmap(make)(ROWS, EACH), *by_case), wanted, rtol=1e-9, equal_nan=False
    )


@pytest.mark.parametrize("name", UNIVARIATE)
def test_every_family(name):
    assert jax.vmap(UNIVARIATE[name])(ROWS, EACH).batch_shape == (3, 3)
    assert_as_cases(lambda f, z: js.brier_score(f, z, threshold=z), UNIVARIATE[name], Y)


@pytest.mark.parametrize("name", MULTIVARIATE)
def test_every_multivariate_family(name):
    assert_as_cases(js.log_score, MULTIVARIATE[name], np.stack([Y, Y.T], -1))
    assert_as_cases(lambda f, z: js.marginal(f, 0).cdf(z), MULTIVARIATE[name], Y)


@pytest.mark.parametrize(
    "make", [lambda r, s: C.BB1(r, 1 + s), lambda r, s: C.Rotated(C.StudentT(r, 3 + s), 90)]
)
def test_copulas(make):
    assert_as_cases(lambda c, u: c.log_prob(u), make, np.stack([Y, Y.T], -1))


def _scanned(make):
    return lambda *xs: jax.lax.scan(lambda _, x: (None, make(*x)), None, xs)[1]


@pytest.mark.parametrize(
    "stack",
    [
        jax.vmap,
        _scanned,
        eqx.filter_vmap,
        lambda make: eqx.filter_jit(eqx.filter_vmap(make)),
        lambda make: jax.jit(jax.vmap(make)),
        lambda make: (
            lambda *xs: eqx.combine(*eqx.partition(jax.vmap(make)(*xs), lambda a: a.ndim > 1))
        ),
        lambda make: lambda *xs: jax.lax.map(lambda x: make(*x), xs, batch_size=2),
        lambda make: lambda *xs: jax.tree.map(lambda *a: jnp.stack(a), *map(make, *xs)),
        lambda make: lambda *xs: pickle.loads(pickle.dumps(jax.vmap(make)(*xs))),
    ],
)
def test_each_way_to_stack(stack):
    forecast = stack(js.Normal)(jnp.asarray(ROWS), jnp.asarray(EACH))
    assert (forecast.loc.shape, forecast.scale.shape) == ((3, 3), (3,))
    wanted = -stats.norm.logpdf(Y, ROWS, EACH[:, None])
    for score in (js.log_score, jax.jit(js.log_score), jax.vmap(js.log_score)):
        np.testing.assert_allclose(score(forecast, Y), wanted)


def test_jit_tells_a_stack_from_a_forecast_with_the_same_shapes():
    score = jax.jit(js.log_score)
    for forecast, scale in (
        (js.Normal(ROWS, EACH), EACH),
        (jax.vmap(js.Normal)(ROWS, EACH), EACH[:, None]),
    ):
        np.testing.assert_allclose(score(forecast, Y), -stats.norm.logpdf(Y, ROWS, scale))


def test_stacks_of_stacks_and_their_slices():
    loc, scale = np.stack([ROWS, Y, Y.T]), ROWS
    forecast = jax.vmap(lambda a, b, c: js.Censored(jax.vmap(js.Normal)(a, b), low=c))(
        loc, scale, -EACH
    )
    wanted = stats.norm.cdf(0.1, loc, scale[..., None])
    np.testing.assert_allclose(forecast.cdf(0.1), wanted)
    for index in (1, slice(2), np.array([2, 0])):
        np.testing.assert_allclose(
            jax.tree.map(lambda a, i=index: a[i], forecast).cdf(0.1), wanted[index]
        )


def test_trees_that_could_be_mapped_together_still_can():
    one = js.Normal(ROWS[0], 2.0)
    gradients = jax.vmap(jax.grad(lambda f, y: js.log_score(f, y).sum()), (None, 0))(one, Y)
    moved = jax.tree.map(lambda p, g: p - g.mean(0), one, gradients)
    np.testing.assert_allclose(moved.loc, ROWS[0] - (ROWS[0] - Y).mean(0) / 4)
    assert (gradients.scale.shape, moved.scale.shape) == ((3,), ())
    arguments = ROWS, EACH[:, None, None] * np.eye(3)
    stacked, built = jax.vmap(js.MultivariateNormal)(*arguments), js.MultivariateNormal(*arguments)
    assert jax.tree.structure(stacked) == jax.tree.structure(built)


def test_a_gradient_has_the_shapes_of_the_stack():
    gradient = jax.grad(lambda f: js.log_score(f, Y).sum())(jax.vmap(js.Normal)(ROWS, EACH))
    np.testing.assert_allclose(gradient.scale, 3 / EACH - ((Y - ROWS) ** 2).sum(1) / EACH**3)


def test_a_fit_keeps_a_shared_parameter_shared():
    y = RNG.normal(size=(50, 3, 3)) * EACH[:, None]
    found = js.fit(jax.vmap(js.Normal)(ROWS, EACH), y, score=js.log_score).forecast
    np.testing.assert_allclose(found.scale, np.sqrt(y.var(0).mean(1)), rtol=1e-5)
    np.testing.assert_allclose(
        found.cdf(0), stats.norm.cdf(0, y.mean(0), found.scale[:, None]), rtol=1e-5
    )


def test_quantiles():
    def make(r, s):
        return js.Quantiles(jnp.outer(r, jnp.arange(3.0)), jnp.array([0.1, 0.5, 0.9]) * s)

    assert_as_cases(js.weighted_interval_score, make, Y)


STEP = js.kernels.Heaviside()


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("Normal", lambda f, y: f.quantile(y)),
        ("Normal", lambda f, y: js.convolve(f, EACH, kernel=STEP)),
        ("Normal", lambda f, y: js.murphy(f, y, EACH, kernel=STEP)),
        ("Normal", lambda f, y: js.level_sets.contains(f, y + 0.2, level=0.6, kernel=STEP)),
        (
            "Normal",
            lambda f, y: js.level_sets.level_for(f, probability=y, kernel=js.kernels.Dirac()),
        ),
        ("Normal", lambda f, y: js.divergence(js.Normal(y, 1.0), f, kernel=STEP)),
        ("Ensemble", partial(js.outcome_weighted, js.crps, emphasis=jax.nn.sigmoid)),
        release("Ensemble", partial(js.vertically_rescaled, js.crps, emphasis=jax.nn.sigmoid)),
        release("Joint", lambda f, y: js.risk.measures(f, level=y / 4).coes),
    ],
)
def test_functions_other_than_scores(name, use):
    assert_as_cases(use, (UNIVARIATE | MULTIVARIATE)[name], Y)


def test_draws():
    key, stacked = jax.random.key(0), jax.vmap(js.Normal)(ROWS, EACH)
    np.testing.assert_allclose(stacked.sample(key), js.Normal(ROWS, EACH[:, None]).sample(key))


@pytest.mark.parametrize(
    "make",
    [
        lambda r, s: js.weights.Uniform(-r, 1 + s),
        lambda r, s: js.weights.Lebesgue(low=r / 2),
        lambda r, s: js.weights.Normal(r, s),
    ],
)
def test_weights_in_one_variable(make):
    assert_as_cases(lambda h, y: js.crps(js.Ensemble(EACH), y, weight=h), make, Y)


@pytest.mark.parametrize(
    "make", [lambda r, s: js.weights.Uniform(-s, 1 + s), lambda r, s: js.weights.Normal(r, s)]
)
def test_weights_in_several_variables(make):
    assert_as_cases(lambda h, y: js.mcrps(js.MultivariateEnsemble(ROWS), y, weight=h), make, Y)


def test_a_density_per_case():
    def make(r, s):
        return js.weights.Density(js.Mixture(r, js.Normal(r, s)))

    assert_as_cases(lambda h, y: js.crps(js.Ensemble(EACH), y, weight=h), make, Y[0])


def test_a_stack_of_bandwidths_is_not_read_as_one_per_variable():
    with pytest.raises(ValueError, match=r"all cases.*jax\.vmap"):
        js.l2_score(js.MultivariateEnsemble(ROWS), Y, kernel=jax.vmap(js.kernels.Gaussian)(EACH))
