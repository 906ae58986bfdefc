"""The energy score of a batch of ensembles that each have one observation.

The score is E‖X − y‖^β − E‖X − X′‖^β / 2, where ‖x‖² = Σ v x² for variable weights v, and β is the
exponent. This file has the methods' conditions and memory, and the form that computes only the
value. The forms that also give the gradient, for β = 1, are in `energy_gradient.py`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_at_least, masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.core.points import Point, as_point, map_variables, total
from jaxscore.engine.distances import energy_gradient
from jaxscore.engine.distances.energy_gradient import FEWEST_IN_A_GRAM, in_units, unit_near
from jaxscore.engine.distances.problem import EnergyOfEnsembles
from jaxscore.engine.ensembles import pair_sums
from jaxscore.engine.ensembles.blocks import Block, Rows, chained, over_blocks
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.runtime.batches import map_scores
from jaxscore.runtime.operations import GROUP, fused_sum
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.special.powers import square_root
from jaxscore.weights._measures import Product

_MOST_FUSED = 16  # the most variables whose squares are summed in one loop over the members
_MOST_IN_A_GRAM = 2048  # the most members in a Gram matrix
_Distances = Callable[[Rows], energy_gradient.Distances]


def _root(squares: Array, exponent: float) -> Array:
    """Return squares^(β / 2). At zero its derivative is zero, which is the mean over directions."""
    if exponent == 1:
        return square_root(squares)
    is_tie = squares < jnp.finfo(squares.dtype).tiny
    # A CPU vectorises `exp` and `log`, but not a general power.
    return jnp.where(is_tie, 0.0, jnp.exp(exponent / 2 * jnp.log(jnp.where(is_tie, 1.0, squares))))


def from_units(value: Array, unit: Array, exponent: float) -> Array:
    """Return unit^β × value. The power alone could overflow where the product does not."""
    if exponent == 1:
        return unit * value
    half = unit ** (exponent / 2)
    return half * lax.optimization_barrier(half * value)


def distance_between(exponent: float, v: Point | None, a: Point, b: Point) -> Array:
    """Return ‖a − b‖^β under the variable weights v."""
    if v is None:
        return _root(total(map_variables(lambda x, z: (x - z) ** 2, a, b)), exponent)

    def square(x: Array, z: Array, weight: Array) -> Array:
        return lax.broadcast_to_rank(weight, max(x.ndim, z.ndim)) * (x - z) ** 2

    return _root(total(map_variables(square, a, b, v)), exponent)


def _point(x: Array) -> Point:
    return as_point(x, _MOST_FUSED)


def stacked_distance(exponent: float, v: Array | None, a: Array, b: Array) -> Array:
    """Return the same as `distance_between`, for arrays whose first axis holds the variables."""
    return distance_between(exponent, None if v is None else _point(v), _point(a), _point(b))


def mean_spread(exponent: float, x: Array, probs: Array, v: Array | None, stack: bool) -> Array:
    """Return E‖X − X′‖^β of members with shape (d, N, ...)."""
    if stack:  # an accelerator sums the gradients of stacked variables in one launch
        return pair_sums.over_distinct_pairs(partial(stacked_distance, exponent), v, x, probs)
    weights = None if v is None else _point(v)
    return pair_sums.over_distinct_pairs(
        partial(distance_between, exponent), weights, _point(x), probs
    )


def has_another_exponent(problem: EnergyOfEnsembles) -> bool:
    return problem.exponent != 1


def has_few_variables(problem: EnsembleProblem) -> bool:
    """Return whether `by_pairs` applies. It would gather variables that are sharded."""
    return problem.dim <= _MOST_FUSED and not problem.partitioned


def suits_a_gram_matrix(problem: EnsembleProblem) -> bool:
    return problem.dim > _MOST_FUSED and FEWEST_IN_A_GRAM <= problem.count <= _MOST_IN_A_GRAM


def suits_neighbours(problem: EnsembleProblem) -> bool:
    return problem.dim > _MOST_FUSED and problem.count < FEWEST_IN_A_GRAM


def gram_scratch(problem: EnsembleProblem) -> float:
    """Return the memory per case.

    The figure is lower for a small batch, because a loop over blocks copies them, and only a large
    batch repays the copy.
    """
    cases, count, dim = problem.cases.members.shape
    return count * max(count / 4, dim / (16 if is_at_least(cases * count * dim, 2**22) else 64))


def cpu_scratch(problem: EnsembleProblem) -> float:
    """Return the memory per case, so that a block stays in the cache while a loop rereads it."""
    return problem.count * max(GROUP, problem.dim) / (4 if problem.count > GROUP else 128)


def accelerator_scratch(problem: EnsembleProblem) -> float:
    return problem.count * max(problem.count / 32, problem.dim / 8)


def pairs_scratch(problem: EnsembleProblem) -> float:
    return pair_sums.work(problem.count, problem.dim, problem.dim <= _MOST_FUSED)


def _with_gradient(distances: _Distances, problem: EnsembleProblem, scratch: float) -> Array:
    of_block = partial(_of_rows, distances, problem.options)
    return map_scores(of_block, scratch, problem.cases, problem.measure)


by_gram_matrix = partial(_with_gradient, energy_gradient.by_gram_matrix)
by_neighbours = partial(_with_gradient, energy_gradient.by_neighbours)
by_differences = partial(_with_gradient, energy_gradient.by_differences)


def by_pairs(problem: EnergyOfEnsembles, scratch: float) -> Float[Array, " T"]:
    """Return the score with each pair visited once. For a gradient, `by_differences` takes over."""
    return problem.with_gradient_of(by_differences, scratch, partial(_value_only, stack=False))


def by_fused_pairs(problem: EnergyOfEnsembles, scratch: float) -> Float[Array, " T"]:
    """Return the score by reductions over tables of pairs, which an accelerator never stores."""
    in_groups = partial(_with_gradient, partial(energy_gradient.by_differences, in_groups=True))
    if problem.partitioned:
        return in_groups(problem, scratch)
    return problem.with_gradient_of(in_groups, scratch, partial(_value_only, stack=True))


def by_powers(problem: EnergyOfEnsembles, scratch: float) -> Float[Array, " T"]:
    """Return the score for any exponent. The sum over pairs supplies its own gradient."""
    return _value_only(problem, stack=on_accelerator())


def _value_only(problem: EnergyOfEnsembles, stack: bool) -> Array:
    of_block = partial(_value_of_block, problem.exponent, stack)
    inputs = problem.cases, problem.measure
    return over_blocks(of_block, problem.options, pairs_scratch(problem), inputs)


def _value_of_block(exponent: float, stack: bool, block: Block, measure: Product) -> Array:
    """Return a block's scores. They need no sum per member, so a CPU visits each pair only once."""
    x, probs, y, divisor, v = block.chained(measure)
    unit = unit_near(jnp.abs(x - y[:, None]).sum((0, 1)))
    x, y = in_units(x, unit[None, None]), in_units(y, unit[None])
    from_y = (probs * stacked_distance(exponent, v, x, y[:, None])).sum(0)
    spread = mean_spread(exponent, x, probs, v, stack)
    return from_units(from_y - spread / (2 * divisor), unit, exponent)


def _of_rows(method: _Distances, options: Options, cases: Cases, measure: Product) -> Array:
    """Return a block's scores, with the gradient that `method` computes alongside them."""
    if not measure.is_flat:
        cases = jax.vmap(chained, (0, None))(cases, measure)
    rows, valid = Rows.of(cases, options)
    return masked(with_gradient(partial(_value_and_gradients, method), rows), valid)


def _value_and_gradients(method: _Distances, rows: Rows) -> tuple[Array, Rows]:
    """Return the scores, and their gradient in each field of `rows`."""
    x, _, y, divisor, v = rows
    value, direction, from_y, spreads = method(rows)
    in_members = direction if v is None else v[:, None] * direction
    in_y = -fused_sum(in_members, 1)
    # The score depends on a variable's weight and on its offsets only through weight × offset².
    in_v = None if v is None else fused_sum(direction * (x - y[:, None]), 1) / 2
    if rows.probs is None or from_y is None or spreads is None:
        return value, Rows(in_members, None, in_y, jnp.zeros_like(divisor), in_v)
    in_divisor = fused_sum(rows.probs / divisor[:, None] * spreads, 1) / (2 * divisor)
    return value, Rows(in_members, from_y - spreads / divisor[:, None], in_y, in_divisor, in_v)
