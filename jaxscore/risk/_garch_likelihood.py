"""The GARCH(1,1) likelihood and its first two derivatives, for several series at once.

Series have mean 0 and variance 1, with time on the first axis. With e = z − μ, the variance is
h_t = ω + (α + γ 1{e_(t−1) < 0}) e²_(t−1) + β h_(t−1), and h_1 = ω + (α + γ / 2 + β) mean(e²).
A day's loss is (log h) / 2 + φ(u), with u = e / √h and φ the errors' negative log density.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import product
from jaxscore.families.skew_student import moments
from jaxscore.risk._garch_model import Model, Parameters
from jaxscore.risk._newton import Reading
from jaxscore.special import student


def _filtered(beta: Array, forcing: Array, first: Array, *, reverse: bool = False) -> Array:
    """y_t = forcing_t + β y_(t−1), from `first`: each day's y before that day's forcing."""

    if on_accelerator():
        flip = partial(jnp.flip, axis=0) if reverse else lambda days: days
        return flip(_in_two_levels(beta, flip(forcing), first))

    def step(y: Array, force: Array) -> tuple[Array, Array]:
        return force + beta * y, y

    return lax.scan(step, first, forcing, reverse=reverse)[1]


def _in_two_levels(beta: Array, forcing: Array, first: Array) -> Array:
    """The recursion is linear, so it is a sum within runs of √days, and another over the runs."""
    days, width = len(forcing), math.isqrt(len(forcing)) + 1
    inputs = jnp.concatenate([first[None], forcing[:-1]])
    runs = jnp.pad(inputs, ((0, width**2 - days), (0, 0))).reshape(width, width, -1)
    steps = jnp.arange(width, dtype=beta.dtype)
    lags = (steps[:, None] - steps[None])[..., None]

    def powers(lags: Array) -> Array:
        return jnp.where(lags >= 0, beta[None, None] ** jnp.maximum(lags, 0), 0.0)

    within = jnp.einsum("ijs,rjs->ris", powers(lags), runs, precision="highest")
    before = (powers(width * (lags - 1)) * within[None, :, -1]).sum(1)
    carried = before[:, None] * powers(steps[None, :, None] + 1)
    return (within + carried).reshape(width**2, -1)[:days]


def variances(e: Float[Array, "days series"], p: Parameters) -> tuple[Array, Array]:
    """The variance of each day, given the residuals, and that of the next."""
    square = e * e
    forcing = p.omega[None] + p.impact(e) * square
    h = _filtered(p.beta, forcing, p.omega + p.persistence * square.mean(0))
    return h, forcing[-1] + p.beta * h[-1]


def _mean_log(values: Array) -> Array:
    """In float64 eight factors cannot overflow, and a log costs as much as ten products."""
    parts = 8 if is_double(values) else 1
    padded = jnp.pad(values, ((0, -len(values) % parts), (0, 0)), constant_values=1)
    return jnp.log(product(jnp.split(padded, parts))).sum(0) / len(values)


def _shape(p: Parameters) -> Float[Array, " k"]:
    """(df,) or (df, skew) of one series."""
    return jnp.stack([p.df] if p.skew is None else [p.df, p.skew])


def _constants(shape: Float[Array, " k"]) -> Float[Array, " 5"]:
    """In φ = (df + 1) / 2 × log(1 + (a u + b)²) − c: a left and right of the mode, b, and c."""
    df, skew = shape[0], shape[1] if len(shape) > 1 else None
    (mean, unit), stretch = moments(df, skew), jnp.ones_like(df) if skew is None else skew
    sides = jnp.stack([stretch, 1 / stretch]) * lax.rsqrt(df)
    log_peak = student.log_peak(df) + jnp.log(2 * unit / (stretch + 1 / stretch))
    return jnp.concatenate([unit * sides, mean * sides, log_peak[None]])


def _lines(u: Array, constants: Array, skewed: bool) -> Callable[[Array], tuple[Array, Array]]:
    """A function from `_constants`, or a derivative of them, to each day's a and a u + b."""
    right = constants[None, :, 0] * u + constants[None, :, 2] > 0

    def line(table: Float[Array, "series 5"]) -> tuple[Array, Array]:
        if not skewed:
            return table[None, :, 0], table[None, :, 0] * u
        a, b = (jnp.where(right, table[None, :, k + 1], table[None, :, k]) for k in (0, 2))
        return a, a * u + b

    return line


def mean_loss(e: Array, h: Array, p: Parameters, heavy: bool) -> Array:
    """The mean of −log f over the days."""
    if not heavy:
        return (math.log(2 * math.pi) + _mean_log(h) + (e * e / h).mean(0)) / 2
    constants, u = jax.vmap(_constants)(jax.vmap(_shape)(p)), e * lax.rsqrt(h)
    _, w = _lines(u, constants, p.skew is not None)(constants)
    return (_mean_log(h) + (p.df + 1) * _mean_log(1 + w * w)) / 2 - constants[:, 4]


class _ErrorSlopes(NamedTuple):
    """Derivatives of φ. The first three are by day, and the rest are means over the days."""

    in_u: Array
    in_u_u: Array
    in_u_shape: list[Array]
    in_shape: list[Array]
    in_shape_shape: dict[tuple[int, int], Array]


def _error_slopes(u: Array, p: Parameters, heavy: bool) -> _ErrorSlopes:
    if not heavy:
        return _ErrorSlopes(u, jnp.ones_like(u), [], [], {})
    shape = jax.vmap(_shape)(p)
    constants, slopes, bends = (
        jax.vmap(fn)(shape)
        for fn in (_constants, jax.jacfwd(_constants), jax.jacfwd(jax.jacfwd(_constants)))
    )
    line, power = _lines(u, constants, p.skew is not None), (p.df[None] + 1) / 2
    a, w = line(constants)
    damped = 1 / (1 + w * w)
    first, second = 2 * w * damped, 2 * (1 - w * w) * damped**2  # of log(1 + w²)
    shapes = range(shape.shape[1])
    a_in, w_in = zip(*(line(slopes[..., i]) for i in shapes), strict=True)
    mixed = [power * (second * a * w_in[i] + first * a_in[i]) for i in shapes]
    pulls = [(first * w_in[i]).mean(0) for i in shapes]
    gradient = [power[0] * pulls[i] - slopes[:, 4, i] for i in shapes]
    hessian = {}
    for i, j in combinations_with_replacement(shapes, 2):
        terms = second * w_in[i] * w_in[j] + first * line(bends[..., i, j])[1]
        hessian[i, j] = power[0] * terms.mean(0) - bends[:, 4, i, j]
    # The power also moves with df.
    mixed[0] += first * a / 2
    gradient[0] += _mean_log(1 + w * w) / 2
    for j in shapes:
        hessian[0, j] += pulls[j] * (0.5 if j else 1.0)
    return _ErrorSlopes(power * first * a, power * second * a * a, mixed, gradient, hessian)


def reading(z: Float[Array, "days series"], x: Float[Array, "series n"], model: Model) -> Reading:
    """The mean loss and its derivatives in the coordinates of `Model.at`.

    They are written out because one backward recursion then gives every second derivative of h.
    """
    p = model.at(x)
    e = z - p.mu[None]
    square, start, impact = e * e, 1 + p.mu**2, p.impact(e)
    h = _filtered(p.beta, p.omega[None] + impact * square, p.omega + p.persistence * start)
    slopes = [  # of h in μ, ω, α, β and any γ
        _filtered(p.beta, -2 * impact * e, 2 * p.persistence * p.mu),
        _filtered(p.beta, jnp.ones_like(e), jnp.ones_like(start)),
        _filtered(p.beta, square, start),
        _filtered(p.beta, h, start),
    ]
    if model.asymmetric:
        slopes.append(_filtered(p.beta, jnp.where(e < 0, square, 0.0), start / 2))
    root = lax.rsqrt(h)
    u, inverse, count = e * root, root * root, len(slopes)
    phi = _error_slopes(u, p, model.heavy)
    in_h = (1 - u * phi.in_u) * inverse / 2
    in_h_h = (u * (3 * phi.in_u + u * phi.in_u_u) - 2) * inverse**2 / 4
    in_h_mu = (phi.in_u + u * phi.in_u_u) * root * inverse / 2
    later = _filtered(p.beta, in_h, jnp.zeros_like(start), reverse=True)
    whole = (in_h[0] + p.beta * later[0]) / len(z)  # the slope in the first day's h

    gradient = [in_h * slope for slope in slopes]
    gradient[0] -= phi.in_u * root
    pairs = combinations_with_replacement(range(count), 2)
    hessian = {(i, j): in_h_h * slopes[i] * slopes[j] for i, j in pairs}
    for j in range(count):
        hessian[0, j] += in_h_mu * slopes[j]
        hessian[min(j, 3), max(j, 3)] += later * slopes[j] * (2 if j == 3 else 1)
        for k, mixed in enumerate(phi.in_u_shape):
            hessian[j, count + k] = -mixed * (u * inverse * slopes[j] / 2 + (0 if j else root))
    hessian[0, 0] += in_h_mu * slopes[0] + phi.in_u_u * inverse + 2 * impact * later
    hessian[0, 2] -= 2 * later * e
    if model.asymmetric:
        hessian[0, 4] -= 2 * later * jnp.minimum(e, 0.0)
    gradient = [term.mean(0) for term in gradient] + phi.in_shape
    hessian = {pair: term.mean(0) for pair, term in hessian.items()}
    hessian |= {(count + i, count + j): term for (i, j), term in phi.in_shape_shape.items()}
    hessian[0, 0] += 2 * p.persistence * whole
    for j in range(2, count):
        hessian[0, j] += (1 if j == 4 else 2) * p.mu * whole
    size = range(len(gradient))
    matrix = jnp.stack(
        [jnp.stack([hessian[min(i, j), max(i, j)] for j in size], 1) for i in size], 1
    )
    in_box = jax.vmap(partial(_in_coordinates, model))(x, jnp.stack(gradient, 1), matrix)
    return Reading(in_box[0], mean_loss(e, h, p, model.heavy), in_box[1])


def _in_coordinates(model: Model, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    def natural(x: Array) -> Array:
        p = model.at(x)
        return jnp.stack([a for a in (*p[:4], p.gamma, p.df, p.skew) if a is not None][: len(x)])

    jacobian, bends = jax.jacfwd(natural)(x), jax.jacfwd(jax.jacfwd(natural))(x)
    outer = jnp.einsum("ai,ab,bj->ij", jacobian, hessian, jacobian, precision="highest")
    return (gradient[:, None] * jacobian).sum(0), outer + (gradient[:, None, None] * bends).sum(0)
