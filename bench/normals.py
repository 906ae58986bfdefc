"""The speed of the exact energy score of normals, and of the low-rank normal's log score.

Each comparison times a jitted mean score with its gradient in all the forecast's parameters. Run it
with `python -m bench.normals`, or name the section `energy` or `log`. Set `JAX_ENABLE_X64=1` for
float64.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

import jaxscore as js
from bench.losses import with_gradient
from bench.timing import main, race, report
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.sampled import SCORE_DRAWS
from jaxscore.special.sobol import fixed_uniforms

_Parameters = tuple[Array, ...]
_Score = Callable[[_Parameters, Array], Array]


@pytree
class _FixedPoints(js.rules.Sobol):
    """The points that a family with no exact score gets by default. They cost no scrambling."""

    def _uniforms(self, columns: int, dtype: DTypeLike) -> Array:
        return fixed_uniforms(self.size, columns, dtype)


def _compare(work: str, ours: _Score, theirs: _Score, parameters: _Parameters, y: Array) -> None:
    calls = [partial(with_gradient(score), parameters, y) for score in (ours, theirs)]
    own, other = race(*calls, seconds=1)
    gap = abs(calls[0]()[0] / calls[1]()[0] - 1)
    report(work, own, [other.best], f"theirs {other.first:.1f} s; values differ by {gap:.0e}")


def _energy_score(rule: js.rules.Sobol | None, parameters: _Parameters, y: Array) -> Array:
    normals = js.MultivariateNormal(*parameters[:2])
    return js.energy_score(
        js.Mixture(parameters[2], normals) if parameters[2:] else normals, y, rule=rule
    )


def energy() -> None:
    """Time the exact score against 8,192 pairs of Sobol points, which are made beforehand."""
    rng = np.random.default_rng(0)
    shapes = [(dim, 1) for dim in (2, rng.integers(3, 10), rng.integers(10, 50), 50)]
    for dim, count in [*shapes, (2, 3), (50, 3)]:
        cases = int(rng.integers(16, 48)) // count
        batch = (cases,) if count == 1 else (cases, count)
        root = rng.normal(size=(*batch, dim, 2 * dim)) / np.sqrt(2 * dim)
        parameters = [rng.normal(size=(*batch, dim)), root @ root.mT]
        parameters += [] if count == 1 else [rng.uniform(0.2, 1, batch)]
        _compare(
            f"Energy score, {cases} cases of {count} normal(s) in {dim} variables, against draws",
            partial(_energy_score, None),
            partial(_energy_score, _FixedPoints(jax.random.key(0), SCORE_DRAWS)),
            tuple(map(jnp.asarray, parameters)),
            jnp.asarray(rng.normal(size=(cases, dim))),
        )


def log() -> None:
    """Time the log score in 1,000 variables with rank 8 against numpyro's."""
    from numpyro.distributions import LowRankMultivariateNormal

    def theirs(parameters: _Parameters, y: Array) -> Array:
        loc, factor, scale = parameters
        return -LowRankMultivariateNormal(loc, factor, scale**2, validate_args=False).log_prob(y)

    rng = np.random.default_rng(0)
    few, many = int(rng.integers(8, 64)), int(rng.integers(64, 512))
    for batch, cases in [((), ()), ((few,), (few,)), ((many,), (many,)), ((), (many,))]:
        loc, factor = rng.normal(size=(*batch, 1000)), rng.normal(size=(*batch, 1000, 8))
        parameters = loc, factor, rng.uniform(0.5, 1.5, loc.shape)
        _compare(
            f"Log score, forecasts {batch} and observations {cases}, against numpyro",
            lambda parameters, y: js.log_score(js.LowRankNormal(*parameters), y),
            theirs,
            tuple(map(jnp.asarray, parameters)),
            jnp.asarray(rng.normal(size=(*cases, 1000))),
        )


if __name__ == "__main__":
    main({"energy": [energy], "log": [log]})
