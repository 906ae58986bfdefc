"""Times the CRPS of each family against scoringrules and hand-written JAX, in float64.

Run `python -m bench.families [SECTION ...]`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scoringrules as sr

import jaxscore as js
from bench.timing import main, race, report

jax.config.update("jax_enable_x64", True)

CASES = 100_000
RNG = np.random.default_rng(0)
LOC, (SCALE, SHAPE) = RNG.normal(size=CASES), RNG.uniform(0.5, 3, (2, CASES))
PART = RNG.uniform(0.1, 0.6, CASES)

# Each family, the score from scoringrules, and the parameters that both take.
FAMILIES: dict[str, tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]] = {
    "StudentT": (js.StudentT, sr.crps_t, (SHAPE + 1, LOC, SCALE)),
    "Logistic": (js.Logistic, sr.crps_logistic, (LOC, SCALE)),
    "Laplace": (js.Laplace, sr.crps_laplace, (LOC, SCALE)),
    "Exponential": (js.Exponential, lambda y, s, **o: sr.crps_exponential(y, 1 / s, **o), (SCALE,)),
    "Gamma": (js.Gamma, lambda y, a, s, **o: sr.crps_gamma(y, a, scale=s, **o), (SHAPE, SCALE)),
    "LogNormal": (js.LogNormal, sr.crps_lognormal, (LOC, PART)),
    "LogLogistic": (js.LogLogistic, sr.crps_loglogistic, (LOC, PART)),
    "Uniform": (js.Uniform, sr.crps_uniform, (LOC, LOC + SCALE)),
    "Beta": (js.Beta, sr.crps_beta, (SHAPE, SCALE)),
    "GeneralizedExtremeValue": (js.GeneralizedExtremeValue, sr.crps_gev, (PART - 0.3, LOC, SCALE)),
    "GeneralizedPareto": (js.GeneralizedPareto, sr.crps_gpd, (PART - 0.3, LOC, SCALE)),
    "Poisson": (js.Poisson, sr.crps_poisson, (4 * SCALE,)),
    "NegativeBinomial": (
        js.NegativeBinomial,
        lambda y, mean, r, **o: sr.crps_negbinom(y, r, r / (r + mean), **o),
        (4 * SCALE, SHAPE),
    ),
    "Binomial": (js.Binomial, sr.crps_binomial, (np.full(CASES, 20.0), PART)),
    "Censored logistic": (
        lambda *a: js.Censored(js.Logistic(*a), low=0),
        partial(sr.crps_clogistic, lower=0.0, upper=100.0),  # its default end gives NaN
        (LOC, SCALE),
    ),
    "Censored normal": (
        lambda *a: js.Censored(js.Normal(*a), low=0),
        partial(sr.crps_cnormal, lower=0.0),
        (LOC, SCALE),
    ),
    "Truncated normal": (
        lambda *a: js.Truncated(js.Normal(*a), low=0),
        partial(sr.crps_tnormal, lower=0.0),
        (LOC, SCALE),
    ),
}


def against_scoringrules(name: str) -> None:
    """Time one family against the faster of scoringrules' NumPy and jitted JAX forms that work."""
    make, peer, parameters = FAMILIES[name]
    some = make(*(a[:1000] for a in parameters)).sample(jax.random.key(0))
    inputs = np.resize(some, CASES), *parameters
    on_device = jax.device_put(inputs)
    ours = partial(jax.jit(lambda y, *a: js.crps(make(*a), y)), *on_device)
    rivals = {}
    for form, call in (
        ("NumPy", partial(peer, *inputs, backend="numpy")),
        ("JAX", partial(jax.jit(partial(peer, backend="jax")), *on_device)),
    ):
        if (name, form) == ("GeneralizedExtremeValue", "JAX"):  # JAX's `expi` does not return
            continue
        try:
            with np.errstate(all="ignore"):
                call()
            rivals[form] = call
        except (NotImplementedError, TypeError):  # a function that JAX lacks, or a check of values
            continue
    with np.errstate(all="ignore"):
        own, *others = race(ours, *rivals.values(), seconds=0.8)
        best, form = min(zip((timing.best for timing in others), rivals, strict=True))
        gap = np.nanmedian(np.abs(np.asarray(rivals[form]()) / ours() - 1))
    report(name, own, [best], f"{form}; they differ by {gap:.0e} at the median")


def _with_gradient(score: Callable[..., Any], count: int) -> Callable[[], Any]:
    loc, scale, y = jax.device_put((LOC[:count], SCALE[:count], np.maximum(LOC[::-1][:count], 0)))
    return partial(jax.jit(jax.value_and_grad(lambda *a: score(*a).sum(), (0, 1))), loc, scale, y)


def _compare(work: str, count: int, *scores: Callable[..., Any]) -> None:
    calls = [_with_gradient(score, count) for score in scores]
    ours, theirs = race(*calls, seconds=3)
    gap = max(
        jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b).max(), *(f()[1] for f in calls)))
    )
    report(work, ours, [theirs.best], f"the gradients differ by {gap:.0e}")


def censored_logistic() -> None:
    def by_hand(loc: Any, scale: Any, y: Any) -> jax.Array:
        z, low = (y - loc) / scale, -loc / scale
        return scale * (2 * jax.nn.softplus(z) - z - 1 - jax.nn.softplus(low) + jax.nn.sigmoid(low))

    def ours(loc: Any, scale: Any, y: Any) -> jax.Array:
        return js.crps(js.Censored(js.Logistic(loc, scale), low=0), y)

    _compare("Censored logistic with its gradient; the formula in JAX", CASES, ours, by_hand)


def subclass() -> None:
    """Time a user's subclass that defines only its CDF, against hand-written quadrature."""

    class Logistic(js.Forecast):
        loc: jax.Array
        scale: jax.Array

        def cdf(self, z: jax.Array) -> jax.Array:
            return jax.nn.sigmoid((z - self.loc) / self.scale)

    def by_hand(loc: Any, scale: Any, y: Any) -> jax.Array:
        nodes, weights = np.polynomial.legendre.leggauss(128)
        z, steps = ((y - loc) / scale)[:, None], 20 * (nodes + 1)  # 40 scales on each side of y
        squares = jax.nn.sigmoid(z - steps) ** 2 + (1 - jax.nn.sigmoid(z + steps)) ** 2
        return scale * (squares @ (20 * weights))

    def ours(loc: Any, scale: Any, y: Any) -> jax.Array:
        return js.crps(Logistic(loc, scale), y)

    _compare("A subclass with its gradient, 3,000 cases; quadrature in JAX", 3000, ours, by_hand)


def _growth(work: str, larger: Any, smaller: Any, y: Any) -> None:
    """Print how many times longer the CRPS of the `larger` forecast takes."""
    calls = (partial(jax.jit(js.crps), one, jnp.asarray(y)) for one in (larger, smaller))
    slow, fast = race(*calls, seconds=3)
    print(f"{work}\n    {slow.best * 1e3:,.1f} ms: {slow.best / fast.best:.1f} times as long")


def truncated_counts(highest: int) -> None:
    rates = RNG.uniform(0.5, highest, 10_000)
    whole, y = js.Poisson(rates), np.maximum(RNG.poisson(rates), 1.0)
    work = f"10,000 Poissons with means up to {highest:,}, truncated at 1 and untruncated"
    _growth(work, js.Truncated(whole, low=1), whole, y)


def many_components() -> None:
    def mixture(count: int) -> Any:
        loc, scale = RNG.normal(size=(1000, count)), RNG.uniform(0.3, 2, (1000, count))
        return js.Mixture(RNG.dirichlet(np.ones(count), 1000), js.Logistic(loc, scale))

    _growth("1,000 mixtures of 50 logistics and of 5", mixture(50), mixture(5), LOC[:1000])


if __name__ == "__main__":
    main(
        {
            "peers": [partial(against_scoringrules, name) for name in FAMILIES],
            "gradients": [censored_logistic, subclass],
            "sums": [*(partial(truncated_counts, n) for n in (10, 100, 1000)), many_components],
        }
    )
