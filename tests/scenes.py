"""Seeded hard cases, and the library's error on them as a share of the error allowed."""

from dataclasses import dataclass

import numpy as np

import jaxscore as js
from tests import oracle

MANY = 200  # enough observations of one forecast to select the tabulated methods

SCORES = {
    "quadratic": (oracle.Kernel("dirac"), True),
    "mcrps": (oracle.Kernel("ramp", 0), False),
    "mcrps reduced": (oracle.Kernel("ramp", 0), True),
    "lpm": (oracle.Kernel("ramp", 1), False),
    "gaussian": (oracle.Kernel("gaussian"), False),
    "density set": (oracle.Kernel("dirac"), True),
    "cdf set": (oracle.Kernel("ramp", 0), True),
    "cdf set unreduced": (oracle.Kernel("ramp", 0), False),
    "lpm set": (oracle.Kernel("ramp", 1), True),
    "gaussian set": (oracle.Kernel("gaussian"), True),
}


def allowed_error(dtype, level_set, scale, terms):
    if np.dtype(dtype) == np.float64:
        return 1e-5 * scale if level_set else 1e-6 * scale + 1e-10 * terms
    return 1e-4 * scale + (0 if level_set else 1e-6 * terms)


@dataclass
class Scene:
    forecast: oracle.Normals
    y: np.ndarray
    weight: oracle.Weight
    bandwidth: np.ndarray
    chance: float  # a probability, from which each kind of level is made


def scene(seed, weight, components=1):
    """Every number is a float32, so one oracle value serves both precisions."""
    rng = np.random.default_rng([seed, components])
    unit = 10 ** rng.uniform(-3, 3, 2)
    sd = unit * 10 ** (
        rng.choice([-3.5, -2, -1, -0.5, -0.3, 0, 1, 2.5]) + rng.uniform(-0.3, 0.3, 2)
    )
    origin = rng.choice([0, 0, 1000]) * np.minimum(sd, unit)
    loc = origin + rng.uniform(-1, 1, 2) * np.maximum(unit, sd) * rng.choice([0.3, 1])
    locs = loc + sd * rng.normal(0, 2, (components, 2)) * (np.arange(components) > 0)[:, None]
    sds = sd * 10 ** (
        rng.uniform(-1.3, 0.2, (components, 1)) * (np.arange(components) > 0)[:, None]
    )
    rho = rng.choice([-0.99, -0.9, -0.6, 0, 0.3, 0.5, 0.7, 0.8, 0.95, 0.99], components)
    correlation = np.eye(2) + rho[:, None, None] * (1 - np.eye(2))
    cov = correlation * sds[:, :, None] * sds[:, None, :]
    draw = np.linalg.cholesky(cov[0]) @ rng.normal(size=2)
    y = [
        loc + draw,
        loc + 0.2 * draw,
        loc + 6 * sd * rng.normal(size=2),
        origin + unit * rng.normal(size=2),
    ][seed % 4]
    ends = (origin - unit, origin + unit) if weight == "uniform" else (origin, unit / 2)
    shares = rng.dirichlet(np.full(components, 2.0))
    shares, locs, cov, y, first, second, bandwidth = (
        a.astype(np.float32).astype(float)
        for a in (shares, locs, cov, y, *ends, sd * 10 ** rng.uniform(-1.5, 0.5))
    )
    cov[:, 1, 0] = cov[:, 0, 1]
    chance = rng.choice([0.001, 0.01, 0.1, 0.3, 0.6, 0.9, 0.99])
    forecast = oracle.Normals(shares / shares.sum(), locs, cov)
    return Scene(forecast, y, oracle.Weight(weight, first, second), bandwidth, chance)


def _library_inputs(case, kernel, dtype):
    normals = case.forecast
    loc, cov = normals.loc.astype(dtype), normals.cov.astype(dtype)
    forecast = js.MultivariateNormal(loc[0], cov[0])
    if len(loc) > 1:
        forecast = js.Mixture(normals.shares.astype(dtype), js.MultivariateNormal(loc, cov))
    family = js.weights.Uniform if case.weight.name == "uniform" else js.weights.Normal
    kernels = {
        "dirac": js.kernels.Dirac(),
        "ramp": js.kernels.Ramp(kernel.order) if kernel.order else js.kernels.Heaviside(),
        "gaussian": js.kernels.Gaussian(case.bandwidth),
    }
    return forecast, {
        "kernel": kernels[kernel.name],
        "weight": family(case.weight.first, case.weight.second),
    }


def _level(case, kernel):
    normals = case.forecast
    if kernel.name != "ramp":
        return case.chance * normals.g(kernel, *normals.loc[0])
    return case.chance * (3 * np.sqrt(np.diag(normals.cov[0])).prod()) ** kernel.order


def errors(name, case, counts=(1, MANY), dtypes=(np.float64, np.float32)):
    """Error over allowed error, for each precision and number of observations."""
    kernel, reduced = SCORES[name]
    if kernel.name == "gaussian":
        kernel = oracle.Kernel("gaussian", bandwidth=case.bandwidth)
    arguments, level_set = (case.forecast, case.y), "set" in name
    options = {"reduced": reduced}
    if level_set:
        level = options["level"] = float(np.float32(_level(case, kernel)))
        if kernel.name == "ramp":
            value, terms = oracle.rising_level_set_score(
                *arguments, level, kernel, case.weight, reduced
            )
        else:
            value, terms = oracle.bump_level_set_score(*arguments, level, kernel, case.weight)
    else:
        value, terms = oracle.l2_score(*arguments, kernel, case.weight, reduced)
    # Where the weight holds next to nothing of the forecast, only an absolute error is promised.
    typical = _level(Scene(**{**vars(case), "chance": 1.0}), kernel)
    result = {}
    for dtype in dtypes:
        forecast, setting = _library_inputs(case, kernel, dtype)
        score = js.level_set_score if level_set else js.l2_score
        floor = (100 * np.finfo(dtype).eps * typical) ** 2 if not level_set else 1e-20 * level
        allowed = allowed_error(dtype, level_set, terms if reduced else value, terms) + floor
        for count in counts if kernel.name == "ramp" and (reduced or not level_set) else counts[:1]:
            got = score(forecast, np.tile(case.y.astype(dtype), (count, 1)), **setting, **options)
            result[np.dtype(dtype).name, count] = abs(float(got[-1]) - value) / allowed
    return result
