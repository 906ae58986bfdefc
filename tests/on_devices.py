"""Checks that need several devices, and so a process of their own. `test_devices` runs them."""

import contextlib
import itertools
import math
import re
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxscore as js
from jaxscore.runtime.platforms import tracing_for

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(16, 8, 4, 2)), RNG.normal(size=(16, 8, 2))
BOX = js.weights.Uniform(-3, 3)
SCORES = {
    "crps": lambda x, y, s: js.crps(js.Ensemble(s * x[..., 0]), y[..., 0]),
    "energy": lambda x, y, s: js.energy_score(js.MultivariateEnsemble(s * x), y),
    "normal": lambda x, y, s: js.crps(js.Normal(x[..., 0, 0], s), y[..., 0], weight=BOX),
    "variogram": lambda x, y, s: js.variogram_score(js.MultivariateEnsemble(s * x), y),
    "mcrps": lambda x, y, s: js.mcrps(js.MultivariateEnsemble(s * x), y, weight=BOX),
    "level set": lambda x, y, s: js.cdf_level_set_score(
        js.MultivariateNormal(x[..., 0, :], s * np.eye(2)), y, levels=[0.1, 0.5], weight=BOX
    ),
    "log": lambda x, y, s: js.log_score(
        js.Mixture([1, 2, 3, 4], js.Normal(x[..., 0], s)), y[..., 0]
    ),
}


def _with_slopes(score):
    def both(x, y, s):
        return score(x, y, s), jax.grad(lambda x, s: score(x, y, s).sum(), (0, 1))(x, s)

    return jax.jit(both)


def _placed(mesh, spec):
    sharding = NamedSharding(mesh, spec)
    return [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in (X, Y)]


def _assert_same(got, wanted, like=None):
    for shard in got.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(wanted)[shard.index], atol=1e-10)
    assert like is None or got.sharding.is_equivalent_to(like.sharding, got.ndim), got.sharding


def _check_compiled(score, x, y, wanted):
    compiled = _with_slopes(score).lower(x, y, 1.3).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    values, (of_x, of_s) = compiled(x, y, 1.3)
    _assert_same(values, wanted[0], x)
    _assert_same(of_x, wanted[1][0], x)
    _assert_same(of_s, wanted[1][1])


def eight(*names):
    jax.config.update("jax_num_cpu_devices", 8)
    line = jax.make_mesh((8,), ("a",), (AxisType.Auto,))
    for name in names:
        wanted = _with_slopes(SCORES[name])(X, Y, 1.3)
        _check_compiled(SCORES[name], *_placed(line, P("a")), wanted)


def layouts(name):
    eight()
    score, line = SCORES[name], jax.make_mesh((8,), ("a",), (AxisType.Auto,))
    wanted = _with_slopes(score)(X, Y, 1.3)
    x, y = _placed(line, P(None, "a"))
    _assert_same(score(x, y, 1.3), wanted[0], x)
    _assert_same(score(x, Y, 1.3), wanted[0], x)
    explicit = jax.make_mesh((2, 4), ("a", "b"), (AxisType.Explicit,) * 2)
    with jax.set_mesh(explicit):
        _check_compiled(score, *_placed(explicit, P("b", "a")), wanted)
    inside = jax.shard_map(
        score,
        mesh=line,
        in_specs=(P("a"), P("a"), P()),
        out_specs=P("a"),
        check_vma=name == "energy",
    )
    _check_compiled(inside, *_placed(line, P("a")), wanted)
    chunks = js.score_in_chunks(partial(score, s=1.3), jnp.asarray, X[:13], Y[:13], chunk=5)
    np.testing.assert_allclose(chunks, wanted[0][:13], atol=1e-10)


def fields():
    """Sharded over their variables, which must stay where they are."""
    eight()
    x, y = RNG.normal(size=(8, 5, 4096)), RNG.normal(size=(8, 4096))
    x[3, 1] = x[3, 0] * (1 + 1e-4)
    scores = [
        lambda x, y, s: js.energy_score(js.MultivariateEnsemble(s * x), y, fair=True),
        lambda x, y, s: js.crps(js.Ensemble(s * x, axis=1), y).mean(-1),
        lambda x, y, s: js.crps(js.Ensemble(s * x, np.arange(5), True, axis=1), y).mean(-1),
    ]
    settings = [(AxisType.Auto, None), (AxisType.Auto, True), (AxisType.Explicit, None)]
    for score, (kind, accelerator) in itertools.product(scores, settings):
        wanted, mesh = _with_slopes(score)(x, y, 1.3), jax.make_mesh((8,), ("a",), (kind,))
        shardings = [NamedSharding(mesh, spec) for spec in (P(None, None, "a"), P(None, "a"))]
        placed = jax.device_put([x, y], shardings)
        with tracing_for(accelerator=accelerator), jax.set_mesh(mesh):
            compiled = _with_slopes(score).lower(*placed, 1.3).compile()
        text = compiled.as_text()
        assert not re.search("all-gather|all-to-all|collective-permute", text)
        exchanged = " ".join(re.findall(r"= (.*) all-reduce\(", text))
        sizes = [math.prod(map(int, a.split(","))) for a in re.findall(r"\[([\d,]+)\]", exchanged)]
        assert 0 < max(sizes) <= 8 * 5 * 5
        values, (of_x, _) = compiled(*placed, 1.3)
        _assert_same(values, wanted[0])
        _assert_same(of_x, wanted[1][0], placed[0])
        if not accelerator:
            _assert_same(score(*placed, 1.3), wanted[0])


def explicit_mesh():
    """With the axes that `jax.make_mesh` gives by default, whether or not the mesh is set."""
    eight()
    mesh, key = jax.make_mesh((8,), ("a",)), jax.random.key(0)
    x, y = X[:, 0, :, 0], np.arange(16) % 3
    calls = [
        lambda x, y: js.crps(js.Ensemble(x, x * x), y),
        lambda x, y: js.Normal(x[:, 0], 1).sample(key, 3).T,
        lambda x, y: js.Ensemble(x).cdf(y),
        lambda x, y: js.copulas.Clayton(y).sample(key),
    ]
    wanted = [call(x, y) for call in calls]
    plain = np.asarray(js.crps(js.Ensemble(x), y))
    placed = jax.device_put((x, y), NamedSharding(mesh, P("a")))
    for context in (contextlib.nullcontext, partial(jax.set_mesh, mesh)):
        with context():
            for call, value in zip(calls, wanted, strict=True):
                _assert_same(call(*placed), value, placed[1])
                _assert_same(jax.jit(call)(*placed), value, placed[1])
            for arrays in (placed, (x, y)):
                chunks = js.score_in_chunks(js.crps, js.Ensemble, *arrays, chunk=5)
                np.testing.assert_allclose(chunks, plain, atol=1e-10)


def one_of_two(address, process):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    x, y = _placed(jax.make_mesh((2,), ("a",), (AxisType.Auto,)), P("a"))
    assert not x.is_fully_addressable
    wanted = _with_slopes(SCORES["energy"])(X, Y, 1.3)
    _check_compiled(SCORES["energy"], x, y, wanted)
    _assert_same(js.energy_score(js.MultivariateEnsemble(1.3 * x), y), wanted[0], x)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
