"""References for CDF level sets in many variables, which share no code with the library.

Each reference returns the two terms of the score: the level times the set's mass, and the mass of
the set's part above each observation. A scene draws its parameters at random from a seed.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal, special, stats

import jaxscore as js

_BINS = 2**12


class Scene(NamedTuple):
    """Normal margins that are independent, or have a Clayton copula or one common factor."""

    family: str  # "independent", "clayton" or "factor"
    dim: int
    weight: str = "box"  # or "normal"
    level: float = 0.05
    seed: int = 0

    def inputs(self, count):
        """Return everything in which the score has a derivative, with y drawn from the forecast."""
        rng, dim = np.random.default_rng([self.seed, self.dim]), self.dim
        loc, scale = rng.normal(0, 0.3, dim), rng.uniform(0.7, 1.3, dim)
        x, link = rng.normal(size=(count, dim)), rng.uniform(0.5, 3)
        if self.family == "clayton":
            frailty = rng.gamma(1 / link, size=(count, 1))
            x = special.ndtri((1 - np.log(special.ndtr(x)) / frailty) ** (-1 / link))
        if self.family == "factor":
            link = rng.uniform(0.3, 0.9)
            x = np.sqrt(link) * rng.normal(size=(count, 1)) + np.sqrt(1 - link) * x
        width = rng.uniform(2.5, 4, dim) if self.weight == "box" else rng.uniform(0.8, 2, dim)
        inputs = {"loc": loc, "scale": scale, "link": link, "width": width}
        return inputs | {"log_level": np.log(self.level), "y": loc + scale * x}

    def score(self, inputs, **options):
        """Return the library's score."""
        loc, scale, link, width = (inputs[name] for name in ("loc", "scale", "link", "width"))
        if self.family == "factor":
            matrix = link + (1 - link) * jnp.eye(self.dim, dtype=loc.dtype)
            forecast = js.MultivariateNormal(loc, matrix * jnp.outer(scale, scale))
        else:
            is_clayton = self.family == "clayton"
            copula = js.copulas.Clayton(link) if is_clayton else js.copulas.Independence()
            forecast = js.Joint(copula, list(map(js.Normal, loc, scale)))
        is_box = self.weight == "box"
        weight = (
            js.weights.Uniform(-width, width) if is_box else js.weights.Normal(0 * width, width)
        )
        level = jnp.exp(inputs["log_level"])
        return js.cdf_level_set_score(forecast, inputs["y"], level=level, weight=weight, **options)

    def _mass_above(self, z, width):
        if self.weight == "box":
            return np.clip((width - z) / (2 * width), 0, 1)
        return special.ndtr(-z / width)

    def _by_convolution(self, inputs, box):
        """The set is {Σ φ(Fⱼ(zⱼ)) ≤ φ(level)}, so its mass is a convolution."""
        theta, level = inputs["link"], np.exp(inputs["log_level"])
        edges = (np.arange(_BINS + 1) + 0.5) / _BINS
        u = level**edges
        if self.family == "clayton":
            u = (1 + edges * (level**-theta - 1)) ** (-1 / theta)
        total = np.ones(1)
        for loc, scale, width, top in zip(
            inputs["loc"], inputs["scale"], inputs["width"], box, strict=True
        ):
            below = np.minimum(self._mass_above(loc + scale * special.ndtri(u), width), top)
            total = signal.fftconvolve(total, np.diff(below, prepend=0))[: _BINS + 1]
        return total.sum() - total[-1] / 2

    def _log_cdf(self, inputs, v):
        """Return the log CDF, less the log level, by integrating over the common factor."""
        width, v = inputs["width"], np.clip(v, 1e-300, 1 - 1e-16)
        z = width * (1 - 2 * v if self.weight == "box" else -special.ndtri(v))
        x = (z - inputs["loc"]) / inputs["scale"] / np.sqrt(1 - inputs["link"])
        factor = np.linspace(-6.5, 4, 36)
        shifts = factor * np.sqrt(inputs["link"] / (1 - inputs["link"]))
        terms = [special.ndtr(x - shift).prod(-1) for shift in shifts]
        cdf = (factor[1] - factor[0]) * stats.norm.pdf(factor) @ terms
        return np.log(np.maximum(cdf, 1e-300)) - inputs["log_level"]

    def _by_directions(self, inputs, box, power):
        """Return the set's volume as a function of inputs and boxes near these ones.

        The directions are those of independent generalised normal variables, and the CDF is exact.
        """
        dim = self.dim

        def reach(direction):
            def excess(t):
                return self._log_cdf(inputs, t * direction[None])[0]

            return 1.0 if excess(1.0) >= 0 else optimize.brentq(excess, 0, 1, xtol=1e-6)

        axes = box * [reach(row) for row in np.diag(box)]
        k = max(-np.log(reach(axes)) / np.log(dim), 0.03)
        g = special.gammaincinv(k, stats.qmc.Sobol(dim, rng=7).random_base2(power).clip(1e-9))
        rays = axes * (g / g.sum(1, keepdims=True)) ** k
        ball = axes.prod() * special.gamma(1 + k) ** dim / special.gamma(1 + dim * k)
        top, r = (box / rays).min(1), np.ones(len(rays))
        for _ in range(4):
            r = np.minimum(r, top)
            at, ahead = (self._log_cdf(inputs, rays * (r * t)[:, None]) for t in (1, 1 - 1e-6))
            slope = np.maximum((ahead - at) / 1e-6, 1e-3)
            r, last = r * np.exp(np.clip(at / slope, -0.3, 0.3)), r

        def volume(moved, box):
            change = (self._log_cdf(moved, rays * last[:, None]) - at) / slope
            radii = np.minimum(r * np.exp(np.clip(change, -0.1, 0.1)), (box / rays).min(1))
            return ball * np.mean(radii**dim)

        return volume

    def reference(self, inputs, power=13):
        """Return the function that gives the score's two terms, at and near these inputs."""

        def boxes(inputs):
            return [np.ones(self.dim), *self._mass_above(inputs["y"], inputs["width"])]

        volumes = [
            self._by_directions(inputs, box, power)
            if self.family == "factor" and box.all()
            else self._by_convolution
            for box in boxes(inputs)
        ]

        def terms(moved):
            whole, *parts = (fn(moved, box) for fn, box in zip(volumes, boxes(moved), strict=True))
            return np.exp(moved["log_level"]) * whole, np.array(parts)

        return terms


def errors(scene, inputs, value, jvp, step=2e-4):
    """Return the largest error of the score, and of its derivative in each input.

    `jvp(name, change)` is the library's derivative along a change of unit length in one input. A
    value's error is relative to the sum of its two terms. A derivative's is relative to that sum,
    or to the sum of the sizes of the terms' derivatives if that is larger.
    """
    terms, rng = scene.reference(inputs), np.random.default_rng(0)
    first, second = terms(inputs)
    size, count = first + second + 1e-300, len(second)
    result = {"value": np.max(np.abs(value[:count] - (first - second)) / size)}
    for name, array in inputs.items():
        change = rng.normal(size=np.shape(array)[-1:])
        change = change / np.linalg.norm(change) + 0 * array
        ahead, behind = (terms(inputs | {name: array + t * change}) for t in (step, -step))
        slopes = [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
        got = jvp(name, change)[:count]
        scale = np.maximum(size, np.abs(slopes[0]) + np.abs(slopes[1]))
        result[name] = np.max(np.abs(got - (slopes[0] - slopes[1])) / scale)
    return result


@cache
def _with_jacobian(family, dim, weight, checked):
    def twice(inputs):
        return (Scene(family, dim, weight).score(inputs)[:checked],) * 2

    return jax.jit(jax.jacrev(twice, has_aux=True))


def largest_errors(scene, count, checked, dtype=np.float64):
    """Score `count` observations, and return the errors of the first few values and derivatives."""
    inputs = jax.tree.map(lambda a: np.asarray(a, dtype), scene.inputs(count))
    jacobian, value = jax.device_get(_with_jacobian(*scene[:3], checked)(inputs))
    assert value.dtype == dtype

    def jvp(name, change):
        change = np.broadcast_to(change[:1], inputs["y"].shape) if name == "y" else change
        return np.tensordot(jacobian[name], change, np.ndim(change))

    first = jax.tree.map(np.float64, inputs | {"y": inputs["y"][:checked]})
    found = errors(scene, first, value, jvp)
    return found.pop("value"), max(found.values())
