"""The margins of one case of a multivariate law."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.points import coordinates
from jaxscore.core.pytree import form_of, pytree, stack_trees, unchecked
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.generic import GenericLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw, mixture_of
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.student import StudentLaw
from jaxscore.risk._links import least_chance

T = TypeVar("T")


def first_margin(law: Law) -> Law:
    """Return the law of variable 0."""
    return jax.tree.map(lambda leaf: leaf[0], _margins(law, np.array([0])))


def map_institutions(fn: Callable[[Law, Array], T], law: Law, values: Float[Array, " k"]) -> T:
    """Apply `fn` to each institution's margin and its entry of `values`, and stack the results.

    Margins of the same form are compiled once.
    """
    alike: dict[Hashable, list[int]] = {}
    for j in range(1, law.dim):
        alike.setdefault(_form(law, j), []).append(j)
    groups = [np.array(variables) for variables in alike.values()]
    parts = [jax.vmap(fn)(_margins(law, group), values[group - 1]) for group in groups]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def _form(law: Law, j: int) -> Hashable:
    """Return a value that is equal for two variables if their margins can be stacked."""
    if isinstance(law, MixtureLaw):
        return tuple(_form(group, j) for group in law.groups)
    return form_of(law.margins[j]) if isinstance(law, JointLaw) else None


def _margins(law: Law, variables: np.ndarray) -> Law:
    """Return the margins of variables that have the same form, as a batch."""
    count = len(variables)
    if isinstance(law, JointLaw):
        return stack_trees([law.margins[j] for j in variables])
    if isinstance(law, EllipticalLaw):
        loc, scale = law.loc[variables], law.scale[variables]
        if law.freedom is None:
            return NormalLaw.univariate(loc, scale)
        return StudentLaw.univariate(loc, scale, jnp.full(count, law.freedom))
    if isinstance(law, DiscreteLaw):
        return DiscreteLaw(law.points.T[variables, :, None], jnp.tile(law.weights, (count, 1)))
    if isinstance(law, MixtureLaw):
        of_group = jax.vmap(lambda one: _margins(one, variables), out_axes=1)
        parts = [
            (probs, of_group(group)) for probs, group in zip(law.probs, law.groups, strict=True)
        ]
        if law.atoms is not None:
            stack = jax.tree.map(lambda leaf: leaf[None], law.atoms)
            parts.append((law.atoms.weights.sum(keepdims=True), of_group(stack)))
        return mixture_of([(jnp.tile(probs, (count, 1)), part) for probs, part in parts])
    assert isinstance(law, GenericLaw)
    return jax.vmap(lambda j: given_the_rest(law, j, law.limits[:, 1])[0])(variables)


def given_the_rest(law: GenericLaw, j: Array | int, corner: Array) -> tuple[Law, Array]:
    """Return a user's law of variable j, given that the others are at or below `corner`.

    The second result is the probability of that condition.
    """
    own = jnp.arange(law.dim) == j
    chance = _Slice(law, own, corner, jnp.ones_like(corner[0])).cdf(law.limits[j, 1])
    model = _Slice(law, own, corner, jnp.maximum(chance, least_chance(chance)))
    fields = {"guides": law.guides[j][None], "limits": law.limits[j][None], "event": (), "sign": 1}
    fields |= {"origin": jnp.zeros_like(corner[:1]), "one_if_located": law.one_if_located}
    return unchecked(GenericLaw, forecast=model, **fields), chance


@pytree
class _Slice:
    """A univariate family, whose CDF is that of `law` along one line, divided by `chance`."""

    law: GenericLaw
    own: Array  # marks the variable that moves
    corner: Array  # the values of the other variables
    chance: Array

    def cdf(self, z: Array) -> Array:
        point = jnp.where(self.own, z, self.corner)
        return self.law.lower_moment(coordinates(point), 0) / self.chance
