"""The GARCH(1,1) likelihood and its first two derivatives, for several series at once.

Each series z is standardised to mean 0 and variance 1, and has time on its first axis. With the
residuals e = z − μ, the variance is

    h_1 = ω + (α + γ / 2 + β) mean(e²),
    h_t = ω + (α + γ 1{e_(t−1) < 0}) e²_(t−1) + β h_(t−1).

A day's loss is (log h) / 2 + φ(u), where u = e / √h and φ is the errors' negative log density. A
name such as `d_h_mu` is a partial derivative, here with respect to h and μ.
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
from jaxscore.core.points import product
from jaxscore.families.skew_student import moments
from jaxscore.risk._devices import device_settings
from jaxscore.risk._garch_model import Model, Parameters
from jaxscore.risk._newton import Derivatives
from jaxscore.special import student


def variances(e: Float[Array, "days series"], p: Parameters) -> tuple[Array, Array]:
    """Return each day's variance given the residuals `e`, and the variance of the following day."""
    square = e * e
    forcing = p.omega[None] + p.impact(e) * square
    h = device_settings().recursion(p.beta, forcing, p.omega + p.persistence * square.mean(0))
    return h, forcing[-1] + p.beta * h[-1]


def _mean_log(values: Array) -> Array:
    """Return the mean of the logs over the first axis.

    A log costs as much as ten products, so in float64, where eight factors cannot overflow, the
    values are first multiplied in groups of eight.
    """
    parts = 8 if is_double(values) else 1
    padded = jnp.pad(values, ((0, -len(values) % parts), (0, 0)), constant_values=1)
    return jnp.log(product(jnp.split(padded, parts))).sum(0) / len(values)


def _shape(p: Parameters) -> Float[Array, " k"]:
    """Return the shape parameters of one series' errors, which are (df,) or (df, skew)."""
    return jnp.stack([p.df] if p.skew is None else [p.df, p.skew])


def _constants(shape: Float[Array, " k"]) -> Float[Array, " 5"]:
    """Return the constants in φ(u) = (df + 1) / 2 × log(1 + (a u + b)²) − c.

    They are a to the left and to the right of the mode, b on the same two sides, and c.
    """
    df, skew = shape[0], shape[1] if len(shape) > 1 else None
    (mean, unit), stretch = moments(df, skew), jnp.ones_like(df) if skew is None else skew
    sides = jnp.stack([stretch, 1 / stretch]) * lax.rsqrt(df)
    log_peak = student.log_peak(df) + jnp.log(2 * unit / (stretch + 1 / stretch))
    return jnp.concatenate([unit * sides, mean * sides, log_peak[None]])


def _lines(u: Array, constants: Array, skewed: bool) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function that maps the `_constants`, or their derivatives, to a and a u + b."""
    right = constants[None, :, 0] * u + constants[None, :, 2] > 0

    def line(table: Float[Array, "series 5"]) -> tuple[Array, Array]:
        if not skewed:
            return table[None, :, 0], table[None, :, 0] * u
        a, b = (jnp.where(right, table[None, :, k + 1], table[None, :, k]) for k in (0, 2))
        return a, a * u + b

    return line


def mean_loss(e: Array, h: Array, p: Parameters, heavy: bool) -> Array:
    """Return the negative log-likelihood per day. `heavy` selects t errors over normal errors."""
    if not heavy:
        return (math.log(2 * math.pi) + _mean_log(h) + (e * e / h).mean(0)) / 2
    constants, u = jax.vmap(_constants)(jax.vmap(_shape)(p)), e * lax.rsqrt(h)
    _, w = _lines(u, constants, p.skew is not None)(constants)
    return (_mean_log(h) + (p.df + 1) * _mean_log(1 + w * w)) / 2 - constants[:, 4]


class _ErrorDerivatives(NamedTuple):
    """The derivatives of φ. The first three have a value per day, and the rest are daily means."""

    d_u: Array
    d_u_u: Array
    d_u_shape: list[Array]
    d_shape: list[Array]
    d_shape_shape: dict[tuple[int, int], Array]


def _error_derivatives(u: Array, p: Parameters, heavy: bool) -> _ErrorDerivatives:
    if not heavy:
        return _ErrorDerivatives(u, jnp.ones_like(u), [], [], {})
    shape = jax.vmap(_shape)(p)
    orders = _constants, jax.jacfwd(_constants), jax.jacfwd(jax.jacfwd(_constants))
    constants, partials, hessians = (jax.vmap(fn)(shape) for fn in orders)
    line, power = _lines(u, constants, p.skew is not None), (p.df[None] + 1) / 2
    a, w = line(constants)
    damped = 1 / (1 + w * w)
    first, second = 2 * w * damped, 2 * (1 - w * w) * damped**2  # derivatives of log(1 + w²)
    shapes = range(shape.shape[1])
    da, dw = zip(*(line(partials[..., i]) for i in shapes), strict=True)
    mixed = [power * (second * a * dw[i] + first * da[i]) for i in shapes]
    pulls = [(first * dw[i]).mean(0) for i in shapes]
    gradient = [power[0] * pulls[i] - partials[:, 4, i] for i in shapes]
    hessian = {}
    for i, j in combinations_with_replacement(shapes, 2):
        terms = second * dw[i] * dw[j] + first * line(hessians[..., i, j])[1]
        hessian[i, j] = power[0] * terms.mean(0) - hessians[:, 4, i, j]
    # The factor (df + 1) / 2 also depends on df.
    mixed[0] += first * a / 2
    gradient[0] += _mean_log(1 + w * w) / 2
    for j in shapes:
        hessian[0, j] += pulls[j] * (0.5 if j else 1.0)
    return _ErrorDerivatives(power * first * a, power * second * a * a, mixed, gradient, hessian)


def loss_derivatives(
    z: Float[Array, "days series"], x: Float[Array, "series n"], model: Model
) -> Derivatives:
    """Return the mean loss, its gradient and its Hessian, in the coordinates of `Model.at`.

    The derivatives are written out by hand, because a single backward recursion then accounts for
    every second derivative of h.
    """
    p, recursion = model.at(x), device_settings().recursion
    e = z - p.mu[None]
    square, start, impact = e * e, 1 + p.mu**2, p.impact(e)
    h = recursion(p.beta, p.omega[None] + impact * square, p.omega + p.persistence * start)
    partials = [  # the derivatives of h with respect to μ, ω, α, β and any γ
        recursion(p.beta, -2 * impact * e, 2 * p.persistence * p.mu),
        recursion(p.beta, jnp.ones_like(e), jnp.ones_like(start)),
        recursion(p.beta, square, start),
        recursion(p.beta, h, start),
    ]
    if model.asymmetric:
        partials.append(recursion(p.beta, jnp.where(e < 0, square, 0.0), start / 2))
    root = lax.rsqrt(h)
    u, inverse, count = e * root, root * root, len(partials)
    phi = _error_derivatives(u, p, model.heavy)
    d_h = (1 - u * phi.d_u) * inverse / 2
    d_h_h = (u * (3 * phi.d_u + u * phi.d_u_u) - 2) * inverse**2 / 4
    d_h_mu = (phi.d_u + u * phi.d_u_u) * root * inverse / 2
    # The adjoint is the derivative of all later days' losses with respect to the next day's h.
    adjoint = recursion(p.beta, d_h, jnp.zeros_like(start), reverse=True)
    d_first = (d_h[0] + p.beta * adjoint[0]) / len(z)  # with respect to the first day's h

    gradient = [d_h * dh for dh in partials]
    gradient[0] -= phi.d_u * root
    pairs = combinations_with_replacement(range(count), 2)
    hessian = {(i, j): d_h_h * partials[i] * partials[j] for i, j in pairs}
    for j in range(count):
        hessian[0, j] += d_h_mu * partials[j]
        hessian[min(j, 3), max(j, 3)] += adjoint * partials[j] * (2 if j == 3 else 1)
        for k, mixed in enumerate(phi.d_u_shape):
            hessian[j, count + k] = -mixed * (u * inverse * partials[j] / 2 + (0 if j else root))
    hessian[0, 0] += d_h_mu * partials[0] + phi.d_u_u * inverse + 2 * impact * adjoint
    hessian[0, 2] -= 2 * adjoint * e
    if model.asymmetric:
        hessian[0, 4] -= 2 * adjoint * jnp.minimum(e, 0.0)
    gradient = [term.mean(0) for term in gradient] + phi.d_shape
    hessian = {pair: term.mean(0) for pair, term in hessian.items()}
    hessian |= {(count + i, count + j): term for (i, j), term in phi.d_shape_shape.items()}
    hessian[0, 0] += 2 * p.persistence * d_first
    for j in range(2, count):
        hessian[0, j] += (1 if j == 4 else 2) * p.mu * d_first
    size = range(len(gradient))
    rows = [jnp.stack([hessian[min(i, j), max(i, j)] for j in size], 1) for i in size]
    matrix = jnp.stack(rows, 1)
    in_box = jax.vmap(partial(_in_coordinates, model))(x, jnp.stack(gradient, 1), matrix)
    return Derivatives(in_box[0], mean_loss(e, h, p, model.heavy), in_box[1])


def _in_coordinates(model: Model, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Convert a gradient and Hessian from the model's parameters to its search coordinates."""

    def natural(x: Array) -> Array:
        p = model.at(x)
        return jnp.stack([a for a in (*p[:4], p.gamma, p.df, p.skew) if a is not None][: len(x)])

    jacobian, hessians = jax.jacfwd(natural)(x), jax.jacfwd(jax.jacfwd(natural))(x)
    outer = jnp.einsum("ai,ab,bj->ij", jacobian, hessian, jacobian, precision="highest")
    converted = (gradient[:, None] * jacobian).sum(0)
    return converted, outer + (gradient[:, None, None] * hessians).sum(0)
