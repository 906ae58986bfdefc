"""The energy score of one forecast of any family, against all its observations."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import coordinates, scratch_factor, stacked
from jaxscore.engine.distances.energy import (
    distance_between,
    from_units,
    mean_spread,
    stacked_distance,
)
from jaxscore.engine.distances.energy_gradient import unit_near
from jaxscore.engine.distances.problem import EnergyProblem
from jaxscore.engine.ensembles import pair_sums
from jaxscore.engine.ensembles.fair import pair_divisor
from jaxscore.engine.paired_draws import mean_of_three_terms
from jaxscore.engine.problem import origin_of, per_observation
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.sampled import SCORE_DRAWS
from jaxscore.runtime.batches import map_items

draws_scratch = per_observation(
    lambda problem: SCORE_DRAWS * problem.law.size * scratch_factor(problem.dim)
)


def members_scratch(problem: EnergyProblem) -> int:
    return pair_sums.work_against(problem.law, problem.observations)


def of_members(problem: EnergyProblem[DiscreteLaw], stack: bool = False) -> Float[Array, " T"]:
    """Return the exact score of one ensemble. Its spread is computed once for all observations."""
    law, measure, v = problem.law, problem.measure, problem.variable_weights
    origin, probs = lax.stop_gradient(law.centre()), law.probs
    x, y = (stacked(measure.masses(origin, coordinates(a)), 0) for a in (law.points, problem.y))
    size, exponent = jnp.abs(x).sum(), problem.exponent
    own_unit = unit_near(size)
    spread = from_units(mean_spread(exponent, x / own_unit, probs, v, stack), own_unit, exponent)

    def mean_distance(y: Array) -> Array:
        unit = unit_near(size + jnp.abs(y).sum())
        distances = stacked_distance(exponent, v, x / unit, y[:, None] / unit)
        return from_units((probs * distances).sum(), unit, exponent)

    from_y = map_items(mean_distance, y.T, law.work(0), recompute=True)
    return from_y - divide(spread, 2 * pair_divisor(probs, problem.fair))


def guard_cusp(problem: EnergyProblem) -> EnergyProblem:
    """Forbid a derivative that the one fixed draw nearest to y would dominate."""
    if problem.rule is not None or problem.dim > 1 or problem.exponent >= 0.5:
        return problem
    message = (
        "In one variable and with an exponent below 0.5, the gradient of the energy score cannot "
        "be estimated from fixed draws. Use a larger exponent, or pass "
        "rule=js.rules.Sobol(key, size) with a new key at each step, which is noisy but unbiased."
    )
    law, y, measure = forbid_derivative((problem.law, problem.y, problem.measure), message)
    return problem.replace(law=law, y=y, measure=measure)


def of_draws(problem: EnergyProblem) -> Float[Array, " T"]:
    """Return half the mean of ‖X − y‖^β + ‖X′ − y‖^β − ‖X − X′‖^β over pairs of draws."""
    origin = origin_of(problem.law, problem.measure)
    measured = partial(problem.measure.shifted(origin).masses, jnp.zeros_like(problem.y[0]))
    return 0.5 * mean_of_three_terms(
        problem.law.shifted(origin),
        problem.rule,
        stacked(measured(coordinates(problem.y - origin[None]))),
        transform=measured,
        term=partial(distance_between, problem.exponent, problem.variable_weights),
        axis=-1,
        work=scratch_factor(problem.dim),
    )
