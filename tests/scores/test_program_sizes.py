"""A program is as long for a large input as for a small one, and holds no more than it must."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxscore as js
from tests.helpers import BOX, exhaustive

pytestmark = pytest.mark.slow

STEP, BUMP = js.kernels.Heaviside(), js.kernels.Gaussian(1.0)
NODES = js.rules.MonteCarlo(jax.random.key(0), 64)


class Spherical(js.Forecast):
    loc: jax.Array

    @property
    def event_shape(self):
        return self.loc.shape[-1:]

    def log_prob(self, z):
        return jax.scipy.stats.norm.logpdf(z, self.loc).sum(-1)

    def sample(self, key, shape=()):
        noise = jax.random.normal(key, (*shape, *self.loc.shape))
        return jnp.broadcast_to(self.loc, noise.shape) + noise


def _eye(x):
    return jnp.eye(x.shape[-1]) * jnp.exp(x.mean())


FAMILIES = {
    "ensemble": js.MultivariateEnsemble,
    "normal": lambda x: js.MultivariateNormal(x[:, 0], _eye(x)),
    "t": lambda x: js.MultivariateStudentT.from_cholesky(50, x[:, 0], _eye(x)),
    "mixture": lambda x: js.Mixture(np.ones(x.shape[1]), js.MultivariateNormal(x, _eye(x))),
    "subclass": lambda x: Spherical(x[:, 0]),
}
SCORES = {
    "log": js.log_score,
    "energy": partial(js.energy_score, weight=BOX),
    "variogram": js.variogram_score,
    "projected": lambda f, y: js.projected_quantile_score(f, y, level=0.3, directions=y),
    "quadratic": js.quadratic_score,
    "mcrps": partial(js.mcrps, weight=BOX),
    "centred": partial(js.centred_mcrps, weight=BOX),
    "lpm": partial(js.lpm_score, weight=js.weights.Normal(0, 1)),
    "gaussian": partial(js.l2_score, kernel=BUMP),
    "nodes": partial(js.mcrps, weight=BOX, rule=NODES),
    "band": partial(js.level_set_score, kernel=BUMP, level=0.1, band=0.05, weight=BOX, rule=NODES),
    "divergence": lambda f, y: js.divergence(
        f, js.MultivariateEnsemble(y), kernel=STEP, weight=BOX
    ),
    "pairs": lambda f, y: js.log_score(
        js.marginal(f, np.arange(y.shape[-1]).reshape(-1, 2)), 0 * y[0, :2]
    ),
}
ROUTINE = {
    "ensemble": ["energy", "variogram", "mcrps", "centred", "lpm", "gaussian", "divergence"],
    "normal": ["log", "energy", "variogram", "quadratic", "nodes", "pairs"],
    "t": ["log", "projected", "band"],
    "mixture": ["gaussian", "pairs"],
    "subclass": ["log", "energy"],
}
MEANINGLESS = [
    *(("ensemble", score) for score in ("log", "quadratic", "pairs")),
    *(("subclass", score) for score in ("pairs", "quadratic")),
]
REFUSED = [
    *(
        (family, score)
        for family in ("normal", "t", "mixture")
        for score in ("mcrps", "lpm", "divergence")
    ),
    ("t", "quadratic"),
    ("t", "gaussian"),
]


def _steps(jaxpr):
    return sum(1 + sum(map(_steps, jaxprs_in_params(step.params))) for step in jaxpr.eqns)


def _size(loss, *shapes, slopes=True):
    forms = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]

    def total(*arrays):
        return loss(*arrays).sum()

    return _steps(jax.make_jaxpr(jax.value_and_grad(total) if slopes else total)(*forms))


def _in_variables(family, score, dim):
    slopes = score not in ("nodes",) or family not in ("ensemble", "subclass")
    return _size(
        lambda x, y: SCORES[score](FAMILIES[family](x), y), (2, 3, dim), (2, dim), slopes=slopes
    )


@pytest.mark.parametrize(
    ("family", "score"),
    [
        (family, score) if score in ROUTINE[family] else exhaustive(family, score)
        for family in FAMILIES
        for score in SCORES
        if (family, score) not in MEANINGLESS + REFUSED
    ],
)
def test_a_thousand_variables_against_eight(family, score):
    assert _in_variables(family, score, 1000) <= 1.5 * _in_variables(family, score, 8)


@pytest.mark.parametrize(("family", "score"), REFUSED)
def test_what_sampling_cannot_reach_is_refused(family, score):
    with pytest.raises(ValueError, match=r"js\.marginal|too heavy"):
        _in_variables(family, score, 1000)


@pytest.mark.parametrize("family", ["ensemble", "normal"])
@pytest.mark.parametrize("kernel", [STEP, BUMP])
def test_a_level_set_in_many_variables_is_refused(family, kernel):
    forecast = FAMILIES[family](np.zeros((1, 3, 100)))
    with pytest.raises(ValueError, match=r"100 variables.*js\.marginal"):
        js.level_set_score(forecast, np.zeros(100), level=0.1, kernel=kernel, weight=BOX)


def _bins(x):
    return js.Histogram(jnp.arange(x.shape[-1] + 1.0), x)


def _components(x):
    return js.Mixture(x[..., 0], js.MultivariateNormal(x, np.eye(2)))


GROWING = {
    "members": lambda x: js.mcrps(js.MultivariateEnsemble(x), [0, 0], weight=BOX),
    "members of the energy score": lambda x: js.energy_score(js.MultivariateEnsemble(x), [0, 0]),
    "components": lambda x: js.energy_score(_components(x), [0, 0]),
    "components of the CRPS": lambda x: js.crps(js.Mixture(x[:, 0], js.Normal(x[:, 1], 1)), 0),
    "bins": lambda x: js.crps(_bins(x[:, 0]), 0),
    "variables of a copula": lambda x: js.copulas.StudentT.from_correlation(_eye(x.T), 4).log_prob(
        x.T
    ),
}


@pytest.mark.parametrize("name", GROWING)
def test_many_parts_against_a_few(name):
    assert _size(GROWING[name], (1000, 2)) <= 1.5 * _size(GROWING[name], (20, 2))


def test_many_experts_against_a_few():
    def size(count):
        experts = [js.Normal(np.full(5, k), 1.0) for k in np.arange(float(count))]
        return _size(lambda y: js.combine(experts, y, kernel=STEP).weights, (5,), slopes=False)

    assert size(400) <= 1.5 * size(100)


@pytest.mark.release
def test_memory_and_work_grow_no_faster_than_the_job():
    def compiled(name, count):
        slopes = jax.value_and_grad(GROWING[name])
        return jax.jit(slopes).lower(jax.ShapeDtypeStruct((count, 2), float)).compile()

    assert compiled("components", 500).memory_analysis().temp_size_in_bytes < 2**27
    assert compiled("bins", 10**5).cost_analysis()["flops"] < 10**5 * 2000
