"""The centred MCRPS of a batch of ensembles that each have one observation, with its gradient.

The observation is the anchor of `kernel.py`. Write P = 1 + γ k for the kernel's product. In each
variable, the derivative of k(x, x′) in x's coordinate a is

    P (sign(a) − sign(a − a′)) / (2 (1 + γ |a|)).

So the pass over the pairs that gives the score also gives its gradient, and reverse mode keeps no
table of pairs.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.engine.centred.kernel import CentredKernel, Located, centred, mass_between
from jaxscore.engine.centred.problem import CentredOfEnsembles
from jaxscore.engine.ensembles.blocks import Rows
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.runtime.batches import map_scores
from jaxscore.runtime.operations import (
    GROUP,
    fused_sum,
    group_size,
    l1_distance,
    materialised,
    sign_of_difference,
    sum_in_groups,
)
from jaxscore.weights._factors import Factor

# The masses from y to each member, y's coordinates a, the probabilities, the divisor, and k
_Inputs = tuple[Array, Array, Array | None, Array, CentredKernel]


def cpu_scratch(problem: CentredOfEnsembles) -> float:
    return problem.count * max(GROUP, problem.dim) / 4


def accelerator_scratch(problem: CentredOfEnsembles) -> float:
    return problem.count * max(problem.count / 8, problem.dim / 4)


def score(problem: CentredOfEnsembles, scratch: float) -> Float[Array, " T"]:
    setting = problem.factors, problem.kernel
    return map_scores(partial(_of_block, problem.options), scratch, problem.cases, setting)


def _of_block(options: Options, cases: Cases, setting: tuple[Factor, CentredKernel]) -> Array:
    (x, probs, y, divisor, _), valid = Rows.of(cases, options)
    faults = fused_sum(0 * lax.stop_gradient(x), 1, 2) + fused_sum(0 * lax.stop_gradient(y), 1)
    x, y = (jnp.where(jnp.isfinite(a), a, 0.0) for a in (x, y))
    factors, kernel = setting[0], lax.stop_gradient(setting[1])
    inputs = mass_between(factors, y[:, None], x), centred(factors, y), probs, divisor, kernel
    value = with_gradient(partial(_value_and_gradients, options.fair), inputs)
    return masked(value, valid, faults == 0)


def _value_and_gradients(fair: float, inputs: _Inputs) -> tuple[Array, _Inputs]:
    """Return the scores, and their gradient in each input but the kernel."""
    (masses, anchor), (probs, divisor, kernel) = materialised(inputs[:2]), inputs[2:]
    members = kernel.located(anchor[:, None], masses)
    members, norm = materialised((members, kernel.norm(anchor)[:, None]))
    offset, growth = members
    p = jnp.full_like(growth, 1 / growth.shape[1]) if probs is None else probs

    # For each member, the sums of k and of P over its partners, weighted by their probabilities.
    sums = _over_partners(kernel, members, p, norm)
    k, products = (a / divisor[:, None] for a in sums[:2])
    in_divisor = -fused_sum(p * k, 1) / divisor
    if fair < 1:
        k += (1 - fair) * p * kernel.of_log_ratio(growth, norm)
        products += (1 - fair) * p * jnp.exp(norm + growth)
    log_ratio = (growth - fused_sum(jnp.abs(offset), 2)) / 2
    k_with_y, product_with_y = kernel.of_log_ratio(log_ratio, norm), jnp.exp(norm + log_ratio)

    a, from_y = anchor[:, None] + masses, (p * product_with_y)[..., None] * jnp.sign(offset)
    from_median = (p * (products - product_with_y))[..., None] * jnp.sign(a)
    from_partners = (p / divisor[:, None])[..., None] * sums[2]
    in_masses = (from_median + from_y - from_partners) / (1 + kernel.interaction * jnp.abs(a))
    of_y = (0 if kernel.reduced else jnp.exp(norm)) - fused_sum(p * product_with_y, 1)[:, None]
    in_y = of_y * jnp.sign(anchor) - fused_sum(from_y, 1)
    # With the masses held fixed, the anchor carries the members along.
    in_anchor = in_y / (1 + kernel.interaction * jnp.abs(anchor)) + fused_sum(in_masses, 1)
    in_probs = None if probs is None else 2 * (k - k_with_y)
    value = fused_sum(p * (k - 2 * k_with_y), 1)
    return value, (in_masses, in_anchor, in_probs, in_divisor, kernel)


def _over_partners(
    kernel: CentredKernel, members: Located, probs: Float[Array, "B N"], norm: Float[Array, "B 1"]
) -> tuple[Float[Array, "B N"], Float[Array, "B N"], Float[Array, "B N d"]]:
    """Return each member's weighted sums of k, P and P sign(a − a′) over the other members."""
    _, count, dim = members.offset.shape
    # Loops are vectorised along the last axis, so the longer of members and variables goes there.
    member_axis, variable_axis = (-1, -2) if count > dim else (-2, -1)
    points, places = jnp.moveaxis(members.offset, 1, member_axis), jnp.arange(count)

    def terms(others: Array, growth: Array, weights: Array, place: Array) -> list[Array]:
        own, others = points[None], jnp.expand_dims(others, member_axis)
        distance = l1_distance(own, others, variable_axis)
        differs = places[None, None] != place[:, None, None]
        log_ratio = jnp.where(differs, (members.growth[None] + growth[..., None] - distance) / 2, 0)
        weights = jnp.where(differs, weights[..., None], 0.0)

        def tables(_: object) -> tuple[Array, Array]:
            k = kernel.of_log_ratio(log_ratio, norm[None])
            return weights * k, weights * jnp.exp(norm[None] + log_ratio)

        k, product = materialised((log_ratio, log_ratio), tables)  # every variable reads P
        signs = sign_of_difference(own, others, k.dtype)
        return [k, product, jnp.expand_dims(product, variable_axis) * signs]

    partners = jnp.moveaxis(points, member_axis, 0), members.growth.T, probs.T, places
    k, products, signs = sum_in_groups(terms, partners, group_size(count))
    return k, products, jnp.moveaxis(signs, member_axis, 1)
