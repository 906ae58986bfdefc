"""References for CDF level sets in many variables, which share no code with the library.

Each reference returns the two terms of the score: the level times the set's mass, and the mass of
the set's part above each observation. A scene draws its parameters at random from a seed.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal, sparse, special, stats

import jaxscore as js

_BINS = 2**12
_ARCHIMEDEAN = "independent", "clayton", "gumbel"
_DF = 4.0
_SHARES, _SHIFTS = np.array([0.3, 0.7]), np.array([-1.0, 0.5])  # of a mixture's components
_GRID = np.linspace(-4, 6, 501)  # of arcsinh x


class Scene(NamedTuple):
    """A forecast with an Archimedean copula, or with one common factor.

    The factor's loadings are equal for the family "factor", and differ for "t", "t copula" and
    "mixture". For "signed", a normal, a third of them are negative. The Gumbel copula joins
    logistic margins, and the other copulas join normal ones.
    """

    family: str
    dim: int
    weight: str = "box"  # or "normal"
    level: float = 0.05
    seed: int = 0

    def _loadings(self, link):
        pattern = 1 - (self.family != "factor") * 0.6 * (np.arange(self.dim) * 0.618 % 1)
        signs = np.where((np.arange(self.dim) % 3 == 1) & (self.family == "signed"), -1, 1)
        return link**0.5 * (pattern * signs).astype(np.result_type(link))

    def inputs(self, count):
        """Return everything in which the score has a derivative, with y drawn like the forecast."""
        rng, dim = np.random.default_rng([self.seed, self.dim]), self.dim
        loc, scale = rng.normal(0, 0.3, dim), rng.uniform(0.7, 1.3, dim)
        x, link = rng.normal(size=(count, dim)), rng.uniform(0.5, 3) + (self.family == "gumbel")
        if self.family in ("clayton", "gumbel"):
            frailty = rng.gamma(1 / link, size=(count, 1))
            x = special.ndtri((1 - np.log(special.ndtr(x)) / frailty) ** (-1 / link))
        if self.family not in _ARCHIMEDEAN:
            link = rng.uniform(0.3, 0.9)
            loadings = self._loadings(link)
            x = loadings * rng.normal(size=(count, 1)) + np.sqrt(1 - loadings**2) * x
        width = rng.uniform(2.5, 4, dim) if self.weight == "box" else rng.uniform(0.8, 2, dim)
        inputs = {"loc": loc, "scale": scale, "link": link, "width": width}
        return inputs | {"log_level": np.log(self.level), "y": loc + scale * x}

    def forecast(self, inputs):
        loc, scale, link = (inputs[name] for name in ("loc", "scale", "link"))
        if self.family == "gumbel":
            return js.Joint(js.copulas.Gumbel(link), list(map(js.Logistic, loc, scale / 2)))
        if self.family in _ARCHIMEDEAN:
            is_clayton = self.family == "clayton"
            copula = js.copulas.Clayton(link) if is_clayton else js.copulas.Independence()
            return js.Joint(copula, list(map(js.Normal, loc, scale)))
        loadings = self._loadings(link)
        correlation = jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)
        matrix = correlation * jnp.outer(scale, scale)
        if self.family == "t copula":
            copula = js.copulas.StudentT.from_correlation(correlation, _DF)
            return js.Joint(copula, list(map(js.Normal, loc, scale)))
        if self.family == "mixture":
            locs = loc[None] + jnp.outer(_SHIFTS.astype(loc.dtype), scale)
            return js.Mixture(_SHARES.astype(loc.dtype), js.MultivariateNormal(locs, matrix))
        if self.family == "t":
            return js.MultivariateStudentT(_DF, loc, matrix)
        return js.MultivariateNormal(loc, matrix)

    def score(self, inputs):
        """Return the library's score."""
        width, is_box = inputs["width"], self.weight == "box"
        weight = (
            js.weights.Uniform(-width, width) if is_box else js.weights.Normal(0 * width, width)
        )
        options = {"level": jnp.exp(inputs["log_level"]), "weight": weight}
        return js.cdf_level_set_score(self.forecast(inputs), inputs["y"], **options)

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
        x = special.ndtri(u)
        if self.family == "gumbel":
            x = special.logit(level ** (edges ** (1 / theta))) / 2
        total = np.ones(1)
        for loc, scale, width, top in zip(
            inputs["loc"], inputs["scale"], inputs["width"], box, strict=True
        ):
            below = np.minimum(self._mass_above(loc + scale * x, width), top)
            total = signal.fftconvolve(total, np.diff(below, prepend=0))[: _BINS + 1]
        return total.sum() - total[-1] / 2

    def _log_cdf(self, inputs, v):
        """Return the log CDF, less the log level, by integrating over the common factor."""
        width, v = inputs["width"], np.clip(v, 1e-300, 1 - 1e-16)
        z = width * (1 - 2 * v if self.weight == "box" else -special.ndtri(v))
        x = (z - inputs["loc"]) / inputs["scale"]
        if self.family == "t copula":
            x = -np.sign(x) * _t_quantile(special.ndtr(-np.abs(x)).clip(1e-30))
        weights, table = _given_the_factor(self._replace(level=0), float(inputs["link"]))
        terms = np.exp(np.maximum(_interpolation(np.arcsinh(x)) @ table, -300))
        return np.log(terms @ weights) - inputs["log_level"]

    def _by_directions(self, inputs, box):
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
        g = special.gammaincinv(k, stats.qmc.Sobol(dim, rng=7).random_base2(13).clip(1e-9))
        rays = axes * (g / g.sum(1, keepdims=True)) ** k
        ball = axes.prod() * special.gamma(1 + k) ** dim / special.gamma(1 + dim * k)
        top, r = (box / rays).min(1), np.ones(len(rays))
        for _ in range(12):
            last = np.minimum(r, top)
            at, ahead = (self._log_cdf(inputs, rays * (last * t)[:, None]) for t in (1, 1 - 1e-6))
            slope = np.maximum((ahead - at) / 1e-6, 1e-3)
            r = last * np.exp(np.clip(at / slope, -0.3, 0.3))
            if np.abs(np.minimum(r, top) / last - 1).mean() < 1e-4:
                break

        def volume(moved, box):
            change = (self._log_cdf(moved, rays * last[:, None]) - at) / slope
            radii = np.minimum(r * np.exp(np.clip(change, -0.1, 0.1)), (box / rays).min(1))
            return ball * np.mean(radii**dim)

        return volume

    def reference(self, inputs):
        """Return the function that gives the score's two terms, at and near these inputs."""

        def boxes(inputs):
            return [np.ones(self.dim), *self._mass_above(inputs["y"], inputs["width"])]

        volumes = [
            self._by_directions(inputs, box)
            if self.family not in _ARCHIMEDEAN and box.all()
            else self._by_convolution
            for box in boxes(inputs)
        ]

        def terms(moved):
            whole, *parts = (fn(moved, box) for fn, box in zip(volumes, boxes(moved), strict=True))
            return np.exp(moved["log_level"]) * whole, np.array(parts)

        return terms


def _t_quantile(p):
    """Return the quantile of a t with four degrees of freedom, for p up to a half."""
    root = np.sqrt(4 * p * (1 - p))
    return -2 * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))


@lru_cache(3)
def _given_the_factor(scene, link):
    """Return the weights of K nodes, and each variable's log CDF on the grid at each node.

    Given a node, which fixes the factor, a t's scale and a mixture's component, the variables are
    independent.
    """
    factor, divisor, shift, weights = np.linspace(-6, 6, 41), np.ones(1), np.zeros(1), np.ones(1)
    if scene.family in ("t", "t copula"):
        divisor = np.exp(np.linspace(-2.6, 1, 11))
        weights = stats.chi2.pdf(_DF * divisor**2, _DF) * divisor**2
    if scene.family == "mixture":
        shift, weights = _SHIFTS, _SHARES
    weights = np.outer(weights, stats.norm.pdf(factor)).ravel()
    kept = weights > 1e-7 * weights.sum()
    a = scene._loadings(link)[:, None, None, None]
    x = ((np.sinh(_GRID)[:, None] - shift) * divisor)[..., None]
    table = special.log_ndtr((x - a * factor) / np.sqrt(1 - a**2))
    return weights[kept] / weights[kept].sum(), table.reshape(-1, len(kept)).compress(kept, 1)


def _interpolation(points):
    """Return the matrix that sums each variable's quadratic interpolant on the grid."""
    place = (points.clip(*_GRID[[1, -2]]) - _GRID[0]) / (_GRID[1] - _GRID[0])
    below, (count, dim) = place.astype(int), points.shape
    t = place - below
    shares = np.stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2], -1).ravel()
    columns = ((below + len(_GRID) * np.arange(dim))[..., None] + [-1, 0, 1]).ravel()
    rows = 3 * dim * np.arange(count + 1)
    return sparse.csr_array((shares, columns, rows), (count, dim * len(_GRID)))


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


def all_errors(scene, inputs, checked, dtype=np.float64):
    """Score the observations, and return the errors of the first few values and derivatives."""
    inputs = jax.tree.map(lambda a: np.asarray(a, dtype), inputs)
    jacobian, value = jax.device_get(_with_jacobian(*scene[:3], checked)(inputs))
    assert value.dtype == dtype

    def jvp(name, change):
        change = np.broadcast_to(change[:1], inputs["y"].shape) if name == "y" else change
        return np.tensordot(jacobian[name], change, np.ndim(change))

    first = jax.tree.map(np.float64, inputs | {"y": inputs["y"][:checked]})
    return errors(scene, first, value, jvp)


def largest_errors(scene, count, checked, dtype=np.float64):
    """Return the largest error of a value, and of a derivative, for `count` observations."""
    found = all_errors(scene, scene.inputs(count), checked, dtype)
    return found.pop("value"), max(found.values())
