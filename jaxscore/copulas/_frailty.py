"""The probability that every variable of an Archimedean copula is large, as a mean over a frailty.

The generator is a Laplace transform, ψ(t) = E exp(−t V), and given the frailty V the variables are
independent. So P(U > u) = E Πⱼ (1 − exp(−V φ(uⱼ))). Every term is positive, unlike those of
inclusion and exclusion. The mean is integrated over log V, on panels that follow both the product's
rise from 0 to 1 and the frailty's density.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.points import Point, map_variables, product, stacked
from jaxscore.special import normal
from jaxscore.special.gauss import panel_nodes

Rule: TypeAlias = tuple[Float[Array, "nodes ..."], Float[Array, "nodes ..."]]
"""Values of log V and their weights, on a first axis before the axes of the points."""

NODES = 576  # no rule has more

_PER_PANEL = 8
_BELOW_ONE = (-32, -22, -15, -11, -8, -6.5, -5, -4, -3, -2.2, -1.5, -0.9)
_RISE = (*_BELOW_ONE, *np.log([0.8, 1.4, 2.2, 3.2, 4.5, 6, 8, 11, 16, 24, 40]))

# Edges for a density that decays like exp(−x), as values of x.
DECAY = (0.0, 1.0, 3.0, 6.0, 11.0, 18.0, 27.0, 38.0)

# A sum over whole numbers hands over to an integral, by a normal CDF with this centre and width.
_HANDOVER, _WIDTH = 20.0, 1.5
_FIRST_INTEGRATED, _LAST_SUMMED = 8, 32


def all_exceed(log_t: Point, rule: Rule) -> Array:
    """Return the weighted sum of Πⱼ (1 − exp(−V tⱼ)) over the rule's values of V."""
    log_v, weights = rule

    def factor(one: Array) -> Array:
        one = lax.expand_dims(one, range(log_v.ndim - one.ndim))
        return -jnp.expm1(-jnp.exp(jnp.minimum(log_v + one, 6.0)))

    return (weights * product(map_variables(factor, log_t))).sum(0)


def last_rise(log_t: Point) -> Array:
    """Return the log V near which the last factor of the product rises to one."""
    return -lax.stop_gradient(stacked(log_t, 0).min(0))


def gamma_edges(shape: Array, dim: int) -> Float[Array, " edges"]:
    """Return edges in log X, for a gamma variable X whose shape may be raised by up to `dim`.

    The product is like a power of V before it rises, which has the effect of raising the shape.
    """
    low, high = jnp.maximum(jnp.sqrt(shape) - 5.5, 0.8), jnp.sqrt(shape + dim) + 5.5
    roots = low + (high - low) * jnp.linspace(0, 1, max(15, math.isqrt(dim)), dtype=shape.dtype)
    return jnp.concatenate([jnp.array(_BELOW_ONE, shape.dtype), 2 * jnp.log(roots)])


def panels(rise: Array, edges: Array, least: Array | float, most: Array | float) -> Rule:
    """Return fixed nodes and weights for an integral over log V from `least` to `most`.

    The panels end at the frailty's `edges`, which lie on a last axis, and at others around `rise`.
    """
    around = rise[..., None] + lax.expand_dims(jnp.array(_RISE, rise.dtype), range(rise.ndim))
    edges = jnp.concatenate([around, jnp.broadcast_to(edges, rise.shape + edges.shape[-1:])], -1)
    edges = jnp.sort(lax.stop_gradient(jnp.clip(edges, least, most)))
    nodes, weights = (
        jnp.moveaxis(a.reshape(*rise.shape, -1), -1, 0)
        for a in panel_nodes(edges[..., :-1], edges[..., 1:], _PER_PANEL)
    )
    return nodes, weights


def from_two_upwards(
    density: Callable[[Array], Array], rise: Array, edges: Array, most: Array | float
) -> Rule:
    """Return a rule for the values 2, 3, ... of a frailty that is a whole number.

    `density(log v)` is v P(V = v), extended smoothly between the whole numbers. A smooth term's sum
    equals its integral, up to an error that falls faster than any power. So the first terms are
    summed, and a smooth window passes the rest to an integral.
    """
    window = np.log(np.arange(_FIRST_INTEGRATED, _LAST_SUMMED + 1, 4)).astype(rise.dtype)
    window_edges = jnp.broadcast_to(window, edges.shape[:-1] + window.shape)
    edges = jnp.concatenate([window_edges, edges], -1)
    nodes, weights = panels(rise, edges, window[0], jnp.maximum(most, window[0]))
    weights *= normal.cdf((jnp.exp(jnp.minimum(nodes, 4.0)) - _HANDOVER) / _WIDTH)
    k = np.arange(2, _LAST_SUMMED + 1)
    summed = (
        lax.broadcast_in_dim(a.astype(rise.dtype), k.shape + rise.shape, (0,))
        for a in (np.log(k), scipy.special.ndtr((_HANDOVER - k) / _WIDTH) / k)
    )
    nodes, weights = map(jnp.concatenate, zip(summed, (nodes, weights), strict=True))
    return nodes, weights * density(nodes)


def with_first(rule: Rule, first: Array, excess: Array) -> Rule:
    """Add V = 1 with probability `first`, and multiply the other weights by `excess`."""
    nodes, weights = rule
    zero = jnp.zeros_like(nodes[:1])
    return jnp.concatenate([zero, nodes]), jnp.concatenate([zero + first, excess * weights])
