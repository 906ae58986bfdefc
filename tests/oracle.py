"""Scores by brute force in NumPy and SciPy, sharing no code or method with the library.

Each function returns the value and `terms`, the sum of the magnitudes of its terms.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def panels(edges):
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()


def phi(x):
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def bivariate_cdf(a, b, rho):
    """Owen's formula."""
    a, b = np.where(a == 0, 1e-300, a), np.where(b == 0, 1e-300, b)
    s = math.sqrt(1 - rho * rho)
    with np.errstate(over="ignore"):
        t = special.owens_t(a, (b - rho * a) / (a * s)) + special.owens_t(
            b, (a - rho * b) / (b * s)
        )
    return (special.ndtr(a) + special.ndtr(b) - ((a < 0) != (b < 0))) / 2 - t


@dataclass
class Normals:
    """A mixture of bivariate normals: arrays (K,), (K, 2) and (K, 2, 2)."""

    shares: np.ndarray
    loc: np.ndarray
    cov: np.ndarray

    def g(self, kernel, x, v):
        return sum(
            share * self._one(kernel, x - loc[0], v - loc[1], cov)
            for share, loc, cov in zip(self.shares, self.loc, self.cov, strict=True)
        )

    def _one(self, kernel, x, v, cov):
        if kernel.name == "gaussian":
            cov = cov + np.diag(kernel.bandwidth**2)
        sx, sv = np.sqrt(np.diag(cov))
        a, b, rho = x / sx, v / sv, cov[0, 1] / (sx * sv)
        s = math.sqrt(1 - rho * rho)
        a_, b_ = (a - rho * b) / s, (b - rho * a) / s
        if kernel.name != "ramp":
            return phi(a) * phi(b_) / (s * sx * sv)
        cdf = bivariate_cdf(a, b, rho)
        if kernel.order == 0:
            return cdf
        edges = b * phi(a) * special.ndtr(b_) + a * phi(b) * special.ndtr(a_)
        return sx * sv * ((a * b + rho) * cdf + edges + s * phi(a) * phi(b_))

    def crests(self, kernel, x):
        """Each component's mode along the line at x."""
        slope = self.cov[:, 0, 1] / (self.cov[:, 0, 0] + kernel.bandwidth[0] ** 2)
        return self.loc[:, 1] + slope * (x[:, None] - self.loc[:, 0])

    def knots(self, kernel, j, step):
        sd = np.sqrt(self.cov[:, j, j] + kernel.bandwidth[j] ** 2)
        return (self.loc[:, j, None] + sd[:, None] * np.arange(-10, 10.01, step)).ravel()


@dataclass
class Kernel:
    name: str  # "dirac", "ramp" or "gaussian"
    order: int = 0
    bandwidth: np.ndarray = (0.0, 0.0)

    def w(self, u, j):
        if self.name == "gaussian":
            return phi(u / self.bandwidth[j]) / self.bandwidth[j]
        return np.where(u >= 0, np.abs(u) ** self.order / math.factorial(self.order), 0.0)


@dataclass
class Weight:
    name: str  # "uniform", from first to second, or "normal", with that mean and deviation
    first: np.ndarray
    second: np.ndarray

    def ends(self, j):
        if self.name == "uniform":
            return self.first[j], self.second[j]
        return self.first[j] - 12 * self.second[j], self.first[j] + 12 * self.second[j]

    def h(self, z, j):
        if self.name == "uniform":
            return ((z >= self.first[j]) & (z <= self.second[j])) / (self.second[j] - self.first[j])
        return stats.norm.pdf(z, self.first[j], self.second[j])

    def edges(self, j, *knots):
        return np.clip(np.concatenate([np.linspace(*self.ends(j), 25), *knots]), *self.ends(j))

    def integral(self, kernel, a, b, y, j):
        """∫ w(z − y) h(z) from a to b, or ∫ h without a kernel."""
        if kernel is not None and kernel.name == "ramp":
            a, b = np.maximum(a, y), np.maximum(b, y)
        elif kernel is not None:
            a, b = (
                np.clip(e, y - 9 * kernel.bandwidth[j], y + 9 * kernel.bandwidth[j]) for e in (a, b)
            )
        a, b = np.broadcast_arrays(np.clip(a, *self.ends(j)), np.clip(b, *self.ends(j)))
        t, weights = panels(np.linspace(0, 1, 9))
        z = a[..., None] + (b - a)[..., None] * t
        return (b - a) * ((self.h(z, j) * (1 if kernel is None else kernel.w(z - y, j))) @ weights)


def _near(kernel, y, j):
    return y[j] + kernel.bandwidth[j] * np.arange(-9, 10.0)


def l2_score(forecast, y, kernel, weight, reduced):
    (x, dx), (v, dv) = (
        panels(weight.edges(j, forecast.knots(kernel, j, 0.4), _near(kernel, y, j))) for j in (0, 1)
    )
    g = forecast.g(kernel, x[:, None], v)
    dx, dv = dx * weight.h(x, 0), dv * weight.h(v, 1)
    own = dx @ g**2 @ dv
    if kernel.name == "dirac":
        cross = 2 * forecast.g(kernel, *y) * weight.h(y[0], 0) * weight.h(y[1], 1)
        return own - cross, own + cross
    w = np.outer(kernel.w(x - y[0], 0), kernel.w(v - y[1], 1))
    cross = 2 * dx @ (g * w) @ dv
    if reduced:
        return own - cross, own + cross
    return dx @ (g - w) ** 2 @ dv, own + cross + dx @ w**2 @ dv


def bisect(inside, low, high):
    """Where `inside` turns true between low and high, or the end that it tends to."""
    low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    for _ in range(62):
        middle = (low + high) / 2
        hit = inside(middle)
        low, high = np.where(hit, low, middle), np.where(hit, middle, high)
    return high


def graded(point, span, halvings=45):
    steps = span * 0.5 ** np.arange(halvings)
    return np.concatenate([[point], point + steps, point - steps])


def rising_level_set_score(forecast, y, level, kernel, weight, reduced=True):
    (left, right), (bottom, top) = weight.ends(0), weight.ends(1)
    heights = np.array([top, np.clip(y[1], bottom, top), bottom])
    turns = bisect(lambda x: forecast.g(kernel, x, heights) >= level, np.full(3, left), right)
    near = [graded(turn, right - left) for turn in turns]
    x, dx = panels(weight.edges(0, forecast.knots(kernel, 0, 0.1), y[:1], *near))
    curve = bisect(lambda v: forecast.g(kernel, x, v) >= level, np.full_like(x, bottom), top)
    dx = dx * weight.h(x, 0)
    above = weight.integral(None, curve, top, 0, 1)
    if not reduced:
        pinball = (level - (y[1] < curve)) * weight.integral(None, curve, y[1], 0, 1)
        value = dx @ np.where(x >= y[0], pinball, level * above)
        return value, value
    gain = (dx * kernel.w(x - y[0], 0)) @ weight.integral(kernel, curve, top, y[1], 1)
    return level * dx @ above - gain, level * dx @ above + gain


def _crossings(inside, x, samples):
    """The line, place and direction (+1 on entry) of each crossing of the set's boundary."""
    state = np.pad(inside(x[:, None], samples), ((0, 0), (1, 1))).astype(int)
    line, cell = np.nonzero(np.diff(state))
    entering = state[line, cell + 1] == 1
    padded = np.pad(samples, ((0, 0), (1, 1)), mode="edge")
    low, high = padded[line, cell], padded[line, cell + 1]
    place = bisect(lambda v: inside(x[line], v) == entering, low, high)
    return line, place, entering


def bump_level_set_score(forecast, y, level, kernel, weight):
    """Dirac and Gaussian kernels: chords on a fine grid, refined where their number changes.

    It loses the thin ends of a small island that lies off a component's crest.
    """

    def inside(x, v):
        return forecast.g(kernel, x, v) >= level

    def grid(j, step):
        return np.unique(
            weight.edges(j, forecast.knots(kernel, j, step), np.linspace(*weight.ends(j), 200))
        )

    edges = np.union1d(grid(0, 0.02), weight.edges(0, _near(kernel, y, 0)))

    def samples(x):
        crests = np.clip(forecast.crests(kernel, x), *weight.ends(1))
        return np.sort(np.column_stack([np.tile(grid(1, 0.05), (len(x), 1)), crests]))

    def pattern(x):
        state = inside(x[:, None], samples(x))
        return 4 * np.count_nonzero(np.diff(state), axis=1) + 2 * state[:, 0] + state[:, -1]

    changes = np.nonzero(np.diff(pattern(edges)))[0]
    before = pattern(edges[changes])
    turns = bisect(lambda x: pattern(x) != before, edges[changes], edges[changes + 1])
    near = [
        graded(turn, 8 * width, 14)
        for turn, width in zip(turns, np.diff(edges)[changes], strict=True)
    ]
    x, dx = panels(weight.edges(0, edges[::5], edges[-1:], turns, *near))
    line, place, entering = _crossings(inside, x, samples(x))
    x, dx, a, b = x[line[entering]], dx[line[entering]], place[entering], place[~entering]
    dx = dx * weight.h(x, 0)
    cost = level * dx @ weight.integral(None, a, b, 0, 1)
    if kernel.name == "dirac":
        gain = inside(*y) * weight.h(y[0], 0) * weight.h(y[1], 1)
    else:
        gain = (dx * kernel.w(x - y[0], 0)) @ weight.integral(kernel, a, b, y[1], 1)
    return cost - gain, cost + gain
