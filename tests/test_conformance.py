"""Every forecast with every kernel, under every transformation. A new family adds one line."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscore as js
from jaxscore.core import batches
from tests.helpers import BOX, COV, assert_slope_matches_differences

CASES = 2
RNG = np.random.default_rng(0)


def _draw(*shape):
    return RNG.normal(0, 0.7, (CASES, *shape))


def _positive(*shape):
    return RNG.uniform(0.5, 1.5, (CASES, *shape))


FORECASTS = {
    "Normal": js.Normal(_draw(), _positive()),
    "MultivariateNormal": js.MultivariateNormal(_draw(2), _positive(1, 1) * COV),
    "Ensemble": js.Ensemble(_draw(4), _positive(4)),
    "MultivariateEnsemble": js.MultivariateEnsemble(_draw(4, 2), _positive(4)),
    "Histogram": js.Histogram(_positive(5).cumsum(1) - 3, _positive(4)),
    "Mixture": js.Mixture(
        _positive(2), js.MultivariateNormal(_draw(2, 2), _positive(2, 1, 1) * COV)
    ),
}
WITHOUT_DENSITY = ("Ensemble", "MultivariateEnsemble")


def _kernel(name, forecast):
    def cauchy(u):
        return 0.3 / (1 + ((u**2).sum(-1) if forecast.event_shape else u**2))

    return {
        "Dirac": js.kernels.Dirac(),
        "Heaviside": js.kernels.Heaviside(),
        "Ramp": js.kernels.Ramp(1),
        "Gaussian": js.kernels.Gaussian(0.6),
        "Custom": js.kernels.Custom(cauchy),
    }[name]


def _lowers_for_accelerators(fn, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: jax.tree.leaves(fn(*structure.unflatten(leaves))))
    return jax.export.export(flat, platforms=("cuda", "tpu"))(leaves).platforms == ("cuda", "tpu")


@pytest.mark.parametrize("kernel", ["Dirac", "Heaviside", "Ramp", "Gaussian", "Custom"])
@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "Normal")) for name in FORECASTS],
)
def test_conformance(family, kernel):
    forecast = FORECASTS[family]
    y = np.random.default_rng(1).normal(size=(CASES, *forecast.event_shape))
    options = {"kernel": _kernel(kernel, forecast), "weight": BOX}

    def l2(forecast, y):
        return js.l2_score(forecast, y, **options)

    def level_set(forecast, y):
        rule = js.rules.Quadrature(8) if kernel == "Custom" else None  # its g is costly
        return js.level_set_score(forecast, y, level=0.05, rule=rule, **options)

    if kernel == "Dirac" and family in WITHOUT_DENSITY:
        for score in (l2, level_set):
            with pytest.raises(TypeError, match=r"no density.*kernels\.Gaussian"):
                score(forecast, y)
        return

    mapped = jax.vmap(jax.value_and_grad(l2, (0, 1)))
    values, slopes = jax.jit(mapped)(forecast, y)
    chex.assert_trees_all_close(values, l2(forecast, y), rtol=1e-11)
    assert_slope_matches_differences(lambda point: l2(*point).sum(), (forecast, y), slope=slopes)
    assert _lowers_for_accelerators(mapped, forecast, y)

    sobol = js.rules.Sobol(jax.random.key(0), 2**13)
    coarse = js.level_set_score(forecast, y, level=0.05, rule=sobol, **options)
    chex.assert_trees_all_close(
        jax.jit(jax.vmap(level_set))(forecast, y), coarse, rtol=0.01, atol=2e-4
    )
    assert _lowers_for_accelerators(jax.vmap(level_set), forecast, y)
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(lambda forecast: level_set(forecast, y).sum())(forecast)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["a forecast a case", "one forecast", "members", "nodes"])
def test_the_blocks_of_an_accelerator_give_the_same_values_and_gradients(path, monkeypatch):
    rng = np.random.default_rng(2)
    y, rule = rng.normal(size=(501, 2)), None
    forecast = js.MultivariateNormal(y[::-1] if path == "a forecast a case" else y[0], COV)
    if path == "members":
        forecast = js.MultivariateEnsemble(y[:300])
    if path == "nodes":
        rule = js.rules.Nodes(rng.uniform(-3, 3, (5000, 2)))

    def everything(forecast):
        l2 = jax.value_and_grad(lambda f: jnp.mean(js.mcrps(f, y, weight=BOX, rule=rule) ** 2))
        return l2(forecast), js.cdf_level_set_score(forecast, y, level=0.1, weight=BOX, rule=rule)

    on_cpu = jax.jit(everything)(forecast)
    monkeypatch.setattr(batches, "on_accelerator", lambda: True)
    jax.clear_caches()
    assert batches.block_size(2496, 1000) == 2496
    chex.assert_trees_all_close(jax.jit(everything)(forecast), on_cpu, rtol=1e-9, atol=1e-12)
    assert _lowers_for_accelerators(everything, forecast)
    jax.clear_caches()
