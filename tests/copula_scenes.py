"""Seeded hard cases of t and copula forecasts, against brute-force integration.

The integrals are the oracle's. The CDF and density are the library's, which other tests check.
"""

import jax
import numpy as np
from scipy import special

import jaxscore as js
from tests import oracle
from tests.scenes import MANY, allowed_error

_BLOCK = 4096
COPULAS = {
    "Gaussian": lambda rng: js.copulas.Gaussian(rng.choice([-0.95, 0.3, 0.7, 0.99])),
    "StudentT": lambda rng: js.copulas.StudentT(rng.choice([-0.9, 0, 0.6, 0.98]), _df(rng)),
    "Clayton": lambda rng: js.copulas.Clayton(rng.choice([0.1, 0.7, 2, 6, 20])),
    "Gumbel": lambda rng: js.copulas.Gumbel(rng.choice([1.05, 1.5, 3, 10])),
    "Frank": lambda rng: js.copulas.Frank(rng.choice([-30, -4, 1, 8, 40.0])),
    "Rotated": lambda rng: js.copulas.Rotated(js.copulas.Clayton(rng.choice([0.5, 2, 8])), 90),
}
MARGINS = {
    "normal": lambda rng, loc, scale: js.Normal(loc, scale),
    "t": lambda rng, loc, scale: js.StudentT(_df(rng), loc, scale),
    "histogram": lambda rng, loc, scale: js.Histogram(
        loc + scale * np.array([-2.5, -1, 0.3, 1, 3]), rng.uniform(0.2, 1, 4)
    ),
}
SCORES = ("mcrps", "quadratic", "cdf set", "cdf set unreduced")


def _df(rng):
    return rng.choice([1, 2.5, 4, 8, 50])


class Pointwise:
    """A forecast in the form that the oracle integrates."""

    def __init__(self, forecast, margins):
        self.forecast, self.margins = forecast, margins

    def g(self, kernel, x, v):
        points = np.stack(np.broadcast_arrays(x, v), -1)
        flat = points.reshape(-1, 2)
        size = _BLOCK if len(flat) > 64 else 64
        blocks = np.resize(flat, (-(-len(flat) // size), size, 2))
        method = self.forecast.log_prob if kernel.name == "dirac" else self.forecast.cdf
        values = np.concatenate([method(block) for block in blocks])[: len(flat)]
        return (np.exp(values) if kernel.name == "dirac" else values).reshape(points.shape[:-1])

    def knots(self, kernel, j, step):
        margin = self.margins[j]
        points = np.asarray(margin.quantile(special.ndtr(np.arange(-8, 8.01, max(step / 3, 0.1)))))
        return np.concatenate([points, getattr(margin, "edges", [])])


def scene(seed, copula, margin, weight="uniform"):
    """`copula` may also be "elliptical", for a MultivariateStudentT."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-2, 2, 2)
    scale = unit * 10 ** (rng.choice([-2.5, -1.4, -0.6, 0]) + rng.uniform(-0.2, 0.2, 2))
    loc = unit * rng.uniform(-0.5, 0.5, 2)
    if copula == "elliptical":
        df, rho = _df(rng), rng.choice([-0.9, 0, 0.6, 0.98])
        matrix = np.outer(scale, scale) * np.array([[1, rho], [rho, 1]])
        forecast = js.MultivariateStudentT(df, loc, matrix)
        margins = [js.StudentT(df, loc[j], scale[j]) for j in range(2)]
    else:
        margins = [MARGINS[margin](rng, loc[j], scale[j]) for j in range(2)]
        forecast = js.Joint(COPULAS[copula](rng), margins)
    y = loc + scale * rng.normal(size=2) * rng.choice([0.5, 1, 4])
    ends = (-unit, unit) if weight == "uniform" else (0 * unit, unit / 2)
    level = rng.choice([0.001, 0.01, 0.1, 0.5, 0.9])
    return Pointwise(forecast, margins), y, oracle.Weight(weight, *ends), level


def errors(name, case):
    """Error over allowed error, for each number of observations."""
    pointwise, y, weight, level = case
    kernel = oracle.Kernel("dirac" if name == "quadratic" else "ramp")
    reduced = name in ("quadratic", "cdf set")
    family = js.weights.Uniform if weight.name == "uniform" else js.weights.Normal
    options = {"weight": family(weight.first, weight.second), "reduced": reduced}
    if "set" in name:
        value, terms = oracle.rising_level_set_score(pointwise, y, level, kernel, weight, reduced)
        score, options = js.cdf_level_set_score, options | {"level": level}
    else:
        value, terms = oracle.l2_score(pointwise, y, kernel, weight, reduced)
        score = js.quadratic_score if reduced else js.mcrps
    allowed = allowed_error(float, "set" in name, terms if reduced else value, terms) + 1e-20
    forecast = jax.tree.map(lambda leaf: np.asarray(leaf, float), pointwise.forecast)
    return [
        abs(float(score(forecast, np.tile(y, (count, 1)), **options)[-1]) - value) / allowed
        for count in ((1, MANY) if name == "mcrps" else (1,))
    ]
