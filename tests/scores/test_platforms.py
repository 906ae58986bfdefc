"""The accelerator's forms agree with the CPU's, and the form is chosen at lowering."""

import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscore as js
from jaxscore.core import arrays
from jaxscore.runtime import operations, platforms
from tests.helpers import BOX, COV, release

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(2)
Y, MEMBERS, NODES = (
    RNG.normal(size=(300, 2)),
    RNG.normal(size=(300, 7, 2)),
    RNG.normal(size=(90, 2)),
)
ON_NODES = {"rule": js.rules.Nodes(NODES)}
AT_LEVEL = partial(js.cdf_level_set_score, level=0.1, weight=BOX)


def _normals(x):
    return js.MultivariateNormal(x[:, 0], 1.7 * COV - 0.7 * np.eye(2))


SCORES = {
    "ensemble MCRPS": lambda x: js.mcrps(js.MultivariateEnsemble(x), Y, weight=BOX, fair=True),
    "ensemble LPM": lambda x: js.lpm_score(js.MultivariateEnsemble(x[0]), Y, weight=BOX),
    "variogram": lambda x: js.variogram_score(js.MultivariateEnsemble(x), Y),
    "projections": lambda x: js.projected_quantile_score(
        js.MultivariateEnsemble(x), Y, level=0.3, directions=[1, 2]
    ),
    "nodes": lambda x: js.mcrps(_normals(x[:1]), Y, **ON_NODES),
    "moving y on nodes": lambda x: js.lpm_score(_normals(x[:1]), x[:, 1], **ON_NODES),
    "band on nodes": lambda x: AT_LEVEL(_normals(x[:1]), Y, band=0.05, reduced=False, **ON_NODES),
    "tiles": lambda x: js.mcrps(_normals(x), Y, weight=BOX),
    "orthants": lambda x: js.mcrps(_normals(x[:1]), Y, weight=BOX),
    "curves": lambda x: AT_LEVEL(_normals(x), Y),
    "one curve": lambda x: AT_LEVEL(
        js.Joint(js.copulas.Clayton(1 + x[0, 0, 0] ** 2), [js.Normal(0, 1)] * 2), Y
    ),
}
ROUTINE = "ensemble MCRPS", "variogram", "nodes", "curves"


@pytest.mark.parametrize("name", [name if name in ROUTINE else release(name) for name in SCORES])
def test_values_and_gradients_match_the_cpu(name):
    def both(x):
        gradient = jax.grad(lambda x: (SCORES[name](x) ** 2).sum())(x)
        return SCORES[name](x), gradient / np.sqrt(len(Y))

    on_cpu = jax.jit(both)(MEMBERS)
    with platforms.tracing_for(accelerator=True):
        chex.assert_trees_all_close(jax.jit(both)(MEMBERS), on_cpu, rtol=1e-7, atol=1e-9)


def test_many_members_are_paired_in_slices(monkeypatch):
    both = jax.value_and_grad(lambda x: js.energy_score(js.MultivariateEnsemble(x), Y[0]))
    on_cpu = both(Y[:11])
    monkeypatch.setattr(operations, "_TERMS_PER_STEP", 44)
    with platforms.tracing_for(accelerator=True):
        chex.assert_trees_all_close(both(Y[:11]), on_cpu, rtol=1e-12)


@pytest.mark.parametrize("errors", ["t", "normal"])
@pytest.mark.release
def test_rolling_garch(errors):
    returns = RNG.standard_t(6, 330) * np.repeat([1, 3, 1], 110)
    on_cpu = js.risk.rolling_garch(returns, window=300, errors=errors)
    with platforms.tracing_for(accelerator=True):
        got = js.risk.rolling_garch(returns, window=300, errors=errors)
    assert got.converged.all()
    np.testing.assert_allclose(got.loglik, on_cpu.loglik, rtol=1e-10)
    np.testing.assert_allclose(got.forecast.scale, on_cpu.forecast.scale, rtol=1e-6)


def test_a_program_exported_from_a_cpu_is_the_accelerator_s():
    def loss(x):
        return js.energy_score(js.MultivariateEnsemble(x), x[:, 0] ** 2).mean()

    def loops(fn, platform):
        x = jax.ShapeDtypeStruct((10**5, 50, 3), float)
        text = jax.export.export(jax.jit(fn), platforms=[platform])(x).mlir_module()
        return len(re.findall("stablehlo.while", text))

    for fn in (loss, jax.grad(loss)):
        assert loops(fn, "cpu") > 0
        assert loops(fn, "cuda") == loops(fn, "tpu") == 0


def test_the_program_that_is_traced_late_has_every_transformation(monkeypatch):
    """With an accelerator as the default backend, the CPU's form is traced late, and then run."""

    def loss(x, y):
        return js.energy_score(js.MultivariateEnsemble(x), y) ** 2

    def everything(x, y):
        gradients = jax.vmap(jax.grad(loss, (0, 1)), (0, None))(x, y)
        return gradients, jax.jvp(loss, (x, y), (x**2, y)), jax.hessian(loss)(x[0], y)

    wanted = jax.jit(everything)(MEMBERS[:2], Y[0])
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    got = jax.jit(everything)(MEMBERS[:2], Y[0])
    jax.clear_caches()
    chex.assert_trees_all_close(got, wanted, rtol=1e-11)


def test_an_eager_call_leaves_its_input_on_the_device(monkeypatch):
    x, y, w = map(jnp.asarray, (MEMBERS, Y, MEMBERS[..., 0] ** 2))
    low, copied, on_host = y - 1, [], arrays.known

    def known(value, name):
        copied.extend([name] * (isinstance(value, jax.Array) and value.size > 2))
        return on_host(value, name)

    monkeypatch.setattr(arrays, "known", known)
    monkeypatch.setattr(arrays, "_is_off_host", lambda value: isinstance(value, jax.Array))
    forecast = js.MultivariateEnsemble(x, w, omit_nan=True)
    js.energy_score(forecast, y, fair=True, variable_weights=y**2, weight=js.weights.Lebesgue(low))
    with pytest.warns(UserWarning, match="All 300 observations"):
        js.energy_score(forecast, y, weight=js.weights.Uniform(10, 11))
    assert not copied
