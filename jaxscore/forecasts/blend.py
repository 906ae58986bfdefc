"""The law of a mixture."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, epsilon
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.forecasts.ensemble import Atoms, first_reaching
from jaxscore.forecasts.law import ContinuousLaw, Landmarks, Law
from jaxscore.special.correlated import Box
from jaxscore.special.ratios import log_complement
from jaxscore.special.roots import find_root, moving_root


@pytree
class Blend(ContinuousLaw):
    """Groups of continuous components, each stacked on a first axis, and any members.

    The shares and the members' weights together sum to one.
    """

    shares: tuple[Float[Array, " K"], ...]
    groups: tuple[ContinuousLaw, ...]
    atoms: Atoms | None

    @property
    def dim(self) -> int:
        return self.groups[0].dim

    def _counted(self, count: Callable[[Law], int]) -> int:
        pairs = zip(self.shares, self.groups, strict=True)
        total = sum(shares.shape[-1] * count(group) for shares, group in pairs)
        return total + (0 if self.atoms is None else count(self.atoms))

    @property
    def size(self) -> int:
        return self._counted(lambda law: law.size)

    @property
    def bumps(self) -> int:
        return self._counted(lambda law: law.bumps)

    @property
    def has_atoms(self) -> bool:
        return self.atoms is not None or any(group.has_atoms for group in self.groups)

    @property
    def has_breaks(self) -> bool:
        return self.has_atoms or any(group.has_breaks for group in self.groups)

    @property
    def has_tails(self) -> bool:
        return any(group.has_tails for group in self.groups)

    @property
    def has_draws(self) -> bool:
        return all(group.has_draws for group in self.groups)

    @property
    def may_have_gaps(self) -> bool:
        return self.dim == 1 or any(group.may_have_gaps for group in self.groups)

    def probabilities(self) -> list[Array]:
        inner = (jax.vmap(lambda law: law.probabilities())(group) for group in self.groups)
        return [self._all_shares(), *(p.ravel() for own in inner for p in own)]

    def with_probabilities(self, fn: Callable[[Array], Array]) -> Self:
        changed, sizes = fn(self._all_shares()), [len(shares) for shares in self.shares]
        law = self.mapped(
            jax.vmap(lambda law: law.with_probabilities(fn)),
            lambda atoms: with_fields(atoms, weights=changed[-1] * fn(atoms.shares)),
        )
        return with_fields(law, shares=tuple(lax.split(changed[: sum(sizes)], sizes)))

    def work(self, order: int | None) -> int:
        return self._counted(lambda law: law.work(order))

    def coarse(self) -> Self:
        return self.mapped(lambda law: law.coarse(), lambda atoms: atoms)

    @property
    def uniforms(self) -> int:
        return 1 + max(group.uniforms for group in self.groups)

    def _all_shares(self) -> Array:
        members = () if self.atoms is None else (self.atoms.weights.sum(keepdims=True),)
        return jnp.concatenate(self.shares + members)

    def _each(self, fn: Callable[[Any], Array]) -> Array:
        """`fn` of every component, in the order of `_all_shares`."""
        members = [] if self.atoms is None else [fn(self.atoms)[None]]
        return jnp.concatenate([jax.vmap(fn)(group) for group in self.groups] + members)

    def average(self, fn: Callable[[Any], Array]) -> Array:
        return jnp.tensordot(self._all_shares(), self._each(fn), 1, precision="highest")

    def mapped(self, on_group: Callable[[Any], Any], on_atoms: Callable[[Any], Any]) -> Self:
        atoms = None if self.atoms is None else on_atoms(self.atoms)
        return with_fields(self, groups=tuple(map(on_group, self.groups)), atoms=atoms)

    def continuous_part(self) -> tuple[Array, "Blend"]:
        """The probability outside the members, and the law it follows."""
        floored = [shares + epsilon(shares) ** 2 for shares in self.shares]
        total = jnp.concatenate(floored).sum()
        return total, Blend(tuple(shares / total for shares in floored), self.groups, None)

    def centre(self) -> Array:
        return self.average(lambda law: law.centre())

    def landmarks(self, axis: int) -> Landmarks:
        parts = [jax.vmap(lambda law: law.landmarks(axis))(group) for group in self.groups]
        members = [] if self.atoms is None else [self.atoms.landmarks(axis)]
        return Landmarks.joined(*parts, *members)

    def density_landmarks(self, axis: int) -> Landmarks:
        each = jax.vmap(lambda law: law.density_landmarks(axis))
        return Landmarks.joined(*map(each, self.groups))

    def has_square(self) -> Array:
        return self._each(lambda law: jnp.asarray(law.has_square())).all()

    def shifted(self, origin: Array) -> Self:
        def shift(law: Law) -> Law:
            return law.shifted(origin)

        return self.mapped(jax.vmap(shift), shift)

    def mirrored(self) -> Self:
        return self.mapped(lambda law: law.mirrored(), Atoms.mirrored)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        def fix(law: Law) -> Law:
            return law.with_fixed_breaks(guard)

        return self.mapped(fix, fix)

    def density(self, z: Point) -> Array:
        return self.average(lambda law: law.density(z))

    def log_density(self, z: Point) -> Array:
        return self._log_average(self._each(lambda law: law.log_density(z)))

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        lower, upper = self._log_average(self._each(lambda law: jnp.stack(law.log_tails(z))))
        below = lower < upper
        rest = log_complement(jnp.where(below, lower, upper))
        return jnp.where(below, lower, rest), jnp.where(below, rest, upper)

    def _log_average(self, logs: Array) -> Array:
        shares = lax.expand_dims(self._all_shares(), range(1, logs.ndim))
        peak = lax.stop_gradient(jnp.where(shares > 0, logs, -jnp.inf).max(0))
        possible = jnp.isfinite(peak)
        peak = jnp.where(possible, peak, 0.0)
        # Only a component of weight zero can exceed the peak; the cap keeps 0 × it finite.
        total = (shares * jnp.exp(jnp.minimum(logs - peak[None], 80.0))).sum(0)
        return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1.0)), -jnp.inf)

    def lower_moment(self, z: Point, order: int) -> Array:
        return self.average(lambda law: law.lower_moment(z, order))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.average(lambda law: law.blurred_density(z, bandwidth))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        return self.average(lambda law: law.expect(fn))

    def quantile(self, p: Array) -> Array:
        fixed, fixed_p = lax.stop_gradient((self, p))
        used = lax.expand_dims(fixed._all_shares() > epsilon(p) ** 1.5, range(1, p.ndim + 1))
        quantiles = fixed._each(lambda law: law.quantile(fixed_p))
        low = jnp.where(used, quantiles, jnp.inf).min(0)
        high = jnp.where(used, quantiles, -jnp.inf).max(0)
        inside = (p > 0) & (p < 1)
        ends = jnp.where(inside, low, 0.0), jnp.where(inside, high, 0.0)

        def excess(law: Blend, p: Array, z: Array) -> Array:
            below = law.lower_moment((z,), 0) - law.threshold(p)
            if law.has_breaks:
                return below
            return jnp.where(p > 0.5, (1 - p) - law.mirrored().lower_moment((-z,), 0), below)

        root = find_root(partial(excess, fixed, fixed_p), *ends)
        jumps = self.landmarks(0).breaks if self.has_atoms else None
        root = moving_root(partial(excess, self, p), root, jumps)
        return jnp.where(inside, root, jnp.where(p > 0, high, low))

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        parts = []
        for shares, group in zip(self.shares, self.groups, strict=True):
            points, weights = jax.vmap(lambda law: law.weighted_draws(u, box))(group)
            parts.append((tuple(x.ravel() for x in points), (shares[:, None] * weights).ravel()))
        if self.atoms is not None:
            points, weights = self.atoms.weighted_draws(u, box)
            parts.append((points, self.atoms.weights.sum() * weights))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    def from_uniform(self, u: Array) -> Array:
        shares = refuse_derivative(
            self._all_shares(),
            "A draw from a mixture is a step function of its weights, so it has no useful "
            "derivative in them. Wrap them in jax.lax.stop_gradient, or differentiate a score.",
        )
        draws = self._each(lambda law: law.from_uniform(u[:, 1 : 1 + law.uniforms]))
        return draws[first_reaching(jnp.cumsum(shares), u[:, 0]), jnp.arange(len(u))]


def over_components(law: Law, fn: Callable[[Any], Array]) -> Array:
    """The mean of `fn` over a mixture's components, or `fn` of any other law."""
    return law.average(fn) if isinstance(law, Blend) else fn(law)
