"""Small cases of every kind of score, each with a reference value, for `bench.device` to check.

Each case is a function of three numbers t that move the forecast, and is checked at t = 0. The
inputs are exact in float32, so both precisions answer the same question.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxscore as js
from bench import references as ref


class Check(NamedTuple):
    ours: Callable[[Any], Any]
    reference: Callable[[Any], Any]
    error: float = 0.0  # of a method that is not exact, relative to the value
    is_slow: bool = False  # to compile, so that a quick run leaves it out


_OF_QUADRATURE, _OF_LEVEL_CURVES = 1e-6, 1e-5  # the errors that docs/accuracy.md allows
_RNG = np.random.default_rng(0)
_BOX = js.weights.Uniform(-ref.EDGE, ref.EDGE)
_Y, _LEVELS = np.array([0.25, -0.5]), np.array([0.125, 0.5, 0.875])


def _draw(*shape: int) -> np.ndarray:
    return _RNG.standard_normal(shape, "float32").astype(float)


def _of_members(ours: Any, reference: Any, count: int, dim: int) -> Check:
    """Check 24 weighted ensembles, each with a duplicate and a near duplicate among its members."""
    x, y, weights = _draw(24, count, dim), _draw(24, dim), np.abs(_draw(24, count))
    moves, tilt = _draw(2, *x.shape), _draw(*weights.shape)
    x[:12, 1], x[12:, 1] = x[:12, 0], np.float32(x[12:, 0] + x[12:, 1] / 64)
    moves[:, :, 1] = moves[:, :, 0]

    def moved(t: Any) -> tuple[Any, Any, Any]:
        return x + t[0] * moves[0] + t[1] * moves[1], weights * (1 + t[2] * tilt), y

    return Check(lambda t: ours(*moved(t)), lambda t: reference(*moved(t)))


def _fair(score: Any, kernel: Any, count: int, dim: int, *, equal: bool, **options: Any) -> Check:
    def ours(x: Any, weights: Any, y: Any) -> Any:
        weights = None if equal else weights
        if dim == 1:
            return score(js.Ensemble(x[..., 0], weights), y[:, 0], fair=True, **options)
        return score(js.MultivariateEnsemble(x, weights), y, fair=True, **options)

    def reference(x: Any, weights: Any, y: Any) -> Any:
        return ref.pair_score(kernel, x, weights ** (not equal), y)

    return _of_members(ours, reference, count, dim)


def _cov(t: Any, xp: Any) -> Any:
    shared = (0.5 + t[2]) * (1 + t[1]) * 0.75
    return xp.array([[(1 + t[1]) ** 2, shared], [shared, 0.75**2]])


def _plane(t: Any) -> js.Forecast:
    return js.MultivariateNormal(jnp.array([t[0], 0.125]), _cov(t, jnp))


def _plane_cdf(t: Any) -> Callable[[Any, Any], Any]:
    return lambda a, b: ref.normal_cdf((a - t[0]) / (1 + t[1]), (b - 0.125) / 0.75, 0.5 + t[2])


def _plane_density(t: Any, times: float = 1) -> Any:
    return stats.multivariate_normal([t[0], 0.125], times * _cov(t, np))


def _line(t: Any, family: Any = js.Normal) -> Any:
    return family(t[0], 1 + t[1])


def _on_nodes() -> Check:
    z, y = np.clip(2 * _draw(3000, 2), -ref.EDGE, ref.EDGE), _draw(200, 2)
    steps = (z[None] >= y[:, None]).all(2)
    return Check(
        lambda t: js.mcrps(_plane(t), y, rule=js.rules.Nodes(z)),
        lambda t: ((_plane_cdf(t)(*z.T) - steps) ** 2).mean(1),
    )


def _from_factors(dim: int) -> Check:
    base, moves, y = (
        np.tril(_draw(24, dim, dim)) / 16 + np.eye(dim),
        _draw(2, dim, dim),
        _draw(24, dim),
    )
    base, moves = np.float32(base).astype(float), np.tril(moves)

    def factor(t: Any) -> Any:
        return base + t[1] * moves[0] + t[2] * moves[1]

    def reference(t: Any) -> Any:
        laws = (stats.multivariate_normal(np.full(dim, t[0]), a @ a.T) for a in factor(t))
        return [-law.logpdf(one) for law, one in zip(laws, y, strict=True)]

    return Check(
        lambda t: js.log_score(js.MultivariateNormal.from_cholesky(t[0] + 0 * y, factor(t)), y),
        reference,
    )


def _mixture(family: Any, law: Any) -> Check:
    def parts(t: Any, xp: Any) -> tuple[Any, Any, Any]:
        rows = [[0.25 + t[2], 0.5, 0.25 - t[2]], [t[0], -1, 2], [1 + t[1], 0.5, 0.75]]
        return tuple(xp.array(rows))

    def reference(t: Any) -> Any:
        probs, loc, scale = parts(t, np)
        return ref.crps(lambda z: law.cdf(z[:, None], loc, scale) @ probs, _Y[0], -24, 24)

    return Check(
        lambda t: js.crps(js.Mixture(parts(t, jnp)[0], family(*parts(t, jnp)[1:])), _Y[0]),
        reference,
    )


def _truncated_count(t: Any) -> float:
    counts = np.arange(1, 80)
    masses = stats.poisson.pmf(counts, 3 + t[0])
    return ((masses.cumsum() / masses.sum() - (counts >= 2)) ** 2).sum()


def _partial_moment(t: Any, z: Any) -> Any:
    law = _line(t, stats.norm)
    return (z - law.mean()) * law.cdf(z) + law.var() * law.pdf(z)


def _lpm_score(t: Any) -> float:
    z, dz = ref.nodes(-ref.EDGE, _Y[0], ref.EDGE)
    return (_partial_moment(t, z) - np.maximum(z - _Y[0], 0)) ** 2 @ dz / (2 * ref.EDGE)


def _lpm_level_set_score(t: Any) -> float:
    z, dz = ref.nodes(
        optimize.brentq(lambda z: _partial_moment(t, z) - 0.25, -3, 3), _Y[0], ref.EDGE
    )
    return (0.25 - np.maximum(z - _Y[0], 0)) @ dz / (2 * ref.EDGE)


def _density_band_score(t: Any) -> float:
    """The observation lies inside every set of the band."""
    (levels, weights), scale = ref.nodes(0.125, 0.25), 1 + t[1]
    lengths = 2 * scale * np.sqrt(-2 * np.log(levels * scale * np.sqrt(2 * np.pi)))
    return (levels * lengths - 1) @ weights / weights.sum()


def _divergence(t: Any) -> float:
    z, dz = ref.nodes(-12, 0, 12)
    return (_line(t, stats.norm).cdf(z) - stats.norm.cdf(z, 0.5, 0.75)) ** 2 @ dz


def _projected(t: Any) -> Any:
    unit = np.array([0.6, 0.8])
    law = stats.norm(unit @ [t[0], 0.125], np.sqrt(unit @ _cov(t, np) @ unit))
    return ref.pinball(law.ppf(0.125), unit @ _Y, 0.125)


def _quantile_scores(t: Any, levels: Any) -> Any:
    return ref.pinball(_line(t, stats.norm).ppf(levels), _Y[0], levels)


def _emphasis(z: Any) -> Any:
    return 1 / (1 + z**2)


def _outcome_weighted(x: Any, weights: Any, y: Any) -> Any:
    reweighted = weights * _emphasis(x[..., 0])
    return _emphasis(y[:, 0]) * ref.pair_score(ref.half_distance, x, reweighted, y)


CHECKS = {
    "CRPS, 50 members": _fair(js.crps, ref.half_distance, 50, 1, equal=True),
    "CRPS, 11 weighted members": _fair(js.crps, ref.half_distance, 11, 1, equal=False),
    "Energy, 3 variables": _fair(js.energy_score, ref.half_distance, 20, 3, equal=False),
    "Energy, 300 variables": _fair(js.energy_score, ref.half_distance, 10, 300, equal=True),
    "MCRPS of members": _fair(js.mcrps, ref.mass_above, 12, 3, equal=True, weight=_BOX),
    "Variogram": _of_members(
        lambda x, _, y: js.variogram_score(js.MultivariateEnsemble(x), y),
        lambda x, _, y: ref.variogram(x, y),
        count=9,
        dim=5,
    ),
    "Outcome-weighted CRPS": _of_members(
        lambda x, weights, y: js.outcome_weighted(
            partial(js.crps, fair=True),
            js.Ensemble(x[..., 0], weights),
            y[:, 0],
            emphasis=_emphasis,
        ),
        _outcome_weighted,
        count=7,
        dim=1,
    ),
    "CRPS of a normal mixture": _mixture(js.Normal, stats.norm),
    "CRPS of a logistic mixture": _mixture(js.Logistic, stats.logistic),
    "CRPS of a truncated Poisson": Check(
        lambda t: js.crps(js.Truncated(js.Poisson(3 + t[0]), low=1), 2),
        _truncated_count,
        is_slow=True,
    ),
    "CRPS of a gamma": Check(
        lambda t: js.crps(js.Gamma(4 + t[0], 1 + t[1]), 3),
        lambda t: ref.crps(stats.gamma(4 + t[0], scale=1 + t[1]).cdf, 3, 0, 48),
    ),
    "Log score of normals": _from_factors(7),
    "Log score of a t": Check(
        lambda t: js.log_score(js.StudentT(5 + t[2], t[0], 1 + t[1]), _Y),
        lambda t: -stats.t.logpdf(_Y, 5 + t[2], t[0], 1 + t[1]),
    ),
    "Dawid-Sebastiani": Check(
        lambda t: js.dawid_sebastiani_score(_plane(t), _Y),
        lambda t: -2 * (_plane_density(t).logpdf(_Y) + np.log(2 * np.pi)),
    ),
    "Quantile score": Check(
        lambda t: js.quantile_score(_line(t).quantile(_LEVELS), _Y[0], level=_LEVELS),
        partial(_quantile_scores, levels=_LEVELS),
    ),
    "Interval score": Check(
        lambda t: js.interval_score(_line(t), _Y[0], probability=0.75),
        lambda t: 8 * _quantile_scores(t, _LEVELS[::2]).sum(),
    ),
    "Projected quantile score": Check(
        lambda t: js.projected_quantile_score(_plane(t), _Y, level=0.125, directions=[3, 4]),
        _projected,
    ),
    "Brier score": Check(
        lambda t: js.brier_score(_line(t), _Y[0], threshold=0.5),
        lambda t: _line(t, stats.norm).sf(0.5) ** 2,
    ),
    "Quadratic score": Check(
        lambda t: js.quadratic_score(_plane(t), _Y),
        lambda t: _plane_density(t, 2).pdf([t[0], 0.125]) - 2 * _plane_density(t).pdf(_Y),
    ),
    "LPM score": Check(
        lambda t: js.lpm_score(_line(t), _Y[0], weight=_BOX), _lpm_score, _OF_QUADRATURE
    ),
    "Divergence": Check(
        lambda t: js.divergence(_line(t), js.Normal(0.5, 0.75), kernel=js.kernels.Heaviside()),
        _divergence,
        _OF_QUADRATURE,
    ),
    "MCRPS of a normal": Check(
        lambda t: js.mcrps(_plane(t), _Y, weight=_BOX),
        lambda t: ref.mcrps(_plane_cdf(t), _Y),
        _OF_QUADRATURE,
    ),
    "The paper's M x T estimator": _on_nodes(),
    "CDF level set": Check(
        lambda t: js.cdf_level_set_score(_plane(t), _Y, level=0.25, weight=_BOX),
        lambda t: ref.cdf_level_set_score(_plane_cdf(t), _Y, 0.25),
        _OF_LEVEL_CURVES,
    ),
    "LPM level set": Check(
        lambda t: js.lpm_level_set_score(_line(t), _Y[0], level=0.25, weight=_BOX),
        _lpm_level_set_score,
        _OF_QUADRATURE,
    ),
    "Density level sets in a band": Check(
        lambda t: js.density_level_set_score(_line(t), _Y[0], level=0.1875, band=0.0625),
        _density_band_score,
        _OF_QUADRATURE,
    ),
    "Centred MCRPS": _fair(
        js.centred_mcrps, ref.centred_kernel, 10, 100, equal=False, weight=js.weights.Normal(0, 1)
    ),
}
