"""The ranges that the parameters of a parametric family can be declared to lie in."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core import bijectors
from jaxscore.core.arrays import is_finite, is_non_negative, is_positive
from jaxscore.core.bijectors import Bijector


class Constraint(NamedTuple):
    """An elementwise range, with how to check it and how a fit stays within it."""

    holds: Callable[[Array], Array]  # must work on NumPy arrays too
    demand: str  # ends the error "<name> must ..."
    placeholder: float  # stands in for a bad traced value, whose case is then masked
    bijector: Callable[[Array, Array], Bijector] | None  # from a value and the family's scale


REAL = Constraint(is_finite, "be finite", 0.0, bijectors.real)
POSITIVE = Constraint(
    is_positive, "be positive and finite", 1.0, lambda value, _: bijectors.positive(value)
)
NON_NEGATIVE = Constraint(
    is_non_negative,
    "be finite and not negative",
    1.0,
    lambda value, _: bijectors.positive(jnp.where(value > 0, value, 1e-3)),
)
DEGREES_OF_FREEDOM = Constraint(
    lambda df: df > 0, "be positive", 30.0, lambda df, _: bijectors.degrees_of_freedom(df)
)
SHAPE = Constraint(is_finite, "be finite", 0.0, lambda xi, _: bijectors.real(xi, 0 * xi + 0.2))
PROBABILITY = Constraint(
    lambda p: (p >= 0) & (p <= 1), "lie between 0 and 1", 0.5, lambda p, _: bijectors.probability(p)
)
COUNT = Constraint(lambda n: is_non_negative(n) & (n.round() == n), "be a whole number", 1.0, None)
