"""Training losses, each beside the formulas that a user would write by hand."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erf, ndtr

import jaxscore as js
from jaxscore.scores.centred import default_interaction

Score = Callable[[Any, Any], jax.Array]
Shape = tuple[int, ...]

_EDGE = 5.0  # of the box on which the MCRPS is weighted


class Loss(NamedTuple):
    """A score of a network's output x against y. The loss is its mean."""

    name: str
    ours: Score
    formulas: dict[Score, int]  # each with the size of the largest table that it stores
    x: Shape
    y: Shape

    def __str__(self) -> str:
        return f"{self.name}, {' x '.join(f'{n:,}' for n in self.x)}"


def with_gradient(score: Score) -> Any:
    return jax.jit(jax.value_and_grad(lambda x, y: score(x, y).mean()))


def _safe_root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.clip(squares, 1e-30))


def _fair(misses: jax.Array, distances: jax.Array) -> jax.Array:
    count = misses.shape[1]
    return misses.mean(1) - distances.sum((1, 2)) / (2 * count * (count - 1))


def _crps_of_pairs(x: Any, y: Any) -> jax.Array:
    return _fair(jnp.abs(x - y[:, None]), jnp.abs(x[:, None] - x[..., None]))


def _crps_of_sorted(x: Any, y: Any) -> jax.Array:
    count = x.shape[1]
    weights = (2 * jnp.arange(count, dtype=x.dtype) + 1 - count) / (count * (count - 1))
    return jnp.abs(x - y[:, None]).mean(1) - jnp.dot(jnp.sort(x, axis=1), weights)


def _energy_of_pairs(x: Any, y: Any) -> jax.Array:
    gaps = x - y[:, None], x[:, None] - x[:, :, None]
    return _fair(*(_safe_root(jnp.square(gap).sum(-1)) for gap in gaps))


def _energy_of_gram(x: Any, y: Any) -> jax.Array:
    offsets, same = x - y[:, None], jnp.eye(x.shape[1], dtype=x.dtype)
    norms = jnp.square(offsets).sum(2)
    squares = norms[:, None] + norms[..., None] - 2 * jnp.einsum("tid,tjd->tij", offsets, offsets)
    return _fair(_safe_root(norms), (1 - same) * _safe_root(squares + same))


def _variogram(x: Any, y: Any) -> jax.Array:
    own, seen = (_safe_root(jnp.abs(a[..., None, :] - a[..., None])) for a in (x, y))
    return jnp.square(own.mean(1) - seen).sum((1, 2))


def _mcrps(x: Any, y: Any) -> jax.Array:
    own, seen = (jnp.clip(0.5 - a / (2 * _EDGE), 0, 1) for a in (x, y))
    pairs = jnp.minimum(own[:, None], own[:, :, None]).prod(3).mean((1, 2))
    return pairs + seen.prod(1) - 2 * jnp.minimum(own, seen[:, None]).prod(2).mean(1)


def _centred_mcrps(over_variables: Callable[[jax.Array], jax.Array], x: Any, y: Any) -> jax.Array:
    count, interaction = x.shape[1], default_interaction(x.shape[2])

    def kernel(a: jax.Array, b: jax.Array) -> jax.Array:
        overlap = (jnp.abs(a) + jnp.abs(b) - jnp.abs(a - b)) / 2
        return over_variables(interaction * overlap) / interaction

    own, seen = ndtr(x) - 0.5, ndtr(y) - 0.5
    different = (1 - jnp.eye(count, dtype=x.dtype))[None] / (count * (count - 1))
    pairs = (different * kernel(own[:, None], own[:, :, None])).sum((1, 2))
    return pairs - 2 * kernel(own, seen[:, None]).mean(1) + kernel(seen, seen)


_CENTRED_FORMS = (
    partial(_centred_mcrps, lambda terms: (1 + terms).prod(-1) - 1),
    partial(_centred_mcrps, lambda terms: jnp.expm1(jnp.log1p(terms).sum(-1))),
)


def _components(x: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jax.nn.softmax(x[..., 0]), x[..., 1], jnp.exp(x[..., 2] / 4)


def _mixture_crps(x: Any, y: Any) -> jax.Array:
    def mean_size(loc: jax.Array, scale: jax.Array) -> jax.Array:
        z = loc / (math.sqrt(2) * scale)
        return loc * erf(z) + math.sqrt(2 / math.pi) * scale * jnp.exp(-z * z)

    probs, loc, scale = _components(x)
    both = jnp.sqrt(jnp.square(scale[:, None]) + jnp.square(scale[..., None]))
    pairs = probs[:, None] * probs[..., None] * mean_size(loc[:, None] - loc[..., None], both)
    return (probs * mean_size(y[:, None] - loc, scale)).sum(1) - pairs.sum((1, 2)) / 2


def _our_mixture_crps(x: Any, y: Any) -> jax.Array:
    probs, loc, scale = _components(x)
    return js.crps(js.Mixture(probs, js.Normal(loc, scale)), y)


def _factor(x: Any) -> jax.Array:
    dim = x.shape[-1]
    return jnp.eye(dim, dtype=x.dtype) * jnp.exp(x / 4) + jnp.tril(x, -1) / dim


def _log_score(x: Any, y: Any) -> jax.Array:
    factor = _factor(x)
    z = solve_triangular(factor, y[..., None], lower=True)[..., 0]
    return (jnp.log(factor.diagonal(0, 1, 2)) + (z * z + math.log(2 * math.pi)) / 2).sum(1)


def _levels(x: Any) -> np.ndarray:
    return np.linspace(0, 1, x.shape[1] + 2)[1:-1].astype(x.dtype)


def _pinball(x: Any, y: Any) -> jax.Array:
    miss = y[:, None] - x
    return jnp.maximum(_levels(x) * miss, (_levels(x) - 1) * miss).mean(1)


def crps(cases: int, count: int) -> Loss:
    def ours(x: Any, y: Any) -> jax.Array:
        return js.crps(js.Ensemble(x), y, fair=True)

    formulas = {_crps_of_pairs: cases * count**2, _crps_of_sorted: cases * count}
    return Loss("CRPS", ours, formulas, (cases, count), (cases,))


def crps_with_members_first(cases: int, count: int) -> Loss:
    def ours(x: Any, y: Any) -> jax.Array:
        return js.crps(js.Ensemble(x, axis=0), y, fair=True)

    plain = crps(cases, count).formulas
    formulas = {lambda x, y, fn=fn: fn(x.T, y): size for fn, size in plain.items()}
    return Loss("CRPS, members first", ours, formulas, (count, cases), (cases,))


def _of_vectors(name: str, score: Any, formulas: Any, shape: Shape, **options: Any) -> Loss:
    def ours(x: Any, y: Any) -> jax.Array:
        return score(js.MultivariateEnsemble(x), y, **options)

    return Loss(name, ours, formulas, shape, shape[::2])


def energy(cases: int, count: int, dim: int) -> Loss:
    sizes = cases * count**2 * dim, cases * count * max(count, dim)
    formulas = dict(zip((_energy_of_pairs, _energy_of_gram), sizes, strict=True))
    name = f"Energy, {'up to' if dim <= 16 else 'over'} 16 variables"
    return _of_vectors(name, js.energy_score, formulas, (cases, count, dim), fair=True)


def variogram(cases: int, count: int, dim: int) -> Loss:
    formulas = {_variogram: cases * count * dim**2}
    return _of_vectors("Variogram", js.variogram_score, formulas, (cases, count, dim))


def mcrps(cases: int, count: int, dim: int) -> Loss:
    formulas, box = {_mcrps: cases * count**2 * dim}, js.weights.Uniform(-_EDGE, _EDGE)
    return _of_vectors("MCRPS", js.mcrps, formulas, (cases, count, dim), weight=box)


def centred_mcrps(cases: int, count: int, dim: int) -> Loss:
    formulas = dict.fromkeys(_CENTRED_FORMS, cases * count**2 * dim)
    options = {"weight": js.weights.Normal(0, 1), "fair": True}
    return _of_vectors("Centred MCRPS", js.centred_mcrps, formulas, (cases, count, dim), **options)


def mixture_crps(cases: int, count: int) -> Loss:
    formulas = {_mixture_crps: cases * count**2}
    return Loss(
        "CRPS of a normal mixture", _our_mixture_crps, formulas, (cases, count, 3), (cases,)
    )


def log_score(cases: int, dim: int) -> Loss:
    def ours(x: Any, y: Any) -> jax.Array:
        return js.log_score(js.MultivariateNormal.from_cholesky(jnp.zeros_like(y), _factor(x)), y)

    formulas = {_log_score: cases * dim**2}
    return Loss("Normal log score", ours, formulas, (cases, dim, dim), (cases, dim))


def quantile_score(cases: int, count: int) -> Loss:
    def ours(x: Any, y: Any) -> jax.Array:
        return js.quantile_score(x, y[:, None], level=_levels(x)).mean(1)

    return Loss("Quantile score", ours, {_pinball: cases * count}, (cases, count), (cases,))


# Each loss with the ranges of its axes, its work per case, and its share of the shapes.
_DRAWN: list[tuple[Callable[..., Loss], list[tuple[int, int]], Callable[..., int], int]] = [
    (crps, [(2, 1000)], lambda n: n, 2),
    (crps_with_members_first, [(2, 64)], lambda n: n, 2),
    (energy, [(2, 128), (2, 16)], lambda n, d: n * d, 2),
    (energy, [(2, 128), (17, 50_000)], lambda n, d: n * d, 2),
    (variogram, [(4, 64), (2, 200)], lambda n, d: n * d * d // 4, 2),
    (mcrps, [(4, 100), (2, 8)], lambda n, d: n * n * d // 4, 2),
    (mixture_crps, [(2, 20)], lambda k: 8 * k * k, 1),
    (log_score, [(2, 100)], lambda d: d * d, 1),
    (quantile_score, [(3, 99)], lambda k: k, 1),
    (centred_mcrps, [(2, 128), (2, 50_000)], lambda n, d: n * d * max(n // 8, 1), 3),
]


def log_uniform(rng: np.random.Generator, low: int, high: int) -> int:
    return math.floor(low * ((high + 1) / low) ** rng.random())


def at_random(rng: np.random.Generator, work: tuple[int, int], rounds: int) -> Iterator[Loss]:
    """Yield 18 losses per round, whose axes and total work are drawn log-uniformly."""
    for make, ranges, per_case, share in _DRAWN * rounds:
        for _ in range(share):
            axes = [log_uniform(rng, *ends) for ends in ranges]
            yield make(max(log_uniform(rng, *work) // per_case(*axes), 2), *axes)
